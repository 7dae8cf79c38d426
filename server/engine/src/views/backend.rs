//! Where cluster views keep their state: on the workers, or nowhere if there are none.

use std::sync::Arc;

use retegraph_ivm::Delta;
use retegraph_ivm::remote::Backend;
use retegraph_query::exec::Budget;
use retegraph_query::plan::fra::Fra;
use retegraph_storage::{Code, Error, Result, Text};

use crate::options::Workers;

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
