//! Queries inside expressions. Each becomes a closed plan that either tests for a row or yields exactly one.

use std::sync::Arc;

use retegraph_storage::Result;
use retegraph_syntax::Span;
use retegraph_syntax::ast::{self, PathPattern, PatternElement, Selector, SubqueryKind, UnaryOp};

use super::expr::Typed;
use super::function::total_call;
use super::{Binder, Position, Scope};
use crate::Type;
use crate::plan::aggregate::{Aggregate, AggregateFunction};
use crate::plan::expr::{Expr, Operation, Var};
use crate::plan::gra::{JoinKind, Op, Plan, Subquery};

/// The join that does the work of `EXISTS {…}` or `NOT EXISTS {…}` as a whole conjunct.
pub(super) fn as_semijoin(conjunct: &Expr) -> Option<Op> {
    let (kind, test) = match conjunct {
        Expr::Apply(Operation::Unary(UnaryOp::Not), operands) => (JoinKind::Anti, &operands[0]),
        _ => (JoinKind::Semi, conjunct),
    };
    let Expr::Apply(Operation::Subquery(subquery), values) = test else { return None };
    let shares_frame = subquery.imports.iter().map(|var| Some(*var)).eq(values.iter().map(Expr::as_var));
    (subquery.result.is_none() && shares_frame).then(|| Op::Join { kind, right: subquery.plan.clone() })
}

impl Binder<'_> {
    /// A pattern in an expression.
    fn inner_pattern(
        &mut self,
        pattern: &PathPattern,
        filter: Option<&ast::Expr>,
        ops: &mut Vec<Op>,
    ) -> Result<Vec<Expr>> {
        self.remark_on_path(pattern);
        self.match_patterns(std::slice::from_ref(pattern), filter, ops)
    }

    /// `body` adds the operators, and returns the aggregate that is the value, or nothing for a test of existence.
    fn subquery(
        &mut self,
        body: impl FnOnce(&mut Self, &mut Vec<Op>) -> Result<Option<(Aggregate, Type)>>,
    ) -> Result<Typed> {
        let (locals, aggregates) = (std::mem::take(&mut self.locals), self.aggregates.take());
        let mut lasting = self.scope.all();
        lasting.extend(locals.iter().cloned());
        let outer = std::mem::replace(&mut self.scope, Scope { lasting, ..Scope::default() });
        let mut ops = Vec::new();
        let value = body(self, &mut ops)?;
        (self.scope, self.locals, self.aggregates) = (outer, locals, aggregates);

        let kind = value.as_ref().map_or(Type::BOOLEAN, |value| value.1);
        let result = value.map(|(aggregate, kind)| {
            let result = self.variables.add("", kind);
            ops.push(Op::Grouping { keys: Vec::new(), aggregates: vec![(result, aggregate)] });
            result
        });
        let mut plan = Plan(ops);
        plan.annotate(result.as_slice(), false);
        let imports = plan.imports();
        let is_local = |var: Var| self.locals.iter().any(|local| local.1 == var);
        let values = imports.iter().map(|&var| if is_local(var) { Expr::Local(var) } else { Expr::Var(var) }).collect();
        let subquery = Subquery { imports, plan, result, frame_size: self.variables.count() };
        Ok((Expr::Apply(Operation::Subquery(Arc::new(subquery)), values), kind))
    }

    pub(super) fn pattern_predicate(&mut self, pattern: &PathPattern) -> Result<Expr> {
        for element in &pattern.elements {
            let name = match element {
                PatternElement::Node(node) => node.variable.as_ref(),
                PatternElement::Relationship(relationship) => relationship.variable.as_ref(),
                PatternElement::Group(_) => None,
            };
            if let Some(name) = name.filter(|name| self.variable(&name.text, name.span).is_err()) {
                let message =
                    format!("A pattern predicate cannot introduce the variable `{}`. Use EXISTS {{…}}", name.text);
                return Err(self.error(name.span, message));
            }
        }
        let test = self.subquery(|binder, ops| binder.inner_pattern(pattern, None, ops).map(|_| None));
        Ok(test?.0)
    }

    pub(super) fn pattern_comprehension(
        &mut self,
        pattern: &PathPattern,
        filter: Option<&ast::Expr>,
        map: &ast::Expr,
    ) -> Result<Typed> {
        self.subquery(|binder, ops| {
            binder.inner_pattern(pattern, filter, ops)?;
            Ok(Some(list_of(binder.expr(map)?)))
        })
    }

    pub(super) fn shortest_path(&mut self, pattern: &PathPattern) -> Result<Typed> {
        let paths = self.subquery(|binder, ops| {
            let path = binder.inner_pattern(pattern, None, ops)?.pop();
            Ok(Some(list_of((path.unwrap_or(Expr::NULL), Type::PATH))))
        })?;
        Ok(if pattern.selector == Some(Selector::ShortestPath) {
            (total_call("head", paths.0), Type::PATH)
        } else {
            paths
        })
    }

    pub(super) fn subquery_expr(&mut self, kind: SubqueryKind, query: &ast::Query, span: Span) -> Result<Typed> {
        self.subquery(|binder, ops| {
            let updates = binder.updates;
            let bound = binder.query(query, Position::Expression, &mut |binder, _| Ok(binder.scope.clone()))?;
            if binder.updates > updates {
                return Err(binder.error(span, "A subquery in an expression cannot contain any updates"));
            }
            *ops = bound.ops;
            match (kind, bound.columns.as_slice()) {
                (SubqueryKind::Exists, _) => Ok(None),
                (SubqueryKind::Count, _) => Ok(Some((Aggregate::count_rows(), Type::INTEGER))),
                (SubqueryKind::Collect, [(_, var)]) => {
                    Ok(Some(list_of((Expr::Var(*var), binder.variables.kind(*var)))))
                }
                (SubqueryKind::Collect, _) => {
                    Err(binder.error(span, "COLLECT {…} must end with a RETURN of one column"))
                }
            }
        })
    }
}

fn list_of((item, kind): Typed) -> (Aggregate, Type) {
    (Aggregate { function: AggregateFunction::CollectWithNulls, distinct: false, arguments: vec![item] }, kind.list())
}
