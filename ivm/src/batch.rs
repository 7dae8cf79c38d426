//! Counted rows on their way from one operator to the next. They lie end to end, so a row costs no allocation.

use std::ops::Range;

use foldhash::HashMap;
use retegraph_query::exec::Budget;
use retegraph_query::rows::Row;
use retegraph_storage::{Result, Value};

/// A growing batch is consolidated from this size on, so that many copies of few rows stay small.
const CONSOLIDATE_FROM: usize = 1 << 20;
const SEARCHED_IN_PLACE: usize = 16;

/// All its rows have the width of the first.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    values: Vec<Value>,
    counts: Vec<i64>,
    width: usize,
}

impl Batch {
    #[inline]
    pub fn len(&self) -> usize {
        self.counts.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.counts.is_empty()
    }

    #[inline]
    pub fn counts(&self) -> &[i64] {
        &self.counts
    }

    #[inline]
    pub fn row(&self, index: usize) -> &[Value] {
        &self.values[index * self.width..][..self.width]
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = (&[Value], i64)> {
        self.range(0..self.len())
    }

    #[inline]
    pub fn range(&self, rows: Range<usize>) -> impl Iterator<Item = (&[Value], i64)> {
        rows.map(|index| (self.row(index), self.counts[index]))
    }

    /// Each row with an allocation of its own.
    pub fn to_vec(&self) -> Vec<(Row, i64)> {
        self.iter().map(|(row, count)| (row.into(), count)).collect()
    }

    /// Of the rows from `start` on, when written out in full.
    pub fn size_in_bytes(&self, start: usize) -> usize {
        let values = self.values.get(start * self.width..).unwrap_or_default();
        size_of::<i64>() * self.len().saturating_sub(start) + values.iter().map(Value::size_in_bytes).sum::<usize>()
    }

    #[inline]
    pub fn push(&mut self, row: impl IntoIterator<Item = Value>, count: i64) {
        if self.len() == self.counts.capacity() && self.len() >= CONSOLIDATE_FROM {
            self.make_room();
        }
        self.values.extend(row);
        if self.is_empty() {
            self.width = self.values.len();
        }
        self.counts.push(count);
        debug_assert_eq!(self.values.len(), self.len() * self.width);
    }

    /// Adds to the last row if it has the same values.
    #[inline]
    pub fn push_values(&mut self, row: &[Value], diff: i64) {
        match self.len().checked_sub(1) {
            Some(last) if self.row(last) == row && self.counts[last].signum() == diff.signum() => {
                self.counts[last] = self.counts[last].saturating_add(diff)
            }
            _ => self.push(row.iter().cloned(), diff),
        }
    }

    #[cold]
    fn make_room(&mut self) {
        // Nothing can stop this, so rows that take long to hash wait for the end of the step.
        if self.size_in_bytes(0) <= Value::MAX_BYTES {
            self.merge_equal(&mut Budget::default()).expect("the budget has no limit");
        }
        self.counts.reserve(self.len());
    }

    pub fn append(&mut self, mut other: Self) {
        if self.is_empty() {
            return *self = other;
        }
        debug_assert!(other.is_empty() || other.width == self.width);
        self.values.append(&mut other.values);
        self.counts.append(&mut other.counts);
    }

    /// Keeps the room for so many rows.
    #[inline]
    pub fn clear(&mut self, kept_rows: usize) {
        self.values.clear();
        self.counts.clear();
        self.values.shrink_to(kept_rows * self.width);
        self.counts.shrink_to(kept_rows);
    }

    /// Returns a function that moves up to so many of the next rows into a batch, in the place of what that holds,
    /// and says whether there were any.
    pub fn into_slices(self) -> impl FnMut(usize, &mut Self) -> bool {
        let (mut values, mut counts, width) = (self.values.into_iter(), self.counts.into_iter(), self.width);
        move |rows, slice| {
            slice.width = width;
            slice.values.clear();
            slice.values.extend(values.by_ref().take(rows * width));
            slice.counts.clear();
            slice.counts.extend(counts.by_ref().take(rows));
            !slice.is_empty()
        }
    }

    /// Leaves one of each row, where it first stood, unless its counts add up to zero.
    pub fn merge_equal(&mut self, budget: &mut Budget) -> Result<()> {
        if self.len() <= SEARCHED_IN_PLACE {
            for later in 1..self.len() {
                budget.spend(0)?;
                if let Some(first) = (0..later).find(|first| self.row(*first) == self.row(later)) {
                    self.counts[first] += std::mem::take(&mut self.counts[later]);
                }
            }
        } else {
            let mut firsts = HashMap::with_capacity_and_hasher(self.len(), Default::default());
            let mut sums = vec![0_i128; self.len()];
            for (index, (row, count)) in self.iter().enumerate() {
                budget.spend(1)?;
                sums[*firsts.entry(row).or_insert(index)] += i128::from(count);
            }
            for (count, sum) in self.counts.iter_mut().zip(sums) {
                *count = sum.clamp(i64::MIN.into(), i64::MAX.into()) as i64;
            }
        }
        if self.counts.contains(&0) {
            let mut is_kept = self.counts.iter().flat_map(|count| std::iter::repeat_n(*count != 0, self.width));
            self.values.retain(|_| is_kept.next() == Some(true));
            self.counts.retain(|count| *count != 0);
        }
        Ok(())
    }
}

impl<R: AsRef<[Value]>> FromIterator<(R, i64)> for Batch {
    fn from_iter<I: IntoIterator<Item = (R, i64)>>(rows: I) -> Self {
        let mut batch = Self::default();
        rows.into_iter().for_each(|(row, count)| batch.push(row.as_ref().iter().cloned(), count));
        batch
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn merging_keeps_the_sum_of_each_row() {
        let mut random = fastrand::Rng::with_seed(6);
        for _ in 0..500 {
            let (width, mut batch, mut model) = (random.usize(..4), Batch::default(), BTreeMap::new());
            for _ in 0..random.usize(..40) {
                let (row, count): (Vec<Value>, _) =
                    ((0..width).map(|_| random.i64(0..3).into()).collect(), random.i64(-2..3));
                batch.push_values(&row, count);
                *model.entry(Row::from(row)).or_insert(0) += count;
            }
            batch.merge_equal(&mut Budget::default()).unwrap();
            let mut merged = batch.to_vec();
            merged.sort();
            assert_eq!(merged, model.into_iter().filter(|row| row.1 != 0).collect::<Vec<_>>());
        }
    }
}
