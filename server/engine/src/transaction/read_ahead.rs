//! Makes one attempt at a read in a transaction that has written.
//!
//! It must claim what it reads before its client sees a row, and that is known only at its end. So its rows are computed
//! ahead. If they are many or slow to come, it claims everything, and is streamed like any other read.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use retegraph_query::ast::Mode;
use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Error, Read, ReadSet, Result};

use super::Transaction;
use super::attempts::Request;
use crate::branch::ReadingBranch;
use crate::rows::Rows;
use crate::statement::Prepared;

pub const ROWS_AHEAD: usize = 4096;
/// How long the later rows may hold up the first, if that itself has come sooner.
const TIME_AHEAD: Duration = Duration::from_millis(100);

/// Stops a statement at a time that is set while it runs.
#[derive(Default)]
struct Alarm {
    at: Mutex<Option<Instant>>,
    has_rung: AtomicBool,
}

impl Alarm {
    fn budget(self: Arc<Self>, outer: Budget) -> Budget {
        Budget::admitting(move |bytes| {
            if self.at.lock().is_some_and(|at| Instant::now() > at) {
                self.has_rung.store(true, Relaxed);
                return Err(Error::new(Code::TimedOut, "The rows are slow to come"));
            }
            outer.clone().admit(bytes)
        })
    }
}

impl Transaction {
    pub(super) fn attempt_read(&mut self, prepared: &Prepared, request: &Request) -> Result<Rows> {
        if self.writing().is_exclusive() {
            return self.start_read(prepared, request, request.budget.clone(), None);
        }
        let (alarm, started) = (Arc::<Alarm>::default(), Instant::now());
        let budget = alarm.clone().budget(request.budget.clone());
        let mut rows = self.start_read(prepared, request, budget, Some(ReadSet::of_transaction()))?;
        let result = rows.handle();
        result.read_ahead(1);
        *alarm.at.lock() = Some(Instant::now() + TIME_AHEAD.max(started.elapsed()));
        let has_ended = result.read_ahead(ROWS_AHEAD);
        *alarm.at.lock() = None;
        let is_slow = alarm.has_rung.load(Relaxed);
        let mut reads = match result.take_reads() {
            _ if is_slow => {
                self.results.pop();
                rows = self.start_read(prepared, request, request.budget.clone(), None)?;
                ReadSet::of_transaction()
            }
            Ok(reads) => reads,
            Err(error) if error.is_interruption() => return Err(error),
            // The client gets the rows before the error, and its transaction cannot commit.
            Err(_) => {
                self.writing().claimant.leave_queue();
                return Ok(rows);
            }
        };
        if is_slow || !has_ended {
            reads.insert(&Read::Everything);
        }
        let mut branch = ReadingBranch { base: self.snapshot.clone(), reads };
        branch.complete_reads(self.writing().is_contended(), &request.budget)?;
        let views = prepared.action.plan().map_or(&[][..], |plan| &plan.views);
        self.writing().claim(Some(branch.reads), views).map(|()| rows)
    }

    fn start_read(
        &mut self,
        prepared: &Prepared,
        request: &Request,
        budget: Budget,
        reads: Option<ReadSet>,
    ) -> Result<Rows> {
        let mut state = self.execution(prepared.mode == Mode::Profile, request.parameters.clone(), budget);
        state.reads = reads;
        self.run_read(prepared, state)
    }
}
