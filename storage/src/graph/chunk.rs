//! Sixty-four nodes or relationships with consecutive ids, stored by column.
//!
//! A chunk's identity is its range of ids. A write copies the chunk's list of columns and the columns that it changes,
//! and shares the others. Two versions are compared by their values, so a column that is only encoded anew is no change.

use smallvec::SmallVec;

use super::column::{Column, ColumnBuilder};
use super::packed::Packed;
use super::{Labels, Properties};
use crate::{Token, Value};

/// So one word has a bit for each.
pub const CHUNK_IDS: usize = 64;

/// What each counts for in the graph's size, besides the size of values.
const ELEMENT_BYTES: usize = 16;
const KEY_BYTES: usize = 1;

/// The number of an id's chunk, and its slot there.
#[inline]
pub fn place(id: u32) -> (u32, usize) {
    (id / CHUNK_IDS as u32, id as usize % CHUNK_IDS)
}

/// The positions of the bits that are set, in ascending order.
#[inline]
pub fn slots(mut mask: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let slot = (mask != 0).then(|| mask.trailing_zeros() as usize);
        mask &= mask.wrapping_sub(1);
        slot
    })
}

#[derive(Clone, Default)]
#[repr(C)]
pub struct Chunk {
    /// A bit for each slot that has an element.
    pub(super) present: u64,
    /// Each label or type that an element has, with the slots that have it, in token order.
    pub(super) labels: SmallVec<[(Token, u64); 2]>,
    /// By key and kind. None is empty.
    pub(super) columns: SmallVec<[Column; 2]>,
    /// For every slot. That of a deleted element stays until its id is used again, since rows may still hold the element.
    generations: Packed,
}

#[derive(Clone)]
#[repr(C)]
pub(super) struct RelationshipChunk {
    pub chunk: Chunk,
    pub ends: Ends,
}

/// The start and the end of the relationship in each slot.
pub type Ends = [[u32; 2]; CHUNK_IDS];

impl Default for RelationshipChunk {
    fn default() -> Self {
        Self { chunk: Chunk::default(), ends: [[0; 2]; CHUNK_IDS] }
    }
}

impl Chunk {
    #[inline]
    pub fn has(&self, slot: usize) -> bool {
        self.present >> slot & 1 != 0
    }

    /// The slots whose element has the label or type. Without one, all that have an element.
    #[inline]
    pub fn mask(&self, label: Option<Token>) -> u64 {
        let Some(label) = label else { return self.present };
        self.labels.binary_search_by_key(&label, |entry| entry.0).map_or(0, |at| self.labels[at].1)
    }

    #[inline]
    pub(crate) fn labels_at(&self, slot: usize) -> impl Iterator<Item = Token> {
        self.labels.iter().filter(move |(_, mask)| mask >> slot & 1 != 0).map(|(label, _)| *label)
    }

    #[inline]
    fn first_column_of(columns: &[Column], key: Token) -> usize {
        match columns.len() {
            ..=8 => columns.iter().map(|column| usize::from(column.key < key)).sum(),
            _ => columns.partition_point(|column| column.key < key),
        }
    }

    #[inline]
    pub fn columns_of(&self, key: Token) -> impl Iterator<Item = &Column> {
        self.columns[Self::first_column_of(&self.columns, key)..].iter().take_while(move |column| column.key == key)
    }

    #[inline]
    pub fn value(&self, slot: usize, key: Token) -> Option<Value> {
        Some(self.columns_of(key).find(|column| column.has(slot))?.value(slot))
    }

    /// In token order.
    pub(super) fn keys(&self, slot: usize) -> impl Iterator<Item = Token> {
        self.columns.iter().filter(move |column| column.has(slot)).map(|column| column.key)
    }

    pub(super) fn properties(&self, slot: usize) -> Properties {
        let own = self.columns.iter().filter(|column| column.has(slot));
        Properties::of_sorted(own.map(|column| (column.key, column.value(slot))).collect())
    }

    /// The size of the values of some slots.
    pub(super) fn value_bytes(&self, mask: u64) -> usize {
        let own = self.columns.iter().filter(|column| column.present & mask != 0);
        own.map(|column| column.value_bytes(column.present & mask)).sum()
    }

    /// An estimate of what the elements in some slots take. It follows from their content alone.
    pub(super) fn element_bytes(&self, mask: u64) -> usize {
        let count = |own: u64| (own & mask).count_ones() as usize;
        let labels: usize = self.labels.iter().map(|(_, own)| count(*own)).sum();
        ELEMENT_BYTES * count(self.present) + KEY_BYTES * labels + self.value_bytes(mask)
    }

    #[inline]
    pub(super) fn generation(&self, slot: usize) -> u64 {
        self.generations.get(slot) as u64
    }

    pub(super) fn is_vacant(&self) -> bool {
        self.present == 0 && (0..CHUNK_IDS).all(|slot| self.generation(slot) == 0)
    }

    pub(super) fn insert(&mut self, slot: usize, generation: u64, labels: &[Token], properties: &Properties) {
        self.present |= 1 << slot;
        self.set_generation(slot, generation);
        self.put_labels(slot, labels);
        self.put_values(slot, properties.iter());
    }

    pub(super) fn set_generation(&mut self, slot: usize, generation: u64) {
        if generation != self.generation(slot) {
            self.generations.splice(CHUNK_IDS, slot, 1, Some(generation as i64));
        }
    }

    /// Takes the element's labels and properties away.
    pub(super) fn clear(&mut self, slot: usize) {
        self.put_labels(slot, &[]);
        self.columns.retain(|column| column.present != 1 << slot);
        self.columns.iter_mut().filter(|column| column.has(slot)).for_each(|column| column.put(slot, None));
        if self.columns.is_empty() {
            self.columns.shrink_to_fit();
        }
    }

    /// `labels` are in token order.
    pub(super) fn put_labels(&mut self, slot: usize, labels: &[Token]) {
        self.labels.iter_mut().for_each(|(_, mask)| *mask &= !(1 << slot));
        add_labels(&mut self.labels, slot, labels);
        self.labels.retain(|(_, mask)| *mask != 0);
    }

    /// No key may stand twice. A null removes its key.
    pub(super) fn put_values<'a>(&mut self, slot: usize, entries: impl Iterator<Item = (Token, &'a Value)>) {
        let sorted = self.columns.len();
        for (key, value) in entries {
            let first = Self::first_column_of(&self.columns[..sorted], key);
            let mut unplaced = Some(value).filter(|value| !value.is_null());
            for column in self.columns[first..sorted].iter_mut().take_while(|column| column.key == key) {
                let new = unplaced.take_if(|value| column.takes(value));
                if new.is_some() || column.has(slot) {
                    column.put(slot, new);
                }
            }
            self.columns.extend(unplaced.map(|value| Column::of_one(key, slot, value)));
        }
        if self.columns.len() > sorted {
            self.columns.sort_by_key(|column| (column.key, column.kind));
            self.columns.shrink_to_fit();
        }
        self.columns.retain(|column| column.present != 0);
    }

    /// The slots whose element differs from that in another version of the chunk.
    pub(super) fn differing(&self, other: &Self) -> u64 {
        let mut mask = self.present ^ other.present;
        if self.labels != other.labels {
            let labels = self.labels.iter().chain(&other.labels).map(|(label, _)| Some(*label));
            mask = labels.fold(mask, |mask, label| mask | self.mask(label) ^ other.mask(label));
        }
        if !self.generations.is_same(&other.generations) {
            let replaced = slots(self.present & !mask).filter(|slot| self.generation(*slot) != other.generation(*slot));
            mask = replaced.fold(mask, |mask, slot| mask | 1 << slot);
        }
        self.compare_columns(other, self.present & !mask, |_, differing| mask |= differing);
        mask
    }

    /// Calls `found` in token order with the key of each column that differs in `wanted` slots, and with those slots.
    pub(super) fn compare_columns(&self, other: &Self, wanted: u64, mut found: impl FnMut(Token, u64)) {
        let (mut own, mut others) = (self.columns.iter().peekable(), other.columns.iter().peekable());
        let order = |column: &Column| (column.key, column.kind);
        while let Some(next) = [own.peek(), others.peek()].into_iter().flatten().map(|column| order(column)).min() {
            let differing = match (own.next_if(|it| order(it) == next), others.next_if(|it| order(it) == next)) {
                (Some(a), Some(b)) => a.differing(b, wanted),
                (a, b) => a.or(b).map_or(0, |only| only.present & wanted),
            };
            if differing != 0 {
                found(next.0, differing);
            }
        }
    }
}

fn add_labels(masks: &mut SmallVec<[(Token, u64); 2]>, slot: usize, labels: &[Token]) {
    let sorted = masks.len();
    for label in labels {
        match masks[..sorted].binary_search_by_key(label, |entry| entry.0) {
            Ok(at) => masks[at].1 |= 1 << slot,
            Err(_) => masks.push((*label, 1 << slot)),
        }
    }
    if masks.len() > sorted {
        masks.sort_by_key(|entry| entry.0);
    }
}

/// Makes chunks from elements that come in the order of their slots.
#[derive(Default)]
pub(super) struct ChunkBuilder {
    chunk: Chunk,
    generations: Vec<i64>,
    /// By key and kind.
    columns: Vec<ColumnBuilder>,
}

impl ChunkBuilder {
    /// Whether the slot comes after all that it has.
    pub fn takes(&self, slot: usize) -> bool {
        self.chunk.present >> slot == 0
    }

    /// The keys must be distinct.
    pub fn push(
        &mut self,
        slot: usize,
        generation: u64,
        labels: &Labels,
        entries: impl Iterator<Item = (Token, Value)>,
    ) {
        self.chunk.present |= 1 << slot;
        if generation != 0 {
            self.generations.resize(CHUNK_IDS, 0);
            self.generations[slot] = generation as i64;
        }
        add_labels(&mut self.chunk.labels, slot, labels);
        let sorted = self.columns.len();
        entries.for_each(|(key, value)| ColumnBuilder::push(&mut self.columns, sorted, key, slot, value));
        if self.columns.len() > sorted {
            self.columns.sort_by_key(|column| (column.key, column.kind));
        }
    }

    /// Leaves the builder empty. It keeps the room of this chunk's columns, which the next is likely to have too.
    pub fn finish(&mut self) -> Chunk {
        self.columns.retain(|column| !column.is_empty());
        let mut chunk = std::mem::take(&mut self.chunk);
        chunk.columns.reserve_exact(self.columns.len());
        chunk.columns.extend(self.columns.iter_mut().map(ColumnBuilder::finish));
        chunk.generations = Packed::new(&std::mem::take(&mut self.generations));
        chunk
    }
}
