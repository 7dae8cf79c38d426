//! What can stop a running statement.

mod growth;
mod memory;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Error, Reason};

use crate::clients::Client;
pub use growth::GraphSize;
pub use memory::Headroom;
use memory::MemoryGuard;
pub use memory::{Cache, MemoryGovernor, MemoryLimit, Reservation, default_memory_limit};

#[derive(Clone)]
pub struct Limits {
    pub interrupt: Option<Arc<AtomicBool>>,
    pub client: Option<Arc<Client>>,
    /// With the moment that it counts from.
    pub transaction_timeout: Option<(Instant, Duration)>,
    pub statement_timeout: Option<Duration>,
    pub memory: MemoryLimit,
    pub headroom: Headroom,
}

impl Limits {
    pub fn of_memory(memory: MemoryLimit) -> Self {
        Self {
            interrupt: None,
            client: None,
            transaction_timeout: None,
            statement_timeout: None,
            memory,
            headroom: Headroom::AsMuchAgain,
        }
    }

    /// For filling a view that has been there before.
    pub fn of_refill(memory: MemoryLimit) -> Self {
        Self { headroom: Headroom::None, ..Self::of_memory(memory) }
    }

    /// The budget of a statement that starts now.
    pub fn into_budget(self) -> Budget {
        let statement_timeout = self.statement_timeout.map(|timeout| (Instant::now(), timeout));
        let memory = MemoryGuard::new(self.memory, self.headroom);
        Budget::admitting(move |bytes| {
            if self.interrupt.as_ref().is_some_and(|interrupt| interrupt.load(Ordering::Relaxed)) {
                return Err(Error::new(Code::Terminated, "The transaction was terminated by its client"));
            }
            self.client.as_deref().map_or(Ok(()), Client::check)?;
            if let Some((_, timeout)) = self.transaction_timeout.filter(has_passed) {
                return Err(timed_out("transaction", timeout));
            }
            if let Some((_, timeout)) = statement_timeout.filter(has_passed) {
                return Err(timed_out("statement", timeout).because(Reason::ServerTimeout));
            }
            memory.check()?;
            memory.admit(bytes as u64)
        })
    }
}

fn timed_out(what: &str, timeout: Duration) -> Error {
    Error::new(Code::TimedOut, format!("The {what} did not finish within its timeout of {timeout:?}"))
}

fn has_passed((since, timeout): &(Instant, Duration)) -> bool {
    since.elapsed() > *timeout
}
