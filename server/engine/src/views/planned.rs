//! The views and the indexes on views that schema commands are going to add, built before those take the writer lock.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use retegraph_ivm::{Inheritance, map_in_parallel};
use retegraph_query::exec::Budget;
use retegraph_query::rows::ViewRows;
use retegraph_storage::{Catalog, Engine, Graph, GraphWriter, Moment, Result, Text, ViewDefinition};

use super::lend::with_rows_of;
use super::maintainer::{differing, missing_in_layers};
use super::succession::successors;
use super::{Prefilled, first_time, indexes};
use crate::snapshot::{Snapshot, View, ViewPlan, ViewState, Views};

#[derive(Default)]
pub struct PlannedViews {
    /// A deferred view is filled when it is created only if that is the first write of its transaction.
    pub fills_deferred: bool,
    new: BTreeMap<Text, Planned>,
    /// The names in `new`. Each view reads only those of earlier layers, and views that are there already.
    layers: Vec<Vec<Text>>,
    /// The views that stay and get other indexes, each with its table as of some commit once that has them.
    reindexed: BTreeMap<Text, (Arc<ViewPlan>, Option<ViewRows>)>,
}

struct Planned {
    plan: Arc<ViewPlan>,
    /// The views that it reads, as they were compiled then.
    sources: Vec<View>,
    /// A command has named it. Any other only reads one that is replaced.
    is_named: bool,
    fill: Fill,
    /// From the view that it replaces. The fill takes it.
    inheritance: Mutex<Option<Inheritance>>,
}

enum Fill {
    Due,
    Done(Box<Prefilled>),
    /// It will get the operators of the committed view with this name.
    Succeeds(Text),
    /// It has its operators itself, or has handed them over.
    Elsewhere,
}

impl Planned {
    fn fits(&self, views: &Views) -> bool {
        let mut sources = self.plan.sources.iter().zip(&self.sources);
        sources.all(|(name, source)| views.get(name).is_some_and(|view| view.has_plan_of(source)))
    }

    /// `None` if it must be left to the maintainer, which knows what to do about sources and workers that are not there.
    fn filled_on(&self, name: &str, snapshot: &Snapshot, budget: &Budget) -> Result<Option<Prefilled>> {
        let is_pending = |source: &Text| snapshot.pending(source).is_some();
        if self.plan.sources.iter().any(is_pending) || (self.is_on_cluster() && !self.is_named) {
            return Ok(None);
        }
        let lent = with_rows_of(snapshot, &self.plan.sources, budget)?;
        if self.plan.sources.iter().any(|source| lent.tables[source].outage().is_some()) {
            return Ok(None);
        }
        Prefilled::on(name, self.plan.clone(), self.inheritance.lock().take(), &lent, budget).map(Some)
    }

    fn is_on_cluster(&self) -> bool {
        self.plan.definition.engine == Engine::Cluster
    }
}

impl PlannedViews {
    /// Takes note of a command that turns `old` into `new`, and gives `new` an empty table for each view that it adds.
    /// `first` are the views from before all commands. Fails if an index lacks a column.
    pub fn note(&mut self, first: &Views, old: &Snapshot, new: &mut Snapshot, named: Option<&Text>) -> Result<()> {
        for (name, _) in differing(&old.views, &new.views) {
            self.new.remove(name);
            self.reindexed.remove(name);
            new.tables.remove(name);
        }
        let catalog = new.graph.catalog();
        for (name, View { plan, .. }) in differing(&new.views, &old.views) {
            let mut table = plan.blueprint.empty_table();
            indexes::build(name, plan, catalog, &mut table, &Budget::default())?;
            new.tables.insert(name.clone(), table);
            let sources = plan.sources.iter().map(|source| new.views[source].clone()).collect();
            let is_named = named == Some(name);
            let is_due = plan.keyed.is_none() && (plan.deferred.is_none() || (is_named && self.fills_deferred));
            let fill = if is_due { Fill::Due } else { Fill::Elsewhere };
            self.new.insert(
                name.clone(),
                Planned { plan: plan.clone(), sources, is_named, fill, inheritance: Mutex::default() },
            );
        }
        for view in self.new.values_mut().filter(|view| matches!(view.fill, Fill::Succeeds(_))) {
            view.fill = Fill::Due;
        }
        for (predecessor, name) in successors(first, &new.views) {
            self.new.get_mut(&name).into_iter().for_each(|view| view.fill = Fill::Succeeds(predecessor.clone()));
        }
        for name in indexes::changed_views(old.graph.catalog(), catalog) {
            let Some(View { plan, .. }) = new.views.get(name) else { continue };
            indexes::check_indexes(name, plan, catalog)?;
            if !self.new.contains_key(name) && !plan.keeps_own_operators() {
                self.reindexed.entry(name.clone()).or_insert((plan.clone(), None));
            }
        }
        let mut staying = new.views.clone();
        for name in self.new.keys() {
            staying.remove(name);
        }
        self.layers = missing_in_layers(&new.views, &staying);
        Ok(())
    }

    /// Builds what is due, and moves the rest. `head` is a commit, and `graph` is that with the transaction's own writes
    /// and the planned catalog.
    pub fn move_to(&mut self, head: &Snapshot, graph: &Graph, budget: &Budget) -> Result<()> {
        let catalog = graph.catalog();
        self.move_indexes(head, catalog, budget)?;
        let mut staged = head.clone();
        // Only the maintainer could tell what the transaction's own writes do to the rows of the views that are there.
        let is_filled_here = |name| self.new.get(name).is_some_and(|view| !matches!(view.fill, Fill::Succeeds(_)));
        if self.new.values().flat_map(|view| &view.plan.sources).all(is_filled_here) {
            staged.graph = graph.clone();
        } else if !self.new.is_empty() {
            staged.graph = with_view_indexes(&head.graph, catalog)?;
        }
        if staged.graph.time() == Moment::UNSET {
            staged.graph = staged.graph.at(first_time(self.new.values().map(|view| &*view.plan)));
        }
        for name in self.new.keys() {
            staged.views.remove(name);
        }
        for layer in self.layers.clone() {
            let layer: Vec<Text> = layer.into_iter().filter(|name| self.new[name].fits(&staged.views)).collect();
            self.fill_due(&layer, &staged, budget)?;
            for name in layer {
                let view = self.new.get_mut(&name).expect("the layers are of the new views");
                let (state, rows) = match &mut view.fill {
                    Fill::Done(prefilled) => {
                        prefilled.follow(&staged, budget)?;
                        prefilled.update_indexes(&name, catalog, budget)?;
                        (ViewState::Ready, prefilled.rows().clone())
                    }
                    Fill::Succeeds(old) => match head.views.get(old) {
                        Some(View { plan, state: ViewState::Ready }) if view.plan.can_succeed(plan) => {
                            (ViewState::Ready, head.tables[old].clone())
                        }
                        _ => continue,
                    },
                    Fill::Elsewhere if view.plan.deferred.is_some() => (ViewState::Deferred, ViewRows::default()),
                    _ => continue,
                };
                staged.views.insert(name.clone(), View { plan: view.plan.clone(), state });
                staged.tables.insert(name, rows);
            }
        }
        Ok(())
    }

    fn fill_due(&mut self, layer: &[Text], snapshot: &Snapshot, budget: &Budget) -> Result<()> {
        let due: Vec<&Text> = layer.iter().filter(|name| matches!(self.new[*name].fill, Fill::Due)).collect();
        let views: Vec<&Planned> = due.iter().map(|name| &self.new[*name]).collect();
        let filled = map_in_parallel(due.len(), |at| views[at].filled_on(due[at], snapshot, budget));
        for (name, filled) in due.into_iter().zip(filled) {
            if let Some((view, prefilled)) = self.new.get_mut(name).zip(filled?) {
                view.fill = prefilled.keep_if_deferred().map_or(Fill::Elsewhere, |it| Fill::Done(Box::new(it)));
            }
        }
        Ok(())
    }

    fn move_indexes(&mut self, head: &Snapshot, catalog: &Catalog, budget: &Budget) -> Result<()> {
        for (name, (plan, indexed)) in &mut self.reindexed {
            if !has_plan(&head.views, name, plan) {
                continue;
            }
            let mut table = head.tables[name].clone();
            if let Some(earlier) = indexed {
                table.adopt_indexes(earlier, &mut budget.clone())?;
            }
            indexes::build(name, plan, catalog, &mut table, budget)?;
            *indexed = Some(table);
        }
        Ok(())
    }

    /// The views among `old` that are replaced by one which is yet to be filled.
    pub fn replaced<'a>(&'a self, old: &'a Views) -> impl Iterator<Item = (&'a Text, &'a View)> {
        let due = self.new.iter().filter(|(_, view)| matches!(view.fill, Fill::Due));
        due.filter_map(|(name, _)| Some((name, old.get(name)?)))
    }

    /// For the fill of the view with this name.
    pub fn inherit(&self, name: &str, inheritance: Option<Inheritance>) {
        self.new.get(name).inspect(|view| *view.inheritance.lock() = inheritance);
    }

    pub fn len(&self) -> usize {
        self.new.len()
    }

    /// Whether all is built, and nothing but a limit can still fail it.
    pub fn is_certain(&self) -> bool {
        self.new.values().all(|view| !matches!(view.fill, Fill::Due) && !view.is_on_cluster())
    }

    /// The plan that was made for this definition, if it is right among `views`.
    pub fn plan_of(&self, name: &str, definition: &ViewDefinition, views: &Views) -> Option<Arc<ViewPlan>> {
        let view = self.new.get(name).filter(|view| view.plan.definition == *definition && view.fits(views))?;
        Some(view.plan.clone())
    }

    /// Adds those of its plans that are right for views which the catalog has and `views` lacks.
    pub fn add_missing(&self, catalog: &Catalog, views: &mut Views) {
        for name in self.layers.iter().flatten() {
            let definition = catalog.views.get(name).filter(|_| !views.contains_key(name));
            if let Some(plan) = definition.and_then(|definition| self.plan_of(name, definition, views)) {
                views.insert(name.clone(), View::unfilled(plan));
            }
        }
    }

    /// Hands over the operators of those that are among `views`.
    pub fn take_fills(&mut self, views: &Views) -> Vec<Prefilled> {
        let wanted = self.new.iter_mut().filter(|(name, view)| has_plan(views, name, &view.plan));
        let take = |(_, view): (_, &mut Planned)| {
            view.inheritance = Mutex::default();
            match std::mem::replace(&mut view.fill, Fill::Elsewhere) {
                Fill::Done(prefilled) => Some(*prefilled),
                Fill::Due | Fill::Succeeds(_) | Fill::Elsewhere => None,
            }
        };
        wanted.filter_map(take).collect()
    }

    /// Earlier tables of some of the `views`, with their new indexes.
    pub fn indexed_tables(&self, views: &Views) -> Vec<(Text, ViewRows)> {
        let wanted = self.reindexed.iter().filter(|(name, (plan, _))| has_plan(views, name, plan));
        wanted.filter_map(|(name, (_, table))| Some((name.clone(), table.clone()?))).collect()
    }
}

/// A view that is replaced may lack the columns of an index that has been dropped before.
fn with_view_indexes(graph: &Graph, planned: &Catalog) -> Result<Graph> {
    let mut writer = GraphWriter::new(graph.clone());
    writer.change_catalog(|catalog| catalog.view_indexes = planned.view_indexes.clone(), &mut |_| Ok(()))?;
    Ok(writer.finish())
}

fn has_plan(views: &Views, name: &str, plan: &Arc<ViewPlan>) -> bool {
    views.get(name).is_some_and(|view| Arc::ptr_eq(&view.plan, plan))
}
