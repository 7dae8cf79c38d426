//! Strongly connected components, repaired by searches that go forwards and backwards in turns.
//!
//! The partition is exact for the *admitted* arcs. Dead arcs leave those first, and new ones then join one at a time.
//!
//! **Arcs go from a component.** Call their ends *loose*. Any old path leaves and rejoins what remains at loose vertices, so
//! the component holds if they all reach one of them, the pivot, and it reaches them. Two searches test each way. If one runs
//! dry before they meet, what it has found is closed, and Tarjan's algorithm splits that set alone. Its neighbours become
//! loose in turn. Once all this has cost more than a pass over the component, the rest gets that pass.
//!
//! **An arc comes between two components.** It closes a cycle if its head reaches its tail. One search goes forwards from the
//! head and one backwards from the tail, and whichever runs dry first holds the whole new component. In most graphs both would
//! flood one giant component, the *core*. So they leave the core for last. If both have met it, the cycle runs through it, and
//! the vertices that join it are among those found so far.

use retegraph_storage::{Result, Value};

use super::digraph::{ArcId, BACKWARD, Changes, Digraph, Direction, FORWARD, Links, NONE, Vertex};
use super::memory::{grow, vec_bytes};
use super::partition::{PartId, Partition};
use super::search::{Marks, Search};
use super::work::{Method, Step, Work};
use crate::rows::RowBuf;

/// The searches in a component may take so many steps for each of its members.
const STEPS_PER_MEMBER: usize = 8;

#[derive(Default)]
pub struct StrongComponents {
    partition: Partition,
    /// By arc.
    admitted: Vec<bool>,
    /// A large component. Which one it is decides only the cost.
    core: PartId,
    marks: [Marks; 3],
    /// By vertex, for Tarjan's algorithm: its place on the stack, or `NONE`.
    places: Vec<u32>,
}

/// A search for a cycle, in one direction.
struct Side<'a> {
    search: Search<'a, Links<'a>>,
    /// The members of the core that it has met and put off.
    put_off: Vec<Vertex>,
    /// The vertices from which it has met the core.
    gates: Vec<Vertex>,
    has_entered_core: bool,
}

/// A vertex on the path of a depth-first search.
struct Frame<'a> {
    place: u32,
    /// The lowest place on the stack that it reaches.
    low: u32,
    links: Links<'a>,
}

impl StrongComponents {
    fn grow(&mut self, graph: &Digraph, work: &mut Work) -> Result<()> {
        self.marks.iter_mut().try_for_each(|marks| marks.grow(graph.slots().len(), work.budget))?;
        grow(&mut self.places, graph.slots().len(), NONE, work.budget)?;
        grow(&mut self.admitted, graph.arcs().len(), false, work.budget)
    }

    fn note_size(&mut self, part: PartId) {
        if self.partition.size(part) > self.partition.size(self.core) {
            self.core = part;
        }
    }

    /// Tarjan's algorithm, on what `root` reaches within `part`. Each component of that becomes a new part.
    fn split_from(&mut self, root: Vertex, direction: Direction, graph: &Digraph, work: &mut Work) -> Step<()> {
        let part = self.partition.part_of(root);
        let mut stack = vec![root];
        let mut path = vec![Frame { place: 0, low: 0, links: graph.links(root, direction) }];
        self.places[root as usize] = 0;
        while let Some(frame) = path.last_mut() {
            work.step()?;
            match frame.links.next() {
                Some(link) if !self.admitted[link.arc as usize] || self.partition.part_of(link.far) != part => {}
                Some(link) if self.places[link.far as usize] == NONE => {
                    let place = stack.len() as u32;
                    self.places[link.far as usize] = place;
                    stack.push(link.far);
                    path.push(Frame { place, low: place, links: graph.links(link.far, direction) });
                }
                Some(link) => frame.low = frame.low.min(self.places[link.far as usize]),
                None => {
                    let Frame { place, low, .. } = *frame;
                    path.pop();
                    path.last_mut().into_iter().for_each(|parent| parent.low = parent.low.min(low));
                    if low == place {
                        let members = &stack[place as usize..];
                        members.iter().for_each(|member| self.places[*member as usize] = NONE);
                        let component = self.partition.split_off(members, graph, work)?;
                        self.note_size(component);
                        stack.truncate(place as usize);
                    }
                }
            }
        }
        Ok(())
    }

    /// Splits what those of `roots` that are still in `part` reach in it.
    fn split_all(
        &mut self,
        part: PartId,
        roots: &[Vertex],
        direction: Direction,
        graph: &Digraph,
        work: &mut Work,
    ) -> Step<()> {
        // The part's number is used again once it is empty.
        let mut left = self.partition.size(part);
        for &root in roots {
            if left > 0 && self.partition.part_of(root) == part {
                self.split_from(root, direction, graph, work)?;
                left = self.partition.size(part);
            }
        }
        Ok(())
    }

    /// `None` if `ends[0]` reaches `ends[1]` within their part. Otherwise a set of its members that no arc leaves, in the
    /// direction that comes with it.
    fn find_closed(
        &mut self,
        ends: [Vertex; 2],
        graph: &Digraph,
        work: &mut Work,
    ) -> Step<Option<(Vec<Vertex>, Direction)>> {
        let part = self.partition.part_of(ends[0]);
        let [first, second, _] = &mut self.marks;
        let mut sides = [Search::from(ends[FORWARD], first), Search::from(ends[BACKWARD], second)];
        let mut direction = FORWARD;
        while let Some((_, link)) = sides[direction].next(|vertex| graph.links(vertex, direction)) {
            work.step()?;
            if self.admitted[link.arc as usize] && self.partition.part_of(link.far) == part {
                if sides[1 - direction].marks.contains(link.far) {
                    return Ok(None);
                }
                sides[direction].visit(link.far);
            }
            direction = 1 - direction;
        }
        Ok(Some((std::mem::take(&mut sides[direction].found), direction)))
    }

    /// `loose` are the ends of the arcs that one component has lost.
    fn mend(&mut self, mut loose: Vec<Vertex>, graph: &Digraph, work: &mut Work) -> Step<()> {
        let mut pivot = loose[0];
        let part = self.partition.part_of(pivot);
        let last_step = work.steps_left().saturating_sub(STEPS_PER_MEMBER * self.partition.size(part));
        while let Some(vertex) = loose.pop() {
            if self.partition.part_of(vertex) != part {
                continue;
            }
            if self.partition.part_of(pivot) != part {
                pivot = vertex;
            }
            self.partition.touch(vertex);
            if vertex == pivot {
                continue;
            }
            if work.steps_left() < last_step {
                loose.extend([vertex, pivot]);
                return self.split_all(part, &loose, FORWARD, graph, work);
            }
            let closed = match self.find_closed([pivot, vertex], graph, work)? {
                None => self.find_closed([vertex, pivot], graph, work)?,
                closed => closed,
            };
            let Some((closed, direction)) = closed else { continue };
            self.split_all(part, &closed, direction, graph, work)?;
            for link in closed.iter().flat_map(|member| graph.links(*member, 1 - direction)) {
                work.step()?;
                if self.admitted[link.arc as usize] && self.partition.part_of(link.far) == part {
                    loose.push(link.far);
                }
            }
            loose.push(vertex);
        }
        Ok(())
    }

    /// The vertices on the cycles that an arc would close, perhaps without those of the core, and whether the core is on one.
    fn find_cycles(
        &mut self,
        [tail, head]: [Vertex; 2],
        graph: &Digraph,
        work: &mut Work,
    ) -> Step<(Vec<Vertex>, bool)> {
        let Self { partition, admitted, core, marks: [first, second, third], .. } = self;
        let is_in_core = |vertex: Vertex| partition.part_of(vertex) == *core;
        let mut sides = [(head, first), (tail, second)].map(|(start, marks)| {
            let mut side =
                Side { search: Search::new(marks), put_off: Vec::new(), gates: Vec::new(), has_entered_core: false };
            if is_in_core(start) {
                side.put_off.push(start)
            } else {
                side.search.visit(start)
            }
            side
        });
        let mut direction = FORWARD;
        let is_through_core = loop {
            work.step()?;
            let other_has_entered_core = sides[1 - direction].has_entered_core;
            let side = &mut sides[direction];
            match side.search.next(|vertex| graph.links(vertex, direction)) {
                Some((_, link)) if !admitted[link.arc as usize] => {}
                Some((near, link)) if !side.has_entered_core && is_in_core(link.far) => {
                    side.put_off.push(link.far);
                    side.gates.push(near);
                }
                Some((_, link)) => side.search.visit(link.far),
                None if side.put_off.is_empty() => break false,
                None if other_has_entered_core => break true,
                None => {
                    side.has_entered_core = true;
                    side.put_off.drain(..).for_each(|member| side.search.visit(member));
                }
            }
            direction = 1 - direction;
        };
        // Of all that a side has found, those count that lead on to the arc's other end.
        let mut on_cycles = Vec::new();
        for direction in [FORWARD, BACKWARD].into_iter().filter(|side| is_through_core || *side == direction) {
            let Side { search: Search { marks: found, .. }, gates, .. } = &sides[direction];
            let mut back = Search::new(third);
            let exits = gates.iter().copied().filter(|_| is_through_core).chain([[tail, head][direction]]);
            exits.filter(|exit| found.contains(*exit)).for_each(|exit| back.visit(exit));
            while let Some((_, link)) = back.next(|vertex| graph.links(vertex, 1 - direction)) {
                work.step()?;
                if admitted[link.arc as usize] && found.contains(link.far) {
                    back.visit(link.far);
                }
            }
            on_cycles.append(&mut back.found);
        }
        Ok((on_cycles, is_through_core))
    }

    fn admit(&mut self, arc: ArcId, graph: &Digraph, work: &mut Work) -> Step<()> {
        let ends = graph.arc(arc).ends;
        if self.partition.part_of(ends[0]) != self.partition.part_of(ends[1]) {
            let (members, is_through_core) = self.find_cycles(ends, graph, work)?;
            let parts = members.iter().map(|member| self.partition.part_of(*member));
            let largest = parts.max_by_key(|part| self.partition.size(*part));
            if let Some(target) = if is_through_core { Some(self.core) } else { largest } {
                for member in members {
                    work.step()?;
                    if self.partition.part_of(member) != target {
                        self.partition.join(member, target, graph);
                    }
                }
                self.note_size(target);
            }
        }
        self.admitted[arc as usize] = true;
        Ok(())
    }
}

impl Method for StrongComponents {
    /// The least member.
    type Result = Vertex;

    fn fill(&mut self, graph: &Digraph, work: &mut Work) -> Step<()> {
        *self = Self { partition: Partition::new(graph, work)?, ..Self::default() };
        self.grow(graph, work)?;
        self.admitted.iter_mut().zip(graph.arcs()).for_each(|(admitted, arc)| *admitted = arc.is_live());
        for root in graph.slots() {
            if graph.is_live(root) && self.partition.part_of(root) == NONE {
                self.split_from(root, FORWARD, graph, work)?;
            }
        }
        self.partition.end_fill();
        Ok(())
    }

    fn repair(&mut self, graph: &Digraph, changes: &Changes, work: &mut Work) -> Step<Vec<Vertex>> {
        self.grow(graph, work)?;
        self.partition.begin_repair(graph, changes, work)?;
        let mut loose = Vec::new();
        for &number in &changes.arcs {
            work.step()?;
            let arc = graph.arc(number);
            let [part, other] = arc.ends.map(|end| self.partition.part_of(end));
            // A new arc inside a component closes no cycle through others, and may spare it a split.
            if part == other || !arc.is_live() {
                self.admitted[number as usize] = arc.is_live();
            }
            if part == other && !arc.is_live() {
                loose.extend(arc.ends.map(|end| (part, end)));
            }
        }
        loose.sort_unstable();
        loose.dedup();
        for of_part in loose.chunk_by(|a, b| a.0 == b.0) {
            self.mend(of_part.iter().map(|(_, vertex)| *vertex).collect(), graph, work)?;
        }
        for &arc in &changes.arcs {
            if graph.arc(arc).is_live() && !self.admitted[arc as usize] {
                self.admit(arc, graph, work)?;
            }
        }
        self.partition.end_repair(graph, changes, &mut self.marks[0], work)
    }

    fn result(&self, vertex: Vertex) -> Option<Vertex> {
        self.partition.least(vertex)
    }

    fn row(vertex: Vertex, least: Vertex, value: impl Fn(Vertex) -> Value) -> Result<RowBuf> {
        Partition::row(vertex, least, value)
    }

    fn bytes(&self) -> usize {
        self.partition.bytes() + vec_bytes(&self.admitted) + vec_bytes(&self.places) + 3 * self.marks[0].bytes()
    }
}
