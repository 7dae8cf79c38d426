//! Tries a condition on some of an element's candidates, to learn how many pass.
//!
//! No statistic says how many names end in `-200`. Yet starting a path from its wrong end can cost thousands of times
//! the right one, so for a pattern with a path the sample is worth its price.

use retegraph_storage::{Entity, NodeId, RelationshipId, Result, Value};

use super::estimate::{Estimator, SAMPLE_SIZE};
use crate::budget::Budget;
use crate::eval::{Access, Context, Execution};
use crate::plan::expr::Expr;

/// A sample ends early once so many have passed.
const ENOUGH_HITS: usize = 16;

impl Estimator<'_> {
    /// Tries up to `size` candidates. Gives the guess of [`Self::selectivity`] where that cannot be done.
    pub fn sampled_selectivity(&self, predicate: &Expr, size: usize, budget: &Budget) -> Result<f64> {
        let guess = self.selectivity(predicate);
        let is_known = predicate.is_plain() && !predicate.any(&|part| matches!(part, Expr::Parameter(_)));
        let (&[var], true) = (&predicate.vars()[..], is_known && guess * size as f64 > 1.0) else { return Ok(guess) };
        let Some((entity, ids)) = self.candidates(var).filter(|found| found.1.len() > SAMPLE_SIZE) else {
            return Ok(guess);
        };
        let mut state = Execution::new(budget.clone());
        let run_subquery = |_: &_, _: &[Expr], _: &[Value], _: &mut Context| Ok(Value::Null);
        let cx = &mut Context { access: Access::Source(self.graph), state: &mut state, run_subquery };
        let mut frame = vec![Value::Null; var.slot() + 1];
        let (mut tried, mut hits) = (0, 0);
        // Values often run in step with ids, so the order is random.
        let (mut random, mut drawn) = (fastrand::Rng::with_seed(0), super::estimate::random_sample(ids, size));
        random.shuffle(&mut drawn);
        for id in drawn {
            cx.spend(1)?;
            frame[var.slot()] = if entity == Entity::Node { NodeId(id).into() } else { RelationshipId(id).into() };
            hits += usize::from(predicate.try_eval(&frame, cx)? == Some(Value::Bool(true)));
            tried += 1;
            if hits == ENOUGH_HITS {
                break;
            }
        }
        Ok(if hits > 0 { hits as f64 / f64::from(tried) } else { guess.min(0.5 / f64::from(tried)) })
    }
}
