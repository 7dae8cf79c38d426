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
mod cost;
mod count;
mod expand;
mod expr;
mod fill;
mod flat;
mod flow;
mod fold;
mod grouping;
mod groups;
mod hash_join;
mod image;
mod kernels;
mod keys;
mod links;
mod lower;
mod morsels;
mod opening;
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
use retegraph_storage::{Entity, Name, Result, Value};

use batch::Batch;
pub use fill::{Listener, list_matches};
use grouping::Grouping;
use image::Image;
pub(super) use lower::is_pure;
use lower::is_streaming;
use morsels::Morsels;
use opening::Opening;
use stage::Stage;
pub(super) use stream::Stream;
pub use tuning::Tuning;

use crate::eval::{Access, Context, Execution, MatchOrder};
use crate::plan::expr::Var;
use crate::plan::gra::{Op, Plan, SortKey};

/// A batch goes through its steps by recursion, and each step has a list of variables.
const MAX_VARIABLES: usize = 256;
const MAX_OPS: usize = 32;
const MAX_EXPRESSIONS: usize = 256;

/// What the threads of one run share.
pub struct Shared {
    tuning: Tuning,
    /// An estimate for the current scan and what follows from it, in rows looked at.
    work: f64,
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
    fn new(tuning: Tuning, work: f64, frame: Vec<Value>, cx: &Context) -> Self {
        let (labels, hasher, idle_states) = Default::default();
        let image = Image::expecting((work / 128.0) as usize);
        let node_bound = cx.statistics().id_bound(Entity::Node);
        Self { tuning, work, frame, image, labels, node_bound, has_order: false, hasher, idle_states }
    }

    fn new_var(&mut self) -> Var {
        self.frame.push(Value::Null);
        Var(self.frame.len() as u32 - 1)
    }
}

/// Starts the plan in batches, if that pays. `outputs` are given if it is a whole query.
pub(super) fn start(
    ops: &[Op],
    outputs: Option<&[Var]>,
    frame: &[Value],
    cx: &mut Context,
) -> Result<Option<Box<Stream>>> {
    let is_statement = matches!(cx.access, Access::Host(_)) && cx.state.match_order == MatchOrder::Any;
    if !is_statement || cx.state.profile.is_some() || frame.len() > MAX_VARIABLES {
        return Ok(None);
    }
    let tuning = Tuning::current();
    let Some(opening) = Opening::of(&ops[..ops.len().min(MAX_OPS)], &tuning, cx)? else { return Ok(None) };
    // Such an element may have been deleted, which only the row engine can tell.
    let has_element = frame.iter().chain(cx.state.parameters.iter().map(|entry| &entry.1)).any(Value::has_element);
    if has_element || !is_read_to_the_end(ops, outputs.is_some()) {
        return Ok(None);
    }
    let mut expressions = 0;
    let fits = |op: &&Op| {
        op.walk(&mut |op| expressions += 1 + op.expressions().len());
        expressions <= MAX_EXPRESSIONS && is_pure(op) && !super::replay::is_run_once(op)
    };
    let usable = ops.iter().take(MAX_OPS).take_while(fits).count();
    run_stages(ops, usable, outputs, Shared::new(tuning, opening.work, frame.to_vec(), cx), cx)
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

/// Runs the stages that end in a grouping, and leaves the last to the stream. Only the first `usable` operators take part.
fn run_stages(
    ops: &[Op],
    mut usable: usize,
    outputs: Option<&[Var]>,
    mut shared: Shared,
    cx: &mut Context,
) -> Result<Option<Box<Stream>>> {
    let (mut start, mut rows) = (0, vec![Batch::new(1, Vec::new())]);
    loop {
        let end = start + ops[start..usable].iter().take_while(|op| is_streaming(op)).count();
        let mut own = ops[start..end].to_vec();
        let (arguments, mut groupings) =
            ops[..usable].get(end).and_then(|op| Grouping::of(op, &own, &mut shared)).unzip();
        own.extend(arguments);
        let grouping = groupings.as_mut().map(|groupings| &mut groupings[0]);
        let needed =
            grouping.as_ref().map_or_else(|| needed_after(&ops[end..], outputs, shared.frame.len()), |it| it.uses());
        let opened = match Opening::of(&ops[start..usable], &shared.tuning, cx)? {
            Some(opening) => opening.stage(&rows, &own, &needed, grouping, &mut shared, cx)?,
            None => None,
        };
        let mut stage = match opened {
            Some(stage) => stage,
            None if start == 0 => return Ok(None),
            None => stage_of_groups(std::mem::take(&mut rows), &own, &needed, &mut shared, cx)?,
        };
        let Some(groupings) = groupings else {
            let top = top_of(ops.get(end), &shared.frame, cx)?;
            return Ok(Some(Box::new(Stream::new(end, shared, stage, top))));
        };
        for (at, grouping) in groupings.iter().enumerate() {
            if at > 0 {
                stage = stage_of_groups(rows, &[], &grouping.uses(), &mut shared, cx)?;
            }
            rows = grouping.rows(&stage, &shared, cx)?;
        }
        start = end + 1;
        if !is_read_to_the_end(&ops[start..], outputs.is_some()) {
            usable = start;
        }
    }
}

fn stage_of_groups(
    mut groups: Vec<Batch>,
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
