//! String functions. Positions and lengths count code points.

use std::collections::HashSet;

use retegraph_storage::{Error, Result, Value};
use retegraph_syntax::ast::NormalForm;
use unicode_normalization::UnicodeNormalization;

use super::{Definition, define, excerpt, list, mismatch};
use crate::Type;

const STRING: Type = Type::STRING;
const INTEGER: Type = Type::INTEGER;

pub const FUNCTIONS: &[Definition] = &[
    define("toUpper", &[STRING], STRING, |args, _| upper(text(&args[0]))),
    define("upper", &[STRING], STRING, |args, _| upper(text(&args[0]))),
    define("toLower", &[STRING], STRING, |args, _| lower(text(&args[0]))),
    define("lower", &[STRING], STRING, |args, _| lower(text(&args[0]))),
    define("trim", &[STRING, STRING, STRING], STRING, |args, _| trim(args)).requiring(1),
    define("btrim", &[STRING, STRING], STRING, |args, _| Ok(text(&args[0]).trim_matches(trimmed(args.get(1))).into()))
        .requiring(1),
    define("ltrim", &[STRING, STRING], STRING, |args, _| {
        Ok(text(&args[0]).trim_start_matches(trimmed(args.get(1))).into())
    })
    .requiring(1),
    define("rtrim", &[STRING, STRING], STRING, |args, _| {
        Ok(text(&args[0]).trim_end_matches(trimmed(args.get(1))).into())
    })
    .requiring(1),
    define("left", &[STRING, INTEGER], STRING, |args, _| cut(args, left)).taking_nulls(),
    define("right", &[STRING, INTEGER], STRING, |args, _| cut(args, right)).taking_nulls(),
    define("substring", &[STRING, INTEGER, INTEGER], STRING, |args, _| substring(args)).requiring(2).taking_nulls(),
    define("replace", &[STRING, STRING, STRING], STRING, |args, _| {
        replace(text(&args[0]), text(&args[1]), text(&args[2]))
    }),
    define("split", &[STRING, STRING.or(STRING.list())], STRING.list(), |args, _| split(text(&args[0]), &args[1])),
    define("normalize", &[STRING, STRING], STRING, |args, _| {
        normalize(text(&args[0]), args.get(1).map_or("NFC", text))
    })
    .requiring(1),
    define("char_length", &[STRING], INTEGER, |args, _| Ok(text(&args[0]).chars().count().into())),
    define("character_length", &[STRING], INTEGER, |args, _| Ok(text(&args[0]).chars().count().into())),
];

/// An argument that `Function::call` has found to be a string.
pub fn text(argument: &Value) -> &str {
    argument.as_str().unwrap_or_default()
}

pub fn concatenate(left: &str, right: &str) -> Result<Value> {
    Value::check_size(left.len() + right.len())?;
    Ok([left, right].concat().into())
}

/// Measures `converted` only if `text` is so long that it might be too large.
fn check_conversion(text: &str, converted: impl Iterator<Item = char>) -> Result<()> {
    // The most by which a change of case or a normalization lengthens UTF-8.
    const MAX_GROWTH: usize = 11;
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
        "BOTH" => Ok(input.trim_matches(trimmed(characters)).into()),
        "LEADING" => Ok(input.trim_start_matches(trimmed(characters)).into()),
        "TRAILING" => Ok(input.trim_end_matches(trimmed(characters)).into()),
        _ => Err(Error::argument(format!("trim() takes 'LEADING', 'TRAILING' or 'BOTH', not '{}'", excerpt(side)))),
    }
}

/// What to trim: the given characters, or else whitespace.
fn trimmed(characters: Option<&Value>) -> impl Fn(char) -> bool {
    let chosen = characters.map(|characters| {
        // Not `collect`, which would reserve room for every repeat.
        text(characters).chars().fold(HashSet::new(), |mut set, c| {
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
    args[0].as_str().map_or(Ok(Value::Null), |text| Ok(part(text, count(&args[1])?).into()))
}

fn substring(args: &[Value]) -> Result<Value> {
    let Some(text) = args[0].as_str() else { return Ok(Value::Null) };
    let rest = &text[left(text, count(&args[1])?).len()..];
    Ok(args.get(2).map(count).transpose()?.map_or(rest, |length| left(rest, length)).into())
}

fn replace(text: &str, search: &str, replacement: &str) -> Result<Value> {
    if replacement.len() > search.len() {
        let growth = text.matches(search).count().saturating_mul(replacement.len() - search.len());
        Value::check_size(growth.saturating_add(text.len()))?;
    }
    Ok(text.replace(search, replacement).into())
}

fn split(original: &str, delimiter: &Value) -> Result<Value> {
    let delimiters = list::items(delimiter)?;
    if let Some(other) = delimiters.iter().find(|delimiter| delimiter.as_str().is_none()) {
        return if other.is_null() { Ok(Value::Null) } else { Err(mismatch("String", other)) };
    }
    match &*delimiters {
        _ if original.is_empty() || delimiters.is_empty() => pieces(original, || [original].into_iter()),
        all if all.iter().any(|one| text(one).is_empty()) => {
            let is_delimiter: HashSet<&str> = all.iter().map(text).collect();
            pieces(original, || original.matches(|_| true).filter(|piece| !is_delimiter.contains(piece)))
        }
        [only] => pieces(original, || original.split(text(only))),
        several => {
            let too_long = || Error::argument("The delimiters of split() are too long");
            if delimiter.size_in_bytes() > 1 << 20 {
                return Err(too_long());
            }
            let alternatives: Vec<String> = several.iter().map(|one| regex::escape(text(one))).collect();
            let any = regex::Regex::new(&alternatives.join("|")).map_err(|_| too_long())?;
            pieces(original, || any.split(original))
        }
    }
}

fn pieces<'a, I: Iterator<Item = &'a str>>(original: &str, split: impl Fn() -> I) -> Result<Value> {
    let size = |count: usize| count.saturating_mul(size_of::<Value>()).saturating_add(original.len());
    Value::check_size(size(original.len() + 1)).or_else(|_| Value::check_size(size(split().count())))?;
    Ok(split().collect())
}

fn normalize(text: &str, form: &str) -> Result<Value> {
    fn build(text: &str, normalized: impl Iterator<Item = char> + Clone) -> Result<Value> {
        check_conversion(text, normalized.clone())?;
        Ok(normalized.collect::<String>().into())
    }
    match form {
        "NFC" => build(text, text.nfc()),
        "NFD" => build(text, text.nfd()),
        "NFKC" => build(text, text.nfkc()),
        "NFKD" => build(text, text.nfkd()),
        _ => Err(Error::argument(format!("Unknown normal form '{}': use NFC, NFD, NFKC or NFKD", excerpt(form)))),
    }
}

pub fn is_normalized(text: &str, form: NormalForm) -> bool {
    match form {
        NormalForm::Nfc => unicode_normalization::is_nfc(text),
        NormalForm::Nfd => unicode_normalization::is_nfd(text),
        NormalForm::Nfkc => unicode_normalization::is_nfkc(text),
        NormalForm::Nfkd => unicode_normalization::is_nfkd(text),
    }
}
