//! Vertices in parts, each named by its least member. Both kinds of components keep their result here.
//!
//! A part has a number of its own, so a split or a merge moves only the vertices of the smaller side. If that changes a
//! part's least member, the part is *stale* until the step ends. It is then walked once, however often it has changed, which
//! costs no more than the rows that change with it.
//!
//! The walk needs a member to start from. So whoever takes vertices out of a part must touch one that stays.

use retegraph_storage::{Result, Value};

use super::digraph::{Changes, Digraph, NONE, Vertex};
use super::memory::{grow, vec_bytes};
use super::search::{Marks, Search};
use super::work::{Step, Work};
use crate::rows::RowBuf;

pub type PartId = u32;

#[derive(Clone, Copy)]
struct Part {
    size: u32,
    /// `NONE` while the part is stale.
    least: Vertex,
}

#[derive(Default)]
pub struct Partition {
    /// By vertex.
    part_of: Vec<PartId>,
    parts: Vec<Part>,
    free_parts: Vec<PartId>,
    touched: Vec<Vertex>,
}

impl Partition {
    /// No vertex is in a part yet.
    pub fn new(graph: &Digraph, work: &mut Work) -> Step<Self> {
        let mut partition = Self::default();
        grow(&mut partition.part_of, graph.slots().len(), NONE, work.budget)?;
        Ok(partition)
    }

    #[inline]
    pub fn part_of(&self, vertex: Vertex) -> PartId {
        self.part_of[vertex as usize]
    }

    /// Zero for a number that is not in use.
    pub fn size(&self, part: PartId) -> usize {
        self.parts.get(part as usize).map_or(0, |part| part.size as usize)
    }

    pub fn least(&self, vertex: Vertex) -> Option<Vertex> {
        Some(self.parts.get(self.part_of(vertex) as usize)?.least)
    }

    pub fn row(vertex: Vertex, least: Vertex, value: impl Fn(Vertex) -> Value) -> Result<RowBuf> {
        Ok([vertex, least].into_iter().map(value).collect())
    }

    /// Gives each new vertex a part of its own.
    pub fn begin_repair(&mut self, graph: &Digraph, changes: &Changes, work: &mut Work) -> Step<()> {
        grow(&mut self.part_of, graph.slots().len(), NONE, work.budget)?;
        for &vertex in &changes.vertices {
            if self.part_of(vertex) == NONE {
                self.split_off(&[vertex], graph, work)?;
            }
        }
        Ok(())
    }

    pub fn touch(&mut self, vertex: Vertex) {
        self.touched.push(vertex);
    }

    fn leave(&mut self, vertex: Vertex) {
        self.touch(vertex);
        let number = std::mem::replace(&mut self.part_of[vertex as usize], NONE);
        let Some(part) = self.parts.get_mut(number as usize) else { return };
        part.size -= 1;
        if part.least == vertex {
            part.least = NONE;
        }
        if part.size == 0 {
            self.free_parts.push(number);
        }
    }

    /// Makes a new part of some vertices.
    pub fn split_off(&mut self, members: &[Vertex], graph: &Digraph, work: &mut Work) -> Step<PartId> {
        let number = self.free_parts.pop().unwrap_or(self.parts.len() as PartId);
        let mut part = Part { size: members.len() as u32, least: members[0] };
        for &member in members {
            work.step()?;
            self.leave(member);
            self.part_of[member as usize] = number;
            if graph.order(member, part.least).is_lt() {
                part.least = member;
            }
        }
        grow(&mut self.parts, number as usize + 1, part, work.budget)?;
        self.parts[number as usize] = part;
        Ok(number)
    }

    /// Moves a vertex of another part.
    pub fn join(&mut self, vertex: Vertex, number: PartId, graph: &Digraph) {
        self.leave(vertex);
        self.part_of[vertex as usize] = number;
        let part = &mut self.parts[number as usize];
        part.size += 1;
        if part.least != NONE && graph.order(vertex, part.least).is_lt() {
            part.least = NONE;
        }
    }

    /// The vertices that hang together with `start` in its part.
    pub fn members(&self, start: Vertex, graph: &Digraph, marks: &mut Marks, work: &mut Work) -> Step<Vec<Vertex>> {
        let part = self.part_of(start);
        let mut search = Search::from(start, marks);
        while search.found.len() < self.size(part)
            && let Some((_, link)) = search.next(|vertex| graph.links_both_ways(vertex))
        {
            work.step()?;
            if self.part_of(link.far) == part {
                search.visit(link.far);
            }
        }
        Ok(search.found)
    }

    pub fn end_fill(&mut self) {
        self.touched = Vec::new();
    }

    /// Drops the dead vertices, and names the stale parts. Returns the vertices whose rows may have changed.
    pub fn end_repair(
        &mut self,
        graph: &Digraph,
        changes: &Changes,
        marks: &mut Marks,
        work: &mut Work,
    ) -> Step<Vec<Vertex>> {
        changes.vertices.iter().filter(|vertex| !graph.is_live(**vertex)).for_each(|vertex| self.leave(*vertex));
        let mut touched = std::mem::take(&mut self.touched);
        for at in 0..touched.len() {
            let vertex = touched[at];
            if self.least(vertex) != Some(NONE) {
                continue;
            }
            let mut least = vertex;
            for member in self.members(vertex, graph, marks, work)? {
                work.budget.spend(1)?;
                touched.push(member);
                if graph.order(member, least).is_lt() {
                    least = member;
                }
            }
            self.parts[self.part_of[vertex as usize] as usize].least = least;
        }
        Ok(touched)
    }

    pub fn bytes(&self) -> usize {
        vec_bytes(&self.part_of) + vec_bytes(&self.parts) + vec_bytes(&self.free_parts)
    }
}
