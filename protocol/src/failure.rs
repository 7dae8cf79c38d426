//! The error a client sees.

use std::borrow::Cow;
use std::fmt;

const MALFORMED: &str = "Neo.ClientError.Request.InvalidFormat";
const OUT_OF_PLACE: &str = "Neo.ClientError.Request.Invalid";

/// Five characters, and the standard name of their condition.
pub(crate) type GqlStatus = (&'static str, &'static str);

const PROTOCOL_ERROR: GqlStatus = ("08N06", "connection exception - protocol error");

/// A Neo4j status code, from which drivers choose an exception and whether to retry, and a message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    pub code: Cow<'static, str>,
    pub message: String,
    pub(crate) gql_statuses: &'static [GqlStatus],
}

impl Failure {
    pub fn new(code: impl Into<Cow<'static, str>>, message: impl Into<String>) -> Self {
        Failure { code: code.into(), message: message.into(), gql_statuses: &[] }
    }

    /// For Bolt 5.7 and later: the failure's own GQLSTATUS and then those of its causes, each with its condition.
    /// A failure that has none is sent as an unexpected error.
    pub fn with_gql_statuses(self, gql_statuses: &'static [GqlStatus]) -> Self {
        Failure { gql_statuses, ..self }
    }

    pub(crate) fn malformed(cause: impl fmt::Display) -> Self {
        Failure::new(MALFORMED, format!("Malformed Bolt message: {cause}"))
            .with_gql_statuses(&[PROTOCOL_ERROR, ("08N11", "connection exception - request error")])
    }

    pub(crate) fn out_of_place(message: impl Into<String>) -> Self {
        Failure::new(OUT_OF_PLACE, message)
            .with_gql_statuses(&[PROTOCOL_ERROR, ("08N10", "connection exception - invalid server state")])
    }

    pub(crate) fn bad_argument(message: impl Into<String>) -> Self {
        Failure::new("Neo.ClientError.Statement.ArgumentError", message)
            .with_gql_statuses(&[("22000", "data exception"), ("22N11", "data exception - invalid argument")])
    }

    pub(crate) fn internal(cause: impl fmt::Display) -> Self {
        Failure::new("Neo.DatabaseError.General.UnknownError", format!("Internal error: {cause}"))
            .with_gql_statuses(&[("50N00", "general processing exception - internal error")])
    }

    pub(crate) fn no_memory_for(what: &str) -> Self {
        let message = format!("The server's memory limit leaves no room for {what} of this size at present");
        Failure::new("Neo.TransientError.General.MemoryPoolOutOfMemoryError", message)
            .with_gql_statuses(&[("51N72", "system configuration or operation exception - memory pool out of memory")])
    }

    pub(crate) fn terminated() -> Self {
        Failure::new("Neo.ClientError.Transaction.Terminated", "The transaction was terminated by its client")
            .with_gql_statuses(&[("25N14", "invalid transaction state - transaction termination client error")])
    }

    /// For a failure that comes while the rows of a committed statement are being sent.
    pub(crate) fn after_commit(self) -> Self {
        let message = format!("{}. The statement's writes were committed before this failure", self.message);
        if !self.code.starts_with("Neo.TransientError.") {
            return Failure { message, ..self };
        }
        Failure::new("Neo.DatabaseError.Statement.ExecutionFailed", message)
            .with_gql_statuses(&[("50N07", "general processing exception - execution failed")])
    }

    /// After these, client and server no longer agree on the state of the connection.
    pub(crate) fn breaks_protocol(&self) -> bool {
        self.code == MALFORMED || self.code == OUT_OF_PLACE
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.code, self.message)
    }
}

impl std::error::Error for Failure {}
