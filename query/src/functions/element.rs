//! What can be told of nodes, relationships and paths from their ids alone.

use retegraph_storage::{Path, Result, Value};

use super::{Definition, define};
use crate::Type;

pub const FUNCTIONS: &[Definition] = &[
    define(
        "id(input)",
        "The id of a node or relationship, as an integer.",
        &[Type::ELEMENT],
        Type::INTEGER,
        |args, _| Ok(id_of(&args[0]).map(i64::from).into()),
    ),
    define("length(input)", "The number of relationships in a path.", &[Type::PATH], Type::INTEGER, |args, _| {
        of_path(&args[0], |path| path.relationships.len().into())
    }),
    define("nodes(input)", "The nodes of a path.", &[Type::PATH], Type::NODE.list(), |args, _| {
        of_path(&args[0], |path| path.nodes.iter().copied().collect())
    }),
    define(
        "relationships(input)",
        "The relationships of a path.",
        &[Type::PATH],
        Type::RELATIONSHIP.list(),
        |args, _| of_path(&args[0], |path| path.relationships.iter().copied().collect()),
    ),
];

fn id_of(value: &Value) -> Option<u32> {
    match value {
        Value::Node(id) => Some(id.0),
        Value::Relationship(id) => Some(id.0),
        _ => None,
    }
}

fn of_path(value: &Value, read: fn(&Path) -> Value) -> Result<Value> {
    Ok(if let Value::Path(path) = value { read(path) } else { Value::Null })
}
