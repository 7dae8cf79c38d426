//! One-shot execution of a GRA plan.
//!
//! All operators work on one frame, which has a slot for each variable, so a row is never copied on its way.
//! Their state owns its data and borrows nothing from the graph. A [`Cursor`] can therefore rest between two
//! PULLs without holding a thread, and a write can change the graph between two rows.

mod algorithm;
mod batches;
pub mod columnar;
mod concurrent_batches;
mod grouping;
mod index_order;
mod index_walk;
mod load_csv;
mod match_order;
mod nested;
mod pipeline;
mod replay;
mod shortcut;
mod skipped;
mod sort;
mod stage;
mod unwind;
mod update;
mod view_key;
mod view_probe;
mod view_scan;
mod view_seek;

use std::sync::Arc;

use retegraph_storage::{Code, Error, Excerpt, Graph, Result, Value};

pub use nested::NestedQuery;
use pipeline::Pipeline;
pub use update::storable;
pub use view_key::key_of;
pub(crate) use view_scan::FIRST_RACE_ROWS;

pub use crate::budget::Budget;
use crate::eval::Access;
pub use crate::eval::{
    Answer, Batcher, Context, Counters, CsvRows, Execution, Fed, Files, Host, LentRows, MatchOrder, Sink, SkippedQuery,
    Source, ViewRead, automatic_view_name, is_automatic_view_name, no_such_view, no_such_view_among, unwound,
};
use crate::plan::expr::Expr;
use crate::plan::gra::{Gra, SortAndTop, Subquery};

impl<'a> Context<'a> {
    pub fn new(host: &'a mut dyn Host, state: &'a mut Execution) -> Self {
        Self { access: Access::Host(host), state, run_subquery }
    }

    /// For what neither writes nor calls a procedure.
    pub fn reading(source: &'a dyn Source, state: &'a mut Execution) -> Self {
        Self { access: Access::Source(source), state, run_subquery }
    }
}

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
        Ok(Self {
            frame: vec![Value::Null; query.variables.count()],
            pipeline: Pipeline::of_query(query.clone()),
            query,
        })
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
                cx.state.budget.spend_bytes(self.query.outputs.len() * size_of::<Value>())?;
                row.clear();
                row.extend(self.query.outputs.iter().map(|var| self.frame[var.slot()].clone()));
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn run_subquery(subquery: &Subquery, imports: &[Expr], row: &[Value], cx: &mut Context) -> Result<Value> {
    let mut frame = vec![Value::Null; subquery.frame_size];
    for (var, value) in subquery.imports.iter().zip(imports) {
        frame[var.slot()] = value.eval(row, cx)?;
    }
    let found = Pipeline::default().next(&subquery.plan, &mut frame, cx)?;
    Ok(subquery.result.map_or(found.into(), |result| std::mem::take(&mut frame[result.slot()])))
}

/// The positions of the rows that pass, where SKIP and LIMIT are constants.
pub(crate) fn constant_window(top: &SortAndTop, budget: Budget) -> Result<std::ops::Range<usize>> {
    top.window(&[], &mut Context::reading(&Graph::default(), &mut Execution::new(budget)))
}

/// The value of a SKIP or LIMIT. JavaScript sends every number as a float, so a whole one from a parameter is
/// a likely slip, and the error says how to mend it.
pub fn row_count(value: &Value, clause: &str) -> Result<usize> {
    value.as_int().and_then(|count| usize::try_from(count).ok()).ok_or_else(|| {
        let hint = if matches!(value, Value::Float(_)) { " (toInteger() converts a float)" } else { "" };
        Error::new(
            Code::SyntaxError,
            format!("Invalid input {} for {clause}: it must be a non-negative integer{hint}", Excerpt(value)),
        )
    })
}
