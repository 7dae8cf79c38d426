//! The elements in a range of an index, in either direction. It borrows nothing, so it can rest between two rows.

use std::sync::Arc;

use retegraph_storage::{Entity, Index, Interval, Name, Reader, Value};

/// Chunks double, so that a reader of few elements pays for few.
const FIRST_CHUNK_IDS: usize = 8;
const MAX_CHUNK_IDS: usize = 256;

type Entry = (Value, u32);

pub struct Range {
    index: Arc<Index>,
    interval: Interval,
    descending: bool,
    /// The end of the last chunk, and the size of the next, which is zero once the range has ended.
    last: Option<Entry>,
    chunk_ids: usize,
    chunk: std::vec::IntoIter<u32>,
}

impl Range {
    /// Both bounds are inclusive, and admit only values of their own type. With `prefix`, `lower` is the start of the
    /// strings to find. `None` if no index can serve them.
    pub fn new(
        (entity, label, key): (Entity, &Name, &Name),
        [lower, mut upper]: [Option<Value>; 2],
        prefix: bool,
        graph: &mut Reader,
    ) -> Option<Box<Self>> {
        // Lists that `<` can compare are not next to each other in the index.
        if lower.as_ref().or(upper.as_ref()).is_some_and(|bound| bound.as_list().is_some()) {
            return None;
        }
        if prefix {
            // Every string with the prefix sorts below the prefix with its last character raised.
            let mut text = lower.as_ref()?.as_str()?.to_string();
            upper =
                text.pop().and_then(|last| char::from_u32(last as u32 + 1)).map(|next| format!("{text}{next}").into());
        }
        let (interval, chunk) = (Interval { lower, upper }, Vec::new().into_iter());
        let index = graph.index_range(entity, label, key, &interval)?;
        Some(Box::new(Self { index, interval, descending: false, last: None, chunk_ids: FIRST_CHUNK_IDS, chunk }))
    }

    pub fn index(&self) -> &Index {
        &self.index
    }

    pub fn descending(mut self: Box<Self>) -> Box<Self> {
        self.descending = true;
        self
    }

    fn next_entries(&self) -> Vec<&Entry> {
        let (last, is_inside) = (self.last.as_ref(), |entry: &&Entry| self.interval.contains(&entry.0));
        if self.descending {
            let is_left =
                |entry: &Entry| last.map_or_else(|| !self.interval.ends_before(&entry.0), |last| entry < last);
            self.index.entries_before(is_left, self.chunk_ids).take_while(is_inside).collect()
        } else {
            let is_passed =
                |entry: &Entry| last.map_or_else(|| self.interval.starts_after(&entry.0), |last| entry <= last);
            self.index.entries_from(is_passed).take(self.chunk_ids).take_while(is_inside).collect()
        }
    }

    pub fn next(&mut self) -> Option<u32> {
        if self.chunk.len() == 0 && self.chunk_ids > 0 {
            let entries = self.next_entries();
            let last = entries.get(self.chunk_ids - 1).map(|entry| (*entry).clone());
            self.chunk = entries.iter().map(|entry| entry.1).collect::<Vec<_>>().into_iter();
            self.chunk_ids = if last.is_some() { MAX_CHUNK_IDS.min(2 * self.chunk_ids) } else { 0 };
            self.last = last;
        }
        self.chunk.next()
    }
}
