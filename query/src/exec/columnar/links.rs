//! The links that a hop can take from each node of a batch.
//!
//! The nodes lie anywhere in memory. So their links are first found for the whole batch, in short loops whose loads
//! overlap, and are read only then.

use std::ops::Range;

use retegraph_storage::{Direction, Entity, Lane, Result, Run, SortedTree};

use super::batch::Batch;
use super::expr::Rows;
use super::flow::Flow;
use super::kernels::links_before;
use super::step::Hop;
use super::vector::NONE;

/// A node can have a lane for every type.
const MAX_RUNS: usize = 1 << 18;

/// A run of links, and a cursor in it.
#[derive(Clone, Copy)]
pub struct Links<'a> {
    /// What is left of the run or, in a tree, of the current leaf.
    words: &'a [u64],
    tree: Option<&'a SortedTree<u64>>,
    /// A neighbour to leave out: an undirected hop takes a self-loop once, on the way out.
    pub except: u32,
}

pub struct Reach<'a> {
    links: Vec<Links<'a>>,
    /// By row. Rows that follow each other from one node have the same.
    spans: Vec<Range<u32>>,
}

#[inline]
pub fn neighbour(word: u64) -> u32 {
    (word >> 32) as u32
}

impl Links<'_> {
    #[inline]
    fn len(&self) -> usize {
        self.tree.map_or(self.words.len(), SortedTree::len)
    }

    /// Calls `visit` with each relationship to a node. A later call must ask for no lower node.
    #[inline]
    pub fn advance_to(&mut self, node: u32, mut visit: impl FnMut(u32)) {
        if node == self.except || (self.ends_before_next_node(node) && self.advance_in_tree(node, &mut visit)) {
            return;
        }
        self.words = &self.words[links_before(self.words, node)..];
        self.words.iter().take_while(|word| neighbour(**word) == node).for_each(|word| visit(*word as u32));
    }

    #[inline]
    fn ends_before_next_node(&self, node: u32) -> bool {
        self.tree.is_some() && self.words.last().is_none_or(|last| neighbour(*last) <= node)
    }

    /// Moves to the node's leaf. If its links may go on in the next, it visits them itself, and returns true.
    #[inline(never)]
    fn advance_in_tree(&mut self, node: u32, visit: &mut dyn FnMut(u32)) -> bool {
        let Some(tree) = self.tree else { return false };
        let is_before = |entry: &[u64]| neighbour(entry[0]) < node;
        self.words = tree.leaf_from(is_before);
        let may_go_on = self.ends_before_next_node(node);
        if may_go_on {
            let own = tree.entries_from(is_before).take_while(|entry| neighbour(entry[0]) == node);
            own.for_each(|entry| visit(entry[0] as u32));
        }
        may_go_on
    }

    #[inline]
    fn count(self) -> usize {
        let mut count = self.len();
        if self.except != NONE {
            Self { except: NONE, ..self }.advance_to(self.except, |_| count -= 1);
        }
        count
    }

    /// Calls `visit` with the words, a piece at a time, until that returns false.
    #[inline]
    pub fn try_pieces(&self, mut visit: impl FnMut(&[u64]) -> Result<bool>) -> Result<()> {
        let Some(tree) = self.tree else { return visit(self.words).map(drop) };
        let mut outcome = Ok(true);
        tree.visit_leaves(&mut |words| {
            outcome = visit(words);
            matches!(outcome, Ok(true))
        });
        outcome.map(drop)
    }
}

impl<'a> Reach<'a> {
    #[inline]
    pub fn of(&self, row: usize) -> &[Links<'a>] {
        &self.links[self.spans[row].start as usize..self.spans[row].end as usize]
    }

    #[inline]
    pub fn degree(&self, row: usize) -> usize {
        self.of(row).iter().map(Links::len).sum()
    }

    /// How many links each row has.
    pub fn counts(&self) -> Vec<i64> {
        (0..self.spans.len()).map(|row| self.of(row).iter().map(|links| links.count() as i64).sum()).collect()
    }

    /// How many lead to the row's target. Targets often come from a sorted run, and the search then goes on from the last.
    pub fn counts_to(&self, targets: &[u32]) -> Vec<i64> {
        let mut cursors: Vec<Links> = Vec::new();
        let count = |row: usize| {
            if row == 0 || self.spans[row] != self.spans[row - 1] || targets[row] < targets[row - 1] {
                cursors.clear();
                self.of(row).iter().for_each(|links| cursors.push(*links));
            }
            let mut count = 0;
            cursors.iter_mut().for_each(|cursor| cursor.advance_to(targets[row], |_| count += 1));
            count
        };
        (0..targets.len()).map(count).collect()
    }
}

impl<'a> Flow<'a> {
    pub fn reach(&mut self, hop: &Hop, batch: &Batch) -> Result<Reach<'a>> {
        let (graph, column) = (self.graph, self.column(hop.from, Rows::all(batch)));
        let nodes = column.ids(Entity::Node, batch.len);
        let mut distinct = nodes.to_vec();
        distinct.dedup();
        let mut reach = Reach { links: Vec::with_capacity(batch.len), spans: Vec::with_capacity(batch.len) };
        let is_undirected = hop.directions.len() > 1;
        for (adjacency, together) in graph.adjacencies(&distinct).into_iter().zip(nodes.chunk_by(u32::eq)) {
            if reach.links.len() > MAX_RUNS {
                return Err(self.too_wide());
            }
            let (node, start) = (together[0], reach.links.len() as u32);
            let mut add = |lane: Lane, run: Run<'a>| {
                let except = if is_undirected && lane.direction() == Direction::Incoming { node } else { NONE };
                reach.links.push(match run {
                    Run::Slice(words) => Links { words, tree: None, except },
                    Run::Tree(tree) => Links { words: &[], tree: Some(tree), except },
                });
            };
            match &hop.lanes {
                Some(lanes) => lanes.iter().for_each(|lane| add(*lane, adjacency.run(*lane))),
                None => adjacency.for_each_run(|lane, run| {
                    if hop.directions.contains(&lane.direction()) {
                        add(lane, run);
                    }
                }),
            }
            reach.spans.resize(reach.spans.len() + together.len(), start..reach.links.len() as u32);
        }
        Ok(reach)
    }
}
