//! Which nodes each start reaches, without listing paths.
//!
//! State: for each start, a spanning tree in which every node has a higher level than its parent. Removing an arc
//! that is not in the tree costs nothing. Otherwise the node looks for another parent of a lower level, which
//! cannot be its own descendant: that is what keeps a cycle from holding itself up. Only if there is none is its
//! subtree taken apart and searched for again. Under an upper bound, and for shortest paths, levels are exact
//! distances.
//!
//! The start counts as reached by a path of length one or more only over a cycle. With directed hops, arcs into
//! the start lead to a node of its own, `RETURNED`. With undirected hops a walk back is no cycle, so a search decides.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use foldhash::{HashMap, HashSet};
use retegraph_query::exec::Context;
use retegraph_query::matcher::Reach;
use retegraph_query::plan::gra::PathMode;
use retegraph_storage::{NodeId, RelationshipId, Result, Value};

use super::transitive::{Arc, Closure, Report, TransitiveSpec};
use crate::counts::shrink;
use crate::statistics::Footprint;

const RETURNED: NodeId = NodeId(u32::MAX);
/// With no more starts than this, asking each is cheaper than keeping an index of who reaches what.
const FEW_STARTS: usize = 8;

#[derive(Clone, Copy)]
struct Place {
    level: u32,
    via: RelationshipId,
}

struct Tree {
    start: NodeId,
    places: HashMap<NodeId, Place>,
    /// Where distances matter: the nodes whose level was set since these were last taken.
    moved: Vec<NodeId>,
    /// For undirected hops: whether the start lies on a cycle that is short enough.
    on_cycle: bool,
}

#[derive(Default)]
pub struct Reachable {
    trees: HashMap<NodeId, Tree>,
    /// Each reached node with each start that reaches it.
    starts_by_node: Option<BTreeSet<(NodeId, NodeId)>>,
    places: usize,
}

/// Offers of a place to a node, lowest level first.
type Offers = BinaryHeap<Reverse<(u32, NodeId, RelationshipId)>>;

fn needs_cycle_search(spec: &TransitiveSpec) -> bool {
    needs_way_back(spec) && spec.repetition.hops[0].direction.is_none()
}

fn needs_way_back(spec: &TransitiveSpec) -> bool {
    spec.repetition.min > 0 && spec.repetition.mode == PathMode::Reachable
}

impl Tree {
    /// The node that an arc leads to. There is none if it leads back to the start and that does not count.
    fn head(&self, arc: Arc, spec: &TransitiveSpec) -> Option<NodeId> {
        if arc.to != self.start {
            Some(arc.to)
        } else {
            (needs_way_back(spec) && !needs_cycle_search(spec)).then_some(RETURNED)
        }
    }

    fn real(&self, node: NodeId) -> NodeId {
        if node == RETURNED { self.start } else { node }
    }

    /// Makes the offer of an arc, if its tail has a place and its head could use it.
    fn offer(&self, arc: Arc, spec: &TransitiveSpec, offers: &mut Offers) {
        let tail = self.places.get(&arc.from).filter(|tail| tail.level < spec.max());
        if let (Some(tail), Some(head)) = (tail, self.head(arc, spec))
            && self.could_use(head, tail.level + 1, spec)
        {
            offers.push(Reverse((tail.level + 1, head, arc.relationship)));
        }
    }

    fn could_use(&self, node: NodeId, level: u32, spec: &TransitiveSpec) -> bool {
        let keeps_distances = spec.repetition.max.is_some() || spec.repetition.mode != PathMode::Reachable;
        self.places.get(&node).is_none_or(|place| keeps_distances && level < place.level)
    }

    /// Takes up the offers and those that follow from them. Returns the nodes that had no place.
    fn settle(&mut self, mut offers: Offers, spec: &TransitiveSpec, cx: &mut Context) -> Result<Vec<NodeId>> {
        let mut gained = Vec::new();
        while let Some(Reverse((level, node, via))) = offers.pop() {
            if self.could_use(node, level, spec) {
                gained.extend(self.places.insert(node, Place { level, via }).is_none().then_some(node));
                self.moved.extend((spec.repetition.mode != PathMode::Reachable).then_some(node));
                if node != RETURNED && level < spec.max() {
                    spec.for_each_arc(node, true, cx, |arc| {
                        self.offer(arc, spec, &mut offers);
                        true
                    })?;
                }
            }
        }
        Ok(gained)
    }

    /// The head of an arc of the tree, with its level.
    fn child(&self, arc: Arc, spec: &TransitiveSpec) -> Option<Reverse<(u32, NodeId)>> {
        let head = self.head(arc, spec)?;
        self.places.get(&head).filter(|place| place.via == arc.relationship).map(|place| Reverse((place.level, head)))
    }

    /// Finds new parents for the nodes that lost theirs, and takes out and returns those for which there is none.
    fn cut(&mut self, removed: &[Arc], spec: &TransitiveSpec, cx: &mut Context) -> Result<HashSet<NodeId>> {
        let mut orphans: BinaryHeap<_> = removed.iter().filter_map(|arc| self.child(*arc, spec)).collect();
        let mut lost = HashSet::default();
        while let Some(Reverse((level, node))) = orphans.pop() {
            let mut parent = None;
            spec.for_each_arc(self.real(node), false, cx, |arc| {
                parent = self.places.get(&arc.from).is_some_and(|tail| tail.level < level).then_some(arc.relationship);
                parent.is_none()
            })?;
            if let Some(via) = parent {
                self.places.insert(node, Place { level, via });
            } else if self.places.remove(&node).is_some() && lost.insert(node) && node != RETURNED {
                spec.for_each_arc(node, true, cx, |arc| {
                    orphans.extend(self.child(arc, spec));
                    true
                })?;
            }
        }
        Ok(lost)
    }

    /// Returns the nodes that are no longer reached, and those that newly are.
    fn update(
        &mut self,
        removed: &[Arc],
        added: &[Arc],
        spec: &TransitiveSpec,
        cx: &mut Context,
    ) -> Result<[Vec<NodeId>; 2]> {
        let (mut lost, mut offers) = (self.cut(removed, spec, cx)?, Offers::new());
        for node in &lost {
            spec.for_each_arc(self.real(*node), false, cx, |arc| {
                self.offer(arc, spec, &mut offers);
                true
            })?;
        }
        added.iter().for_each(|arc| self.offer(*arc, spec, &mut offers));
        let mut gained = self.settle(offers, spec, cx)?;
        gained.retain(|node| !lost.remove(node));
        shrink(&mut self.places);
        Ok([lost.into_iter().collect(), gained])
    }

    fn search_cycle(&mut self, spec: &TransitiveSpec, cx: &mut Context) -> Result<()> {
        let mut search = Reach::default();
        search.open(self.start, Some(self.start));
        self.on_cycle = search.next(&spec.repetition, spec.forward, &mut [const { Value::Null }; 3], cx)?.is_some();
        Ok(())
    }

    /// Whether an added arc is more than the one way to a newly reached node. Without such an arc, no cycle is new.
    fn may_close_cycle(&self, added: &[Arc], gained: &[NodeId]) -> bool {
        let is_tree_arc = |arc: &Arc| {
            [arc.from, arc.to].iter().any(|end| self.places.get(end).is_some_and(|place| place.via == arc.relationship))
        };
        gained.len() > 1
            || !added.iter().all(|arc| is_tree_arc(arc) && (gained.contains(&arc.from) || gained.contains(&arc.to)))
    }
}

impl Reachable {
    pub fn distance(&self, start: NodeId, node: NodeId) -> Option<u32> {
        Some(self.trees.get(&start)?.places.get(&node)?.level)
    }

    pub fn take_moved(&mut self, start: NodeId) -> Vec<NodeId> {
        self.trees.get_mut(&start).map(|tree| std::mem::take(&mut tree.moved)).unwrap_or_default()
    }

    fn index(&mut self, start: NodeId, nodes: impl IntoIterator<Item = NodeId>, present: bool) {
        for node in nodes {
            self.places = if present { self.places + 1 } else { self.places - 1 };
            if let Some(index) = &mut self.starts_by_node {
                _ = if present { index.insert((node, start)) } else { index.remove(&(node, start)) };
            }
        }
    }

    /// The arcs that concern each start: those that leave a node it reaches.
    pub fn arcs_by_start(&self, changes: [&[Arc]; 2], cx: &mut Context) -> Result<HashMap<NodeId, [Vec<Arc>; 2]>> {
        let mut by_start = HashMap::<NodeId, [Vec<Arc>; 2]>::default();
        for (kind, arc) in
            changes.into_iter().enumerate().flat_map(|(kind, arcs)| arcs.iter().map(move |arc| (kind, *arc)))
        {
            let indexed =
                self.starts_by_node.iter().flat_map(|index| index.range((arc.from, NodeId(0))..=(arc.from, RETURNED)));
            let asked = self
                .starts_by_node
                .is_none()
                .then(|| self.trees.values().filter(|tree| tree.places.contains_key(&arc.from)));
            for start in indexed.map(|entry| entry.1).chain(asked.into_iter().flatten().map(|tree| tree.start)) {
                cx.spend(1)?;
                by_start.entry(start).or_default()[kind].push(arc);
            }
        }
        Ok(by_start)
    }
}

impl Closure for Reachable {
    fn add_start(&mut self, start: NodeId, spec: &TransitiveSpec, cx: &mut Context) -> Result<()> {
        let mut tree = Tree { start, places: HashMap::default(), moved: Vec::new(), on_cycle: false };
        let reached = tree.settle([Reverse((0, start, RelationshipId(u32::MAX)))].into(), spec, cx)?;
        if needs_cycle_search(spec) {
            tree.search_cycle(spec, cx)?;
        }
        self.index(start, reached, true);
        self.trees.insert(start, tree);
        if self.trees.len() > FEW_STARTS && self.starts_by_node.is_none() {
            self.starts_by_node =
                Some(self.trees.values().flat_map(|tree| tree.places.keys().map(|node| (*node, tree.start))).collect());
        }
        Ok(())
    }

    fn remove_start(&mut self, start: NodeId) {
        self.trees.remove(&start).into_iter().for_each(|tree| self.index(start, tree.places.into_keys(), false));
        shrink(&mut self.trees);
    }

    fn report_paths(&self, start: NodeId, spec: &TransitiveSpec, report: &mut Report) -> Result<()> {
        let tree = &self.trees[&start];
        let mut ends = tree.places.keys().filter(|node| **node != start || spec.repetition.min == 0 || tree.on_cycle);
        ends.try_for_each(|node| report(start, tree.real(*node), Value::Null, 1))
    }

    fn update(
        &mut self,
        removed: &[Arc],
        added: &[Arc],
        spec: &TransitiveSpec,
        cx: &mut Context,
        report: &mut Report,
    ) -> Result<()> {
        for (start, [removed, added]) in self.arcs_by_start([removed, added], cx)? {
            let Some(tree) = self.trees.get_mut(&start) else { continue };
            let [lost, gained] = tree.update(&removed, &added, spec, cx)?;
            for (nodes, sign) in [(&lost, -1), (&gained, 1)] {
                nodes.iter().try_for_each(|node| report(start, tree.real(*node), Value::Null, sign))?;
            }
            let was_on_cycle = tree.on_cycle;
            if needs_cycle_search(spec)
                && if was_on_cycle {
                    !removed.is_empty()
                } else {
                    !added.is_empty() && tree.may_close_cycle(&added, &gained)
                }
            {
                tree.search_cycle(spec, cx)?;
            }
            if tree.on_cycle != was_on_cycle {
                report(start, start, Value::Null, if was_on_cycle { -1 } else { 1 })?;
            }
            self.index(start, lost, false);
            self.index(start, gained, true);
        }
        Ok(())
    }

    fn footprint(&self) -> Footprint {
        Footprint { entries: self.places, bytes: self.places * if self.starts_by_node.is_some() { 36 } else { 20 } }
    }
}
