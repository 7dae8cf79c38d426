//! The parts of a plan, written for people.

use std::fmt::{self, Display, Formatter};

use retegraph_storage::Direction;

use super::{Edge, EdgeKind, Hop, JoinKind, PathMode, Pattern, Quota, SortKey, Vertex};
use crate::plan::aggregate::Aggregate;
use crate::plan::expr::{Expr, Listed, Shown, Var, Variables};

impl JoinKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Inner => "Join",
            Self::LeftOuter => "LeftOuterJoin",
            Self::Semi => "SemiJoin",
            Self::Anti => "AntiJoin",
        }
    }
}

impl Variables {
    pub fn conjunction(&self, conjuncts: &[Expr]) -> String {
        match conjuncts {
            [only] => self.show(only).to_string(),
            _ => self.show(&Expr::Apply(crate::plan::expr::Operation::And, conjuncts.to_vec())).to_string(),
        }
    }

    pub fn pattern(&self, pattern: &Pattern) -> String {
        let vertex = |var: Var| pattern.vertex(var).map(|vertex| self.show(vertex).to_string()).unwrap_or_default();
        let edges =
            pattern.edges.iter().map(|edge| format!("{}{}{}", vertex(edge.from), self.show(edge), vertex(edge.to)));
        let shape =
            if pattern.edges.is_empty() { vertex(pattern.vertices[0].var) } else { Listed(edges, ", ").to_string() };
        if pattern.predicates.is_empty() {
            shape
        } else {
            format!("{shape} WHERE {}", self.conjunction(&pattern.predicates))
        }
    }

    pub(crate) fn grouping(&self, keys: &[Var], aggregates: &[(Var, Aggregate)]) -> String {
        let calls = aggregates.iter().map(|(var, aggregate)| {
            let arguments = if aggregate.arguments.is_empty() {
                "*".into()
            } else {
                self.list(&aggregate.arguments, ", ").to_string()
            };
            let call = format!(
                "{}({}{arguments})",
                aggregate.function.name(),
                if aggregate.distinct { "DISTINCT " } else { "" }
            );
            if call == self.name(*var).as_str() { call } else { format!("{call} AS {}", self.show(var)) }
        });
        let by = if keys.is_empty() { String::new() } else { format!(" BY {}", self.list(keys, ", ")) };
        format!("{}{by}", Listed(calls, ", "))
    }
}

impl Display for Quota {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Self::Paths(count) => write!(f, "SHORTEST {count}"),
            Self::Lengths(count) => write!(f, "SHORTEST {count} GROUPS"),
        }
    }
}

impl Display for Shown<'_, SortKey> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.1.show(&self.0.var), if self.0.descending { " DESC" } else { "" })
    }
}

impl Display for Shown<'_, Vertex> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "({}", self.1.show(&self.0.var))?;
        self.0.labels.iter().try_for_each(|label| write!(f, ":{label}"))?;
        f.write_str(")")
    }
}

fn arrow(hop: &Hop, variable: impl Display) -> String {
    let types = if hop.types.is_empty() { String::new() } else { format!(":{}", Listed(hop.types.iter(), "|")) };
    let [left, right] = [(Direction::Incoming, "<"), (Direction::Outgoing, ">")]
        .map(|(way, head)| if hop.direction == Some(way) { head } else { "" });
    format!("{left}-[{variable}{types}]-{right}")
}

/// The edge without its ends.
impl Display for Shown<'_, Edge> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (edge, names) = (self.0, self.1);
        let repetition = match &edge.kind {
            EdgeKind::Single(hop) => return f.write_str(&arrow(hop, names.show(&edge.var))),
            EdgeKind::Repeated(repetition) => repetition,
        };
        let label = if repetition.path_is_used { names.show(&edge.var).to_string() } else { String::new() };
        for (at, part) in repetition.parts().enumerate() {
            let max = part.max.map(|max| max.to_string()).unwrap_or_default();
            let hops = Listed(part.hops.iter().map(|hop| arrow(hop, &label)), "()");
            write!(f, "{}{hops}{{{},{max}", if at > 0 { "}()" } else { "" }, part.min)?;
        }
        match &repetition.mode {
            PathMode::Trails => {}
            PathMode::Reachable => f.write_str(" REACHABLE")?,
            PathMode::Shortest { quota, .. } => write!(f, " {quota}")?,
        }
        let conditions: Vec<Expr> = repetition.conditions().cloned().collect();
        if !conditions.is_empty() {
            write!(f, " WHERE {}", names.conjunction(&conditions))?;
        }
        f.write_str("}")
    }
}
