//! Rows, their order, and the copy-on-write table in which a view's rows are published.

use std::cmp::Ordering;
use std::sync::Arc;

use imbl::OrdMap;
use retegraph_storage::{Code, Error, Result, SortedTree, Value};

use crate::budget::Budget;
pub use crate::plan::RowOrder;
use crate::plan::expr::Var;
use crate::plan::gra::SortKey;

/// Compared and hashed by identity.
pub type Row = Arc<[Value]>;

pub(crate) fn compare_by(keys: &[SortKey], a: &[Value], b: &[Value]) -> Ordering {
    let by_key = |key: &SortKey| {
        let order = a[key.var.slot()].order(&b[key.var.slot()]);
        if key.descending { order.reverse() } else { order }
    };
    keys.iter().map(by_key).find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
}

/// Orders rows by their keys and then by their content, so that ties always fall the same way.
#[inline]
fn rank(keys: &[SortKey], a: &[Value], b: &[Value]) -> Ordering {
    compare_by(keys, a, b).then_with(|| a.cmp(b))
}

/// A row that carries its order, to be the key of a sorted map.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ranked {
    pub row: Row,
    pub order: RowOrder,
}

impl Ord for Ranked {
    fn cmp(&self, other: &Self) -> Ordering {
        rank(&self.order, &self.row, &other.row)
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
    /// Each entry is a row and then its count.
    rows: SortedTree<Value>,
    count: i64,
    /// The failures of expressions, counted like rows. While there are any, the view cannot be read.
    errors: OrdMap<Error, i64>,
    order: RowOrder,
    indexes: Option<Arc<Vec<ViewIndex>>>,
}

/// A copy of a view's rows, in the order of some columns and then in the view's own.
#[derive(Clone, Debug)]
pub(crate) struct ViewIndex {
    pub columns: Vec<usize>,
    pub rows: ViewRows,
}

fn row_and_count(entry: &[Value]) -> (&[Value], i64) {
    (&entry[..entry.len() - 1], entry[entry.len() - 1].as_int().unwrap_or(0))
}

impl ViewRows {
    pub fn new(width: usize, order: RowOrder) -> Self {
        Self { rows: SortedTree::with_width(width + 1), order, ..Self::default() }
    }

    /// The order of the rows. Adding them in it is quickest, and leaves the table smallest.
    pub fn compare(&self, a: &[Value], b: &[Value]) -> Ordering {
        rank(&self.order, a, b)
    }

    pub fn add(&mut self, row: &[Value], diff: i64) {
        self.count += diff;
        self.indexes.iter_mut().flat_map(Arc::make_mut).for_each(|index| index.rows.add(row, diff));
        let new: smallvec::SmallVec<[Value; 8]> = row.iter().cloned().chain([diff.into()]).collect();
        self.rows.edit(
            |entry| rank(&self.order, &entry[..row.len()], row),
            &new,
            |entry| {
                let count = row_and_count(entry).1 + diff;
                entry[row.len()] = count.into();
                count != 0
            },
        );
    }

    /// Keeps an index on each list of columns, and no others. New ones are built at once.
    pub fn index_by(&mut self, wanted: &[Vec<usize>], budget: &mut Budget) -> Result<()> {
        let index = |columns: &Vec<usize>| {
            let existing = self.indexes().find(|index| index.columns == *columns).cloned();
            existing.map_or_else(|| self.build_index(columns, budget), Ok)
        };
        let indexes: Vec<ViewIndex> = wanted.iter().map(index).collect::<Result<_>>()?;
        self.indexes = (!indexes.is_empty()).then(|| Arc::new(indexes));
        Ok(())
    }

    fn build_index(&self, columns: &[usize], budget: &mut Budget) -> Result<ViewIndex> {
        // With the view's own direction, a range of the column that it is ordered by comes out in order.
        let key =
            |var: Var| *self.order.iter().find(|key| key.var == var).unwrap_or(&SortKey { var, descending: false });
        let keys = columns.iter().map(|column| key(Var(*column as u32)));
        let mut rows = Self::new(self.rows.width() - 1, Arc::new(keys.chain(self.order.iter().copied()).collect()));
        let mut sorted: Vec<(&[Value], i64)> = self.rows().collect();
        budget.sort(&mut sorted, |row| row.0, |a, b| rows.compare(a.0, b.0))?;
        for (row, count) in sorted {
            budget.spend(2)?;
            rows.add(row, count);
        }
        Ok(ViewIndex { columns: columns.to_vec(), rows })
    }

    pub(crate) fn indexes(&self) -> impl Iterator<Item = &ViewIndex> {
        self.indexes.iter().flat_map(|indexes| indexes.iter())
    }

    pub(crate) fn order(&self) -> &[SortKey] {
        &self.order
    }

    pub fn add_error(&mut self, error: Error, diff: i64) {
        match self.errors.get(&error).unwrap_or(&0) + diff {
            0 => self.errors.remove(&error),
            count => self.errors.insert(error, count),
        };
    }

    /// Fails as the view's query would.
    pub fn check(&self) -> Result<()> {
        self.outage().or(self.errors.keys().next()).map_or(Ok(()), |error| Err(error.clone()))
    }

    /// The error of a view that is being rebuilt, or that reads one.
    pub fn outage(&self) -> Option<&Error> {
        let least = (!self.errors.is_empty()).then(|| Error::new(Code::ViewRebuilding, ""))?;
        self.errors.get_next(&least).map(|(error, _)| error).filter(|error| error.code() == Code::ViewRebuilding)
    }

    /// With duplicates.
    pub fn count(&self) -> i64 {
        self.count
    }

    pub fn estimated_bytes(&self) -> usize {
        self.rows.item_bytes() / 4 * 5 + self.indexes().map(|index| index.rows.estimated_bytes()).sum::<usize>()
    }

    pub fn rows(&self) -> impl Iterator<Item = (&[Value], i64)> {
        self.rows_after(None)
    }

    pub fn errors(&self) -> impl Iterator<Item = (&Error, i64)> {
        self.errors.iter().map(|(error, count)| (error, *count))
    }

    pub fn rows_after(&self, last: Option<&[Value]>) -> impl Iterator<Item = (&[Value], i64)> + use<'_> {
        self.rows_from(&|row| last.is_some_and(|last| self.compare(row, last).is_le()))
    }

    /// The rows from the first for which `is_before` is false.
    pub fn rows_from(&self, is_before: &dyn Fn(&[Value]) -> bool) -> impl Iterator<Item = (&[Value], i64)> + use<'_> {
        self.rows.entries_from(|entry| is_before(row_and_count(entry).0)).map(row_and_count)
    }

    /// The last `most` rows for which `is_before` is true, last first.
    pub(crate) fn rows_before(&self, is_before: &dyn Fn(&[Value]) -> bool, most: usize) -> Vec<(&[Value], i64)> {
        self.rows
            .entries_before(|entry| is_before(row_and_count(entry).0), most)
            .into_iter()
            .map(row_and_count)
            .collect()
    }

    /// Calls `changed` with each row whose count differs from that in an earlier state, and by how much.
    pub fn rows_changed_since(&self, earlier: &Self, mut changed: impl FnMut(&[Value], i64)) {
        let (mut old, mut new) = (earlier.rows.entries(), self.rows.entries());
        loop {
            old.skip_shared(&mut new);
            let side = match (old.peek().map(row_and_count), new.peek().map(row_and_count)) {
                (None, None) => return,
                (Some(old), Some(new)) => self.compare(old.0, new.0),
                (old, _) => old.map_or(Ordering::Greater, |_| Ordering::Less),
            };
            let before = side.is_le().then(|| old.next()).flatten().map(row_and_count);
            let after = side.is_ge().then(|| new.next()).flatten().map(row_and_count);
            let diff = after.map_or(0, |row| row.1) - before.map_or(0, |row| row.1);
            after.or(before).filter(|_| diff != 0).inspect(|(row, _)| changed(row, diff));
        }
    }

    /// True only if nothing was added to either since they were one.
    pub fn is_same(&self, other: &Self) -> bool {
        self.rows.is_same(&other.rows) && self.errors.ptr_eq(&other.errors)
    }
}
