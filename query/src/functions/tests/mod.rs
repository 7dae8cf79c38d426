//! Each line of a table is `expression => value`, or `expression => error code`.

mod apoc;
mod awkward;
mod scalar;
mod temporal;

use std::time::{Duration, UNIX_EPOCH};

use retegraph_storage::{Result, Value};
use retegraph_syntax::ast::{ClauseKind, Expr, ExprKind, StatementKind};

use super::{Clock, Environment, Function, operators};
use crate::budget::Budget;

/// The transaction began at 2020-09-13T12:26:40Z, and the statement a second later.
fn environment() -> Environment {
    let transaction = UNIX_EPOCH + Duration::from_secs(1_600_000_000);
    Environment::new(Some(Clock {
        transaction,
        statement: transaction + Duration::from_secs(1),
        now: std::time::SystemTime::now,
    }))
}

fn run(text: &str, environment: &mut Environment) -> Result<Value> {
    let statement = retegraph_syntax::parse(&format!("RETURN {text}")).unwrap_or_else(|e| panic!("{text}: {e:?}"));
    let StatementKind::Query(query) = statement.kind else { panic!("not a query: {text}") };
    let ClauseKind::Return(projection) = &query.parts[0][0].kind else { panic!("not an expression: {text}") };
    evaluate(&projection.items[0].expr, environment)
}

fn evaluate(expr: &Expr, environment: &mut Environment) -> Result<Value> {
    let mut of = |expr: &Expr| evaluate(expr, environment);
    match &expr.kind {
        ExprKind::Null => Ok(Value::Null),
        ExprKind::Boolean(bool) => Ok((*bool).into()),
        ExprKind::Integer(int) => Ok((*int).into()),
        ExprKind::Float(float) => Ok((*float).into()),
        ExprKind::String(text) => Ok(text.as_str().into()),
        ExprKind::List(items) => items.iter().map(of).collect(),
        ExprKind::Map(entries) => {
            entries.iter().map(|(key, value)| Ok((key.as_str(), of(value)?))).collect::<Result<_>>().map(Value::Map)
        }
        ExprKind::Property(value, key) => operators::field(&of(value)?, key),
        ExprKind::Subscript(container, position) => operators::subscript(&of(container)?, &of(position)?),
        ExprKind::Slice { list, from: Some(from), to: Some(to) } => operators::slice(&of(list)?, &of(from)?, &of(to)?),
        ExprKind::Unary(op, operand) => operators::unary(*op, &of(operand)?),
        ExprKind::Binary(op, left, right) => operators::binary(*op, &of(left)?, &of(right)?, environment),
        ExprKind::IsTyped(value, expected) => {
            operators::is_typed(&of(value)?, expected, &mut Budget::default()).map(Value::Bool)
        }
        ExprKind::IsNormalized(value, form) => operators::is_normalized(&of(value)?, *form, &mut Budget::default()),
        ExprKind::Call { name, args, .. } => {
            let arguments = args.iter().map(of).collect::<Result<Vec<_>>>()?;
            Function::find(name).expect(name).call(&arguments, environment)
        }
        other => panic!("not a constant: {other:?}"),
    }
}

fn check(table: &str) {
    let mut failures = String::new();
    for line in table.trim().lines() {
        let (text, expected) = line.trim().split_once(" => ").expect(line);
        let found = match run(text, &mut environment()) {
            Ok(Value::Temporal(temporal)) => temporal.to_string(),
            Ok(value) => value.to_string(),
            Err(error) => format!("{:?}", error.code()),
        };
        if found != expected {
            failures += &format!("{text} is {found}, not {expected}\n");
        }
    }
    assert!(failures.is_empty(), "{failures}");
}
