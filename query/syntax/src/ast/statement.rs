//! Whole statements: queries and the commands for views and schema.

use super::{AccountCommand, Expr, Name, Projection, Query, Span, TypeExpr};

#[derive(Debug, Clone, PartialEq)]
pub struct Statement {
    pub mode: Mode,
    /// False after `CYPHER views=off`.
    pub may_use_views: bool,
    /// The name after `USE`, with its parts joined by dots.
    pub database: Option<Name>,
    pub kind: StatementKind,
    /// The statement without its prefixes and semicolon.
    pub span: Span,
    pub deprecations: Vec<(Deprecated, Span)>,
}

/// A form of Neo4j 4 that is still accepted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Deprecated {
    CreateIndexOn,
    Btree,
    /// `ON` for `FOR`, or `ASSERT` for `REQUIRE`.
    OnAndAssert,
    DropByDefinition,
    /// `exists(n.key)`
    PropertyExists,
}

/// The name of an index, a constraint, a user or a role.
#[derive(Debug, Clone, PartialEq)]
pub enum SchemaName {
    Written(Name),
    Parameter(String),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Run,
    Explain,
    Profile,
}

#[derive(Debug, Clone, PartialEq)]
pub enum StatementKind {
    Query(Query),
    CreateView(CreateView),
    DropView {
        name: Name,
        if_exists: bool,
        cascades: bool,
    },
    RenameView {
        name: Name,
        new_name: Name,
    },
    ProfileView(Name),
    CreateIndex(CreateIndex),
    DropIndex {
        name: SchemaName,
        if_exists: bool,
    },
    /// `DROP INDEX ON :Label(key, …)`
    DropIndexOn {
        target: SchemaTarget,
        properties: Vec<Name>,
    },
    CreateConstraint(CreateConstraint),
    DropConstraint {
        name: SchemaName,
        if_exists: bool,
    },
    /// `DROP CONSTRAINT ON … ASSERT …`, as the command that would create it.
    DropConstraintOn(CreateConstraint),
    CreateViewIndex {
        name: Option<SchemaName>,
        if_not_exists: bool,
        view: Name,
        columns: Vec<Name>,
    },
    CreateViewConstraint {
        name: Option<SchemaName>,
        if_not_exists: bool,
        view: Name,
    },
    CreateTrigger(CreateTrigger),
    DropTrigger {
        name: Name,
        if_exists: bool,
    },
    Account(AccountCommand),
    Show(Show),
    Transactions(Transactions),
    Backup,
}

#[derive(Debug, Clone, PartialEq)]
pub struct CreateView {
    pub name: Name,
    pub or_replace: bool,
    pub if_not_exists: bool,
    /// A map literal or a parameter.
    pub options: Option<Expr>,
    /// Its `span` is the text that defines the view.
    pub query: Query,
}

#[derive(Debug, Clone, PartialEq)]
pub struct CreateTrigger {
    pub name: Name,
    pub or_replace: bool,
    pub if_not_exists: bool,
    pub view: Name,
    /// `WHEN ADDED`, as against `WHEN REMOVED`.
    pub when_added: bool,
    /// Its `span` is the text that defines the trigger.
    pub query: Query,
}

/// `(variable:Label)` or `()-[variable:TYPE]-()` after `FOR`.
#[derive(Debug, Clone, PartialEq)]
pub struct SchemaTarget {
    pub entity: EntityKind,
    pub variable: Name,
    /// None for a lookup index, one or more (`A|B`) for a full-text index, otherwise exactly one.
    pub labels: Vec<Name>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum EntityKind {
    Node,
    Relationship,
}

#[derive(Debug, Clone, PartialEq)]
pub struct CreateIndex {
    pub kind: IndexKind,
    pub name: Option<SchemaName>,
    pub if_not_exists: bool,
    pub target: SchemaTarget,
    /// Keys of the target's variable (the parser checks that); none for a lookup index.
    pub properties: Vec<Name>,
    pub options: Option<Expr>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum IndexKind {
    Range,
    Text,
    Point,
    Lookup,
    Fulltext,
    Vector,
}

#[derive(Debug, Clone, PartialEq)]
pub struct CreateConstraint {
    pub name: Option<SchemaName>,
    pub if_not_exists: bool,
    pub target: SchemaTarget,
    /// Keys of the target's variable (the parser checks that); exactly one for `NotNull` and `Type`.
    pub properties: Vec<Name>,
    pub kind: ConstraintKind,
    pub options: Option<Expr>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum ConstraintKind {
    Unique,
    Key,
    NotNull,
    Type(TypeExpr),
}

/// `SHOW TRANSACTIONS [id, …]` or `TERMINATE TRANSACTIONS id, …`.
#[derive(Debug, Clone, PartialEq)]
pub struct Transactions {
    pub terminates: bool,
    pub ids: Vec<Expr>,
    /// What follows the ids. It has no words.
    pub show: Show,
}

/// `SHOW words [YIELD …] [WHERE …] [RETURN …]`.
#[derive(Debug, Clone, PartialEq)]
pub struct Show {
    /// The words after `SHOW`, in upper case: `["RANGE", "INDEXES"]`.
    pub words: Vec<String>,
    /// The `YIELD`, which acts as a `WITH` whose items are all variables.
    pub yields: Option<Projection>,
    pub filter: Option<Expr>,
    pub returns: Option<Projection>,
}
