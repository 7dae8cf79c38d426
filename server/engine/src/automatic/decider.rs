//! The thread that decides on automatic views. A read that completes the evidence for one wakes it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Automatic;
use crate::background::BackgroundThread;

const INTERVAL: Duration = Duration::from_millis(100);

/// A database that only watches its reads needs no thread.
pub fn start_decider(thread: &BackgroundThread, automatic: &Arc<Automatic>) -> std::io::Result<()> {
    if automatic.size.is_none() {
        return Ok(());
    }
    let own = automatic.clone();
    thread.start("auto-views", &automatic.decider, move || run(&own))
}

fn run(automatic: &Automatic) {
    let mut has_views = false;
    loop {
        if has_views {
            std::thread::park_timeout(INTERVAL)
        } else {
            std::thread::park()
        }
        if automatic.commits.fills.is_stopped() {
            return;
        }
        if automatic.assumed_time().is_none() {
            has_views = automatic.decide(Instant::now());
        }
    }
}
