//! A stage: some morsels, and the steps that take them to the next grouping or to the row engine.

use retegraph_storage::{Entity, RelationshipId, Result};

use super::Shared;
use super::flow::gives_order;
use super::fold::optimize;
use super::lower::Lowering;
use super::morsels::{Inputs, Morsels};
use super::step::{Action, Step};
use crate::eval::Context;
use crate::matcher::Candidates;
use crate::plan::expr::Var;
use crate::plan::gra::{Hop, Op, Pattern, Plan};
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
        plan: &MatchPlan,
        inputs: Inputs,
        ops: &[Op],
        needed: &[Var],
        shared: &mut Shared,
        cx: &mut Context,
    ) -> Result<Option<Self>> {
        let Some(first) = plan.first_variable() else { return Ok(None) };
        let mut exact = ops.to_vec();
        exact[0] = Op::Match(Pattern { bound: vec![first], ..pattern.clone() });
        let mut lowering = Lowering { shared, cx, rows: 1.0, order: Vec::new() };
        let mut steps = match lowering.after_scan(pattern, &plan.steps)? {
            Some(steps) => steps,
            None if plan.steps[1].estimated_rows < MIN_STARTS.min(lowering.shared.tuning.min_work) => return Ok(None),
            None => {
                lowering.rows = plan.steps[plan.steps.len() - 1].estimated_rows;
                vec![Action::RowByRow(Plan(exact[..1].to_vec())).into(), Action::Fence.into()]
            }
        };
        steps.extend(ops[0].can_fail_within().then(|| Action::Fence.into()));
        steps.extend(lowering.ops(&ops[1..])?);
        let Some(morsels) = first_rows(pattern, plan, &inputs, shared, cx)? else { return Ok(None) };
        Ok(Some(Self::new(morsels.for_each_of(inputs), steps, exact, needed, shared)))
    }

    pub fn of_groups(
        groups: Morsels,
        rows: usize,
        ops: &[Op],
        needed: &[Var],
        shared: &mut Shared,
        cx: &mut Context,
    ) -> Result<Self> {
        let steps = Lowering { shared, cx, rows: rows as f64, order: Vec::new() }.ops(ops)?;
        Ok(Self::new(groups, steps, ops.to_vec(), needed, shared))
    }

    fn new(morsels: Morsels, steps: Vec<Step>, exact: Vec<Op>, needed: &[Var], shared: &mut Shared) -> Self {
        let (steps, exact) = (optimize(steps, needed, morsels.scanned(), shared), Plan(exact));
        let exact_steps = vec![Step { kept: needed.to_vec(), ..Action::RowByRow(exact.clone()).into() }];
        shared.has_order |= gives_order(&exact);
        Self { morsels, steps, exact_steps, gives_order: shared.has_order, exact }
    }
}

/// The candidates for the plan's first variable.
fn first_rows(
    pattern: &Pattern,
    plan: &MatchPlan,
    inputs: &Inputs,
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
        return Ok(Some(Morsels::of_scan(var, entity, labels, shared.work, shared, cx)));
    }
    let [input] = &inputs[..] else { return Ok(None) };
    let mut frame = shared.frame.clone();
    input.iter().for_each(|(var, value)| frame[var.slot()] = value.clone());
    let (mut candidates, mut ids) = (Candidates::open(access, entity, &frame, cx)?, Vec::new());
    while let Some(id) = candidates.next(&cx.graph()) {
        cx.spend(1)?;
        let mut graph = cx.graph();
        let has_type = |hop: &Hop| graph.header(RelationshipId(id)).is_some_and(|it| hop.takes(it.kind, graph.names()));
        ids.extend(types.is_none_or(has_type).then_some(id));
    }
    Ok(Some(Morsels::of_ids(var, entity, ids, shared.work, shared)))
}
