//! Breadth-first searches that go one arc at a time, so that two can take turns and the smaller one ends first.

use retegraph_storage::Result;

use super::digraph::{Link, Vertex};
use super::memory::{grow, vec_bytes};
use crate::budget::Budget;

/// A set of vertices that is emptied in O(1).
#[derive(Default)]
pub struct Marks {
    /// By vertex. The members have the current stamp.
    stamps: Vec<u32>,
    stamp: u32,
}

impl Marks {
    pub fn grow(&mut self, vertices: usize, budget: &mut Budget) -> Result<()> {
        grow(&mut self.stamps, vertices, 0, budget)
    }

    fn clear(&mut self) {
        if self.stamp == u32::MAX {
            self.stamps.fill(0);
            self.stamp = 0;
        }
        self.stamp += 1;
    }

    #[inline]
    pub fn contains(&self, vertex: Vertex) -> bool {
        self.stamps[vertex as usize] == self.stamp
    }

    /// Returns whether it is new.
    #[inline]
    pub fn insert(&mut self, vertex: Vertex) -> bool {
        std::mem::replace(&mut self.stamps[vertex as usize], self.stamp) != self.stamp
    }

    pub fn bytes(&self) -> usize {
        vec_bytes(&self.stamps)
    }
}

/// Its user decides which links to follow.
pub struct Search<'a, L> {
    pub marks: &'a mut Marks,
    /// The vertices whose links it gives, in order.
    pub found: Vec<Vertex>,
    opened: usize,
    links: Option<L>,
}

impl<'a, L: Iterator<Item = Link>> Search<'a, L> {
    pub fn new(marks: &'a mut Marks) -> Self {
        marks.clear();
        Self { marks, found: Vec::new(), opened: 0, links: None }
    }

    pub fn from(start: Vertex, marks: &'a mut Marks) -> Self {
        let mut search = Self::new(marks);
        search.visit(start);
        search
    }

    #[inline]
    pub fn visit(&mut self, vertex: Vertex) {
        if self.marks.insert(vertex) {
            self.found.push(vertex);
        }
    }

    /// The next link, with the vertex that it leaves from.
    #[inline]
    pub fn next(&mut self, links_of: impl Fn(Vertex) -> L) -> Option<(Vertex, Link)> {
        loop {
            if let Some(link) = self.links.as_mut().and_then(Iterator::next) {
                return Some((self.found[self.opened - 1], link));
            }
            self.links = Some(links_of(*self.found.get(self.opened)?));
            self.opened += 1;
        }
    }
}
