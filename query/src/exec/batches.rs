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
        cx.sink()?.commit_batch()?;
        Ok(*self.batch_rows.insert(batch_rows))
    }

    fn run_batch(&mut self, call: &InTransactions, frame: &mut [Value], cx: &mut Context) -> Result<()> {
        let (mut results, mut inputs) = (Buffer::default(), Buffer::default());
        let (started, counters) = (!self.is_broken, cx.state.counters);
        let mut outcome = Ok(());
        while self.input.restore(&call.kept, frame) != Produced::Nothing {
            inputs.save(&call.kept, frame);
            if started && outcome.is_ok() {
                outcome = self.body.for_each(&call.body, frame, cx, |row| {
                    if call.returns_rows {
                        results.save(&call.kept, row)
                    }
                });
            }
        }
        let failure = outcome.and_then(|()| if started { cx.sink()?.commit_batch() } else { Ok(()) }).err();
        if let Some(error) = &failure {
            if call.on_error == OnError::Fail || error.is_interruption() {
                return Err(error.clone());
            }
            cx.sink()?.roll_back_batch()?;
            (cx.state.counters, self.is_broken) = (counters, call.on_error == OnError::Break);
        }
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
