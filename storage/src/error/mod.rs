//! The one error type. Its code is a Neo4j status, which tells a driver what to raise and what to retry.

mod gql;

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use gql::GqlStatus;
pub use gql::Reason;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Errors compare by content, because a view keeps them as counted rows.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Error(Arc<(Code, String, Option<Reason>)>);

impl Error {
    #[cold]
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self(Arc::new((code, message.into(), None)))
    }

    #[cold]
    pub fn type_error(message: impl Into<String>) -> Self {
        Self::new(Code::TypeError, message)
    }

    #[cold]
    pub fn argument(message: impl Into<String>) -> Self {
        Self::new(Code::ArgumentError, message)
    }

    #[cold]
    pub fn arithmetic(message: impl Into<String>) -> Self {
        Self::new(Code::ArithmeticError, message)
    }

    #[cold]
    #[doc(hidden)]
    pub fn because(mut self, reason: impl Into<Option<Reason>>) -> Self {
        Arc::make_mut(&mut self.0).2 = reason.into();
        self
    }

    /// The same error under another message, such as one that says where it arose.
    #[cold]
    #[doc(hidden)]
    pub fn reworded(&self, message: impl Into<String>) -> Self {
        Self::new(self.code(), message).because(self.reason())
    }

    pub fn code(&self) -> Code {
        self.0.0
    }

    pub fn message(&self) -> &str {
        &self.0.1
    }

    #[doc(hidden)]
    pub fn reason(&self) -> Option<Reason> {
        self.0.2
    }

    /// The Neo4j status that a client gets. It is that of the code, or a more exact one.
    pub fn status(&self) -> &'static str {
        self.reason().and_then(Reason::status).unwrap_or(self.code().status())
    }

    #[doc(hidden)]
    pub fn gql_statuses(&self) -> &'static [GqlStatus] {
        gql::chain(self.code(), self.reason())
    }

    /// Whether drivers retry it. Then nothing has been committed.
    pub fn is_retryable(&self) -> bool {
        self.status().starts_with("Neo.TransientError.")
    }

    /// Whether the statement was stopped from outside. Any other failure follows from the query and the data.
    pub fn is_interruption(&self) -> bool {
        matches!(self.code(), Code::Terminated | Code::TimedOut | Code::OutOfMemory)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.message())
    }
}

impl std::error::Error for Error {}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Code {
    SyntaxError,
    SemanticError,
    TypeError,
    ArgumentError,
    ArithmeticError,
    ParameterMissing,
    EntityNotFound,
    AccessMode,
    /// The account may not do this.
    Forbidden,
    ProcedureNotFound,
    ConstraintValidationFailed,
    ConstraintCreationFailed,
    ConstraintAlreadyExists,
    ConstraintDropFailed,
    EquivalentSchemaRuleAlreadyExists,
    IndexAlreadyExists,
    IndexWithNameAlreadyExists,
    ConstraintWithNameAlreadyExists,
    IndexDropFailed,
    IndexNotFound,
    ViewNotFound,
    ViewAlreadyExists,
    ViewHasDependants,
    DatabaseNotFound,
    InvalidBookmark,
    /// The transaction has ended, or an earlier statement of it has failed.
    TransactionEnded,
    TransactionStartFailed,
    /// Something the transaction read has changed. Safe to retry.
    Outdated,
    /// Another writer was in the way for too long, or this one has idled in the way of another. Safe to retry.
    LockTimeout,
    Terminated,
    TimedOut,
    OutOfMemory,
    /// The data folder cannot be opened, read or written.
    Storage,
    Internal,
    /// A file of LOAD CSV is missing, out of bounds or malformed.
    ExternalResourceFailed,
    TriggerNotFound,
    TriggerAlreadyExists,
    /// Triggers kept firing each other.
    TriggerLimit,
    /// The changes after a feed's cursor are no longer kept. Start again from the view's rows.
    CursorTooOld,
    /// A cluster view is being rebuilt, or its workers are away. Safe to retry.
    ViewRebuilding,
    /// A statement failed after some of its writes were committed, so it is not safe to retry.
    FailedAfterCommit,
    /// Transactions have waited for each other, and this one has given way. Safe to retry.
    Deadlock,
    UnsupportedAdministrationCommand,
    /// A procedure, or a function of APOC, has refused its task.
    ProcedureCallFailed,
    /// The user must change their password before they do anything else.
    CredentialsExpired,
    /// A standby takes no write. Drivers that route look for the primary.
    NotALeader,
    /// A standby has not got the wanted commit in time. Safe to retry.
    BookmarkTimeout,
    /// A standby has commits that its primary has never had.
    OtherHistory,
}

impl Code {
    pub fn status(self) -> &'static str {
        match self {
            Self::SyntaxError => "Neo.ClientError.Statement.SyntaxError",
            Self::SemanticError => "Neo.ClientError.Statement.SemanticError",
            Self::TypeError => "Neo.ClientError.Statement.TypeError",
            Self::ArgumentError => "Neo.ClientError.Statement.ArgumentError",
            Self::ArithmeticError => "Neo.ClientError.Statement.ArithmeticError",
            Self::ParameterMissing => "Neo.ClientError.Statement.ParameterMissing",
            Self::EntityNotFound => "Neo.ClientError.Statement.EntityNotFound",
            Self::ExternalResourceFailed => "Neo.ClientError.Statement.ExternalResourceFailed",
            Self::UnsupportedAdministrationCommand => "Neo.ClientError.Statement.UnsupportedAdministrationCommand",
            Self::AccessMode => "Neo.ClientError.Statement.AccessMode",
            Self::Forbidden => "Neo.ClientError.Security.Forbidden",
            Self::CredentialsExpired => "Neo.ClientError.Security.CredentialsExpired",
            Self::ProcedureNotFound => "Neo.ClientError.Procedure.ProcedureNotFound",
            Self::ProcedureCallFailed => "Neo.ClientError.Procedure.ProcedureCallFailed",
            Self::ConstraintValidationFailed => "Neo.ClientError.Schema.ConstraintValidationFailed",
            Self::ConstraintCreationFailed => "Neo.DatabaseError.Schema.ConstraintCreationFailed",
            Self::ConstraintAlreadyExists => "Neo.ClientError.Schema.ConstraintAlreadyExists",
            Self::ConstraintDropFailed => "Neo.DatabaseError.Schema.ConstraintDropFailed",
            Self::EquivalentSchemaRuleAlreadyExists => "Neo.ClientError.Schema.EquivalentSchemaRuleAlreadyExists",
            Self::IndexAlreadyExists => "Neo.ClientError.Schema.IndexAlreadyExists",
            Self::IndexWithNameAlreadyExists => "Neo.ClientError.Schema.IndexWithNameAlreadyExists",
            Self::ConstraintWithNameAlreadyExists => "Neo.ClientError.Schema.ConstraintWithNameAlreadyExists",
            Self::IndexDropFailed => "Neo.DatabaseError.Schema.IndexDropFailed",
            Self::IndexNotFound => "Neo.ClientError.Schema.IndexNotFound",
            Self::ViewNotFound => "Neo.ClientError.Schema.ViewNotFound",
            Self::ViewAlreadyExists => "Neo.ClientError.Schema.ViewAlreadyExists",
            Self::ViewHasDependants => "Neo.ClientError.Schema.ViewHasDependants",
            Self::DatabaseNotFound => "Neo.ClientError.Database.DatabaseNotFound",
            Self::InvalidBookmark => "Neo.ClientError.Transaction.InvalidBookmark",
            Self::TransactionEnded => "Neo.ClientError.Transaction.TransactionMarkedAsFailed",
            Self::TransactionStartFailed => "Neo.DatabaseError.Transaction.TransactionStartFailed",
            Self::Outdated => "Neo.TransientError.Transaction.Outdated",
            Self::Deadlock => "Neo.TransientError.Transaction.DeadlockDetected",
            Self::LockTimeout => "Neo.TransientError.Transaction.LockAcquisitionTimeout",
            Self::Terminated => "Neo.ClientError.Transaction.Terminated",
            Self::TimedOut => "Neo.ClientError.Transaction.TransactionTimedOutClientConfiguration",
            Self::OutOfMemory => "Neo.ClientError.General.TransactionOutOfMemoryError",
            Self::Storage => "Neo.DatabaseError.General.StorageDamageDetected",
            Self::Internal => "Neo.DatabaseError.General.UnknownError",
            Self::TriggerNotFound => "Neo.ClientError.Schema.TriggerNotFound",
            Self::TriggerAlreadyExists => "Neo.ClientError.Schema.TriggerAlreadyExists",
            Self::TriggerLimit => "Neo.ClientError.Transaction.TransactionHookFailed",
            Self::NotALeader => "Neo.ClientError.Cluster.NotALeader",
            Self::BookmarkTimeout => "Neo.TransientError.Transaction.BookmarkTimeout",
            Self::OtherHistory => "Neo.ClientError.Cluster.OtherHistory",
            Self::CursorTooOld => "Neo.ClientError.Feed.CursorTooOld",
            Self::ViewRebuilding => "Neo.TransientError.General.ViewRebuilding",
            Self::FailedAfterCommit => "Neo.DatabaseError.Statement.ExecutionFailed",
        }
    }
}

impl Reason {
    /// The Neo4j status, where it is not that of the error's code.
    pub fn status(self) -> Option<&'static str> {
        match self {
            Self::ServerTimeout => Some("Neo.ClientError.Transaction.TransactionTimedOut"),
            Self::CommitFailed => Some("Neo.DatabaseError.Transaction.TransactionCommitFailed"),
            Self::RightsRevoked => Some(Code::Forbidden.status()),
            Self::UserGone => Some("Neo.ClientError.Security.AuthorizationExpired"),
            _ => None,
        }
    }
}
