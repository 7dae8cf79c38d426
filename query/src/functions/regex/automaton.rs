//! Matches a regular part of a pattern in one pass, with a DFA whose states are built when the text first needs them.

use regex_automata::hybrid::dfa::{Cache, DFA};
use regex_automata::nfa::thompson::{self, WhichCaptures};
use regex_automata::{Anchored, Input};
use regex_syntax::hir::{Class, Hir, Repetition};
use retegraph_storage::Result;

use super::tree::Node;
use crate::budget::Budget;

/// When the states fill this, they are dropped and built again.
pub(super) const STATE_BYTES: usize = 1 << 20;
/// About the size of a node in the library's form.
const HIR_NODE_BYTES: usize = 128;
const BYTES_PER_PAYMENT: usize = 1 << 16;
const NEVER_GIVES_UP: &str = "the DFA has no quit bytes, and may clear its states any number of times";

pub(super) struct Automaton {
    dfa: DFA,
    states: Cache,
}

impl Automaton {
    /// For regular nodes in sequence. `None` if it would take more than `max_bytes` before it has any state.
    pub fn new(nodes: &[Node], max_bytes: usize) -> Option<Self> {
        let hir = Hir::concat(all_to_hir(nodes, &mut { max_bytes })?);
        let config = thompson::Config::new().which_captures(WhichCaptures::None).nfa_size_limit(Some(max_bytes));
        let nfa = thompson::Compiler::new().configure(config).build_from_hir(&hir).ok()?;
        let config = DFA::config().cache_capacity(STATE_BYTES).skip_cache_capacity_check(true);
        let dfa = DFA::builder().configure(config).build_from_nfa(nfa).ok()?;
        Some(Self { states: dfa.create_cache(), dfa })
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>() + self.dfa.get_nfa().memory_usage() + self.states.memory_usage()
    }

    /// Where the match from `start` ends that backtracking would find first.
    pub fn end_of_match(&mut self, text: &str, start: usize, budget: &mut Budget) -> Result<Option<usize>> {
        let Self { dfa, states } = self;
        // Any byte may need a new state, which takes a pass over the NFA.
        let cost_per_byte = 1 + dfa.get_nfa().states().len() / 8;
        let input = Input::new(text).range(start..).anchored(Anchored::Yes);
        let mut state = dfa.start_state_forward(states, &input).expect(NEVER_GIVES_UP);
        let mut position = start;
        let mut end = None;
        for chunk in text.as_bytes()[start..].chunks(BYTES_PER_PAYMENT.div_ceil(cost_per_byte)) {
            let paid = position;
            for byte in chunk {
                state = dfa.next_state(states, state, *byte).expect(NEVER_GIVES_UP);
                if state.is_tagged() {
                    if state.is_dead() {
                        return budget.spend_bytes((position - paid + 1) * cost_per_byte).map(|()| end);
                    }
                    // The DFA tells of a match one byte after its end.
                    end = state.is_match().then_some(position).or(end);
                }
                position += 1;
            }
            budget.spend_bytes(chunk.len() * cost_per_byte)?;
        }
        let ends_with_text = dfa.next_eoi_state(states, state).expect(NEVER_GIVES_UP).is_match();
        Ok(if ends_with_text { Some(position) } else { end })
    }
}

fn all_to_hir(nodes: &[Node], bytes_left: &mut usize) -> Option<Vec<Hir>> {
    nodes.iter().map(|node| to_hir(node, bytes_left)).collect()
}

/// Each use of a set is a copy here, so this too can be too large.
fn to_hir(node: &Node, bytes_left: &mut usize) -> Option<Hir> {
    *bytes_left = bytes_left.checked_sub(match node {
        Node::Char(_) => 0,
        Node::Set(set) => HIR_NODE_BYTES + size_of_val(set.ranges()),
        _ => HIR_NODE_BYTES,
    })?;
    Some(match node {
        Node::Char(character) => Hir::literal(character.to_string().into_bytes()),
        Node::Set(set) => Hir::class(Class::Unicode((**set).clone())),
        Node::Anchor(look) => Hir::look(*look),
        Node::Sequence(parts) => Hir::concat(all_to_hir(parts, bytes_left)?),
        Node::Choice(branches) => Hir::alternation(all_to_hir(branches, bytes_left)?),
        Node::Repeat(body, rounds) => Hir::repetition(Repetition {
            min: rounds.min.try_into().ok()?,
            max: if rounds.max == usize::MAX { None } else { Some(rounds.max.try_into().ok()?) },
            greedy: rounds.is_greedy,
            sub: to_hir(body, bytes_left)?.into(),
        }),
        _ => return None,
    })
}
