//! Reads a pattern in Java's syntax, and writes it in the parser's.
//!
//! The output has no flags that last, and no literal that could be read as an operator. So each piece means the same
//! wherever it stands.

use super::escape::{Item, literal};

pub(super) type Translated<T> = Result<T, String>;

pub(super) const LINE_ENDS: [char; 5] = ['\n', '\r', '\u{85}', '\u{2028}', '\u{2029}'];
const LINE_END: &str = r"[\n\r\x{85}\x{2028}\x{2029}]";
const NOT_INSIDE_CRLF: &str = r"(?!(?<=\r)\n)";

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Anchors {
    Plain,
    /// Writes `^`, `$` and `\Z` as look-arounds that know all of Java's line ends. That takes backtracking.
    Exact,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Flags {
    ignores_case: bool,
    multiline: bool,
    dot_all: bool,
    comments: bool,
    unix_lines: bool,
    pub unicode_classes: bool,
}

pub(super) struct Translator<'p> {
    pub rest: &'p str,
    pub flags: Flags,
    /// Between `\Q` and `\E`.
    is_quoting: bool,
    /// How many capturing groups have been opened.
    pub captures: usize,
    anchors: Anchors,
    output: String,
    /// The flags from before each open group.
    open_groups: Vec<Flags>,
}

/// One step of the pattern.
pub(super) enum Symbol {
    Quoted(char),
    Plain(char),
}

pub(super) fn translate(pattern: &str, anchors: Anchors) -> Translated<String> {
    let mut translator = Translator {
        rest: pattern,
        flags: Flags::default(),
        is_quoting: false,
        captures: 0,
        anchors,
        output: String::new(),
        open_groups: Vec::new(),
    };
    while let Some(symbol) = translator.next_symbol() {
        translator.step(symbol)?;
    }
    if translator.open_groups.is_empty() { Ok(translator.output) } else { Err("a group is not closed".into()) }
}

impl<'p> Translator<'p> {
    pub fn eat(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    pub fn next_char(&mut self) -> Option<char> {
        let next = self.rest.chars().next()?;
        self.rest = &self.rest[next.len_utf8()..];
        Some(next)
    }

    /// The text up to `end`, which is passed too.
    pub fn take_until(&mut self, end: char) -> Translated<&'p str> {
        let (taken, rest) = self.rest.split_once(end).ok_or_else(|| format!("a closing {end} is missing"))?;
        self.rest = rest;
        Ok(taken)
    }

    /// Passes the marks of a quotation, and under `(?x)` white space and comments. Returns whether an operator may follow.
    pub fn skip_marks(&mut self) -> bool {
        loop {
            if self.eat(if self.is_quoting { r"\E" } else { r"\Q" }) {
                self.is_quoting = !self.is_quoting;
            } else if self.is_quoting || !self.flags.comments {
                return !self.is_quoting;
            } else if self.eat("#") {
                self.rest = self.rest.trim_start_matches(|c| !LINE_ENDS.contains(&c));
            } else if self.rest.starts_with(|c| matches!(c, ' ' | '\t'..='\r')) {
                self.next_char();
            } else {
                return true;
            }
        }
    }

    pub fn next_symbol(&mut self) -> Option<Symbol> {
        let is_plain = self.skip_marks();
        self.next_char().map(if is_plain { Symbol::Plain } else { Symbol::Quoted })
    }

    fn step(&mut self, symbol: Symbol) -> Translated<()> {
        let atom = match symbol {
            Symbol::Plain('(') => return self.open_group(),
            Symbol::Plain(')') => return self.close_group(),
            Symbol::Plain(operator @ ('|' | '*' | '+' | '?')) => {
                self.output.push(operator);
                return Ok(());
            }
            Symbol::Plain('{') if self.counted_repeat() => return Ok(()),
            Symbol::Plain('[') => self.class()?,
            Symbol::Plain('.') if self.flags.dot_all => "(?s:.)".into(),
            Symbol::Plain('.') => format!("[^{}]", self.line_end()),
            Symbol::Plain('^') if self.flags.multiline => self.line_start_anchor(),
            Symbol::Plain('^') => r"\A".into(),
            Symbol::Plain('$') if self.flags.multiline => self.line_end_anchor(),
            Symbol::Plain('$') => self.last_line_end_anchor(),
            Symbol::Plain('\\') if self.eat("Z") => self.last_line_end_anchor(),
            Symbol::Plain('\\') => match self.escape_outside_class()? {
                Item::Char(c) => literal(c),
                Item::Written(text) => text,
            },
            Symbol::Plain(c) | Symbol::Quoted(c) => literal(c),
        };
        self.output += &if self.flags.ignores_case { format!("(?i:{atom})") } else { atom };
        Ok(())
    }

    fn open_group(&mut self) -> Translated<()> {
        const OPENINGS: [&str; 6] = ["?:", "?=", "?!", "?>", "?<=", "?<!"];
        let flags_before = self.flags;
        let opening = if let Some(opening) = OPENINGS.into_iter().find(|opening| self.eat(opening)) {
            opening.into()
        } else if self.eat("?<") || self.eat("?P<") {
            self.captures += 1;
            self.take_until('>').map(|name| format!("?<{name}>"))?
        } else if self.eat("?") {
            if !self.read_flags()? {
                return Ok(());
            }
            "?:".into()
        } else {
            self.captures += 1;
            String::new()
        };
        self.open_groups.push(flags_before);
        self.output += &format!("({opening}");
        Ok(())
    }

    fn close_group(&mut self) -> Translated<()> {
        let flags = self.open_groups.pop().ok_or("a closing ) has no opening one")?;
        self.output.push(')');
        self.flags = flags;
        Ok(())
    }

    /// Reads the `im-s)` of `(?im-s)`. Returns whether it ends in `:` instead, and so opens a group.
    fn read_flags(&mut self) -> Translated<bool> {
        let mut is_on = true;
        loop {
            match self.next_char().ok_or("a group is not closed")? {
                end @ (')' | ':') => return Ok(end == ':'),
                '-' => is_on = false,
                'i' => self.flags.ignores_case = is_on,
                'm' => self.flags.multiline = is_on,
                's' => self.flags.dot_all = is_on,
                'x' => self.flags.comments = is_on,
                'd' => self.flags.unix_lines = is_on,
                'U' => self.flags.unicode_classes = is_on,
                'u' => {}
                other => return Err(format!("(?{other} is no flag and no kind of group")),
            }
        }
    }

    /// Reads the rest of `{2,5}`, if that is what the brace opens.
    fn counted_repeat(&mut self) -> bool {
        let after = self.rest.trim_start_matches(|c: char| c.is_ascii_digit() || c == ',' || c == ' ');
        let bounds = &self.rest[..self.rest.len() - after.len()];
        let is_repeat = after.starts_with('}') && bounds.contains(|c: char| c.is_ascii_digit());
        if !is_repeat {
            return false;
        }
        self.output += &format!("{{{}}}", bounds.replace(' ', ""));
        self.rest = &after[1..];
        true
    }

    fn line_end(&self) -> &'static str {
        if self.flags.unix_lines { r"\n" } else { LINE_END }
    }

    fn not_inside_line_end(&self) -> &'static str {
        if self.flags.unix_lines { "" } else { NOT_INSIDE_CRLF }
    }

    /// No line starts at the end of the text.
    fn line_start_anchor(&self) -> String {
        if self.anchors == Anchors::Plain {
            return "(?m:^)".into();
        }
        format!(r"(?:(?:\A|(?<={}){})(?!\z))", self.line_end(), self.not_inside_line_end())
    }

    fn line_end_anchor(&self) -> String {
        if self.anchors == Anchors::Plain {
            return "(?m:$)".into();
        }
        format!(r"(?:\z|(?={}){})", self.line_end(), self.not_inside_line_end())
    }

    /// It also holds before a line end that ends the text. That cannot matter if the pattern ends here.
    fn last_line_end_anchor(&self) -> String {
        if self.anchors == Anchors::Plain || self.rest.is_empty() {
            return r"\z".into();
        }
        let crlf = if self.flags.unix_lines { "" } else { r"\r\n|" };
        format!(r"(?:\z|(?=(?:{crlf}{})\z){})", self.line_end(), self.not_inside_line_end())
    }
}
