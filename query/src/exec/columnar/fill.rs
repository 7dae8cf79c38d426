//! Lists the matches of a pattern for a view that is being filled. A view needs no order, and counts its errors as rows.

use retegraph_storage::{Result, Value};

use super::batch::Batch;
use super::cost::{Demand, cheapest_plan};
use super::flow::Flow;
use super::stage::Stage;
use super::stream::buffered;
use super::{MAX_EXPRESSIONS, MAX_VARIABLES, Shared, Tuning};
use crate::eval::Context;
use crate::plan::expr::{Expr, Var};
use crate::plan::gra::{Op, Pattern};

/// Takes the matches of one morsel.
pub trait Listener {
    fn row(&mut self, values: &[Value], copies: i64) -> Result<()>;

    /// The listener must itself find the matches that have one of these elements in a variable. A condition may fail on them.
    fn search(&mut self, var: Var, elements: &mut dyn Iterator<Item = Value>, cx: &mut Context) -> Result<()>;

    fn finish(self) -> Result<()>;
}

/// Gives the `outputs` of each match to listeners, on all cores. Returns false, and lists nothing, if batches would not pay.
/// The pattern's variables are numbered from zero.
pub fn list_matches<L: Listener>(
    pattern: &Pattern,
    outputs: &[Expr],
    new_listener: impl Fn() -> L + Sync,
    cx: &mut Context,
) -> Result<bool> {
    let Some((shared, stage, columns)) = plan(pattern, outputs, cx)? else { return Ok(false) };
    let can_fail = stage.exact.can_fail();
    let list = |flow: &mut Flow, at: usize| {
        let mut listener = new_listener();
        if !can_fail {
            flow.run(&stage.morsels, at, &stage.steps, &mut |_, batch| give(&batch, &columns, &mut listener))?;
        } else if let Some(batches) = buffered(flow, &stage, at)? {
            batches.iter().try_for_each(|batch| give(batch, &columns, &mut listener))?;
        } else {
            let starts = stage.morsels.rows(at, flow.graph);
            let (var, elements) = &starts.columns[0];
            listener.search(*var, &mut (0..starts.len).map(|row| elements.value(row)), &mut flow.cx)?;
        }
        listener.finish()
    };
    shared.for_each_morsel(0..stage.morsels.len(), cx, list).into_iter().collect::<Result<()>>().map(|()| true)
}

/// With the variables that hold the outputs.
fn plan(pattern: &Pattern, outputs: &[Expr], cx: &mut Context) -> Result<Option<(Shared, Stage, Vec<Var>)>> {
    let (tuning, work, variables) = (Tuning::current(), pattern.plan_for(cx)?.work, pattern.variables().count());
    if work < tuning.threshold(cx.statistics())
        || variables > MAX_VARIABLES
        || pattern.predicates.len() + outputs.len() > MAX_EXPRESSIONS
    {
        return Ok(None);
    }
    let mut shared = Shared::new(tuning, work, vec![Value::Null; variables], cx);
    let items: Vec<(Var, Expr)> = outputs.iter().map(|output| (shared.new_var(), output.clone())).collect();
    let columns: Vec<Var> = items.iter().map(|item| item.0).collect();
    let ops = [Op::Match(pattern.clone()), Op::Projection(items)];
    let plan = cheapest_plan(pattern, &Demand { later: &ops[1..], needed: &columns, grouped: None }, &mut shared, cx)?;
    Ok(Stage::of_match(pattern, &plan, vec![Vec::new()], &ops, &columns, &mut shared, cx)?
        .map(|stage| (shared, stage, columns)))
}

fn give(batch: &Batch, columns: &[Var], listener: &mut impl Listener) -> Result<()> {
    let total = batch.total_weight()?;
    if columns.is_empty() {
        return listener.row(&[], total);
    }
    let columns: Vec<_> = columns.iter().filter_map(|var| batch.find(*var)).collect();
    let mut values = Vec::new();
    for row in 0..batch.len {
        values.clear();
        values.extend(columns.iter().map(|column| column.value(row)));
        listener.row(&values, batch.weight(row))?;
    }
    Ok(())
}
