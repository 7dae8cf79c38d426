//! What the aggregates of `apoc.agg` make of their collected values. Numbers are sorted first, so that the order of the rows
//! cannot show in a float.

use retegraph_storage::{Map, Result, Value};

use super::coll::{deviation, mean, sorted};
use super::{Definition, count_at, define, failed, items, numbers};
use crate::Type;
use crate::functions::{mismatch, overflow};

const LIST: Type = Type::LIST;
const PERCENTILES: [f64; 5] = [0.5, 0.75, 0.9, 0.95, 0.99];

pub const FUNCTIONS: &[Definition] = &[
    define("internal.apoc.agg.product(values)", "", &[LIST], Type::NUMBER, |args, env| {
        let values = sorted(&args[0], &mut env.budget)?;
        match values.iter().map(Value::as_int).collect::<Option<Vec<i64>>>() {
            Some(whole) if whole.contains(&0) => Ok(0.into()),
            Some(whole) => whole.into_iter().try_fold(1, i64::checked_mul).map(Value::Int).ok_or_else(overflow),
            None => Ok(numbers(&values.into())?.into_iter().product::<f64>().into()),
        }
    }),
    define("internal.apoc.agg.percentiles(values, percentiles)", "", &[LIST; 2], LIST, |args, env| {
        let values = sorted(&args[0], &mut env.budget)?;
        Ok(fractions(&args[1])?.into_iter().map(|fraction| percentile(&values, fraction)).collect())
    })
    .taking_nulls(),
    define("internal.apoc.agg.statistics(values, percentiles)", "", &[LIST; 2], Type::MAP, |args, env| {
        statistics(&sorted(&args[0], &mut env.budget)?, &fractions(&args[1])?)
    })
    .taking_nulls(),
    define("internal.apoc.agg.maxItems(pairs, limit)", "", &[LIST, Type::INTEGER], Type::MAP, |args, _| {
        items_at_extreme(args, |a, b| a.order(b).then_with(|| a.cmp(b)))
    })
    .taking_nulls(),
    define("internal.apoc.agg.minItems(pairs, limit)", "", &[LIST, Type::INTEGER], Type::MAP, |args, _| {
        items_at_extreme(args, |a, b| b.order(a).then_with(|| b.cmp(a)))
    })
    .taking_nulls(),
];

fn fractions(list: &Value) -> Result<Vec<f64>> {
    let fractions = if list.is_null() { PERCENTILES.into() } else { numbers(list)? };
    if !fractions.iter().all(|fraction| (0.0..=1.0).contains(fraction)) {
        return Err(failed("A percentile must be in the range 0.0 to 1.0"));
    }
    Ok(fractions)
}

fn percentile(sorted: &[Value], fraction: f64) -> Value {
    sorted.get(((fraction * sorted.len() as f64).ceil() as usize).saturating_sub(1)).cloned().into()
}

fn statistics(sorted: &[Value], fractions: &[f64]) -> Result<Value> {
    let floats = numbers(&sorted.to_vec().into())?;
    let figures: [(&str, Value); 6] = [
        ("total", sorted.len().into()),
        ("min", sorted.first().cloned().into()),
        ("max", sorted.last().cloned().into()),
        ("minNonZero", floats.iter().copied().find(|float| *float != 0.0).into()),
        ("mean", mean(&floats).into()),
        ("stdev", deviation(&floats, 0).into()),
    ];
    let percentiles =
        fractions.iter().map(|fraction| (Value::Float(*fraction).to_string(), percentile(sorted, *fraction)));
    Ok(figures.into_iter().map(|(key, value)| (key.to_string(), value)).chain(percentiles).collect::<Map>().into())
}

/// Of pairs of an item and its value, those whose value is the greatest by `compare`.
fn items_at_extreme(args: &[Value], compare: fn(&Value, &Value) -> std::cmp::Ordering) -> Result<Value> {
    let (list, mut pairs) = (items(&args[0])?, Vec::new());
    for pair in list.iter() {
        let Some([item, value]) = pair.as_list() else { return Err(mismatch("a pair", pair)) };
        pairs.extend((!value.is_null()).then_some((item, value)));
    }
    let extreme = pairs.iter().map(|pair| pair.1).max_by(|a, b| compare(a, b));
    let chosen = pairs.iter().filter(|pair| extreme.is_some_and(|extreme| pair.1.order(extreme).is_eq()));
    let chosen: Value = chosen.take(count_at(args, 1).unwrap_or(usize::MAX)).map(|pair| pair.0.clone()).collect();
    Ok(Map::from_iter([("items", chosen), ("value", extreme.cloned().into())]).into())
}
