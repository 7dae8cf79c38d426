//! The functions of `apoc.text` that build, convert and encode strings. Positions and lengths count code points.

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use retegraph_storage::{Excerpt, Result, Value};
use unicode_normalization::UnicodeNormalization;

use super::format::format;
use super::{Definition, Output, count_at, define, failed, int_or, items, list_of, reserve, text_or};
use crate::Type;
use crate::budget::Budget;
use crate::functions::string::text;
use crate::functions::{Environment, Volatility};

const STRING: Type = Type::STRING;
const INTEGER: Type = Type::INTEGER;
/// The most by which a conversion lengthens UTF-8.
const MAX_GROWTH: usize = 3;

const ANY_PADDING: GeneralPurposeConfig =
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);
const BASE64: GeneralPurpose = GeneralPurpose::new(&base64::alphabet::STANDARD, ANY_PADDING);
const BASE64_URL: GeneralPurpose = GeneralPurpose::new(&base64::alphabet::URL_SAFE, ANY_PADDING);

macro_rules! conversion {
    ($name:literal, $description:literal, $convert:expr) => {
        define(concat!("apoc.text.", $name, "(text)"), $description, &[STRING], STRING, |args, env| {
            converted(args, env, $convert)
        })
    };
}

pub const FUNCTIONS: &[Definition] = &[
    define(
        "apoc.text.join(texts, delimiter)",
        "The items with the delimiter between them.",
        &[Type::LIST, STRING],
        STRING,
        |args, env| {
            let mut output = Output::default();
            output.push_all(["", text(&args[1]), ""], &items(&args[0])?, &mut env.budget, Output::push_value)?;
            Ok(output.into())
        },
    ),
    define(
        "apoc.text.format(text, params, language?)",
        "The text with values in place of `%s`, `%d`, `%.2f` and their kin.",
        &[STRING, Type::LIST, STRING],
        STRING,
        |args, env| format(text(&args[0]), &items(&args[1])?, text_or(args, 2, "en"), &mut env.budget).map(Value::from),
    ),
    define("apoc.text.repeat(item, count)", "The text so many times.", &[STRING, INTEGER], STRING, |args, env| {
        let mut output = Output::default();
        output.repeat(text(&args[0]), count_at(args, 1).unwrap_or(0), &mut env.budget).map(|()| output.into())
    }),
    define(
        "apoc.text.lpad(text, count, delimiter?)",
        "The text filled up to a length at its start.",
        &[STRING, INTEGER, STRING],
        STRING,
        |args, env| Ok((padding(args, &mut env.budget)? + text(&args[0])).into()),
    ),
    define(
        "apoc.text.rpad(text, count, delimiter?)",
        "The text filled up to a length at its end.",
        &[STRING, INTEGER, STRING],
        STRING,
        |args, env| Ok([text(&args[0]), &padding(args, &mut env.budget)?].concat().into()),
    ),
    define(
        "apoc.text.slug(text, delimiter?)",
        "The text with `-`, or the delimiter, for each run of other characters than those of words.",
        &[STRING, STRING],
        STRING,
        |args, env| {
            let (mut output, mut is_in_gap) = (Output::default(), false);
            for character in text(&args[0]).trim().matches(|_| true) {
                let is_of_word = character.starts_with(|c: char| c.is_alphanumeric() || c == '_');
                if is_of_word || !is_in_gap {
                    output.push(if is_of_word { character } else { text_or(args, 1, "-") }, &mut env.budget)?;
                }
                is_in_gap = !is_of_word;
            }
            Ok(output.into())
        },
    ),
    conversion!("capitalize", "The text with its first letter in upper case.", capitalized),
    conversion!("decapitalize", "The text with its first letter in lower case.", decapitalized),
    conversion!("capitalizeAll", "The text with the first letter of each word in upper case.", |text| text
        .split_inclusive(' ')
        .map(capitalized)
        .collect()),
    conversion!("decapitalizeAll", "The text with the first letter of each word in lower case.", |text| text
        .split_inclusive(' ')
        .map(decapitalized)
        .collect()),
    conversion!("swapCase", "The text with upper and lower case swapped.", |text| {
        text.matches(|_| true)
            .map(|c| if c.starts_with(char::is_uppercase) { c.to_lowercase() } else { c.to_uppercase() })
            .collect()
    }),
    conversion!("camelCase", "The words as in `fooBar`.", |text| decapitalized(&upper_camel_case(text))),
    conversion!("upperCamelCase", "The words as in `FooBar`.", upper_camel_case),
    conversion!("snakeCase", "The words as in `foo-bar`.", |text| separated(text, '-').to_lowercase()),
    conversion!("toUpperCase", "The words as in `FOO_BAR`.", |text| separated(text, '_').to_uppercase()),
    conversion!("clean", "The letters and digits, in lower case and without accents.", cleaned),
    conversion!("base64Encode", "The text in Base64.", |text| BASE64.encode(text)),
    conversion!("base64UrlEncode", "The text in the Base64 of URLs.", |text| BASE64_URL.encode(text)),
    conversion!("urlencode", "The text as a value in a URL's query.", |text| form_urlencoded::byte_serialize(
        text.as_bytes()
    )
    .collect()),
    conversion!("urldecode", "The text of a value in a URL's query.", |text| {
        percent_encoding::percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy().into_owned()
    }),
    define("apoc.text.base64Decode(text)", "The text that Base64 stands for.", &[STRING], STRING, |args, env| {
        decoded(args, env, &BASE64)
    }),
    define(
        "apoc.text.base64UrlDecode(text)",
        "The text that the Base64 of URLs stands for.",
        &[STRING],
        STRING,
        |args, env| decoded(args, env, &BASE64_URL),
    ),
    define(
        "apoc.text.compareCleaned(text1, text2)",
        "Whether `apoc.text.clean` makes the two equal.",
        &[STRING; 2],
        Type::BOOLEAN,
        |args, env| {
            Ok((!args.contains(&Value::Null) && converted(args, env, cleaned)? == converted(&args[1..], env, cleaned)?)
                .into())
        },
    )
    .taking_nulls(),
    define("apoc.text.byteCount(text)", "The number of bytes in UTF-8.", &[STRING], INTEGER, |args, _| {
        Ok(text(&args[0]).len().into())
    }),
    define("apoc.text.bytes(text)", "The bytes in UTF-8.", &[STRING], INTEGER.list(), |args, env| {
        list_of(text(&args[0]).bytes().map(i64::from), &mut env.budget)
    }),
    define("apoc.text.charAt(text, index)", "The code point at a position.", &[STRING, INTEGER], INTEGER, |args, _| {
        Ok(code_at(args).into())
    }),
    define(
        "apoc.text.hexCharAt(text, index)",
        "The code point at a position, in hexadecimal digits.",
        &[STRING, INTEGER],
        STRING,
        |args, _| Ok(code_at(args).map(hex).into()),
    ),
    define(
        "apoc.text.hexValue(value)",
        "The integer in 4, 8 or 16 hexadecimal digits.",
        &[INTEGER],
        STRING,
        |args, _| Ok(hex(int_or(args, 0, 0)).into()),
    ),
    define("apoc.text.code(codepoint)", "The character with this code point.", &[INTEGER], STRING, |args, _| {
        Ok(u32::try_from(int_or(args, 0, -1)).ok().and_then(char::from_u32).map(String::from).into())
    }),
    define(
        "apoc.text.random(length, valid?)",
        "A random text of the given characters and ranges, `A-Za-z0-9` by default.",
        &[INTEGER, STRING],
        STRING,
        |args, env| random(count_at(args, 0).unwrap_or(0), text_or(args, 1, "A-Za-z0-9"), &mut env.budget),
    )
    .volatile(Volatility::Random),
];

fn converted(args: &[Value], env: &mut Environment, convert: fn(&str) -> String) -> Result<Value> {
    reserve(text(&args[0]).len() * MAX_GROWTH, &mut env.budget).map(|()| convert(text(&args[0])).into())
}

fn decoded(args: &[Value], env: &mut Environment, engine: &GeneralPurpose) -> Result<Value> {
    let encoded = text(&args[0]);
    reserve(encoded.len() * MAX_GROWTH, &mut env.budget)?;
    let bytes =
        engine.decode(encoded).map_err(|cause| failed(format!("'{}' is not Base64: {cause}", Excerpt(encoded))))?;
    Ok(String::from_utf8_lossy(&bytes).as_ref().into())
}

fn padding(args: &[Value], budget: &mut Budget) -> Result<String> {
    let missing = count_at(args, 1).unwrap_or(0).saturating_sub(text(&args[0]).chars().count());
    let mut output = Output::default();
    output.repeat(text_or(args, 2, " ").matches(|_| true).next().unwrap_or(" "), missing, budget).map(|()| output.0)
}

fn capitalized(text: &str) -> String {
    let mut characters = text.chars();
    characters.next().into_iter().flat_map(char::to_uppercase).chain(characters).collect()
}

fn decapitalized(text: &str) -> String {
    let mut characters = text.chars();
    characters.next().into_iter().flat_map(char::to_lowercase).chain(characters).collect()
}

fn upper_camel_case(text: &str) -> String {
    text.split(|c: char| !c.is_alphanumeric()).map(|word| capitalized(&word.to_lowercase())).collect()
}

/// A word also ends where an upper-case letter follows another kind.
fn separated(text: &str, separator: char) -> String {
    let (mut words, mut last) = (String::new(), ' ');
    for character in text.chars() {
        if character.is_alphanumeric() {
            let starts_word = !last.is_alphanumeric() || (character.is_uppercase() && !last.is_uppercase());
            words.extend((starts_word && !words.is_empty()).then_some(separator));
            words.push(character);
        }
        last = character;
    }
    words
}

fn cleaned(text: &str) -> String {
    let mut clean = String::new();
    for character in text.chars().flat_map(char::to_lowercase) {
        match character {
            'ä' => clean.push_str("ae"),
            'ö' => clean.push_str("oe"),
            'ü' => clean.push_str("ue"),
            'ß' => clean.push_str("ss"),
            _ => clean.extend([character].into_iter().nfd().filter(|part| part.is_alphanumeric())),
        }
    }
    clean
}

fn code_at(args: &[Value]) -> Option<i64> {
    text(&args[0]).chars().nth(count_at(args, 1)?).map(|character| u32::from(character).into())
}

fn hex(value: i64) -> String {
    let digits = [4, 8].into_iter().find(|digits| value >> (4 * digits) == 0).unwrap_or(16_usize);
    format!("{value:0digits$X}")
}

fn random(length: usize, valid: &str, budget: &mut Budget) -> Result<Value> {
    reserve(length.saturating_add(valid.len() * size_of::<Value>()), budget)?;
    // Each range, with the number of characters up to its end.
    let (characters, mut ranges, mut total) = (valid.chars().collect::<Vec<_>>(), Vec::new(), 0);
    let mut rest = &characters[..];
    while let [first, ..] = *rest {
        let (last, taken) = match *rest {
            [_, '-', last, ..] if first <= last => (last, 3),
            _ => (first, 1),
        };
        total += u64::from(last) - u64::from(first) + 1;
        ranges.push((first..=last, total));
        rest = &rest[taken..];
    }
    if ranges.is_empty() {
        return Err(failed("There are no characters to choose from"));
    }
    let mut output = Output::default();
    for _ in 0..length {
        let drawn = fastrand::u64(..total);
        let range = ranges[ranges.partition_point(|range| range.1 <= drawn)].0.clone();
        output.push(fastrand::char(range).encode_utf8(&mut [0; 4]), budget)?;
    }
    Ok(output.into())
}
