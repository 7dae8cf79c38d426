//! The functions of `apoc.text` that search in a text, or compare two.

use std::ops::ControlFlow::{Break, Continue};

use retegraph_storage::{Excerpt, Result, Text, Value};

use super::{Definition, Items, Output, count_at, define, failed, list_of};
use crate::Type;
use crate::functions::Environment;
use crate::functions::regex::{Found, Task};
use crate::functions::string::text;

const STRING: Type = Type::STRING;
const INTEGER: Type = Type::INTEGER;
/// A comparison takes the product of the two lengths, and cannot be stopped.
const MAX_COMPARED_PAIRS: usize = 100_000_000;

pub const FUNCTIONS: &[Definition] = &[
    define(
        "apoc.text.replace(text, regex, replacement)",
        "The text with each match replaced. `$1` stands for a group.",
        &[STRING; 3],
        STRING,
        replace,
    ),
    define(
        "apoc.text.regreplace(text, regex, replacement)",
        "The text with each match replaced. `$1` stands for a group.",
        &[STRING; 3],
        STRING,
        replace,
    ),
    define(
        "apoc.text.split(text, regex, limit?)",
        "The parts between the matches. Without a limit, empty ones at the end are dropped.",
        &[STRING, STRING, INTEGER],
        STRING.list(),
        split,
    ),
    define(
        "apoc.text.regexGroups(text, regex)",
        "For each match, a list of it and its groups.",
        &[STRING; 2],
        Type::LIST.list(),
        groups,
    )
    .taking_nulls(),
    define(
        "apoc.text.indexOf(text, lookup, from?, to?)",
        "The first position of a text, or -1.",
        &[STRING, STRING, INTEGER, INTEGER],
        INTEGER,
        |args, _| Ok(positions(args).next().map_or(Value::Int(-1), Value::from)),
    ),
    define(
        "apoc.text.indexesOf(text, lookup, from?, to?)",
        "Each position of a text.",
        &[STRING, STRING, INTEGER, INTEGER],
        INTEGER.list(),
        |args, env| {
            let mut found = Items::default();
            for position in positions(args) {
                env.budget.spend_bytes(text(&args[1]).len())?;
                found.push(position.into(), &mut env.budget)?;
            }
            Ok(found.into())
        },
    ),
    define(
        "apoc.text.distance(text1, text2)",
        "The fewest edits that turn one text into the other.",
        &[STRING; 2],
        INTEGER,
        |args, env| compared(args, env, strsim::levenshtein).map(Value::from),
    ),
    define(
        "apoc.text.levenshteinDistance(text1, text2)",
        "The fewest edits that turn one text into the other.",
        &[STRING; 2],
        INTEGER,
        |args, env| compared(args, env, strsim::levenshtein).map(Value::from),
    ),
    define(
        "apoc.text.levenshteinSimilarity(text1, text2)",
        "The share of the longer text that needs no edit.",
        &[STRING; 2],
        Type::FLOAT,
        |args, env| {
            let (edits, length) = (
                compared(args, env, strsim::levenshtein)?,
                text(&args[0]).chars().count().max(text(&args[1]).chars().count()),
            );
            Ok(if length == 0 { 1.0 } else { (length - edits) as f64 / length as f64 }.into())
        },
    ),
    define(
        "apoc.text.fuzzyMatch(text1, text2)",
        "Whether the texts differ by no edit, or by one from 3 characters on, or by two from 5 on.",
        &[STRING; 2],
        Type::BOOLEAN,
        |args, env| {
            let allowed = text(&args[0]).chars().take(5).count().saturating_sub(1) / 2;
            Ok((compared(args, env, strsim::levenshtein)? <= allowed).into())
        },
    ),
    define(
        "apoc.text.hammingDistance(text1, text2)",
        "The number of positions at which two texts of one length differ.",
        &[STRING; 2],
        INTEGER,
        |args, _| {
            strsim::hamming(text(&args[0]), text(&args[1]))
                .map(Value::from)
                .map_err(|_| failed("The texts must have the same length"))
        },
    ),
    define(
        "apoc.text.jaroWinklerDistance(text1, text2)",
        "The Jaro-Winkler distance, which is 0 for equal texts.",
        &[STRING; 2],
        Type::FLOAT,
        |args, env| Ok((1.0 - compared(args, env, strsim::jaro_winkler)?).into()),
    ),
    define(
        "apoc.text.sorensenDiceSimilarity(text1, text2, languageTag?)",
        "The share of the words' pairs of letters that both texts have, whatever their case.",
        &[STRING; 3],
        Type::FLOAT,
        dice_similarity,
    ),
];

fn compared<T>(args: &[Value], env: &mut Environment, compare: fn(&str, &str) -> T) -> Result<T> {
    let (first, second) = (text(&args[0]), text(&args[1]));
    let pairs = (first.len() + 1).saturating_mul(second.len() + 1);
    if pairs > MAX_COMPARED_PAIRS {
        return Err(failed(format!(
            "The texts are too long: the product of their lengths may be {MAX_COMPARED_PAIRS}"
        )));
    }
    Value::check_size(first.len().max(second.len()) * size_of::<usize>())?;
    env.budget.spend_bytes(pairs).map(|()| compare(first, second))
}

fn dice_similarity(args: &[Value], env: &mut Environment) -> Result<Value> {
    let (mut balances, mut total) = (foldhash::HashMap::<[char; 2], i64>::default(), 0);
    for (side, sign) in [(&args[0], 1), (&args[1], -1)] {
        let mut last = ' ';
        for character in text(side).chars().flat_map(char::to_uppercase) {
            env.budget.spend(1)?;
            if !last.is_whitespace() && !character.is_whitespace() {
                *balances.entry([last, character]).or_default() += sign;
                total += 1;
            }
            last = character;
        }
    }
    let unmatched: i64 = balances.values().map(|balance| balance.abs()).sum();
    Ok(if total == 0 { f64::from(args[0] == args[1]) } else { (total - unmatched) as f64 / total as f64 }.into())
}

/// Occurrences may overlap.
fn positions(args: &[Value]) -> impl Iterator<Item = usize> {
    let (whole, lookup, first) = (text(&args[0]), text(&args[1]), count_at(args, 2).unwrap_or(0));
    let start = whole.char_indices().nth(first).map_or(whole.len(), |(at, _)| at);
    let mut rest = Some((&whole[start..], whole[..start].chars().count()));
    let found = std::iter::from_fn(move || {
        let (text, position) = rest?;
        let (before, from_match) = text.split_at(text.find(lookup)?);
        let (position, mut characters) = (position + before.chars().count(), from_match.chars());
        rest = characters.next().map(|_| (characters.as_str(), position + 1));
        Some(position)
    });
    let end = count_at(args, 3).unwrap_or(usize::MAX);
    found.take_while(move |position| *position < end)
}

fn pattern(args: &[Value]) -> Text {
    if let Value::String(pattern) = &args[1] { pattern.clone() } else { Text::new() }
}

fn split(args: &[Value], env: &mut Environment) -> Result<Value> {
    let (whole, limit) = (text(&args[0]), super::int_or(args, 2, 0));
    let (mut parts, mut start) = (Items::default(), 0);
    env.patterns.find_all(&pattern(args), Task::Find, whole, &mut env.budget, &mut |found, budget| {
        if parts.items.len() as i64 + 1 == limit {
            return Ok(Break(()));
        }
        if found.range.end > 0 {
            parts.push(whole[start..found.range.start].into(), budget)?;
            start = found.range.end;
        }
        Ok(Continue(()))
    })?;
    parts.push(whole[start..].into(), &mut env.budget)?;
    while limit == 0 && start > 0 && parts.items.pop_if(|part| text(part).is_empty()).is_some() {}
    Ok(parts.into())
}

fn groups(args: &[Value], env: &mut Environment) -> Result<Value> {
    let mut all = Items::default();
    if !args.contains(&Value::Null) {
        env.patterns.find_all(
            &pattern(args),
            Task::Capture,
            text(&args[0]),
            &mut env.budget,
            &mut |found, budget| {
                let groups = list_of((0..=found.groups).map(|group| found.group(group)), budget)?;
                all.push(groups, budget).map(Continue)
            },
        )?;
    }
    Ok(all.into())
}

fn replace(args: &[Value], env: &mut Environment) -> Result<Value> {
    let (whole, replacement) = (text(&args[0]), text(&args[2]));
    let task = if replacement.contains('$') { Task::Capture } else { Task::Find };
    let (mut output, mut start) = (Output::default(), 0);
    env.patterns.find_all(&pattern(args), task, whole, &mut env.budget, &mut |found, budget| {
        output.push(&whole[start..found.range.start], budget)?;
        start = found.range.end;
        let mut rest = replacement;
        while !rest.is_empty() {
            let piece;
            (piece, rest) = next_piece(rest, found).ok_or_else(|| {
                failed(format!(
                    "In the replacement '{}', a $ must be followed by a group's number, and a \\ by a character",
                    Excerpt(replacement)
                ))
            })?;
            output.push(piece, budget)?;
        }
        Ok(Continue(()))
    })?;
    output.push(&whole[start..], &mut env.budget).map(|()| output.into())
}

/// What the start of a replacement stands for, and its rest.
fn next_piece<'a>(replacement: &'a str, found: &Found<'a>) -> Option<(&'a str, &'a str)> {
    if let Some(escaped) = replacement.strip_prefix('\\') {
        return Some(escaped.split_at(escaped.chars().next()?.len_utf8()));
    }
    let Some(number) = replacement.strip_prefix('$') else {
        return Some(replacement.split_at(replacement.find(['\\', '$']).unwrap_or(replacement.len())));
    };
    // As many digits as name a group.
    let group_of =
        |digits: usize| Some((number[..digits].parse().ok().filter(|group| *group <= found.groups)?, digits));
    let (group, digits) =
        (1..=number.bytes().take(5).take_while(u8::is_ascii_digit).count()).rev().find_map(group_of)?;
    Some((found.group(group).unwrap_or(""), &number[digits..]))
}
