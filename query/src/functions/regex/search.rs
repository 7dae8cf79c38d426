//! Runs a pattern's steps on a text. When a step fails, the search goes back to the last fork.

use std::ops::Range;

use regex_automata::util::look::LookMatcher;
use regex_syntax::hir::{ClassUnicode, Look};
use retegraph_storage::{Error, Result};

use super::Visit;
use super::automaton::Automaton;
use super::program::{Program, Step};
use super::tree::{Enclosure, Rounds, cases_of};
use crate::budget::Budget;

const MAX_BACKTRACKS: usize = 1_000_000;
/// A round of a repetition leaves up to three entries.
const MAX_TRAIL_ENTRIES: usize = 3 * MAX_BACKTRACKS;
const STEP_BYTES: usize = 16;
const UNSET: usize = usize::MAX;

/// What going back finds.
enum Entry {
    Fork { step: u32, position: usize },
    FormerValue { slot: u32, value: usize },
}

/// A step, and a position in the text.
type Place = (usize, usize);

struct Search<'a> {
    steps: &'a [Step],
    automata: &'a mut [Automaton],
    text: &'a str,
    slots: Vec<usize>,
    trail: Vec<Entry>,
    /// The entries before this one belong to the searches around the current enclosure.
    base: usize,
    backtracks: usize,
    budget: &'a mut Budget,
}

pub struct Found<'t> {
    text: &'t str,
    pub range: Range<usize>,
    pub groups: usize,
    slots: Vec<usize>,
}

impl<'t> Found<'t> {
    /// Group 0 is the whole match. `None` for one that took no part in it.
    pub fn group(&self, group: usize) -> Option<&'t str> {
        self.text.get(if group == 0 {
            self.range.clone()
        } else {
            self.slots[2 * group - 2]..self.slots[2 * group - 1]
        })
    }
}

pub(super) fn matches(program: &mut Program, text: &str, budget: &mut Budget) -> Result<bool> {
    Ok(Search::new(program, text, budget)?.run((0, 0))?.is_some())
}

/// The inner error is that of `visit`.
pub(super) fn find_all<'t>(
    program: &mut Program,
    text: &'t str,
    budget: &mut Budget,
    visit: Visit<'_, 't>,
) -> Result<Result<()>> {
    let (mut from, groups) = (0, program.groups);
    while from <= text.len() {
        let mut search = Search::new(program, text, budget)?;
        let Some(range) = search.find(from)? else { break };
        from = range.end + usize::from(range.is_empty());
        let found = Found { text, range, groups, slots: search.slots };
        match visit(&found, budget) {
            Ok(flow) if flow.is_continue() => {}
            ended => return Ok(ended.map(drop)),
        }
    }
    Ok(Ok(()))
}

impl<'a> Search<'a> {
    fn new(program: &'a mut Program, text: &'a str, budget: &'a mut Budget) -> Result<Self> {
        budget.spend_bytes(program.slots * size_of::<usize>())?;
        let Program { steps, automata, slots, .. } = program;
        Ok(Self {
            steps,
            automata,
            text,
            slots: vec![UNSET; *slots],
            trail: Vec::new(),
            base: 0,
            backtracks: 0,
            budget,
        })
    }

    /// A run that fails leaves the slots as they were.
    fn find(&mut self, from: usize) -> Result<Option<Range<usize>>> {
        let text = self.text;
        for start in (from..=text.len()).filter(|start| text.is_char_boundary(*start)) {
            self.backtracks = 0;
            if let Some(end) = self.run((0, start))? {
                return Ok(Some(start..end));
            }
        }
        Ok(None)
    }

    /// The position at which the first match reaches a `Done`.
    fn run(&mut self, mut place: Place) -> Result<Option<usize>> {
        while !matches!(self.steps[place.0], Step::Done) {
            self.budget.spend_bytes(STEP_BYTES)?;
            if self.backtracks > MAX_BACKTRACKS || self.trail.len() > MAX_TRAIL_ENTRIES {
                return Err(Error::argument("backtracks too much"));
            }
            let Some(next) = self.step(place)?.or_else(|| self.go_back()) else { return Ok(None) };
            place = next;
        }
        Ok(Some(place.1))
    }

    /// `None` if the step fails.
    fn step(&mut self, (step, position): Place) -> Result<Option<Place>> {
        let rest = &self.text[position..];
        let end = match self.steps[step] {
            Step::Char(character) => rest.starts_with(character).then_some(position + character.len_utf8()),
            Step::Set(ref set, count) => {
                self.budget.spend_bytes(count.min(rest.len()) * STEP_BYTES)?;
                bytes_in_set(rest, set, count).map(|bytes| position + bytes)
            }
            Step::Anchor(look) => holds(look, self.text, position).then_some(position),
            Step::Automaton(number) => self.automata[number].end_of_match(self.text, position, self.budget)?,
            Step::Back(characters) => {
                self.budget.spend_bytes(characters.min(position))?;
                let earlier = self.text[..position].char_indices().rev().map(|(start, _)| start);
                std::iter::once(position).chain(earlier).nth(characters)
            }
            Step::BackReference { slot, ignores_case } => match self.text.get(self.slots[slot]..self.slots[slot + 1]) {
                Some(wanted) if ignores_case => {
                    bytes_in_any_case(rest, wanted, self.budget)?.map(|bytes| position + bytes)
                }
                Some(wanted) => {
                    self.budget.spend_bytes(wanted.len())?;
                    rest.starts_with(wanted).then_some(position + wanted.len())
                }
                None => None,
            },
            Step::Mark(slot) => Some(position).inspect(|_| self.set(slot, position)),
            Step::Zero(slot) => Some(position).inspect(|_| self.set(slot, 0)),
            Step::Increment(slot) => Some(position).inspect(|_| self.set(slot, self.slots[slot] + 1)),
            Step::Fork { first, second } => return Ok(Some(self.fork(first, second, position))),
            Step::Jump(target) => return Ok(Some((target, position))),
            Step::Loop { counter, rounds, exit } => {
                return Ok(Some(self.choose_round(counter, rounds, (step + 1, position), exit)));
            }
            Step::Enclosed { kind, exit } => {
                return Ok(self.enclosed(kind, (step + 1, position))?.map(|end| (exit, end)));
            }
            Step::Done => unreachable!("the search has ended"),
        };
        Ok(end.map(|end| (step + 1, end)))
    }

    fn fork(&mut self, first: usize, second: usize, position: usize) -> Place {
        self.trail.push(Entry::Fork { step: second as u32, position });
        (first, position)
    }

    fn choose_round(&mut self, counter: usize, rounds: Rounds, (round, position): Place, exit: usize) -> Place {
        let done = self.slots[counter];
        let was_empty = done > 0 && self.slots[counter + 1] == position;
        if done < rounds.min {
            (round, position)
        } else if done == rounds.max || was_empty {
            (exit, position)
        } else if rounds.is_greedy {
            self.fork(round, exit, position)
        } else {
            self.fork(exit, round, position)
        }
    }

    /// Where the search goes on, if it does. It will not come back into the body.
    fn enclosed(&mut self, kind: Enclosure, start: Place) -> Result<Option<usize>> {
        let outer_base = std::mem::replace(&mut self.base, self.trail.len());
        let end = self.run(start)?;
        self.budget.spend_bytes(size_of_val(&self.trail[self.base..]))?;
        self.trail.extract_if(self.base.., |entry| matches!(entry, Entry::Fork { .. })).for_each(drop);
        self.base = outer_base;
        Ok(match kind {
            Enclosure::Atomic => end,
            Enclosure::MustMatch => end.and(Some(start.1)),
            Enclosure::MustFail => end.is_none().then_some(start.1),
        })
    }

    fn set(&mut self, slot: usize, value: usize) {
        let former = std::mem::replace(&mut self.slots[slot], value);
        let last = self.trail[self.base..].last();
        if !matches!(last, Some(Entry::FormerValue { slot: noted, .. }) if *noted as usize == slot) {
            self.trail.push(Entry::FormerValue { slot: slot as u32, value: former });
        }
    }

    fn go_back(&mut self) -> Option<Place> {
        while self.trail.len() > self.base {
            match self.trail.pop()? {
                Entry::FormerValue { slot, value } => self.slots[slot as usize] = value,
                Entry::Fork { step, position } => {
                    self.backtracks += 1;
                    return Some((step as usize, position));
                }
            }
        }
        None
    }
}

fn contains(set: &ClassUnicode, character: char) -> bool {
    let ranges = set.ranges();
    ranges.get(ranges.partition_point(|range| range.end() < character)).is_some_and(|range| range.start() <= character)
}

/// The length of the first `count` characters, if there are so many and all are in the set.
fn bytes_in_set(text: &str, set: &ClassUnicode, count: usize) -> Option<usize> {
    let mut characters = text.chars();
    let fits = (0..count).all(|_| characters.next().is_some_and(|character| contains(set, character)));
    fits.then(|| text.len() - characters.as_str().len())
}

/// The length of the start of the text that is `wanted` in some case.
fn bytes_in_any_case(text: &str, wanted: &str, budget: &mut Budget) -> Result<Option<usize>> {
    let mut characters = text.chars();
    for expected in wanted.chars() {
        budget.spend_bytes(STEP_BYTES)?;
        if !characters.next().is_some_and(|found| found == expected || contains(&cases_of(expected), found)) {
            return Ok(None);
        }
    }
    Ok(Some(text.len() - characters.as_str().len()))
}

fn holds(look: Look, text: &str, position: usize) -> bool {
    let look = regex_automata::util::look::Look::from_repr(look.as_repr()).expect("both crates number anchors alike");
    LookMatcher::new().matches(look, text.as_bytes(), position)
}
