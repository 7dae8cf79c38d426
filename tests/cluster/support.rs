//! What the tests of this target share.

use std::time::Duration;

use retegraph::{Database, Map, Options, Result, TransactionOptions, Value, Workers};
use retegraph_test_support::embedded::views_off;
use retegraph_test_support::waiting;
use retegraph_test_support::worker::{SECRET, Worker};

pub type Table = Vec<Vec<Value>>;

pub const CLUSTER: &str = "OPTIONS {engine: 'cluster'}";

pub fn options_for(addresses: Vec<String>) -> Options {
    let mut options = Options::default();
    options.workers = Some(Workers::new(addresses, SECRET));
    options
}

/// A busy machine must not look like an outage.
pub fn patient_options(workers: &[Worker]) -> Options {
    let mut options = options_for(workers.iter().map(|worker| worker.address.clone()).collect());
    options.workers.iter_mut().for_each(|workers| workers.timeout = Duration::from_secs(120));
    options
}

pub fn try_rows(db: &Database, query: &str) -> Result<Table> {
    db.run(query, Map::default())?.collect()
}

#[track_caller]
pub fn rows(db: &Database, query: &str) -> Table {
    try_rows(db, query).expect(query)
}

/// Tries until it is so. Giving up turns a hang into a failure.
#[track_caller]
pub fn eventually(mut is_so: impl FnMut() -> bool) {
    waiting::eventually(|| is_so().then_some(()));
}

pub fn states(db: &Database) -> Vec<Value> {
    rows(db, "SHOW VIEWS YIELD state RETURN DISTINCT state ORDER BY state").concat()
}

#[track_caller]
pub fn await_ready(db: &Database) {
    eventually(|| states(db) == [Value::from("ready")]);
}

/// On one snapshot. Fails only if the view cannot be read.
#[track_caller]
pub fn compare(db: &Database, view: &str, query: &str) -> Result<()> {
    let mut transaction = db.begin(TransactionOptions::default());
    let mut sorted = |query: &str| {
        let mut rows = transaction.run(query, Map::default())?.collect::<Result<Table>>()?;
        rows.sort();
        Ok::<_, retegraph::Error>(rows)
    };
    assert_eq!(sorted(&format!("CALL view.{view}()"))?, sorted(&views_off(query))?, "the view {view}");
    Ok(())
}
