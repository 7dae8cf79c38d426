//! A `LIMIT` without an order, right after the first `MATCH`.
//!
//! The query stops after a few matches, so its view must not find and sort them all. Any of them will do, as long as the
//! choice depends on the graph alone. The view takes the first in an order that a search can follow.

use retegraph_storage::{Engine, Result};

use super::{Lowering, NestedRelation, Ordered};
use crate::plan::algebra::Operator;
use crate::plan::expr::{Expr, Var};
use crate::plan::gra::{Op, Pattern, Vertex};

/// A write compares the rows before and after.
const MAX_ROWS: usize = 1024;
/// The search recurses once for each.
const MAX_VERTICES: usize = 16;

/// The vertices outwards from a constant, if the pattern is connected.
fn in_search_order(pattern: &Pattern) -> Option<Vec<Vertex>> {
    let rank = |var: Var| {
        let own = || pattern.predicates.iter().filter(|test| test.vars() == [var]);
        (own().flat_map(Expr::equated_sides).any(|sides| sides.1.vars().is_empty()), own().count())
    };
    let (mut ordered, mut rest) = (Vec::<Vertex>::new(), pattern.vertices.clone());
    while !rest.is_empty() {
        let is_placed = |var: Var| ordered.iter().any(|vertex| vertex.var == var);
        let is_next = |var: Var| {
            ordered.is_empty()
                || pattern
                    .edges
                    .iter()
                    .any(|it| (it.from == var && is_placed(it.to)) || (it.to == var && is_placed(it.from)))
        };
        let next = (0..rest.len()).rev().filter(|at| is_next(rest[*at].var)).max_by_key(|at| rank(rest[*at].var))?;
        ordered.push(rest.remove(next));
    }
    Some(ordered)
}

impl Lowering<'_> {
    /// What serves for the first of the operators, if it is such a MATCH.
    pub(super) fn first_matches(&mut self, ops: &[Op]) -> Result<Option<Ordered>> {
        let [Op::Match(pattern), later @ ..] = ops else { return Ok(None) };
        let is_harmless = |op: &&Op| matches!(op, Op::Projection(_)) && !op.can_fail_within();
        let Some(Op::SortAndTop(top)) = later.iter().find(|op| !is_harmless(op)) else { return Ok(None) };
        let is_simple = (1..MAX_VERTICES).contains(&pattern.edges.len())
            && pattern.edges.iter().all(|edge| edge.repetition().is_none())
            && pattern.predicates.iter().all(|test| test.is_flat() && !test.can_fail());
        if self.engine != Engine::Local || self.partition.is_some() || !top.keys.is_empty() || !is_simple {
            return Ok(None);
        }
        let count = (self.window_of)(top, self.budget.clone())?.end;
        let Some(vertices) = in_search_order(pattern).filter(|_| count <= MAX_ROWS) else { return Ok(None) };
        let pattern = Pattern { vertices, witnesses: Vec::new(), ..pattern.clone() };
        let leaf =
            NestedRelation::new(Operator::GetFirst(Box::new(pattern.clone()), count), Vec::new(), pattern.elements())?;
        Ok(Some(Ordered { plan: leaf, order: Vec::new() }.then_by(pattern.elements())))
    }
}
