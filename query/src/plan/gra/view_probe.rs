//! Asks the graph which of a view's nodes and relationships a later clause could keep.
//!
//! `FROM v MATCH (user {id: $id})` would test each row of the view. Matching the pattern first, with the column left
//! open, gives a short list of elements to look up in the view's index. The clause is still applied to the rows, so a
//! probe may find too many elements, never too few.

use foldhash::HashMap;
use retegraph_storage::Name;
use serde::{Deserialize, Serialize};

use super::view_scan::bounding_sides;
use super::{Bound, Edge, Gra, Op, Pattern, Vertex, ViewScan};
use crate::plan::expr::{Attribute, Expr, Var};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Probe {
    pub pattern: Pattern,
    /// The view's columns that the pattern binds.
    pub columns: Vec<(usize, Var)>,
    /// The scan, with each of those columns in the list that its variable holds.
    pub narrowed: ViewScan,
}

impl Probe {
    /// `unknown` are the variables that have no value yet when the view is read.
    pub(super) fn of_pattern(scan: &ViewScan, pattern: &Pattern, unknown: &[Var]) -> Option<Self> {
        let columns: Vec<_> = scan.binds.iter().copied().filter(|bind| pattern.bound.contains(&bind.1)).collect();
        let is_at_hand = |var| !unknown.contains(&var) || pattern.elements().any(|element| element == var);
        let stands_alone = |edge: &Edge| {
            edge.repetition().is_none_or(|repetition| {
                !edge.is_search()
                    && repetition.conditions().all(|condition| condition.is_plain() && !condition.can_fail())
                    && !edge.dependencies().iter().any(|var| unknown.contains(var))
            })
        };
        if columns.is_empty() || !pattern.edges.iter().all(stands_alone) {
            return None;
        }
        let mut open = pattern.clone();
        open.bound.retain(|var| !unknown.contains(var));
        open.predicates.retain(|predicate| predicate.uses_only(is_at_hand));
        for (column, var) in columns.iter().filter(|column| pattern.vertex(column.1).is_some()) {
            open.add_vertex(Vertex { var: *var, labels: scan.labels.get(*column).cloned().unwrap_or_default() });
        }
        let mut narrowed = ViewScan { probes: Vec::new(), ..scan.clone() };
        narrowed.bounds.extend(columns.iter().map(|(column, var)| (*column, Bound::AnyOf, Expr::Var(*var))));
        Some(Self { pattern: open, columns, narrowed })
    }

    /// Whether an index on these columns can look up what the probe finds.
    pub(crate) fn is_served_by(&self, index: &[usize]) -> bool {
        index.get(self.narrowed.equated_among(index)).is_some_and(|next| self.columns.iter().any(|own| own.0 == *next))
    }

    /// One for each column of labelled nodes of which the filter compares a property. That also rules out null.
    pub(super) fn of_filter(scan: &ViewScan, conjuncts: &[Expr], unknown: &[Var]) -> Vec<Self> {
        let total = conjuncts.iter().filter(|conjunct| !conjunct.can_fail());
        let equated = total.clone().flat_map(Expr::equated_sides).map(|sides| sides.0);
        let subjects = equated.chain(total.flat_map(bounding_sides).map(|test| test.0));
        let compared: Vec<_> = subjects.filter_map(Expr::as_attribute).collect();
        let probe = |&(column, var): &(usize, Var)| {
            scan.labels.get(column).filter(|labels| !labels.is_empty())?;
            compared.iter().find(|subject| matches!(subject, (own, Attribute::Property(_)) if *own == var))?;
            let (vertices, predicates) = (vec![Vertex { var, labels: Vec::new() }], conjuncts.to_vec());
            Self::of_pattern(scan, &Pattern { vertices, bound: vec![var], predicates, ..Pattern::default() }, unknown)
        };
        scan.binds.iter().filter_map(probe).collect()
    }
}

impl Gra {
    /// For each column, labels that every node in it has. A column with any holds only nodes and nulls.
    pub fn column_labels(&self) -> Vec<Vec<Name>> {
        let mut labels = HashMap::<Var, Vec<Name>>::default();
        self.plan.walk(&mut |op| match op {
            Op::Match(pattern) => {
                let found = pattern.vertices.iter().filter(|vertex| !pattern.bound.contains(&vertex.var));
                labels.extend(found.map(|vertex| (vertex.var, vertex.labels.clone())));
            }
            Op::GetView(scan) => labels
                .extend(scan.binds.iter().filter_map(|(column, var)| Some((*var, scan.labels.get(*column)?.clone())))),
            Op::Projection(items) => {
                for (var, expr) in items {
                    labels.extend(expr.as_var().and_then(|source| labels.get(&source)).map(|its| (*var, its.clone())));
                }
            }
            _ => {}
        });
        self.outputs.iter().map(|var| labels.get(var).cloned().unwrap_or_default()).collect()
    }
}
