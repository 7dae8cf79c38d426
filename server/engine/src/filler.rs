//! The threads that fill the views after a start. They end when no view is pending.
//!
//! Each fills one view at a time on the newest commit, apart from the network, as CREATE VIEW does. One more has the
//! finished views attached while no writer does that in passing.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use retegraph_ivm::STACK_BYTES;
use retegraph_storage::{CORES, Code, Error, Result, Text};

use crate::commit::CommitPath;
use crate::snapshot::{Snapshot, View};
use crate::views::{Prefilled, with_rows};

/// Attaching a view replaces the stand-ins of all views above it, so views that end in quick succession go together.
const SHORTEST_REST: Duration = Duration::from_millis(2);
const LONGEST_REST: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Fillers(Mutex<Vec<JoinHandle<()>>>);

impl Fillers {
    pub fn start(&self, commits: &Arc<CommitPath>) -> std::io::Result<()> {
        if commits.fills.is_over() {
            return Ok(());
        }
        // Half of them are for views that a statement asks for while every core has a fill.
        let fillers = commits.newest().views.len().min(2 * *CORES);
        for work in std::iter::repeat_n(fill_views as fn(&CommitPath), fillers).chain([attach_views as fn(&CommitPath)])
        {
            let commits = commits.clone();
            let builder = std::thread::Builder::new().name("view-fill".into()).stack_size(STACK_BYTES);
            self.0.lock().push(builder.spawn(move || work(&commits))?);
        }
        Ok(())
    }

    /// The queue must have been stopped.
    pub fn join(&self) {
        for thread in self.0.lock().drain(..) {
            let _ = thread.join();
        }
    }
}

fn fill_views(commits: &CommitPath) {
    while let Some((name, view)) = commits.fills.next_job() {
        // Statements wait for the job, so even a panic must end it.
        let outcome = catch_unwind(AssertUnwindSafe(|| fill(commits, &name, &view)));
        commits.fills.finish(&name, outcome.unwrap_or_else(|_| Err(Error::new(Code::Internal, "an internal error"))));
    }
}

/// Leaves the rows that it has passed through with the view, for the readers of those commits.
fn fill(commits: &CommitPath, name: &Text, view: &View) -> Result<Option<Prefilled>> {
    let pending = view.pending().expect("only pending views have jobs");
    pending.started.get_or_init(Instant::now);
    let budget = commits.fills.budget_of_job(name.clone(), pending.clone());
    let sources = &view.plan.sources;
    let snapshot = commits.newest_with_losses();
    if snapshot.views.get(name) != Some(view) {
        return Ok(None);
    }
    let remember = |prefilled: &Prefilled, snapshot: &Snapshot| match prefilled.rows().outage() {
        Some(cause) => Err(cause.clone()),
        None => {
            pending.remember(&snapshot.tables[name], prefilled.rows());
            Ok(())
        }
    };
    let snapshot = with_rows(&snapshot, sources, &budget)?;
    if let Some(cause) = sources.iter().find_map(|source| snapshot.failure(source)) {
        return Err(cause.clone());
    }
    let mut prefilled = Prefilled::on(name, view.plan.clone(), None, &snapshot, &budget)?;
    remember(&prefilled, &snapshot)?;
    drop(snapshot);
    for _ in 0..Prefilled::MAX_ROUNDS {
        let newest = commits.newest_with_losses();
        if newest.views.get(name) != Some(view) {
            return Ok(None);
        }
        if !sources.iter().all(|source| newest.has_known_rows(source)) {
            break;
        }
        let is_close = prefilled.follow(&*with_rows(&newest, sources, &budget)?, &budget)?;
        remember(&prefilled, &newest)?;
        if is_close {
            break;
        }
    }
    Ok(Some(prefilled))
}

fn attach_views(commits: &CommitPath) {
    while commits.fills.wait_for_finished() {
        let started = Instant::now();
        commits.attach_filled_if_idle();
        std::thread::sleep((4 * started.elapsed()).clamp(SHORTEST_REST, LONGEST_REST));
    }
    commits.fills.limits().memory.trim_when_idle();
}
