//! Building durations. Months, days and seconds are summed apart, since their ratios vary, and a fraction of one
//! flows down into the next at the mean ratio.

use retegraph_storage::{Duration, Error, Excerpt, Map, Reason, Result, Value};

use super::{DAY, SECOND, widen};

const MONTH: i64 = Duration::SECONDS_PER_MONTH * SECOND;

/// A unit, as the group that it counts towards and its mean length in nanoseconds.
#[derive(Clone, Copy)]
pub struct Unit(usize, i64);

pub const YEARS: Unit = Unit(0, 12 * MONTH);
pub const MONTHS: Unit = Unit(0, MONTH);
pub const WEEKS: Unit = Unit(1, 7 * DAY);
pub const DAYS: Unit = Unit(1, DAY);
pub const HOURS: Unit = Unit(2, 3600 * SECOND);
pub const MINUTES: Unit = Unit(2, 60 * SECOND);
pub const SECONDS: Unit = Unit(2, SECOND);
pub const NANOSECONDS: Unit = Unit(2, 1);

const UNITS: [(&str, Unit); 11] = [
    ("years", YEARS),
    ("quarters", Unit(0, 3 * MONTH)),
    ("months", MONTHS),
    ("weeks", WEEKS),
    ("days", DAYS),
    ("hours", HOURS),
    ("minutes", MINUTES),
    ("seconds", SECONDS),
    ("milliseconds", Unit(2, 1_000_000)),
    ("microseconds", Unit(2, 1000)),
    ("nanoseconds", NANOSECONDS),
];

#[cold]
fn too_long() -> Error {
    Error::arithmetic("The duration is out of range: its months, days and seconds must each fit an Integer")
        .because(Reason::DurationOverflow)
}

/// The three groups, each in nanoseconds.
#[derive(Clone, Copy, Default)]
pub struct Sum([i128; 3]);

impl Sum {
    pub fn of(duration: Duration) -> Self {
        Self([widen(duration.months, MONTH), widen(duration.days, DAY), clock_nanos(duration)])
    }

    pub fn add_whole(mut self, count: i128, Unit(group, length): Unit) -> Result<Self> {
        let total = count.checked_mul(length.into()).and_then(|nanos| nanos.checked_add(self.0[group]));
        self.0[group] = total.ok_or_else(too_long)?;
        Ok(self)
    }

    pub fn add_float(self, count: f64, unit @ Unit(group, length): Unit) -> Result<Self> {
        if count.is_nan() || count.abs() > 1e30 {
            return Err(too_long());
        }
        // To the nearest nanosecond, and half of one is dropped.
        let nanos = (count.fract().abs() * length as f64 - 0.5).ceil().copysign(count);
        self.add_whole(count as i128, unit)?.add_whole(nanos as i128, Unit(group, 1))
    }

    pub fn plus(self, other: Self) -> Result<Self> {
        (0..3).try_fold(self, |sum, group| sum.add_whole(other.0[group], Unit(group, 1)))
    }

    pub fn times(self, factor: i64) -> Result<Self> {
        (0..3).try_fold(Self::default(), |sum, group| sum.add_whole(self.0[group], Unit(group, factor)))
    }

    /// Only for the sum of one duration, by a divisor other than zero.
    pub fn divided_by(self, divisor: i64) -> Self {
        Self(self.0.map(|nanos| nanos / i128::from(divisor)))
    }

    pub fn finish(self) -> Result<Duration> {
        let [month, day, second] = [MONTH, DAY, SECOND].map(i128::from);
        let months = self.0[0];
        let days = self.0[1].checked_add(months % month).ok_or_else(too_long)?;
        let nanos = self.0[2].checked_add(days % day).ok_or_else(too_long)?;
        let narrow = |count: i128| i64::try_from(count).map_err(|_| too_long());
        Ok(Duration {
            months: narrow(months / month)?,
            days: narrow(days / day)?,
            seconds: narrow(nanos.div_euclid(second))?,
            nanos: nanos.rem_euclid(second) as u32,
        })
    }
}

/// The seconds and their fraction, without the months and days.
pub fn clock_nanos(duration: Duration) -> i128 {
    widen(duration.seconds, SECOND) + i128::from(duration.nanos)
}

/// Applies `scale` to each of the duration's counts.
pub fn scaled(duration: Duration, scale: impl Fn(f64) -> f64) -> Result<Duration> {
    let Duration { months, days, seconds, nanos } = duration;
    let counts = [(months, MONTHS), (days, DAYS), (seconds, SECONDS), (nanos.into(), NANOSECONDS)];
    counts.into_iter().try_fold(Sum::default(), |sum, (count, unit)| sum.add_float(scale(count as f64), unit))?.finish()
}

pub fn from_map(map: &Map) -> Result<Duration> {
    let mut sum = Sum::default();
    for (key, count) in map.iter() {
        let Some(&(name, unit)) = UNITS.iter().find(|(name, _)| key.eq_ignore_ascii_case(name)) else {
            return Err(Error::argument(format!("Unknown field of a duration: {}", Excerpt(key))));
        };
        sum = match count {
            Value::Int(count) => sum.add_whole((*count).into(), unit)?,
            Value::Float(count) => sum.add_float(*count, unit)?,
            _ => return Err(Error::argument(format!("{name} must be a number but was {}", count.type_name()))),
        };
    }
    sum.finish()
}
