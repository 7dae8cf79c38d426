//! Bounds the time that the recorder spends on one deferred view: a second at a stretch, and a fifth in the long run.

use std::time::{Duration, Instant};

const SHARE: u32 = 5;
const STRETCH: Duration = Duration::from_secs(1);
/// Each rest leaves a skip in the log, so they must not be too many.
const SHORTEST_REST: Duration = Duration::from_millis(100);

pub struct Share {
    /// When the work so far will have been within the share.
    even_at: Instant,
    pub rests_until: Instant,
}

impl Share {
    pub fn new(now: Instant) -> Self {
        Self { even_at: now, rests_until: now }
    }

    pub fn spend(&mut self, started: Instant, ended: Instant) {
        self.even_at = self.even_at.max(started) + SHARE * (ended - started);
        let excess = self.even_at.saturating_duration_since(ended + SHARE * STRETCH);
        if !excess.is_zero() {
            self.rests_until = ended + excess.max(SHORTEST_REST);
        }
    }

    /// After a failure.
    pub fn rest(&mut self, now: Instant) {
        self.rests_until = self.rests_until.max(now + STRETCH);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_without_end_gets_a_fifth_of_the_time_after_its_first_stretch() {
        let (start, step) = (Instant::now(), Duration::from_millis(10));
        let (mut share, mut now, mut worked) = (Share::new(start), start, Duration::ZERO);
        while now < start + Duration::from_secs(100) {
            share.spend(now, now + step);
            worked += step;
            assert!(worked > STRETCH || share.rests_until <= now);
            now = share.rests_until.max(now + step);
        }
        assert!((20..22).contains(&worked.as_secs()), "{worked:?}");
    }
}
