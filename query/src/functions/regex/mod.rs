//! `=~`: Java's regular expressions, matched in linear time where that is possible, and by backtracking elsewhere.
//!
//! ```text
//! pattern ──translate──▶ the parser's syntax ──tree──▶ nodes ──program──▶ steps and automata ──search──▶ answer
//! ```
//!
//! A library's matcher cannot be stopped, and bounds only the parts of a pattern. So the libraries parse and build
//! automata, and the loops that run them are here, where they pay the budget. Whether a pattern is too large, or
//! backtracks too much, depends on the pattern and the text alone, so a view may keep that error.

mod automaton;
mod class;
mod escape;
mod program;
mod search;
#[cfg(test)]
mod tests;
mod translate;
mod tree;

use std::collections::hash_map::Entry;

use foldhash::HashMap;
use retegraph_storage::{Code, Error, Excerpt, Result, Text};

use crate::budget::Budget;
use program::Program;
use translate::{Anchors, LINE_ENDS, translate};

const MAX_CACHED_BYTES: usize = 16 << 20;
const MAX_PATTERN_BYTES: usize = 1 << 16;

#[derive(Default)]
pub struct PatternCache {
    /// Each with its share of `bytes`.
    programs: HashMap<(Text, Anchors), (Program, usize)>,
    bytes: usize,
}

impl PatternCache {
    /// Whether the whole of `text` matches.
    pub(super) fn matches(&mut self, pattern: &Text, text: &str, budget: &mut Budget) -> Result<bool> {
        let anchors = anchors_needed(pattern, text);
        let (program, bytes) = match self.programs.entry((pattern.clone(), anchors)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert((compile(pattern, anchors, budget)?, 0)),
        };
        let outcome = search::matches(program, text, budget);
        // An automaton grows as it is used.
        let held_bytes = pattern.len() + program.bytes();
        self.bytes = self.bytes + held_bytes - std::mem::replace(bytes, held_bytes);
        if self.bytes > MAX_CACHED_BYTES {
            self.programs.retain(|key, _| key.0 == *pattern && key.1 == anchors);
            self.bytes = held_bytes;
        }
        outcome.map_err(|error| match error.is_interruption() {
            true => error,
            false => error.reworded(format!("The regex '{}' {}", Excerpt(pattern), error.message())),
        })
    }
}

/// The automata's own anchors know only `\n`, and treat the end of the text unlike Java's.
fn anchors_needed(pattern: &str, text: &str) -> Anchors {
    let may_have_anchors = pattern.contains(['^', '$', 'Z']);
    let shows_difference = || text.is_empty() || text.ends_with('\n') || text.contains(&LINE_ENDS[1..]);
    if may_have_anchors && shows_difference() { Anchors::Exact } else { Anchors::Plain }
}

fn compile(pattern: &str, anchors: Anchors, budget: &mut Budget) -> Result<Program> {
    let mut build = || {
        if pattern.len() > MAX_PATTERN_BYTES {
            return Err(invalid(format!("it is longer than {MAX_PATTERN_BYTES} bytes")));
        }
        let translated = translate(pattern, anchors).map_err(invalid)?;
        Program::new(&tree::parse(&format!(r"\A(?:{translated})\z"), budget)?, budget)
    };
    build().map_err(|error| match error.is_interruption() {
        true => error,
        false => error.reworded(format!("Invalid Regex '{}': {}", Excerpt(pattern), error.message())),
    })
}

fn invalid(cause: impl ToString) -> Error {
    Error::new(Code::SemanticError, cause.to_string())
}
