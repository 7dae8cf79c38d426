//! Gives the rows of the last stage to the row engine, one at a time.
//!
//! The threads work ahead by a few morsels, whose rows wait here. A morsel that fails, or that has too many rows to
//! hold, is left to the row engine, which gives the rows before an error and holds none.

use std::collections::VecDeque;

use retegraph_storage::{Result, Value};

use super::Shared;
use super::batch::Batch;
use super::flow::Flow;
use super::stage::Stage;
use super::top::Best;
use crate::eval::Context;
use crate::exec::pipeline::Pipeline;
use crate::plan::gra::SortKey;

const MAX_MORSEL_BYTES: usize = 2 << 20;
/// The morsels that are computed ahead, for each thread. More of them wait less for the slowest.
const WAVE_MORSELS: usize = 2;
const THINNED_WAVE_MORSELS: usize = 32;

pub struct Stream {
    /// How many of the plan's operators it does the work of.
    pub ops: usize,
    shared: Shared,
    stage: Stage,
    /// The order and the limit of the operator after it.
    top: Option<(Vec<SortKey>, usize)>,
    next_morsel: usize,
    waiting: VecDeque<Waiting>,
    /// In the first that is waiting: the current row, and how often it has been given.
    row: usize,
    copies: i64,
    /// For the current row, if it has yet to go through the stage.
    pipeline: Pipeline,
}

enum Waiting {
    Done(Batch),
    /// The rows of a morsel, from which the row engine starts.
    Undone(Batch),
}

/// Runs a morsel, and gives its rows unless it fails on the data or has too many.
pub fn buffered(flow: &mut Flow, stage: &Stage, at: usize) -> Result<Option<Vec<Batch>>> {
    let (mut batches, mut bytes) = (Vec::new(), 0);
    let outcome = flow.run(&stage.morsels, at, &stage.steps, &mut |_, batch| {
        bytes += batch.size_in_bytes();
        batches.push(batch);
        if bytes > MAX_MORSEL_BYTES {
            Err(retegraph_storage::Error::argument("A morsel has too many rows"))
        } else {
            Ok(())
        }
    });
    unless_failed(outcome.map(|()| batches))
}

/// Passes on only the errors that stop a statement.
pub fn unless_failed<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.is_interruption() => Err(error),
        result => Ok(result.ok()),
    }
}

impl Stream {
    pub(super) fn new(ops: usize, shared: Shared, stage: Stage, top: Option<(Vec<SortKey>, usize)>) -> Self {
        let (waiting, pipeline) = Default::default();
        Self { ops, shared, stage, top, next_morsel: 0, waiting, row: 0, copies: 0, pipeline }
    }

    /// Puts the next row in the frame.
    pub fn next(&mut self, frame: &mut [Value], cx: &mut Context) -> Result<bool> {
        loop {
            match self.waiting.front() {
                None if self.next_morsel == self.stage.morsels.len() => return Ok(false),
                None => self.compute_wave(cx)?,
                Some(Waiting::Done(rows) | Waiting::Undone(rows)) if self.row == rows.len => {
                    self.waiting.pop_front();
                    self.row = 0;
                }
                Some(Waiting::Done(rows)) => {
                    rows.load(self.row, frame);
                    self.copies += 1;
                    if self.copies == rows.weight(self.row) {
                        (self.row, self.copies) = (self.row + 1, 0);
                    }
                    return Ok(true);
                }
                Some(Waiting::Undone(rows)) => {
                    if std::mem::replace(&mut self.copies, 1) == 0 {
                        rows.load(self.row, frame);
                        self.pipeline.restart();
                    }
                    if self.pipeline.next(&self.stage.exact, frame, cx)? {
                        return Ok(true);
                    }
                    (self.row, self.copies) = (self.row + 1, 0);
                }
            }
        }
    }

    fn compute_wave(&mut self, cx: &mut Context) -> Result<()> {
        let Self { shared, stage, top, .. } = &*self;
        let size = shared.tuning.threads * if top.is_some() { THINNED_WAVE_MORSELS } else { WAVE_MORSELS };
        let wave = self.next_morsel..stage.morsels.len().min(self.next_morsel + size);
        let compute = |flow: &mut Flow, at: usize| {
            let Some((keys, limit)) = top else { return buffered(flow, stage, at) };
            let mut best = Best::new(keys, *limit);
            let outcome = flow.run(&stage.morsels, at, &stage.steps, &mut |_, batch| best.add(&batch));
            unless_failed(outcome.map(|()| vec![best.finish()]))
        };
        for (at, batches) in wave.clone().zip(shared.for_each_morsel(wave.clone(), cx, compute)) {
            match batches? {
                Some(batches) => self.waiting.extend(batches.into_iter().map(Waiting::Done)),
                None => self.waiting.push_back(Waiting::Undone(self.stage.morsels.rows(at, cx.statistics()))),
            }
        }
        self.next_morsel = wave.end;
        Ok(())
    }
}
