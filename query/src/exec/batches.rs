//! `CALL {…} IN TRANSACTIONS`: runs the body for each row, and commits after each batch.

use retegraph_storage::{Error, Map, Result, Value};
use retegraph_syntax::ast::OnError;

use super::pipeline::Pipeline;
use super::stage::Buffer;
use super::{Context, row_count};
use crate::gra::InTransactions;

/// Returns the clause's rows.
pub fn run(
    call: &InTransactions,
    input: &mut Buffer,
    body: &mut Pipeline,
    frame: &mut [Value],
    cx: &mut Context,
) -> Result<Buffer> {
    let batch_rows = row_count(&call.batch_rows.eval(frame, cx)?, "OF … ROWS")?;
    if batch_rows == 0 {
        return Err(Error::argument("A batch of CALL {…} IN TRANSACTIONS must have at least one row"));
    }
    // Writes from before the clause must not be lost with a batch that fails.
    cx.host.commit_batch()?;
    let (mut output, mut broken) = (Buffer::default(), false);
    while input.rows() > 0 {
        let (mut results, mut inputs) = (Buffer::default(), Buffer::default());
        let (started, counters) = (!broken, cx.state.counters);
        let mut outcome = Ok(());
        for _ in 0..batch_rows.min(input.rows()) {
            input.restore(&call.kept, frame);
            inputs.save(&call.kept, frame);
            if started && outcome.is_ok() {
                outcome = body.for_each(&call.body, frame, cx, |row| {
                    if call.returns_rows {
                        results.save(&call.kept, row)
                    }
                });
            }
        }
        let failure = outcome.and_then(|()| if started { cx.host.commit_batch() } else { Ok(()) }).err();
        if let Some(error) = &failure {
            if call.on_error == OnError::Fail || error.is_interruption() {
                return Err(error.clone());
            }
            cx.host.roll_back_batch()?;
            (cx.state.counters, broken) = (counters, call.on_error == OnError::Break);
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
        while rows.rows() > 0 {
            rows.restore(&call.kept, frame);
            padding.iter().for_each(|var| frame[var.slot()] = Value::Null);
            call.status.iter().for_each(|var| frame[var.slot()] = status.clone().into());
            output.save(&call.kept, frame);
        }
    }
    Ok(output)
}
