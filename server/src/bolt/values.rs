//! Values in their Bolt form.

use retegraph_engine::frontend::Fetch;
use retegraph_protocol::{Ids, RecordWriter};
use retegraph_storage::{Code, ElementId, Entity, Error, NodeId, Properties, RelationshipId, Temporal, Text, Value};
pub use retegraph_tools::values::map_from_bolt;

/// `rows` has the snapshot in which to look elements up.
pub fn write(value: &Value, rows: &Fetch, out: &mut RecordWriter) {
    match value {
        Value::Null => out.null(),
        Value::Bool(bool) => out.boolean(*bool),
        Value::Int(int) => out.integer(*int),
        Value::Float(float) => out.float(*float),
        Value::String(text) => out.string(text),
        Value::Bytes(bytes) => out.bytes(bytes),
        Value::List(list) => {
            out.list(list.len());
            list.iter().for_each(|item| write(item, rows, out));
        }
        Value::Map(map) => write_map(map.iter().map(|(key, value)| (key.clone(), value)), rows, out),
        Value::Node(id) => write_node(*id, rows, out),
        Value::Relationship(id) => write_relationship(*id, false, rows, out),
        Value::Path(path) => out.path(
            path.relationships.len(),
            |out, position| write_node(path.nodes[position], rows, out),
            |out, step| write_relationship(path.relationships[step], true, rows, out),
            |step| rows.relationship(path.relationships[step]).is_none_or(|record| record.start == path.nodes[step]),
        ),
        Value::Point(point) => out.point(point.srid, point.x, point.y, point.z),
        Value::Temporal(temporal) => match &**temporal {
            Temporal::Date(date) => out.date(date.days),
            Temporal::LocalTime(time) => out.local_time(time.nanos),
            Temporal::Time(time) => out.time(time.local.nanos, time.offset_seconds),
            Temporal::LocalDateTime(local) => out.local_date_time(local.seconds, local.nanos),
            Temporal::DateTime(at) => out.date_time(at.utc_seconds, at.nanos, at.offset_seconds, at.zone.as_deref()),
            Temporal::Duration(span) => out.duration(span.months, span.days, span.seconds, span.nanos.into()),
        },
    }
}

fn write_map<'v>(entries: impl ExactSizeIterator<Item = (Text, &'v Value)>, rows: &Fetch, out: &mut RecordWriter) {
    out.map(entries.len());
    for (key, value) in entries {
        out.string(&key);
        write(value, rows, out);
    }
}

fn write_properties(properties: &Properties, rows: &Fetch, out: &mut RecordWriter) {
    write_map(properties.iter().map(|(key, value)| (rows.names().text(key), value)), rows, out);
}

fn ids(element_id: &ElementId) -> Ids<'_> {
    Ids { number: element_id.id.into(), text: element_id }
}

fn write_node(id: NodeId, rows: &Fetch, out: &mut RecordWriter) {
    let node = rows.node(id);
    out.node(
        ids(&rows.element_id(Entity::Node, id.0)),
        node.labels.iter().map(|label| rows.names().text(*label)),
        |out| write_properties(&node.properties, rows, out),
    );
}

fn write_relationship(id: RelationshipId, in_path: bool, rows: &Fetch, out: &mut RecordWriter) {
    let Some(record) = rows.relationship(id) else {
        return out.fail(super::failure(Error::new(
            Code::EntityNotFound,
            format!("Relationship with id {} has been deleted", id.0),
        )));
    };
    let kind = rows.names().text(record.kind);
    let properties = |out: &mut RecordWriter| write_properties(&record.properties, rows, out);
    let own = rows.element_id(Entity::Relationship, id.0);
    if in_path {
        out.path_relationship(ids(&own), &kind, properties);
    } else {
        let [start, end] = [record.start, record.end].map(|node| rows.element_id(Entity::Node, node.0));
        out.relationship(ids(&own), ids(&start), ids(&end), &kind, properties);
    }
}
