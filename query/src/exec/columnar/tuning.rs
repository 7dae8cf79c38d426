//! The sizes by which work is cut up. Tests change them, so that small graphs take the paths of large ones.

use std::cell::Cell;

use retegraph_storage::{CORES, Entity, Graph};

/// With so many nodes, setting batches up costs as much again: they start with a pass over the chunks of each label.
const NODES_PER_SETUP: f64 = 1e6;

#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// A query that is estimated to look at fewer rows goes row by row.
    pub min_work: f64,
    /// The rows that one morsel is to look at.
    pub morsel_work: usize,
    /// A batch's columns should stay in the first or second cache.
    pub batch_rows: usize,
    pub threads: usize,
}

thread_local! {
    static CHOSEN: Cell<Option<Tuning>> = const { Cell::new(None) };
}

impl Default for Tuning {
    fn default() -> Self {
        Self { min_work: 16_384.0, morsel_work: 131_072, batch_rows: 1024, threads: *CORES }
    }
}

impl Tuning {
    pub(super) fn current() -> Self {
        CHOSEN.get().unwrap_or_default()
    }

    /// The least work for which batches pay on this graph.
    pub(crate) fn threshold(&self, graph: &Graph) -> f64 {
        self.min_work * (1.0 + f64::from(graph.id_bound(Entity::Node)) / NODES_PER_SETUP)
    }

    /// Applies to what this thread starts during `work`.
    pub fn during<T>(self, work: impl FnOnce() -> T) -> T {
        let outer = CHOSEN.replace(Some(self));
        let result = work();
        CHOSEN.set(outer);
        result
    }
}
