//! What a computation read from a snapshot, and which reads a change invalidates.
//!
//! A transaction that read before it wrote uses this to learn whether it may move to the newest snapshot. A view
//! uses it to learn which expressions to evaluate again. Reads are kept as 64-bit fingerprints: a collision
//! causes a needless retry or evaluation, never a wrong row. They name labels and keys by text, since a name
//! that has no token yet can get one later.

use std::any::Any;
use std::hash::BuildHasher;

use foldhash::HashSet;
use foldhash::quality::FixedState;
use smallvec::SmallVec;

use super::{ChangeSet, ElementChange};
use crate::{Direction, Entity, Graph, NodeId, RelationshipId, Text, Token, Value};

/// Past this many reads, a bounded set counts as having read everything.
const MAX_BOUNDED_READS: usize = 1 << 20;
const MAX_POSTPONED: usize = 1 << 16;

#[derive(Hash)]
pub enum Read<'a> {
    /// Whether the element exists, and its labels, or its type and ends.
    Header(Entity, u32),
    Property(Entity, u32, &'a str),
    Properties(Entity, u32),
    /// A node's relationships of one type, or of any.
    Links(NodeId, Direction, Option<&'a str>),
    /// Which elements have a label or type, or which exist at all.
    Scan(Entity, Option<&'a str>),
    /// Which elements with a label or type have the (canonical) value under a key; or every value under it.
    /// The empty label stands for all elements.
    Seek(Entity, &'a str, &'a str, Option<&'a Value>),
    View(&'a str),
    /// That a view's feed has nothing more: its rows stay, and so do the elements in them.
    Feed(&'a str),
    Everything,
}

impl Read<'_> {
    pub fn fingerprint(&self) -> u64 {
        FixedState::default().hash_one(self)
    }
}

#[derive(Default)]
pub struct ReadSet {
    fingerprints: HashSet<u64>,
    bounded: bool,
    /// Work that was skipped, and must be done to learn its reads. Only its maker knows the type.
    postponed: Vec<Box<dyn Any + Send + Sync>>,
}

impl ReadSet {
    /// A set that trades precision for memory once it is large.
    pub fn bounded() -> Self {
        Self { bounded: true, ..Self::default() }
    }

    pub fn insert(&mut self, read: &Read) {
        let full = self.bounded && self.fingerprints.len() >= MAX_BOUNDED_READS;
        self.fingerprints.insert(if full { Read::Everything.fingerprint() } else { read.fingerprint() });
    }

    pub fn contains(&self, read: &Read) -> bool {
        self.fingerprints.contains(&read.fingerprint())
    }

    pub fn is_empty(&self) -> bool {
        self.fingerprints.is_empty() && self.postponed.is_empty()
    }

    pub fn postpone(&mut self, work: Box<dyn Any + Send + Sync>) {
        if self.postponed.len() < MAX_POSTPONED { self.postponed.push(work) } else { self.insert(&Read::Everything) }
    }

    /// The set is incomplete until the reads of all this have been added.
    pub fn take_postponed(&mut self) -> Vec<Box<dyn Any + Send + Sync>> {
        std::mem::take(&mut self.postponed)
    }

    pub fn absorb(&mut self, mut other: Self) {
        other.take_postponed().into_iter().for_each(|work| self.postpone(work));
        if self.fingerprints.len() < MAX_BOUNDED_READS || !self.bounded {
            self.fingerprints.extend(other.fingerprints);
        } else if !other.is_empty() {
            self.insert(&Read::Everything);
        }
    }

    pub fn into_fingerprints(self) -> Box<[u64]> {
        self.fingerprints.into_iter().collect()
    }
}

impl ChangeSet<'_> {
    /// Calls `invalidate` with each read whose answer may differ between the two snapshots.
    pub fn invalidated_reads(&self, invalidate: &mut dyn FnMut(&Read)) {
        if !self.is_empty() {
            invalidate(&Read::Everything);
        }
        for change in self.elements(Entity::Node).chain(self.elements(Entity::Relationship)) {
            invalidate_side(&change, self.old, change.labels[1].as_deref().unwrap_or_default(), invalidate);
            invalidate_side(&change, self.new, change.labels[0].as_deref().unwrap_or_default(), invalidate);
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
