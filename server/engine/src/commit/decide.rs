//! Decides whether a branch may be committed.

use retegraph_query::functions::Clock;
use retegraph_storage::Result;

use super::triggers;
use crate::branch::{OpenBranch, Updated};
use crate::constraints;
use crate::limits::{GraphSize, MemoryLimit};
use crate::snapshot::Snapshot;
use crate::times::WriteTimes;

/// A branch that may be committed, and takes no more writes.
pub struct Decided<'a>(Updated<'a>);

/// Fires the triggers, and then checks what must hold at a commit.
pub fn decide<'a>(
    branch: OpenBranch<'a>,
    clock: Clock,
    memory: MemoryLimit,
    times: &mut WriteTimes,
) -> Result<Decided<'a>> {
    let branch = branch.update_views_for_commit()?;
    if !branch.has_writes() {
        return Ok(Decided(branch));
    }
    // A trigger's query and the views that it reads must agree on the time.
    let clock = Clock { statement: clock.statement.max(branch.snapshot().graph.time().into()), ..clock };
    let mut branch = triggers::fire_all(branch, clock, &mut times.triggers)?;
    branch.check_deleted_nodes()?;
    constraints::check_existence(&branch.base().graph, &branch.snapshot().graph)?;
    constraints::check_changed_views(branch.snapshot(), branch.base())?;
    memory.check_growth(GraphSize::of(&branch.base().graph), GraphSize::of(&branch.snapshot().graph))?;
    branch.update_held_back_views()?;
    Ok(Decided(branch))
}

impl<'a> Decided<'a> {
    /// For a branch that changes no data.
    pub fn already(branch: Updated<'a>) -> Self {
        Self(branch)
    }

    /// The commit that it stands on, and what it makes of that.
    pub fn before_and_after(&self) -> [&Snapshot; 2] {
        [self.0.base(), self.0.snapshot()]
    }

    pub(super) fn into_branch(self) -> Updated<'a> {
        self.0
    }
}
