//! The estimates by which a view's plan is chosen.
//!
//! A view keeps its plan until the next start, and is often created before its data. So a small graph says nothing,
//! and the forms of the conditions decide.

use std::sync::Arc;

use retegraph_storage::{Entity, Graph, Result};
use retegraph_syntax::ast::BinaryOp;

use super::Estimator;
use crate::budget::Budget;
use crate::plan::expr::{Expr, Operation};
use crate::plan::gra::{Edge, Pattern};
use crate::plan::nra::{PathCosts, Statistics};
use crate::plan::steps::MatchPlan;

/// The nodes assumed for each label, where the whole graph has fewer.
const ASSUMED_NODES: f64 = 1000.0;
const ASSUMED_PATHS: f64 = 100.0;
const SAMPLE_SIZE: usize = 16_384;

pub(crate) struct ViewStatistics<'a> {
    pub graph: &'a Graph,
    pub budget: Budget,
}

fn assumed_selectivity(condition: &Expr) -> f64 {
    match condition {
        _ if condition.equated_sides().any(|(_, value)| value.vars().is_empty()) => 1.0 / ASSUMED_NODES,
        Expr::Apply(Operation::MayHold, test) => assumed_selectivity(&test[0]),
        Expr::Apply(Operation::Binary(BinaryOp::In) | Operation::InSorted, _) => 10.0 / ASSUMED_NODES,
        Expr::Apply(Operation::Or, operands) => operands.iter().map(assumed_selectivity).sum::<f64>().min(0.5),
        Expr::Apply(Operation::Binary(_) | Operation::Cast(_), _) => 0.03,
        _ => 0.4,
    }
}

impl ViewStatistics<'_> {
    fn is_telling(&self) -> bool {
        self.graph.all(Entity::Node).len() as f64 >= ASSUMED_NODES
    }
}

impl Statistics for ViewStatistics<'_> {
    fn matches(&self, pattern: &Pattern) -> Result<f64> {
        if !self.is_telling() {
            let unlabelled = if pattern.vertices.iter().all(|vertex| vertex.labels.is_empty()) { 4.0 } else { 1.0 };
            return Ok(unlabelled
                * ASSUMED_NODES
                * pattern.predicates.iter().map(assumed_selectivity).product::<f64>());
        }
        let estimator = Estimator::new(self.graph, pattern);
        let mut log_rows: f64 = pattern.vertices.iter().map(|vertex| estimator.vertex_count(vertex.var).ln()).sum();
        for edge in &pattern.edges {
            let pairs = estimator.vertex_count(edge.from) * estimator.vertex_count(edge.to);
            log_rows += (estimator.edge(edge).matches / pairs).ln();
        }
        for predicate in &pattern.predicates {
            log_rows += estimator.sampled_selectivity(predicate, SAMPLE_SIZE, &self.budget)?.ln();
        }
        Ok(log_rows.exp())
    }

    fn paths(&self, edge: &Edge, pattern: &Pattern) -> PathCosts {
        if !self.is_telling() {
            return PathCosts { from_one: [ASSUMED_PATHS; 2], between_two: ASSUMED_PATHS / 4.0 };
        }
        let estimate = Estimator::new(self.graph, pattern).edge(edge);
        PathCosts { from_one: estimate.fanouts, between_two: estimate.between_two() }
    }

    fn fanouts(&self, edge: &Edge, pattern: &Pattern) -> [f64; 2] {
        Estimator::new(self.graph, pattern).edge(edge).fanouts
    }

    fn plan(&self, pattern: &Pattern) -> Result<Arc<MatchPlan>> {
        pattern.plan_on(self.graph, &mut self.budget.clone())
    }
}
