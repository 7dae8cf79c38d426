//! Java's patterns for dates and times, such as `yyyy-MM-dd HH:mm`, and how a value is written by one. Names are English.

use retegraph_storage::{Duration, Excerpt, Result};

use super::zone::Zone;
use super::{Parts, SECOND, calendar};
use crate::functions::apoc::failed;

const MAX_PATTERN_BYTES: usize = 256;
const LETTERS: &str = "yuYQqMLwdDEeaHkKhmsSnAXxZzV";
/// For the named patterns alone: a fraction with its point and no needless digit, and a zone's name.
const OWN_LETTERS: &str = "fR";

pub(super) const MONTHS: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];
pub(super) const DAYS: [&str; 7] = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];

const NAMED: &[(&str, &str)] = &[
    ("basic_date", "yyyyMMdd"),
    ("basic_date_time", "yyyyMMdd'T'HHmmss.SSSZ"),
    ("basic_date_time_no_millis", "yyyyMMdd'T'HHmmssZ"),
    ("basic_iso_date", "yyyyMMdd[XX]"),
    ("basic_time", "HHmmss.SSSZ"),
    ("date", "yyyy-MM-dd"),
    ("date_hour", "yyyy-MM-dd'T'HH"),
    ("date_hour_minute", "yyyy-MM-dd'T'HH:mm"),
    ("date_hour_minute_second", "yyyy-MM-dd'T'HH:mm:ss"),
    ("date_hour_minute_second_fraction", "yyyy-MM-dd'T'HH:mm:ss.SSS"),
    ("date_hour_minute_second_millis", "yyyy-MM-dd'T'HH:mm:ss.SSS"),
    ("date_time", "yyyy-MM-dd'T'HH:mm:ss.SSSZ"),
    ("date_time_no_millis", "yyyy-MM-dd'T'HH:mm:ssZ"),
    ("hour", "HH"),
    ("hour_minute", "HH:mm"),
    ("hour_minute_second", "HH:mm:ss"),
    ("hour_minute_second_fraction", "HH:mm:ss.SSS"),
    ("hour_minute_second_millis", "HH:mm:ss.SSS"),
    ("iso_date", "yyyy-MM-dd[XXXXX]"),
    ("iso_date_time", "yyyy-MM-dd'T'HH:mm[:ss[f]][XXXXX['['R']']]"),
    ("iso_instant", "yyyy-MM-dd'T'HH:mm:ss[f]XXXXX"),
    ("iso_local_date", "yyyy-MM-dd"),
    ("iso_local_date_time", "yyyy-MM-dd'T'HH:mm[:ss[f]]"),
    ("iso_local_time", "HH:mm[:ss[f]]"),
    ("iso_offset_date", "yyyy-MM-ddXXXXX"),
    ("iso_offset_date_time", "yyyy-MM-dd'T'HH:mm[:ss[f]]XXXXX"),
    ("iso_offset_time", "HH:mm[:ss[f]]XXXXX"),
    ("iso_ordinal_date", "yyyy-DDD[XXXXX]"),
    ("iso_time", "HH:mm[:ss[f]][XXXXX]"),
    ("iso_week_date", "YYYY-'W'ww-e[XXXXX]"),
    ("iso_zoned_date_time", "yyyy-MM-dd'T'HH:mm[:ss[f]]XXXXX['['R']']"),
    ("ordinal_date", "yyyy-DDD"),
    ("time", "HH:mm:ss.SSSZ"),
    ("time_no_millis", "HH:mm:ssZ"),
    ("year", "yyyy"),
    ("year_month", "yyyy-MM"),
    ("year_month_day", "yyyy-MM-dd"),
];

/// Java has two.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Dialect {
    /// `SimpleDateFormat`: `S` counts milliseconds, `u` is the day of the week, and text may follow what is read.
    Simple,
    /// `DateTimeFormatter`: `S` is a fraction, `u` the year, and `[…]` is optional.
    Modern,
}

pub(super) enum Token {
    Literal(char),
    /// A letter, and how often it stands.
    Field(char, usize),
    Optional(Vec<Token>),
}

pub(super) struct Pattern<'a> {
    pub text: &'a str,
    pub tokens: Vec<Token>,
    pub dialect: Dialect,
}

impl<'a> Pattern<'a> {
    /// From a pattern, or from the name of one.
    pub fn new(text: &'a str, dialect: Dialect) -> Result<Self> {
        let refusal = |cause: String| failed(format!("The pattern '{}' {cause}", Excerpt(text)));
        if text.len() > MAX_PATTERN_BYTES {
            return Err(refusal(format!("is longer than {MAX_PATTERN_BYTES} bytes")));
        }
        let named = NAMED.iter().find(|named| named.0.eq_ignore_ascii_case(text.trim_start_matches("strict_")));
        let (source, dialect) = named.map_or((text, dialect), |named| (named.1, Dialect::Modern));
        let (mut tokens, mut outer) = (Vec::new(), Vec::new());
        let (mut characters, mut is_quoted) = (source.chars().peekable(), false);
        while let Some(character) = characters.next() {
            match character {
                '\'' if characters.next_if_eq(&'\'').is_some() => tokens.push(Token::Literal('\'')),
                '\'' => is_quoted = !is_quoted,
                _ if is_quoted => tokens.push(Token::Literal(character)),
                '[' if dialect == Dialect::Modern => outer.push(std::mem::take(&mut tokens)),
                ']' if dialect == Dialect::Modern => {
                    let before = outer.pop().ok_or_else(|| refusal("has a ] without a [".into()))?;
                    let section = std::mem::replace(&mut tokens, before);
                    tokens.push(Token::Optional(section));
                }
                _ if !character.is_ascii_alphabetic() => tokens.push(Token::Literal(character)),
                letter if LETTERS.contains(letter) || (named.is_some() && OWN_LETTERS.contains(letter)) => {
                    let count = 1 + std::iter::from_fn(|| characters.next_if_eq(&letter)).count();
                    let letter = match (letter, dialect) {
                        ('u', Dialect::Simple) => 'e',
                        ('u', Dialect::Modern) => 'y',
                        ('Y', _) if !source.contains('w') => 'y',
                        ('L', _) => 'M',
                        ('q', _) => 'Q',
                        _ => letter,
                    };
                    tokens.push(Token::Field(letter, count));
                }
                letter => {
                    return Err(refusal(format!("has the unknown letter {letter}. Put plain text in single quotes")));
                }
            }
        }
        if is_quoted || !outer.is_empty() {
            return Err(refusal("has a quote or a [ that is not closed".into()));
        }
        Ok(Self { text, tokens, dialect })
    }

    pub fn format(&self, parts: Parts) -> Result<String> {
        let is_in_utc = self.text.eq_ignore_ascii_case("iso_instant") && parts.kind.has_zone();
        let parts = if is_in_utc { Parts::at(parts.epoch_nanos(), Zone::UTC)? } else { parts };
        self.write(&format!("{:?}", parts.kind), &|letter, count| self.field(parts, letter, count))
    }

    pub fn format_duration(&self, duration: Duration) -> Result<String> {
        let Duration { months, days, seconds, nanos } = duration;
        self.write("Duration", &|letter, count| {
            let number = match letter {
                'y' | 'Y' => months / 12,
                'Q' => months / 3 % 4,
                'M' => months % 12,
                'w' => days / 7,
                'd' | 'D' => days,
                'H' | 'h' | 'K' | 'k' => seconds / 3600,
                'm' => seconds / 60 % 60,
                's' => seconds % 60,
                _ => return self.fraction(nanos.into(), letter, count),
            };
            Some(format!("{number:0count$}"))
        })
    }

    fn write(&self, type_name: &str, field: &dyn Fn(char, usize) -> Option<String>) -> Result<String> {
        write(&self.tokens, field).map_err(|letter| {
            failed(format!("A {type_name} has no field for the {letter} in the pattern '{}'", self.text))
        })
    }

    /// `None` if the value has no such field.
    fn field(&self, parts: Parts, letter: char, count: usize) -> Option<String> {
        match letter {
            'y' | 'Y' | 'Q' | 'M' | 'w' | 'd' | 'D' | 'E' | 'e' => {
                parts.kind.has_date().then(|| date_field(parts, letter, count))
            }
            'X' | 'x' | 'Z' | 'z' | 'V' | 'R' => zone_field(parts, letter, count).filter(|_| parts.kind.has_zone()),
            _ if !parts.kind.has_time() => None,
            _ => time_field(parts.time.nanos, letter, count)
                .or_else(|| self.fraction(parts.time.nanos % SECOND, letter, count)),
        }
    }

    fn fraction(&self, nanos: i64, letter: char, count: usize) -> Option<String> {
        Some(match letter {
            'S' if self.dialect == Dialect::Simple => format!("{:0count$}", nanos / 1_000_000),
            'S' => format!("{:0<count$.count$}", format!("{nanos:09}")),
            'n' => format!("{nanos:0count$}"),
            'f' if nanos > 0 => format!(".{nanos:09}").trim_end_matches('0').into(),
            _ => return None,
        })
    }
}

/// The error is the letter of a field that is missing.
fn write(tokens: &[Token], field: &dyn Fn(char, usize) -> Option<String>) -> std::result::Result<String, char> {
    let mut text = String::new();
    for token in tokens {
        match token {
            Token::Literal(character) => text.push(*character),
            Token::Field(letter, count) => text += &field(*letter, *count).ok_or(*letter)?,
            Token::Optional(section) => text += &write(section, field).unwrap_or_default(),
        }
    }
    Ok(text)
}

fn date_field(Parts { date, .. }: Parts, letter: char, count: usize) -> String {
    let (year, month, day) = calendar::civil(date);
    let name =
        |names: &[&str], number: i64| names[number as usize - 1].chars().take(if count > 3 { 9 } else { 3 }).collect();
    let number = match letter {
        'M' if count >= 3 => return name(&MONTHS, month),
        'E' => return name(&DAYS, calendar::day_of_week(date)),
        'Q' if count >= 3 => return format!("Q{}", calendar::quarter(date)),
        'y' | 'Y' => {
            let year = if letter == 'y' { year } else { calendar::week(date).0 };
            return match year {
                _ if count == 2 => format!("{:02}", year.rem_euclid(100)),
                ..0 => format!("-{:0count$}", -year),
                10_000.. if count == 4 => format!("+{year}"),
                _ => format!("{year:0count$}"),
            };
        }
        'Q' => calendar::quarter(date),
        'M' => month,
        'w' => calendar::week(date).1,
        'd' => day,
        'D' => calendar::ordinal_day(date),
        _ => calendar::day_of_week(date),
    };
    format!("{number:0count$}")
}

fn time_field(nanos: i64, letter: char, count: usize) -> Option<String> {
    let (hour, seconds) = (nanos / SECOND / 3600, nanos / SECOND);
    let number = match letter {
        'a' => return Some(if hour < 12 { "AM" } else { "PM" }.into()),
        'H' => hour,
        'k' => (hour + 23) % 24 + 1,
        'K' => hour % 12,
        'h' => (hour + 11) % 12 + 1,
        'm' => seconds / 60 % 60,
        's' => seconds % 60,
        'A' => nanos / 1_000_000,
        _ => return None,
    };
    Some(format!("{number:0count$}"))
}

fn zone_field(Parts { zone, offset_seconds, .. }: Parts, letter: char, count: usize) -> Option<String> {
    let (sign, size) = (if offset_seconds < 0 { '-' } else { '+' }, offset_seconds.abs());
    let (hours, minutes, seconds) = (size / 3600, size / 60 % 60, size % 60);
    Some(match (letter, count, zone.name()) {
        ('z' | 'V' | 'R', _, Some(name)) => name.to_string(),
        ('R', ..) => return None,
        ('z', ..) if size == 0 => "UTC".into(),
        ('X' | 'V', ..) | ('Z', 5, _) if size == 0 => "Z".into(),
        ('X' | 'x', 1, _) if minutes == 0 => format!("{sign}{hours:02}"),
        ('X' | 'x', 1 | 2 | 4, _) | ('Z', ..=4, _) => format!("{sign}{hours:02}{minutes:02}"),
        (_, 5, _) if seconds > 0 => format!("{sign}{hours:02}:{minutes:02}:{seconds:02}"),
        _ => format!("{sign}{hours:02}:{minutes:02}"),
    })
}
