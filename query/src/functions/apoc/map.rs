//! `apoc.map`. A node or relationship stands for its properties, and a key that is no string for its text.

use std::collections::BTreeMap;

use foldhash::HashSet;
use retegraph_storage::{Excerpt, Map, Result, Text, Value};

use super::{Definition, PROPERTIES, define, failed, flag_or, items, list_of, reserve, text_or, written};
use crate::Type;
use crate::budget::Budget;
use crate::functions::{Environment, mismatch};

const MAP: Type = Type::MAP;
const LIST: Type = Type::LIST;
const KEY: Type = Type::STRING;
const FLAG: Type = Type::BOOLEAN;

type Entries = Vec<(Text, Value)>;

pub const FUNCTIONS: &[Definition] = &[
    define("apoc.map.fromPairs(pairs)", "A map of `[key, value]` pairs.", &[LIST], MAP, |args, env| {
        extended(&Value::Null, of_pairs(&args[0], &mut env.budget)?)
    })
    .taking_nulls(),
    define(
        "apoc.map.fromLists(keys, values)",
        "A map of each key to the value at its position.",
        &[LIST; 2],
        MAP,
        |args, env| extended(&Value::Null, of_lists(args, &mut env.budget)?),
    )
    .taking_nulls(),
    define(
        "apoc.map.fromValues(values)",
        "A map of keys and values that take turns in a list.",
        &[LIST],
        MAP,
        |args, env| extended(&Value::Null, keyed(items(&args[0])?.chunks(2), &mut env.budget)?),
    )
    .taking_nulls(),
    define(
        "apoc.map.setKey(map, key, value)",
        "The map with one entry set.",
        &[PROPERTIES, KEY, Type::ANY],
        MAP,
        set_key,
    )
    .taking_nulls(),
    define(
        "apoc.map.setEntry(map, key, value)",
        "The map with one entry set.",
        &[PROPERTIES, KEY, Type::ANY],
        MAP,
        set_key,
    )
    .taking_nulls(),
    define(
        "apoc.map.setPairs(map, pairs)",
        "The map with `[key, value]` pairs set.",
        &[PROPERTIES, LIST],
        MAP,
        |args, env| extended(&args[0], of_pairs(&args[1], &mut env.budget)?),
    )
    .taking_nulls(),
    define(
        "apoc.map.setLists(map, keys, values)",
        "The map with each key set to the value at its position.",
        &[PROPERTIES, LIST, LIST],
        MAP,
        |args, env| extended(&args[0], of_lists(&args[1..], &mut env.budget)?),
    )
    .taking_nulls(),
    define(
        "apoc.map.setValues(map, pairs)",
        "The map with keys and values set that take turns in a list.",
        &[PROPERTIES, LIST],
        MAP,
        |args, env| extended(&args[0], keyed(items(&args[1])?.chunks(2), &mut env.budget)?),
    )
    .taking_nulls(),
    define(
        "apoc.map.merge(first, second)",
        "The first map with the entries of the second.",
        &[PROPERTIES; 2],
        MAP,
        |args, _| extended(&args[0], entries(&args[1]).to_vec()),
    )
    .taking_nulls(),
    define(
        "apoc.map.mergeList(maps)",
        "The entries of all maps. Of equal keys the last wins.",
        &[MAP.list()],
        MAP,
        |args, env| {
            reserve(args[0].size_in_bytes(), &mut env.budget)?;
            let maps = items(&args[0])?;
            match maps.iter().find(|map| !Type::of(map).is(MAP)) {
                Some(other) => Err(mismatch("a list of maps", other)),
                None => extended(&Value::Null, maps.iter().flat_map(entries).cloned().collect()),
            }
        },
    ),
    define(
        "apoc.map.removeKey(map, key, config?)",
        "The map without a key. `{recursive: true}` also takes it from the maps within.",
        &[PROPERTIES, KEY, MAP],
        MAP,
        remove_keys,
    ),
    define(
        "apoc.map.removeKeys(map, keys, config?)",
        "The map without these keys. `{recursive: true}` also takes them from the maps within.",
        &[PROPERTIES, KEY.list(), MAP],
        MAP,
        remove_keys,
    ),
    define(
        "apoc.map.clean(map, keys, values)",
        "The map without these keys, these values and nulls.",
        &[PROPERTIES, KEY.list(), LIST],
        MAP,
        |args, _| {
            let (keys, values) = (items(&args[1])?, items(&args[2])?);
            let keys: HashSet<&str> = keys.iter().filter_map(Value::as_str).collect();
            let values: HashSet<Value> = values.iter().map(Value::canonical).chain([Value::Null]).collect();
            let stays =
                |(key, value): &&(Text, Value)| !keys.contains(key.as_str()) && !values.contains(&value.canonical());
            Ok(entries(&args[0]).iter().filter(stays).cloned().collect::<Map>().into())
        },
    ),
    define(
        "apoc.map.get(map, key, value?, fail?)",
        "The value of a key, or else the given one. Without either it fails, unless `fail` is false.",
        &[PROPERTIES, KEY, Type::ANY, FLAG],
        Type::ANY,
        |args, _| get(&args[0], text_or(args, 1, ""), args.get(2), flag_or(args, 3, true)),
    )
    .taking_nulls(),
    define(
        "apoc.map.mget(map, keys, values?, fail?)",
        "A list of what `apoc.map.get` gives for each key.",
        &[PROPERTIES, KEY.list(), LIST, FLAG],
        LIST,
        |args, env| list_of(get_all(args, &mut env.budget)?.into_iter().map(|entry| entry.1), &mut env.budget),
    )
    .taking_nulls(),
    define(
        "apoc.map.submap(map, keys, values?, fail?)",
        "A map of what `apoc.map.get` gives for each key.",
        &[PROPERTIES, KEY.list(), LIST, FLAG],
        MAP,
        |args, env| extended(&Value::Null, get_all(args, &mut env.budget)?),
    )
    .taking_nulls(),
    define(
        "apoc.map.values(map, keys?, addNullsForMissing?)",
        "The values of these keys.",
        &[PROPERTIES, KEY.list(), FLAG],
        LIST,
        |args, env| {
            let (keys, missing) =
                (items(args.get(1).unwrap_or(&Value::Null))?, flag_or(args, 2, false).then_some(&Value::Null));
            list_of(keys.iter().filter_map(|key| find(&args[0], key.as_str()?).or(missing)).cloned(), &mut env.budget)
        },
    ),
    define(
        "apoc.map.sortedProperties(map, ignoreCase?)",
        "The `[key, value]` pairs by their keys, by default whatever their case.",
        &[PROPERTIES, FLAG],
        LIST.list(),
        |args, env| {
            let mut pairs = entries(&args[0]).to_vec();
            if flag_or(args, 1, true) {
                pairs.sort_by_cached_key(|pair| pair.0.to_lowercase());
            }
            list_of(pairs.into_iter().map(|(key, value)| vec![key.into(), value]), &mut env.budget)
        },
    ),
    define(
        "apoc.map.flatten(map, delimiter?)",
        "The entries of the maps within, under keys such as `a.b`.",
        &[MAP, KEY],
        MAP,
        |args, env| {
            let mut flat = Flattening { delimiter: text_or(args, 1, "."), entries: Entries::new(), bytes: 0 };
            flat.add("", &args[0], &mut env.budget)?;
            extended(&Value::Null, flat.entries)
        },
    ),
    define(
        "apoc.map.unflatten(map, delimiter?)",
        "Maps within maps, from keys such as `a.b`.",
        &[MAP, KEY],
        MAP,
        |args, env| {
            let flat = entries(&args[0]).iter().map(|(key, value)| (key.as_str(), value)).collect();
            unflatten(
                flat,
                Some(text_or(args, 1, ".")).filter(|text| !text.is_empty()).unwrap_or("."),
                0,
                &mut env.budget,
            )
        },
    ),
    define("internal.apoc.map.groupByMulti(pairs)", "", &[LIST], MAP, |args, env| {
        let mut groups = BTreeMap::<Text, Vec<Value>>::new();
        for (key, value) in of_pairs(&args[0], &mut env.budget)? {
            groups.entry(key).or_default().push(value);
        }
        Ok(Map::from_iter(groups).into())
    })
    .taking_nulls(),
];

/// Null stands for an empty map.
fn entries(map: &Value) -> &[(Text, Value)] {
    if let Value::Map(map) = map { map } else { &[] }
}

fn find<'a>(map: &'a Value, key: &str) -> Option<&'a Value> {
    if let Value::Map(map) = map { map.get(key) } else { None }
}

fn extended(map: &Value, more: Entries) -> Result<Value> {
    Value::check_size(size_of_val(entries(map)) + size_of_val(&*more))?;
    Ok(entries(map).iter().cloned().chain(more).collect::<Map>().into())
}

fn set_key(args: &[Value], env: &mut Environment) -> Result<Value> {
    extended(&args[0], keyed([&args[1..]], &mut env.budget)?)
}

/// A pair without a key is passed over, and one without a value has null.
fn keyed(pairs: impl IntoIterator<Item = impl AsRef<[Value]>>, budget: &mut Budget) -> Result<Entries> {
    let mut entries = Entries::new();
    for pair in pairs {
        budget.spend(1)?;
        let key = match pair.as_ref().first() {
            None | Some(Value::Null) => continue,
            Some(Value::String(key)) => key.clone(),
            Some(other) => written(other, budget)?.into(),
        };
        entries.push((key, pair.as_ref().get(1).cloned().into()));
    }
    Ok(entries)
}

fn of_pairs(pairs: &Value, budget: &mut Budget) -> Result<Entries> {
    let pairs = items(pairs)?;
    match pairs.iter().find(|pair| pair.as_list().is_none()) {
        Some(other) => Err(mismatch("a list of pairs", other)),
        None => keyed(pairs.iter().filter_map(Value::as_list), budget),
    }
}

fn of_lists(lists: &[Value], budget: &mut Budget) -> Result<Entries> {
    let (keys, values) = (items(&lists[0])?, items(&lists[1])?);
    if keys.len() != values.len() {
        return Err(failed(format!("There are {} keys and {} values", keys.len(), values.len())));
    }
    keyed(keys.iter().zip(values.iter()).map(|(key, value)| [key.clone(), value.clone()]), budget)
}

fn get(map: &Value, key: &str, default: Option<&Value>, must_have: bool) -> Result<Value> {
    match find(map, key).or(default.filter(|default| !default.is_null())) {
        None if must_have => {
            let keys: Value = entries(map).iter().map(|entry| entry.0.clone()).collect();
            Err(failed(format!("The key '{}' is not among the map's keys {}", Excerpt(key), Excerpt(keys))))
        }
        found => Ok(found.cloned().into()),
    }
}

fn get_all(args: &[Value], budget: &mut Budget) -> Result<Entries> {
    let (keys, defaults) = (items(&args[1])?, items(args.get(2).unwrap_or(&Value::Null))?);
    let entry = |(at, key): (usize, &Value)| {
        let Value::String(key) = key else { return Err(mismatch("a list of strings", key)) };
        budget.spend(1)?;
        Ok((key.clone(), get(&args[0], key, defaults.get(at), flag_or(args, 3, true))?))
    };
    keys.iter().enumerate().map(entry).collect()
}

fn remove_keys(args: &[Value], env: &mut Environment) -> Result<Value> {
    let keys = items(&args[1])?;
    let is_recursive = args.get(2).and_then(|config| find(config, "recursive")) == Some(&Value::Bool(true));
    let map = if let Value::Map(_) = args[0] { &args[0] } else { &Value::Null };
    without(map, &keys.iter().filter_map(Value::as_str).collect(), is_recursive, &mut env.budget)
}

fn without(value: &Value, keys: &HashSet<&str>, is_recursive: bool, budget: &mut Budget) -> Result<Value> {
    budget.spend(1)?;
    let mut within = |value: &Value| if is_recursive { without(value, keys, true, budget) } else { Ok(value.clone()) };
    match value {
        Value::Map(map) => {
            let kept = map.iter().filter(|entry| !keys.contains(entry.0.as_str()));
            kept.map(|(key, value)| Ok((key.clone(), within(value)?))).collect::<Result<Map>>().map(Value::Map)
        }
        Value::List(list) => list.iter().map(within).collect(),
        other => Ok(other.clone()),
    }
}

struct Flattening<'a> {
    delimiter: &'a str,
    entries: Entries,
    bytes: usize,
}

impl Flattening<'_> {
    fn add(&mut self, prefix: &str, map: &Value, budget: &mut Budget) -> Result<()> {
        for (key, value) in entries(map) {
            let bytes = size_of::<(Text, Value)>() + prefix.len() + key.len() + self.delimiter.len();
            self.bytes += bytes;
            Value::check_size(self.bytes)?;
            budget.spend_bytes(bytes)?;
            match value {
                Value::Map(_) => self.add(&[prefix, key, self.delimiter].concat(), value, budget)?,
                _ => self.entries.push(([prefix, key].concat().into(), value.clone())),
            }
        }
        Ok(())
    }
}

fn unflatten(flat: Vec<(&str, &Value)>, delimiter: &str, depth: u32, budget: &mut Budget) -> Result<Value> {
    if depth == Value::MAX_DEPTH {
        return Err(failed(format!("A key has more than {depth} parts")));
    }
    let (mut entries, mut groups) = (Entries::new(), BTreeMap::<&str, Vec<(&str, &Value)>>::new());
    for (key, value) in flat {
        budget.spend(1 + key.len() / 64)?;
        match key.split_once(delimiter) {
            Some((first, rest)) => groups.entry(first).or_default().push((rest, value)),
            None => entries.push((key.into(), value.clone())),
        }
    }
    for (key, group) in groups {
        entries.push((key.into(), unflatten(group, delimiter, depth + 1, budget)?));
    }
    Ok(Map::from(entries).into())
}
