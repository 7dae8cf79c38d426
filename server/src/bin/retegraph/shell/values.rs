//! Values as Cypher literals and as JSON. Neither form holds a character that a terminal would act on.

use std::borrow::Cow;

use retegraph::{Date, DateTime, Duration, LocalDateTime, LocalTime, Point, Temporal, Time};
use retegraph_protocol::{Element, Map, Node, Relationship, Value};
use retegraph_query::functions::{check_temporal, datetime_at};
use retegraph_storage::{Quoted, format_float};

use crate::terminal::{printable, push_printable};

const NANOS_PER_SECOND: i64 = 1_000_000_000;

/// A string as it is, a date or time in ISO 8601, and anything else as its literal.
pub fn plain(value: &Value) -> Cow<'_, str> {
    match value {
        Value::String(text) => text.into(),
        _ => temporal(value).map_or_else(|| literal(value), |temporal| temporal.to_string()).into(),
    }
}

pub fn literal(value: &Value) -> String {
    match value {
        Value::Null => "null".into(),
        Value::Boolean(boolean) => boolean.to_string(),
        Value::Integer(integer) => integer.to_string(),
        Value::Float(float) => format_float(*float),
        Value::String(text) => quoted(text),
        Value::Bytes(bytes) => format!("{bytes:?}"),
        Value::List(items) => format!("[{}]", joined(items, literal)),
        Value::Map(entries) => map_literal(entries),
        &Value::Point { srid, x, y, z } => Point { srid, x, y, z }.to_string(),
        Value::Element(element) => element_literal(element),
        _ => temporal(value)
            .map_or_else(|| format!("{value:?}"), |temporal| retegraph::Value::from(temporal).to_string()),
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

pub fn json(value: &Value) -> String {
    match value {
        Value::Float(float) if !float.is_finite() => quoted(&format_float(*float)),
        Value::Null | Value::Boolean(_) | Value::Integer(_) | Value::Float(_) | Value::Bytes(_) => literal(value),
        Value::List(items) => format!("[{}]", joined(items, json)),
        Value::Map(entries) => json_map(entries),
        &Value::Point { srid, x, y, z } => {
            let coordinates = ["x", "y", "z"].into_iter().zip([x, y].into_iter().chain(z).map(format_float));
            json_object([("srid", srid.to_string())].into_iter().chain(coordinates))
        }
        Value::Element(element) => element_json(element),
        _ => quoted(&plain(value)),
    }
}

/// The values are JSON already.
pub fn json_object<'a>(entries: impl IntoIterator<Item = (&'a str, String)>) -> String {
    format!("{{{}}}", joined(entries, |(key, value)| format!("{}: {value}", quoted(key))))
}

fn json_map(entries: &Map) -> String {
    json_object(entries.iter().map(|(key, value)| (key.as_str(), json(value))))
}

fn element_json(element: &Element) -> String {
    let node = |Node { id, labels, properties }: &Node| {
        let labels = format!("[{}]", joined(labels, |label| quoted(label)));
        json_object([("id", id.to_string()), ("labels", labels), ("properties", json_map(properties))])
    };
    let relationship = |Relationship { id, kind, start, end, properties }: &Relationship| {
        let [id, start, end] = [id, start, end].map(i64::to_string);
        json_object([
            ("id", id),
            ("type", quoted(kind)),
            ("start", start),
            ("end", end),
            ("properties", json_map(properties)),
        ])
    };
    match element {
        Element::Node(one) => node(one),
        Element::Relationship(one) => relationship(one),
        Element::Path { start, steps } => json_object([
            ("nodes", format!("[{}]", joined([start].into_iter().chain(steps.iter().map(|step| &step.1)), node))),
            ("relationships", format!("[{}]", joined(steps.iter().map(|step| &step.0), relationship))),
        ]),
    }
}

fn joined<T>(items: impl IntoIterator<Item = T>, write: impl FnMut(T) -> String) -> String {
    items.into_iter().map(write).collect::<Vec<_>>().join(", ")
}

/// A string literal of both Cypher and JSON.
fn quoted(text: &str) -> String {
    let mut out = String::from('"');
    for c in text.chars() {
        out.extend(matches!(c, '"' | '\\').then_some('\\'));
        push_printable(c, &mut out);
    }
    out + "\""
}

/// `None` also for one that is out of range.
fn temporal(value: &Value) -> Option<Temporal> {
    let temporal = match *value {
        Value::Date { days } => Temporal::Date(Date { days }),
        Value::LocalTime { nanos } => Temporal::LocalTime(LocalTime { nanos }),
        Value::Time { nanos, offset_seconds } => Temporal::Time(Time { local: LocalTime { nanos }, offset_seconds }),
        Value::LocalDateTime { seconds, nanos } => Temporal::LocalDateTime(LocalDateTime { seconds, nanos }),
        Value::DateTime { utc_seconds, nanos, offset_seconds } => {
            Temporal::DateTime(DateTime { utc_seconds, nanos, offset_seconds, zone: None })
        }
        Value::ZonedDateTime { utc_seconds, nanos, ref zone } => {
            Temporal::DateTime(datetime_at(utc_seconds, nanos, zone).ok()?)
        }
        Value::Duration { months, days, seconds, nanos } => {
            let seconds = seconds.checked_add(nanos.div_euclid(NANOS_PER_SECOND))?;
            Temporal::Duration(Duration { months, days, seconds, nanos: nanos.rem_euclid(NANOS_PER_SECOND) as u32 })
        }
        _ => return None,
    };
    check_temporal(&temporal).ok().map(|()| temporal)
}
