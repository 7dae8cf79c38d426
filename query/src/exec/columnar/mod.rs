//! Runs the start of a large query on batches of column values, and on all cores.
//!
//! ```text
//! scan ─▶ morsels ─▶ steps ─▶ groups ─▶ morsels ─▶ steps ─▶ … ─▶ the row engine
//!         └───── a stage ─────┘         └── a stage ──┘
//! ```
//!
//! A thread takes a morsel, and pushes it through the stage's steps a batch at a time. Operators that have no form for
//! batches run row by row inside a step, so they still get the threads.
//!
//! **The row engine defines the result.** Steps may test conditions in another order than it would, and so meet an error
//! that it would not. They never miss one that it would raise. So a morsel that fails is simply run again, row by row.
//!
//! **A small query pays nothing.** The planner's estimate decides, and that is at hand.

mod batch;
mod count;
mod expand;
mod expr;
mod fill;
mod flow;
mod fold;
mod groups;
mod hash_join;
mod image;
mod kernels;
mod keys;
mod lower;
mod morsels;
mod stage;
mod step;
mod stream;
mod top;
mod totals;
mod tuning;
mod typed;
mod vector;

use foldhash::HashMap;
use parking_lot::Mutex;
use retegraph_storage::{CHUNK_IDS, Entity, Name, Result, Value};

pub use fill::{Listener, list_matches};
use image::Image;
use lower::{is_pure, is_streaming};
use morsels::Morsels;
use stage::{Stage, groupings_of};
pub(super) use stream::Stream;
pub use tuning::Tuning;

use crate::eval::{Access, Context, Execution, MatchOrder};
use crate::plan::expr::Var;
use crate::plan::gra::{Op, Pattern, Plan, SortKey};
use crate::plan::steps;

/// A batch goes through its steps by recursion, and each step has a list of variables.
const MAX_VARIABLES: usize = 256;
const MAX_OPS: usize = 32;
const MAX_EXPRESSIONS: usize = 256;

/// What the threads of one run share.
pub struct Shared {
    tuning: Tuning,
    /// The values from outside the plan, and room for every variable.
    frame: Vec<Value>,
    image: Image,
    /// A label or type that each of these variables is known to have.
    labels: HashMap<Var, Name>,
    node_bound: u32,
    /// Whether Cypher promises something of the order of the rows so far.
    has_order: bool,
    hasher: foldhash::fast::RandomState,
    idle_states: Mutex<Vec<Execution>>,
}

impl Shared {
    fn new(tuning: Tuning, frame: Vec<Value>, cx: &Context) -> Self {
        let (image, labels, hasher, idle_states) = Default::default();
        let node_bound = cx.statistics().id_bound(Entity::Node);
        Self { tuning, frame, image, labels, node_bound, has_order: false, hasher, idle_states }
    }

    fn new_var(&mut self) -> Var {
        self.frame.push(Value::Null);
        Var(self.frame.len() as u32 - 1)
    }
}

impl Tuning {
    /// The least work for which batches pay. They start with a pass over the chunks of each label.
    fn threshold(&self, cx: &Context) -> f64 {
        self.min_work * (1.0 + cx.statistics().id_bound(Entity::Node) as f64 / (CHUNK_IDS * 16_384) as f64)
    }
}

/// Starts the plan in batches, if that pays. `outputs` are given if it is a whole query.
pub(super) fn start(
    ops: &[Op],
    outputs: Option<&[Var]>,
    frame: &[Value],
    cx: &mut Context,
) -> Result<Option<Box<Stream>>> {
    let Some(Op::Match(pattern)) = ops.first() else { return Ok(None) };
    let is_statement = matches!(cx.access, Access::Host(_)) && cx.state.match_order == MatchOrder::Any;
    if !pattern.bound.is_empty() || !is_statement || cx.state.profile.is_some() {
        return Ok(None);
    }
    let (tuning, plan) = (Tuning::current(), pattern.plan_for(cx)?);
    if plan.work * 256.0 < tuning.min_work || frame.len() > MAX_VARIABLES || !is_read_to_the_end(ops, outputs.is_some())
    {
        return Ok(None);
    }
    let mut expressions = 0;
    let fits = |op: &&Op| {
        op.walk(&mut |op| expressions += 1 + op.expressions().len());
        expressions <= MAX_EXPRESSIONS && is_pure(op)
    };
    let usable = &ops[..ops.iter().take(MAX_OPS).take_while(fits).count()];
    let work = estimated_work(usable, cx)?;
    // Such an element may have been deleted, which only the row engine can tell.
    let has_element = || frame.iter().chain(cx.state.parameters.iter().map(|entry| &entry.1)).any(Value::has_element);
    if usable.is_empty() || work < tuning.threshold(cx) || stops_in_index_order(&plan, ops) || has_element() {
        return Ok(None);
    }
    run_stages(pattern, ops, usable.len(), outputs, work, Shared::new(tuning, frame.to_vec(), cx), cx)
}

/// Whether all rows of the first operator are needed, and are read before anything is written.
fn is_read_to_the_end(ops: &[Op], is_whole_query: bool) -> bool {
    for op in ops {
        match op {
            Op::Grouping { .. } | Op::Eager(_) => return true,
            Op::SortAndTop(top) if !top.keys.is_empty() => return true,
            Op::SortAndTop(top) if top.limit.is_some() => return false,
            Op::Update(_) | Op::InTransactions(_) | Op::Procedure { .. } => return false,
            _ if op
                .nested()
                .into_iter()
                .any(|plan| plan.any(|op| matches!(op, Op::Update(_) | Op::Procedure { .. }))) =>
            {
                return false;
            }
            _ => {}
        }
    }
    is_whole_query
}

fn stops_in_index_order(plan: &steps::MatchPlan, ops: &[Op]) -> bool {
    let follows_index =
        |step: &steps::Step| matches!(step.action, steps::Action::Scan { access: steps::Access::Range { .. }, .. });
    let first_holder = ops.iter().find(|op| !is_streaming(op));
    plan.steps.get(1).is_some_and(follows_index)
        && matches!(first_holder, Some(Op::SortAndTop(top)) if top.limit.is_some())
}

/// In rows looked at, up to the first operator that holds rows.
fn estimated_work(ops: &[Op], cx: &mut Context) -> Result<f64> {
    let (mut work, mut rows) = (0.0, 1.0);
    for op in ops.iter().take_while(|op| is_streaming(op)) {
        match op {
            Op::Match(pattern) => {
                let plan = pattern.plan_for(cx)?;
                work += rows * plan.work;
                // Batches would record a read of every value, where the row engine records one of a single value.
                if cx.state.reads.is_some() && plan.starts_with_seek() {
                    work = work.min(plan.steps.iter().map(|step| step.estimated_rows).sum());
                }
                rows *= plan.steps.last().map_or(1.0, |step| step.estimated_rows);
            }
            Op::Join { right, .. } => work += rows * estimated_work(&right.0, cx)?,
            _ => {}
        }
    }
    Ok(work)
}

/// Runs the stages that end in a grouping, and leaves the last to the stream. Only the first `usable` operators take part.
fn run_stages(
    pattern: &Pattern,
    ops: &[Op],
    usable: usize,
    outputs: Option<&[Var]>,
    work: f64,
    mut shared: Shared,
    cx: &mut Context,
) -> Result<Option<Box<Stream>>> {
    let (mut start, mut groups) = (0, None::<Vec<batch::Batch>>);
    loop {
        let end = start + ops[start..usable].iter().take_while(|op| is_streaming(op)).count();
        let mut own = ops[start..end].to_vec();
        let groupings = ops[..usable].get(end).and_then(|op| groupings_of(op, &own, &mut shared));
        let needed = match &groupings {
            Some((_, groupings)) => groupings[0].uses(),
            None => needed_after(&ops[end..], outputs, shared.frame.len()),
        };
        own.extend(groupings.as_ref().map(|(arguments, _)| arguments.clone()));
        let mut stage = match groups.take() {
            Some(groups) => stage_of_groups(groups, &own, &needed, &mut shared, cx)?,
            None => match Stage::of_match(pattern, &own, &needed, work, &mut shared, cx)? {
                Some(stage) => stage,
                None => return Ok(None),
            },
        };
        let Some((_, groupings)) = groupings else {
            let top = top_of(ops.get(end), &shared.frame, cx)?;
            return Ok(Some(Box::new(Stream::new(end, shared, stage, top))));
        };
        for grouping in groupings {
            if let Some(groups) = groups.take() {
                stage = stage_of_groups(groups, &[], &grouping.uses(), &mut shared, cx)?;
            }
            groups = Some(grouping.rows(&stage, &shared, cx)?);
        }
        start = end + 1;
    }
}

fn stage_of_groups(
    mut groups: Vec<batch::Batch>,
    ops: &[Op],
    needed: &[Var],
    shared: &mut Shared,
    cx: &mut Context,
) -> Result<Stage> {
    groups.retain(|batch| batch.len > 0);
    let rows = groups.iter().map(|batch| batch.len).sum();
    Stage::of_groups(Morsels::Batches(groups), rows, ops, needed, shared, cx)
}

/// The variables that the row engine may read. Around a nested plan, that could be any.
fn needed_after(ops: &[Op], outputs: Option<&[Var]>, frame_size: usize) -> Vec<Var> {
    match outputs {
        Some(outputs) => Plan::imports_of(ops).into_iter().chain(outputs.iter().copied()).collect(),
        None => (0..frame_size as u32).map(Var).collect(),
    }
}

/// The order and the number of first rows, if the operator lets only few pass.
fn top_of(op: Option<&Op>, frame: &[Value], cx: &mut Context) -> Result<Option<(Vec<SortKey>, usize)>> {
    let Some(op @ Op::SortAndTop(top)) = op else { return Ok(None) };
    let is_constant = op.expressions().into_iter().all(|expr| expr.is_plain() && expr.vars().is_empty());
    if top.keys.is_empty() || !is_constant {
        return Ok(None);
    }
    let limit = stream::unless_failed(top.window(frame, cx))?.map(|window| window.end);
    Ok(limit.filter(|limit| (1..=top::MAX_LIMIT).contains(limit)).map(|limit| (top.keys.clone(), limit)))
}
