//! What all snapshots share of a view with parameters: one set of operators, and the rows of the keys that it keeps.
//!
//! The maintainer has nothing of such a view, so a write does no work for it. Whoever wants a key's rows takes the operators
//! to its own snapshot, by the net change. That reaches only the keys which the change affects.
//!
//! **States of a key.** It is absent, *queued* by a miss, or *kept*. A kept key leaves when it is the least useful and memory
//! is short. All leave when a move fails. None of that can change an answer, since the query answers for an absent key.
//!
//! **Two locks.** The [`Table`] is held for a moment, and is all that a hit needs. The operators are held for a [`Turn`]: one
//! move, and perhaps a few new keys. A turn takes the table's lock, never the reverse.

mod table;
mod turn;
mod visits;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::thread::Thread;
use std::time::Duration;

use parking_lot::Mutex;
use retegraph_ivm::{Blueprint, ViewStatistics};
use retegraph_query::plan::Timing;
use retegraph_query::plan::gra::Gra;
use retegraph_storage::{Graph, Moment, Text, Value};

use crate::deferred::Follows;
use table::Table;
pub use table::{Admission, Figures, Found};
use turn::Operators;
pub use turn::Place;

/// A value for each parameter. Keys compare by identity, so `1` and `1.0` are two.
pub type Key = Arc<[Value]>;

pub struct Keyed {
    this: Weak<Self>,
    pub query: Arc<Gra>,
    follows: Follows,
    /// False for a view that is recomputed on each read.
    keeps_keys: bool,
    /// The views that it reads, as they were compiled then.
    pub sources: Vec<(Text, Arc<Blueprint>)>,
    roster: Arc<Roster>,
    table: Mutex<Table>,
    operators: Mutex<Option<Operators>>,
    /// Set by who wants all keys dropped, and finds the operators taken.
    must_clear: AtomicBool,
}

/// The views that keep keys or have some queued, and the thread that looks after them.
#[derive(Default)]
pub struct Roster {
    views: Mutex<Vec<Weak<Keyed>>>,
    pub keeper: OnceLock<Thread>,
}

impl Roster {
    /// It forgets the views that have nothing left to keep.
    pub fn views(&self) -> Vec<Arc<Keyed>> {
        let mut views = self.views.lock();
        let mut found: Vec<Arc<Keyed>> = views.iter().filter_map(Weak::upgrade).collect();
        let idle: Vec<Arc<Keyed>> = found.extract_if(.., |view| view.table.lock().leave_roster_if_idle()).collect();
        *views = found.iter().map(Arc::downgrade).collect();
        drop(views);
        drop(idle);
        found
    }
}

/// Keeps a key from being dropped for its memory.
pub struct Pin {
    view: Arc<Keyed>,
    key: Key,
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.view.table.lock().unpin(&self.key);
    }
}

impl Keyed {
    pub fn new(
        query: Arc<Gra>,
        timing: Option<Arc<Timing>>,
        sources: Vec<(Text, Arc<Blueprint>)>,
        roster: Arc<Roster>,
        admission: Admission,
        max_bytes: u64,
    ) -> Arc<Self> {
        let table = Mutex::new(Table::new(admission, max_bytes));
        let (operators, must_clear) = Default::default();
        let (follows, keeps_keys) = (Follows::of(timing.is_some()), timing.is_none_or(|it| it.recomputed.is_none()));
        Arc::new_cyclic(|this| Self {
            this: this.clone(),
            query,
            follows,
            keeps_keys,
            sources,
            roster,
            table,
            operators,
            must_clear,
        })
    }

    /// A key has a value for each, in this order.
    pub fn parameters(&self) -> &[Text] {
        &self.query.parameters
    }

    /// Counts a hit if it finds rows.
    pub fn find(&self, key: &[Value], graph: &Graph) -> Found {
        self.table.lock().find(key, |known| self.follows.same(known, graph))
    }

    /// For rows that were found, and turned out to be slower to read than the query is to run.
    pub fn take_back_hit(&self, key: &[Value]) {
        self.table.lock().take_back_hit(key);
    }

    /// The query has been run for this key, with success.
    pub fn note_miss(&self, key: &[Value], took: Duration) {
        if !self.keeps_keys {
            self.table.lock().figures.misses += 1;
            return;
        }
        let is_first_in_queue = self.table.lock().note_miss(key, took);
        if is_first_in_queue {
            self.wake_keeper();
        }
    }

    pub fn pin(self: &Arc<Self>, key: Key) -> Pin {
        self.table.lock().pin(key.clone());
        self.wake_keeper();
        Pin { view: self.clone(), key }
    }

    pub fn wake_keeper(&self) {
        let is_new = self.table.lock().join_roster();
        if is_new {
            self.roster.views.lock().push(self.this.clone());
        }
        self.roster.keeper.get().inspect(|keeper| keeper.unpark());
    }

    /// Where a reader has left the operators.
    pub fn time_reached(&self) -> Moment {
        self.table.lock().time_reached()
    }

    /// Whether there are keys that may be added now.
    pub fn has_due_keys(&self) -> bool {
        self.table.lock().has_due_keys()
    }

    pub fn figures(&self) -> Figures {
        self.table.lock().figures()
    }

    /// Of all kept keys, as they last were.
    pub fn row_count(&self) -> i64 {
        self.table.lock().row_count()
    }

    /// The operators that are running, if any are. They are planned anew for each start.
    pub fn network(&self) -> Option<(Arc<Blueprint>, ViewStatistics)> {
        self.table.lock().network.clone()
    }

    pub fn max_bytes(&self) -> u64 {
        self.table.lock().max_bytes
    }

    pub fn set_max_bytes(&self, bytes: u64) {
        self.table.lock().max_bytes = bytes;
    }

    /// Drops all keys and all state. If a turn is under way, it stops soon, and that happens then.
    pub fn clear(&self) {
        self.clear_within(Duration::ZERO);
    }

    /// As [`Self::clear`], and waits for a turn that is under way.
    pub fn clear_within(&self, patience: Duration) {
        self.must_clear.store(true, Relaxed);
        if let Some(_turn) = self.turn(patience) {
            self.must_clear.store(true, Relaxed);
        }
    }

    /// Whether it has keys, or is being given some.
    pub fn holds_memory(&self) -> bool {
        self.table.lock().network.is_some()
    }
}
