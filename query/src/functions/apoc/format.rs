//! Java's format strings: `%[position$][flags][width][.precision]conversion`.

use retegraph_storage::{Excerpt, Result, Value};

use super::number::Separators;
use super::{Output, failed, unsupported, written};
use crate::budget::Budget;
use crate::functions::math::round;

const MAX_DECIMALS: usize = 400;

struct Specifier<'a> {
    position: Option<usize>,
    flags: &'a str,
    width: usize,
    precision: Option<usize>,
    conversion: char,
}

impl<'a> Specifier<'a> {
    /// From what follows a `%`. Also returns the rest.
    fn parse(text: &'a str) -> Option<(Self, &'a str)> {
        let (body, rest) = text.split_at(text.find(|c: char| c.is_alphabetic() || c == '%')?);
        let (position, body) = match body.split_once('$') {
            Some((position, body)) => (Some(position.parse::<usize>().ok()?.checked_sub(1)?), body),
            None => (None, body),
        };
        let (body, precision) = match body.split_once('.') {
            Some((body, precision)) => (body, Some(precision.parse().ok()?)),
            None => (body, None),
        };
        let width = body.trim_start_matches(['-', '+', ' ', '0', ',']);
        let (flags, width) =
            (&body[..body.len() - width.len()], if width.is_empty() { 0 } else { width.parse().ok()? });
        let mut rest = rest.chars();
        Some((Self { position, flags, width, precision, conversion: rest.next()? }, rest.as_str()))
    }

    fn convert(&self, value: &Value, separators: Separators, budget: &mut Budget) -> Result<String> {
        let text = match (self.conversion.to_ascii_lowercase(), value) {
            ('b', _) => (!matches!(value, Value::Null | Value::Bool(false))).to_string(),
            ('s', _) | ('d' | 'f' | 'x', Value::Null) => {
                written(value, budget)?.chars().take(self.precision.unwrap_or(usize::MAX)).collect()
            }
            ('d', Value::Int(int)) => self.signed(&int.to_string(), separators),
            ('x', Value::Int(int)) => format!("{int:x}"),
            ('f', Value::Float(float)) if !float.is_finite() => value.to_string(),
            ('f', Value::Int(_) | Value::Float(_)) => {
                let decimals = self.precision.unwrap_or(6).min(MAX_DECIMALS);
                let rounded = round(&[value.clone(), decimals.into(), "HALF_UP".into()])?;
                self.signed(&format!("{rounded:.decimals$}"), separators)
            }
            ('d' | 'f' | 'x', _) => {
                return Err(failed(format!(
                    "%{} cannot format a value of type {}",
                    self.conversion,
                    value.type_name()
                )));
            }
            _ => return Err(unsupported("conversion", format_args!("%{}", self.conversion))),
        };
        Ok(if self.conversion.is_uppercase() { text.to_uppercase() } else { text })
    }

    fn signed(&self, number: &str, separators: Separators) -> String {
        let digits = number.trim_start_matches('-');
        let plus = ["+", " "].into_iter().find(|sign| self.flags.contains(sign)).unwrap_or("");
        let sign = if digits.len() < number.len() { "-" } else { plus };
        format!("{sign}{}", separators.apply(digits, if self.flags.contains(',') { 3 } else { 0 }))
    }

    fn pad(&self, text: &str, output: &mut Output, budget: &mut Budget) -> Result<()> {
        let (filler, at) = match (self.flags.contains('-'), self.flags.contains('0')) {
            (true, _) => (" ", text.len()),
            (false, true) => ("0", usize::from(text.starts_with(['-', '+', ' ']))),
            (false, false) => (" ", 0),
        };
        output.push(&text[..at], budget)?;
        output.repeat(filler, self.width.saturating_sub(text.chars().count()), budget)?;
        output.push(&text[at..], budget)
    }
}

pub fn format(template: &str, values: &[Value], language: &str, budget: &mut Budget) -> Result<String> {
    let (mut output, mut rest, separators) = (Output::default(), template, Separators::of(language)?);
    let mut unused = values.iter();
    let refusal = |cause: &str| failed(format!("The format '{}' {cause}", Excerpt(template)));
    while let Some((plain, from_specifier)) = rest.split_once('%') {
        output.push(plain, budget)?;
        let specifier;
        (specifier, rest) = Specifier::parse(from_specifier)
            .ok_or_else(|| refusal("has a malformed %. Write %% for the sign itself"))?;
        let text = match specifier.conversion {
            '%' => "%".into(),
            'n' => "\n".into(),
            _ => {
                let value = specifier.position.map_or_else(|| unused.next(), |position| values.get(position));
                specifier.convert(value.ok_or_else(|| refusal("needs more values"))?, separators, budget)?
            }
        };
        specifier.pad(&text, &mut output, budget)?;
    }
    output.push(rest, budget).map(|()| output.0)
}
