//! Weakly connected components, kept with a spanning forest.
//!
//! Each part of the partition is one tree of the forest. An arc outside the forest comes and goes in O(1).
//!
//! - A new arc between two trees joins the forest, and the smaller tree changes its part.
//! - When an arc of the forest goes, the two halves of its tree are searched in turns, one arc at a time. An arc that joins
//!   what the two have found replaces it. Otherwise the smaller half is done first, and any arc that leaves it will do.
//!   If there is none, that half becomes a part.
//!
//! New arcs come first, so an edge that is moved splits nothing. A dead arc stays in the forest until its own turn.

use retegraph_storage::{Result, Value};

use super::digraph::{ArcId, Changes, Digraph, NONE, Vertex};
use super::memory::{grow, vec_bytes};
use super::partition::Partition;
use super::search::{Marks, Search};
use super::work::{Method, Step, Work};
use crate::rows::RowBuf;

#[derive(Default)]
pub struct Components {
    partition: Partition,
    /// By arc.
    in_forest: Vec<bool>,
    marks: [Marks; 2],
}

enum Cut {
    ReplacedBy(ArcId),
    CutsOff(Vec<Vertex>),
}

impl Components {
    fn grow(&mut self, graph: &Digraph, work: &mut Work) -> Result<()> {
        self.marks.iter_mut().try_for_each(|marks| marks.grow(graph.slots().len(), work.budget))?;
        grow(&mut self.in_forest, graph.arcs().len(), false, work.budget)
    }

    fn link(&mut self, arc: ArcId, graph: &Digraph, work: &mut Work) -> Step<()> {
        let mut ends = graph.arc(arc).ends;
        ends.sort_by_key(|end| self.partition.size(self.partition.part_of(*end)));
        let [smaller, larger] = ends.map(|end| self.partition.part_of(end));
        if smaller == larger {
            return Ok(());
        }
        for member in self.partition.members(ends[0], graph, &mut self.marks[0], work)? {
            work.step()?;
            self.partition.join(member, larger, graph);
        }
        self.in_forest[arc as usize] = true;
        Ok(())
    }

    fn cut(&mut self, arc: ArcId, graph: &Digraph, work: &mut Work) -> Step<()> {
        self.in_forest[arc as usize] = false;
        let ends = graph.arc(arc).ends;
        match self.search_halves(ends, graph, work)? {
            Cut::ReplacedBy(other) => self.in_forest[other as usize] = true,
            Cut::CutsOff(half) => {
                self.partition.split_off(&half, graph, work)?;
                ends.into_iter().for_each(|end| self.partition.touch(end));
            }
        }
        Ok(())
    }

    fn search_halves(&mut self, ends: [Vertex; 2], graph: &Digraph, work: &mut Work) -> Step<Cut> {
        let [first, second] = &mut self.marks;
        let mut halves = [Search::from(ends[0], first), Search::from(ends[1], second)];
        let mut spare_links = [Vec::new(), Vec::new()];
        let mut side = 0;
        while let Some((_, link)) = halves[side].next(|vertex| graph.links_both_ways(vertex)) {
            work.step()?;
            if self.in_forest[link.arc as usize] {
                halves[side].visit(link.far);
            } else if link.is_live && halves[1 - side].marks.contains(link.far) {
                return Ok(Cut::ReplacedBy(link.arc));
            } else if link.is_live {
                spare_links[side].push(link);
            }
            side = 1 - side;
        }
        Ok(match spare_links[side].iter().find(|link| !halves[side].marks.contains(link.far)) {
            Some(link) => Cut::ReplacedBy(link.arc),
            None => Cut::CutsOff(std::mem::take(&mut halves[side].found)),
        })
    }
}

impl Method for Components {
    /// The least member.
    type Result = Vertex;

    /// Breadth first, since most arcs of a shallow tree have few vertices below them.
    fn fill(&mut self, graph: &Digraph, work: &mut Work) -> Step<()> {
        *self = Self { partition: Partition::new(graph, work)?, ..Self::default() };
        self.grow(graph, work)?;
        for root in graph.slots() {
            if !graph.is_live(root) || self.partition.part_of(root) != NONE {
                continue;
            }
            let mut tree = Search::from(root, &mut self.marks[0]);
            while let Some((_, link)) = tree.next(|vertex| graph.links_both_ways(vertex)) {
                work.step()?;
                if link.is_live && !tree.marks.contains(link.far) {
                    self.in_forest[link.arc as usize] = true;
                    tree.visit(link.far);
                }
            }
            self.partition.split_off(&tree.found, graph, work)?;
        }
        self.partition.end_fill();
        Ok(())
    }

    fn repair(&mut self, graph: &Digraph, changes: &Changes, work: &mut Work) -> Step<Vec<Vertex>> {
        self.grow(graph, work)?;
        self.partition.begin_repair(graph, changes, work)?;
        for &arc in &changes.arcs {
            work.step()?;
            if graph.arc(arc).is_live() {
                self.link(arc, graph, work)?;
            }
        }
        for &arc in &changes.arcs {
            if !graph.arc(arc).is_live() && self.in_forest[arc as usize] {
                self.cut(arc, graph, work)?;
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
        self.partition.bytes() + vec_bytes(&self.in_forest) + 2 * self.marks[0].bytes()
    }
}
