//! Dates, times and durations.
//!
//! Each of the five instant types is taken apart into [`Parts`], worked on, and put together again by
//! [`Parts::build`], which checks the range. The trap is overflow: a number from a query is checked against its
//! range before it is multiplied, or is widened to `i128`.

pub(super) mod apoc;
mod arithmetic;
mod calendar;
mod components;
mod construct;
mod duration;
pub(super) mod motion;
mod parse;
mod pattern;
mod scan;
mod truncate;
mod zone;

use std::ops::RangeInclusive;
use std::time::{SystemTime, UNIX_EPOCH};

use retegraph_storage::{Date, DateTime, Error, LocalDateTime, LocalTime, Result, Temporal, Time, Value};

pub use arithmetic::binary;
pub use components::component;
pub use zone::{datetime_at, datetime_in_zone};

use super::string::text;
use super::{Definition, Environment, Volatility, define, mismatch};
use crate::Type;
use arithmetic::{Measure, between};
use zone::Zone;

const SECOND: i64 = 1_000_000_000;
const SECONDS_PER_DAY: i64 = 86_400;
const DAY: i64 = SECONDS_PER_DAY * SECOND;
const MIDNIGHT: LocalTime = LocalTime { nanos: 0 };

/// The constructor of an instant type, its three clocks and its `truncate`.
macro_rules! instant_functions {
    ($name:literal, $description:literal, $kind:expr, $returns:expr) => {
        &[
            define(
                concat!($name, "(input?)"),
                $description,
                &[Type::STRING.or(Type::MAP).or(Type::INSTANT)],
                $returns,
                |args, environment| construct::instant($kind, args.first(), environment).map(Value::from),
            )
            .volatile(Volatility::ClockByDefault),
            clock_function(
                concat!($name, ".transaction(timezone?)"),
                "The start of the transaction.",
                $returns,
                |args, environment| read_clock($kind, environment.clock()?.transaction, args.first()).map(Value::from),
            ),
            clock_function(
                concat!($name, ".statement(timezone?)"),
                "The start of the statement.",
                $returns,
                |args, environment| read_clock($kind, environment.clock()?.statement, args.first()).map(Value::from),
            ),
            clock_function(
                concat!($name, ".realtime(timezone?)"),
                "The present, by the clock.",
                $returns,
                |args, environment| {
                    let clock = environment.clock()?;
                    read_clock($kind, (clock.now)().max(clock.statement), args.first()).map(Value::from)
                },
            ),
            define(
                concat!($name, ".truncate(unit, input?, fields?)"),
                "A temporal value cut down to a unit, with some fields then set.",
                &[Type::STRING, Type::INSTANT, Type::MAP],
                $returns,
                |args, env| truncate::truncate($kind, text(&args[0]), args.get(1), args.get(2), env).map(Value::from),
            )
            .volatile(Volatility::ClockByDefault),
        ]
    };
}

const fn clock_function(
    heading: &'static str,
    description: &'static str,
    returns: Type,
    body: super::Body,
) -> Definition {
    define(heading, description, &[Type::STRING], returns, body).volatile(Volatility::Clock)
}

pub const DATE: &[Definition] = instant_functions!("date", "A date.", Kind::Date, Type::DATE);
pub const LOCAL_TIME: &[Definition] =
    instant_functions!("localtime", "A time of day without a zone.", Kind::LocalTime, Type::LOCAL_TIME);
pub const TIME: &[Definition] = instant_functions!("time", "A time of day with an offset.", Kind::Time, Type::TIME);
pub const LOCAL_DATE_TIME: &[Definition] =
    instant_functions!("localdatetime", "A date and time without a zone.", Kind::LocalDateTime, Type::LOCAL_DATE_TIME);
pub const DATE_TIME: &[Definition] =
    instant_functions!("datetime", "A date and time with a zone.", Kind::DateTime, Type::DATE_TIME);

pub const FUNCTIONS: &[Definition] = &[
    define("timestamp()", "The milliseconds since 1970.", &[], Type::INTEGER, |_, environment| {
        Ok(Value::Int((epoch_nanos(environment.clock()?.statement) / 1_000_000) as i64))
    })
    .volatile(Volatility::Clock),
    define(
        "datetime.fromepoch(seconds, nanoseconds)",
        "The instant at this time since 1970.",
        &[Type::NUMBER, Type::NUMBER],
        Type::DATE_TIME,
        |args, _| {
            let nanos = within("nanosecond", integer("nanoseconds", &args[1])?, 0..=SECOND - 1)?;
            from_epoch(widen(integer("seconds", &args[0])?, SECOND) + i128::from(nanos))
        },
    ),
    define(
        "datetime.fromepochmillis(milliseconds)",
        "The instant at this time since 1970.",
        &[Type::NUMBER],
        Type::DATE_TIME,
        |args, _| from_epoch(widen(integer("milliseconds", &args[0])?, 1_000_000)),
    ),
    define(
        "duration(input)",
        "A duration.",
        &[Type::STRING.or(Type::MAP).or(Type::DURATION)],
        Type::DURATION,
        |args, _| match &args[0] {
            Value::String(text) => Ok(Temporal::Duration(parse::duration(text)?).into()),
            Value::Map(map) => Ok(Temporal::Duration(duration::from_map(map)?).into()),
            duration => Ok(duration.clone()),
        },
    ),
    define(
        "duration.between(from, to)",
        "The time between two instants, in months, days and seconds.",
        &[Type::INSTANT; 2],
        Type::DURATION,
        |args, _| between(args, Measure::Mixed),
    ),
    define(
        "duration.inMonths(from, to)",
        "The whole months between two instants.",
        &[Type::INSTANT; 2],
        Type::DURATION,
        |args, _| between(args, Measure::Months),
    ),
    define(
        "duration.inDays(from, to)",
        "The whole days between two instants.",
        &[Type::INSTANT; 2],
        Type::DURATION,
        |args, _| between(args, Measure::Days),
    ),
    define(
        "duration.inSeconds(from, to)",
        "The seconds between two instants.",
        &[Type::INSTANT; 2],
        Type::DURATION,
        |args, _| between(args, Measure::Seconds),
    ),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Date,
    LocalTime,
    Time,
    LocalDateTime,
    DateTime,
}

impl Kind {
    fn has_date(self) -> bool {
        !matches!(self, Self::LocalTime | Self::Time)
    }

    fn has_time(self) -> bool {
        self != Self::Date
    }

    fn has_zone(self) -> bool {
        matches!(self, Self::Time | Self::DateTime)
    }
}

/// A wall-clock reading and where it was taken. What its kind lacks is 1970-01-01, midnight or UTC.
#[derive(Clone, Copy)]
struct Parts {
    kind: Kind,
    date: Date,
    time: LocalTime,
    zone: Zone,
    offset_seconds: i32,
}

impl Parts {
    const EPOCH: Self =
        Self { kind: Kind::DateTime, date: Date { days: 0 }, time: MIDNIGHT, zone: Zone::UTC, offset_seconds: 0 };

    fn of(temporal: &Temporal) -> Result<Self> {
        let fixed = |offset_seconds| Self { zone: Zone::Fixed(offset_seconds), offset_seconds, ..Self::EPOCH };
        Ok(match temporal {
            Temporal::Date(date) => Self { kind: Kind::Date, date: *date, ..Self::EPOCH },
            Temporal::LocalTime(time) => Self { kind: Kind::LocalTime, time: *time, ..Self::EPOCH },
            Temporal::Time(time) => Self { kind: Kind::Time, time: time.local, ..fixed(time.offset_seconds) },
            Temporal::LocalDateTime(local) => Self { kind: Kind::LocalDateTime, ..Self::EPOCH }.showing(*local),
            Temporal::DateTime(instant) => {
                let parts = fixed(instant.offset_seconds).showing(instant.local());
                Self { zone: instant.zone.as_deref().map_or(Ok(parts.zone), Zone::named)?, ..parts }
            }
            Temporal::Duration(_) => return Err(Error::type_error("Expected a date or a time but was a Duration")),
        })
    }

    fn of_value(value: &Value) -> Result<Self> {
        if let Value::Temporal(temporal) = value {
            Self::of(temporal)
        } else {
            Err(mismatch("a date or a time", value))
        }
    }

    /// What the clocks of `zone` show at an instant.
    fn at(epoch_nanos: i128, zone: Zone) -> Result<Self> {
        let seconds = i64::try_from(epoch_nanos.div_euclid(SECOND.into())).map_err(|_| calendar::out_of_range())?;
        let offset_seconds = zone.offset_at(seconds);
        let seconds = seconds.checked_add(offset_seconds.into()).ok_or_else(calendar::out_of_range)?;
        let local = LocalDateTime { seconds, nanos: epoch_nanos.rem_euclid(SECOND.into()) as u32 };
        Ok(Self { zone, offset_seconds, ..Self::EPOCH }.showing(local))
    }

    fn showing(self, local: LocalDateTime) -> Self {
        Self { date: local.date(), time: local.time(), ..self }
    }

    fn local(self) -> LocalDateTime {
        let seconds = self.date.days * SECONDS_PER_DAY + self.time.nanos / SECOND;
        LocalDateTime { seconds, nanos: (self.time.nanos % SECOND) as u32 }
    }

    fn epoch_nanos(self) -> i128 {
        widen(self.date.days, DAY) + i128::from(self.time.nanos) - widen(self.offset_seconds.into(), SECOND)
    }

    /// The same reading in `zone`. Of two offsets that fit, the present one is kept if the zone stays the same.
    fn placed_in(self, zone: Zone) -> Result<Self> {
        let preferred = (zone == self.zone).then_some(self.offset_seconds);
        let offset_seconds = zone.offset_of_local(self.local().seconds, preferred);
        Self::at(Self { offset_seconds, ..self }.epoch_nanos(), zone)
    }

    /// Refuses parts that lack the date, or else the time, which a `kind` is made from.
    fn supplying(self, kind: Kind) -> Result<Self> {
        match kind.has_date() {
            true if !self.kind.has_date() => Err(Error::argument(format!("Cannot get the date of a {:?}", self.kind))),
            false if !self.kind.has_time() => Err(Error::argument("Cannot get the time of a Date")),
            _ => Ok(self),
        }
    }

    fn build(self, kind: Kind) -> Result<Temporal> {
        calendar::check(self.date)?;
        Ok(match kind {
            Kind::Date => Temporal::Date(self.date),
            Kind::LocalTime => Temporal::LocalTime(self.time),
            Kind::Time => Temporal::Time(Time { local: self.time, offset_seconds: self.offset_seconds }),
            Kind::LocalDateTime => Temporal::LocalDateTime(self.local()),
            Kind::DateTime => Temporal::DateTime(self.date_time()),
        })
    }

    fn date_time(self) -> DateTime {
        let (LocalDateTime { seconds, nanos }, offset_seconds) = (self.local(), self.offset_seconds);
        DateTime { utc_seconds: seconds - i64::from(offset_seconds), nanos, offset_seconds, zone: self.zone.name() }
    }
}

fn widen(count: i64, unit: i64) -> i128 {
    i128::from(count) * i128::from(unit)
}

fn integer(name: &str, value: &Value) -> Result<i64> {
    value.as_int().ok_or_else(|| Error::argument(format!("{name} must be an Integer but was {}", value.type_name())))
}

fn within(name: &str, value: i64, range: RangeInclusive<i64>) -> Result<i64> {
    if range.contains(&value) {
        return Ok(value);
    }
    Err(Error::argument(format!(
        "Invalid value for {name} (valid values {} - {}): {value}",
        range.start(),
        range.end()
    )))
}

fn epoch_nanos(time: SystemTime) -> i128 {
    time.duration_since(UNIX_EPOCH).map_or(0, |elapsed| elapsed.as_nanos() as i128)
}

fn from_epoch(nanos: i128) -> Result<Value> {
    Parts::at(nanos, Zone::UTC)?.build(Kind::DateTime).map(Value::from)
}

fn now(zone: Zone, environment: &Environment) -> Result<Parts> {
    Parts::at(epoch_nanos(environment.clock()?.statement), zone)
}

fn read_clock(kind: Kind, time: SystemTime, zone: Option<&Value>) -> Result<Temporal> {
    Parts::at(epoch_nanos(time), zone.map_or(Ok(Zone::UTC), Zone::of_value)?)?.build(kind)
}

/// As `toString` writes it: the seconds always, and a fraction without trailing zeros.
pub fn to_string(temporal: &Temporal) -> String {
    let written = temporal.to_string();
    let Some(Parts { time, .. }) = Parts::of(temporal).ok().filter(|parts| parts.kind.has_time()) else {
        return written;
    };
    let short = time.to_string();
    match (time.nanos % (60 * SECOND), time.nanos % SECOND) {
        (0, _) => written.replacen(&short, &format!("{short}:00"), 1),
        (_, 0) => written,
        _ => written.replacen(&short, short.trim_end_matches('0'), 1),
    }
}

/// Refuses a value from outside whose parts are out of range, or whose offset is not that of its zone.
pub fn check_temporal(temporal: &Temporal) -> Result<()> {
    let fraction = |nanos: u32| within("nanosecond", nanos.into(), 0..=SECOND - 1).map(drop);
    let time_of_day = |time: LocalTime| within("nanosecond of day", time.nanos, 0..=DAY - 1).map(drop);
    match temporal {
        Temporal::Date(date) => calendar::check(*date).map(drop),
        Temporal::LocalTime(time) => time_of_day(*time),
        Temporal::Time(time) => time_of_day(time.local).and(zone::check_offset(time.offset_seconds)),
        Temporal::LocalDateTime(local) => fraction(local.nanos).and(calendar::check(local.date()).map(drop)),
        Temporal::Duration(duration) => fraction(duration.nanos),
        Temporal::DateTime(instant) => {
            zone::check_offset(instant.offset_seconds)?;
            let seconds = instant.utc_seconds.saturating_add(instant.offset_seconds.into());
            check_temporal(&Temporal::LocalDateTime(LocalDateTime { seconds, nanos: instant.nanos }))?;
            zone::check_agreement(Parts::of(temporal)?)
        }
    }
}
