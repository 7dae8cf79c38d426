//! Recognises a transaction that has lost a conflict when it comes again, so that it does not lose for ever.
//!
//! No protocol says that one transaction is the retry of another. So it is known by its first statement.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

const MAX_KEYS: usize = 4096;
/// Drivers have given up by then.
const MEMORY: Duration = Duration::from_secs(120);
const LEAST_PATIENCE: Duration = Duration::from_millis(100);

pub struct Losers {
    by_key: Mutex<HashMap<u64, Vec<(Instant, Loss)>>>,
    has_any: AtomicBool,
    most_patience: Duration,
}

#[derive(Clone, Copy)]
pub struct Loss {
    /// How many tries in a row have lost.
    pub count: u32,
    pub took: Duration,
    /// Whether its driver said that it would retry.
    pub was_announced: bool,
}

impl Losers {
    pub fn new(most_patience: Duration) -> Self {
        Self { by_key: Mutex::default(), has_any: AtomicBool::new(false), most_patience }
    }

    pub fn note(&self, key: u64, loss: Loss) {
        let mut by_key = self.by_key.lock();
        if by_key.len() >= MAX_KEYS {
            by_key.clear();
        }
        let losses = by_key.entry(key).or_default();
        if losses.len() < MAX_KEYS {
            losses.push((Instant::now(), loss));
        }
        self.has_any.store(true, Relaxed);
    }

    pub fn take(&self, key: impl FnOnce() -> u64) -> Option<Loss> {
        let key = self.has_any.load(Relaxed).then(key)?;
        let mut by_key = self.by_key.lock();
        let losses = by_key.get_mut(&key)?;
        losses.retain(|(at, _)| at.elapsed() < MEMORY);
        let loss = losses.pop();
        if losses.is_empty() {
            by_key.remove(&key);
            self.has_any.store(!by_key.is_empty(), Relaxed);
        }
        loss.map(|(_, loss)| loss)
    }

    /// For how long the next try may keep other writers waiting, if at all. A try that does not announce a retry,
    /// after one that did, is surely that retry.
    pub fn patience_after(&self, loss: Loss, is_announced: bool) -> Option<Duration> {
        let patience = (LEAST_PATIENCE + 2 * loss.took).saturating_mul(loss.count);
        (loss.count > 1 || (loss.was_announced && !is_announced)).then(|| patience.min(self.most_patience))
    }
}
