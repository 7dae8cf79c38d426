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
use std::ops::ControlFlow;

use foldhash::HashMap;
use retegraph_storage::{Code, Error, Excerpt, Result, Text};

use crate::budget::Budget;
use program::Program;
pub(super) use search::Found;
use translate::{Anchors, LINE_ENDS, translate};

const MAX_CACHED_BYTES: usize = 16 << 20;
const MAX_PATTERN_BYTES: usize = 1 << 16;

/// What a pattern is compiled for.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Task {
    MatchWhole,
    Find,
    /// As `Find`, with the text of each group. No automaton can tell those, so it is slower.
    Capture,
}

type Visit<'v, 't> = &'v mut dyn FnMut(&Found<'t>, &mut Budget) -> Result<ControlFlow<()>>;

#[derive(Default)]
pub struct PatternCache {
    /// Each with its share of `bytes`.
    programs: HashMap<(Text, Anchors, Task), (Program, usize)>,
    bytes: usize,
}

impl PatternCache {
    /// Whether the whole of `text` matches.
    pub(super) fn matches(&mut self, pattern: &Text, text: &str, budget: &mut Budget) -> Result<bool> {
        self.run(pattern, Task::MatchWhole, text, budget, |program, budget| search::matches(program, text, budget))
    }

    /// Visits the matches from left to right. They do not overlap.
    pub(super) fn find_all<'t>(
        &mut self,
        pattern: &Text,
        task: Task,
        text: &'t str,
        budget: &mut Budget,
        visit: Visit<'_, 't>,
    ) -> Result<()> {
        self.run(pattern, task, text, budget, |program, budget| search::find_all(program, text, budget, visit))?
    }

    fn run<T>(
        &mut self,
        pattern: &Text,
        task: Task,
        text: &str,
        budget: &mut Budget,
        search: impl FnOnce(&mut Program, &mut Budget) -> Result<T>,
    ) -> Result<T> {
        let anchors = anchors_needed(pattern, text);
        let (program, bytes) = match self.programs.entry((pattern.clone(), anchors, task)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert((compile(pattern, anchors, task, budget)?, 0)),
        };
        let outcome = search(program, budget);
        // An automaton grows as it is used.
        let held_bytes = pattern.len() + program.bytes();
        self.bytes = self.bytes + held_bytes - std::mem::replace(bytes, held_bytes);
        if self.bytes > MAX_CACHED_BYTES {
            self.programs.retain(|key, _| key.0 == *pattern && key.1 == anchors && key.2 == task);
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

fn compile(pattern: &str, anchors: Anchors, task: Task, budget: &mut Budget) -> Result<Program> {
    let mut build = || {
        if pattern.len() > MAX_PATTERN_BYTES {
            return Err(invalid(format!("it is longer than {MAX_PATTERN_BYTES} bytes")));
        }
        let translated = translate(pattern, anchors).map_err(invalid)?;
        let translated = if task == Task::MatchWhole { format!(r"\A(?:{translated})\z") } else { translated };
        Program::new(&tree::parse(&translated, task, budget)?, budget)
    };
    build().map_err(|error| match error.is_interruption() {
        true => error,
        false => error.reworded(format!("Invalid Regex '{}': {}", Excerpt(pattern), error.message())),
    })
}

fn invalid(cause: impl ToString) -> Error {
    Error::new(Code::SemanticError, cause.to_string())
}
