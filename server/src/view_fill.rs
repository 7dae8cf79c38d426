//! Filling views: new ones beside the writers, and all others at the start, after a rollback and after an outage.

use std::sync::Arc;

use retegraph_ivm::{Blueprint, FilledView, Network, map_in_parallel};
use retegraph_query::ast;
use retegraph_query::exec::Budget;
use retegraph_query::rows::ViewRows;
use retegraph_storage::{Code, Engine, Error, Quoted, Result, Text};

use crate::database::Shared;
use crate::snapshot::{Snapshot, View};
use crate::views::{compile, engine_of};
use crate::writer::OpenWrite;
use crate::{memory, view_schema};

/// A view that was filled before its transaction took the writer lock, so that other writers went on meanwhile.
pub struct Prefilled {
    pub view: Arc<View>,
    /// The views that it reads, as they were compiled then.
    sources: Vec<Arc<View>>,
    pub filled: FilledView,
}

impl Prefilled {
    /// Fills the view on `snapshot`, and follows the commits made meanwhile until few are left.
    /// Gives `None` if the statement will fail or do nothing: that is decided under the lock.
    pub fn new(
        create: &ast::CreateView,
        text: &str,
        snapshot: &Snapshot,
        shared: &Shared,
        budget: &Budget,
    ) -> Result<Option<Self>> {
        let is_wanted = create.or_replace || !snapshot.views.contains_key(create.name.text.as_str());
        let Some(view) = compile(create, text, snapshot, shared).ok().filter(|_| is_wanted) else { return Ok(None) };
        if engine_of(create)? == Engine::Cluster {
            shared.backend.connect()?;
        }
        Self::of(&create.name.text, view, snapshot, shared, budget)
    }

    /// Gives `None` if a view that it reads is replaced or dropped meanwhile.
    pub fn of(
        name: &str,
        view: Arc<View>,
        snapshot: &Snapshot,
        shared: &Shared,
        budget: &Budget,
    ) -> Result<Option<Self>> {
        const MAX_ROUNDS: usize = 8;
        const FEW_CHANGES: usize = 100;
        let sources = view.sources.iter().map(|source| snapshot.views[source].clone()).collect();
        let mut prefilled = Self { filled: fill(name, &view.blueprint, snapshot, budget)?, view, sources };
        for _ in 0..MAX_ROUNDS {
            match prefilled.catch_up(&shared.snapshot(), budget)? {
                None => return Ok(None),
                Some(changes) if changes <= FEW_CHANGES => break,
                Some(_) => {}
            }
        }
        Ok(Some(prefilled))
    }

    /// Returns how many elements had changed, or `None` if a view that it reads has been replaced or dropped.
    pub fn catch_up(&mut self, snapshot: &Snapshot, budget: &Budget) -> Result<Option<usize>> {
        let is_same = |(name, source)| snapshot.views.get::<Text>(name).is_some_and(|view| Arc::ptr_eq(view, source));
        let has_its_sources = self.view.sources.iter().zip(&self.sources).all(is_same);
        has_its_sources.then(|| self.filled.catch_up(&snapshot.graph, &snapshot.tables, budget.clone())).transpose()
    }
}

/// Puts a view that was filled again in the place of its stand-in.
pub fn revive(
    name: &Text,
    mut prefilled: Prefilled,
    write: &mut OpenWrite,
    shared: &Shared,
    budget: &Budget,
) -> Result<()> {
    let is_same = write.synced.views.get(name).is_some_and(|view| Arc::ptr_eq(view, &prefilled.view));
    if !is_same || prefilled.catch_up(&write.synced, budget)?.is_none() {
        return Err(Error::new(Code::ViewRebuilding, "The view was replaced meanwhile"));
    }
    prefilled.filled.rows.outage().map_or(Ok(()), |outage| Err(outage.clone()))?;
    // Indexed first, so that the swap itself cannot fail halfway.
    let mut revived = write.synced.clone();
    revived.tables.insert(name.clone(), prefilled.filled.rows.clone());
    view_schema::update_indexes(name, &mut revived, &mut budget.clone())?;
    prefilled.filled.rows = revived.tables[name].clone();
    write.writer.network.remove(name);
    attach(name.clone(), prefilled.filled, &mut write.synced, &mut write.writer.network, &Budget::default())?;
    write.keep_views_on_rollback();
    write.restore_views(shared)
}

/// Gives a view that is being rebuilt, and those above it, stand-ins that name another cause.
pub fn restate_outage(name: &Text, cause: Error, write: &mut OpenWrite, shared: &Shared) -> Result<()> {
    if write.synced.outage(name).is_some() {
        let mut rows = ViewRows::default();
        rows.add_error(cause, 1);
        write.synced.tables.insert(name.clone(), rows);
        write.writer.network.remove(name);
    }
    write.restore_views(shared)
}

/// Fills and attaches the views that the snapshot has and the network lacks. Those that do not read each other
/// are filled side by side. With a `cluster_budget`, a cluster view that cannot be filled within it gets a stand-in.
pub fn fill_missing(
    snapshot: &mut Snapshot,
    network: &mut Network,
    budget: &Budget,
    cluster_budget: Option<&Budget>,
) -> Result<()> {
    while network.view_count() < snapshot.views.len() {
        let is_ready = |name: &Text, view: &View| {
            !network.has_view(name) && view.sources.iter().all(|source| network.has_view(source))
        };
        let ready: Vec<Text> =
            snapshot.views.iter().filter(|(name, view)| is_ready(name, view)).map(|(name, _)| name.clone()).collect();
        assert!(!ready.is_empty(), "views cannot depend on each other in a cycle");
        let all_filled =
            map_in_parallel(ready.len(), |at| fill_or_stand_in(&ready[at], snapshot, budget, cluster_budget));
        for (name, filled) in ready.into_iter().zip(all_filled) {
            attach(name, filled?, snapshot, network, budget)?;
        }
    }
    network.form_families(&snapshot.graph)
}

/// A view that is being rebuilt stays so, since filling it here would hold the writers up.
fn fill_or_stand_in(
    name: &Text,
    snapshot: &Snapshot,
    budget: &Budget,
    cluster_budget: Option<&Budget>,
) -> Result<FilledView> {
    let view = &snapshot.views[name];
    let cluster_budget = cluster_budget.filter(|_| snapshot.graph.catalog().views[name].engine == Engine::Cluster);
    let outage = match view.sources.iter().chain([name]).find_map(|name| snapshot.outage(name)) {
        Some(outage) => outage.clone(),
        None => match fill(name, &view.blueprint, snapshot, cluster_budget.unwrap_or(budget)) {
            Err(error) if error.code() == Code::ViewRebuilding || cluster_budget.is_some() => as_outage(error),
            filled => return filled,
        },
    };
    fill(name, &Arc::new(view.local_blueprint.outage(outage)), snapshot, budget)
}

/// What a view raises whose fill has failed.
pub fn as_outage(error: Error) -> Error {
    match error.code() {
        Code::ViewRebuilding => error,
        _ => Error::new(Code::ViewRebuilding, format!("A view could not be rebuilt, and will be tried again: {error}")),
    }
}

fn fill(name: &str, blueprint: &Arc<Blueprint>, snapshot: &Snapshot, budget: &Budget) -> Result<FilledView> {
    let fill = || FilledView::new(blueprint.clone(), &snapshot.graph, &snapshot.tables, budget.clone());
    // On a full server, a refill that failed would block the very deletes that make room.
    let filled = if budget.is_unlimited() { memory::without_value_guard(fill) } else { fill() };
    filled.map_err(|error| error.reworded(format!("{error} (while filling the view {})", Quoted(name))))
}

pub fn attach(
    name: Text,
    filled: FilledView,
    snapshot: &mut Snapshot,
    network: &mut Network,
    budget: &Budget,
) -> Result<()> {
    snapshot.tables.insert(name.clone(), filled.rows.clone());
    *snapshot.views[&name].statistics.lock() = network.attach(name.clone(), filled);
    view_schema::update_indexes(&name, snapshot, &mut budget.clone())
}
