//! Graph algorithms over the rows of views. One-shot queries and views use the same code, and a query is just a first step.
//!
//! ```text
//! rows with signed counts ──add──▶ Digraph ──a Method fills or repairs──▶ results ──settle──▶ the rows that changed
//! ```
//!
//! A step first puts all its rows into the [`Digraph`], which notes the vertices and arcs that they touch. The [`Method`]
//! then repairs its state around those. Last, each vertex that the repair has touched is compared with the row that was
//! given out for it, so a repair may go back and forth and nobody sees it.
//!
//! Two rules hold for every method:
//!
//! - **Its results follow from the graph alone.** Numbers of vertices and arcs, and the order of adjacency lists, follow
//!   from history. They may shape the state, and never break a tie.
//! - **A repair gets the work of about two fills.** Past that it is given up for a fill. So no batch is much worse than that.

mod components;
mod digraph;
mod distances;
mod least;
mod length;
mod memory;
mod page_rank;
mod partition;
mod search;
mod strong_components;
#[cfg(test)]
mod tests;
mod work;

use retegraph_storage::{Error, Excerpt, Result, Value};

use crate::budget::Budget;
use crate::plan::algorithm::{Algorithm, AlgorithmCall};
use crate::rows::RowBuf;
use digraph::{Digraph, Vertex};
use length::Length;
use memory::{grow, vec_bytes};
use work::{Method, Stop, Work};

/// A step that touches a greater share of the graph gets a fill at once.
const ENTRIES_PER_REPAIRED_ARC: usize = 32;
const MIN_UNREPAIRED_ARCS: usize = 1024;

/// Takes a row of the result or the error in its place, its signed count, and the budget.
pub type Emit<'a> = &'a mut dyn FnMut(Result<&[Value]>, i64, &mut Budget) -> Result<()>;

/// After a failure, which only the budget can cause, it must be thrown away.
pub trait Solver: Send + Sync {
    /// Adds copies of a row of one of the call's views, or takes some back that were added in an earlier step.
    /// Returns the error that stands for a row which is no valid input.
    fn add(&mut self, input: usize, row: &[Value], diff: i64, budget: &mut Budget) -> Result<Option<Error>>;

    /// Ends a step, and gives the changes of the result.
    fn settle(&mut self, budget: &mut Budget, emit: Emit) -> Result<()>;

    /// Its vertices and arcs.
    fn entries(&self) -> usize;

    fn bytes(&self) -> usize;
}

pub fn solver(call: &AlgorithmCall) -> Box<dyn Solver> {
    match call.algorithm {
        Algorithm::Components => Solving::boxed(call, components::Components::default()),
        Algorithm::StrongComponents => Solving::boxed(call, strong_components::StrongComponents::default()),
        Algorithm::Distances => Solving::boxed(call, distances::Distances::default()),
        Algorithm::PageRank(settings) => Solving::boxed(call, page_rank::PageRank::new(settings)),
    }
}

struct Solving<M: Method> {
    call: AlgorithmCall,
    graph: Digraph,
    method: M,
    /// By vertex, the result that was last given out.
    shown: Vec<Option<M::Result>>,
}

impl<M: Method> Solving<M> {
    fn boxed(call: &AlgorithmCall, method: M) -> Box<dyn Solver> {
        Box::new(Self { call: call.clone(), graph: Digraph::default(), method, shown: Vec::new() })
    }

    /// Returns the vertices whose results may have changed, or `None` if any may.
    fn solve(&mut self, budget: &mut Budget) -> Result<Option<Vec<Vertex>>> {
        let most_arcs = MIN_UNREPAIRED_ARCS.max(self.graph.entries() / ENTRIES_PER_REPAIRED_ARC);
        if let Some(changes) = self.graph.changes().filter(|changes| changes.arcs.len() < most_arcs) {
            let mut work = Work::limited(budget, 2 * self.graph.steps_of_walk());
            match self.method.repair(&self.graph, changes, &mut work) {
                Ok(touched) => return Ok(Some(touched)),
                Err(Stop::Interrupted(error)) => return Err(error),
                Err(Stop::TooLong) => {}
            }
        }
        self.fill(budget).map(|()| None)
    }

    fn fill(&mut self, budget: &mut Budget) -> Result<()> {
        match self.method.fill(&self.graph, &mut Work::unlimited(budget)) {
            Err(Stop::Interrupted(error)) => Err(error),
            Err(Stop::TooLong) => unreachable!("a fill has no limit"),
            Ok(()) => Ok(()),
        }
    }

    fn show(&mut self, vertex: Vertex, budget: &mut Budget, emit: Emit) -> Result<()> {
        budget.spend(1)?;
        let now = self.method.result(vertex);
        let before = std::mem::replace(&mut self.shown[vertex as usize], now);
        if before == now && !self.graph.has_respelled() {
            return Ok(());
        }
        let before = before.map(|result| M::row(vertex, result, |vertex| self.graph.former_value(vertex).clone()));
        let now = now.map(|result| M::row(vertex, result, |vertex| self.graph.value(vertex).clone()));
        if before != now {
            let changes: [(Option<Result<RowBuf>>, i64); 2] = [(before, -1), (now, 1)];
            for (row, diff) in changes {
                row.map_or(Ok(()), |row| emit(row.as_deref().map_err(Error::clone), diff, budget))?;
            }
        }
        Ok(())
    }

    /// Gives back the memory of a graph that has lost most of its size. That changes no result.
    fn compact(&mut self, budget: &mut Budget) -> Result<()> {
        self.graph = self.graph.compacted(budget)?;
        self.fill(budget)?;
        self.shown = self.graph.slots().map(|vertex| self.method.result(vertex)).collect();
        self.graph.end_step(budget)
    }

    fn invalid_weight(&self, source: &Value, target: &Value, weight: &Value) -> Error {
        let message = format!(
            "{} needs weights that are numbers from 0 up, but the edge from {} to {} has {}",
            self.call,
            Excerpt(source),
            Excerpt(target),
            Excerpt(weight)
        );
        if weight.as_float().is_some() { Error::argument(message) } else { Error::type_error(message) }
    }
}

impl<M: Method> Solver for Solving<M> {
    fn add(&mut self, input: usize, row: &[Value], diff: i64, budget: &mut Budget) -> Result<Option<Error>> {
        budget.spend(1)?;
        let column = |at: usize| self.call.inputs[input].columns.get(at).map(|column| &row[*column]);
        match (column(0).unwrap_or(&Value::Null), column(1), column(2)) {
            (Value::Null, None | Some(Value::Null), _) => {}
            (source, None, _) => self.graph.add_source(source, diff, budget)?,
            (Value::Null, Some(end), _) | (end, Some(Value::Null), _) => {
                _ = self.graph.add_vertex(end, diff, budget)?
            }
            (source, Some(target), None) => self.graph.add_edge([source, target], None, diff, budget)?,
            (source, Some(target), Some(weight)) => match Length::of(weight) {
                None => return Ok(Some(self.invalid_weight(source, target, weight))),
                weight => self.graph.add_edge([source, target], weight, diff, budget)?,
            },
        }
        Ok(None)
    }

    fn settle(&mut self, budget: &mut Budget, emit: Emit) -> Result<()> {
        self.graph.sort_changes();
        let touched = self.solve(budget)?;
        grow(&mut self.shown, self.graph.slots().len(), None, budget)?;
        // Any row can name a vertex that is now spelled otherwise.
        match touched.filter(|_| !self.graph.has_respelled()) {
            Some(touched) => touched.into_iter().try_for_each(|vertex| self.show(vertex, budget, emit))?,
            None => self.graph.slots().try_for_each(|vertex| self.show(vertex, budget, emit))?,
        }
        self.graph.end_step(budget)?;
        if self.graph.is_sparse() {
            self.compact(budget)?;
        }
        Ok(())
    }

    fn entries(&self) -> usize {
        self.graph.entries()
    }

    fn bytes(&self) -> usize {
        self.graph.bytes() + self.method.bytes() + vec_bytes(&self.shown)
    }
}
