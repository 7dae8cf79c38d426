//! A time as views know it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

/// Nanoseconds since 1970, which lasts until the year 2262.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Moment(pub i64);

impl Moment {
    /// It comes before every other.
    pub const UNSET: Self = Self(0);
    /// No clock shows it.
    pub const NEVER: Self = Self(i64::MAX);

    pub fn after(self, nanos: i64) -> Self {
        Self(self.0.saturating_add(nanos).max(1))
    }

    /// Zero if that is not later.
    pub fn until(self, later: Self) -> Duration {
        Duration::from_nanos(later.0.saturating_sub(self.0).max(0) as u64)
    }
}

impl From<SystemTime> for Moment {
    fn from(time: SystemTime) -> Self {
        let nanos = time.duration_since(UNIX_EPOCH).map_or(0, |elapsed| elapsed.as_nanos());
        Self(nanos.clamp(1, i64::MAX as u128 - 1) as i64)
    }
}

impl From<Moment> for SystemTime {
    fn from(moment: Moment) -> Self {
        UNIX_EPOCH + Moment::UNSET.until(moment)
    }
}
