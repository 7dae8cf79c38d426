//! Applies CREATE, MERGE, SET, REMOVE and DELETE to one row.

use retegraph_storage::{
    Code, Entity, Error, GraphWriter, Labels, Name, Names, Node, NodeId, Properties, PropertyEdit, Reason,
    Relationship, RelationshipId, Result, Token, Value,
};
use smallvec::SmallVec;

use super::pipeline::{Pipeline, Produced};
use super::stage::Buffer;
use super::{Budget, Context, unwound};
use crate::plan::expr::{Attribute, Expr, Var};
use crate::plan::gra::{Assignment, Creation, Merge, NameSource, PropertySource, Update};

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
                let labels: Labels = tokens(labels, Unknown::IsAdded, frame, cx)?.into_iter().collect();
                let properties = new_properties(properties, merging, frame, cx)?;
                cx.state.counters.nodes_created += 1;
                cx.state.counters.labels_added += labels.len() as u64;
                cx.sink()?.writer().create_node(Node { labels, properties })?.into()
            }
            Creation::Relationship { kind, start, end, properties, .. } => {
                let [kind] = tokens(std::slice::from_ref(kind), Unknown::IsAdded, frame, cx)?[..] else {
                    return Err(Error::argument("A new relationship must have exactly one type"));
                };
                let (start, end) = (end_node(*start, frame)?, end_node(*end, frame)?);
                let properties = new_properties(properties, merging, frame, cx)?;
                cx.state.counters.relationships_created += 1;
                cx.sink()?.writer().create_relationship(Relationship { kind, start, end, properties })?.into()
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
    let entries = entries(source, if merging { Unknown::IsAdded } else { Unknown::IsSkipped }, frame, cx)?;
    let unmatchable = entries.iter().find(|(_, value)| merging && value.equals(value) != Some(true));
    if let Some((key, value)) = unmatchable {
        let key = cx.graph().names().text(*key);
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

/// What becomes of a name that the graph does not have. Removing it needs no token.
#[derive(Clone, Copy, PartialEq)]
enum Unknown {
    IsAdded,
    IsSkipped,
}

impl Unknown {
    /// For the key of a value, where `self` is for a null.
    fn with(self, value: &Value) -> Self {
        if value.is_null() { self } else { Self::IsAdded }
    }

    fn token(self, text: &str, cx: &mut Context) -> Result<Option<Token>> {
        cx.spend(1 + text.len() / 64)?;
        match self {
            Self::IsAdded => cx.sink()?.writer().intern(text).map(Some),
            Self::IsSkipped => Names::check(text).map(|()| cx.graph().token(text)),
        }
    }

    #[inline]
    fn token_of(self, name: &Name, cx: &mut Context) -> Result<Option<Token>> {
        match name.find(cx.graph().names()) {
            None => self.token(name.text(), cx),
            known => Ok(known),
        }
    }
}

fn tokens(sources: &[NameSource], unknown: Unknown, frame: &[Value], cx: &mut Context) -> Result<SmallVec<[Token; 4]>> {
    let mut tokens = SmallVec::new();
    for source in sources {
        match source {
            NameSource::Static(name) => tokens.extend(unknown.token_of(name, cx)?),
            NameSource::Dynamic(expr) => {
                let value = expr.eval(frame, cx)?;
                for name in value.as_list().unwrap_or(std::slice::from_ref(&value)) {
                    let text = name.as_str().ok_or_else(|| {
                        Error::type_error(format!(
                            "A label, type or key must be a String, but was {}",
                            name.type_name()
                        ))
                    })?;
                    tokens.extend(unknown.token(text, cx)?);
                }
            }
        }
    }
    Ok(tokens)
}

/// The value as an element holds it. A stored list has one type of item, so integers among floats become floats.
pub fn storable(value: Value, budget: &mut Budget) -> Result<Value> {
    budget.spend(1 + value.size_in_bytes() / 64)?;
    if value.is_null() || value.is_storable() {
        let mixes_numbers =
            |items: &&[Value]| items.windows(2).any(|pair| pair[0].as_int().is_some() != pair[1].as_int().is_some());
        let floats = value.as_list().filter(mixes_numbers).map(|items| items.iter().map(Value::as_float).collect());
        return floats.unwrap_or(value).unshared();
    }
    let found =
        if value.as_list().is_some() { "a list of other or mixed types, or with a null" } else { value.type_name() };
    Err(Error::type_error(format!("Property values can only be of primitive types or arrays thereof, but got {found}"))
        .because(Reason::UnstorableValue))
}

/// `unknown` is for the keys of nulls.
fn entries(source: &PropertySource, unknown: Unknown, frame: &[Value], cx: &mut Context) -> Result<Entries> {
    let mut entries = Entries::new();
    match source {
        PropertySource::Entries(sources) => {
            for (key, value) in sources {
                let value = storable(value.eval(frame, cx)?, &mut cx.state.budget)?;
                entries.extend(unknown.with(&value).token_of(key, cx)?.map(|key| (key, value)));
            }
        }
        PropertySource::Map(source) => {
            let Value::Map(map) = Attribute::Properties.read(&source.eval(frame, cx)?, cx)? else {
                return Err(Error::type_error("Expected a map of properties, but got null"));
            };
            for (key, value) in map.iter() {
                let value = storable(value.clone(), &mut cx.state.budget)?;
                entries.extend(unknown.with(&value).token(key, cx)?.map(|key| (key, value)));
            }
        }
    }
    Ok(entries)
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
        let was_there = cx.source().former_elements().is_some_and(|former| former.contains(entity, id));
        if was_there && !cx.graph().contains(entity, id) {
            continue;
        }
        match assignment {
            Assignment::Property { key, value, .. } => {
                let value = value.eval(frame, cx)?;
                let keys = tokens(std::slice::from_ref(key), Unknown::IsSkipped.with(&value), frame, cx)?;
                let mut entries = Entries::new();
                for (value, key) in std::iter::repeat_n(value, keys.len()).zip(keys) {
                    entries.push((key, storable(value, &mut cx.state.budget)?));
                }
                let edit = cx.sink()?.writer().set_properties(entity, id, &entries)?;
                count(edit, cx)?;
            }
            Assignment::Properties { source, replace, .. } => {
                let entries = entries(source, Unknown::IsSkipped, frame, cx)?;
                let write = if *replace { GraphWriter::replace_properties } else { GraphWriter::set_properties };
                let edit = write(cx.sink()?.writer(), entity, id, &entries)?;
                count(edit, cx)?;
            }
            Assignment::Labels { labels, add: true, .. } => {
                let labels = tokens(labels, Unknown::IsAdded, frame, cx)?;
                cx.state.counters.labels_added += cx.sink()?.writer().add_labels(NodeId(id), &labels)? as u64;
            }
            Assignment::Labels { labels, add: false, .. } => {
                let labels = tokens(labels, Unknown::IsSkipped, frame, cx)?;
                cx.state.counters.labels_removed += cx.sink()?.writer().remove_labels(NodeId(id), &labels)? as u64;
            }
        }
    }
    Ok(())
}

fn count(edit: PropertyEdit, cx: &mut Context) -> Result<()> {
    cx.state.counters.properties_set += edit.keys_set as u64;
    cx.spend(edit.keys_left)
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
        while let relationships @ [_, ..] = &cx.sink()?.writer().some_relationships_of(node)[..] {
            relationships.iter().try_for_each(|relationship| delete_relationship(*relationship, cx))?;
        }
    }
    cx.state.counters.nodes_deleted += u64::from(cx.sink()?.writer().delete_node(node));
    cx.spend(4)
}

fn delete_relationship(relationship: RelationshipId, cx: &mut Context) -> Result<()> {
    cx.state.counters.relationships_deleted += u64::from(cx.sink()?.writer().delete_relationship(relationship));
    cx.spend(4)
}
