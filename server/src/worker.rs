//! A worker of the cluster engine.

use std::io;
use std::net::SocketAddr;

use retegraph_cluster::MemoryPolicy;
use retegraph_engine::MemoryGovernor;
use retegraph_engine::frontend::{MemoryLimit, default_memory_limit, memory_budget};

use crate::monitor::{Log, LogLevel};

/// Keeps a share of the state of cluster views, for each server that has its secret. It stores nothing on disk.
pub struct Worker(retegraph_cluster::Worker);

impl Worker {
    /// A change that makes the process grow past `max_memory` bytes fails.
    /// The default is three quarters of what the machine or the container has.
    pub fn bind(address: &str, secret: &str, max_memory: Option<u64>) -> io::Result<Self> {
        let limit = MemoryLimit::new(MemoryGovernor::of_process(), max_memory.or_else(default_memory_limit));
        limit.guard_values();
        let give_back = || MemoryLimit::new(MemoryGovernor::of_process(), None).trim();
        let memory = MemoryPolicy { new_budget: Box::new(move || memory_budget(limit)), give_back };
        retegraph_cluster::Worker::bind(address, secret, memory).map(Self)
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    /// Never returns. It logs to standard error why each connection was refused or has ended.
    pub fn serve(self) -> io::Result<std::convert::Infallible> {
        let log = Log::new(LogLevel::Warn)?;
        self.0.serve(move |address, cause| {
            let (address, cause) = (address.to_string(), cause.to_string());
            log.write(LogLevel::Warn, "link_ended", |line| line.text("from", &address).text("cause", &cause));
        })
    }
}
