//! Graph patterns and label expressions.

use super::{Expr, Name, Span};

/// `[variable =] [selector] elements`.
#[derive(Debug, Clone, PartialEq)]
pub struct PathPattern {
    pub variable: Option<Name>,
    pub selector: Option<Selector>,
    /// Never empty. A relationship always stands between two nodes; a group may stand next to a node or
    /// another group; two nodes are never adjacent.
    pub elements: Vec<PatternElement>,
    pub span: Span,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Selector {
    /// `shortestPath(…)`
    ShortestPath,
    /// `allShortestPaths(…)`
    AllShortestPaths,
    /// `SHORTEST k`; `ANY SHORTEST` is `SHORTEST 1`.
    Shortest(u64),
    /// `SHORTEST k GROUPS`; `ALL SHORTEST` is `SHORTEST 1 GROUPS`.
    ShortestGroups(u64),
    /// `ANY k`; `ANY` is `ANY 1`. (`ALL` selects everything, so it is parsed as no selector.)
    Any(u64),
}

#[derive(Debug, Clone, PartialEq)]
pub enum PatternElement {
    Node(NodePattern),
    Relationship(RelationshipPattern),
    Group(GroupPattern),
}

#[derive(Debug, Clone, PartialEq)]
pub struct NodePattern {
    pub variable: Option<Name>,
    pub labels: Option<LabelExpr>,
    /// A map literal or a parameter.
    pub properties: Option<Box<Expr>>,
    pub filter: Option<Box<Expr>>,
    pub span: Span,
}

#[derive(Debug, Clone, PartialEq)]
pub struct RelationshipPattern {
    pub variable: Option<Name>,
    pub types: Option<LabelExpr>,
    pub direction: Direction,
    /// The `*n..m` inside the brackets; an absent lower bound is 1.
    pub length: Option<Repetition>,
    /// The `{n,m}`, `+` or `*` after the arrow. Never together with `length`.
    pub quantifier: Option<Repetition>,
    /// A map literal or a parameter.
    pub properties: Option<Box<Expr>>,
    pub filter: Option<Box<Expr>>,
    pub span: Span,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    /// `-->`
    Right,
    /// `<--`
    Left,
    /// `--` or `<-->`
    Either,
}

/// Inclusive bounds. `min` may exceed `max` in a `*n..m`, but not in a quantifier.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Repetition {
    pub min: u64,
    pub max: Option<u64>,
}

/// A parenthesised path: `((a)-[r]->(b) WHERE …){1,3}`.
#[derive(Debug, Clone, PartialEq)]
pub struct GroupPattern {
    /// Has no selector.
    pub path: PathPattern,
    pub filter: Option<Box<Expr>>,
    pub quantifier: Option<Repetition>,
    pub span: Span,
}

/// A condition on labels or on a relationship's type. `:A:B` is an `And`, and `:A|:B` an `Or`.
#[derive(Debug, Clone, PartialEq)]
pub enum LabelExpr {
    Name(LabelName),
    /// `$any(e)`
    DynamicAny(Box<Expr>),
    /// `%`
    Wildcard,
    Not(Box<LabelExpr>),
    And(Vec<LabelExpr>),
    Or(Vec<LabelExpr>),
}

#[derive(Debug, Clone, PartialEq)]
pub enum LabelName {
    Static(Name),
    /// `$(e)` or `$all(e)`: a string, or a list of strings that all apply.
    Dynamic(Box<Expr>),
}
