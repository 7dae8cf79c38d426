//! Rows, their order, and the compact forms in which views store them.
//!
//! A row that is passed around is a slice of values. A row that is stored lies in a [`Packed`] page, where each column
//! takes the bytes that its type needs. A [`RowTree`] keeps such pages in order, a [`Sorter`] builds one in bulk, and
//! [`ViewRows`] is the tree in which a view's rows are published.

mod filter;
mod packed;
mod rough;
#[cfg(test)]
mod samples;
mod size;
mod sorter;
mod table;
mod tree;

use std::cmp::Ordering;
use std::sync::Arc;

use retegraph_storage::Value;
use smallvec::SmallVec;

pub use filter::RowFilter;
pub(crate) use filter::admits;
pub use packed::Packed;
pub use size::{allocated_bytes, heap_bytes};
pub use sorter::Sorter;
pub(crate) use table::ViewIndex;
pub use table::ViewRows;
pub use tree::{Entry, RowTree, TreeWriter};

pub use crate::plan::RowOrder;
use crate::plan::gra::SortKey;
pub(crate) use rough::rough_rank;

/// Compared and hashed by identity.
pub type Row = Arc<[Value]>;

/// A row that was read out of a page.
pub type RowBuf = SmallVec<[Value; 4]>;

pub(crate) fn compare_by(keys: &[SortKey], a: &[Value], b: &[Value]) -> Ordering {
    let by_key = |key: &SortKey| {
        let order = a[key.var.slot()].order(&b[key.var.slot()]);
        if key.descending { order.reverse() } else { order }
    };
    keys.iter().map(by_key).find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
}

/// Orders rows by their keys and then by their content, so that ties always fall the same way.
#[inline]
pub fn rank(keys: &[SortKey], a: &[Value], b: &[Value]) -> Ordering {
    compare_by(keys, a, b).then_with(|| a.cmp(b))
}
