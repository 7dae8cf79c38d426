//! One backward pass that tells each operator what the rest of the plan needs from it.
//!
//! It learns which variables are still read, so that stored rows stay narrow and unused paths are never built.
//! It also learns where duplicates cannot be seen: there, reachability stands in for listing every trail.

use std::collections::BTreeSet;

use retegraph_syntax::ast::{Quantifier, UnaryOp};

use super::{JoinKind, Kept, Op, PathMode, Pattern, Plan, Repetition, Update};
use crate::functions::Function;
use crate::plan::expr::{Expr, Operation, Var};

/// Past this many variables, a list of them for each operator would make long scripts quadratic.
const MAX_LISTED: usize = 256;

impl Plan {
    /// `needs_duplicates` is false if the consumer treats the rows as a set.
    pub(crate) fn annotate(&mut self, outputs: &[Var], needs_duplicates: bool) {
        annotate(self, &mut outputs.iter().copied().collect(), needs_duplicates);
        // Now that the unused definitions are gone.
        self.keep_only_lengths(outputs);
    }
}

fn annotate(plan: &mut Plan, live: &mut BTreeSet<Var>, mut needs_duplicates: bool) {
    for op in plan.0.iter_mut().rev() {
        if let Op::Projection(items) = op {
            items.retain(|(var, expr)| live.contains(var) || expr.can_fail());
        }
        live.extend(op.own_uses());
        let kept = |live: &BTreeSet<Var>| Kept((live.len() <= MAX_LISTED).then(|| live.iter().copied().collect()));
        needs_duplicates = match op {
            Op::Distinct(_) => false,
            Op::Grouping { aggregates, .. } => aggregates.iter().any(|item| item.1.sees_duplicates()),
            Op::SortAndTop(top) => needs_duplicates || top.skip.is_some() || top.limit.is_some(),
            Op::Shortest { .. } | Op::Procedure { .. } | Op::Update(_) | Op::InTransactions(_) => true,
            _ => {
                needs_duplicates
                    || op
                        .nested()
                        .iter()
                        .any(|plan| plan.any(|op| matches!(op, Op::Update(_) | Op::Procedure { writes: true, .. })))
            }
        } || op.expressions().into_iter().any(Expr::is_random);
        match op {
            Op::Match(pattern) => choose_path_modes(pattern, live, needs_duplicates),
            Op::Eager(slot) | Op::Shortest { kept: slot, .. } => *slot = kept(live),
            Op::SortAndTop(top) => top.kept = kept(live),
            Op::Join { kind, right } => {
                annotate(right, live, needs_duplicates && matches!(kind, JoinKind::Inner | JoinKind::LeftOuter));
            }
            Op::Union { branches, .. } => {
                branches.iter_mut().for_each(|branch| annotate(&mut branch.0, live, needs_duplicates));
            }
            Op::Update(Update::Foreach { body, .. }) => annotate(body, live, true),
            Op::Update(Update::Merge(merge)) => annotate(&mut merge.find, live, true),
            Op::InTransactions(call) => {
                let mut across: BTreeSet<Var> = live.clone();
                annotate(&mut call.body, live, true);
                across.extend(live.iter());
                call.kept = kept(&across);
            }
            _ => {}
        }
        op.own_definitions().iter().for_each(|var| _ = live.remove(var));
    }
    plan.0.retain(|op| !matches!(op, Op::Projection(items) if items.is_empty()));
    plan.narrow_view_scans();
}

fn choose_path_modes(pattern: &mut Pattern, live: &BTreeSet<Var>, needs_duplicates: bool) {
    for position in 0..pattern.edges.len() {
        let edge = &pattern.edges[position];
        let path_is_used =
            edge.repetition().is_some() && (live.contains(&edge.var) || pattern.rivals(edge).next().is_some());
        let path = edge.var;
        let Some(repetition) = pattern.edges[position].repetition_mut() else { continue };
        repetition.path_is_used = path_is_used;
        if repetition.mode != PathMode::Trails {
            continue;
        }
        if !path_is_used && !needs_duplicates && (repetition.walks_decide() || is_worth_a_search(repetition)) {
            repetition.mode = PathMode::Reachable;
        } else if let Some(check) = put_off_errors(repetition, path) {
            pattern.predicates.push(check);
        }
    }
}

/// Whether looking for one trail to each end beats listing all. For that, distances must be a good guide.
fn is_worth_a_search(repetition: &Repetition) -> bool {
    repetition.max.is_none_or(|max| max > repetition.min.saturating_add(1))
        && repetition.is_self_contained()
        && repetition.filter.iter().all(|condition| repetition.hop_of(condition).is_some())
}

/// Lets a round pass on which a condition fails, and returns a test of the whole path that raises the error. Which
/// rounds a search tries depends on its plan, and which paths match does not.
fn put_off_errors(repetition: &mut Repetition, path: Var) -> Option<Expr> {
    // The test is nested once for each variable of a round.
    const MAX_HOPS: usize = 32;
    let is_short = repetition.hops.len() <= MAX_HOPS;
    let can_wait = |test: &Expr| is_short && test.can_fail() && test.is_plain();
    let mut tests: Vec<Expr> = repetition.filter.extract_if(.., |test| can_wait(test)).collect();
    if tests.is_empty() {
        return None;
    }
    repetition.filter.extend(tests.iter().map(|test| Operation::MayHold.of([test.clone()])));
    repetition.path_is_used = true;
    for test in &mut tests {
        test.substitute(&mut |var| repetition.is_round_variable(var).then_some(Expr::Local(var)));
    }
    // The path's variable also names a local: the number of a round, counted from the end.
    let stride = repetition.hops.len();
    let items = |nodes, offset| Operation::PathItems { nodes, offset, stride }.of([Expr::Var(path)]);
    let mut test = Expr::Apply(Operation::Holds, tests);
    for (nodes, vars) in [(true, &repetition.nodes), (false, &repetition.relationships)] {
        for (offset, var) in vars.iter().enumerate() {
            if test.any(&|part| *part == Expr::Local(*var)) {
                let item = Operation::Subscript { maybe_element: false }.of([items(nodes, offset), Expr::Local(path)]);
                test = Operation::Let(*var).of([item, test]);
            }
        }
    }
    let call =
        |name, operands| Some(Expr::Apply(Operation::Call { function: Function::find(name)?, total: true }, operands));
    let rounds = call("size", vec![items(false, 0)])?;
    let numbers = call(
        "range",
        vec![Expr::Literal((-1).into()), Operation::Unary(UnaryOp::Minus).of([rounds]), Expr::Literal((-1).into())],
    )?;
    Some(Operation::Quantified(Quantifier::All, path).of([numbers, test]))
}
