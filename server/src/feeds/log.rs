//! The recent changes of one view.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};
use retegraph_storage::{Code, Error, Graph, Quoted, Result, Text, Value};

/// A consumer takes entries until it has this much, so that a stalled one keeps little alive.
const TAKEN_BYTES: usize = 256 << 10;

/// What one commit changed.
pub struct Entry {
    pub version: u64,
    /// Maps of the columns, with the change in their count. Removals come first.
    pub rows: Vec<(Value, i64)>,
    /// The elements in the removed rows as they were, and those in the added rows as they are.
    pub elements: [Option<Arc<Graph>>; 2],
    pub bytes: usize,
}

pub struct Log {
    pub view: Text,
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    /// The entries hold every change after this commit.
    floor: u64,
    entries: VecDeque<Arc<Entry>>,
    /// Why nothing follows the entries, for now or for good.
    failure: Option<Error>,
}

impl Log {
    pub fn new(view: Text, floor: u64) -> Arc<Self> {
        let state = Mutex::new(State { floor, entries: VecDeque::new(), failure: None });
        Arc::new(Self { view, state, changed: Condvar::new() })
    }

    pub fn append(&self, entry: Option<Entry>, failure: Option<Error>) {
        let mut state = self.state.lock();
        let is_news = entry.is_some() || failure.is_some();
        state.entries.extend(entry.map(Arc::new));
        state.failure = failure;
        drop(state);
        if is_news {
            self.changed.notify_all();
        }
    }

    pub fn forget_up_to(&self, version: u64) {
        let mut state = self.state.lock();
        state.floor = state.floor.max(version);
        let count = state.entries.partition_point(|entry| entry.version <= version);
        let forgotten: Vec<_> = state.entries.drain(..count).collect();
        drop(state);
        drop(forgotten);
    }

    /// The first few entries after `cursor`, and the version of the newest.
    pub fn after(&self, cursor: u64) -> Result<(VecDeque<Arc<Entry>>, u64)> {
        let state = self.state.lock();
        if cursor < state.floor {
            let message = format!(
                "The changes of the view {} after version {cursor} are no longer kept: its history starts at version \
                 {}. The consumer was too slow, or away for too long, or the server has restarted, or the view has got \
                 other columns. Start again with `since` null",
                Quoted(&self.view),
                state.floor
            );
            return Err(Error::new(Code::CursorTooOld, message));
        }
        let (first, mut bytes) = (state.entries.partition_point(|entry| entry.version <= cursor), 0);
        let fits = |entry: &&Arc<Entry>| {
            bytes += entry.bytes;
            bytes - entry.bytes < TAKEN_BYTES
        };
        let taken: VecDeque<_> = state.entries.range(first..).take_while(fits).cloned().collect();
        match &state.failure {
            Some(failure) if taken.is_empty() => Err(failure.clone()),
            _ => Ok((taken, state.entries.back().map_or(0, |entry| entry.version))),
        }
    }

    /// Returns when [`Self::after`] has something to say, or at `deadline`.
    pub fn wait(&self, cursor: u64, deadline: Instant) {
        let is_quiet = |state: &mut State| {
            state.failure.is_none() && state.entries.back().map_or(state.floor, |entry| entry.version) <= cursor
        };
        self.changed.wait_while_until(&mut self.state.lock(), is_quiet, deadline);
    }
}
