//! One view at past commits. It has operators of its own, and so have the views that it reads.

use std::sync::Arc;

use foldhash::HashMap;
use retegraph_ivm::FilledView;
use retegraph_query::exec::Budget;
use retegraph_storage::{Catalog, Graph, Result, Text};

use super::keys::{FeedKey, FollowedKeys};
use crate::snapshot::{Snapshot, ViewState, Views};
use crate::views::Compiler;

pub struct PastView {
    /// With a key, the view that has the parameters.
    name: Text,
    key: Option<FeedKey>,
    compiler: Compiler,
    /// The catalog of the last move, and all its views. Before the first, views whose plans may be of use.
    catalog: Option<Arc<Catalog>>,
    views: Views,
    /// The view and those below it, each after its sources.
    needed: Vec<Text>,
    operators: HashMap<Text, FilledView>,
    keys: FollowedKeys,
}

impl PastView {
    pub fn new(feed: &Text, key: Option<FeedKey>, compiler: Compiler, views: Views) -> Self {
        let name = key.as_ref().map_or(feed, FeedKey::view).clone();
        let (needed, operators, keys) = Default::default();
        Self { name, key, compiler, catalog: None, views, needed, operators, keys }
    }

    /// A snapshot with the view's rows, or without the view if the graph lacks it. After an error this must be dropped.
    pub fn move_to(&mut self, version: u64, graph: &Graph, budget: &Budget) -> Result<Arc<Snapshot>> {
        if self.catalog.as_ref().is_none_or(|known| !Arc::ptr_eq(known, graph.catalog())) {
            self.compile(graph)?;
        }
        let mut snapshot = Snapshot::new(version, graph.clone());
        for name in &self.needed {
            let view = self.views[name].with_state(ViewState::Ready);
            // The rows of a cluster view are the same wherever they are worked out.
            let blueprint = &view.plan.local_blueprint;
            let rows = if view.plan.keyed.is_some() {
                blueprint.empty_table()
            } else if let Some(operators) = self.operators.get_mut(name) {
                operators.catch_up(graph, &snapshot.tables, budget.clone())?;
                operators.rows.clone()
            } else {
                let operators = FilledView::new(blueprint.clone(), graph, &snapshot.tables, budget.clone())?;
                self.operators.entry(name.clone()).or_insert(operators).rows.clone()
            };
            snapshot.tables.insert(name.clone(), rows);
            snapshot.views.insert(name.clone(), view);
        }
        let is_keyed = snapshot.keyed(&self.name).is_some();
        match &self.key {
            Some(key) => self.keys.follow(key, &snapshot)?,
            // Without a key there is no feed of it.
            None if is_keyed => drop(snapshot.views.remove(&self.name)),
            None => {}
        }
        self.keys.try_lend(Arc::new(snapshot), budget)
    }

    fn compile(&mut self, graph: &Graph) -> Result<()> {
        let views = self.compiler.views_of(graph, &self.views)?;
        self.needed = with_all_sources(&views, &self.name);
        let stays = |name: &Text| self.needed.contains(name) && views[name].has_plan_of(&self.views[name]);
        self.operators.retain(|name, _| stays(name));
        (self.catalog, self.views) = (Some(graph.catalog().clone()), views);
        Ok(())
    }
}

/// Each comes after its sources.
fn with_all_sources(views: &Views, name: &Text) -> Vec<Text> {
    let (mut found, mut path) = (Vec::new(), Vec::from_iter(views.contains_key(name).then_some(name)));
    while let Some(&view) = path.last() {
        match views[view].plan.sources.iter().find(|source| !found.contains(*source)) {
            Some(source) => path.push(source),
            None => found.extend(path.pop().cloned()),
        }
    }
    found
}
