//! Lists the trails of one length between two spots, given a wave from each.
//!
//! The radii of the waves must add up to the length, and either may be zero. The distances from the start are first
//! carried on beyond its wave, through just the spots from which the end is near enough. Trails are then listed
//! backwards from the end, never entering a spot that is too far from the start.
//!
//! They come in the order of their steps from the end, whatever the waves are. So ties fall the same way from whichever
//! end a query or its view searches.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use retegraph_storage::{Path, RelationshipId, Result, Value};
use smallvec::SmallVec;

use super::route::{Route, Spot, Step, Wave};
use crate::eval::Context;
use crate::plan::expr::Expr;
use crate::plan::gra::Repetition;

pub const AHEAD: usize = 0;
pub const BEHIND: usize = 1;

/// What a listing reads.
pub struct Terrain<'a> {
    pub route: &'a Route,
    pub repetition: &'a Repetition,
    pub waves: &'a [Wave; 2],
}

#[derive(Default)]
pub struct Listing {
    length: u32,
    /// Whether the length is the distance, so that there is no step to spare.
    is_least: bool,
    /// Whether some trail may have been given up for being longer.
    pub longer_exist: bool,
    /// The spots beyond the start's wave, with their distance from the start and their steps back.
    beyond: HashMap<Spot, (u32, SmallVec<[Step; 2]>)>,
    /// For each wave, the steps from a spot to those that are nearer to its origin. A hub is thus looked through once.
    nearer: [HashMap<Spot, Arc<[Step]>>; 2],
    /// The trail so far, from the end.
    trail: Vec<Stop>,
    taken: HashSet<RelationshipId>,
}

struct Stop {
    spot: Spot,
    /// The step that led here.
    via: Option<Step>,
    /// The hops since the end of this part.
    hops: usize,
    /// The steps back, once they are known, and how many have been tried.
    ways: Option<Arc<[Step]>>,
    tried: usize,
}

impl Listing {
    /// For a wave that has started over.
    pub fn forget(&mut self, side: usize) {
        if !self.nearer[side].is_empty() {
            self.nearer[side] = HashMap::default();
        }
    }

    pub fn open(
        &mut self,
        end: Spot,
        (length, distance): (u32, u32),
        terrain: &Terrain,
        frame: &mut [Value],
        cx: &mut Context,
    ) -> Result<()> {
        (self.length, self.is_least) = (length, length == distance);
        self.longer_exist = self.is_least;
        if self.beyond.capacity() > 64 {
            self.beyond = HashMap::default();
        }
        self.beyond.clear();
        self.taken.clear();
        self.trail.clear();
        self.trail.push(Stop { spot: end, via: None, hops: 0, ways: None, tried: 0 });
        match terrain.waves[AHEAD].radius() {
            u32::MAX => Ok(()),
            radius if radius >= length => {
                self.longer_exist = true;
                Ok(())
            }
            _ => self.carry_on(terrain, frame, cx),
        }
    }

    fn carry_on(&mut self, terrain: &Terrain, frame: &mut [Value], cx: &mut Context) -> Result<()> {
        let [ahead, behind] = terrain.waves;
        let fits = |listing: &mut Self, spot: Spot, depth: u32| {
            let rest = behind.level(spot);
            let fits = rest.is_some_and(|rest| depth + rest <= listing.length);
            listing.longer_exist |= !fits && (rest.is_some() || behind.radius() < u32::MAX);
            fits
        };
        cx.spend(ahead.frontier.len())?;
        let mut layer: Vec<Spot> =
            ahead.frontier.iter().copied().filter(|spot| fits(self, *spot, ahead.depth)).collect();
        for depth in ahead.depth + 1..=self.length + 1 {
            for spot in std::mem::take(&mut layer) {
                let mut note = |listing: &mut Self, step: Step| {
                    let entry = listing.beyond.entry(step.other).or_insert_with(|| {
                        layer.push(step.other);
                        (depth, SmallVec::new())
                    });
                    entry.1.push(Step { other: spot, ..step });
                };
                if self.is_least {
                    self.nearer(spot, BEHIND, terrain, frame, cx)?.iter().for_each(|step| note(self, *step));
                } else {
                    let is_wanted =
                        |listing: &mut Self, other| ahead.level(other).is_none() && fits(listing, other, depth);
                    terrain.route.for_each_step((spot, true), self, (frame, cx), is_wanted, note)?;
                }
            }
            if layer.is_empty() {
                break;
            }
        }
        Ok(())
    }

    fn nearer(
        &mut self,
        spot: Spot,
        side: usize,
        terrain: &Terrain,
        frame: &mut [Value],
        cx: &mut Context,
    ) -> Result<Arc<[Step]>> {
        if let Some(steps) = self.nearer[side].get(&spot) {
            return Ok(steps.clone());
        }
        let (wave, mut steps) = (&terrain.waves[side], Vec::new());
        if let Some(level) = wave.level(spot).and_then(|level| level.checked_sub(1)) {
            let is_nearer = |_: &mut Vec<Step>, other| wave.level(other) == Some(level);
            terrain.route.for_each_step((spot, !wave.forward), &mut steps, (frame, cx), is_nearer, Vec::push)?;
        }
        steps.sort_unstable();
        Ok(self.nearer[side].entry(spot).or_insert(steps.into()).clone())
    }

    fn distance(&self, spot: Spot, terrain: &Terrain) -> Option<u32> {
        terrain.waves[AHEAD].level(spot).or_else(|| Some(self.beyond.get(&spot)?.0))
    }

    fn ways_back(
        &mut self,
        spot: Spot,
        terrain: &Terrain,
        frame: &mut [Value],
        cx: &mut Context,
    ) -> Result<Arc<[Step]>> {
        if let Some((_, steps)) = self.beyond.get_mut(&spot) {
            steps.sort_unstable();
            return Ok(steps.as_slice().into());
        }
        if self.is_least {
            return self.nearer(spot, AHEAD, terrain, frame, cx);
        }
        let mut steps = Vec::new();
        let is_reached = |_: &mut Vec<Step>, other| self.distance(other, terrain).is_some();
        terrain.route.for_each_step((spot, false), &mut steps, (frame, cx), is_reached, Vec::push)?;
        steps.sort_unstable();
        Ok(steps.into())
    }

    /// Moves to the next trail, if there is one.
    pub fn next(&mut self, terrain: &Terrain, frame: &mut [Value], cx: &mut Context) -> Result<bool> {
        while let Some(last) = self.trail.len().checked_sub(1) {
            cx.spend(1)?;
            let Stop { spot, hops, .. } = self.trail[last];
            if self.trail[last].ways.is_none() {
                self.trail[last].ways = Some(self.ways_back(spot, terrain, frame, cx)?);
                let has_rounds = hops >= terrain.repetition.min.saturating_mul(terrain.repetition.hops.len());
                if last as u32 == self.length && self.distance(spot, terrain) == Some(0) && has_rounds {
                    return Ok(true);
                }
            }
            let stop = &mut self.trail[last];
            let step = stop.ways.as_ref().and_then(|ways| ways.get(stop.tried)).copied();
            stop.tried += 1;
            match step {
                Some(step) => self.try_step(step, hops, terrain, frame, cx)?,
                None => self.pop(),
            }
        }
        Ok(false)
    }

    fn try_step(
        &mut self,
        step: Step,
        hops: usize,
        terrain: &Terrain,
        frame: &mut [Value],
        cx: &mut Context,
    ) -> Result<()> {
        let by = &terrain.route.moves[step.by as usize];
        let Some(part) = terrain.repetition.parts().nth(by.part) else { return Ok(()) };
        let stride = part.hops.len();
        let is_allowed = match by.hop {
            Some(_) => part.max.is_none_or(|max| hops / stride < max) && !self.taken.contains(&step.relationship),
            None => hops / stride >= part.min,
        };
        if !is_allowed {
            return Ok(());
        }
        if !self.is_least
            && self.distance(step.other, terrain).is_none_or(|it| it + self.trail.len() as u32 > self.length)
        {
            self.longer_exist = true;
            return Ok(());
        }
        if !(self.is_least && terrain.route.is_exact) && by.hop.is_some() {
            self.taken.insert(step.relationship);
        }
        let hops = if by.hop.is_some() { hops + 1 } else { 0 };
        self.trail.push(Stop { spot: step.other, via: Some(step), hops, ways: None, tried: 0 });
        let tests = &terrain.route.round_tests[by.part];
        if matches!(by.hop, Some((0, _))) && !tests.is_empty() {
            for (at, stop) in self.trail.iter().rev().take(stride + 1).enumerate() {
                frame[part.nodes[at].slot()] = stop.spot.node.into();
                if let Some((var, via)) = part.relationships.get(at).zip(stop.via) {
                    frame[var.slot()] = via.relationship.into();
                }
            }
            if !Expr::all_hold(tests, frame, cx)? {
                self.pop();
            }
        }
        Ok(())
    }

    fn pop(&mut self) {
        if let Some(via) = self.trail.pop().and_then(|stop| stop.via).filter(|_| !self.taken.is_empty()) {
            self.taken.remove(&via.relationship);
        }
    }

    /// The current trail: its path, or a list of a path for each part.
    pub fn value(&self, route: &Route) -> Value {
        let mut parts = Vec::new();
        let room = self.trail.len();
        let mut path = Path { nodes: Vec::with_capacity(room), relationships: Vec::with_capacity(room - 1) };
        for stop in self.trail.iter().rev() {
            path.nodes.push(stop.spot.node);
            match stop.via {
                Some(via) if route.moves[via.by as usize].hop.is_some() => path.relationships.push(via.relationship),
                Some(_) => parts
                    .push(std::mem::replace(&mut path, Path { nodes: Vec::new(), relationships: Vec::new() }).into()),
                None => {}
            }
        }
        if parts.is_empty() {
            return path.into();
        }
        parts.push(path.into());
        Value::from(parts)
    }
}
