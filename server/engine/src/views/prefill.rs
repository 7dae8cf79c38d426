//! Fills a view before its transaction takes the writer lock, so that other writers go on meanwhile.

use std::sync::Arc;

use retegraph_ivm::FilledView;
use retegraph_query::exec::Budget;
use retegraph_storage::Result;

use super::fill::fill;
use super::indexes;
use crate::snapshot::{Snapshot, View, ViewPlan, Views};

const MAX_ROUNDS: usize = 8;
const FEW_CHANGES: usize = 100;

pub struct Prefilled {
    pub plan: Arc<ViewPlan>,
    /// The views that it reads, as they were compiled then.
    sources: Vec<View>,
    operators: FilledView,
}

impl Prefilled {
    /// Fills the view on `snapshot`, and follows the `newest` commits until few changes are left.
    /// Gives `None` if a view that it reads is replaced or dropped meanwhile.
    pub fn new(
        name: &str,
        plan: Arc<ViewPlan>,
        snapshot: &Snapshot,
        newest: impl Fn() -> Arc<Snapshot>,
        budget: &Budget,
    ) -> Result<Option<Self>> {
        let sources = plan.sources.iter().map(|source| snapshot.views[source].clone()).collect();
        let mut prefilled = Self { operators: fill(name, &plan.blueprint, snapshot, budget)?, plan, sources };
        indexes::build(name, &prefilled.plan, snapshot.graph.catalog(), &mut prefilled.operators.rows, budget)?;
        for _ in 0..MAX_ROUNDS {
            let newest = newest();
            if !prefilled.fits(&newest.views) {
                return Ok(None);
            }
            if prefilled.operators.catch_up(&newest.graph, &newest.tables, budget.clone())? <= FEW_CHANGES {
                break;
            }
        }
        Ok(Some(prefilled))
    }

    /// Whether the views that it reads are still those that it was compiled for.
    pub fn fits(&self, views: &Views) -> bool {
        let mut sources = self.plan.sources.iter().zip(&self.sources);
        sources.all(|(name, source)| views.get(name).is_some_and(|view| view.has_plan_of(source)))
    }

    pub(super) fn catch_up(mut self, snapshot: &Snapshot, budget: &Budget) -> Result<FilledView> {
        self.operators.catch_up(&snapshot.graph, &snapshot.tables, budget.clone())?;
        Ok(self.operators)
    }
}
