//! The few functions of APOC that Neo4j's tools call.

use retegraph_storage::{Map, Value};

use super::{Definition, define};
use crate::Type;

/// The binder turns an element into the map of its properties.
const PROPERTIES: Type = Type::MAP.or(Type::ELEMENT);

pub const FUNCTIONS: &[Definition] = &[
    define(
        "apoc.any.property(thing, key)",
        "A property of a node, a relationship or a map.",
        &[PROPERTIES, Type::STRING],
        Type::ANY,
        |args, _| match args {
            [Value::Map(map), Value::String(key)] => Ok(map.get(key).cloned().into()),
            _ => Ok(Value::Null),
        },
    ),
    define(
        "apoc.meta.cypher.type(value)",
        "APOC's name for the type of a value.",
        &[Type::ANY],
        Type::STRING,
        |args, _| Ok(type_of(&args[0])),
    )
    .taking_nulls(),
    define(
        "apoc.meta.cypher.types(properties)",
        "APOC's name for the type of each property.",
        &[PROPERTIES],
        Type::MAP,
        |args, _| match &args[0] {
            Value::Map(map) => Ok(map.iter().map(|(key, value)| (key.clone(), type_of(value))).collect::<Map>().into()),
            _ => Ok(Value::Null),
        },
    ),
];

/// `LOCAL_DATE_TIME` for `LocalDateTime`.
pub fn apoc_type_name(name: &str) -> String {
    let mut spelled = String::new();
    for letter in name.chars() {
        spelled.extend((letter.is_uppercase() && !spelled.is_empty()).then_some('_'));
        spelled.push(letter.to_ascii_uppercase());
    }
    spelled
}

fn type_of(value: &Value) -> Value {
    match value {
        Value::Bytes(_) => "LIST OF INTEGER".into(),
        Value::List(items) => {
            let first = items.first().map(Value::type_name);
            let shared = first.filter(|name| items.iter().all(|item| item.type_name() == *name));
            format!("LIST OF {}", apoc_type_name(shared.unwrap_or("Any"))).into()
        }
        other => apoc_type_name(other.type_name()).into(),
    }
}
