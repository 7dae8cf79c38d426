//! Reads a view's rows in its order, or in the one that a later sort wants.
//!
//! Without an index, a join with more than one row hashes the view once, and a probe with many indexes it once.

use std::sync::Arc;

use foldhash::HashMap;
use retegraph_storage::{Result, Value};

use super::Context;
use super::view_probe::Limits;
use super::view_seek::{Seek, Stretch};
use crate::plan::gra::{Bound, SortKey, ViewScan};
use crate::rows::{RowBuf, RowFilter, ViewRows, compare_by};

const CHUNK_ROWS: usize = 128;
/// The work that seeks and probes may do before the first chunk is walked.
pub(crate) const FIRST_RACE_ROWS: usize = 2 * CHUNK_ROWS;
/// A row that is sought and sorted costs about as much as this many that are walked.
const WALKED_PER_SOUGHT: usize = 8;
/// Building an index costs about as much as this many walks.
const WALKS_PER_INDEX: usize = 8;
/// A longer list after IN is not worth testing each changed row against.
const MAX_RECORDED_CHOICES: usize = 256;

/// Rows laid end to end, and their counts.
#[derive(Clone, Default)]
struct Chunk {
    values: Vec<Value>,
    counts: Vec<i64>,
}

impl Chunk {
    fn of(rows: impl Iterator<Item = (RowBuf, i64)>) -> Self {
        let mut chunk = Self::default();
        rows.for_each(|row| chunk.push(row));
        chunk
    }

    /// The next rows of a whole table. Columns that the scan does not read stay null, except in the row that the
    /// next chunk goes on from.
    fn after(table: &ViewRows, last: Option<&[Value]>, scan: &ViewScan) -> Self {
        let mut chunk = Self::default();
        for entry in table.entries_after(last).take(CHUNK_ROWS) {
            if chunk.counts.len() + 1 == CHUNK_ROWS {
                chunk.push((entry.row(), entry.count()));
                break;
            }
            let start = chunk.values.len();
            chunk.values.resize_with(start + table.width(), Value::default);
            for (column, _) in scan.joins.iter().chain(&scan.binds) {
                chunk.values[start + column] = entry.get(*column);
            }
            chunk.counts.push(entry.count());
        }
        chunk
    }

    fn push(&mut self, (row, count): (RowBuf, i64)) {
        self.values.extend(row);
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
    /// Where more rows may follow the chunk: in the view, or in a part of an index.
    rest: Option<(ViewRows, Stretch)>,
    /// Seeks whose rows would have to be sorted. If those are many, a LIMIT is reached sooner by walking on. So each
    /// time the walk has gone twice as far, they are tried for as much work.
    rivals: Vec<Seek>,
    walked_chunks: usize,
    /// The values of the key columns, until a probe has added its seeks to the rivals.
    unprobed: Option<Vec<Value>>,
    /// How often a probe has lacked an index, and then the view with one.
    unserved_probes: usize,
    with_own_index: Option<ViewRows>,
    /// The key of the table that is read, if the scan wants the opposite.
    reversed: Option<SortKey>,
    pub is_in_wanted_order: bool,
}

/// The most rows that a seek should find, if the race allows `most`. For more, the whole view is walked sooner.
fn worth_seeking(view: &ViewRows, most: usize) -> usize {
    most.min(FIRST_RACE_ROWS.max(view.count() as usize / WALKED_PER_SOUGHT))
}

impl ViewCursor {
    pub fn open(&mut self, scan: &ViewScan, frame: &[Value], cx: &mut Context) -> Result<()> {
        let view = match (&scan.key, &scan.algorithm) {
            (Some(read), _) => read.rows(&scan.view, frame, cx)?,
            (_, Some(call)) => call.rows(cx)?,
            (None, None) => {
                let filter = if cx.records_view_rows() { filter_of(scan, frame, cx)? } else { RowFilter::default() };
                cx.read_view(&scan.view, filter)?
            }
        };
        (self.chunk, self.position, self.copies) = (Arc::default(), 0, 0);
        self.walked_chunks = 0;
        let is_repeated = self.view.replace(view.clone()).is_some_and(|earlier| earlier.is_same(&view));
        if !is_repeated {
            (self.by_key, self.unserved_probes, self.with_own_index) = (None, 0, None);
        }
        let is_indexed = view.indexes().next().is_some();
        let keys = if is_repeated || is_indexed { key_values(scan, frame, cx)? } else { None };
        self.rivals = keys.as_ref().map_or(Ok(Vec::new()), |keys| Seek::all(&view, scan, keys, frame, cx))?;
        self.unprobed = keys.as_ref().filter(|_| !scan.probes.is_empty()).cloned();
        let can_hash = is_repeated && keys.as_ref().is_some_and(|keys| !keys.is_empty());
        let is_walked = self.rivals.first().is_some_and(|best| best.keeps_order && (!can_hash || best.narrows()));
        let walked = is_walked.then(|| self.rivals.remove(0));
        self.rivals.retain(Seek::narrows);
        self.rest = match (walked, keys) {
            (Some(Seek { index, mut stretches, .. }), _) => stretches.pop().map(|one| (index, one)),
            (None, Some(keys)) if can_hash && self.rivals.is_empty() => {
                let by_key = match &mut self.by_key {
                    Some(by_key) => by_key,
                    unhashed => unhashed.insert(hash_by_key(&view, scan, cx)?),
                };
                let key: Option<Vec<Value>> = keys.iter().map(Value::join_key).collect();
                self.chunk = key.and_then(|key| by_key.get(&key).cloned()).unwrap_or_default();
                None
            }
            _ => Some((view, Stretch::default())),
        };
        let (wanted, key) = (
            scan.wanted_order.first().copied(),
            self.rest.as_ref().and_then(|(table, stretch)| stretch.leading_key(table)),
        );
        let key = key.filter(|key| wanted.is_some_and(|wanted| wanted.var == key.var));
        self.reversed = key.filter(|_| key != wanted);
        self.is_in_wanted_order = key.is_some();
        Ok(())
    }

    /// Tries each probe that may cost less than `most` rows, until one has an answer.
    fn probe(&mut self, scan: &ViewScan, most: usize, frame: &mut [Value], cx: &mut Context) -> Result<()> {
        let (Some(view), Some(keys)) = (&self.view, &self.unprobed) else { return Ok(()) };
        let most = most.min((view.count() as usize).saturating_mul(2));
        // Each match is a seek of its own, for several rows.
        let limits = Limits { work: most, matches: FIRST_RACE_ROWS.max(worth_seeking(view, most) / 4) };
        for probe in &scan.probes {
            let (graph, budget) = cx.statistics_and_budget();
            if !probe.is_cheaper_than(most, graph, budget)? {
                continue;
            }
            if self.with_own_index.is_none() && !probe.can_seek(view) {
                self.unserved_probes += usize::from(self.walked_chunks == 1);
                if self.unserved_probes >= WALKS_PER_INDEX {
                    let mut wanted: Vec<_> = view.indexes().map(|index| index.columns.clone()).collect();
                    wanted.push(vec![probe.columns[0].0]);
                    self.with_own_index.insert(view.clone()).index_by(&wanted, &mut cx.state.budget)?;
                }
            }
            let view = self.with_own_index.as_ref().unwrap_or(view);
            if probe.can_seek(view)
                && let Some(seeks) = probe.seeks(view, keys, limits, frame, cx)?
            {
                self.rivals.splice(0..0, seeks);
                self.unprobed = None;
                break;
            }
        }
        Ok(())
    }

    /// Returns whether there may be more rows.
    fn refill(&mut self, scan: &ViewScan, frame: &mut [Value], cx: &mut Context) -> Result<bool> {
        let Some((_, stretch)) = &self.rest else { return Ok(false) };
        self.walked_chunks += 1;
        // Most seeks end within their first chunk.
        let is_due = self.walked_chunks.is_power_of_two() && (self.walked_chunks > 1 || !stretch.narrows());
        let most = FIRST_RACE_ROWS * self.walked_chunks;
        if is_due {
            self.probe(scan, most, frame, cx)?;
        }
        let Some((table, stretch)) = &self.rest else { return Ok(false) };
        let last = self.chunk.get(CHUNK_ROWS - 1).map(|last| last.0);
        let mut rivals = self.rivals.iter().filter(|_| is_due);
        let (chunk, is_last) = match rivals.find_map(|seek| seek.rows_if_few(worth_seeking(table, most))) {
            Some(mut rows) => {
                let order = |a: &[Value], b: &[Value]| {
                    compare_by(self.reversed.as_slice(), b, a).then_with(|| table.compare(a, b))
                };
                rows.retain(|(row, _)| stretch.holds(row) && last.is_none_or(|last| order(row, last).is_gt()));
                cx.state.budget.sort(&mut rows, |row| &row.0, |a, b| order(&a.0, &b.0))?;
                (Chunk::of(rows.into_iter()), true)
            }
            None => {
                let chunk = match self.reversed {
                    Some(key) => Chunk::of(stretch.rows_backwards(table, key, last, CHUNK_ROWS).into_iter()),
                    None if stretch.narrows() => Chunk::of(stretch.rows(table, last).take(CHUNK_ROWS)),
                    None => Chunk::after(table, last, scan),
                };
                let is_last = chunk.counts.len() < CHUNK_ROWS;
                (chunk, is_last)
            }
        };
        cx.spend(chunk.counts.len())?;
        self.rest.take_if(|_| is_last);
        (self.chunk, self.position) = (Arc::new(chunk), 0);
        Ok(true)
    }

    pub fn next(&mut self, scan: &ViewScan, frame: &mut [Value], cx: &mut Context) -> Result<bool> {
        loop {
            let Some((row, count)) = self.chunk.get(self.position) else {
                if !self.refill(scan, frame, cx)? {
                    return Ok(false);
                }
                continue;
            };
            cx.spend(0)?;
            let joins = scan.joins.iter().all(|(column, var)| row[*column].equals(&frame[var.slot()]) == Some(true));
            if joins && self.copies < count {
                self.copies += 1;
                scan.binds.iter().for_each(|(column, var)| frame[var.slot()] = row[*column].clone());
                return Ok(true);
            }
            (self.position, self.copies) = (self.position + 1, 0);
        }
    }
}

/// It passes all rows that the statement can use, whether or not an index finds them.
fn filter_of(scan: &ViewScan, frame: &[Value], cx: &mut Context) -> Result<RowFilter> {
    let equated = scan.key_columns().zip(key_values(scan, frame, cx)?.unwrap_or_default()).collect();
    let mut bounds = Vec::new();
    for (column, bound, limit) in &scan.bounds {
        let is_plain = |limit: &Value| match limit {
            Value::List(choices) => *bound == Bound::AnyOf && choices.len() <= MAX_RECORDED_CHOICES,
            Value::Map(_) => false,
            _ => *bound != Bound::AnyOf,
        };
        bounds.extend(limit.try_eval(frame, cx)?.filter(is_plain).map(|limit| (*column, *bound, limit)));
    }
    Ok(RowFilter { equated, bounds })
}

/// `None` if a part of the key fails. The filter will then raise the error, if it has a row to test.
fn key_values(scan: &ViewScan, frame: &[Value], cx: &mut Context) -> Result<Option<Vec<Value>>> {
    let mut values: Vec<Value> = scan.joins.iter().map(|(_, var)| frame[var.slot()].clone()).collect();
    for (_, expr) in &scan.lookups {
        let Some(value) = expr.try_eval(frame, cx)? else { return Ok(None) };
        values.push(value);
    }
    Ok(Some(values))
}

fn hash_by_key(view: &ViewRows, scan: &ViewScan, cx: &mut Context) -> Result<HashMap<Vec<Value>, Arc<Chunk>>> {
    let mut by_key = HashMap::<_, Arc<Chunk>>::default();
    for (row, count) in view.rows() {
        cx.spend(1)?;
        if let Some(key) = scan.key_columns().map(|column| row[column].join_key()).collect() {
            Arc::make_mut(by_key.entry(key).or_default()).push((row, count));
        }
    }
    Ok(by_key)
}
