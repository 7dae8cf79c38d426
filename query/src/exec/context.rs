//! What a running statement has around it: the database as it sees it, and its own state.

use std::any::Any;
use std::sync::Arc;

use foldhash::HashMap;
use retegraph_storage::{
    Code, Error, Graph, GraphWriter, Map, Read, ReadSet, Relationship, RelationshipId, Result, Value,
};

use super::{Files, MatchOrder};
use crate::expr::{Attribute, HashedLists, Var};
use crate::functions::Environment;
use crate::matcher::{ComputedTables, SeekTables};
use crate::rows::ViewRows;

/// The units of work between two checks of the budget. A unit is about one row, or 64 bytes.
pub(super) const UNITS_PER_CHECK: usize = 4096;

/// The database as a statement sees it. The defaults are those of a read-only snapshot.
pub trait Host {
    fn graph(&self) -> &Graph;

    /// A view's rows, with every write so far taken into account.
    fn view(&mut self, name: &str) -> Result<ViewRows>;

    fn call(&mut self, procedure: &str, _arguments: &[Value], _: &mut Execution) -> Result<Vec<Vec<Value>>> {
        Err(Error::new(Code::ProcedureNotFound, format!("The procedure {procedure} cannot be called here")))
    }

    fn call_writing(&mut self, procedure: &str, _arguments: &[Value], _: &mut Execution) -> Result<Vec<Vec<Value>>> {
        Err(Error::new(Code::AccessMode, format!("The procedure {procedure} writes, which is not allowed here")))
    }

    /// The next row of a call that gave no rows at once, because they come over time.
    fn fed_row(&mut self) -> Result<Fed> {
        Ok(Fed::End)
    }

    /// For a worker, which has no graph: what an element that the graph lacks would give.
    fn attribute_from_elsewhere(&self, _attribute: &Attribute, _element: &Value) -> Option<Value> {
        None
    }

    /// For a trigger: the elements of its row as they last were, in case they have been deleted.
    fn former_elements(&self) -> Option<&Graph> {
        None
    }

    fn writer(&mut self) -> Result<&mut GraphWriter> {
        Err(Error::new(Code::AccessMode, "Writing is not allowed here"))
    }

    /// Changes whenever the graph does.
    fn writes(&self) -> u64 {
        0
    }

    fn deleted_relationship(&self, _id: RelationshipId) -> Option<&Relationship> {
        None
    }

    /// Commits one batch of `CALL {…} IN TRANSACTIONS`.
    fn commit_batch(&mut self) -> Result<()> {
        self.writer().map(drop)
    }

    fn roll_back_batch(&mut self) -> Result<()> {
        self.writer().map(drop)
    }
}

pub enum Fed {
    /// The three columns of a change feed.
    Row([Value; 3]),
    /// None yet. Only for a call that stands in no nested plan.
    Later,
    End,
}

/// Stops a statement that was interrupted, or is out of time or memory.
#[derive(Clone, Default)]
pub struct Budget {
    check: Option<Arc<dyn Fn() -> Result<()> + Send + Sync>>,
    pub(super) unchecked_units: usize,
}

impl Budget {
    pub fn new(check: impl Fn() -> Result<()> + Send + Sync + 'static) -> Self {
        Self { check: Some(Arc::new(check)), unchecked_units: 0 }
    }

    pub fn is_unlimited(&self) -> bool {
        self.check.is_none()
    }

    #[inline]
    pub fn spend(&mut self, units: usize) -> Result<()> {
        self.unchecked_units += units;
        if self.unchecked_units < UNITS_PER_CHECK { Ok(()) } else { self.check() }
    }

    #[cold]
    pub fn check(&mut self) -> Result<()> {
        self.unchecked_units = 0;
        self.check.as_ref().map_or(Ok(()), |check| check())
    }
}

/// What a statement changed, as Neo4j counts it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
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
    pub views_added: u64,
    pub views_removed: u64,
    pub triggers_added: u64,
    pub triggers_removed: u64,
}

/// The state of one run of a statement, or of one pass through the views.
#[derive(Default)]
pub struct Execution {
    pub parameters: Map,
    pub environment: Environment,
    /// Whom the statement runs for. Only the host's procedures know its type.
    pub caller: Option<Arc<dyn Any + Send + Sync>>,
    /// What LOAD CSV may read.
    pub files: Option<Box<dyn Files>>,
    pub budget: Budget,
    /// Present while reads are to be recorded.
    pub reads: Option<ReadSet>,
    pub match_order: MatchOrder,
    pub counters: Counters,
    /// Under PROFILE, the rows that each operator and match step has produced, by its address.
    pub profile: Option<HashMap<usize, u64>>,
    pub(crate) locals: Vec<(Var, Value)>,
    pub(crate) hashed_lists: HashedLists,
    pub(crate) seek_tables: SeekTables,
    pub(crate) computed_tables: ComputedTables,
}

impl Execution {
    pub fn new(budget: Budget) -> Self {
        Self { budget, ..Self::default() }
    }

    /// Forgets what a run has learnt of the graph, so that the statement can start over on another.
    pub fn restart(&mut self) {
        self.seek_tables = SeekTables::default();
        self.computed_tables = ComputedTables::default();
        self.profile.iter_mut().for_each(HashMap::clear);
    }
}

pub struct Context<'a> {
    pub host: &'a mut dyn Host,
    pub state: &'a mut Execution,
}

impl Context<'_> {
    #[inline]
    pub fn record<'r>(&mut self, read: impl FnOnce() -> Read<'r>) {
        if let Some(reads) = &mut self.state.reads {
            reads.insert(&read());
        }
    }

    #[inline]
    pub fn spend(&mut self, units: usize) -> Result<()> {
        self.state.budget.spend(units)
    }

    /// Pays for a pass over a value.
    #[inline]
    pub(crate) fn spend_on(&mut self, value: &Value) -> Result<()> {
        self.spend(value.size_in_bytes() / 64)
    }

    /// Checks and pays for a value that an expression has made.
    #[inline]
    pub fn built(&mut self, value: Value) -> Result<Value> {
        self.spend_on(&value)?;
        value.within_limits()
    }

    #[inline]
    pub(crate) fn count_row<T>(&mut self, operator: &T) {
        if let Some(profile) = &mut self.state.profile {
            *profile.entry(std::ptr::from_ref(operator).addr()).or_default() += 1;
        }
    }
}
