//! What an algorithm must provide, and how it pays for its time.

use retegraph_storage::{Error, Result, Value};

use super::digraph::{Changes, Digraph, Vertex};
use crate::budget::Budget;
use crate::rows::RowBuf;

/// On a small graph a repair is never given up.
const MIN_STEPS: usize = 1024;

pub trait Method: Send + Sync + 'static {
    /// What a vertex's row is made of.
    type Result: Copy + PartialEq + Send + Sync;

    /// Forgets its state, whatever that is, and works it out for the whole graph.
    fn fill(&mut self, graph: &Digraph, work: &mut Work) -> Step<()>;

    /// Returns the vertices whose results may have changed, perhaps several times each.
    fn repair(&mut self, graph: &Digraph, changes: &Changes, work: &mut Work) -> Step<Vec<Vertex>>;

    /// `None` for one that has no row.
    fn result(&self, vertex: Vertex) -> Option<Self::Result>;

    fn row(vertex: Vertex, result: Self::Result, value: impl Fn(Vertex) -> Value) -> Result<RowBuf>;

    fn bytes(&self) -> usize;
}

#[derive(Debug)]
pub enum Stop {
    Interrupted(Error),
    /// A fill is the quicker way.
    TooLong,
}

pub type Step<T> = std::result::Result<T, Stop>;

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Interrupted(error)
    }
}

/// A step is a look at one vertex or arc.
pub struct Work<'a> {
    pub budget: &'a mut Budget,
    steps_left: usize,
}

impl<'a> Work<'a> {
    pub fn limited(budget: &'a mut Budget, steps: usize) -> Self {
        Self { budget, steps_left: steps.max(MIN_STEPS) }
    }

    pub fn unlimited(budget: &'a mut Budget) -> Self {
        Self::limited(budget, usize::MAX)
    }

    #[inline]
    pub fn step(&mut self) -> Step<()> {
        let Some(left) = self.steps_left.checked_sub(1) else { return Err(Stop::TooLong) };
        self.steps_left = left;
        Ok(self.budget.spend(1)?)
    }

    pub fn steps_left(&self) -> usize {
        self.steps_left
    }
}
