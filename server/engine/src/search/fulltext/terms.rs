//! The terms of a field that a wildcard, a range or a fuzzy term stands for.

use std::collections::BTreeSet;
use std::ops::Bound;
use std::sync::LazyLock;

use levenshtein_automata::{DFA, Distance, LevenshteinAutomatonBuilder, SINK_STATE};
use retegraph_query::exec::Budget;
use retegraph_storage::{Excerpt, Result, Value};
use tantivy_fst::{Automaton, IntoStreamer, Regex, Streamer};

use super::Analyzer;
use super::contents::Contents;
use super::lexer::{Piece, literal};
use super::parser::malformed;
use super::segment::Field;

/// A fuzzy term stands for no more terms than these, the nearest first.
const MAX_NEIGHBOURS: usize = 50;
/// A longer one must match exactly, since its automaton would be large.
const MAX_FUZZY_LETTERS: usize = 255;
/// With more bytes that lead on, it is quicker to go through the branches that a dictionary has.
const MAX_LOOKED_UP: usize = 16;
const MAX_PATTERN_BYTES: usize = 1000;

pub enum Selection {
    Range([Bound<Vec<u8>>; 2]),
    Pattern(Regex),
}

impl Selection {
    pub fn of_range(ends: &[Bound<String>; 2], analyzer: &Analyzer) -> Self {
        Self::Range(ends.each_ref().map(|end| end.as_ref().map(|text| analyzer.normalized(text).into_bytes())))
    }

    pub fn of_wildcard(pieces: &[Piece], analyzer: &Analyzer) -> Result<Self> {
        if let Some(prefix) = pieces.strip_suffix(&[Piece::AnyLetters]).and_then(literal) {
            let prefix = analyzer.normalized(&prefix).into_bytes();
            return Ok(Self::Range([Bound::Included(prefix.clone()), Bound::Excluded([prefix, vec![0xff]].concat())]));
        }
        let pattern = pieces.iter().map(|piece| match piece {
            Piece::Letter(letter) => regex_syntax::escape(&analyzer.normalized(&letter.to_string())),
            Piece::AnyLetter => ".".into(),
            Piece::AnyLetters => ".*".into(),
        });
        Self::of_regex(&pattern.collect::<String>())
    }

    pub fn of_regex(pattern: &str) -> Result<Self> {
        let refusal = |cause: String| {
            let cause = cause.lines().last().unwrap_or_default().trim_end_matches('.').to_owned();
            malformed(format_args!("Cannot use the pattern {}: {cause}", Excerpt(&Value::from(pattern))))
        };
        if pattern.len() > MAX_PATTERN_BYTES {
            return Err(refusal(format!("It is longer than {MAX_PATTERN_BYTES} bytes")));
        }
        Regex::new(&format!("(?s){pattern}")).map(Self::Pattern).map_err(|cause| refusal(cause.to_string()))
    }

    /// Calls `found` with the start of each selected term's postings.
    pub fn for_each(&self, field: &Field, found: impl FnMut(u64) -> Result<()>) -> Result<()> {
        match self {
            Self::Pattern(regex) => for_each_term(field.terms.search(regex).into_stream(), found),
            Self::Range([lower, upper]) => {
                let range = match lower {
                    Bound::Included(term) => field.terms.range().ge(term),
                    Bound::Excluded(term) => field.terms.range().gt(term),
                    Bound::Unbounded => field.terms.range(),
                };
                let range = match upper {
                    Bound::Included(term) => range.le(term),
                    Bound::Excluded(term) => range.lt(term),
                    Bound::Unbounded => range,
                };
                for_each_term(range.into_stream(), found)
            }
        }
    }
}

fn for_each_term<A: Automaton>(
    mut terms: tantivy_fst::map::Stream<A>,
    mut found: impl FnMut(u64) -> Result<()>,
) -> Result<()> {
    while let Some((_, start)) = terms.next() {
        found(start)?;
    }
    Ok(())
}

/// Finds the terms that an automaton of edits accepts.
///
/// Once the edits are used up, only a byte or two lead on. Looking those up takes a fraction of the time of the dictionary's own
/// search, which opens every branch.
struct Walker {
    automaton: DFA,
    /// By state, once it has been met: the bytes after which a match is still possible.
    ways_on: Vec<Option<Vec<u8>>>,
}

impl Walker {
    fn new(automaton: DFA) -> Self {
        Self { ways_on: vec![None; automaton.num_states()], automaton }
    }

    /// `found` gets each term, its number of edits, and the start of its postings.
    fn walk(&mut self, field: &Field, mut found: impl FnMut(&[u8], u8, u64) -> Result<()>) -> Result<()> {
        let (Self { automaton, ways_on }, terms) = (self, field.terms.as_fst());
        let (mut term, mut steps) = (Vec::new(), Vec::new());
        let (mut node, mut state) = (terms.root(), automaton.initial_state());
        loop {
            // Few ways end in a match, so their values are not added up on the way.
            if let (true, Distance::Exact(edits)) = (node.is_final(), automaton.distance(state)) {
                field.terms.get(&term).map_or(Ok(()), |start| found(&term, edits, start))?;
            }
            let leads_on = |byte: &u8| automaton.transition(state, *byte) != SINK_STATE;
            let bytes = ways_on[state as usize].get_or_insert_with(|| (0..=u8::MAX).filter(leads_on).collect());
            let step = |byte: u8, address| (term.len(), byte, automaton.transition(state, byte), address);
            if bytes.len() <= MAX_LOOKED_UP {
                steps.extend(
                    bytes.iter().filter_map(|byte| Some(step(*byte, node.transition_addr(node.find_input(*byte)?)))),
                );
            } else {
                steps.extend(node.transitions().filter(|it| leads_on(&it.inp)).map(|it| step(it.inp, it.addr)));
            }
            let Some((length, byte, next, address)) = steps.pop() else { return Ok(()) };
            term.truncate(length);
            term.push(byte);
            (node, state) = (terms.node(address), next);
        }
    }
}

/// The terms within so many edits, each with how alike it is, from 0 to 1. A swap of two letters is one edit.
pub fn neighbours(
    contents: &Contents,
    field: usize,
    word: &str,
    edits: u8,
    budget: &mut Budget,
) -> Result<Vec<(String, f32)>> {
    static BUILDERS: [LazyLock<LevenshteinAutomatonBuilder>; 2] = [
        LazyLock::new(|| LevenshteinAutomatonBuilder::new(1, true)),
        LazyLock::new(|| LevenshteinAutomatonBuilder::new(2, true)),
    ];
    let letters = word.chars().count();
    if edits == 0 || letters > MAX_FUZZY_LETTERS {
        return Ok(vec![(word.into(), 1.0)]);
    }
    let (mut walker, mut nearest) = (Walker::new(BUILDERS[usize::from(edits) - 1].build_dfa(word)), BTreeSet::new());
    for (_, part, field) in contents.with_field(field) {
        budget.check()?;
        walker.walk(field, |term, edits, start| {
            if field.postings(start).any(|(document, _)| part.is_live(document)) {
                let term = String::from_utf8_lossy(term).into_owned();
                let unlike = f32::from(edits) / letters.min(term.chars().count()).max(1) as f32;
                nearest.insert((unlike.to_bits(), term));
                if nearest.len() > MAX_NEIGHBOURS {
                    nearest.pop_last();
                }
            }
            budget.spend(1)
        })?;
    }
    Ok(nearest.into_iter().map(|(unlike, term)| (term, (1.0 - f32::from_bits(unlike)).max(0.0))).collect())
}
