//! One-shot ORDER BY, SKIP and LIMIT. The sort is stable, and under a LIMIT it holds at most twice that many rows.

use retegraph_storage::{Result, Value};

use super::pipeline::Verdict;
use super::{Context, row_count};
use crate::plan::expr::Var;
use crate::plan::gra::{Kept, Quota, SortAndTop, SortKey};
use crate::rows::{compare_by, rough_rank};

/// Rows are thinned out only once there are this many, so that a small limit does not mean many small sorts.
const MIN_ROWS_TO_THIN: usize = 64;
const MIN_ROWS_TO_RANK: usize = 256;

#[derive(Default)]
pub struct Sorter {
    /// The sort keys' values, then those of the kept variables.
    rows: Vec<Box<[Value]>>,
    /// The keys as positions in such a row.
    order: Vec<SortKey>,
    /// The positions of the rows to give out, once SKIP and LIMIT have been evaluated.
    window: Option<std::ops::Range<usize>>,
    /// The rows counted, or given out, so far.
    position: usize,
    /// Whether the row at the window's end is a bar that later rows must beat.
    thinned: bool,
}

impl SortAndTop {
    /// The positions of the rows that pass.
    pub fn window(&self, frame: &[Value], cx: &mut Context) -> Result<std::ops::Range<usize>> {
        let skip = self.skip.as_ref().map_or(Ok(0), |skip| row_count(&skip.eval(frame, cx)?, "SKIP"))?;
        let limit = self.limit.as_ref().map_or(Ok(usize::MAX), |limit| row_count(&limit.eval(frame, cx)?, "LIMIT"))?;
        Ok(skip..skip.saturating_add(limit))
    }
}

impl Sorter {
    fn window(&mut self, top: &SortAndTop, frame: &[Value], cx: &mut Context) -> Result<std::ops::Range<usize>> {
        let window = self.window.clone().map_or_else(|| top.window(frame, cx), Ok)?;
        Ok(self.window.insert(window).clone())
    }

    pub fn accept(&mut self, top: &SortAndTop, frame: &[Value], cx: &mut Context) -> Result<Verdict> {
        let window = self.window(top, frame, cx)?;
        if top.keys.is_empty() {
            self.position += 1;
            return Ok(match (self.position > window.start, self.position >= window.end) {
                _ if window.is_empty() => Verdict::Stop,
                (true, true) => Verdict::PassLast,
                (true, false) => Verdict::Pass,
                (false, _) => Verdict::Take,
            });
        }
        if window.is_empty() {
            return Ok(Verdict::Take);
        }
        if self.thinned {
            let keys: smallvec::SmallVec<[Value; 4]> =
                top.keys.iter().map(|key| frame[key.var.slot()].clone()).collect();
            if compare_by(&self.order, &keys, &self.rows[window.end - 1]).is_ge() {
                return Ok(Verdict::Take);
            }
        }
        self.hold(&top.keys, &top.kept, frame);
        if self.rows.len() >= window.end.saturating_mul(2).max(MIN_ROWS_TO_THIN) {
            self.sort(cx)?;
            self.rows.truncate(window.end);
            self.thinned = true;
        }
        Ok(Verdict::Take)
    }

    /// Whether the first key alone puts the frame's row behind the window.
    pub fn is_behind(&self, top: &SortAndTop, frame: &[Value]) -> bool {
        let bar = self.window.as_ref().filter(|_| self.thinned).map(|window| &self.rows[window.end - 1]);
        let side = bar.map(|bar| compare_by(&self.order[..1], &frame[top.keys[0].var.slot()..], bar));
        side.is_some_and(|side| side.is_gt() || (side.is_eq() && top.keys.len() == 1))
    }

    fn hold(&mut self, keys: &[SortKey], kept: &Kept, frame: &[Value]) {
        if self.order.is_empty() {
            self.order = keys.iter().zip(0..).map(|(key, position)| SortKey { var: Var(position), ..*key }).collect();
        }
        let slots = keys.iter().map(|key| key.var.slot()).chain(kept.slots(frame.len()));
        self.rows.push(slots.map(|slot| frame[slot].clone()).collect());
    }

    fn sort(&mut self, cx: &mut Context) -> Result<()> {
        let Self { rows, order, .. } = self;
        if rows.len() < MIN_ROWS_TO_RANK {
            return cx.state.budget.sort(rows, |row| &row[..order.len()], |a, b| compare_by(order, a, b));
        }
        // Each row and each string lies elsewhere in memory, and most comparisons need neither.
        let inversion = if order[0].descending { u128::MAX } else { 0 };
        let rank = |row: Box<[Value]>| (rough_rank(&row[0]) ^ inversion, row);
        cx.state.budget.admit(rows.len() * size_of::<(u128, Box<[Value]>)>())?;
        let mut ranked: Vec<_> = std::mem::take(rows).into_iter().map(rank).collect();
        cx.state.budget.sort(
            &mut ranked,
            |(_, row)| &row[..order.len()],
            |a, b| a.0.cmp(&b.0).then_with(|| compare_by(order, &a.1, &b.1)),
        )?;
        *rows = ranked.into_iter().map(|(_, row)| row).collect();
        Ok(())
    }

    pub fn finish(&mut self, top: &SortAndTop, frame: &[Value], cx: &mut Context) -> Result<()> {
        let window = self.window(top, frame, cx)?;
        self.sort(cx)?;
        self.rows.truncate(window.end);
        self.position = window.start;
        Ok(())
    }

    pub fn hold_path(&mut self, end: Var, length: Var, kept: &Kept, frame: &[Value]) -> Verdict {
        self.hold(&[end, length].map(|var| SortKey { var, descending: false }), kept, frame);
        Verdict::Take
    }

    pub fn keep_shortest(&mut self, quota: Quota, cx: &mut Context) -> Result<()> {
        cx.state.budget.sort(&mut self.rows, |row| row, Ord::cmp)?;
        let (mut last, mut paths, mut lengths) = (None::<(Value, Value)>, 0, 0);
        self.rows.retain(|row| {
            match last.replace((row[0].clone(), row[1].clone())) {
                Some((end, length)) if end == row[0] => {
                    (paths, lengths) = (paths + 1, lengths + usize::from(length != row[1]))
                }
                _ => (paths, lengths) = (0, 0),
            }
            match quota {
                Quota::Paths(most) => paths < most,
                Quota::Lengths(most) => lengths < most,
            }
        });
        Ok(())
    }

    pub fn next(&mut self, kept: &Kept, frame: &mut [Value]) -> bool {
        let Some(row) = self.rows.get_mut(self.position) else { return false };
        self.position += 1;
        let values = std::mem::take(row).into_iter().skip(self.order.len());
        kept.slots(frame.len()).zip(values).for_each(|(slot, value)| frame[slot] = value);
        true
    }
}
