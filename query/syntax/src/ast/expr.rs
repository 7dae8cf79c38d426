//! Expressions and types.

use serde::{Deserialize, Serialize};

use super::{LabelExpr, Name, PathPattern, Query, Span};

/// Parentheses leave no node; they only widen the span.
#[derive(Debug, Clone, PartialEq)]
pub struct Expr {
    pub kind: ExprKind,
    pub span: Span,
}

#[derive(Debug, Clone, PartialEq)]
pub enum ExprKind {
    Null,
    Boolean(bool),
    /// A minus sign directly before a number is part of the literal.
    Integer(i64),
    Float(f64),
    String(String),
    Parameter(String),
    Variable(String),
    List(Vec<Expr>),
    Map(Vec<(String, Expr)>),
    MapProjection {
        variable: Name,
        items: Vec<MapProjectionItem>,
    },
    Property(Box<Expr>, String),
    Subscript(Box<Expr>, Box<Expr>),
    Slice {
        list: Box<Expr>,
        from: Option<Box<Expr>>,
        to: Option<Box<Expr>>,
    },
    HasLabels(Box<Expr>, Box<LabelExpr>),
    /// Two or more operands, as for `Xor` and `Or`.
    And(Vec<Expr>),
    Xor(Vec<Expr>),
    Or(Vec<Expr>),
    Unary(UnaryOp, Box<Expr>),
    Binary(BinaryOp, Box<Expr>, Box<Expr>),
    /// `a < b <= c`: the first operand, then one or more further steps.
    Comparison(Box<Expr>, Vec<(ComparisonOp, Expr)>),
    /// `IS :: type`. `IS NOT ::` is a `Not` around it.
    IsTyped(Box<Expr>, TypeExpr),
    /// `IS form NORMALIZED`. `IS NOT` is a `Not` around it.
    IsNormalized(Box<Expr>, NormalForm),
    /// Each branch is a condition and a result. With an `operand`, the conditions refer to it as
    /// `CaseOperand`: `WHEN 1, > 3` has the condition `CaseOperand = 1 OR CaseOperand > 3`.
    Case {
        operand: Option<Box<Expr>>,
        branches: Vec<(Expr, Expr)>,
        default: Option<Box<Expr>>,
    },
    /// The operand of the `Case` whose condition this stands in.
    CaseOperand,
    /// `name` is spelled as written, with its parts joined by dots.
    ///
    /// `trim(BOTH x FROM y)` is a call of `btrim(y, x)`, and likewise `ltrim` and `rtrim`.
    /// `normalize(s, NFC)` has the string `'NFC'` as its second argument.
    Call {
        name: String,
        distinct: bool,
        args: Vec<Expr>,
    },
    CountStar,
    ListComprehension {
        variable: Name,
        list: Box<Expr>,
        filter: Option<Box<Expr>>,
        map: Option<Box<Expr>>,
    },
    PatternComprehension {
        pattern: Box<PathPattern>,
        filter: Option<Box<Expr>>,
        map: Box<Expr>,
    },
    Quantified {
        quantifier: Quantifier,
        variable: Name,
        list: Box<Expr>,
        predicate: Box<Expr>,
    },
    Reduce {
        accumulator: Name,
        initial: Box<Expr>,
        variable: Name,
        list: Box<Expr>,
        step: Box<Expr>,
    },
    /// A bare pattern, wherever it was written; it is only meaningful where a boolean is expected.
    /// `exists(pattern)` is an ordinary `Call` with this as its argument.
    Pattern(Box<PathPattern>),
    /// `shortestPath(…)` or `allShortestPaths(…)`, as the pattern's selector tells.
    ShortestPath(Box<PathPattern>),
    /// Bare patterns in the braces are parsed as a `MATCH` clause.
    Subquery(SubqueryKind, Box<Query>),
}

#[derive(Debug, Clone, PartialEq)]
pub enum MapProjectionItem {
    /// `.*`
    AllProperties,
    /// `.key`
    Property(String),
    /// `key: value`; a lone variable `v` is `v: v`.
    Entry(String, Expr),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum UnaryOp {
    Not,
    Plus,
    Minus,
    IsNull,
    IsNotNull,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum BinaryOp {
    Add,
    Subtract,
    Multiply,
    Divide,
    Modulo,
    Power,
    /// `||`
    Concat,
    In,
    StartsWith,
    EndsWith,
    Contains,
    /// `=~`
    Matches,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum ComparisonOp {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Quantifier {
    All,
    Any,
    None,
    Single,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum SubqueryKind {
    Exists,
    Count,
    Collect,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum NormalForm {
    Nfc,
    Nfd,
    Nfkc,
    Nfkd,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TypeExpr {
    pub kind: TypeKind,
    /// False after `NOT NULL` or `!`. A union is nullable if its members are.
    pub nullable: bool,
}

/// Synonyms (`INT`, `VERTEX`, `TIME WITH TIME ZONE`, `INTEGER ARRAY`) are resolved.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum TypeKind {
    Nothing,
    Null,
    Boolean,
    String,
    Integer,
    Float,
    Date,
    LocalTime,
    ZonedTime,
    LocalDateTime,
    ZonedDateTime,
    Duration,
    Point,
    Node,
    Relationship,
    Path,
    Map,
    PropertyValue,
    Any,
    List(Box<TypeExpr>),
    Union(Vec<TypeExpr>),
}
