//! Where the rows of a result come from: a buffer, a running query or a backup.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use retegraph_query::exec::{Context, Cursor, Execution};
use retegraph_query::plan::gra::Gra;
use retegraph_storage::{Backup, ReadSet, Result, Value};

use super::Summary;
use super::timer::Timer;
use crate::feeds::{FeedHost, Feeding, Progress, Shape};
use crate::procedures::{Procedures, Reader};
use crate::snapshot::Snapshot;
use crate::views::with_rows_at;

#[derive(PartialEq, Eq)]
pub enum Next {
    Row,
    /// A feed has no row yet.
    Later,
    End,
}

/// The part of a result that its transaction keeps an eye on.
pub(crate) struct OpenResult(pub(super) Arc<Mutex<Source>>);

#[derive(Default)]
pub(super) struct Source {
    /// Rows computed ahead. They come before those of `running`.
    pub buffered: VecDeque<Result<Vec<Value>>>,
    pub running: Option<Box<Running>>,
    /// In place of a query.
    pub backup: Option<Box<Backup>>,
    /// What a finished query, or a streamed feed, has read.
    pub reads: Option<ReadSet>,
    /// The commit to which a feed has moved the transaction.
    pub moved_to: Option<Arc<Snapshot>>,
    pub failed: bool,
    pub summary: Summary,
}

pub(super) struct Running {
    pub plan: Arc<Gra>,
    pub cursor: Cursor,
    pub state: Execution,
    pub snapshot: Arc<Snapshot>,
    pub procedures: Arc<Procedures>,
    pub feeding: Option<Feeding>,
    pub timer: Option<Timer>,
}

impl Running {
    fn streamed_feed(&self) -> Option<&Feeding> {
        self.feeding.as_ref().filter(|feeding| feeding.shape != Shape::Whole)
    }

    fn next(&mut self, row: &mut Vec<Value>, moved_to: &mut Option<Arc<Snapshot>>) -> Result<Next> {
        let Self { plan, cursor, state, snapshot, procedures, feeding, .. } = self;
        let Some(feeding) = feeding else {
            let found = cursor.next(row, &mut Context::new(&mut Reader { snapshot, procedures }, state))?;
            return Ok(if found { Next::Row } else { Next::End });
        };
        loop {
            match feeding.progress(plan, &mut state.budget) {
                Progress::GoOn => {}
                Progress::Wait => return Ok(Next::Later),
                Progress::StartOver(later) => {
                    if let Some(later) = later {
                        if feeding.shape == Shape::Whole {
                            *snapshot = with_rows_at(&later, &plan.views, state.time(), &state.budget)?;
                        }
                        *moved_to = Some(later);
                    }
                    state.restart();
                    *cursor = Cursor::new(plan.clone(), state)?;
                    continue;
                }
            }
            let mut host = FeedHost { reader: Reader { snapshot, procedures }, plan, feeding };
            let found = cursor.next(row, &mut Context::new(&mut host, state));
            if !feeding.has_detour() {
                feeding.pin();
                return Ok(match found? {
                    true => Next::Row,
                    false if feeding.is_waiting => Next::Later,
                    false => Next::End,
                });
            }
        }
    }
}

impl Source {
    pub fn compute(&mut self, row: &mut Vec<Value>) -> Result<Next> {
        let Some(running) = &mut self.running else { return self.next_of_backup(row) };
        let started = running.timer.as_mut().and_then(Timer::start);
        let found = running.next(row, &mut self.moved_to);
        let Running { plan, state, snapshot, timer, .. } = &mut **running;
        if let Some((timer, started)) = timer.as_mut().zip(started) {
            timer.stop(started);
        }
        if found == Ok(Next::Row) {
            state.note_shown(row);
        } else if found != Ok(Next::Later) {
            self.summary.plan =
                state.profile.as_ref().map(|profile| plan.physical_tree(&snapshot.graph, Some(profile)));
            self.failed = found.is_err();
            if let Some(timer) = timer.take().filter(|_| found.is_ok()) {
                timer.finish(state);
            }
            self.stop();
        }
        found
    }

    fn next_of_backup(&mut self, row: &mut Vec<Value>) -> Result<Next> {
        let Some(piece) = self.backup.as_mut().and_then(Iterator::next) else { return Ok(Next::End) };
        *row = vec![Value::Bytes(piece?.into())];
        Ok(Next::Row)
    }

    /// Computes a row before it is asked for. Returns whether there was one.
    pub fn buffer_next(&mut self) -> bool {
        let mut row = Vec::new();
        let next = self.compute(&mut row).map(|next| (next == Next::Row).then_some(row)).transpose();
        next.map(|next| self.buffered.push_back(next)).is_some()
    }

    pub fn streamed_feed(&self) -> Option<&Feeding> {
        self.running.as_ref()?.streamed_feed()
    }

    pub fn feeding(&self) -> Option<&Feeding> {
        self.running.as_ref()?.feeding.as_ref()
    }

    pub fn stop(&mut self) {
        self.stop_recording();
        if let Some(Running { cursor, state, .. }) = self.running.take().map(|running| *running) {
            drop(cursor);
            self.summary.note_guesses(&state);
        }
    }

    pub fn stop_recording(&mut self) {
        if let Some(reads) = self.running.as_mut().and_then(|running| running.state.reads.take()) {
            self.reads = Some(reads);
        }
    }
}

impl OpenResult {
    /// Computes rows now, until `most` are waiting. Returns whether all the statement's reads are known then.
    pub fn read_ahead(&self, most: usize) -> bool {
        let mut source = self.0.lock();
        // A streamed feed has recorded its one read.
        while source.streamed_feed().is_none() && source.buffered.len() < most && source.buffer_next() {}
        source.running.as_ref().is_none_or(|running| running.state.reads.is_none())
    }

    /// What it has read so far, or the error among its rows. It records no more.
    pub fn take_reads(&self) -> Result<ReadSet> {
        let mut source = self.0.lock();
        source.stop_recording();
        match source.buffered.back() {
            Some(Err(error)) => Err(error.clone()),
            _ => Ok(source.reads.take().unwrap_or_else(ReadSet::of_transaction)),
        }
    }

    /// Keeps a feed from moving the transaction any more. Returns the commit to which it has moved it.
    pub fn pin(&self) -> Option<Arc<Snapshot>> {
        let mut source = self.0.lock();
        source.running.iter_mut().flat_map(|running| &mut running.feeding).for_each(Feeding::pin);
        source.moved_to.take()
    }

    /// Hands over the reads and the fate of a result that is finished or dropped. Returns whether it is still open.
    pub fn report(&self, reads: Option<&mut ReadSet>, failed: &mut bool) -> bool {
        let mut source = self.0.lock();
        if Arc::strong_count(&self.0) == 1 {
            source.stop();
        }
        if let Some((reads, own)) = reads.zip(source.reads.take()) {
            reads.absorb(own);
        }
        *failed |= source.failed;
        source.running.is_some()
    }
}
