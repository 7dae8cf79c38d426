//! The shortest paths between two given nodes.
//!
//! The radii around the two ends add up to the length of the longest path that is kept. So each path that could be kept
//! lies first in one of them and then in the other. A changed step matters only if a short enough run through it
//! reaches the other side.

use foldhash::HashMap;
use retegraph_query::matcher::Search;
use retegraph_storage::{NodeId, Result};

use super::{Change, Entry, Report, Searcher};
use crate::operators::distances::{Distances, OtherLevels, Passage};
use crate::pass::{Pass, When};

impl Searcher {
    /// Reports the paths in one graph, with its sign.
    pub(super) fn search_pair(
        &mut self,
        ends: [NodeId; 2],
        when: When,
        pass: &mut Pass,
        report: &mut Report,
    ) -> Result<Entry> {
        let Self { spec, route, frame } = self;
        let (edge, mut search) = (&spec.search.edges[0], Search::default());
        (frame[edge.from.slot()], frame[edge.to.slot()]) = (ends[0].into(), ends[1].into());
        search.aim(ends, route);
        pass.on(when, |cx| {
            while search.next(edge, route, frame, cx)? {
                report(ends[1], &frame[edge.var.slot()], when.sign())?;
            }
            let (slack, longest) = (search.reach().0, search.reach().1.min(route.longest));
            while search.radii() < longest {
                search.widen(route, frame, cx)?;
            }
            let distances = search.waves.map(|mut wave| Distances { radius: wave.freeze().min(longest), wave });
            Ok(Entry {
                ends,
                distances: distances.into_iter().collect(),
                reach: (slack, longest),
                loose: HashMap::default(),
            })
        })
    }

    fn lies_between(&mut self, entry: &Entry, steps: &[Passage], when: When, pass: &mut Pass) -> Result<bool> {
        for side in (0..2).filter(|_| !steps.is_empty()) {
            let reached = self.walk(when, pass, |walker| entry.distances[side].spread(steps, entry.reach, walker))?;
            let other = &entry.distances[1 - side].wave;
            if reached
                .iter()
                .any(|(spot, length)| other.level(*spot).is_some_and(|rest| length + rest <= entry.reach.1))
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Returns the old levels, and a new entry if the pair had to be searched again.
    pub(super) fn update_pair(
        &mut self,
        entry: &mut Entry,
        change: &Change,
        pass: &mut Pass,
        report: &mut Report,
    ) -> Result<(Vec<OtherLevels>, Option<Entry>)> {
        // A path of no steps has only its node, which a condition on the whole path may read.
        let is_empty_path = entry.ends[0] == entry.ends[1] && change.nodes.contains(&entry.ends[0]);
        let mut moved = Vec::new();
        if !is_empty_path && !self.lies_between(entry, &change.removed, When::Before, pass)? {
            for distances in &mut entry.distances {
                moved.push(
                    self.walk(When::After, pass, |walker| distances.update(&change.removed, &change.added, walker))?,
                );
            }
            if !self.lies_between(entry, &change.added, When::After, pass)? {
                return Ok((moved, None));
            }
        }
        self.search_pair(entry.ends, When::Before, pass, report)?;
        Ok((moved, Some(self.search_pair(entry.ends, When::After, pass, report)?)))
    }
}
