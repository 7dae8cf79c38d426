//! Keeps an aggregate that is carried into later clauses away from the many rows that those make.
//!
//! An aggregate changes with nearly every write. If each later row holds it, each write replaces them all. But it follows
//! from its grouping's keys, so the rows need only hold those:
//!
//! - As a key of a later grouping, it is joined to that grouping's result.
//! - `x IN collected` is answered by a join with the items.
//! - A pattern that compares with it is cut, and the part that the comparison needs comes first.

use retegraph_storage::{Result, Value};
use retegraph_syntax::ast::{BinaryOp, UnaryOp};

use super::{Lowering, NestedRelation, Ordered};
use crate::Type;
use crate::plan::aggregate::{Aggregate, AggregateFunction};
use crate::plan::algebra::{Join, KeyMatch, Operator};
use crate::plan::expr::{Attribute, Expr, Operation, Var};
use crate::plan::gra::{Edge, JoinKind, Op, Pattern};

/// Each late join copies its source's plan, so a chain of them would grow exponentially.
const MAX_SOURCE_OPERATORS: usize = 64;

/// The result of a grouping, which has one row for each tuple of keys.
pub(super) struct Carried {
    source: NestedRelation,
    /// With the imports of the enclosing subquery.
    keys: Vec<Var>,
    /// The lists from `collect` of whose items `=` is never unknown.
    lists: Vec<Var>,
    /// Whether no operator since has made several rows of one.
    is_current: bool,
}

impl Carried {
    fn determines(&self, var: Var) -> bool {
        self.source.has(var) && !self.keys.contains(&var)
    }

    fn join_keys(&self) -> Vec<(Var, Var)> {
        self.keys.iter().map(|key| (*key, *key)).collect()
    }

    /// The source with only its keys and these columns.
    fn source_of(&self, vars: &[Var]) -> NestedRelation {
        NestedRelation { schema: self.keys.iter().chain(vars).copied().collect(), ..self.source.clone() }
    }
}

fn operators(relation: &NestedRelation) -> usize {
    1 + relation.inputs.iter().map(operators).sum::<usize>()
}

impl Lowering<'_> {
    /// Follows the operator that has just made `relation`.
    pub(super) fn note_carried(&mut self, op: &Op, relation: &NestedRelation) {
        match op {
            Op::Grouping { keys, aggregates } => {
                let keys: Vec<Var> = self.partition.iter().flatten().chain(keys).copied().collect();
                self.carried.retain(|earlier| earlier.keys.iter().all(|key| keys.contains(key)));
                let is_list = |item: &&(Var, Aggregate)| {
                    item.1.function == AggregateFunction::Collect && self.has_no_inner_null(&item.1.arguments[0])
                };
                let lists = aggregates.iter().filter(is_list).map(|item| item.0).collect();
                if operators(relation) <= MAX_SOURCE_OPERATORS {
                    self.carried.push(Carried { source: relation.clone(), keys, lists, is_current: true });
                }
            }
            Op::Projection(_) | Op::Selection(_) | Op::SortAndTop(_) => {
                let current =
                    self.carried.last_mut().filter(|it| it.is_current && operators(relation) <= MAX_SOURCE_OPERATORS);
                current.into_iter().for_each(|carried| carried.source = relation.clone());
            }
            _ => self.carried.iter_mut().for_each(|carried| carried.is_current = false),
        }
        self.carried.retain(|carried| carried.keys.iter().all(|key| relation.has(*key)));
    }

    fn has_no_inner_null(&self, expr: &Expr) -> bool {
        let is_plain = |kind: Type| !kind.overlaps(Type::LIST.or(Type::MAP));
        matches!(expr, Expr::Apply(Operation::Attribute(Attribute::Property(_)), _))
            || expr.as_var().is_some_and(|var| is_plain(self.variables.kind(var)))
    }

    /// Groups by the keys that are not carried, and joins the others to the result.
    pub(super) fn group_and_join_late(
        &mut self,
        mut input: Ordered,
        keys: &[Var],
        aggregates: Vec<(Var, Aggregate)>,
    ) -> Result<Ordered> {
        let is_key = |var: &Var| keys.contains(var) || self.partition.iter().flatten().any(|import| import == var);
        let (mut own_keys, mut late) = (keys.to_vec(), Vec::new());
        for carried in self.carried.iter().rev().filter(|it| !it.is_current && it.keys.iter().all(is_key)) {
            let is_late = |var: &mut Var| {
                carried.determines(*var) && input.order.iter().all(|it| it.key.var != *var || !it.promised)
            };
            let vars: Vec<Var> = own_keys.extract_if(.., is_late).collect();
            late.extend((!vars.is_empty()).then(|| (carried.source_of(&vars), carried.join_keys())));
        }
        if own_keys.is_empty() && !late.is_empty() {
            // Without keys there would be a group for no rows.
            let constant = self.variables.add("", Type::BOOLEAN);
            input = input.map(|plan| plan.project(vec![(constant, Expr::TRUE)]))?;
            own_keys.push(constant);
        }
        let mut grouped = self.grouping(input, &own_keys, aggregates)?;
        // An earlier grouping's values may be among the keys of a later one.
        for (source, keys) in late.into_iter().rev() {
            grouped = grouped.map(|plan| plan.join(Join::new(JoinKind::Inner, keys, KeyMatch::Identity), source))?;
        }
        Ok(grouped)
    }

    /// The position in `carried`, the item and the list of `item IN collected`.
    fn as_collected_test<'e>(&self, expr: &'e Expr) -> Option<(usize, &'e Expr, Var)> {
        let Expr::Apply(Operation::Binary(BinaryOp::In), sides) = expr else { return None };
        let (item, list) = (&sides[0], sides[1].as_var()?);
        let at = self.carried.iter().position(|carried| carried.lists.contains(&list))?;
        let is_free = self.has_no_inner_null(item) && !item.can_fail() && item.is_plain();
        let has_local = item.any(&|part| matches!(part, Expr::Local(_)));
        (is_free && !has_local && !item.uses_only(|var| self.carried[at].source.has(var))).then_some((at, item, list))
    }

    /// Replaces each `item IN collected` by what an outer join with the items finds.
    pub(super) fn join_collected(
        &mut self,
        mut relation: NestedRelation,
        conjuncts: &mut [Expr],
    ) -> Result<NestedRelation> {
        loop {
            let mut found = None;
            // A join that has taken the list apart has done the same.
            for conjunct in conjuncts.iter().filter(|conjunct| self.shortened.iter().all(|test| test.0 != **conjunct)) {
                conjunct.walk(&mut |part| {
                    found = found.take().or_else(|| self.as_collected_test(part).map(|_| part.clone()))
                });
            }
            let Some((test, (at, item, list))) = found.as_ref().and_then(|it| Some((it, self.as_collected_test(it)?)))
            else {
                return Ok(relation);
            };
            let [sought, listed, position] = [Type::ANY; 3].map(|kind| self.variables.add("", kind));
            let is_null = |value: &Expr| Operation::Unary(UnaryOp::IsNull).of([value.clone()]);
            // Null is in no empty list, and may be in any other. So each of those has a key for it, which no value has.
            let no_items = Value::from(Vec::new());
            let (of_null, only_of_null) = (Expr::Literal(no_items.clone()), Expr::Literal(vec![no_items].into()));
            let all_keys =
                Operation::Binary(BinaryOp::Add).of([Operation::JoinKeys.of([Expr::Var(list)]), only_of_null]);
            let keys = Operation::Case.of([Expr::equal(Expr::Var(list), of_null.clone()), Expr::NULL, all_keys]);
            let carried = &self.carried[at];
            let items =
                carried.source_of(&[list]).then(Operator::Unwind { list: keys, item: listed, position }, [listed])?;
            let mut items = items.select(vec![is_null(&Expr::Var(listed)).negated()])?;
            items.schema.retain(|var| *var != list);

            let key = Operation::Case.of([is_null(item), of_null, Operation::JoinKey.of([item.clone()])]);
            let keys = carried.join_keys().into_iter().chain([(sought, listed)]).collect();
            relation = relation.project(vec![(sought, key)])?;
            relation = relation.join(Join::new(JoinKind::LeftOuter, keys, KeyMatch::Identity), items)?;
            let is_missing = is_null(&Expr::Var(listed));
            let answer =
                Operation::Case.of([is_missing, Expr::Literal(false.into()), is_null(item), Expr::NULL, Expr::TRUE]);
            conjuncts
                .iter_mut()
                .for_each(|conjunct| conjunct.rewrite(&mut |part| (part == test).then(|| answer.clone())));
        }
    }

    /// The single edges that lead from a bound vertex to the elements which the pattern compares with a carried value.
    /// Where nothing else selects a start, a vertex that must be in a collected list is such a part by itself.
    pub(super) fn part_for_changing_values<'p>(&self, pattern: &'p Pattern) -> Option<(Var, Vec<&'p Edge>)> {
        let changes = |var: Var| self.carried.iter().any(|carried| carried.determines(var));
        let tests = pattern.predicates.iter().filter(|test| !test.uses_only(|var| !changes(var)));
        let compared: Vec<Var> = tests.clone().flat_map(Expr::vars).collect();
        let Some(root) = pattern.vertices.iter().find(|vertex| pattern.bound.contains(&vertex.var)) else {
            let is_pinned =
                pattern.predicates.iter().flat_map(Expr::equated_sides).any(|sides| sides.1.vars().is_empty());
            let listed =
                tests.filter_map(|test| Some(self.as_collected_test(test)?.1.vars())).find(|vars| vars.len() == 1)?;
            return pattern.vertex(listed[0]).filter(|_| !is_pinned).map(|vertex| (vertex.var, Vec::new()));
        };
        // A spanning tree, nearest first, in which each edge comes with the vertex that it leads to.
        let (mut reached, mut tree) = (vec![root.var], Vec::new());
        let mut next = 0;
        while let Some(&vertex) = reached.get(next) {
            for edge in pattern.edges.iter().filter(|edge| edge.repetition().is_none()) {
                let (from, to) = edge.ends(edge.from == vertex);
                if from == vertex && !reached.contains(&to) {
                    reached.push(to);
                    tree.push((edge, from, to));
                }
            }
            next += 1;
        }
        let (mut needed, mut edges) = (compared, Vec::new());
        for (edge, from, to) in tree.into_iter().rev() {
            if needed.contains(&to) || needed.contains(&edge.var) {
                needed.push(from);
                edges.insert(0, edge);
            }
        }
        (!edges.is_empty()).then_some((root.var, edges))
    }
}
