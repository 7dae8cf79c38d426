//! The shortest trails between two nodes, or between one node and all that it reaches.
//!
//! A search between two nodes sends a wave from each, always advancing the narrower, and touches little of the graph.
//! Where many pairs share an end, one wave from that root serves them all. Trails are then [listed](super::listing) one
//! length after another, until the quota is met or no longer ones can exist.

use retegraph_storage::{Entity, NodeId, Result, Value};

use super::listing::{AHEAD, BEHIND, Listing, Terrain};
use super::route::{Route, Spot, Wave};
use crate::eval::Context;
use crate::plan::expr::Expr;
use crate::plan::gra::{Edge, Quota, Repetition};

/// Pairs that share an end get one wave, once their own have reached this share of the graph's nodes.
const SHARE_BEFORE_ONE_WAVE: usize = 4;

/// The search for one pair at a time.
pub struct Search {
    pub waves: [Wave; 2],
    /// The side whose wave serves many pairs.
    root: Option<usize>,
    end: Spot,
    listing: Listing,
    progress: Progress,
}

#[derive(Default)]
struct Progress {
    /// Of the shortest run, if there is one. `None` before the search.
    distance: Option<Option<u32>>,
    /// The length that is being listed, or was last.
    length: u32,
    paths: usize,
    lengths: usize,
    found_at_length: bool,
    is_satisfied: bool,
    is_done: bool,
}

fn side_of(forward: bool) -> usize {
    if forward { AHEAD } else { BEHIND }
}

impl Default for Search {
    fn default() -> Self {
        let nowhere = Spot { node: NodeId(0), state: 0 };
        let mut waves: [Wave; 2] = Default::default();
        waves[AHEAD].forward = true;
        Self { waves, root: None, end: nowhere, listing: Listing::default(), progress: Progress::default() }
    }
}

impl Search {
    /// A search whose pairs all have the wave's origin as one end.
    pub fn rooted(wave: Wave) -> Self {
        let (mut search, side) = (Self::default(), side_of(wave.forward));
        (search.waves[side], search.root) = (wave, Some(side));
        search
    }

    pub fn into_root(mut self) -> Wave {
        std::mem::take(&mut self.waves[self.root.unwrap_or(AHEAD)])
    }

    /// `ends` are in the order of the text.
    pub fn aim(&mut self, ends: [NodeId; 2], route: &Route) {
        for side in [AHEAD, BEHIND].into_iter().filter(|side| Some(*side) != self.root) {
            self.waves[side].restart(route.origin(ends[side], side == AHEAD));
            self.listing.forget(side);
        }
        (self.end, self.progress) = (route.origin(ends[BEHIND], false), Progress::default());
    }

    /// After the last path: by how many moves a run may exceed the shortest and still matter, and its greatest length.
    pub fn reach(&self) -> (u32, u32) {
        match self.progress {
            Progress { distance: Some(Some(distance)), is_satisfied: true, length, .. } => (length - distance, length),
            Progress { distance: Some(Some(_)), .. } => (u32::MAX, u32::MAX),
            _ => (0, u32::MAX),
        }
    }

    pub fn radii(&self) -> u32 {
        self.waves[AHEAD].radius().saturating_add(self.waves[BEHIND].radius())
    }

    /// Returns the side that has advanced.
    pub fn widen(&mut self, route: &Route, frame: &mut [Value], cx: &mut Context) -> Result<usize> {
        let side = self.root.unwrap_or_else(|| {
            let [ahead, behind] = self.waves.each_mut().map(|wave| wave.breadth(route, cx.statistics()));
            side_of(ahead <= behind)
        });
        self.waves[side].advance(route, frame, cx).map(|()| side)
    }

    fn find_distance(&mut self, route: &Route, frame: &mut [Value], cx: &mut Context) -> Result<Option<u32>> {
        let mut side = self.root.map_or(AHEAD, |root| 1 - root);
        loop {
            let (wave, other) = (&self.waves[side], &self.waves[1 - side]);
            let met = wave.frontier.iter().filter_map(|spot| other.level(*spot)).min();
            if met.is_some() || self.radii() >= route.longest {
                return Ok(met.map(|rest| wave.depth + rest));
            }
            side = self.widen(route, frame, cx)?;
        }
    }

    /// Puts the next path in the edge's variable. The frame must have both ends.
    pub fn next(&mut self, edge: &Edge, route: &Route, frame: &mut [Value], cx: &mut Context) -> Result<bool> {
        let Some((repetition, quota)) = edge.repetition().and_then(|it| Some((it, it.quota()?))) else {
            return Ok(false);
        };
        if self.progress.distance.is_none() {
            let distance = self.find_distance(route, frame, cx)?;
            self.progress.distance = Some(distance);
            let needs_no_path = route.is_exact && quota == Quota::Paths(1) && !repetition.shows_path();
            if let Some(length) = distance.filter(|it| needs_no_path && (route.shortest..=route.longest).contains(it)) {
                (self.progress.length, self.progress.is_satisfied, self.progress.is_done) = (length, true, true);
                frame[edge.var.slot()] = if repetition.path_is_used { i64::from(length).into() } else { Value::Null };
                return Ok(true);
            }
            self.begin(distance.map(|it| it.max(route.shortest)), repetition, route, frame, cx)?;
        }
        while !self.progress.is_done {
            let progress = &mut self.progress;
            if self.listing.next(&Terrain { route, repetition, waves: &self.waves }, frame, cx)? {
                cx.spend(progress.length as usize / 8)?;
                frame[edge.var.slot()] = match () {
                    () if repetition.shows_path() => self.listing.value(route),
                    () if repetition.path_is_used => i64::from(progress.length).into(),
                    () => Value::Null,
                };
                if Expr::all_hold(repetition.accept(), frame, cx)? {
                    (progress.paths, progress.found_at_length) = (progress.paths + 1, true);
                    progress.is_satisfied = matches!(quota, Quota::Paths(most) if progress.paths >= most);
                    progress.is_done = progress.is_satisfied;
                    return Ok(true);
                }
                continue;
            }
            progress.lengths += usize::from(progress.found_at_length);
            progress.is_satisfied = matches!(quota, Quota::Lengths(most) if progress.lengths >= most);
            let longer =
                (!progress.is_satisfied && self.listing.longer_exist).then_some(progress.length + route.stride);
            self.begin(longer, repetition, route, frame, cx)?;
        }
        Ok(false)
    }

    fn begin(
        &mut self,
        length: Option<u32>,
        repetition: &Repetition,
        route: &Route,
        frame: &mut [Value],
        cx: &mut Context,
    ) -> Result<()> {
        let (Some(length), Some(Some(distance))) = (length.filter(|it| *it <= route.longest), self.progress.distance)
        else {
            self.progress.is_done = true;
            return Ok(());
        };
        (self.progress.length, self.progress.found_at_length) = (length, false);
        while self.radii() < length {
            self.widen(route, frame, cx)?;
        }
        self.listing.open(self.end, (length, distance), &Terrain { route, repetition, waves: &self.waves }, frame, cx)
    }
}

/// The matcher's cursor. It keeps a root's wave from one opening to the next.
pub(super) struct Shortest {
    route: Route,
    search: Search,
    ends: [Option<NodeId>; 2],
    /// For each end, the spots that the pairs with this same node have reached.
    spent: [usize; 2],
    /// The write count for which the waves hold.
    writes: u64,
    /// Where one end is open: its side, the nodes that are still to be tried, and the level of the root's wave that they are on.
    open: Option<(usize, Vec<NodeId>, u32)>,
    is_aimed: bool,
}

impl Shortest {
    pub fn new(repetition: &Repetition) -> Self {
        let route = Route::new(repetition);
        Self {
            route,
            search: Search::default(),
            ends: [None; 2],
            spent: [0; 2],
            writes: 0,
            open: None,
            is_aimed: false,
        }
    }

    /// `ends` are in the order of the text, and at least one is given.
    pub fn open(&mut self, ends: [Option<NodeId>; 2], repetition: &Repetition, cx: &Context) {
        let writes = cx.source().writes();
        let reads_row =
            repetition.step_conditions().any(|test| !test.uses_only(|var| repetition.is_round_variable(var)));
        let reached = self.search.waves.iter().map(|wave| wave.levels.len()).sum::<usize>();
        for side in [AHEAD, BEHIND] {
            let stays = ends[side] == self.ends[side] && writes == self.writes && !reads_row;
            self.spent[side] = if stays { self.spent[side].saturating_add(reached) } else { 0 };
            self.search.root.take_if(|root| *root == side && !stays);
        }
        (self.ends, self.writes) = (ends, writes);
        let [Some(start), Some(end)] = ends else {
            let root = side_of(ends[AHEAD].is_some());
            self.take_root(root);
            let origin = ends[root].filter(|node| self.route.origin(*node, true) == self.route.origin(*node, false));
            (self.open, self.is_aimed) = (Some((1 - root, Vec::from_iter(origin), 0)), false);
            return;
        };
        let enough = cx.statistics().all(Entity::Node).len() / SHARE_BEFORE_ONE_WAVE;
        let shared = [AHEAD, BEHIND].into_iter().find(|side| self.spent[*side] > enough);
        // Which steps are tried decides whether a condition fails, and that must not depend on the rows before.
        if let Some(root) =
            shared.filter(|_| self.search.root.is_none() && !repetition.conditions().any(Expr::can_fail))
        {
            self.take_root(root);
        }
        self.search.aim([start, end], &self.route);
        (self.open, self.is_aimed) = (None, true);
    }

    fn take_root(&mut self, side: usize) {
        if let Some(node) = self.ends[side] {
            self.search.waves[side].restart(self.route.origin(node, side == AHEAD));
            self.search.listing.forget(side);
            self.search.root = Some(side);
        }
    }

    /// Puts the next path in the frame, with its open end. `is_wanted` sees such an end before any path to it is listed.
    pub fn next(
        &mut self,
        edge: &Edge,
        frame: &mut [Value],
        cx: &mut Context,
        is_wanted: impl Fn(&[Value], &mut Context) -> Result<bool>,
    ) -> Result<bool> {
        loop {
            if self.is_aimed && self.search.next(edge, &self.route, frame, cx)? {
                return Ok(true);
            }
            self.is_aimed = false;
            let Some((side, node)) = self.next_end(frame, cx)? else { return Ok(false) };
            frame[[edge.from, edge.to][side].slot()] = node.into();
            if is_wanted(frame, cx)? {
                self.search.aim(self.ends.map(|end| end.unwrap_or(node)), &self.route);
                self.is_aimed = true;
            }
        }
    }

    /// The nearest first, so that a `LIMIT` ends the wave early.
    fn next_end(&mut self, frame: &mut [Value], cx: &mut Context) -> Result<Option<(usize, NodeId)>> {
        let Some((side, nodes, level)) = &mut self.open else { return Ok(None) };
        let wave = &mut self.search.waves[1 - *side];
        while nodes.is_empty() && *level < self.route.longest && (*level < wave.depth || !wave.frontier.is_empty()) {
            if *level == wave.depth {
                wave.advance(&self.route, frame, cx)?;
            }
            let is_end = |spot: &&Spot| **spot == self.route.origin(spot.node, *side == AHEAD);
            if *level + 1 == wave.depth {
                nodes.extend(wave.frontier.iter().rev().filter(is_end).map(|spot| spot.node));
            } else {
                // A listing has taken the wave further.
                cx.spend(wave.levels.len())?;
                let mut passed: Vec<_> = wave.levels.iter().filter(|it| *it.1 > *level && is_end(&it.0)).collect();
                passed.sort_unstable_by_key(|(spot, level)| std::cmp::Reverse((**level, **spot)));
                nodes.extend(passed.iter().map(|it| it.0.node));
            }
            *level = wave.depth;
        }
        cx.spend(1)?;
        Ok(nodes.pop().map(|node| (*side, node)))
    }
}
