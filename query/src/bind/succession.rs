//! Finds a condition from step to step in `all(i IN range(0, size(rs) - 2) WHERE rs[i].at < rs[i + 1].at)`.
//!
//! That is how people ask for a chain in the order of time. Tested at each step, it ends most trails after a few.

use retegraph_storage::Value;
use retegraph_syntax::ast::{BinaryOp, Quantifier};

use super::search_conditions::repetition_mut;
use crate::plan::expr::{Expr, Operation, Var};
use crate::plan::gra::{PathMode, Pattern};

fn arguments<'e>(name: &str, expr: &'e Expr) -> Option<&'e [Expr]> {
    matches!(expr, Expr::Apply(Operation::Call { function, .. }, _) if function.name == name).then(|| expr.operands())
}

/// The only edge of a path.
fn only_edge(path: &Expr) -> Option<Var> {
    let Expr::Apply(Operation::Path, parts) = path else { return None };
    parts.get(1).filter(|_| parts.len() == 3)?.as_var()
}

/// The edge whose relationships the list is.
fn edge_of(list: &Expr) -> Option<Var> {
    match list {
        Expr::Apply(Operation::PathItems { nodes: false, stride: 1, .. }, path) => path[0].as_var(),
        _ => only_edge(arguments("relationships", list)?.first()?),
    }
}

/// Splits `x + 1` or `x - 2` into `x` and the number.
fn with_offset(expr: &Expr) -> (&Expr, i64) {
    match (expr, expr.operands()) {
        (Expr::Apply(Operation::Binary(BinaryOp::Add), _), [base, Expr::Literal(Value::Int(by @ 0..=2))]) => {
            (base, *by)
        }
        (Expr::Apply(Operation::Binary(BinaryOp::Subtract), _), [base, Expr::Literal(Value::Int(by @ 0..=2))]) => {
            (base, -by)
        }
        _ => (expr, 0),
    }
}

/// The edge and the first number of a range that has one number for each two successive relationships.
fn pairs_of(range: &Expr) -> Option<(Var, i64)> {
    let [Expr::Literal(Value::Int(first @ 0..=1)), last] = arguments("range", range)? else { return None };
    let (length, offset) = with_offset(last);
    let edge = match arguments("size", length) {
        Some(list) => edge_of(list.first()?),
        None => only_edge(arguments("length", length)?.first()?),
    };
    Some((edge.filter(|_| offset == first - 2)?, *first))
}

/// Adds the conjunct's test to its repetition, if it has that form. The conjunct must still be tested.
pub(super) fn prune_by(conjunct: &Expr, pattern: &mut Pattern) -> Option<()> {
    let Expr::Apply(Operation::Quantified(Quantifier::All, number), operands) = conjunct else { return None };
    let (edge, first) = pairs_of(&operands[0])?;
    let repetition = repetition_mut(pattern, edge).filter(|it| it.mode == PathMode::Trails && it.hops.len() == 1)?;
    // The number's own variable is free to stand for the earlier relationship.
    let (pair, mut test) = ([*number, repetition.relationships[0]], operands[1].clone());
    test.rewrite(&mut |part| {
        let Expr::Apply(Operation::Subscript { .. }, sides) = part else { return None };
        let (base, offset) = with_offset(&sides[1]);
        let var = pair.get(usize::try_from(first + offset).ok()?)?;
        (edge_of(&sides[0]) == Some(edge) && *base == Expr::Local(*number)).then_some(Expr::Var(*var))
    });
    if test.is_flat()
        && test.is_plain()
        && test.uses_only(|var| pair.contains(&var))
        && !test.any(&|it| *it == Expr::Local(*number))
    {
        repetition.succession.push((*number, Operation::MayHold.of([test])));
    }
    Some(())
}
