//! Reads the properties and labels of many elements at once.
//!
//! Ids that lie together are read chunk by chunk. A scattered id waits for memory three times: for its chunk, its column
//! and its value. So a key that is read often enough gets a [`Flat`] copy for the time of the run, in which it waits once.

use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use parking_lot::Mutex;
use retegraph_storage::{Chunk, Column, Entity, Graph, Kind, Token, place};

use super::flat::Flat;
use super::vector::{Cell, Nulls, Vector};
use crate::exec::Budget;

/// A scattered read costs about as much as copying this many values.
const COPIES_PER_READ: usize = 24;
/// Fewer ids of one chunk are read singly, and not by unpacking its column.
const MIN_UNPACKED_IDS: usize = 12;

type Cache<K, V> = Mutex<HashMap<K, Arc<V>>>;

/// What the threads of one run share of the graph.
#[derive(Default)]
pub struct Image {
    /// A low estimate of how often the run will read each key.
    expected_reads: usize,
    keys: Cache<(Entity, Token), Key>,
    labels: Cache<(Entity, Option<Token>), Members>,
}

#[derive(Default)]
struct Key {
    scattered_reads: AtomicUsize,
    flat: OnceLock<Option<Flat>>,
}

/// A set of elements, as a mask for each chunk.
#[derive(Default)]
pub struct Members(pub Vec<u64>);

impl Members {
    #[inline]
    pub fn has(&self, id: u32) -> bool {
        let (number, slot) = place(id);
        self.0.get(number as usize).is_some_and(|mask| mask >> slot & 1 != 0)
    }
}

pub fn chunk_count(graph: &Graph, entity: Entity) -> usize {
    place(graph.id_bound(entity)).0 as usize + 1
}

fn is_scattered(ids: &[u32]) -> bool {
    let sample = &ids[..ids.len().min(64)];
    let is_far = |pair: &&[u32]| place(pair[0]).0.abs_diff(place(pair[1]).0) > 1;
    4 * sample.windows(2).filter(is_far).count() > sample.len()
        || ids.first().zip(ids.last()).is_some_and(|(a, b)| a > b)
}

impl Image {
    pub fn expecting(expected_reads: usize) -> Self {
        Self { expected_reads, ..Self::default() }
    }

    /// Without a label, all elements.
    pub fn members(&self, graph: &Graph, entity: Entity, label: Option<Token>) -> Arc<Members> {
        let build = || {
            let mut masks = vec![0; chunk_count(graph, entity)];
            if let Some(set) = label.map_or(Some(graph.all(entity)), |label| graph.labelled(entity, label)) {
                set.chunks().for_each(|number| masks[number as usize] = set.mask(number));
            }
            Arc::new(Members(masks))
        };
        self.labels.lock().entry((entity, label)).or_insert_with(build).clone()
    }

    pub fn property(&self, graph: &Graph, entity: Entity, key: Token, ids: &[u32], budget: &mut Budget) -> Vector {
        if !is_scattered(ids) {
            return words_by_chunk(graph, entity, key, ids).unwrap_or_else(|| gather(graph, entity, key, ids));
        }
        let own = self.keys.lock().entry((entity, key)).or_default().clone();
        let reads = own.scattered_reads.fetch_add(ids.len(), Relaxed).max(self.expected_reads);
        let pays = reads.saturating_mul(COPIES_PER_READ) >= graph.id_bound(entity) as usize;
        let flat = pays.then(|| own.flat.get_or_init(|| Flat::new(graph, entity, key, budget)).as_ref()).flatten();
        flat.map_or_else(|| gather(graph, entity, key, ids), |flat| flat.gather(ids))
    }
}

/// `None` unless all values are words of one kind.
fn words_by_chunk(graph: &Graph, entity: Entity, key: Token, ids: &[u32]) -> Option<Vector> {
    let (mut kind, mut words, mut nulls) = (None, Vec::with_capacity(ids.len()), Nulls::default());
    for together in ids.chunk_by(|a, b| place(*a).0 == place(*b).0) {
        let mut columns = graph.chunk(entity, place(together[0]).0).into_iter().flat_map(|chunk| chunk.columns_of(key));
        let (column, slots) = (columns.next(), together.iter().map(|id| place(*id).1));
        if column.is_some_and(|it| !it.kind.is_word() || *kind.get_or_insert(it.kind) != it.kind)
            || columns.next().is_some()
        {
            return None;
        }
        let present = column.map_or(0, |column| column.present);
        if present != u64::MAX {
            let absent = slots.clone().zip(words.len()..).filter(|(slot, _)| present >> slot & 1 == 0);
            absent.for_each(|(_, row)| nulls.add(row));
        }
        match column.filter(|_| together.len() >= MIN_UNPACKED_IDS).map(Column::words) {
            Some(all) => words.extend(slots.map(|slot| all[slot])),
            None => words.extend(slots.map(|slot| column.filter(|it| it.has(slot)).map_or(0, |it| it.word(slot)))),
        }
    }
    Some(kind.map_or(Vector::Nulls(ids.len()), |kind| Vector::Words(kind, words, nulls)))
}

/// Goes one step further for all ids at a time, so that their waits for memory overlap.
fn gather(graph: &Graph, entity: Entity, key: Token, ids: &[u32]) -> Vector {
    let mut last: Option<(u32, Option<&Chunk>)> = None;
    let chunk_of = |id: &u32| {
        let number = place(*id).0;
        last.insert(last.filter(|last| last.0 == number).unwrap_or_else(|| (number, graph.chunk(entity, number)))).1
    };
    let chunks: Vec<Option<&Chunk>> = ids.iter().map(chunk_of).collect();
    black_box(chunks.iter().flatten().fold(0, |bits, chunk| bits ^ chunk.mask(None)));
    let places: Vec<Option<(&Column, usize)>> = (chunks.iter().zip(ids))
        .map(|(chunk, id)| {
            (*chunk)?.columns_of(key).map(|column| (column, place(*id).1)).find(|(it, slot)| it.has(*slot))
        })
        .collect();
    black_box(places.iter().flatten().fold(0, |bits, (column, slot)| bits ^ column.word(*slot)));
    let mut vector = Vector::default();
    for place in places {
        match place {
            Some((column, slot)) if column.kind.is_word() => vector.push(Cell::Word(column.kind, column.word(slot))),
            Some((column, slot)) if column.kind == Kind::Text => vector.push(Cell::Text(column.text(slot))),
            Some((column, slot)) => vector.push(Cell::of(&column.value(slot))),
            None => vector.push(Cell::Null),
        }
    }
    vector
}
