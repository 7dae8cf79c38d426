//! `apoc.date`, whose times are counts of a unit since 1970, and `apoc.temporal`.

use retegraph_storage::{Excerpt, Map, Result, Temporal, Value};

use super::pattern::{Dialect, Pattern};
use super::zone::Zone;
use super::{DAY, Kind, Parts, SECOND, component, parse, widen};
use crate::Type;
use crate::functions::apoc::{failed, int_or, text_or};
use crate::functions::string::text;
use crate::functions::{Definition, Environment, define, overflow};

const STRING: Type = Type::STRING;
const INTEGER: Type = Type::INTEGER;
const MILLISECOND: i64 = 1_000_000;
const DATE_AND_TIME: &str = "yyyy-MM-dd HH:mm:ss";

/// The names of each unit, its nanoseconds and its field.
const UNITS: [(&[&str], i64, &str); 5] = [
    (&["ms", "milli", "millis", "millisecond", "milliseconds"], MILLISECOND, "millisecond"),
    (&["s", "second", "seconds"], SECOND, "second"),
    (&["m", "minute", "minutes"], 60 * SECOND, "minute"),
    (&["h", "hour", "hours"], 3600 * SECOND, "hour"),
    (&["d", "day", "days"], DAY, "day"),
];

pub const FUNCTIONS: &[Definition] = &[
    define(
        "apoc.date.format(time, unit?, format?, timezone?)",
        "A time since 1970 by a pattern, `yyyy-MM-dd HH:mm:ss` by default.",
        &[Type::NUMBER, STRING, STRING, STRING],
        STRING,
        |args, _| {
            let parts = instant(&args[0], text_or(args, 1, "ms"), zone_at(args, 3)?)?;
            Pattern::new(text_or(args, 2, DATE_AND_TIME), Dialect::Simple)?.format(parts).map(Value::from)
        },
    ),
    define(
        "apoc.date.parse(time, unit?, format?, timezone?)",
        "The time since 1970 that a text stands for, or null for an empty one.",
        &[STRING; 4],
        INTEGER,
        |args, _| {
            if text(&args[0]).is_empty() {
                return Ok(Value::Null);
            }
            let fields = Pattern::new(text_or(args, 2, DATE_AND_TIME), Dialect::Simple)?.scan(text(&args[0]))?;
            in_unit(fields.resolve(zone_at(args, 3)?)?.epoch_nanos(), text_or(args, 1, "ms"))
        },
    ),
    define(
        "apoc.date.convertFormat(temporal, currentFormat, convertTo?)",
        "A date or time by another pattern, `yyyy-MM-dd` by default.",
        &[STRING; 3],
        STRING,
        |args, _| {
            if text(&args[0]).is_empty() {
                return Ok(Value::Null);
            }
            let fields = Pattern::new(text(&args[1]), Dialect::Modern)?.scan(text(&args[0]))?;
            let parts = Parts { kind: fields.kind(), ..fields.resolve(Zone::UTC)? };
            Pattern::new(text_or(args, 2, "date"), Dialect::Modern)?.format(parts).map(Value::from)
        },
    ),
    define(
        "apoc.date.toISO8601(time, unit?)",
        "A time since 1970 as in `2020-11-04T12:21:33.000Z`.",
        &[Type::NUMBER, STRING],
        STRING,
        |args, _| {
            let parts = instant(&args[0], text_or(args, 1, "ms"), Zone::UTC)?;
            Pattern::new("yyyy-MM-dd'T'HH:mm:ss.SSSXXX", Dialect::Modern)?.format(parts).map(Value::from)
        },
    ),
    define(
        "apoc.date.fromISO8601(time)",
        "The milliseconds since 1970 of a text in ISO 8601.",
        &[STRING],
        INTEGER,
        |args, env| in_unit(parse::instant(Kind::DateTime, text(&args[0]), env)?.epoch_nanos(), "ms"),
    ),
    define(
        "apoc.date.convert(time, unit, toUnit)",
        "A count of one unit in another: `ms`, `s`, `m`, `h` or `d`.",
        &[INTEGER, STRING, STRING],
        INTEGER,
        |args, _| in_unit(widen(int_or(args, 0, 0), nanos_of(text(&args[1]))?), text(&args[2])),
    ),
    define(
        "apoc.date.add(time, unit, addValue, addUnit)",
        "A count of one unit with that of another added.",
        &[INTEGER, STRING, INTEGER, STRING],
        INTEGER,
        |args, _| {
            let added = in_unit(widen(int_or(args, 2, 0), nanos_of(text(&args[3]))?), text(&args[1]))?;
            added.as_int().and_then(|added| added.checked_add(int_or(args, 0, 0))).map(Value::Int).ok_or_else(overflow)
        },
    ),
    define(
        "apoc.date.field(time, unit?, timezone?)",
        "A field of a time in milliseconds: that of a unit, `weekday`, `month` or `year`.",
        &[Type::NUMBER, STRING, STRING],
        INTEGER,
        |args, _| {
            let field = match text_or(args, 1, "d") {
                "w" | "weekday" | "weekdays" => "dayOfWeek",
                "month" | "months" => "month",
                "year" | "years" => "year",
                name => unit(name)?.1,
            };
            component(&instant(&args[0], "ms", zone_at(args, 2)?)?.build(Kind::DateTime)?, field)
        },
    ),
    define(
        "apoc.date.fields(date, pattern?)",
        "The `years`, `months`, `days`, `hours`, `minutes`, `seconds` and `zoneid` that a text gives.",
        &[STRING; 2],
        Type::MAP,
        fields,
    ),
    define("apoc.date.systemTimezone()", "The default time zone, which is UTC.", &[], STRING, |_, _| Ok("UTC".into())),
    define(
        "apoc.temporal.format(temporal, format?)",
        "A temporal value by a pattern, `yyyy-MM-dd` by default.",
        &[Type::INSTANT.or(Type::DURATION), STRING],
        STRING,
        format,
    ),
    define(
        "apoc.temporal.formatDuration(input, format)",
        "A duration by a pattern.",
        &[Type::DURATION, STRING],
        STRING,
        format,
    ),
    define(
        "apoc.temporal.toZonedTemporal(time, format?, timezone?)",
        "The datetime that a text stands for, in a zone that is UTC by default.",
        &[STRING; 3],
        Type::DATE_TIME,
        |args, _| {
            let zone = Zone::parse(text_or(args, 2, "UTC"))?;
            let parts =
                Pattern::new(text_or(args, 1, DATE_AND_TIME), Dialect::Simple)?.scan(text(&args[0]))?.resolve(zone)?;
            Parts::at(parts.epoch_nanos(), zone)?.build(Kind::DateTime).map(Value::from)
        },
    ),
];

fn unit(name: &str) -> Result<(i64, &'static str)> {
    let found = UNITS.iter().find(|unit| unit.0.iter().any(|known| known.eq_ignore_ascii_case(name)));
    found
        .map(|unit| (unit.1, unit.2))
        .ok_or_else(|| failed(format!("Unknown unit '{}': use ms, s, m, h or d", Excerpt(name))))
}

fn nanos_of(name: &str) -> Result<i64> {
    Ok(unit(name)?.0)
}

fn in_unit(nanos: i128, unit: &str) -> Result<Value> {
    (nanos / i128::from(nanos_of(unit)?)).try_into().map(Value::Int).map_err(|_| overflow())
}

fn zone_at(args: &[Value], at: usize) -> Result<Zone> {
    Some(text_or(args, at, "")).filter(|name| !name.is_empty()).map_or(Ok(Zone::UTC), Zone::parse)
}

fn instant(time: &Value, unit: &str, zone: Zone) -> Result<Parts> {
    let count = time.as_int().unwrap_or_else(|| time.as_float().unwrap_or_default() as i64);
    let parts = Parts::at(widen(count, nanos_of(unit)?), zone)?;
    super::calendar::check(parts.date).map(|_| parts)
}

fn format(args: &[Value], _: &mut Environment) -> Result<Value> {
    let pattern = Pattern::new(text_or(args, 1, "date"), Dialect::Modern)?;
    if let Value::Temporal(temporal) = &args[0]
        && let Temporal::Duration(duration) = **temporal
    {
        return pattern.format_duration(duration).map(Value::from);
    }
    pattern.format(Parts::of_value(&args[0])?).map(Value::from)
}

fn fields(args: &[Value], _: &mut Environment) -> Result<Value> {
    let pattern = Pattern::new(text_or(args, 1, DATE_AND_TIME), Dialect::Modern)?;
    let fields = pattern.scan(text(&args[0]))?;
    let resolved = fields.resolve(Zone::UTC)?.build(Kind::DateTime)?;
    let zone = if fields.zone.is_some() { component(&resolved, "timezone")? } else { "UTC".into() };
    let numbers = [fields.year, fields.month, fields.day, fields.hour, fields.minute, fields.second];
    let entries = ["years", "months", "days", "hours", "minutes", "seconds"].into_iter().zip(numbers);
    Ok(entries
        .filter_map(|(key, number)| Some((key, number?.into())))
        .chain([("zoneid", zone)])
        .collect::<Map>()
        .into())
}
