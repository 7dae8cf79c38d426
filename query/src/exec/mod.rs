//! One-shot execution of a GRA plan.
//!
//! All operators work on one frame, which has a slot for each variable, so a row is never copied on its way.
//! Their state owns its data and borrows nothing from the graph. A [`Cursor`] can therefore rest between two
//! PULLs without holding a thread, and a write can change the graph between two rows.

mod batches;
mod context;
mod grouping;
mod load_csv;
mod match_order;
mod pipeline;
mod shortcut;
mod sort;
mod stage;
mod unwind;
mod update;
mod view_probe;
mod view_scan;
mod view_seek;

use std::sync::Arc;

use retegraph_storage::{Code, Error, Result, Value};

pub use context::{Budget, Context, Counters, Execution, Fed, Host};
pub use load_csv::{CsvRows, Files};
pub use match_order::MatchOrder;
use pipeline::Pipeline;
pub use unwind::unwound;
pub use update::storable;
pub(crate) use view_scan::FIRST_RACE_ROWS;

use crate::expr::Expr;
use crate::gra::{Gra, Subquery};

/// Produces a query's rows one at a time.
pub struct Cursor {
    query: Arc<Gra>,
    pipeline: Pipeline,
    frame: Vec<Value>,
}

impl Cursor {
    pub fn new(query: Arc<Gra>, state: &Execution) -> Result<Self> {
        let missing: Vec<&str> = query
            .parameters
            .iter()
            .map(|name| name.as_str())
            .filter(|name| state.parameters.get(name).is_none())
            .collect();
        if !missing.is_empty() {
            return Err(Error::new(Code::ParameterMissing, format!("Expected parameter(s): {}", missing.join(", "))));
        }
        Ok(Self { frame: vec![Value::Null; query.variables.count()], pipeline: Pipeline::default(), query })
    }

    /// Starts over, with `inputs` as the values of the first variables.
    pub fn restart_with(&mut self, inputs: &[Value]) {
        self.frame.fill(Value::Null);
        self.frame[..inputs.len()].clone_from_slice(inputs);
        self.pipeline.restart();
    }

    /// Fills `row` with the next row, if there is one. A query without RETURN has none.
    /// After the host has said [`Fed::Later`], there may be more rows on a later call.
    pub fn next(&mut self, row: &mut Vec<Value>, cx: &mut Context) -> Result<bool> {
        while self.pipeline.next(&self.query.plan, &mut self.frame, cx)? {
            if !self.query.outputs.is_empty() {
                row.clear();
                row.extend(self.query.outputs.iter().map(|var| self.frame[var.slot()].clone()));
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl Subquery {
    pub(crate) fn eval(&self, imports: &[Expr], row: &[Value], cx: &mut Context) -> Result<Value> {
        let mut frame = vec![Value::Null; self.frame_size];
        for (var, value) in self.imports.iter().zip(imports) {
            frame[var.slot()] = value.eval(row, cx)?;
        }
        let found = Pipeline::default().next(&self.plan, &mut frame, cx)?;
        Ok(self.result.map_or(found.into(), |result| std::mem::take(&mut frame[result.slot()])))
    }
}

/// The value of a SKIP or LIMIT. JavaScript sends every number as a float, so a whole one from a parameter is
/// a likely slip, and the error says how to mend it.
pub fn row_count(value: &Value, clause: &str) -> Result<usize> {
    value.as_int().and_then(|count| usize::try_from(count).ok()).ok_or_else(|| {
        let hint = if matches!(value, Value::Float(_)) { " (toInteger() converts a float)" } else { "" };
        Error::new(
            Code::SyntaxError,
            format!("Invalid input {value} for {clause}: it must be a non-negative integer{hint}"),
        )
    })
}
