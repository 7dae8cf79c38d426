//! `apoc.number`: numbers as people write them, by patterns such as `#,##0.00;(#,##0.00)`.

use retegraph_storage::{Excerpt, Result, Value};

use super::{Definition, define, failed, int_or, text_or, unsupported};
use crate::Type;
use crate::functions::string::text;

const STRING: Type = Type::STRING;
const MAX_PATTERN_BYTES: usize = 400;
const ROMAN: [(&str, i64); 13] = [
    ("M", 1000),
    ("CM", 900),
    ("D", 500),
    ("CD", 400),
    ("C", 100),
    ("XC", 90),
    ("L", 50),
    ("XL", 40),
    ("X", 10),
    ("IX", 9),
    ("V", 5),
    ("IV", 4),
    ("I", 1),
];

pub const FUNCTIONS: &[Definition] = &[
    define(
        "apoc.number.format(number, pattern?, language?)",
        "The number by a pattern, `#,##0.###` by default. Null for any other value.",
        &[Type::ANY, STRING, STRING],
        STRING,
        |args, _| Ok(Pattern::of(args)?.format(&args[0]).into()),
    ),
    define(
        "apoc.number.parseFloat(text, pattern?, language?)",
        "The number at the start of a text, or null.",
        &[STRING; 3],
        Type::FLOAT,
        |args, _| {
            let pattern = Pattern::of(args)?;
            Ok(pattern.plain_digits(text(&args[0])).and_then(|digits| pattern.to_float(&digits)).into())
        },
    ),
    define(
        "apoc.number.parseInt(text, pattern?, language?)",
        "The whole part of the number at the start of a text, or null.",
        &[STRING; 3],
        Type::INTEGER,
        |args, _| {
            let pattern = Pattern::of(args)?;
            let Some(digits) = pattern.plain_digits(text(&args[0])) else { return Ok(Value::Null) };
            let exact = digits
                .split('.')
                .next()
                .and_then(|whole| whole.parse::<i64>().ok())
                .filter(|_| !pattern.is_percentage());
            Ok(exact.or_else(|| Some(pattern.to_float(&digits)? as i64)).into())
        },
    ),
    define(
        "apoc.number.arabicToRoman(number)",
        "A number from 1 to 3999 in Roman numerals, or null.",
        &[Type::INTEGER],
        STRING,
        |args, _| {
            let Some(mut rest) = Some(int_or(args, 0, 0)).filter(|number| (1..4000).contains(number)) else {
                return Ok(Value::Null);
            };
            let mut roman = String::new();
            for (numeral, worth) in ROMAN {
                roman += &numeral.repeat((rest / worth) as usize);
                rest %= worth;
            }
            Ok(roman.into())
        },
    ),
    define(
        "apoc.number.romanToArabic(romanNumber)",
        "The number that Roman numerals stand for.",
        &[STRING],
        Type::INTEGER,
        |args, _| {
            let (mut rest, mut number) = (text(&args[0]), 0);
            for (numeral, worth) in ROMAN {
                while let Some(shorter) = rest.strip_prefix(numeral) {
                    (rest, number) = (shorter, number + worth);
                }
            }
            if rest.is_empty() {
                Ok(number.into())
            } else {
                Err(failed(format!("'{}' is no Roman number", Excerpt(text(&args[0])))))
            }
        },
    ),
];

#[derive(Clone, Copy)]
pub(super) struct Separators {
    groups: char,
    decimals: char,
}

impl Separators {
    pub fn of(language: &str) -> Result<Self> {
        let (groups, decimals) = match language {
            "" | "en" | "ja" | "ko" | "zh" => (',', '.'),
            "da" | "de" | "es" | "it" | "nl" | "pt" | "tr" => ('.', ','),
            "cs" | "fi" | "pl" | "ru" | "sv" => ('\u{a0}', ','),
            "fr" => ('\u{202f}', ','),
            other => return Err(unsupported("language", other)),
        };
        Ok(Self { groups, decimals })
    }

    /// For digits with or without a point. A `group_size` of 0 makes no groups.
    pub fn apply(self, digits: &str, group_size: usize) -> String {
        let (whole, mut text) = (digits.find('.').unwrap_or(digits.len()), String::new());
        for (at, digit) in digits.char_indices() {
            text.extend(
                (group_size > 0 && (1..whole).contains(&at) && (whole - at) % group_size == 0).then_some(self.groups),
            );
            text.push(if digit == '.' { self.decimals } else { digit });
        }
        text
    }
}

struct Pattern {
    /// The texts before and after the digits.
    positive: [String; 2],
    negative: [String; 2],
    least_whole_digits: usize,
    least_decimals: usize,
    most_decimals: usize,
    group_size: usize,
    separators: Separators,
}

impl Pattern {
    fn of(args: &[Value]) -> Result<Self> {
        let pattern = Some(text_or(args, 1, "")).filter(|pattern| !pattern.is_empty()).unwrap_or("#,##0.###");
        let refusal = || unsupported("pattern", pattern);
        if pattern.len() > MAX_PATTERN_BYTES {
            return Err(refusal());
        }
        let (positive, negative) =
            pattern.split_once(';').map_or((pattern, None), |(first, second)| (first, Some(second)));
        let (positive, digits) = split_affixes(positive).ok_or_else(refusal)?;
        let negative = match negative {
            Some(negative) => split_affixes(negative).ok_or_else(refusal)?.0,
            None => [format!("-{}", positive[0]), positive[1].clone()],
        };
        let (whole, decimals) = digits.split_once('.').unwrap_or((digits, ""));
        Ok(Self {
            positive,
            negative,
            least_whole_digits: whole.matches('0').count(),
            least_decimals: decimals.matches('0').count(),
            most_decimals: decimals.len(),
            group_size: whole.rsplit_once(',').map_or(0, |(_, last)| last.len()),
            separators: Separators::of(text_or(args, 2, ""))?,
        })
    }

    fn is_percentage(&self) -> bool {
        self.positive.iter().any(|affix| affix.contains('%'))
    }

    fn format(&self, number: &Value) -> Option<String> {
        let (float, factor) = (number.as_float()?, if self.is_percentage() { 100 } else { 1 });
        let digits = match number {
            Value::Int(int) => format!("{}.{}", i128::from(*int).abs() * factor, "0".repeat(self.most_decimals)),
            _ if !(float * factor as f64).is_finite() => return Some(number.to_string()),
            _ => format!("{:.*}", self.most_decimals, float.abs() * factor as f64),
        };
        let (whole, decimals) = digits.split_once('.').unwrap_or((&digits, ""));
        let decimals = &decimals[..decimals.trim_end_matches('0').len().max(self.least_decimals)];
        // Only a pattern such as `#.00` leaves out the zero before the point.
        let width = self.least_whole_digits.max(usize::from(self.least_decimals == 0));
        let digits = format!(
            "{:0>width$}{}{decimals}",
            whole.trim_start_matches('0'),
            if decimals.is_empty() { "" } else { "." }
        );
        let [before, after] = if float < 0.0 { &self.negative } else { &self.positive };
        Some(format!("{before}{}{after}", self.separators.apply(&digits, self.group_size)))
    }

    /// The number at the start of the text, as Rust reads it.
    fn plain_digits(&self, text: &str) -> Option<String> {
        let Separators { groups, decimals } = self.separators;
        let read = |[before, after]: &[String; 2], sign: &str| {
            let rest = text.strip_prefix(before.as_str())?;
            let is_of_number = |c: char| c.is_ascii_digit() || c == decimals || (c == groups && self.group_size > 0);
            let (number, rest) = rest.split_at(rest.find(|c| !is_of_number(c)).unwrap_or(rest.len()));
            let number = number.replace(groups, "");
            let parts: Vec<&str> = number.split(decimals).take(2).collect();
            (rest.starts_with(after.as_str()) && !parts.concat().is_empty())
                .then(|| format!("{sign}{}", parts.join(".")))
        };
        read(&self.negative, "-").filter(|_| self.negative != self.positive).or_else(|| read(&self.positive, ""))
    }

    fn to_float(&self, digits: &str) -> Option<f64> {
        digits.parse::<f64>().ok().map(|float| if self.is_percentage() { float / 100.0 } else { float })
    }
}

/// The texts around the digits, and the digits. `None` for an exponent.
fn split_affixes(pattern: &str) -> Option<([String; 2], &str)> {
    let is_of_digits = |c: char| matches!(c, '#' | '0' | ',' | '.');
    let mut is_quoted = false;
    let start = pattern.find(|c| {
        is_quoted ^= c == '\'';
        !is_quoted && is_of_digits(c)
    });
    let (before, rest) = pattern.split_at(start?);
    let (digits, after) = rest.split_at(rest.find(|c| !is_of_digits(c)).unwrap_or(rest.len()));
    (!after.starts_with("E0")).then(|| ([before, after].map(|affix| affix.replace('\'', "")), digits))
}
