//! The rows of SHOW INDEXES for full-text and vector indexes.

use retegraph_query::plan::expr::Listed;
use retegraph_storage::{Entity, Map, SearchDefinition, SearchKind, Value};

use super::{backticked, entity_name};
use crate::procedures::Table;
use crate::search::{progress, settings};
use crate::snapshot::Snapshot;

pub fn index_statement(name: &str, index: &SearchDefinition) -> String {
    let labels = Listed(index.labels.iter().map(|label| backticked(label)), "|");
    let (variable, pattern) = match index.entity {
        Entity::Node => ("n", format!("(n:{labels})")),
        Entity::Relationship => ("r", format!("()-[r:{labels}]-()")),
    };
    let keys = Listed(index.properties.iter().map(|key| format!("{variable}.{}", backticked(key))), ", ");
    let on = if matches!(index.kind, SearchKind::Vector(_)) { format!("({keys})") } else { format!("EACH [{keys}]") };
    let config = settings::config(&index.kind);
    let config = Listed(config.iter().map(|(key, value)| format!("{}: {value}", backticked(key))), ", ").to_string();
    let kind = settings::type_name(&index.kind);
    format!("CREATE {kind} INDEX {} FOR {pattern} ON {on} OPTIONS {{indexConfig: {{{config}}}}}", backticked(name))
}

/// Their ids follow those of all other indexes and constraints.
pub fn indexes(snapshot: &Snapshot) -> Table {
    let catalog = snapshot.graph.catalog();
    let on_views = catalog.view_indexes.len() + catalog.view_constraints.len();
    let ids = catalog.indexes.len() + catalog.constraints.len() + on_views + 1..;
    let rows = ids.zip(&catalog.search_indexes).map(|(id, (name, index))| {
        let provider = if matches!(index.kind, SearchKind::Vector(_)) { "vector-2.0" } else { "fulltext-1.0" };
        let options = [("indexConfig", Value::from(settings::config(&index.kind))), ("indexProvider", provider.into())];
        let share = progress(index, &snapshot.graph);
        vec![
            id.into(),
            name.clone().into(),
            if share.is_some() { "POPULATING" } else { "ONLINE" }.into(),
            (100.0 * share.unwrap_or(1.0)).into(),
            settings::type_name(&index.kind).into(),
            entity_name(index.entity).into(),
            index.labels.iter().cloned().collect(),
            index.properties.iter().cloned().collect(),
            provider.into(),
            Value::Null,
            Value::Null,
            Value::Null,
            Value::Null,
            Map::from_iter(options).into(),
            "".into(),
            index_statement(name, index).into(),
        ]
    });
    rows.collect()
}
