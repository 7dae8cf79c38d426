//! The state of a running statement.

use std::any::Any;
use std::sync::Arc;

use foldhash::HashMap;
use retegraph_storage::{Graph, Map, Moment, Read, ReadSet, Text, Value};

use super::Files;
use super::membership::HashedLists;
use super::tables::{AlgorithmResult, ComputedTables, SeekTables};
use crate::budget::Budget;
use crate::functions::{Clock, Environment};
use crate::plan::expr::Var;
use crate::plan::gra::Gra;
use crate::rows::{RowFilter, ViewRows};

/// The state of one run of a statement, or of one pass through the views.
#[derive(Default)]
pub struct Execution {
    pub parameters: Map,
    /// In a pass through a view with parameters: the parts of each key, by its number.
    pub key_parts: Option<Arc<Vec<Box<[Value]>>>>,
    pub environment: Environment,
    /// Whom the statement runs for. Only the host's procedures know its type.
    pub caller: Option<Arc<dyn Any + Send + Sync>>,
    /// What LOAD CSV may read.
    pub files: Option<Arc<dyn Files>>,
    pub budget: Budget,
    /// Present while reads are to be recorded.
    pub reads: Option<ReadSet>,
    /// Present if the plan is a rewrite that reads a view.
    pub lent: Option<LentRows>,
    pub match_order: MatchOrder,
    pub counters: Counters,
    /// Under PROFILE, the rows that each operator and match step has produced, by its address.
    pub profile: Option<HashMap<usize, u64>>,
    pub nesting: Nesting,
    pub(crate) locals: Vec<(Var, Value)>,
    pub(crate) hashed_lists: HashedLists,
    pub(crate) seek_tables: SeekTables,
    pub(crate) computed_tables: ComputedTables,
    pub(crate) algorithm_results: Vec<AlgorithmResult>,
}

/// For the queries that procedures run.
#[derive(Default)]
pub struct Nesting {
    pub(crate) depth: usize,
    /// Whether a procedure may commit batches of its own.
    pub may_commit: bool,
    /// By their text, the variables that they start with, and whether those come from a batch of rows.
    pub plans: HashMap<(Text, Vec<Text>, bool), Arc<Gra>>,
}

/// Running it tells what a transaction depends on. That matters only if it meets other writers.
pub struct SkippedQuery {
    pub plan: Arc<Gra>,
    pub parameters: Map,
    pub clock: Option<Clock>,
    pub answer: Answer,
}

/// What a transaction has read of a view.
pub struct ViewRead {
    pub view: Text,
    pub filter: RowFilter,
    /// All its rows, and the graph that has them.
    pub rows: ViewRows,
    pub graph: Graph,
}

/// What stood for the rows of a skipped query.
pub enum Answer {
    /// Those of a key, which a statement has named.
    Rows(ViewRows),
    /// Those of this plan, which went to the client.
    Rewritten(Arc<Gra>, LentRows),
}

/// What a statement reads under the name of a view, whatever its source has.
#[derive(Clone)]
pub struct LentRows {
    pub view: Text,
    pub rows: ViewRows,
}

impl Execution {
    pub fn new(budget: Budget) -> Self {
        Self { budget, ..Self::default() }
    }

    /// That of the statement, as the views that it reads see it.
    pub fn time(&self) -> Moment {
        self.environment.clock.map_or(Moment::UNSET, |clock| clock.statement.into())
    }

    /// For another thread that runs batches of the same statement.
    pub(crate) fn fork(&self) -> Self {
        Self {
            parameters: self.parameters.clone(),
            environment: Environment::new(self.environment.clock),
            caller: self.caller.clone(),
            files: self.files.clone(),
            match_order: self.match_order,
            nesting: Nesting { depth: self.nesting.depth, ..Nesting::default() },
            profile: self.profile.as_ref().map(|_| HashMap::default()),
            ..Self::new(self.budget.clone())
        }
    }

    /// Hands a nested query what it shares with its caller, or takes that back.
    pub(crate) fn swap_shared(&mut self, nested: &mut Self) {
        std::mem::swap(&mut self.budget, &mut nested.budget);
        std::mem::swap(&mut self.reads, &mut nested.reads);
        std::mem::swap(&mut self.counters, &mut nested.counters);
        std::mem::swap(&mut self.environment, &mut nested.environment);
        std::mem::swap(&mut self.nesting.plans, &mut nested.nesting.plans);
    }

    /// Runs a function or an operator, which pays the statement's budget through its environment.
    #[inline]
    pub fn in_environment<T>(&mut self, work: impl FnOnce(&mut Environment) -> T) -> T {
        let Self { environment, budget, .. } = self;
        std::mem::swap(&mut environment.budget, budget);
        let result = work(environment);
        std::mem::swap(&mut environment.budget, budget);
        result
    }

    /// Adds what a fork has counted. A query changes no schema.
    pub(crate) fn join(&mut self, fork: Self) {
        let (own, more) = (&mut self.counters, fork.counters);
        own.nodes_created += more.nodes_created;
        own.nodes_deleted += more.nodes_deleted;
        own.relationships_created += more.relationships_created;
        own.relationships_deleted += more.relationships_deleted;
        own.properties_set += more.properties_set;
        own.labels_added += more.labels_added;
        own.labels_removed += more.labels_removed;
        if let Some((own, more)) = self.profile.as_mut().zip(fork.profile) {
            more.into_iter().for_each(|(operator, rows)| *own.entry(operator).or_default() += rows);
        }
    }

    /// For a query whose rows came from a view, and which has therefore recorded none of its reads.
    pub fn depend_on(&mut self, plan: &Arc<Gra>, parameters: Map, rows: &ViewRows) {
        if let Some(reads) = &mut self.reads {
            let (clock, answer) = (self.environment.clock, Answer::Rows(rows.clone()));
            reads.postpone(Box::new(SkippedQuery { plan: plan.clone(), parameters, clock, answer }));
        }
    }

    /// For a row that goes to the client, which gets to see each element whole.
    #[inline]
    pub fn note_shown(&mut self, row: &[Value]) {
        let Some(reads) = &mut self.reads else { return };
        let mut read_whole = |entity, id| {
            reads.insert(&Read::Header(entity, id));
            reads.insert(&Read::Properties(entity, id));
        };
        row.iter().for_each(|value| value.for_each_element(&mut read_whole));
    }

    /// Forgets what a run has learnt of the graph, so that the statement can start over on another.
    pub fn restart(&mut self) {
        self.seek_tables = SeekTables::default();
        self.computed_tables = ComputedTables::default();
        self.profile.iter_mut().for_each(HashMap::clear);
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum MatchOrder {
    /// Whichever is cheapest.
    #[default]
    Any,
    /// A pattern's matches by their elements' ids, and a view's rows in its own order.
    Fixed,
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
    /// The users, roles and grants that were made, changed or removed.
    pub account_updates: u64,
}
