//! Aggregates an `OPTIONAL MATCH` that has nothing to do with the rows before it once, and not for each of them.

use crate::plan::aggregate::Aggregate;
use crate::plan::expr::{Expr, Var};
use crate::plan::gra::{JoinKind, Op, Plan};

/// Whether no two rows of the operators agree in the keys.
fn are_unique(ops: &[Op], keys: &[Var]) -> bool {
    match ops.split_last() {
        None => false,
        Some((Op::Match(pattern), [])) => pattern.elements().all(|var| keys.contains(&var)),
        Some((Op::Distinct(own) | Op::Grouping { keys: own, .. }, _)) => own.iter().all(|var| keys.contains(var)),
        Some((Op::Projection(_) | Op::Selection(_) | Op::SortAndTop(_), earlier))
        | Some((Op::Join { kind: JoinKind::Semi | JoinKind::Anti, .. }, earlier)) => are_unique(earlier, keys),
        Some(_) => false,
    }
}

/// Adds a grouping, whose keys the last operator may compute.
pub(super) fn push_grouping(ops: &mut Vec<Op>, keys: Vec<Var>, aggregates: Vec<(Var, Aggregate)>) {
    const LOOK_BACK: usize = 8;
    let at = ops.len().saturating_sub(1 + usize::from(matches!(ops.last(), Some(Op::Projection(_)))));
    if let Some(Op::Join { kind: JoinKind::LeftOuter, right }) = ops.get(at)
        && matches!(right.0.first(), Some(Op::Match(_)))
        && right.imports().is_empty()
        && !keys.is_empty()
    {
        let defined = right.definitions();
        let is_right = |var: Var| defined.binary_search(&var).is_ok();
        let is_left = |expr: &Expr| expr.is_plain() && expr.uses_only(|var| !is_right(var));
        let mut arguments = aggregates.iter().flat_map(|item| &item.1.arguments);
        let is_separable = !keys.iter().any(|key| is_right(*key))
            && ops[at + 1..].iter().flat_map(Op::expressions).all(is_left)
            && arguments.all(|argument| argument.is_plain() && argument.uses_only(is_right));
        let is_unique = at <= LOOK_BACK && are_unique(&ops[..at], &keys);
        if is_separable && (is_unique || aggregates.iter().all(|item| !item.1.sees_duplicates())) {
            let right = Plan(vec![ops.remove(at), Op::Grouping { keys: Vec::new(), aggregates }]);
            ops.extend((!is_unique).then_some(Op::Distinct(keys)));
            return ops.push(Op::Join { kind: JoinKind::Inner, right });
        }
    }
    ops.push(Op::Grouping { keys, aggregates });
}
