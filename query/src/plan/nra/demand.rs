//! Lowers the query of a view with parameters, so that its state and its upkeep follow the keys that it has.
//!
//! The keys are a relation. They join the rows at the first operator that uses a parameter: what comes before is the same for
//! all keys, and is kept once. From there on each pattern is matched *on demand*. It is cut into short parts, in the order
//! in which the query would match it, and each part is joined to the rows so far:
//!
//! ```text
//! keys ⋈ (me {id: $id})-[:FOLLOWS]->(a) ⋈ (a)-[:FOLLOWS]->(b) ⋈ (b)-[:POSTED]->(post)
//! ```
//!
//! The network stores the left rows of such a join, and never the part. A new left row finds its partners in the graph. A new
//! post is one match of the last part, and meets just the stored rows that have its author. As one pattern, it would be
//! followed back to all who could ever ask.

use foldhash::HashMap;
use retegraph_storage::{Result, Value};
use retegraph_syntax::ast::BinaryOp;

use super::join::{equalities, membership, natural_keys};
use super::{Lowering, NestedRelation, Ordered};
use crate::Type;
use crate::plan::algebra::{Join, KeyMatch, Operator};
use crate::plan::expr::{Expr, Operation, Var};
use crate::plan::gra::{Edge, JoinKind, Op, Pattern, Plan, SortAndTop};
use crate::plan::steps::Action;

/// A hop stays in a part if a change of it finds no more matches than this on its way through the part.
const MAX_FANOUT_IN_PART: f64 = 2.0;
const MAX_PROBED_EDGES: usize = 2;

/// SKIP and LIMIT, if one of them follows from the key.
pub(super) fn counts_of_key(top: &SortAndTop) -> Option<Box<[Expr; 2]>> {
    top.skip.iter().chain(&top.limit).find(|count| !count.vars().is_empty())?;
    let or = |count: &Option<Expr>, default: i64| count.clone().unwrap_or(Expr::Literal(Value::Int(default)));
    Some(Box::new([or(&top.skip, 0), or(&top.limit, i64::MAX)]))
}

/// Whether an outer join or a semijoin with the pattern can find its partners in the graph, at a small cost to writes.
pub(super) fn is_worth_probing(pattern: &Pattern) -> bool {
    !pattern.bound.is_empty() && pattern.edges.len() <= MAX_PROBED_EDGES && pattern.predicates.iter().all(Expr::is_flat)
}

/// Edges that hang together, or one vertex.
struct Part<'p> {
    first: Var,
    edges: Vec<&'p Edge>,
    /// For each vertex, the ways back to the first.
    fan_ins: HashMap<Var, f64>,
}

impl<'p> Part<'p> {
    fn at(first: Var) -> Self {
        Self { first, edges: Vec::new(), fan_ins: HashMap::from_iter([(first, 1.0)]) }
    }

    fn has(&self, var: Var) -> bool {
        self.fan_ins.contains_key(&var) || self.edges.iter().any(|edge| edge.var == var)
    }

    /// `back` is the number of such relationships at a node that the edge leads to.
    fn add(&mut self, edge: &'p Edge, forward: bool, back: f64) {
        let (near, far) = edge.ends(forward);
        let fan_in = *self.fan_ins.entry(near).or_insert(f64::INFINITY) * back.max(1.0);
        self.fan_ins.entry(far).or_insert(fan_in);
        self.edges.push(edge);
    }
}

/// A pattern that is being joined.
struct Matching<'p> {
    pattern: &'p Pattern,
    relation: NestedRelation,
    /// The conditions that cannot fail, and have not been applied.
    pending: Vec<Expr>,
    /// The groups of edges that must differ, and have not been compared.
    groups: Vec<Vec<Var>>,
    open: Option<Part<'p>>,
    /// The vertices and the edges of the parts so far.
    joined: Vec<Var>,
}

impl<'p> Matching<'p> {
    /// Whether the part depends on the rows so far. Until it does, cutting it would store all its matches for each row.
    fn is_tied(&self, part: &Part) -> bool {
        let ties = |test: &Expr| {
            let vars = test.vars();
            vars.iter().all(|var| part.has(*var) || self.relation.has(*var))
                && vars.iter().any(|var| part.has(*var))
                && vars.iter().any(|var| !part.has(*var))
        };
        self.relation.schema.iter().any(|var| part.has(*var)) || self.pending.iter().any(ties)
    }

    /// `ahead` is the number of such relationships at a node that the edge leaves.
    fn fits_open_part(&self, edge: &Edge, forward: bool, ahead: f64) -> bool {
        let (near, far) = edge.ends(forward);
        let Some(part) = self.open.as_ref().filter(|part| part.has(near)) else { return false };
        let is_narrow = part.fan_ins[&near] <= MAX_FANOUT_IN_PART && ahead <= MAX_FANOUT_IN_PART;
        part.edges.is_empty() || part.has(far) || is_narrow || !self.is_tied(part)
    }

    fn is_placed(&self, var: Var) -> bool {
        self.joined.contains(&var) || self.open.as_ref().is_some_and(|part| part.has(var))
    }
}

impl Lowering<'_> {
    pub(super) fn plan_over_keys(&mut self, plan: &Plan, key: Var) -> Result<Ordered> {
        let uses_key = |op: &Op| Plan::imports_of(std::slice::from_ref(op)).contains(&key);
        let (common, rest) = plan.0.split_at(plan.0.iter().position(uses_key).unwrap_or(plan.0.len()));
        let common = self.start_with(common)?;
        (self.key, self.partition) = (Some(key), Some(vec![key]));
        let keys = self.start()?;
        let filter = if let Some(Op::Selection(filter)) = rest.first() { &filter[..] } else { &[] };
        let relation = common.map(|common| match common.operator {
            Operator::Unit => Ok(keys),
            _ => self.inner_join(keys, common, Vec::new(), filter),
        })?;
        self.go_on(relation, rest)
    }

    /// A condition that can fail is tested last, as in any view.
    pub(super) fn pattern_on_demand(&mut self, relation: NestedRelation, pattern: &Pattern) -> Result<NestedRelation> {
        let (mut last, mut pending): (Vec<Expr>, Vec<Expr>) =
            pattern.predicates.iter().cloned().partition(|test| test.can_fail());
        let reads_path = |test: &Expr| pattern.edges.iter().any(|it| it.repetition().is_some() && test.uses(it.var));
        let pruning = last.iter().filter(|test| test.is_flat() && !reads_path(test));
        pending.extend(pruning.map(|test| Operation::MayHold.of([test.clone()])));
        // A condition on an element from before waits for the part that has it, whose leaf gives its properties.
        let is_outside = |test: &mut Expr| pattern.elements().all(|var| !test.uses(var));
        let relation = self.select_ready(relation, &mut pending.extract_if(.., is_outside).collect())?;
        let groups = pattern.different.iter().map(|group| pattern.contested(group)).filter(|it| !it.is_empty());
        let mut matching =
            Matching { pattern, relation, pending, groups: groups.collect(), open: None, joined: Vec::new() };
        for step in &self.statistics.plan(pattern)?.steps {
            self.budget.spend(pattern.edges.len() + matching.pending.len())?;
            matching = self.take_step(matching, &step.action)?;
        }
        matching = self.join_open_part(matching)?;
        for vertex in &pattern.vertices {
            if !matching.is_placed(vertex.var) {
                matching.open = Some(Part::at(vertex.var));
                matching = self.join_open_part(matching)?;
            }
        }
        let relation = self.select_ready(matching.relation, &mut matching.pending)?;
        let relation = self.join_collected(relation, &mut last)?;
        self.select_joined(relation, last)
    }

    fn take_step<'p>(&mut self, mut matching: Matching<'p>, action: &Action) -> Result<Matching<'p>> {
        let pattern = matching.pattern;
        match *action {
            Action::Start => Ok(matching),
            Action::Scan { vertex, .. } => {
                Ok(Matching { open: Some(Part::at(vertex)), ..self.join_open_part(matching)? })
            }
            Action::ScanEdge { edge, .. } => {
                matching = self.join_open_part(matching)?;
                self.hop(matching, &pattern.edges[edge], true)
            }
            Action::Intersect { ref sources, .. } => {
                let (first, forward) = sources[0];
                if sources.len() > 1 {
                    matching = self.join_open_part(matching)?;
                }
                matching = self.hop(matching, &pattern.edges[first], forward)?;
                if let Some(part) = &mut matching.open {
                    sources[1..].iter().for_each(|(edge, forward)| part.add(&pattern.edges[*edge], *forward, 1.0));
                }
                Ok(matching)
            }
            Action::Expand { edge, forward, .. } => match &pattern.edges[edge] {
                edge if edge.repetition().is_some() => self.path(matching, edge, forward),
                edge if matching.is_placed(edge.var) => Ok(matching),
                edge => self.hop(matching, edge, forward),
            },
        }
    }

    fn hop<'p>(&mut self, mut matching: Matching<'p>, edge: &'p Edge, forward: bool) -> Result<Matching<'p>> {
        let fanouts = self.statistics.fanouts(edge, matching.pattern);
        if !matching.fits_open_part(edge, forward, fanouts[usize::from(!forward)]) {
            matching = self.join_open_part(matching)?;
        }
        let part = matching.open.get_or_insert_with(|| Part::at(edge.ends(forward).0));
        part.add(edge, forward, fanouts[usize::from(forward)]);
        Ok(matching)
    }

    fn path<'p>(&mut self, matching: Matching<'p>, edge: &'p Edge, forward: bool) -> Result<Matching<'p>> {
        let mut matching = self.join_open_part(matching)?;
        let far = edge.ends(forward).1;
        matching.open = (!matching.relation.has(far)).then(|| Part::at(far));
        matching.relation = self.repetition(matching.relation, edge, forward, matching.pattern, &matching.pending)?;
        Ok(matching)
    }

    fn join_open_part<'p>(&mut self, mut matching: Matching<'p>) -> Result<Matching<'p>> {
        let pattern = matching.pattern;
        if let Some(part) = matching.open.take() {
            matching.joined.extend(part.fan_ins.keys().copied().chain(part.edges.iter().map(|edge| edge.var)));
            let ends_path = |it: &Edge| it.repetition().is_some() && [it.from, it.to].contains(&part.first);
            let says_nothing = part.edges.is_empty()
                && matching.relation.has(part.first)
                && pattern.vertex(part.first).is_some_and(|vertex| vertex.labels.is_empty())
                && pattern.edges.iter().any(ends_path);
            if !says_nothing {
                let is_own = |test: &mut Expr| test.is_flat() && test.uses_only(|var| part.has(var));
                let mut own = matching.pending.extract_if(.., is_own).collect();
                let right = self.part(pattern, part.first, &part.edges, &mut own)?;
                matching.groups.retain(|group| !group.iter().all(|var| right.has(*var)));
                matching.relation = self.join_on_demand(matching.relation, right, &mut matching.pending)?;
            }
            matching.relation = self.select_ready(matching.relation, &mut matching.pending)?;
        }
        let is_ready = |group: &mut Vec<Var>| group.iter().all(|var| matching.relation.has(*var));
        for group in matching.groups.extract_if(.., is_ready).collect::<Vec<_>>() {
            matching.relation = matching.relation.then(Operator::AllDifferent(group), None)?;
        }
        Ok(matching)
    }

    /// The join takes all the conditions that it can, since they narrow the search for a left row's partners. Its keys only
    /// serve to find the left rows that a changed match can meet.
    fn join_on_demand(
        &mut self,
        mut left: NestedRelation,
        right: NestedRelation,
        pending: &mut Vec<Expr>,
    ) -> Result<NestedRelation> {
        let is_ready = |test: &mut Expr| test.is_flat() && test.uses_only(|var| left.has(var) || right.has(var));
        let mut join = Join::new(JoinKind::Inner, natural_keys(&left, &right), KeyMatch::Equality);
        join.condition = pending.extract_if(.., is_ready).collect();
        let unwrapped = |test: &Expr| match test {
            Expr::Apply(Operation::MayHold, test) => test[0].clone(),
            _ => test.clone(),
        };
        let (sure, fallible): (Vec<Expr>, Vec<Expr>) =
            join.condition.iter().map(unwrapped).partition(|test| !test.can_fail());
        let mut sides =
            equalities(&left, &right, &sure).into_iter().map(|(a, b)| (a.clone(), b.clone())).collect::<Vec<_>>();
        if join.keys.is_empty() && sides.is_empty() {
            join.key_match = KeyMatch::Fallible;
            let key_of = |side: &Expr| Operation::JoinKey.of([side.clone()]);
            sides.extend(equalities(&left, &right, &fallible).into_iter().map(|(a, b)| (key_of(a), key_of(b))));
            if let Some((test, 0)) = membership(&left, &right, &sure).filter(|_| sides.is_empty()) {
                let (item, list) = (&test.operands()[0], &test.operands()[1]);
                let [listed, position] = [Type::LIST, Type::INTEGER].map(|kind| self.variables.add("", kind));
                let items = Operation::JoinKeys.of([list.clone()]);
                left = left.then(Operator::Unwind { list: items, item: listed, position }, [listed])?;
                join.condition.retain(|other| *other != test);
                join.condition.push(Operation::Binary(BinaryOp::In).of([item.clone(), Expr::Var(listed)]));
                sides.push((Expr::Var(listed), key_of(item)));
            }
        }
        if sides.is_empty() {
            join.key_match = KeyMatch::Equality;
        }
        let mut columns = [Vec::new(), Vec::new()];
        for (a, b) in sides {
            let [a, b] = [(a, 0), (b, 1)].map(|(expr, side)| {
                expr.as_var().unwrap_or_else(|| {
                    let var = self.variables.add("", Type::ANY);
                    columns[side].push((var, expr));
                    var
                })
            });
            join.keys.push((a, b));
        }
        let [left_columns, right_columns] = columns;
        left.project(left_columns)?.join(join, right.project(right_columns)?)
    }
}
