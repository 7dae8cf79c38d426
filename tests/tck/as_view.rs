//! Runs a scenario's query as a view: created on the empty graph, then kept through the set-up and through the
//! deletion of every element, one at a time.
//!
//! View and query are compared in just the orders that the scenario compares: that of the rows if it says "in order",
//! and that within lists unless it says to ignore it. No further allowance is made where Cypher leaves a choice open
//! (ties, LIMIT without a total order, an unordered `collect`), because no scenario needs one.

use retegraph_engine::internals::add_queued_keys;
use retegraph_engine::{Database, Map, Value};
use retegraph_test_support::embedded::views_off;

use crate::Verdict;
use crate::case::{Case, Expected};
use crate::cell::Cell;
use crate::table::{Answer, Orders, ask, run};

pub const WITH_ROWS: &str = "passed: the view has the expected rows";
pub const WITH_ERROR: &str = "passed: reading the view raises the expected error";
pub const REFUSED: &str = "passed: CREATE VIEW raises the expected error";

const UPDATES: [&str; 5] = ["create", "merge", "set", "remove", "delete"];

/// Why the query cannot be a view, judged from its text and without the engine's help.
fn reason_to_leave_out(query: &str) -> Option<&'static str> {
    let query = query.to_lowercase();
    let code: String = query.split('\'').step_by(2).collect::<Vec<_>>().join("''");
    let has_word = |word: &str| code.split_whitespace().any(|found| found == word);
    match () {
        () if UPDATES.into_iter().any(has_word) => Some("left out: writes"),
        () if has_word("call") => Some("left out: calls a procedure"),
        () if code.contains("rand()") => Some("left out: calls rand()"),
        () => None,
    }
}

pub fn check(case: &Case) -> Verdict {
    let (db, check, none) = (case.database(), &case.checks[0], Map::default());
    let created = ask(&db, &format!("CREATE VIEW v AS {}", check.query), &none);
    if let Some(reason) = reason_to_leave_out(&check.query) {
        return if created.is_err() { Ok(reason) } else { Err(format!("{reason}, yet CREATE VIEW took it")) };
    }
    let read = || match case.parameters.is_empty() {
        true => ask(&db, "CALL view.v()", &none),
        false => ask(&db, "CALL view.v($key)", &Map::from_iter([("key", Value::Map(case.parameters.clone()))])),
    };
    check.expected.check_compilation(created.as_ref().err())?;
    if created.is_err() {
        return Ok(REFUSED);
    }
    let orders = match check.expected {
        Expected::Rows(_, orders) => orders,
        _ => Orders { of_rows: false, in_lists: true },
    };
    // A key is kept from its first read on.
    let _ = read();
    add_queued_keys(&db);
    for statement in &case.set_up {
        run(&db, statement)?;
    }
    check.expected.check(&read())?;
    for deletion in deletions(&db)? {
        run(&db, &deletion)?;
        let (view, query) = (read(), ask(&db, &views_off(&check.query), &case.parameters));
        if !agree(&view, &query, orders) {
            return Err(format!("after {deletion}\n the view has {view:?}\nthe query has {query:?}"));
        }
    }
    Ok(if matches!(check.expected, Expected::Error { .. }) { WITH_ERROR } else { WITH_ROWS })
}

fn agree(view: &Answer, query: &Answer, orders: Orders) -> bool {
    match (view, query) {
        (Ok(view), Ok(query)) => view.equals(query, orders),
        (Err(view), Err(query)) => view.code() == query.code(),
        _ => false,
    }
}

/// Each statement deletes one element. A node goes as soon as its relationships have gone.
fn deletions(db: &Database) -> Result<Vec<String>, String> {
    let mut statements = Vec::new();
    for node in run(db, "MATCH (n) RETURN id(n), [(n)-[r]-(m) WHERE id(m) >= id(n) | id(r)] ORDER BY id(n)")?.rows {
        let [id, Cell::List(relationships)] = &node[..] else { panic!("the query returns an id and a list") };
        statements.extend(relationships.iter().map(|id| format!("MATCH ()-[r]->() WHERE id(r) = {id:?} DELETE r")));
        statements.push(format!("MATCH (n) WHERE id(n) = {id:?} DELETE n"));
    }
    Ok(statements)
}
