//! The database's side of the cluster engine: its workers, and what happens while they are away.

mod repair;
#[cfg(feature = "cluster")]
mod worker;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub use repair::Repairs;
use retegraph_ivm::Delta;
use retegraph_ivm::remote::Backend;
use retegraph_query::exec::Budget;
use retegraph_query::fra::Fra;
use retegraph_storage::{Code, Error, Result, Text};
#[cfg(feature = "cluster")]
pub use worker::Worker;

/// The worker processes that run the views with `OPTIONS {engine: 'cluster'}`.
#[derive(Clone)]
#[non_exhaustive]
pub struct Workers {
    /// Each is `HOST:PORT`, by which the other workers can reach it too.
    pub addresses: Vec<String>,
    pub secret: String,
    /// A worker that is silent for this long counts as lost. It bounds how long one can stall a write.
    pub timeout: Duration,
}

impl Workers {
    pub fn new(addresses: Vec<String>, secret: impl Into<String>) -> Self {
        Self { addresses, secret: secret.into(), timeout: Duration::from_secs(3) }
    }
}

impl std::fmt::Debug for Workers {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Workers").field("addresses", &self.addresses).finish_non_exhaustive()
    }
}

/// For the cluster views that a writer refills under the lock. They may stall it no longer than a lost worker may.
pub fn refill_budget(workers: Option<&Workers>) -> Budget {
    let (started, timeout) = (Instant::now(), workers.map_or(Duration::MAX, |workers| workers.timeout));
    Budget::new(move || match started.elapsed() > timeout {
        true => Err(Error::new(Code::ViewRebuilding, "A cluster view is being rebuilt after a rollback")),
        false => Ok(()),
    })
}

/// It is not connected yet.
pub fn backend(workers: Option<&Workers>) -> Arc<dyn Backend> {
    let cause = match workers.filter(|workers| !workers.addresses.is_empty()) {
        None => "the server was started without --workers".into(),
        #[cfg(feature = "cluster")]
        Some(Workers { addresses, secret, timeout }) => {
            match retegraph_cluster::Cluster::new(addresses.clone(), secret, *timeout) {
                Ok(cluster) => return Arc::new(cluster),
                Err(error) => error.to_string(),
            }
        }
        #[cfg(not(feature = "cluster"))]
        Some(_) => String::from("this build lacks the feature `cluster`"),
    };
    Arc::new(NoWorkers(format!("Cluster views are unavailable: {cause}")))
}

struct NoWorkers(String);

impl NoWorkers {
    fn refuse<T>(&self) -> Result<T> {
        Err(Error::new(Code::ViewRebuilding, &self.0))
    }
}

impl Backend for NoWorkers {
    /// No retry can help.
    fn connect(&self) -> Result<()> {
        Err(Error::argument(&self.0))
    }

    fn install(&self, _: &Fra) -> Result<u64> {
        self.refuse()
    }

    fn step(&self, _: u64, _: &[&Delta], _: &mut Budget) -> Result<Delta> {
        self.refuse()
    }

    fn status(&self, _: u64) -> Result<Vec<(Text, u64)>> {
        self.refuse()
    }

    fn remove(&self, _: u64) {}

    fn close(&self) {}
}
