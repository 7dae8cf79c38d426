//! A write transaction's private graph and views, and how they are committed or undone.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use foldhash::HashMap;
use retegraph_ivm::Network;
use retegraph_query::exec::{Budget, Execution, Host};
use retegraph_query::functions::Clock;
use retegraph_query::gra::Gra;
use retegraph_query::rows::ViewRows;
use retegraph_storage::{Catalog, ChangeSet, Graph, GraphWriter, Relationship, RelationshipId, Result, Text, Value};

use crate::database::Shared;
use crate::snapshot::Snapshot;
use crate::{cluster, constraints, feeds, triggers, view_fill, view_schema};

/// What the writer lock guards.
pub struct Writer {
    pub network: Network,
    /// The newest commit. It may not be durable yet.
    pub head: Arc<Snapshot>,
}

pub struct OpenWrite {
    pub writer: Box<Writer>,
    pub graph: GraphWriter,
    /// The graph that the network has last seen, with the views as they then were.
    pub synced: Snapshot,
    /// For each trigger that has started since the head, the state whose rows it does not fire for.
    pub trigger_starts: HashMap<Text, Arc<Snapshot>>,
    /// The write counts of `graph` at the last sync and at the head.
    synced_writes: u64,
    committed_writes: u64,
    rollbacks: u64,
}

impl OpenWrite {
    pub fn new(writer: Box<Writer>) -> Box<Self> {
        let synced = Snapshot::clone(&writer.head);
        Box::new(Self {
            graph: GraphWriter::new(synced.graph.clone()),
            synced,
            writer,
            trigger_starts: HashMap::default(),
            synced_writes: 0,
            committed_writes: 0,
            rollbacks: 0,
        })
    }

    /// Carries the writes since the last call through the network.
    pub fn sync(&mut self, budget: &Budget) -> Result<()> {
        if self.graph.writes() == self.synced_writes {
            return Ok(());
        }
        let Snapshot { graph: seen, tables, .. } = &mut self.synced;
        let has_watchers = !tables.is_empty() || !seen.catalog().constraints.is_empty();
        if has_watchers {
            let changes = ChangeSet::between(seen, self.graph.graph());
            constraints::check_uniqueness(&changes)?;
            self.writer.network.propagate(&changes, tables, budget.clone(), &mut |_, _| {})?;
        }
        (*seen, self.synced_writes) = (self.graph.graph().clone(), self.graph.writes());
        Ok(())
    }

    pub fn catalog(&self) -> &Catalog {
        self.graph.graph().catalog()
    }

    pub fn trigger_start(&self, trigger: &str) -> &Arc<Snapshot> {
        self.trigger_starts.get(trigger).unwrap_or(&self.writer.head)
    }

    /// The last step before a commit: fires the triggers, and then checks what must hold at commit.
    pub fn settle(&mut self, shared: &Shared, budget: &Budget, clock: Clock) -> Result<()> {
        self.sync(budget)?;
        if self.graph.writes() == self.committed_writes {
            return Ok(());
        }
        triggers::fire_all(self, shared, budget, clock)?;
        self.graph.check_deleted_nodes()?;
        constraints::check_existence(&self.writer.head.graph, self.graph.graph())?;
        view_schema::check_constraints(&self.synced, &self.writer.head)
    }

    /// Edits the catalog of a write that is in sync.
    pub fn change_catalog(&mut self, change: impl FnOnce(&mut Catalog)) -> Result<()> {
        self.graph.change_catalog(change)?;
        (self.synced.graph, self.synced_writes) = (self.graph.graph().clone(), self.graph.writes());
        Ok(())
    }

    /// Makes the writes so far, which must be settled, the new head, and hands it to the store.
    /// `is_last` frees the ids of deleted elements, which rows of a running statement could still hold.
    pub fn commit(&mut self, shared: &Shared, is_last: bool) -> Result<Arc<Snapshot>> {
        if self.graph.writes() != self.committed_writes {
            self.trigger_starts.clear();
            self.committed_writes = self.graph.writes();
            if is_last {
                self.synced.graph =
                    std::mem::replace(&mut self.graph, GraphWriter::new(self.synced.graph.clone())).finish();
            }
            self.synced.version += 1;
            if let Some(store) = &shared.store {
                store.submit(self.synced.version, self.synced.graph.clone())?;
            }
            self.writer.head = Arc::new(self.synced.clone());
            shared.feeds.committed(self.writer.head.clone());
        }
        Ok(self.writer.head.clone())
    }

    /// Undoes all since the head, by running the reverse change through the network.
    fn undo(&mut self) {
        let Writer { network, head } = &mut *self.writer;
        let is_from_head =
            |name: &Text| head.views.get(name).zip(self.synced.views.get(name)).is_some_and(|(a, b)| Arc::ptr_eq(a, b));
        if !self.synced.views.ptr_eq(&head.views) {
            let strangers: Vec<Text> = network.view_names().filter(|name| !is_from_head(name)).cloned().collect();
            strangers.iter().for_each(|name| network.remove(name));
        }
        let reversed = catch_unwind(AssertUnwindSafe(|| {
            let changes = ChangeSet::between(&self.synced.graph, &head.graph);
            network.propagate(&changes, &mut self.synced.tables, Budget::default(), &mut |_, _| {})
        }));
        if reversed.is_err() {
            *network = Network::default();
        }
        self.synced = Snapshot::clone(head);
        self.trigger_starts.clear();
        (self.graph, self.synced_writes, self.committed_writes) = (GraphWriter::new(head.graph.clone()), 0, 0);
    }

    /// Refills the views that a rollback has left out of the network: those it dropped, or whose update it stopped.
    /// Cluster views that their workers have lost, or cannot fill soon, get stand-ins. Call it before any write.
    pub fn restore_views(&mut self, shared: &Shared) -> Result<()> {
        for (view, cause) in self.writer.network.remove_lost_views() {
            self.synced.tables.get_mut(&view).into_iter().for_each(|rows| rows.add_error(cause.clone(), 1));
            self.keep_views_on_rollback();
        }
        if self.writer.network.view_count() == self.synced.views.len() {
            return Ok(());
        }
        let (mut refilled, soon) = (self.synced.clone(), cluster::refill_budget(shared.options.workers.as_ref()));
        let outcome = view_fill::fill_missing(&mut refilled, &mut self.writer.network, &Budget::default(), Some(&soon));
        // Any other view has the rows that it had, and a reader of those should not see a change.
        for (view, rows) in refilled.tables.iter().filter(|(_, rows)| rows.outage().is_some()) {
            self.synced.tables.insert(view.clone(), rows.clone());
            self.keep_views_on_rollback();
            shared.repairs.await_commit(self.synced.version + 1);
        }
        outcome
    }

    /// Makes the views' tables those of the head. The graph must still be the head's.
    pub fn keep_views_on_rollback(&mut self) {
        self.writer.head = Arc::new(self.synced.clone());
    }

    pub fn roll_back(mut self) -> Box<Writer> {
        self.undo();
        self.writer
    }
}

/// An open write as a statement sees it.
pub struct WriteHost<'a> {
    pub write: &'a mut OpenWrite,
    pub shared: &'a Shared,
    pub plan: &'a Gra,
    pub budget: Budget,
    pub clock: Clock,
    /// For a trigger on a removed row: its elements as they last were.
    pub former: Option<Arc<Graph>>,
}

impl Host for WriteHost<'_> {
    fn graph(&self) -> &Graph {
        self.write.graph.graph()
    }

    fn view(&mut self, name: &str) -> Result<ViewRows> {
        self.write.sync(&self.budget)?;
        self.write.synced.view_rows(name)
    }

    fn call(&mut self, procedure: &str, arguments: &[Value], state: &mut Execution) -> Result<Vec<Vec<Value>>> {
        if feeds::is_feed(procedure) {
            let head = &self.write.writer.head;
            self.shared.publish(head.clone())?;
            return feeds::whole_answer(&self.shared.feeds, head, self.plan, procedure, arguments, state);
        }
        self.write.sync(&self.budget)?;
        self.shared.procedures.call(procedure, arguments, &self.write.synced, state)
    }

    fn call_writing(&mut self, procedure: &str, arguments: &[Value], state: &mut Execution) -> Result<Vec<Vec<Value>>> {
        self.shared.procedures.writing_body(procedure)?(arguments, &mut self.write.graph, state)
    }

    fn former_elements(&self) -> Option<&Graph> {
        self.former.as_deref()
    }

    fn writer(&mut self) -> Result<&mut GraphWriter> {
        Ok(&mut self.write.graph)
    }

    fn writes(&self) -> u64 {
        // A batch that is rolled back starts the graph's own count afresh.
        self.write.graph.writes() + (self.write.rollbacks << 48)
    }

    fn deleted_relationship(&self, id: RelationshipId) -> Option<&Relationship> {
        self.write.graph.deleted_relationship(id)
    }

    fn commit_batch(&mut self) -> Result<()> {
        self.write.settle(self.shared, &self.budget, self.clock)?;
        self.shared.publish(self.write.commit(self.shared, false)?)
    }

    fn roll_back_batch(&mut self) -> Result<()> {
        self.write.undo();
        self.write.rollbacks += 1;
        self.write.restore_views(self.shared)
    }
}
