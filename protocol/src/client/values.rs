//! What only a client does with values: it reads parts of the graph, and writes parameters.

use crate::value::tag;
use crate::{Failure, Map, RecordWriter, Value};

#[derive(Clone, Debug, PartialEq)]
pub enum Element {
    Node(Node),
    Relationship(Relationship),
    /// Each step is a relationship, and the node that it leads to.
    Path {
        start: Node,
        steps: Vec<(Relationship, Node)>,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Node {
    pub id: i64,
    pub labels: Vec<String>,
    pub properties: Map,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Relationship {
    pub id: i64,
    pub kind: String,
    pub start: i64,
    pub end: i64,
    pub properties: Map,
}

impl Element {
    pub(crate) const TAGS: [u8; 4] = [tag::NODE, tag::RELATIONSHIP, tag::PATH_RELATIONSHIP, tag::PATH];

    pub(crate) fn decode(tag: u8, mut fields: Vec<Value>) -> Result<Self, Failure> {
        use Value::{Integer, List, Map, String};
        use std::mem::take;
        let relationship = |id, start, end, kind: &mut _, properties: &mut _| {
            Some(Self::Relationship(Relationship { id, start, end, kind: take(kind), properties: take(properties) }))
        };
        let element = match (tag, &mut fields[..]) {
            (tag::NODE, [Integer(id), List(labels), Map(properties), ..]) => {
                let labels =
                    take(labels).into_iter().map(|label| if let String(label) = label { Some(label) } else { None });
                labels
                    .collect::<Option<_>>()
                    .map(|labels| Self::Node(Node { id: *id, labels, properties: take(properties) }))
            }
            (tag::RELATIONSHIP, [Integer(id), Integer(start), Integer(end), String(kind), Map(properties), ..]) => {
                relationship(*id, *start, *end, kind, properties)
            }
            // Its path gives it its ends.
            (tag::PATH_RELATIONSHIP, [Integer(id), String(kind), Map(properties), ..]) => {
                relationship(*id, 0, 0, kind, properties)
            }
            (tag::PATH, [List(nodes), List(relationships), List(numbers)]) => path(nodes, relationships, numbers),
            _ => None,
        };
        element.ok_or_else(|| Failure::malformed("a node, relationship or path has the wrong fields"))
    }
}

/// `numbers` has a pair for each step: a relationship, from 1 and negative if it points back, and a node.
fn path(nodes: &[Value], relationships: &[Value], numbers: &[Value]) -> Option<Element> {
    let element = |list: &[Value], position: u64| match list.get(usize::try_from(position).ok()?)? {
        Value::Element(element) => Some(Element::clone(element)),
        _ => None,
    };
    let Element::Node(start) = element(nodes, 0)? else { return None };
    let (mut steps, mut from) = (Vec::new(), start.id);
    for pair in numbers.chunks(2) {
        let &[Value::Integer(number), Value::Integer(position)] = pair else { return None };
        let Element::Relationship(step) = element(relationships, number.unsigned_abs().checked_sub(1)?)? else {
            return None;
        };
        let Element::Node(to) = element(nodes, position.try_into().ok()?)? else { return None };
        let (start, end) = if number > 0 { (from, to.id) } else { (to.id, from) };
        from = to.id;
        steps.push((Relationship { start, end, ..step }, to));
    }
    Some(Element::Path { start, steps })
}

pub(super) fn write_map(entries: &[(String, Value)], out: &mut RecordWriter) {
    out.map(entries.len());
    for (key, value) in entries {
        out.string(key);
        write(value, out);
    }
}

fn write(value: &Value, out: &mut RecordWriter) {
    match *value {
        Value::Null => out.null(),
        Value::Boolean(boolean) => out.boolean(boolean),
        Value::Integer(integer) => out.integer(integer),
        Value::Float(float) => out.float(float),
        Value::String(ref text) => out.string(text),
        Value::Bytes(ref bytes) => out.bytes(bytes),
        Value::List(ref items) => {
            out.list(items.len());
            items.iter().for_each(|item| write(item, out));
        }
        Value::Map(ref entries) => write_map(entries, out),
        Value::Date { days } => out.date(days),
        Value::LocalTime { nanos } => out.local_time(nanos),
        Value::Time { nanos, offset_seconds } => out.time(nanos, offset_seconds),
        Value::LocalDateTime { seconds, nanos } => out.local_date_time(seconds, nanos),
        Value::DateTime { utc_seconds, nanos, offset_seconds } => {
            out.date_time(utc_seconds, nanos, offset_seconds, None)
        }
        // Bolt 5 sends no offset with a zone.
        Value::ZonedDateTime { utc_seconds, nanos, ref zone } => out.date_time(utc_seconds, nanos, 0, Some(zone)),
        Value::LocalDateTimeInZone { .. } => out.fail(Failure::bad_argument("Bolt 5 needs a datetime's instant")),
        Value::Duration { months, days, seconds, nanos } => out.duration(months, days, seconds, nanos),
        Value::Point { srid, x, y, z } => out.point(srid, x, y, z),
        Value::Element(_) => out.fail(Failure::bad_argument("Nodes, relationships and paths cannot be parameters")),
    }
}
