//! How many nodes each variable takes, as far as the lowering has come. That decides where a path starts.

use std::sync::Arc;

use retegraph_storage::Result;
use retegraph_syntax::ast::BinaryOp;

use super::{Lowering, NestedRelation};
use crate::plan::expr::{Expr, Operation, Var};
use crate::plan::gra::{Edge, Op, Pattern, Plan};
use crate::plan::steps::MatchPlan;

/// A variable that comes from a list or a view has been chosen, and is taken to have so few nodes.
const ASSUMED_NODES: f64 = 10.0;
/// The share of the nodes that pass a comparison with a constant, in a filter outside a pattern.
const ASSUMED_SHARE: f64 = 0.01;

pub(crate) trait Statistics {
    /// Of a pattern without repetitions.
    fn matches(&self, pattern: &Pattern) -> Result<f64>;
    fn paths(&self, edge: &Edge, pattern: &Pattern) -> PathCosts;
    /// Of a single edge: the relationships of a node at its first end, and of one at its second.
    fn fanouts(&self, edge: &Edge, pattern: &Pattern) -> [f64; 2];
    /// The steps in which a query would match the pattern.
    fn plan(&self, pattern: &Pattern) -> Result<Arc<MatchPlan>>;
}

/// In relationships looked at.
pub(crate) struct PathCosts {
    /// Going forward, and going backward.
    pub from_one: [f64; 2],
    pub between_two: f64,
}

pub(super) fn has_repetition(plan: &Plan) -> bool {
    let has_one = |part: &Expr| matches!(part, Expr::Apply(Operation::Subquery(it), _) if has_repetition(&it.plan));
    plan.any(|op| {
        matches!(op, Op::Match(pattern) if pattern.has_repetition())
            || op.expressions().into_iter().any(|expr| expr.any(&has_one))
    })
}

/// Those of the pattern's vertices, with the edges and the conditions that are on them alone.
fn excerpt(pattern: &Pattern, vertices: &[Var], edges: &[&Edge], conditions: &[Expr]) -> Pattern {
    let is_inside = |var: Var| vertices.contains(&var) || edges.iter().any(|edge| edge.var == var);
    Pattern {
        vertices: pattern.vertices.iter().filter(|vertex| is_inside(vertex.var)).cloned().collect(),
        edges: edges.iter().copied().cloned().collect(),
        predicates: conditions.iter().filter(|test| test.uses_only(is_inside)).cloned().collect(),
        ..Pattern::default()
    }
}

impl Lowering<'_> {
    pub(super) fn nodes_of(&self, var: Var) -> f64 {
        self.nodes.get(&var).copied().unwrap_or(ASSUMED_NODES)
    }

    pub(super) fn limit_nodes(&mut self, var: Var, most: f64) {
        let nodes = self.nodes.entry(var).or_insert(most);
        *nodes = nodes.min(most);
    }

    /// The share of the nodes with its labels that a vertex takes, before its edges are considered.
    pub(super) fn share_of(&self, vertex: Var, pattern: &Pattern, conditions: &[Expr]) -> Result<f64> {
        let all = self.statistics.matches(&excerpt(pattern, &[vertex], &[], &[]))?;
        let own = self.statistics.matches(&excerpt(pattern, &[vertex], &[], conditions))?;
        Ok(if pattern.bound.contains(&vertex) { own.min(self.nodes_of(vertex)) } else { own } / all)
    }

    pub(super) fn estimate_part(
        &mut self,
        pattern: &Pattern,
        first: Var,
        edges: &[&Edge],
        conditions: &[Expr],
    ) -> Result<()> {
        if !self.needs_estimates {
            return Ok(());
        }
        let mut vertices: Vec<Var> = edges.iter().flat_map(|edge| [edge.from, edge.to]).chain([first]).collect();
        vertices.sort_unstable();
        vertices.dedup();
        let rows = self.statistics.matches(&excerpt(pattern, &vertices, edges, conditions))?;
        for vertex in vertices {
            self.budget.spend(pattern.vertices.len() + conditions.len())?;
            let own = if edges.is_empty() {
                rows
            } else {
                self.statistics.matches(&excerpt(pattern, &[vertex], &[], conditions))?
            };
            let is_listed = |test: &Expr| {
                matches!(test, Expr::Apply(Operation::Binary(BinaryOp::In), sides)
                    if sides[0].vars() == [vertex] && !sides[1].vars().is_empty() && !sides[1].uses(vertex))
            };
            let is_chosen = pattern.bound.contains(&vertex) || conditions.iter().any(is_listed);
            let before = if is_chosen { self.nodes_of(vertex) } else { own };
            self.limit_nodes(vertex, own.min(rows).min(before));
        }
        self.part_rows.extend(edges.iter().map(|edge| (edge.var, rows)));
        Ok(())
    }

    /// Few nodes in the keys leave few in the rest of the part.
    pub(super) fn estimate_join(
        &mut self,
        keys: &[(Var, Var)],
        part: &NestedRelation,
        pattern: &Pattern,
    ) -> Result<()> {
        let Some(mut rows) = part.schema.iter().find_map(|var| self.part_rows.get(var)).copied() else { return Ok(()) };
        for &(key, _) in keys.iter().filter(|key| pattern.vertex(key.0).is_some()) {
            rows *= (self.nodes_of(key) / self.statistics.matches(&excerpt(pattern, &[key], &[], &[]))?).min(1.0);
        }
        for &var in part.schema.iter().filter(|var| pattern.vertex(**var).is_some() && !keys.contains(&(**var, **var)))
        {
            self.limit_nodes(var, rows);
        }
        Ok(())
    }

    /// Follows an operator other than a MATCH or a limit.
    pub(super) fn estimate_op(&mut self, op: &Op) {
        match op {
            Op::Projection(items) => {
                for (var, expr) in items {
                    let nodes = expr.as_var().and_then(|source| self.nodes.get(&source)).copied();
                    self.nodes.extend(nodes.map(|nodes| (*var, nodes)));
                }
            }
            Op::Selection(conjuncts) => {
                let pinned = conjuncts.iter().flat_map(Expr::equated_sides).filter(|sides| sides.1.vars().is_empty());
                for var in pinned.flat_map(|sides| sides.0.vars()) {
                    self.nodes.entry(var).and_modify(|nodes| *nodes *= ASSUMED_SHARE);
                }
            }
            _ => {}
        }
    }
}
