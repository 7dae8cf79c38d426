//! One client's transaction and open results. It shows in SHOW TRANSACTIONS, and can be terminated.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use foldhash::HashMap;
use retegraph_storage::{
    Code, ElementId, Entity, Error, Map, Names, Node, NodeId, Relationship, RelationshipId, Result, Value,
};

use crate::Database;
use crate::access::Level;
use crate::clients::{Client, Identity, OpenTransaction};
use crate::limits::{Limits, MemoryLimit, Reservation};
use crate::rows::{Next, Rows, Summary};
use crate::times::WriteTimes;
use crate::transaction::{Extent, Transaction, TransactionOptions};

const BOOKMARK_PREFIX: &str = "retegraph:";

pub struct Session {
    database: Database,
    client: Arc<Client>,
    /// What a bookmark of this store has before its version.
    bookmark_prefix: String,
    interrupt: Arc<AtomicBool>,
    /// What the front end will reserve to send a row of so many bytes.
    memory_for_row: fn(usize) -> usize,
    transaction: Option<Transaction>,
    extent: Extent,
    /// The commit that the last transaction made or read.
    version: u64,
    /// By the number that the front end gave each statement.
    results: HashMap<u64, Rows>,
    /// Whether the open auto-commit statement has committed writes.
    has_committed: bool,
    /// For the largest row of that statement, from before its commit until its rows are asked for.
    room_for_rows: Option<Reservation>,
    /// Those of the last statement or commit, if it wrote.
    times: Option<WriteTimes>,
}

/// What a client asks of a transaction.
pub struct Begin {
    pub extent: Extent,
    pub read_only: bool,
    /// Its driver has said that it would run it again.
    pub is_retried: bool,
    /// As [`resolve_database`](super::resolve_database) gave it.
    pub database: String,
    pub timeout: Option<Duration>,
    pub bookmarks: Vec<String>,
    pub metadata: Option<Map>,
}

fn not_open(what: &str) -> Error {
    Error::new(Code::TransactionEnded, format!("There is no open {what}"))
}

impl Session {
    /// The times of a write name each view if the views have taken `itemized_from` together.
    pub fn new(
        database: Database,
        identity: Identity,
        memory_for_row: fn(usize) -> usize,
        itemized_from: Duration,
    ) -> Self {
        Self {
            client: database.0.clients.add(identity, database.0.commits.accounts.clone(), itemized_from),
            bookmark_prefix: format!("{BOOKMARK_PREFIX}{}:", database.0.commits.store_id),
            database,
            interrupt: Arc::default(),
            memory_for_row,
            transaction: None,
            extent: Extent::UntilCommit,
            version: 0,
            results: HashMap::default(),
            has_committed: false,
            room_for_rows: None,
            times: None,
        }
    }

    pub fn identity(&self) -> &Identity {
        &self.client.identity
    }

    /// While it is set, the session's statements fail.
    pub fn interrupt(&self) -> Arc<AtomicBool> {
        self.interrupt.clone()
    }

    fn memory(&self) -> MemoryLimit {
        self.database.0.options.memory_limit()
    }

    pub fn begin(&mut self, begin: Begin) -> Result<()> {
        let Begin { extent, read_only, is_retried, database, timeout, bookmarks, metadata } = begin;
        let level = self.client.pass.begin()?;
        bookmarks.iter().try_for_each(|bookmark| self.check_bookmark(bookmark))?;
        let may_change_accounts = !read_only;
        let read_only = read_only || level < Level::Editor || database == "system";
        let options = TransactionOptions { read_only, timeout, is_retried, interrupt: Some(self.interrupt()) };
        let mut transaction = Transaction::new(self.database.0.clone(), options, extent, Some(self.client.clone()));
        transaction.may_change_accounts = may_change_accounts;
        self.client.begin(OpenTransaction { id: transaction.id(), database, started: transaction.started(), metadata });
        self.transaction = Some(transaction);
        self.extent = extent;
        Ok(())
    }

    /// On a primary, a commit that has not been made by now will never come.
    fn check_bookmark(&self, bookmark: &str) -> Result<()> {
        let commits = &self.database.0.commits;
        // Those of earlier releases name no store.
        let version = bookmark.strip_prefix(&self.bookmark_prefix).or_else(|| bookmark.strip_prefix(BOOKMARK_PREFIX));
        let version = version.map(|version| (version.parse::<u64>(), version.contains(':')));
        let mut newest = commits.newest().version;
        if let Some((Ok(version), _)) = version
            && version > newest
        {
            let mut budget =
                Limits { interrupt: Some(self.interrupt()), ..Limits::of_memory(self.memory()) }.into_budget();
            commits.peers.wait_for_version(
                version,
                version <= commits.head().version,
                || commits.newest().version,
                &mut budget,
            )?;
            newest = commits.newest().version;
        }
        let message = match version {
            Some((Ok(version), _)) if commits.peers.forks.leaving_out(version).is_some() => format!(
                "The bookmark '{bookmark}' is from another history: its commit was lost to a restore, a promotion, or a crash \
                 with relaxed durability. Open a session without it"
            ),
            Some((Ok(version), _)) if version <= newest => return Ok(()),
            Some((Ok(_), _)) => format!(
                "The bookmark '{bookmark}' names a commit that this database does not have: its newest is {newest}. \
                 The bookmark is from before a restore, or from before a crash with relaxed durability"
            ),
            Some((_, true)) => format!(
                "The bookmark '{bookmark}' is from another database, or from before a restore. Open a session without it"
            ),
            _ => format!("The bookmark '{bookmark}' was not made by retegraph"),
        };
        Err(Error::new(Code::InvalidBookmark, message))
    }

    /// Opens a result under `id`, and returns its columns. An auto-commit statement commits here, so that a slow
    /// reader of its rows does not hold the writer lock.
    pub fn run(&mut self, id: u64, query: &str, parameters: Map) -> Result<Vec<String>> {
        self.client.start_query(id, query);
        if !self.results.is_empty() {
            self.memory().check_room(". Fetch or discard the transaction's open results first")?;
        }
        let transaction = self.transaction.as_mut().ok_or_else(|| not_open("transaction"))?;
        let outcome = transaction.run(query, parameters);
        let commits_now = self.extent == Extent::OneStatement && outcome.is_ok();
        self.times = if commits_now { None } else { transaction.take_times() };
        let rows = outcome?;
        if commits_now {
            self.commit_statement(&rows)?;
        }
        let columns = rows.columns().map(String::from).collect();
        self.results.insert(id, rows);
        Ok(columns)
    }

    /// A write whose rows cannot be sent fails here, while it can still be rolled back.
    fn commit_statement(&mut self, rows: &Rows) -> Result<()> {
        let Some(transaction) = self.transaction.as_ref().filter(|transaction| transaction.has_written()) else {
            return self.commit_if_open(None);
        };
        let bytes = (self.memory_for_row)(rows.largest_row_bytes());
        if bytes > 0 && !transaction.has_committed_batches() {
            self.room_for_rows = Some(self.memory().reserve(bytes as u64, " to send one of its rows")?);
        }
        self.commit_if_open(Some(rows))?;
        self.has_committed = true;
        Ok(())
    }

    fn commit_if_open(&mut self, rows: Option<&Rows>) -> Result<()> {
        if let Some(mut transaction) = self.transaction.take() {
            let outcome = transaction.commit_with(rows);
            self.times = transaction.take_times();
            self.version = outcome?;
        }
        Ok(())
    }

    /// Those of the last [`Self::run`] or [`Self::commit`], if it wrote or tried to.
    pub fn take_times(&mut self) -> Option<WriteTimes> {
        self.times.take()
    }

    /// Whether the open auto-commit statement has committed writes. A failure must then invite no retry.
    pub fn has_committed(&self) -> bool {
        self.has_committed
    }

    pub fn reads_feed(&self, id: u64) -> bool {
        self.results.get(&id).is_some_and(Rows::reads_feed)
    }

    pub fn fetch(&mut self, id: u64) -> Result<Fetch<'_>> {
        self.room_for_rows = None;
        let rows = self.results.get_mut(&id).ok_or_else(|| not_open("result"))?;
        Ok(Fetch { client: &self.client, rows })
    }

    /// Closes a result, and drops the rows that are left.
    pub fn finish(&mut self, id: u64) -> Result<Summary> {
        let rows = self.results.remove(&id).ok_or_else(|| not_open("result"))?;
        self.client.check()?;
        let summary = rows.finish().map_err(|error| self.client.pass.veil(error))?;
        if self.results.is_empty() && self.extent == Extent::UntilCommit {
            self.client.end_queries();
        }
        Ok(summary)
    }

    /// Returns a bookmark.
    pub fn commit(&mut self) -> Result<String> {
        self.commit_if_open(None)?;
        self.end();
        Ok(format!("{}{}", self.bookmark_prefix, self.version))
    }

    pub fn rollback(&mut self) {
        self.results.clear();
        self.transaction = None;
        self.end();
    }

    fn end(&mut self) {
        self.has_committed = false;
        self.room_for_rows = None;
        self.client.end();
        self.memory().trim_if_grown();
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.database.0.clients.remove(&self.client);
        self.database.0.commits.peers.forget(&self.client.identity.connection_id);
    }
}

/// An open result whose rows are being sent. Elements are looked up as of the last row.
pub struct Fetch<'a> {
    client: &'a Client,
    rows: &'a mut Rows,
}

impl Fetch<'_> {
    /// Puts the next row in `row`, whose allocation it reuses.
    #[inline]
    pub fn poll(&mut self, row: &mut Vec<Value>) -> Result<Next> {
        self.client.check()?;
        self.rows.poll(row).map_err(|error| self.client.pass.veil(error))
    }

    /// For after [`Next::Later`]. It returns within a moment, whether or not there is a row.
    pub fn wait(&self) -> Result<()> {
        self.rows.wait().map_err(|error| self.client.pass.veil(error))
    }

    pub fn is_endless(&self) -> bool {
        self.rows.is_endless()
    }

    #[inline]
    pub fn names(&self) -> &Names {
        self.rows.graph().names()
    }

    #[inline]
    pub fn element_id(&self, entity: Entity, id: u32) -> ElementId {
        self.rows.graph().element_id(entity, id)
    }

    /// One that the statement deleted has no labels and no properties.
    pub fn node(&self, id: NodeId) -> Node {
        self.rows.graph().node(id).unwrap_or_default()
    }

    pub fn relationship(&self, id: RelationshipId) -> Option<Relationship> {
        self.rows.relationship_record(id)
    }
}
