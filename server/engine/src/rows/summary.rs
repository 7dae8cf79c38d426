//! What a statement was, and what it did.

use retegraph_query::PlanTree;
use retegraph_query::exec::Counters;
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
