//! List functions. A byte array is a list of signed bytes.

use std::borrow::Cow;

use retegraph_storage::{Error, Result, Value};

use super::operators::{slice, subscript};
use super::{Definition, define};
use crate::Type;

const SEQUENCE: Type = Type::LIST.or(Type::STRING);

pub const FUNCTIONS: &[Definition] = &[
    define(
        "size(input)",
        "The number of items in a list, or of characters in a string.",
        &[SEQUENCE],
        Type::INTEGER,
        |args, _| Ok(size(&args[0]).into()),
    ),
    define(
        "isEmpty(input)",
        "Whether a list, a map or a string is empty.",
        &[SEQUENCE.or(Type::MAP)],
        Type::BOOLEAN,
        |args, _| Ok(args[0].as_str().map_or_else(|| size(&args[0]) == 0, str::is_empty).into()),
    ),
    define("head(list)", "The first item.", &[Type::LIST], Type::ANY, |args, _| subscript(&args[0], &Value::Int(0))),
    define("last(list)", "The last item.", &[Type::LIST], Type::ANY, |args, _| subscript(&args[0], &Value::Int(-1))),
    define("tail(list)", "All but the first item.", &[Type::LIST], Type::LIST, |args, _| {
        slice(&args[0], &Value::Int(1), &Value::Int(i64::MAX))
    }),
    define("reverse(input)", "The list or string backwards.", &[SEQUENCE], SEQUENCE, |args, _| match &args[0] {
        Value::String(text) => Value::check_size(text.len()).map(|()| text.chars().rev().collect::<String>().into()),
        list => {
            let items = items(list)?;
            Value::check_size(size_of_val(&*items)).map(|()| items.iter().rev().cloned().collect())
        }
    }),
    // Takes any type, because a wrong one is an argument error when run.
    define(
        "range(start, end, step?)",
        "The integers from start to end, both included.",
        &[Type::ANY; 3],
        Type::INTEGER.list(),
        |args, _| range(args),
    ),
    define(
        "keys(input)",
        "The keys of a node, a relationship or a map.",
        &[Type::MAP.or(Type::ELEMENT)],
        Type::STRING.list(),
        |args, _| match &args[0] {
            Value::Map(map) => Ok(map.iter().map(|(key, _)| key.clone()).collect()),
            _ => Ok(Value::Null),
        },
    ),
];

pub fn byte(byte: &u8) -> Value {
    Value::Int((*byte as i8).into())
}

/// The items of a list or a byte array. Any other value is its own only item.
pub fn items(value: &Value) -> Result<Cow<'_, [Value]>> {
    match value {
        Value::List(list) => Ok(Cow::Borrowed(list)),
        Value::Bytes(bytes) => {
            Value::check_size(bytes.len().saturating_mul(size_of::<Value>()))?;
            Ok(bytes.iter().map(byte).collect())
        }
        other => Ok(Cow::Borrowed(std::slice::from_ref(other))),
    }
}

pub fn concatenate(left: &Value, right: &Value) -> Result<Value> {
    Value::check_size(left.size_in_bytes().saturating_add(right.size_in_bytes()))?;
    let (left, right) = (items(left)?, items(right)?);
    Value::check_size((left.len() + right.len()).saturating_mul(size_of::<Value>()))?;
    Value::from([&*left, &*right].concat()).within_limits()
}

fn size(value: &Value) -> usize {
    match value {
        Value::String(text) => text.chars().count(),
        Value::Bytes(bytes) => bytes.len(),
        Value::List(list) => list.len(),
        Value::Map(map) => map.len(),
        _ => 0,
    }
}

/// The integers of a `range()`, which UNWIND takes one at a time.
#[derive(Default)]
pub struct Steps {
    next: i64,
    step: i64,
    left: u64,
}

impl Iterator for Steps {
    type Item = i64;

    fn next(&mut self) -> Option<i64> {
        self.left = self.left.checked_sub(1)?;
        let following = self.next.wrapping_add(self.step);
        Some(std::mem::replace(&mut self.next, following))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (usize::try_from(self.left).unwrap_or(usize::MAX), usize::try_from(self.left).ok())
    }
}

fn range(args: &[Value]) -> Result<Value> {
    let steps = range_steps(args)?;
    Value::check_size(steps.size_hint().0.saturating_mul(size_of::<Value>()))?;
    Ok(steps.collect())
}

pub fn range_steps(args: &[Value]) -> Result<Steps> {
    let integer = |argument: &Value| {
        argument.as_int().ok_or_else(|| {
            Error::argument(format!("Invalid input for range(): expected Integer but was {}", argument.type_name()))
        })
    };
    let (start, end, step) = (integer(&args[0])?, integer(&args[1])?, args.get(2).map_or(Ok(1), integer)?);
    if step == 0 {
        return Err(Error::argument("Step argument to 'range()' cannot be zero"));
    }
    let reachable = if step > 0 { start <= end } else { start >= end };
    let count = if reachable { (start.abs_diff(end) / step.unsigned_abs()).saturating_add(1) } else { 0 };
    Ok(Steps { next: start, step, left: count })
}
