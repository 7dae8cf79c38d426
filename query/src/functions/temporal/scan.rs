//! Reads a date or time by a [`Pattern`].

use retegraph_storage::{Excerpt, LocalTime, Result};

use super::pattern::{DAYS, Dialect, MONTHS, Pattern, Token};
use super::zone::Zone;
use super::{Kind, Parts, SECOND, calendar, parse, within};
use crate::functions::apoc::failed;

const MAX_DIGITS: usize = 9;

/// What a text has said.
#[derive(Clone, Copy, Default)]
pub(super) struct Fields {
    pub year: Option<i64>,
    pub month: Option<i64>,
    pub day: Option<i64>,
    ordinal_day: Option<i64>,
    week: Option<i64>,
    day_of_week: Option<i64>,
    pub hour: Option<i64>,
    is_afternoon: bool,
    pub minute: Option<i64>,
    pub second: Option<i64>,
    nanos: i64,
    offset_seconds: Option<i32>,
    pub zone: Option<Zone>,
}

impl Pattern<'_> {
    pub fn scan(&self, text: &str) -> Result<Fields> {
        let mut fields = Fields::default();
        match fields.read_all(&self.tokens, text, self.dialect) {
            Some(rest) if rest.is_empty() || self.dialect == Dialect::Simple => {
                fields.hour = fields.hour.map(|hour| if fields.is_afternoon && hour < 12 { hour + 12 } else { hour });
                Ok(fields)
            }
            _ => Err(failed(format!("The text '{}' does not fit the pattern '{}'", Excerpt(text), self.text))),
        }
    }
}

impl Fields {
    /// `zone` is for a text that names none.
    pub fn resolve(self, zone: Zone) -> Result<Parts> {
        let year = self.year.unwrap_or(1970);
        let date = match (self.ordinal_day, self.week.filter(|_| self.month.is_none())) {
            (Some(day), _) => calendar::from_ordinal(year, day)?,
            (None, Some(week)) => calendar::from_week(year, week, self.day_of_week.unwrap_or(1))?,
            (None, None) => calendar::from_month(year, self.month.unwrap_or(1), self.day.unwrap_or(1))?,
        };
        let seconds = 3600 * within("hour", self.hour.unwrap_or(0), 0..=23)?
            + 60 * within("minute", self.minute.unwrap_or(0), 0..=59)?
            + within("second", self.second.unwrap_or(0), 0..=59)?;
        let time = LocalTime { nanos: seconds * SECOND + within("nanosecond", self.nanos, 0..=SECOND - 1)? };
        let (local, zone) = (Parts { date, time, ..Parts::EPOCH }, self.zone.unwrap_or(zone));
        match self.offset_seconds {
            Some(offset_seconds) => Parts::at(Parts { offset_seconds, ..local }.epoch_nanos(), zone),
            None => local.placed_in(zone),
        }
    }

    pub fn kind(self) -> Kind {
        match (self.year.or(self.month).or(self.day).is_some(), self.hour.is_some(), self.zone.is_some()) {
            (true, _, true) => Kind::DateTime,
            (true, true, false) => Kind::LocalDateTime,
            (true, false, false) => Kind::Date,
            (false, _, true) => Kind::Time,
            (false, _, false) => Kind::LocalTime,
        }
    }

    /// Returns the rest of the text.
    fn read_all<'t>(&mut self, tokens: &[Token], mut text: &'t str, dialect: Dialect) -> Option<&'t str> {
        for (at, token) in tokens.iter().enumerate() {
            text = match *token {
                Token::Literal(character) => text.strip_prefix(character)?,
                Token::Field(letter, count) if is_number(letter, count) => {
                    // Only its width ends a number that another follows at once.
                    let is_followed =
                        matches!(tokens.get(at + 1), Some(Token::Field(letter, count)) if is_number(*letter, *count));
                    self.read_number((letter, count), if is_followed { count } else { MAX_DIGITS }, text, dialect)?
                }
                Token::Field(letter, _) => self.read_word(letter, text)?,
                Token::Optional(ref section) => {
                    let before = *self;
                    self.read_all(section, text, dialect).unwrap_or_else(|| {
                        *self = before;
                        text
                    })
                }
            };
        }
        Some(text)
    }

    fn read_number<'t>(
        &mut self,
        (letter, count): (char, usize),
        most_digits: usize,
        text: &'t str,
        dialect: Dialect,
    ) -> Option<&'t str> {
        let unsigned = text.strip_prefix(['+', '-']).filter(|_| matches!(letter, 'y' | 'Y')).unwrap_or(text);
        let (digits, rest) = split_digits(unsigned, most_digits);
        let number: i64 = digits.parse().ok()?;
        match letter {
            'y' | 'Y' if count == 2 && digits.len() == 2 => {
                self.year = Some(number + if dialect == Dialect::Simple && number >= 50 { 1900 } else { 2000 });
            }
            'y' | 'Y' => self.year = Some(if text.starts_with('-') { -number } else { number }),
            'M' => self.month = Some(number),
            'd' => self.day = Some(number),
            'D' => self.ordinal_day = Some(number),
            'w' => self.week = Some(number),
            'e' => self.day_of_week = Some(number),
            'H' | 'K' => self.hour = Some(number),
            'k' => self.hour = Some(if number == 24 { 0 } else { number }),
            'h' => self.hour = Some(if number == 12 { 0 } else { number }),
            'm' => self.minute = Some(number),
            's' => self.second = Some(number),
            'S' if dialect == Dialect::Simple && digits.len() <= 3 => self.nanos = number * 1_000_000,
            'S' => self.nanos = fraction(digits)?,
            'n' => self.nanos = number,
            _ => return None,
        }
        Some(rest)
    }

    fn read_word<'t>(&mut self, letter: char, text: &'t str) -> Option<&'t str> {
        let (number, rest);
        match letter {
            'M' => {
                (number, rest) = read_name(&MONTHS, text)?;
                self.month = Some(number);
            }
            'E' => {
                (number, rest) = read_name(&DAYS, text)?;
                self.day_of_week = Some(number);
            }
            'a' => {
                (number, rest) = read_name(&["AM", "PM"], text)?;
                self.is_afternoon = number == 2;
            }
            'f' => {
                let digits;
                (digits, rest) = split_digits(text.strip_prefix('.')?, MAX_DIGITS);
                self.nanos = fraction(digits)?;
            }
            _ => rest = self.read_zone(text)?,
        }
        Some(rest)
    }

    /// An offset or a name, whichever letter stands for it.
    fn read_zone<'t>(&mut self, text: &'t str) -> Option<&'t str> {
        let (word, rest) = text
            .split_at(text.find(|c: char| !c.is_ascii_alphanumeric() && !"+-:/_".contains(c)).unwrap_or(text.len()));
        self.offset_seconds = parse::offset(word).or(self.offset_seconds);
        self.zone = Some(Zone::parse(word).ok()?);
        Some(rest)
    }
}

fn is_number(letter: char, count: usize) -> bool {
    "yYQwdDeHkKhmsSnA".contains(letter) || (letter == 'M' && count < 3)
}

fn split_digits(text: &str, most: usize) -> (&str, &str) {
    text.split_at(text.bytes().take(most.min(MAX_DIGITS)).take_while(u8::is_ascii_digit).count())
}

fn fraction(digits: &str) -> Option<i64> {
    Some(digits.parse::<i64>().ok()? * 10_i64.pow((MAX_DIGITS - digits.len()) as u32))
}

/// A whole name or its first three letters, in any case. Names count from 1.
fn read_name<'t>(names: &[&str], text: &'t str) -> Option<(i64, &'t str)> {
    let after = |name: &str| {
        text.split_at_checked(name.len()).filter(|(start, _)| start.eq_ignore_ascii_case(name)).map(|(_, rest)| rest)
    };
    (1..).zip(names).find_map(|(number, name)| Some((number, after(name).or_else(|| after(name.get(..3)?))?)))
}
