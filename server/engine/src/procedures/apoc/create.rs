//! `apoc.create.*`: CREATE, SET and REMOVE with labels, types and keys that are only known at run time.

use retegraph_query::Type;
use retegraph_query::exec::{Execution, storable, unwound};
use retegraph_query::functions::Function;
use retegraph_storage::{
    Code, Entity, Error, Graph, GraphWriter, Labels, Node, NodeId, Properties, Reader, Relationship, RelationshipId,
    Result, Token, Value,
};

use super::arguments::{Entries, entries, ids, name_of, set_properties, token, tokens};
use crate::procedures::{Definition, Procedure, Table};

const TEXT: Type = Type::STRING;
const LABELS: (&str, Type) = ("labels", TEXT.list());
const NODE: &[(&str, Type)] = &[("node", Type::NODE)];
const RELATIONSHIP: &[(&str, Type)] = &[("rel", Type::RELATIONSHIP)];

pub fn procedures() -> Vec<Procedure> {
    let [nodes, rels] = ["nodes", "rels"].map(|name| (name, Type::ANY));
    let (key, value, keys, values) =
        (("key", TEXT), ("value", Type::ANY), ("keys", TEXT.list()), ("values", Type::LIST));
    vec![
        Definition::new("apoc.create.node", "Creates a node with these labels and properties.")
            .takes(&[LABELS, ("props", Type::MAP)], [])
            .gives(NODE)
            .writing(|args, writer, state| create_nodes(&args[0], &args[1..], writer, state)),
        Definition::new("apoc.create.nodes", "Creates a node with these labels for each map of properties.")
            .takes(&[LABELS, ("props", Type::MAP.list())], [])
            .gives(NODE)
            .writing(|args, writer, state| create_nodes(&args[0], unwound(&args[1]), writer, state)),
        Definition::new("apoc.create.relationship", "Creates a relationship of this type between two nodes.")
            .takes(&[("from", Type::NODE), ("relType", TEXT), ("props", Type::MAP), ("to", Type::NODE)], [])
            .gives(RELATIONSHIP)
            .writing(create_relationship),
        Definition::new("apoc.create.addLabels", "Adds labels to nodes.")
            .takes(&[nodes, LABELS], [])
            .gives(NODE)
            .writing(add_labels),
        Definition::new("apoc.create.setLabels", "Gives nodes these labels and no others.")
            .takes(&[nodes, LABELS], [])
            .gives(NODE)
            .writing(set_labels),
        Definition::new("apoc.create.removeLabels", "Removes labels from nodes.")
            .takes(&[nodes, LABELS], [])
            .gives(NODE)
            .writing(remove_labels),
        Definition::new("apoc.create.setProperty", "Sets a property of nodes.")
            .takes(&[nodes, key, value], [])
            .gives(NODE)
            .writing(|args, writer, state| set(Entity::Node, &args[0], [&args[1..2], &args[2..]], writer, state)),
        Definition::new("apoc.create.setProperties", "Sets properties of nodes.")
            .takes(&[nodes, keys, values], [])
            .gives(NODE)
            .writing(|args, writer, state| {
                set(Entity::Node, &args[0], [unwound(&args[1]), unwound(&args[2])], writer, state)
            }),
        Definition::new("apoc.create.removeProperties", "Removes properties from nodes.")
            .takes(&[nodes, keys], [])
            .gives(NODE)
            .writing(|args, writer, state| remove(Entity::Node, args, writer, state)),
        Definition::new("apoc.create.setRelProperty", "Sets a property of relationships.")
            .takes(&[rels, key, value], [])
            .gives(RELATIONSHIP)
            .writing(|args, writer, state| {
                set(Entity::Relationship, &args[0], [&args[1..2], &args[2..]], writer, state)
            }),
        Definition::new("apoc.create.setRelProperties", "Sets properties of relationships.")
            .takes(&[rels, keys, values], [])
            .gives(RELATIONSHIP)
            .writing(|args, writer, state| {
                set(Entity::Relationship, &args[0], [unwound(&args[1]), unwound(&args[2])], writer, state)
            }),
        Definition::new("apoc.create.removeRelProperties", "Removes properties from relationships.")
            .takes(&[rels, keys], [])
            .gives(RELATIONSHIP)
            .writing(|args, writer, state| remove(Entity::Relationship, args, writer, state)),
        Definition::new("apoc.create.uuids", "So many random UUIDs.")
            .takes(&[("count", Type::INTEGER)], [])
            .gives(&[("row", Type::INTEGER), ("uuid", TEXT)])
            .searching(uuids),
    ]
}

pub fn rows(entity: Entity, ids: Vec<u32>) -> Table {
    let value = |id| if entity == Entity::Node { NodeId(id).into() } else { RelationshipId(id).into() };
    ids.into_iter().map(|id| vec![value(id)]).collect()
}

pub fn add_node(node: Node, writer: &mut GraphWriter, state: &mut Execution) -> Result<u32> {
    state.budget.spend(4 + node.labels.len())?;
    state.counters.nodes_created += 1;
    state.counters.labels_added += node.labels.len() as u64;
    state.counters.properties_set += node.properties.len() as u64;
    Ok(writer.create_node(node)?.0)
}

pub fn add_relationship(relationship: Relationship, writer: &mut GraphWriter, state: &mut Execution) -> Result<u32> {
    state.budget.spend(4 + relationship.properties.len())?;
    state.counters.relationships_created += 1;
    state.counters.properties_set += relationship.properties.len() as u64;
    Ok(writer.create_relationship(relationship)?.0)
}

fn properties(map: &Value, writer: &mut GraphWriter, state: &mut Execution) -> Result<Properties> {
    if !matches!(map, Value::Map(_) | Value::Null) {
        return Err(Error::type_error(format!("Expected a map of properties, but got {}", map.type_name())));
    }
    Ok(entries(map, writer, state)?.into_iter().collect())
}

fn create_nodes(labels: &Value, maps: &[Value], writer: &mut GraphWriter, state: &mut Execution) -> Result<Table> {
    let labels: Labels = tokens(labels, writer, state)?;
    let create =
        |map| add_node(Node { labels: labels.clone(), properties: properties(map, writer, state)? }, writer, state);
    Ok(rows(Entity::Node, maps.iter().map(create).collect::<Result<_>>()?))
}

fn create_relationship(args: &[Value], writer: &mut GraphWriter, state: &mut Execution) -> Result<Table> {
    let (&Value::Node(start), &Value::Node(end)) = (&args[0], &args[3]) else {
        return Err(Error::new(Code::SemanticError, "Cannot create a relationship, because one of its nodes is null"));
    };
    let relationship =
        Relationship { kind: token(&args[1], writer)?, start, end, properties: properties(&args[2], writer, state)? };
    Ok(rows(Entity::Relationship, vec![add_relationship(relationship, writer, state)?]))
}

fn add_labels(args: &[Value], writer: &mut GraphWriter, state: &mut Execution) -> Result<Table> {
    let nodes = ids(Entity::Node, &args[0], writer.graph(), state)?;
    let labels: Vec<Token> = tokens(&args[1], writer, state)?;
    for id in &nodes {
        state.budget.spend(4 + labels.len())?;
        state.counters.labels_added += writer.add_labels(NodeId(*id), &labels)? as u64;
    }
    Ok(rows(Entity::Node, nodes))
}

fn set_labels(args: &[Value], writer: &mut GraphWriter, state: &mut Execution) -> Result<Table> {
    let kept: Labels = tokens(&args[1], writer, state)?;
    for id in ids(Entity::Node, &args[0], writer.graph(), state)? {
        let own = Reader::new(writer.graph(), state.reads.as_mut()).labels(Entity::Node, id).unwrap_or_default();
        state.budget.spend(4 + own.len())?;
        let others: Vec<Token> = own.iter().copied().filter(|label| !kept.contains(label)).collect();
        state.counters.labels_removed += writer.remove_labels(NodeId(id), &others)? as u64;
    }
    add_labels(args, writer, state)
}

/// Removing a name that the graph lacks must not add it.
fn known_tokens(names: &Value, graph: &Graph, state: &mut Execution) -> Result<Vec<Token>> {
    let mut reader = Reader::new(graph, state.reads.as_mut());
    unwound(names).iter().filter_map(|name| name_of(name).map(|name| reader.token(name)).transpose()).collect()
}

fn remove_labels(args: &[Value], writer: &mut GraphWriter, state: &mut Execution) -> Result<Table> {
    let (nodes, labels) =
        (ids(Entity::Node, &args[0], writer.graph(), state)?, known_tokens(&args[1], writer.graph(), state)?);
    for id in &nodes {
        state.budget.spend(4 + labels.len())?;
        state.counters.labels_removed += writer.remove_labels(NodeId(*id), &labels)? as u64;
    }
    Ok(rows(Entity::Node, nodes))
}

fn set(
    entity: Entity,
    given: &Value,
    [keys, values]: [&[Value]; 2],
    writer: &mut GraphWriter,
    state: &mut Execution,
) -> Result<Table> {
    if keys.len() != values.len() {
        return Err(Error::argument(format!("There are {} keys and {} values", keys.len(), values.len())));
    }
    let ids = ids(entity, given, writer.graph(), state)?;
    for id in &ids {
        // Each element gets its own copy of a value.
        let entry =
            |(key, value): (&Value, &Value)| Ok((token(key, writer)?, storable(value.clone(), &mut state.budget)?));
        let entries: Entries = keys.iter().zip(values).map(entry).collect::<Result<_>>()?;
        set_properties(entity, *id, &entries, writer, state)?;
    }
    Ok(rows(entity, ids))
}

fn remove(entity: Entity, args: &[Value], writer: &mut GraphWriter, state: &mut Execution) -> Result<Table> {
    let ids = ids(entity, &args[0], writer.graph(), state)?;
    let nulls: Entries =
        known_tokens(&args[1], writer.graph(), state)?.into_iter().map(|key| (key, Value::Null)).collect();
    ids.iter().try_for_each(|id| set_properties(entity, *id, &nulls, writer, state))?;
    Ok(rows(entity, ids))
}

fn uuids(args: &[Value], _: &Graph, state: &mut Execution) -> Result<Table> {
    let random = Function::find("randomUUID").expect("it is built in");
    let row = |number: i64| {
        state.budget.spend(4).and_then(|()| Ok(vec![number.into(), random.call(&[], &mut state.environment)?]))
    };
    (0..args[0].as_int().unwrap_or(0)).map(row).collect()
}
