//! Takes the subqueries out of the body of a comprehension, a quantifier or a `reduce`, so that they can be joined.
//!
//! The list becomes one of tuples: each item with the values of the body's subqueries for it. Making that list is a
//! subquery over the row, `COLLECT { UNWIND list AS item RETURN [item, …] }`, which is decorrelated like any other.

use std::sync::Arc;

use retegraph_syntax::ast::UnaryOp;

use super::Lowering;
use crate::Type;
use crate::functions::Function;
use crate::plan::aggregate::{Aggregate, AggregateFunction};
use crate::plan::expr::{Expr, Operation, Var};
use crate::plan::gra::{Op, Plan, Subquery};

/// Whether each local in the expression is `item`, or is bound inside it.
fn has_only_local(expr: &Expr, item: Option<Var>) -> bool {
    let mut bound = Vec::from_iter(item);
    expr.walk(&mut |part| match part {
        Expr::Apply(Operation::Let(var) | Operation::Comprehension(var) | Operation::Quantified(_, var), _) => {
            bound.push(*var)
        }
        Expr::Apply(Operation::Reduce { accumulator, item }, _) => bound.extend([accumulator, item]),
        _ => {}
    });
    !expr.any(&|part| matches!(part, Expr::Local(var) if !bound.contains(var)))
}

/// Whether it does more than look for relationships between given nodes. Running that again costs less than any state.
fn searches(subquery: &Subquery) -> bool {
    subquery.plan.any(|op| match op {
        Op::Match(pattern) => {
            pattern.vertices.iter().any(|vertex| !pattern.bound.contains(&vertex.var))
                || pattern.edges.iter().any(|edge| edge.repetition().is_some())
        }
        op => matches!(op, Op::GetView(_)) || op.expressions().into_iter().any(Expr::has_subquery),
    })
}

/// The item of a list at a position that it is known to have.
fn nth(list: Expr, position: usize) -> Option<Expr> {
    // A subscript would count as able to fail. This nests once for each position.
    const MAX_POSITION: usize = 32;
    if position > MAX_POSITION {
        return None;
    }
    let call = |name, list| Some(Operation::Call { function: Function::find(name)?, total: true }.of([list]));
    call("head", (0..position).try_fold(list, |list, _| call("tail", list))?)
}

/// Replaces the largest parts that hold a subquery over `item` by its further columns. `strict` as in `decorrelate`.
fn extract(expr: &mut Expr, item: Var, strict: bool, columns: &mut Vec<Expr>) -> Option<()> {
    let uses_item = |expr: &Expr| expr.any(&|part| *part == Expr::Local(item));
    let is_correlated =
        expr.any(&|part| matches!(part, Expr::Apply(Operation::Subquery(it), _) if searches(it)) && uses_item(part));
    if is_correlated && has_only_local(expr, Some(item)) && (strict || !expr.can_fail()) {
        let mut column = std::mem::replace(expr, nth(Expr::Local(item), columns.len() + 1)?);
        column.rewrite(&mut |part| (*part == Expr::Local(item)).then_some(Expr::Var(item)));
        columns.push(column);
    } else if *expr == Expr::Local(item) {
        *expr = nth(Expr::Local(item), 0)?;
    } else if let Expr::Apply(operation, operands) = expr {
        for (position, operand) in operands.iter_mut().enumerate() {
            extract(operand, item, strict && position < operation.strict_operands(), columns)?;
        }
    }
    Some(())
}

impl Lowering<'_> {
    /// The expression with its list replaced, if its body has a subquery that can be taken out.
    pub(super) fn with_subqueries_in_list(&mut self, expr: &Expr, strict: bool) -> Option<Expr> {
        let Expr::Apply(operation, operands) = expr else { return None };
        // For each operand after the list: whether it is evaluated for every item.
        let (item, at, for_each) = match operation {
            Operation::Comprehension(item) => (*item, 0, vec![true, operands[1] == Expr::TRUE]),
            Operation::Quantified(_, item) => (*item, 0, vec![false]),
            Operation::Reduce { item, .. } => (*item, 1, vec![true]),
            _ => return None,
        };
        let list = &operands[at];
        if !expr.has_subquery() || list.has_subquery() || !has_only_local(list, None) || (list.can_fail() && !strict) {
            return None;
        }
        let (mut operands, mut columns) = (operands.clone(), Vec::new());
        for (body, is_for_each) in operands[at + 1..].iter_mut().zip(for_each) {
            extract(body, item, strict && is_for_each, &mut columns)?;
        }
        if columns.is_empty() {
            return None;
        }
        let (result, tuple) =
            (self.variables.add("", Type::LIST), [Expr::Var(item)].into_iter().chain(columns).collect());
        let arguments = vec![Expr::Apply(Operation::List, tuple)];
        let collect = Aggregate { function: AggregateFunction::CollectWithNulls, distinct: false, arguments };
        let plan = Plan(vec![
            Op::Unwind { list: list.clone(), item },
            Op::Grouping { keys: Vec::new(), aggregates: vec![(result, collect)] },
        ]);
        let imports = plan.imports();
        let values = imports.iter().copied().map(Expr::Var).collect();
        let subquery = Subquery { imports, plan, result: Some(result), frame_size: self.variables.count() };
        let tuples = Expr::Apply(Operation::Subquery(Arc::new(subquery)), values);
        let is_null = Operation::Unary(UnaryOp::IsNull).of([list.clone()]);
        // The tuples come first, where they count as always evaluated.
        let kept = self.variables.add("", Type::LIST);
        operands[at] = Operation::Let(kept).of([tuples, Operation::Case.of([is_null, Expr::NULL, Expr::Local(kept)])]);
        Some(Expr::Apply(operation.clone(), operands))
    }
}
