//! Finds the keys of a join: the variables that its sides share, or else what a filter compares by `=` or `IN`.

use retegraph_storage::Result;
use retegraph_syntax::ast::BinaryOp;

use super::{Lowering, NestedRelation};
use crate::Type;
use crate::plan::algebra::{Join, KeyMatch, Operator};
use crate::plan::expr::{Expr, Operation, Var};
use crate::plan::gra::JoinKind;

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

/// An `IN` with its item on one side and its list on the other, and the side of the list. An OR may imply it.
pub(super) fn membership(left: &NestedRelation, right: &NestedRelation, filter: &[Expr]) -> Option<(Expr, usize)> {
    filter.iter().find_map(|conjunct| {
        [(left, right), (right, left)].into_iter().zip(0..).find_map(|((lists, items), side)| {
            let test = match conjunct {
                Expr::Apply(Operation::Binary(BinaryOp::In), _) if !has_one_row(lists) => conjunct.clone(),
                Expr::Apply(Operation::Or, choices) if !conjunct.can_fail() => {
                    implied_membership(choices, items, lists)?
                }
                _ => return None,
            };
            let (item, list) = (&test.operands()[0], &test.operands()[1]);
            // A computed list, such as a range, may be far larger than the other side.
            let is_at_hand = is_stored(list) || matches!(list, Expr::Apply(Operation::List, _));
            (is_at_hand && is_within(item, items) && is_within(list, lists)).then_some((test, side))
        })
    })
}

/// `x IN [a, b]`, which follows from `(x = a AND …) OR (x = b AND …)`.
fn implied_membership(choices: &[Expr], items: &NestedRelation, lists: &NestedRelation) -> Option<Expr> {
    let equalities_of = |choice: &Expr| -> Vec<(Expr, Expr)> {
        let mut conjuncts = Vec::new();
        choice.clone().push_conjuncts(&mut conjuncts);
        let sides = conjuncts.iter().flat_map(Expr::equated_sides);
        sides.filter(|(a, b)| is_within(a, items) && is_within(b, lists)).map(|(a, b)| (a.clone(), b.clone())).collect()
    };
    let all: Vec<_> = choices.iter().map(equalities_of).collect();
    all.first()?.iter().find_map(|(item, _)| {
        let values = all.iter().map(|own| Some(own.iter().find(|sides| sides.0 == *item)?.1.clone()));
        Some(
            Operation::Binary(BinaryOp::In)
                .of([item.clone(), Expr::Apply(Operation::List, values.collect::<Option<_>>()?)]),
        )
    })
}

fn is_stored(list: &Expr) -> bool {
    match list {
        Expr::Apply(Operation::Cast(Type::LIST) | Operation::Attribute(_) | Operation::Coalesce, operands) => {
            operands.iter().all(is_stored)
        }
        Expr::Apply(Operation::List, items) => items.is_empty(),
        Expr::Apply(Operation::KeyPart(..), _) => true,
        Expr::Apply(..) => false,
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
        self.join_on(left, right, Join::new(JoinKind::Inner, keys, KeyMatch::Equality), filter)
    }

    pub(super) fn join_on(
        &mut self,
        left: NestedRelation,
        right: NestedRelation,
        mut join: Join,
        filter: &[Expr],
    ) -> Result<NestedRelation> {
        let found = if join.keys.is_empty() { equalities(&left, &right, filter) } else { Vec::new() };
        let test = membership(&left, &right, filter).filter(|_| join.kind == JoinKind::Inner && join.keys.is_empty());
        let is_fallible = test.is_some() || found.iter().any(|(a, b)| a.can_fail() || b.can_fail());
        if is_fallible {
            join.key_match = KeyMatch::Fallible;
        }
        let (mut sides, mut columns) = ([left, right], [Vec::new(), Vec::new()]);
        let mut key_of = |lowering: &mut Self, expr: &Expr, side: usize| {
            expr.as_var().filter(|_| !is_fallible).unwrap_or_else(|| {
                let var = lowering.variables.add("", Type::ANY);
                let key = if is_fallible { Operation::JoinKey.of([expr.clone()]) } else { expr.clone() };
                columns[side].push((var, key));
                var
            })
        };
        for (a, b) in found {
            join.keys.push((key_of(self, a, 0), key_of(self, b, 1)));
        }
        if let Some((test, side)) = test {
            let (key, listed) = (key_of(self, &test.operands()[0], 1 - side), self.variables.add("", Type::LIST));
            join.keys.push(if side == 0 { (listed, key) } else { (key, listed) });
            let [left, right] = sides;
            sides = match side {
                0 => [self.row_per_item(left, &test, listed)?, right],
                _ => [left, self.row_per_item(right, &test, listed)?],
            };
        }
        let ([left, right], [left_columns, right_columns]) = (sides, columns);
        left.project(left_columns)?.join(join, right.project(right_columns)?)
    }

    /// Puts each distinct item of the test's list in `listed`, as a list of one. So a pair still meets once.
    fn row_per_item(&mut self, relation: NestedRelation, test: &Expr, listed: Var) -> Result<NestedRelation> {
        let (item, list, position) = (&test.operands()[0], &test.operands()[1], self.variables.add("", Type::INTEGER));
        if is_stored(list) {
            self.shortened.push((test.clone(), Operation::Binary(BinaryOp::In).of([item.clone(), Expr::Var(listed)])));
        }
        let unwind = Operator::Unwind { list: Operation::JoinKeys.of([list.clone()]), item: listed, position };
        relation.then(unwind, [listed, position])
    }

    /// A selection above joins. Where one has taken a list apart, the rows need not each carry the whole of it.
    pub(super) fn select_joined(
        &mut self,
        relation: NestedRelation,
        mut conjuncts: Vec<Expr>,
    ) -> Result<NestedRelation> {
        for conjunct in &mut conjuncts {
            let fits = |(test, shorter): &(Expr, Expr)| test == conjunct && shorter.uses_only(|var| relation.has(var));
            if let Some(at) = self.shortened.iter().position(fits) {
                *conjunct = self.shortened.swap_remove(at).1;
            }
        }
        relation.select(conjuncts)
    }
}
