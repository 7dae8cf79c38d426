//! What a computation read from a snapshot, and which reads a change spoils.
//!
//! A transaction that read before it wrote uses this to learn whether it may move to the newest snapshot. A view
//! uses it to learn which expressions to evaluate again. Reads are kept as 64-bit fingerprints: a collision
//! causes a needless retry or evaluation, never a wrong row. They name labels and keys by text, since a name
//! that has no token yet can get one later.

use std::hash::BuildHasher;

use foldhash::HashSet;
use foldhash::quality::FixedState;
use smallvec::SmallVec;

use crate::{ChangeSet, Direction, Entity, Names, NodeId, Properties, Relationship, Text, Token, Value};

/// Past this many reads, a bounded set counts as having read everything.
const MAX_BOUNDED_READS: usize = 1 << 20;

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
        self.fingerprints.is_empty()
    }

    pub fn absorb(&mut self, other: Self) {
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

/// One side of an element's change. A relationship's type stands as its one label.
type Side<'a> = Option<(&'a [Token], &'a Properties)>;

impl ChangeSet<'_> {
    /// Calls `spoil` for each read whose answer may differ between the two snapshots.
    pub fn spoiled_reads(&self, spoil: &mut dyn FnMut(&Read)) {
        let names = self.new.names();
        if !self.is_empty() {
            spoil(&Read::Everything);
        }
        for &id in &self.nodes {
            let [old, new] = [self.old, self.new].map(|graph| graph.node(id).map(|n| (&*n.labels, &n.properties)));
            spoil_element(Entity::Node, id.0, old, new, names, spoil);
        }
        for &id in &self.relationships {
            let [old, new] = [self.old, self.new].map(|graph| graph.relationship(id));
            if old.zip(new).is_some_and(|(old, new)| old.same_header(new)) {
                spoil_element(Entity::Relationship, id.0, old.map(side), new.map(side), names, spoil);
                continue;
            }
            for relationship in old.into_iter().chain(new) {
                spoil_element(Entity::Relationship, id.0, Some(side(relationship)), None, names, spoil);
                let kind = names.text(relationship.kind);
                for kind in [None, Some(kind.as_str())] {
                    spoil(&Read::Links(relationship.start, Direction::Outgoing, kind));
                    spoil(&Read::Links(relationship.end, Direction::Incoming, kind));
                }
            }
        }
    }
}

fn side(relationship: &Relationship) -> (&[Token], &Properties) {
    (std::slice::from_ref(&relationship.kind), &relationship.properties)
}

fn spoil_element(entity: Entity, id: u32, old: Side, new: Side, names: &Names, spoil: &mut dyn FnMut(&Read)) {
    if old.is_none() || new.is_none() {
        spoil(&Read::Header(entity, id));
        spoil(&Read::Scan(entity, None));
    }
    let nothing = Properties::default();
    let (old, new) = (old.unwrap_or((&[], &nothing)), new.unwrap_or((&[], &nothing)));
    for ((labels, properties), (other_labels, other_properties)) in [(old, new), (new, old)] {
        let mut label_names: SmallVec<[(Text, bool); 3]> = smallvec::smallvec![(Text::new(), false)];
        for &label in labels {
            let (name, changed) = (names.text(label), !other_labels.contains(&label));
            if changed {
                spoil(&Read::Header(entity, id));
                spoil(&Read::Scan(entity, Some(&name)));
            }
            label_names.push((name, changed));
        }
        for (key, value) in properties.iter() {
            let changed = other_properties.get(key) != Some(value);
            let key = names.text(key);
            if changed {
                spoil(&Read::Property(entity, id, &key));
                spoil(&Read::Properties(entity, id));
            }
            for (label, _) in label_names.iter().filter(|(_, label_changed)| changed || *label_changed) {
                spoil(&Read::Seek(entity, label, &key, Some(&value.canonical())));
                spoil(&Read::Seek(entity, label, &key, None));
            }
        }
    }
}
