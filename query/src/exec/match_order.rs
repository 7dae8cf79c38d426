//! Gives a pattern's matches in an order that depends on the graph alone.
//!
//! The planner's order of loops follows statistics and indexes. That is fine for a one-shot query, but a view must get
//! the same list, the same first row and the same error each time it evaluates a subquery on the same data.

use retegraph_storage::{Error, Result, Value};

use super::{Context, MatchOrder};
use crate::matcher::Matcher;
use crate::plan::aggregate::AggregateFunction;
use crate::plan::expr::{Expr, Operation};
use crate::plan::gra::{Edge, Op, Pattern, Repetition};

impl MatchOrder {
    /// `Any` if no subquery in the expressions can tell one order from another.
    pub fn needed_by(exprs: &[Expr]) -> Self {
        if exprs.iter().any(shows_order) { Self::Fixed } else { Self::Any }
    }
}

fn shows_order(expr: &Expr) -> bool {
    expr.any(&|part| match part {
        // Order decides which failure is met first, and whether one is met before an EXISTS stops.
        Expr::Apply(Operation::Subquery(subquery), _) => subquery.plan.can_fail() || subquery.plan.any(op_shows_order),
        _ => false,
    })
}

fn op_shows_order(op: &Op) -> bool {
    let itself = match op {
        Op::Match(_) | Op::Selection(_) | Op::Projection(_) | Op::Unwind { .. } | Op::Join { .. } => false,
        Op::Grouping { keys, aggregates } => {
            !keys.is_empty() || aggregates.iter().any(|(_, aggregate)| aggregate.function != AggregateFunction::Count)
        }
        _ => true,
    };
    itself || op.expressions().into_iter().any(shows_order)
}

/// The values of the pattern's elements, and the error if a condition failed on them.
type Match = (Box<[Value]>, Option<Error>);

#[derive(Default)]
pub struct SortedMatches {
    matcher: Matcher,
    /// Last first.
    matches: Vec<Match>,
}

impl SortedMatches {
    pub fn open(&mut self, pattern: &Pattern, frame: &mut [Value], cx: &mut Context) -> Result<()> {
        self.matches.clear();
        // The plan decides which steps a search tries, and so whether it meets one on which a condition fails.
        let mut conditions = pattern.edges.iter().filter_map(Edge::repetition).flat_map(Repetition::conditions);
        let may_fail_midway = conditions.any(Expr::can_fail);
        self.matcher.open(if may_fail_midway { pattern.constant_plan(cx)? } else { pattern.plan_for(cx)? });
        loop {
            let failure = match self.matcher.next(pattern, frame, cx, &|_, _| true) {
                Ok(false) => break,
                Ok(true) => None,
                Err(error) if error.is_interruption() => return Err(error),
                Err(error) => Some(error),
            };
            self.matches.push((pattern.elements().map(|var| frame[var.slot()].clone()).collect(), failure));
        }
        cx.state.budget.sort(&mut self.matches, |found| &found.0, |a, b| b.cmp(a))
    }

    pub fn next(&mut self, pattern: &Pattern, frame: &mut [Value]) -> Result<bool> {
        match self.matches.pop() {
            None => Ok(false),
            Some((_, Some(error))) => Err(error),
            Some((values, None)) => {
                pattern.elements().zip(values).for_each(|(var, value)| frame[var.slot()] = value);
                Ok(true)
            }
        }
    }
}
