//! The GQLSTATUS of each error, which drivers show beside its Neo4j status.
//!
//! An error has a chain of them, as in Neo4j: the first is its own, and each further one is the cause of the one
//! before. The [`Code`] gives the chain, unless a [`Reason`] tells more.

use serde::{Deserialize, Serialize};

use super::Code;

/// Five characters, and the standard name of their condition.
pub type GqlStatus = (&'static str, &'static str);

/// Tells apart errors of one [`Code`] to which Neo4j gives different statuses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Reason {
    InvalidInput,
    UndefinedVariable,
    RedefinedVariable,
    UnknownFunction,
    TypeMismatch,
    InvalidTemporalText,
    UnstorableValue,
    InvalidMergeProperty,
    DivisionByZero,
    DurationOverflow,
    DuplicateKey,
    MissingProperty,
    ConnectedNode,
    EquivalentConstraint,
    IndexOfConstraint,
    ConstraintOverIndex,
    MissingIndex,
    /// The server's limit on time, not one that the client set.
    ServerTimeout,
    /// The data folder took no commit. Nothing in it need be damaged.
    CommitFailed,
    /// A transaction was terminated, since its user may no longer do what it has done.
    RightsRevoked,
    /// The same, for a user who was dropped or suspended.
    UserGone,
}

const DATA: GqlStatus = ("22000", "data exception");
const VALUE_TYPE: GqlStatus = ("22G03", "data exception - invalid value type");
const OVERFLOW: GqlStatus = ("22N28", "data exception - overflow error");
const NO_INDEX: GqlStatus = ("22N69", "data exception - index does not exist");
const PRESENCE: GqlStatus = ("22N77", "data exception - property presence verification failed");
const UNIQUENESS: GqlStatus = ("22N79", "data exception - property uniqueness constraint violated");
const COMMIT: GqlStatus = ("2DN01", "invalid transaction termination - commit failed");
const SYNTAX: GqlStatus = ("42001", "syntax error or access rule violation - invalid syntax");
const INDEX_DROP: GqlStatus = ("50N10", "general processing exception - index drop failed");
const CONSTRAINT_CREATION: GqlStatus = ("50N11", "general processing exception - constraint creation failed");

pub(crate) fn chain(code: Code, reason: Option<Reason>) -> &'static [GqlStatus] {
    match (code, reason) {
        (Code::ConstraintCreationFailed, Some(Reason::DuplicateKey)) => &[CONSTRAINT_CREATION, UNIQUENESS],
        (Code::ConstraintCreationFailed, Some(Reason::MissingProperty)) => &[CONSTRAINT_CREATION, PRESENCE],
        (_, Some(reason)) => of_reason(reason),
        (code, None) => of_code(code),
    }
}

fn of_reason(reason: Reason) -> &'static [GqlStatus] {
    match reason {
        Reason::InvalidInput => &[SYNTAX, ("42I06", "syntax error or access rule violation - invalid input")],
        Reason::UndefinedVariable => {
            &[SYNTAX, ("42N62", "syntax error or access rule violation - variable not defined")]
        }
        Reason::RedefinedVariable => {
            &[SYNTAX, ("42N59", "syntax error or access rule violation - variable already defined")]
        }
        Reason::UnknownFunction => &[SYNTAX, ("42N48", "syntax error or access rule violation - no such function")],
        Reason::TypeMismatch => &[SYNTAX, ("22NB1", "data exception - type mismatch")],
        Reason::InvalidTemporalText => &[
            ("22007", "data exception - invalid date, time, or datetime format"),
            ("22N36", "data exception - invalid temporal format"),
        ],
        Reason::UnstorableValue => &[VALUE_TYPE, ("22N39", "data exception - unsupported property value type")],
        Reason::InvalidMergeProperty => {
            &[VALUE_TYPE, ("22N31", "data exception - invalid properties in merge pattern")]
        }
        Reason::DivisionByZero => &[("22012", "data exception - division by zero")],
        Reason::DurationOverflow => &[("22015", "data exception - interval field overflow"), OVERFLOW],
        Reason::DuplicateKey => &[UNIQUENESS, ("22N80", "data exception - index entry conflict")],
        Reason::MissingProperty => &[PRESENCE],
        Reason::ConnectedNode => &[("G1001", "dependent object error - edges still exist")],
        Reason::EquivalentConstraint => &[("22N65", "data exception - equivalent constraint already exists")],
        Reason::IndexOfConstraint => &[("22N74", "data exception - index conflicts with existing constraint")],
        Reason::ConstraintOverIndex => &[("22N73", "data exception - constraint conflicts with existing index")],
        Reason::MissingIndex => &[INDEX_DROP, NO_INDEX],
        Reason::ServerTimeout => of_code(Code::TimedOut),
        Reason::CommitFailed => &[COMMIT],
        Reason::RightsRevoked | Reason::UserGone => of_code(Code::Forbidden),
    }
}

/// Neo4j has no views or triggers, so their errors take the nearest status that the GQL standard or Neo4j defines.
fn of_code(code: Code) -> &'static [GqlStatus] {
    match code {
        Code::SyntaxError | Code::SemanticError => &[SYNTAX],
        Code::TypeError => &[VALUE_TYPE, ("22N01", "data exception - invalid type")],
        Code::ArgumentError => &[DATA, ("22N11", "data exception - invalid argument")],
        Code::ArithmeticError => &[("22003", "data exception - numeric value out of range"), OVERFLOW],
        Code::ParameterMissing => {
            &[SYNTAX, ("42N81", "syntax error or access rule violation - missing request parameter")]
        }
        Code::EntityNotFound => &[("25N13", "invalid transaction state - cannot access entity after removal")],
        Code::ExternalResourceFailed => &[DATA, ("22N43", "data exception - unable to load external resource")],
        Code::AccessMode => &[
            ("08N03", "connection exception - failed to write to graph"),
            ("42N02", "syntax error or access rule violation - writing in read access mode"),
        ],
        Code::UnsupportedAdministrationCommand => {
            &[("51N27", "system configuration or operation exception - not supported in this edition")]
        }
        Code::Forbidden => &[("42NFF", "syntax error or access rule violation - permission/access denied")],
        Code::CredentialsExpired => &[
            ("42NFF", "syntax error or access rule violation - permission/access denied"),
            ("42NFD", "syntax error or access rule violation - credentials expired"),
        ],
        Code::ProcedureNotFound => &[SYNTAX, ("42N08", "syntax error or access rule violation - no such procedure")],
        Code::ProcedureCallFailed => &[("52N37", "procedure exception - procedure execution error")],
        Code::ConstraintValidationFailed => &[("50N14", "general processing exception - constraint violation")],
        Code::ConstraintCreationFailed => &[CONSTRAINT_CREATION],
        Code::ConstraintAlreadyExists => &[("22N66", "data exception - conflicting constraint already exists")],
        Code::ConstraintWithNameAlreadyExists => &[("22N67", "data exception - duplicated constraint name")],
        Code::ConstraintDropFailed => &[
            ("50N12", "general processing exception - constraint drop failed"),
            ("22N64", "data exception - constraint does not exist"),
        ],
        Code::EquivalentSchemaRuleAlreadyExists | Code::IndexAlreadyExists => {
            &[("22N70", "data exception - equivalent index already exists")]
        }
        Code::IndexWithNameAlreadyExists => &[("22N71", "data exception - duplicated index name")],
        Code::IndexDropFailed => &[INDEX_DROP],
        Code::IndexNotFound => &[NO_INDEX],
        Code::ViewNotFound | Code::TriggerNotFound => {
            &[("42002", "syntax error or access rule violation - invalid reference")]
        }
        Code::ViewAlreadyExists | Code::TriggerAlreadyExists => &[("42000", "syntax error or access rule violation")],
        Code::ViewHasDependants => &[("G1000", "dependent object error")],
        Code::ViewRebuilding | Code::FailedAfterCommit => {
            &[("50N07", "general processing exception - execution failed")]
        }
        Code::NotALeader => &[("08N07", "connection exception - not the leader")],
        Code::BookmarkTimeout => &[("08N13", "connection exception - database not up to requested bookmark")],
        Code::OtherHistory => &[("50N07", "general processing exception - execution failed")],
        Code::TriggerLimit => &[COMMIT],
        Code::CursorTooOld => &[("52N29", "procedure exception - outdated change identifier")],
        Code::DatabaseNotFound => &[DATA, ("22N51", "data exception - graph reference not found")],
        Code::InvalidBookmark => &[("08N12", "connection exception - failed to parse bookmark")],
        Code::TransactionEnded => &[("25N02", "invalid transaction state - unable to complete transaction")],
        Code::TransactionStartFailed => &[("25N17", "invalid transaction state - implicit transaction required")],
        Code::Outdated => &[("25N11", "invalid transaction state - conflicting transaction state")],
        Code::Deadlock => &[("50N05", "general processing exception - deadlock detected")],
        Code::LockTimeout => &[("25N16", "invalid transaction state - transaction termination transient error")],
        Code::Terminated | Code::TimedOut => {
            &[("25N14", "invalid transaction state - transaction termination client error")]
        }
        Code::OutOfMemory => {
            &[("51N73", "system configuration or operation exception - transaction memory limit reached")]
        }
        Code::Storage | Code::Internal => &[("50N00", "general processing exception - internal error")],
    }
}
