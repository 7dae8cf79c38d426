//! Finds slots by a 32-bit hash.
//!
//! It is a table with linear probing whose entries, a hash and a slot each, are kept in ascending order. An entry's
//! home rises with its hash, and it lies there or as close after as the order allows. So a search stops at the first
//! greater entry, and a table is resized in one pass that reads no row. That lets it have any size, and stay between
//! 60% and 85% full, where a table of a power of two wastes up to half. A large index is many tables of different
//! sizes, so that they grow one at a time.

use retegraph_query::rows::allocated_bytes;

const EMPTY: u64 = u64::MAX;
const SHARDS: usize = 64;
const SHARDED_FROM: usize = if cfg!(test) { 1 << 9 } else { 1 << 14 };
/// For the entries that are pushed past the last home.
const TAIL: usize = 8;

#[derive(Clone, Default)]
pub struct Index {
    /// None, one, or `SHARDS`. The lowest bits of a hash choose among them.
    tables: Vec<Table>,
    bytes: usize,
}

/// The last entry is always empty.
struct Table {
    entries: Vec<u64>,
    homes: usize,
    len: usize,
}

fn entry(hash: u32, slot: usize) -> u64 {
    u64::from(hash) << 32 | u64::from(u32::try_from(slot).expect("a map has fewer than 2^32 rows"))
}

/// With the same room, which its index has counted.
impl Clone for Table {
    fn clone(&self) -> Self {
        let mut entries = Vec::with_capacity(self.entries.capacity());
        entries.extend_from_slice(&self.entries);
        Self { entries, ..*self }
    }
}

impl Table {
    /// `entries` are in order.
    fn new(homes: usize, entries: impl Iterator<Item = u64>) -> Self {
        let room = allocated_bytes((homes + TAIL) * size_of::<u64>()) / size_of::<u64>();
        let (mut table, mut free) = (Self { entries: vec![EMPTY; room], homes: room - TAIL, len: 0 }, 0);
        for entry in entries {
            let at = table.home(entry).max(free);
            table.put(at, entry);
            table.len += 1;
            free = at + 1;
        }
        table
    }

    fn iter(&self) -> impl Iterator<Item = u64> {
        self.entries.iter().copied().filter(|entry| *entry != EMPTY)
    }

    fn resize(&mut self) {
        *self = Self::new(self.len * 3 / 2, self.iter());
    }

    #[inline]
    fn home(&self, entry: u64) -> usize {
        (((entry >> 32) * self.homes as u64) >> 32) as usize
    }

    /// Where the entry is, or would go.
    #[inline]
    fn position(&self, entry: u64) -> usize {
        let mut at = self.home(entry);
        while self.entries[at] < entry {
            at += 1;
        }
        at
    }

    #[inline]
    fn put(&mut self, at: usize, entry: u64) {
        self.entries[at] = entry;
        if at + 1 == self.entries.len() {
            self.entries.reserve_exact(TAIL);
            self.entries.extend([EMPTY; TAIL]);
        }
    }

    fn insert(&mut self, mut entry: u64) {
        if 20 * self.len >= 17 * self.homes {
            *self = Self::new(self.homes * 5 / 4 + TAIL, self.iter());
        }
        let mut at = self.position(entry);
        while self.entries[at] != EMPTY {
            entry = std::mem::replace(&mut self.entries[at], entry);
            at += 1;
        }
        self.put(at, entry);
        self.len += 1;
    }

    fn remove(&mut self, entry: u64) {
        let mut at = self.position(entry);
        debug_assert_eq!(self.entries[at], entry);
        while self.entries[at + 1] != EMPTY && self.home(self.entries[at + 1]) <= at {
            self.entries[at] = self.entries[at + 1];
            at += 1;
        }
        self.entries[at] = EMPTY;
        self.len -= 1;
        if self.homes > 4 * TAIL && self.len < self.homes / 4 {
            self.resize();
        }
    }

    fn bytes(&self) -> usize {
        size_of::<Self>() + self.entries.capacity() * size_of::<u64>()
    }
}

impl Index {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    fn shard(&self, hash: u32) -> usize {
        hash as usize & self.tables.len().wrapping_sub(1)
    }

    /// The slots that have this hash.
    #[inline]
    pub fn slots(&self, hash: u32) -> impl Iterator<Item = usize> {
        let table = self.tables.get(self.shard(hash));
        let entries = table.map_or(&[][..], |table| &table.entries[table.position(entry(hash, 0))..]);
        let same = entries.iter().take_while(move |entry| (**entry >> 32) as u32 == hash && **entry != EMPTY);
        same.map(|entry| *entry as u32 as usize)
    }

    /// Reads where a search for the hash would start.
    #[inline]
    pub fn touch(&self, hash: u32) -> u64 {
        self.tables.get(self.shard(hash)).map_or(0, |table| table.entries[table.home(entry(hash, 0))])
    }

    pub fn insert(&mut self, hash: u32, slot: usize) {
        match &self.tables[..] {
            [] => self.set_tables(vec![Table::new(0, std::iter::empty())]),
            [only] if only.len >= SHARDED_FROM => {
                let part = |shard: usize| {
                    let homes = only.len / SHARDS * (80 + shard / 2) / 64;
                    Table::new(homes, only.iter().filter(|entry| (entry >> 32) as usize % SHARDS == shard))
                };
                self.set_tables((0..SHARDS).map(part).collect());
            }
            _ => {}
        }
        self.change(hash, |table| table.insert(entry(hash, slot)));
    }

    pub fn remove(&mut self, hash: u32, slot: usize) {
        self.change(hash, |table| table.remove(entry(hash, slot)));
    }

    fn set_tables(&mut self, tables: Vec<Table>) {
        self.bytes = tables.iter().map(Table::bytes).sum();
        self.tables = tables;
    }

    #[inline]
    fn change(&mut self, hash: u32, work: impl FnOnce(&mut Table)) {
        let shard = self.shard(hash);
        let table = &mut self.tables[shard];
        self.bytes -= table.bytes();
        work(table);
        self.bytes += table.bytes();
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn an_index_agrees_with_a_plain_set_however_hashes_collide() {
        for seed in 0..12 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut index, mut model) = (Index::default(), BTreeSet::new());
            let least = [0, u32::MAX - 300, u32::MAX][seed as usize % 3];
            for round in 0..4 {
                for _ in 0..1500 {
                    let pair = (random.u32(least..), random.usize(..1000));
                    if round % 2 == 0 && model.insert(pair) {
                        index.insert(pair.0, pair.1);
                    } else if let Some(present) = model.range(pair..).next().or(model.first()).copied() {
                        model.remove(&present);
                        index.remove(present.0, present.1);
                    }
                    for hash in [pair.0, model.range(pair..).next().map_or(0, |next| next.0)] {
                        let expected = model.range((hash, 0)..=(hash, usize::MAX)).map(|pair| pair.1);
                        assert!(index.slots(hash).eq(expected), "seed {seed}");
                    }
                }
            }
        }
    }
}
