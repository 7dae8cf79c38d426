//! What a computation read from a snapshot.
//!
//! A transaction uses this to learn which other writes it conflicts with. A view uses it to learn which expressions to
//! evaluate again. Reads are kept as 64-bit fingerprints: a collision causes a needless wait, retry or evaluation, never a
//! wrong row. They name labels and keys by text, since a name that has no token yet can get one later.

use std::any::Any;
use std::hash::BuildHasher;

use foldhash::quality::FixedState;
use foldhash::{HashMap, HashSet};

use crate::{Direction, Entity, Index, NodeId, Token, Value};

/// Past this many reads, a transaction counts as having read everything.
const MAX_READS: usize = 1 << 20;
const MAX_POSTPONED: usize = 1 << 16;
/// Past this many under one key, a transaction counts as having read all its values.
const MAX_INTERVALS: usize = 256;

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

    // Only transactions record the rest.
    /// The relationships from the first node to the second, of one type or of any.
    Between(NodeId, NodeId, Option<&'a str>),
    /// The elements under one key of a composite index, which is known by its entity, label and keys.
    Entry(Entity, Token, &'a [Token], &'a Value),
    /// What each element that exists has under a key, or under any.
    Column(Entity, Option<&'a str>),
    /// The labels of each node that exists.
    AllLabels,
    /// That no element has ever had this label, type or key.
    Name(&'a str),
    /// Stands for something outside the graph. No change invalidates it.
    Other(u64),
}

impl<'a> Read<'a> {
    #[inline]
    pub fn fingerprint(&self) -> u64 {
        FixedState::default().hash_one(self)
    }

    pub(super) fn entry(index: &'a Index, key: &'a Value) -> Self {
        Self::Entry(index.entity, index.label, &index.keys, key)
    }
}

/// The values between two bounds, both inclusive, that have the type of the bounds.
#[derive(Clone, PartialEq)]
pub struct Interval {
    pub lower: Option<Value>,
    pub upper: Option<Value>,
}

impl Interval {
    /// The bound that `value` cannot be compared with, if there is one. Values of one type lie together.
    fn foreign_bound(&self, value: &Value) -> Option<&Value> {
        self.lower.as_ref().or(self.upper.as_ref()).filter(|bound| value.compare(bound).is_none())
    }

    #[inline]
    pub fn starts_after(&self, value: &Value) -> bool {
        self.lower.as_ref().or_else(|| self.foreign_bound(value)).is_some_and(|bound| value.order(bound).is_lt())
    }

    #[inline]
    pub fn ends_before(&self, value: &Value) -> bool {
        self.upper.as_ref().or_else(|| self.foreign_bound(value)).is_some_and(|bound| value.order(bound).is_gt())
    }

    #[inline]
    pub fn contains(&self, value: &Value) -> bool {
        !self.starts_after(value) && !self.ends_before(value) && self.foreign_bound(value).is_none()
    }
}

/// Most sets are never asked anything, so a read is only appended. A set must be [settled](Self::settle) before it is asked.
#[derive(Default)]
pub struct ReadSet {
    appended: Vec<u64>,
    settled: HashSet<u64>,
    /// By the fingerprint of the read of all values under their key.
    intervals: HashMap<u64, Vec<Interval>>,
    is_of_transaction: bool,
    has_everything: bool,
    names_views: bool,
    /// Reads that only their maker knows the type of, and work that was skipped and must be done to learn its reads.
    postponed: Vec<Box<dyn Any + Send + Sync>>,
}

impl ReadSet {
    /// A set that takes the finer kinds of read too, and trades precision for memory once it is large.
    pub fn of_transaction() -> Self {
        Self { is_of_transaction: true, ..Self::default() }
    }

    #[inline]
    pub fn is_of_transaction(&self) -> bool {
        self.is_of_transaction
    }

    #[inline]
    pub fn insert(&mut self, read: &Read) {
        if self.has_everything {
            return;
        }
        match read {
            Read::Everything if self.is_of_transaction => return self.take_everything(),
            Read::View(_) | Read::Feed(_) => self.names_views = true,
            _ => {}
        }
        self.append(read.fingerprint());
    }

    #[inline]
    fn append(&mut self, fingerprint: u64) {
        if self.appended.len() == self.appended.capacity() {
            self.make_room();
        }
        self.appended.push(fingerprint);
    }

    #[cold]
    fn make_room(&mut self) {
        if self.appended.len() >= MAX_READS {
            self.settle();
        }
        self.appended.reserve(16);
    }

    fn take_everything(&mut self) {
        let settled = HashSet::from_iter([Read::Everything.fingerprint()]);
        *self = Self { settled, has_everything: true, ..Self::of_transaction() };
    }

    /// The elements with a label or type whose value under `key` lies in the interval.
    pub(super) fn insert_interval(&mut self, entity: Entity, label: &str, key: &str, interval: &Interval) {
        let all_values = Read::Seek(entity, label, key, None);
        if self.is_of_transaction {
            self.add_interval(all_values.fingerprint(), interval);
        } else {
            self.insert(&all_values);
        }
    }

    fn add_interval(&mut self, all_values: u64, interval: &Interval) {
        let intervals = self.intervals.entry(all_values).or_default();
        if intervals.len() == MAX_INTERVALS {
            self.append(all_values);
        } else if intervals.last() != Some(interval) {
            intervals.push(interval.clone());
        }
    }

    pub fn settle(&mut self) {
        self.settled.extend(std::mem::take(&mut self.appended));
        if self.is_of_transaction && self.settled.len() > MAX_READS {
            self.take_everything();
        }
    }

    pub fn contains(&self, read: &Read) -> bool {
        self.is_invalidated_by(read, read.fingerprint())
    }

    /// `fingerprint` is that of `read`, which a change has invalidated.
    #[inline]
    pub fn is_invalidated_by(&self, read: &Read, fingerprint: u64) -> bool {
        debug_assert!(self.appended.is_empty(), "the set is settled");
        self.settled.contains(&fingerprint) || (!self.intervals.is_empty() && self.has_interval_around(read))
    }

    fn has_interval_around(&self, read: &Read) -> bool {
        let Read::Seek(entity, label, key, Some(value)) = *read else { return false };
        let intervals = self.intervals.get(&Read::Seek(entity, label, key, None).fingerprint());
        intervals.is_some_and(|intervals| intervals.iter().any(|interval| interval.contains(value)))
    }

    /// Whether it has one of the fingerprints. It takes time in the smaller of the two sets.
    pub fn meets(&self, fingerprints: &HashSet<u64>) -> bool {
        debug_assert!(self.appended.is_empty(), "the set is settled");
        !self.settled.is_disjoint(fingerprints)
    }

    /// Whether it may have a [`Read::View`] or a [`Read::Feed`].
    pub fn names_views(&self) -> bool {
        self.names_views
    }

    pub fn is_empty(&self) -> bool {
        self.appended.is_empty() && self.settled.is_empty() && self.intervals.is_empty() && self.postponed.is_empty()
    }

    pub fn postpone(&mut self, work: Box<dyn Any + Send + Sync>) {
        if self.postponed.len() == MAX_POSTPONED {
            self.take_everything();
        } else if !self.has_everything {
            self.postponed.push(work);
        }
    }

    pub fn postponed(&self) -> usize {
        self.postponed.len()
    }

    /// The set is incomplete until the reads of all this have been added.
    pub fn take_postponed(&mut self) -> Vec<Box<dyn Any + Send + Sync>> {
        std::mem::take(&mut self.postponed)
    }

    pub fn absorb(&mut self, mut other: Self) {
        if other.has_everything {
            self.take_everything();
        }
        other.take_postponed().into_iter().for_each(|work| self.postpone(work));
        if self.has_everything {
            return;
        }
        self.names_views |= other.names_views;
        for (all_values, intervals) in &other.intervals {
            intervals.iter().for_each(|interval| self.add_interval(*all_values, interval));
        }
        if self.settled.len() < other.settled.len() {
            std::mem::swap(&mut self.settled, &mut other.settled);
        }
        if self.appended.len() < other.appended.len() {
            std::mem::swap(&mut self.appended, &mut other.appended);
        }
        other.appended.into_iter().chain(other.settled).for_each(|fingerprint| self.append(fingerprint));
    }

    /// In ascending order.
    pub fn into_fingerprints(mut self) -> Box<[u64]> {
        self.appended.extend(self.settled);
        self.appended.sort_unstable();
        self.appended.dedup();
        self.appended.as_slice().into()
    }
}
