//! A row for each key. The key is the row's first columns, and compares by identity. The others start as null.
//!
//! A row is known by its slot. Slots are dense: removing a row moves the last one into its slot.

use std::hash::{BuildHasher, Hash, Hasher};

use foldhash::quality::RandomState;
use retegraph_query::rows::{Packed, RowBuf};
use retegraph_storage::Value;

use super::index::Index;
use crate::statistics::Footprint;

const PAGE_ROWS: usize = 512;
/// A smaller map is in the cache anyway.
const PRELOADED_FROM: usize = 1 << 12;

pub struct RowMap {
    key_width: usize,
    width: usize,
    pages: Vec<Packed>,
    page_bytes: usize,
    len: usize,
    index: Index,
    hasher: RandomState,
}

/// A clone's pages have less spare room.
impl Clone for RowMap {
    fn clone(&self) -> Self {
        let (pages, index, hasher) = (self.pages.clone(), self.index.clone(), self.hasher.clone());
        Self { page_bytes: pages.iter().map(Packed::bytes).sum(), pages, index, hasher, ..*self }
    }
}

impl RowMap {
    pub fn new(key_width: usize, further_columns: usize) -> Self {
        Self {
            key_width,
            width: key_width + further_columns,
            pages: Vec::new(),
            page_bytes: 0,
            len: 0,
            index: Index::default(),
            hasher: RandomState::default(),
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn footprint(&self) -> Footprint {
        Footprint { entries: self.len, bytes: self.page_bytes + size_of_val(&self.pages[..]) + self.index.bytes() }
    }

    #[inline]
    pub fn hash(&self, key: &[Value]) -> u32 {
        let mut hasher = self.hasher.build_hasher();
        key.iter().for_each(|value| value.hash(&mut hasher));
        hasher.finish() as u32
    }

    /// Brings what the searches for these keys will read into the cache, with the misses side by side.
    pub fn preload(&self, hashes: &[u32]) {
        if self.len >= PRELOADED_FROM && hashes.len() > 1 {
            std::hint::black_box(hashes.iter().fold(0, |all, hash| all | self.index.touch(*hash)));
            let slots: smallvec::SmallVec<[usize; 128]> =
                hashes.iter().filter_map(|hash| self.index.slots(*hash).next()).collect();
            let rows = slots.iter().map(|slot| self.pages[slot / PAGE_ROWS].touch(slot % PAGE_ROWS));
            std::hint::black_box(rows.fold(0, |all, byte| all | byte));
        }
    }

    #[inline]
    fn find_hashed(&self, hash: u32, key: &[Value]) -> Option<usize> {
        debug_assert_eq!(key.len(), self.key_width);
        self.index.slots(hash).find(|slot| self.pages[slot / PAGE_ROWS].starts_with(slot % PAGE_ROWS, key))
    }

    #[inline]
    pub fn find(&self, key: &[Value]) -> Option<usize> {
        self.find_hashed(self.hash(key), key)
    }

    /// The key's slot. A key that is not there gets a new one, at the end.
    #[inline]
    pub fn slot(&mut self, key: &[Value]) -> usize {
        self.slot_hashed(self.hash(key), key)
    }

    #[inline]
    pub fn slot_hashed(&mut self, hash: u32, key: &[Value]) -> usize {
        self.find_hashed(hash, key).unwrap_or_else(|| self.push(hash, key))
    }

    fn push(&mut self, hash: u32, key: &[Value]) -> usize {
        let slot = self.len;
        if slot / PAGE_ROWS == self.pages.len() {
            let page = self.pages.last().map_or_else(|| Packed::new(self.width), Packed::successor);
            self.page_bytes += page.bytes();
            self.pages.push(page);
        }
        self.change(slot, |page, _| page.push(key, &[]));
        self.index.insert(hash, slot);
        self.len += 1;
        slot
    }

    pub fn remove(&mut self, slot: usize) {
        let last = self.len - 1;
        self.index.remove(self.hash(&self.key(slot)), slot);
        if slot != last {
            let mut moved = RowBuf::new();
            self.pages[last / PAGE_ROWS].read(last % PAGE_ROWS, 0..self.width, &mut moved);
            let hash = self.hash(&moved[..self.key_width]);
            self.index.remove(hash, last);
            self.index.insert(hash, slot);
            self.change(slot, |page, index| page.set_row(index, &moved, &[]));
        }
        self.change(last, |page, index| page.remove(index));
        self.len = last;
        if let Some(page) = self.pages.pop_if(|page| page.is_empty()) {
            self.page_bytes -= page.bytes();
            self.pages.shrink_to(4 * self.pages.len());
        }
        if self.len == 0 {
            self.index = Index::default();
        }
    }

    #[inline]
    fn change(&mut self, slot: usize, work: impl FnOnce(&mut Packed, usize)) {
        let page = &mut self.pages[slot / PAGE_ROWS];
        self.page_bytes -= page.bytes();
        work(page, slot % PAGE_ROWS);
        self.page_bytes += page.bytes();
    }

    #[inline]
    pub fn key(&self, slot: usize) -> RowBuf {
        let mut key = RowBuf::new();
        self.pages[slot / PAGE_ROWS].read(slot % PAGE_ROWS, 0..self.key_width, &mut key);
        key
    }

    /// Here and below, columns are numbered from the first after the key.
    #[inline]
    pub fn get(&self, slot: usize, column: usize) -> Value {
        self.pages[slot / PAGE_ROWS].get(slot % PAGE_ROWS, self.key_width + column)
    }

    /// Null counts as zero.
    #[inline]
    pub fn int(&self, slot: usize, column: usize) -> i64 {
        self.pages[slot / PAGE_ROWS].int(slot % PAGE_ROWS, self.key_width + column)
    }

    pub fn set(&mut self, slot: usize, column: usize, value: &Value) {
        let column = self.key_width + column;
        self.change(slot, |page, index| page.set(index, column, value));
    }

    /// Adds to an integer and returns the sum, unless that would overflow.
    #[inline]
    pub fn checked_add(&mut self, slot: usize, column: usize, diff: i64) -> Option<i64> {
        self.pages[slot / PAGE_ROWS].add_in_place(slot % PAGE_ROWS, self.key_width + column, diff).or_else(|| {
            self.int(slot, column).checked_add(diff).inspect(|sum| self.set(slot, column, &Value::Int(*sum)))
        })
    }

    /// Adds to a count of rows, and returns the sum.
    #[inline]
    pub fn add(&mut self, slot: usize, column: usize, diff: i64) -> i64 {
        self.checked_add(slot, column, diff).expect("no operator gives so many rows")
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::state::Beside;

    #[test]
    fn a_map_and_what_is_beside_it_agree_with_a_plain_map() {
        for seed in 0..8 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut map, mut beside) = (RowMap::new(2, 1), Beside::<u8>::default());
            let mut model = BTreeMap::<[Value; 2], (i64, u8)>::new();
            for step in 0..12_000 {
                let number = random.i64(0..1500);
                let first: Value = match random.u64(..=seed) {
                    3 => (number as f64).into(),
                    5 => "x".repeat(number as usize % 60).into(),
                    _ => number.into(),
                };
                let key = [first, random.bool().then_some(number % 3).into()];
                assert_eq!(map.find(&key).is_some(), model.contains_key(&key), "seed {seed}");
                let slot = map.slot(&key);
                if random.u32(..12_000) < step {
                    map.remove(slot);
                    beside.remove(slot, map.len());
                    model.remove(&key);
                    continue;
                }
                let (expected, diff) = (model.entry(key).or_default(), random.i64(..) >> random.u32(..64));
                assert_eq!(map.checked_add(slot, 0, diff), expected.0.checked_add(diff), "seed {seed}");
                expected.0 = expected.0.checked_add(diff).unwrap_or(expected.0);
                if random.u32(..[2, 900][seed as usize % 2]) == 0 {
                    expected.1 = random.u8(1..);
                    *beside.get_mut(slot) = expected.1;
                }
            }
            assert_eq!(map.len(), model.len());
            for (key, expected) in model {
                let slot = map.find(&key).unwrap();
                assert_eq!((map.int(slot, 0), beside.get(slot).copied().unwrap_or(0)), expected, "seed {seed}");
                map.remove(slot);
                beside.remove(slot, map.len());
            }
            assert_eq!((map.footprint().bytes, beside.bytes()), (0, 0), "seed {seed}");
        }
    }
}
