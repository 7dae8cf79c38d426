//! From a value as Bolt has it to the engine's.

use retegraph_protocol as bolt;
use retegraph_query::functions::{check_point, check_temporal, datetime_at, datetime_in_zone};
use retegraph_storage::{
    Date, DateTime, Duration, Error, LocalDateTime, LocalTime, Map, Point, Result, Temporal, Text, Time, Value,
};

const NANOS_PER_SECOND: i64 = 1_000_000_000;

pub fn map_from_bolt(entries: bolt::Map) -> Result<Map> {
    let entries = entries.into_iter().map(|(key, value)| Ok((Text::from(key), from_bolt(value)?)));
    entries.collect::<Result<Vec<_>>>().map(Map::from)
}

pub fn from_bolt(value: bolt::Value) -> Result<Value> {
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
