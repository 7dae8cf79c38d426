//! The work for schema commands that is done before they take the writer lock.
//!
//! A command first runs on a draft, which is a private copy of its transaction's catalog. All that the draft then has
//! more is built: indexes, views, indexes on views, and the check of a constraint. That follows the commits of others in
//! rounds, until few changes are left. Then one of two things happens.
//!
//! | The command | Takes effect |
//! | --- | --- |
//! | in an explicit transaction, if no data can make it fail | as it stands in the draft, which is *kept* for further commands until the transaction commits or runs another kind of statement |
//! | any other | at once: it runs again under the lock, and finds its work nearly done |
//!
//! **Invariants.**
//! - Each piece of work knows the state that it is right for, and is moved from there by the difference. So a draft that
//!   is behind, or made for another catalog, costs time and never changes a result.
//! - While a draft is kept, its transaction holds a claim, so the catalog that it was made from stays.

use std::sync::Arc;

use retegraph_query::exec::Budget;
use retegraph_storage::{Catalog, Code, ConstraintDefinition, Graph, GraphWriter, Leases, Result, Text};

use crate::branch::{Groundwork, Updated};
use crate::constraints::Suspects;
use crate::snapshot::{Snapshot, Views};
use crate::views::{Maintainer, PlannedViews, Prefilled, differing};

/// Kept views share no operators, and each command moves them all.
const MAX_KEPT_COMMANDS: usize = 64;

/// If a view that is replaced keeps so much, it is worth filling its replacement again with that freed.
const LARGE_STATE_BYTES: u64 = 4 << 20;

pub struct Draft {
    /// What it was made from.
    origin: Schema,
    /// The transaction's base and its graph.
    branch: [Graph; 2],
    /// The commit that the work has followed to.
    head: Arc<Snapshot>,
    /// That commit with the transaction's writes and the drafted catalog. It holds the leases of the new indexes' names.
    writer: GraphWriter,
    /// What a command sees. Its tables only tell which views there are.
    snapshot: Snapshot,
    pub views: PlannedViews,
    pub(super) suspects: Option<Suspects>,
    /// The outcome of the last command is known only under the lock.
    pub(super) needs_lock: bool,
    /// False once memory has run out. The maintainer frees the views that go before it fills those that come.
    builds_views: bool,
    has_changes: bool,
    /// As of the last kept command, if any has changed it.
    kept: Option<Schema>,
    kept_commands: usize,
}

struct Schema {
    catalog: Arc<Catalog>,
    views: Views,
}

impl Schema {
    fn of(snapshot: &Snapshot) -> Self {
        Self { catalog: snapshot.graph.catalog().clone(), views: snapshot.views.clone() }
    }
}

impl Draft {
    /// `graph` is the transaction's, on the commit `base`.
    pub fn new(base: &Arc<Snapshot>, graph: &Graph, leases: &Arc<Leases>) -> Self {
        Self {
            origin: Schema::of(base),
            branch: [base.graph.clone(), graph.clone()],
            head: base.clone(),
            writer: GraphWriter::among_others(graph, leases),
            snapshot: Snapshot { graph: graph.clone(), ..Snapshot::clone(base) },
            views: PlannedViews::default(),
            suspects: None,
            needs_lock: false,
            builds_views: true,
            has_changes: false,
            kept: None,
            kept_commands: 0,
        }
    }

    pub fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    /// Indexes on the graph are built here, and all else by [`Self::build`].
    pub(super) fn change(
        &mut self,
        edit: impl FnOnce(&mut Catalog),
        views: Views,
        named: Option<&Text>,
        mut budget: Budget,
    ) -> Result<()> {
        self.writer.change_catalog(edit, &mut |units| budget.spend(units))?;
        let mut snapshot = Snapshot { graph: self.writer.graph().clone(), views, ..self.snapshot.clone() };
        self.views.note(&self.origin.views, &self.snapshot, &mut snapshot, named)?;
        (self.snapshot, self.has_changes) = (snapshot, true);
        Ok(())
    }

    pub(super) fn start_check(&mut self, constraint: &ConstraintDefinition, mut budget: Budget) -> Result<()> {
        self.needs_lock = true;
        self.suspects = Some(Suspects::find(constraint, self.writer.graph(), &mut budget)?);
        Ok(())
    }

    /// Whether the last command replaces a view by one that must be filled.
    pub fn can_inherit(&self) -> bool {
        self.builds_views && self.views.replaced(&self.origin.views).next().is_some()
    }

    fn replaced_bytes(&self) -> u64 {
        self.views.replaced(&self.origin.views).map(|(_, view)| view.plan.statistics.lock().bytes()).sum()
    }

    /// Lets the views that are to be filled share state with those that they replace. `maintainer` is at `head`.
    pub fn inherit(&self, maintainer: &Maintainer, head: &Snapshot) {
        for (name, _) in self.views.replaced(&self.origin.views) {
            self.views.inherit(name, maintainer.bequeath(name, head));
        }
    }

    /// For after a command.
    pub fn build(&mut self, budget: &Budget) -> Result<()> {
        if !self.builds_views {
            return Ok(());
        }
        let may_fit_later = self.is_kept() || self.views.len() > 1 || self.replaced_bytes() > LARGE_STATE_BYTES;
        match self.views.move_to(&self.head, self.writer.graph(), budget) {
            Err(error) if error.code() == Code::OutOfMemory && may_fit_later => {
                self.views.take_fills(&self.snapshot.views);
                (self.builds_views, self.needs_lock) = (false, true);
                Ok(())
            }
            outcome => outcome,
        }
    }

    /// Follows the `newest` commits until few changes are left.
    pub fn follow(&mut self, newest: impl Fn() -> Arc<Snapshot>, budget: &Budget) -> Result<()> {
        for _ in 0..Prefilled::MAX_ROUNDS {
            let head = newest();
            let writes = head.graph.element_writes().abs_diff(self.head.graph.element_writes());
            if head.version == self.head.version
                || !self.move_to(head, budget)?
                || writes <= Prefilled::FEW_CHANGES as u64
            {
                break;
            }
        }
        Ok(())
    }

    /// Builds there. Returns false if the transaction's writes do not fit on `head`. It will learn of that by itself.
    pub fn move_to(&mut self, head: Arc<Snapshot>, budget: &Budget) -> Result<bool> {
        let [base, own] = &self.branch;
        let graph =
            if own.shares_elements_with(base) { Ok(head.graph.clone()) } else { own.rebased(base, &head.graph) };
        let Ok(graph) = graph else { return Ok(false) };
        let (earlier, mut budget) = (self.writer.graph().clone(), budget.clone());
        self.writer.restart(&graph);
        let edit = |catalog: &mut Catalog| catalog.clone_from(earlier.catalog());
        self.writer.change_catalog_after(Some(&earlier), edit, &mut |units| budget.spend(units))?;
        (self.head, self.snapshot.graph) = (head, self.writer.graph().clone());
        if let Some(suspects) = &mut self.suspects {
            suspects.move_to(self.writer.graph(), &mut budget)?;
        }
        self.build(&budget).map(|()| true)
    }

    /// Whether the last command may take effect later.
    pub fn can_be_kept(&self) -> bool {
        !self.needs_lock && self.views.is_certain() && self.kept_commands < MAX_KEPT_COMMANDS
    }

    pub fn is_made_from(&self, catalog: &Arc<Catalog>) -> bool {
        Arc::ptr_eq(&self.origin.catalog, catalog)
    }

    pub fn keep(&mut self) {
        self.kept = self.has_changes.then(|| Schema::of(&self.snapshot));
        self.kept_commands += 1;
    }

    pub fn is_kept(&self) -> bool {
        self.kept_commands > 0
    }

    /// False if its kept commands have found nothing to do.
    pub fn has_kept_changes(&self) -> bool {
        self.kept.is_some()
    }

    /// Gives the branch the outcome of all kept commands at one stroke.
    pub fn apply_kept(&mut self, branch: &mut Updated) -> Result<()> {
        self.kept_commands = 0;
        let Some(kept) = self.kept.take() else { return Ok(()) };
        // The views that stay may have lost or regained their rows since.
        let mut views = branch.snapshot().views.clone();
        for (name, _) in differing(&self.origin.views, &kept.views) {
            views.remove(name);
        }
        for (name, view) in differing(&kept.views, &self.origin.views) {
            views.insert(name.clone(), view.clone());
        }
        let groundwork = self.groundwork_for(&views);
        branch.change_views(|catalog| catalog.clone_from(&kept.catalog), views, groundwork)
    }

    /// For a branch that is to get these `views`.
    pub(super) fn groundwork_for(&mut self, views: &Views) -> Groundwork {
        Groundwork {
            indexed_graph: Some(self.writer.graph().clone()),
            indexed_tables: self.views.indexed_tables(views),
            prefilled: self.views.take_fills(views),
        }
    }
}
