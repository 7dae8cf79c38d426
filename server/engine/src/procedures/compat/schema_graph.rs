//! `db.schema.visualization`, `apoc.meta.graph` and `apoc.meta.subGraph`: the schema as a graph, with a node for each label.
//!
//! A value names an element by its id alone, and these elements are in no snapshot. So a statement that calls one of
//! these runs on a graph made of nothing else, and may not also read the real one.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use retegraph_query::Type;
use retegraph_query::exec::Budget;
use retegraph_query::plan::expr::Expr;
use retegraph_query::plan::gra::{Gra, Op};
use retegraph_storage::{
    Code, Entity, Error, Graph, Node, NodeId, Properties, Relationship, RelationshipId, Result, Text, Value,
};

use super::apoc_meta::{check_config, configurable};
use super::survey;
use crate::procedures::apoc::Config;
use crate::procedures::show::constraint_statement;
use crate::procedures::{Definition, Procedure, Procedures};
use crate::snapshot::Snapshot;

const NAMES: [&str; 3] = ["db.schema.visualization", "apoc.meta.graph", SUBGRAPH];
const SUBGRAPH: &str = "apoc.meta.subGraph";

fn definitions() -> [Definition; 3] {
    let description = "A node for each label, and a relationship for each type that joins two of them.";
    [
        Definition::new(NAMES[0], description),
        configurable(NAMES[1], description),
        configurable(
            SUBGRAPH,
            "As `apoc.meta.graph`, for `includeLabels` and `includeRels`, or without `excludeLabels`.",
        ),
    ]
    .map(|it| it.gives(&[("nodes", Type::NODE.list()), ("relationships", Type::RELATIONSHIP.list())]))
}

/// These bodies are reached only by the statements that [`schema_graph`] has passed over.
pub fn procedures() -> Vec<Procedure> {
    let refusing = |(definition, name): (Definition, &'static str)| {
        let message = format!(
            "The elements that {name} gives are not in the graph, so only WHERE, WITH, UNWIND and RETURN may stand \
             beside it, without patterns or subqueries"
        );
        definition.reading(move |_| Err(Error::new(Code::SemanticError, message.clone())))
    };
    definitions().into_iter().zip(NAMES).map(refusing).collect()
}

fn is_schema_call(op: &Op) -> bool {
    matches!(op, Op::Procedure { name, .. } if NAMES.contains(&name.as_str()))
}

fn leaves_graph_alone(op: &Op) -> bool {
    let only_reshapes = matches!(
        op,
        Op::Selection(_)
            | Op::Projection(_)
            | Op::Distinct(_)
            | Op::Grouping { .. }
            | Op::Unwind { .. }
            | Op::SortAndTop(_)
    );
    (only_reshapes || is_schema_call(op)) && !op.expressions().into_iter().any(Expr::has_subquery)
}

/// What the plan is to run on in place of the snapshot, if it asks for the schema's graph and reads nothing else.
pub fn schema_graph(
    plan: &Gra,
    snapshot: &Snapshot,
    budget: &mut Budget,
) -> Result<Option<(Arc<Snapshot>, Arc<Procedures>)>> {
    if !plan.plan.0.iter().any(is_schema_call) || !plan.plan.0.iter().all(leaves_graph_alone) {
        return Ok(None);
    }
    let (graph, row) = draw(&snapshot.graph, budget)?;
    let answering = definitions().into_iter().zip(NAMES).map(|(definition, name)| {
        let row = row.clone();
        definition.reading(move |call| match name {
            SUBGRAPH => Ok(vec![restricted(&row, &Config(&call.arguments[0]), &call.snapshot.graph)?]),
            _ => check_config(call.arguments).map(|()| vec![row.clone()]),
        })
    });
    Ok(Some((Arc::new(Snapshot::new(snapshot.version, graph)), Arc::new(Procedures::of(answering)))))
}

/// The drawn nodes and relationships that the settings select.
fn restricted(row: &[Value], config: &Config, drawn: &Graph) -> Result<Vec<Value>> {
    let names = |keys: [&str; 2]| {
        Ok::<_, Error>(BTreeSet::from_iter([config.texts(keys[0])?, config.texts(keys[1])?].concat()))
    };
    let (labels, types) = (names(["includeLabels", "labels"])?, names(["includeRels", "rels"])?);
    let (without_labels, without_types) = (names(["excludeLabels", "excludes"])?, names(["excludeRels", "excludes"])?);
    let is_chosen = |entity, id: u32| {
        let (chosen, excluded) =
            if entity == Entity::Node { (&labels, &without_labels) } else { (&types, &without_types) };
        let name = drawn.names().text(drawn.labels(entity, id).unwrap_or_default()[0]);
        (chosen.is_empty() || chosen.contains(name.as_str())) && !excluded.contains(name.as_str())
    };
    let stays = |element: &&Value| match **element {
        Value::Node(id) => is_chosen(Entity::Node, id.0),
        Value::Relationship(id) => {
            let has_ends = drawn
                .header(id)
                .is_some_and(|it| is_chosen(Entity::Node, it.start.0) && is_chosen(Entity::Node, it.end.0));
            has_ends && is_chosen(Entity::Relationship, id.0)
        }
        _ => false,
    };
    Ok(row.iter().map(|list| list.as_list().unwrap_or_default().iter().filter(stays).cloned().collect()).collect())
}

/// Counts down from the top, since tools look a drawn element up in the real graph by its id.
fn unused_id(position: usize) -> u32 {
    u32::MAX - 1 - position as u32
}

fn draw(graph: &Graph, budget: &mut Budget) -> Result<(Graph, Vec<Value>)> {
    let (names, catalog) = (graph.names(), graph.catalog());
    let mut drawn_names = names.clone();
    let mut properties = |entries: Vec<(&str, Value)>| -> Result<Properties> {
        entries.into_iter().map(|(key, value)| Ok((drawn_names.intern(key)?, value))).collect()
    };
    let (mut nodes, mut ids) = (Vec::new(), BTreeMap::<Text, NodeId>::new());
    for token in graph.labels_in_use(Entity::Node) {
        budget.spend(catalog.indexes.len() + catalog.constraints.len() + 4)?;
        let (label, id) = (names.text(token), NodeId(unused_id(nodes.len())));
        let indexes = catalog.indexes.values().filter(|it| it.entity == Entity::Node && it.label == label);
        let rules = catalog.constraints.iter().filter(|(_, it)| it.entity == Entity::Node && it.label == label);
        let properties = properties(vec![
            ("name", label.clone().into()),
            ("count", graph.labelled(Entity::Node, token).map_or(0, |set| set.len()).into()),
            ("indexes", indexes.map(|index| index.properties.join(",")).collect()),
            ("constraints", rules.map(|(name, rule)| constraint_statement(name, rule)).collect()),
        ])?;
        nodes.push((id, Node { labels: [token].into_iter().collect(), properties }));
        ids.insert(label, id);
    }
    let ([outgoing, _], mut relationships) = (survey::links(graph, budget)?, Vec::new());
    for ((label, name), links) in outgoing {
        let Some(kind) = names.find(&name) else { continue };
        let total = graph.labelled(Entity::Relationship, kind).map_or(0, |set| set.len());
        let text = Value::from(name);
        let properties = properties(vec![("name", text.clone()), ("type", text), ("count", total.into())])?;
        for other in links.others.keys() {
            budget.spend(4)?;
            let record = Relationship { kind, start: ids[&label], end: ids[other], properties: properties.clone() };
            relationships.push((RelationshipId(unused_id(relationships.len())), record));
        }
    }
    let row = vec![ids.into_values().collect(), relationships.iter().map(|(id, _)| *id).collect()];
    Ok((Graph::of_only(drawn_names, nodes, relationships), row))
}
