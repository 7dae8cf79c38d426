//! A stage: some morsels, and the steps that take them to the next grouping or to the row engine.

use retegraph_storage::{Entity, Result};

use super::Shared;
use super::flow::gives_order;
use super::fold::optimize;
use super::groups::Grouping;
use super::lower::Lowering;
use super::morsels::Morsels;
use super::step::{Action, Step};
use crate::eval::Context;
use crate::eval::aggregate::{Aggregate, AggregateFunction};
use crate::matcher::Candidates;
use crate::plan::expr::{Expr, Var};
use crate::plan::gra::{Op, Pattern, Plan};
use crate::plan::steps::{self, Access, MatchPlan};

/// A pattern that goes row by row gains only from the threads, and they need this many starts to share.
const MIN_STARTS: f64 = 256.0;

pub struct Stage {
    pub morsels: Morsels,
    pub steps: Vec<Step>,
    /// The same work for the row engine, from a row of a morsel.
    pub exact: Plan,
    /// One step that runs `exact`.
    pub exact_steps: Vec<Step>,
    /// Whether Cypher promises something of the order of its rows.
    pub gives_order: bool,
}

impl Stage {
    /// `ops` start with `pattern`, which has no bound variable. `None` if batches would not help.
    pub fn of_match(
        pattern: &Pattern,
        ops: &[Op],
        needed: &[Var],
        work: f64,
        shared: &mut Shared,
        cx: &mut Context,
    ) -> Result<Option<Self>> {
        let plan = pattern.plan_for(cx)?;
        let Some(first) = plan.first_variable() else { return Ok(None) };
        let mut exact = ops.to_vec();
        exact[0] = Op::Match(Pattern { bound: vec![first], ..pattern.clone() });
        let mut lowering = Lowering { shared, cx, rows: plan.steps[1].estimated_rows };
        let mut steps = match lowering.after_scan(pattern, &plan.steps)? {
            Some(steps) => steps,
            None if plan.steps[1].estimated_rows < MIN_STARTS.min(lowering.shared.tuning.min_work) => return Ok(None),
            None => vec![Action::RowByRow(Plan(exact[..1].to_vec())).into(), Action::Fence.into()],
        };
        steps.extend(ops[0].can_fail_within().then(|| Action::Fence.into()));
        steps.extend(lowering.ops(&ops[1..])?);
        let Some(morsels) = first_rows(pattern, &plan, work, shared, cx)? else { return Ok(None) };
        Ok(Some(Self::new(morsels, steps, exact, needed, shared)))
    }

    pub fn of_groups(
        groups: Morsels,
        rows: usize,
        ops: &[Op],
        needed: &[Var],
        shared: &mut Shared,
        cx: &mut Context,
    ) -> Result<Self> {
        let steps = Lowering { shared, cx, rows: rows as f64 }.ops(ops)?;
        Ok(Self::new(groups, steps, ops.to_vec(), needed, shared))
    }

    fn new(morsels: Morsels, steps: Vec<Step>, exact: Vec<Op>, needed: &[Var], shared: &mut Shared) -> Self {
        let (steps, exact) = (optimize(steps, needed, morsels.scanned(), shared), Plan(exact));
        let exact_steps = vec![Step { action: Action::RowByRow(exact.clone()), kept: needed.to_vec() }];
        shared.has_order |= gives_order(&exact);
        Self { morsels, steps, exact_steps, gives_order: shared.has_order, exact }
    }
}

/// The candidates for the plan's first variable.
fn first_rows(
    pattern: &Pattern,
    plan: &MatchPlan,
    work: f64,
    shared: &Shared,
    cx: &mut Context,
) -> Result<Option<Morsels>> {
    let (var, entity, access) = match &plan.steps[1].action {
        steps::Action::Scan { vertex, access } => (*vertex, Entity::Node, access),
        steps::Action::ScanEdge { edge, access } => (pattern.edges[*edge].var, Entity::Relationship, access),
        _ => return Ok(None),
    };
    let types = pattern.edge(var).map(|edge| &edge.hops()[0]);
    let scanned = match access {
        Access::Scan(labels) => Some(&labels[..]),
        Access::Seek(seek) if cx.state.reads.is_none() && !seek.has_index(entity, cx.statistics()) => {
            Some(types.map_or(seek.label.as_slice(), |hop| &hop.types))
        }
        _ => None,
    };
    if let Some(labels) = scanned {
        return Ok(Some(Morsels::of_scan(var, entity, labels, work, shared, cx)));
    }
    let (mut candidates, mut ids) = (Candidates::open(access, entity, &shared.frame, cx)?, Vec::new());
    while let Some(id) = candidates.next(&cx.graph()) {
        cx.spend(1)?;
        let mut graph = cx.graph();
        let kind = |graph: &mut retegraph_storage::Reader| {
            graph.header(retegraph_storage::RelationshipId(id)).map(|it| it.kind)
        };
        ids.extend(
            types.is_none_or(|hop| kind(&mut graph).is_some_and(|kind| hop.takes(kind, graph.names()))).then_some(id),
        );
    }
    Ok(Some(Morsels::of_ids(var, entity, ids, work, shared)))
}

/// The groupings that do an operator's work in turn, and the projection that must come before them.
/// `earlier` are the operators of its stage.
pub fn groupings_of(op: &Op, earlier: &[Op], shared: &mut Shared) -> Option<(Op, Vec<Grouping>)> {
    let (keys, mut aggregates) = match op {
        Op::Distinct(keys) => (keys.clone(), Vec::new()),
        Op::Grouping { keys, aggregates } => (keys.clone(), aggregates.clone()),
        _ => return None,
    };
    let is_matched =
        |var: Var| earlier.iter().any(|op| matches!(op, Op::Match(it) if it.elements().any(|own| own == var)));
    let mut items: Vec<(Var, Expr)> = Vec::new();
    for (_, aggregate) in &mut aggregates {
        // A percentile is evaluated only for the rows that have a value.
        if aggregate.arguments.get(1).is_some_and(Expr::can_fail) {
            return None;
        }
        if aggregate.function == AggregateFunction::Count && !aggregate.distinct {
            aggregate.arguments.retain(|argument| !argument.as_var().is_some_and(is_matched));
        }
        for argument in aggregate.arguments.iter_mut().filter(|argument| argument.as_var().is_none()) {
            let known = items.iter().find(|item| item.1 == *argument).map(|item| item.0);
            let var = known.unwrap_or_else(|| shared.new_var());
            items.extend(known.is_none().then(|| (var, argument.clone())));
            *argument = Expr::Var(var);
        }
    }
    Some((Op::Projection(items), without_distinct(Grouping { keys, aggregates })))
}

/// If every aggregate counts the distinct values of one variable, those are found first, as groups of their own.
/// That uses all cores even where there is one group.
fn without_distinct(mut grouping: Grouping) -> Vec<Grouping> {
    let counted = |aggregate: &Aggregate| match (aggregate.function, aggregate.distinct) {
        (AggregateFunction::Count, true) => aggregate.arguments.first()?.as_var(),
        _ => None,
    };
    let first = grouping.aggregates.first().and_then(|(_, aggregate)| counted(aggregate));
    let Some(var) = first.filter(|_| grouping.aggregates.iter().all(|(_, aggregate)| counted(aggregate) == first))
    else {
        return vec![grouping];
    };
    let keys = grouping.keys.iter().copied().chain((!grouping.keys.contains(&var)).then_some(var)).collect();
    grouping.aggregates.iter_mut().for_each(|(_, aggregate)| aggregate.distinct = false);
    vec![Grouping { keys, aggregates: Vec::new() }, grouping]
}
