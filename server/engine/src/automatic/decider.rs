//! The thread that decides on automatic views. A read that completes the evidence for one wakes it.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use retegraph_ivm::STACK_BYTES;

use super::Automatic;

const INTERVAL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Decider(Mutex<Option<JoinHandle<()>>>);

impl Decider {
    /// A database that only watches its reads needs no thread.
    pub fn start(&self, automatic: &Arc<Automatic>) -> std::io::Result<()> {
        if automatic.size.is_none() {
            return Ok(());
        }
        let own = automatic.clone();
        let builder = std::thread::Builder::new().name("auto-views".into()).stack_size(STACK_BYTES);
        let thread = builder.spawn(move || run(&own))?;
        let _ = automatic.decider.set(thread.thread().clone());
        *self.0.lock() = Some(thread);
        Ok(())
    }

    /// The queue of fills must have been stopped.
    pub fn join(&self) {
        if let Some(thread) = self.0.lock().take() {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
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
