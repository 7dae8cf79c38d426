//! Which reads a change invalidates.

use std::sync::Arc;

use smallvec::SmallVec;

use super::{ChangeSet, ElementChange, Read};
use crate::{Direction, Entity, Graph, Index, RelationshipId, Text, Token, Value};

impl ChangeSet<'_> {
    /// Calls `invalidate` with each read whose answer may differ between the two snapshots.
    pub fn invalidated_reads(&self, invalidate: &mut dyn FnMut(&Read)) {
        if !self.is_empty() {
            invalidate(&Read::Everything);
        }
        self.all_elements().for_each(|change| self.invalidate_element(&change, invalidate));
    }

    /// As [`Self::invalidated_reads`], with the reads that only transactions record.
    pub fn invalidated_reads_of_transactions(&self, invalidate: &mut dyn FnMut(&Read)) {
        self.invalidate_first(usize::MAX, invalidate);
    }

    /// Looks at so many elements at most.
    pub(super) fn invalidate_first(&self, elements: usize, invalidate: &mut dyn FnMut(&Read)) {
        if !self.is_empty() || !Arc::ptr_eq(self.old.catalog(), self.new.catalog()) {
            invalidate(&Read::Everything);
        }
        for token in self.new.names().added_since(self.old.names()) {
            invalidate(&Read::Name(&self.new.names().text(token)));
        }
        for change in self.all_elements().take(elements) {
            let ElementChange { entity, id, .. } = change;
            self.invalidate_element(&change, invalidate);
            let [before, after] = change.labels.each_ref().map(|labels| labels.as_deref().unwrap_or_default());
            let labels = before.iter().chain(after.iter().filter(|label| !before.contains(label)));
            let indexes = labels.flat_map(|label| self.old.indexes_on(entity, *label));
            for index in indexes.filter(|index| index.keys.len() > 1) {
                let keys = self.keys_in(index, id);
                if keys[0] != keys[1] || change.is_replaced {
                    keys.iter().flatten().for_each(|key| invalidate(&Read::entry(index, key)));
                }
            }
            if change.stays() {
                self.invalidate_columns(&change, invalidate);
            } else if entity == Entity::Relationship {
                [self.old, self.new].into_iter().for_each(|graph| invalidate_between(graph, id, invalidate));
            }
        }
    }

    /// An element's key in an index, before and after.
    pub(super) fn keys_in(&self, index: &Index, id: u32) -> [Option<Value>; 2] {
        [self.old, self.new].map(|graph| graph.locate(index.entity, id).and_then(|(chunk, at)| index.key_in(chunk, at)))
    }

    fn all_elements(&self) -> impl Iterator<Item = ElementChange> {
        self.elements(Entity::Node).chain(self.elements(Entity::Relationship))
    }

    fn invalidate_element(&self, change: &ElementChange, invalidate: &mut dyn FnMut(&Read)) {
        invalidate_side(change, self.old, change.labels[1].as_deref().unwrap_or_default(), invalidate);
        invalidate_side(change, self.new, change.labels[0].as_deref().unwrap_or_default(), invalidate);
    }

    fn invalidate_columns(&self, change: &ElementChange, invalidate: &mut dyn FnMut(&Read)) {
        if change.labels[0] != change.labels[1] {
            invalidate(&Read::AllLabels);
        }
        for key in change.keys.iter().filter_map(|key| self.name(*key)) {
            invalidate(&Read::Column(change.entity, Some(key)));
            invalidate(&Read::Column(change.entity, None));
        }
    }
}

/// The reads that saw the element as it is in `graph`. `other_labels` are those that it has in the other snapshot.
fn invalidate_side(change: &ElementChange, graph: &Graph, other_labels: &[Token], invalidate: &mut dyn FnMut(&Read)) {
    let ElementChange { entity, id, .. } = *change;
    let Some((labels, properties)) = graph.labels(entity, id).zip(graph.properties(entity, id)) else { return };
    let names = graph.names();
    let comes_or_goes = !change.stays();
    if comes_or_goes {
        invalidate(&Read::Header(entity, id));
        invalidate(&Read::Scan(entity, None));
        if entity == Entity::Relationship {
            invalidate_links(graph, RelationshipId(id), invalidate);
        }
    }
    // Each with whether it has changed.
    let mut label_texts: SmallVec<[(Text, bool); 3]> = smallvec::smallvec![(Text::new(), false)];
    for label in labels.iter() {
        let text = names.text(*label);
        let has_changed = comes_or_goes || !other_labels.contains(label);
        if has_changed {
            invalidate(&Read::Header(entity, id));
            invalidate(&Read::Scan(entity, Some(&text)));
        }
        label_texts.push((text, has_changed));
    }
    for (key, value) in properties.iter() {
        let has_changed = comes_or_goes || change.keys.binary_search(&key).is_ok();
        let key = names.text(key);
        if has_changed {
            invalidate(&Read::Property(entity, id, &key));
            invalidate(&Read::Properties(entity, id));
        }
        for (label, _) in label_texts.iter().filter(|(_, label_has_changed)| has_changed || *label_has_changed) {
            invalidate(&Read::Seek(entity, label, &key, Some(&value.canonical())));
            invalidate(&Read::Seek(entity, label, &key, None));
        }
    }
}

fn invalidate_links(graph: &Graph, id: RelationshipId, invalidate: &mut dyn FnMut(&Read)) {
    let Some(header) = graph.header(id) else { return };
    let kind = graph.names().text(header.kind);
    for kind in [None, Some(kind.as_str())] {
        invalidate(&Read::Links(header.start, Direction::Outgoing, kind));
        invalidate(&Read::Links(header.end, Direction::Incoming, kind));
    }
}

fn invalidate_between(graph: &Graph, id: u32, invalidate: &mut dyn FnMut(&Read)) {
    let Some(header) = graph.header(RelationshipId(id)) else { return };
    let kind = graph.names().text(header.kind);
    for kind in [None, Some(kind.as_str())] {
        invalidate(&Read::Between(header.start, header.end, kind));
    }
}
