//! A value as a field of neo4j-admin's CSV.

use std::fmt::Write;

use retegraph_protocol::Value;
use retegraph_storage::{Excerpt, format_float};

use crate::Outcome;
use crate::source::unstorable;
use crate::values::from_bolt;

/// The type of a column for what an array column cannot hold. neo4j-admin does not know it, and so changes no value.
pub const EMPTY: Kind = Kind { name: "empty", is_array: false };

#[derive(Clone, Copy, PartialEq)]
pub struct Kind {
    pub name: &'static str,
    pub is_array: bool,
}

pub fn check_storable(key: &str, value: &Value) -> Outcome {
    let refusal = |what| {
        format!("the property {:?} is {what}, which neither Neo4j nor retegraph can store", Excerpt(key).to_string())
    };
    unstorable(value).map_or(Ok(()), |what| Err(refusal(what).into()))
}

/// The field for a value of the type [`EMPTY`].
fn emptiness(value: &Value) -> Option<&'static str> {
    match value {
        Value::Bytes(bytes) if bytes.is_empty() => Some("bytes"),
        Value::List(items) if items.is_empty() => Some("list"),
        Value::List(items) if matches!(&items[..], [Value::String(text)] if text.is_empty()) => Some("item"),
        _ => None,
    }
}

/// For a value that can be stored.
pub fn kind_of(value: &Value) -> Kind {
    let name = match value {
        Value::Boolean(_) => "boolean",
        Value::Integer(_) => "long",
        Value::Float(_) => "double",
        Value::Date { .. } => "date",
        Value::LocalTime { .. } => "localtime",
        Value::Time { .. } => "time",
        Value::LocalDateTime { .. } => "localdatetime",
        Value::DateTime { .. } | Value::ZonedDateTime { .. } | Value::LocalDateTimeInZone { .. } => "datetime",
        Value::Duration { .. } => "duration",
        Value::Point { .. } => "point",
        _ if emptiness(value).is_some() => return EMPTY,
        Value::Bytes(_) => return Kind { name: "byte", is_array: true },
        Value::List(items) => return Kind { is_array: true, ..kind_of(&items[0]) },
        _ => "string",
    };
    Kind { name, is_array: false }
}

pub fn write_quoted<'a>(texts: impl IntoIterator<Item = &'a str>, delimiter: char, out: &mut String) {
    out.push('"');
    for (position, text) in texts.into_iter().enumerate() {
        out.extend((position > 0).then_some(delimiter));
        write_text(text, out);
    }
    out.push('"');
}

fn write_text(text: &str, out: &mut String) {
    if text.contains('"') { out.push_str(&text.replace('"', "\"\"")) } else { out.push_str(text) }
}

pub fn write_field(value: &Value, delimiter: char, out: &mut String) -> Outcome {
    if let Some(word) = emptiness(value) {
        out.push_str(word);
        return Ok(());
    }
    let quote =
        matches!(value, Value::String(_) | Value::List(_) | Value::Bytes(_) | Value::Point { .. }).then_some('"');
    out.extend(quote);
    write_bare(value, delimiter, out)?;
    out.extend(quote);
    Ok(())
}

pub fn write_integer(integer: i64, out: &mut String) {
    out.push_str(itoa::Buffer::new().format(integer));
}

fn write_bare(value: &Value, delimiter: char, out: &mut String) -> Outcome {
    match value {
        Value::Boolean(boolean) => write!(out, "{boolean}")?,
        Value::Integer(integer) => write_integer(*integer, out),
        Value::Float(float) if float.is_finite() => write!(out, "{float:?}")?,
        Value::Float(float) => out.push_str(&format_float(*float)),
        Value::String(text) => write_text(text, out),
        Value::Point { srid, x, y, z } => {
            write!(out, "{{srid:{srid}, x:{x:?}, y:{y:?}")?;
            z.iter().try_for_each(|z| write!(out, ", z:{z:?}"))?;
            out.push('}');
        }
        Value::Bytes(bytes) => {
            for (position, byte) in bytes.iter().enumerate() {
                out.extend((position > 0).then_some(delimiter));
                write_integer((*byte as i8).into(), out);
            }
        }
        Value::List(items) => {
            for (position, item) in items.iter().enumerate() {
                out.extend((position > 0).then_some(delimiter));
                write_bare(item, delimiter, out)?;
            }
        }
        other => match from_bolt(other.clone())? {
            retegraph_storage::Value::Temporal(temporal) => write!(out, "{temporal}")?,
            other => return Err(format!("{} has no form in CSV", other.type_name()).into()),
        },
    }
    Ok(())
}
