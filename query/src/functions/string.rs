//! String functions. Positions and lengths count code points.

use foldhash::HashSet;
use retegraph_storage::{Error, Excerpt, Result, Value};

use super::normalization::normalize;
use super::split::split;
use super::{Definition, define, mismatch};
use crate::Type;

const STRING: Type = Type::STRING;
const INTEGER: Type = Type::INTEGER;

pub const FUNCTIONS: &[Definition] = &[
    define("toUpper(input)", "The string in upper case.", &[STRING], STRING, |args, _| upper(text(&args[0]))),
    define("upper(input)", "The string in upper case.", &[STRING], STRING, |args, _| upper(text(&args[0]))),
    define("toLower(input)", "The string in lower case.", &[STRING], STRING, |args, _| lower(text(&args[0]))),
    define("lower(input)", "The string in lower case.", &[STRING], STRING, |args, _| lower(text(&args[0]))),
    define(
        "trim(trimSpecification, trimCharacterString?, input?)",
        "The last argument without white space, or the given characters, at 'BOTH' ends or the 'LEADING' or 'TRAILING' one.",
        &[STRING, STRING, STRING],
        STRING,
        |args, _| trim(args),
    ),
    define(
        "btrim(input, characters?)",
        "The string without white space, or the given characters, at both ends.",
        &[STRING, STRING],
        STRING,
        |args, _| copy(text(&args[0]).trim_matches(trimmed(args.get(1)))),
    ),
    define(
        "ltrim(input, characters?)",
        "The string without white space, or the given characters, at its start.",
        &[STRING, STRING],
        STRING,
        |args, _| copy(text(&args[0]).trim_start_matches(trimmed(args.get(1)))),
    ),
    define(
        "rtrim(input, characters?)",
        "The string without white space, or the given characters, at its end.",
        &[STRING, STRING],
        STRING,
        |args, _| copy(text(&args[0]).trim_end_matches(trimmed(args.get(1)))),
    ),
    define("left(original, length)", "The first characters of a string.", &[STRING, INTEGER], STRING, |args, _| {
        cut(args, left)
    })
    .taking_nulls(),
    define("right(original, length)", "The last characters of a string.", &[STRING, INTEGER], STRING, |args, _| {
        cut(args, right)
    })
    .taking_nulls(),
    define(
        "substring(original, start, length?)",
        "A part of a string. Positions count from 0.",
        &[STRING, INTEGER, INTEGER],
        STRING,
        |args, _| substring(args),
    )
    .taking_nulls(),
    define(
        "replace(original, search, replacement)",
        "The string with each occurrence of a text replaced.",
        &[STRING, STRING, STRING],
        STRING,
        |args, _| replace(text(&args[0]), text(&args[1]), text(&args[2])),
    ),
    define(
        "split(original, delimiters)",
        "The parts of a string between the delimiters.",
        &[STRING, STRING.or(STRING.list())],
        STRING.list(),
        |args, environment| split(text(&args[0]), &args[1], &mut environment.budget),
    ),
    define(
        "normalize(input, normalForm?)",
        "The string in a normal form of Unicode, NFC by default.",
        &[STRING, STRING],
        STRING,
        |args, environment| normalize(text(&args[0]), args.get(1).map_or("NFC", text), &mut environment.budget),
    ),
    define("char_length(input)", "The number of characters.", &[STRING], INTEGER, |args, _| {
        Ok(text(&args[0]).chars().count().into())
    }),
    define("character_length(input)", "The number of characters.", &[STRING], INTEGER, |args, _| {
        Ok(text(&args[0]).chars().count().into())
    }),
];

/// An argument that `Function::call` has found to be a string.
pub fn text(argument: &Value) -> &str {
    argument.as_str().unwrap_or_default()
}

fn copy(part: &str) -> Result<Value> {
    Value::check_size(part.len()).map(|()| part.into())
}

pub fn concatenate(left: &str, right: &str) -> Result<Value> {
    Value::check_size(left.len() + right.len())?;
    Ok([left, right].concat().into())
}

/// Measures `converted` only if `text` is so long that it might be too large.
fn check_conversion(text: &str, converted: impl Iterator<Item = char>) -> Result<()> {
    // The most by which a change of case lengthens UTF-8.
    const MAX_GROWTH: usize = 3;
    Value::check_size(text.len().saturating_mul(MAX_GROWTH))
        .or_else(|_| Value::check_size(converted.map(char::len_utf8).sum()))
}

fn upper(text: &str) -> Result<Value> {
    check_conversion(text, text.chars().flat_map(char::to_uppercase))?;
    Ok(text.to_uppercase().into())
}

fn lower(text: &str) -> Result<Value> {
    check_conversion(text, text.chars().flat_map(char::to_lowercase))?;
    Ok(text.to_lowercase().into())
}

/// `trim(input)`, `trim(side, input)` or `trim(side, characters, input)`.
fn trim(args: &[Value]) -> Result<Value> {
    let (side, characters, input) = match args {
        [side, characters, input] => (text(side), Some(characters), text(input)),
        [side, input] => (text(side), None, text(input)),
        _ => ("BOTH", None, text(&args[0])),
    };
    match side {
        "BOTH" => copy(input.trim_matches(trimmed(characters))),
        "LEADING" => copy(input.trim_start_matches(trimmed(characters))),
        "TRAILING" => copy(input.trim_end_matches(trimmed(characters))),
        _ => Err(Error::argument(format!("trim() takes 'LEADING', 'TRAILING' or 'BOTH', not '{}'", Excerpt(side)))),
    }
}

/// What to trim: the given characters, or else whitespace.
fn trimmed(characters: Option<&Value>) -> impl Fn(char) -> bool {
    let chosen = characters.map(|characters| {
        // Not `collect`, which would reserve room for every repeat.
        text(characters).chars().fold(HashSet::default(), |mut set, c| {
            set.insert(c);
            set
        })
    });
    move |c| chosen.as_ref().map_or(c.is_whitespace(), |chosen| chosen.contains(&c))
}

fn count(argument: &Value) -> Result<usize> {
    let count = argument.as_int().ok_or_else(|| mismatch("Integer", argument))?;
    usize::try_from(count).map_err(|_| Error::argument(format!("A position or length cannot be negative: {count}")))
}

fn left(text: &str, count: usize) -> &str {
    text.char_indices().nth(count).map_or(text, |(end, _)| &text[..end])
}

fn right(text: &str, count: usize) -> &str {
    text.char_indices().rev().take(count).last().map_or("", |(start, _)| &text[start..])
}

fn cut(args: &[Value], part: fn(&str, usize) -> &str) -> Result<Value> {
    args[0].as_str().map_or(Ok(Value::Null), |text| copy(part(text, count(&args[1])?)))
}

fn substring(args: &[Value]) -> Result<Value> {
    let Some(text) = args[0].as_str() else { return Ok(Value::Null) };
    let rest = &text[left(text, count(&args[1])?).len()..];
    copy(args.get(2).map(count).transpose()?.map_or(rest, |length| left(rest, length)))
}

fn replace(text: &str, search: &str, replacement: &str) -> Result<Value> {
    let growth = match replacement.len().saturating_sub(search.len()) {
        0 => 0,
        each => text.matches(search).count().saturating_mul(each),
    };
    Value::check_size(growth.saturating_add(text.len()))?;
    Ok(text.replace(search, replacement).into())
}
