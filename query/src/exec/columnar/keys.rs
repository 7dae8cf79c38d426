//! A hash table of keys that are columns. Keys compare by equivalence, and each is stored as it first came.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use retegraph_storage::Kind;

use super::vector::{NONE, Vector};

/// A key's number is its position in the order of arrival.
pub struct Keys {
    numbers: HashTable<u32>,
    pub hashes: Vec<u64>,
    pub columns: Vec<Vector>,
}

pub fn hash_rows(columns: &[&Vector], len: usize, hasher: &impl BuildHasher) -> Vec<u64> {
    let mut hashes = vec![0; len];
    for column in columns {
        match column {
            Vector::Words(kind, words, nulls) if *kind != Kind::Float && nulls.is_empty() => {
                hashes.iter_mut().zip(words).for_each(|(hash, word)| *hash = hasher.hash_one((*hash, *word)));
            }
            _ => hashes.iter_mut().enumerate().for_each(|(row, hash)| *hash = column.cell(row).hash(*hash, hasher)),
        }
    }
    hashes
}

#[inline]
fn are_equivalent(stored: &[Vector], number: u32, columns: &[&Vector], row: usize) -> bool {
    stored.iter().zip(columns).all(|(stored, column)| stored.cell(number as usize).order(column.cell(row)).is_eq())
}

impl Keys {
    pub fn new(width: usize) -> Self {
        Self { numbers: HashTable::new(), hashes: Vec::new(), columns: vec![Vector::default(); width] }
    }

    pub fn len(&self) -> usize {
        self.hashes.len()
    }

    /// The number of each row's key.
    pub fn insert(&mut self, columns: &[&Vector], hashes: &[u64]) -> Vec<u32> {
        let mut numbers = Vec::with_capacity(hashes.len());
        while numbers.len() < hashes.len() {
            match (&mut self.columns[..], columns) {
                ([Vector::Words(kind, stored, nulls)], [Vector::Words(other_kind, words, other_nulls)])
                    if kind == other_kind && *kind != Kind::Float && nulls.is_empty() && other_nulls.is_empty() =>
                {
                    insert_plain(&mut self.numbers, &mut self.hashes, stored, words, hashes, &mut numbers);
                }
                ([Vector::Elements(entity, stored)], [Vector::Elements(other, ids)]) if entity == other => {
                    insert_plain(&mut self.numbers, &mut self.hashes, stored, ids, hashes, &mut numbers);
                }
                _ => numbers.push(self.insert_row(columns, numbers.len(), hashes[numbers.len()])),
            }
        }
        numbers
    }

    #[inline]
    fn insert_row(&mut self, columns: &[&Vector], row: usize, hash: u64) -> u32 {
        if let Some(number) = self.numbers.find(hash, |number| are_equivalent(&self.columns, *number, columns, row)) {
            return *number;
        }
        self.columns.iter_mut().zip(columns).for_each(|(stored, column)| stored.push(column.cell(row)));
        add(&mut self.numbers, &mut self.hashes, hash)
    }

    /// The number of each row's key, or [`NONE`].
    pub fn find(&self, columns: &[&Vector], hashes: &[u64]) -> Vec<u32> {
        let find = |(row, hash): (usize, &u64)| {
            self.numbers
                .find(*hash, |number| are_equivalent(&self.columns, *number, columns, row))
                .copied()
                .unwrap_or(NONE)
        };
        hashes.iter().enumerate().map(find).collect()
    }
}

#[inline]
fn add(table: &mut HashTable<u32>, hashes: &mut Vec<u64>, hash: u64) -> u32 {
    hashes.push(hash);
    *table.insert_unique(hash, hashes.len() as u32 - 1, |number| hashes[*number as usize]).get()
}

/// For one column whose items are equivalent only if they are the same. It takes the rows that have no number yet.
#[inline]
fn insert_plain<T: Copy + PartialEq>(
    table: &mut HashTable<u32>,
    stored_hashes: &mut Vec<u64>,
    stored: &mut Vec<T>,
    items: &[T],
    hashes: &[u64],
    numbers: &mut Vec<u32>,
) {
    let mut last = None;
    let number_of = |(item, hash): (&T, &u64)| {
        let known = last.filter(|(own, _)| own == item).map(|(_, number)| number);
        let number = known.or_else(|| table.find(*hash, |number| stored[*number as usize] == *item).copied());
        let number = number.unwrap_or_else(|| {
            stored.push(*item);
            add(table, stored_hashes, *hash)
        });
        last.insert((*item, number)).1
    };
    numbers.extend(items.iter().zip(hashes).skip(numbers.len()).map(number_of));
}
