//! Queries and their clauses.

use serde::{Deserialize, Serialize};

use super::{Expr, LabelName, Name, PathPattern, Span};

/// One or more clause lists joined by `UNION`. The parser refuses a mix of `UNION` and `UNION ALL`.
#[derive(Debug, Clone, PartialEq)]
pub struct Query {
    /// Never empty, and neither is any part.
    pub parts: Vec<Vec<Clause>>,
    /// False when there is only one part.
    pub union_all: bool,
    pub span: Span,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Clause {
    pub kind: ClauseKind,
    pub span: Span,
}

#[derive(Debug, Clone, PartialEq)]
pub enum ClauseKind {
    Match {
        optional: bool,
        patterns: Vec<PathPattern>,
        filter: Option<Expr>,
    },
    /// Reads a view. Without `YIELD`, `yields` is `None`; so it is for `YIELD *`.
    From {
        optional: bool,
        view: Name,
        /// The map with the values of the view's parameters.
        key: Option<Expr>,
        yields: Option<Vec<YieldItem>>,
        filter: Option<Expr>,
    },
    Unwind {
        list: Expr,
        variable: Name,
    },
    /// A free-standing `ORDER BY`, `SKIP` or `LIMIT` is parsed as a `WITH *` that carries it.
    With {
        projection: Projection,
        filter: Option<Expr>,
    },
    Return(Projection),
    Finish,
    Create(Vec<PathPattern>),
    Merge {
        pattern: PathPattern,
        on_create: Vec<SetItem>,
        on_match: Vec<SetItem>,
    },
    Set(Vec<SetItem>),
    Remove(Vec<RemoveItem>),
    Delete {
        detach: bool,
        targets: Vec<Expr>,
    },
    Foreach {
        variable: Name,
        list: Expr,
        body: Vec<Clause>,
    },
    LoadCsv {
        with_headers: bool,
        url: Expr,
        variable: Name,
        field_terminator: Option<String>,
    },
    Call(ProcedureCall),
    Subquery(SubqueryCall),
}

/// What follows `WITH` or `RETURN`.
#[derive(Debug, Clone, PartialEq)]
pub struct Projection {
    pub distinct: bool,
    /// The items began with `*`.
    pub star: bool,
    pub items: Vec<ProjectionItem>,
    pub order_by: Vec<SortItem>,
    pub skip: Option<Box<Expr>>,
    pub limit: Option<Box<Expr>>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct ProjectionItem {
    pub expr: Expr,
    pub alias: Option<Name>,
    /// The column's name: the alias, else a plain variable's name, else the expression's source text.
    pub column: String,
}

#[derive(Debug, Clone, PartialEq)]
pub struct SortItem {
    pub expr: Expr,
    pub descending: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub enum SetItem {
    /// `target.key = value`
    Property {
        target: Expr,
        key: String,
        value: Expr,
    },
    /// `target[key] = value`
    DynamicProperty {
        target: Expr,
        key: Expr,
        value: Expr,
    },
    /// `variable = value`
    Replace {
        variable: Name,
        value: Expr,
    },
    /// `variable += value`
    Merge {
        variable: Name,
        value: Expr,
    },
    Labels {
        variable: Name,
        labels: Vec<LabelName>,
    },
}

#[derive(Debug, Clone, PartialEq)]
pub enum RemoveItem {
    /// `target.key`, whose `key` is a string literal, or `target[key]`.
    Property {
        target: Expr,
        key: Expr,
    },
    Labels {
        variable: Name,
        labels: Vec<LabelName>,
    },
}

#[derive(Debug, Clone, PartialEq)]
pub struct ProcedureCall {
    pub optional: bool,
    /// The parts joined by dots, as spelled: `db.labels`.
    pub name: Name,
    /// `None` when there are no parentheses.
    pub args: Option<Vec<Expr>>,
    pub yields: Option<Yield>,
    pub filter: Option<Expr>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Yield {
    All,
    Items(Vec<YieldItem>),
}

/// `column [AS variable]`; without `AS` the two are the same.
#[derive(Debug, Clone, PartialEq)]
pub struct YieldItem {
    pub column: Name,
    pub variable: Name,
}

#[derive(Debug, Clone, PartialEq)]
pub struct SubqueryCall {
    pub optional: bool,
    pub imports: Imports,
    pub query: Query,
    pub in_transactions: Option<Box<InTransactions>>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Imports {
    /// `CALL {…}`: a leading `WITH` imports.
    LeadingWith,
    /// `CALL (*) {…}`
    All,
    /// `CALL (a, b) {…}` or `CALL () {…}`
    Variables(Vec<Name>),
}

#[derive(Debug, Clone, PartialEq)]
pub struct InTransactions {
    pub concurrent: bool,
    /// The `n` of `IN n CONCURRENT TRANSACTIONS`.
    pub concurrency: Option<Expr>,
    pub batch_rows: Option<Expr>,
    pub on_error: OnError,
    pub status_variable: Option<Name>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum OnError {
    Continue,
    Break,
    Fail,
}
