//! `views.advice()`: the views that would pay, as statements.

use std::sync::Weak;
use std::time::Duration;

use retegraph_query::Type;
use retegraph_storage::{Result, Value};

use super::Automatic;
use crate::access::Level;
use crate::procedures::{Call, Definition, Procedure, Table};

pub fn procedure(automatic: Weak<Automatic>) -> Procedure {
    let [count, time] = [Type::INTEGER, Type::FLOAT];
    Definition::new("views.advice", "The views that would pay for the reads so far, with the greatest gain first.")
        // The statements can hold literals from any user's queries.
        .needs(Level::Admin)
        .gives(&[("statement", Type::STRING), ("gainMs", time)])
        .gives(&[("reads", count), ("repeats", count), ("readMs", time), ("commits", count)])
        .reading(move |call| automatic.upgrade().map_or(Ok(Table::new()), |automatic| advise(&automatic, call)))
}

fn advise(automatic: &Automatic, call: &mut Call) -> Result<Table> {
    let milliseconds = |time: Duration| Value::from(time.as_secs_f64() * 1000.0);
    let (mut plans, mut rows) = (automatic.plans(), Table::new());
    for evidence in automatic.watcher.promising().iter().filter(|evidence| !evidence.total.gain().is_zero()) {
        call.state.budget.check()?;
        let Some(proposal) = automatic.propose(evidence, &plans, call.snapshot) else { continue };
        let tally = evidence.total;
        rows.push(vec![
            proposal.statement().into(),
            milliseconds(tally.gain()),
            (tally.runs as i64).into(),
            (tally.repeats as i64).into(),
            milliseconds(tally.mean_time()),
            (tally.commits as i64).into(),
        ]);
        plans.push(proposal.plan);
    }
    Ok(rows)
}
