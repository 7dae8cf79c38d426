//! Finds the partners of a join's left row in the graph, as a query would.
//!
//! The right side's pattern takes the join's keys and its condition as predicates over the left row. So the planner can
//! use an index for `id = $id`, or for a range, where a plain probe can only start from an element.

use retegraph_query::exec::Context;
use retegraph_query::matcher::Matcher;
use retegraph_query::plan::expr::{Expr, Var};
use retegraph_storage::{Result, Value};
use smallvec::SmallVec;

use super::{JoinSpec, KeyMatch, PatternSpec};

/// In its frame the left row follows the pattern's variables.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct SeekSpec {
    right: PatternSpec,
    /// The left column for each of the pattern's bound variables.
    seed_columns: Vec<usize>,
}

impl SeekSpec {
    /// Keys that can fail are left to the caller to compare.
    pub fn new(join: &JoinSpec, mut right: PatternSpec) -> Self {
        let offset = right.pattern.variables().count();
        let of_left = |column: usize| Expr::Var(Var((offset + column) as u32));
        let mut seed_columns = Vec::new();
        for (&left, &own) in join.keys[0].iter().zip(&join.keys[1]).filter(|_| join.key_match == KeyMatch::Equality) {
            match right.outputs[own].as_var().filter(|var| !right.pattern.bound.contains(var)) {
                Some(var) => {
                    right.pattern.bound.push(var);
                    seed_columns.push(left);
                }
                None => right.pattern.predicates.push(Expr::equal(right.outputs[own].clone(), of_left(left))),
            }
        }
        for mut conjunct in join.condition.iter().cloned() {
            conjunct.substitute(&mut |var| {
                Some(var.slot().checked_sub(join.widths[0]).map_or(of_left(var.slot()), |at| right.outputs[at].clone()))
            });
            right.pattern.predicates.push(conjunct);
        }
        Self { right, seed_columns }
    }
}

#[derive(Default)]
pub struct Seek {
    matcher: Matcher,
    frame: Vec<Value>,
}

impl Seek {
    /// Calls `visit` with each right row that has the left row's keys and passes the condition.
    pub fn run(
        &mut self,
        spec: &SeekSpec,
        left: &[Value],
        cx: &mut Context,
        mut visit: impl FnMut(&[Value]),
    ) -> Result<()> {
        let PatternSpec { pattern, outputs } = &spec.right;
        if self.frame.is_empty() {
            self.frame.resize(pattern.variables().count() + left.len(), Value::Null);
        }
        let offset = self.frame.len() - left.len();
        self.frame[offset..].clone_from_slice(left);
        for (var, column) in pattern.bound.iter().zip(&spec.seed_columns) {
            match (&left[*column], var.slot() < pattern.vertices.len()) {
                (seed @ Value::Node(_), true) | (seed @ Value::Relationship(_), false) => {
                    self.frame[var.slot()] = seed.clone()
                }
                _ => return Ok(()),
            }
        }
        self.matcher.open(pattern.plan_for(cx)?);
        let mut columns = SmallVec::<[Value; 8]>::new();
        loop {
            match self.matcher.next(pattern, &mut self.frame, cx, &|_, _| true) {
                Ok(false) => return Ok(()),
                Ok(true) => {
                    columns.clear();
                    for output in outputs {
                        columns.push(output.eval(&self.frame, cx)?);
                    }
                    visit(&columns);
                }
                Err(error) if error.is_interruption() => return Err(error),
                // The pattern's own node reports it.
                Err(_) => {}
            }
        }
    }
}
