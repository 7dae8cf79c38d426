//! The functions of `apoc.coll` that add up, sort and rearrange a list.

use std::cmp::Ordering;

use retegraph_storage::{Result, Value};

use super::{Definition, Items, count_at, define, failed, flag_or, int_or, items, list_of, numbers, reserve, text_or};
use crate::Type;
use crate::budget::Budget;
use crate::functions::{Volatility, mismatch, overflow};

const LIST: Type = Type::LIST;
const INTEGER: Type = Type::INTEGER;
const NUMBERS: Type = Type::NUMBER.list();
const MAX_SORT_KEYS: usize = 64;

pub const FUNCTIONS: &[Definition] = &[
    define(
        "apoc.coll.sum(coll)",
        "The sum as a float, or null for an empty list.",
        &[NUMBERS],
        Type::FLOAT,
        |args, _| Ok(numbers(&args[0])?.into_iter().reduce(|a, b| a + b).into()),
    ),
    define("apoc.coll.sumLongs(coll)", "The sum of the numbers' whole parts.", &[NUMBERS], INTEGER, |args, _| {
        let whole = |item: &Value| {
            item.as_int().or(item.as_float().map(|float| float as i64)).ok_or_else(|| mismatch("a number", item))
        };
        items(&args[0])?
            .iter()
            .try_fold(0_i64, |sum, item| sum.checked_add(whole(item)?).ok_or_else(overflow))
            .map(Value::Int)
    }),
    define("apoc.coll.avg(coll)", "The mean, or null for an empty list.", &[NUMBERS], Type::FLOAT, |args, _| {
        Ok(mean(&numbers(&args[0])?).into())
    }),
    define(
        "apoc.coll.stdev(list, isBiasCorrected?)",
        "The standard deviation of a sample, or with false of a population.",
        &[NUMBERS, Type::BOOLEAN],
        Type::FLOAT,
        |args, _| Ok(deviation(&numbers(&args[0])?, usize::from(flag_or(args, 1, true))).into()),
    ),
    define("apoc.coll.runningTotal(list)", "The sum up to each item.", &[NUMBERS], NUMBERS, |args, env| {
        let (mut totals, mut total) = (Items::default(), Value::Int(0));
        for item in items(&args[0])?.iter() {
            total = match (&total, item, total.as_float().zip(item.as_float())) {
                (Value::Int(a), Value::Int(b), _) => a.checked_add(*b).ok_or_else(overflow)?.into(),
                (.., Some((a, b))) => (a + b).into(),
                _ => return Err(mismatch("a number", item)),
            };
            totals.push(total.clone(), &mut env.budget)?;
        }
        Ok(totals.into())
    }),
    define("apoc.coll.min(values)", "The least item that is not null.", &[LIST], Type::ANY, |args, _| {
        Ok(items(&args[0])?.iter().filter(|item| !item.is_null()).min_by(|a, b| a.order(b)).cloned().into())
    }),
    define("apoc.coll.max(values)", "The greatest item that is not null.", &[LIST], Type::ANY, |args, _| {
        Ok(items(&args[0])?.iter().filter(|item| !item.is_null()).max_by(|a, b| a.order(b)).cloned().into())
    }),
    define("apoc.coll.sort(coll)", "The list in ascending order.", &[LIST], LIST, |args, env| {
        sorted(&args[0], &mut env.budget).map(Value::from)
    })
    .taking_nulls(),
    define(
        "apoc.coll.sortMaps(list, prop)",
        "Maps in descending order of a key, or in ascending order of `'^key'`.",
        &[Type::MAP.list(), Type::STRING],
        LIST,
        |args, env| sort_maps(&args[0], &[text_or(args, 1, "")], &mut env.budget).map(Value::from),
    )
    .taking_nulls(),
    define(
        "apoc.coll.sortMulti(coll, orderFields?, limit?, skip?)",
        "Maps in the order of several keys, each as in `apoc.coll.sortMaps`.",
        &[Type::MAP.list(), Type::STRING.list(), INTEGER, INTEGER],
        LIST,
        |args, env| {
            let fields = items(args.get(1).unwrap_or(&Value::Null))?;
            let keys: Vec<&str> = fields.iter().filter_map(Value::as_str).collect();
            let rest = sort_maps(&args[0], &keys, &mut env.budget)?.into_iter().skip(count_at(args, 3).unwrap_or(0));
            Ok(rest.take(count_at(args, 2).unwrap_or(usize::MAX)).collect())
        },
    )
    .taking_nulls(),
    define("apoc.coll.reverse(coll)", "The list backwards.", &[LIST], LIST, |args, env| {
        list_of(items(&args[0])?.iter().rev().cloned(), &mut env.budget)
    })
    .taking_nulls(),
    define("apoc.coll.unionAll(first, second)", "The items of both lists.", &[LIST; 2], LIST, |args, env| {
        list_of(items(&args[0])?.iter().chain(items(&args[1])?.iter()).cloned(), &mut env.budget)
    })
    .taking_nulls(),
    define(
        "apoc.coll.flatten(coll, recursive?)",
        "The list with its lists replaced by their items, at one level or at all.",
        &[LIST, Type::BOOLEAN],
        LIST,
        |args, env| {
            let mut flat = Items::default();
            let levels = if flag_or(args, 1, false) { usize::MAX } else { 1 };
            flatten(&items(&args[0])?, levels, &mut flat, &mut env.budget).map(|()| flat.into())
        },
    )
    .taking_nulls(),
    define(
        "apoc.coll.zip(first, second)",
        "Each item of the first list paired with that of the second.",
        &[LIST; 2],
        LIST.list(),
        |args, env| zip(&items(&args[0])?, &items(&args[1])?, &mut env.budget),
    ),
    define(
        "apoc.coll.pairs(list)",
        "Each item paired with the next, and the last with null.",
        &[LIST],
        LIST.list(),
        |args, env| {
            let list = items(&args[0])?;
            zip(&list, list.get(1..).unwrap_or_default(), &mut env.budget)
        },
    ),
    define(
        "apoc.coll.pairsMin(list)",
        "Each item but the last paired with the next.",
        &[LIST],
        LIST.list(),
        |args, env| list_of(items(&args[0])?.windows(2).map(<[Value]>::to_vec), &mut env.budget),
    ),
    define(
        "apoc.coll.partition(coll, batchSize)",
        "The list cut into lists of this size.",
        &[LIST, INTEGER],
        LIST.list(),
        |args, env| {
            let size = count_at(args, 1)
                .filter(|size| *size > 0)
                .ok_or_else(|| failed("The batch size must be at least 1"))?;
            list_of(items(&args[0])?.chunks(size).map(<[Value]>::to_vec), &mut env.budget)
        },
    ),
    define(
        "apoc.coll.combinations(coll, minSelect, maxSelect?)",
        "Every choice of so many items.",
        &[LIST, INTEGER, INTEGER],
        LIST.list(),
        |args, env| {
            let least = count_at(args, 1).unwrap_or(0);
            combinations(&items(&args[0])?, least, count_at(args, 2).unwrap_or(least), &mut env.budget)
        },
    )
    .taking_nulls(),
    define(
        "apoc.coll.fill(item, count)",
        "A list with the item so many times.",
        &[Type::ANY, INTEGER],
        LIST,
        |args, env| {
            let count = count_at(args, 1).unwrap_or(0);
            reserve(args[0].size_in_bytes().saturating_mul(count), &mut env.budget)
                .map(|()| vec![args[0].clone(); count].into())
        },
    )
    .taking_nulls(),
    define(
        "apoc.coll.set(coll, index, value)",
        "The list with one item replaced.",
        &[LIST, INTEGER, Type::ANY],
        LIST,
        |args, env| splice(args, 1, Some(&args[2..]).filter(|_| !args[2].is_null()), &mut env.budget),
    )
    .taking_nulls(),
    define(
        "apoc.coll.insert(coll, index, value)",
        "The list with an item put in at a position.",
        &[LIST, INTEGER, Type::ANY],
        LIST,
        |args, env| splice(args, 0, Some(&args[2..]).filter(|_| !args[2].is_null()), &mut env.budget),
    )
    .taking_nulls(),
    define(
        "apoc.coll.insertAll(coll, index, values)",
        "The list with items put in at a position.",
        &[LIST, INTEGER, LIST],
        LIST,
        |args, env| splice(args, 0, Some(&items(&args[2])?), &mut env.budget),
    )
    .taking_nulls(),
    define(
        "apoc.coll.remove(coll, index, length?)",
        "The list without one or more items from a position on.",
        &[LIST, INTEGER, INTEGER],
        LIST,
        |args, env| splice(args, int_or(args, 2, 1).max(0) as usize, Some(&[]), &mut env.budget),
    )
    .taking_nulls(),
    define("apoc.coll.shuffle(coll)", "The list in a random order.", &[LIST], LIST, |args, _| {
        shuffled(&args[0]).map(Value::from)
    })
    .taking_nulls()
    .volatile(Volatility::Random),
    define("apoc.coll.randomItem(coll)", "A random item.", &[LIST], Type::ANY, |args, _| {
        Ok(fastrand::choice(items(&args[0])?.iter()).cloned().into())
    })
    .volatile(Volatility::Random),
    define(
        "apoc.coll.randomItems(coll, itemCount, allowRepick?)",
        "So many random items.",
        &[LIST, INTEGER, Type::BOOLEAN],
        LIST,
        |args, env| {
            let (list, count) = (shuffled(&args[0])?, count_at(args, 1).unwrap_or(0));
            if !flag_or(args, 2, false) {
                return Ok(list.into_iter().take(count).collect());
            }
            reserve(count.saturating_mul(size_of::<Value>()), &mut env.budget)?;
            list_of((0..count).map_while(|_| fastrand::choice(&list).cloned()), &mut env.budget)
        },
    )
    .taking_nulls()
    .volatile(Volatility::Random),
];

pub(super) fn mean(numbers: &[f64]) -> Option<f64> {
    (!numbers.is_empty()).then(|| numbers.iter().sum::<f64>() / numbers.len() as f64)
}

/// `correction` is 1 for a sample, and 0 for a population.
pub(super) fn deviation(numbers: &[f64], correction: usize) -> Option<f64> {
    let mean = mean(numbers)?;
    let squares: f64 = numbers.iter().map(|number| (number - mean).powi(2)).sum();
    Some((squares / (numbers.len() - correction).max(1) as f64).sqrt())
}

pub(super) fn sorted(list: &Value, budget: &mut Budget) -> Result<Vec<Value>> {
    let list = items(list)?;
    reserve(size_of_val(&*list), budget)?;
    let mut list = list.into_owned();
    budget.sort(&mut list, std::slice::from_ref, |a, b| a.order(b).then_with(|| a.cmp(b))).map(|()| list)
}

/// A map that lacks a key comes last, in both directions.
fn sort_maps(list: &Value, keys: &[&str], budget: &mut Budget) -> Result<Vec<Value>> {
    if keys.len() > MAX_SORT_KEYS {
        return Err(failed(format!("Maps can be sorted by at most {MAX_SORT_KEYS} keys")));
    }
    let mut rows = Vec::new();
    for item in items(list)?.iter() {
        let Value::Map(map) = item else { return Err(mismatch("a list of maps", item)) };
        budget.spend(keys.len() + 1)?;
        let value_of = |key: &&str| map.get(key.strip_prefix('^').unwrap_or(key)).cloned().unwrap_or_default();
        rows.push((keys.iter().map(value_of).collect::<Vec<_>>(), item.clone()));
    }
    let compare = |key: &str, a: &Value, b: &Value| {
        a.is_null().cmp(&b.is_null()).then_with(|| if key.starts_with('^') { a.order(b) } else { b.order(a) })
    };
    budget.sort(
        &mut rows,
        |row| &row.0,
        |a, b| {
            let mut orders = keys.iter().enumerate().map(|(at, key)| compare(key, &a.0[at], &b.0[at]));
            orders.find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
        },
    )?;
    Ok(rows.into_iter().map(|row| row.1).collect())
}

fn flatten(list: &[Value], levels: usize, flat: &mut Items, budget: &mut Budget) -> Result<()> {
    budget.spend(1)?;
    list.iter().try_for_each(|item| match item {
        Value::List(inner) if levels > 0 => flatten(inner, levels - 1, flat, budget),
        _ => flat.push(item.clone(), budget),
    })
}

fn zip(first: &[Value], second: &[Value], budget: &mut Budget) -> Result<Value> {
    list_of(first.iter().enumerate().map(|(at, item)| vec![item.clone(), second.get(at).cloned().into()]), budget)
}

/// By size, and then by their last items.
fn combinations(list: &[Value], least: usize, most: usize, budget: &mut Budget) -> Result<Value> {
    let mut all = Items::default();
    for size in (least..=most.min(list.len())).filter(|_| least > 0) {
        let count: f64 =
            (0..size.min(list.len() - size)).map(|at| (list.len() - at) as f64 / (at + 1) as f64).product();
        reserve((count * (size * size_of::<Value>()) as f64) as usize, budget)?;
        let mut chosen: Vec<usize> = (0..size).collect();
        loop {
            all.push(chosen.iter().map(|at| list[*at].clone()).collect(), budget)?;
            let can_move = |at: &usize| chosen[*at] + 1 < chosen.get(at + 1).copied().unwrap_or(list.len());
            let Some(moved) = (0..size).find(can_move) else { break };
            chosen[moved] += 1;
            (0..moved).for_each(|at| chosen[at] = at);
        }
    }
    Ok(all.into())
}

/// The list with `new` in place of so many items. Without `new`, or with a position outside it, it stays as it is.
fn splice(args: &[Value], removed: usize, new: Option<&[Value]>, budget: &mut Budget) -> Result<Value> {
    let list = items(&args[0])?;
    let is_inside = |at: &usize| !args[0].is_null() && at + removed.min(1) <= list.len();
    let Some((at, new)) = count_at(args, 1).filter(is_inside).zip(new) else { return Ok(args[0].clone()) };
    list_of(list[..at].iter().chain(new).chain(list[at..].iter().skip(removed)).cloned(), budget)
}

fn shuffled(list: &Value) -> Result<Vec<Value>> {
    Value::check_size(list.size_in_bytes())?;
    let mut list = items(list)?.into_owned();
    fastrand::shuffle(&mut list);
    Ok(list)
}
