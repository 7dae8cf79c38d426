//! The seam between Bolt and a database. Every call but [`Interrupt::raise`] and those about memory runs on the
//! connection's own thread and may block. After a pause between two requests, that may be a new thread.

use std::sync::Arc;
use std::time::Duration;

use crate::{Failure, Interrupt, Login, Map, MemoryPool, Pulled, QueryId, Rows, Summary, TransactionOptions};

pub trait Backend: MemoryPool {
    /// Checks the credentials. A failure (`Neo.ClientError.Security.Unauthorized`) closes the connection.
    fn open_session(&self, login: &Login) -> Result<Box<dyn Session>, Failure>;

    /// The proper name of the database a client asks for; `None` asks for the default one.
    fn resolve_database(&self, name: Option<&str>) -> Result<String, Failure>;

    /// For a client that knows this server as `own`.
    fn routes(&self, own: &str) -> Routes {
        let [routers, readers, writers] = [(); 3].map(|()| vec![own.to_owned()]);
        Routes { ttl: Duration::from_secs(300), routers, readers, writers }
    }
}

/// A routing table.
pub struct Routes {
    pub ttl: Duration,
    pub routers: Vec<String>,
    pub readers: Vec<String>,
    pub writers: Vec<String>,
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

    /// Whether the open auto-commit statement has committed writes. The answer to RUN then says so. So does a
    /// failure, which invites no retry.
    fn has_committed(&self) -> bool {
        false
    }

    /// Ends the transaction and its open results. It also follows every call that fails or panics, `begin`
    /// and `commit` included, so there may be nothing left to undo.
    fn rollback(&mut self);
}
