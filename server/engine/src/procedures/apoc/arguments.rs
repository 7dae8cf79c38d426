//! What several procedures make of their arguments.

use retegraph_query::exec::{Execution, storable, unwound};
use retegraph_storage::{ElementId, Entity, Error, Excerpt, Graph, GraphWriter, Map, Reader, Result, Token, Value};

pub type Entries = Vec<(Token, Value)>;

/// A map of settings. As in APOC, null is no setting, and an unknown one is ignored.
pub struct Config<'a>(pub &'a Value);

impl<'a> Config<'a> {
    pub fn get(&self, key: &str) -> Option<&'a Value> {
        if let Value::Map(map) = self.0 { map.get(key).filter(|value| !value.is_null()) } else { None }
    }

    fn typed<T>(&self, key: &str, expected: &str, read: impl FnOnce(&'a Value) -> Option<T>) -> Result<Option<T>> {
        let refusal =
            |value| Error::argument(format!("The setting {key} must be {expected}, but was {}", Excerpt(value)));
        self.get(key).map(|value| read(value).ok_or_else(|| refusal(value))).transpose()
    }

    pub fn flag(&self, key: &str, default: bool) -> Result<bool> {
        let read =
            |value: &Value| if let Value::Bool(flag) = value { Some(*flag) } else { value.as_str()?.parse().ok() };
        Ok(self.typed(key, "a boolean", read)?.unwrap_or(default))
    }

    /// `None` also for a negative number. JavaScript sends a float.
    pub fn count(&self, key: &str) -> Result<Option<usize>> {
        Ok(self.typed(key, "a number", Value::as_float)?.filter(|count| *count >= 0.0).map(|count| count as usize))
    }

    pub fn text(&self, key: &str) -> Result<Option<&'a str>> {
        self.typed(key, "a string", Value::as_str)
    }

    pub fn texts(&self, key: &str) -> Result<Vec<&'a str>> {
        Ok(self
            .typed(key, "a list of strings", |list| unwound(list).iter().map(Value::as_str).collect())?
            .unwrap_or_default())
    }

    pub fn map(&self, key: &str) -> Result<Map> {
        Ok(self.typed(key, "a map", |value| matches!(value, Value::Map(_)).then(|| map_of(value)))?.unwrap_or_default())
    }
}

/// Null stands for an empty map.
pub fn map_of(value: &Value) -> Map {
    if let Value::Map(map) = value { map.clone() } else { Map::default() }
}

pub fn name_of(name: &Value) -> Result<&str> {
    name.as_str().ok_or_else(|| {
        Error::type_error(format!("A label, type or key must be a String, but was {}", name.type_name()))
    })
}

pub fn token(name: &Value, writer: &mut GraphWriter) -> Result<Token> {
    writer.intern(name_of(name)?)
}

pub fn tokens<T: FromIterator<Token>>(names: &Value, writer: &mut GraphWriter, state: &mut Execution) -> Result<T> {
    unwound(names).iter().map(|name| state.budget.spend(1).and_then(|()| token(name, writer))).collect()
}

pub fn entries(properties: &Value, writer: &mut GraphWriter, state: &mut Execution) -> Result<Entries> {
    map_of(properties)
        .iter()
        .map(|(key, value)| Ok((writer.intern(key)?, storable(value.clone(), &mut state.budget)?)))
        .collect()
}

pub fn set_properties(
    entity: Entity,
    id: u32,
    entries: &[(Token, Value)],
    writer: &mut GraphWriter,
    state: &mut Execution,
) -> Result<()> {
    let edit = writer.set_properties(entity, id, entries)?;
    state.counters.properties_set += edit.keys_set as u64;
    state.budget.spend(edit.keys_left + entries.len() + 4)
}

/// From an element, its `id`, its `elementId`, or a list of those. Nulls are passed over.
pub fn ids(entity: Entity, given: &Value, graph: &Graph, state: &mut Execution) -> Result<Vec<u32>> {
    let (mut reader, mut ids) = (Reader::new(graph, state.reads.as_mut()), Vec::new());
    let kind = if entity == Entity::Node { "node" } else { "relationship" };
    for item in unwound(given) {
        state.budget.spend(1)?;
        let id = match (item, entity) {
            (Value::Null, _) => continue,
            (Value::Node(id), Entity::Node) => Some(id.0),
            (Value::Relationship(id), Entity::Relationship) => Some(id.0),
            (Value::Int(id), _) => u32::try_from(*id).ok().filter(|id| reader.contains(entity, *id)),
            (Value::String(text), _) => ElementId::parse(entity, text)
                .filter(|parsed| reader.element_id(entity, parsed.id) == Some(*parsed))
                .map(|parsed| parsed.id),
            _ => return Err(Error::type_error(format!("Expected a {kind} or its id, but got {}", item.type_name()))),
        };
        let missing = || {
            Error::new(
                retegraph_storage::Code::EntityNotFound,
                format!("There is no {kind} with the id {}", Excerpt(item)),
            )
        };
        ids.push(id.ok_or_else(missing)?);
    }
    Ok(ids)
}
