//! The error a client sees.

use std::borrow::Cow;
use std::fmt;

const MALFORMED: &str = "Neo.ClientError.Request.InvalidFormat";
const OUT_OF_PLACE: &str = "Neo.ClientError.Request.Invalid";

/// A Neo4j status code, from which drivers choose an exception and whether to retry, and a message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    pub code: Cow<'static, str>,
    pub message: String,
}

impl Failure {
    pub fn new(code: impl Into<Cow<'static, str>>, message: impl Into<String>) -> Self {
        Failure { code: code.into(), message: message.into() }
    }

    pub(crate) fn malformed(cause: impl fmt::Display) -> Self {
        Failure::new(MALFORMED, format!("Malformed Bolt message: {cause}"))
    }

    pub(crate) fn out_of_place(message: impl Into<String>) -> Self {
        Failure::new(OUT_OF_PLACE, message)
    }

    pub(crate) fn bad_argument(message: impl Into<String>) -> Self {
        Failure::new("Neo.ClientError.Statement.ArgumentError", message)
    }

    pub(crate) fn internal(cause: impl fmt::Display) -> Self {
        Failure::new("Neo.DatabaseError.General.UnknownError", format!("Internal error: {cause}"))
    }

    pub(crate) fn no_memory_for(what: &str) -> Self {
        let message = format!("The server's memory limit leaves no room for {what} of this size at present");
        Failure::new("Neo.TransientError.General.MemoryPoolOutOfMemoryError", message)
    }

    pub(crate) fn terminated() -> Self {
        Failure::new("Neo.ClientError.Transaction.Terminated", "The transaction was terminated by its client")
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
