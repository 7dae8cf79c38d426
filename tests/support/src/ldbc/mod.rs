//! LDBC's data sets and queries.

pub mod load;
pub mod statements;
pub mod stream;

use retegraph_engine::{Database, Map, Value};

/// Runs a statement that must succeed.
pub fn run(db: &Database, query: &str, parameters: Map) -> Vec<Vec<Value>> {
    db.run(query, parameters).and_then(Iterator::collect).unwrap_or_else(|error| panic!("{query}\nfailed: {error}"))
}
