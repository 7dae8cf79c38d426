//! Chooses where a large pattern starts.
//!
//! The matcher's planner counts the rows that a plan looks at. In batches, two more things decide. What is read for the
//! scanned variable lies together in memory, and all else is scattered. And a branch that is only counted is cheap.

use std::sync::Arc;

use retegraph_storage::{Entity, Result};

use super::Shared;
use super::fold::optimize;
use super::lower::Lowering;
use super::step::{Action, Check, Step};
use crate::eval::Context;
use crate::matcher::Estimator;
use crate::plan::expr::{Attribute, Expr, Var};
use crate::plan::gra::{Op, Pattern, Plan};
use crate::plan::steps::{self, MatchPlan};

/// Planning again pays from so many times the least work for batches.
const REPLANNED_FROM: f64 = 8.0;
/// In units of listing one link: for the scanned variable, and for any other.
const LINKS_COST: [f64; 2] = [2.0, 8.0];
const PROPERTY_COST: [f64; 2] = [0.5, 2.5];
const CHECK_COST: f64 = 0.3;
const MEMO_COST: f64 = 2.0;
/// Of finding a row's group.
const GROUP_COST: f64 = 3.0;

/// A morsel with fewer rows than this for each group gains little by grouping them.
const ROWS_PER_GROUP: f64 = 16.0;

/// What the operators after the pattern need of it.
pub struct Demand<'a> {
    pub later: &'a [Op],
    pub needed: &'a [Var],
    /// The variable on which alone the keys of a grouping depend, if they have many values.
    pub grouped: Option<Var>,
}

pub fn cheapest_plan(
    pattern: &Pattern,
    demand: &Demand,
    shared: &mut Shared,
    cx: &mut Context,
) -> Result<Arc<MatchPlan>> {
    let usual = pattern.plan_for(cx)?;
    // A later scan becomes a hash join, which would be built in order to be weighed.
    let is_local =
        |plan: &MatchPlan| plan.steps.iter().skip(2).all(|step| !matches!(step.action, steps::Action::Scan { .. }));
    if pattern.edges.is_empty() || usual.work < REPLANNED_FROM * shared.tuning.min_work || !is_local(&usual) {
        return Ok(usual);
    }
    let needed = [&Plan::imports_of(demand.later), demand.needed].concat();
    let (mut best, variables) = (None::<(f64, MatchPlan)>, shared.frame.len());
    for plan in pattern.alternative_plans(cx)?.into_iter().filter(is_local) {
        let mut lowering = Lowering { shared, cx, rows: 1.0, order: Vec::new() };
        let Some(steps) = lowering.after_scan(pattern, &plan.steps)? else { continue };
        let (scanned, nodes) = (plan.first_variable(), cx.statistics().all(Entity::Node).len() as f64);
        let cost = Costs { scanned, nodes }.of_plan(&plan, &optimize(steps, &needed, scanned, shared), demand);
        shared.frame.truncate(variables);
        if best.as_ref().is_none_or(|best| cost < best.0) {
            best = Some((cost, plan));
        }
    }
    Ok(best.map_or(usual, |best| Arc::new(best.1)))
}

/// Whether keys that follow from one variable may give a morsel too many groups to keep in the cache.
pub fn has_many_values(pattern: &Pattern, var: Var, keys: &[Expr], shared: &Shared, cx: &Context) -> bool {
    let estimator = Estimator::new(cx.statistics(), pattern);
    let (mut chance_of_equal_keys, mut other_uses) = (1.0, 0);
    for key in keys {
        key.walk(&mut |part| match part.as_attribute() {
            Some((_, Attribute::Property(name))) => {
                chance_of_equal_keys *= estimator.equality(var, name, &Expr::Var(var));
                other_uses -= 1;
            }
            _ => other_uses += i32::from(part.as_var().is_some()),
        });
    }
    other_uses > 0 || chance_of_equal_keys * (shared.tuning.morsel_work as f64) < ROWS_PER_GROUP
}

struct Costs {
    scanned: Option<Var>,
    nodes: f64,
}

impl Costs {
    fn by_place(&self, var: Var, costs: [f64; 2]) -> f64 {
        costs[usize::from(Some(var) != self.scanned)]
    }

    fn of_expr(&self, expr: &Expr) -> f64 {
        let mut cost = CHECK_COST;
        expr.walk(&mut |part| cost += part.as_attribute().map_or(0.0, |(var, _)| self.by_place(var, PROPERTY_COST)));
        cost
    }

    fn of_plan(&self, plan: &MatchPlan, steps: &[Step], demand: &Demand) -> f64 {
        let first = &plan.steps[1];
        // The planner counts a scanned relationship twice.
        let scan = if first.relationship.is_some() { first.estimated_work / 2.0 } else { first.estimated_work };
        let (cost, rows) = self.of_steps(steps, first.estimated_rows);
        let later: f64 = demand.later.iter().flat_map(Op::expressions).map(|expr| self.of_expr(expr)).sum();
        let groups = demand.grouped.map_or(0.0, |var| self.by_place(var, [0.0, GROUP_COST]));
        scan + cost + rows * (CHECK_COST + later + groups)
    }

    /// With the rows that they give.
    fn of_steps(&self, steps: &[Step], mut rows: f64) -> (f64, f64) {
        let mut cost = 0.0;
        for step in steps {
            let is_listed = step.action.defines().iter().any(|var| step.kept.contains(var));
            let growth = if is_listed { step.growth } else { step.growth.min(1.0) };
            cost += match &step.action {
                Action::Filter(checks) => {
                    let of_check =
                        |check: &Check| if let Check::Holds(expr) = check { self.of_expr(expr) } else { CHECK_COST };
                    rows * checks.iter().map(of_check).sum::<f64>()
                }
                Action::Expand(expand) => {
                    let links: f64 = expand.hops.iter().map(|hop| self.by_place(hop.from, LINKS_COST)).sum();
                    rows * (links * expand.hops.len() as f64 + growth)
                }
                Action::Count(count) => {
                    let counted = if count.memo.is_some() { rows.min(self.nodes) } else { rows };
                    let (own, found) = self.of_steps(&count.nested.steps, counted);
                    let excess = count.excess.as_ref().map_or(0.0, |excess| self.of_steps(&excess.steps, rows).0);
                    own + excess + CHECK_COST * found + rows * if count.memo.is_some() { MEMO_COST } else { CHECK_COST }
                }
                _ => CHECK_COST * rows,
            };
            rows *= growth;
        }
        (cost, rows)
    }
}
