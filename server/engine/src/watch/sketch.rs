//! Counts how often each recent key has come, in fixed memory and with no lock.
//!
//! A slot has a key's fingerprint and a small count. A key that meets another in its slot replaces it, and two threads can
//! overwrite each other. Both only make a count too low.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

const SLOTS: usize = 1 << 16;
const COUNT_MASK: u32 = 3;

/// It takes its memory with the first key.
#[derive(Default)]
pub struct Sketch(OnceLock<Box<[AtomicU32]>>);

impl Sketch {
    /// Counts the key, and returns how often it came before, up to three.
    pub fn add(&self, key: u64) -> u32 {
        let slots = self.0.get_or_init(|| (0..SLOTS).map(|_| AtomicU32::new(0)).collect());
        let (slot, fingerprint) = (&slots[key as usize % SLOTS], (key >> 32) as u32 & !COUNT_MASK);
        let stored = slot.load(Relaxed);
        let count = if stored & !COUNT_MASK == fingerprint { stored & COUNT_MASK } else { 0 };
        slot.store(fingerprint | (count + 1).min(COUNT_MASK), Relaxed);
        count
    }
}
