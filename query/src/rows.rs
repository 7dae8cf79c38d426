//! Rows, their order, and the copy-on-write table in which a view's rows are published.

use std::cmp::Ordering;
use std::ops::Bound;
use std::sync::Arc;

use imbl::OrdMap;
use imbl::ordmap::DiffItem;
use retegraph_storage::{Error, Result, Value};

use crate::gra::SortKey;

/// Compared and hashed by identity.
pub type Row = Arc<[Value]>;

/// Sort keys whose variables are positions in a row. The pointer is thin because every sorted row holds one.
pub type RowOrder = Arc<Vec<SortKey>>;

pub(crate) fn compare_by(keys: &[SortKey], a: &[Value], b: &[Value]) -> Ordering {
    let by_key = |key: &SortKey| {
        let order = a[key.var.slot()].order(&b[key.var.slot()]);
        if key.descending { order.reverse() } else { order }
    };
    keys.iter().map(by_key).find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
}

/// A row that sorts by its keys and then by its content, so that ties always fall the same way.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ranked {
    pub row: Row,
    pub order: RowOrder,
}

impl Ord for Ranked {
    fn cmp(&self, other: &Self) -> Ordering {
        compare_by(&self.order, &self.row, &other.row).then_with(|| self.row.cmp(&other.row))
    }
}

impl PartialOrd for Ranked {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// A view's rows with their multiplicities, in its order. Cloning is O(1).
/// A row holds the declared columns and then any hidden ones that the order needs.
#[derive(Clone, Debug, Default)]
pub struct ViewRows {
    rows: OrdMap<Ranked, i64>,
    count: i64,
    /// The failures of expressions, counted like rows. While there are any, the view cannot be read.
    errors: OrdMap<Error, i64>,
    order: RowOrder,
}

fn add_count<K: Ord + Clone>(counts: &mut OrdMap<K, i64>, key: K, diff: i64) {
    if diff < 0 && counts.get(&key) == Some(&-diff) {
        counts.remove(&key);
    } else if let Some(earlier) = counts.insert(key.clone(), diff) {
        counts.insert(key, earlier + diff);
    }
}

impl ViewRows {
    pub fn new(order: RowOrder) -> Self {
        Self { order, ..Self::default() }
    }

    pub fn add(&mut self, row: Row, diff: i64) {
        self.count += diff;
        add_count(&mut self.rows, Ranked { row, order: self.order.clone() }, diff);
    }

    pub fn add_error(&mut self, error: Error, diff: i64) {
        add_count(&mut self.errors, error, diff);
    }

    /// Fails as the view's query would.
    pub fn check(&self) -> Result<()> {
        self.errors.keys().next().map_or(Ok(()), |error| Err(error.clone()))
    }

    /// With duplicates.
    pub fn count(&self) -> i64 {
        self.count
    }

    pub fn estimated_bytes(&self) -> usize {
        self.rows.get_min().map_or(0, |(first, _)| self.rows.len() * (64 + size_of_val(&*first.row)))
    }

    pub fn rows(&self) -> impl Iterator<Item = (&Row, i64)> {
        self.rows.iter().map(|(ranked, count)| (&ranked.row, *count))
    }

    pub fn errors(&self) -> impl Iterator<Item = (&Error, i64)> {
        self.errors.iter().map(|(error, count)| (error, *count))
    }

    pub(crate) fn rows_after(&self, last: Option<Row>) -> impl Iterator<Item = (&Row, i64)> {
        let start = last.map_or(Bound::Unbounded, |row| Bound::Excluded(Ranked { row, order: self.order.clone() }));
        self.rows.range((start, Bound::Unbounded)).map(|(ranked, count)| (&ranked.row, *count))
    }

    /// Calls `changed` with each row whose count differs from that in an earlier state, and by how much.
    pub fn rows_changed_since(&self, earlier: &Self, mut changed: impl FnMut(&Row, i64)) {
        for item in earlier.rows.diff(&self.rows) {
            match item {
                DiffItem::Add(ranked, count) => changed(&ranked.row, *count),
                DiffItem::Remove(ranked, count) => changed(&ranked.row, -count),
                DiffItem::Update { old, new } => changed(&new.0.row, new.1 - old.1),
            }
        }
    }

    /// True only if nothing was added to either since they were one.
    pub fn is_same(&self, other: &Self) -> bool {
        self.rows.ptr_eq(&other.rows) && self.errors.ptr_eq(&other.errors)
    }
}
