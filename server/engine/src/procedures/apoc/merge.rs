//! `apoc.merge.*`: MERGE with labels, types and keys that are only known at run time.

use retegraph_query::Type;
use retegraph_query::exec::Execution;
use retegraph_storage::{
    Code, Direction, Entity, Error, Excerpt, Graph, GraphWriter, Name, Node, NodeId, Properties, Reader, Reason,
    Relationship, Result, Token, Value,
};

use super::arguments::{entries, set_properties, token, tokens};
use super::create::{add_node, add_relationship, rows};
use super::statistics;
use crate::procedures::compat::map;
use crate::procedures::{Definition, Procedure, Table, WritingBody};

/// Each also has a name with `.eager`, which changes nothing: every procedure that writes is eager.
pub fn procedures() -> Vec<Procedure> {
    let [identity, on_create, on_match] = ["identProps", "onCreateProps", "onMatchProps"].map(|name| (name, Type::MAP));
    let [start, end] = ["startNode", "endNode"].map(|name| (name, Type::NODE));
    let (node, relationship, stats) = (("node", Type::NODE), ("rel", Type::RELATIONSHIP), ("stats", Type::MAP));
    let variants = |suffix: &str| {
        let of_node = |name: &str, description| {
            Definition::new(&format!("apoc.merge.{name}{suffix}"), description)
                .takes(&[("labels", Type::STRING.list()), identity, on_create, on_match], [map([]), map([])])
        };
        let of_relationship = |name: &str, description| {
            Definition::new(&format!("apoc.merge.{name}{suffix}"), description)
                .takes(&[start, ("relType", Type::STRING), identity, on_create, end, on_match], [map([])])
        };
        [
            of_node("node", "Finds or creates a node with these labels and identifying properties.")
                .gives(&[node])
                .writing(merge_node),
            of_node("nodeWithStats", "As `apoc.merge.node`, with counts of the writes.")
                .gives(&[stats, node])
                .writing(|arguments, writer, state| with_statistics(merge_node, arguments, writer, state)),
            of_relationship("relationship", "Finds or creates a relationship of this type between two nodes.")
                .gives(&[relationship])
                .writing(merge_relationship),
            of_relationship("relationshipWithStats", "As `apoc.merge.relationship`, with counts of the writes.")
                .gives(&[stats, relationship])
                .writing(|arguments, writer, state| with_statistics(merge_relationship, arguments, writer, state)),
        ]
    };
    ["", ".eager"].into_iter().flat_map(variants).collect()
}

fn with_statistics(
    merge: WritingBody,
    arguments: &[Value],
    writer: &mut GraphWriter,
    state: &mut Execution,
) -> Result<Table> {
    let before = state.counters;
    let mut rows = merge(arguments, writer, state)?;
    let stats = Value::from(statistics(before, state.counters));
    rows.iter_mut().for_each(|row| row.insert(0, stats.clone()));
    Ok(rows)
}

fn identity(properties: &Value, writer: &mut GraphWriter, state: &mut Execution) -> Result<Properties> {
    let entries = entries(properties, writer, state)?;
    if let Some((key, value)) = entries.iter().find(|(_, value)| value.equals(value) != Some(true)) {
        let key = writer.graph().names().text(*key);
        let message = format!("Cannot merge because of the {} property value for '{key}'", Excerpt(value));
        return Err(Error::new(Code::SemanticError, message).because(Reason::InvalidMergeProperty));
    }
    Ok(entries.into_iter().collect())
}

fn has_all(properties: &Properties, wanted: &Properties) -> bool {
    wanted.iter().all(|(key, value)| properties.get(key).is_some_and(|own| own.equals(value) == Some(true)))
}

/// From an index if one serves, and else from the rarest label.
fn candidates<'g>(graph: &'g Graph, wanted: &Node, reader: &mut Reader) -> Box<dyn Iterator<Item = u32> + 'g> {
    let name = |token: &Token| Name::new(graph.names().text(*token));
    let usable = wanted.labels.iter().flat_map(|label| graph.indexes_on(Entity::Node, *label));
    let seeks = usable.filter_map(|index| Some((index, index.key_of(&wanted.properties)?)));
    if let Some((index, key)) = seeks.max_by_key(|(index, _)| index.keys.len()) {
        let keys: Vec<Name> = index.keys.iter().map(name).collect();
        reader.seek(Entity::Node, Some(&name(&index.label)), &keys, std::slice::from_ref(&key));
        let ids: Vec<u32> = index.seek(&key).collect();
        for id in &ids {
            reader.labels(Entity::Node, *id);
            reader.properties(Entity::Node, *id);
        }
        return Box::new(ids.into_iter());
    }
    // A node comes to match, or ceases to, by a change of one label or one value.
    for label in wanted.labels.iter().map(|label| Some(name(label))).chain(wanted.labels.is_empty().then_some(None)) {
        for (key, value) in wanted.properties.iter() {
            reader.seek(Entity::Node, label.as_ref(), &[name(&key)], &[value.canonical()]);
        }
    }
    let sets = wanted.labels.iter().map(|label| graph.labelled(Entity::Node, *label));
    let rarest = sets.min_by_key(|set| set.map(|set| set.len())).unwrap_or(Some(graph.all(Entity::Node)));
    Box::new(rarest.into_iter().flat_map(|set| set.iter()))
}

fn set(entity: Entity, ids: &[u32], changes: &Value, writer: &mut GraphWriter, state: &mut Execution) -> Result<()> {
    for &id in ids {
        let changes = entries(changes, writer, state)?;
        set_properties(entity, id, &changes, writer, state)?;
    }
    Ok(())
}

fn merge_node(arguments: &[Value], writer: &mut GraphWriter, state: &mut Execution) -> Result<Table> {
    let labels = tokens(&arguments[0], writer, state)?;
    let (wanted, mut ids) = (Node { labels, properties: identity(&arguments[1], writer, state)? }, Vec::new());
    let graph = writer.graph();
    if wanted.properties.is_empty() {
        return Err(Error::argument("apoc.merge.node needs at least one identifying property"));
    }
    let fits = |node: Node| {
        wanted.labels.iter().all(|label| node.labels.contains(label)) && has_all(&node.properties, &wanted.properties)
    };
    for id in candidates(graph, &wanted, &mut Reader::new(graph, state.reads.as_mut())) {
        state.budget.spend(1)?;
        ids.extend(graph.node(NodeId(id)).is_some_and(fits).then_some(id));
    }
    let changes = &arguments[if ids.is_empty() { 2 } else { 3 }];
    if ids.is_empty() {
        ids.push(add_node(wanted, writer, state)?);
    }
    set(Entity::Node, &ids, changes, writer, state)?;
    Ok(rows(Entity::Node, ids))
}

fn merge_relationship(arguments: &[Value], writer: &mut GraphWriter, state: &mut Execution) -> Result<Table> {
    let (&Value::Node(start), &Value::Node(end)) = (&arguments[0], &arguments[4]) else {
        return Err(Error::new(Code::SemanticError, "Cannot merge a relationship, because one of its nodes is null"));
    };
    let (kind, properties) = (token(&arguments[1], writer)?, identity(&arguments[2], writer, state)?);
    let (graph, mut ids) = (writer.graph(), Vec::new());
    let mut reader = Reader::new(graph, state.reads.as_mut());
    let types = [Name::new(graph.names().text(kind))];
    reader.for_each_lane_to((start, end), &[Direction::Outgoing], &types, |lane| {
        graph.adjacency(start).read(lane.links(Some(end)), usize::MAX, |link| ids.push(link.relationship.0));
    });
    state.budget.spend(ids.len())?;
    ids.retain(|id| reader.properties(Entity::Relationship, *id).is_some_and(|own| has_all(&own, &properties)));
    let changes = &arguments[if ids.is_empty() { 3 } else { 5 }];
    if ids.is_empty() {
        ids.push(add_relationship(Relationship { kind, start, end, properties }, writer, state)?);
    }
    set(Entity::Relationship, &ids, changes, writer, state)?;
    Ok(rows(Entity::Relationship, ids))
}
