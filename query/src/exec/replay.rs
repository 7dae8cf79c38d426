//! The right input of a join. If it reads nothing of the left row, its rows are kept and given again for the next.

use retegraph_storage::{Result, Value};

use super::Context;
use super::pipeline::Pipeline;
use crate::plan::expr::{Expr, Operation, Var};
use crate::plan::gra::{Op, Plan};

/// Rows with more values than this are found anew each time.
const MAX_KEPT_VALUES: usize = 1 << 20;
/// The same for the first run, which may well be the only one.
const MAX_KEPT_AT_FIRST: usize = 1 << 10;

#[derive(Default)]
pub struct RightInput {
    pipeline: Pipeline,
    /// The variables that a row consists of, if rows can be kept.
    vars: Option<Vec<Var>>,
    /// The write count at the last start.
    writes: Option<u64>,
    kept: Option<Kept>,
    given: usize,
}

#[derive(Default)]
struct Kept {
    values: Vec<Value>,
    rows: usize,
    is_complete: bool,
    is_first_run: bool,
}

fn has_random_part(expr: &Expr) -> bool {
    expr.is_random()
        || expr.any(&|part| matches!(part, Expr::Apply(Operation::Subquery(it), _) if !gives_same_rows(&it.plan)))
}

fn gives_same_rows(plan: &Plan) -> bool {
    !plan.any(|op| {
        matches!(op, Op::Update(_) | Op::Procedure { .. } | Op::InTransactions(_) | Op::LoadCsv(_))
            || op.expressions().into_iter().any(has_random_part)
    })
}

fn can_be_kept(plan: &Plan) -> bool {
    let is_related = matches!(plan.0.first(), Some(Op::Match(pattern)) if !pattern.bound.is_empty());
    !is_related && plan.imports().is_empty() && gives_same_rows(plan)
}

/// Whether it is a join whose right rows are kept. Batches would find those again for each row.
pub fn is_run_once(op: &Op) -> bool {
    matches!(op, Op::Join { right, .. } if can_be_kept(right))
}

impl RightInput {
    pub fn new(plan: &Plan) -> Self {
        Self { vars: can_be_kept(plan).then(|| plan.definitions()), ..Self::default() }
    }

    pub fn forget(&mut self) {
        (self.writes, self.kept) = (None, None);
    }

    pub fn restart(&mut self, cx: &Context) {
        self.given = 0;
        let writes = Some(cx.source().writes());
        let is_same_graph = self.vars.is_some() && std::mem::replace(&mut self.writes, writes) == writes;
        if !(is_same_graph && self.kept.as_ref().is_some_and(|kept| kept.is_complete)) {
            self.kept = self.vars.is_some().then(|| Kept { is_first_run: !is_same_graph, ..Kept::default() });
            self.pipeline.restart();
        }
    }

    /// Whether there is a row. No other is asked for.
    pub fn has_row(&mut self, plan: &Plan, frame: &mut [Value], cx: &mut Context) -> Result<bool> {
        let found = self.next(plan, frame, cx)?;
        self.kept.iter_mut().for_each(|kept| kept.is_complete = true);
        Ok(found)
    }

    pub fn next(&mut self, plan: &Plan, frame: &mut [Value], cx: &mut Context) -> Result<bool> {
        let (Some(kept), Some(vars)) = (&mut self.kept, &self.vars) else { return self.pipeline.next(plan, frame, cx) };
        if kept.is_complete {
            if self.given == kept.rows {
                return Ok(false);
            }
            let row = &kept.values[self.given * vars.len()..];
            vars.iter().zip(row).for_each(|(var, value)| frame[var.slot()] = value.clone());
            self.given += 1;
            return Ok(true);
        }
        kept.is_complete = !self.pipeline.next(plan, frame, cx)?;
        if kept.is_complete {
            return Ok(false);
        }
        kept.values.extend(vars.iter().map(|var| frame[var.slot()].clone()));
        kept.rows += 1;
        if kept.is_first_run && kept.values.len() > MAX_KEPT_AT_FIRST {
            self.kept = None;
        } else if kept.values.len() > MAX_KEPT_VALUES {
            (self.vars, self.kept) = (None, None);
        }
        Ok(true)
    }
}
