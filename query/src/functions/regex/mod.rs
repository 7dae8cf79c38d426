//! `=~`: Java's regular expressions, rewritten for an engine that runs in linear time where it can, and gives up
//! after a fixed number of steps where it has to backtrack.
//!
//! Look-around and back-references make it backtrack. So do the two rewrites that [`Style`] turns on, which are
//! therefore used only where they are needed.

mod class;
mod escape;
mod translate;

use std::collections::HashMap;

use fancy_regex::{CompileError, Regex, RegexBuilder};
use retegraph_storage::{Code, Error, Result, Text};

use super::excerpt;
use translate::{LINE_ENDS, Style, translate};

const MAX_CACHED_PATTERNS: usize = 32;
const MAX_PATTERN_BYTES: usize = 1 << 16;
const MAX_PROGRAM_BYTES: usize = 1 << 22;
const MAX_BACKTRACKS: usize = 1_000_000;

/// By pattern, and by whether its line anchors are exact.
#[derive(Default)]
pub struct PatternCache(HashMap<(Text, bool), Regex>);

impl PatternCache {
    /// Whether the whole of `text` matches.
    pub(super) fn matches(&mut self, pattern: &Text, text: &str) -> Result<bool> {
        let key = (pattern.clone(), needs_exact_anchors(pattern, text));
        let outcome = match self.0.get(&key) {
            Some(regex) => regex.is_match(text),
            None => {
                let regex = compile(pattern, key.1).map_err(|cause| {
                    Error::new(Code::SemanticError, format!("Invalid Regex '{}': {cause}", excerpt(pattern)))
                })?;
                if self.0.len() == MAX_CACHED_PATTERNS {
                    self.0.clear();
                }
                self.0.entry(key).or_insert(regex).is_match(text)
            }
        };
        outcome.map_err(|_| Error::argument(format!("The regex '{}' backtracks too much", excerpt(pattern))))
    }
}

/// The engine's own anchors know only `\n`, and treat the end of the text unlike Java's.
fn needs_exact_anchors(pattern: &str, text: &str) -> bool {
    let may_have_anchors = pattern.contains(['^', '$', 'Z']);
    may_have_anchors && (text.is_empty() || text.ends_with('\n') || text.contains(&LINE_ENDS[1..]))
}

fn compile(pattern: &str, exact_anchors: bool) -> std::result::Result<Regex, String> {
    if pattern.len() > MAX_PATTERN_BYTES {
        return Err(format!("it is longer than {MAX_PATTERN_BYTES} bytes"));
    }
    let build = |counts_repeats| -> std::result::Result<_, String> {
        let translated = translate(pattern, Style { exact_anchors, counts_repeats })?;
        let mut builder = RegexBuilder::new(&format!(r"\A(?:{translated})\z"));
        Ok(builder.backtrack_limit(MAX_BACKTRACKS).delegate_size_limit(MAX_PROGRAM_BYTES).build())
    };
    let built = match build(false)? {
        Err(fancy_regex::Error::CompileError(CompileError::InnerError(error))) if error.size_limit().is_some() => {
            build(true)?
        }
        built => built,
    };
    // A position would be one in the rewritten pattern.
    built.map_err(|error| match error {
        fancy_regex::Error::ParseError(_, cause) => cause.to_string(),
        error => error.to_string(),
    })
}
