//! Transactions. They are serializable.
//!
//! A transaction reads on the snapshot that it began with, and never waits for that. At its first write it takes
//! the writer lock and moves to the newest commit, which is sound if nothing it has read differs there. From then
//! on it is alone.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};

use retegraph_ivm::Network;
use retegraph_query::ast::Mode;
use retegraph_query::exec::{Budget, Context, Counters, Cursor, Execution};
use retegraph_query::functions::{Clock, Environment};
use retegraph_query::gra::Gra;
use retegraph_storage::{Code, Error, Map, Read, ReadSet, Result};

use crate::clients::Client;
use crate::database::Shared;
use crate::feeds::{Feeding, Shape, Standing};
use crate::files::ImportFolder;
use crate::limits::Limits;
use crate::lock::Holder;
use crate::procedures::Procedures;
use crate::rows::{OpenResult, Rows, StatementKind, Summary};
use crate::snapshot::{Reader, Snapshot};
use crate::statement::{Action, Prepared};
use crate::transaction_commands::Command;
use crate::view_fill::Prefilled;
use crate::writer::{OpenWrite, WriteHost};
use crate::{compat, memory, schema, view_reports, views};

/// A view that took this long to fill has freed enough on its way to give back.
const LARGE_FILL: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TransactionOptions {
    /// Refuses writes, and so need not remember what it reads.
    pub read_only: bool,
    /// Counted from the start of the transaction.
    pub timeout: Option<Duration>,
    /// Stops the running statement when another thread sets it.
    pub interrupt: Option<Arc<AtomicBool>>,
}

/// An open transaction. A statement that fails rolls it back, and so does dropping it.
pub struct Transaction {
    shared: Arc<Shared>,
    holder: Holder,
    options: TransactionOptions,
    /// Whether its one statement is all of it.
    auto_commit: bool,
    started: (Instant, SystemTime),
    /// What it sees, its own writes included.
    snapshot: Arc<Snapshot>,
    phase: Phase,
    reads: ReadSet,
    /// The results that may still read, or fail.
    results: Vec<OpenResult>,
    /// The commits that its `CALL {…} IN TRANSACTIONS` has made.
    committed_batches: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// It has run no statement yet.
    Fresh,
    Reading,
    /// Its open write is parked in the writer lock.
    Writing,
    Ended,
}

impl Transaction {
    pub(crate) fn new(
        shared: Arc<Shared>,
        options: TransactionOptions,
        auto_commit: bool,
        client: Option<Arc<Client>>,
    ) -> Self {
        static IDS: AtomicU64 = AtomicU64::new(0);
        let started = (Instant::now(), SystemTime::now());
        let deadline = options.timeout.and_then(|timeout| started.0.checked_add(timeout));
        Self {
            holder: Holder { id: IDS.fetch_add(1, Ordering::Relaxed), deadline, client },
            snapshot: shared.snapshot(),
            started,
            phase: Phase::Fresh,
            reads: ReadSet::bounded(),
            results: Vec::new(),
            committed_batches: 0,
            shared,
            options,
            auto_commit,
        }
    }

    pub(crate) fn id(&self) -> u64 {
        self.holder.id
    }

    pub(crate) fn started(&self) -> (Instant, SystemTime) {
        self.started
    }

    /// Runs a statement. Its writes are done, and the views fresh, when this returns. A statement that only reads
    /// computes its rows as they are asked for, on the graph as it is now.
    pub fn run(&mut self, query: &str, parameters: Map) -> Result<Rows> {
        self.pin_snapshot();
        let outcome = self.check_open().and_then(|()| self.run_statement(query, parameters));
        if self.phase == Phase::Fresh {
            self.phase = Phase::Reading;
        }
        outcome.inspect_err(|_| self.end())
    }

    /// Returns the number of the commit that holds the transaction's writes, or that it read, once that is durable.
    pub fn commit(mut self) -> Result<u64> {
        self.commit_rest().map_err(|error| after_batches(error, self.committed_batches))
    }

    pub(crate) fn has_written(&self) -> bool {
        self.phase == Phase::Writing
    }

    pub(crate) fn has_committed_batches(&self) -> bool {
        self.committed_batches > 0
    }

    fn commit_rest(&mut self) -> Result<u64> {
        self.pin_snapshot();
        self.check_open()?;
        if self.phase == Phase::Writing {
            let mut budget = self.budget();
            budget.check()?;
            let mut write = self.resume()?;
            self.phase = Phase::Ended;
            let committed = guarded(&mut write, |write| {
                write.settle(&self.shared, &budget, self.clock())?;
                self.client().map_or(Ok(()), Client::start_commit)?;
                write.commit(&self.shared, true)
            });
            self.shared.lock.release(if committed.is_ok() { write.writer } else { write.roll_back() });
            self.snapshot = committed?;
            self.shared.publish(self.snapshot.clone())?;
        }
        Ok(self.snapshot.version)
    }

    pub fn rollback(self) {}

    fn end(&mut self) {
        if std::mem::replace(&mut self.phase, Phase::Ended) == Phase::Writing {
            self.shared.lock.roll_back(self.holder.id);
        }
    }

    fn client(&self) -> Option<&Client> {
        self.holder.client.as_deref()
    }

    /// Takes the parked write up again. If it is gone, a timeout or a termination is the likelier cause.
    fn resume(&self) -> Result<Box<OpenWrite>> {
        self.shared.lock.resume(self.holder.id).ok_or_else(|| {
            let idled =
                "The transaction was rolled back, because it idled with the writer lock while another was waiting";
            self.budget().check().err().unwrap_or_else(|| Error::new(Code::LockTimeout, idled))
        })
    }

    /// A first statement that waits for a feed moves the transaction to a later commit, but only until the next one.
    fn pin_snapshot(&mut self) {
        if let Some(later) = self.results.first().and_then(OpenResult::pin) {
            self.snapshot = later;
        }
    }

    /// Fails if a statement has failed, perhaps while its rows were being read.
    fn check_open(&mut self) -> Result<()> {
        self.client().map_or(Ok(()), Client::check)?;
        let mut failed = self.phase == Phase::Ended;
        self.results.retain(|result| result.report(&mut self.reads, &mut failed));
        if failed {
            return Err(Error::new(
                Code::TransactionEnded,
                "The transaction was rolled back, because a statement of it failed",
            ));
        }
        Ok(())
    }

    fn limits(&self) -> Limits {
        Limits {
            interrupt: self.options.interrupt.clone(),
            client: self.holder.client.clone(),
            transaction_timeout: self.options.timeout.map(|timeout| (self.started.0, timeout)),
            statement_timeout: self.shared.options.query_timeout,
            max_memory: self.shared.options.max_memory,
        }
    }

    fn budget(&self) -> Budget {
        self.limits().into_budget()
    }

    fn clock(&self) -> Clock {
        Clock { transaction: self.started.1, statement: SystemTime::now() }
    }

    fn prepare(&self, query: &str) -> Result<Arc<Prepared>> {
        let schema = Reader { snapshot: &self.snapshot, procedures: &self.shared.procedures };
        self.shared.statements.prepare(query, &schema, self.shared.options.max_memory)
    }

    fn run_statement(&mut self, query: &str, parameters: Map) -> Result<Rows> {
        let (prepared, mut budget) = (self.prepare(query)?, self.budget());
        if self.options.timeout.is_some() {
            budget.check()?;
        }
        if prepared.mode == Mode::Explain {
            return self.explain(&prepared, query);
        }
        let mut state = Execution::new(budget);
        state.parameters = parameters;
        state.caller = self.holder.client.clone().map(|client| client as _);
        state.files = self.shared.options.import_dir.clone().map(|folder| Box::new(ImportFolder(folder)) as _);
        state.environment = Environment::new(Some(self.clock()));
        state.profile = (prepared.mode == Mode::Profile).then(Default::default);
        match &prepared.action {
            Action::Query(plan) if !plan.writes => self.read(plan, state, self.shared.procedures.clone()),
            Action::Transactions(command) => {
                // A missing parameter should fail the command before it has any effect.
                Cursor::new(command.plan.clone(), &state)?;
                let source = command.execute(&state.parameters, self.client(), &self.shared)?;
                self.read(&command.plan, state, Arc::new(source))
            }
            Action::Backup if self.auto_commit => Ok(Rows::backup(self.snapshot.clone())),
            Action::Backup => Err(Error::new(
                Code::TransactionStartFailed,
                "BACKUP DATABASE can only be executed in an implicit transaction",
            )),
            Action::Query(plan) if plan.commits && !self.auto_commit => Err(Error::new(
                Code::TransactionStartFailed,
                "A query with 'CALL { ... } IN TRANSACTIONS' can only be executed in an implicit transaction",
            )),
            Action::ProfileView(name) => {
                self.reads.insert(&Read::Everything);
                view_reports::profile(name, &self.snapshot)
            }
            _ => self.write(prepared, query, state),
        }
    }

    fn explain(&self, prepared: &Prepared, query: &str) -> Result<Rows> {
        let (kind, plan) = match &prepared.action {
            Action::Query(plan) | Action::Transactions(Command { plan, .. }) => {
                (StatementKind::of(plan), Some(plan.physical_tree(&self.snapshot.graph, None)))
            }
            Action::CreateView(create) => return view_reports::explain(create, query, &self.snapshot),
            Action::ProfileView(_) | Action::Backup => (StatementKind::Read, None),
            Action::Schema(_) => (StatementKind::Schema, None),
        };
        let columns = prepared.action.plan().map(|plan| plan.columns.clone()).unwrap_or_default();
        Ok(Rows::computed(columns, Vec::new(), self.snapshot.clone(), Summary { kind, plan, ..Summary::default() }))
    }

    fn read(&mut self, plan: &Arc<Gra>, mut state: Execution, procedures: Arc<Procedures>) -> Result<Rows> {
        let (committed, standing) = match self.phase {
            Phase::Fresh => (self.snapshot.clone(), Standing::Free),
            Phase::Writing => {
                // Reading is not idling, and is pointless once the writes are lost.
                let write = self.resume()?;
                let head = write.writer.head.clone();
                self.shared.lock.park(&self.holder, write);
                (head, Standing::Writing)
            }
            _ => (self.snapshot.clone(), Standing::Pinned),
        };
        if self.phase != Phase::Writing && !self.auto_commit && !self.options.read_only {
            state.reads = Some(ReadSet::bounded());
        }
        let mut feeding = None;
        if let Some(shape) = Shape::of(plan) {
            self.shared.publish(committed.clone())?;
            let limits = self.limits();
            let new_budget = move || limits.clone().into_budget();
            feeding = Some(Feeding::new(self.shared.feeds.clone(), committed, shape, standing, new_budget));
        }
        let drawn = compat::schema_graph(plan, &self.snapshot, &mut state.budget)?;
        let (snapshot, procedures) = drawn.unwrap_or_else(|| (self.snapshot.clone(), procedures));
        let rows = Rows::streamed(plan.clone(), state, snapshot, procedures, feeding)?;
        self.results.extend((!self.auto_commit).then(|| rows.handle()));
        Ok(rows)
    }

    fn write(&mut self, prepared: Arc<Prepared>, query: &str, mut state: Execution) -> Result<Rows> {
        if let Some(reader) = self.client().map(|client| &client.identity).filter(|identity| identity.is_reader) {
            let message = format!("The user '{}' is read-only, and may not change data, schema or views", reader.user);
            return Err(Error::new(Code::Forbidden, message));
        }
        if self.options.read_only {
            return Err(Error::new(Code::AccessMode, "Writing in read access mode not allowed"));
        }
        let filling_since = matches!(prepared.action, Action::CreateView(_)).then(Instant::now);
        let prefilled = match &prepared.action {
            Action::CreateView(create) if self.phase != Phase::Writing => {
                Prefilled::new(create, query, &self.snapshot, &self.shared, &state.budget)?
            }
            _ => None,
        };
        let mut write = match self.phase {
            Phase::Writing => self.resume()?,
            _ => OpenWrite::new(self.shared.lock.acquire(&self.holder, &self.shared.options, &mut state.budget)?),
        };
        let is_first = std::mem::replace(&mut self.phase, Phase::Writing) != Phase::Writing;
        let version_before = write.writer.head.version;
        let outcome = guarded(&mut write, |write| {
            let prepared = if is_first { self.start_writing(write, prepared, query)? } else { prepared };
            self.apply(&prepared, query, prefilled, write, state)
        });
        self.committed_batches = write.writer.head.version - version_before;
        let outcome = outcome.map_err(|error| after_batches(error, self.committed_batches));
        self.shared.lock.park(&self.holder, write);
        if filling_since.is_some_and(|since| since.elapsed() > LARGE_FILL) {
            memory::trim_when_idle();
        }
        outcome
    }

    /// Moves to the newest commit. Returns the statement as compiled for that.
    fn start_writing(&mut self, write: &mut OpenWrite, prepared: Arc<Prepared>, query: &str) -> Result<Arc<Prepared>> {
        self.shared.store.as_ref().map_or(Ok(()), |store| store.check_writable())?;
        write.restore_views(&self.shared)?;
        let head = write.writer.head.clone();
        if head.version == self.snapshot.version {
            return Ok(prepared);
        }
        self.results.iter().for_each(OpenResult::read_to_end);
        self.check_open()?;
        if !self.snapshot.agrees_with(&head, &self.reads) {
            let message = "Another transaction has changed data that this one has read, so it cannot write. Retry it";
            return Err(Error::new(Code::Outdated, message));
        }
        self.snapshot = head;
        if prepared.is_valid_for(&self.snapshot) { Ok(prepared) } else { self.prepare(query) }
    }

    fn apply(
        &mut self,
        prepared: &Prepared,
        query: &str,
        prefilled: Option<Prefilled>,
        write: &mut OpenWrite,
        mut state: Execution,
    ) -> Result<Rows> {
        let (mut rows, mut summary) = (Vec::new(), Summary { kind: StatementKind::Schema, ..Summary::default() });
        let mut columns = Arc::default();
        match &prepared.action {
            Action::CreateView(create) => views::create(create, query, prefilled, write, &self.shared, &mut state)?,
            Action::Schema(command) => schema::apply(command, query, write, &mut state)?,
            Action::ProfileView(_) | Action::Transactions(_) | Action::Backup => unreachable!("these only read"),
            Action::Query(plan) => {
                let (mut cursor, mut row) = (Cursor::new(plan.clone(), &state)?, Vec::new());
                let (budget, clock) = (state.budget.clone(), self.clock());
                let mut host = WriteHost { write, shared: &self.shared, plan, budget, clock, former: None };
                while cursor.next(&mut row, &mut Context { host: &mut host, state: &mut state })? {
                    rows.push(std::mem::take(&mut row));
                }
                write.sync(&state.budget)?;
                if !plan.commits && adds_data(&state.counters) {
                    let advice = ". The server is full: delete data or views, or raise the limit";
                    memory::check_room(self.shared.options.max_memory, advice)?;
                }
                summary.plan =
                    state.profile.as_ref().map(|profile| plan.physical_tree(&self.snapshot.graph, Some(profile)));
                (columns, summary.kind) = (plan.columns.clone(), StatementKind::of(plan));
            }
        }
        summary.counters = state.counters;
        self.snapshot = Arc::new(write.synced.clone());
        Ok(Rows::computed(columns, rows, self.snapshot.clone(), summary).remembering_deleted(&write.graph))
    }
}

/// Turns a panic into an error, so that the writer lock is not lost with it.
pub(crate) fn guarded<T>(write: &mut OpenWrite, work: impl FnOnce(&mut OpenWrite) -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(|| work(write))).unwrap_or_else(|_| {
        // Operators may be half updated. The next writer refills them all.
        write.writer.network = Network::default();
        Err(Error::new(Code::Internal, "The statement failed on an internal error, and was rolled back"))
    })
}

/// A retry would repeat the batches that were committed.
fn after_batches(error: Error, committed_batches: u64) -> Error {
    if committed_batches == 0 {
        return error;
    }
    let message = format!("{error} (Transactions committed: {committed_batches})");
    if error.is_retryable() { Error::new(Code::FailedAfterCommit, message) } else { error.reworded(message) }
}

fn adds_data(counters: &Counters) -> bool {
    counters.nodes_created + counters.relationships_created + counters.properties_set + counters.labels_added
        > counters.nodes_deleted + counters.relationships_deleted
}

impl Drop for Transaction {
    fn drop(&mut self) {
        self.end();
    }
}
