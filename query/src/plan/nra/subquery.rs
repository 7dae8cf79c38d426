//! Decorrelates subqueries.
//!
//! A subquery is lowered once, over the relation of all distinct import tuples, and joined back on them. Inside
//! it the imports partition every grouping and top-k. What cannot be lowered so stays an expression, which schema
//! inference later wraps in a `Lookup` that evaluates it again for just the rows whose reads were touched.

use std::sync::Arc;

use retegraph_storage::{Result, Value};

use super::{Lowering, NestedRelation, Ordered};
use crate::Type;
use crate::plan::aggregate::{Aggregate, AggregateFunction};
use crate::plan::algebra::Operator;
use crate::plan::expr::{Expr, Operation, Var};
use crate::plan::gra::{JoinKind, Op, Pattern, Plan, Subquery};

impl Lowering<'_> {
    /// Joins a nested plan, which reads the left row's variables.
    pub(super) fn join_plan(&mut self, mut left: Ordered, kind: JoinKind, right: &Plan) -> Result<Ordered> {
        match right.0.as_slice() {
            [.., Op::Shortest { kept, .. }] => {
                let is_kept = |var: &Var| kept.0.as_ref().is_none_or(|kept| kept.contains(var));
                let found: Vec<Var> = right.definitions().into_iter().filter(is_kept).collect();
                return Ok(left.map(|plan| self.recompute_per_row(plan, right.clone(), found.clone()))?.then_by(found));
            }
            _ if kind == JoinKind::Inner && left.plan.operator == Operator::Unit => return self.plan(right),
            [Op::Match(pattern), rest @ ..]
                if kind != JoinKind::Inner
                    && (self.key.is_none() || super::demand::is_worth_probing(pattern))
                    && rest.iter().all(|op| kind == JoinKind::LeftOuter && only_builds_paths(op, pattern)) =>
            {
                match self.join_pattern(left.plan, kind, pattern)? {
                    Ok(plan) => {
                        let joined = Ordered { plan, order: left.order }.then_by(pattern.elements());
                        return rest.iter().try_fold(joined, |relation, op| self.op(relation, op, None));
                    }
                    Err(plan) => left.plan = plan,
                }
            }
            _ => {}
        }
        let mut imports = right.imports();
        // An error is raised for its own key alone, so the rows that can have one must say whose they are.
        imports.extend(self.key.filter(|key| !imports.contains(key) && left.plan.has(*key) && right.can_fail()));
        let outer = self.partition.replace(imports.clone());
        let right = self.plan(right)?;
        self.partition = outer;
        if matches!(kind, JoinKind::Inner | JoinKind::LeftOuter) {
            left.order.extend(right.order);
        }
        left.map(|plan| plan.binary(Operator::Apply { kind, imports }, kind, right.plan))
    }

    /// Moves the subqueries out of expressions into joins. `strict` says that the expressions are always evaluated.
    pub(super) fn decorrelate<'e>(
        &mut self,
        relation: NestedRelation,
        exprs: impl IntoIterator<Item = &'e mut Expr>,
        strict: bool,
    ) -> Result<NestedRelation> {
        exprs.into_iter().try_fold(relation, |relation, expr| self.decorrelate_one(relation, expr, strict))
    }

    fn decorrelate_one(
        &mut self,
        mut relation: NestedRelation,
        expr: &mut Expr,
        strict: bool,
    ) -> Result<NestedRelation> {
        if let Some(rewritten) = self.with_subqueries_in_list(expr, strict) {
            *expr = rewritten;
        }
        let Expr::Apply(operation, operands) = expr else { return Ok(relation) };
        let Operation::Subquery(subquery) = operation else {
            for (position, operand) in operands.iter_mut().enumerate() {
                relation = self.decorrelate_one(relation, operand, strict && position < operation.strict_operands())?;
            }
            return Ok(relation);
        };
        // A join would evaluate it on rows that a CASE or OR guards it from, and could raise errors there.
        let guarded = !strict && subquery.plan.can_fail();
        if guarded || operands.iter().any(|value| value.any(&|part| matches!(part, Expr::Local(_)))) {
            return Ok(relation);
        }
        let (mut plan, result) = (subquery.plan.clone(), subquery.result);
        let value = result.unwrap_or_else(|| {
            let count = self.variables.add("", Type::INTEGER);
            plan.0.push(Op::Grouping { keys: Vec::new(), aggregates: vec![(count, Aggregate::count_rows())] });
            count
        });
        // The same subquery can stand twice, as in the middle of `a < b < c`.
        if result.is_none_or(|result| !relation.has(result)) {
            let missing =
                subquery.imports.iter().copied().zip(operands.iter().cloned()).filter(|(var, _)| !relation.has(*var));
            let (missing, mut kept): (Vec<(Var, Expr)>, _) = (missing.collect(), relation.schema.clone());
            let left = Ordered { plan: relation.project(missing)?, order: Vec::new() };
            relation = self.join_plan(left, JoinKind::Inner, &plan)?.plan;
            kept.push(value);
            relation.schema = kept;
        }
        *expr = if result.is_some() {
            Expr::Var(value)
        } else {
            Expr::equal(Expr::Var(value), Expr::Literal(Value::Int(0))).negated()
        };
        Ok(relation)
    }

    /// Extends each row with the values of `found` in each row of `plan`, which is run as a one-shot query.
    pub(super) fn recompute_per_row(
        &mut self,
        relation: NestedRelation,
        plan: Plan,
        found: Vec<Var>,
    ) -> Result<NestedRelation> {
        let position = self.variables.add("", Type::INTEGER);
        self.recompute_in_order(relation, plan, found, position)
    }

    /// The same, with each row's place among those of its run in `position`.
    pub(super) fn recompute_in_order(
        &mut self,
        relation: NestedRelation,
        mut plan: Plan,
        found: Vec<Var>,
        position: Var,
    ) -> Result<NestedRelation> {
        let [rows, item] = [Type::LIST; 2].map(|kind| self.variables.add("", kind));
        let tuple = Expr::Apply(Operation::List, found.iter().copied().map(Expr::Var).collect());
        let collect = Aggregate { function: AggregateFunction::Collect, distinct: false, arguments: vec![tuple] };
        plan.0.push(Op::Grouping { keys: Vec::new(), aggregates: vec![(rows, collect)] });
        let imports = plan.imports();
        let values = imports.iter().copied().map(Expr::Var).collect();
        let subquery = Subquery { imports, plan, result: Some(rows), frame_size: self.variables.count() };
        let list = Expr::Apply(Operation::Subquery(Arc::new(subquery)), values);
        let part = |(index, var): (usize, Var)| {
            (var, Operation::Subscript { maybe_element: false }.of([Expr::Var(item), Expr::Literal(index.into())]))
        };
        relation
            .then(Operator::Unwind { list, item, position }, [item, position])?
            .project(found.into_iter().enumerate().map(part).collect())
    }
}

/// Whether the operator only puts together paths, which are null when an outer join found nothing.
fn only_builds_paths(op: &Op, pattern: &Pattern) -> bool {
    let is_new = |var: Var| !pattern.bound.contains(&var) && pattern.elements().any(|element| element == var);
    let builds_path =
        |expr: &Expr| matches!(expr, Expr::Apply(Operation::Path, _)) && expr.vars().into_iter().any(is_new);
    matches!(op, Op::Projection(items) if items.iter().all(|item| builds_path(&item.1)))
}
