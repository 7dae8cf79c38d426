//! The functions of APOC whose arguments decide their result. Those for dates stand with the other temporal functions, and
//! those that aggregate or read the graph are written in Cypher, in `bind/apoc.rs`.
//!
//! A result can be far larger than the arguments. So it is either [reserved](reserve) ahead, or built by [`list_of`] or in
//! an [`Output`], which pay as they go.

pub(super) mod agg;
pub(super) mod coll;
pub(super) mod convert;
mod filter;
mod format;
mod json;
mod json_path;
pub(super) mod map;
pub(super) mod meta;
pub(super) mod number;
pub(super) mod search;
pub(super) mod sets;
pub(super) mod text;
pub(super) mod util;

use std::borrow::Cow;
use std::fmt;

use retegraph_storage::{Code, Error, Result, Value};

pub use filter::RelationshipFilter;
pub use json::read_documents;
pub use json_path::select;
pub use meta::apoc_type_name;
pub use util::validate;

use super::{Definition, define, list, mismatch};
use crate::Type;
use crate::budget::Budget;

/// The binder turns an element into the map of its properties.
const PROPERTIES: Type = Type::MAP.or(Type::ELEMENT);
const UNRESERVED_BYTES: usize = 1 << 20;

/// The caller adds which function or procedure has failed.
pub fn failed(cause: impl Into<String>) -> Error {
    Error::new(Code::ProcedureCallFailed, cause)
}

fn reserve(bytes: usize, budget: &mut Budget) -> Result<()> {
    Value::check_size(bytes)?;
    if bytes > UNRESERVED_BYTES { budget.admit(bytes) } else { budget.spend_bytes(bytes) }
}

/// Null stands for an empty list.
fn items(list: &Value) -> Result<Cow<'_, [Value]>> {
    if list.is_null() { Ok(Cow::Borrowed(&[])) } else { list::items(list) }
}

fn numbers(list: &Value) -> Result<Vec<f64>> {
    items(list)?.iter().map(|item| item.as_float().ok_or_else(|| mismatch("a list of numbers", item))).collect()
}

pub(super) fn text_or<'a>(args: &'a [Value], at: usize, default: &'a str) -> &'a str {
    args.get(at).and_then(Value::as_str).unwrap_or(default)
}

pub(super) fn int_or(args: &[Value], at: usize, default: i64) -> i64 {
    args.get(at).and_then(Value::as_int).unwrap_or(default)
}

fn flag_or(args: &[Value], at: usize, default: bool) -> bool {
    if let Some(Value::Bool(flag)) = args.get(at) { *flag } else { default }
}

/// `None` if the argument is negative, null or left out.
fn count_at(args: &[Value], at: usize) -> Option<usize> {
    usize::try_from(int_or(args, at, -1)).ok()
}

#[derive(Default)]
struct Items {
    items: Vec<Value>,
    bytes: usize,
}

impl Items {
    fn push(&mut self, item: Value, budget: &mut Budget) -> Result<()> {
        budget.spend_bytes(item.size_in_bytes())?;
        self.bytes = self.bytes.saturating_add(item.size_in_bytes());
        if self.items.len() == self.items.capacity() || self.bytes > Value::MAX_BYTES {
            Value::check_size(self.bytes)?;
        }
        self.items.push(item);
        Ok(())
    }
}

impl From<Items> for Value {
    fn from(list: Items) -> Self {
        list.items.into()
    }
}

fn list_of(source: impl IntoIterator<Item = impl Into<Value>>, budget: &mut Budget) -> Result<Value> {
    let mut list = Items::default();
    source.into_iter().try_for_each(|item| list.push(item.into(), budget))?;
    Ok(list.into())
}

#[derive(Default)]
struct Output(String);

impl Output {
    fn push(&mut self, text: &str, budget: &mut Budget) -> Result<()> {
        let length = self.0.len() + text.len();
        if length > self.0.capacity() {
            reserve(length, budget)?;
        }
        self.0.push_str(text);
        budget.spend_bytes(text.len() + 1)
    }

    fn repeat(&mut self, text: &str, times: usize, budget: &mut Budget) -> Result<()> {
        reserve(text.len().saturating_mul(times), budget)?;
        self.push(&text.repeat(times), budget)
    }

    /// As Java writes it: a string without quotes, and a map as `{key=value}`.
    fn push_value(&mut self, value: &Value, budget: &mut Budget) -> Result<()> {
        match value {
            Value::String(text) => self.push(text, budget),
            Value::Temporal(temporal) => self.push(&temporal.to_string(), budget),
            Value::List(list) => self.push_all(["[", ", ", "]"], list, budget, Self::push_value),
            Value::Map(map) => self.push_all(["{", ", ", "}"], map, budget, |output, (key, value), budget| {
                output.push(key, budget)?;
                output.push("=", budget)?;
                output.push_value(value, budget)
            }),
            other => self.push(&other.to_string(), budget),
        }
    }

    fn push_all<T>(
        &mut self,
        [open, between, close]: [&str; 3],
        all: &[T],
        budget: &mut Budget,
        push_one: impl Fn(&mut Self, &T, &mut Budget) -> Result<()>,
    ) -> Result<()> {
        self.push(open, budget)?;
        for (position, one) in all.iter().enumerate() {
            self.push(if position > 0 { between } else { "" }, budget)?;
            push_one(self, one, budget)?;
        }
        self.push(close, budget)
    }
}

impl From<Output> for Value {
    fn from(output: Output) -> Self {
        output.0.into()
    }
}

/// See [`Output::push_value`].
fn written(value: &Value, budget: &mut Budget) -> Result<String> {
    let mut output = Output::default();
    output.push_value(value, budget).map(|()| output.0)
}

fn unsupported(what: &str, name: impl fmt::Display) -> Error {
    failed(format!("The {what} '{}' is not supported", retegraph_storage::Excerpt(name)))
}
