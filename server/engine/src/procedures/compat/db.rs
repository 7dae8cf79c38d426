//! `db.*`: the names and the types in the graph.

use std::collections::BTreeSet;
use std::time::Instant;

use retegraph_query::Type;
use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Entity, Error, Quoted, Result, SearchDefinition, Token, Value};

use super::survey::{self, Kind};
use crate::access::Level;
use crate::procedures::show::backticked;
use crate::procedures::{Call, Definition, Procedure, Table};
use crate::search::catch_up;

const TEXT: Type = Type::STRING;
const TIMEOUT: (&str, Type) = ("timeOutSeconds", Type::NUMBER);
const PROPERTY_COLUMNS: &[(&str, Type)] =
    &[("propertyName", TEXT), ("propertyTypes", TEXT.list()), ("mandatory", Type::BOOLEAN)];

pub fn procedures() -> Vec<Procedure> {
    vec![
        Definition::new("db.labels", "The labels in use.")
            .gives(&[("label", TEXT)])
            .reading(|call| labels(call, Entity::Node)),
        Definition::new("db.relationshipTypes", "The relationship types in use.")
            .gives(&[("relationshipType", TEXT)])
            .reading(|call| labels(call, Entity::Relationship)),
        Definition::new("db.propertyKeys", "The property keys in use.").gives(&[("propertyKey", TEXT)]).reading(keys),
        Definition::new(
            "db.awaitIndex",
            "Waits until a full-text or vector index is filled. Other indexes always are.",
        )
        .takes(&[("indexName", TEXT), TIMEOUT], [300.into()])
        .reading(await_index),
        Definition::new("db.awaitIndexes", "Waits until all full-text and vector indexes are filled.")
            .takes(&[TIMEOUT], [300.into()])
            .reading(|call| fill(call, call.snapshot.graph.catalog().search_indexes.values())),
        Definition::new("db.ping", "Shows that the database answers.")
            .needs(Level::Guest)
            .gives(&[("success", Type::BOOLEAN)])
            .reading(|_| Ok(vec![vec![true.into()]])),
        Definition::new("db.schema.nodeTypeProperties", "The properties of the nodes with each set of labels.")
            .gives(&[("nodeType", TEXT), ("nodeLabels", TEXT.list())])
            .gives(PROPERTY_COLUMNS)
            .reading(|call| type_properties(call, Entity::Node)),
        Definition::new("db.schema.relTypeProperties", "The properties of the relationships of each type.")
            .gives(&[("relType", TEXT)])
            .gives(PROPERTY_COLUMNS)
            .reading(|call| type_properties(call, Entity::Relationship)),
    ]
}

fn labels(call: &mut Call, entity: Entity) -> Result<Table> {
    let graph = &call.snapshot.graph;
    Ok(graph.labels_in_use(entity).map(|label| vec![graph.names().text(label).into()]).collect())
}

/// Labels, types and keys share one table of names, so only the elements tell which names are keys.
fn keys(call: &mut Call) -> Result<Table> {
    let (graph, mut keys) = (&call.snapshot.graph, BTreeSet::<Token>::new());
    for entity in [Entity::Node, Entity::Relationship] {
        for properties in graph.all(entity).iter().filter_map(|id| graph.properties(entity, id)) {
            call.state.budget.spend(properties.len() + 1)?;
            keys.extend(properties.iter().map(|(key, _)| key));
        }
    }
    Ok(keys.into_iter().map(|key| vec![graph.names().text(key).into()]).collect())
}

fn await_index(call: &mut Call) -> Result<Table> {
    let name = call.arguments[0].as_str().unwrap_or("null");
    if !call.snapshot.graph.catalog().has_index(name) {
        return Err(Error::new(Code::IndexNotFound, format!("There is no index named {}", Quoted(name))));
    }
    fill(call, call.snapshot.graph.catalog().search_indexes.get(name))
}

/// The last argument is the timeout.
fn fill<'a>(call: &mut Call, indexes: impl IntoIterator<Item = &'a SearchDefinition>) -> Result<Table> {
    let seconds = call.arguments.last().and_then(Value::as_float).unwrap_or(f64::INFINITY);
    let (started, outer) = (Instant::now(), call.state.budget.clone());
    let mut budget = Budget::admitting(move |bytes| {
        if started.elapsed().as_secs_f64() > seconds {
            let message = format!("An index did not come online within {seconds} seconds");
            return Err(Error::new(Code::ProcedureCallFailed, message));
        }
        outer.clone().admit(bytes)
    });
    for index in indexes {
        catch_up(index, &call.snapshot.graph, &mut budget)?;
    }
    Ok(Table::new())
}

fn java_name(kind: &Kind) -> String {
    let item = match kind.item {
        "Integer" => "Long",
        "Float" => "Double",
        other => other,
    };
    format!("{item}{}", if kind.is_list { "Array" } else { "" })
}

fn type_properties(call: &mut Call, entity: Entity) -> Result<Table> {
    let mut rows = Table::new();
    for (labels, group) in survey::by_label_set(&call.snapshot.graph, entity, &mut call.state.budget)? {
        call.state.budget.spend(group.properties.len() + 1)?;
        let mut start =
            vec![Value::from(labels.iter().map(|label| format!(":{}", backticked(label))).collect::<String>())];
        start.extend((entity == Entity::Node).then(|| labels.into_iter().collect()));
        if group.properties.is_empty() {
            rows.push([&start[..], &[Value::Null, Value::Null, false.into()]].concat());
        }
        for (key, kinds) in group.properties {
            let is_mandatory = kinds.values().sum::<usize>() == group.count;
            rows.push([&start[..], &[key.into(), kinds.keys().map(java_name).collect(), is_mandatory.into()]].concat());
        }
    }
    Ok(rows)
}
