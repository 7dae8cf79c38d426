//! Whether reading a view is quicker than running the query.
//!
//! It is if the query has to make all the view's rows anyway. But a further filter may let the query seek, a LIMIT may
//! let it walk an index, and a large aggregate runs in batches, while a view is walked row by row.

use retegraph_storage::Result;

use super::Rewrite;
use super::stages::Cut;
use crate::eval::Context;
use crate::exec::columnar::Tuning;
use crate::plan::aggregate::Aggregate;
use crate::plan::gra::{Edge, Gra, JoinKind, Op, PathMode, Plan, ViewScan};
use crate::plan::index_order::IndexOrder;
use crate::rows::ViewRows;

/// So many rows are read at one stroke, in about the time that it takes to start a query.
const FEW_ROWS: f64 = 128.0;
/// A stored row is read in about half the time that the row engine takes to look at one, and in eight times that of a
/// batch.
const STORED_PER_LOOKED_AT: f64 = 2.0;
const BATCHED_PER_STORED: f64 = 8.0;

/// What the two plans tell without the graph.
pub struct Gain {
    /// Whether the query could get by with less than all the view's rows, or with less work for each.
    is_in_doubt: bool,
    /// How many conditions come before the remainder's first sort or grouping.
    conditions: usize,
    /// Whether the query goes through as many rows as the view has.
    meets_each_row: bool,
    /// Whether the remainder would evaluate something that can fail on rows that an index lets the query skip.
    can_fail: bool,
}

impl Gain {
    pub(super) fn new(cut: &Cut, rewritten: &Plan, can_fail: bool) -> Self {
        let holds_rows = |op: &Op| matches!(op, Op::Grouping { .. } | Op::SortAndTop(_));
        let held = cut.before.iter().rposition(|op| holds_rows(op));
        let makes_all_rows = held.is_some_and(|held| cut.left.filters.iter().all(|filter| filter.at > held));
        let remainder = &rewritten.0[1..];
        let may_narrow = |op: &Op| match op {
            Op::Projection(_) | Op::Unwind { .. } => false,
            Op::SortAndTop(top) => !top.keys.is_empty() && top.limit.is_some(),
            _ => true,
        };
        let only_counts = matches!(remainder, [Op::Grouping { keys, aggregates }, ..]
            if keys.is_empty() && aggregates.iter().all(|item| item.1 == Aggregate::count_rows()));
        let conditions = remainder.iter().take_while(|op| !holds_rows(op)).map(|op| match op {
            Op::Selection(conjuncts) => conjuncts.len(),
            op => usize::from(matches!(op, Op::Match(_) | Op::Join { kind: JoinKind::Semi | JoinKind::Anti, .. })),
        });
        let is_in_doubt = !makes_all_rows && !only_counts && remainder.iter().any(may_narrow);
        let conditions = conditions.sum();
        let meets_each_row = conditions == 0 && !cut.before.iter().any(|op| finds_only_ends(op));
        Self { is_in_doubt, conditions, meets_each_row, can_fail }
    }
}

impl Rewrite {
    /// Whether to read `rows`, which are the view's, in place of running `query`.
    pub fn pays(&self, query: &Gra, rows: &ViewRows, cx: &mut Context) -> Result<bool> {
        let [Op::GetView(scan), remainder @ ..] = &self.plan.plan.0[..] else { return Ok(false) };
        let Gain { is_in_doubt, conditions, meets_each_row, can_fail } = self.gain;
        let count = rows.count() as f64;
        if can_fail && IndexOrder::of(&query.plan.0, cx)?.is_some() {
            return Ok(false);
        }
        let large = Tuning::default().threshold(cx.statistics());
        // After a view, further patterns are matched row by row. That must not be most of a large query's work.
        let further = estimated_work(remainder, cx)?;
        if count * further > large && count * further > estimated_work(&query.plan.0, cx)? - further {
            return Ok(false);
        }
        if !is_in_doubt || count <= FEW_ROWS || (conditions == 0 && is_in_wanted_order(scan, rows)) {
            return Ok(true);
        }
        let indexes = || rows.indexes().map(|index| (&index.columns, &index.columns));
        let index = scan.useful_indexes(indexes()).into_iter().next();
        if index.is_some_and(|(_, equated)| equated >= conditions) {
            return Ok(true);
        }
        if IndexOrder::of(&query.plan.0, cx)?.is_some() {
            return Ok(false);
        }
        let work = estimated_work(&query.plan.0, cx)?.max(if meets_each_row { count } else { 0.0 });
        let affordable = if work < large { work * STORED_PER_LOOKED_AT } else { work / BATCHED_PER_STORED };
        Ok(count <= affordable || (index.is_some() && work > FEW_ROWS))
    }
}

/// A view may have a row for each trail where the query lists none.
fn finds_only_ends(op: &Op) -> bool {
    let is_reachability = |edge: &Edge| edge.repetition().is_some_and(|it| it.mode == PathMode::Reachable);
    let mut found = false;
    op.walk(&mut |op| found |= matches!(op, Op::Match(pattern) if pattern.edges.iter().any(is_reachability)));
    found
}

fn is_in_wanted_order(scan: &ViewScan, rows: &ViewRows) -> bool {
    scan.wanted_order.first().zip(rows.order().first()).is_some_and(|(wanted, own)| wanted.var == own.var)
}

/// In rows looked at, if each pattern is matched once.
fn estimated_work(ops: &[Op], cx: &mut Context) -> Result<f64> {
    let mut work = 0.0;
    for op in ops {
        if let Op::Match(pattern) = op {
            work += pattern.plan_for(cx)?.estimated_work();
        }
        for nested in op.nested() {
            work += estimated_work(&nested.0, cx)?;
        }
    }
    Ok(work)
}
