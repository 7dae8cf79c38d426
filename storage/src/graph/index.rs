//! A property index: a copy-on-write B-tree of (key, id), rebuilt from the records on start.
//!
//! Keys are canonical, so `1` and `1.0` meet. A composite key is a list, and exists only if all its parts do.

use std::cmp::Reverse;
use std::collections::binary_heap::{BinaryHeap, PeekMut};

use super::{Chunk, Graph, IdSet, Spend, place};
use crate::{Entity, Properties, Result, SortedTree, Token, Value};

/// A sort cannot be stopped, so a new index is sorted in runs of so many entries, which are then merged.
const RUN_ENTRIES: usize = 1 << 15;
const RUN_BYTES: usize = 4 << 20;

#[derive(Clone)]
pub struct Index {
    pub entity: Entity,
    /// The label or relationship type.
    pub label: Token,
    pub keys: Vec<Token>,
    entries: SortedTree<(Value, u32)>,
}

impl Index {
    pub(super) fn build(graph: &Graph, entity: Entity, label: Token, keys: Vec<Token>, spend: Spend) -> Result<Self> {
        let mut index = Self { entity, label, keys, entries: SortedTree::default() };
        let (mut runs, mut run, mut run_bytes) = (Vec::new(), Vec::new(), 0);
        for id in graph.labelled(entity, label).into_iter().flat_map(IdSet::iter) {
            let key = graph.chunk(entity, place(id).0).and_then(|chunk| index.key_in(chunk, place(id).1));
            let bytes = key.as_ref().map_or(0, Value::size_in_bytes);
            spend(2 + bytes / 64)?;
            run.extend(key.map(|key| (key, id)));
            run_bytes += bytes;
            if run.len() == RUN_ENTRIES || run_bytes > RUN_BYTES {
                run.sort_unstable();
                runs.push(std::mem::take(&mut run).into_iter());
                run_bytes = 0;
            }
        }
        run.sort_unstable();
        runs.push(run.into_iter());
        let mut outcome = Ok(());
        let merged = merge(runs).take_while(|_| {
            outcome = spend(2);
            outcome.is_ok()
        });
        index.entries = SortedTree::from_sorted(1, merged);
        outcome.map(|()| index)
    }

    /// The index of `new`, if this is that of `old`. It takes time in their difference.
    pub(super) fn moved(&self, old: &Graph, new: &Graph, spend: Spend) -> Result<Self> {
        let mut index = self.clone();
        for id in old.differing_ids(new, self.entity) {
            let (number, slot) = place(id);
            let [before, after] = [old, new].map(|graph| self.key_in(graph.chunk(self.entity, number)?, slot));
            spend(4 + after.as_ref().map_or(0, Value::size_in_bytes) / 64)?;
            if before != after {
                before.into_iter().for_each(|key| index.remove(key, id));
                after.into_iter().for_each(|key| index.insert(key, id));
            }
        }
        Ok(index)
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn key_of(&self, properties: &Properties) -> Option<Value> {
        self.key_from(|key| properties.get(key).map(Value::canonical))
    }

    /// `None` also if the element in the slot lacks the label.
    pub(crate) fn key_in(&self, chunk: &Chunk, slot: usize) -> Option<Value> {
        let has_label = chunk.mask(Some(self.label)) >> slot & 1 != 0;
        has_label.then(|| self.key_from(|key| Some(chunk.value(slot, key)?.canonical())))?
    }

    fn key_from(&self, part: impl Fn(Token) -> Option<Value>) -> Option<Value> {
        match self.keys.as_slice() {
            [key] => part(*key),
            keys => keys.iter().copied().map(part).collect(),
        }
    }

    /// The ids under a canonical key, in ascending order.
    pub fn seek(&self, key: &Value) -> impl Iterator<Item = u32> {
        let entries = self.entries.entries_from(|entry| entry[0].0 < *key);
        entries.take_while(move |entry| entry[0].0 == *key).map(|entry| entry[0].1)
    }

    /// The keys and ids from the first for which `is_before` is false, in the order of ORDER BY.
    pub fn entries_from(&self, is_before: impl Fn(&(Value, u32)) -> bool) -> impl Iterator<Item = &(Value, u32)> {
        self.entries.entries_from(|entry| is_before(&entry[0])).map(|entry| &entry[0])
    }

    /// The last `most` for which `is_before` is true, last first.
    pub fn entries_before(
        &self,
        is_before: impl Fn(&(Value, u32)) -> bool,
        most: usize,
    ) -> impl Iterator<Item = &(Value, u32)> {
        self.entries.entries_before(|entry| is_before(&entry[0]), most).into_iter().map(|entry| &entry[0])
    }

    pub(super) fn insert(&mut self, key: Value, id: u32) {
        self.entries.insert((key, id));
    }

    pub(super) fn remove(&mut self, key: Value, id: u32) {
        self.entries.remove(&(key, id));
    }
}

/// Frees each sorted run as it ends.
fn merge<T: Ord>(mut runs: Vec<std::vec::IntoIter<T>>) -> impl Iterator<Item = T> {
    let firsts = runs.iter_mut().enumerate().filter_map(|(at, run)| Some(Reverse((run.next()?, at))));
    let mut heads: BinaryHeap<_> = firsts.collect();
    std::iter::from_fn(move || {
        let mut least = heads.peek_mut()?;
        let Reverse((item, at)) = &mut *least;
        match runs[*at].next() {
            Some(next) => Some(std::mem::replace(item, next)),
            None => {
                runs[*at] = Default::default();
                Some(PeekMut::pop(least).0.0)
            }
        }
    })
}
