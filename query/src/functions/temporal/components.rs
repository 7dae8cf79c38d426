//! `value.year`, `value.hours` and the like. Names ignore case.

use retegraph_storage::{Duration, Error, Excerpt, Result, Temporal, Time, Value};

use super::duration::clock_nanos;
use super::{Kind, MIDNIGHT, Parts, SECOND, calendar};
use crate::functions::overflow;

pub fn component(temporal: &Temporal, key: &str) -> Result<Value> {
    let name = key.to_ascii_lowercase();
    let number = match temporal {
        Temporal::Duration(duration) => of_duration(*duration, &name),
        instant => {
            let parts = Parts::of(instant)?;
            match (name.as_str(), parts.zone.name()) {
                ("timezone", Some(region)) => return Ok(region.into()),
                ("timezone" | "offset", _) if parts.kind.has_zone() => return Ok(offset_name(parts.offset_seconds)),
                _ => of_instant(parts, &name),
            }
        }
    };
    let missing = || Error::type_error(format!("A {} has no field {}", temporal.type_name(), Excerpt(key)));
    number.ok_or_else(missing)?.try_into().map(Value::Int).map_err(|_| overflow())
}

fn offset_name(offset_seconds: i32) -> Value {
    Temporal::Time(Time { local: MIDNIGHT, offset_seconds }).to_string().trim_start_matches("00:00").into()
}

fn of_instant(parts: Parts, name: &str) -> Option<i128> {
    let (kind, date, nanos) = (parts.kind, parts.date, parts.time.nanos);
    let (year, month, day) = calendar::civil(date);
    let (present, number) = match name {
        "year" => (kind.has_date(), year),
        "quarter" => (kind.has_date(), calendar::quarter(date)),
        "month" => (kind.has_date(), month),
        "week" => (kind.has_date(), calendar::week(date).1),
        "weekyear" => (kind.has_date(), calendar::week(date).0),
        "day" => (kind.has_date(), day),
        "ordinalday" => (kind.has_date(), calendar::ordinal_day(date)),
        "dayofweek" | "weekday" => (kind.has_date(), calendar::day_of_week(date)),
        "dayofquarter" | "quarterday" => (kind.has_date(), date.days - calendar::first_of_quarter(date).days + 1),
        "hour" => (kind.has_time(), nanos / SECOND / 3600),
        "minute" => (kind.has_time(), nanos / SECOND / 60 % 60),
        "second" => (kind.has_time(), nanos / SECOND % 60),
        "millisecond" => (kind.has_time(), nanos % SECOND / 1_000_000),
        "microsecond" => (kind.has_time(), nanos % SECOND / 1000),
        "nanosecond" => (kind.has_time(), nanos % SECOND),
        "offsetminutes" => (kind.has_zone(), (parts.offset_seconds / 60).into()),
        "offsetseconds" => (kind.has_zone(), parts.offset_seconds.into()),
        "epochseconds" if kind == Kind::DateTime => return Some(parts.epoch_nanos().div_euclid(SECOND.into())),
        "epochmillis" if kind == Kind::DateTime => return Some(parts.epoch_nanos().div_euclid(1_000_000)),
        _ => return None,
    };
    present.then_some(number.into())
}

fn of_duration(duration: Duration, name: &str) -> Option<i128> {
    let [months, days, seconds, nanos] =
        [duration.months, duration.days, duration.seconds, duration.nanos.into()].map(i128::from);
    Some(match name {
        "years" => months / 12,
        "quarters" => months / 3,
        "months" => months,
        "weeks" => days / 7,
        "days" => days,
        "hours" => seconds / 3600,
        "minutes" => seconds / 60,
        "seconds" => seconds,
        "milliseconds" => clock_nanos(duration).div_euclid(1_000_000),
        "microseconds" => clock_nanos(duration).div_euclid(1000),
        "nanoseconds" => clock_nanos(duration),
        "quartersofyear" => months / 3 % 4,
        "monthsofyear" => months % 12,
        "monthsofquarter" => months % 3,
        "daysofweek" => days % 7,
        "minutesofhour" => seconds / 60 % 60,
        "secondsofminute" => seconds % 60,
        "millisecondsofsecond" => nanos / 1_000_000,
        "microsecondsofsecond" => nanos / 1000,
        "nanosecondsofsecond" => nanos,
        _ => return None,
    })
}
