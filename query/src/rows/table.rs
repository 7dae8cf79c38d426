//! The copy-on-write table in which a view's rows are published, with its errors and its indexes.

use std::cmp::Ordering;
use std::sync::Arc;

use imbl::OrdMap;
use retegraph_storage::{Code, Error, Result, Value};

use super::{Entry, RowBuf, RowOrder, RowTree, Sorter, TreeWriter, rank};
use crate::budget::Budget;
use crate::plan::expr::Var;
use crate::plan::gra::SortKey;

/// A view's rows with their multiplicities, in its order. Cloning is O(1).
/// A row holds the declared columns and then any hidden ones that the order needs.
#[derive(Clone, Debug, Default)]
pub struct ViewRows {
    rows: RowTree,
    count: i64,
    /// The failures of expressions, counted like rows. While there are any, the view cannot be read.
    errors: OrdMap<Error, i64>,
    indexes: Option<Arc<Vec<ViewIndex>>>,
}

/// A copy of a view's rows, in the order of some columns and then in the view's own.
#[derive(Clone, Debug)]
pub(crate) struct ViewIndex {
    pub columns: Vec<usize>,
    pub rows: ViewRows,
}

fn row_and_count(entry: Entry) -> (RowBuf, i64) {
    (entry.row(), entry.count())
}

impl ViewRows {
    pub fn new(width: usize, order: RowOrder) -> Self {
        Self { rows: RowTree::new(width, order), ..Self::default() }
    }

    /// Whether both have rows of one width, in one order.
    pub fn has_layout_of(&self, other: &Self) -> bool {
        self.width() == other.width() && self.order() == other.order()
    }

    /// The order of the rows.
    pub fn compare(&self, a: &[Value], b: &[Value]) -> Ordering {
        rank(self.order(), a, b)
    }

    pub fn add(&mut self, row: &[Value], diff: i64) {
        self.count += diff;
        self.indexes.iter_mut().flat_map(Arc::make_mut).for_each(|index| index.rows.add(row, diff));
        self.rows.add(row, diff);
    }

    /// Gathers rows for [`Self::load`].
    pub fn sorter(&self) -> Sorter {
        Sorter::new(self.rows.width(), self.rows.order().clone())
    }

    /// Gives an empty table its rows, which is quicker than adding them and leaves it smaller.
    pub fn load(&mut self, rows: Sorter, budget: &mut Budget) -> Result<()> {
        debug_assert!(self.rows.is_empty());
        let (mut writer, mut count) = (TreeWriter::new(self.rows.width()), 0);
        rows.drain(budget, &mut |row, copies, _| {
            writer.push(row, copies);
            count += copies;
            Ok(())
        })?;
        let rows = writer.finish(self.rows.order().clone());
        let mut loaded = Self { rows, count, errors: self.errors.clone(), indexes: None };
        loaded.index_by(&self.indexes().map(|index| index.columns.clone()).collect::<Vec<_>>(), budget)?;
        *self = loaded;
        Ok(())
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

    /// Adds the indexes that another state of the same view has. It takes time in the difference of their rows.
    pub fn adopt_indexes(&mut self, other: &Self, budget: &mut Budget) -> Result<()> {
        let is_new = |index: &&ViewIndex| self.indexes().all(|own| own.columns != index.columns);
        let mut adopted: Vec<ViewIndex> = other.indexes().filter(is_new).cloned().collect();
        if adopted.is_empty() {
            return Ok(());
        }
        let mut outcome = Ok(());
        self.rows_changed_since(other, |row, diff| {
            if outcome.is_ok() {
                adopted.iter_mut().for_each(|index| index.rows.add(row, diff));
                outcome = budget.spend(adopted.len());
            }
        });
        outcome?;
        self.indexes = Some(Arc::new(self.indexes().cloned().chain(adopted).collect()));
        Ok(())
    }

    fn build_index(&self, columns: &[usize], budget: &mut Budget) -> Result<ViewIndex> {
        // With the view's own direction, a range of the column that it is ordered by comes out in order.
        let key =
            |var: Var| *self.order().iter().find(|key| key.var == var).unwrap_or(&SortKey { var, descending: false });
        let keys = columns.iter().map(|column| key(Var(*column as u32)));
        let mut rows = Self::new(self.rows.width(), Arc::new(keys.chain(self.order().iter().copied()).collect()));
        let mut sorter = rows.sorter();
        self.rows().try_for_each(|(row, count)| sorter.push(&row, count, budget))?;
        rows.load(sorter, budget)?;
        Ok(ViewIndex { columns: columns.to_vec(), rows })
    }

    pub(crate) fn indexes(&self) -> impl Iterator<Item = &ViewIndex> {
        self.indexes.iter().flat_map(|indexes| indexes.iter())
    }

    pub(crate) fn order(&self) -> &[SortKey] {
        self.rows.order()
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

    /// With its indexes.
    pub fn bytes(&self) -> usize {
        self.rows.bytes() + self.indexes().map(|index| index.rows.bytes()).sum::<usize>()
    }

    pub fn rows(&self) -> impl Iterator<Item = (RowBuf, i64)> {
        self.rows.entries().map(row_and_count)
    }

    pub fn errors(&self) -> impl Iterator<Item = (&Error, i64)> {
        self.errors.iter().map(|(error, count)| (error, *count))
    }

    pub fn rows_after(&self, last: Option<&[Value]>) -> impl Iterator<Item = (RowBuf, i64)> + use<'_> {
        self.entries_after(last).map(row_and_count)
    }

    pub(crate) fn entries_after(&self, last: Option<&[Value]>) -> impl Iterator<Item = Entry<'_>> + use<'_> {
        self.rows.entries_from(|entry| last.is_some_and(|last| self.rank(entry, last).is_le()))
    }

    pub(crate) fn width(&self) -> usize {
        self.rows.width()
    }

    /// [`Self::compare`] for a stored row.
    pub(crate) fn rank(&self, entry: Entry, row: &[Value]) -> Ordering {
        self.rows.rank(entry, row)
    }

    /// The rows from the first for which `is_before` is false.
    pub fn rows_from(&self, is_before: &dyn Fn(Entry) -> bool) -> impl Iterator<Item = (RowBuf, i64)> + use<'_> {
        self.rows.entries_from(is_before).map(row_and_count)
    }

    /// The last `most` rows for which `is_before` is true, last first.
    pub(crate) fn rows_before(&self, is_before: &dyn Fn(Entry) -> bool, most: usize) -> Vec<(RowBuf, i64)> {
        let mut rows = Vec::new();
        self.rows.visit_backwards(is_before, |entry| {
            rows.extend((rows.len() < most).then(|| row_and_count(entry)));
            rows.len() < most
        });
        rows
    }

    /// Calls `changed` with each row whose count differs from that in an earlier state, and by how much.
    pub fn rows_changed_since(&self, earlier: &Self, changed: impl FnMut(&[Value], i64)) {
        self.rows.changes_since(&earlier.rows, changed);
    }

    /// True only if nothing was added to either since they were one.
    pub fn is_same(&self, other: &Self) -> bool {
        self.rows.is_same(&other.rows) && self.errors.ptr_eq(&other.errors)
    }
}
