//! A branch is what one transaction sees: a commit, and its own writes on top. Nobody else sees it, so dropping it is a
//! rollback.
//!
//! **States.** Each is a type, and has only the methods that are sound in it.
//!
//! | Type | The branch | Comes from |
//! | --- | --- | --- |
//! | [`ReadingBranch`] | has only read, on the commit that it began with | the start of a transaction |
//! | [`Branch`] | may have written, and follows the newest commit | the first write |
//! | [`OpenBranch`] | has borrowed the maintainer, for one statement | [`Branch::open`] |
//! | [`Updated`] | has views that are right for all its writes | [`OpenBranch::update_views`] |
//!
//! **Invariants.**
//! - All that the branch has read is as it is in its base. It moves to a newer base only if that changes none of its reads,
//!   which [claims](crate::claims) see to once it has written.
//! - The branch's snapshot is right in itself: its tables are those of its graph. It may lag behind the writes. Only an
//!   [`Updated`] branch lends it out, and that takes no write to nodes or relationships.
//! - The exception is a branch that looks refused on the way to its commit. Only the tables that constraints and triggers
//!   use are then right, until it is dropped or passes [`Updated::update_held_back_views`], as each commit does.
//! - Uniqueness constraints hold in the snapshot, since they are checked before each move.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use retegraph_ivm::ViewTables;
use retegraph_query::exec::{Budget, Execution, SkippedQuery, Source};
use retegraph_query::rows::ViewRows;
use retegraph_storage::{
    self as storage, Catalog, Code, Error, Graph, GraphWriter, Header, Leases, Moment, ReadSet, RelationshipId, Result,
    Text, Value,
};

use crate::constraints;
use crate::procedures::{Procedures, Table};
use crate::snapshot::{Snapshot, Triggers, Views};
use crate::views::{
    FillFor, FillQueue, Maintainer, Prefilled, State, as_of, differing, first_time, pending_among, rows_of,
    with_rows_at,
};

pub struct ReadingBranch {
    pub base: Arc<Snapshot>,
    pub reads: ReadSet,
}

impl ReadingBranch {
    pub fn new(base: Arc<Snapshot>) -> Self {
        Self { base, reads: ReadSet::of_transaction() }
    }

    /// Runs the queries that views have answered, to learn what they would have read. Unless that must be known
    /// `exactly`, those that are not brief stay postponed.
    pub fn complete_reads(&mut self, exactly: bool, budget: &Budget) -> Result<()> {
        for work in self.reads.take_postponed() {
            let Some(skipped) = work.downcast_ref::<SkippedQuery>() else {
                self.reads.postpone(work);
                continue;
            };
            let time = skipped.clock.map_or(self.base.graph.time(), |clock| clock.statement.into());
            let base = with_rows_at(&self.base, &skipped.plan.views, time, budget)?;
            match skipped.reads(&*base, &if exactly { budget.clone() } else { brief_budget() }) {
                Ok(reads) => self.reads.absorb(reads),
                Err(error) if exactly => return Err(error),
                Err(_) => self.reads.postpone(work),
            }
        }
        Ok(())
    }
}

/// It ends at its first check, which comes after some thousand steps.
fn brief_budget() -> Budget {
    Budget::admitting(|_| Err(Error::new(Code::TimedOut, "The query is not brief")))
}

/// A state that a branch can go back to, as long as it has the same base.
pub struct Mark {
    writer: storage::Mark,
    /// `None` if the branch had no writes.
    snapshot: Option<Snapshot>,
    lagged: bool,
}

impl Mark {
    pub fn graph(&self) -> &Graph {
        &self.writer.graph
    }
}

pub struct Branch {
    base: Arc<Snapshot>,
    writer: GraphWriter,
    snapshot: Snapshot,
    /// While views are held back: the last snapshot in which all tables are right.
    last_whole: Option<Snapshot>,
    /// The writer's count of writes at the base, and at the snapshot.
    writes_at_base: u64,
    writes_at_snapshot: u64,
    /// For each trigger that has started since the base, the state whose rows it does not fire for.
    trigger_starts: HashMap<Text, Arc<Snapshot>>,
}

impl Branch {
    pub fn new(base: Arc<Snapshot>, leases: &Arc<Leases>) -> Self {
        Self {
            writer: GraphWriter::among_others(&base.graph, leases),
            snapshot: Snapshot::clone(&base),
            base,
            last_whole: None,
            writes_at_base: 0,
            writes_at_snapshot: 0,
            trigger_starts: HashMap::default(),
        }
    }

    /// Drops the writes since the base, and goes on from `base`.
    pub fn restart(&mut self, base: Arc<Snapshot>) {
        self.writer.restart(&base.graph);
        self.snapshot = Snapshot::clone(&base);
        self.base = base;
        self.last_whole = None;
        self.writes_at_base = self.writer.writes();
        self.writes_at_snapshot = self.writer.writes();
        self.trigger_starts.clear();
    }

    /// Moves its writes to a later commit, which has changed nothing that it relies on. The views are then as they are there.
    pub fn rebase(&mut self, base: Arc<Snapshot>) -> Result<()> {
        if !self.has_writes() {
            self.restart(base);
            return Ok(());
        }
        let graph = self.writer.graph().rebased(&self.base.graph, &base.graph)?;
        self.writer.replace_graph(graph);
        self.writer.set_base(&base.graph);
        self.snapshot = Snapshot::clone(&base);
        self.base = base;
        Ok(())
    }

    pub fn mark(&self) -> Mark {
        Mark {
            writer: self.writer.mark(),
            snapshot: self.has_writes().then(|| self.snapshot.clone()),
            lagged: self.lags(),
        }
    }

    pub fn go_back(&mut self, mark: Mark) {
        let Some(snapshot) = mark.snapshot else { return self.restart(self.base.clone()) };
        self.writer.go_back(mark.writer);
        (self.snapshot, self.last_whole) = (snapshot, None);
        if !mark.lagged {
            self.writes_at_snapshot = self.writer.writes();
        }
    }

    pub fn has_writes(&self) -> bool {
        self.writer.writes() != self.writes_at_base
    }

    /// Whether it has writes that have not reached the views.
    pub fn lags(&self) -> bool {
        self.writer.writes() != self.writes_at_snapshot
    }

    /// With all its writes. If it lags, that has no tables, so that nobody reads rows which are not right for its graph.
    pub fn for_reading(&self) -> Arc<Snapshot> {
        if self.lags() {
            let Snapshot { version, views, triggers, .. } = &self.snapshot;
            let snapshot = Snapshot::new(*version, self.writer.graph().clone());
            return Arc::new(Snapshot { views: views.clone(), triggers: triggers.clone(), ..snapshot });
        }
        let is_base = !self.has_writes() && self.snapshot.views.ptr_eq(&self.base.views);
        if is_base { self.base.clone() } else { Arc::new(self.snapshot.clone()) }
    }

    pub fn base(&self) -> &Arc<Snapshot> {
        &self.base
    }

    /// As of the last update of the views, for a statement at `time`. A deferred view catches up for it.
    pub fn rows_of(&self, view: &str, time: Moment, budget: &Budget) -> Result<ViewRows> {
        rows_of(view, &self.for_reading_view(view, time), budget)
    }

    pub fn for_reading_view(&self, view: &str, time: Moment) -> Cow<'_, Snapshot> {
        let name = self.snapshot.deadlines.get_key_value(view).map(|(name, _)| name);
        as_of(&self.snapshot, name, time).map_or(Cow::Borrowed(&self.snapshot), Cow::Owned)
    }

    /// The branch as of the last update of the views.
    pub fn last_updated(&self) -> &Snapshot {
        &self.snapshot
    }

    pub fn writer(&mut self) -> &mut GraphWriter {
        &mut self.writer
    }

    /// `budget` bounds the maintainer's work.
    pub fn open<'a>(&'a mut self, maintainer: &'a mut Maintainer, budget: &'a Budget) -> OpenBranch<'a> {
        OpenBranch { branch: self, maintainer, budget }
    }
}

/// A query has the views updated before it reads one.
impl Source for Branch {
    #[inline]
    fn graph(&self) -> &Graph {
        self.writer.graph()
    }

    fn view(&self, name: &str) -> Result<ViewRows> {
        self.snapshot.view_rows(name)
    }

    fn writes(&self) -> u64 {
        self.writer.writes()
    }

    fn deleted_relationship(&self, id: RelationshipId) -> Option<Header> {
        self.writer.deleted_relationship(id)
    }
}

pub struct OpenBranch<'a> {
    pub branch: &'a mut Branch,
    maintainer: &'a mut Maintainer,
    budget: &'a Budget,
}

impl<'a> OpenBranch<'a> {
    /// The same branch, for a shorter while.
    pub fn lend(&mut self) -> OpenBranch<'_> {
        OpenBranch { branch: self.branch, maintainer: self.maintainer, budget: self.budget }
    }

    /// It grows with each update of the views.
    pub fn time_in_views(&self) -> Duration {
        self.maintainer.recent_time()
    }

    pub fn update_views(mut self) -> Result<Updated<'a>> {
        if self.branch.lags() {
            constraints::check_uniqueness(&self.branch.snapshot.graph, self.branch.writer.graph())?;
            self.move_maintainer(self.branch.snapshot.views.clone(), Vec::new())?;
        }
        Ok(Updated(self))
    }

    /// For a branch that takes no more statements. If a constraint does not hold, the views that no rule depends on
    /// are held back, since they would most likely have to be undone again.
    pub fn update_views_for_commit(self) -> Result<Updated<'a>> {
        let Branch { base, writer, snapshot, last_whole, writes_at_snapshot, .. } = &mut *self.branch;
        let graph = writer.graph();
        if writer.writes() == *writes_at_snapshot || last_whole.is_some() || !constraints::has_checks_at_commit(graph) {
            return self.update_views();
        }
        constraints::check_uniqueness(&snapshot.graph, graph)?;
        let is_refused = |tables: &ViewTables| {
            constraints::has_rows_in_view(graph, tables) || constraints::check_existence(&base.graph, graph).is_err()
        };
        *last_whole = self.maintainer.move_rules_first(snapshot, graph, &is_refused, self.budget)?;
        *writes_at_snapshot = writer.writes();
        Ok(Updated(self))
    }

    /// Moves to the graph of another database's commit. `views_of` compiles the views for its catalog. A view that cannot
    /// be filled is left to the background, since the commit stands in any case.
    pub fn replace_graph(
        self,
        graph: Graph,
        views_of: impl FnOnce(&Graph, &Views) -> Result<Views>,
    ) -> Result<Updated<'a>> {
        let Branch { writer, snapshot, writes_at_snapshot, .. } = &mut *self.branch;
        let has_same_catalog = Arc::ptr_eq(graph.catalog(), snapshot.graph.catalog());
        let views = if has_same_catalog { snapshot.views.clone() } else { views_of(&graph, &snapshot.views)? };
        writer.replace_graph(graph);
        let upkeep = self.maintainer.upkeep;
        let fill_for = if has_same_catalog { upkeep.fills_after_rollback() } else { upkeep.fills_at_once() };
        self.maintainer.move_to(snapshot, State::new(writer.graph(), views, fill_for), self.budget)?;
        *writes_at_snapshot = writer.writes();
        Ok(Updated(self))
    }

    fn move_maintainer(&mut self, views: Views, prefilled: Vec<Prefilled>) -> Result<()> {
        let Branch { writer, snapshot, last_whole, writes_at_snapshot, .. } = &mut *self.branch;
        if last_whole.is_some() {
            // Only triggers write by now, and they leave the views' definitions alone.
            self.maintainer.move_rules_only(snapshot, writer.graph(), self.budget)?;
        } else {
            let target = State { graph: writer.graph(), views, prefilled, fill_for: FillFor::Statement };
            self.maintainer.move_to(snapshot, target, self.budget)?;
        }
        *writes_at_snapshot = writer.writes();
        Ok(())
    }

    pub fn call(
        self,
        procedures: &Procedures,
        name: &str,
        arguments: &[Value],
        state: &mut Execution,
    ) -> Result<Table> {
        match procedures.call_on_writer(name, arguments, &mut self.branch.writer, state) {
            Some(outcome) => outcome,
            None => procedures.call(name, arguments, self.update_views()?.snapshot(), state),
        }
    }
}

/// What has been built on earlier states for a change of the catalog, and only has to catch up.
#[derive(Default)]
pub struct Groundwork {
    pub indexed_graph: Option<Graph>,
    /// Of views that stay.
    pub indexed_tables: Vec<(Text, ViewRows)>,
    pub prefilled: Vec<Prefilled>,
}

pub struct Updated<'a>(OpenBranch<'a>);

impl<'a> Updated<'a> {
    pub fn snapshot(&self) -> &Snapshot {
        &self.0.branch.snapshot
    }

    pub fn base(&self) -> &Arc<Snapshot> {
        &self.0.branch.base
    }

    pub fn catalog(&self) -> &Catalog {
        self.snapshot().graph.catalog()
    }

    pub fn budget(&self) -> &Budget {
        self.0.budget
    }

    pub fn has_writes(&self) -> bool {
        self.0.branch.has_writes()
    }

    /// To write again.
    pub fn reopen(self) -> OpenBranch<'a> {
        self.0
    }

    /// For a branch that its triggers have mended. The views get its net change, and so never see the bad state.
    pub fn update_held_back_views(&mut self) -> Result<()> {
        let Some(whole) = self.0.branch.last_whole.take() else { return Ok(()) };
        self.0.branch.snapshot = whole;
        self.0.move_maintainer(self.snapshot().views.clone(), Vec::new())
    }

    /// Fails if a deleted node still has relationships.
    pub fn check_deleted_nodes(&self) -> Result<()> {
        self.0.branch.writer.check_deleted_nodes()
    }

    /// For an edit that leaves the views' definitions alone.
    pub fn change_catalog(&mut self, edit: impl FnOnce(&mut Catalog)) -> Result<()> {
        self.change_views(edit, self.snapshot().views.clone(), Groundwork::default())
    }

    /// `views` are those of the edited catalog.
    pub fn change_views(
        &mut self,
        edit: impl FnOnce(&mut Catalog),
        views: Views,
        groundwork: Groundwork,
    ) -> Result<()> {
        let mut budget = self.0.budget.clone();
        let Branch { writer, snapshot, .. } = &mut *self.0.branch;
        writer.change_catalog_after(groundwork.indexed_graph.as_ref(), edit, &mut |units| budget.spend(units))?;
        if writer.graph().time() == Moment::UNSET {
            writer.set_time(first_time(differing(&views, &snapshot.views).map(|(_, view)| &*view.plan)));
        }
        for (view, indexed) in &groundwork.indexed_tables {
            let is_reindexed = snapshot.graph.catalog().indexes_on(view).ne(writer.graph().catalog().indexes_on(view));
            if let Some(table) = snapshot.tables.get_mut(view).filter(|_| is_reindexed) {
                table.adopt_indexes(indexed, &mut budget)?;
            }
        }
        self.0.move_maintainer(views, groundwork.prefilled)
    }

    /// Gives those of `names` that are pending their operators. That is no write, and a rollback undoes it.
    pub fn attach_pending(&mut self, names: &[Text], fills: &FillQueue) -> Result<()> {
        let pending = pending_among(&self.snapshot().views, names);
        if pending.is_empty() {
            return Ok(());
        }
        let mut views = self.snapshot().views.clone();
        let prefilled = fills.take(&pending, &mut views);
        self.0.move_maintainer(views, prefilled)
    }

    pub fn set_triggers(&mut self, triggers: Triggers) {
        self.0.branch.snapshot.triggers = triggers;
    }

    /// The state since which the trigger's view has changes to fire for.
    pub fn trigger_start(&self, trigger: &str) -> &Arc<Snapshot> {
        self.0.branch.trigger_starts.get(trigger).unwrap_or(self.base())
    }

    /// The trigger will not fire for the rows that are there now.
    pub fn start_trigger(&mut self, trigger: Text) {
        let now = Arc::new(self.snapshot().clone());
        self.0.branch.trigger_starts.insert(trigger, now);
    }

    /// Makes the snapshot the branch's base, as that version.
    pub fn advance_base(self, version: u64) -> Arc<Snapshot> {
        let branch = self.0.branch;
        branch.snapshot.version = version;
        branch.base = Arc::new(branch.snapshot.clone());
        branch.writer.set_base(&branch.base.graph);
        branch.writes_at_base = branch.writer.writes();
        branch.trigger_starts.clear();
        branch.base.clone()
    }
}
