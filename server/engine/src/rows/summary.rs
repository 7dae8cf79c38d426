//! What a statement was, and what it did.

use retegraph_query::PlanTree;
use retegraph_query::exec::{Counters, Execution};
use retegraph_query::plan::gra::Gra;

use crate::times::WriteTimes;

#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Summary {
    pub kind: StatementKind,
    pub counters: Counters,
    /// Under EXPLAIN and PROFILE.
    pub plan: Option<PlanTree>,
    /// Under PROFILE of a write.
    pub times: Option<WriteTimes>,
    pub notifications: Vec<Notification>,
}

/// Says that a statement may be mistaken, costly or outdated, and what to write instead.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Notification {
    /// In the form of Neo4j's, such as `Neo.ClientNotification.Statement.ViewPartIsRecomputed`.
    pub code: &'static str,
    pub title: &'static str,
    pub description: String,
    /// `WARNING` or `INFORMATION`.
    pub severity: &'static str,
    /// `UNRECOGNIZED`, `PERFORMANCE`, `DEPRECATION` or `GENERIC`.
    pub category: &'static str,
    /// Five characters, and the standard name of their condition.
    pub gql_status: (&'static str, &'static str),
    pub position: Option<Position>,
}

/// A place in a statement, in characters. The offset counts from 0, the line and the column from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub offset: usize,
    pub line: usize,
    pub column: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum StatementKind {
    #[default]
    Read,
    Write,
    ReadWrite,
    Schema,
}

impl StatementKind {
    pub(crate) fn of(plan: &Gra) -> Self {
        match (plan.writes, plan.columns.is_empty()) {
            (false, _) => Self::Read,
            (true, true) => Self::Write,
            (true, false) => Self::ReadWrite,
        }
    }
}

impl Summary {
    /// For a statement whose files are closed.
    pub(crate) fn note_guesses(&mut self, state: &Execution) {
        let notes = state.files.as_ref().map(|files| files.notes()).unwrap_or_default();
        self.notifications.extend(notes.into_iter().map(|description| Notification {
            code: "Neo.ClientNotification.Statement.FileFormatWasGuessed",
            title: "LOAD CSV had to guess how a file is written.",
            description,
            severity: "WARNING",
            category: "GENERIC",
            gql_status: ("01000", "warning"),
            position: None,
        }));
    }
}
