//! A query that a procedure runs within its caller's statement.
//!
//! It has parameters and tables of its own. The budget, the record of reads and the counters are the caller's, so it is
//! limited, isolated and undone with it.

use std::sync::Arc;

use retegraph_storage::{Code, Error, Graph, Map, Result, Value};

use super::{Context, Cursor, Execution};
use crate::eval::Access;
use crate::plan::gra::Gra;

/// Each level may take the stack of a whole statement.
const MAX_DEPTH: usize = 8;

pub struct NestedQuery {
    plan: Arc<Gra>,
    cursor: Cursor,
    state: Execution,
}

impl NestedQuery {
    pub fn new(plan: Arc<Gra>, parameters: Map, caller: &mut Execution) -> Result<Self> {
        if caller.nesting.depth == MAX_DEPTH {
            let message = format!("Procedures that run a query may nest only {MAX_DEPTH} deep. Does one call itself?");
            return Err(Error::new(Code::ProcedureCallFailed, message));
        }
        caller.budget.spend(16)?;
        let mut state = Execution { parameters, profile: None, ..caller.fork() };
        state.nesting.depth += 1;
        Ok(Self { cursor: Cursor::new(plan.clone(), &state)?, plan, state })
    }

    pub fn next_row(&mut self, cx: &mut Context) -> Result<Option<Vec<Value>>> {
        let access = match &mut cx.access {
            Access::Source(source) => Access::Source(*source),
            Access::Host(host) => Access::Host(&mut **host),
        };
        let mut row = Vec::new();
        cx.state.swap_shared(&mut self.state);
        let found =
            self.cursor.next(&mut row, &mut Context { access, state: &mut self.state, run_subquery: cx.run_subquery });
        cx.state.swap_shared(&mut self.state);
        Ok(found?.then_some(row))
    }

    /// The row under the names of its columns.
    pub fn next_map(&mut self, cx: &mut Context) -> Result<Option<Value>> {
        let Some(row) = self.next_row(cx)? else { return Ok(None) };
        cx.built(self.plan.columns.iter().map(|column| column.name.clone()).zip(row).collect::<Map>().into()).map(Some)
    }
}

impl Context<'_> {
    /// The graph as it is now, for a query that must not see later writes. That query records its own reads.
    pub fn frozen_graph(&self) -> Graph {
        self.source().graph().clone()
    }

    /// See [`Source::writes`](super::Source::writes).
    pub fn writes(&self) -> u64 {
        self.source().writes()
    }

    /// See [`Batcher::is_gone`](super::Batcher::is_gone).
    pub fn is_gone(&mut self, value: &Value) -> bool {
        self.batcher().is_ok_and(|batcher| batcher.is_gone(value))
    }
}
