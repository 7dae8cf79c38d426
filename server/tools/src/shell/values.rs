//! Values as Cypher literals and as JSON. Neither form holds a character that a terminal would act on.

use std::borrow::Cow;

use retegraph_engine::{Point, Temporal};
use retegraph_protocol::{Element, Map, Node, Relationship, Value};
use retegraph_storage::{Quoted, format_float};
use serde::{Serialize, Serializer};

use crate::json;
use crate::terminal::printable;
use crate::values::from_bolt;

/// A string as it is, a date or time in ISO 8601, and anything else as its literal.
pub fn plain(value: &Value) -> Cow<'_, str> {
    match value {
        Value::String(text) => text.into(),
        Value::List(_) | Value::Map(_) | Value::Element(_) | Value::Bytes(_) => literal(value).into(),
        _ => temporal(value).map_or_else(|| literal(value), |temporal| temporal.to_string()).into(),
    }
}

pub fn literal(value: &Value) -> String {
    match value {
        Value::Null => "null".into(),
        Value::Boolean(boolean) => boolean.to_string(),
        Value::Integer(integer) => integer.to_string(),
        Value::Float(float) => format_float(*float),
        // A string of JSON is one of Cypher too.
        Value::String(text) => json::compact(text),
        Value::Bytes(bytes) => format!("{bytes:?}"),
        Value::List(items) => format!("[{}]", joined(items, literal)),
        Value::Map(entries) => map_literal(entries),
        &Value::Point { srid, x, y, z } => Point { srid, x, y, z }.to_string(),
        Value::Element(element) => element_literal(element),
        _ => temporal(value)
            .map_or_else(|| format!("{value:?}"), |temporal| retegraph_engine::Value::from(temporal).to_string()),
    }
}

fn name(text: &str) -> String {
    printable(&Quoted(text).to_string()).into_owned()
}

fn map_literal(entries: &Map) -> String {
    format!("{{{}}}", joined(entries, |(key, value)| format!("{}: {}", name(key), literal(value))))
}

fn element_literal(element: &Element) -> String {
    let content = |names: &[String], properties: &Map| {
        let names: String = names.iter().map(|text| format!(":{}", name(text))).collect();
        if properties.is_empty() { names } else { format!("{names} {}", map_literal(properties)).trim_start().into() }
    };
    let node = |node: &Node| format!("({})", content(&node.labels, &node.properties));
    let relationship =
        |step: &Relationship| format!("[{}]", content(std::slice::from_ref(&step.kind), &step.properties));
    match element {
        Element::Node(one) => node(one),
        Element::Relationship(one) => relationship(one),
        Element::Path { start, steps } => steps.iter().fold(node(start), |path, (step, to)| {
            let (left, right) = if step.end == to.id { ("-", "->") } else { ("<-", "-") };
            path + left + &relationship(step) + right + &node(to)
        }),
    }
}

/// A value as JSON has it. What JSON lacks becomes a string or an object.
pub struct Json<'a>(pub &'a Value);

impl Serialize for Json<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Value::Null => out.serialize_unit(),
            Value::Boolean(boolean) => out.serialize_bool(*boolean),
            Value::Integer(integer) => out.serialize_i64(*integer),
            Value::Float(float) if float.is_finite() => out.serialize_f64(*float),
            Value::Bytes(bytes) => out.collect_seq(bytes),
            Value::List(items) => out.collect_seq(items.iter().map(Json)),
            Value::Map(entries) => out.collect_map(entries.iter().map(|(key, value)| (key, Json(value)))),
            &Value::Point { srid, x, y, z } => {
                let coordinates = ["x", "y", "z"].into_iter().zip([x, y].into_iter().chain(z).map(Value::Float));
                Json(&object([("srid", Value::Integer(srid.into()))].into_iter().chain(coordinates))).serialize(out)
            }
            Value::Element(element) => Json(&element_object(element)).serialize(out),
            other => out.serialize_str(&plain(other)),
        }
    }
}

pub fn object<'a>(entries: impl IntoIterator<Item = (&'a str, Value)>) -> Value {
    Value::Map(entries.into_iter().map(|(key, value)| (key.into(), value)).collect())
}

fn element_object(element: &Element) -> Value {
    let node = |node: &Node| {
        object([
            ("id", Value::Integer(node.id)),
            ("labels", Value::List(node.labels.iter().cloned().map(Value::String).collect())),
            ("properties", Value::Map(node.properties.clone())),
        ])
    };
    let relationship = |relationship: &Relationship| {
        object([
            ("id", Value::Integer(relationship.id)),
            ("type", Value::String(relationship.kind.clone())),
            ("start", Value::Integer(relationship.start)),
            ("end", Value::Integer(relationship.end)),
            ("properties", Value::Map(relationship.properties.clone())),
        ])
    };
    match element {
        Element::Node(one) => node(one),
        Element::Relationship(one) => relationship(one),
        Element::Path { start, steps } => object([
            ("nodes", Value::List([start].into_iter().chain(steps.iter().map(|step| &step.1)).map(node).collect())),
            ("relationships", Value::List(steps.iter().map(|step| relationship(&step.0)).collect())),
        ]),
    }
}

fn joined<T>(items: impl IntoIterator<Item = T>, write: impl FnMut(T) -> String) -> String {
    items.into_iter().map(write).collect::<Vec<_>>().join(", ")
}

/// `None` also for one that is out of range.
fn temporal(value: &Value) -> Option<Temporal> {
    match from_bolt(value.clone()) {
        Ok(retegraph_engine::Value::Temporal(temporal)) => Some(Temporal::clone(&temporal)),
        _ => None,
    }
}
