//! `apoc.schema.*`: the indexes on nodes with their selectivity, and the values of a property.

use std::collections::BTreeMap;

use retegraph_query::Type;
use retegraph_query::exec::Budget;
use retegraph_storage::{Entity, Graph, IdSet, IndexDefinition, IndexKind, Result, Text, Value};

use crate::procedures::show::{constraint_type, index_type};
use crate::procedures::{Call, Definition, Procedure, Table};

const TEXT: Type = Type::STRING;

pub fn procedures() -> Vec<Procedure> {
    vec![
        Definition::new("apoc.schema.nodes", "The indexes and constraints on node labels.")
            .gives(&[("name", TEXT), ("label", TEXT), ("properties", TEXT.list()), ("status", TEXT), ("type", TEXT)])
            .gives(&[("size", Type::INTEGER), ("valuesSelectivity", Type::FLOAT)])
            .reading(nodes),
        Definition::new("apoc.schema.properties.distinct", "The different values of a property under a label.")
            .takes(&[("label", TEXT), ("key", TEXT)], [])
            .gives(&[("value", Type::LIST)])
            .reading(distinct),
    ]
}

/// The entries of an index, and the different keys among them.
fn measure(graph: &Graph, definition: &IndexDefinition, budget: &mut Budget) -> Result<(usize, usize)> {
    let keys: Option<Vec<_>> = definition.properties.iter().map(|key| graph.names().find(key)).collect();
    let tokens = graph.names().find(&definition.label).zip(keys);
    let Some(index) = tokens.and_then(|(label, keys)| graph.index(Entity::Node, label, &keys)) else {
        return Ok((0, 0));
    };
    let (mut different, mut last) = (0, None);
    for (key, _) in index.entries_from(|_| false) {
        budget.spend(1)?;
        different += usize::from(last.replace(key) != Some(key));
    }
    Ok((index.len(), different))
}

fn nodes(call: &mut Call) -> Result<Table> {
    let (graph, mut rows) = (&call.snapshot.graph, Table::new());
    let mut add = |name: &Text, label: &Text, keys: &[Text], status: &str, kind: String, (size, different)| {
        let selectivity = if size == 0 { 0.0 } else { different as f64 / size as f64 };
        let start = [name.clone().into(), label.clone().into(), keys.iter().cloned().collect(), status.into()];
        rows.push([&start[..], &[kind.into(), Value::from(size), selectivity.into()]].concat());
    };
    for (name, index) in &graph.catalog().indexes {
        if index.entity == Entity::Node && index.kind != IndexKind::Lookup {
            let figures = measure(graph, index, &mut call.state.budget)?;
            add(name, &index.label, &index.properties, "ONLINE", index_type(index), figures);
        }
    }
    for (name, rule) in graph.catalog().constraints.iter().filter(|(_, rule)| rule.entity == Entity::Node) {
        add(name, &rule.label, &rule.properties, "", constraint_type(rule), (0, 0));
    }
    Ok(rows)
}

fn distinct(call: &mut Call) -> Result<Table> {
    let (graph, mut values) = (&call.snapshot.graph, BTreeMap::new());
    let (label, key) = (graph.names().find(call.text(0)?), graph.names().find(call.text(1)?));
    for id in label.and_then(|label| graph.labelled(Entity::Node, label)).into_iter().flat_map(IdSet::iter) {
        call.state.budget.spend(1)?;
        if let Some(value) = key.and_then(|key| graph.stored_value(Entity::Node, id, key)) {
            values.entry(value.canonical()).or_insert(value);
        }
    }
    Ok(vec![vec![Value::from_iter(values.into_values()).within_limits()?]])
}
