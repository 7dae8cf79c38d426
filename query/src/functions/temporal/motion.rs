//! The [motions](crate::functions::motion) of dates, times and durations.
//!
//! Each rule ends the smooth stretch at the next point where its result could jump back: midnight for a sum with months, and a
//! change of offset for anything that reads a wall clock in a named zone.

use retegraph_storage::{Date, Duration, Moment, Temporal, Value};

use super::arithmetic::{Measure, as_duration, between, completed, move_date};
use super::duration::clock_nanos;
use super::truncate::{length_in_nanos, start_of};
use super::zone::Zone;
use super::{DAY, Kind, Parts, SECOND, SECONDS_PER_DAY, calendar, widen};
use crate::functions::motion::{Motion, Outlook};

const MONTH: i64 = Duration::SECONDS_PER_MONTH * SECOND;
const ONE_DAY: f64 = DAY as f64;
/// More than the offsets of one zone differ.
const ZONE_SLACK: f64 = 3.0 * ONE_DAY;
/// More than the lengths of so many months in a row differ, with a day that is moved to the end of its month.
const MONTH_SLACK: f64 = 8.0 * ONE_DAY;
/// A later year is near the end of the calendar, where a sum may come to fail.
const LAST_YEAR: i64 = 900_000_000;

/// The parts of a duration that move.
#[derive(Clone, Copy, Debug)]
pub enum Span {
    Seconds,
    Days,
    Months,
    /// With how long the months stay.
    All(i64),
}

/// It agrees with the order of instants. Durations have none, and equal ones have the same measure.
pub fn measure(temporal: &Temporal) -> i128 {
    match temporal {
        Temporal::Duration(it) => widen(it.months, MONTH) + widen(it.days, DAY) + clock_nanos(*it),
        Temporal::DateTime(it) => widen(it.utc_seconds, SECOND) + i128::from(it.nanos),
        Temporal::LocalDateTime(it) => widen(it.seconds, SECOND) + i128::from(it.nanos),
        Temporal::Date(it) => widen(it.days, DAY),
        Temporal::Time(it) => i128::from(it.local.nanos) - widen(it.offset_seconds.into(), SECOND),
        Temporal::LocalTime(it) => it.nanos.into(),
    }
}

/// The distance to the next change of the zone's offset, or to an end of the hour that is repeated or skipped there.
fn calm(zone: Zone, epoch_nanos: i128) -> f64 {
    let Zone::Named(region) = zone else { return f64::INFINITY };
    let now = epoch_nanos.div_euclid(SECOND.into()) as i64;
    let (mut last, mut nearest) = (now - 2 * SECONDS_PER_DAY, f64::INFINITY);
    while last <= now + 2 * SECONDS_PER_DAY
        && let Some(change) = region.change_after(last)
    {
        let shift = i64::from((region.offset_at(change) - region.offset_at(change - 1)).abs());
        let ahead = [change - shift, change, change + shift].into_iter().filter(|point| *point > now);
        nearest = ahead.map(|point| (widen(point, SECOND) - epoch_nanos) as f64).fold(nearest, f64::min);
        last = change;
    }
    nearest
}

fn to_midnight(parts: Parts) -> f64 {
    (DAY - parts.time.nanos) as f64
}

fn to_date(parts: Parts, date: Date) -> f64 {
    (widen(date.days - parts.date.days, DAY) - i128::from(parts.time.nanos)) as f64
}

impl Motion {
    fn breaking_at(self, distance: f64) -> Self {
        Self { smooth: self.short_of(distance), ..self }
    }

    /// For what is turned from an instant into a reading of the zone's clocks, or back.
    fn through(self, zone: Zone, epoch_nanos: i128) -> Self {
        match zone {
            Zone::Fixed(_) => self,
            Zone::Named(_) => Self { drift: self.drift + ZONE_SLACK, ..self.breaking_at(calm(zone, epoch_nanos)) },
        }
    }

    fn on_wall(self, parts: Parts) -> Self {
        self.through(parts.zone, parts.epoch_nanos())
    }

    /// For a result that takes its next step after `distance`, and none longer than `length`.
    fn in_steps(self, distance: f64, length: f64) -> Self {
        self.loosened(length).still_for(self.short_of(distance))
    }

    fn around_the_clock(self, parts: Parts) -> Self {
        Self { drift: f64::INFINITY, ..self.breaking_at(to_midnight(parts)) }
    }

    fn converted(self, from: Parts, kind: Kind) -> Self {
        match kind {
            Kind::DateTime => self,
            Kind::LocalDateTime => self.on_wall(from),
            Kind::Date if from.kind == Kind::Date => self,
            Kind::Date => self.on_wall(from).in_steps(to_midnight(from), ONE_DAY),
            Kind::Time | Kind::LocalTime => self.on_wall(from).around_the_clock(from),
        }
    }

    fn truncated(self, from: Parts, unit: &str, kind: Kind) -> Option<Outlook> {
        let unit = unit.to_ascii_lowercase();
        let (distance, length) = match length_in_nanos(&unit) {
            Some(length) => ((length - from.time.nanos % length) as f64, length as f64),
            None => {
                let days = longest_in_days(&unit)?;
                let start = start_of(&unit, from.date)?.ok()?;
                (to_date(from, start_of(&unit, Date { days: start.days + days })?.ok()?), days as f64 * ONE_DAY)
            }
        };
        let length = length + if matches!(from.zone, Zone::Named(_)) { ZONE_SLACK } else { 0.0 };
        let motion = self.on_wall(from).in_steps(distance, length);
        Some(if kind.has_date() { motion.into() } else { motion.without_rule() })
    }
}

fn longest_in_days(unit: &str) -> Option<i64> {
    Some(match unit {
        "week" => 7,
        "month" => 31,
        "quarter" => 92,
        "year" => 366,
        "weekyear" => 371,
        "decade" => 3660,
        "century" => 36_600,
        "millennium" => 366_000,
        _ => return None,
    })
}

fn kind_named(name: &str) -> Option<Kind> {
    Some(match name {
        "date" => Kind::Date,
        "localtime" => Kind::LocalTime,
        "time" => Kind::Time,
        "localdatetime" => Kind::LocalDateTime,
        "datetime" => Kind::DateTime,
        _ => return None,
    })
}

/// The parts of an instant that moves forwards. No rule here is for one that moves backwards.
fn advancing(motion: Motion, value: &Value) -> Option<Parts> {
    Parts::of_value(value).ok().filter(|_| motion.rate > 0.0)
}

/// For a function that reads the clock.
pub fn reading(function: &str, arguments: &[Value], now: Moment) -> Option<Outlook> {
    let (kind, method) = function.split_once('.').unwrap_or((function, ""));
    let zone = match arguments.first().filter(|_| method != "truncate") {
        Some(Value::Map(map)) => Zone::of_value(&map.iter().next()?.1).ok()?,
        Some(name) => Zone::of_value(name).ok()?,
        None => Zone::UTC,
    };
    let (kind, parts) = (kind_named(kind)?, Parts::at(now.0.into(), zone).ok()?);
    match method {
        "truncate" => Motion::OF_CLOCK.truncated(parts, arguments[0].as_str()?, kind),
        _ => Some(Motion::OF_CLOCK.converted(parts, kind).into()),
    }
}

pub fn call(motion: Motion, function: &str, arguments: &[Value], at: usize, result: &Value) -> Option<Outlook> {
    let (kind, method) = function.split_once('.').unwrap_or((function, ""));
    let value = &arguments[at];
    let from_epoch = |unit: i64| is_far_from_end(result).then(|| motion.scaled(unit as f64).into());
    match (kind, method, value) {
        ("duration", "between", _) => apart(motion, arguments, at, Measure::Mixed),
        ("duration", "inMonths", _) => apart(motion, arguments, at, Measure::Months),
        ("duration", "inDays", _) => apart(motion, arguments, at, Measure::Days),
        ("duration", "inSeconds", _) => apart(motion, arguments, at, Measure::Seconds),
        ("datetime", "fromepochmillis", _) => from_epoch(1_000_000),
        ("datetime", "fromepoch", _) if at == 0 => from_epoch(SECOND),
        ("datetime", "", Value::Map(map)) => {
            let mut entries = map.iter().filter(|(key, _)| !key.eq_ignore_ascii_case("timezone"));
            let (key, value) = entries.next().filter(|_| entries.next().is_none())?;
            let instant =
                |value| Parts::of_value(value).ok().filter(|it| it.kind == Kind::DateTime).map(Parts::epoch_nanos);
            match key.to_ascii_lowercase().as_str() {
                "epochmillis" => from_epoch(1_000_000),
                "epochseconds" => from_epoch(SECOND),
                // In a named zone the reading is placed again, which keeps the instant.
                "datetime" if instant(value) == instant(result) => Some(motion.into()),
                _ => None,
            }
        }
        (_, "", _) => Some(motion.converted(advancing(motion, value)?, kind_named(kind)?).into()),
        (_, "truncate", _) if at == 1 => {
            let outlook = motion.truncated(advancing(motion, value)?, arguments[0].as_str()?, kind_named(kind)?)?;
            Some(outlook.motion.filter(|_| arguments.len() > 2).map_or(outlook, Motion::without_rule))
        }
        _ => None,
    }
}

fn is_far_from_end(instant: &Value) -> bool {
    Parts::of_value(instant).is_ok_and(|parts| parts.date.days.abs() < LAST_YEAR * 365)
}

/// For `instant + sign * duration`.
pub fn shifted(motion: Motion, instant: &Value, duration: &Value, sign: i128, result: &Value) -> Outlook {
    let (Some(from), Some(duration), Ok(to), true) =
        (advancing(motion, instant), as_duration(duration), Parts::of_value(result), is_far_from_end(result))
    else {
        return motion.without_rule();
    };
    let mut motion = motion;
    match from.kind {
        Kind::Time | Kind::LocalTime => return motion.around_the_clock(to).into(),
        _ if duration.months == 0 && duration.days == 0 => return motion.into(),
        _ if duration.months == 0 => {}
        Kind::Date => motion = motion.loosened(MONTH_SLACK),
        Kind::DateTime | Kind::LocalDateTime => {
            motion = Motion { drift: motion.drift + MONTH_SLACK, ..motion.breaking_at(to_midnight(from)) };
        }
    }
    motion.on_wall(from).through(from.zone, to.epoch_nanos() - sign * clock_nanos(duration)).into()
}

/// For `duration.between` and its kin.
fn apart(moving: Motion, arguments: &[Value], at: usize, unit: Measure) -> Option<Outlook> {
    let (own, other) = (advancing(moving, &arguments[at])?, Parts::of_value(&arguments[1 - at]).ok()?);
    if !own.kind.has_date() || !other.kind.has_date() {
        return None;
    }
    let placed = completed(own, other).ok()?;
    let motion = if own.kind.has_zone() { moving } else { moving.on_wall(placed) };
    let sign = if at == 1 { 1.0 } else { -1.0 };
    if unit == Measure::Seconds {
        return Some(Motion { span: Some(Span::Seconds), ..motion.scaled(sign) }.into());
    }
    let all = as_duration(&between(arguments, Measure::Mixed).ok()?)?;
    let fixed = completed(other, own).ok()?;
    let [start, end] = if at == 1 { [fixed, placed] } else { [placed, fixed] };
    let end = Parts::at(end.epoch_nanos(), start.zone).ok()?;
    let by_months = move_date(start, all.months.into(), 0).ok()?;
    let by_days = move_date(by_months, 0, all.days.into()).ok()?;

    // Whole days change when the two show the same time of day.
    let mut motion = motion;
    for start in [start, by_months] {
        let ahead = (start.time.nanos - end.time.nanos) * sign as i64;
        motion = motion.breaking_at(ahead.rem_euclid(DAY).max(1) as f64);
    }
    motion = match at {
        1 => motion.on_wall(end),
        _ => motion.breaking_at(to_midnight(start)).on_wall(start).on_wall(by_months).on_wall(by_days),
    };
    let is_growing = (measure(&Temporal::Duration(all)) >= 0) == (at == 1);
    // Near the end of a short month, the count of months can step back and forth.
    let days_in_month = match all.days.abs() {
        days @ 4..=24 if is_growing => 24 - days,
        days @ 4..=24 => days - 4,
        _ => 0,
    };
    let months_stay = motion.smooth.max(moving.short_of(days_in_month as f64 * ONE_DAY));
    let (span, still, slack) = match unit {
        Measure::Days => (Span::Days, motion.smooth, 2.0 * ONE_DAY),
        Measure::Months => (Span::Months, months_stay, MONTH as f64 + 2.0 * MONTH_SLACK),
        _ => (Span::All(months_stay), motion.still, 2.0 * MONTH_SLACK),
    };
    let motion = Motion { span: Some(span), drift: motion.drift + slack, ..motion };
    Some(motion.still_for(still).scaled(sign).into())
}

/// `name` is in lower case.
pub fn component(motion: Motion, temporal: &Temporal, name: &str, result: &Value) -> Outlook {
    let outlook = match (temporal, motion.span) {
        (Temporal::Duration(duration), Some(span)) => {
            of_duration(Motion { span: None, ..motion }, span, *duration, name)
        }
        _ => Parts::of(temporal).ok().filter(|_| motion.rate > 0.0).and_then(|parts| of_instant(motion, parts, name)),
    };
    match outlook {
        Some(Outlook { motion: Some(motion), .. }) => motion.of_number(result),
        outlook => outlook.unwrap_or_else(|| motion.without_rule()),
    }
}

fn of_instant(motion: Motion, parts: Parts, name: &str) -> Option<Outlook> {
    let (year, month, _) = calendar::civil(parts.date);
    let to_next = |unit: i64| (unit - parts.time.nanos % unit) as f64;
    let distance = match name {
        "epochseconds" => return Some(motion.in_units(parts.epoch_nanos(), SECOND).into()),
        "epochmillis" => return Some(motion.in_units(parts.epoch_nanos(), 1_000_000).into()),
        "year" => {
            let steps =
                motion.on_wall(parts).in_steps(to_date(parts, calendar::first_of(year + 1, 1)), 370.0 * ONE_DAY);
            return Some(steps.scaled(1.0 / (12 * MONTH) as f64).into());
        }
        "quarter" | "month" => to_date(parts, calendar::first_of(year, month + 1)),
        "hour" => to_next(3600 * SECOND),
        "minute" => to_next(60 * SECOND),
        "second" => to_next(SECOND),
        "millisecond" | "microsecond" | "nanosecond" => return None,
        _ => to_midnight(parts),
    };
    Some(Outlook::steady_for(motion.on_wall(parts).short_of(distance)))
}

fn of_duration(motion: Motion, span: Span, duration: Duration, name: &str) -> Option<Outlook> {
    Some(match (name, span) {
        ("years" | "quarters" | "months" | "quartersofyear" | "monthsofyear" | "monthsofquarter", _) => {
            let months = match span {
                Span::Seconds | Span::Days => return Some(Outlook::STEADY),
                Span::Months => motion,
                Span::All(still) => Motion { still, smooth: still, ..motion.loosened(MONTH as f64 + MONTH_SLACK) },
            };
            let months = months.scaled(1.0 / MONTH as f64);
            match name {
                "months" => months.into(),
                "quarters" => months.divided(duration.months, 3).into(),
                "years" => months.divided(duration.months, 12).into(),
                _ => months.without_rule(),
            }
        }
        ("weeks" | "days" | "daysofweek", Span::Seconds | Span::Months) => Outlook::STEADY,
        ("days", Span::Days) => motion.scaled(1.0 / ONE_DAY).into(),
        ("weeks", Span::Days) => motion.scaled(1.0 / ONE_DAY).divided(duration.days, 7).into(),
        ("weeks" | "days" | "daysofweek", _) => Outlook::steady_for(motion.smooth),
        (_, Span::Days | Span::Months) => Outlook::STEADY,
        (_, Span::Seconds | Span::All(_)) => {
            let motion = if matches!(span, Span::All(_)) { Motion { drift: f64::INFINITY, ..motion } } else { motion };
            let in_units = |unit: i64| motion.in_units(clock_nanos(duration), unit);
            match name {
                "hours" => in_units(SECOND).divided(duration.seconds, 3600).into(),
                "minutes" => in_units(SECOND).divided(duration.seconds, 60).into(),
                "minutesofhour" => in_units(SECOND).divided(duration.seconds, 60).without_rule(),
                "seconds" => in_units(SECOND).into(),
                "milliseconds" => in_units(1_000_000).into(),
                "microseconds" => in_units(1000).into(),
                "nanoseconds" => motion.into(),
                _ => return None,
            }
        }
    })
}
