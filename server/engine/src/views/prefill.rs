//! Fills a view before its transaction takes the writer lock, so that other writers go on meanwhile.

use std::sync::Arc;
use std::time::{Duration, Instant};

use retegraph_ivm::{FilledView, Inheritance};
use retegraph_query::exec::Budget;
use retegraph_query::rows::ViewRows;
use retegraph_storage::{Catalog, Result};

use super::fill::fill_inheriting;
use super::indexes;
use crate::snapshot::{Snapshot, View, ViewPlan, Views};

pub struct Prefilled {
    pub plan: Arc<ViewPlan>,
    /// The views that it reads, as they were compiled then.
    sources: Vec<View>,
    operators: FilledView,
    took: Duration,
}

impl Prefilled {
    pub const MAX_ROUNDS: usize = 8;
    pub const FEW_CHANGES: usize = 100;

    /// Fills the view on `snapshot`, and follows the `newest` commits until few changes are left.
    /// Gives `None` if a view that it reads is replaced or dropped meanwhile.
    pub fn new(
        name: &str,
        plan: Arc<ViewPlan>,
        snapshot: &Snapshot,
        newest: impl Fn() -> Arc<Snapshot>,
        budget: &Budget,
    ) -> Result<Option<Self>> {
        let mut prefilled = Self::on(name, plan, None, snapshot, budget)?;
        for _ in 0..Self::MAX_ROUNDS {
            let newest = newest();
            if !prefilled.fits(&newest.views) {
                return Ok(None);
            }
            if prefilled.follow(&newest, budget)? {
                break;
            }
        }
        Ok(Some(prefilled))
    }

    pub fn on(
        name: &str,
        plan: Arc<ViewPlan>,
        inheritance: Option<Inheritance>,
        snapshot: &Snapshot,
        budget: &Budget,
    ) -> Result<Self> {
        let sources = plan.sources.iter().map(|source| snapshot.views[source].clone()).collect();
        let started = Instant::now();
        let mut operators = fill_inheriting(inheritance, name, &plan.blueprint, snapshot, budget)?;
        indexes::build(name, &plan, snapshot.graph.catalog(), &mut operators.rows, budget)?;
        Ok(Self { plan, sources, operators, took: started.elapsed() })
    }

    pub(super) fn update_indexes(&mut self, name: &str, catalog: &Catalog, budget: &Budget) -> Result<()> {
        indexes::build(name, &self.plan, catalog, &mut self.operators.rows, budget)
    }

    /// Moves on to a snapshot that it fits. Returns whether that took few changes.
    pub fn follow(&mut self, snapshot: &Snapshot, budget: &Budget) -> Result<bool> {
        Ok(self.operators.catch_up(&snapshot.graph, &snapshot.tables, budget.clone())? <= Self::FEW_CHANGES)
    }

    pub fn rows(&self) -> &ViewRows {
        &self.operators.rows
    }

    /// Whether the views that it reads are still those that it was compiled for.
    pub fn fits(&self, views: &Views) -> bool {
        let mut sources = self.plan.sources.iter().zip(&self.sources);
        sources.all(|(name, source)| views.get(name).is_some_and(|view| view.has_plan_of(source)))
    }

    /// A deferred view keeps its operators itself. Those of any other are given back, for the maintainer.
    pub fn keep_if_deferred(self) -> Option<Self> {
        let Some(deferred) = &self.plan.deferred else { return Some(self) };
        *self.plan.statistics.lock() = self.operators.statistics();
        deferred.adopt(self.operators, self.took);
        None
    }

    pub(super) fn catch_up(mut self, snapshot: &Snapshot, budget: &Budget) -> Result<FilledView> {
        self.operators.catch_up(&snapshot.graph, &snapshot.tables, budget.clone())?;
        Ok(self.operators)
    }
}
