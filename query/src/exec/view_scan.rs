//! Reads a view's rows in its order. When it is joined with more than one row, it hashes the view once.

use std::sync::Arc;

use foldhash::HashMap;
use retegraph_storage::{Read, Result, Value};

use super::Context;
use crate::gra::ViewScan;
use crate::rows::ViewRows;

const CHUNK_ROWS: usize = 128;

/// Rows laid end to end, and their counts.
#[derive(Clone, Default)]
struct Chunk {
    values: Vec<Value>,
    counts: Vec<i64>,
}

impl Chunk {
    fn push(&mut self, (row, count): (&[Value], i64)) {
        self.values.extend_from_slice(row);
        self.counts.push(count);
    }

    fn get(&self, position: usize) -> Option<(&[Value], i64)> {
        let width = self.values.len().checked_div(self.counts.len())?;
        self.counts.get(position).map(|count| (&self.values[position * width..][..width], *count))
    }
}

#[derive(Default)]
pub struct ViewCursor {
    view: Option<ViewRows>,
    by_key: Option<HashMap<Vec<Value>, Arc<Chunk>>>,
    chunk: Arc<Chunk>,
    position: usize,
    /// The copies of the current row that were given out.
    copies: i64,
    /// Whether more of the view may follow the chunk.
    scanning: bool,
}

impl Context<'_> {
    /// A view's rows, or the error that its query raises.
    pub(super) fn read_view(&mut self, name: &str) -> Result<ViewRows> {
        self.record(|| Read::View(name));
        let view = self.host.view(name)?;
        view.check().map(|()| view)
    }
}

impl ViewCursor {
    pub fn open(&mut self, scan: &ViewScan, frame: &[Value], cx: &mut Context) -> Result<()> {
        let view = cx.read_view(&scan.view)?;
        (self.chunk, self.position, self.copies) = (Arc::default(), 0, 0);
        if !self.view.as_ref().is_some_and(|earlier| earlier.is_same(&view)) {
            (self.scanning, self.by_key) = (true, None);
        } else if let Some(values) = key_values(scan, frame, cx)? {
            let by_key = self.by_key.get_or_insert_with(|| hash_by_key(&view, scan));
            let key: Option<Vec<Value>> = values.iter().map(Value::join_key).collect();
            (self.scanning, self.chunk) = (false, key.and_then(|key| by_key.get(&key).cloned()).unwrap_or_default());
        } else {
            self.scanning = true;
        }
        self.view = Some(view);
        Ok(())
    }

    pub fn next(&mut self, scan: &ViewScan, frame: &mut [Value]) -> bool {
        loop {
            let Some((row, count)) = self.chunk.get(self.position) else {
                let Some(view) = self.view.as_ref().filter(|_| self.scanning) else { return false };
                let (last, mut chunk) = (self.chunk.get(CHUNK_ROWS - 1).map(|last| last.0), Chunk::default());
                view.rows_after(last).take(CHUNK_ROWS).for_each(|row| chunk.push(row));
                (self.scanning, self.position) = (chunk.counts.len() == CHUNK_ROWS, 0);
                self.chunk = Arc::new(chunk);
                continue;
            };
            let joins = scan.joins.iter().all(|(column, var)| row[*column].equals(&frame[var.slot()]) == Some(true));
            if joins && self.copies < count {
                self.copies += 1;
                scan.binds.iter().for_each(|(column, var)| frame[var.slot()] = row[*column].clone());
                return true;
            }
            (self.position, self.copies) = (self.position + 1, 0);
        }
    }
}

/// `None` if there is no key, or a part of it fails. The filter will then raise the error, if it has a row to test.
fn key_values(scan: &ViewScan, frame: &[Value], cx: &mut Context) -> Result<Option<Vec<Value>>> {
    let mut values: Vec<Value> = scan.joins.iter().map(|(_, var)| frame[var.slot()].clone()).collect();
    for (_, expr) in &scan.lookups {
        let Some(value) = expr.try_eval(frame, cx)? else { return Ok(None) };
        values.push(value);
    }
    Ok((!values.is_empty()).then_some(values))
}

fn hash_by_key(view: &ViewRows, scan: &ViewScan) -> HashMap<Vec<Value>, Arc<Chunk>> {
    let mut by_key = HashMap::<_, Arc<Chunk>>::default();
    for (row, count) in view.rows() {
        if let Some(key) = scan.key_columns().map(|column| row[column].join_key()).collect() {
            Arc::make_mut(by_key.entry(key).or_default()).push((row, count));
        }
    }
    by_key
}
