//! A large pattern with no bound variable, from which a stage can start.
//!
//! A few rows may come before it, as from `WITH … AS limit`, a short `UNWIND` or an aggregate. The pattern's morsels are
//! then repeated for each of those rows, whose values are constant columns.

use retegraph_storage::{Result, Value};

use super::batch::Batch;
use super::cost::{Demand, cheapest_plan, has_many_values};
use super::flow::gives_order;
use super::grouping::Grouping;
use super::lower::is_streaming;
use super::morsels::Inputs;
use super::stage::Stage;
use super::stream::unless_failed;
use super::{Shared, Tuning};
use crate::eval::Context;
use crate::exec::pipeline::Pipeline;
use crate::exec::replay::is_run_once;
use crate::plan::expr::Var;
use crate::plan::gra::{Op, Pattern, Plan};

/// For more rows than this, the row engine's hash tables beat a scan for each.
const MAX_INPUT_ROWS: usize = 16;
/// A pattern with less than this share of the least work is taken for a point query, whatever follows it.
const POINT_QUERY_SHARE: f64 = 1.0 / 256.0;

pub struct Opening<'p> {
    pattern: &'p Pattern,
    /// The position of the pattern among the operators.
    at: usize,
    /// An estimate for each row before it, in rows looked at.
    pub work: f64,
}

impl<'p> Opening<'p> {
    pub fn of(ops: &'p [Op], tuning: &Tuning, cx: &mut Context) -> Result<Option<Self>> {
        let at =
            ops.iter().take_while(|op| matches!(op, Op::Projection(_) | Op::Unwind { .. } | Op::Selection(_))).count();
        let Some(Op::Match(pattern)) = ops.get(at) else { return Ok(None) };
        if !pattern.bound.is_empty() {
            return Ok(None);
        }
        let plan = pattern.plan_for(cx)?;
        if plan.work < tuning.min_work * POINT_QUERY_SHARE {
            return Ok(None);
        }
        let work = estimated_work(&ops[at..], cx)?;
        Ok((work >= tuning.threshold(cx.statistics())).then_some(Self { pattern, at, work }))
    }

    /// The stage of `ops`, for which `rows` are the input. `None` if batches would not help.
    pub fn stage(
        &self,
        rows: &[Batch],
        ops: &[Op],
        needed: &[Var],
        grouping: Option<&mut Grouping>,
        shared: &mut Shared,
        cx: &mut Context,
    ) -> Result<Option<Stage>> {
        let (pattern, before, mut ops) = (self.pattern, Plan(ops[..self.at].to_vec()), ops[self.at..].to_vec());
        let Some(inputs) = unless_failed(few_rows(&before, rows, shared.frame.clone(), cx))?.flatten() else {
            return Ok(None);
        };
        shared.work = self.work;
        shared.has_order |= gives_order(&before) && inputs.len() > 1;

        let key_source = grouping.as_ref().and_then(|grouping| grouping.key_source(&ops));
        let key_source = key_source.filter(|(var, keys)| has_many_values(pattern, *var, keys, shared, cx));
        let grouped = key_source.as_ref().map(|source| source.0);
        let plan = cheapest_plan(pattern, &Demand { later: &ops[1..], needed, grouped }, shared, cx)?;
        let has_late_keys =
            grouped.is_some() && grouped == plan.first_variable() && ops.len() > 2 && !pattern.edges.is_empty();
        let Some(grouping) = grouping.filter(|_| has_late_keys) else {
            return Stage::of_match(pattern, &plan, inputs, &ops, needed, shared, cx);
        };
        if let [.., Op::Projection(items), _] = &mut ops[..] {
            items.retain(|item| !grouping.keys.contains(&item.0));
        }
        let late = Grouping { late_keys: key_source, ..grouping.clone() };
        let stage = Stage::of_match(pattern, &plan, inputs, &ops, &late.uses(), shared, cx)?;
        Ok(stage.inspect(|_| *grouping = late))
    }
}

/// What the plan makes of the rows, unless that is many.
fn few_rows(plan: &Plan, rows: &[Batch], mut frame: Vec<Value>, cx: &mut Context) -> Result<Option<Inputs>> {
    if rows.iter().map(|batch| batch.len).sum::<usize>() > MAX_INPUT_ROWS {
        return Ok(None);
    }
    let (mut inputs, mut pipeline) = (Inputs::new(), Pipeline::default());
    for (batch, row) in rows.iter().flat_map(|batch| (0..batch.len).map(move |row| (batch, row))) {
        batch.load(row, &mut frame);
        pipeline.restart();
        while pipeline.next(plan, &mut frame, cx)? {
            if inputs.len() == MAX_INPUT_ROWS {
                return Ok(None);
            }
            let vars = batch.vars().into_iter().chain(plan.definitions());
            inputs.push(vars.map(|var| (var, frame[var.slot()].clone())).collect());
        }
    }
    Ok(Some(inputs))
}

/// In rows looked at, up to the first operator that holds rows.
fn estimated_work(ops: &[Op], cx: &mut Context) -> Result<f64> {
    let (mut work, mut rows) = (0.0, 1.0);
    for op in ops.iter().take_while(|op| is_streaming(op) && !is_run_once(op)) {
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
