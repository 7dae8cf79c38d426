//! Chooses how to find the candidates for an element: by id, through an index, or by a scan.

use retegraph_storage::{Entity, Name};
use retegraph_syntax::ast::{BinaryOp, ComparisonOp};

use super::{Partial, Planner, SEEK_COST};
use crate::expr::{Attribute, Expr, Operation, Var};
use crate::matcher::computed::ComputedKey;
use crate::matcher::estimate::ASSUMED_LIST_ITEMS;
use crate::matcher::plan::{Access, Action, Seek};

impl Planner<'_> {
    pub(super) fn scans(&self, action: &Action) -> bool {
        let (entity, access) = match action {
            Action::Scan { access, .. } => (Entity::Node, access),
            Action::ScanEdge { access, .. } => (Entity::Relationship, access),
            _ => return false,
        };
        match access {
            Access::Seek(seek) => !self.has_index(entity, seek.label.as_ref(), &seek.keys),
            access => !matches!(access, Access::Id { .. } | Access::AnyOf(_)),
        }
    }

    pub(super) fn has_index(&self, entity: Entity, label: Option<&Name>, keys: &[Name]) -> bool {
        let graph = self.estimator.graph;
        let keys: Option<Vec<_>> = keys.iter().map(|key| key.find(graph.names())).collect();
        label.and_then(|label| graph.index(entity, label.find(graph.names())?, &keys?)).is_some()
    }

    /// The cheapest way to list the candidates for a vertex or an edge, and its work.
    pub(super) fn access(&self, element: Var, entity: Entity, partial: &Partial) -> (Access, f64) {
        let (labels, scan): (&[Name], _) = match self
            .pattern
            .edges
            .iter()
            .position(|edge| edge.var == element)
            .filter(|_| entity == Entity::Relationship)
        {
            Some(edge) => {
                let types = &self.pattern.edges[edge].hops()[0].types;
                (if types.len() == 1 { types } else { &[] }, (Access::Scan(types.clone()), self.edges[edge].scanned))
            }
            None => {
                let rarest = self.estimator.rarest_label(element).cloned().into_iter().collect();
                (
                    self.pattern.vertex(element).map_or(&[], |vertex| &vertex.labels),
                    (Access::Scan(rarest), self.vertex_counts[&element]),
                )
            }
        };
        let known = |value: &Expr| value.uses_only(|var| !partial.unbound.contains(&var));
        let tests: Vec<(Test, f64)> = (self.predicates_of.get(&element).into_iter().flatten())
            .filter_map(|at| {
                Some((
                    Test::of(&self.pattern.predicates[*at], element).filter(|test| known(test.value))?,
                    self.selectivities[*at],
                ))
            })
            .collect();
        let mut options = Vec::new();
        for (test, selectivity) in &tests {
            let many = test.relation == Relation::In;
            let Some(key) = test.key else {
                options.push((
                    Access::Id { value: test.value.clone(), many },
                    if many { ASSUMED_LIST_ITEMS } else { 1.0 },
                ));
                continue;
            };
            let indexed = labels.iter().find(|label| self.has_index(entity, Some(label), std::slice::from_ref(key)));
            let work = SEEK_COST + selectivity * scan.1;
            if many || test.relation == Relation::Equal {
                let label = indexed.or(if let Access::Scan(names) = &scan.0 {
                    names.first().filter(|_| names.len() == 1)
                } else {
                    None
                });
                let seek =
                    Seek { label: label.cloned(), keys: vec![key.clone()], values: vec![test.value.clone()], many };
                // Without an index the first seek scans, and the later ones share a hash table.
                options.push((
                    Access::Seek(seek),
                    if indexed.is_some() {
                        work.min(scan.1 * 0.5)
                    } else {
                        (scan.1 / partial.rows.max(1.0) + work).min(scan.1 * 0.9)
                    },
                ));
            } else if let Some(label) = indexed {
                let bound = |wanted: &[Relation]| {
                    tests.iter().find(|other| other.0.key == test.key && wanted.contains(&other.0.relation))
                };
                let prefix = test.relation == Relation::Prefix;
                let (lower, upper) = if prefix {
                    (bound(&[Relation::Prefix]), None)
                } else {
                    (bound(&[Relation::Above]), bound(&[Relation::Below]))
                };
                let [lower, upper] = [lower, upper].map(|bound| bound.map(|bound| bound.0.value.clone()));
                options.push((Access::Range { label: label.clone(), key: key.clone(), lower, upper, prefix }, work));
            }
        }
        options.extend(self.composite_seeks(entity, labels, &tests, scan.1));
        let predicates = self.predicates_of.get(&element).into_iter().flatten();
        let is_or = |at: &&usize| matches!(self.pattern.predicates[**at], Expr::Apply(Operation::Or, _));
        options.extend(predicates.filter(is_or).filter_map(|at| {
            let (seeks, share) = labels.iter().find_map(|label| {
                self.alternative_seeks(&self.pattern.predicates[*at], (entity, element, label), &known)
            })?;
            let work = seeks.len() as f64 * SEEK_COST + share * scan.1;
            Some((Access::AnyOf(seeks), work))
        }));
        if let (Entity::Node, Access::Scan(labels)) = (entity, &scan.0) {
            let predicates = self.predicates_of.get(&element).into_iter().flatten();
            let sides = predicates.flat_map(|at| self.pattern.predicates[*at].equated_sides());
            let joins = sides.filter(|(_, value)| known(value) && !value.vars().is_empty());
            let keys = joins.filter_map(|(key, value)| ComputedKey::new(element, labels.first().cloned(), key, value));
            options.extend(keys.map(|key| (Access::Computed(key.into()), scan.1 * 0.95)));
        }
        options.push(scan);
        options.into_iter().min_by(|a, b| a.1.total_cmp(&b.1)).expect("the scan is always an option")
    }

    /// Index seeks that together find every element for which a condition holds, and the share that they find.
    fn alternative_seeks(
        &self,
        condition: &Expr,
        subject @ (entity, element, label): (Entity, Var, &Name),
        is_known: &impl Fn(&Expr) -> bool,
    ) -> Option<(Vec<Seek>, f64)> {
        let of_operand = |operand| self.alternative_seeks(operand, subject, is_known);
        match condition {
            Expr::Apply(Operation::Or, operands) => {
                let (seeks, shares): (Vec<_>, Vec<f64>) = operands.iter().map(of_operand).collect::<Option<_>>()?;
                Some((seeks.concat(), shares.iter().sum()))
            }
            Expr::Apply(Operation::And, operands) => operands.iter().find_map(of_operand),
            _ => {
                let test = Test::of(condition, element).filter(|test| is_known(test.value))?;
                let (keys, many) = (vec![test.key?.clone()], test.relation == Relation::In);
                ((many || test.relation == Relation::Equal) && self.has_index(entity, Some(label), &keys)).then(|| {
                    let seek = Seek { label: Some(label.clone()), keys, values: vec![test.value.clone()], many };
                    (vec![seek], self.estimator.selectivity(condition))
                })
            }
        }
    }

    fn composite_seeks(
        &self,
        entity: Entity,
        labels: &[Name],
        tests: &[(Test, f64)],
        count: f64,
    ) -> Vec<(Access, f64)> {
        let names = self.estimator.graph.names();
        let seek_of = |index: &retegraph_storage::Index| {
            let label = labels.iter().find(|label| label.find(names) == Some(index.label))?;
            let test_of = |key| {
                tests.iter().find(|(test, _)| {
                    test.relation == Relation::Equal && test.key.and_then(|k| k.find(names)) == Some(key)
                })
            };
            let parts: Vec<&(Test, f64)> = index.keys.iter().map(|key| test_of(*key)).collect::<Option<_>>()?;
            let keys = parts.iter().filter_map(|part| part.0.key.cloned()).collect();
            let seek = Seek {
                label: Some(label.clone()),
                keys,
                values: parts.iter().map(|part| part.0.value.clone()).collect(),
                many: false,
            };
            Some((
                Access::Seek(seek),
                (SEEK_COST + count * parts.iter().map(|part| part.1).product::<f64>()).min(count * 0.4),
            ))
        };
        self.estimator
            .graph
            .indexes()
            .filter(|index| index.entity == entity && index.keys.len() > 1)
            .filter_map(seek_of)
            .collect()
    }
}

/// A predicate that an access can serve: a property of an element (or its id, without `key`) against a value.
struct Test<'a> {
    key: Option<&'a Name>,
    relation: Relation,
    value: &'a Expr,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Relation {
    Equal,
    In,
    Above,
    Below,
    Prefix,
}

impl<'a> Test<'a> {
    fn of(predicate: &'a Expr, element: Var) -> Option<Self> {
        use ComparisonOp::*;
        let Expr::Apply(operation, sides) = predicate else { return None };
        let (relation, mirrored) = match operation {
            Operation::Compare(Equal) => (Relation::Equal, Some(Relation::Equal)),
            Operation::Compare(Greater | GreaterOrEqual) => (Relation::Above, Some(Relation::Below)),
            Operation::Compare(Less | LessOrEqual) => (Relation::Below, Some(Relation::Above)),
            Operation::Binary(BinaryOp::In) | Operation::InSorted => (Relation::In, None),
            Operation::Binary(BinaryOp::StartsWith) => (Relation::Prefix, None),
            _ => return None,
        };
        let with = |subject: &'a Expr, relation: Relation, value| match (subject, subject.as_attribute()) {
            (_, Some((var, Attribute::Property(key)))) if var == element => {
                Some(Self { key: Some(key), relation, value })
            }
            (Expr::Apply(Operation::Call { function, .. }, arguments), _)
                if matches!(function.name, "id" | "elementId")
                    && arguments[0].as_var() == Some(element)
                    && matches!(relation, Relation::Equal | Relation::In) =>
            {
                Some(Self { key: None, relation, value })
            }
            _ => None,
        };
        with(&sides[0], relation, &sides[1]).or_else(|| with(&sides[1], mirrored?, &sides[0]))
    }
}
