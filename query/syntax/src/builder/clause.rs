//! Builds queries and clauses.

use super::{Builder, Result, variable};
use crate::ast::*;
use crate::error::SyntaxError;

#[derive(Default)]
pub struct Paging {
    pub order_by: Vec<SortItem>,
    pub skip: Option<Box<Expr>>,
    pub limit: Option<Box<Expr>>,
}

/// One of the options after `IN TRANSACTIONS`, which come in any order.
pub enum BatchOption {
    Rows(Expr),
    OnError(OnError),
    Status(Name),
}

impl Builder<'_> {
    pub fn clause(&mut self, start: usize, kind: ClauseKind, end: usize) -> Result<Clause> {
        self.nest(start, Clause { kind, span: self.span(start, end) }, end)
    }

    pub fn item(&self, expr: Expr, alias: Option<Name>) -> ProjectionItem {
        let source = &self.text[expr.span.start..expr.span.end];
        let column = match (&alias, &expr.kind) {
            (Some(alias), _) => &alias.text,
            (None, ExprKind::Variable(name)) if !source.starts_with('(') => name,
            _ => source,
        };
        ProjectionItem { column: column.to_string(), expr, alias }
    }
}

/// Each further part comes with its `UNION`: whether that has `ALL`, and where it stands.
pub fn query(first: Vec<Clause>, rest: Vec<((bool, Span), Vec<Clause>)>, span: Span) -> Result<Query> {
    let union_all = rest.first().is_some_and(|((all, _), _)| *all);
    let mut parts = vec![first];
    for ((all, keyword), part) in rest {
        if all != union_all {
            return Err(SyntaxError::new("Invalid combination of UNION and UNION ALL", keyword));
        }
        parts.push(part);
    }
    Ok(Query { parts, union_all, span })
}

pub fn projection(distinct: bool, (star, items): (bool, Vec<ProjectionItem>), paging: Option<Paging>) -> Projection {
    let Paging { order_by, skip, limit } = paging.unwrap_or_default();
    Projection { distinct, star, items, order_by, skip, limit }
}

pub fn show_yield(yields: Yield, paging: Option<Paging>) -> Projection {
    let Yield::Items(items) = yields else {
        return projection(false, (true, Vec::new()), paging);
    };
    let items = items.into_iter().map(|item| ProjectionItem {
        column: item.variable.text.clone(),
        alias: (item.variable != item.column).then_some(item.variable),
        expr: variable(item.column),
    });
    projection(false, (false, items.collect()), paging)
}

pub fn from_view(
    optional: bool,
    view: Name,
    key: Option<Expr>,
    yields: Option<Yield>,
    filter: Option<Expr>,
) -> ClauseKind {
    let yields = match yields {
        Some(Yield::Items(items)) => Some(items),
        Some(Yield::All) | None => None,
    };
    ClauseKind::From { optional, view, key, yields, filter }
}

pub fn merge(pattern: PathPattern, actions: Vec<(bool, Vec<SetItem>)>) -> ClauseKind {
    let (mut on_create, mut on_match) = (Vec::new(), Vec::new());
    for (when_created, items) in actions {
        if when_created { on_create.extend(items) } else { on_match.extend(items) }
    }
    ClauseKind::Merge { pattern, on_create, on_match }
}

pub fn assign(target: Expr, value: Expr) -> Result<SetItem> {
    match target.kind {
        ExprKind::Variable(text) => Ok(SetItem::Replace { variable: Name { text, span: target.span }, value }),
        ExprKind::Property(target, key) => Ok(SetItem::Property { target: *target, key, value }),
        ExprKind::Subscript(target, key) => Ok(SetItem::DynamicProperty { target: *target, key: *key, value }),
        _ => Err(SyntaxError::new("SET expects a variable or a property before '='", target.span)),
    }
}

pub fn remove_property(property: Expr) -> Result<RemoveItem> {
    let (target, key) = match property.kind {
        ExprKind::Property(target, key) => (*target, Expr { kind: ExprKind::String(key), span: property.span }),
        ExprKind::Subscript(target, key) => (*target, *key),
        _ => return Err(SyntaxError::new("REMOVE expects a property, or a variable with labels", property.span)),
    };
    Ok(RemoveItem::Property { target, key })
}

pub fn label_update(target: Expr, (labels, span): (LabelExpr, Span)) -> Result<(Name, Vec<LabelName>)> {
    let ExprKind::Variable(text) = target.kind else {
        return Err(SyntaxError::new("Labels can only be set on or removed from a variable", target.span));
    };
    let parts = match labels {
        LabelExpr::And(parts) => parts,
        single => vec![single],
    };
    let names = parts.into_iter().map(|part| match part {
        LabelExpr::Name(name) => Ok(name),
        _ => Err(SyntaxError::new("SET and REMOVE take plain labels such as :A:B, not a label expression", span)),
    });
    Ok((Name { text, span: target.span }, names.collect::<Result<_>>()?))
}

/// `concurrency` is present after `CONCURRENT`, and then holds the optional number before that word.
pub fn in_transactions(concurrency: Option<Option<Expr>>, options: Vec<(BatchOption, Span)>) -> Result<InTransactions> {
    let (mut batch_rows, mut on_error, mut status_variable) = (None, None, None);
    for (option, span) in options {
        let (repeated, name) = match option {
            BatchOption::Rows(rows) => (batch_rows.replace(rows).is_some(), "OF ROWS"),
            BatchOption::OnError(action) => (on_error.replace(action).is_some(), "ON ERROR"),
            BatchOption::Status(name) => (status_variable.replace(name).is_some(), "REPORT STATUS"),
        };
        if repeated {
            return Err(SyntaxError::new(format!("Duplicated {name} parameters"), span));
        }
    }
    Ok(InTransactions {
        concurrent: concurrency.is_some(),
        concurrency: concurrency.flatten(),
        batch_rows,
        on_error: on_error.unwrap_or(OnError::Fail),
        status_variable,
    })
}
