//! Adds up the time that a result takes to compute, without the pauses between its rows.
//!
//! A row can take less time than reading the clock twice. So while rows come quickly only one in several is timed, and
//! it stands for those before it.

use std::time::{Duration, Instant};

use retegraph_query::exec::Execution;

/// The first rows hold the work of a sort or a grouping.
const ALWAYS_TIMED: u32 = 2;
const QUICK: Duration = Duration::from_micros(2);
/// A prime, so that it does not keep step with the batches in which rows are made.
const STRIDE: u32 = 17;

/// Is told of a query that has run to its end with success, and how long that took.
pub type OnFinish = Box<dyn FnOnce(&Execution, Duration) + Send>;

pub struct Timer {
    on_finish: OnFinish,
    total: Duration,
    timed_rows: u32,
    /// The rows that the next timed one stands for, and how many of them have come.
    stride: u32,
    passed: u32,
}

impl Timer {
    pub fn new(on_finish: OnFinish) -> Self {
        Self { on_finish, total: Duration::ZERO, timed_rows: 0, stride: 1, passed: 0 }
    }

    /// Before each row. What it returns goes to [`Self::stop`].
    #[inline]
    pub fn start(&mut self) -> Option<Instant> {
        self.passed += 1;
        (self.passed >= self.stride).then(Instant::now)
    }

    pub fn stop(&mut self, started: Instant) {
        let took = started.elapsed();
        self.total += took * std::mem::take(&mut self.passed);
        self.timed_rows = self.timed_rows.saturating_add(1);
        self.stride = if self.timed_rows >= ALWAYS_TIMED && took < QUICK { STRIDE } else { 1 };
    }

    pub fn finish(self, state: &Execution) {
        (self.on_finish)(state, self.total);
    }
}
