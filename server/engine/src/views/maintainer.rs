//! The maintainer owns the Rete network, and does one thing: it moves to a state, and gives the views' rows there.
//!
//! **States.** A [`State`] is a graph, with its catalog and its time, and the views that it is to have. The maintainer is always
//! *at* one graph, and has the operators of some views attached. A write, a tick, a rollback, `CREATE VIEW`, `DROP VIEW` and the
//! loss of a worker are all moves to another state.
//!
//! **Invariant.** Each attached operator holds exactly what a fresh fill on the maintainer's graph would give it.
//! It holds because an operator's output depends on the graph alone, never on statistics, history or free memory.
//! So the way to a state does not matter: a move back is the reverse change, and so is a move to another branch.
//!
//! **Tables belong to snapshots.** The maintainer keeps no rows. A move starts from a snapshot, and edits that
//! snapshot's tables. Going there and back would give equal rows in new pages, while validation, constraints and
//! triggers take pointer identity for "unchanged". So on the way *back* to a snapshot only the operators move, and its
//! tables stay as they are.
//!
//! **A move that is cut short** detaches every view whose operators may be half updated. The maintainer is then at the
//! snapshot that the move started from. The snapshot that was being edited must be thrown away, and all others stay
//! right. The next move fills what is detached, or leaves it to the background, as its [`FillFor`] says.
//!
//! **A view without rows**, which is pending, filling or failed, has a stand-in attached. That is the one operator which does
//! depend on history: it adds an error to the table for each change that could have reached the view, so "unchanged"
//! keeps its meaning.
//!
//! **A commit that looks refused** need not reach the views that no rule depends on. [`Maintainer::move_rules_first`]
//! can leave those *held back* at the snapshot that it started from. Only [`Maintainer::move_rules_only`] goes on from
//! there. Any other move first takes the rules' operators back to the others.
//!
//! **A view that is renamed,** or replaced by one with the same operators, hands those and its table over to its
//! [successor](super::succession). A move back hands them back.
//!
//! **A deferred view, or one with parameters,** is attached by its name alone, so no move does any work for it.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use imbl::ordmap::DiffItem;
use retegraph_ivm::{Inheritance, Network, Reach, Reached, Tables, ViewTables, map_in_parallel};
use retegraph_query::exec::Budget;
use retegraph_storage::{Catalog, ChangeSet, Code, Error, Graph, Result, Text};

use super::fill::{FillFor, Filled, as_failure, fill_or_fail, stand_in, state_after_failure};
use super::succession::successors;
use super::{Prefilled, Upkeep, indexes};
use crate::snapshot::{Snapshot, View, ViewState, Views};
use crate::times::WriteTimes;

pub struct Maintainer {
    network: Network,
    graph: Graph,
    /// The views whose operators are in the network. None is unfilled.
    attached: Views,
    /// The catalog whose rules the network's leading operators serve.
    leaders_for: Weak<Catalog>,
    /// Where the other operators are, if not at `graph`.
    held_back_at: Option<Snapshot>,
    /// How long it has carried changes, since the times were last taken.
    recent_time: Duration,
    pub upkeep: Upkeep,
}

/// Where a move is to end.
pub struct State<'a> {
    pub graph: &'a Graph,
    pub views: Views,
    /// Of the views that are unfilled, those whose fill is mostly done.
    pub prefilled: Vec<Prefilled>,
    pub fill_for: FillFor,
}

impl<'a> State<'a> {
    pub fn new(graph: &'a Graph, views: Views, fill_for: FillFor) -> Self {
        Self { graph, views, prefilled: Vec::new(), fill_for }
    }
}

impl Maintainer {
    pub fn new(upkeep: Upkeep) -> Self {
        Self {
            network: Network::default(),
            graph: Graph::default(),
            attached: Views::new(),
            leaders_for: Weak::new(),
            held_back_at: None,
            recent_time: Duration::ZERO,
            upkeep,
        }
    }

    /// Whether a move there would find nothing to do. It takes O(1), and may say no in vain.
    pub fn is_at(&self, graph: &Graph, views: &Views) -> bool {
        self.attached.ptr_eq(views) && self.graph.is_clone_of(graph) && self.held_back_at.is_none()
    }

    /// Turns `snapshot` into the snapshot of `target`. The table of a view that no change reaches stays the same.
    pub fn move_to(&mut self, snapshot: &mut Snapshot, target: State, budget: &Budget) -> Result<()> {
        let State { graph, mut views, prefilled, fill_for } = target;
        self.rejoin_held_back();
        self.detach_all_but(&views);
        self.return_to(snapshot);
        let has_same_rows = snapshot.graph.has_rows_of(graph);
        if !has_same_rows && self.network.has_operators() {
            self.propagate(snapshot, graph, Reach::All, budget)?;
            self.fail_reached_losses(snapshot, &mut views);
        }
        self.graph = graph.clone();
        let old_graph = std::mem::replace(&mut snapshot.graph, graph.clone());
        let old_views = std::mem::replace(&mut snapshot.views, views);
        if !self.attached.ptr_eq(&snapshot.views) || !old_views.ptr_eq(&snapshot.views) {
            let inherit = |(old, new): (Text, Text)| (new, snapshot.tables[&old].clone());
            let inherited: Vec<_> = self.hand_over(&snapshot.views).into_iter().map(inherit).collect();
            for (name, old) in differing(&old_views, &self.attached) {
                let is_still_right = has_same_rows && snapshot.views.get(name) == Some(old);
                if !is_still_right && !self.attached.contains_key(name) {
                    snapshot.tables.remove(name);
                }
            }
            for (name, table) in inherited {
                snapshot.views.insert(name.clone(), self.attached[&name].clone());
                snapshot.tables.insert(name.clone(), table);
                indexes::update(&name, snapshot, budget)?;
            }
            self.fill_missing(snapshot, prefilled, &fill_for, budget)?;
            self.attached = snapshot.views.clone();
        }
        self.copy_deadlines(snapshot);
        if !Arc::ptr_eq(old_graph.catalog(), graph.catalog()) {
            indexes::update_changed(old_graph.catalog(), snapshot, budget)?;
        }
        Ok(())
    }

    /// Moves to `graph`, with the views of constraints and triggers first. If `is_refused` then holds of the tables, the
    /// others are held back, and it returns the last snapshot in which all tables are right.
    pub fn move_rules_first(
        &mut self,
        snapshot: &mut Snapshot,
        graph: &Graph,
        is_refused: &dyn Fn(&ViewTables) -> bool,
        budget: &Budget,
    ) -> Result<Option<Snapshot>> {
        if !self.can_lead_with_rules(snapshot, graph) {
            let target = State::new(graph, snapshot.views.clone(), FillFor::Statement);
            return self.move_to(snapshot, target, budget).map(|()| None);
        }
        let before = snapshot.clone();
        let reached = self.propagate(snapshot, graph, Reach::AllUnless(is_refused), budget)?;
        self.graph = graph.clone();
        snapshot.graph = graph.clone();
        if reached == Reached::Leaders {
            self.held_back_at = Some(before.clone());
            return Ok(Some(before));
        }
        if self.network.remote_views().next().is_some() {
            let mut views = snapshot.views.clone();
            self.fail_reached_losses(snapshot, &mut views);
            self.move_to(snapshot, State::new(graph, views, FillFor::Statement), budget)?;
        }
        Ok(None)
    }

    /// Not if the move has more to do than carry a change. A view that loses its workers would give it more.
    fn can_lead_with_rules(&mut self, snapshot: &Snapshot, graph: &Graph) -> bool {
        let catalog = graph.catalog();
        let is_plain = self.is_at(&snapshot.graph, &snapshot.views) && Arc::ptr_eq(snapshot.graph.catalog(), catalog);
        if !is_plain || !self.network.has_operators() {
            return false;
        }
        if !self.network.has_leaders() || self.leaders_for.as_ptr() != Arc::as_ptr(catalog) {
            self.network.choose_leaders(snapshot.views_of_rules());
            self.leaders_for = Arc::downgrade(catalog);
        }
        !self.network.has_remote_leader()
    }

    /// While the other views are held back. `snapshot` is that of the last move, and `graph` has the same catalog.
    pub fn move_rules_only(&mut self, snapshot: &mut Snapshot, graph: &Graph, budget: &Budget) -> Result<()> {
        debug_assert!(self.held_back_at.is_some() && self.graph.is_clone_of(&snapshot.graph));
        self.propagate(snapshot, graph, Reach::Leaders, budget)?;
        self.graph = graph.clone();
        snapshot.graph = graph.clone();
        Ok(())
    }

    fn rejoin_held_back(&mut self) {
        if let Some(snapshot) = self.held_back_at.take() {
            self.undo_to(&snapshot, Reach::Leaders);
        }
    }

    /// Updates the snapshot's tables, and leaves its graph to the caller.
    fn propagate(&mut self, snapshot: &mut Snapshot, graph: &Graph, reach: Reach, budget: &Budget) -> Result<Reached> {
        let started = Instant::now();
        let changes = ChangeSet::between(&snapshot.graph, graph);
        let outcome = self.network.propagate(&changes, Tables::Update(&mut snapshot.tables), reach, budget.clone());
        self.recent_time += started.elapsed();
        self.copy_deadlines(snapshot);
        outcome.inspect_err(|_| self.forget_detached())
    }

    fn copy_deadlines(&self, snapshot: &mut Snapshot) {
        if !snapshot.deadlines.is_empty() || !self.network.deadlines().is_empty() {
            snapshot.deadlines.clone_from(self.network.deadlines());
        }
    }

    /// The first half of every move.
    fn return_to(&mut self, snapshot: &Snapshot) {
        self.hand_over(&snapshot.views);
        self.undo_to(snapshot, Reach::All);
    }

    /// Views that cannot go back within the limits of a statement are detached.
    fn undo_to(&mut self, snapshot: &Snapshot, reach: Reach) {
        if self.graph.has_rows_of(&snapshot.graph) {
            return;
        }
        let old = std::mem::replace(&mut self.graph, snapshot.graph.clone());
        if !self.network.has_operators() {
            return;
        }
        let started = Instant::now();
        let outcome = catch_unwind(AssertUnwindSafe(|| {
            let changes = ChangeSet::between(&old, &snapshot.graph);
            self.network.propagate(&changes, Tables::Known(&snapshot.tables), reach, self.upkeep.undo_budget())
        }));
        self.recent_time += started.elapsed();
        match outcome {
            Ok(Ok(_)) => {}
            Ok(Err(_)) => self.forget_detached(),
            Err(_panic) => self.detach_all(),
        }
    }

    pub fn recent_time(&self) -> Duration {
        self.recent_time
    }

    /// Adds its recent time to `times`. Telling the views apart is work too, so that is done only from `itemized_from` on.
    pub fn take_times(&mut self, times: &mut WriteTimes, itemized_from: Duration) {
        let recent_time = std::mem::take(&mut self.recent_time);
        times.views += recent_time;
        if recent_time >= itemized_from {
            times.add_by_view(self.network.recent_times());
        }
        self.network.forget_recent_times();
    }

    /// After a panic, when any operator may be half updated.
    pub fn detach_all(&mut self) {
        self.network = Network::default();
        self.attached = Views::new();
        self.held_back_at = None;
    }

    /// `views`, in which those whose workers have lost them are failed.
    pub fn with_losses(&self, views: &Views) -> Views {
        let mut views = views.clone();
        for name in self.network.remote_views() {
            if let Some(view) = views.get(name).filter(|view| self.attached.get(name) == Some(view))
                && let Some(cause) = self.network.loss(name)
            {
                views.insert(name.clone(), view.with_state(ViewState::Failed(cause)));
            }
        }
        views
    }

    /// A cluster view that loses its workers during a change gets an error in place of its delta.
    fn fail_reached_losses(&mut self, snapshot: &Snapshot, views: &mut Views) {
        for name in self.network.remote_views() {
            if let Some(cause) = snapshot.tables[name].outage() {
                views.insert(name.clone(), views[name].with_state(ViewState::Failed(cause.clone())));
            }
        }
        self.detach_all_but(views);
    }

    /// Afterwards all attached views are among `kept`. Returns the names of those that have handed over, and to whom.
    fn hand_over(&mut self, kept: &Views) -> Vec<(Text, Text)> {
        self.detach_all_but(kept);
        if self.attached.ptr_eq(kept) {
            return Vec::new();
        }
        let names: Vec<(Text, Text)> = successors(&self.attached, kept).into_iter().collect();
        self.network.rename(&names);
        let gone: Vec<Option<View>> = names.iter().map(|(old, _)| self.attached.remove(old)).collect();
        for ((_, name), old) in names.iter().zip(gone.iter().flatten()) {
            let heir = kept[name].with_state(ViewState::Ready);
            let statistics = old.plan.statistics.lock().described_by(&heir.plan.blueprint);
            *heir.plan.statistics.lock() = statistics;
            self.attached.insert(name.clone(), heir);
        }
        names
    }

    /// The state of a view of `snapshot`, at which the maintainer must be.
    pub fn bequeath(&self, name: &str, snapshot: &Snapshot) -> Option<Inheritance> {
        let view = self.attached.get(name).filter(|view| view.state == ViewState::Ready)?;
        Some(self.network.bequeath(name, view.plan.blueprint.clone(), self.graph.clone(), snapshot.tables.clone()))
    }

    /// It spares those that have a successor. A view that is detached takes those that read it along.
    fn detach_all_but(&mut self, kept: &Views) {
        if self.attached.ptr_eq(kept) {
            return;
        }
        let spared = successors(&self.attached, kept);
        let going = differing(&self.attached, kept).map(|(name, _)| name);
        let unwanted: Vec<Text> = going.filter(|name| !spared.contains_key(*name)).cloned().collect();
        for name in &unwanted {
            self.network.remove(name);
            self.attached.remove(name);
        }
        if self.attached.len() > self.network.view_count() {
            self.forget_detached();
        }
    }

    fn forget_detached(&mut self) {
        let detached: Vec<Text> = self.attached.keys().filter(|name| !self.network.has_view(name)).cloned().collect();
        for name in detached {
            self.attached.remove(&name);
        }
    }

    /// Views that do not read each other are filled side by side.
    fn fill_missing(
        &mut self,
        snapshot: &mut Snapshot,
        prefilled: Vec<Prefilled>,
        fill_for: &FillFor,
        budget: &Budget,
    ) -> Result<()> {
        let mut by_plan: HashMap<_, _> = prefilled.into_iter().map(|view| (Arc::as_ptr(&view.plan), view)).collect();
        for layer in missing_in_layers(&snapshot.views, &self.attached) {
            let mut names = Vec::new();
            for name in layer {
                if snapshot.views[&name].plan.keeps_own_operators() {
                    self.attach_by_name(name, snapshot, budget)?;
                    continue;
                }
                let Some(prefilled) = by_plan.remove(&Arc::as_ptr(&snapshot.views[&name].plan)) else {
                    names.push(name);
                    continue;
                };
                let filled = finish_prefill(&name, prefilled, snapshot, fill_for, budget)?;
                self.attach(name, filled, snapshot, budget)?;
            }
            let all_filled = map_in_parallel(names.len(), |at| fill_or_fail(&names[at], snapshot, fill_for, budget));
            for (name, filled) in names.into_iter().zip(all_filled) {
                self.attach(name, filled?, snapshot, budget)?;
            }
        }
        self.network.form_families(&snapshot.graph)
    }

    /// A deferred view's table only fails. It has the view's indexes, so that they are checked against the columns.
    fn attach_by_name(&mut self, name: Text, snapshot: &mut Snapshot, budget: &Budget) -> Result<()> {
        let mut view = snapshot.views[&name].with_state(ViewState::Ready);
        let mut table = view.plan.blueprint.empty_table();
        if view.plan.deferred.is_some() {
            view.state = ViewState::Deferred;
            table.add_error(Error::new(Code::ViewRebuilding, "A deferred view could not catch up. Try again soon"), 1);
        }
        self.network
            .attach_without_operators(name.clone(), view.plan.timing.is_some() && view.plan.recomputed().is_none());
        self.attached.insert(name.clone(), view.clone());
        if snapshot.views[&name] != view {
            snapshot.views.insert(name.clone(), view);
        }
        snapshot.tables.insert(name.clone(), table);
        indexes::update(&name, snapshot, budget)
    }

    fn attach(&mut self, name: Text, filled: Filled, snapshot: &mut Snapshot, budget: &Budget) -> Result<()> {
        let Filled { operators, state } = filled;
        let view = snapshot.views[&name].with_state(state);
        let rows = operators.rows.clone();
        *view.plan.statistics.lock() = self.network.attach(name.clone(), operators);
        self.attached.insert(name.clone(), view.clone());
        // If the view had only lost its operators, it has the rows that it had, and their readers must see no change.
        if snapshot.views[&name] == view && snapshot.tables.contains_key(&name) {
            return Ok(());
        }
        snapshot.views.insert(name.clone(), view);
        snapshot.tables.insert(name.clone(), rows);
        indexes::update(&name, snapshot, budget)
    }
}

/// The views that are not attached. Each reads only attached ones, and those of earlier layers.
pub(super) fn missing_in_layers(views: &Views, attached: &Views) -> Vec<Vec<Text>> {
    let is_missing = |name: &&Text| !attached.contains_key(*name);
    let mut awaited_sources = HashMap::<&Text, usize>::default();
    let mut readers = HashMap::<&Text, Vec<&Text>>::default();
    let mut layer = Vec::new();
    for name in differing(views, attached).map(|(name, _)| name).filter(is_missing) {
        for source in views[name].plan.sources.iter().filter(is_missing) {
            *awaited_sources.entry(name).or_default() += 1;
            readers.entry(source).or_default().push(name);
        }
        if !awaited_sources.contains_key(name) {
            layer.push(name.clone());
        }
    }
    let mut layers = Vec::new();
    while !layer.is_empty() {
        let mut next = Vec::new();
        for reader in layer.iter().filter_map(|name| readers.get(name)).flatten() {
            let awaited = awaited_sources.entry(reader).or_default();
            *awaited -= 1;
            if *awaited == 0 {
                next.push((*reader).clone());
            }
        }
        layers.push(std::mem::replace(&mut layer, next));
    }
    layers
}

/// The views that `others` lacks, or has in another form. It skips what the two maps share, so one of many views is
/// created or dropped at a cost that follows the change.
pub fn differing<'a>(views: &'a Views, others: &'a Views) -> impl Iterator<Item = (&'a Text, &'a View)> {
    views.diff(others).filter_map(|item| match item {
        DiffItem::Remove(name, view) | DiffItem::Update { old: (name, view), .. } => Some((name, view)),
        DiffItem::Add(..) => None,
    })
}

fn finish_prefill(
    name: &str,
    prefilled: Prefilled,
    snapshot: &Snapshot,
    fill_for: &FillFor,
    budget: &Budget,
) -> Result<Filled> {
    let operators = match (prefilled.catch_up(snapshot, budget), fill_for) {
        (Ok(operators), _) => operators,
        (Err(error), FillFor::Statement) => return Err(error),
        (Err(error), FillFor::Database { .. }) => {
            return stand_in(name, state_after_failure(&snapshot.views[name], as_failure(error)), snapshot);
        }
    };
    match operators.rows.outage() {
        Some(cause) => stand_in(name, ViewState::Failed(cause.clone()), snapshot),
        None => Ok(Filled { operators, state: ViewState::Ready }),
    }
}
