//! Keeps small writes from adding up past the memory limit. A full server takes only those that free something.

use retegraph_storage::{Graph, Result};

use super::MemoryLimit;

/// What tells whether a graph has grown. Unlike a snapshot, it keeps nothing alive.
#[derive(Clone, Copy)]
pub struct GraphSize {
    bytes: usize,
    element_writes: u64,
}

impl GraphSize {
    pub fn of(graph: &Graph) -> Self {
        Self { bytes: graph.size_in_bytes(), element_writes: graph.element_writes() }
    }
}

impl MemoryLimit {
    pub fn check_growth(self, before: GraphSize, after: GraphSize) -> Result<()> {
        // A change of elements that keeps their size can still make a view grow.
        if after.bytes > before.bytes || (after.bytes == before.bytes && after.element_writes != before.element_writes)
        {
            return self.check_room(". The server is full: delete data or views, or raise the limit");
        }
        Ok(())
    }
}
