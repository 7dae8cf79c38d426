//! Finds, among many views, the few that a query could be rewritten to read.
//!
//! A plan's *marks* are the hashes of its labels, types, keys, functions and literals. Each view is filed under one
//! mark, and a query looks under all of its own. If there is room, that mark is a name which any query must have to
//! match the view. Among many similar views it is whatever sets this one apart, often a literal.

use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::fast::FixedState;
use foldhash::{HashMap, HashSet};
use retegraph_storage::{Name, Text, Value};

use super::outline::Outline;
use super::{FUEL_PER_VIEW, Rewrite};
use crate::plan::expr::{Attribute, Expr, Operation};
use crate::plan::gra::{Gra, Op, Pattern, Plan};

/// So many views of one size that require the same names are filed under those. The next goes under something else.
const MAX_ALIKE: usize = 16;
const MAX_VIEWS_PER_MARK: usize = 256;
const FUEL_PER_QUERY: usize = 4 * FUEL_PER_VIEW;
/// What it costs to start a comparison.
const FUEL_PER_START: usize = 1000;
/// Each is tried whenever the statement runs.
const MAX_REWRITES: usize = 8;
/// Every query has it.
const BLANK: Mark = 0;

type Mark = u64;

/// Views, each with a `T` by which the caller knows it.
#[derive(Clone, Default)]
pub struct Candidates<T> {
    by_mark: HashMap<Mark, Vec<Arc<Candidate<T>>>>,
}

struct Candidate<T> {
    name: Text,
    query: Arc<Gra>,
    required: Marks,
    tag: T,
}

impl<T> Candidates<T> {
    /// Makes these the views. Only those whose query is new, by its address, are looked into.
    pub fn set<'v>(&mut self, views: impl Iterator<Item = (&'v Text, &'v Arc<Gra>, T)>) {
        let views: Vec<_> = views.collect();
        let mut unfiled: HashSet<*const Gra> = views.iter().map(|view| Arc::as_ptr(view.1)).collect();
        self.by_mark.retain(|_, filed| {
            filed.retain(|candidate| unfiled.remove(&Arc::as_ptr(&candidate.query)));
            !filed.is_empty()
        });
        for (name, query, tag) in views.into_iter().filter(|view| unfiled.contains(&Arc::as_ptr(view.1))) {
            self.add(name, query, tag);
        }
    }

    fn add(&mut self, name: &Text, query: &Arc<Gra>, tag: T) {
        let filed = |mark: &Mark| self.by_mark.get(mark).map_or(&[][..], Vec::as_slice);
        let crowd = |mark: &Mark| filed(mark).len();
        let required = Marks::required_by(&query.plan);
        let names = if required.names.is_empty() { &[BLANK] } else { &required.names[..] };
        let alike = names.iter().flat_map(filed).filter(|other| other.required.is_like(&required)).count();
        let mark = match names.iter().copied().min_by_key(crowd) {
            Some(name) if alike < MAX_ALIKE && crowd(&name) < MAX_VIEWS_PER_MARK => name,
            _ => {
                let marks = required.literals.iter().copied().chain(Marks::all_of(&query.plan).into_iter());
                marks.min_by_key(crowd).unwrap_or(BLANK)
            }
        };
        if crowd(&mark) < MAX_VIEWS_PER_MARK {
            let candidate = Candidate { name: name.clone(), query: query.clone(), required, tag };
            self.by_mark.entry(mark).or_default().push(Arc::new(candidate));
        }
    }

    /// The ways to answer the query from one of the views. Those that leave it the least to do come first.
    pub fn rewrites(&self, query: &Gra) -> Vec<(&Text, &T, Rewrite)> {
        if self.by_mark.is_empty() || query.writes || !query.procedures.is_empty() {
            return Vec::new();
        }
        let candidates = self.for_query(query);
        let outline = if candidates.is_empty() { Outline::default() } else { Outline::new(&query.plan) };
        let (mut found, mut fuel) = (Vec::new(), FUEL_PER_QUERY);
        for Candidate { name, query: view, tag, .. } in candidates {
            let Some(rest) = fuel.checked_sub(FUEL_PER_START) else { break };
            fuel = rest;
            found.extend(Rewrite::find(query, &outline, name, view, &mut fuel).map(|rewrite| (name, tag, rewrite)));
        }
        let is_work = |op: &&Op| !matches!(op, Op::Projection(_));
        found.sort_by_cached_key(|(.., rewrite)| {
            let (ops, conditions) = (&rewrite.plan.plan.0, &rewrite.conditions);
            (ops.iter().filter(is_work).count(), ops.len(), conditions.len(), rewrite.arguments.len())
        });
        found.truncate(MAX_REWRITES);
        found
    }

    /// The more a view demands, the likelier it is the one that was meant, and the earlier it gets its fuel.
    fn for_query(&self, query: &Gra) -> Vec<&Candidate<T>> {
        let marks: HashSet<Mark> = Marks::all_of(&query.plan).into_iter().collect();
        let has_all = |required: &[Mark]| required.iter().all(|mark| marks.contains(mark));
        let may_match = |Candidate { required, .. }: &&Candidate<T>| {
            has_all(&required.names) && (!query.parameters.is_empty() || has_all(&required.literals))
        };
        let filed = marks.iter().filter_map(|mark| self.by_mark.get(mark)).flatten().map(Arc::as_ref);
        let mut candidates: Vec<&Candidate<T>> = filed.filter(may_match).collect();
        let demands = |it: &Candidate<T>| it.required.names.len() + it.required.literals.len();
        candidates.sort_by(|a, b| demands(b).cmp(&demands(a)).then_with(|| a.name.cmp(&b.name)));
        candidates
    }
}

#[derive(Default)]
struct Marks {
    names: Vec<Mark>,
    /// A query may have a parameter in their place.
    literals: Vec<Mark>,
    /// The number of operators and of elements in patterns.
    size: usize,
}

/// A string has the mark of the name that it spells, since the binder turns one into the other.
fn mark_of(text: &str) -> Mark {
    FixedState::default().hash_one(text)
}

impl Marks {
    /// Those of the patterns and filters. A query need not have a view's other expressions.
    fn required_by(plan: &Plan) -> Self {
        let mut marks = Self::default();
        plan.walk(&mut |op| match op {
            Op::Match(pattern) => {
                marks.add_pattern(pattern, 1);
                pattern.predicates.iter().for_each(|predicate| marks.add_required(predicate));
            }
            Op::Selection(conjuncts) => conjuncts.iter().for_each(|conjunct| marks.add_required(conjunct)),
            Op::GetView(scan) => marks.names.push(mark_of(&scan.view)),
            _ => {}
        });
        plan.walk(&mut |op| marks.size += if let Op::Match(pattern) = op { pattern.elements().count() } else { 1 });
        marks.names.sort_unstable();
        marks.names.dedup();
        marks
    }

    fn is_like(&self, other: &Self) -> bool {
        self.size == other.size && self.names == other.names
    }

    fn add_required(&mut self, expr: &Expr) {
        self.add_own(expr);
        // The query may have these as one literal.
        if !matches!(expr, Expr::Apply(Operation::List | Operation::Map(_), _)) {
            expr.operands().iter().for_each(|operand| self.add_required(operand));
        }
    }

    fn all_of(plan: &Plan) -> Self {
        let mut marks = Self { names: vec![BLANK], ..Self::default() };
        marks.add_plan(plan);
        marks
    }

    fn add_plan(&mut self, plan: &Plan) {
        plan.walk(&mut |op| {
            match op {
                Op::Match(pattern) => self.add_pattern(pattern, usize::MAX),
                Op::GetView(scan) => self.names.push(mark_of(&scan.view)),
                Op::Grouping { aggregates, .. } => {
                    self.names.extend(aggregates.iter().map(|item| mark_of(item.1.function.name())));
                }
                _ => {}
            }
            for expr in op.expressions() {
                expr.walk(&mut |part| match part {
                    Expr::Apply(Operation::Subquery(subquery), _) => self.add_plan(&subquery.plan),
                    Expr::Apply(Operation::Call { function, .. }, _) => self.names.push(mark_of(function.name)),
                    part => self.add_own(part),
                });
            }
        });
    }

    /// It leaves out the types of a hop that has more than `most_types`.
    fn add_pattern(&mut self, pattern: &Pattern, most_types: usize) {
        let hops = pattern.edges.iter().flat_map(|edge| edge.all_hops()).filter(|hop| hop.types.len() <= most_types);
        let names = pattern.vertices.iter().flat_map(|vertex| &vertex.labels).chain(hops.flat_map(|hop| &hop.types));
        self.names.extend(names.map(Name::text).map(|name| mark_of(name)));
    }

    fn add_own(&mut self, expr: &Expr) {
        use Attribute::{HasLabel, Property};
        match expr {
            Expr::Literal(Value::String(text)) => self.literals.push(mark_of(text)),
            Expr::Literal(value) => self.literals.push(FixedState::default().hash_one(value)),
            Expr::Apply(
                Operation::Attribute(Property(name) | HasLabel(name)) | Operation::Field { key: name, .. },
                _,
            ) => {
                self.names.push(mark_of(name.text()));
            }
            Expr::Apply(Operation::Key(key), _) => self.names.push(mark_of(key)),
            _ => {}
        }
    }

    fn into_iter(self) -> impl Iterator<Item = Mark> {
        self.names.into_iter().chain(self.literals)
    }
}
