//! Compiles a pattern's tree to steps for a backtracking search.
//!
//! A regular part becomes one step, an automaton, wherever only its first match can matter: at the end of the pattern
//! or of an enclosure, or if all its matches have one length. Most patterns are one automaton. The automata of a pattern
//! share a fixed room, and a part that does not fit stays plain steps. Those count their rounds and share their sets,
//! so they take memory in proportion to the pattern's text.

use std::sync::Arc;

use regex_syntax::hir::{ClassUnicode, Look};
use retegraph_storage::Result;

use super::automaton::{Automaton, STATE_BYTES};
use super::tree::{Enclosure, Node, Rounds, Tree};
use crate::budget::Budget;

const MAX_AUTOMATON_BYTES: usize = 4 << 20;
const ROOM_FOR_AUTOMATA_BYTES: usize = 12 << 20;
/// A pattern without choices needs no automaton. But one is quicker than steps, and for a small pattern soon built.
const MAX_SMALL_PATTERN_RANGES: usize = 1024;

/// A search goes on with the next step unless it is told another.
pub(super) enum Step {
    Char(char),
    /// So many characters of the set.
    Set(Arc<ClassUnicode>, usize),
    Anchor(Look),
    Automaton(usize),
    Back(usize),
    /// The text between the positions in this slot and the next.
    BackReference {
        slot: usize,
        ignores_case: bool,
    },
    Fork {
        first: usize,
        second: usize,
    },
    Jump(usize),
    /// Puts the position in a slot.
    Mark(usize),
    Zero(usize),
    Increment(usize),
    /// Chooses between another round and `exit`. The slot after `counter` may hold where the last round began.
    Loop {
        counter: usize,
        rounds: Rounds,
        exit: usize,
    },
    /// Its body follows, up to a `Done`.
    Enclosed {
        kind: Enclosure,
        exit: usize,
    },
    Done,
}

pub(super) struct Program {
    pub steps: Vec<Step>,
    pub automata: Vec<Automaton>,
    pub slots: usize,
    pub groups: usize,
    set_bytes: usize,
}

/// Whether what follows a node can make the search return to it for another match.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    Inner,
    Last,
}

impl Program {
    pub fn new(tree: &Tree, budget: &mut Budget) -> Result<Self> {
        let program = Self {
            steps: Vec::new(),
            automata: Vec::new(),
            slots: 2 * tree.groups,
            groups: tree.groups,
            set_bytes: tree.set_bytes,
        };
        let mut compiler = Compiler { program, room_bytes: ROOM_FOR_AUTOMATA_BYTES, budget };
        let is_small = tree.root.is_regular() && tree.root.unrolled_ranges() <= MAX_SMALL_PATTERN_RANGES;
        if !(is_small && compiler.automaton(std::slice::from_ref(&tree.root))?) {
            compiler.node(&tree.root, Place::Last)?;
        }
        compiler.push(Step::Done);
        Ok(compiler.program)
    }

    /// What it holds now.
    pub fn bytes(&self) -> usize {
        // A letter in any case has a small set of its own.
        let step_bytes = self.steps.capacity() * 2 * size_of::<Step>();
        size_of::<Self>() + step_bytes + self.set_bytes + self.automata.iter().map(Automaton::bytes).sum::<usize>()
    }
}

struct Compiler<'a> {
    program: Program,
    room_bytes: usize,
    budget: &'a mut Budget,
}

impl Compiler<'_> {
    fn push(&mut self, step: Step) -> usize {
        self.program.steps.push(step);
        self.program.steps.len() - 1
    }

    /// Leaves a place for a step that names a later one.
    fn reserve(&mut self) -> usize {
        self.push(Step::Done)
    }

    fn next_step(&self) -> usize {
        self.program.steps.len()
    }

    /// Returns whether the nodes have become an automaton.
    fn automaton(&mut self, nodes: &[Node]) -> Result<bool> {
        let max_bytes = self.room_bytes.saturating_sub(STATE_BYTES).min(MAX_AUTOMATON_BYTES);
        if max_bytes == 0 {
            return Ok(false);
        }
        let automaton = Automaton::new(nodes, max_bytes);
        // A failure takes room too, which bounds the time spent on failures.
        let bytes = automaton.as_ref().map_or(max_bytes, Automaton::bytes);
        self.room_bytes = self.room_bytes.saturating_sub(bytes + STATE_BYTES);
        self.budget.spend(bytes / 4)?;
        let Some(automaton) = automaton else { return Ok(false) };
        self.push(Step::Automaton(self.program.automata.len()));
        self.program.automata.push(automaton);
        Ok(true)
    }

    fn node(&mut self, node: &Node, place: Place) -> Result<()> {
        self.budget.spend(1)?;
        if !node.is_regular() {
            return self.steps(node, place);
        }
        let has_one_end = place == Place::Last || node.fixed_length().is_some();
        if has_one_end && node.has_choice() && self.automaton(std::slice::from_ref(node))? {
            Ok(())
        } else {
            self.steps(node, Place::Inner)
        }
    }

    fn steps(&mut self, node: &Node, place: Place) -> Result<()> {
        let last_step = match node {
            Node::Char(character) => Step::Char(*character),
            Node::Set(set) => Step::Set(set.clone(), 1),
            Node::Anchor(look) => Step::Anchor(*look),
            Node::Back(characters) => Step::Back(*characters),
            Node::BackReference { group, ignores_case } => {
                Step::BackReference { slot: 2 * group - 2, ignores_case: *ignores_case }
            }
            Node::Group(group, body) => {
                self.push(Step::Mark(2 * group - 2));
                self.node(body, place)?;
                Step::Mark(2 * group - 1)
            }
            Node::Enclosed(kind, body) => {
                let start = self.reserve();
                self.node(body, Place::Last)?;
                self.program.steps[start] = Step::Enclosed { kind: *kind, exit: self.next_step() + 1 };
                Step::Done
            }
            Node::Sequence(parts) => return self.sequence(parts, place),
            Node::Choice(branches) => return self.choice(branches, place),
            Node::Repeat(body, rounds) => match &**body {
                Node::Set(set) if rounds.min == rounds.max => Step::Set(set.clone(), rounds.min),
                body => return self.repeat(body, *rounds),
            },
        };
        self.push(last_step);
        Ok(())
    }

    fn sequence(&mut self, parts: &[Node], place: Place) -> Result<()> {
        let regular_end = parts.iter().rev().take_while(|part| place == Place::Last && part.is_regular()).count();
        let (start, end) = parts.split_at(parts.len() - regular_end);
        start.iter().try_for_each(|part| self.node(part, Place::Inner))?;
        if end.iter().any(Node::has_choice) && self.automaton(end)? {
            Ok(())
        } else {
            end.iter().try_for_each(|part| self.node(part, Place::Inner))
        }
    }

    fn choice(&mut self, branches: &[Node], place: Place) -> Result<()> {
        let Some((last, others)) = branches.split_last() else { return Ok(()) };
        let mut jumps = Vec::new();
        for branch in others {
            let fork = self.reserve();
            self.node(branch, place)?;
            jumps.push(self.reserve());
            self.program.steps[fork] = Step::Fork { first: fork + 1, second: self.next_step() };
        }
        self.node(last, place)?;
        for jump in jumps {
            self.program.steps[jump] = Step::Jump(self.next_step());
        }
        Ok(())
    }

    fn repeat(&mut self, body: &Node, rounds: Rounds) -> Result<()> {
        let may_be_empty = body.lengths().0 == 0;
        let fork = |round: usize, exit: usize| match rounds.is_greedy {
            true => Step::Fork { first: round, second: exit },
            false => Step::Fork { first: exit, second: round },
        };
        match (rounds.min, rounds.max) {
            (0, 1) => {
                let start = self.reserve();
                self.node(body, Place::Inner)?;
                self.program.steps[start] = fork(start + 1, self.next_step());
            }
            (0 | 1, usize::MAX) if !may_be_empty => {
                let start = self.reserve();
                self.node(body, Place::Inner)?;
                let end = self.push(fork(start + 1, self.next_step() + 1));
                self.program.steps[start] = Step::Jump(if rounds.min == 0 { end } else { start + 1 });
            }
            _ => {
                let counter = self.program.slots;
                self.program.slots += 2;
                self.push(Step::Zero(counter));
                let start = self.reserve();
                self.push(Step::Increment(counter));
                self.program.steps.extend(may_be_empty.then_some(Step::Mark(counter + 1)));
                self.node(body, Place::Inner)?;
                self.push(Step::Jump(start));
                self.program.steps[start] = Step::Loop { counter, rounds, exit: self.next_step() };
            }
        }
        Ok(())
    }
}
