//! A batch of changes: rows and errors with signed counts.

use foldhash::HashMap;
use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Error, Result, Value};

use crate::batch::Batch;

/// A fill passes its rows on in batches of about so many.
const BATCH_ROWS: usize = 4096;
/// No operator gives more rows than this, copies included. So no sum of the counts that its consumers get can overflow.
const MAX_COPIES: i64 = 1 << 60;

#[derive(Clone, Debug, Default)]
pub struct Delta {
    pub rows: Batch,
    /// An expression that fails on a row gives an error in its place. It is retracted when the row is.
    pub errors: Vec<(Error, i64)>,
    /// In a view with parameters: the errors that are one key's alone, each with the number of that key.
    pub(crate) key_errors: Vec<(usize, Error, i64)>,
    /// The column with that number, in the first input of the operator that gives this delta.
    pub(crate) key_column: Option<usize>,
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

    pub fn get(&self) -> &Result<T> {
        &self.0
    }
}

impl Delta {
    pub fn new(rows: Batch, errors: Vec<(Error, i64)>) -> Self {
        Self { rows, errors, ..Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty() && self.errors.is_empty() && self.key_errors.is_empty()
    }

    pub(crate) fn is_full_batch(&self) -> bool {
        self.rows.len() + self.errors.len() >= BATCH_ROWS
    }

    /// Adds to the number of rows and errors that an operator has given. That follows from the graph alone, so a view
    /// that has grown by small steps can also be filled at one stroke.
    pub(crate) fn add_to_total(&self, total: &mut i64) -> Result<()> {
        let counts = self.rows.counts().iter().copied().chain(self.errors.iter().map(|error| error.1));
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

    pub fn append(&mut self, mut other: Self) {
        self.rows.append(other.rows);
        self.errors.append(&mut other.errors);
    }

    #[inline]
    pub fn push_values(&mut self, values: &[Value], diff: i64) {
        self.rows.push_values(values, diff);
    }

    pub fn add_error(&mut self, error: Error, diff: i64) {
        match self.errors.last_mut() {
            Some((last, count)) if *last == error && count.signum() == diff.signum() => {
                *count = count.saturating_add(diff)
            }
            _ => self.errors.push((error, diff)),
        }
    }

    /// Adds the error to those of the key with this number, or else to those of the whole view.
    pub(crate) fn add_error_of(&mut self, key: Option<&Value>, error: Error, diff: i64) {
        let Some(key) = key.and_then(Value::as_int).map(|key| key as usize) else { return self.add_error(error, diff) };
        match self.key_errors.last_mut() {
            Some((last_key, last, count)) if *last_key == key && *last == error => *count = count.saturating_add(diff),
            _ => self.key_errors.push((key, error, diff)),
        }
    }

    /// The key of a row of the operator's first input.
    pub(crate) fn key_in<'r>(&self, row: &'r [Value]) -> Option<&'r Value> {
        row.get(self.key_column?)
    }

    /// Keeps the failure of an expression as a counted row. An interruption is passed on.
    pub(crate) fn keep_error<T>(&mut self, result: Result<T>, diff: i64) -> Result<Option<T>> {
        self.keep_error_on(&[], result, diff)
    }

    /// The same, for an expression over a row of the operator's first input.
    #[inline]
    pub(crate) fn keep_error_on<T>(&mut self, row: &[Value], result: Result<T>, diff: i64) -> Result<Option<T>> {
        Ok(Outcome::of(result)?.0.map_err(|error| self.add_error_of(self.key_in(row), error, diff)).ok())
    }

    /// Gives the value, or keeps the failure as a counted row.
    pub(crate) fn keep<T>(&mut self, key: Option<&Value>, outcome: Outcome<T>, diff: i64) -> Option<T> {
        outcome.0.map_err(|error| self.add_error_of(key, error, diff)).ok()
    }

    /// Cancels what was both added and removed. Afterwards each retraction is of a row that the consumer holds.
    pub fn consolidate(&mut self, budget: &mut Budget) -> Result<()> {
        let counts = self.rows.counts();
        if counts.iter().any(|count| *count > 0) && counts.iter().any(|count| *count < 0) {
            self.rows.merge_equal(budget)?;
        }
        if self.errors.len() > 1 {
            let mut sums = HashMap::<Error, i128>::default();
            for (error, diff) in self.errors.drain(..) {
                budget.spend(1)?;
                *sums.entry(error).or_default() += i128::from(diff);
            }
            let clamped = |sum: i128| sum.clamp(i64::MIN.into(), i64::MAX.into()) as i64;
            self.errors.extend(sums.into_iter().map(|(error, sum)| (error, clamped(sum))));
        }
        self.errors.retain(|(_, diff)| *diff != 0);
        Ok(())
    }
}

/// The multiplicity of a joined row.
pub(crate) fn product(a: i64, b: i64) -> Result<i64> {
    a.checked_mul(b).filter(|copies| (-MAX_COPIES..=MAX_COPIES).contains(copies)).ok_or_else(too_many_copies)
}

fn too_many_copies() -> Error {
    Error::new(Code::OutOfMemory, "A step of the view has more than 2^60 rows")
}
