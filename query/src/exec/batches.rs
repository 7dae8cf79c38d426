//! `CALL {…} IN TRANSACTIONS`: runs the body for each row, and commits after each batch.
//!
//! A batch runs as soon as it is full, so only one is held at a time, or one wave of concurrent ones.
//! Its rows pass through the frame, which the operators before this one still rely on.
//! The row that filled the batch is therefore put back afterwards.

use retegraph_storage::{Error, Map, Result, Value};
use retegraph_syntax::ast::OnError;

use super::concurrent_batches::{batches_per_wave, run_wave, thread_count};
use super::pipeline::{Pipeline, Produced, Verdict};
use super::stage::Buffer;
use super::{Context, row_count};
use crate::plan::gra::InTransactions;

#[derive(Default)]
pub struct Batches {
    /// Known once the clause has started.
    sizes: Option<Sizes>,
    input: Buffer,
    /// The full batches that have not run yet.
    wave: Vec<Buffer>,
    output: Buffer,
    last_input: Buffer,
    /// A batch has failed under ON ERROR BREAK.
    is_broken: bool,
}

#[derive(Clone, Copy)]
struct Sizes {
    batch_rows: usize,
    threads: usize,
}

pub enum Outcome {
    /// With the rows that the body has given.
    Committed(Buffer),
    Failed(Error),
    NotStarted,
}

impl Batches {
    pub fn accept(&mut self, call: &InTransactions, frame: &mut [Value], cx: &mut Context) -> Result<Verdict> {
        let Sizes { batch_rows, threads } = self.start(call, frame, cx)?;
        self.input.save(&call.kept, frame);
        if self.input.rows() < batch_rows {
            return Ok(Verdict::Take);
        }
        self.wave.push(std::mem::take(&mut self.input));
        if self.wave.len() < batches_per_wave(threads, batch_rows) {
            return Ok(Verdict::Take);
        }
        self.last_input.save(&call.kept, frame);
        self.run(call, threads, frame, cx).map(|()| Verdict::Open)
    }

    pub fn finish(&mut self, call: &InTransactions, frame: &mut [Value], cx: &mut Context) -> Result<()> {
        let threads = self.start(call, frame, cx)?.threads;
        if self.input.rows() > 0 {
            self.wave.push(std::mem::take(&mut self.input));
        }
        self.run(call, threads, frame, cx)
    }

    pub fn next(&mut self, call: &InTransactions, frame: &mut [Value]) -> Produced {
        let found = self.output.restore(&call.kept, frame) != Produced::Nothing;
        if !found {
            self.last_input.restore(&call.kept, frame);
        }
        found.into()
    }

    fn start(&mut self, call: &InTransactions, frame: &[Value], cx: &mut Context) -> Result<Sizes> {
        if let Some(sizes) = self.sizes {
            return Ok(sizes);
        }
        let batch_rows = row_count(&call.batch_rows.eval(frame, cx)?, "OF … ROWS")?;
        if batch_rows == 0 {
            return Err(Error::argument("A batch of CALL {…} IN TRANSACTIONS must have at least one row"));
        }
        let threads = thread_count(call.concurrency.as_ref().map(|count| count.eval(frame, cx)).transpose()?.as_ref())?;
        // Writes from before the clause must not be lost with a batch that fails.
        cx.batcher()?.commit(None)?;
        Ok(*self.sizes.insert(Sizes { batch_rows, threads }))
    }

    fn run(&mut self, call: &InTransactions, threads: usize, frame: &mut [Value], cx: &mut Context) -> Result<()> {
        let wave = std::mem::take(&mut self.wave);
        let outcomes = match &wave[..] {
            _ if self.is_broken || wave.is_empty() => wave.iter().map(|_| Outcome::NotStarted).collect(),
            [batch] if threads == 1 => vec![run_batch(call, batch, frame, cx)?],
            batches => run_wave(call, batches, threads, frame, cx)?,
        };
        for (inputs, outcome) in wave.into_iter().zip(outcomes) {
            self.pass_on(call, inputs, outcome, frame);
        }
        Ok(())
    }

    fn pass_on(&mut self, call: &InTransactions, inputs: Buffer, outcome: Outcome, frame: &mut [Value]) {
        let failure = if let Outcome::Failed(error) = &outcome { Some(error.message()) } else { None };
        self.is_broken |= failure.is_some() && call.on_error == OnError::Break;
        let committed = matches!(outcome, Outcome::Committed(_));
        let status: Map = [
            ("started", (committed || failure.is_some()).into()),
            ("committed", committed.into()),
            ("transactionId", Value::Null),
            ("errorMessage", failure.into()),
        ]
        .into_iter()
        .collect();
        let padding = if committed { Vec::new() } else { call.body.definitions() };
        let mut rows = match outcome {
            Outcome::Committed(results) if call.returns_rows => results,
            _ => inputs,
        };
        while rows.restore(&call.kept, frame) != Produced::Nothing {
            padding.iter().for_each(|var| frame[var.slot()] = Value::Null);
            call.status.iter().for_each(|var| frame[var.slot()] = status.clone().into());
            self.output.save(&call.kept, frame);
        }
    }
}

/// An error ends the statement.
pub fn run_batch(call: &InTransactions, input: &Buffer, frame: &mut [Value], cx: &mut Context) -> Result<Outcome> {
    match cx.commit_batch(|cx| attempt(call, input.clone(), frame, cx))? {
        Ok(results) => Ok(Outcome::Committed(results)),
        Err(error) if call.on_error == OnError::Fail => Err(error),
        Err(error) => Ok(Outcome::Failed(error)),
    }
}

impl Context<'_> {
    /// Runs `work` as a transaction of its own, and again if that meets another. The inner error has rolled it back, and the
    /// outer one ends the statement.
    pub fn commit_batch<T>(&mut self, mut work: impl FnMut(&mut Self) -> Result<T>) -> Result<Result<T>> {
        let counters = self.state.counters;
        let mut attempt = |cx: &mut Self| {
            cx.state.reads = cx.batcher()?.begin()?;
            let result = work(cx)?;
            let reads = cx.state.reads.take();
            cx.batcher()?.commit(reads).map(|()| result)
        };
        loop {
            let error: Error = match attempt(self) {
                Ok(result) => return Ok(Ok(result)),
                Err(error) => error,
            };
            (self.state.counters, self.state.reads) = (counters, None);
            if !self.batcher()?.roll_back()? {
                return if error.is_interruption() { Err(error) } else { Ok(Err(error)) };
            }
        }
    }
}

/// Returns the rows that the body has given.
fn attempt(call: &InTransactions, mut input: Buffer, frame: &mut [Value], cx: &mut Context) -> Result<Buffer> {
    // What an earlier one has kept would be from another commit.
    let (mut body, mut results) = (Pipeline::default(), Buffer::default());
    while input.restore(&call.kept, frame) != Produced::Nothing {
        let batcher = cx.batcher()?;
        if call.kept.slots(frame.len()).any(|slot| batcher.is_gone(&frame[slot])) {
            continue;
        }
        body.for_each(&call.body, frame, cx, |row| {
            if call.returns_rows {
                results.save(&call.kept, row)
            }
        })?;
    }
    Ok(results)
}
