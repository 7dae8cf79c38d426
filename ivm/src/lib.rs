//! The Rete network that keeps views fresh: it takes a change set, and gives each view's delta.
//!
//! All change is a row with a signed count, so a delete has no code of its own. Operators run in topological
//! order by direct calls, and only those that a change reaches run at all. Every operator's state is a function of
//! the current graph and its time, so a rollback is just the reverse change.
//!
//! A view is first compiled to a [`Blueprint`], then filled on a snapshot, apart from the network, and at last
//! attached. Attaching merges each of its operators with an equal one that is already there.

mod batch;
mod compile;
mod delta;
mod dispatch;
mod network;
mod operators;
mod pass;
mod reach;
pub mod remote;
mod state;
mod statistics;

pub use batch::Batch;
pub use compile::{Blueprint, Forecast, Hazard, HazardKind};
pub use delta::Delta;
pub use network::{
    Deadlines, FilledView, Inheritance, KeyedView, Network, OperatorReport, Reach, Reached, Tables, ViewStatistics,
};
pub use pass::ViewTables;
pub use reach::add_possible_reads;
pub use retegraph_storage::{STACK_BYTES, map_in_parallel};
pub use statistics::OperatorStatistics;
