//! The functions of `apoc.coll` that compare items. Two are the same if `DISTINCT` would take them for one, and results keep
//! the order in which items first stand.

use indexmap::IndexMap;
use retegraph_storage::{Map, Result, Value};

use super::{Definition, define, items, list_of, reserve, written};
use crate::Type;
use crate::budget::Budget;
use crate::functions::Environment;

const LIST: Type = Type::LIST;
const TALLY_BYTES_PER_ITEM: usize = 64;

pub const FUNCTIONS: &[Definition] = &[
    define("apoc.coll.toSet(coll)", "The list without repeats.", &[LIST], LIST, to_set),
    define("apoc.convert.toSet(list)", "The list without repeats.", &[LIST], LIST, to_set),
    define("apoc.coll.union(first, second)", "The items of both lists, without repeats.", &[LIST; 2], LIST, to_set)
        .taking_nulls(),
    define(
        "apoc.coll.intersection(first, second)",
        "The items that both lists have, without repeats.",
        &[LIST; 2],
        LIST,
        |args, env| {
            let [first, second] = Tally::of_each(args, &mut env.budget)?;
            list_of(first.items().filter(|item| second.has(item)), &mut env.budget)
        },
    )
    .taking_nulls(),
    define(
        "apoc.coll.subtract(first, second)",
        "The items that only the first list has, without repeats.",
        &[LIST; 2],
        LIST,
        |args, env| {
            let [first, second] = Tally::of_each(args, &mut env.budget)?;
            unless_null(&args[0], list_of(first.items().filter(|item| !second.has(item)), &mut env.budget))
        },
    )
    .taking_nulls(),
    define(
        "apoc.coll.removeAll(first, second)",
        "The first list without the items of the second.",
        &[LIST; 2],
        LIST,
        |args, env| {
            let second = Tally::of(&args[1..], &mut env.budget)?;
            unless_null(
                &args[0],
                list_of(items(&args[0])?.iter().filter(|item| !second.has(item)).cloned(), &mut env.budget),
            )
        },
    )
    .taking_nulls(),
    define(
        "apoc.coll.disjunction(first, second)",
        "The items that only one of the lists has.",
        &[LIST; 2],
        LIST,
        |args, env| {
            let [first, second] = Tally::of_each(args, &mut env.budget)?;
            let only_in_second = second.items().filter(|item| !first.has(item));
            list_of(first.items().filter(|item| !second.has(item)).chain(only_in_second), &mut env.budget)
        },
    )
    .taking_nulls(),
    define(
        "apoc.coll.contains(coll, value)",
        "Whether the list has the value.",
        &[LIST, Type::ANY],
        Type::BOOLEAN,
        |args, env| Ok((!positions(args, &mut env.budget)?.is_empty()).into()),
    )
    .taking_nulls(),
    define(
        "apoc.coll.indexOf(coll, value)",
        "The first position of the value, or -1.",
        &[LIST, Type::ANY],
        Type::INTEGER,
        |args, env| Ok(positions(args, &mut env.budget)?.first().map_or(Value::Int(-1), |at| (*at).into())),
    )
    .taking_nulls(),
    define(
        "apoc.coll.occurrences(coll, item)",
        "How often the list has the item.",
        &[LIST, Type::ANY],
        Type::INTEGER,
        |args, env| Ok(positions(args, &mut env.budget)?.len().into()),
    )
    .taking_nulls(),
    define(
        "apoc.coll.containsAll(coll, values)",
        "Whether the list has items, and all of the values among them.",
        &[LIST; 2],
        Type::BOOLEAN,
        |args, env| {
            let [all, wanted] = Tally::of_each(args, &mut env.budget)?;
            Ok((!all.0.is_empty() && !args[1].is_null() && wanted.items().all(|item| all.has(&item))).into())
        },
    )
    .taking_nulls(),
    define(
        "apoc.coll.isEqualCollection(coll, values)",
        "Whether two lists differ at most in their order.",
        &[LIST; 2],
        Type::BOOLEAN,
        |args, env| {
            let [first, second] = Tally::of_each(args, &mut env.budget)?;
            let is_as_often =
                |(key, (_, count)): (&Value, &(Value, usize))| second.0.get(key).is_some_and(|it| it.1 == *count);
            Ok((args[0].is_null() == args[1].is_null()
                && first.0.len() == second.0.len()
                && first.0.iter().all(is_as_often))
            .into())
        },
    )
    .taking_nulls(),
    define(
        "apoc.coll.containsDuplicates(coll)",
        "Whether an item stands more than once.",
        &[LIST],
        Type::BOOLEAN,
        |args, env| Ok(Tally::of(args, &mut env.budget)?.repeated().next().is_some().into()),
    )
    .taking_nulls(),
    define(
        "apoc.coll.different(coll)",
        "Whether no item stands more than once.",
        &[LIST],
        Type::BOOLEAN,
        |args, env| Ok(Tally::of(args, &mut env.budget)?.repeated().next().is_none().into()),
    ),
    define("apoc.coll.duplicates(coll)", "The items that stand more than once.", &[LIST], LIST, |args, env| {
        list_of(Tally::of(args, &mut env.budget)?.repeated().map(|entry| entry.0.clone()), &mut env.budget)
    })
    .taking_nulls(),
    define(
        "apoc.coll.duplicatesWithCount(coll)",
        "A map of `item` and `count` for each item that stands more than once.",
        &[LIST],
        Type::MAP.list(),
        |args, env| list_of(Tally::of(args, &mut env.budget)?.repeated().map(counted), &mut env.budget),
    )
    .taking_nulls(),
    define(
        "apoc.coll.frequencies(coll)",
        "A map of `item` and `count` for each item.",
        &[LIST],
        Type::MAP.list(),
        |args, env| list_of(Tally::of(args, &mut env.budget)?.0.values().map(counted), &mut env.budget),
    )
    .taking_nulls(),
    define(
        "apoc.coll.frequenciesAsMap(coll)",
        "How often each item stands, under its text.",
        &[LIST],
        Type::MAP,
        |args, env| {
            let tally = Tally::of(args, &mut env.budget)?;
            let entries = tally.0.values().map(|(item, count)| Ok((written(item, &mut env.budget)?, *count)));
            entries.collect::<Result<Map>>().map(Value::Map)
        },
    )
    .taking_nulls(),
    define(
        "apoc.coll.dropDuplicateNeighbors(list)",
        "The list without the items that repeat the one before.",
        &[LIST],
        LIST,
        |args, env| {
            let list = items(&args[0])?;
            list_of(list.chunk_by(|a, b| a.canonical() == b.canonical()).map(|run| run[0].clone()), &mut env.budget)
        },
    ),
];

/// Each item as it first stands, and its count, under its canonical form.
#[derive(Default)]
struct Tally(IndexMap<Value, (Value, usize), foldhash::fast::RandomState>);

impl Tally {
    fn of(lists: &[Value], budget: &mut Budget) -> Result<Self> {
        let mut tally = Self::default();
        for list in lists {
            for item in items(list)?.iter() {
                if tally.0.len() == tally.0.capacity() {
                    reserve(tally.0.len() * TALLY_BYTES_PER_ITEM, budget)?;
                }
                budget.spend(1)?;
                tally.0.entry(item.canonical()).or_insert_with(|| (item.clone(), 0)).1 += 1;
            }
        }
        Ok(tally)
    }

    fn of_each(lists: &[Value], budget: &mut Budget) -> Result<[Self; 2]> {
        Ok([Self::of(&lists[..1], budget)?, Self::of(&lists[1..], budget)?])
    }

    fn has(&self, item: &Value) -> bool {
        self.0.contains_key(&item.canonical())
    }

    fn items(&self) -> impl Iterator<Item = Value> {
        self.0.values().map(|entry| entry.0.clone())
    }

    fn repeated(&self) -> impl Iterator<Item = &(Value, usize)> {
        self.0.values().filter(|entry| entry.1 > 1)
    }
}

fn to_set(lists: &[Value], env: &mut Environment) -> Result<Value> {
    list_of(Tally::of(lists, &mut env.budget)?.items(), &mut env.budget)
}

fn counted((item, count): &(Value, usize)) -> Map {
    Map::from_iter([("item", item.clone()), ("count", (*count).into())])
}

fn unless_null(list: &Value, result: Result<Value>) -> Result<Value> {
    if list.is_null() { Ok(Value::Null) } else { result }
}

/// Those of the second argument in the first.
fn positions(args: &[Value], budget: &mut Budget) -> Result<Vec<usize>> {
    let (wanted, mut found) = (args[1].canonical(), Vec::new());
    for (position, item) in items(&args[0])?.iter().enumerate() {
        budget.spend(1)?;
        found.extend((item.canonical() == wanted).then_some(position));
    }
    Ok(found)
}
