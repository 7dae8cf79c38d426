//! Dates, times and durations as plain numbers, with their order and their ISO 8601 form.
//!
//! Cypher's years run to ±999,999,999, far past what calendar crates hold, hence the bare day and second counts.

use std::cmp::Ordering;
use std::fmt::{self, Display, Formatter};

use serde::{Deserialize, Serialize};

use crate::Text;

const NANOS_PER_SECOND: i64 = 1_000_000_000;
const SECONDS_PER_DAY: i64 = 86_400;
const DAYS_PER_400_YEARS: i64 = 146_097;
/// From 0000-03-01 to 1970-01-01. Years that start in March have their leap day last.
const DAYS_BEFORE_EPOCH: i64 = 719_468;

/// The variants stand in the order in which ORDER BY puts them.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Temporal {
    DateTime(DateTime),
    LocalDateTime(LocalDateTime),
    Date(Date),
    Time(Time),
    LocalTime(LocalTime),
    Duration(Duration),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Date {
    /// Since 1970-01-01.
    pub days: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LocalTime {
    /// Since midnight.
    pub nanos: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Time {
    pub local: LocalTime,
    pub offset_seconds: i32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LocalDateTime {
    /// Since 1970-01-01T00:00 on the same wall clock.
    pub seconds: i64,
    pub nanos: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct DateTime {
    pub utc_seconds: i64,
    pub nanos: u32,
    /// The offset in force at this instant, also when there is a named zone.
    pub offset_seconds: i32,
    pub zone: Option<Text>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Duration {
    pub months: i64,
    pub days: i64,
    pub seconds: i64,
    /// Below one second, and added to `seconds` also when that is negative.
    pub nanos: u32,
}

impl Temporal {
    pub fn type_name(&self) -> &'static str {
        match self {
            Self::DateTime(_) => "DateTime",
            Self::LocalDateTime(_) => "LocalDateTime",
            Self::Date(_) => "Date",
            Self::Time(_) => "Time",
            Self::LocalTime(_) => "LocalTime",
            Self::Duration(_) => "Duration",
        }
    }

    pub fn is_instant(&self) -> bool {
        !matches!(self, Self::Duration(_))
    }
}

impl Date {
    /// The caller has checked that the month and the day exist.
    pub fn from_civil(year: i64, month: u32, day: u32) -> Self {
        let (year, month) = if month > 2 { (year, month - 3) } else { (year - 1, month + 9) };
        let leap_days = year.div_euclid(4) - year.div_euclid(100) + year.div_euclid(400);
        Self { days: 365 * year + leap_days + i64::from((153 * month + 2) / 5 + day - 1) - DAYS_BEFORE_EPOCH }
    }

    /// Year, month and day.
    pub fn civil(self) -> (i64, u32, u32) {
        let days = self.days + DAYS_BEFORE_EPOCH;
        let (cycle, day) = (days.div_euclid(DAYS_PER_400_YEARS), days.rem_euclid(DAYS_PER_400_YEARS));
        let century = (day / 36_524).min(3);
        let (olympiad, day) = ((day - century * 36_524) / 1461, (day - century * 36_524) % 1461);
        let year_of_olympiad = (day / 365).min(3);
        let day_of_year = (day - year_of_olympiad * 365) as u32;
        let year = cycle * 400 + century * 100 + olympiad * 4 + year_of_olympiad;
        let month = (5 * day_of_year + 2) / 153;
        let day = day_of_year - (153 * month + 2) / 5 + 1;
        if month < 10 { (year, month + 3, day) } else { (year + 1, month - 9, day) }
    }
}

impl LocalDateTime {
    pub fn date(self) -> Date {
        Date { days: self.seconds.div_euclid(SECONDS_PER_DAY) }
    }

    pub fn time(self) -> LocalTime {
        LocalTime { nanos: self.seconds.rem_euclid(SECONDS_PER_DAY) * NANOS_PER_SECOND + i64::from(self.nanos) }
    }
}

impl DateTime {
    pub fn local(&self) -> LocalDateTime {
        LocalDateTime { seconds: self.utc_seconds + i64::from(self.offset_seconds), nanos: self.nanos }
    }
}

impl Ord for Time {
    fn cmp(&self, other: &Self) -> Ordering {
        let key = |t: &Self| (t.local.nanos - i64::from(t.offset_seconds) * NANOS_PER_SECOND, t.offset_seconds);
        key(self).cmp(&key(other))
    }
}

impl PartialOrd for Time {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Duration {
    /// A twelfth of the mean Gregorian year.
    pub const SECONDS_PER_MONTH: i64 = 2_629_746;
}

/// By mean length, then by parts.
impl Ord for Duration {
    fn cmp(&self, other: &Self) -> Ordering {
        let key = |d: &Self| {
            let seconds = i128::from(d.months) * i128::from(Self::SECONDS_PER_MONTH)
                + i128::from(d.days) * i128::from(SECONDS_PER_DAY)
                + i128::from(d.seconds);
            (seconds, d.nanos, d.months, d.days)
        };
        key(self).cmp(&key(other))
    }
}

impl PartialOrd for Duration {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Display for Temporal {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Date(date) => date.fmt(f),
            Self::LocalTime(time) => time.fmt(f),
            Self::Time(time) => time.local.fmt(f).and_then(|()| write_offset(f, time.offset_seconds)),
            Self::LocalDateTime(local) => write!(f, "{}T{}", local.date(), local.time()),
            Self::DateTime(instant) => {
                Self::LocalDateTime(instant.local()).fmt(f)?;
                write_offset(f, instant.offset_seconds)?;
                instant.zone.iter().try_for_each(|zone| write!(f, "[{zone}]"))
            }
            Self::Duration(duration) => duration.fmt(f),
        }
    }
}

impl Display for Date {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.civil() {
            (year @ 0..=9999, month, day) => write!(f, "{year:04}-{month:02}-{day:02}"),
            (year, month, day) => write!(f, "{year:+05}-{month:02}-{day:02}"),
        }
    }
}

impl Display for LocalTime {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (seconds, nanos) = (self.nanos / NANOS_PER_SECOND, self.nanos % NANOS_PER_SECOND);
        write!(f, "{:02}:{:02}", seconds / 3600, seconds / 60 % 60)?;
        match (seconds % 60, nanos) {
            (0, 0) => Ok(()),
            (second, 0) => write!(f, ":{second:02}"),
            (second, _) if nanos % 1_000_000 == 0 => write!(f, ":{second:02}.{:03}", nanos / 1_000_000),
            (second, _) if nanos % 1000 == 0 => write!(f, ":{second:02}.{:06}", nanos / 1000),
            (second, _) => write!(f, ":{second:02}.{nanos:09}"),
        }
    }
}

fn write_offset(f: &mut Formatter<'_>, offset_seconds: i32) -> fmt::Result {
    if offset_seconds == 0 {
        return f.write_str("Z");
    }
    let (sign, seconds) = (if offset_seconds < 0 { '-' } else { '+' }, offset_seconds.unsigned_abs());
    write!(f, "{sign}{:02}:{:02}", seconds / 3600, seconds / 60 % 60)?;
    if seconds % 60 == 0 { Ok(()) } else { write!(f, ":{:02}", seconds % 60) }
}

impl Display for Duration {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let part = |f: &mut Formatter<'_>, amount: i128, unit: char| match amount {
            0 => Ok(()),
            _ => write!(f, "{amount}{unit}"),
        };
        let second = i128::from(NANOS_PER_SECOND);
        let nanos = i128::from(self.seconds) * second + i128::from(self.nanos);
        f.write_str("P")?;
        part(f, (self.months / 12).into(), 'Y')?;
        part(f, (self.months % 12).into(), 'M')?;
        part(f, self.days.into(), 'D')?;
        if nanos == 0 {
            return f.write_str(if self.months == 0 && self.days == 0 { "T0S" } else { "" });
        }
        f.write_str("T")?;
        part(f, nanos / (3600 * second), 'H')?;
        part(f, nanos / (60 * second) % 60, 'M')?;
        let rest = nanos % (60 * second);
        if rest % second == 0 {
            return part(f, rest / second, 'S');
        }
        let digits = format!("{}.{:09}", rest.abs() / second, rest.abs() % second);
        write!(f, "{}{}S", if rest < 0 { "-" } else { "" }, digits.trim_end_matches('0'))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn day_counts_and_calendar_dates_convert_both_ways() {
        assert_eq!(Date { days: 0 }.civil(), (1970, 1, 1));
        assert_eq!(Date::from_civil(2000, 2, 29).days, 11_016);
        for days in (-800_000..-700_000).chain(0..150_000) {
            let (year, month, day) = Date { days }.civil();
            assert_eq!(Date::from_civil(year, month, day).days, days);
        }
    }
}
