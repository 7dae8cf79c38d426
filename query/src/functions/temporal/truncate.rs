//! `date.truncate(unit, input, fields)` and its kin: the start of the unit that holds the input, with `fields` set.

use retegraph_storage::{Date, Error, Excerpt, LocalTime, Result, Temporal, Value};

use super::construct::Fields;
use super::zone::Zone;
use super::{DAY, Environment, Kind, MIDNIGHT, Parts, SECOND, calendar, now};

pub(super) fn truncate(
    kind: Kind,
    unit: &str,
    input: Option<&Value>,
    fields: Option<&Value>,
    environment: &Environment,
) -> Result<Temporal> {
    let mut parts = input.map_or_else(|| now(Zone::UTC, environment), Parts::of_value)?.supplying(kind)?;
    let mut fields = if let Some(Value::Map(map)) = fields { Fields::read(kind, map)? } else { Fields::default() };
    if fields.date.is_some() || fields.time.is_some() {
        return Err(Error::argument("The fields of a truncation cannot select another date or time"));
    }
    let name = unit.to_ascii_lowercase();
    match (length_in_nanos(&name), start_of(&name, parts.date)) {
        (Some(length), _) if kind.has_time() || length == DAY => {
            parts.time = LocalTime { nanos: parts.time.nanos - parts.time.nanos % length };
            // Finer fields add to the part of the fraction that is left.
            let fraction = parts.time.nanos % SECOND;
            if length <= 1_000_000 && fields.fraction != [None; 3] {
                fields.fraction[0].get_or_insert(fraction / 1_000_000);
                fields.fraction[1] = fields.fraction[1].or((length == 1000).then_some(fraction / 1000 % 1000));
            }
        }
        (_, Some(date)) if kind.has_date() => (parts.date, parts.time) = (date?, MIDNIGHT),
        _ => return Err(Error::argument(format!("A {kind:?} cannot be truncated to the unit '{}'", Excerpt(unit)))),
    }
    // A new zone replaces the old one and leaves the wall clock alone.
    if fields.zone.is_some() {
        parts.kind = Kind::LocalDateTime;
    }
    (fields.date, fields.time) = (Some(parts.date), Some(parts));
    fields.resolve(kind, environment)?.build(kind)
}

pub(super) fn length_in_nanos(unit: &str) -> Option<i64> {
    Some(match unit {
        "day" => DAY,
        "hour" => 3600 * SECOND,
        "minute" => 60 * SECOND,
        "second" => SECOND,
        "millisecond" => 1_000_000,
        "microsecond" => 1000,
        _ => return None,
    })
}

pub(super) fn start_of(unit: &str, date: Date) -> Option<Result<Date>> {
    let (year, month, _) = calendar::civil(date);
    let years = |span: i64| calendar::first_of(year - year.rem_euclid(span), 1);
    Some(calendar::check(match unit {
        "millennium" => years(1000),
        "century" => years(100),
        "decade" => years(10),
        "year" => years(1),
        "weekyear" => return Some(calendar::from_week(calendar::week(date).0, 1, 1)),
        "quarter" => calendar::first_of_quarter(date),
        "month" => calendar::first_of(year, month),
        "week" => calendar::monday(date),
        _ => return None,
    }))
}
