//! The shortest trails between two nodes.
//!
//! Breadth-first search finds how far nodes are from the start. Trails are then listed backwards from the end,
//! one length after another, never entering a node that is too far away. For the usual question, the shortest
//! length only, the search runs from both ends and touches little of the graph. The trails come in the order of
//! the adjacency lists whichever search was used, so ties fall the same way in a query and in its view.

use foldhash::HashMap;
use retegraph_storage::{Link, NodeId, Reader, Result, Value};
use smallvec::SmallVec;

use super::Links;
use super::trails::{Guide, Trails};
use crate::eval::Context;
use crate::plan::expr::Expr;
use crate::plan::gra::{Edge, PathMode, Quota, Repetition};

/// After this many ends with one start, a single search from that start is cheaper than one for each.
const ENDS_BEFORE_FULL_SEARCH: usize = 8;

/// By node and by position within a round.
type Distances = HashMap<(NodeId, usize), usize>;

#[derive(Default)]
pub struct Shortest {
    ends: Option<(NodeId, NodeId)>,
    ends_with_this_start: usize,
    distances: Distances,
    /// The write count at which `distances` came to cover all that the start reaches.
    complete_at: Option<u64>,
    parents: Parents,
    trails: Trails,
    /// The length being listed. `None` before the search.
    length: Option<usize>,
    /// Whether some trail was given up for being longer than that.
    longer_exist: bool,
    paths: usize,
    lengths: usize,
    found_at_length: bool,
    done: bool,
}

/// For each node, its links to those that are one step nearer to the start.
type Parents = HashMap<NodeId, SmallVec<[Link; 1]>>;

/// Leads from the end to the start in `length` steps.
struct WayBack<'a> {
    distances: &'a Distances,
    length: usize,
    stride: usize,
    longer_exist: &'a mut bool,
    /// Present if there is no step to spare. A hub that many paths cross is then looked through once.
    parents: Option<&'a mut Parents>,
}

impl Guide for WayBack<'_> {
    fn may_enter(&mut self, node: NodeId, depth: usize) -> bool {
        let distance = self.distances.get(&(node, (self.stride - depth % self.stride) % self.stride));
        *self.longer_exist |= distance.is_some_and(|distance| distance + depth > self.length);
        distance.is_some_and(|distance| distance + depth <= self.length)
    }

    fn narrow(&mut self, node: NodeId, links: &mut Links, graph: &Reader) {
        let Some(parents) = &mut self.parents else { return };
        let distance = |node: NodeId| self.distances.get(&(node, 0)).copied();
        let is_nearer = |link: &Link| distance(link.neighbour).zip(distance(node)).is_some_and(|(to, from)| to < from);
        let nearer =
            parents.entry(node).or_insert_with(|| std::iter::from_fn(|| links.next(graph)).filter(is_nearer).collect());
        links.narrow_to(nearer);
        *self.longer_exist = true;
    }
}

/// One side of a breadth-first search.
struct Wave {
    distances: Distances,
    frontier: Vec<NodeId>,
    depth: usize,
    forward: bool,
}

impl Wave {
    fn new(origin: NodeId, forward: bool) -> Self {
        Self { distances: Distances::from_iter([((origin, 0), 0)]), frontier: vec![origin], depth: 0, forward }
    }

    /// A filter over several hops is left to the listing, so the distances are then lower bounds.
    fn advance(&mut self, repetition: &Repetition, frame: &mut [Value], cx: &mut Context) -> Result<()> {
        let (stride, mut links) = (repetition.hops.len(), Links::default());
        let hop = &repetition.hops[self.depth % stride];
        self.depth += 1;
        for node in std::mem::take(&mut self.frontier) {
            links.open(hop, self.forward, node, None, cx);
            while let Some(link) = links.next(&cx.graph()) {
                cx.spend(1)?;
                let state = (link.neighbour, self.depth % stride);
                if !self.distances.contains_key(&state)
                    && (stride > 1 || repetition.admits(node, link, self.forward, frame, cx)?)
                {
                    self.distances.insert(state, self.depth);
                    self.frontier.push(link.neighbour);
                }
            }
        }
        Ok(())
    }

    fn breadth(&self, repetition: &Repetition, cx: &Context) -> usize {
        self.frontier.iter().map(|node| Links::degree(&repetition.hops[0], self.forward, *node, cx.statistics())).sum()
    }
}

impl Shortest {
    pub fn open(&mut self, start: NodeId, end: NodeId) {
        if self.ends.replace((start, end)).is_none_or(|(earlier, _)| earlier != start) {
            (self.ends_with_this_start, self.complete_at) = (0, None);
        }
        self.ends_with_this_start += 1;
        (self.length, self.paths, self.lengths, self.done) = (None, 0, 0, false);
    }

    pub fn next(
        &mut self,
        edge: &Edge,
        repetition: &Repetition,
        frame: &mut [Value],
        cx: &mut Context,
    ) -> Result<bool> {
        let (Some((start, end)), PathMode::Shortest { quota, accept }) = (self.ends, &repetition.mode) else {
            return Ok(false);
        };
        let stride = repetition.hops.len();
        let longest = repetition.max.map_or(usize::MAX, |max| max.saturating_mul(stride));
        if self.length.is_none() && !self.done {
            if self.complete_at != Some(cx.source().writes()) || !edge.dependencies().is_empty() {
                self.complete_at = None;
            }
            let first = self.first_length(repetition, longest, frame, cx)?;
            self.begin(first.filter(|length| *length <= longest), end);
        }
        while let Some(length) = self.length.filter(|_| !self.done) {
            let Self { trails, distances, longer_exist, parents, complete_at, .. } = self;
            let is_least = stride == 1 && complete_at.is_some() && distances.get(&(end, 0)) == Some(&length);
            let mut guide = WayBack { distances, length, stride, longer_exist, parents: is_least.then_some(parents) };
            if let Some(tip) = trails.next(repetition, false, &[], frame, cx, &mut guide)? {
                if tip != start || trails.len() != length {
                    continue;
                }
                frame[edge.var.slot()] = trails.path(false).into();
                if Expr::all_hold(accept, frame, cx)? {
                    (self.paths, self.found_at_length) = (self.paths + 1, true);
                    self.done = matches!(quota, Quota::Paths(most) if self.paths >= *most);
                    return Ok(true);
                }
                continue;
            }
            self.lengths += usize::from(self.found_at_length);
            let satisfied = matches!(quota, Quota::Lengths(most) if self.lengths >= *most);
            let go_on = !satisfied && length + stride <= longest && (self.longer_exist || self.complete_at.is_none());
            if go_on {
                self.search_all(start, repetition, longest, frame, cx)?;
            }
            self.begin(go_on.then_some(length + stride), end);
        }
        Ok(false)
    }

    fn begin(&mut self, length: Option<usize>, end: NodeId) {
        (self.length, self.done, self.longer_exist, self.found_at_length) = (length, length.is_none(), false, false);
        self.trails.open(end, None);
    }

    /// The least length that a trail can have, with the distances needed to list those of that length.
    fn first_length(
        &mut self,
        repetition: &Repetition,
        longest: usize,
        frame: &mut [Value],
        cx: &mut Context,
    ) -> Result<Option<usize>> {
        let Some((start, end)) = self.ends else { return Ok(None) };
        let simple = repetition.hops.len() == 1 && repetition.min <= usize::from(start != end);
        if simple && self.complete_at.is_none() && self.ends_with_this_start <= ENDS_BEFORE_FULL_SEARCH {
            return self.search_from_both_ends(start, end, repetition, longest, frame, cx);
        }
        self.search_all(start, repetition, longest, frame, cx)?;
        Ok(self
            .distances
            .get(&(end, 0))
            .map(|distance| repetition.min.saturating_mul(repetition.hops.len()).max(*distance)))
    }

    fn search_all(
        &mut self,
        start: NodeId,
        repetition: &Repetition,
        longest: usize,
        frame: &mut [Value],
        cx: &mut Context,
    ) -> Result<()> {
        if self.complete_at.is_none() {
            let mut wave = Wave::new(start, true);
            while !wave.frontier.is_empty() && wave.depth < longest {
                wave.advance(repetition, frame, cx)?;
            }
            (self.distances, self.complete_at) = (wave.distances, Some(cx.source().writes()));
            self.parents = Parents::default();
        }
        Ok(())
    }

    fn search_from_both_ends(
        &mut self,
        start: NodeId,
        end: NodeId,
        repetition: &Repetition,
        longest: usize,
        frame: &mut [Value],
        cx: &mut Context,
    ) -> Result<Option<usize>> {
        let (mut ahead, mut behind) = (Wave::new(start, true), Wave::new(end, false));
        let meeting = loop {
            let met: Vec<NodeId> =
                ahead.frontier.iter().copied().filter(|node| behind.distances.contains_key(&(*node, 0))).collect();
            if !met.is_empty() {
                break met;
            }
            if ahead.frontier.is_empty() || behind.frontier.is_empty() || ahead.depth + behind.depth >= longest {
                return Ok(None);
            }
            let narrower =
                if ahead.breadth(repetition, cx) <= behind.breadth(repetition, cx) { &mut ahead } else { &mut behind };
            narrower.advance(repetition, frame, cx)?;
        };
        // Carries the forward search on to the end, through just the nodes that lie on a shortest path.
        let (length, mut links, mut layer) = (ahead.depth + behind.depth, Links::default(), meeting);
        for depth in ahead.depth + 1..=length {
            for node in std::mem::take(&mut layer) {
                links.open(&repetition.hops[0], true, node, None, cx);
                while let Some(link) = links.next(&cx.graph()) {
                    cx.spend(1)?;
                    let state = (link.neighbour, 0);
                    if behind.distances.get(&state) == Some(&(length - depth))
                        && !ahead.distances.contains_key(&state)
                        && repetition.admits(node, link, true, frame, cx)?
                    {
                        ahead.distances.insert(state, depth);
                        layer.push(link.neighbour);
                    }
                }
            }
        }
        self.distances = ahead.distances;
        Ok(Some(length))
    }
}
