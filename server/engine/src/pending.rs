//! What all snapshots share of a view that has not had rows since the start.
//!
//! Such a view's table is a stand-in's, which changes with each write that could have reached the view. So rows that
//! were worked out for one snapshot are right in every snapshot with the same stand-in, and are kept under that key.
//! They are freed with the last snapshot in which the view is pending.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use retegraph_query::rows::ViewRows;
use retegraph_storage::{Error, Map, Value};

/// The oldest rows stay too: they are those of every transaction that began before the first write.
const MAX_KNOWN: usize = 4;

#[derive(Default)]
pub struct Pending {
    known: Mutex<Vec<Known>>,
    /// When a thread took the fill up.
    pub started: OnceLock<Instant>,
    pub ended: OnceLock<Instant>,
    /// How often the fill has checked its budget, which it does after a fixed amount of work.
    pub steps: AtomicU64,
    pub failure: OnceLock<Error>,
}

struct Known {
    stand_in: ViewRows,
    rows: ViewRows,
}

impl Pending {
    pub fn rows_for(&self, stand_in: &ViewRows) -> Option<ViewRows> {
        self.known.lock().iter().find(|known| known.stand_in.is_same(stand_in)).map(|known| known.rows.clone())
    }

    pub fn remember(&self, stand_in: &ViewRows, rows: &ViewRows) {
        let mut known = self.known.lock();
        if known.iter().any(|known| known.stand_in.is_same(stand_in)) {
            return;
        }
        let forgotten = (known.len() == MAX_KNOWN).then(|| known.remove(1));
        known.push(Known { stand_in: stand_in.clone(), rows: rows.clone() });
        drop(known);
        drop(forgotten);
    }

    /// The time of the fill, so far.
    pub fn took(&self) -> Duration {
        let end = self.ended.get().copied().unwrap_or_else(Instant::now);
        self.started.get().map_or(Duration::ZERO, |started| end - *started)
    }

    pub fn steps(&self) -> u64 {
        self.steps.load(Relaxed)
    }

    /// As `SHOW VIEWS` gives it. A fill does not know how much work is left.
    pub fn progress(&self) -> Map {
        let stage = match (self.started.get(), self.ended.get()) {
            (None, _) => "queued",
            (Some(_), None) => "running",
            (Some(_), Some(_)) => "done",
        };
        let milliseconds = self.took().as_secs_f64() * 1000.0;
        Map::from_iter([
            ("stage", Value::from(stage)),
            ("steps", (self.steps() as i64).into()),
            ("timeMs", milliseconds.into()),
        ])
    }
}

impl PartialEq for Pending {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self, other)
    }
}
