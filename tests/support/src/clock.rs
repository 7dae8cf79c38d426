//! Clocks that a test sets, so that it need not sleep.

use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use retegraph_engine::Options;

pub const SECOND: i64 = 1_000_000_000;
pub const MINUTE: i64 = 60 * SECOND;
pub const HOUR: i64 = 60 * MINUTE;
pub const DAY: i64 = 24 * HOUR;
/// 2024-03-29T00:00Z. Europe's summer time and the end of a month follow within three days.
pub const START: i64 = 1_711_670_400 * SECOND;

/// A database takes a plain function as its clock, so each has one of its own.
static TIMES: [AtomicI64; 32] = [const { AtomicI64::new(START) }; 32];

fn read<const CLOCK: usize>() -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_nanos(TIMES[CLOCK].load(SeqCst) as u64)
}

macro_rules! readers {
    ($($clock:literal)*) => { [$(read::<$clock> as fn() -> SystemTime),*] };
}

#[derive(Clone, Copy)]
pub struct SetClock(usize);

impl SetClock {
    /// It shows [`START`]. A process can take 32.
    pub fn take() -> Self {
        static TAKEN: AtomicUsize = AtomicUsize::new(0);
        Self(TAKEN.fetch_add(1, SeqCst))
    }

    pub fn options(self) -> Options {
        let readers = readers!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31);
        let mut options = Options::default();
        options.clock = readers[self.0];
        options
    }

    /// In nanoseconds since 1970.
    pub fn now(self) -> i64 {
        TIMES[self.0].load(SeqCst)
    }

    pub fn set(self, nanos: i64) {
        TIMES[self.0].store(nanos, SeqCst);
    }

    pub fn advance(self, nanos: i64) {
        TIMES[self.0].fetch_add(nanos, SeqCst);
    }
}
