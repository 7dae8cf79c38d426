//! Every trail from each start, as a tree in which a trail is its last step and a link to the trail before.
//!
//! Removing an arc prunes the subtrees that begin with it. Adding one grows the trails that end at its tail and
//! were there before the step, so a new trail with several new arcs is made once, at its first. Where a condition
//! spans several arcs, each changed arc is removed and added, and so its trails are tested again.

use foldhash::{HashMap, HashSet};
use retegraph_query::exec::{Budget, Context};
use retegraph_storage::{NodeId, Path, RelationshipId, Result, SortedTree, Value};
use smallvec::SmallVec;

use super::transitive::{Arc, Closure, Report, TransitiveSpec};
use crate::state::{Pages, map_bytes, shrink, tree_bytes};
use crate::statistics::Footprint;

const NONE: u32 = u32::MAX;

#[derive(Clone, Copy)]
struct Trail {
    start: NodeId,
    end: NodeId,
    /// `NONE` for the trail of length zero.
    last: RelationshipId,
    length: u32,
    parent: u32,
    first_child: u32,
    /// The previous and the next child of the parent.
    siblings: [u32; 2],
}

#[derive(Clone, Default)]
pub struct Trails {
    trails: Pages<Trail>,
    free: Vec<u32>,
    roots: HashMap<NodeId, u32>,
    by_end: SortedTree<(NodeId, RelationshipId, u32)>,
}

impl Trails {
    fn at(&mut self, trail: u32) -> Option<&mut Trail> {
        self.trails.get_mut(trail as usize)
    }

    fn insert(&mut self, mut trail: Trail) -> u32 {
        let number = self.free.pop().unwrap_or(self.trails.len() as u32);
        let next = self.at(trail.parent).map_or(NONE, |parent| std::mem::replace(&mut parent.first_child, number));
        self.at(next).into_iter().for_each(|next| next.siblings[0] = number);
        (trail.first_child, trail.siblings) = (NONE, [NONE, next]);
        match self.at(number) {
            Some(slot) => *slot = trail,
            None => self.trails.push(trail),
        }
        self.by_end.insert((trail.end, trail.last, number));
        number
    }

    /// The trail and all that continue it.
    fn subtree(&self, root: u32) -> impl Iterator<Item = u32> {
        let mut pending = vec![root];
        std::iter::from_fn(move || {
            let number = pending.pop()?;
            let trail = &self.trails[number as usize];
            pending.extend(
                [trail.first_child, if number == root { NONE } else { trail.siblings[1] }]
                    .into_iter()
                    .filter(|next| *next != NONE),
            );
            Some(number)
        })
    }

    fn prune(&mut self, root: u32) {
        let Trail { parent, siblings: [previous, next], .. } = self.trails[root as usize];
        self.at(next).into_iter().for_each(|next| next.siblings[0] = previous);
        match self.at(previous) {
            Some(previous) => previous.siblings[1] = next,
            None => self.at(parent).into_iter().for_each(|parent| parent.first_child = next),
        }
        for number in self.subtree(root).collect::<Vec<_>>() {
            let trail = &self.trails[number as usize];
            self.by_end.remove(&(trail.end, trail.last, number));
            self.free.push(number);
        }
        if self.by_end.is_empty() {
            (self.trails, self.free) = Default::default();
        }
    }

    /// From the trail back to its start.
    fn ancestry(&self, trail: u32) -> impl Iterator<Item = &Trail> {
        std::iter::successors(self.trails.get(trail as usize), |trail| self.trails.get(trail.parent as usize))
    }

    fn report_subtree(&self, root: u32, sign: i64, spec: &TransitiveSpec, report: &mut Report) -> Result<()> {
        for number in self.subtree(root) {
            let trail = &self.trails[number as usize];
            if trail.length.is_multiple_of(spec.stride())
                && (trail.length / spec.stride()) as usize >= spec.repetition.min
            {
                let path = match &spec.repetition {
                    repetition if repetition.shows_path() => self.path(number, spec.forward).into(),
                    repetition if repetition.path_is_used => i64::from(trail.length).into(),
                    _ => Value::Null,
                };
                report(trail.start, trail.end, path, sign)?;
            }
        }
        Ok(())
    }

    fn path(&self, trail: u32, forward: bool) -> Path {
        let (mut nodes, mut relationships): (Vec<_>, Vec<_>) =
            self.ancestry(trail).map(|step| (step.end, step.last)).unzip();
        relationships.pop();
        if forward {
            nodes.reverse();
            relationships.reverse();
        }
        Path { nodes, relationships }
    }

    fn extend(&mut self, parent: u32, arc: Arc) -> u32 {
        let before = self.trails[parent as usize];
        self.insert(Trail { end: arc.to, last: arc.relationship, length: before.length + 1, parent, ..before })
    }

    /// Whether the conditions that span several arcs let the trail go on over this one.
    fn may_extend(&self, trail: u32, arc: Arc, spec: &TransitiveSpec, cx: &mut Context) -> Result<bool> {
        if !spec.spans_arcs() || arc.phase + 1 < spec.stride() {
            return Ok(true);
        }
        let mut frame: SmallVec<[Value; 8]> = spec.repetition.round_variables().map(|_| Value::Null).collect();
        if spec.stride() == 1 {
            let last = self.trails[trail as usize].last;
            return Ok(last.0 == NONE
                || spec.repetition.admits_succession([last, arc.relationship], spec.forward, &mut frame, cx)?);
        }
        let earlier = self.ancestry(trail).take(spec.stride() as usize).map(|step| (step.end, step.last));
        let round: SmallVec<[_; 4]> = [(arc.to, arc.relationship)].into_iter().chain(earlier).collect();
        let (nodes, relationships): (SmallVec<[_; 4]>, SmallVec<[_; 4]>) = round.into_iter().rev().unzip();
        spec.repetition.admits_round(&nodes, &relationships[1..], spec.forward, &mut frame, cx)
    }

    /// Adds all trails that continue a new one.
    fn grow(&mut self, root: u32, spec: &TransitiveSpec, cx: &mut Context) -> Result<()> {
        // The relationships on the way from the start. They are gathered only once there is a way to go on.
        let mut taken: Option<HashSet<RelationshipId>> = None;
        let (mut pending, mut arcs) = (vec![(root, true)], Vec::new());
        while let Some((number, entering)) = pending.pop() {
            let trail = self.trails[number as usize];
            if !entering {
                taken.as_mut().map(|taken| taken.remove(&trail.last));
            } else if trail.length < spec.max() {
                taken.as_mut().map(|taken| taken.insert(trail.last));
                pending.push((number, false));
                spec.for_each_arc_in(trail.length % spec.stride(), trail.end, true, cx, |arc| {
                    arcs.push(arc);
                    true
                })?;
                for arc in arcs.drain(..).filter(|arc| arc.relationship != trail.last) {
                    let taken = taken.get_or_insert_with(|| self.ancestry(root).map(|step| step.last).collect());
                    if !taken.contains(&arc.relationship) && self.may_extend(number, arc, spec, cx)? {
                        pending.push((self.extend(number, arc), true));
                    }
                }
            }
        }
        Ok(())
    }

    fn ending(&self, end: NodeId, last: std::ops::RangeInclusive<u32>) -> impl Iterator<Item = u32> {
        let [least, greatest] = [*last.start(), *last.end()].map(|last| (end, RelationshipId(last)));
        let later = self.by_end.entries_from(|entry| (entry[0].0, entry[0].1) < least).map(|entry| entry[0]);
        later.take_while(move |entry| (entry.0, entry.1) <= greatest).map(|entry| entry.2)
    }
}

impl Closure for Trails {
    fn has_start(&self, start: NodeId) -> bool {
        self.roots.contains_key(&start)
    }

    fn starts(&self) -> Vec<NodeId> {
        self.roots.keys().copied().collect()
    }

    fn add_start(&mut self, start: NodeId, spec: &TransitiveSpec, cx: &mut Context) -> Result<()> {
        let last = RelationshipId(NONE);
        let root = self.insert(Trail {
            start,
            end: start,
            last,
            length: 0,
            parent: NONE,
            first_child: NONE,
            siblings: [NONE; 2],
        });
        self.roots.insert(start, root);
        self.grow(root, spec, cx)
    }

    fn remove_start(&mut self, start: NodeId, _: &mut Budget) -> Result<()> {
        self.roots.remove(&start).into_iter().for_each(|root| self.prune(root));
        shrink(&mut self.roots);
        Ok(())
    }

    fn report_paths(&self, start: NodeId, spec: &TransitiveSpec, report: &mut Report) -> Result<()> {
        self.report_subtree(self.roots[&start], 1, spec, report)
    }

    fn update(
        &mut self,
        removed: &[Arc],
        added: &[Arc],
        spec: &TransitiveSpec,
        cx: &mut Context,
        report: &mut Report,
    ) -> Result<()> {
        for arc in removed {
            while let Some(trail) = { self.ending(arc.to, arc.relationship.0..=arc.relationship.0).next() } {
                self.report_subtree(trail, -1, spec, report)?;
                self.prune(trail);
            }
        }
        let mut sprouts = Vec::new();
        for arcs in added.chunk_by(|a, b| a.from == b.from) {
            for trail in
                self.ending(arcs[0].from, 0..=NONE).filter(|trail| self.trails[*trail as usize].length < spec.max())
            {
                cx.spend(arcs.len())?;
                let phase = self.trails[trail as usize].length % spec.stride();
                sprouts.extend(arcs.iter().filter(|arc| arc.phase == phase).map(|arc| (trail, *arc)));
            }
        }
        for (parent, arc) in sprouts {
            // A filter on nodes can open a relationship one way that the trail has taken the other way.
            let two_ways = spec.repetition.hops[0].direction.is_none() && !spec.repetition.filter.is_empty();
            let is_taken = two_ways && self.ancestry(parent).any(|step| step.last == arc.relationship);
            if !is_taken && self.may_extend(parent, arc, spec, cx)? {
                let trail = self.extend(parent, arc);
                self.grow(trail, spec, cx)?;
                self.report_subtree(trail, 1, spec, report)?;
            }
        }
        Ok(())
    }

    fn footprint(&self) -> Footprint {
        let of_trails = self.trails.len() * size_of::<Trail>() + size_of_val(&self.free[..]);
        Footprint { entries: self.by_end.len(), bytes: of_trails + map_bytes(&self.roots) + tree_bytes(&self.by_end) }
    }
}
