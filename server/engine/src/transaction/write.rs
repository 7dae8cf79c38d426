//! Makes one attempt at a statement that writes.

use std::sync::Arc;
use std::time::Duration;

use retegraph_query::ast;
use retegraph_query::exec::{Batcher, Budget, Context, Cursor, Execution, Host, Sink, Source};
use retegraph_query::plan::gra::Gra;
use retegraph_query::rows::ViewRows;
use retegraph_storage::{
    Entity, Graph, GraphWriter, Header, Moment, Quoted, ReadSet, RelationshipId, Result, Text, Value,
};

use super::concurrent::Deletions;
use super::needs::{Needs, Statement};
use super::writing::Writing;
use super::{Extent, Services};
use crate::access::{Level, Login};
use crate::branch::Updated;
use crate::feeds;
use crate::limits::GraphSize;
use crate::procedures::{Table, apoc, is_feed};
use crate::rows::{Rows, StatementKind, Summary};
use crate::schema::{self, Arguments, Draft, Editor, views::CreateView};
use crate::snapshot::Snapshot;
use crate::statement::{Action, forecasts};
use crate::views::Compiler;

pub struct Write<'a> {
    pub writing: &'a mut Writing,
    pub services: &'a Services,
    pub extent: Extent,
}

impl Write<'_> {
    /// Returns the statement's rows, and the branch as it has left it.
    pub fn run(
        mut self,
        action: &Action,
        text: &str,
        draft: Option<&mut Draft>,
        mut state: Execution,
    ) -> Result<(Rows, Arc<Snapshot>)> {
        let mut summary = Summary::default();
        let (mut rows, deletions) = (Vec::new(), Deletions::default());
        let Services { commits, compiler, .. } = self.services;
        let before = GraphSize::of(self.writing.branch.graph());
        if self.writing.is_exclusive() && !commits.fills.is_over() {
            let statement = Statement { action, text, parameters: &state.parameters };
            let needs = Needs::of(&statement, &self.updated()?.snapshot().views, compiler, &state.budget);
            self.attach_pending(&needs.read)?;
        }
        match action {
            Action::CreateView(_) | Action::Schema(_) => {
                // A rule starts from the rows as they are now.
                if matches!(
                    action,
                    Action::Schema(
                        ast::StatementKind::CreateTrigger(_) | ast::StatementKind::CreateViewConstraint { .. }
                    )
                ) {
                    self.writing.move_time()?;
                }
                let editor = Editor::Branch(self.updated()?, draft);
                summary = run_schema_command(action, Arguments { text, state: &mut state }, compiler, editor)?;
            }
            Action::Query(plan) => {
                let graph = state.profile.is_some().then(|| self.writing.branch.graph().clone());
                state.reads = self.writing.new_reads().filter(|_| !self.extent.commits_batches(plan));
                state.nesting.may_commit = self.extent.commits_periodically(plan);
                rows = self.run_query(plan, &deletions, &mut state)?;
                self.check_new_names()?;
                (summary.kind, summary.counters) = (StatementKind::of(plan), state.counters);
                summary.note_guesses(&state);
                summary.plan = graph.map(|graph| plan.physical_tree(&graph, state.profile.as_ref()));
            }
            Action::ProfileView(_) | Action::Transactions(_) | Action::Backup => unreachable!("these only read"),
            Action::Account(_) => unreachable!("it makes no attempts"),
        }
        let views = action.plan().map_or(&[][..], |plan| &plan.views);
        let snapshot = match self.extent {
            Extent::OneStatement => {
                // The rows show what the statement has done, and not what triggers make of it.
                let snapshot = self.writing.branch.for_reading();
                self.writing.seal(state.reads.take(), views)?;
                snapshot
            }
            Extent::UntilCommit => {
                let after = GraphSize::of(self.writing.branch.graph());
                self.writing.claim(state.reads.take(), views)?;
                self.writing.surroundings.memory.check_growth(before, after)?;
                self.writing.branch.for_reading()
            }
        };
        let columns = action.plan().map(|plan| plan.columns.clone()).unwrap_or_default();
        let rows = Rows::computed(columns, rows, snapshot.clone(), summary);
        let deleted = |id| self.writing.branch.deleted_relationship(id).or_else(|| deletions.relationship(id));
        Ok((rows.remembering_deleted(deleted), snapshot))
    }

    /// It comes before the triggers, whose names are not the user's.
    fn check_new_names(&self) -> Result<()> {
        let Writing { branch, claimant, .. } = &*self.writing;
        let Some(client) = claimant.holder.client.as_ref().filter(|it| it.identity.login != Login::Owner) else {
            return Ok(());
        };
        let Some(name) = branch.graph().names().first_added_since(branch.base().graph.names()) else { return Ok(()) };
        client.pass.permit(Level::Publisher, || format!("add the new label, type or property key {}", Quoted(&name)))
    }

    fn updated(&mut self) -> Result<Updated<'_>> {
        self.writing.open()?.update_views()
    }

    /// The statement has waited for these views, but another transaction may have taken their fills and rolled back.
    fn attach_pending(&mut self, names: &[Text]) -> Result<()> {
        let fills = &self.services.commits.fills;
        if self.writing.is_exclusive() { self.updated()?.attach_pending(names, fills) } else { Ok(()) }
    }

    /// For a statement that is alone.
    fn run_schema(&mut self, arguments: &[Value], state: &mut Execution) -> Result<()> {
        let (text, command, parameters) = apoc::schema_command(arguments, &mut state.budget)?;
        let mut own = Execution::new(state.budget.clone());
        own.parameters = parameters;
        let compiler = &self.services.compiler;
        let mut editor = Editor::Branch(self.updated()?, None);
        schema::apply(&command, Arguments { text: &text, state: &mut own }, compiler, &mut editor, &mut state.counters)
    }

    fn run_query(&mut self, plan: &Arc<Gra>, deletions: &Deletions, state: &mut Execution) -> Result<Table> {
        let mut cursor = Cursor::new(plan.clone(), state)?;
        let mut host = WriteHost { write: self, plan, time: state.time(), deletions, leader: None };
        let mut rows = Vec::new();
        let mut row = Vec::new();
        while cursor.next(&mut row, &mut Context::new(&mut host, state))? {
            state.note_shown(&row);
            rows.push(std::mem::take(&mut row));
        }
        Ok(rows)
    }
}

pub fn run_schema_command(
    action: &Action,
    arguments: Arguments,
    compiler: &Compiler,
    mut editor: Editor,
) -> Result<Summary> {
    let text = arguments.text;
    let mut summary = Summary { kind: StatementKind::Schema, ..Summary::default() };
    match action {
        Action::CreateView(command) => {
            if let Some(plan) = (CreateView { command, text, compiler }).apply(&mut editor, &mut summary.counters)? {
                summary.notifications = forecasts::notifications(
                    &command.name.text,
                    &plan.local_blueprint,
                    plan.recomputed(),
                    plan.definition.refresh,
                );
            }
        }
        Action::Schema(command) => schema::apply(command, arguments, compiler, &mut editor, &mut summary.counters)?,
        _ => unreachable!("these are no schema commands"),
    }
    Ok(summary)
}

/// A branch as a statement's query sees it.
pub(super) struct WriteHost<'a, 'w> {
    pub write: &'a mut Write<'w>,
    pub plan: &'a Gra,
    /// That of the statement.
    pub time: Moment,
    pub deletions: &'a Deletions,
    /// For one of several threads that run batches: the writer of the statement.
    pub leader: Option<&'a Writing>,
}

impl Source for WriteHost<'_, '_> {
    fn graph(&self) -> &Graph {
        self.write.writing.branch.graph()
    }

    fn view(&self, name: &str) -> Result<ViewRows> {
        self.write.writing.branch.rows_of(name, self.time, &self.write.writing.surroundings.budget)
    }

    fn kept_rows(&self, view: &str, key: &[Value], budget: &Budget) -> Result<Option<ViewRows>> {
        let snapshot = &self.write.writing.branch.for_reading_view(view, self.time);
        // Among other writers, it takes the query to tell exactly what the rows depend on.
        let keyed = snapshot.keyed(view).filter(|_| !self.write.writing.is_contended());
        keyed.map_or(Ok(None), |keyed| keyed.rows(key, snapshot, budget))
    }

    fn note_miss(&self, view: &str, key: &[Value], took: Duration) {
        self.write.writing.branch.last_updated().keyed(view).inspect(|keyed| keyed.note_miss(key, took));
    }

    fn writes(&self) -> u64 {
        self.write.writing.branch.writes()
    }

    fn deleted_relationship(&self, id: RelationshipId) -> Option<Header> {
        self.write.writing.branch.deleted_relationship(id).or_else(|| self.deletions.relationship(id))
    }
}

impl Sink for WriteHost<'_, '_> {
    fn writer(&mut self) -> &mut GraphWriter {
        self.write.writing.branch.writer()
    }

    fn update_views(&mut self) -> Result<()> {
        if self.write.writing.branch.lags() { self.write.updated().map(drop) } else { Ok(()) }
    }

    fn batches(&mut self) -> Option<&mut dyn Batcher> {
        Some(self)
    }
}

impl Batcher for WriteHost<'_, '_> {
    fn begin(&mut self) -> Result<Option<ReadSet>> {
        self.write.writing.begin(false).map(|()| self.write.writing.new_reads())
    }

    fn is_gone(&self, value: &Value) -> bool {
        let (entity, id) = match value {
            Value::Node(id) => (Entity::Node, id.0),
            Value::Relationship(id) => (Entity::Relationship, id.0),
            _ => return false,
        };
        let mut writers = self.leader.into_iter().chain([&*self.write.writing]);
        writers.any(|writing| writing.is_gone(entity, id)) && !self.deletions.contains(entity, id)
    }

    fn commit(&mut self, reads: Option<ReadSet>) -> Result<()> {
        self.write.check_new_names()?;
        if self.leader.is_some() {
            self.deletions.note(&self.write.writing.branch);
        }
        self.write.writing.commit_batch(reads, &self.plan.views)?;
        // A long load must not keep the views that are filled meanwhile from their readers.
        if self.write.writing.is_exclusive() && self.write.services.commits.fills.has_finished() {
            self.roll_back()?;
        }
        Ok(())
    }

    fn roll_back(&mut self) -> Result<bool> {
        if self.write.writing.take_back()? {
            return Ok(true);
        }
        self.write.writing.restart()?;
        self.write.attach_pending(&self.plan.views).map(|()| false)
    }

    fn side_by_side(&mut self, threads: usize, work: &(dyn Fn(&mut dyn Host) + Sync)) -> Result<()> {
        self.run_on_threads(threads, work)
    }
}

impl Host for WriteHost<'_, '_> {
    fn sink(&mut self) -> Option<&mut dyn Sink> {
        Some(self)
    }

    fn call(&mut self, procedure: &str, arguments: &[Value], state: &mut Execution) -> Result<Table> {
        let Services { commits, procedures, .. } = self.write.services;
        if let Some(body) = procedures.nesting_body(procedure) {
            return body(arguments, &mut Context::new(self, state));
        }
        if procedure == apoc::RUN_SCHEMA {
            return self.write.run_schema(arguments, state).map(|()| Table::new());
        }
        if let Some(outcome) = procedures.call_on_writer(procedure, arguments, self.writer(), state) {
            return outcome;
        }
        if !is_feed(procedure) {
            return self.write.writing.open()?.call(procedures, procedure, arguments, state);
        }
        let base = self.write.writing.branch.base();
        commits.publish_base(base)?;
        feeds::whole_answer(&commits.feeds, base, self.plan, procedure, arguments, state)
    }
}
