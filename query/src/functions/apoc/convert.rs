//! `apoc.convert`.

use indexmap::IndexSet;
use retegraph_storage::{Entity, NodeId, RelationshipId, Result, Value};

use super::json::{read, write};
use super::{Definition, PROPERTIES, define, failed, items, list_of, select, text_or, written};
use crate::Type;
use crate::functions::Environment;
use crate::functions::string::text;

const STRING: Type = Type::STRING;
const ANY: Type = Type::ANY;

pub const FUNCTIONS: &[Definition] = &[
    define(
        "apoc.convert.fromJsonMap(map, path?)",
        "The map that a JSON text stands for, or the one at a path in it.",
        &[STRING; 2],
        Type::MAP,
        |args, env| from_json(args, env, Type::MAP),
    ),
    define(
        "apoc.convert.fromJsonList(list, path?)",
        "The list that a JSON text stands for, or the one at a path in it.",
        &[STRING; 2],
        Type::LIST,
        |args, env| from_json(args, env, Type::LIST),
    ),
    define("apoc.json.path(json, path?)", "The value at a path in a JSON text.", &[STRING; 2], ANY, |args, env| {
        from_json(args, env, ANY)
    }),
    define(
        "apoc.convert.toMap(map)",
        "A map, or the properties of a node or relationship.",
        &[PROPERTIES],
        Type::MAP,
        |args, _| Ok(only(&args[0], Type::MAP)),
    ),
    define(
        "apoc.convert.toList(value)",
        "A list, or the nodes and relationships of a path. Null for any other value.",
        &[ANY],
        Type::LIST,
        |args, _| match &args[0] {
            Value::Path(path) => Ok(super::json::path_elements(path).into()),
            other => Ok(only(other, Type::LIST)),
        },
    ),
    define("apoc.convert.toNode(node)", "The value if it is a node, and else null.", &[ANY], Type::NODE, |args, _| {
        Ok(only(&args[0], Type::NODE))
    }),
    define(
        "apoc.convert.toRelationship(rel)",
        "The value if it is a relationship, and else null.",
        &[ANY],
        Type::RELATIONSHIP,
        |args, _| Ok(only(&args[0], Type::RELATIONSHIP)),
    ),
    define("apoc.convert.toString(value)", "Any value as a string.", &[ANY], STRING, |args, env| {
        written(&args[0], &mut env.budget).map(Value::from)
    }),
    define(
        "apoc.convert.toBoolean(value)",
        "False for 0, `'0'`, `'false'`, `'no'` and the empty string, and else true.",
        &[ANY],
        Type::BOOLEAN,
        |args, _| {
            let is_false_word =
                |word: &str| ["", "0", "false", "no"].iter().any(|known| known.eq_ignore_ascii_case(word));
            Ok((args[0] != Value::Bool(false)
                && args[0].as_float() != Some(0.0)
                && !args[0].as_str().is_some_and(is_false_word))
            .into())
        },
    ),
    define("internal.apoc.convert.toJson(value, elements)", "", &[ANY, Type::LIST], STRING, |args, env| {
        let pairs = items(&args[1])?;
        let descriptions = pairs.iter().filter_map(|pair| match pair.as_list()? {
            [element, description] if !description.has_element() => Some((element, description)),
            _ => None,
        });
        write(&args[0], &descriptions.collect(), &mut env.budget)
    })
    .taking_nulls(),
    define("internal.apoc.nodesIn(value)", "", &[ANY], Type::NODE.list(), |args, env| {
        list_of(ids_in(&args[0], Entity::Node).into_iter().map(NodeId), &mut env.budget)
    })
    .taking_nulls(),
    define("internal.apoc.relationshipsIn(value)", "", &[ANY], Type::RELATIONSHIP.list(), |args, env| {
        list_of(ids_in(&args[0], Entity::Relationship).into_iter().map(RelationshipId), &mut env.budget)
    })
    .taking_nulls(),
];

fn only(value: &Value, kind: Type) -> Value {
    if Type::of(value).is(kind) { value.clone() } else { Value::Null }
}

fn from_json(args: &[Value], env: &mut Environment, expected: Type) -> Result<Value> {
    let value = select(read(text(&args[0]), &mut env.budget)?, text_or(args, 1, ""), &mut env.budget)?;
    if !Type::of(&value).is(expected) {
        return Err(failed(format!("The JSON holds a value of type {}, and not a {expected}", value.type_name())));
    }
    Ok(value)
}

fn ids_in(value: &Value, wanted: Entity) -> IndexSet<u32> {
    let mut ids = IndexSet::new();
    value.for_each_element(&mut |entity, id| ids.extend((entity == wanted).then_some(id)));
    ids
}
