//! Writes a client's parameters.

use crate::{Failure, RecordWriter, Value};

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
