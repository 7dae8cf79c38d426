//! Drops the rows of a morsel that an ORDER BY with a LIMIT cannot let pass. The sort itself comes later.

use std::cmp::Ordering;

use retegraph_storage::{Error, Result, Value};

use super::batch::Batch;
use super::vector::{Cell, Vector};
use crate::plan::gra::SortKey;

/// A greater limit drops too few rows to pay.
pub const MAX_LIMIT: usize = 4096;
const MAX_HELD_BYTES: usize = 1 << 20;
const MIN_ROWS_TO_THIN: usize = 32;

pub struct Best<'a> {
    keys: &'a [SortKey],
    limit: usize,
    /// In the order of their arrival wherever they tie. Each stands for at least one row.
    rows: Batch,
    held_bytes: usize,
    /// The keys of the last row that could pass, once there are that many.
    bar: Option<Vec<Value>>,
}

fn directed(key: &SortKey, order: Ordering) -> Ordering {
    if key.descending { order.reverse() } else { order }
}

/// A key that the batch lacks is the same in all rows.
fn key_columns<'b>(keys: &'b [SortKey], batch: &'b Batch) -> Vec<(&'b SortKey, &'b Vector)> {
    keys.iter().filter_map(|key| Some((key, batch.find(key.var)?))).collect()
}

impl<'a> Best<'a> {
    pub fn new(keys: &'a [SortKey], limit: usize) -> Self {
        Self { keys, limit, rows: Batch::default(), held_bytes: 0, bar: None }
    }

    /// Fails on large values, which are left to the row engine, since its sort can be stopped.
    pub fn add(&mut self, batch: &Batch) -> Result<()> {
        if batch.columns.iter().any(|(_, column)| column.is_heavy(batch.len)) || self.held_bytes > MAX_HELD_BYTES {
            return Err(Error::argument("The rows are too large to be thinned out"));
        }
        if self.rows.columns.is_empty() {
            self.rows.columns = batch.vars().into_iter().map(|var| (var, Vector::default())).collect();
        }
        let keys = key_columns(self.keys, batch);
        for row in 0..batch.len {
            let beats = |bar: &Vec<Value>| {
                let mut orders =
                    keys.iter().zip(bar).map(|((key, own), bar)| directed(key, own.cell(row).order(Cell::of(bar))));
                orders.find(|order| order.is_ne()) == Some(Ordering::Less)
            };
            if self.bar.as_ref().is_none_or(beats) {
                self.hold(batch, row);
            }
        }
        self.held_bytes = self.rows.size_in_bytes();
        Ok(())
    }

    fn hold(&mut self, batch: &Batch, row: usize) {
        for (var, vector) in &mut self.rows.columns {
            vector.push(batch.find(*var).map_or(Cell::Null, |column| column.cell(row)));
        }
        self.rows.weights.push(batch.weight(row).min(self.limit as i64));
        self.rows.len += 1;
        if self.rows.len >= (2 * self.limit).max(MIN_ROWS_TO_THIN) {
            self.thin();
        }
    }

    fn thin(&mut self) {
        let keys = key_columns(self.keys, &self.rows);
        let mut order = Vec::from_iter(0..self.rows.len as u32);
        order.sort_by(|a, b| {
            let mut orders =
                keys.iter().map(|(key, own)| directed(key, own.cell(*a as usize).order(own.cell(*b as usize))));
            orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
        });
        order.truncate(self.limit);
        let last = order.get(self.limit - 1);
        self.bar = last.map(|last| keys.iter().map(|(_, own)| own.value(*last as usize)).collect());
        self.rows = self.rows.take(&order, &self.rows.vars());
    }

    pub fn finish(mut self) -> Batch {
        self.thin();
        self.rows
    }
}
