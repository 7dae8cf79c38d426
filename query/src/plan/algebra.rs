//! The relational operators of NRA and FRA. The two algebras differ in what their expressions may do: those of
//! NRA read the graph through nested attributes, those of FRA only the columns of flat rows.

use retegraph_storage::{Quoted, Text};
use serde::{Deserialize, Serialize};

use crate::PlanTree;
use crate::plan::aggregate::Aggregate;
use crate::plan::algorithm::AlgorithmCall;
use crate::plan::expr::{Expr, Listed, Var, Variables};
use crate::plan::gra::{Edge, JoinKind, Pattern, SortKey, Vertex};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Operator {
    /// One row of no columns.
    Unit,
    /// In the right input of an `Apply`: each distinct tuple of imports that its left input has. Outside any, the keys
    /// of a view with parameters.
    Argument,
    GetVertices(Vertex),
    /// One hop, directed or not, with its two ends.
    GetEdges {
        from: Vertex,
        edge: Edge,
        to: Vertex,
    },
    /// A whole pattern with its repetitions, where following them from one end would store many paths that lead nowhere.
    GetPattern(Box<Pattern>),
    /// So many of a pattern's matches: the first by their elements' ids. Each vertex is next to an earlier one.
    GetFirst(Box<Pattern>, usize),
    /// Another view's columns, by position, or those of an algorithm over views.
    GetView {
        view: Text,
        algorithm: Option<Box<AlgorithmCall>>,
        columns: Vec<(usize, Var)>,
    },
    Selection(Vec<Expr>),
    /// No two of these relationships or paths share a relationship.
    AllDifferent(Vec<Var>),
    Projection(Vec<(Var, Expr)>),
    /// FRA only. A projection that reads the clock, or the graph where no leaf can: it remembers what each row read, and
    /// evaluates again when that changes.
    Lookup(Vec<(Var, Expr)>),
    Join(Join),
    /// A correlated subquery, run for all tuples of imports at once and joined back on them by identity.
    Apply {
        kind: JoinKind,
        imports: Vec<Var>,
    },
    /// Follows a repetition from the end of it that the input has.
    TransitiveJoin {
        edge: Edge,
        forward: bool,
    },
    /// Extends each row with the paths of the pattern's one edge, which is a search. The input has the ends that are
    /// bound. The labels and predicates choose among the nodes at an open end.
    ShortestPaths(Box<Pattern>),
    Union,
    Unwind {
        list: Expr,
        item: Var,
        position: Var,
    },
    Grouping(Grouping),
    SortAndTop(SortAndTop),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Join {
    pub kind: JoinKind,
    /// Left and right columns that must match. A natural join has the same variable twice.
    pub keys: Vec<(Var, Var)>,
    pub key_match: KeyMatch,
    pub condition: Vec<Expr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum KeyMatch {
    /// Cypher's `=`: null and NaN match nothing, and `1` matches `1.0`.
    Equality,
    /// The same, on the results of `JoinKey`. A row whose key failed meets every row, and a later selection raises the
    /// error for just the pairs on which a one-shot query would.
    Fallible,
    /// For joining something back on the very values that it was computed from.
    Identity,
}

impl Join {
    pub fn new(kind: JoinKind, keys: Vec<(Var, Var)>, key_match: KeyMatch) -> Self {
        Self { kind, keys, key_match, condition: Vec::new() }
    }
}

/// Without aggregates it is duplicate elimination. Without keys it has a second input, `Unit` or `Argument`,
/// which says what groups exist even when they are empty.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Grouping {
    /// The imports of the enclosing `Apply`. They are keys too, but compare by identity.
    pub partition: Vec<Var>,
    pub keys: Vec<Var>,
    pub aggregates: Vec<(Var, Aggregate)>,
    /// The order in which `collect` sees the rows.
    pub order: Vec<SortKey>,
    /// An order that outlives the grouping: each group gets these columns from its first row.
    pub first: Vec<SortKey>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct SortAndTop {
    pub partition: Vec<Var>,
    pub order: Vec<SortKey>,
    /// The positions of the rows that pass.
    pub window: std::ops::Range<usize>,
    /// SKIP and LIMIT, if they follow from a row's key. They then stand in place of `window`.
    pub counts: Option<Box<[Expr; 2]>>,
}

impl Operator {
    pub fn describe(&self, names: &Variables, schema: &[Var], inputs: Vec<PlanTree>) -> PlanTree {
        let clause = |word: &str, text: String| if text.is_empty() { text } else { format!(" {word} {text}") };
        let vars = |word: &str, vars: &[Var]| clause(word, names.list(vars, ", ").to_string());
        let sorted = |word: &str, keys: &[SortKey]| clause(word, names.list(keys, ", ").to_string());
        let (operator, details) = match self {
            Self::Unit => ("Unit", String::new()),
            Self::Argument => ("Argument", String::new()),
            Self::Union => ("Union", String::new()),
            Self::GetVertices(vertex) => ("GetVertices", names.show(vertex).to_string()),
            Self::GetEdges { from, edge, to } => {
                ("GetEdges", format!("{}{}{}", names.show(from), names.show(edge), names.show(to)))
            }
            Self::GetPattern(pattern) => ("GetPattern", names.pattern(pattern)),
            Self::GetFirst(pattern, count) => ("GetFirst", format!("{count} OF {}", names.pattern(pattern))),
            Self::ShortestPaths(search) => ("ShortestPaths", names.pattern(search) + &vars("FROM", &search.bound)),
            Self::GetView { algorithm: Some(call), .. } => ("Algorithm", call.to_string()),
            Self::GetView { view, .. } => ("GetView", Quoted(view).to_string()),
            Self::Selection(conjuncts) => ("Selection", names.conjunction(conjuncts)),
            Self::AllDifferent(edges) => ("AllDifferent", names.list(edges, ", ").to_string()),
            Self::Projection(items) => ("Projection", names.list(items, ", ").to_string()),
            Self::Lookup(items) => ("Lookup", names.list(items, ", ").to_string()),
            Self::Join(join) => {
                let key = |(left, right): &(Var, Var)| match left == right {
                    true => names.show(left).to_string(),
                    false => format!("{} = {}", names.show(left), names.show(right)),
                };
                let keys = clause("ON", Listed(join.keys.iter().map(key), ", ").to_string());
                (join.kind.name(), keys + &clause("WHERE", names.conjunction(&join.condition)))
            }
            Self::Apply { kind, imports } => ("Apply", format!("{}{}", kind.name(), vars("ON", imports))),
            Self::TransitiveJoin { edge, forward } => {
                let (from, to, start) = (names.show(&edge.from), names.show(&edge.to), edge.ends(*forward).0);
                ("TransitiveJoin", format!("({from}){}({to}) FROM {}", names.show(edge), names.show(&start)))
            }
            Self::Unwind { list, item, .. } => ("Unwind", format!("{} AS {}", names.show(list), names.show(item))),
            Self::Grouping(grouping) => {
                let (operator, what) = match grouping.aggregates.as_slice() {
                    [] => ("Distinct", names.list(&grouping.keys, ", ").to_string()),
                    aggregates => ("Grouping", names.grouping(&grouping.keys, aggregates)),
                };
                (
                    operator,
                    what + &vars("PER", &grouping.partition)
                        + &sorted("ORDER BY", &grouping.order)
                        + &sorted("FIRST BY", &grouping.first),
                )
            }
            Self::SortAndTop(SortAndTop { partition, order, counts: Some(counts), .. }) => {
                let [skip, limit] = counts.each_ref().map(|count| names.show(count));
                (
                    "SortAndTop",
                    format!("{} SKIP {skip} LIMIT {limit}{}", names.list(order, ", "), vars("PER", partition)),
                )
            }
            Self::SortAndTop(SortAndTop { partition, order, window, counts: None }) => {
                let skip = if window.start > 0 { format!(" SKIP {}", window.start) } else { String::new() };
                let limit = if window.end < usize::MAX { format!(" LIMIT {}", window.len()) } else { String::new() };
                ("SortAndTop", format!("{}{skip}{limit}{}", names.list(order, ", "), vars("PER", partition)))
            }
        };
        let columns = Some(schema.iter().map(|var| names.show(var).to_string()).collect());
        PlanTree { columns, ..PlanTree::new(operator, details.trim(), inputs) }
    }
}
