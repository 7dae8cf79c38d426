//! The recent changes of one view.
//!
//! The log of a deferred view may skip commits. The entry after them holds their changes too, so a consumer can stand
//! before them or after them, but not between.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};
use retegraph_storage::{Error, Graph, Text, Value};

/// A consumer takes entries until it has this much, so that a stalled one keeps little alive.
const TAKEN_BYTES: usize = 256 << 10;
/// Skips are not part of the history's size, so they have a bound of their own.
const MAX_SKIPS: usize = 1 << 14;

/// What one commit changed.
pub struct Entry {
    pub version: u64,
    /// Maps of the columns, with the change in their count. Removals come first.
    pub rows: Vec<(Value, i64)>,
    /// The elements in the removed rows as they were, and those in the added rows as they are.
    pub elements: [Option<Arc<Graph>>; 2],
    pub bytes: usize,
}

/// Every change after one commit, up to a later one.
#[derive(Clone, Default)]
pub struct Stretch {
    pub after: u64,
    pub until: u64,
    pub entries: VecDeque<Arc<Entry>>,
    pub bytes: usize,
}

pub struct Page {
    pub entries: VecDeque<Arc<Entry>>,
    /// Whether the log has no later entries.
    pub is_last: bool,
    /// The last commit that the log has taken.
    pub newest: u64,
    /// Why nothing follows the log's entries.
    pub failure: Option<Error>,
}

pub struct Log {
    pub view: Text,
    state: Mutex<State>,
    changed: Condvar,
    /// Held by who replays commits that the log lacks. Others wait for that, since the log may then get them.
    pub replaying: Mutex<()>,
}

struct State {
    /// The entries hold every change after this commit.
    floor: u64,
    /// Whether the view could not be read at `floor`. The next entry would then hold changes from before it.
    floor_has_failed: bool,
    /// An older commit from which the feed can go on too, since the first entry holds all changes up to `floor` as one.
    bridged_from: Option<u64>,
    entries: VecDeque<Arc<Entry>>,
    /// The last commit that it has taken.
    newest: u64,
    /// The commits before that one which it has not taken, in order.
    skips: VecDeque<Range<u64>>,
    /// Why nothing follows the entries, for now or for good.
    failure: Option<Error>,
}

impl Log {
    /// `bridge` is the net change between the two commits.
    pub fn new(view: Text, bridged_from: u64, bridge: Option<Entry>, floor: u64) -> Arc<Self> {
        let entries = bridge.map(Arc::new).into_iter().collect();
        let state = Mutex::new(State {
            floor,
            floor_has_failed: false,
            bridged_from: Some(bridged_from),
            entries,
            newest: floor,
            skips: VecDeque::new(),
            failure: None,
        });
        Arc::new(Self { view, state, changed: Condvar::new(), replaying: Mutex::new(()) })
    }

    pub fn has_each_commit_after(&self, version: u64) -> bool {
        version >= self.state.lock().floor
    }

    /// The last commit up to `version` that it has taken.
    pub fn last_taken(&self, version: u64) -> u64 {
        let state = self.state.lock();
        state.skip_of(version).map_or(version.min(state.newest), |skip| skip.start - 1)
    }

    /// Takes the commit `version`.
    pub fn append(&self, version: u64, entry: Option<Entry>, failure: Option<Error>) {
        let mut state = self.state.lock();
        let is_news = entry.is_some() || failure.is_some();
        let skipped = std::mem::replace(&mut state.newest, version) + 1..version;
        state.skips.extend((!skipped.is_empty()).then_some(skipped));
        if state.floor_has_failed || version == state.floor {
            (state.floor, state.floor_has_failed) = (version, failure.is_some());
        } else {
            state.entries.extend(entry.map(Arc::new));
        }
        state.failure = failure;
        let overflow = state.skips.front().map(|skip| skip.end).filter(|_| state.skips.len() > MAX_SKIPS);
        drop(state);
        if let Some(version) = overflow {
            self.forget_up_to(version);
        }
        if is_news {
            self.changed.notify_all();
        }
    }

    /// Nothing follows the entries until it takes another commit.
    pub fn fail(&self, failure: Error) {
        self.state.lock().failure = Some(failure);
        self.changed.notify_all();
    }

    pub fn forget_up_to(&self, version: u64) {
        let mut state = self.state.lock();
        state.floor = state.floor.max(version);
        state.bridged_from = None;
        let passed = state.skips.partition_point(|skip| skip.end <= version);
        state.skips.drain(..passed);
        let count = state.entries.partition_point(|entry| entry.version <= version);
        let forgotten: Vec<_> = state.entries.drain(..count).collect();
        drop(state);
        drop(forgotten);
    }

    /// Takes a stretch that ends where the log starts. Returns whether it does.
    pub fn prepend(&self, stretch: Stretch) -> bool {
        let mut state = self.state.lock();
        if state.floor != stretch.until || state.floor_has_failed {
            return false;
        }
        let has_bridge = state.entries.front().is_some_and(|entry| entry.version <= stretch.until);
        let bridge = has_bridge.then(|| state.entries.pop_front());
        stretch.entries.into_iter().rev().for_each(|entry| state.entries.push_front(entry));
        (state.floor, state.bridged_from) = (stretch.after, None);
        drop(state);
        drop(bridge);
        true
    }

    /// If it lacks changes that come next after `cursor`, the version up to which it does, or else `until`.
    pub fn lacks_up_to(&self, cursor: u64, until: u64) -> Option<u64> {
        self.state.lock().lacks_up_to(cursor, until)
    }

    /// The first few entries after `cursor`, up to the version `until`. `None` if it lacks them.
    pub fn between(&self, cursor: u64, until: u64) -> Option<Page> {
        let state = self.state.lock();
        if state.lacks_up_to(cursor, until).is_some() {
            return None;
        }
        let (first, mut bytes) = (state.entries.partition_point(|entry| entry.version <= cursor), 0);
        let fits = |entry: &&Arc<Entry>| {
            bytes += entry.bytes;
            entry.version <= until && bytes - entry.bytes < TAKEN_BYTES
        };
        let entries: VecDeque<_> = state.entries.range(first..).take_while(fits).cloned().collect();
        let is_last = first + entries.len() == state.entries.len();
        Some(Page { entries, is_last, newest: state.newest, failure: state.failure.clone() })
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
    fn lacks_up_to(&self, cursor: u64, until: u64) -> Option<u64> {
        let is_bridged = self.bridged_from == Some(cursor) && until >= self.floor;
        let end = if cursor < self.floor && !is_bridged { self.floor } else { self.skip_of(cursor)?.end };
        (cursor < until).then_some(end.min(until))
    }

    fn skip_of(&self, version: u64) -> Option<&Range<u64>> {
        self.skips.get(self.skips.partition_point(|skip| skip.end <= version)).filter(|skip| skip.contains(&version))
    }

    fn has_news(&self, cursor: u64) -> bool {
        let has_gap = (cursor < self.floor && self.bridged_from != Some(cursor)) || self.skip_of(cursor).is_some();
        has_gap || self.failure.is_some() || self.entries.back().is_some_and(|entry| entry.version > cursor)
    }
}
