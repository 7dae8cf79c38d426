//! Operators over values, and what they do to static types. Nulls reach every function here.

use std::sync::Arc;

use retegraph_storage::{Error, Reason, Result, Value};
use retegraph_syntax::ast::{BinaryOp, NormalForm, UnaryOp};

pub use super::value_type::is_typed;
use super::{Environment, list, mismatch, normalization, overflow, spatial, string, temporal};
use crate::Type;
use crate::budget::Budget;

pub fn binary(op: BinaryOp, left: &Value, right: &Value, environment: &mut Environment) -> Result<Value> {
    on_numbers(op, left, right).unwrap_or_else(|| beyond_numbers(op, left, right, environment))
}

/// `None` unless it is arithmetic on two numbers.
#[inline]
pub(crate) fn on_numbers(op: BinaryOp, left: &Value, right: &Value) -> Option<Result<Value>> {
    use BinaryOp::*;
    Some(match (op, left, right) {
        (Add, Value::Int(a), Value::Int(b)) => a.checked_add(*b).map(Value::Int).ok_or_else(overflow),
        (Subtract, Value::Int(a), Value::Int(b)) => a.checked_sub(*b).map(Value::Int).ok_or_else(overflow),
        (Multiply, Value::Int(a), Value::Int(b)) => a.checked_mul(*b).map(Value::Int).ok_or_else(overflow),
        (Divide | Modulo, Value::Int(_), Value::Int(0)) => {
            Err(Error::arithmetic("/ by zero").because(Reason::DivisionByZero))
        }
        (Divide, Value::Int(a), Value::Int(b)) => a.checked_div(*b).map(Value::Int).ok_or_else(overflow),
        (Modulo, Value::Int(a), Value::Int(b)) => Ok(Value::Int(a.wrapping_rem(*b))),
        _ => Ok(Value::Float(match (op, left.as_float()?, right.as_float()?) {
            (Add, a, b) => a + b,
            (Subtract, a, b) => a - b,
            (Multiply, a, b) => a * b,
            (Divide, a, b) => a / b,
            (Modulo, a, b) => a % b,
            (Power, a, b) => a.powf(b),
            _ => return None,
        })),
    })
}

pub(crate) fn beyond_numbers(
    op: BinaryOp,
    left: &Value,
    right: &Value,
    environment: &mut Environment,
) -> Result<Value> {
    use BinaryOp::*;
    use Value::{Bool, Bytes, Float, Int, List, Null, String};
    match (op, left, right) {
        (In, _, List(_) | Bytes(_)) => Ok(contains(&list::items(right)?, left).into()),
        (In, _, Null) => Ok(Null),
        (In, _, _) => Err(mismatch("List", right)),
        (StartsWith, String(a), String(b)) => Ok(Bool(a.starts_with(b.as_str()))),
        (EndsWith, String(a), String(b)) => Ok(Bool(a.ends_with(b.as_str()))),
        (Contains, String(a), String(b)) => Ok(Bool(a.contains(b.as_str()))),
        (StartsWith | EndsWith | Contains, _, _) | (_, Null, _) | (_, _, Null) => Ok(Null),
        (Matches, String(text), String(pattern)) => {
            environment.patterns.matches(pattern, text, &mut environment.budget).map(Bool)
        }
        (Matches, _, String(_)) => Ok(Null),
        (Matches, _, _) => Err(mismatch("String", right)),
        (Add | Concat, String(a), String(b)) => string::concatenate(a, b),
        (Add, String(a), Int(_) | Float(_) | Bool(_)) => string::concatenate(a, &right.to_string()),
        (Add, Int(_) | Float(_) | Bool(_), String(b)) => string::concatenate(&left.to_string(), b),
        (Add, List(_) | Bytes(_), _) | (Add, _, List(_) | Bytes(_)) => list::concatenate(left, right),
        (Concat, List(_) | Bytes(_), List(_) | Bytes(_)) => list::concatenate(left, right),
        _ => temporal::binary(op, left, right).unwrap_or_else(|| Err(cannot_apply(op, left, right))),
    }
}

#[cold]
fn cannot_apply(op: BinaryOp, left: &Value, right: &Value) -> Error {
    let verb = match op {
        BinaryOp::Add => "add",
        BinaryOp::Subtract => "subtract",
        BinaryOp::Multiply => "multiply",
        BinaryOp::Divide => "divide",
        BinaryOp::Modulo => "calculate the modulus of",
        BinaryOp::Power => "exponentiate",
        _ => "concatenate",
    };
    Error::type_error(format!("Cannot {verb} `{}` and `{}`", left.type_name(), right.type_name()))
}

fn contains(items: &[Value], wanted: &Value) -> Option<bool> {
    let mut answer = Some(false);
    for item in items {
        match wanted.equals(item) {
            Some(true) => return Some(true),
            Some(false) => {}
            None => answer = None,
        }
    }
    answer
}

/// The type of the result, or `None` if the operator takes no values of these types but null.
pub fn binary_type(op: BinaryOp, left: Type, right: Type) -> Option<Type> {
    use BinaryOp::*;
    match op {
        StartsWith | EndsWith | Contains => return Some(Type::BOOLEAN),
        In => return right.may_be(Type::LIST).then_some(Type::BOOLEAN),
        Matches => return (left.is(Type::NULL) || right.may_be(Type::STRING)).then_some(Type::BOOLEAN),
        _ if left.is(Type::NULL) || right.is(Type::NULL) => return Some(Type::NULL),
        _ => {}
    }
    let given = |a: Type, b: Type| left.overlaps(a) && right.overlaps(b);
    let either_way = |a: Type, b: Type| given(a, b) || given(b, a);
    let mut result = Type::NULL;
    let mut allow = |possible: bool, outcome: Type| {
        if possible {
            result = result.or(outcome);
        }
    };
    allow(!matches!(op, Power | Concat) && given(Type::INTEGER, Type::INTEGER), Type::INTEGER);
    allow(op != Concat && either_way(Type::FLOAT, Type::NUMBER), Type::FLOAT);
    allow(op == Power && given(Type::NUMBER, Type::NUMBER), Type::FLOAT);
    allow(op == Concat && given(Type::STRING, Type::STRING), Type::STRING);
    allow(op == Concat && given(Type::LIST, Type::LIST), left.item().or(right.item()).list());
    allow(op == Add && either_way(Type::STRING, Type::STRING.or(Type::NUMBER).or(Type::BOOLEAN)), Type::STRING);
    allow(op == Add && either_way(Type::LIST, Type::ANY), appended(left).or(appended(right)).list());
    allow(op == Multiply && either_way(Type::DURATION, Type::NUMBER), Type::DURATION);
    allow(op == Divide && given(Type::DURATION, Type::NUMBER), Type::DURATION);
    for kind in [Type::DATE, Type::LOCAL_TIME, Type::TIME, Type::LOCAL_DATE_TIME, Type::DATE_TIME, Type::DURATION] {
        allow(op == Add && either_way(kind, Type::DURATION), kind);
        allow(op == Subtract && given(kind, Type::DURATION), kind);
    }
    (result != Type::NULL).then_some(result)
}

/// The items that a value brings to a list: its own if it is a list, and else itself.
pub(crate) fn appended(operand: Type) -> Type {
    match (operand.overlaps(Type::LIST), operand.is(Type::LIST)) {
        (true, true) => operand.item(),
        (true, false) => operand.item().or(operand),
        (false, _) => operand,
    }
}

pub fn unary(op: UnaryOp, operand: &Value) -> Result<Value> {
    match (op, operand) {
        (UnaryOp::IsNull, _) => Ok(operand.is_null().into()),
        (UnaryOp::IsNotNull, _) => Ok((!operand.is_null()).into()),
        (_, Value::Null) => Ok(Value::Null),
        (UnaryOp::Not, Value::Bool(bool)) => Ok((!bool).into()),
        (UnaryOp::Not, _) => Err(mismatch("Boolean", operand)),
        (UnaryOp::Plus, _) if Type::of(operand).is(Type::NUMBER.or(Type::DURATION)) => Ok(operand.clone()),
        (UnaryOp::Minus, Value::Int(int)) => int.checked_neg().map(Value::Int).ok_or_else(overflow),
        (UnaryOp::Minus, Value::Float(float)) => Ok(Value::Float(-float)),
        (UnaryOp::Minus, _) => temporal::binary(BinaryOp::Multiply, operand, &Value::Int(-1))
            .unwrap_or_else(|| Err(mismatch("Integer, Float or Duration", operand))),
        (UnaryOp::Plus, _) => Err(mismatch("Integer, Float or Duration", operand)),
    }
}

/// `container[position]`, where a negative position counts from the end.
pub fn subscript(container: &Value, position: &Value) -> Result<Value> {
    let index = |position: i64, length: usize| {
        usize::try_from(if position < 0 { position + length as i64 } else { position }).unwrap_or(usize::MAX)
    };
    match (container, position) {
        (Value::Null, _) | (_, Value::Null) => Ok(Value::Null),
        (Value::List(list), Value::Int(at)) => Ok(list.get(index(*at, list.len())).cloned().into()),
        (Value::Bytes(bytes), Value::Int(at)) => Ok(bytes.get(index(*at, bytes.len())).map(list::byte).into()),
        (Value::List(_) | Value::Bytes(_), _) => Err(mismatch("an Integer as a list index", position)),
        (Value::Map(_) | Value::Temporal(_) | Value::Point(_), Value::String(key)) => field(container, key),
        (Value::Map(_), _) => Err(mismatch("a String as a map key", position)),
        _ => Err(mismatch("List or Map", container)),
    }
}

/// `list[from..to]`. Bounds past either end stop there.
pub fn slice(list: &Value, from: &Value, to: &Value) -> Result<Value> {
    if list.is_null() || from.is_null() || to.is_null() {
        return Ok(Value::Null);
    }
    let range = |length: usize| {
        let bound = |bound: &Value| {
            let position = bound.as_int().ok_or_else(|| mismatch("an Integer as a list index", bound))?;
            Ok((if position < 0 { position + length as i64 } else { position }).clamp(0, length as i64) as usize)
        };
        let start = bound(from)?;
        bound(to).map(|end| start..end.max(start))
    };
    match list {
        Value::List(items) => copy(&items[range(items.len())?]).map(Value::from),
        Value::Bytes(bytes) => Ok(Value::Bytes(Arc::new(copy(&bytes[range(bytes.len())?])?))),
        _ => Err(mismatch("List", list)),
    }
}

fn copy<T: Clone>(items: &[T]) -> Result<Vec<T>> {
    Value::check_size(size_of_val(items)).map(|()| items.to_vec())
}

/// `value.key`, for anything but a node or a relationship.
pub fn field(value: &Value, key: &str) -> Result<Value> {
    match value {
        Value::Null => Ok(Value::Null),
        Value::Map(map) => Ok(map.get(key).cloned().into()),
        Value::Temporal(value) => temporal::component(value, key),
        Value::Point(point) => spatial::component(point, key),
        _ => Err(mismatch("Map, Node, Relationship, Point or a temporal value", value)),
    }
}

/// Null for anything but a string.
pub fn is_normalized(value: &Value, form: NormalForm, budget: &mut Budget) -> Result<Value> {
    value.as_str().map(|text| normalization::is_normalized(text, form, budget)).transpose().map(Value::from)
}
