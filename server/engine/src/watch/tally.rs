//! What a view would have gained on some runs of a shape.

use std::ops::AddAssign;
use std::time::Duration;

/// About what it takes to answer a read from a view, and for a view to follow a commit that hardly concerns it. What a
/// commit really costs is known only once the view exists.
pub const HIT_TIME: Duration = Duration::from_micros(10);
const COMMIT_TIME: Duration = Duration::from_micros(5);
/// A smaller gain would not pay for compiling the view.
const MIN_GAIN: Duration = Duration::from_millis(2);
const MIN_REPEATS: u64 = 3;
const MAX_RUNS_PER_REPEAT: u64 = 5;
/// Any cheap read is slow now and then, when its thread has to wait for a core.
const MAX_CHEAP_RUNS_PER_REPEAT: u64 = 20;

#[derive(Clone, Copy, Default)]
pub struct Tally {
    /// Without the cheap ones.
    pub runs: u64,
    pub time: Duration,
    /// The runs that a view would have saved. It takes a key at its second run at the earliest, so they start with the third.
    pub repeats: u64,
    pub repeat_time: Duration,
    pub cheap_runs: u64,
    pub commits: u64,
}

impl Tally {
    pub fn mean_time(&self) -> Duration {
        self.time.div_f64(self.runs.max(1) as f64)
    }

    pub fn gain(&self) -> Duration {
        let cost = HIT_TIME.mul_f64(self.repeats as f64) + COMMIT_TIME.mul_f64(self.commits as f64);
        self.repeat_time.saturating_sub(cost)
    }

    pub fn would_pay(&self) -> bool {
        self.repeats >= MIN_REPEATS
            && self.runs <= self.repeats * MAX_RUNS_PER_REPEAT
            && self.cheap_runs <= self.repeats * MAX_CHEAP_RUNS_PER_REPEAT
            && self.gain() >= MIN_GAIN
    }

    pub fn halved(self) -> Self {
        Self {
            runs: self.runs / 2,
            time: self.time / 2,
            repeats: self.repeats / 2,
            repeat_time: self.repeat_time / 2,
            cheap_runs: self.cheap_runs / 2,
            commits: self.commits / 2,
        }
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.runs += other.runs;
        self.time += other.time;
        self.repeats += other.repeats;
        self.repeat_time += other.repeat_time;
        self.cheap_runs += other.cheap_runs;
        self.commits += other.commits;
    }
}
