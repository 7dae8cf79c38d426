//! Conversions between types, and the few functions that take any value.

use retegraph_storage::{Error, Excerpt, Result, Value};

use super::{Definition, Volatility, define, list, spatial, temporal, value_type};
use crate::Type;

const TEXT_OR_NUMBER: Type = Type::STRING.or(Type::NUMBER);
const PRIMITIVE: Type = TEXT_OR_NUMBER.or(Type::BOOLEAN);
const PRINTABLE: Type = PRIMITIVE.or(Type::INSTANT).or(Type::DURATION).or(Type::POINT);
const TRUTH_LIKE: Type = Type::BOOLEAN.or(Type::STRING).or(Type::INTEGER);

pub const FUNCTIONS: &[Definition] = &[
    define("toBoolean(input)", "The value as a boolean.", &[TRUTH_LIKE], Type::BOOLEAN, |args, _| {
        Ok(to_boolean(&args[0]))
    }),
    define(
        "toBooleanOrNull(input)",
        "The value as a boolean, or null if its type has none.",
        &[Type::ANY],
        Type::BOOLEAN,
        |args, _| Ok(to_boolean(&args[0])),
    ),
    define(
        "toBooleanList(input)",
        "Each item as a boolean, or null.",
        &[Type::LIST],
        Type::BOOLEAN.list(),
        |args, _| each(&args[0], to_boolean),
    ),
    define("toInteger(input)", "The value as an integer.", &[PRIMITIVE], Type::INTEGER, |args, _| to_integer(&args[0])),
    define(
        "toIntegerOrNull(input)",
        "The value as an integer, or null if its type has none.",
        &[Type::ANY],
        Type::INTEGER,
        |args, _| Ok(to_integer_or_null(&args[0])),
    ),
    define(
        "toIntegerList(input)",
        "Each item as an integer, or null.",
        &[Type::LIST],
        Type::INTEGER.list(),
        |args, _| each(&args[0], to_integer_or_null),
    ),
    define(
        "toByteArray(input)",
        "A byte array of these integers from -128 to 255.",
        &[Type::INTEGER.list()],
        Type::ANY,
        |args, _| {
            let byte = |item: &Value| match item.as_int() {
                Some(byte @ -128..=255) => Ok(byte as u8),
                _ => Err(Error::argument(format!(
                    "toByteArray() takes integers from -128 to 255, not {}",
                    Excerpt(item)
                ))),
            };
            let Some(items) = args[0].as_list() else { return Ok(args[0].clone()) };
            Value::count_walk(size_of_val(items));
            Ok(Value::Bytes(items.iter().map(byte).collect::<Result<Vec<_>>>()?.into()))
        },
    ),
    define("toFloat(input)", "The value as a float.", &[TEXT_OR_NUMBER], Type::FLOAT, |args, _| Ok(to_float(&args[0]))),
    define(
        "toFloatOrNull(input)",
        "The value as a float, or null if its type has none.",
        &[Type::ANY],
        Type::FLOAT,
        |args, _| Ok(to_float(&args[0])),
    ),
    define("toFloatList(input)", "Each item as a float, or null.", &[Type::LIST], Type::FLOAT.list(), |args, _| {
        each(&args[0], to_float)
    }),
    define("toString(input)", "The value as a string.", &[PRINTABLE], Type::STRING, |args, _| Ok(to_string(&args[0]))),
    define(
        "toStringOrNull(input)",
        "The value as a string, or null if its type has none.",
        &[Type::ANY],
        Type::STRING,
        |args, _| Ok(to_string(&args[0])),
    ),
    define("toStringList(input)", "Each item as a string, or null.", &[Type::LIST], Type::STRING.list(), |args, _| {
        each(&args[0], to_string)
    }),
    define(
        "valueType(input)",
        "The narrowest type that the value has.",
        &[Type::ANY],
        Type::STRING,
        |args, environment| value_type::describe(&args[0], &mut environment.budget).map(Value::from),
    )
    .taking_nulls(),
    define(
        "nullIf(value, other)",
        "Null if the two are equal, and else the first.",
        &[Type::ANY, Type::ANY],
        Type::ANY,
        |args, _| Ok(if args[0].equals(&args[1]) == Some(true) { Value::Null } else { args[0].clone() }),
    )
    .taking_nulls(),
    define("randomUUID()", "A random UUID.", &[], Type::STRING, |_, _| Ok(random_uuid().into()))
        .volatile(Volatility::Random),
];

fn each(list: &Value, convert: fn(&Value) -> Value) -> Result<Value> {
    let items = list::items(list)?;
    let mut converted = Vec::with_capacity(items.len());
    let mut bytes = 0;
    for item in items.iter().map(convert) {
        bytes += item.size_in_bytes();
        Value::check_size(bytes)?;
        converted.push(item);
    }
    Ok(converted.into())
}

fn to_boolean(value: &Value) -> Value {
    match value {
        Value::Bool(_) => value.clone(),
        Value::Int(int) => (*int != 0).into(),
        Value::String(text) if text.trim().eq_ignore_ascii_case("true") => true.into(),
        Value::String(text) if text.trim().eq_ignore_ascii_case("false") => false.into(),
        _ => Value::Null,
    }
}

/// A number written in digits. Rust alone would also take `inf` and `nan`.
fn parse_decimal(text: &str) -> Option<f64> {
    text.parse().ok().filter(|_| text.contains(|c: char| c.is_ascii_digit()))
}

fn to_integer(value: &Value) -> Result<Value> {
    match value {
        Value::Int(_) => Ok(value.clone()),
        Value::Bool(bool) => Ok(Value::Int((*bool).into())),
        Value::Float(float) => Ok(Value::Int(*float as i64)),
        Value::String(text) => text.parse().map(Value::Int).or_else(|_| truncate_decimal(text)),
        _ => Ok(Value::Null),
    }
}

fn truncate_decimal(text: &str) -> Result<Value> {
    let Some(float) = parse_decimal(text) else { return Ok(Value::Null) };
    // The digits before the point are exact, where the float may have been rounded.
    let whole = text.split_once('.').filter(|_| !text.contains(['e', 'E'])).and_then(|(whole, _)| whole.parse().ok());
    let integer = whole.or_else(|| (float.abs() < i64::MAX as f64).then_some(float as i64));
    integer.map(Value::Int).ok_or_else(|| Error::type_error(format!("integer, {}, is too large", Excerpt(text))))
}

fn to_integer_or_null(value: &Value) -> Value {
    to_integer(value).unwrap_or_default()
}

fn to_float(value: &Value) -> Value {
    match value.as_str().map(str::trim) {
        Some("NaN") => f64::NAN.into(),
        Some("Infinity" | "+Infinity") => f64::INFINITY.into(),
        Some("-Infinity") => f64::NEG_INFINITY.into(),
        Some(text) => parse_decimal(text).into(),
        None => value.as_float().into(),
    }
}

fn to_string(value: &Value) -> Value {
    match value {
        Value::String(_) => value.clone(),
        Value::Bool(_) | Value::Int(_) | Value::Float(_) => value.to_string().into(),
        Value::Temporal(temporal) => temporal::to_string(temporal).into(),
        Value::Point(point) => spatial::to_string(point).into(),
        _ => Value::Null,
    }
}

/// Version 4. Each half has a seed of its own from the standard library's keyed hash, since a generator with 64 bits
/// of state would repeat itself far sooner than 122 random bits should.
pub(super) fn random_uuid() -> String {
    use std::hash::{BuildHasher, RandomState};
    let [high, low] = [0u8, 1].map(|half| RandomState::new().hash_one(half));
    let hex = format!("{:016x}{:016x}", high & !0xf000 | 0x4000, low >> 2 | 1 << 63);
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}
