//! What a client asks of a session, and what it is told.

use std::time::Duration;

use crate::Map;

/// A user name and its password. Not `Debug`, to keep the password out of logs.
#[derive(Clone)]
pub struct Credentials {
    pub user: String,
    pub password: String,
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
    /// The driver has said that it would run the transaction again after a transient error.
    pub is_retried: bool,
    pub mode: AccessMode,
    /// As [`Backend::resolve_database`](crate::Backend::resolve_database) returned it.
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
    pub notifications: Vec<Notification>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Notification {
    pub code: &'static str,
    pub title: &'static str,
    pub description: String,
    /// `WARNING` or `INFORMATION`.
    pub severity: &'static str,
    pub category: &'static str,
    /// Five characters, and the name of their condition.
    pub gql_status: (&'static str, &'static str),
    /// The offset, the line and the column.
    pub position: Option<[usize; 3]>,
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
