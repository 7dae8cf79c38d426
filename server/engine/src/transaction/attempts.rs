//! Runs a statement of a transaction that writes, as often as other writers make that necessary.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use retegraph_query::ast::Mode;
use retegraph_query::exec::Budget;
use retegraph_query::plan::gra::{Gra, Op, Plan};
use retegraph_storage::{Map, Result};

use super::needs::{Needs, Statement};
use super::read_ahead::ROWS_AHEAD;
use super::write::Write;
use super::writing::{Surroundings, Writing};
use super::{Extent, Phase, Transaction, after_batches};
use crate::claims::Claimant;
use crate::commit::panicked;
use crate::procedures::{apoc, is_feed};
use crate::rows::Rows;
use crate::statement::{Action, Prepared};
use crate::times::WriteTimes;
use crate::views::pending_among;

/// On a hot node nearly every run would be made twice.
const LOCKED_RUNS: u32 = 32;

/// A statement as its client sent it.
pub struct Request<'a> {
    pub text: &'a str,
    pub parameters: Map,
    pub budget: Budget,
}

impl Transaction {
    pub(super) fn writing(&mut self) -> &mut Writing {
        let Phase::Writing(writing) = &mut self.phase else { unreachable!("the transaction has written") };
        writing
    }

    pub(super) fn surroundings(&self, budget: Budget, times: WriteTimes) -> Surroundings {
        let (clock, memory) = (self.clock(), self.services.options.memory_limit());
        Surroundings { budget, clock, memory, times, itemized_from: self.itemized_from() }
    }

    /// Runs `work` as the transaction's next step, which is no idling. If it fails, the transaction is rolled back.
    pub(super) fn as_writer<T>(
        &mut self,
        budget: Budget,
        times: &mut WriteTimes,
        work: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let surroundings = self.surroundings(budget, std::mem::take(times));
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            match &mut self.phase {
                Phase::Writing(writing) => {
                    writing.surroundings = surroundings;
                    writing.wake()?;
                }
                _ => self.start_writing(surroundings)?,
            }
            work(self)
        }));
        let Phase::Writing(writing) = &mut self.phase else { return outcome.unwrap_or_else(|_| Err(panicked())) };
        self.committed_batches = writing.committed_batches;
        let outcome = outcome.unwrap_or_else(|_| {
            writing.distrust_views();
            Err(panicked())
        });
        if outcome.is_ok() {
            writing.rest();
            *times = std::mem::take(&mut writing.surroundings.times);
        } else if let Phase::Writing(writing) = std::mem::replace(&mut self.phase, Phase::Ended) {
            *times = writing.end();
        }
        outcome.map_err(|error| after_batches(error, self.committed_batches))
    }

    fn start_writing(&mut self, surroundings: Surroundings) -> Result<()> {
        let services = &self.services;
        services.commits.peers.check_primary()?;
        services.commits.check_writable()?;
        let role = self.options.role(self.extent, services.options.writers);
        let new_claimant = || Claimant::new(&services.claims, self.holder.clone(), role);
        let claimant = self.head_start.take().unwrap_or_else(new_claimant);
        let writing = Box::new(Writing::new(services.commits.clone(), claimant, surroundings));
        let Phase::Reading(mut earlier) = std::mem::replace(&mut self.phase, Phase::Writing(writing)) else {
            unreachable!("an ended transaction runs no statement")
        };
        self.writing().take_turn()?;
        // Nobody knows yet what a long result will read. Alone, it does not matter.
        if !self.results.iter().all(|result| result.read_ahead(ROWS_AHEAD)) {
            self.writing().become_exclusive()?;
            if self.writing().branch.base().version != earlier.base.version {
                self.results.iter().for_each(|result| _ = result.read_ahead(usize::MAX));
            }
        }
        self.check_results(Some(&mut earlier.reads))?;
        self.writing().inherit(earlier)
    }

    /// For a statement that writes, and for any after one.
    pub(super) fn run_as_writer(
        &mut self,
        prepared: Arc<Prepared>,
        request: Request,
        times: &mut WriteTimes,
    ) -> Result<Rows> {
        if let Action::Account(command) = &prepared.action {
            return self.change_accounts(command, request, times);
        }
        if prepared.action.changes_schema() {
            return self.change_schema(prepared, request, times);
        }
        self.as_writer(request.budget.clone(), times, |transaction| transaction.attempt_until_done(prepared, &request))
    }

    pub(super) fn attempt_until_done(&mut self, mut prepared: Arc<Prepared>, request: &Request) -> Result<Rows> {
        let is_one_commit = self.extent == Extent::OneStatement
            && prepared.action.plan().is_some_and(|plan| !self.extent.commits_batches(plan));
        if is_one_commit && prepared.locked_runs.fetch_update(Relaxed, Relaxed, |runs| runs.checked_sub(1)).is_ok() {
            self.writing().run_next_locked();
        }
        loop {
            let outcome = self.begin_attempt(&mut prepared, request).and_then(|()| match prepared.action.writes() {
                true => self.attempt_write(&prepared, request),
                false => self.attempt_read(&prepared, request),
            });
            if outcome.is_ok() || !self.writing().take_back()? {
                return outcome;
            }
            if is_one_commit && self.writing().was_outrun() {
                prepared.locked_runs.store(LOCKED_RUNS, Relaxed);
            }
        }
    }

    fn begin_attempt(&mut self, prepared: &mut Arc<Prepared>, request: &Request) -> Result<()> {
        loop {
            let plan = prepared.action.plan();
            if self.must_be_alone(&prepared.action, request) {
                self.writing().become_exclusive()?;
            }
            if let Some(plan) = plan.filter(|plan| self.extent.commits_batches(plan)) {
                self.writing().watch_deletions();
                // The plan fits the views only as they are now.
                if !plan.views.is_empty() && !self.writing().is_exclusive() {
                    self.writing().take_seat()?;
                }
            }
            self.writing().begin(
                plan.is_some_and(|plan| !plan.views.is_empty() || (!plan.writes && !plan.procedures.is_empty())),
            )?;
            self.snapshot = self.writing().branch.for_reading();
            if prepared.is_valid_for(&self.snapshot) {
                return Ok(());
            }
            *prepared = self.prepare(request.text, &request.parameters, &request.budget)?;
        }
    }

    /// What a procedure reads is not known, and what it does outside must happen once. A write outside the batches of its
    /// statement could not be repeated. A pending view is attached to the branch, which must then keep the maintainer.
    fn must_be_alone(&self, action: &Action, request: &Request) -> bool {
        let Action::Query(plan) = action else { return true };
        let services = &self.services;
        let is_opaque = |name: &&str| !is_feed(name) && !services.procedures.records_its_reads(name);
        let reads_pending_view = || {
            let (head, statement) =
                (services.commits.head(), Statement { action, text: request.text, parameters: &request.parameters });
            !pending_among(&head.views, &Needs::of(&statement, &head.views, &services.compiler, &request.budget).read)
                .is_empty()
        };
        plan.procedures.iter().any(|name| is_opaque(&name.as_str()))
            || (self.extent.commits_periodically(plan) && !plan.procedures.iter().all(|name| apoc::is_periodic(name)))
            || (plan.commits && writes_outside_batches(plan))
            || (!services.commits.fills.is_over() && reads_pending_view())
    }

    fn attempt_write(&mut self, prepared: &Prepared, request: &Request) -> Result<Rows> {
        let state = self.execution(prepared.mode == Mode::Profile, request.parameters.clone(), request.budget.clone());
        let Phase::Writing(writing) = &mut self.phase else { unreachable!("the transaction has written") };
        let write = Write { writing, services: &self.services, extent: self.extent };
        let (rows, snapshot) = write.run(&prepared.action, request.text, self.draft.as_deref_mut(), state)?;
        self.snapshot = snapshot;
        Ok(rows)
    }
}

fn writes_outside_batches(query: &Gra) -> bool {
    let count_in = |plan: &Plan| {
        let mut count = 0;
        plan.walk(&mut |op| count += usize::from(matches!(op, Op::Update(_) | Op::Procedure { .. })));
        count
    };
    let mut inside = 0;
    query.plan.walk(&mut |op| {
        if let Op::InTransactions(call) = op {
            inside += count_in(&call.body);
        }
    });
    count_in(&query.plan) != inside
}
