//! Prepares a view's query that reads the clock, so that no stored row holds a value which changes all the time.
//!
//! A variable that names such a value, as in `WITH datetime() AS now`, is *pending*: its expression is copied to each use.
//! A use then takes one of three forms.
//!
//! | Use | Is kept |
//! | --- | --- |
//! | in a comparison, or anywhere if it changes no more than hourly | with a deadline for each row |
//! | as a column of the view | as what it is computed from. The reader's plan has the formula. |
//! | any other | not at all: each read runs the view's query |

mod pace;
#[cfg(test)]
mod tests;
mod trend;

use std::borrow::Cow;
use std::sync::Arc;

use foldhash::HashMap;
use indexmap::IndexSet;
use retegraph_storage::{Graph, Quoted, Value};
use retegraph_syntax::ast::UnaryOp;

use crate::exec::{Context, Execution};
use crate::plan::Timing;
use crate::plan::expr::{Expr, Operation, Var, Variables};
use crate::plan::gra::{Gra, JoinKind, Kept, Op, Plan, Subquery};
use crate::{Schema, Type};
use pace::{MAX_COPIED_PARTS, Pace};

const MAX_SHOWN_CHARS: usize = 80;

/// `None` if the rows of the view do not depend on the clock.
pub fn timing_of(query: &Gra, schema: &dyn Schema) -> Option<Timing> {
    prepare(query, schema).1
}

/// The query as its operators are to run it. That of a view which is recomputed gives a row of nulls, and is never run.
pub fn prepare<'q>(query: &'q Gra, schema: &dyn Schema) -> (Cow<'q, Gra>, Option<Timing>) {
    if !query.calls_clock && query.views.iter().all(|view| schema.view_timing(view).is_none()) {
        return (Cow::Borrowed(query), None);
    }
    let mut timed = query.clone();
    let mut marker = Marker {
        schema,
        variables: &mut timed.variables,
        pending: HashMap::default(),
        unchecked: Vec::new(),
        recomputed: None,
    };
    marker.plan(&mut timed.plan);
    let formulas = marker.columns(&mut timed.plan, &mut timed.outputs, query.parameters.is_empty());
    let mut timing = Timing { recomputed: marker.recomputed, ..Timing::default() };
    if timing.recomputed.is_some() {
        let outputs: IndexSet<Var> = timed.outputs.iter().copied().collect();
        timed.plan = Plan(vec![Op::Projection(outputs.into_iter().map(|var| (var, Expr::NULL)).collect())]);
    } else {
        (timing.change, timing.trends) = trend::of_query(&timed, schema);
        timing.formulas = formulas;
    }
    (Cow::Owned(timed), Some(timing))
}

struct Marker<'a> {
    schema: &'a dyn Schema,
    variables: &'a mut Variables,
    /// The expressions are as the binder wrote them, and use no pending variable.
    pending: HashMap<Var, Expr>,
    /// The pending variables of the last projections that only a reader can evaluate, and whose errors only it can raise.
    unchecked: Vec<Var>,
    recomputed: Option<String>,
}

impl Marker<'_> {
    fn give_up_on(&mut self, expr: &Expr) {
        let text: String = self.variables.show(expr).to_string().chars().take(MAX_SHOWN_CHARS).collect();
        self.recomputed.get_or_insert_with(|| format!("it needs `{text}`, which can change at any instant"));
    }

    fn plan(&mut self, plan: &mut Plan) {
        let mut ops = Vec::new();
        for mut op in std::mem::take(&mut plan.0) {
            self.op(&mut op, &mut ops);
            if !matches!(&op, Op::Projection(items) if items.is_empty()) {
                ops.push(op);
            }
        }
        plan.0 = ops;
        plan.narrow_view_scans();
    }

    /// `before` gets what must run first.
    fn op(&mut self, op: &mut Op, before: &mut Vec<Op>) {
        if !matches!(op, Op::Projection(_) | Op::SortAndTop(_)) {
            self.require_checks(before);
        }
        match op {
            Op::Projection(items) => {
                *items = std::mem::take(items).into_iter().filter_map(|(var, expr)| self.item(var, expr)).collect();
                return;
            }
            Op::Distinct(keys) | Op::Grouping { keys, .. } => self.replace_common_keys(keys, before),
            Op::Match(pattern) => pattern.witnesses.clear(),
            Op::Unwind { list, .. } => self.expr(list),
            Op::SortAndTop(top) => {
                top.kept = Kept(None);
                if let Some(count) = top.skip.iter().chain(&top.limit).find(|count| count.any(&Expr::is_clock_call)) {
                    self.give_up_on(count);
                }
            }
            Op::GetView(scan) => {
                if let Some(read) = &mut scan.key {
                    self.expr(&mut read.key);
                }
                if scan.key.is_some() && self.schema.view_timing(&scan.view).is_some() {
                    let reason = format!("it reads the view {}, which has no rows for all times", Quoted(&scan.view));
                    self.recomputed.get_or_insert(reason);
                }
            }
            Op::Join { kind, right } => {
                let defined = right.definitions();
                self.nested(right, if *kind == JoinKind::LeftOuter { &defined } else { &[] }, *kind == JoinKind::Inner);
            }
            Op::Union { branches, .. } => {
                branches.iter_mut().for_each(|(plan, results)| self.nested(plan, results, false));
                return;
            }
            _ => {}
        }
        self.materialize(&op.direct_uses(), before);
        op.reading_expressions_mut().into_iter().for_each(|expr| self.expr(expr));
    }

    /// `results` get their values in the plan. Its other variables stay pending if `is_inline`.
    fn nested(&mut self, plan: &mut Plan, results: &[Var], is_inline: bool) {
        let outer = self.pending.clone();
        self.plan(plan);
        self.require_checks(&mut plan.0);
        self.materialize(results, &mut plan.0);
        match is_inline {
            true => self.pending.extend(outer),
            false => self.pending = outer,
        }
    }

    /// What stays of an item of a projection. That of a pending variable is a check for the errors that it would raise here.
    fn item(&mut self, var: Var, mut expr: Expr) -> Option<(Var, Expr)> {
        self.substitute(&mut expr);
        let can_wait = !expr.has_subquery() && pace::size(&expr) <= MAX_COPIED_PARTS;
        if !can_wait || pace::mark(&mut expr.clone()) == Pace::Steady {
            self.settle(&mut expr);
            return Some((var, expr));
        }
        self.pending.insert(var, expr.clone());
        let mut check = Operation::Unary(UnaryOp::IsNull).of([expr]);
        if !pace::settle(&mut check) {
            self.unchecked.push(var);
            return None;
        }
        (!self.always_succeeds(&check)).then(|| (self.variables.add("", Type::BOOLEAN), check))
    }

    /// For where rows may be dropped, whose errors the query would have raised.
    fn require_checks(&mut self, ops: &mut Vec<Op>) {
        let unchecked = std::mem::take(&mut self.unchecked);
        self.materialize(&unchecked, ops);
    }

    fn always_succeeds(&self, expr: &Expr) -> bool {
        let (graph, mut state) = (Graph::default(), Execution::new(self.schema.budget()));
        expr.vars().is_empty() && expr.eval(&[], &mut Context::reading(&graph, &mut state)).is_ok()
    }

    /// A key that is the same in all rows forms no groups, and can stay pending.
    fn replace_common_keys(&mut self, keys: &mut [Var], before: &mut Vec<Op>) {
        for key in keys.iter_mut().filter(|key| self.pending.get(key).is_some_and(|expr| expr.vars().is_empty())) {
            *key = self.variables.add("", Type::ANY);
            before.push(Op::Projection(vec![(*key, Expr::NULL)]));
        }
    }

    fn materialize(&mut self, vars: &[Var], ops: &mut Vec<Op>) {
        for var in vars {
            if let Some(mut expr) = self.pending.remove(var) {
                self.settle(&mut expr);
                ops.push(Op::Projection(vec![(*var, expr)]));
            }
        }
    }

    fn expr(&mut self, expr: &mut Expr) {
        self.substitute(expr);
        self.settle(expr);
    }

    fn settle(&mut self, expr: &mut Expr) {
        let written = expr.clone();
        if !pace::settle(expr) {
            self.give_up_on(&written);
        }
    }

    /// The plans of its subqueries are marked too.
    fn substitute(&mut self, expr: &mut Expr) {
        match expr {
            Expr::Var(var) => *expr = self.pending.get(var).cloned().unwrap_or(Expr::Var(*var)),
            Expr::Apply(Operation::Subquery(subquery), operands) => self.subquery(Arc::make_mut(subquery), operands),
            Expr::Apply(_, operands) => operands.iter_mut().for_each(|operand| self.substitute(operand)),
            Expr::Literal(_) | Expr::Parameter(_) | Expr::Local(_) => {}
        }
    }

    /// In place of a pending variable, it imports what that is computed from.
    fn subquery(&mut self, subquery: &mut Subquery, operands: &mut Vec<Expr>) {
        let outer = self.pending.clone();
        let mut imports = Vec::new();
        for (var, mut value) in subquery.imports.iter().copied().zip(std::mem::take(operands)) {
            match value.as_var().and_then(|given| outer.get(&given)) {
                Some(pending) => _ = self.pending.insert(var, pending.clone()),
                None => {
                    self.substitute(&mut value);
                    imports.push((var, value));
                }
            }
        }
        self.nested(&mut subquery.plan, subquery.result.as_slice(), false);
        self.pending = outer;
        for var in subquery.plan.imports() {
            if imports.iter().all(|import| import.0 != var) {
                imports.push((var, Expr::Var(var)));
            }
        }
        (subquery.imports, *operands) = imports.into_iter().unzip();
        subquery.frame_size = self.variables.count();
    }

    /// Returns the formulas. A key's rows are either kept or come from the query, so they must be alike, and can have none.
    fn columns(&mut self, plan: &mut Plan, outputs: &mut [Var], may_have_formulas: bool) -> Vec<Option<Expr>> {
        let mut formulas = Vec::new();
        for output in outputs {
            let is_quick = |expr: &&Expr| may_have_formulas && !pace::settle(&mut Expr::clone(expr));
            formulas.push(self.pending.get(output).filter(is_quick).cloned().map(|mut formula| {
                *output = self.variables.add(self.variables.name(*output).clone(), Type::ANY);
                plan.0.push(Op::Projection(vec![(*output, take_ingredients(&mut formula))]));
                formula
            }));
            self.materialize(&[*output], &mut plan.0);
        }
        formulas
    }
}

/// Returns the variables and attributes that the formula reads, as one value. The formula then reads them from variable 0.
fn take_ingredients(formula: &mut Expr) -> Expr {
    let is_ingredient = |part: &Expr| part.as_var().is_some() || part.as_attribute().is_some();
    let mut ingredients = IndexSet::new();
    formula
        .clone()
        .rewrite(&mut |part| is_ingredient(part).then(|| ingredients.insert(part.clone())).map(|_| Expr::NULL));
    let stored = Expr::Var(Var(0));
    formula.rewrite(&mut |part| {
        let position = Expr::Literal(Value::from(ingredients.get_index_of(part)?));
        let item = Operation::Subscript { maybe_element: false }.of([stored.clone(), position]);
        Some(if ingredients.len() == 1 { stored.clone() } else { item })
    });
    match ingredients.len() {
        0 => Expr::NULL,
        1 => ingredients[0].clone(),
        _ => Expr::Apply(Operation::List, ingredients.into_iter().collect()),
    }
}
