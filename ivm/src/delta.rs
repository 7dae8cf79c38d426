//! A batch of changes: rows and errors with signed counts.

use std::hash::Hash;

use foldhash::HashMap;
use retegraph_query::exec::Budget;
use retegraph_query::rows::Row;
use retegraph_storage::{Code, Error, Result, Value};

/// A growing batch is consolidated from this size on, so that many copies of few rows stay small.
const CONSOLIDATE_FROM: usize = 1 << 20;
/// A fill passes its rows on in batches of about so many.
const BATCH_ROWS: usize = 4096;
/// No operator gives more rows than this, copies included. So no sum of the counts that its consumers get can overflow.
const MAX_COPIES: i64 = 1 << 60;

#[derive(Clone, Debug, Default)]
pub struct Delta {
    pub rows: Vec<(Row, i64)>,
    /// An expression that fails on a row gives an error in its place. It is retracted when the row is.
    pub errors: Vec<(Error, i64)>,
}

/// A value, or a failure that follows from the data. Operators store and compare this in place of a `Result`, which
/// could also say that time or memory ran out. That would not happen again when the row is retracted.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Outcome<T>(Result<T>);

impl<T> Outcome<T> {
    pub fn of(result: Result<T>) -> Result<Self> {
        match result {
            Err(error) if error.is_interruption() => Err(error),
            result => Ok(Self(result)),
        }
    }
}

impl Delta {
    pub fn is_empty(&self) -> bool {
        self.rows.is_empty() && self.errors.is_empty()
    }

    pub(crate) fn is_full_batch(&self) -> bool {
        self.rows.len() + self.errors.len() >= BATCH_ROWS
    }

    /// Adds to the number of rows and errors that an operator has given. That follows from the graph alone, so a view
    /// that has grown by small steps can also be filled at one stroke.
    pub(crate) fn add_to_total(&self, total: &mut i64) -> Result<()> {
        let counts = self.rows.iter().map(|row| row.1).chain(self.errors.iter().map(|error| error.1));
        let (mut added, mut removed) = (0_i64, 0_i64);
        for count in counts {
            added = added.saturating_add(count.max(0));
            removed = removed.saturating_add(count.min(0));
        }
        if added > 2 * MAX_COPIES || removed < -2 * MAX_COPIES || *total + added + removed > MAX_COPIES {
            return Err(too_many_copies());
        }
        *total += added + removed;
        Ok(())
    }

    pub fn push(&mut self, row: Row, diff: i64) {
        if self.rows.len() == self.rows.capacity() && self.rows.len() >= CONSOLIDATE_FROM {
            // Nothing can stop this, so rows that take long to hash wait for `consolidate`.
            let bytes: usize = self.rows.iter().flat_map(|(row, _)| row.iter()).map(Value::size_in_bytes).sum();
            if bytes <= Value::MAX_BYTES {
                merge_equal(&mut self.rows, &mut Budget::default()).expect("the budget has no limit");
            }
            self.rows.reserve(self.rows.len());
        }
        self.rows.push((row, diff));
    }

    pub fn append(&mut self, mut other: Self) {
        if self.rows.is_empty() {
            std::mem::swap(&mut self.rows, &mut other.rows);
        }
        self.rows.append(&mut other.rows);
        self.errors.append(&mut other.errors);
    }

    /// Adds to the last row if it has the same values, which spares making a new one.
    pub(crate) fn push_values(&mut self, values: &[Value], diff: i64) {
        match self.rows.last_mut() {
            Some((last, count)) if **last == *values && count.signum() == diff.signum() => {
                *count = count.saturating_add(diff)
            }
            _ => self.push(values.into(), diff),
        }
    }

    pub fn add_error(&mut self, error: Error, diff: i64) {
        match self.errors.last_mut() {
            Some((last, count)) if *last == error && count.signum() == diff.signum() => {
                *count = count.saturating_add(diff)
            }
            _ => self.errors.push((error, diff)),
        }
    }

    /// Keeps the failure of an expression as a counted row. An interruption is passed on.
    pub(crate) fn keep_error<T>(&mut self, result: Result<T>, diff: i64) -> Result<Option<T>> {
        Ok(self.keep(Outcome::of(result)?, diff))
    }

    /// Gives the value, or keeps the failure as a counted row.
    pub(crate) fn keep<T>(&mut self, outcome: Outcome<T>, diff: i64) -> Option<T> {
        outcome.0.map_err(|error| self.add_error(error, diff)).ok()
    }

    /// Cancels what was both added and removed. Afterwards each retraction is of a row that the consumer holds.
    pub fn consolidate(&mut self, budget: &mut Budget) -> Result<()> {
        let mixed = self.rows.iter().any(|row| row.1 > 0) && self.rows.iter().any(|row| row.1 < 0);
        if mixed {
            merge_equal(&mut self.rows, budget)?;
        }
        merge_equal(&mut self.errors, budget)
    }
}

fn merge_equal<K: Hash + Eq>(counted: &mut Vec<(K, i64)>, budget: &mut Budget) -> Result<()> {
    const SEARCHED_IN_PLACE: usize = 16;
    if counted.len() <= SEARCHED_IN_PLACE {
        for later in 1..counted.len() {
            budget.spend(0)?;
            if let Some(first) = (0..later).find(|first| counted[*first].0 == counted[later].0) {
                counted[first].1 += std::mem::take(&mut counted[later].1);
            }
        }
    } else {
        let mut sums = HashMap::with_capacity_and_hasher(counted.len(), Default::default());
        for (key, diff) in counted.drain(..) {
            budget.spend(1)?;
            *sums.entry(key).or_insert(0) += i128::from(diff);
        }
        let clamped = |sum: i128| sum.clamp(i64::MIN.into(), i64::MAX.into()) as i64;
        counted.extend(sums.into_iter().map(|(key, sum)| (key, clamped(sum))));
    }
    counted.retain(|(_, diff)| *diff != 0);
    Ok(())
}

/// The multiplicity of a joined row.
pub(crate) fn product(a: i64, b: i64) -> Result<i64> {
    a.checked_mul(b).filter(|copies| (-MAX_COPIES..=MAX_COPIES).contains(copies)).ok_or_else(too_many_copies)
}

fn too_many_copies() -> Error {
    Error::new(Code::OutOfMemory, "A step of the view has more than 2^60 rows")
}
