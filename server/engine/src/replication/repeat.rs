//! Commits what another database has committed. No trigger fires and no constraint is checked, since that has been done.

use std::sync::Arc;

use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Error, Graph, LoggedCommit, Result};

use crate::commit::{CommitPath, Installed};
use crate::limits::Limits;
use crate::schema::triggers;
use crate::snapshot::{Snapshot, Triggers};
use crate::transaction::Services;
use crate::views::pending_among;

/// Views make one move for so many commits, unless a feed needs each.
const COMMITS_PER_MOVE: usize = 1024;

/// Returns when readers see them all.
pub fn repeat(services: &Services, logged: Vec<LoggedCommit>) -> Result<()> {
    let commits = &services.commits;
    let (mut logged, mut installed) = (logged.into_iter().peekable(), None);
    let mut outcome = Ok(());
    for step in 1.. {
        let count = if commits.feeds.has_followed_view() { 1 } else { COMMITS_PER_MOVE };
        if logged.peek().is_none() || outcome.is_err() {
            break;
        }
        outcome = install(services, logged.by_ref().take(count).collect()).map(|last| installed = Some(last));
        // Each snapshot that waits to be published holds pages of its own.
        if step % 256 == 0 {
            installed.take().map(|last| commits.publish(last)).transpose()?;
        }
    }
    installed.map(|last| commits.publish(last)).transpose()?;
    outcome
}

fn install(Services { commits, compiler, options, .. }: &Services, logged: Vec<LoggedCommit>) -> Result<Installed> {
    let budget = Limits::of_memory(options.memory_limit()).into_budget();
    if !commits.fills.is_over() {
        let head = commits.head();
        // New views and rules may stand on any view.
        if !Arc::ptr_eq(after(&logged, &head)?.catalog(), head.graph.catalog()) {
            wait_for_start(commits)?;
        }
    }
    commits.install_alone(budget, |branch, head| {
        let graph = after(&logged, branch.branch.base())?;
        let mut branch = branch.replace_graph(graph, |graph, known| compiler.views_of(graph, known))?;
        if !Arc::ptr_eq(branch.snapshot().graph.catalog(), branch.base().graph.catalog()) {
            branch.set_triggers(triggers::compile_missing(branch.snapshot(), Triggers::new())?);
        }
        commits.install_repeated(branch, logged, head)
    })
}

fn after(logged: &[LoggedCommit], before: &Snapshot) -> Result<Graph> {
    let (mut version, mut graph) = (before.version, before.graph.clone());
    for commit in logged {
        if commit.previous_version != version || commit.version <= version {
            return Err(Error::new(
                Code::Storage,
                format!("Commit {} does not follow commit {version}", commit.version),
            ));
        }
        commit.patch.apply(&mut graph)?;
        version = commit.version;
    }
    Ok(graph)
}

/// Returns once the views have their first rows after the start.
pub fn wait_for_start(commits: &CommitPath) -> Result<()> {
    if !commits.fills.is_over() {
        let newest = commits.newest();
        commits.fills.wait_for(&pending_among(&newest.views, newest.views.keys()), &mut Budget::default())?;
        commits.attach_filled_if_idle();
    }
    Ok(())
}
