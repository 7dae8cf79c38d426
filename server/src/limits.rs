//! What can stop a running statement.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Error};

use crate::clients::Client;
use crate::memory::MemoryGuard;

#[derive(Clone)]
pub struct Limits {
    pub interrupt: Option<Arc<AtomicBool>>,
    pub client: Option<Arc<Client>>,
    /// With the moment that it counts from.
    pub transaction_timeout: Option<(Instant, Duration)>,
    pub statement_timeout: Option<Duration>,
    pub max_memory: Option<u64>,
}

impl Limits {
    /// The budget of a statement that starts now.
    pub fn into_budget(self) -> Budget {
        let deadlines = [
            self.transaction_timeout.map(|(since, timeout)| ("transaction", since, timeout)),
            self.statement_timeout.map(|timeout| ("statement", Instant::now(), timeout)),
        ];
        let memory = MemoryGuard::new(self.max_memory);
        Budget::new(move || {
            if self.interrupt.as_ref().is_some_and(|interrupt| interrupt.load(Ordering::Relaxed)) {
                return Err(Error::new(Code::Terminated, "The transaction was terminated by its client"));
            }
            self.client.as_deref().map_or(Ok(()), Client::check)?;
            if let Some((what, _, timeout)) =
                deadlines.iter().flatten().find(|(_, since, timeout)| since.elapsed() > *timeout)
            {
                return Err(Error::new(
                    Code::TimedOut,
                    format!("The {what} did not finish within its timeout of {timeout:?}"),
                ));
            }
            memory.check()
        })
    }
}
