//! `=~`: Java's regular expressions, rewritten for an engine that runs in linear time where it can, and gives up
//! after a fixed number of steps where look-around or back-references make it backtrack.

use std::collections::HashMap;

use fancy_regex::{Regex, RegexBuilder};
use retegraph_storage::{Code, Error, Result, Text};

use super::excerpt;

const MAX_CACHED_PATTERNS: usize = 32;
const MAX_PATTERN_BYTES: usize = 1 << 16;
const MAX_PROGRAM_BYTES: usize = 1 << 22;
const MAX_BACKTRACKS: usize = 1_000_000;

#[derive(Default)]
pub struct PatternCache(HashMap<Text, Regex>);

impl PatternCache {
    /// Whether the whole of `text` matches.
    pub(super) fn matches(&mut self, pattern: &Text, text: &str) -> Result<bool> {
        let outcome = match self.0.get(pattern) {
            Some(regex) => regex.is_match(text),
            None => {
                let regex = compile(pattern).map_err(|cause| {
                    Error::new(Code::SemanticError, format!("Invalid Regex '{}': {cause}", excerpt(pattern)))
                })?;
                if self.0.len() == MAX_CACHED_PATTERNS {
                    self.0.clear();
                }
                self.0.entry(pattern.clone()).or_insert(regex).is_match(text)
            }
        };
        outcome.map_err(|_| Error::argument(format!("The regex '{}' backtracks too much", excerpt(pattern))))
    }
}

fn compile(pattern: &str) -> std::result::Result<Regex, String> {
    if pattern.len() > MAX_PATTERN_BYTES {
        return Err(format!("it is longer than {MAX_PATTERN_BYTES} bytes"));
    }
    let translated = translate(pattern);
    // Parsed alone first: the group around it would balance `a)(b`.
    fancy_regex::Expr::parse_tree(&translated).map_err(|error| error.to_string())?;
    let build = |end: &str| {
        RegexBuilder::new(&format!(r"\A(?:{translated}{end})\z"))
            .backtrack_limit(MAX_BACKTRACKS)
            .delegate_size_limit(MAX_PROGRAM_BYTES)
            .build()
            .map_err(|error| error.to_string())
    };
    // Under `(?x)` a pattern may end in a comment, which only a line break closes.
    build("").or_else(|error| if pattern.contains('#') { build("\n") } else { Err(error) })
}

/// Rewrites the escapes that mean something else in Java. Classes nest in both dialects, so each replacement is
/// also right between brackets.
fn translate(pattern: &str) -> String {
    let mut translated = String::new();
    let mut rest = pattern;
    while let Some((plain, escape)) = rest.split_once('\\') {
        translated.push_str(plain);
        let mut chars = escape.chars();
        let letter = chars.next();
        rest = chars.as_str();
        match letter {
            Some('Q') => {
                let (quoted, after) = rest.split_once(r"\E").unwrap_or((rest, ""));
                translated.extend(quoted.chars().map(|c| format!(r"\x{{{:x}}}", c as u32)));
                rest = after;
            }
            Some(letter @ ('p' | 'P')) => match posix_class(rest) {
                Some((name, after)) => {
                    translated.push_str(&format!("[{}[:{name}:]]", if letter == 'P' { "^" } else { "" }));
                    rest = after;
                }
                None => translated.extend(['\\', letter]),
            },
            Some('d') => translated.push_str("[0-9]"),
            Some('D') => translated.push_str("[^0-9]"),
            Some('w') => translated.push_str("[0-9A-Za-z_]"),
            Some('W') => translated.push_str("[^0-9A-Za-z_]"),
            Some('s') => translated.push_str(r"[\t-\r\x20]"),
            Some('S') => translated.push_str(r"[^\t-\r\x20]"),
            Some('h') => translated.push_str(r"[\t\p{Zs}]"),
            Some('H') => translated.push_str(r"[^\t\p{Zs}]"),
            Some(bracket @ ('<' | '>')) => translated.push(bracket),
            _ => translated.extend(['\\'].into_iter().chain(letter)),
        }
    }
    translated + rest
}

/// Reads the `{Alpha}` of `\p{Alpha}`.
fn posix_class(text: &str) -> Option<(String, &str)> {
    const NAMES: [&str; 13] = [
        "Alnum", "Alpha", "ASCII", "Blank", "Cntrl", "Digit", "Graph", "Lower", "Print", "Punct", "Space", "Upper",
        "XDigit",
    ];
    let text = text.strip_prefix('{')?;
    NAMES.iter().find_map(|name| Some((name.to_lowercase(), text.strip_prefix(name)?.strip_prefix('}')?)))
}
