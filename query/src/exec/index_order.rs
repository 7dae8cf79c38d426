//! Finds the plans that an index can give their first rows: `ORDER BY n.key LIMIT …`, `min(n.key)` and `max(n.key)`.
//!
//! The plan must start with the pattern, and only operators that keep the order of their rows may come between it and
//! the sort or the grouping. The choice rests on estimates. Where they are wrong, the [walk](super::index_walk) gives up.

use std::sync::Arc;

use retegraph_storage::{Entity, Name, Result};
use retegraph_syntax::ast::{BinaryOp, ComparisonOp, UnaryOp};

use super::Context;
use super::columnar::is_pure;
use crate::matcher::{Estimator, PlanCache, has_index};
use crate::plan::aggregate::AggregateFunction;
use crate::plan::expr::{Attribute, Expr, Operation, Var};
use crate::plan::gra::{Op, Pattern, Plan, SortAndTop};
use crate::plan::index_order::{Bounds, IndexOrder, Walk};
use crate::plan::steps::{Access, Action, MatchPlan};

const MAX_OPS: usize = 32;
const MAX_WALKS: usize = 8;
/// For a SKIP or a LIMIT that is a parameter.
const ASSUMED_ROWS: f64 = 20.0;
/// Beyond this much work, the usual plan reads in the order of the ids, and soon in batches. A row then costs it about
/// an eighth of what it costs a walk.
const SMALL_WORK: f64 = 2048.0;
const UNITS_PER_ROW: f64 = 4.0;
const MIN_ALLOWANCE: usize = 512;

/// A property of one of the pattern's elements.
type Property<'p> = (Var, &'p Name);

/// The operators up to the one that holds the rows.
struct Run<'p> {
    pattern: &'p Pattern,
    /// The pattern and what follows it.
    ops: &'p [Op],
}

impl IndexOrder {
    /// The choice is kept with the pattern's usual plan, and so is made again when the statistics have drifted.
    pub(crate) fn of(ops: &[Op], cx: &mut Context) -> Result<Option<Arc<Self>>> {
        let ops = &ops[..ops.len().min(MAX_OPS)];
        let at = ops.iter().take_while(|op| matches!(op, Op::Projection(_))).count();
        let Some(Op::Match(pattern)) = ops.get(at) else { return Ok(None) };
        let holder = at + ops[at..].iter().take_while(|op| keeps_order(op)).count();
        if !matches!(ops.get(holder), Some(Op::SortAndTop(_) | Op::Grouping { .. })) {
            return Ok(None);
        }
        let usual = pattern.plan_for(cx)?;
        if let Some(known) = usual.index_order.get() {
            return Ok(known.clone());
        }
        let chosen = Self::choose(ops, at, holder, &usual, cx)?.map(Arc::new);
        Ok(usual.index_order.get_or_init(|| chosen).clone())
    }

    fn choose(ops: &[Op], at: usize, holder: usize, usual: &MatchPlan, cx: &mut Context) -> Result<Option<Self>> {
        let Op::Match(pattern) = &ops[at] else { return Ok(None) };
        let run = Run { pattern, ops: &ops[at..holder] };
        let Some(demand) = Demand::of(ops, holder).filter(|_| ops[..=holder].iter().all(is_pure)) else {
            return Ok(None);
        };
        let (mut walks, mut work) = (Vec::new(), 0.0);
        for (value, descending) in &demand.keys {
            let Some(mut walk) = run.walk(value, *descending, cx)? else { return Ok(None) };
            walk.needs_nulls &= matches!(ops[holder], Op::SortAndTop(_));
            work += run.estimated_work(&walk, demand.rows, usual, cx);
            walks.push(walk);
        }
        let affordable = usual.work.min(SMALL_WORK) + usual.work / 8.0;
        let allowance = match &walks[..] {
            [walk] if starts_from_range(usual, walk) => usize::MAX,
            _ if work <= affordable => MIN_ALLOWANCE.saturating_add((UNITS_PER_ROW * affordable) as usize),
            _ => return Ok(None),
        };
        Ok(Some(Self { pattern: at, holder, later_limit: demand.later_limit, walks, allowance }))
    }
}

fn keeps_order(op: &Op) -> bool {
    matches!(
        op,
        Op::Match(_) | Op::Selection(_) | Op::Projection(_) | Op::Unwind { .. } | Op::Join { .. } | Op::Distinct(_)
    )
}

/// Such a plan would do all that the walk does.
fn starts_from_range(usual: &MatchPlan, walk: &Walk) -> bool {
    let Some(Action::Scan { access, .. } | Action::ScanEdge { access, .. }) = usual.steps.get(1).map(|it| &it.action)
    else {
        return false;
    };
    matches!(access, Access::Range { key, .. } if *key == walk.key)
        && usual.first_variable() == Some(walk.element)
        && (walk.bounds.lower.is_some() || walk.bounds.upper.is_some())
}

/// What a sort or a grouping wants: the first `rows` by each key, which comes with whether it descends.
struct Demand {
    keys: Vec<(Expr, bool)>,
    rows: f64,
    later_limit: Option<usize>,
}

impl Demand {
    fn of(ops: &[Op], holder: usize) -> Option<Self> {
        match &ops[holder] {
            Op::SortAndTop(top) => {
                let keys = vec![(Expr::Var(top.keys.first()?.var), top.keys[0].descending)];
                if top.limit.is_some() {
                    return Some(Self { keys, rows: estimated_rows(top), later_limit: None });
                }
                let next = (holder + 1..ops.len()).find(|at| !matches!(ops[*at], Op::Projection(_)))?;
                let Op::SortAndTop(later @ SortAndTop { limit: Some(_), .. }) = &ops[next] else { return None };
                let rows = estimated_rows(top) + estimated_rows(later);
                later.keys.is_empty().then_some(Self { keys, rows, later_limit: Some(next) })
            }
            Op::Grouping { keys, aggregates } if keys.is_empty() && (1..=MAX_WALKS).contains(&aggregates.len()) => {
                let extremes = aggregates.iter().map(|(_, aggregate)| match aggregate.function {
                    AggregateFunction::Min => Some((aggregate.arguments[0].clone(), false)),
                    AggregateFunction::Max => Some((aggregate.arguments[0].clone(), true)),
                    _ => None,
                });
                Some(Self { keys: extremes.collect::<Option<_>>()?, rows: 1.0, later_limit: None })
            }
            _ => None,
        }
    }
}

fn estimated_rows(top: &SortAndTop) -> f64 {
    let known = |count: &Expr| if let Expr::Literal(value) = count { value.as_float() } else { None };
    top.skip.iter().chain(&top.limit).map(|count| known(count).unwrap_or(ASSUMED_ROWS)).sum()
}

/// What a condition says of a property. Each kind rejects a null.
enum Restriction<'p> {
    Lower(&'p Expr),
    Upper(&'p Expr),
    Prefix(&'p Expr),
    NotNull,
}

impl<'p> Run<'p> {
    /// The property that an expression is, also through aliases.
    fn property(&self, mut expr: &'p Expr) -> Option<Property<'p>> {
        for op in self.ops.iter().rev() {
            let Op::Projection(items) = op else { continue };
            if let Some((_, value)) = items.iter().find(|item| expr.as_var() == Some(item.0)) {
                expr = value;
            }
        }
        match expr.as_attribute()? {
            (element, Attribute::Property(key)) if !self.pattern.bound.contains(&element) => Some((element, key)),
            _ => None,
        }
    }

    fn restriction(&self, condition: &'p Expr, property: Property) -> Option<Restriction<'p>> {
        use ComparisonOp::*;
        let Expr::Apply(operation, sides) = condition else { return None };
        let side = sides.iter().take(2).position(|side| self.property(side) == Some(property))?;
        Some(match (operation, side) {
            (Operation::Compare(Greater | GreaterOrEqual), 0) | (Operation::Compare(Less | LessOrEqual), 1) => {
                Restriction::Lower(&sides[1 - side])
            }
            (Operation::Compare(Less | LessOrEqual), 0) | (Operation::Compare(Greater | GreaterOrEqual), 1) => {
                Restriction::Upper(&sides[1 - side])
            }
            (Operation::Binary(BinaryOp::StartsWith), 0) => Restriction::Prefix(&sides[1]),
            (Operation::Unary(UnaryOp::IsNotNull) | Operation::Compare(_), _) => Restriction::NotNull,
            _ => return None,
        })
    }

    /// Those that every row for the holder has passed.
    fn conditions(&self) -> impl Iterator<Item = &'p Expr> {
        self.ops.iter().flat_map(|op| match op {
            Op::Match(Pattern { predicates: conditions, .. }) | Op::Selection(conditions) => &conditions[..],
            _ => &[],
        })
    }

    /// The labels, or the one type, that the element must have.
    fn labels(&self, element: Var) -> Option<(Entity, &'p [Name])> {
        if let Some(vertex) = self.pattern.vertex(element) {
            return Some((Entity::Node, &vertex.labels));
        }
        let edge = self.pattern.edge(element).filter(|edge| edge.repetition().is_none())?;
        let types = &edge.hops()[0].types;
        (types.len() == 1).then_some((Entity::Relationship, types))
    }

    fn walk(&self, value: &'p Expr, descending: bool, cx: &mut Context) -> Result<Option<Walk>> {
        let Some((element, key)) = self.property(value) else { return Ok(None) };
        let Some((entity, labels)) = self.labels(element) else { return Ok(None) };
        let is_indexed = |label: &&Name| has_index(cx.statistics(), entity, Some(label), std::slice::from_ref(key));
        let Some(label) = labels.iter().find(is_indexed) else { return Ok(None) };

        let defined = Plan::definitions_of(self.ops);
        let is_known = |bound: &Expr| bound.is_plain() && bound.uses_only(|var| defined.binary_search(&var).is_err());
        let (mut bounds, mut needs_nulls) = (Bounds::default(), true);
        for restriction in self.conditions().filter_map(|condition| self.restriction(condition, (element, key))) {
            needs_nulls = false;
            match restriction {
                _ if bounds.prefix => {}
                Restriction::Lower(lower) if is_known(lower) => bounds.lower = Some(lower.clone()),
                Restriction::Upper(upper) if is_known(upper) => bounds.upper = Some(upper.clone()),
                Restriction::Prefix(start) if is_known(start) => {
                    bounds = Bounds { lower: Some(start.clone()), upper: None, prefix: true }
                }
                _ => {}
            }
        }
        let seeds = [&self.pattern.bound[..], &[element]].concat();
        let plan = PlanCache::default().seeded(self.pattern, &seeds, cx)?;
        Ok(Some(Walk {
            element,
            entity,
            label: label.clone(),
            key: key.clone(),
            descending,
            bounds,
            needs_nulls,
            plan,
        }))
    }

    /// In rows looked at, if the matches are spread evenly over the range.
    fn estimated_work(&self, walk: &Walk, wanted: f64, usual: &MatchPlan, cx: &Context) -> f64 {
        let estimator = Estimator::new(cx.statistics(), self.pattern);
        let is_served = |predicate: &&'p Expr| match self.restriction(predicate, (walk.element, &walk.key)) {
            Some(Restriction::NotNull) => matches!(predicate, Expr::Apply(Operation::Unary(_), _)),
            Some(_) => predicate.operands().iter().any(|side| self.pattern.elements().all(|var| !side.uses(var))),
            None => false,
        };
        let share: f64 = self.pattern.predicates.iter().filter(is_served).map(|it| estimator.selectivity(it)).product();
        let in_range = estimator.count(walk.entity, Some(&walk.label)) * share;
        let elements = (in_range * wanted / usual.estimated_rows()).min(in_range).max(1.0);
        elements * (1.0 + walk.plan.work)
    }
}
