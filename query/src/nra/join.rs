//! Finds the keys of a join: the variables that its sides share, or else what a filter compares by `=` or `IN`.

use retegraph_storage::Result;
use retegraph_syntax::ast::BinaryOp;

use super::{Lowering, NestedRelation};
use crate::Type;
use crate::algebra::{Join, Operator};
use crate::expr::{Expr, Operation, Var};
use crate::gra::JoinKind;

pub fn natural_keys(left: &NestedRelation, right: &NestedRelation) -> Vec<(Var, Var)> {
    right.schema.iter().filter(|var| left.has(**var)).map(|var| (*var, *var)).collect()
}

fn is_within(expr: &Expr, side: &NestedRelation) -> bool {
    !expr.vars().is_empty() && expr.uses_only(|var| side.has(var)) && !expr.has_subquery()
}

/// The equalities between an expression over the left columns and one over the right.
pub fn equalities<'a>(left: &NestedRelation, right: &NestedRelation, filter: &'a [Expr]) -> Vec<(&'a Expr, &'a Expr)> {
    filter
        .iter()
        .filter_map(|conjunct| conjunct.equated_sides().find(|(a, b)| is_within(a, left) && is_within(b, right)))
        .collect()
}

/// An `IN` with its item on one side and its list on the other, and whether the list is on the left.
fn membership<'a>(
    left: &NestedRelation,
    right: &NestedRelation,
    filter: &'a [Expr],
) -> Option<(&'a Expr, &'a Expr, bool)> {
    filter.iter().find_map(|conjunct| {
        let Expr::Apply(Operation::Binary(BinaryOp::In), sides) = conjunct else { return None };
        let (item, list) = (&sides[0], &sides[1]);
        let fits = |items, lists| is_within(item, items) && is_within(list, lists) && !has_one_row(lists);
        let is_on_left = fits(right, left);
        (is_at_hand(list) && (is_on_left || fits(left, right))).then_some((item, list, is_on_left))
    })
}

/// Whether the list is stored or written out. A computed one, such as a range, may be far larger than the other side.
fn is_at_hand(list: &Expr) -> bool {
    match list {
        Expr::Apply(Operation::Cast(_), operands) => is_at_hand(&operands[0]),
        Expr::Apply(operation, _) => matches!(operation, Operation::List | Operation::Attribute(_)),
        _ => true,
    }
}

/// One list, such as that of a `collect` over all rows, is better tested than copied into a row for each item.
fn has_one_row(relation: &NestedRelation) -> bool {
    match &relation.operator {
        Operator::Unit => true,
        Operator::Grouping(grouping) => grouping.keys.is_empty() && grouping.partition.is_empty(),
        Operator::Projection(_) | Operator::Selection(_) => has_one_row(&relation.inputs[0]),
        _ => false,
    }
}

pub fn has_value_key(left: &NestedRelation, right: &NestedRelation, filter: &[Expr]) -> bool {
    !equalities(left, right, filter).is_empty() || membership(left, right, filter).is_some()
}

impl Lowering<'_> {
    /// Without `keys`, joins on the comparisons in `filter`, which must still be applied afterwards.
    pub(super) fn inner_join(
        &mut self,
        left: NestedRelation,
        right: NestedRelation,
        keys: Vec<(Var, Var)>,
        filter: &[Expr],
    ) -> Result<NestedRelation> {
        self.join_on(
            left,
            right,
            Join { kind: JoinKind::Inner, keys, fallible_keys: false, condition: Vec::new() },
            filter,
        )
    }

    pub(super) fn join_on(
        &mut self,
        left: NestedRelation,
        right: NestedRelation,
        mut join: Join,
        filter: &[Expr],
    ) -> Result<NestedRelation> {
        let found = if join.keys.is_empty() { equalities(&left, &right, filter) } else { Vec::new() };
        let lacks_keys = join.kind == JoinKind::Inner && join.keys.is_empty() && found.is_empty();
        if let Some(test @ (.., is_on_left)) = membership(&left, &right, filter).filter(|_| lacks_keys) {
            return self.join_on_items(if is_on_left { [right, left] } else { [left, right] }, test, join);
        }
        join.fallible_keys = found.iter().any(|(a, b)| a.can_fail() || b.can_fail());
        let mut columns = [Vec::new(), Vec::new()];
        for (a, b) in found {
            let [a, b] = [(a, 0), (b, 1)].map(|(expr, side)| {
                expr.as_var().filter(|_| !join.fallible_keys).unwrap_or_else(|| {
                    let var = self.variables.add("", Type::ANY);
                    columns[side].push((
                        var,
                        if join.fallible_keys { Operation::JoinKey.of([expr.clone()]) } else { expr.clone() },
                    ));
                    var
                })
            });
            join.keys.push((a, b));
        }
        let [left_columns, right_columns] = columns;
        left.project(left_columns)?.join(join, right.project(right_columns)?)
    }

    /// Gives the side with the list a row for each distinct item, so that a pair still meets once.
    fn join_on_items(
        &mut self,
        [items, lists]: [NestedRelation; 2],
        (item, list, is_on_left): (&Expr, &Expr, bool),
        mut join: Join,
    ) -> Result<NestedRelation> {
        let [key, listed, position] = [Type::ANY, Type::ANY, Type::INTEGER].map(|kind| self.variables.add("", kind));
        let items = items.project(vec![(key, Operation::JoinKey.of([item.clone()]))])?;
        let unwind = Operator::Unwind { list: Operation::JoinKeys.of([list.clone()]), item: listed, position };
        let lists = lists.then(unwind, [listed, position])?;
        (join.keys, join.fallible_keys) = (vec![if is_on_left { (listed, key) } else { (key, listed) }], true);
        if is_on_left { lists.join(join, items) } else { items.join(join, lists) }
    }
}
