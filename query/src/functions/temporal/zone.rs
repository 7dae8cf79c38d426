//! Time zones: a fixed offset, or a region of the IANA database.

use retegraph_storage::{DateTime, Error, Excerpt, LocalDateTime, Region, Result, Temporal, Text, Value};

use super::{Parts, SECOND, SECONDS_PER_DAY, calendar, check_temporal, parse, within};
use crate::functions::mismatch;

const MAX_OFFSET_SECONDS: i64 = 18 * 3600;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Zone {
    /// Seconds ahead of UTC.
    Fixed(i32),
    Named(&'static Region),
}

impl Zone {
    pub const UTC: Self = Self::Fixed(0);

    pub fn named(name: &str) -> Result<Self> {
        let region = Region::find(name).or_else(|| Region::find(&name.replace(' ', "_")));
        region.map(Self::Named).ok_or_else(|| Error::argument(format!("Unknown time zone '{}'", Excerpt(name))))
    }

    /// An offset such as `+01:00` or `GMT+1`, or a region.
    pub fn parse(text: &str) -> Result<Self> {
        let offset = ["UTC", "GMT", "UT"].into_iter().find_map(|prefix| text.strip_prefix(prefix)).unwrap_or(text);
        match parse::offset(offset) {
            Some(seconds) => Ok(Self::Fixed(seconds)),
            None if text == "UT" => Ok(Self::UTC),
            None => Self::named(text),
        }
    }

    /// A zone as a driver names it. Java's send offsets such as `GMT+08:00` in that way too.
    fn from_driver(name: &str) -> Result<Self> {
        Self::named(name).or_else(|_| Self::parse(name))
    }

    pub fn of_value(value: &Value) -> Result<Self> {
        Self::parse(value.as_str().ok_or_else(|| mismatch("a String as a time zone", value))?)
    }

    pub fn name(self) -> Option<Text> {
        if let Self::Named(region) = self { Some(region.name().clone()) } else { None }
    }

    pub fn offset_at(self, utc_seconds: i64) -> i32 {
        match self {
            Self::Fixed(seconds) => seconds,
            Self::Named(region) => region.offset_at(utc_seconds),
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

pub(super) fn check_offset(seconds: i32) -> Result<()> {
    within("the offset in seconds", seconds.into(), -MAX_OFFSET_SECONDS..=MAX_OFFSET_SECONDS).map(drop)
}

pub(super) fn check_agreement(parts: Parts) -> Result<()> {
    if parts.zone.offset_at(parts.epoch_nanos().div_euclid(SECOND.into()) as i64) != parts.offset_seconds {
        return Err(Error::argument("Timezone and offset do not match"));
    }
    Ok(())
}

/// An instant in a named zone. The caller checks its range.
pub fn datetime_at(utc_seconds: i64, nanos: u32, zone: &str) -> Result<DateTime> {
    let zone = Zone::from_driver(zone)?;
    Ok(DateTime { utc_seconds, nanos, offset_seconds: zone.offset_at(utc_seconds), zone: zone.name() })
}

/// The instant at which the clocks of a named zone show `local`: the first of two, or past a gap.
pub fn datetime_in_zone(local: LocalDateTime, zone: &str) -> Result<DateTime> {
    check_temporal(&Temporal::LocalDateTime(local))?;
    let parts = Parts::EPOCH.showing(local).placed_in(Zone::from_driver(zone)?)?;
    calendar::check(parts.date).map(|_| parts.date_time())
}
