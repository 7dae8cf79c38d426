//! The procedures and SHOW commands that Neo4j's tools expect, with those of APOC that describe the graph.

pub mod accounts;
pub mod administration;
mod apoc_meta;
mod apoc_schema;
pub mod callables;
mod db;
mod dbms;
mod routing;
mod schema_graph;
mod survey;

use retegraph_storage::{Map, Value};
pub use schema_graph::schema_graph;

use super::Procedure;

pub fn procedures() -> impl Iterator<Item = Procedure> {
    let families = [
        db::procedures,
        dbms::procedures,
        routing::procedures,
        schema_graph::procedures,
        apoc_meta::procedures,
        apoc_schema::procedures,
    ];
    families.into_iter().flat_map(|family| family())
}

pub(super) fn map<const N: usize>(entries: [(&str, Value); N]) -> Value {
    Map::from_iter(entries).into()
}
