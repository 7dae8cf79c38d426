//! One backward pass that tells each operator what the rest of the plan needs from it.
//!
//! It learns which variables are still read, so that stored rows stay narrow and unused paths are never built.
//! It also learns where duplicates cannot be seen: there, reachability stands in for listing every trail.

use std::collections::BTreeSet;

use super::{EdgeKind, JoinKind, Kept, Op, PathMode, Pattern, Plan, Update};
use crate::plan::expr::{Expr, Var};

/// Past this many variables, a list of them for each operator would make long scripts quadratic.
const MAX_LISTED: usize = 256;

impl Plan {
    /// `needs_duplicates` is false if the consumer treats the rows as a set.
    pub(crate) fn annotate(&mut self, outputs: &[Var], needs_duplicates: bool) {
        annotate(self, &mut outputs.iter().copied().collect(), needs_duplicates);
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
        if let EdgeKind::Repeated(repetition) = &mut pattern.edges[position].kind {
            repetition.path_is_used = path_is_used;
            // With a higher minimum, a walk to a node does not prove a trail to it.
            let simple = repetition.hops.len() == 1 && repetition.min <= 1;
            // Walking an undirected edge back must be as good as walking it forth.
            let symmetric = repetition.hops[0].direction.is_some()
                || repetition.filter.iter().all(|condition| repetition.nodes.iter().all(|node| !condition.uses(*node)));
            if simple && symmetric && !path_is_used && !needs_duplicates && repetition.mode == PathMode::Trails {
                repetition.mode = PathMode::Reachable;
            }
        }
    }
}
