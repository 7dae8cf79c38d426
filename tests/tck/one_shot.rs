//! Runs a scenario as it is written.

use crate::Verdict;
use crate::case::{Case, Expected};
use crate::effects::GraphState;
use crate::table::{ask, run};

pub fn check(case: &Case) -> Verdict {
    let db = case.database();
    for statement in &case.set_up {
        run(&db, statement)?;
    }
    for check in &case.checks {
        let before = GraphState::of(&db)?;
        // EXPLAIN needs no parameters, here as in Neo4j. A missing one must be refused before a row is asked for.
        let misses_parameter =
            matches!(&check.expected, Expected::Error { status, .. } if status.ends_with(".ParameterMissing"));
        let mode = if misses_parameter { "" } else { "EXPLAIN " };
        let compiled = db.run(&format!("{mode}{}", check.query), case.parameters.clone());
        check.expected.check_compilation(compiled.err().as_ref())?;
        check.expected.check(&ask(&db, &check.query, &case.parameters))?;
        let effects = GraphState::of(&db)?.effects_since(&before);
        if effects != check.effects {
            return Err(format!("expected the side effects {:?}, found {effects:?}", check.effects));
        }
    }
    Ok("passed")
}
