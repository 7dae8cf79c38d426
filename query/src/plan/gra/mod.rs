//! Graph relational algebra (GRA): the first plan of a query, and the one that one-shot queries execute.
//!
//! The paper draws it as a left-deep tree. Here the left spine is a list, each operator taking the rows of the one
//! before it, and the right input of a binary operator is a nested list that starts from the left row. A script
//! of ten thousand clauses is therefore long but not deep.

mod display;
mod footprint;
mod key_use;
mod keys;
mod lengths;
mod liveness;
mod pattern;
mod update;
mod view_probe;
mod view_scan;

use retegraph_storage::{Text, Value};
use retegraph_syntax::ast::OnError;
use serde::{Deserialize, Serialize};

pub use key_use::{KeyUse, KeyUses};
pub use keys::{KeyedRead, Keys};
pub(crate) use lengths::measured;
pub use pattern::{Edge, EdgeKind, Hop, Part, PathMode, Pattern, Quota, Repetition, Vertex};
pub use update::{Assignment, Creation, Merge, NameSource, PropertySource, Update};
pub use view_probe::Probe;
pub use view_scan::{Bound, ViewScan};

use crate::Type;
use crate::plan::aggregate::Aggregate;
use crate::plan::expr::{Expr, Operation, Var, Variables};

/// A compiled query.
#[derive(Clone, Debug)]
pub struct Gra {
    pub plan: Plan,
    /// The variables of the result's columns.
    pub outputs: Vec<Var>,
    pub columns: std::sync::Arc<[Column]>,
    pub variables: Variables,
    pub parameters: Vec<Text>,
    /// The parameters whose values are built into the plan, as one is that names a view.
    pub fixed_parameters: Vec<(Text, Value)>,
    /// Whether it computes PageRank, which no write should have to wait for.
    pub needs_deferring: bool,
    /// The views that it reads, and those that the views with parameters among them read.
    pub views: Vec<Text>,
    /// The longest chain of views with parameters that it reads.
    pub keyed_depth: usize,
    /// One for each call, also inside expressions.
    pub procedures: Vec<Text>,
    /// Whether one of its own expressions reads the clock.
    pub calls_clock: bool,
    pub writes: bool,
    /// Whether it has a `CALL {…} IN TRANSACTIONS`.
    pub commits: bool,
    pub naming: Naming,
    /// Where its text names views, in order.
    pub mentions: std::collections::BTreeSet<Mention>,
}

/// A place in a query's text that names a view.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mention {
    pub start: usize,
    pub end: usize,
    pub view: Text,
    pub form: MentionForm,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum MentionForm {
    /// `FROM name`
    Name,
    /// `CALL view.name()`
    Procedure,
    /// `CALL graph.components('name')`
    Argument,
}

/// The names that a query introduces itself, and those on which it joins a view, each with its place in the query's
/// text. If these differ, the same text has come to mean something else.
pub type Naming = std::collections::BTreeSet<(usize, Text)>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Column {
    pub name: Text,
    pub kind: Type,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Plan(pub Vec<Op>);

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Op {
    Match(Pattern),
    GetView(ViewScan),
    /// A filter in the sense of [`Expr::all_hold`].
    Selection(Vec<Expr>),
    /// Adds columns. Those no longer needed are dropped wherever rows are stored.
    Projection(Vec<(Var, Expr)>),
    Distinct(Vec<Var>),
    Grouping {
        keys: Vec<Var>,
        aggregates: Vec<(Var, Aggregate)>,
    },
    Unwind {
        list: Expr,
        item: Var,
    },
    SortAndTop(SortAndTop),
    /// Runs `right` for each row.
    Join {
        kind: JoinKind,
        right: Plan,
    },
    /// Each branch gives a value for each of `outputs`.
    Union {
        branches: Vec<(Plan, Vec<Var>)>,
        outputs: Vec<Var>,
    },
    /// Keeps the rows with the shortest `length` for each `end`. It serves path selectors that no search does.
    Shortest {
        end: Var,
        length: Var,
        quota: Quota,
        kept: Kept,
    },
    /// Each yielded variable comes with the position of its column.
    Procedure {
        name: Text,
        arguments: Vec<Expr>,
        yields: Vec<(usize, Var)>,
        has_columns: bool,
        writes: bool,
    },
    /// Takes in all rows before it lets one go, so that a clause sees all of the earlier writes and none of the later.
    Eager(Kept),
    Update(Update),
    InTransactions(Box<InTransactions>),
    LoadCsv(Box<LoadCsv>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum JoinKind {
    Inner,
    LeftOuter,
    Semi,
    Anti,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SortKey {
    pub var: Var,
    pub descending: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SortAndTop {
    pub keys: Vec<SortKey>,
    pub skip: Option<Expr>,
    pub limit: Option<Expr>,
    pub kept: Kept,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct InTransactions {
    pub body: Plan,
    /// False for a body without RETURN, which leaves each row as it is.
    pub returns_rows: bool,
    pub batch_rows: Expr,
    /// How many batches may run at a time. `None` leaves that to the number of cores.
    pub concurrency: Option<Expr>,
    pub on_error: OnError,
    pub status: Option<Var>,
    pub kept: Kept,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct LoadCsv {
    pub url: Expr,
    pub format: CsvFormat,
    pub row: Var,
    /// The values of `linenumber()` and `file()`.
    pub line: Var,
    pub file: Var,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CsvFormat {
    pub with_headers: bool,
    pub separator: Option<char>,
}

/// The variables that an operator stores for each row it holds back. `None` is the whole frame.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Kept(pub Option<Vec<Var>>);

/// A query inside an expression. It has a frame of its own, and sees nothing but its imports.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Subquery {
    pub imports: Vec<Var>,
    pub plan: Plan,
    /// The variable that holds the value in the plan's one row. Without it the value is whether there is a row.
    pub result: Option<Var>,
    pub frame_size: usize,
}

impl Op {
    /// The plans nested in the operator, which share its frame.
    pub fn nested(&self) -> Vec<&Plan> {
        match self {
            Self::Join { right: plan, .. } | Self::Update(Update::Foreach { body: plan, .. }) => vec![plan],
            Self::Union { branches, .. } => branches.iter().map(|branch| &branch.0).collect(),
            Self::Update(Update::Merge(merge)) => vec![&merge.find],
            Self::InTransactions(call) => vec![&call.body],
            _ => Vec::new(),
        }
    }

    /// The expressions outside nested plans.
    pub fn expressions(&self) -> Vec<&Expr> {
        match self {
            Self::Match(pattern) => pattern.expressions().collect(),
            Self::Selection(exprs) | Self::Procedure { arguments: exprs, .. } => exprs.iter().collect(),
            Self::Projection(items) => items.iter().map(|item| &item.1).collect(),
            Self::Grouping { aggregates, .. } => aggregates.iter().flat_map(|item| &item.1.arguments).collect(),
            Self::Unwind { list, .. } => vec![list],
            Self::SortAndTop(top) => top.skip.iter().chain(&top.limit).collect(),
            Self::Update(update) => update.expressions(),
            Self::InTransactions(call) => call.concurrency.iter().chain([&call.batch_rows]).collect(),
            Self::LoadCsv(load) => vec![&load.url],
            Self::GetView(scan) => scan.key.iter().map(|read| &read.key).collect(),
            _ => Vec::new(),
        }
    }

    /// The variables that the operator itself reads, which may include some that it defines.
    fn own_uses(&self) -> Vec<Var> {
        let mut vars = self.direct_uses();
        self.expressions().into_iter().for_each(|expr| expr.for_each_var(&mut |var| vars.push(var)));
        vars
    }

    /// Those that it reads outside its expressions.
    pub(crate) fn direct_uses(&self) -> Vec<Var> {
        match self {
            Self::Match(pattern) => pattern.bound.clone(),
            Self::GetView(scan) => scan.joins.iter().map(|join| join.1).collect(),
            Self::Distinct(keys) | Self::Grouping { keys, .. } => keys.clone(),
            Self::SortAndTop(top) => top.keys.iter().map(|key| key.var).collect(),
            Self::Union { branches, .. } => branches.iter().flat_map(|branch| branch.1.clone()).collect(),
            Self::Shortest { end, length, .. } => vec![*end, *length],
            Self::Update(update) => (update.creations().iter())
                .flat_map(
                    |new| if let Creation::Relationship { start, end, .. } = new { vec![*start, *end] } else { vec![] },
                )
                .collect(),
            _ => Vec::new(),
        }
    }

    fn own_definitions(&self) -> Vec<Var> {
        match self {
            Self::Match(pattern) => pattern.variables().filter(|var| !pattern.bound.contains(var)).collect(),
            Self::GetView(ViewScan { binds: columns, .. }) | Self::Procedure { yields: columns, .. } => {
                columns.iter().map(|column| column.1).collect()
            }
            Self::Projection(items) => items.iter().map(|item| item.0).collect(),
            Self::Grouping { aggregates, .. } => aggregates.iter().map(|item| item.0).collect(),
            Self::Unwind { item: var, .. } | Self::Update(Update::Foreach { var, .. }) => vec![*var],
            Self::Union { outputs, .. } => outputs.clone(),
            Self::Update(update) => update.creations().iter().map(Creation::var).collect(),
            Self::InTransactions(call) => call.status.into_iter().collect(),
            Self::LoadCsv(load) => vec![load.row, load.line, load.file],
            _ => Vec::new(),
        }
    }

    /// Calls `visit` with this operator and those nested in it.
    pub(crate) fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Op)) {
        visit(self);
        self.nested().into_iter().for_each(|plan| plan.walk(visit));
    }

    pub(crate) fn can_fail_within(&self) -> bool {
        self.can_fail() || self.nested().into_iter().any(Plan::can_fail)
    }

    fn can_fail(&self) -> bool {
        let own = match self {
            Self::Grouping { aggregates, .. } => aggregates.iter().any(|item| item.1.function.can_fail()),
            // A view that it reads may be failing.
            Self::GetView(_) | Self::Procedure { .. } | Self::Update(_) | Self::LoadCsv(_) => true,
            _ => false,
        };
        own || self.expressions().into_iter().any(Expr::can_fail)
    }
}

impl Plan {
    /// Calls `visit` with each operator, those of nested plans included.
    pub fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Op)) {
        self.0.iter().for_each(|op| op.walk(visit));
    }

    pub fn any(&self, test: impl Fn(&Op) -> bool) -> bool {
        let mut found = false;
        self.walk(&mut |op| found = found || test(op));
        found
    }

    pub fn can_fail(&self) -> bool {
        self.any(Op::can_fail)
    }

    /// In ascending order.
    pub fn definitions(&self) -> Vec<Var> {
        Self::definitions_of(&self.0)
    }

    pub(crate) fn definitions_of(ops: &[Op]) -> Vec<Var> {
        let mut vars = Vec::new();
        ops.iter().for_each(|op| op.walk(&mut |op| vars.extend(op.own_definitions())));
        vars.sort_unstable();
        vars
    }

    /// The variables that the plan reads and does not define, in ascending order.
    pub fn imports(&self) -> Vec<Var> {
        Self::imports_of(&self.0)
    }

    pub(crate) fn imports_of(ops: &[Op]) -> Vec<Var> {
        let (defined, mut vars) = (Self::definitions_of(ops), Vec::new());
        ops.iter().for_each(|op| op.walk(&mut |op| vars.extend(op.own_uses())));
        vars.retain(|var| defined.binary_search(var).is_err());
        vars.sort_unstable();
        vars.dedup();
        vars
    }
}

impl Expr {
    /// Adds the views that the expression's subqueries read.
    pub fn collect_views(&self, views: &mut Vec<Text>) {
        self.walk(&mut |expr| {
            let Self::Apply(Operation::Subquery(subquery), _) = expr else { return };
            subquery.plan.walk(&mut |op| match op {
                Op::GetView(ViewScan { key: Some(read), .. }) => {
                    views.extend(read.tables.iter().cloned());
                    read.key.collect_views(views);
                }
                Op::GetView(scan) => views.extend(scan.views().cloned()),
                op => op.expressions().into_iter().for_each(|expr| expr.collect_views(views)),
            });
        });
    }
}
