//! A repetition as an automaton, whose states say how far along the pattern a path has come.
//!
//! A search moves between spots: a node in a state. Passing from one part of the pattern to the next is a move too,
//! which stays on its node. Every match has the same number of those, so the shortest run is the shortest path.
//!
//! The automaton may allow more than the pattern. It does not count rounds exactly, lets a relationship repeat, and
//! ignores conditions that span several hops. Its distances are therefore lower bounds, and a listing tests the rest.

use foldhash::HashMap;
use retegraph_storage::{Direction, Entity, Graph, NodeId, RelationshipId, Result, Value};

use super::Links;
use crate::eval::Context;
use crate::plan::expr::{Expr, Var};
use crate::plan::gra::{Hop, Repetition};

/// In a pattern of several parts, so many of the rounds that a part must have get states of their own.
const MAX_COUNTED_ROUNDS: usize = 4;
/// Stands for the relationship of a move between two parts.
const NO_RELATIONSHIP: RelationshipId = RelationshipId(u32::MAX);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Spot {
    pub node: NodeId,
    pub state: u32,
}

impl std::hash::Hash for Spot {
    fn hash<H: std::hash::Hasher>(&self, hasher: &mut H) {
        hasher.write_u64(u64::from(self.state) << 32 | u64::from(self.node.0));
    }
}

/// A move as seen from one spot. Ties between paths are broken by the order of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Step {
    /// A position in [`Route::moves`].
    pub by: u32,
    pub other: Spot,
    pub relationship: RelationshipId,
}

pub(super) struct Move {
    /// Before and after, in the direction of the text.
    states: [u32; 2],
    pub part: usize,
    /// With its position in the round. `None` enters the part.
    pub hop: Option<(usize, Hop)>,
    tests: Vec<Expr>,
    /// Under which the tests see the node before, the relationship and the node after.
    vars: [Var; 3],
}

pub struct Route {
    pub(super) moves: Vec<Move>,
    last_state: u32,
    /// For each part, the conditions that no move tests.
    pub(super) round_tests: Vec<Vec<Expr>>,
    /// The bounds of a match's length, in moves.
    pub(super) shortest: u32,
    pub longest: u32,
    /// Two matches differ in length by a multiple of this.
    pub(super) stride: u32,
    /// Whether each shortest run is a match, if its length is within the bounds.
    pub is_exact: bool,
}

impl Route {
    pub fn new(repetition: &Repetition) -> Self {
        let is_alone = repetition.later.is_empty();
        let length = |rounds: &dyn Fn(&Repetition) -> usize| {
            let of_parts = repetition.parts().map(|part| rounds(part).saturating_mul(part.hops.len()));
            of_parts.fold(repetition.later.len(), usize::saturating_add).min(u32::MAX as usize / 2) as u32
        };
        let mut route = Self {
            moves: Vec::new(),
            last_state: 0,
            round_tests: Vec::new(),
            shortest: length(&|part| part.min),
            longest: length(&|part| part.max.unwrap_or(usize::MAX)),
            stride: if is_alone { repetition.hops.len() as u32 } else { 1 },
            is_exact: is_alone && repetition.hops.len() == 1 && repetition.accept().is_empty(),
        };
        let mut states = 1;
        for (number, part) in repetition.parts().enumerate() {
            if let Some(earlier) = number.checked_sub(1) {
                let (tests, vars) =
                    (repetition.later[earlier].gate.clone(), [part.nodes[0], part.relationships[0], part.nodes[1]]);
                route.moves.push(Move { states: [route.last_state, states], part: number, hop: None, tests, vars });
                route.last_state = states;
                states += 1;
            }
            route.add_part(number, part, if is_alone { 0 } else { part.min.min(MAX_COUNTED_ROUNDS) }, &mut states);
        }
        route
    }

    fn add_part(&mut self, number: usize, part: &Repetition, counted: usize, states: &mut u32) {
        let (mut hop_tests, mut round_tests) = (vec![Vec::new(); part.hops.len()], Vec::new());
        for test in &part.filter {
            // A test that can fail is left to whole rounds, so that it sees no others.
            match part.hop_of(test).filter(|_| part.hops.len() == 1 || !test.can_fail()) {
                Some(at) => hop_tests[at].push(test.clone()),
                None => round_tests.push(test.clone()),
            }
        }
        self.round_tests.push(round_tests);
        for round in 0..counted + usize::from(part.max != Some(counted)) {
            let first = self.last_state;
            for (at, hop) in part.hops.iter().enumerate() {
                let loops_back = round == counted && at + 1 == part.hops.len();
                let after = if loops_back { first } else { *states };
                *states += u32::from(!loops_back);
                self.moves.push(Move {
                    states: [self.last_state, after],
                    part: number,
                    hop: Some((at, hop.clone())),
                    tests: hop_tests[at].clone(),
                    vars: [part.nodes[at], part.relationships[at], part.nodes[at + 1]],
                });
                self.last_state = after;
            }
        }
    }

    /// Where a path from the node begins, going `forward` or backward.
    pub fn origin(&self, node: NodeId, forward: bool) -> Spot {
        Spot { node, state: if forward { 0 } else { self.last_state } }
    }

    /// Whether all conditions are tested move by move.
    pub fn tests_single_moves(&self) -> bool {
        self.round_tests.iter().all(Vec::is_empty)
    }

    fn moves_at(&self, state: u32, forward: bool) -> impl Iterator<Item = (u32, &Move)> {
        (0..).zip(&self.moves).filter(move |(_, it)| it.states[usize::from(!forward)] == state)
    }

    /// Calls `visit` with each step from the spot that leads to a `wanted` one. Only those are tested.
    #[inline]
    pub fn for_each_step<S>(
        &self,
        (spot, forward): (Spot, bool),
        state: &mut S,
        (frame, cx): (&mut [Value], &mut Context),
        wanted: impl Fn(&mut S, Spot) -> bool,
        mut visit: impl FnMut(&mut S, Step),
    ) -> Result<()> {
        let mut links = Links::default();
        for (by, next) in self.moves_at(spot.state, forward) {
            let at = |node| Spot { node, state: next.states[usize::from(forward)] };
            let Some((_, hop)) = &next.hop else {
                // A view still has distances for a node that has just been deleted, and follows them to take them back.
                if wanted(state, at(spot.node))
                    && (!cx.graph().contains(Entity::Node, spot.node.0)
                        || next.admits([spot.node; 2], NO_RELATIONSHIP, frame, cx)?)
                {
                    visit(state, Step { by, other: at(spot.node), relationship: NO_RELATIONSHIP });
                }
                continue;
            };
            links.open(hop, forward, spot.node, None, cx);
            while let Some(link) = links.next(&cx.graph()) {
                cx.spend(1)?;
                let ends = if forward { [spot.node, link.neighbour] } else { [link.neighbour, spot.node] };
                if wanted(state, at(link.neighbour)) && next.admits(ends, link.relationship, frame, cx)? {
                    visit(state, Step { by, other: at(link.neighbour), relationship: link.relationship });
                }
            }
        }
        Ok(())
    }

    /// Adds the steps that take a relationship, or that stay on a node. Each goes forward from its spot.
    pub fn steps_of(
        &self,
        element: &Value,
        frame: &mut [Value],
        cx: &mut Context,
        found: &mut Vec<(Spot, Step)>,
    ) -> Result<()> {
        for (by, next) in (0..).zip(&self.moves) {
            let (mut ways, relationship) = match (element, &next.hop) {
                (Value::Node(node), None) if cx.graph().contains(Entity::Node, node.0) => {
                    (vec![[*node; 2]], NO_RELATIONSHIP)
                }
                (Value::Relationship(id), Some((_, hop))) => {
                    let mut graph = cx.graph();
                    let Some(record) = graph.header(*id).filter(|it| hop.takes(it.kind, graph.names())) else {
                        continue;
                    };
                    let ends = |way: &Direction| {
                        if *way == Direction::Outgoing {
                            [record.start, record.end]
                        } else {
                            [record.end, record.start]
                        }
                    };
                    (hop.directions(true).iter().map(ends).collect(), *id)
                }
                _ => continue,
            };
            ways.dedup();
            for ends in ways {
                if next.admits(ends, relationship, frame, cx)? {
                    let [from, other] = [0, 1].map(|side| Spot { node: ends[side], state: next.states[side] });
                    found.push((from, Step { by, other, relationship }));
                }
            }
        }
        Ok(())
    }

    fn degree(&self, spot: Spot, forward: bool, graph: &Graph) -> usize {
        let of_move = |next: &Move| next.hop.as_ref().map_or(1, |hop| Links::degree(&hop.1, forward, spot.node, graph));
        self.moves_at(spot.state, forward).map(|(_, next)| of_move(next)).sum()
    }
}

impl Move {
    #[inline]
    fn admits(
        &self,
        ends: [NodeId; 2],
        relationship: RelationshipId,
        frame: &mut [Value],
        cx: &mut Context,
    ) -> Result<bool> {
        if self.tests.is_empty() {
            return Ok(true);
        }
        for (var, value) in self.vars.iter().zip([ends[0].into(), relationship.into(), ends[1].into()]) {
            frame[var.slot()] = value;
        }
        Expr::all_hold(&self.tests, frame, cx)
    }
}

/// One side of a breadth-first search: the distance of each spot within `depth` moves of its origin.
#[derive(Default)]
pub struct Wave {
    pub levels: HashMap<Spot, u32>,
    pub(super) frontier: Vec<Spot>,
    pub(super) depth: u32,
    pub forward: bool,
    /// The steps from the frontier, once they have been counted.
    breadth: Option<usize>,
}

impl Wave {
    pub fn new(origin: Spot, forward: bool) -> Self {
        let mut wave = Self { forward, ..Self::default() };
        wave.restart(origin);
        wave
    }

    pub(super) fn restart(&mut self, origin: Spot) {
        // Clearing a table takes the time of its capacity.
        if self.levels.capacity() > 64 {
            self.levels = HashMap::default();
        }
        self.levels.clear();
        self.levels.insert(origin, 0);
        self.frontier.clear();
        self.frontier.push(origin);
        (self.depth, self.breadth) = (0, None);
    }

    #[inline]
    pub fn level(&self, spot: Spot) -> Option<u32> {
        self.levels.get(&spot).copied()
    }

    /// The distance up to which no spot is missing.
    pub fn radius(&self) -> u32 {
        if self.frontier.is_empty() { u32::MAX } else { self.depth }
    }

    pub(super) fn advance(&mut self, route: &Route, frame: &mut [Value], cx: &mut Context) -> Result<()> {
        (self.depth, self.breadth) = (self.depth + 1, None);
        for spot in std::mem::take(&mut self.frontier) {
            let is_new = |wave: &mut Self, spot| !wave.levels.contains_key(&spot);
            route.for_each_step((spot, self.forward), self, (frame, cx), is_new, |wave, step| {
                wave.levels.insert(step.other, wave.depth);
                wave.frontier.push(step.other);
            })?;
        }
        Ok(())
    }

    /// Goes on to every spot that a match can reach.
    pub fn complete(&mut self, route: &Route, frame: &mut [Value], cx: &mut Context) -> Result<()> {
        while self.radius() < route.longest {
            self.advance(route, frame, cx)?;
        }
        self.frontier = Vec::new();
        Ok(())
    }

    /// Gives up the means to advance. Returns the radius that it had.
    pub fn freeze(&mut self) -> u32 {
        let radius = self.radius();
        self.frontier = Vec::new();
        radius
    }

    /// The work of the next advance.
    pub(super) fn breadth(&mut self, route: &Route, graph: &Graph) -> usize {
        *self
            .breadth
            .get_or_insert_with(|| self.frontier.iter().map(|spot| route.degree(*spot, self.forward, graph)).sum())
    }
}
