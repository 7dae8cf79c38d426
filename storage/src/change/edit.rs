//! Writes that are not committed yet: which reads they will invalidate, and what they rely on.
//!
//! A write relies on what it overwrites, as if it had read it. So no other commit changes that while the writer is open,
//! and the difference between its graphs is all that its own commit needs. That holds for a write of the present value too.
//!
//! The trap is that two writers can move an element into a seek together, when neither does alone: one gives it the label
//! and the other the value, or each gives it one part of a composite key. So a write relies on those other parts too.

use foldhash::HashSet;

use super::{ChangeSet, Read, ReadSet};
use crate::graph::Touch;
use crate::{ConstraintKind, Direction, Entity, Graph, Index, NodeId, Token, Touches};

/// The reads that a larger edit invalidates are found only when it commits.
const MAX_ANNOUNCED_ELEMENTS: usize = 1 << 14;

pub struct Edit {
    pub before: Graph,
    pub after: Graph,
    pub touches: Touches,
}

impl Edit {
    /// Returns `later` if it does not start where this ends.
    pub fn extend(&mut self, later: Self) -> Option<Self> {
        if !later.before.shares_elements_with(&self.after) {
            return Some(later);
        }
        self.after = later.after;
        self.touches.append(later.touches);
        None
    }

    /// Adds all that it relies on to `reads`, and the fingerprints of reads that it invalidates to `writes`.
    pub fn add_to(&self, reads: &mut ReadSet, writes: &mut HashSet<u64>) {
        let changes = ChangeSet::between(&self.before, &self.after);
        if writes.len() < 64 * MAX_ANNOUNCED_ELEMENTS {
            changes.invalidate_first(MAX_ANNOUNCED_ELEMENTS, &mut |read| _ = writes.insert(read.fingerprint()));
        }
        if self.touches.has_overflowed {
            reads.insert(&Read::Everything);
        }
        for (count, touch) in self.touches.list.iter().enumerate() {
            self.add_touch(*touch, &mut |read, is_written| {
                reads.insert(read);
                writes.extend((is_written && count < MAX_ANNOUNCED_ELEMENTS).then(|| read.fingerprint()));
            });
        }
        self.unique_indexes(&changes).for_each(|index| self.add_unique_keys(index, &changes, reads));
    }

    fn add_touch(&self, touch: Touch, add: &mut dyn FnMut(&Read, bool)) {
        let (entity, id) = touch.element();
        add(&Read::Header(entity, id), matches!(touch, Touch::Labels(_)));
        match touch {
            Touch::Key(_, _, key) => {
                // The element's labels stay as they are, since the write relies on its header.
                let labels = self.after.labels(entity, id).unwrap_or_default();
                let indexes = labels.iter().flat_map(|label| self.after.indexes_on(entity, *label));
                let indexes = indexes.filter(|index| index.keys.contains(&key));
                for part in indexes.flat_map(|index| &index.keys).filter(|part| **part != key).chain([&key]) {
                    add(&Read::Property(entity, id, &self.after.names().text(*part)), *part == key);
                }
            }
            Touch::AllKeys(..) | Touch::Deletion(..) => add(&Read::Properties(entity, id), true),
            Touch::Labels(_) => add(&Read::Properties(entity, id), false),
            Touch::End(_) => {}
        }
        if touch == Touch::Deletion(Entity::Node, id) {
            add(&Read::Links(NodeId(id), Direction::Outgoing, None), false);
            add(&Read::Links(NodeId(id), Direction::Incoming, None), false);
        }
    }

    /// Those on the labels of changed elements.
    fn unique_indexes<'a>(&'a self, changes: &ChangeSet<'a>) -> impl Iterator<Item = &'a Index> {
        let (graph, names) = (&self.after, self.after.names());
        let unique = changes.constraints().into_iter().filter(|it| it.kind != ConstraintKind::Exists);
        unique.filter_map(|constraint| {
            let keys: Vec<Token> = constraint.properties.iter().map(|key| names.find(key)).collect::<Option<_>>()?;
            graph.index(constraint.entity, names.find(&constraint.label)?, &keys).map(|index| &**index)
        })
    }

    /// It relies on no other element having the keys that it gives out.
    fn add_unique_keys(&self, index: &Index, changes: &ChangeSet, reads: &mut ReadSet) {
        let [label, first_key] = [index.label, index.keys[0]].map(|token| self.after.names().text(token));
        for id in changes.ids(index.entity) {
            let [old, new] = changes.keys_in(index, id);
            match new.filter(|new| old.as_ref() != Some(new)) {
                Some(key) if index.keys.len() > 1 => reads.insert(&Read::entry(index, &key)),
                Some(key) => reads.insert(&Read::Seek(index.entity, &label, &first_key, Some(&key))),
                None => {}
            }
        }
    }
}
