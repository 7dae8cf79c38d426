//! Character classes. In Java only `&&` is an operator, `-` may end a range, and `[:digit:]` is a nested class.

use super::escape::{Item, literal};
use super::translate::{Symbol, Translated, Translator};

const MAX_DEPTH: usize = 32;
const NOT_CLOSED: &str = "a character class is not closed";

impl Translator<'_> {
    /// Reads from after the opening bracket.
    pub fn class(&mut self) -> Translated<String> {
        self.nested_class(0)
    }

    fn nested_class(&mut self, depth: usize) -> Translated<String> {
        if depth == MAX_DEPTH {
            return Err("its character classes are nested too deeply".into());
        }
        let negation = if self.eat("^") { "^" } else { "" };
        let mut intersected = Vec::new();
        let mut members = String::new();
        loop {
            match self.next_symbol().ok_or(NOT_CLOSED)? {
                Symbol::Plain(']') if !members.is_empty() || !intersected.is_empty() => break,
                Symbol::Plain('[') => members += &self.nested_class(depth + 1)?,
                Symbol::Plain('&') if self.eat("&") => {
                    intersected.extend((!members.is_empty()).then(|| std::mem::take(&mut members)));
                }
                symbol => members += &self.member(symbol)?,
            }
        }
        intersected.extend((!members.is_empty()).then_some(members));
        Ok(format!("[{negation}{}]", intersected.join("&&")))
    }

    /// A character, a range or a set.
    fn member(&mut self, symbol: Symbol) -> Translated<String> {
        let first = match self.item(symbol)? {
            Item::Char(first) => first,
            Item::Written(set) => return Ok(set),
        };
        let is_range =
            self.skip_marks() && !self.rest.starts_with("-]") && !self.rest.starts_with("-[") && self.eat("-");
        if !is_range {
            // The parser would read `[:digit:]` as a named class, even with its colons escaped.
            return Ok(if first == ':' { ":-:".into() } else { literal(first) });
        }
        let end = self.next_symbol().ok_or(NOT_CLOSED)?;
        match self.item(end)? {
            Item::Char(last) if first <= last => Ok(format!("{}-{}", literal(first), literal(last))),
            _ => Err(format!("the range that starts at '{first}' does not end at a later character")),
        }
    }

    fn item(&mut self, symbol: Symbol) -> Translated<Item> {
        match symbol {
            Symbol::Plain('\\') => self.escape(),
            Symbol::Plain(c) | Symbol::Quoted(c) => Ok(Item::Char(c)),
        }
    }
}
