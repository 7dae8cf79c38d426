//! `CALL {…} IN TRANSACTIONS`: runs the body for each row, and commits after each batch.
//!
//! A batch runs as soon as it is full, so only one is held at a time. Its rows pass through the frame, which the
//! operators before this one still rely on. The row that filled the batch is therefore put back afterwards.

use retegraph_storage::{Error, Map, Result, Value};
use retegraph_syntax::ast::OnError;

use super::pipeline::{Pipeline, Produced, Verdict};
use super::stage::Buffer;
use super::{Context, row_count};
use crate::plan::gra::InTransactions;

#[derive(Default)]
pub struct Batches {
    /// Known once the clause has started.
    batch_rows: Option<usize>,
    body: Pipeline,
    input: Buffer,
    output: Buffer,
    last_input: Buffer,
    /// A batch has failed under ON ERROR BREAK.
    is_broken: bool,
}

impl Batches {
    pub fn accept(&mut self, call: &InTransactions, frame: &mut [Value], cx: &mut Context) -> Result<Verdict> {
        let batch_rows = self.start(call, frame, cx)?;
        self.input.save(&call.kept, frame);
        if self.input.rows() < batch_rows {
            return Ok(Verdict::Take);
        }
        self.last_input.save(&call.kept, frame);
        self.run_batch(call, frame, cx).map(|()| Verdict::Open)
    }

    pub fn finish(&mut self, call: &InTransactions, frame: &mut [Value], cx: &mut Context) -> Result<()> {
        self.start(call, frame, cx)?;
        if self.input.rows() > 0 { self.run_batch(call, frame, cx) } else { Ok(()) }
    }

    pub fn next(&mut self, call: &InTransactions, frame: &mut [Value]) -> Produced {
        let found = self.output.restore(&call.kept, frame) != Produced::Nothing;
        if !found {
            self.last_input.restore(&call.kept, frame);
        }
        found.into()
    }

    fn start(&mut self, call: &InTransactions, frame: &[Value], cx: &mut Context) -> Result<usize> {
        if let Some(batch_rows) = self.batch_rows {
            return Ok(batch_rows);
        }
        let batch_rows = row_count(&call.batch_rows.eval(frame, cx)?, "OF … ROWS")?;
        if batch_rows == 0 {
            return Err(Error::argument("A batch of CALL {…} IN TRANSACTIONS must have at least one row"));
        }
        // Writes from before the clause must not be lost with a batch that fails.
        cx.batcher()?.commit(None)?;
        Ok(*self.batch_rows.insert(batch_rows))
    }

    /// Returns the rows that the body has given, once they are committed.
    fn attempt(&mut self, call: &InTransactions, frame: &mut [Value], cx: &mut Context) -> Result<Buffer> {
        cx.state.reads = cx.batcher()?.begin()?;
        // What it has kept is from another commit.
        self.body = Pipeline::default();
        let (mut results, mut input) = (Buffer::default(), self.input.clone());
        while input.restore(&call.kept, frame) != Produced::Nothing {
            let batcher = cx.batcher()?;
            if call.kept.slots(frame.len()).any(|slot| batcher.is_gone(&frame[slot])) {
                continue;
            }
            self.body.for_each(&call.body, frame, cx, |row| {
                if call.returns_rows {
                    results.save(&call.kept, row)
                }
            })?;
        }
        let reads = cx.state.reads.take();
        cx.batcher()?.commit(reads).map(|()| results)
    }

    /// The outer error ends the statement, and the inner one only the batch.
    fn commit(&mut self, call: &InTransactions, frame: &mut [Value], cx: &mut Context) -> Result<Result<Buffer>> {
        let counters = cx.state.counters;
        loop {
            let error = match self.attempt(call, frame, cx) {
                Ok(results) => return Ok(Ok(results)),
                Err(error) => error,
            };
            (cx.state.counters, cx.state.reads) = (counters, None);
            if !cx.batcher()?.roll_back()? {
                return if call.on_error == OnError::Fail || error.is_interruption() {
                    Err(error)
                } else {
                    Ok(Err(error))
                };
            }
        }
    }

    fn run_batch(&mut self, call: &InTransactions, frame: &mut [Value], cx: &mut Context) -> Result<()> {
        let started = !self.is_broken;
        let (mut results, failure) = match if started { self.commit(call, frame, cx)? } else { Ok(Buffer::default()) } {
            Ok(results) => (results, None),
            Err(error) => (Buffer::default(), Some(error)),
        };
        self.is_broken |= failure.is_some() && call.on_error == OnError::Break;
        let mut inputs = std::mem::take(&mut self.input);
        let committed = started && failure.is_none();
        let status: Map = [
            ("started", started.into()),
            ("committed", committed.into()),
            ("transactionId", Value::Null),
            ("errorMessage", failure.as_ref().map(Error::message).into()),
        ]
        .into_iter()
        .collect();
        let padding = if committed { Vec::new() } else { call.body.definitions() };
        let rows = if committed && call.returns_rows { &mut results } else { &mut inputs };
        while rows.restore(&call.kept, frame) != Produced::Nothing {
            padding.iter().for_each(|var| frame[var.slot()] = Value::Null);
            call.status.iter().for_each(|var| frame[var.slot()] = status.clone().into());
            self.output.save(&call.kept, frame);
        }
        Ok(())
    }
}
