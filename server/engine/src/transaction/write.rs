//! Runs a statement that writes, on a branch whose transaction holds the writer lock.

use std::sync::Arc;
use std::time::Duration;

use retegraph_query::exec::{Budget, Context, Cursor, Execution, Host, Sink, Source};
use retegraph_query::functions::Clock;
use retegraph_query::plan::gra::Gra;
use retegraph_query::rows::ViewRows;
use retegraph_storage::{Graph, GraphWriter, Header, RelationshipId, Result, Text, Value};

use super::Extent;
use super::needs::{Needs, Statement};
use crate::branch::{Branch, OpenBranch};
use crate::commit::{CommitPath, Writer, decide};
use crate::feeds;
use crate::limits::{GraphSize, MemoryLimit};
use crate::procedures::{Procedures, Table, is_feed};
use crate::rows::{Rows, StatementKind, Summary};
use crate::schema::{self, views::CreateView};
use crate::snapshot::Snapshot;
use crate::statement::{Action, forecasts};
use crate::times::WriteTimes;
use crate::views::{Compiler, Prefilled};

pub struct Write<'a> {
    pub branch: &'a mut Branch,
    pub writer: &'a mut Writer,
    pub commits: &'a CommitPath,
    pub procedures: &'a Procedures,
    pub compiler: &'a Compiler,
    pub memory: MemoryLimit,
    pub clock: Clock,
    pub budget: Budget,
    pub extent: Extent,
    pub times: &'a mut WriteTimes,
}

impl Write<'_> {
    /// Returns the statement's rows, and the branch as it has left it.
    pub fn run(
        mut self,
        action: &Action,
        text: &str,
        prefilled: Option<Prefilled>,
        mut state: Execution,
    ) -> Result<(Rows, Arc<Snapshot>)> {
        let mut summary = Summary { kind: StatementKind::Schema, ..Summary::default() };
        let mut rows = Vec::new();
        let before = GraphSize::of(self.branch.graph());
        if !self.commits.fills.is_over() {
            let statement = Statement { action, text, parameters: &state.parameters };
            let snapshot = self.open().update_views()?.snapshot().clone();
            self.attach_pending(&Needs::of(&statement, &snapshot.views, self.compiler, &self.budget).read)?;
        }
        match action {
            Action::CreateView(command) => {
                let create = CreateView { command, text, compiler: self.compiler };
                create.apply(prefilled, &mut self.open().update_views()?, &mut state.counters)?;
                let name = command.name.text.as_str();
                if let Some(view) = self.open().update_views()?.snapshot().views.get(name)
                    && state.counters.views_added > 0
                {
                    let plan = &view.plan;
                    summary.notifications =
                        forecasts::notifications(name, &plan.local_blueprint, plan.definition.refresh);
                }
            }
            Action::Schema(command) => {
                schema::apply(command, text, &mut self.open().update_views()?, &mut state.counters)?;
            }
            Action::Query(plan) => {
                let graph = state.profile.is_some().then(|| self.branch.graph().clone());
                rows = self.run_query(plan, &mut state)?;
                summary.kind = StatementKind::of(plan);
                summary.plan = graph.map(|graph| plan.physical_tree(&graph, state.profile.as_ref()));
            }
            Action::ProfileView(_) | Action::Transactions(_) | Action::Backup => unreachable!("these only read"),
        }
        summary.counters = state.counters;
        let updated = match self.extent {
            Extent::OneStatement => self.open().update_views_for_commit()?,
            Extent::UntilCommit => self.open().update_views()?,
        };
        let snapshot = Arc::new(updated.snapshot().clone());
        // Each batch has been checked as it was committed.
        if !action.plan().is_some_and(|plan| plan.commits) {
            self.memory.check_growth(before, GraphSize::of(&snapshot.graph))?;
        }
        let columns = action.plan().map(|plan| plan.columns.clone()).unwrap_or_default();
        let rows = Rows::computed(columns, rows, snapshot.clone(), summary);
        Ok((rows.remembering_deleted(|id| self.branch.deleted_relationship(id)), snapshot))
    }

    fn open(&mut self) -> OpenBranch<'_> {
        self.branch.open(&mut self.writer.maintainer, &self.budget)
    }

    /// The statement has waited for these views, but another transaction may have taken their fills and rolled back.
    fn attach_pending(&mut self, names: &[Text]) -> Result<()> {
        let fills = &self.commits.fills;
        self.open().update_views()?.attach_pending(names, fills)
    }

    fn run_query(&mut self, plan: &Arc<Gra>, state: &mut Execution) -> Result<Table> {
        let mut cursor = Cursor::new(plan.clone(), state)?;
        let mut host = WriteHost { write: self, plan };
        let mut rows = Vec::new();
        let mut row = Vec::new();
        while cursor.next(&mut row, &mut Context::new(&mut host, state))? {
            rows.push(std::mem::take(&mut row));
        }
        Ok(rows)
    }
}

/// A branch as a statement's query sees it.
struct WriteHost<'a, 'w> {
    write: &'a mut Write<'w>,
    plan: &'a Gra,
}

impl Source for WriteHost<'_, '_> {
    fn graph(&self) -> &Graph {
        self.write.branch.graph()
    }

    fn view(&self, name: &str) -> Result<ViewRows> {
        self.write.branch.rows_of(name, &self.write.budget)
    }

    fn kept_rows(&self, view: &str, key: &[Value], budget: &Budget) -> Result<Option<ViewRows>> {
        let snapshot = self.write.branch.last_updated();
        snapshot.keyed(view).map_or(Ok(None), |keyed| keyed.rows(key, snapshot, budget))
    }

    fn note_miss(&self, view: &str, key: &[Value], took: Duration) {
        self.write.branch.last_updated().keyed(view).inspect(|keyed| keyed.note_miss(key, took));
    }

    fn writes(&self) -> u64 {
        self.write.branch.writes()
    }

    fn deleted_relationship(&self, id: RelationshipId) -> Option<Header> {
        self.write.branch.deleted_relationship(id)
    }
}

impl Sink for WriteHost<'_, '_> {
    fn writer(&mut self) -> &mut GraphWriter {
        self.write.branch.writer()
    }

    fn update_views(&mut self) -> Result<()> {
        self.write.open().update_views().map(drop)
    }

    fn commit_batch(&mut self) -> Result<()> {
        let Write { branch, writer, commits, clock, budget, memory, times, .. } = &mut *self.write;
        let decided = decide(branch.open(&mut writer.maintainer, budget), *clock, *memory, times)?;
        let installed = commits.install(decided, &mut writer.head)?;
        commits.publish_timed(installed, times)?;
        // A long load must not keep the views that are filled meanwhile from their readers.
        if commits.fills.has_finished() {
            branch.refresh(commits.prepare_head(writer)?);
            self.write.attach_pending(&self.plan.views)?;
        }
        Ok(())
    }

    fn roll_back_batch(&mut self) -> Result<()> {
        self.write.branch.restart(self.write.commits.prepare_head(self.write.writer)?);
        self.write.attach_pending(&self.plan.views)
    }
}

impl Host for WriteHost<'_, '_> {
    fn sink(&mut self) -> Option<&mut dyn Sink> {
        Some(self)
    }

    fn call(&mut self, procedure: &str, arguments: &[Value], state: &mut Execution) -> Result<Table> {
        let Write { commits, procedures, .. } = *self.write;
        if !is_feed(procedure) {
            return self.write.open().call(procedures, procedure, arguments, state);
        }
        let base = self.write.branch.base();
        commits.publish_base(base)?;
        feeds::whole_answer(&commits.feeds, base, self.plan, procedure, arguments, state)
    }
}
