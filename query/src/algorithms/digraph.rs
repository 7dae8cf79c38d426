//! The graph that some rows describe, with dense numbers for its vertices and arcs.
//!
//! Equivalent values are one vertex, which shows as the least of the spellings that rows have for it: `1` before `1.0`.
//! Parallel edges are one arc, with the least of their weights. Each vertex has two doubly linked lists of arcs, so an arc
//! comes and goes in O(1), also at a hub.
//!
//! A vertex or an arc that no row has any more is *dead*. It keeps its number, its value and its place in the lists until the
//! step ends, so that a repair can still look at it.

use std::cmp::Ordering;
use std::ops::Range;

use foldhash::HashMap;
use retegraph_storage::{Code, Error, Result, Value};

use super::least::Least;
use super::length::Length;
use super::memory::{grow, make_room_for_one, map_bytes, vec_bytes};
use crate::budget::Budget;
use crate::rows::heap_bytes;

pub type Vertex = u32;
pub type ArcId = u32;
pub const NONE: u32 = u32::MAX;

/// A direction is also the position, among an arc's ends, of the one that it leaves from.
pub type Direction = usize;
pub const FORWARD: Direction = 0;
pub const BACKWARD: Direction = 1;

/// A graph with fewer slots is not worth compacting.
const MIN_COMPACTED_SLOTS: usize = if cfg!(test) { 32 } else { 1024 };

#[derive(Clone, Copy, Default)]
pub struct Arc {
    /// Its tail and its head.
    pub ends: [Vertex; 2],
    /// By direction: its neighbours in the list of that end.
    next: [ArcId; 2],
    previous: [ArcId; 2],
    pub copies: i64,
}

impl Arc {
    #[inline]
    pub fn is_live(&self) -> bool {
        self.copies != 0
    }
}

/// An arc, as one of its ends sees it.
#[derive(Clone, Copy)]
pub struct Link {
    pub arc: ArcId,
    pub far: Vertex,
    pub is_live: bool,
}

/// What the rows of a step have touched.
#[derive(Default)]
pub struct Changes {
    pub vertices: Vec<Vertex>,
    pub arcs: Vec<ArcId>,
    /// The values that vertices had before the step, where those may have changed.
    former_values: HashMap<Vertex, Value>,
}

#[derive(Default)]
pub struct Digraph {
    /// By canonical value.
    vertex_numbers: HashMap<Value, Vertex>,
    spellings: Least<Value>,
    value_bytes: usize,
    /// By vertex and direction.
    first_arcs: Vec<[ArcId; 2]>,
    free_vertices: Vec<Vertex>,
    /// How many rows make each a source.
    sources: HashMap<Vertex, i64>,
    arc_numbers: HashMap<[Vertex; 2], ArcId>,
    arcs: Vec<Arc>,
    /// Empty unless the edges have weights.
    weights: Least<Length>,
    free_arcs: Vec<ArcId>,
    /// Absent in the first step, in which all is new.
    changes: Option<Changes>,
}

/// A free number, or else that of a new item.
fn allocate<T: Clone>(free: &mut Vec<u32>, items: &mut Vec<T>, filler: T, budget: &mut Budget) -> Result<u32> {
    if let Some(number) = free.pop() {
        return Ok(number);
    }
    let number = items.len();
    if number >= i32::MAX as usize {
        return Err(Error::new(Code::OutOfMemory, "A graph algorithm takes fewer than 2^31 nodes, and as many edges"));
    }
    grow(items, number + 1, filler, budget).map(|()| number as u32)
}

impl Digraph {
    /// The numbers of all vertices, dead and free ones included.
    pub fn slots(&self) -> Range<Vertex> {
        0..self.first_arcs.len() as Vertex
    }

    /// By number, dead and free ones included.
    pub fn arcs(&self) -> &[Arc] {
        &self.arcs
    }

    #[inline]
    pub fn arc(&self, arc: ArcId) -> &Arc {
        &self.arcs[arc as usize]
    }

    #[inline]
    pub fn weight(&self, arc: ArcId) -> Length {
        *self.weights.get(arc)
    }

    #[inline]
    pub fn is_live(&self, vertex: Vertex) -> bool {
        !self.spellings.is_empty(vertex)
    }

    pub fn is_source(&self, vertex: Vertex) -> bool {
        self.sources.contains_key(&vertex)
    }

    pub fn sources(&self) -> impl Iterator<Item = Vertex> {
        self.sources.keys().copied()
    }

    #[inline]
    pub fn value(&self, vertex: Vertex) -> &Value {
        self.spellings.get(vertex)
    }

    pub fn former_value(&self, vertex: Vertex) -> &Value {
        self.changes().and_then(|changes| changes.former_values.get(&vertex)).unwrap_or(self.value(vertex))
    }

    pub fn has_respelled(&self) -> bool {
        self.changes().is_some_and(|changes| !changes.former_values.is_empty())
    }

    /// The order of ORDER BY. It does not depend on spellings.
    #[inline]
    pub fn order(&self, a: Vertex, b: Vertex) -> Ordering {
        if a == b { Ordering::Equal } else { self.value(a).order(self.value(b)) }
    }

    /// Dead arcs are among them.
    #[inline]
    pub fn links(&self, vertex: Vertex, direction: Direction) -> Links<'_> {
        Links { arcs: &self.arcs, direction, next: self.first_arcs[vertex as usize][direction] }
    }

    #[inline]
    pub fn links_both_ways(&self, vertex: Vertex) -> std::iter::Chain<Links<'_>, Links<'_>> {
        self.links(vertex, FORWARD).chain(self.links(vertex, BACKWARD))
    }

    pub fn changes(&self) -> Option<&Changes> {
        self.changes.as_ref()
    }

    pub fn entries(&self) -> usize {
        self.vertex_numbers.len() + self.arc_numbers.len()
    }

    /// To look at each vertex, and at each arc from both its ends.
    pub fn steps_of_walk(&self) -> usize {
        self.vertex_numbers.len() + 2 * self.arc_numbers.len()
    }

    pub fn bytes(&self) -> usize {
        let maps = map_bytes(&self.vertex_numbers) + map_bytes(&self.sources) + map_bytes(&self.arc_numbers);
        let lists = vec_bytes(&self.first_arcs) + vec_bytes(&self.arcs);
        let free = vec_bytes(&self.free_vertices) + vec_bytes(&self.free_arcs);
        maps + lists + free + self.spellings.bytes() + self.weights.bytes() + self.value_bytes
    }

    pub fn add_vertex(&mut self, value: &Value, diff: i64, budget: &mut Budget) -> Result<Vertex> {
        let key = value.canonical();
        let known = self.vertex_numbers.get(&key).copied();
        let vertex = match known {
            Some(vertex) => vertex,
            None => {
                let vertex = allocate(&mut self.free_vertices, &mut self.first_arcs, [NONE; 2], budget)?;
                make_room_for_one(&mut self.vertex_numbers, budget)?;
                self.value_bytes += heap_bytes(&key);
                self.vertex_numbers.insert(key, vertex);
                vertex
            }
        };
        let former = self.spellings.add(vertex, value, diff, budget)?;
        if let Some(changes) = &mut self.changes {
            changes.vertices.push(vertex);
            if let Some(former) = former.filter(|_| known.is_some()) {
                changes.former_values.entry(vertex).or_insert(former);
            }
        }
        Ok(vertex)
    }

    pub fn add_source(&mut self, value: &Value, diff: i64, budget: &mut Budget) -> Result<()> {
        let vertex = self.add_vertex(value, diff, budget)?;
        let count = self.sources.remove(&vertex).unwrap_or(0) + diff;
        self.sources.extend((count != 0).then_some((vertex, count)));
        Ok(())
    }

    pub fn add_edge(
        &mut self,
        ends: [&Value; 2],
        weight: Option<Length>,
        diff: i64,
        budget: &mut Budget,
    ) -> Result<()> {
        let ends = [self.add_vertex(ends[0], diff, budget)?, self.add_vertex(ends[1], diff, budget)?];
        let arc = self.add_arc(ends, diff, budget)?;
        if let Some(weight) = weight {
            self.weights.add(arc, &weight, diff, budget)?;
        }
        Ok(())
    }

    fn add_arc(&mut self, ends: [Vertex; 2], diff: i64, budget: &mut Budget) -> Result<ArcId> {
        let arc = match self.arc_numbers.get(&ends) {
            Some(arc) => *arc,
            None => self.link(ends, budget)?,
        };
        self.arcs[arc as usize].copies += diff;
        self.changes.iter_mut().for_each(|changes| changes.arcs.push(arc));
        Ok(arc)
    }

    fn link(&mut self, ends: [Vertex; 2], budget: &mut Budget) -> Result<ArcId> {
        let arc = allocate(&mut self.free_arcs, &mut self.arcs, Arc::default(), budget)?;
        make_room_for_one(&mut self.arc_numbers, budget)?;
        self.arc_numbers.insert(ends, arc);
        let next = [FORWARD, BACKWARD].map(|direction| {
            let next = std::mem::replace(&mut self.first_arcs[ends[direction] as usize][direction], arc);
            if next != NONE {
                self.arcs[next as usize].previous[direction] = arc;
            }
            next
        });
        self.arcs[arc as usize] = Arc { ends, next, previous: [NONE; 2], copies: 0 };
        Ok(arc)
    }

    fn unlink(&mut self, arc: ArcId) {
        let Arc { ends, next, previous, .. } = self.arcs[arc as usize];
        for direction in [FORWARD, BACKWARD] {
            match previous[direction] {
                NONE => self.first_arcs[ends[direction] as usize][direction] = next[direction],
                previous => self.arcs[previous as usize].next[direction] = next[direction],
            }
            if next[direction] != NONE {
                self.arcs[next[direction] as usize].previous[direction] = previous[direction];
            }
        }
        self.arc_numbers.remove(&ends);
        self.free_arcs.push(arc);
    }

    /// Leaves each change once.
    pub fn sort_changes(&mut self) {
        let Some(changes) = &mut self.changes else { return };
        for numbers in [&mut changes.vertices, &mut changes.arcs] {
            numbers.sort_unstable();
            numbers.dedup();
        }
        changes.former_values.retain(|vertex, former| former != self.spellings.get(*vertex));
    }

    /// Frees what is dead. Each change must be there once.
    pub fn end_step(&mut self, budget: &mut Budget) -> Result<()> {
        let changes = self.changes.replace(Changes::default()).unwrap_or_default();
        for arc in changes.arcs {
            budget.spend(1)?;
            if !self.arc(arc).is_live() {
                self.unlink(arc);
            }
        }
        for vertex in changes.vertices {
            budget.spend(1)?;
            if !self.is_live(vertex) {
                let key = self.spellings.take(vertex).canonical();
                self.value_bytes -= self.vertex_numbers.remove_entry(&key).map_or(0, |(key, _)| heap_bytes(&key));
                self.free_vertices.push(vertex);
            }
        }
        Ok(())
    }

    pub fn is_sparse(&self) -> bool {
        let slots = self.first_arcs.len() + self.arcs.len();
        slots >= MIN_COMPACTED_SLOTS && self.entries() < slots / 4
    }

    /// The same graph with no free numbers, in its first step.
    pub fn compacted(&self, budget: &mut Budget) -> Result<Self> {
        let mut compact = Self::default();
        let mut numbers = vec![NONE; self.first_arcs.len()];
        for vertex in self.slots() {
            budget.spend(1)?;
            for (value, count) in self.spellings.items(vertex) {
                numbers[vertex as usize] = compact.add_vertex(value, count, budget)?;
            }
        }
        compact.sources.extend(self.sources.iter().map(|(vertex, count)| (numbers[*vertex as usize], *count)));
        for (old, arc) in (0..).zip(&self.arcs).filter(|(_, arc)| arc.is_live()) {
            budget.spend(1)?;
            let new = compact.add_arc(arc.ends.map(|end| numbers[end as usize]), arc.copies, budget)?;
            for (weight, count) in self.weights.items(old) {
                compact.weights.add(new, weight, count, budget)?;
            }
        }
        Ok(compact)
    }
}

pub struct Links<'a> {
    arcs: &'a [Arc],
    direction: Direction,
    next: ArcId,
}

impl Iterator for Links<'_> {
    type Item = Link;

    #[inline]
    fn next(&mut self) -> Option<Link> {
        let (number, arc) = (self.next, self.arcs.get(self.next as usize)?);
        self.next = arc.next[self.direction];
        Some(Link { arc: number, far: arc.ends[1 - self.direction], is_live: arc.is_live() })
    }
}
