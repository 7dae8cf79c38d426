//! What can be told of nodes, relationships and paths from their ids alone.

use retegraph_storage::{Entity, Path, Result, Value};

use super::{Definition, define};
use crate::Type;

pub const FUNCTIONS: &[Definition] = &[
    define("id", &[Type::ELEMENT], Type::INTEGER, |args, _| Ok(identify(&args[0]).map(|(_, id)| i64::from(id)).into())),
    define("elementId", &[Type::ELEMENT], Type::STRING, |args, _| {
        Ok(identify(&args[0]).map(|(entity, id)| element_id(entity, id)).into())
    }),
    define("length", &[Type::PATH], Type::INTEGER, |args, _| of_path(&args[0], |path| path.relationships.len().into())),
    define("nodes", &[Type::PATH], Type::NODE.list(), |args, _| {
        of_path(&args[0], |path| path.nodes.iter().copied().collect())
    }),
    define("relationships", &[Type::PATH], Type::RELATIONSHIP.list(), |args, _| {
        of_path(&args[0], |path| path.relationships.iter().copied().collect())
    }),
];

fn identify(value: &Value) -> Option<(Entity, u32)> {
    match value {
        Value::Node(id) => Some((Entity::Node, id.0)),
        Value::Relationship(id) => Some((Entity::Relationship, id.0)),
        _ => None,
    }
}

fn of_path(value: &Value, read: fn(&Path) -> Value) -> Result<Value> {
    Ok(if let Value::Path(path) = value { read(path) } else { Value::Null })
}

fn prefix(entity: Entity) -> &'static str {
    match entity {
        Entity::Node => "4:retegraph:",
        Entity::Relationship => "5:retegraph:",
    }
}

pub fn element_id(entity: Entity, id: u32) -> String {
    format!("{}{id}", prefix(entity))
}

/// Takes only the exact spelling of [`element_id`], so that a seek by id finds what comparing the strings would.
pub fn parse_element_id(entity: Entity, text: &str) -> Option<u32> {
    let digits = text.strip_prefix(prefix(entity))?;
    digits.parse().ok().filter(|_| digits == "0" || !digits.starts_with(['0', '+']))
}
