//! Full-text and vector indexes.
//!
//! No writer touches them, and nothing of them is stored. An index is right for some graph, which it holds. A search
//! compares that graph with its own and makes up for the difference. So it agrees with its snapshot and with its own
//! writes, and a rollback or a crash leaves nothing to undo. The [indexer](crate::indexer) keeps the difference small.

mod fulltext;
pub mod settings;
mod subject;
mod vector;

use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Error, Graph, Result, SearchDefinition, SearchKind};

pub use fulltext::{ANALYZERS, Analyzer, search as search_text};
use subject::Subject;
pub use vector::search as search_vector;

/// An index that is behind by more elements counts as populating.
const LARGE_BACKLOG: usize = 4096;

/// Ordered best first, and then by id.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Hit(u64);

impl Hit {
    /// No score is negative.
    fn new(id: u32, score: f32) -> Self {
        Self(u64::from(!score.to_bits()) << 32 | u64::from(id))
    }

    pub fn id(self) -> u32 {
        self.0 as u32
    }

    pub fn score(self) -> f32 {
        f32::from_bits(!(self.0 >> 32) as u32)
    }
}

fn best(mut hits: Vec<Hit>, count: usize) -> Vec<Hit> {
    if count < hits.len() {
        hits.select_nth_unstable(count);
        hits.truncate(count);
    }
    hits.sort_unstable();
    hits
}

fn refusal(message: impl Into<String>) -> Error {
    Error::new(Code::ProcedureCallFailed, message.into())
}

fn wait_for<'a>(turn: &'a Mutex<()>, budget: &mut Budget) -> Result<MutexGuard<'a, ()>> {
    loop {
        match turn.try_lock_for(Duration::from_millis(20)) {
            Some(turn) => return Ok(turn),
            None => budget.check()?,
        }
    }
}

/// Takes a step towards the newest graph. Returns whether more is left to do.
pub fn follow(index: &SearchDefinition, graph: &Graph, budget: &mut Budget) -> Result<bool> {
    match index.kind {
        SearchKind::Fulltext { .. } => fulltext::follow(index, graph, budget),
        SearchKind::Vector(settings) => vector::follow(index, settings, graph, budget),
    }
}

/// Returns when a search of this graph has next to nothing to make up for.
pub fn catch_up(index: &SearchDefinition, graph: &Graph, budget: &mut Budget) -> Result<()> {
    match index.kind {
        SearchKind::Fulltext { .. } => fulltext::catch_up(index, graph, budget),
        SearchKind::Vector(settings) => vector::catch_up(index, settings, graph, budget),
    }
}

/// The share of the elements that the index has, unless it lacks only a few.
pub fn progress(index: &SearchDefinition, graph: &Graph) -> Option<f64> {
    let backlog = match index.kind {
        SearchKind::Fulltext { .. } => fulltext::backlog(index, graph),
        SearchKind::Vector(_) => vector::backlog(index, graph),
    };
    (backlog > LARGE_BACKLOG).then(|| 1.0 - backlog as f64 / Subject::new(index, graph).count().max(backlog) as f64)
}
