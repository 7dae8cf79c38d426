//! Slows logins from an address that has given wrong passwords.
//!
//! The right password waits as long as a wrong one would: if it were answered sooner, a guesser could take silence
//! for a refusal and move on. Nothing is ever refused unseen, so wrong passwords cannot lock the right one out.
//! Addresses share a fixed number of slots by a keyed hash, which bounds the table.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const SLOTS: usize = 4096;
/// Each failure adds this to its address's debt, which runs down with the clock. A login waits a quarter of the debt.
const DEBT_PER_FAILURE: Duration = Duration::from_secs(1);
const MAX_DEBT: Duration = Duration::from_secs(8);
/// The least time between two answers to an address in debt, so that more connections buy no more guesses.
const SPACING: Duration = Duration::from_millis(10);
/// The spacing of a full lobby.
const MAX_DELAY: Duration = Duration::from_secs(10);

pub struct Throttle {
    slots: Mutex<Vec<Slot>>,
    hasher: RandomState,
}

#[derive(Clone)]
struct Slot {
    debt_ends: Instant,
    last_answer: Instant,
}

impl Throttle {
    pub fn new(now: Instant) -> Self {
        Self { slots: Mutex::new(vec![Slot { debt_ends: now, last_answer: now }; SLOTS]), hasher: RandomState::new() }
    }

    fn slot_of(&self, source: IpAddr) -> usize {
        self.hasher.hash_one(source) as usize % SLOTS
    }

    pub fn is_in_debt(&self, source: IpAddr, now: Instant) -> bool {
        self.slots.lock()[self.slot_of(source)].debt_ends > now
    }

    /// For an attempt that was recorded as wrong, and has proved right.
    pub fn forgive(&self, source: IpAddr) {
        let slot = &mut self.slots.lock()[self.slot_of(source)];
        slot.debt_ends = slot.debt_ends.checked_sub(DEBT_PER_FAILURE).unwrap_or(slot.debt_ends);
    }

    /// Records an attempt, and says when to answer it.
    pub fn attempt(&self, source: IpAddr, is_right: bool, now: Instant) -> Instant {
        let slot = &mut self.slots.lock()[self.slot_of(source)];
        let debt = slot.debt_ends.saturating_duration_since(now);
        if !is_right {
            slot.debt_ends = now + (debt + DEBT_PER_FAILURE).min(MAX_DEBT);
        }
        if debt.is_zero() {
            return if is_right { now } else { now + DEBT_PER_FAILURE / 4 };
        }
        slot.last_answer = (now + debt / 4).max(slot.last_answer + SPACING).min(now + MAX_DELAY);
        slot.last_answer
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    const SOURCE: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

    #[test]
    fn failures_slow_their_address_for_a_while() {
        let now = Instant::now();
        let throttle = Throttle::new(now);
        let delay = |is_right, at: Instant| (throttle.attempt(SOURCE, is_right, at) - at).as_millis();
        assert_eq!([true, false, false, false, false].map(|is_right| delay(is_right, now)), [0, 250, 250, 500, 750]);
        assert_eq!(delay(true, now), 1000, "a quick answer would give the right password away");
        let others = (2..=255).map(|last| IpAddr::from([127, 0, 0, last]));
        assert!(others.filter(|other| throttle.attempt(*other, true, now) == now).count() > 240);
        assert_eq!(delay(true, now + 4 * DEBT_PER_FAILURE), 0);
    }

    #[test]
    fn a_flood_is_answered_in_turn_and_the_wait_is_bounded() {
        let now = Instant::now();
        let throttle = Throttle::new(now);
        let answers: Vec<_> = (0..5000).map(|_| throttle.attempt(SOURCE, false, now) - now).collect();
        assert!(answers.iter().filter(|delay| **delay <= Duration::from_secs(3)).count() < 120);
        assert_eq!(throttle.attempt(SOURCE, true, now), now + MAX_DELAY);
        assert_eq!(throttle.attempt(SOURCE, true, now + MAX_DEBT), now + MAX_DEBT);
    }
}
