//! The limits on work for views that no statement has asked for.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Error};

use super::FillFor;
use crate::limits::{Limits, MemoryLimit};
use crate::options::Options;

/// A rollback fills the views that it has lost until it has spent both: about a million rows, and this time.
/// So a small view is never seen without rows, however busy the machine is.
const BRIEF_CHECKS: usize = 256;
const BRIEF_TIME: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
pub struct Upkeep {
    memory: MemoryLimit,
    statement_timeout: Option<Duration>,
    cluster_timeout: Duration,
}

impl Upkeep {
    pub fn new(options: &Options) -> Self {
        Self {
            memory: options.memory_limit(),
            statement_timeout: options.query_timeout,
            cluster_timeout: options.workers.as_ref().map_or(Duration::MAX, |workers| workers.timeout),
        }
    }

    /// Undoing a transaction's work on the views counts as one statement.
    pub fn undo_budget(self) -> Budget {
        self.within(self.statement_timeout)
    }

    fn within(self, statement_timeout: Option<Duration>) -> Budget {
        Limits { statement_timeout, ..Limits::of_memory(self.memory) }.into_budget()
    }

    pub fn fills_at_once(self) -> FillFor {
        let budget = Limits::of_refill(self.memory).into_budget();
        FillFor::Database { local: budget.clone(), cluster: budget }
    }

    /// Whether fills that have taken so many steps, and so long, are still brief.
    pub fn is_brief(steps: usize, took: Duration) -> bool {
        steps < BRIEF_CHECKS || took <= BRIEF_TIME
    }

    /// These hold the writer lock.
    pub fn fills_after_rollback(self) -> FillFor {
        let (started, checks, memory) = (Instant::now(), AtomicUsize::new(0), self.within(None));
        let local = Budget::new(move || {
            if !Self::is_brief(checks.fetch_add(1, Relaxed), started.elapsed()) {
                return Err(Error::new(Code::TimedOut, "The view is too large to be filled during a rollback"));
            }
            memory.clone().check()
        });
        FillFor::Database { local, cluster: self.within(Some(self.cluster_timeout)) }
    }
}
