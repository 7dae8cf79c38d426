//! Reads the properties and labels of many elements at once.
//!
//! Ids that lie together are read chunk by chunk. For scattered ids, the way down the graph's table would cost more than
//! the value. So once a key has been read often enough to pay for it, it gets a flat directory of its columns. The loads
//! of a batch do not depend on each other, so the processor waits for many of them at a time.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use parking_lot::Mutex;
use retegraph_storage::{Column, Entity, Graph, Kind, Token, place};

use super::vector::{Cell, NONE, Nulls, Vector};

type Cache<K, V> = Mutex<HashMap<K, Arc<V>>>;

/// What the threads of one run share of the graph.
#[derive(Default)]
pub struct Image {
    keys: Cache<(Entity, Token), Directory>,
    labels: Cache<(Entity, Option<Token>), Members>,
}

#[derive(Default)]
struct Directory {
    scattered_reads: AtomicUsize,
    /// By chunk.
    entries: OnceLock<Vec<Entry>>,
}

enum Entry {
    None,
    One(Column),
    /// The key has values of several types there.
    Several,
}

/// The elements with a label, as a mask for each chunk.
#[derive(Default)]
pub struct Members(Vec<u64>);

impl Members {
    #[inline]
    pub fn has(&self, id: u32) -> bool {
        let (number, slot) = place(id);
        self.0.get(number as usize).is_some_and(|mask| mask >> slot & 1 != 0)
    }
}

fn chunk_count(graph: &Graph, entity: Entity) -> usize {
    place(graph.id_bound(entity)).0 as usize + 1
}

fn is_scattered(ids: &[u32]) -> bool {
    let sample = &ids[..ids.len().min(64)];
    4 * sample.windows(2).filter(|pair| place(pair[0]).0 != place(pair[1]).0).count() > sample.len()
}

#[inline]
fn column_of(graph: &Graph, entity: Entity, key: Token, id: u32) -> Option<&Column> {
    let (number, slot) = place(id);
    graph.chunk(entity, number)?.columns_of(key).find(|column| column.has(slot))
}

impl Image {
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

    pub fn property(&self, graph: &Graph, entity: Entity, key: Token, ids: &[u32]) -> Vector {
        if !is_scattered(ids) {
            let mut last: Option<(u32, &Column)> = None;
            return gather(ids, |id| {
                let (number, slot) = place(id);
                if !last.is_some_and(|(own, column)| own == number && column.has(slot)) {
                    last = Some((number, column_of(graph, entity, key, id)?));
                }
                last.map(|(_, column)| column)
            });
        }
        let directory = self.keys.lock().entry((entity, key)).or_default().clone();
        if directory.scattered_reads.fetch_add(ids.len(), Relaxed) < chunk_count(graph, entity) / 2 {
            return gather(ids, |id| column_of(graph, entity, key, id));
        }
        let entries = directory.entries.get_or_init(|| list_columns(graph, entity, key));
        gather(ids, |id| match entries.get(place(id).0 as usize)? {
            Entry::One(column) => Some(column).filter(|column| column.has(place(id).1)),
            Entry::Several => column_of(graph, entity, key, id),
            Entry::None => None,
        })
    }
}

fn list_columns(graph: &Graph, entity: Entity, key: Token) -> Vec<Entry> {
    let entry = |number: usize| {
        let mut columns = graph.chunk(entity, number as u32).into_iter().flat_map(|chunk| chunk.columns_of(key));
        match (columns.next(), columns.next()) {
            (Some(only), None) => Entry::One(only.clone()),
            (first, _) => first.map_or(Entry::None, |_| Entry::Several),
        }
    };
    (0..chunk_count(graph, entity)).map(entry).collect()
}

/// Finds all columns first, and then reads them, so that each loop is short and has one load to wait for.
#[inline]
fn gather<'a>(ids: &[u32], mut column_of: impl FnMut(u32) -> Option<&'a Column>) -> Vector {
    let columns: Vec<Option<&Column>> = ids.iter().map(|id| if *id == NONE { None } else { column_of(*id) }).collect();
    let Some(first) = columns.iter().flatten().next() else { return Vector::Nulls(ids.len()) };
    let places = || columns.iter().zip(ids).map(|(column, id)| (*column, place(*id).1));
    if first.kind.is_word() && columns.iter().flatten().all(|column| column.kind == first.kind) {
        let mut nulls = Nulls::default();
        (0..ids.len()).filter(|row| columns[*row].is_none()).for_each(|row| nulls.add(row));
        let words = places().map(|(column, slot)| column.map_or(0, |column| column.word(slot))).collect();
        return Vector::Words(first.kind, words, nulls);
    }
    let mut vector = Vector::default();
    for (column, slot) in places() {
        match column {
            Some(column) if column.kind == Kind::Text => vector.push(Cell::Text(column.text(slot))),
            Some(column) => vector.push(Cell::of(&column.value(slot))),
            None => vector.push(Cell::Null),
        }
    }
    vector
}
