//! The figures of a database, as of one commit.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use retegraph_storage::{Entity, Store, StoreFigures, Text};

use crate::Database;
use crate::clients::ContentionFigures;
use crate::peers::Lag;
use crate::snapshot::{Snapshot, View};

pub struct Status {
    database: Database,
    snapshot: Snapshot,
}

pub struct ViewStatus {
    pub name: Text,
    pub rows: i64,
    /// An estimate, for its rows and its operators.
    pub bytes: u64,
    pub maintenance_time: Duration,
    pub hits: u64,
    pub misses: u64,
    pub saved_time: Duration,
    /// Whether reading it raises an error.
    pub is_failing: bool,
    /// Whether it has had no rows since the start.
    pub is_filling: bool,
    /// What all workers hold of it, or `None` while it is being rebuilt.
    pub worker_bytes: Option<u64>,
}

impl Status {
    pub fn of(database: &Database) -> Self {
        let snapshot = database.0.procedures.with_automatic_views(&database.0.commits.newest());
        Self { database: database.clone(), snapshot }
    }

    pub fn version(&self) -> u64 {
        self.snapshot.version
    }

    pub fn nodes(&self) -> usize {
        self.snapshot.graph.all(Entity::Node).len()
    }

    pub fn relationships(&self) -> usize {
        self.snapshot.graph.all(Entity::Relationship).len()
    }

    /// False once a disk error has stopped commits.
    pub fn is_writable(&self) -> bool {
        self.database.0.commits.check_writable().is_ok()
    }

    /// `None` for a database in memory.
    pub fn store(&self) -> Option<StoreFigures> {
        self.database.0.commits.store().map(Store::figures)
    }

    /// By address.
    pub fn standby_lags(&self) -> Vec<(Text, Lag)> {
        let commits = &self.database.0.commits;
        commits.peers.standby_lags(commits.store().map_or(0, Store::version))
    }

    /// That of a standby, with whether it reaches its primary.
    pub fn own_lag(&self) -> Option<(Lag, bool)> {
        self.database.0.commits.peers.own_lag()
    }

    /// By view, in commits.
    pub fn feed_lags(&self) -> BTreeMap<Text, u64> {
        self.database.0.commits.feeds.lags()
    }

    pub fn open_transactions(&self) -> usize {
        self.database.0.clients.all().iter().filter(|client| client.is_in_transaction()).count()
    }

    /// Of all writers since the start.
    pub fn contention(&self) -> ContentionFigures {
        self.database.0.claims.contention.figures()
    }

    pub fn deadlocks(&self) -> u64 {
        self.database.0.claims.deadlocks.load(Relaxed)
    }

    /// How many views have had no rows since the start, and how many there are.
    pub fn filling_views(&self) -> (usize, usize) {
        (self.snapshot.views.values().filter(|view| view.pending().is_some()).count(), self.snapshot.views.len())
    }

    pub fn views(&self) -> Vec<ViewStatus> {
        self.snapshot.views.iter().map(|(name, view)| self.view(name, view)).collect()
    }

    fn view(&self, name: &Text, view: &View) -> ViewStatus {
        let table = self.snapshot.last_table(name);
        let workers = self.snapshot.worker_bytes(name).ok();
        let keyed = view.plan.keyed.as_ref();
        let figures = keyed.map(|keyed| keyed.figures());
        let operator_bytes = figures.map_or_else(|| view.plan.statistics.lock().bytes(), |figures| figures.bytes);
        let has_given_up = view.deferred().is_some_and(|deferred| deferred.failure().is_some());
        ViewStatus {
            name: name.clone(),
            rows: keyed.map_or(table.count(), |keyed| keyed.row_count()),
            bytes: operator_bytes + table.bytes() as u64,
            maintenance_time: view.plan.time(),
            hits: figures.map_or(view.plan.hits.load(Relaxed), |figures| figures.hits),
            misses: figures.map_or(view.plan.misses.load(Relaxed), |figures| figures.misses),
            saved_time: figures.map_or(Duration::ZERO, |figures| figures.saved),
            is_failing: has_given_up || (view.pending().is_none() && table.check().is_err()),
            is_filling: view.pending().is_some(),
            worker_bytes: workers.map(|workers| workers.iter().map(|(_, bytes)| bytes).sum()),
        }
    }
}
