//! The shortest paths between one node and each wanted node that it reaches.
//!
//! An end's paths can change only if a changed step lies on a run to it that is short enough. For most ends that means a
//! shortest run, so they are found by following tight steps. The others are *loose*: a longer path of theirs counts, or
//! they lack some. Where one path is kept for each end, the search stops at nodes whose own path stays.

use foldhash::{HashMap, HashSet};
use retegraph_query::matcher::{Search, Spot, Wave};
use retegraph_query::plan::expr::Expr;
use retegraph_query::plan::gra::Quota;
use retegraph_storage::{Entity, NodeId, Result, Value};

use super::{Change, Entry, Report, Searcher};
use crate::operators::distances::{Distances, OtherLevels, Passage};
use crate::pass::{Pass, When};

/// So many loose ends are simply listed again. Finding out which of them a step concerns may take the whole graph.
const FEW_LOOSE_ENDS: usize = 8;
const TIGHT: (u32, u32) = (0, 0);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Ends {
    Wanted,
    All,
}

impl Searcher {
    fn is_forward(&self) -> bool {
        self.spec.ends[0].is_some()
    }

    fn end_at(&self, node: NodeId) -> Spot {
        self.route.origin(node, !self.is_forward())
    }

    /// Reports the paths to the nodes in one graph, which the levels must be of. Notes which ends are loose there.
    fn list(
        &mut self,
        entry: &mut Entry,
        (nodes, which): (&[NodeId], Ends),
        when: When,
        pass: &mut Pass,
        report: &mut Report,
    ) -> Result<()> {
        let forward = self.is_forward();
        let Self { spec, route, frame } = self;
        let (edge, root) = (&spec.search.edges[0], entry.ends[0]);
        let (near, far) = edge.ends(forward);
        let labels = spec.search.vertex(far).map_or(&[][..], |vertex| &vertex.labels);
        let mut search = Search::rooted(std::mem::take(&mut entry.distances[0].wave));
        frame[near.slot()] = root.into();
        let outcome = pass.on(when, |cx| {
            for &node in nodes {
                cx.spend(1)?;
                frame[far.slot()] = node.into();
                if which == Ends::Wanted {
                    if !entry.loose.is_empty() {
                        entry.loose.remove(&node);
                    }
                    let fits = search.waves[usize::from(!forward)].level(route.origin(node, !forward)).is_some()
                        && labels.iter().all(|label| cx.graph().has_label(Entity::Node, node.0, label) == Some(true));
                    if !fits || !Expr::all_hold(&spec.search.predicates, frame, cx)? {
                        continue;
                    }
                }
                search.aim(if forward { [root, node] } else { [node, root] }, route);
                while search.next(edge, route, frame, cx)? {
                    report(node, &frame[edge.var.slot()], when.sign())?;
                }
                let (slack, length) = search.reach();
                if slack > 0 && which == Ends::Wanted {
                    entry.loose.insert(node, slack);
                    entry.reach = (entry.reach.0.max(slack), entry.reach.1.max(length));
                }
            }
            Ok(())
        });
        entry.distances[0].wave = search.into_root();
        outcome
    }

    /// Reports all paths of the root.
    pub(super) fn list_root(
        &mut self,
        root: NodeId,
        known: Option<Entry>,
        when: When,
        pass: &mut Pass,
        report: &mut Report,
    ) -> Result<Entry> {
        let mut entry = match known {
            Some(entry) => entry,
            None => {
                let mut wave = Wave::new(self.route.origin(root, self.is_forward()), self.is_forward());
                pass.on(when, |cx| wave.complete(&self.route, &mut self.frame, cx))?;
                let distances = [Distances { wave, radius: self.route.longest }].into();
                Entry { ends: [root; 2], distances, reach: TIGHT, loose: HashMap::default() }
            }
        };
        let mut ends: Vec<NodeId> = entry.spots().filter(|it| **it == self.end_at(it.node)).map(|it| it.node).collect();
        // Their properties are then read in the order in which they lie.
        ends.sort_unstable();
        self.list(&mut entry, (&ends, Ends::Wanted), when, pass, report)?;
        Ok(entry)
    }

    /// The ends to which one of the steps lies on a run that is short enough.
    fn ends_behind(&mut self, entry: &Entry, steps: &[Passage], when: When, pass: &mut Pass) -> Result<Vec<NodeId>> {
        let distances = &entry.distances[0];
        let mut reached = self.walk(when, pass, |walker| distances.spread(steps, (0, u32::MAX), walker))?;
        if entry.loose.len() > FEW_LOOSE_ENDS {
            let mut longer = self.walk(when, pass, |walker| distances.spread(steps, entry.reach, walker))?;
            longer.retain(|spot, length| {
                entry
                    .loose
                    .get(&spot.node)
                    .zip(distances.wave.level(*spot))
                    .is_some_and(|(slack, level)| *length - level <= *slack)
            });
            reached.extend(longer);
        }
        Ok(reached.into_keys().filter(|spot| *spot == self.end_at(spot.node)).map(|spot| spot.node).collect())
    }

    /// The nodes whose one path has changed. A path is that of a nearer node and one step more.
    fn rerouted(
        &mut self,
        entry: &mut Entry,
        mut doubted: Vec<NodeId>,
        old: &mut OtherLevels,
        pass: &mut Pass,
    ) -> Result<Vec<NodeId>> {
        let mut changed: Vec<NodeId> = old.keys().map(|spot| spot.node).collect();
        let mut seen: HashSet<NodeId> = changed.iter().copied().chain([entry.ends[0]]).collect();
        let mut followed = 0;
        while followed < changed.len() || !doubted.is_empty() {
            for when in When::BOTH {
                entry.distances[0].swap(old);
                for spot in changed[followed..].iter().map(|node| Spot { node: *node, state: 0 }) {
                    let children = self.walk(when, pass, |walker| entry.distances[0].children(spot, walker))?;
                    doubted.extend(children.iter().map(|child| child.node));
                }
            }
            followed = changed.len();
            doubted.retain(|node| seen.insert(*node));
            let mut before = HashMap::<NodeId, Value>::default();
            for when in When::BOTH.into_iter().filter(|_| !doubted.is_empty()) {
                entry.distances[0].swap(old);
                self.list(entry, (&doubted, Ends::All), when, pass, &mut |node, path, _| {
                    changed
                        .extend(before.insert(node, path.clone()).is_some_and(|other| other != *path).then_some(node));
                    Ok(())
                })?;
            }
            doubted.clear();
        }
        Ok(changed)
    }

    /// Returns the old levels.
    pub(super) fn update_root(
        &mut self,
        entry: &mut Entry,
        change: &Change,
        pass: &mut Pass,
        report: &mut Report,
    ) -> Result<OtherLevels> {
        let is_single =
            self.route.is_exact && self.repetition().min <= 1 && self.repetition().quota() == Some(Quota::Paths(1));
        let tight_heads = |entry: &Entry, steps: &[Passage]| -> Vec<NodeId> {
            let distances = &entry.distances[0];
            distances
                .offers(steps)
                .filter(|(level, spot)| distances.wave.level(*spot) == Some(*level))
                .map(|it| it.1.node)
                .collect()
        };
        let mut suspects = if is_single {
            tight_heads(entry, &change.removed)
        } else {
            self.ends_behind(entry, &change.removed, When::Before, pass)?
        };
        let mut old =
            self.walk(When::After, pass, |walker| entry.distances[0].update(&change.removed, &change.added, walker))?;
        if !is_single {
            suspects.extend(self.ends_behind(entry, &change.added, When::After, pass)?);
        } else if self.repetition().shows_path() {
            suspects.extend(tight_heads(entry, &change.added));
            suspects = self.rerouted(entry, suspects, &mut old, pass)?;
        } else {
            suspects = old.keys().map(|spot| spot.node).collect();
        }
        if entry.loose.len() <= FEW_LOOSE_ENDS && change.removed.len() + change.added.len() > 0 {
            suspects.extend(entry.loose.drain().map(|it| it.0));
            entry.reach = TIGHT;
        }
        suspects.extend(&change.nodes);
        suspects.sort_unstable();
        suspects.dedup();
        for when in When::BOTH.into_iter().filter(|_| !suspects.is_empty()) {
            entry.distances[0].swap(&mut old);
            self.list(entry, (&suspects, Ends::Wanted), when, pass, report)?;
        }
        Ok(old)
    }
}
