//! The three parts of a write, for the tests of their laws. This may change in any release.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use retegraph_query::exec::columnar::Tuning;
use retegraph_query::exec::{Budget, Execution};
use retegraph_query::functions::Clock;
use retegraph_storage::{LoggedCommit, Result};

use crate::branch::Branch;
use crate::claims::{Claimant, Role};
pub use crate::commit::Commit;
use crate::commit::Holder;
use crate::replication::{repeat, wait_for_start};
use crate::snapshot::Snapshot;
use crate::transaction::write::Write;
use crate::transaction::writing::{Surroundings, Writing};
use crate::transaction::{Extent, Services};
use crate::views::Pace;
use crate::{Database, Options, Rows, WriteTimes, keeper};

/// `observer` gets each commit as it is installed.
pub fn observe_commits(database: &Database, observer: impl Fn(&Arc<Commit>) + Send + Sync + 'static) {
    database.0.commits.observe(Box::new(observer));
}

/// Returns once no view is being filled in the background.
pub fn wait_for_views(database: &Database) -> Result<()> {
    let commits = &database.0.commits;
    wait_for_start(commits)?;
    let is_pending = |snapshot: &Snapshot| snapshot.views.keys().any(|view| snapshot.is_filling(view));
    commits.wait_while(is_pending, &mut Budget::default()).map(drop)
}

/// Returns once the deadlines that the clock has passed are committed, or fails as their triggers do.
pub fn tick(database: &Database) -> Result<()> {
    wait_for_start(&database.0.commits)?;
    database.0.ticker.tick_if_due()
}

/// Returns once the keys that misses have queued are kept, or have been refused.
pub fn add_queued_keys(database: &Database) {
    while keeper::pass(&database.0.commits, &database.0.compiler.roster) == keeper::Outlook::MoreKeys {}
}

/// Gives a view with parameters so much memory, until the database is closed. Keys leave at once if they must.
pub fn set_max_memory(database: &Database, view: &str, bytes: u64) {
    let Services { commits, procedures, .. } = &*database.0;
    procedures.with_automatic_views(&commits.newest()).keyed(view).inspect(|keyed| keyed.set_max_bytes(bytes));
    add_queued_keys(database);
}

/// From now on each read counts as if it took this long, and only [`decide_on_automatic_views`] makes or drops views.
pub fn assume_read_time(database: &Database, time: Duration) {
    database.0.automatic.assume_time(time);
}

/// Decides as the background would, if its clock were so far ahead.
pub fn decide_on_automatic_views(database: &Database, ahead: Duration) {
    database.0.automatic.decide(Instant::now() + ahead);
}

/// Opens a data folder whose views stay pending until a statement waits for them.
pub fn open_without_filling(folder: &Path, options: Options) -> Result<Database> {
    Database::open_at(Pace::OnDemand, folder, options)
}

/// An empty database in which only statements move views and indexes, so no other thread holds an older commit.
pub fn in_memory_without_upkeep(options: Options) -> Database {
    Database::in_memory_at(Pace::OnDemand, options)
}

/// Commits what another database has committed, as a standby would.
pub fn repeat_commit(database: &Database, commit: &Commit) -> Result<()> {
    let Commit { version, time, before, .. } = commit;
    let logged =
        LoggedCommit { previous_version: before.version, version: *version, time: *time, patch: commit.patch()? };
    repeat(&database.0, vec![logged])
}

/// Two branches of the newest commit, which take turns with the database's maintainer. Neither is committed.
pub struct Siblings {
    database: Database,
    writing: Writing,
    /// The one that `writing` does not have.
    other: Branch,
    current: usize,
}

impl Siblings {
    pub fn new(database: &Database) -> Result<Self> {
        let Services { commits, claims, options, .. } = &*database.0;
        wait_for_start(commits)?;
        let now = options.clock;
        let surroundings = Surroundings {
            budget: Budget::default(),
            clock: Clock { transaction: now(), statement: now(), now },
            memory: options.memory_limit(),
            times: WriteTimes::default(),
            itemized_from: Duration::MAX,
        };
        let mut writing =
            Writing::new(commits.clone(), Claimant::new(claims, Holder::NOBODY, Role::Wins), surroundings);
        writing.become_exclusive()?;
        let other = Branch::new(writing.branch.base().clone(), &commits.leases);
        Ok(Self { database: database.clone(), writing, other, current: 0 })
    }

    /// Runs a query or a schema command on branch 0 or 1.
    pub fn run(&mut self, sibling: usize, query: &str) -> Result<Rows> {
        if std::mem::replace(&mut self.current, sibling) != sibling {
            std::mem::swap(&mut self.writing.branch, &mut self.other);
        }
        let services @ Services { procedures, options, statements, .. } = &*self.database.0;
        let snapshot = self.writing.branch.for_reading();
        let prepared = statements.prepare(
            query,
            &Default::default(),
            &snapshot,
            procedures,
            options.memory_limit(),
            &Default::default(),
        )?;
        let write = Write { writing: &mut self.writing, services, extent: Extent::UntilCommit };
        write.run(&prepared.action, query, None, Execution::default()).map(|(rows, _)| rows)
    }
}
