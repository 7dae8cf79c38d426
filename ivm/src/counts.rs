//! Multisets that cost no allocation while they hold one item, as most of an operator's many small ones do.

use std::collections::BTreeMap;
use std::hash::Hash;

use foldhash::HashMap;
use smallvec::SmallVec;

const SEARCHED_IN_PLACE: usize = 8;

pub enum Counts<K> {
    Few(SmallVec<[(K, i64); 1]>),
    Many(Box<HashMap<K, i64>>),
}

impl<K> Default for Counts<K> {
    fn default() -> Self {
        Self::Few(SmallVec::new())
    }
}

/// Adds to a count, and drops it at zero. Returns the counts before and after.
pub fn add_count<K: Hash + Eq>(counts: &mut HashMap<K, i64>, key: K, diff: i64) -> (i64, i64) {
    use std::collections::hash_map::Entry;
    let before = match counts.entry(key) {
        Entry::Occupied(entry) if *entry.get() + diff == 0 => entry.remove(),
        entry => {
            let count = entry.or_insert(0);
            std::mem::replace(count, *count + diff)
        }
    };
    (before, before + diff)
}

impl<K: Hash + Eq> Counts<K> {
    /// Returns the change in the number of distinct items.
    pub fn add(&mut self, key: K, diff: i64) -> isize {
        match self {
            Self::Many(counts) => {
                let (before, after) = add_count(counts, key, diff);
                shrink(counts);
                (after.signum() - before.signum()) as isize
            }
            Self::Few(items) => {
                if let Some(position) = items.iter().position(|item| item.0 == key) {
                    items[position].1 += diff;
                    if items[position].1 != 0 {
                        return 0;
                    }
                    items.swap_remove(position);
                    return -1;
                }
                debug_assert!(diff > 0, "retracted a row that was never added");
                items.push((key, diff));
                if items.len() > SEARCHED_IN_PLACE {
                    *self = Self::Many(Box::new(items.drain(..).collect()));
                }
                1
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        match self {
            Self::Few(items) => items.is_empty(),
            Self::Many(counts) => counts.is_empty(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, i64)> {
        let (few, many) = match self {
            Self::Few(items) => (items.as_slice(), None),
            Self::Many(counts) => (&[][..], Some(counts.iter())),
        };
        few.iter().map(|(key, count)| (key, *count)).chain(many.into_iter().flatten().map(|(key, count)| (key, *count)))
    }
}

/// The bytes that a map would allocate at one stroke, if it got so many more entries.
pub fn growth<K, V>(map: &HashMap<K, V>, more: usize) -> usize {
    let slots = 2 * map.capacity() * 8 / 7;
    if map.len() + more > map.capacity() { slots * (1 + size_of::<(K, V)>()) } else { 0 }
}

/// Gives back the room of a map that has lost most of its entries. Walking it would otherwise stay slow too.
pub fn shrink<K: Hash + Eq, V>(map: &mut HashMap<K, V>) {
    if map.capacity() > 64 && map.len() < map.capacity() / 8 {
        map.shrink_to(2 * map.len());
    }
}

#[derive(Default)]
pub enum SortedCounts<K> {
    #[default]
    Empty,
    One(K, i64),
    Many(BTreeMap<K, i64>),
}

impl<K: Ord> SortedCounts<K> {
    /// Returns the change in the number of distinct items.
    pub fn add(&mut self, key: K, diff: i64) -> isize {
        use std::collections::btree_map::Entry;
        let before = self.len();
        *self = match std::mem::take(self) {
            Self::Empty => Self::One(key, diff),
            Self::One(only, count) if only == key => {
                if count + diff == 0 {
                    Self::Empty
                } else {
                    Self::One(only, count + diff)
                }
            }
            Self::One(only, count) => Self::Many([(only, count), (key, diff)].into()),
            Self::Many(mut counts) => {
                match counts.entry(key) {
                    Entry::Occupied(entry) if *entry.get() + diff == 0 => _ = entry.remove(),
                    entry => *entry.or_insert(0) += diff,
                }
                if counts.is_empty() { Self::Empty } else { Self::Many(counts) }
            }
        };
        self.len() as isize - before as isize
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Empty => 0,
            Self::One(..) => 1,
            Self::Many(counts) => counts.len(),
        }
    }

    pub fn count(&self, key: &K) -> i64 {
        match self {
            Self::One(only, count) if only == key => *count,
            Self::Many(counts) => counts.get(key).copied().unwrap_or(0),
            _ => 0,
        }
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&K, i64)> {
        let (one, many) = match self {
            Self::Empty => (None, None),
            Self::One(only, count) => (Some((only, count)), None),
            Self::Many(counts) => (None, Some(counts.iter())),
        };
        one.into_iter().chain(many.into_iter().flatten()).map(|(key, count)| (key, *count))
    }

    pub fn first(&self) -> Option<&K> {
        self.iter().next().map(|(key, _)| key)
    }

    pub fn last(&self) -> Option<&K> {
        self.iter().next_back().map(|(key, _)| key)
    }
}
