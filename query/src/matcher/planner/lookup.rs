//! Chooses how to find the candidates for an element: by id, through an index, or by a scan.

use retegraph_storage::{Entity, Name};
use retegraph_syntax::ast::{BinaryOp, ComparisonOp};

use super::{Partial, Planner, SEEK_COST};
use crate::matcher::estimate::ASSUMED_LIST_ITEMS;
use crate::plan::expr::{Attribute, Expr, Operation, Var};
use crate::plan::steps::{Access, Action, ComputedKey, Seek};

/// A way to list an element's candidates, and the rows that it looks at.
struct Candidate {
    access: Access,
    cost: f64,
}

/// A vertex or an edge whose access is being chosen.
struct Subject<'a> {
    element: Var,
    entity: Entity,
    /// The labels, or the one type, under which an index could serve.
    labels: &'a [Name],
    /// The labels or types that a scan would walk, and its cost.
    scanned: Vec<Name>,
    scan_cost: f64,
    /// The positions of the predicates that name it.
    predicates: &'a [usize],
    partial: &'a Partial,
}

impl Subject<'_> {
    fn knows(&self, value: &Expr) -> bool {
        value.uses_only(|var| !self.partial.unbound.contains(&var))
    }
}

impl Planner<'_> {
    pub(super) fn scans(&self, action: &Action) -> bool {
        let (entity, access) = match action {
            Action::Scan { access, .. } => (Entity::Node, access),
            Action::ScanEdge { access, .. } => (Entity::Relationship, access),
            _ => return false,
        };
        match access {
            Access::Seek(seek) => !self.has_index(entity, seek.label.as_ref(), &seek.keys),
            Access::AnyOf(accesses) => accesses.iter().any(|access| matches!(access, Access::Scan(_))),
            access => !matches!(access, Access::Id { .. } | Access::Witness { .. }),
        }
    }

    pub(super) fn has_index(&self, entity: Entity, label: Option<&Name>, keys: &[Name]) -> bool {
        crate::matcher::access::has_index(self.estimator.graph, entity, label, keys)
    }

    /// The cheapest way to list the candidates for a vertex or an edge, and its work.
    pub(super) fn access(&self, element: Var, entity: Entity, partial: &Partial) -> (Access, f64) {
        let subject = self.subject(element, entity, partial);
        let others = subject.predicates.iter().filter_map(|at| self.by_label_alternatives(&subject, *at));
        let best =
            cheapest([self.by_own_labels(&subject)].into_iter().chain(others).chain(self.by_witnesses(&subject)));
        (best.access, best.cost)
    }

    /// The union of an access for each label, if the predicate is a choice of labels.
    fn by_label_alternatives(&self, subject: &Subject, predicate: usize) -> Option<Candidate> {
        let Expr::Apply(Operation::Or, tests) = &self.pattern.predicates[predicate] else { return None };
        let of_label = |test: &Expr| {
            let (var, Attribute::HasLabel(label)) = test.as_attribute()? else { return None };
            let (labels, scan_cost) = (std::slice::from_ref(label), self.estimator.count(Entity::Node, Some(label)));
            let narrowed = Subject { labels, scanned: labels.to_vec(), scan_cost, ..*subject };
            (var == subject.element && subject.entity == Entity::Node).then(|| self.by_own_labels(&narrowed))
        };
        let candidates: Vec<Candidate> = tests.iter().map(of_label).collect::<Option<_>>()?;
        // The union is sorted.
        let cost = 2.0 * candidates.iter().map(|candidate| candidate.cost).sum::<f64>();
        Some(Candidate { access: Access::AnyOf(candidates.into_iter().map(|it| it.access).collect()), cost })
    }

    fn by_witnesses(&self, subject: &Subject) -> impl Iterator<Item = Candidate> {
        let serving = self.witnesses.iter().filter(|(witness, _)| witness.vertex(subject.element).is_some());
        serving.map(|(witness, work)| Candidate {
            access: Access::Witness { pattern: witness.clone(), vertex: subject.element },
            cost: SEEK_COST + work,
        })
    }

    fn by_own_labels(&self, subject: &Subject) -> Candidate {
        let element = subject.element;
        let test_at = |at: &usize| {
            let test = Test::of(&self.pattern.predicates[*at], element).filter(|test| subject.knows(test.value))?;
            Some((test, self.selectivities[*at]))
        };
        let tests: Vec<(Test, f64)> = subject.predicates.iter().filter_map(test_at).collect();
        let mut candidates = Vec::new();
        for (test, selectivity) in &tests {
            candidates.extend(match (test.key, test.relation) {
                (None, _) => Some(by_id(test)),
                (Some(key), Relation::Equal | Relation::In) => Some(self.by_value(subject, key, test, *selectivity)),
                (Some(key), _) => self.by_range(subject, key, test, &tests, *selectivity),
            });
        }
        candidates.extend(self.by_composite_indexes(subject, &tests));
        candidates.extend(subject.predicates.iter().filter_map(|at| self.by_alternatives(subject, *at)));
        candidates.extend(self.by_computed_keys(subject));
        candidates.push(Candidate { access: Access::Scan(subject.scanned.clone()), cost: subject.scan_cost });
        cheapest(candidates.into_iter())
    }

    fn subject<'a>(&'a self, element: Var, entity: Entity, partial: &'a Partial) -> Subject<'a> {
        let predicates = self.predicates_of.get(&element).map_or(&[][..], |positions| positions);
        let edge = self.pattern.edges.iter().position(|edge| edge.var == element);
        if let Some(edge) = edge.filter(|_| entity == Entity::Relationship) {
            let types = &self.pattern.edges[edge].hops()[0].types;
            let labels = if types.len() == 1 { &types[..] } else { &[] };
            let scan_cost = self.edges[edge].scanned;
            return Subject { element, entity, labels, scanned: types.clone(), scan_cost, predicates, partial };
        }
        let labels = self.pattern.vertex(element).map_or(&[][..], |vertex| &vertex.labels);
        let scanned = self.estimator.rarest_label(element).cloned().into_iter().collect();
        Subject { element, entity, labels, scanned, scan_cost: self.vertex_counts[&element], predicates, partial }
    }

    fn indexed_label<'a>(&self, subject: &Subject<'a>, key: &Name) -> Option<&'a Name> {
        subject.labels.iter().find(|label| self.has_index(subject.entity, Some(label), std::slice::from_ref(key)))
    }

    fn by_value(&self, subject: &Subject, key: &Name, test: &Test, selectivity: f64) -> Candidate {
        let indexed = self.indexed_label(subject, key);
        let seek_cost = SEEK_COST + selectivity * subject.scan_cost;
        let cost = match indexed {
            Some(_) => seek_cost.min(subject.scan_cost * 0.5),
            // The first seek scans, and the later ones share a hash table.
            None => (subject.scan_cost / subject.partial.rows.max(1.0) + seek_cost).min(subject.scan_cost * 0.9),
        };
        let label = indexed.or(subject.scanned.first().filter(|_| subject.scanned.len() == 1)).cloned();
        let many = test.relation == Relation::In;
        let seek = Seek { label, keys: vec![key.clone()], values: vec![test.value.clone()], many };
        Candidate { access: Access::Seek(seek), cost }
    }

    fn by_range(
        &self,
        subject: &Subject,
        key: &Name,
        test: &Test,
        tests: &[(Test, f64)],
        selectivity: f64,
    ) -> Option<Candidate> {
        let label = self.indexed_label(subject, key)?.clone();
        let bound = |relation: Relation| {
            let (found, _) = tests.iter().find(|(other, _)| other.key == test.key && other.relation == relation)?;
            Some(found.value.clone())
        };
        let prefix = test.relation == Relation::Prefix;
        let lower = bound(if prefix { Relation::Prefix } else { Relation::Above });
        let upper = if prefix { None } else { bound(Relation::Below) };
        let access = Access::Range { label, key: key.clone(), lower, upper, prefix };
        Some(Candidate { access, cost: SEEK_COST + selectivity * subject.scan_cost })
    }

    /// One seek for each operand of the predicate, if that is an OR.
    fn by_alternatives(&self, subject: &Subject, predicate: usize) -> Option<Candidate> {
        let condition = &self.pattern.predicates[predicate];
        if !matches!(condition, Expr::Apply(Operation::Or, _)) {
            return None;
        }
        let (seeks, share) =
            subject.labels.iter().find_map(|label| self.alternative_seeks(condition, subject, label))?;
        let cost = seeks.len() as f64 * SEEK_COST + share * subject.scan_cost;
        Some(Candidate { access: Access::AnyOf(seeks.into_iter().map(Access::Seek).collect()), cost })
    }

    fn by_computed_keys(&self, subject: &Subject) -> Vec<Candidate> {
        let sides = subject.predicates.iter().flat_map(|at| self.pattern.predicates[*at].equated_sides());
        let mut candidates = Vec::new();
        for (key, value) in sides {
            if subject.entity == Entity::Node
                && subject.knows(value)
                && !value.vars().is_empty()
                && let Some(key) = ComputedKey::new(subject.element, subject.scanned.first().cloned(), key, value)
            {
                candidates.push(Candidate { access: Access::Computed(key.into()), cost: subject.scan_cost * 0.95 });
            }
        }
        candidates
    }

    /// Index seeks that together find every element for which a condition holds, and the share that they find.
    fn alternative_seeks(&self, condition: &Expr, subject: &Subject, label: &Name) -> Option<(Vec<Seek>, f64)> {
        let of_operand = |operand| self.alternative_seeks(operand, subject, label);
        match condition {
            Expr::Apply(Operation::Or, operands) => {
                let (seeks, shares): (Vec<_>, Vec<f64>) = operands.iter().map(of_operand).collect::<Option<_>>()?;
                Some((seeks.concat(), shares.iter().sum()))
            }
            Expr::Apply(Operation::And, operands) => operands.iter().find_map(of_operand),
            _ => {
                let test = Test::of(condition, subject.element).filter(|test| subject.knows(test.value))?;
                let (keys, many) = (vec![test.key?.clone()], test.relation == Relation::In);
                ((many || test.relation == Relation::Equal) && self.has_index(subject.entity, Some(label), &keys)).then(
                    || {
                        let seek = Seek { label: Some(label.clone()), keys, values: vec![test.value.clone()], many };
                        (vec![seek], self.estimator.selectivity(condition))
                    },
                )
            }
        }
    }

    fn by_composite_indexes(&self, subject: &Subject, tests: &[(Test, f64)]) -> Vec<Candidate> {
        let Subject { entity, labels, scan_cost, .. } = *subject;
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
            let share: f64 = parts.iter().map(|part| part.1).product();
            Some(Candidate { access: Access::Seek(seek), cost: (SEEK_COST + scan_cost * share).min(scan_cost * 0.4) })
        };
        let tokens = labels.iter().filter_map(|label| label.find(names));
        let indexes = tokens.flat_map(|label| self.estimator.graph.indexes_on(entity, label));
        indexes.filter(|index| index.keys.len() > 1).filter_map(seek_of).collect()
    }
}

fn cheapest(candidates: impl Iterator<Item = Candidate>) -> Candidate {
    candidates.min_by(|a, b| a.cost.total_cmp(&b.cost)).expect("a scan is always possible")
}

fn by_id(test: &Test) -> Candidate {
    let many = test.relation == Relation::In;
    let access = Access::Id { value: test.value.clone(), many };
    Candidate { access, cost: if many { ASSUMED_LIST_ITEMS } else { 1.0 } }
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
            _ if identified(subject) == Some(element) && matches!(relation, Relation::Equal | Relation::In) => {
                Some(Self { key: None, relation, value })
            }
            _ => None,
        };
        with(&sides[0], relation, &sides[1]).or_else(|| with(&sides[1], mirrored?, &sides[0]))
    }
}

/// The variable in `id(variable)` or `elementId(variable)`.
fn identified(expr: &Expr) -> Option<Var> {
    match expr {
        Expr::Apply(Operation::Call { function, .. }, arguments) if function.name == "id" => arguments[0].as_var(),
        Expr::Apply(Operation::Attribute(Attribute::ElementId), arguments) => arguments[0].as_var(),
        _ => None,
    }
}
