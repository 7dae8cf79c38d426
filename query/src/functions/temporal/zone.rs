//! Time zones: a fixed offset, or a region of the IANA database.

use chrono::{Offset, TimeZone};
use chrono_tz::Tz;
use retegraph_storage::{Date, DateTime, Error, LocalDateTime, Result, Temporal, Text, Value};

use super::{Parts, SECOND, SECONDS_PER_DAY, calendar, check_temporal, parse, within};
use crate::functions::{excerpt, mismatch};

const MAX_OFFSET_SECONDS: i64 = 18 * 3600;
/// The zone tables list changes of offset up to the end of this year.
const LAST_LISTED_YEAR: i64 = 2099;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Zone {
    /// Seconds ahead of UTC.
    Fixed(i32),
    Named(Tz),
}

impl Zone {
    pub const UTC: Self = Self::Fixed(0);

    pub fn named(name: &str) -> Result<Self> {
        let region = name.parse().or_else(|_| name.replace(' ', "_").parse());
        region.map(Self::Named).map_err(|_| Error::argument(format!("Unknown time zone '{}'", excerpt(name))))
    }

    /// An offset such as `+01:00` or `GMT+1`, or a region.
    pub fn parse(text: &str) -> Result<Self> {
        let offset = text.strip_prefix("UTC").or_else(|| text.strip_prefix("GMT")).unwrap_or(text);
        parse::offset(offset).map_or_else(|| Self::named(text), |seconds| Ok(Self::Fixed(seconds)))
    }

    pub fn of_value(value: &Value) -> Result<Self> {
        Self::parse(value.as_str().ok_or_else(|| mismatch("a String as a time zone", value))?)
    }

    pub fn name(self) -> Option<Text> {
        if let Self::Named(region) = self { Some(region.name().into()) } else { None }
    }

    pub fn offset_at(self, utc_seconds: i64) -> i32 {
        match self {
            Self::Fixed(seconds) => seconds,
            Self::Named(region) => {
                let instant = chrono::DateTime::from_timestamp(listed_twin(utc_seconds), 0).unwrap_or_default();
                region.offset_from_utc_datetime(&instant.naive_utc()).fix().local_minus_utc()
            }
        }
    }

    /// The offset that turns a wall-clock reading into an instant. A reading that occurs twice is the first, unless
    /// the other is `preferred`. One that was skipped takes the offset before the gap, and so moves past it.
    pub fn offset_of_local(self, local_seconds: i64, preferred: Option<i32>) -> i32 {
        let [before, after] = [-SECONDS_PER_DAY, SECONDS_PER_DAY].map(|shift| self.offset_at(local_seconds + shift));
        let fits = |offset: &i32| self.offset_at(local_seconds - i64::from(*offset)) == *offset;
        preferred.into_iter().chain([before, after]).find(fits).unwrap_or(before)
    }
}

/// An instant within the zone tables that has the same offset. Summer time goes by month and weekday, so a later
/// year follows a listed one with the same calendar.
fn listed_twin(utc_seconds: i64) -> i64 {
    let new_year = |year| Date::from_civil(year, 1, 1).days;
    if utc_seconds < new_year(LAST_LISTED_YEAR + 1) * SECONDS_PER_DAY {
        return utc_seconds.max(new_year(1) * SECONDS_PER_DAY);
    }
    let layout = |year| (new_year(year).rem_euclid(7), new_year(year + 1) - new_year(year));
    let (year, ..) = Date { days: utc_seconds / SECONDS_PER_DAY }.civil();
    let twin = (1970..=LAST_LISTED_YEAR).rfind(|listed| layout(*listed) == layout(year)).unwrap_or(LAST_LISTED_YEAR);
    utc_seconds - (new_year(year) - new_year(twin)) * SECONDS_PER_DAY
}

pub(super) fn check_offset(seconds: i32) -> Result<()> {
    within("the offset in seconds", seconds.into(), -MAX_OFFSET_SECONDS..=MAX_OFFSET_SECONDS).map(drop)
}

pub(super) fn check_agreement(parts: Parts) -> Result<()> {
    if parts.zone.offset_at(parts.epoch_nanos().div_euclid(SECOND.into()) as i64) != parts.offset_seconds {
        return Err(Error::argument("Timezone and offset do not match"));
    }
    Ok(())
}

/// How many seconds a named zone is ahead of UTC at an instant.
pub fn zone_offset_at(zone: &str, utc_seconds: i64) -> Result<i32> {
    Ok(Zone::named(zone)?.offset_at(utc_seconds))
}

/// The instant at which the clocks of a named zone show `local`: the first of two, or past a gap.
pub fn datetime_in_zone(local: LocalDateTime, zone: &str) -> Result<DateTime> {
    check_temporal(&Temporal::LocalDateTime(local))?;
    let parts = Parts::EPOCH.showing(local).placed_in(Zone::named(zone)?)?;
    calendar::check(parts.date).map(|_| parts.date_time())
}
