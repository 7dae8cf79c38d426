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

pub struct Page {
    pub entries: VecDeque<Arc<Entry>>,
    /// Whether the log has no later entries.
    pub is_last: bool,
    /// Why nothing follows the log's entries.
    pub failure: Option<Error>,
}

pub struct Log {
    pub view: Text,
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    /// The entries hold every change after this commit.
    floor: u64,
    /// An older commit from which the feed can go on too, since the first entry holds all changes up to `floor` as one.
    bridged_from: Option<u64>,
    entries: VecDeque<Arc<Entry>>,
    /// Why nothing follows the entries, for now or for good.
    failure: Option<Error>,
}

impl Log {
    /// `bridge` is the net change between the two commits.
    pub fn new(view: Text, bridged_from: u64, bridge: Option<Entry>, floor: u64) -> Arc<Self> {
        let entries = bridge.map(Arc::new).into_iter().collect();
        let state = Mutex::new(State { floor, bridged_from: Some(bridged_from), entries, failure: None });
        Arc::new(Self { view, state, changed: Condvar::new() })
    }

    pub fn has_each_commit_after(&self, version: u64) -> bool {
        version >= self.state.lock().floor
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
        state.bridged_from = None;
        let count = state.entries.partition_point(|entry| entry.version <= version);
        let forgotten: Vec<_> = state.entries.drain(..count).collect();
        drop(state);
        drop(forgotten);
    }

    /// The first few entries after `cursor`, up to the version `until`.
    pub fn between(&self, cursor: u64, until: u64) -> Result<Page> {
        let state = self.state.lock();
        let is_bridged = state.bridged_from == Some(cursor) && until >= state.floor;
        if cursor < state.floor && cursor < until && !is_bridged {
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
            entry.version <= until && bytes - entry.bytes < TAKEN_BYTES
        };
        let entries: VecDeque<_> = state.entries.range(first..).take_while(fits).cloned().collect();
        let is_last = first + entries.len() == state.entries.len();
        Ok(Page { entries, is_last, failure: state.failure.clone() })
    }

    /// Whether there is a change, a gap or a failure after `cursor`.
    pub fn has_news(&self, cursor: u64) -> bool {
        self.state.lock().has_news(cursor)
    }

    /// Returns when there is news, or at `deadline`.
    pub fn wait(&self, cursor: u64, deadline: Instant) {
        self.changed.wait_while_until(&mut self.state.lock(), |state| !state.has_news(cursor), deadline);
    }
}

impl State {
    fn has_news(&self, cursor: u64) -> bool {
        let has_gap = cursor < self.floor && self.bridged_from != Some(cursor);
        has_gap || self.failure.is_some() || self.entries.back().is_some_and(|entry| entry.version > cursor)
    }
}
