//! `apoc.meta.*` and `apoc.any.*`: the types and the properties of any value.

use retegraph_storage::{Map, Value};

use super::{Definition, PROPERTIES, define, items};
use crate::Type;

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
        "apoc.any.properties(thing, keys?)",
        "The properties of a node, a relationship or a map, or some of them.",
        &[PROPERTIES, Type::LIST],
        Type::MAP,
        |args, _| {
            let (Value::Map(map), Some(keys @ Value::List(_))) = (&args[0], args.get(1)) else {
                return Ok(if let Value::Map(_) = args[0] { args[0].clone() } else { Value::Null });
            };
            let keys = items(keys)?;
            Ok(keys
                .iter()
                .filter_map(Value::as_str)
                .filter_map(|key| Some((key, map.get(key)?.clone())))
                .collect::<Map>()
                .into())
        },
    )
    .taking_nulls(),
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
