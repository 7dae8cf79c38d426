//! Applies CREATE, MERGE, SET, REMOVE and DELETE to one row.

use retegraph_storage::{
    Code, Entity, Error, Graph, Labels, Node, NodeId, Properties, Reason, Relationship, RelationshipId, Result, Token,
    Value,
};
use smallvec::SmallVec;

use super::pipeline::{Pipeline, Produced};
use super::stage::Buffer;
use super::{Context, unwound};
use crate::expr::{Attribute, Expr, Var};
use crate::gra::{Assignment, Creation, Merge, NameSource, PropertySource, Update};

type Entries = SmallVec<[(Token, Value); 4]>;

/// The updates that need no state.
pub fn apply(update: &Update, frame: &mut [Value], cx: &mut Context) -> Result<()> {
    match update {
        Update::Create(creations) => create(creations, false, frame, cx),
        Update::Set(assignments) => assign(assignments, frame, cx),
        Update::Delete { detach, targets } => {
            targets.iter().try_for_each(|target| delete(&target.eval(frame, cx)?, *detach, cx))
        }
        Update::Merge(_) | Update::Foreach { .. } => Ok(()),
    }
}

/// Finds all matches before any is changed, or creates the pattern. Each buffered row starts with whether it is new.
pub fn merge(
    merge: &Merge,
    find: &mut Pipeline,
    found: &mut Buffer,
    frame: &mut [Value],
    cx: &mut Context,
) -> Result<()> {
    let row = |created: bool, frame: &[Value]| -> SmallVec<[Value; 4]> {
        std::iter::once(created.into()).chain(merge.create.iter().map(|new| frame[new.var().slot()].clone())).collect()
    };
    find.for_each(&merge.find, frame, cx, |frame| found.push(row(false, frame).into_iter()))?;
    if found.rows() == 0 {
        create(&merge.create, true, frame, cx)?;
        found.push(row(true, frame).into_iter());
    }
    Ok(())
}

pub fn next_merged(merge: &Merge, found: &mut Buffer, frame: &mut [Value], cx: &mut Context) -> Result<Produced> {
    let created = found.take_first_value() == Value::Bool(true);
    let produced = found.pop_into(merge.create.iter().map(|new| new.var().slot()), frame);
    assign(if created { &merge.on_create } else { &merge.on_match }, frame, cx)?;
    Ok(produced)
}

fn create(creations: &[Creation], merging: bool, frame: &mut [Value], cx: &mut Context) -> Result<()> {
    for creation in creations {
        cx.spend(4)?;
        frame[creation.var().slot()] = match creation {
            Creation::Node { labels, properties, .. } => {
                let labels: Labels = tokens(labels, frame, cx)?.into_iter().collect();
                let properties = new_properties(properties, merging, frame, cx)?;
                cx.state.counters.nodes_created += 1;
                cx.state.counters.labels_added += labels.len() as u64;
                cx.host.writer()?.create_node(Node { labels, properties })?.into()
            }
            Creation::Relationship { kind, start, end, properties, .. } => {
                let [kind] = tokens(std::slice::from_ref(kind), frame, cx)?[..] else {
                    return Err(Error::argument("A new relationship must have exactly one type"));
                };
                let (start, end) = (end_node(*start, frame)?, end_node(*end, frame)?);
                let properties = new_properties(properties, merging, frame, cx)?;
                cx.state.counters.relationships_created += 1;
                cx.host.writer()?.create_relationship(Relationship { kind, start, end, properties })?.into()
            }
            Creation::Path { value, .. } => value.eval(frame, cx)?,
        };
    }
    Ok(())
}

fn end_node(var: Var, frame: &[Value]) -> Result<NodeId> {
    match frame[var.slot()] {
        Value::Node(node) => Ok(node),
        _ => Err(Error::new(Code::SemanticError, "Cannot create a relationship, because one of its nodes is null")),
    }
}

fn new_properties(source: &PropertySource, merging: bool, frame: &[Value], cx: &mut Context) -> Result<Properties> {
    let entries = entries(source, frame, cx)?;
    let unmatchable = entries.iter().find(|(_, value)| merging && value.equals(value) != Some(true));
    if let Some((key, value)) = unmatchable {
        let key = cx.host.graph().names().text(*key);
        return Err(Error::new(
            Code::SemanticError,
            format!("Cannot merge because of the {value} property value for '{key}'"),
        )
        .because(Reason::InvalidMergeProperty));
    }
    let properties: Properties = entries.into_iter().collect();
    cx.state.counters.properties_set += properties.len() as u64;
    Ok(properties)
}

fn tokens(sources: &[NameSource], frame: &[Value], cx: &mut Context) -> Result<SmallVec<[Token; 4]>> {
    let mut tokens = SmallVec::new();
    for source in sources {
        match source {
            NameSource::Static(name) => tokens.push(name.intern(cx.host.graph().names())?),
            NameSource::Dynamic(expr) => {
                let value = expr.eval(frame, cx)?;
                for name in value.as_list().unwrap_or(std::slice::from_ref(&value)) {
                    let text = name.as_str().ok_or_else(|| {
                        Error::type_error(format!(
                            "A label, type or key must be a String, but was {}",
                            name.type_name()
                        ))
                    })?;
                    tokens.push(cx.host.graph().names().intern(text)?);
                }
            }
        }
    }
    Ok(tokens)
}

/// A stored list has one type of item, so integers among floats become floats.
pub fn storable(value: Value) -> Result<Value> {
    if value.is_null() || value.is_storable() {
        let mixes_numbers =
            |items: &&[Value]| items.windows(2).any(|pair| pair[0].as_int().is_some() != pair[1].as_int().is_some());
        let floats = value.as_list().filter(mixes_numbers).map(|items| items.iter().map(Value::as_float).collect());
        return Ok(floats.unwrap_or(value));
    }
    let found =
        if value.as_list().is_some() { "a list of other or mixed types, or with a null" } else { value.type_name() };
    Err(Error::type_error(format!("Property values can only be of primitive types or arrays thereof, but got {found}"))
        .because(Reason::UnstorableValue))
}

fn entries(source: &PropertySource, frame: &[Value], cx: &mut Context) -> Result<Entries> {
    match source {
        PropertySource::Entries(entries) => (entries.iter())
            .map(|(key, value)| Ok((key.intern(cx.host.graph().names())?, storable(value.eval(frame, cx)?)?)))
            .collect(),
        PropertySource::Map(source) => match Attribute::Properties.read(&source.eval(frame, cx)?, cx)? {
            Value::Map(map) => map
                .iter()
                .map(|(key, value)| Ok((cx.host.graph().names().intern(key)?, storable(value.clone())?)))
                .collect(),
            _ => Err(Error::type_error("Expected a map of properties, but got null")),
        },
    }
}

/// A target that is null is left alone.
fn element(target: &Expr, frame: &[Value], cx: &mut Context) -> Result<Option<(Entity, u32)>> {
    Ok(match target.eval(frame, cx)? {
        Value::Node(id) => Some((Entity::Node, id.0)),
        Value::Relationship(id) => Some((Entity::Relationship, id.0)),
        _ => None,
    })
}

fn assign(assignments: &[Assignment], frame: &[Value], cx: &mut Context) -> Result<()> {
    for assignment in assignments {
        let (Assignment::Property { target, .. }
        | Assignment::Properties { target, .. }
        | Assignment::Labels { target, .. }) = assignment;
        let Some((entity, id)) = element(target, frame, cx)? else { continue };
        // A trigger that unmarks what has left its view must not stand in the way of deleting it.
        let was_there = |former: &Graph| former.content(entity, id).is_some();
        if cx.host.former_elements().is_some_and(was_there) && cx.host.graph().content(entity, id).is_none() {
            continue;
        }
        match assignment {
            Assignment::Property { key, value, .. } => {
                let value = storable(value.eval(frame, cx)?)?;
                let changes = tokens(std::slice::from_ref(key), frame, cx)?.into_iter().map(|key| (key, value.clone()));
                set_properties(entity, id, changes.collect(), false, cx)?;
            }
            Assignment::Properties { source, replace, .. } => {
                set_properties(entity, id, entries(source, frame, cx)?, *replace, cx)?
            }
            Assignment::Labels { labels, add, .. } => set_labels(NodeId(id), &tokens(labels, frame, cx)?, *add, cx)?,
        }
    }
    Ok(())
}

fn set_properties(entity: Entity, id: u32, changes: Entries, replace: bool, cx: &mut Context) -> Result<()> {
    let (_, old) = cx.host.graph().content(entity, id).ok_or_else(|| entity.deleted(id))?;
    let written = changes.iter().filter(|(_, value)| !value.is_null()).count();
    let new = if replace { changes.into_iter().collect() } else { old.with(changes) };
    let removed = old.iter().filter(|(key, _)| new.get(*key).is_none()).count();
    cx.state.counters.properties_set += (written + removed) as u64;
    cx.state.budget.spend(new.len())?;
    if new == *old { Ok(()) } else { cx.host.writer()?.set_properties(entity, id, new) }
}

fn set_labels(id: NodeId, labels: &[Token], add: bool, cx: &mut Context) -> Result<()> {
    let old = &cx.host.graph().node(id).ok_or_else(|| Entity::Node.deleted(id.0))?.labels;
    let new: Labels = match add {
        true => old.iter().chain(labels).copied().collect(),
        false => old.iter().filter(|label| !labels.contains(label)).copied().collect(),
    };
    cx.state.counters.labels_added += new.len().saturating_sub(old.len()) as u64;
    cx.state.counters.labels_removed += old.len().saturating_sub(new.len()) as u64;
    if new == *old { Ok(()) } else { cx.host.writer()?.set_labels(id, new) }
}

fn delete(target: &Value, detach: bool, cx: &mut Context) -> Result<()> {
    match target {
        Value::Node(node) => delete_node(*node, detach, cx),
        Value::Relationship(relationship) => delete_relationship(*relationship, cx),
        Value::Path(path) => {
            path.relationships.iter().try_for_each(|relationship| delete_relationship(*relationship, cx))?;
            path.nodes.iter().try_for_each(|node| delete_node(*node, detach, cx))
        }
        Value::List(_) | Value::Null => unwound(target).iter().try_for_each(|item| delete(item, detach, cx)),
        other => Err(Error::type_error(format!(
            "DELETE expected a Node, Relationship or Path, but got {}",
            other.type_name()
        ))),
    }
}

fn delete_node(node: NodeId, detach: bool, cx: &mut Context) -> Result<()> {
    if detach {
        let links = cx.host.graph().adjacency(node).to_vec();
        links.into_iter().try_for_each(|link| delete_relationship(link.relationship, cx))?;
    }
    cx.state.counters.nodes_deleted += u64::from(cx.host.writer()?.delete_node(node));
    cx.spend(4)
}

fn delete_relationship(relationship: RelationshipId, cx: &mut Context) -> Result<()> {
    cx.state.counters.relationships_deleted += u64::from(cx.host.writer()?.delete_relationship(relationship));
    cx.spend(4)
}
