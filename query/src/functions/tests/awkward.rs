//! Whatever it is given, a function or operator must not panic, and must return a valid value of the declared type.

use std::sync::Arc;

use fastrand::Rng;
use retegraph_storage::{NodeId, Path, RelationshipId, Result, Value};
use retegraph_syntax::ast::{BinaryOp, UnaryOp};

use super::{environment, run};
use crate::Type;
use crate::functions::{Function, check_point, check_temporal, operators};

const SEED: u64 = 0x5eed;
const SAMPLES: &str = r"[
    null, true, 0, 1, -1, 2, 12, 31, 53, 999999999, -999999999, 9223372036854775807, -9223372036854775808,
    0.5, -0.0, 1e-300, 1e300, 1e19, 0.0 / 0, 1.0 / 0, [], [null], [1, 'a'], ['', 'a'], ['a', '-'], [[1.0]], {},
    '', 'a', 'ä😀', '\\', '(', '1e999', 'HALF_EVEN', 'NFKD', 'wgs-84', 'millennium', 'weekYear', 'week', 'day',
    '%05d%,.2f%2$s', '#,##0.0%;(#)', '(a)|$1', '$..a[-1]', '[{}, 1e9]', 'iso_date', 'yy-MMM[ h:mm a XXX]', 'ms',
    'microsecond', 'Pacific/Apia', '-18:00', '+999999999-W52-7T23:59:59.999999999+18:00[Europe/Oslo]', '2020-Q4-92',
    '20200229T235959,5-0130', '12:00[UTC]', 'P9223372036854775807M1.5DT-1H2M3.25S', '-P0001-02-03T04:05:06',
    date('-999999999-01-01'), date('+999999999-12-31'), date('2020-02-29'), localtime('23:59:59.999999999'),
    time('00:00+18:00'), localdatetime('+999999999-12-31T23:59:59.999999999'), datetime('-999999999-01-01T00+18'),
    datetime('+999999999-12-31T23[Pacific/Apia]'), datetime('2021-10-31T02:30+01[Europe/Oslo]'), duration('P1M1DT0.5S'),
    duration({months: 9223372036854775807, days: -9223372036854775808, seconds: -9223372036854775808}),
    point({x: 1e308, y: -1e308}), point({longitude: 180, latitude: -90, height: 1e308})
]";
const KEYS: &str = "year month day week dayOfWeek quarter dayOfQuarter ordinalDay hour minute second millisecond \
    nanosecond timezone date time datetime epochSeconds epochMillis years days seconds nanoseconds x y z latitude crs";

fn samples() -> Vec<Value> {
    let mut samples = run(SAMPLES, &mut environment()).unwrap().as_list().unwrap().to_vec();
    samples.extend([NodeId(u32::MAX).into(), RelationshipId(0).into(), Value::Bytes(Arc::new(vec![0, 255]))]);
    samples.push(Path { nodes: vec![NodeId(0)], relationships: Vec::new() }.into());
    samples
}

/// A sample of the expected type: as it is, with a few characters changed, or put into a map.
fn argument(samples: &[Value], expected: Type, rng: &mut Rng) -> Value {
    let fitting: Vec<&Value> = samples.iter().filter(|sample| Type::of(sample).may_be(expected)).collect();
    match fitting[rng.usize(..fitting.len())] {
        _ if expected.overlaps(Type::MAP) && rng.bool() => {
            let keys: Vec<&str> = KEYS.split_whitespace().collect();
            let entries = (0..rng.usize(1..4)).map(|_| {
                let key = keys[rng.usize(..keys.len())];
                let expected = match key {
                    "timezone" | "crs" => Type::STRING,
                    "date" | "time" | "datetime" => Type::INSTANT,
                    _ => Type::NUMBER,
                };
                (key, argument(samples, expected, rng))
            });
            Value::Map(entries.collect())
        }
        Value::String(text) if rng.bool() => {
            let change =
                |c| if rng.u8(..10) == 0 { rng.choice(['9', '-', ':', 'é']).filter(|_| rng.bool()) } else { Some(c) };
            text.chars().filter_map(change).collect::<String>().into()
        }
        sample => sample.clone(),
    }
}

fn is_valid(result: &Result<Value>, declared: Type) -> bool {
    let Ok(value) = result else { return true };
    Type::of(value).is(declared)
        && match value {
            Value::List(items) => items.iter().all(|item| Type::of(item).is(declared.item())),
            Value::Temporal(temporal) => check_temporal(temporal).is_ok(),
            Value::Point(point) => check_point(point).is_ok(),
            _ => true,
        }
}

#[test]
fn functions_survive() {
    println!("seed {SEED}");
    let (samples, mut rng, mut environment) = (samples(), Rng::with_seed(SEED), environment());
    // Some functions build a gigabyte if they are asked to.
    let refusal = || retegraph_storage::Error::new(retegraph_storage::Code::OutOfMemory, "");
    environment.budget = crate::budget::Budget::admitting(move |bytes| if bytes > 0 { Err(refusal()) } else { Ok(()) });
    for function in Function::all() {
        for _ in 0..2000 {
            let parameters = &function.parameters[..rng.usize(function.required..=function.parameters.len())];
            let arguments: Vec<Value> = parameters.iter().map(|kind| argument(&samples, *kind, &mut rng)).collect();
            let result = function.call(&arguments, &mut environment);
            assert!(is_valid(&result, function.returns), "{function:?}({arguments:?}) is {result:?}");
        }
    }
}

#[test]
fn operators_survive() {
    use BinaryOp::*;
    let (samples, mut environment) = (samples(), environment());
    for right in &samples {
        for left in &samples {
            for op in
                [Add, Subtract, Multiply, Divide, Modulo, Power, Concat, In, StartsWith, EndsWith, Contains, Matches]
            {
                let result = operators::binary(op, left, right, &mut environment);
                let declared = operators::binary_type(op, Type::of(left), Type::of(right));
                assert!(declared.is_some() || result.is_err(), "{left} {op:?} {right} is {result:?}");
                assert!(is_valid(&result, declared.unwrap_or(Type::NULL)), "{left} {op:?} {right} is {result:?}");
            }
            assert!(is_valid(&operators::subscript(left, right), Type::ANY));
            assert!(samples.iter().all(|to| is_valid(&operators::slice(left, right, to), Type::LIST)));
        }
        for op in [UnaryOp::Not, UnaryOp::Plus, UnaryOp::Minus] {
            assert!(is_valid(&operators::unary(op, right), Type::of(right)), "{op:?} {right}");
        }
        assert!(KEYS.split_whitespace().all(|key| is_valid(&operators::field(right, key), Type::ANY)), "{right}");
    }
}
