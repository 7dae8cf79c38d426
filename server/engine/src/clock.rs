//! The time that statements and views see.
//!
//! While a view depends on it, it never goes back. After the system's clock has, it stands still until that has caught up.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::thread::Thread;
use std::time::SystemTime;

use retegraph_storage::{Graph, Moment};

pub struct ViewClock {
    read: fn() -> SystemTime,
    /// The latest time that anyone has seen.
    latest: AtomicI64,
    /// The next deadline among the followed views that keep their own operators.
    awaited_by_feeds: AtomicI64,
    /// Set while the triggers or constraints that time has made due keep failing.
    pub is_held: AtomicBool,
    /// Woken when a deadline has changed.
    pub ticker: OnceLock<Thread>,
}

impl ViewClock {
    pub fn new(read: fn() -> SystemTime) -> Self {
        let (latest, is_held, ticker) = Default::default();
        Self { read, latest, awaited_by_feeds: Moment::NEVER.0.into(), is_held, ticker }
    }

    pub fn of_system(&self) -> SystemTime {
        (self.read)()
    }

    /// For a statement on that graph.
    pub fn now(&self, graph: &Graph) -> SystemTime {
        if graph.time() == Moment::UNSET {
            return self.of_system();
        }
        let now = graph.time().max(self.of_system().into());
        Moment(self.latest.fetch_max(now.0, Relaxed)).max(now).into()
    }

    /// For when no view depends on it any more.
    pub fn forget(&self) {
        self.latest.store(0, Relaxed);
    }

    pub fn awaited_by_feeds(&self) -> Moment {
        Moment(self.awaited_by_feeds.load(Relaxed))
    }

    pub fn await_for_feeds(&self, deadline: Moment) {
        if self.awaited_by_feeds.swap(deadline.0, Relaxed) != deadline.0 {
            self.wake_ticker();
        }
    }

    pub fn wake_ticker(&self) {
        self.ticker.get().inspect(|ticker| ticker.unpark());
    }
}
