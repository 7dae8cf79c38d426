//! The graph and every view's rows at one moment. Cloning is O(1).

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use imbl::OrdMap;
use retegraph_ivm::{Blueprint, Deadlines, ViewStatistics, ViewTables};
use retegraph_query::exec::{Source, no_such_view_among};
use retegraph_query::plan::Timing;
use retegraph_query::plan::gra::{Column, Gra, Naming};
use retegraph_query::rows::{Row, RowOrder, ViewRows};
use retegraph_storage::{
    ChangeSet, Engine, Error, Graph, Moment, Name, Read, ReadSet, Result, Text, Value, ViewDefinition,
};

use crate::deferred::Deferred;
use crate::keyed::Keyed;
use crate::pending::Pending;

pub type Views = OrdMap<Text, View>;

pub fn no_such_view(name: &str, views: &Views) -> retegraph_storage::Error {
    no_such_view_among(name, views.keys().map(|name| &**name))
}
pub type Triggers = OrdMap<Text, Arc<Gra>>;

#[derive(Clone)]
pub struct Snapshot {
    /// The number of the commit that it is, or that it started from.
    pub version: u64,
    pub graph: Graph,
    pub views: Views,
    pub tables: ViewTables,
    /// A table is right from the graph's time until its deadline here, if it has one.
    pub deadlines: Deadlines,
    pub triggers: Triggers,
}

#[derive(Clone)]
pub struct View {
    pub plan: Arc<ViewPlan>,
    pub state: ViewState,
}

#[derive(Clone, PartialEq)]
pub enum ViewState {
    /// The move of the maintainer that meets it fills it, so no reader meets this state.
    Unfilled,
    /// It has had no rows since the start. Its table is a stand-in's, which no statement gets to read.
    Pending(Arc<Pending>),
    /// Its rows are worked out for whoever asks. Its table has none, and no statement gets to read that.
    Deferred,
    /// Its table has the rows of its query, or the errors that the query raises. That of a view with parameters is empty.
    Ready,
    /// Its operators are lost, or those of a view which it reads, and are being filled in the background.
    /// A statement waits for that if it can, and else its table raises this error.
    Filling(Error),
    /// The last attempt to fill it has failed. Its table raises this error until a later one succeeds.
    Failed(Error),
}

impl ViewState {
    /// What a statement that reads it gets in place of rows.
    pub fn outage(&self) -> Option<&Error> {
        match self {
            Self::Filling(cause) | Self::Failed(cause) => Some(cause),
            Self::Unfilled | Self::Pending(_) | Self::Deferred | Self::Ready => None,
        }
    }
}

/// A compiled view.
pub struct ViewPlan {
    pub definition: ViewDefinition,
    pub query: Arc<Gra>,
    pub columns: Arc<[Column]>,
    pub order: RowOrder,
    pub labels: Vec<Vec<Name>>,
    /// The views that it reads.
    pub sources: Vec<Text>,
    pub naming: Naming,
    pub blueprint: Arc<Blueprint>,
    /// The same as `blueprint`, but for a cluster view. It tells most closely which changes can reach the view.
    pub local_blueprint: Arc<Blueprint>,
    pub statistics: parking_lot::Mutex<ViewStatistics>,
    /// Present if its definition says so, or if it reads a deferred view.
    pub deferred: Option<Deferred>,
    /// Present if it has parameters. It is then not deferred.
    pub keyed: Option<Arc<Keyed>>,
    /// Present if its rows depend on the clock.
    pub timing: Option<Arc<Timing>>,
    /// For such a view that the maintainer keeps: operators for the readers whose time is past its table's deadline.
    pub ahead: Option<Deferred>,
    pub compiled_at: Moment,
    /// Those of a view without parameters. The others count by key.
    pub hits: AtomicU64,
    pub misses: AtomicU64,
}

impl ViewPlan {
    /// The time spent filling and updating it.
    pub fn time(&self) -> Duration {
        match (&self.deferred, &self.keyed) {
            (Some(deferred), _) => deferred.time(),
            (_, Some(keyed)) => keyed.figures().upkeep,
            (None, None) => self.statistics.lock().time(),
        }
    }

    /// Whether its operators are outside the maintainer.
    pub fn keeps_own_operators(&self) -> bool {
        self.deferred.is_some() || self.keyed.is_some()
    }

    /// Whether the maintainer can give it the operators and the rows of `other`, if both read the same views.
    pub fn can_succeed(&self, other: &Self) -> bool {
        let is_plain = |plan: &Self| !plan.keeps_own_operators() && plan.definition.engine == Engine::Local;
        is_plain(self) && is_plain(other) && self.blueprint.has_operators_of(&other.blueprint)
    }

    /// The reason, if it keeps no rows and each read runs its query.
    pub fn recomputed(&self) -> Option<&str> {
        self.timing.as_ref()?.recomputed.as_deref()
    }

    /// The first that is computed on reading.
    pub fn computed_column(&self) -> Option<&Text> {
        Some(&self.columns[self.timing.as_ref()?.first_formula()?].name)
    }

    /// The operators as they run, with their figures.
    pub fn network(&self) -> (Arc<Blueprint>, ViewStatistics) {
        let running = self.keyed.as_ref().and_then(|keyed| keyed.network());
        running.unwrap_or_else(|| (self.blueprint.clone(), self.statistics.lock().clone()))
    }
}

impl View {
    pub fn unfilled(plan: Arc<ViewPlan>) -> Self {
        Self { plan, state: ViewState::Unfilled }
    }

    pub fn with_state(&self, state: ViewState) -> Self {
        Self { plan: self.plan.clone(), state }
    }

    pub fn pending(&self) -> Option<&Arc<Pending>> {
        if let ViewState::Pending(pending) = &self.state { Some(pending) } else { None }
    }

    /// `None` too in a snapshot that has been lent its rows.
    pub fn deferred(&self) -> Option<&Deferred> {
        self.plan.deferred.as_ref().or(self.plan.ahead.as_ref()).filter(|_| self.state == ViewState::Deferred)
    }

    /// Whether its rows, if any, are kept outside the snapshot.
    pub fn needs_lending(&self) -> bool {
        matches!(self.state, ViewState::Pending(_) | ViewState::Deferred)
    }

    pub fn has_plan_of(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.plan, &other.plan)
    }

    /// Whether the stored rows of the two can be compared.
    pub fn has_columns_of(&self, other: &Self) -> bool {
        let [own, others] = [self, other].map(|view| {
            let formula = |column| view.plan.timing.as_ref().and_then(|timing| timing.formula(column));
            view.plan.columns.iter().enumerate().map(move |(at, column)| (&column.name, formula(at)))
        });
        self.has_plan_of(other) || (own.eq(others) && self.plan.keyed.is_some() == other.plan.keyed.is_some())
    }
}

impl PartialEq for View {
    fn eq(&self, other: &Self) -> bool {
        self.has_plan_of(other) && self.state == other.state
    }
}

impl Snapshot {
    pub fn new(version: u64, graph: Graph) -> Self {
        Self {
            version,
            graph,
            views: OrdMap::new(),
            tables: ViewTables::new(),
            deadlines: OrdMap::new(),
            triggers: OrdMap::new(),
        }
    }

    pub fn view_rows(&self, name: &str) -> Result<ViewRows> {
        self.tables.get(name).cloned().ok_or_else(|| no_such_view(name, &self.views))
    }

    /// The cause, if the view is filling or has failed.
    pub fn failure(&self, view: &str) -> Option<&Error> {
        self.views.get(view)?.state.outage()
    }

    pub fn is_filling(&self, view: &str) -> bool {
        self.views.get(view).is_some_and(|view| matches!(view.state, ViewState::Filling(_)))
    }

    pub fn pending(&self, view: &str) -> Option<&Arc<Pending>> {
        self.views.get(view)?.pending()
    }

    pub fn deferred(&self, view: &str) -> Option<&Deferred> {
        self.views.get(view)?.deferred()
    }

    pub fn keyed(&self, view: &str) -> Option<&Arc<Keyed>> {
        self.views.get(view)?.plan.keyed.as_ref()
    }

    /// The view's table. For a pending or a deferred view, its rows if they have been worked out for this snapshot.
    pub fn known_rows(&self, name: &str) -> Option<ViewRows> {
        let view = self.views.get(name)?;
        match (view.pending(), view.deferred()) {
            (Some(pending), _) => pending.rows_for(&self.tables[name]),
            (_, Some(deferred)) => deferred.rows_for(&self.graph),
            (None, None) => self.tables.get(name).cloned(),
        }
    }

    /// False only for a view that would take a fill or a catch-up to read.
    pub fn has_known_rows(&self, view: &str) -> bool {
        !self.views.get(view).is_some_and(View::needs_lending) || self.known_rows(view).is_some()
    }

    /// For figures that may lag, and must not make a deferred view catch up.
    pub fn last_table(&self, view: &str) -> ViewRows {
        match self.deferred(view) {
            Some(deferred) => deferred.rows_for(&self.graph).or_else(|| deferred.last_rows()).unwrap_or_default(),
            None => self.tables[view].clone(),
        }
    }

    /// Why one of the views that this one reads has no rows.
    pub fn outage_below(&self, view: &str) -> Option<&Error> {
        self.views[view].plan.sources.iter().find_map(|source| self.tables[source].outage())
    }

    /// The views that constraints and triggers are on, and those that triggers read.
    pub fn views_of_rules(&self) -> impl Iterator<Item = &Text> {
        let catalog = self.graph.catalog();
        let watched = catalog.triggers.values().map(|trigger| &trigger.view);
        catalog.view_constraints.values().chain(watched).chain(self.triggers.values().flat_map(|plan| &plan.views))
    }

    /// The first time at which a table may be wrong, as far as that is known.
    pub fn next_deadline(&self) -> Moment {
        self.deadlines.values().copied().filter(|deadline| *deadline != Moment::UNSET).min().unwrap_or(Moment::NEVER)
    }

    /// The views of constraints and triggers whose rows depend on the clock.
    pub fn timed_views_of_rules(&self) -> impl Iterator<Item = &Text> {
        self.views_of_rules().filter(|view| self.deadlines.contains_key(*view))
    }

    /// Whether one of those has no rows. Nobody could then tell what time makes due.
    pub fn lacks_deadline_of_rule(&self) -> bool {
        self.deadlines.values().any(|deadline| *deadline == Moment::UNSET)
            && self.timed_views_of_rules().any(|view| self.deadlines[view] == Moment::UNSET)
    }

    /// Whether nothing but the time tells it from `earlier`. That is never known of a view with operators of its own.
    pub fn only_differs_in_time(&self, earlier: &Self) -> bool {
        let is_same =
            |name| !self.views[name].plan.keeps_own_operators() && self.tables[name].is_same(&earlier.tables[name]);
        self.graph.at(earlier.graph.time()).is_clone_of(&earlier.graph)
            && self.views.ptr_eq(&earlier.views)
            && self.deadlines.keys().all(is_same)
    }

    /// What each worker holds of the view, or why it is being rebuilt.
    pub fn worker_bytes(&self, view: &str) -> Result<Vec<(Text, u64)>> {
        match self.failure(view) {
            Some(cause) => Err(cause.clone()),
            None if self.pending(view).is_some() => Ok(Vec::new()),
            None => self.views[view].plan.blueprint.remote_status(),
        }
    }

    /// The net change of a view that has the same columns in both snapshots, in its order. Columns that only serve
    /// the order are left out, so a row that has merely moved is no change.
    pub fn view_changes_since(&self, earlier: &Self, name: &str) -> Vec<(Row, i64)> {
        let (old, new) = (&earlier.tables[name], &self.tables[name]);
        if new.is_same(old) {
            return Vec::new();
        }
        let view = &self.views[name];
        let mut changes = Vec::new();
        let mut positions = HashMap::<Row, usize>::default();
        let mut add = |row: &[Value], diff: i64| {
            let row = Row::from(&row[..view.plan.columns.len()]);
            let position = *positions.entry(row.clone()).or_insert_with(|| {
                changes.push((row, 0));
                changes.len() - 1
            });
            changes[position].1 += diff;
        };
        if view.has_plan_of(&earlier.views[name]) {
            new.rows_changed_since(old, add);
        } else {
            old.rows().for_each(|(row, count)| add(&row, -count));
            new.rows().for_each(|(row, count)| add(&row, count));
        }
        changes.retain(|(_, diff)| *diff != 0);
        changes
    }

    /// Whether the views and feeds that `reads` has as a whole are the same in `newer`.
    pub fn has_views_of(&self, newer: &Self, reads: &ReadSet, changes: &ChangeSet) -> bool {
        self.views.iter().all(|(name, view)| {
            let is_followed = reads.contains(&Read::Feed(name));
            if !is_followed && !reads.contains(&Read::View(name)) {
                return true;
            }
            // Time breaks no read, as it breaks none of a query. All that the view's query may read is claimed instead.
            let is_claimed_otherwise = !is_followed && self.deadlines.contains_key(name);
            newer.views.get(name).is_some_and(|newer| newer.has_plan_of(view))
                && (is_claimed_otherwise || self.has_rows_of(newer, name, changes))
                && !(is_followed && self.holds_changed_element(name, changes))
        })
    }

    /// It may say no in vain. No view catches up for it, since the writer lock is held: a deferred view that is behind
    /// counts as changed if the changes could have reached it.
    fn has_rows_of(&self, newer: &Self, view: &Text, changes: &ChangeSet) -> bool {
        let mut unchecked = vec![view];
        let mut seen = HashSet::default();
        while let Some(name) = unchecked.pop() {
            let view = &self.views[name];
            let is_deferred = view.plan.deferred.is_some();
            if !is_deferred && self.tables[name].is_same(&newer.tables[name]) {
                continue;
            }
            // Only such rows can come from different fills, and so be equal in other pages.
            let old = self.known_rows(name).filter(|_| is_deferred || view.pending().is_some());
            match old.zip(newer.known_rows(name)) {
                Some((old, new)) if has_same_contents(&old, &new) => {}
                None if is_deferred && view.plan.timing.is_none() && !view.plan.blueprint.watches_any(changes) => {
                    unchecked.extend(view.plan.sources.iter().filter(|source| seen.insert(*source)));
                }
                _ => return false,
            }
        }
        true
    }

    fn holds_changed_element(&self, view: &str, changes: &ChangeSet) -> bool {
        let Some(table) = self.known_rows(view) else { return true };
        let width = self.views[view].plan.columns.len();
        let mut values = table.rows().flat_map(|(row, _)| row.into_iter().take(width));
        values.any(|value| {
            let mut is_changed = false;
            value.for_each_element(&mut |entity, id| is_changed |= changes.contains(entity, id));
            is_changed
        })
    }
}

/// It serves no key, so a query that reads a view with parameters runs the query of that too.
impl Source for Snapshot {
    fn graph(&self) -> &Graph {
        &self.graph
    }

    fn view(&self, name: &str) -> Result<ViewRows> {
        self.view_rows(name)
    }
}

fn has_same_contents(old: &ViewRows, new: &ViewRows) -> bool {
    let mut is_equal = old.count() == new.count() && old.errors().eq(new.errors());
    if is_equal {
        new.rows_changed_since(old, |_, _| is_equal = false);
    }
    is_equal
}
