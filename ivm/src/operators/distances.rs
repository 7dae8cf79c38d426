//! The distance of each spot around one origin, kept exact as steps come and go.
//!
//! A step is *tight* if it leads one level outwards. A spot that loses its last tight step gives up its level, and so may
//! those behind it. They, and the ends of new steps, then take the best level on offer, nearest first. Any other
//! change costs two lookups.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use foldhash::HashMap;
use retegraph_query::exec::Context;
use retegraph_query::matcher::{Route, Spot, Wave};
use retegraph_storage::{Result, Value};

/// The spots before and after a step, in the direction of the pattern's text.
pub type Passage = [Spot; 2];
/// For each spot whose level has changed, the level that the wave does not have at the moment.
pub type OtherLevels = HashMap<Spot, Option<u32>>;
type Queue = BinaryHeap<Reverse<(u32, Spot)>>;

pub struct Distances {
    pub wave: Wave,
    /// No spot beyond this is kept.
    pub radius: u32,
}

/// What it takes to follow steps in the graph of `cx`.
pub struct Walker<'a, 'c> {
    pub route: &'a Route,
    pub frame: &'a mut [Value],
    pub cx: &'a mut Context<'c>,
}

impl Walker<'_, '_> {
    /// The `wanted` spots that are one step from this one.
    fn next_to(&mut self, spot: Spot, forward: bool, wanted: impl Fn(Spot) -> bool) -> Result<Vec<Spot>> {
        let mut found = Vec::new();
        let is_wanted = |_: &mut Vec<Spot>, other| wanted(other);
        self.route.for_each_step((spot, forward), &mut found, (self.frame, self.cx), is_wanted, |found, step| {
            found.push(step.other)
        })?;
        Ok(found)
    }
}

impl Distances {
    /// For each of the steps that starts within the radius: the level that it offers, and the spot that it leads to.
    pub fn offers(&self, steps: &[Passage]) -> impl Iterator<Item = (u32, Spot)> {
        let (tail, head) = if self.wave.forward { (0, 1) } else { (1, 0) };
        let offers = steps.iter().filter_map(move |step| Some((self.wave.level(step[tail])? + 1, step[head])));
        offers.filter(|offer| offer.0 <= self.radius)
    }

    /// The spots that a tight step leads to from this one.
    pub fn children(&self, spot: Spot, walker: &mut Walker) -> Result<Vec<Spot>> {
        let Some(level) = self.wave.level(spot).filter(|level| *level < self.radius) else { return Ok(Vec::new()) };
        walker.next_to(spot, self.wave.forward, |other| self.wave.level(other) == Some(level + 1))
    }

    /// The walker has the new graph. Returns the old levels.
    pub fn update(&mut self, removed: &[Passage], added: &[Passage], walker: &mut Walker) -> Result<OtherLevels> {
        let (forward, mut old) = (self.wave.forward, OtherLevels::default());
        let mut orphans: Queue = self.offers(removed).map(Reverse).collect();
        while let Some(Reverse((level, spot))) = orphans.pop() {
            if self.wave.level(spot) == Some(level)
                && walker.next_to(spot, !forward, |other| self.wave.level(other) == Some(level - 1))?.is_empty()
            {
                orphans.extend(self.children(spot, walker)?.into_iter().map(|child| Reverse((level + 1, child))));
                old.insert(spot, self.wave.levels.remove(&spot));
            }
        }
        let mut offers: Queue = self.offers(added).map(Reverse).collect();
        for &spot in old.keys() {
            let parents = walker.next_to(spot, !forward, |other| self.wave.level(other).is_some())?;
            let least = parents.into_iter().filter_map(|parent| self.wave.level(parent)).min();
            offers.extend(least.filter(|level| *level < self.radius).map(|level| Reverse((level + 1, spot))));
        }
        while let Some(Reverse((level, spot))) = offers.pop() {
            if self.wave.level(spot).is_none_or(|own| level < own) {
                let before = self.wave.levels.insert(spot, level);
                old.entry(spot).or_insert(before);
                if level < self.radius {
                    let gains = walker
                        .next_to(spot, forward, |other| self.wave.level(other).is_none_or(|own| level + 1 < own))?;
                    offers.extend(gains.into_iter().map(|other| Reverse((level + 1, other))));
                }
            }
        }
        old.retain(|spot, level| self.wave.level(*spot) != *level);
        crate::state::shrink(&mut self.wave.levels);
        Ok(old)
    }

    /// Goes from the new levels to the old ones, or back.
    pub fn swap(&mut self, other: &mut OtherLevels) {
        for (spot, level) in other {
            *level = match *level {
                Some(level) => self.wave.levels.insert(*spot, level),
                None => self.wave.levels.remove(spot),
            };
        }
    }

    /// The spots that a run through one of the steps reaches, with its least length. Such a run is at most `slack` longer
    /// than the spot's distance, and at most `longest`.
    pub fn spread(
        &self,
        steps: &[Passage],
        (slack, longest): (u32, u32),
        walker: &mut Walker,
    ) -> Result<HashMap<Spot, u32>> {
        let fits = |length: u32, spot: Spot| {
            length <= longest && self.wave.level(spot).is_some_and(|level| length.saturating_sub(level) <= slack)
        };
        let mut queue: Queue = self.offers(steps).filter(|offer| fits(offer.0, offer.1)).map(Reverse).collect();
        let mut reached = HashMap::default();
        while let Some(Reverse((length, spot))) = queue.pop() {
            if reached.contains_key(&spot) {
                continue;
            }
            reached.insert(spot, length);
            if length < self.radius.min(longest) {
                let onward =
                    walker.next_to(spot, self.wave.forward, |it| fits(length + 1, it) && !reached.contains_key(&it))?;
                queue.extend(onward.into_iter().map(|other| Reverse((length + 1, other))));
            }
        }
        Ok(reached)
    }
}
