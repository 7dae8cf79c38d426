//! The thread that adds the keys which misses have queued, and keeps views with parameters near the newest commit.
//!
//! A miss wakes it, and writers do not. Nothing depends on it: without it, reads are answered by their queries.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use retegraph_query::exec::Budget;

use crate::background::BackgroundThread;
use crate::commit::CommitPath;
use crate::keyed::{Keyed, Roster};

const INTERVAL: Duration = Duration::from_millis(100);

pub fn start(thread: &BackgroundThread, commits: &Arc<CommitPath>, roster: &Arc<Roster>) -> std::io::Result<()> {
    let (commits, own_roster) = (commits.clone(), roster.clone());
    thread.start("view-keys", &roster.keeper, move || run(&commits, &own_roster))
}

fn run(commits: &CommitPath, roster: &Roster) {
    while !commits.fills.is_stopped() {
        match pass(commits, roster) {
            Outlook::MoreKeys => {}
            Outlook::OnlyChanges => std::thread::park_timeout(INTERVAL),
            Outlook::Nothing => std::thread::park(),
        }
    }
}

/// What there may be to do after a pass.
#[derive(PartialEq, Eq)]
pub enum Outlook {
    MoreKeys,
    OnlyChanges,
    Nothing,
}

/// Gives each view one turn.
pub fn pass(commits: &CommitPath, roster: &Roster) -> Outlook {
    let views = roster.views();
    let mut outlook = if views.is_empty() { Outlook::Nothing } else { Outlook::OnlyChanges };
    for view in views.iter().take_while(|_| !commits.fills.is_stopped()) {
        if tend(view, commits) && view.has_due_keys() {
            outlook = Outlook::MoreKeys;
        }
    }
    outlook
}

/// It stops at the memory limit itself, beyond which writers are refused. A turn that fails has dropped the view's keys.
fn tend(view: &Keyed, commits: &CommitPath) -> bool {
    let mut limits = commits.fills.limits();
    if limits.memory.check_room("").is_err() {
        view.clear();
        return false;
    }
    limits.memory = limits.memory.sparing_caches();
    let (memory, limits) = (limits.memory, limits.into_budget());
    let budget = Budget::admitting(move |bytes| limits.clone().admit(bytes).and_then(|()| memory.check_room("")));
    matches!(catch_unwind(AssertUnwindSafe(|| view.tend(&commits.newest(), &budget))), Ok(Ok(true)))
}
