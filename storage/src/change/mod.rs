//! What happened between two snapshots, and who has to care.
//!
//! A [`ChangeSet`] compares two snapshots. A [`Patch`] is that difference as data, which needs neither of them.
//! A [`Reader`] notes in a [`ReadSet`] what it was asked, and a change set tells which of those reads it invalidates.
//! An [`Edit`] tells the same of writes that are not committed yet.

mod diff;
mod edit;
mod invalidation;
mod patch;
mod reader;
mod reads;
mod transfer;

pub use diff::{ChangeSet, ElementChange};
pub use edit::Edit;
pub use patch::{Patch, PatchCounts};
pub use reader::{Lacking, Reader, Scan, Seek};
pub use reads::{Interval, Read, ReadSet};
