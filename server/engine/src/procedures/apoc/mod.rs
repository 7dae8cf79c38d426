//! The procedures of APOC that write, search for paths, read files or run queries. All record what they read, so they run
//! beside other writers.

mod arguments;
mod create;
mod cypher;
mod load;
mod merge;
mod nested;
mod path;
mod path_filters;
mod periodic;
mod refactor;

use retegraph_query::exec::Counters;
use retegraph_storage::{Map, Value};

pub use arguments::Config;
pub use cypher::{RUN_SCHEMA, schema_command};
pub use periodic::{is_periodic, writes_only_periodically};

use super::Procedure;

pub fn procedures() -> impl Iterator<Item = Procedure> {
    let families = [
        create::procedures,
        cypher::procedures,
        load::procedures,
        merge::procedures,
        path::procedures,
        periodic::procedures,
        refactor::procedures,
    ];
    families.into_iter().flat_map(|family| family())
}

/// What has been written in between, under APOC's names.
fn statistics(before: Counters, after: Counters) -> Map {
    let change = |count: fn(&Counters) -> u64| Value::Int((count(&after) - count(&before)) as i64);
    Map::from_iter([
        ("nodesCreated", change(|it| it.nodes_created)),
        ("nodesDeleted", change(|it| it.nodes_deleted)),
        ("relationshipsCreated", change(|it| it.relationships_created)),
        ("relationshipsDeleted", change(|it| it.relationships_deleted)),
        ("propertiesSet", change(|it| it.properties_set)),
        ("labelsAdded", change(|it| it.labels_added)),
        ("labelsRemoved", change(|it| it.labels_removed)),
    ])
}
