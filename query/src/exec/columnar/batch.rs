//! Some rows, by column. A row has a weight: the number of equal rows that it stands for.

use retegraph_storage::{Code, Error, Result, Value};

use super::vector::Vector;
use crate::plan::expr::Var;

/// A weight saturates on its way, and must be below this where it is used.
const MAX_WEIGHT: i64 = 1 << 60;

#[derive(Clone, Default)]
pub struct Batch {
    pub len: usize,
    pub columns: Vec<(Var, Vector)>,
    /// Empty if each is 1.
    pub weights: Vec<i64>,
}

impl Batch {
    pub fn new(len: usize, columns: Vec<(Var, Vector)>) -> Self {
        Self { len, columns, weights: Vec::new() }
    }

    #[inline]
    pub fn find(&self, var: Var) -> Option<&Vector> {
        self.columns.iter().find(|column| column.0 == var).map(|column| &column.1)
    }

    #[inline]
    pub fn weight(&self, row: usize) -> i64 {
        self.weights.get(row).copied().unwrap_or(1)
    }

    pub fn total_weight(&self) -> Result<i64> {
        match self.weights.is_empty() {
            true => Ok(self.len as i64),
            false => self.weights.iter().try_fold(0, |total, weight| add_weights(total, *weight)),
        }
    }

    /// These rows, with those of its columns that are `kept`.
    pub fn take(&self, rows: &[u32], kept: &[Var]) -> Self {
        let columns = self.columns.iter().filter(|column| kept.contains(&column.0));
        let weighted = if self.weights.is_empty() { &[] } else { rows };
        Self {
            len: rows.len(),
            columns: columns.map(|(var, vector)| (*var, vector.take(rows))).collect(),
            weights: weighted.iter().map(|row| self.weights[*row as usize]).collect(),
        }
    }

    pub fn vars(&self) -> Vec<Var> {
        self.columns.iter().map(|column| column.0).collect()
    }

    /// Multiplies each row's weight, and drops the rows whose factor is 0.
    pub fn times(mut self, mut factors: Vec<i64>, kept: &[Var]) -> Self {
        factors.iter_mut().zip(&self.weights).for_each(|(factor, weight)| *factor = factor.saturating_mul(*weight));
        let rows = rows_where(self.len, |row| factors[row] != 0);
        self.weights = if factors.iter().all(|factor| *factor <= 1) { Vec::new() } else { factors };
        self.narrow(&rows, kept)
    }

    /// As [`Self::take`], for rows in ascending order.
    pub fn narrow(mut self, rows: &[u32], kept: &[Var]) -> Self {
        if rows.len() < self.len {
            return self.take(rows, kept);
        }
        self.columns.retain(|column| kept.contains(&column.0));
        self
    }

    pub fn load(&self, row: usize, frame: &mut [Value]) {
        self.columns.iter().for_each(|(var, vector)| frame[var.slot()] = vector.value(row));
    }

    pub fn size_in_bytes(&self) -> usize {
        8 * self.len + self.columns.iter().map(|column| column.1.size_in_bytes()).sum::<usize>()
    }
}

/// It has no branch on the test, whose outcome a processor could not predict.
#[inline]
pub fn rows_where(len: usize, test: impl Fn(usize) -> bool) -> Vec<u32> {
    let (mut rows, mut count) = (vec![0; len], 0);
    for row in 0..len {
        rows[count] = row as u32;
        count += usize::from(test(row));
    }
    rows.truncate(count);
    rows
}

#[inline]
pub fn add_weights(a: i64, b: i64) -> Result<i64> {
    let too_many = || Error::new(Code::OutOfMemory, "A step of the query has more than 2^60 rows");
    Some(a.saturating_add(b)).filter(|sum| *sum <= MAX_WEIGHT).ok_or_else(too_many)
}
