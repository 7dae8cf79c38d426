//! Adding durations, and finding the duration between two instants. Months and days move the wall clock, while
//! seconds move the instant: across a change to summer time, a day is not 24 hours.

use retegraph_storage::{Date, Duration, Error, LocalTime, Reason, Result, Temporal, Value};
use retegraph_syntax::ast::BinaryOp;

use super::duration::{self, DAYS, MONTHS, NANOSECONDS, Sum};
use super::{DAY, Kind, Parts, calendar};

/// `None` if the operator does not apply to these types.
pub fn binary(op: BinaryOp, left: &Value, right: &Value) -> Option<Result<Value>> {
    let result = match (op, as_duration(left), as_duration(right)) {
        (BinaryOp::Add, _, Some(duration)) => add(as_temporal(left)?, duration, 1),
        (BinaryOp::Add, Some(duration), _) => add(as_temporal(right)?, duration, 1),
        (BinaryOp::Subtract, _, Some(duration)) => add(as_temporal(left)?, duration, -1),
        (BinaryOp::Multiply, Some(duration), _) => multiply(duration, right)?.map(Temporal::Duration),
        (BinaryOp::Multiply, _, Some(duration)) => multiply(duration, left)?.map(Temporal::Duration),
        (BinaryOp::Divide, Some(duration), _) => divide(duration, right)?.map(Temporal::Duration),
        _ => return None,
    };
    Some(result.map(Value::from))
}

fn as_temporal(value: &Value) -> Option<&Temporal> {
    if let Value::Temporal(temporal) = value { Some(temporal) } else { None }
}

pub(super) fn as_duration(value: &Value) -> Option<Duration> {
    if let Temporal::Duration(duration) = as_temporal(value)? { Some(*duration) } else { None }
}

fn multiply(duration: Duration, factor: &Value) -> Option<Result<Duration>> {
    match *factor {
        Value::Int(factor) => Some(Sum::of(duration).times(factor).and_then(Sum::finish)),
        Value::Float(factor) => Some(duration::scaled(duration, |count| count * factor)),
        _ => None,
    }
}

fn divide(duration: Duration, divisor: &Value) -> Option<Result<Duration>> {
    match *divisor {
        _ if divisor.as_float() == Some(0.0) => {
            Some(Err(Error::arithmetic("/ by zero").because(Reason::DivisionByZero)))
        }
        Value::Int(divisor) => Some(Sum::of(duration).divided_by(divisor).finish()),
        Value::Float(divisor) => Some(duration::scaled(duration, |count| count / divisor)),
        _ => None,
    }
}

fn add(temporal: &Temporal, duration: Duration, sign: i64) -> Result<Temporal> {
    if let Temporal::Duration(first) = temporal {
        return Sum::of(*first).plus(Sum::of(duration).times(sign)?)?.finish().map(Temporal::Duration);
    }
    let start = Parts::of(temporal)?;
    let [months, days, nanos] =
        [duration.months.into(), duration.days.into(), duration::clock_nanos(duration)].map(|n| n * i128::from(sign));
    let day = i128::from(DAY);
    let end = match start.kind {
        Kind::LocalTime | Kind::Time => Ok(Parts {
            time: LocalTime { nanos: (nanos + i128::from(start.time.nanos)).rem_euclid(day) as i64 },
            ..start
        }),
        Kind::Date => move_date(start, months, days + nanos / day),
        Kind::LocalDateTime | Kind::DateTime => {
            move_date(start, months, days).and_then(|moved| Parts::at(moved.epoch_nanos() + nanos, start.zone))
        }
    };
    end.and_then(|end| end.build(start.kind)).map_err(|_| Error::arithmetic(calendar::out_of_range().message()))
}

pub(super) fn move_date(start: Parts, months: i128, days: i128) -> Result<Parts> {
    let date = calendar::add_days(calendar::add_months(start.date, months)?, days)?;
    Parts { date, ..start }.placed_in(start.zone)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Measure {
    /// Whole months, then whole days, then the rest.
    Mixed,
    Months,
    Days,
    Seconds,
}

pub(super) fn between(args: &[Value], measure: Measure) -> Result<Value> {
    let (first, second) = (Parts::of_value(&args[0])?, Parts::of_value(&args[1])?);
    let (mut start, end) = (completed(first, second)?, completed(second, first)?);
    let mut sum = Sum::default();
    if first.kind.has_date() && second.kind.has_date() {
        let end = Parts::at(end.epoch_nanos(), start.zone)?;
        if matches!(measure, Measure::Mixed | Measure::Months) {
            let months = whole_months(start.date, last_whole_day(start, end)).into();
            (sum, start) = (sum.add_whole(months, MONTHS)?, move_date(start, months, 0)?);
        }
        if matches!(measure, Measure::Mixed | Measure::Days) {
            let days = (last_whole_day(start, end).days - start.date.days).into();
            (sum, start) = (sum.add_whole(days, DAYS)?, move_date(start, 0, days)?);
        }
    }
    if matches!(measure, Measure::Mixed | Measure::Seconds) {
        sum = sum.add_whole(end.epoch_nanos() - start.epoch_nanos(), NANOSECONDS)?;
    }
    Ok(Temporal::Duration(sum.finish()?).into())
}

/// Takes the date and the zone that `parts` lacks from `other`.
pub(super) fn completed(parts: Parts, other: Parts) -> Result<Parts> {
    let dated = if parts.kind.has_date() { parts } else { Parts { date: other.date, ..parts } };
    if parts.kind.has_zone() { Ok(dated) } else { dated.placed_in(other.zone) }
}

/// The date reached from `start` by whole days without passing `end`.
fn last_whole_day(start: Parts, end: Parts) -> Date {
    let (dates, times) = (end.date.cmp(&start.date), end.time.cmp(&start.time));
    Date { days: end.date.days - if times == dates.reverse() { dates as i64 } else { 0 } }
}

fn whole_months(start: Date, end: Date) -> i64 {
    let position = |(year, month, day): (i64, i64, i64)| (12 * year + month) * 32 + day;
    (position(calendar::civil(end)) - position(calendar::civil(start))) / 32
}
