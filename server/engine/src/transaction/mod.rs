//! Transactions. They are serializable.
//!
//! A transaction reads on the snapshot that it began with, and never waits for that. At its first write it moves to the
//! newest commit, which is sound if nothing it has read differs there. From then on it is [`Writing`], beside others.

mod accounts;
mod attempts;
mod automatic;
mod concurrent;
mod drafts;
mod needs;
mod read_ahead;
mod retries;
mod services;
mod serving;
mod ticker;
mod view_reads;
mod waits;
pub(crate) mod write;
pub(crate) mod writing;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};

use retegraph_query::ast::Mode;
use retegraph_query::exec::{Budget, Cursor, Execution};
use retegraph_query::functions::{Clock, Environment};
use retegraph_query::plan::gra::Gra;
use retegraph_storage::{Code, Error, Map, Read, ReadSet, Result};

use crate::access::Level;
use crate::branch::ReadingBranch;
use crate::claims::{Claimant, Role};
use crate::clients::Client;
use crate::commit::Holder;
use crate::feeds::{Feeding, Shape, Standing};
use crate::files::ImportFolder;
use crate::limits::Limits;
use crate::options::Writers;
use crate::procedures::{Procedures, apoc, compat};
use crate::rows::{OpenResult, Rows, StatementKind, Summary};
use crate::schema::Draft;
use crate::snapshot::Snapshot;
use crate::statement::{Action, Prepared, permission, view_reports};
use crate::times::WriteTimes;
use attempts::Request;
use retries::FirstStatement;
pub(crate) use services::Services;
pub(crate) use ticker::Ticker;
use writing::Writing;

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TransactionOptions {
    /// Refuses writes, and so need not remember what it reads.
    pub read_only: bool,
    /// Counted from the start of the transaction.
    pub timeout: Option<Duration>,
    /// Stops the running statement when another thread sets it.
    pub interrupt: Option<Arc<AtomicBool>>,
    /// The caller runs it again if it fails with a retryable error. It then need not take turns with other writers.
    pub is_retried: bool,
}

impl TransactionOptions {
    fn role(&self, extent: Extent, writers: Writers) -> Role {
        match extent {
            Extent::OneStatement => Role::Repeated,
            Extent::UntilCommit if self.is_retried || writers == Writers::All => Role::Retried,
            Extent::UntilCommit => Role::Wins,
        }
    }
}

/// An open transaction. A statement that fails rolls it back, and so does dropping it.
pub struct Transaction {
    /// Dropped first, which rolls it back while the database is still open.
    phase: Phase,
    services: Arc<Services>,
    holder: Holder,
    options: TransactionOptions,
    extent: Extent,
    started: (Instant, SystemTime),
    /// What it sees, its own writes included.
    snapshot: Arc<Snapshot>,
    /// The results that may still read, or fail.
    results: Vec<OpenResult>,
    has_run_a_statement: bool,
    /// False if it began when the fills of the start were over, which spares its statements all thought of them.
    may_meet_pending_views: bool,
    /// The commits that its `CALL {…} IN TRANSACTIONS` has made.
    committed_batches: u64,
    /// Those of the last statement if it wrote, or of the commit. A statement that commits by itself has both in one.
    times: Option<WriteTimes>,
    /// Whether that statement ran under PROFILE.
    is_profiled: bool,
    first_statement: Option<FirstStatement>,
    /// Present until its first write, if it has lost before.
    head_start: Option<Claimant>,
    /// Its schema commands that have not reached its branch yet.
    draft: Option<Box<Draft>>,
    /// Unlike other writes, that works on the database `system` and for a user who only reads.
    pub(crate) may_change_accounts: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    /// An auto-commit statement.
    OneStatement,
    UntilCommit,
}

impl Extent {
    /// Whether `apoc.periodic` commits each batch. Otherwise its batches are part of the transaction.
    fn commits_periodically(self, plan: &Gra) -> bool {
        self == Self::OneStatement && apoc::writes_only_periodically(plan)
    }

    fn commits_batches(self, plan: &Gra) -> bool {
        plan.commits || self.commits_periodically(plan)
    }
}

enum Phase {
    Reading(ReadingBranch),
    Writing(Box<Writing>),
    Ended,
}

impl Transaction {
    pub(crate) fn new(
        services: Arc<Services>,
        options: TransactionOptions,
        extent: Extent,
        client: Option<Arc<Client>>,
    ) -> Self {
        let started = (Instant::now(), (services.options.clock)());
        let deadline = options.timeout.and_then(|timeout| started.0.checked_add(timeout));
        let (snapshot, may_meet_pending_views) = services.commits.newest_with_pending();
        Self {
            holder: Holder { id: new_id(), deadline, client },
            phase: Phase::Reading(ReadingBranch::new(snapshot.clone())),
            snapshot,
            started,
            results: Vec::new(),
            has_run_a_statement: false,
            may_meet_pending_views,
            committed_batches: 0,
            times: None,
            is_profiled: false,
            first_statement: None,
            head_start: None,
            draft: None,
            may_change_accounts: !options.read_only,
            services,
            options,
            extent,
        }
    }

    pub(crate) fn id(&self) -> u64 {
        self.holder.id
    }

    pub(crate) fn started(&self) -> (Instant, SystemTime) {
        self.started
    }

    /// Runs a statement. Its writes are done when this returns. A statement that only reads
    /// computes its rows as they are asked for, on the graph as it is now.
    pub fn run(&mut self, query: &str, parameters: Map) -> Result<Rows> {
        self.pin_snapshot();
        self.times = None;
        let outcome = self.check_open().and_then(|()| self.run_statement(query, parameters));
        self.has_run_a_statement = true;
        outcome.inspect_err(|error| self.fail(error))
    }

    /// Returns the number of the commit that holds the transaction's writes, or that it read, once that is durable.
    pub fn commit(mut self) -> Result<u64> {
        self.commit_with(None)
    }

    /// `rows` are those of a statement that commits by itself. Under PROFILE they get the times of the commit too.
    pub(crate) fn commit_with(&mut self, rows: Option<&Rows>) -> Result<u64> {
        let outcome = self.commit_rest().inspect_err(|error| self.fail(error));
        rows.inspect(|rows| self.report_times(rows));
        outcome
    }

    fn report_times(&self, rows: &Rows) {
        if let Some(times) = self.times.as_ref().filter(|_| self.is_profiled) {
            rows.set_times(times);
        }
    }

    pub(crate) fn take_times(&mut self) -> Option<WriteTimes> {
        self.times.take()
    }

    fn itemized_from(&self) -> Duration {
        let of_client = self.client().map_or(Duration::MAX, |client| client.itemized_from);
        if self.is_profiled { Duration::ZERO } else { of_client }
    }

    pub(crate) fn has_written(&self) -> bool {
        matches!(self.phase, Phase::Writing(_))
    }

    pub(crate) fn has_committed_batches(&self) -> bool {
        self.committed_batches > 0
    }

    fn commit_rest(&mut self) -> Result<u64> {
        self.pin_snapshot();
        self.check_open().map_err(|error| after_batches(error, self.committed_batches))?;
        if !self.has_written() {
            self.phase = Phase::Ended;
            return Ok(self.snapshot.version);
        }
        let mut times = self.times.take().filter(|_| self.extent == Extent::OneStatement).unwrap_or_default();
        let (started, time_before) = (Instant::now(), times.total());
        let installed = self.as_writer(self.budget(), &mut times, |transaction| {
            transaction.finish_draft()?;
            transaction.writing().commit()
        });
        self.phase = Phase::Ended;
        let outcome = installed.and_then(|installed| {
            let published = self.services.commits.publish_timed(installed, &mut times);
            published.map_err(|error| after_batches(error, self.committed_batches))
        });
        times.fill_up_to(time_before + started.elapsed());
        self.times = Some(times);
        outcome
    }

    pub fn rollback(self) {}

    fn fail(&mut self, error: &Error) {
        (self.phase, self.head_start, self.draft) = (Phase::Ended, None, None);
        self.note_failure(error);
    }

    fn client(&self) -> Option<&Client> {
        self.holder.client.as_deref()
    }

    /// A first statement that waits for a feed moves the transaction to a later commit, but only until the next one.
    fn pin_snapshot(&mut self) {
        if let Some(later) = self.results.first().and_then(OpenResult::pin)
            && let Phase::Reading(branch) = &mut self.phase
        {
            branch.base = later.clone();
            self.snapshot = later;
        }
    }

    /// Fails if a statement has failed, perhaps while its rows were being read.
    fn check_open(&mut self) -> Result<()> {
        self.client().map_or(Ok(()), Client::check)?;
        let Phase::Reading(branch) = &mut self.phase else { return self.check_results(None) };
        Self::hear_results(&mut self.results, Some(&mut branch.reads), false)
    }

    /// Gives `reads` those of the results that are finished.
    fn check_results(&mut self, reads: Option<&mut ReadSet>) -> Result<()> {
        Self::hear_results(&mut self.results, reads, matches!(self.phase, Phase::Ended))
    }

    fn hear_results(results: &mut Vec<OpenResult>, mut reads: Option<&mut ReadSet>, mut failed: bool) -> Result<()> {
        results.retain(|result| result.report(reads.as_deref_mut(), &mut failed));
        if failed {
            let message = "The transaction was rolled back, because a statement of it failed";
            return Err(Error::new(Code::TransactionEnded, message));
        }
        Ok(())
    }

    fn limits(&self) -> Limits {
        Limits {
            interrupt: self.options.interrupt.clone(),
            client: self.holder.client.clone(),
            transaction_timeout: self.options.timeout.map(|timeout| (self.started.0, timeout)),
            statement_timeout: self.services.options.query_timeout,
            ..Limits::of_memory(self.services.options.memory_limit())
        }
    }

    fn budget(&self) -> Budget {
        self.limits().into_budget()
    }

    fn clock(&self) -> Clock {
        let statement = self.services.commits.clock.now(&self.snapshot.graph);
        Clock { transaction: self.started.1, statement, now: self.services.options.clock }
    }

    /// Every statement passes through here, so none runs that its client may not run.
    fn prepare(&self, query: &str, parameters: &Map, budget: &Budget) -> Result<Arc<Prepared>> {
        let Services { statements, procedures, options, .. } = &*self.services;
        let memory = options.memory_limit();
        let prepared = statements.prepare(query, parameters, &self.snapshot, procedures, memory, budget);
        let Some(client) = self.client() else { return prepared };
        match prepared {
            Ok(prepared) => permission::authorize(&prepared, client, procedures, &self.snapshot).map(|()| prepared),
            Err(error) if client.pass.level() > Level::Guest || error.is_interruption() => Err(error),
            Err(_) => {
                Err(permission::error_for_guest(query, parameters, client, procedures, &self.snapshot, memory, budget))
            }
        }
    }

    fn run_statement(&mut self, text: &str, parameters: Map) -> Result<Rows> {
        let started = Instant::now();
        let mut times = WriteTimes::default();
        if !self.has_run_a_statement && self.may_write_later() {
            self.recognise_retry(text, &parameters)?;
        }
        let budget = self.budget();
        self.finish_draft_before(text, &budget, &mut times)?;
        let prepared = self.prepare(text, &parameters, &budget)?;
        let outcome = self.wait_and_run(prepared, Request { text, parameters, budget }, started, times);
        outcome.map_err(|error| self.client().iter().fold(error, |error, client| client.pass.veil(error)))
    }

    fn wait_and_run(
        &mut self,
        mut prepared: Arc<Prepared>,
        Request { text, parameters, mut budget }: Request,
        started: Instant,
        mut times: WriteTimes,
    ) -> Result<Rows> {
        if self.wait_for_views(&prepared, text, &parameters)? {
            times.waiting = started.elapsed();
            budget = self.budget();
            prepared = self.prepare(text, &parameters, &budget)?;
        }
        if self.options.timeout.is_some() {
            budget.check()?;
        }
        // They tell which names the graph has.
        let is_guest = self.client().is_some_and(|client| client.pass.level() == Level::Guest);
        let notifications = if is_guest { Vec::new() } else { prepared.notices.notifications(&self.snapshot) };
        let rows = self.run_prepared(prepared, Request { text, parameters, budget }, started, times)?;
        Ok(rows.with_notifications(notifications))
    }

    fn run_prepared(
        &mut self,
        prepared: Arc<Prepared>,
        request: Request,
        started: Instant,
        mut times: WriteTimes,
    ) -> Result<Rows> {
        let Request { text, parameters, mut budget } = request;
        if let Some(plan) = prepared.action.plan().filter(|_| prepared.mode != Mode::Run) {
            plan.plan_patterns(&self.snapshot.graph, &mut budget)?;
        }
        if prepared.mode == Mode::Explain {
            return self.explain(&prepared, text, self.execution(false, parameters, budget));
        }
        let is_profiled = prepared.mode == Mode::Profile;
        if !prepared.action.writes() {
            return match &prepared.action {
                Action::Query(_) | Action::ProfileView(_) if self.has_written() => {
                    self.run_as_writer(prepared, Request { text, parameters, budget }, &mut times)
                }
                // It reads no data. But it is not idling either, and is pointless once the writes are lost.
                _ if self.has_written() => self.as_writer(budget.clone(), &mut times, |transaction| {
                    transaction.run_read(&prepared, transaction.execution(is_profiled, parameters, budget))
                }),
                _ => self.run_read(&prepared, self.execution(is_profiled, parameters, budget)),
            };
        }
        if let Some(rows) = self.drop_automatic_view(&prepared.action)? {
            return Ok(rows);
        }
        prepared.action.plan().inspect(|plan| self.count_named_hits(plan));
        self.is_profiled = is_profiled;
        let outcome = self.check_may_write(&prepared.action);
        let outcome =
            outcome.and_then(|()| self.run_as_writer(prepared, Request { text, parameters, budget }, &mut times));
        times.fill_up_to(started.elapsed());
        self.times = Some(times);
        outcome.inspect(|rows| self.report_times(rows))
    }

    fn execution(&self, is_profiled: bool, parameters: Map, budget: Budget) -> Execution {
        let mut state = Execution::new(budget);
        state.parameters = parameters;
        state.caller = self.holder.client.clone().map(|client| client as _);
        state.files = self.services.options.import_dir.clone().map(|folder| Arc::new(ImportFolder::new(folder)) as _);
        state.environment = Environment::new(Some(self.clock()));
        state.profile = is_profiled.then(Default::default);
        state
    }

    /// For a statement that does not write.
    fn run_read(&mut self, prepared: &Prepared, state: Execution) -> Result<Rows> {
        self.catch_up_deferred_views(&prepared.action, &state.budget)?;
        match &prepared.action {
            Action::Query(plan) => self.read_query(prepared, plan, state),
            Action::Transactions(command) => {
                // A missing parameter should fail the command before it has any effect.
                Cursor::new(command.plan.clone(), &state)?;
                let Services { clients, commits, claims, .. } = &*self.services;
                let source = command.execute(&state.parameters, self.client(), clients, commits, claims)?;
                self.read(&command.plan, state, Arc::new(source))
            }
            Action::Backup => {
                self.require_auto_commit("BACKUP DATABASE")?;
                Ok(Rows::backup(self.snapshot.clone(), self.services.commits.image_of(&self.snapshot)))
            }
            Action::ProfileView(name) => {
                if let Phase::Reading(branch) = &mut self.phase {
                    branch.reads.insert(&Read::Everything);
                }
                view_reports::profile(name, &self.snapshot)
            }
            Action::CreateView(_) | Action::Schema(_) | Action::Account(_) => unreachable!("these write"),
        }
    }

    fn require_auto_commit(&self, what: &str) -> Result<()> {
        if self.extent == Extent::OneStatement {
            return Ok(());
        }
        Err(Error::new(Code::TransactionStartFailed, format!("{what} can only be executed in an implicit transaction")))
    }

    fn explain(&self, prepared: &Prepared, query: &str, mut state: Execution) -> Result<Rows> {
        let plan = prepared.action.plan().map(|plan| self.plan_to_explain(prepared, plan, &mut state)).transpose()?;
        let (plan, budget) = (plan.as_ref(), &state.budget);
        let kind = match &prepared.action {
            Action::CreateView(create) => return view_reports::explain(create, query, &self.snapshot, budget),
            Action::Schema(_) | Action::Account(_) => StatementKind::Schema,
            _ => plan.map_or(StatementKind::Read, |plan| StatementKind::of(plan)),
        };
        let columns = plan.map(|plan| plan.columns.clone()).unwrap_or_default();
        let plan = plan.map(|plan| plan.physical_tree(&self.snapshot.graph, None));
        Ok(Rows::computed(columns, Vec::new(), self.snapshot.clone(), Summary { kind, plan, ..Summary::default() }))
    }

    fn may_write_later(&self) -> bool {
        self.extent == Extent::UntilCommit && !self.options.read_only
    }

    fn read(&mut self, plan: &Arc<Gra>, mut state: Execution, procedures: Arc<Procedures>) -> Result<Rows> {
        let is_explicit = self.extent == Extent::UntilCommit;
        if !self.has_written() && self.may_write_later() && state.lent.is_none() {
            state.reads = Some(ReadSet::of_transaction());
        }
        let feeding = Shape::of(plan).map(|shape| self.feeding(shape)).transpose()?;
        let drawn = compat::schema_graph(plan, &self.snapshot, &mut state.budget)?;
        let (snapshot, procedures) = match drawn {
            Some(drawn) => drawn,
            None => (self.snapshot_at_time(plan, &state)?, procedures),
        };
        let rows = Rows::streamed(plan.clone(), state, snapshot, procedures, feeding)?;
        if is_explicit {
            self.results.push(rows.handle());
        }
        Ok(rows)
    }

    fn feeding(&self, shape: Shape) -> Result<Feeding> {
        let (base, standing) = match &self.phase {
            Phase::Writing(writing) => (writing.branch.base(), Standing::Writing),
            _ if self.has_run_a_statement => (&self.snapshot, Standing::Pinned),
            _ => (&self.snapshot, Standing::Free),
        };
        self.services.commits.publish_base(base)?;
        let limits = self.limits();
        let new_budget = move || limits.clone().into_budget();
        Ok(Feeding::new(self.services.commits.feeds.clone(), base.clone(), shape, standing, new_budget))
    }

    fn check_may_write(&self, action: &Action) -> Result<()> {
        if action.plan().is_some_and(|plan| plan.commits) {
            self.require_auto_commit("A query with 'CALL { ... } IN TRANSACTIONS'")?;
        }
        let may_write =
            if matches!(action, Action::Account(_)) { self.may_change_accounts } else { !self.options.read_only };
        if !may_write {
            return Err(Error::new(Code::AccessMode, "Writing in read access mode not allowed"));
        }
        self.services.commits.peers.check_primary()
    }
}

fn new_id() -> u64 {
    static IDS: AtomicU64 = AtomicU64::new(0);
    IDS.fetch_add(1, Ordering::Relaxed)
}

/// A retry would repeat the batches that were committed.
fn after_batches(error: Error, committed_batches: u64) -> Error {
    if committed_batches == 0 {
        return error;
    }
    let message = format!("{error} (Transactions committed: {committed_batches})");
    if error.is_retryable() { Error::new(Code::FailedAfterCommit, message) } else { error.reworded(message) }
}
