//! Whether an automatic view pays.
//!
//! Its balance gains the time that its hits save, and loses the time of its upkeep. A view is dropped when that goes
//! below zero. It starts with a stake, and can put only so much aside, so old merit does not keep it alive for long.
//!
//! The trap is that a good view starts with losses, since its keys are filled before they are hit. So the fills of its
//! first keys are free, up to what a fill should cost. Dearer fills are covered by a reserve, which is a part of the time
//! that the shape has lost while it had no view. Each attempt thus gets further than the last, and all that fail cost little.

use std::time::{Duration, Instant};

use crate::keyed::Figures;
use crate::watch::HIT_TIME;

/// Each is a number of runs of the query, and a least time that covers a thread's wait for a core.
const STAKE: (f64, Duration) = (16.0, Duration::from_millis(50));
const MOST_SAVINGS: (f64, Duration) = (64.0, Duration::from_millis(250));
const FREE_KEYS: usize = 256;
const RUNS_PER_FILL: f64 = 12.0;
const LOST_TIME_PER_RESERVE: f64 = 8.0;
const LONGEST_IDLE: Duration = Duration::from_secs(300);
const HALF_LIFE: Duration = Duration::from_secs(30);

/// Its times are in seconds.
pub struct Account {
    run_time: f64,
    balance: f64,
    /// It is never refilled.
    reserve: f64,
    /// The time that it has saved of late. A miss counts a little, so that a new view gets room to show its worth.
    worth: f64,
    most_keys: usize,
    last: Figures,
    settled: Instant,
    last_read: Instant,
}

fn at_least((runs, least): (f64, Duration), run_time: f64) -> f64 {
    (runs * run_time).max(least.as_secs_f64())
}

impl Account {
    pub fn new(run_time: Duration, lost_time: Duration, now: Instant) -> Self {
        let run_time = run_time.as_secs_f64();
        let balance = at_least(STAKE, run_time);
        let reserve = lost_time.as_secs_f64() / LOST_TIME_PER_RESERVE;
        Self {
            run_time,
            balance,
            reserve,
            worth: balance,
            most_keys: 0,
            last: Figures::default(),
            settled: now,
            last_read: now,
        }
    }

    /// Books what has happened since the last call. Returns whether the view should stay.
    pub fn settle(&mut self, figures: Figures, now: Instant) -> bool {
        let last = std::mem::replace(&mut self.last, figures);
        let (hits, misses) = (figures.hits.saturating_sub(last.hits), figures.misses.saturating_sub(last.misses));
        let saved = figures.saved.as_secs_f64() - last.saved.as_secs_f64() - hits as f64 * HIT_TIME.as_secs_f64();
        let upkeep = figures.upkeep.saturating_sub(last.upkeep).as_secs_f64();
        let new_keys = figures.keys.min(FREE_KEYS).saturating_sub(self.most_keys);
        self.most_keys += new_keys;
        let free = upkeep.min(new_keys as f64 * RUNS_PER_FILL * self.run_time);
        self.balance = (self.balance + saved + free - upkeep).min(at_least(MOST_SAVINGS, self.run_time));
        let drawn = (-self.balance).clamp(0.0, self.reserve);
        self.balance += drawn;
        self.reserve -= drawn;

        let passed = now.saturating_duration_since(std::mem::replace(&mut self.settled, now));
        self.worth *= 0.5_f64.powf(passed.div_duration_f64(HALF_LIFE));
        self.worth += saved.max(0.0) + misses as f64 * self.run_time / 8.0;
        if hits + misses > 0 {
            self.last_read = now;
        }
        self.balance >= 0.0 && now.saturating_duration_since(self.last_read) < LONGEST_IDLE
    }

    pub fn worth(&self) -> f64 {
        self.worth
    }

    /// Over its whole life, and by a clear margin.
    pub fn has_paid(&self) -> bool {
        self.last.saved > 2 * self.last.upkeep
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RUN: Duration = Duration::from_millis(10);

    struct Life {
        account: Account,
        figures: Figures,
        now: Instant,
    }

    impl Life {
        fn new() -> Self {
            let now = Instant::now();
            Self { account: Account::new(RUN, Duration::ZERO, now), figures: Figures::default(), now }
        }

        /// How many of so many seconds it survives, if each brings these keys, hits and upkeep in runs.
        fn lasts(&mut self, seconds: usize, keys: usize, hits: u32, upkeep: u32) -> usize {
            let survives = |_: &usize| {
                self.now += Duration::from_secs(1);
                self.figures.keys += keys;
                self.figures.hits += u64::from(hits);
                self.figures.saved += RUN * hits;
                self.figures.upkeep += RUN * upkeep;
                self.account.settle(self.figures, self.now)
            };
            (0..seconds).take_while(survives).count()
        }
    }

    #[test]
    fn a_view_outlives_its_first_fills_and_stays_while_it_pays() {
        let mut life = Life::new();
        assert_eq!(life.lasts(20, 5, 0, 40), 20);
        assert_eq!(life.lasts(1000, 0, 100, 90), 1000);
    }

    #[test]
    fn old_merit_does_not_keep_a_view_that_has_stopped_paying() {
        let mut life = Life::new();
        assert_eq!(life.lasts(1000, 0, 1000, 1), 1000);
        assert_eq!(life.lasts(1000, 0, 10, 20), 6);
        assert!(life.account.has_paid());
    }

    #[test]
    fn fills_that_bring_no_hits_are_not_free_for_ever() {
        let mut life = Life::new();
        assert_eq!(life.lasts(1000, 16, 0, 80), 16);
        assert!(!life.account.has_paid());
    }

    #[test]
    fn dear_fills_are_made_once_their_shape_has_lost_enough_time() {
        let mut life = Life::new();
        assert_eq!(life.lasts(20, 1, 0, 70), 0);
        life = Life::new();
        life.account = Account::new(RUN, 10_000 * RUN, life.now);
        assert_eq!(life.lasts(20, 1, 0, 70), 20);
    }

    #[test]
    fn a_view_that_nobody_reads_goes() {
        assert_eq!(Life::new().lasts(1000, 0, 0, 0), 299);
    }
}
