//! The cluster engine: a view's operators as a differential dataflow, spread over worker processes.
//!
//! ```text
//! server ── changes of the leaves ──▶ worker ◀──▶ worker      each worker has a share of every
//!        ◀── changes of the view ───  worker ◀──▶ worker      operator's state, by the hash of its key
//! ```
//!
//! The server is no member of the dataflow. So it holds none of the state, and nothing that happens in the dataflow
//! can hang or crash it. Workers store nothing on disk: when any link fails, they all forget the server's views, and
//! the server fills them again.

mod client;
mod dataflow;
mod handshake;
mod link;
mod messages;
mod worker;

pub use client::Cluster;
pub use worker::{MemoryPolicy, Worker};

/// Also for the threads that only decode: plans and values nest deeply.
fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
    std::thread::Builder::new().name(name.into()).stack_size(retegraph_ivm::STACK_BYTES).spawn(work).map(drop)
}
