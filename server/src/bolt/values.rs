//! Values to and from their Bolt form.

use retegraph_engine::frontend::Fetch;
use retegraph_protocol::{self as bolt, Ids, RecordWriter};
use retegraph_query::functions::{check_point, check_temporal, datetime_at, datetime_in_zone};
use retegraph_storage::{
    Code, Date, DateTime, Duration, ElementId, Entity, Error, LocalDateTime, LocalTime, Map, NodeId, Point, Properties,
    RelationshipId, Result, Temporal, Text, Time, Value,
};

const NANOS_PER_SECOND: i64 = 1_000_000_000;

pub fn map_from_bolt(entries: bolt::Map) -> Result<Map> {
    let entries = entries.into_iter().map(|(key, value)| Ok((Text::from(key), from_bolt(value)?)));
    entries.collect::<Result<Vec<_>>>().map(Map::from)
}

fn from_bolt(value: bolt::Value) -> Result<Value> {
    use bolt::Value as Wire;
    let temporal = match value {
        Wire::Null => return Ok(Value::Null),
        Wire::Boolean(bool) => return Ok(bool.into()),
        Wire::Integer(int) => return Ok(int.into()),
        Wire::Float(float) => return Ok(float.into()),
        Wire::String(text) => return Ok(text.into()),
        Wire::Bytes(bytes) => return Ok(Value::Bytes(bytes.into())),
        Wire::List(items) => return items.into_iter().map(from_bolt).collect::<Result<Vec<_>>>().map(Value::from),
        Wire::Map(entries) => return map_from_bolt(entries).map(Value::Map),
        Wire::Point { srid, x, y, z } => {
            let point = Point { srid, x, y, z };
            return check_point(&point).map(|()| point.into());
        }
        Wire::Element(_) => return Err(Error::type_error("A part of the graph cannot be a parameter")),
        Wire::Date { days } => Temporal::Date(Date { days }),
        Wire::LocalTime { nanos } => Temporal::LocalTime(LocalTime { nanos }),
        Wire::Time { nanos, offset_seconds } => Temporal::Time(Time { local: LocalTime { nanos }, offset_seconds }),
        Wire::LocalDateTime { seconds, nanos } => Temporal::LocalDateTime(LocalDateTime { seconds, nanos }),
        Wire::DateTime { utc_seconds, nanos, offset_seconds } => {
            Temporal::DateTime(DateTime { utc_seconds, nanos, offset_seconds, zone: None })
        }
        Wire::ZonedDateTime { utc_seconds, nanos, zone } => Temporal::DateTime(datetime_at(utc_seconds, nanos, &zone)?),
        Wire::LocalDateTimeInZone { seconds, nanos, zone } => {
            Temporal::DateTime(datetime_in_zone(LocalDateTime { seconds, nanos }, &zone)?)
        }
        Wire::Duration { months, days, seconds, nanos } => {
            let seconds = seconds
                .checked_add(nanos.div_euclid(NANOS_PER_SECOND))
                .ok_or_else(|| Error::argument("The duration is too long"))?;
            Temporal::Duration(Duration { months, days, seconds, nanos: nanos.rem_euclid(NANOS_PER_SECOND) as u32 })
        }
    };
    check_temporal(&temporal).map(|()| temporal.into())
}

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
