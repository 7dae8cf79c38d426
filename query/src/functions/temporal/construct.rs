//! `date(…)` and its four kin: from the clock, a string, another instant, or a map of components.
//!
//! In a map, `date`, `time` and `datetime` give values to start from, and the other keys replace their components.
//! The trap is `timezone`: it converts a time that already has a zone, and only labels one that has none.

use retegraph_storage::{Date, Error, Excerpt, LocalTime, Map, Result, Temporal, Value};

use super::zone::Zone;
use super::{Environment, Kind, Parts, SECOND, calendar, integer, now, parse, widen, within};

pub(super) fn instant(kind: Kind, input: Option<&Value>, environment: &Environment) -> Result<Temporal> {
    let parts = match input {
        None => now(Zone::UTC, environment)?,
        Some(Value::String(text)) => parse::instant(kind, text, environment)?,
        Some(Value::Map(map)) => match Fields::read(kind, map)? {
            Fields { zone: Some(zone), .. } if map.len() == 1 => now(zone, environment)?,
            fields => fields.resolve(kind, environment)?,
        },
        Some(other) => Parts::of_value(other)?.supplying(kind)?,
    };
    parts.build(kind)
}

#[derive(Default)]
pub(super) struct Fields {
    pub date: Option<Date>,
    pub time: Option<Parts>,
    pub zone: Option<Zone>,
    epoch_nanos: Option<i128>,
    day_fields: DayFields,
    hour: Option<i64>,
    minute: Option<i64>,
    second: Option<i64>,
    /// Milliseconds, microseconds and nanoseconds.
    pub fraction: [Option<i64>; 3],
}

#[derive(Default)]
struct DayFields {
    year: Option<i64>,
    month: Option<i64>,
    day: Option<i64>,
    week: Option<i64>,
    day_of_week: Option<i64>,
    quarter: Option<i64>,
    day_of_quarter: Option<i64>,
    ordinal_day: Option<i64>,
}

/// Sets what two keys might both give.
fn set_once<T>(slot: &mut Option<T>, value: T, key: &str) -> Result<()> {
    match slot.replace(value) {
        Some(_) => Err(Error::argument(format!("{key} gives what another field has already given"))),
        None => Ok(()),
    }
}

/// Refuses a component without the larger one before it, and a missing component among the first `required`.
fn check_no_gaps(components: &[(&str, bool)], required: usize) -> Result<()> {
    let Some(gap) = components.iter().position(|(_, given)| !given) else { return Ok(()) };
    let missing = components[gap].0;
    match components[gap..].iter().find(|(_, given)| *given) {
        Some((name, _)) => Err(Error::argument(format!("{name} cannot be specified without {missing}"))),
        None if gap < required => Err(Error::argument(format!("{missing} must be specified"))),
        None => Ok(()),
    }
}

impl Fields {
    pub fn read(kind: Kind, map: &Map) -> Result<Self> {
        let mut fields = Self::default();
        map.iter().try_for_each(|(key, value)| fields.set(kind, key, value)).map(|()| fields)
    }

    fn set(&mut self, kind: Kind, key: &str, value: &Value) -> Result<()> {
        let (date, time, day) = (kind.has_date(), kind.has_time(), &mut self.day_fields);
        let source = |needed: Kind| Parts::of_value(value)?.supplying(needed);
        let slot = match key.to_ascii_lowercase().as_str() {
            "timezone" => return set_once(&mut self.zone, Zone::of_value(value)?, key),
            "date" if date => return set_once(&mut self.date, source(Kind::Date)?.date, key),
            "time" if time => return set_once(&mut self.time, source(Kind::Time)?, key),
            "datetime" if date && time => {
                set_once(&mut self.date, source(Kind::Date)?.date, key)?;
                return set_once(&mut self.time, source(Kind::Time)?, key);
            }
            name @ ("epochseconds" | "epochmillis") if kind == Kind::DateTime => {
                let unit = if name == "epochseconds" { SECOND } else { 1_000_000 };
                return set_once(&mut self.epoch_nanos, widen(integer(key, value)?, unit), key);
            }
            "year" if date => &mut day.year,
            "month" if date => &mut day.month,
            "day" if date => &mut day.day,
            "week" if date => &mut day.week,
            "dayofweek" if date => &mut day.day_of_week,
            "quarter" if date => &mut day.quarter,
            "dayofquarter" if date => &mut day.day_of_quarter,
            "ordinalday" if date => &mut day.ordinal_day,
            "hour" if time => &mut self.hour,
            "minute" if time => &mut self.minute,
            "second" if time => &mut self.second,
            "millisecond" if time => &mut self.fraction[0],
            "microsecond" if time => &mut self.fraction[1],
            "nanosecond" if time => &mut self.fraction[2],
            _ => return Err(Error::argument(format!("A {kind:?} cannot be built from the field {}", Excerpt(key)))),
        };
        set_once(slot, integer(key, value)?, key)
    }

    pub fn resolve(mut self, kind: Kind, environment: &Environment) -> Result<Parts> {
        if self.zone.is_some() && !kind.has_zone() {
            return Err(Error::argument(format!("A {kind:?} takes a timezone only if it is given no other field")));
        }
        if let Some(nanos) = self.epoch_nanos {
            let start = Parts::at(nanos, self.zone.unwrap_or(Zone::UTC))?;
            set_once(&mut self.date, calendar::check(start.date)?, "The epoch")?;
            set_once(&mut self.time, start, "The epoch")?;
        }
        let clock = [
            ("hour", self.hour.is_some()),
            ("minute", self.minute.is_some()),
            ("second", self.second.is_some()),
            ("A fraction of a second", self.fraction != [None; 3]),
        ];
        if self.time.is_none() {
            check_no_gaps(&clock, usize::from(!kind.has_date()))?;
        }
        let mut parts = self.time.unwrap_or(Parts { kind: Kind::LocalTime, ..Parts::EPOCH });
        parts.time = self.time_of_day(parts.time)?;
        let own_zone = if kind.has_date() { parts.zone } else { Zone::Fixed(parts.offset_seconds) };
        parts.date = match kind.has_date() {
            true => self.day_fields.resolve(self.date, self.hour.is_some() || self.time.is_some())?,
            false => Parts::EPOCH.date,
        };
        let zone = match self.zone {
            // Without a date, a region stands for the offset that it has now.
            Some(region @ Zone::Named(_)) if kind == Kind::Time => {
                Zone::Fixed(now(region, environment)?.offset_seconds)
            }
            Some(zone) => zone,
            None if kind.has_zone() => own_zone,
            None => return Ok(parts),
        };
        if parts.kind.has_zone() {
            Parts::at(parts.placed_in(own_zone)?.epoch_nanos(), zone)
        } else {
            parts.placed_in(zone)
        }
    }

    fn time_of_day(&self, start: LocalTime) -> Result<LocalTime> {
        let seconds = start.nanos / SECOND;
        let hour = within("hour", self.hour.unwrap_or(seconds / 3600), 0..=23)?;
        let minute = within("minute", self.minute.unwrap_or(seconds / 60 % 60), 0..=59)?;
        let second = within("second", self.second.unwrap_or(seconds % 60), 0..=59)?;
        let mut nanos = if self.fraction == [None; 3] { start.nanos % SECOND } else { 0 };
        // Each part of the fraction must stay below the last larger one that was given.
        let mut limit = SECOND;
        let units = [("millisecond", 1_000_000), ("microsecond", 1000), ("nanosecond", 1)];
        for ((name, unit), count) in units.into_iter().zip(self.fraction) {
            if let Some(count) = count {
                nanos += unit * within(name, count, 0..=limit / unit - 1)?;
                limit = unit;
            }
        }
        Ok(LocalTime { nanos: (3600 * hour + 60 * minute + second) * SECOND + nanos })
    }
}

impl DayFields {
    /// A date that a time of day follows must be `complete`.
    fn resolve(&self, start: Option<Date>, complete: bool) -> Result<Date> {
        let year = ("year", self.year.is_some());
        let calendars: [&[_]; 4] = [
            &[year, ("month", self.month.is_some()), ("day", self.day.is_some())],
            &[year, ("week", self.week.is_some()), ("dayOfWeek", self.day_of_week.is_some())],
            &[year, ("quarter", self.quarter.is_some()), ("dayOfQuarter", self.day_of_quarter.is_some())],
            &[year, ("ordinalDay", self.ordinal_day.is_some())],
        ];
        let mut used = calendars.into_iter().filter(|components| components[1..].iter().any(|(_, given)| *given));
        let components = used.next().unwrap_or(calendars[0]);
        if let Some(other) = used.next() {
            return Err(Error::argument(format!("A date cannot go by both {} and {}", components[1].0, other[1].0)));
        }
        if start.is_none() {
            check_no_gaps(components, if complete { components.len() } else { 1 })?;
        }
        if self.week.or(self.day_of_week).is_some() {
            let (year, week) = start.map_or((0, 1), calendar::week);
            let day = self.day_of_week.or(start.map(calendar::day_of_week)).unwrap_or(1);
            return calendar::from_week(self.year.unwrap_or(year), self.week.unwrap_or(week), day);
        }
        let (year, month, day) = start.map_or((0, 1, 1), calendar::civil);
        let (year, month) = (self.year.unwrap_or(year), self.month.unwrap_or(month));
        match *self {
            Self { ordinal_day: Some(day), .. } => calendar::from_ordinal(year, day),
            Self { day: Some(day), .. } => calendar::from_month(year, month, day),
            Self { day_of_quarter: Some(day), quarter, .. } => {
                calendar::from_quarter(year, quarter.unwrap_or((month + 2) / 3), day)
            }
            Self { quarter: Some(quarter), .. } => {
                calendar::from_month_clamped(year, 3 * within("quarter", quarter, 1..=4)? - 2 + (month - 1) % 3, day)
            }
            _ => calendar::from_month_clamped(year, month, day),
        }
    }
}
