//! The seam between Bolt and a database. Every call but [`Interrupt::raise`] and those about memory runs on the
//! connection's own thread and may block.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crate::{Failure, Map, Rows};

pub trait Backend: Send + Sync + 'static {
    /// Checks the credentials. A failure (`Neo.ClientError.Security.Unauthorized`) closes the connection.
    fn open_session(&self, login: &Login) -> Result<Box<dyn Session>, Failure>;

    /// The proper name of the database a client asks for; `None` asks for the default one.
    fn resolve_database(&self, name: Option<&str>) -> Result<String, Failure>;

    /// Whether a connection may take this much more memory for a large request or record. Must not wait.
    fn reserve_memory(&self, _bytes: usize) -> bool {
        true
    }

    fn release_memory(&self, _bytes: usize) {}
}

/// One logged-in client, with at most one transaction at a time.
///
/// A transaction is `begin`, any number of `run`, `pull` and `discard`, and then `commit` or `rollback`.
/// An auto-commit query is the same sequence with one `run`. Every result has ended before `commit`.
pub trait Session: Send {
    /// Asked for once, right after login.
    fn interrupt_handle(&self) -> Arc<dyn Interrupt>;

    fn begin(&mut self, options: TransactionOptions) -> Result<(), Failure>;

    /// Opens a result under `id` and returns its column names. An auto-commit statement must commit here, since a
    /// DISCARD of its result succeeds even after a RESET.
    fn run(&mut self, id: QueryId, query: &str, parameters: Map) -> Result<Vec<String>, Failure>;

    /// Writes rows until [`Rows::wanted`] is zero or the result ends.
    fn pull(&mut self, id: QueryId, rows: &mut Rows<'_>) -> Result<Pulled, Failure>;

    /// Ends a result without sending its remaining rows. The query's writes must still happen.
    fn discard(&mut self, id: QueryId) -> Result<Summary, Failure>;

    /// Returns a bookmark.
    fn commit(&mut self) -> Result<String, Failure>;

    /// Whether the open auto-commit statement has committed writes. A failure then says so, and invites no retry.
    fn has_committed(&self) -> bool {
        false
    }

    /// Ends the transaction and its open results. It also follows every call that fails or panics, `begin`
    /// and `commit` included, so there may be nothing left to undo.
    fn rollback(&mut self);
}

/// Stops a session's running call from outside. Both methods must return at once.
pub trait Interrupt: Send + Sync {
    /// The client sent RESET or went away: running and later calls should fail soon.
    fn raise(&self);

    /// Everything that came before the RESET is over: later calls must not be affected.
    fn clear(&self);
}

impl Interrupt for AtomicBool {
    fn raise(&self) {
        self.store(true, Ordering::SeqCst);
    }

    fn clear(&self) {
        self.store(false, Ordering::SeqCst);
    }
}

/// Not `Debug`, to keep the password out of logs.
#[derive(Clone, Default)]
pub struct Login {
    pub connection_id: String,
    pub user_agent: String,
    /// `none`, `basic`, `bearer`, …
    pub scheme: String,
    pub principal: Option<String>,
    pub credentials: Option<String>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct TransactionOptions {
    pub auto_commit: bool,
    pub mode: AccessMode,
    /// As [`Backend::resolve_database`] returned it.
    pub database: String,
    /// For the session to enforce. Zero asks for no limit, `None` for the server's default.
    pub timeout: Option<Duration>,
    pub bookmarks: Vec<String>,
    pub metadata: Map,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AccessMode {
    Read,
    #[default]
    Write,
}

/// Counts a transaction's queries from zero.
pub type QueryId = u64;

#[derive(Clone, Debug, PartialEq)]
pub enum Pulled {
    /// Rows may remain.
    More,
    Done(Summary),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Summary {
    pub kind: QueryKind,
    pub counters: Counters,
    /// For EXPLAIN: `operatorType`, `args`, `identifiers` and `children`.
    pub plan: Option<Map>,
    /// For PROFILE: a plan that also has `rows` and `dbHits`.
    pub profile: Option<Map>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum QueryKind {
    #[default]
    Read,
    Write,
    ReadWrite,
    Schema,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub nodes_created: u64,
    pub nodes_deleted: u64,
    pub relationships_created: u64,
    pub relationships_deleted: u64,
    pub properties_set: u64,
    pub labels_added: u64,
    pub labels_removed: u64,
    pub indexes_added: u64,
    pub indexes_removed: u64,
    pub constraints_added: u64,
    pub constraints_removed: u64,
    pub system_updates: u64,
}
