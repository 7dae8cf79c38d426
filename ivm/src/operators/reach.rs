//! Which nodes each start reaches, without listing paths.
//!
//! State: for each start, a spanning tree in which every node has a higher level than its parent. Removing an arc
//! that is not in the tree costs nothing. Otherwise the node looks for another parent of a lower level, which
//! cannot be its own descendant: that is what keeps a cycle from holding itself up. Only if there is none is its
//! subtree taken apart and searched for again. Under an upper bound, levels are exact distances.
//!
//! The start counts as reached by a path of length one or more only over a cycle. With directed hops, arcs into
//! the start lead to a node of its own, `RETURNED`. With undirected hops a walk back is no cycle, so a search decides.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use foldhash::{HashMap, HashSet};
use retegraph_query::exec::{Budget, Context};
use retegraph_query::matcher::Reach;
use retegraph_query::rows::allocated_bytes;
use retegraph_storage::{NodeId, RelationshipId, Result, Value};
use triomphe::Arc as Shared;

use super::places::{Place, Places};
use super::transitive::{Arc, Closure, Report, TransitiveSpec};
use crate::state::{Bags, Beside, RowMap};
use crate::statistics::Footprint;

const RETURNED: NodeId = NodeId(u32::MAX);
/// With no more starts than this, asking each is cheaper than keeping an index of who reaches what.
const FEW_STARTS: usize = 8;

#[derive(Clone)]
struct Tree {
    start: NodeId,
    places: Places,
    /// For undirected hops: whether the start lies on a cycle that is short enough.
    on_cycle: bool,
}

#[derive(Clone)]
pub struct Reachable {
    starts: RowMap,
    trees: Beside<Option<Shared<Tree>>>,
    /// Under the id of each reached node, the starts that reach it.
    starts_by_node: Option<Bags>,
    is_filling: bool,
    places: usize,
    place_bytes: usize,
}

impl Default for Reachable {
    fn default() -> Self {
        Self {
            starts: RowMap::new(1, 0),
            trees: Beside::default(),
            starts_by_node: None,
            is_filling: false,
            places: 0,
            place_bytes: 0,
        }
    }
}

/// What a change did to the nodes of a tree.
#[derive(Default)]
struct Settled {
    lost: Vec<NodeId>,
    gained: Vec<NodeId>,
}

/// Offers of a place to a node, lowest level first.
type Offers = BinaryHeap<Reverse<(u32, NodeId, RelationshipId)>>;

fn needs_cycle_search(spec: &TransitiveSpec) -> bool {
    needs_way_back(spec) && spec.repetition.hops[0].direction.is_none()
}

fn needs_way_back(spec: &TransitiveSpec) -> bool {
    spec.repetition.min > 0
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
        let tail = self.places.get(arc.from).filter(|tail| tail.level < spec.max());
        if let (Some(tail), Some(head)) = (tail, self.head(arc, spec))
            && self.could_use(head, tail.level + 1, spec)
        {
            offers.push(Reverse((tail.level + 1, head, arc.relationship)));
        }
    }

    fn could_use(&self, node: NodeId, level: u32, spec: &TransitiveSpec) -> bool {
        self.places.get(node).is_none_or(|place| spec.repetition.max.is_some() && level < place.level)
    }

    /// Takes up the offers and those that follow from them. The nodes that had no place are gained.
    fn settle(&mut self, mut offers: Offers, spec: &TransitiveSpec, cx: &mut Context) -> Result<Settled> {
        let mut settled = Settled::default();
        while let Some(Reverse((level, node, via))) = offers.pop() {
            if self.could_use(node, level, spec) {
                settled.gained.extend(self.places.insert(node, Place { level, via }).then_some(node));
                if node != RETURNED && level < spec.max() {
                    spec.for_each_arc(node, true, cx, |arc| {
                        self.offer(arc, spec, &mut offers);
                        true
                    })?;
                }
            }
        }
        self.places.trim();
        Ok(settled)
    }

    /// The head of an arc of the tree, with its level.
    fn child(&self, arc: Arc, spec: &TransitiveSpec) -> Option<Reverse<(u32, NodeId)>> {
        let head = self.head(arc, spec)?;
        self.places.get(head).filter(|place| place.via == arc.relationship).map(|place| Reverse((place.level, head)))
    }

    /// Finds new parents for the nodes that lost theirs, and takes out and returns those for which there is none.
    fn cut(&mut self, removed: &[Arc], spec: &TransitiveSpec, cx: &mut Context) -> Result<HashSet<NodeId>> {
        let mut orphans: BinaryHeap<_> = removed.iter().filter_map(|arc| self.child(*arc, spec)).collect();
        let mut lost = HashSet::default();
        while let Some(Reverse((level, node))) = orphans.pop() {
            let mut parent = None;
            spec.for_each_arc(self.real(node), false, cx, |arc| {
                parent = self.places.get(arc.from).is_some_and(|tail| tail.level < level).then_some(arc.relationship);
                parent.is_none()
            })?;
            if let Some(via) = parent {
                self.places.insert(node, Place { level, via });
            } else if self.places.remove(node) && lost.insert(node) && node != RETURNED {
                spec.for_each_arc(node, true, cx, |arc| {
                    orphans.extend(self.child(arc, spec));
                    true
                })?;
            }
        }
        Ok(lost)
    }

    fn update(&mut self, removed: &[Arc], added: &[Arc], spec: &TransitiveSpec, cx: &mut Context) -> Result<Settled> {
        let (mut lost, mut offers) = (self.cut(removed, spec, cx)?, Offers::new());
        for node in &lost {
            spec.for_each_arc(self.real(*node), false, cx, |arc| {
                self.offer(arc, spec, &mut offers);
                true
            })?;
        }
        added.iter().for_each(|arc| self.offer(*arc, spec, &mut offers));
        let mut settled = self.settle(offers, spec, cx)?;
        settled.gained.retain(|node| !lost.remove(node));
        settled.lost.extend(lost);
        Ok(settled)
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
            [arc.from, arc.to]
                .iter()
                .any(|end| self.places.get(*end).is_some_and(|place| place.via == arc.relationship))
        };
        gained.len() > 1
            || !added.iter().all(|arc| is_tree_arc(arc) && (gained.contains(&arc.from) || gained.contains(&arc.to)))
    }
}

impl Reachable {
    fn tree(&self, start: NodeId) -> Option<&Tree> {
        self.trees.get(self.starts.find(&[start.into()])?)?.as_deref()
    }

    fn all_trees(&self) -> impl Iterator<Item = &Tree> {
        (0..self.starts.len()).filter_map(|slot| self.trees.get(slot)?.as_deref())
    }

    fn record(&mut self, start: NodeId, settled: Settled, budget: &mut Budget) -> Result<()> {
        self.index(start, settled.lost, -1, budget)?;
        self.index(start, settled.gained, 1, budget)
    }

    fn index(
        &mut self,
        start: NodeId,
        nodes: impl IntoIterator<Item = NodeId>,
        diff: i64,
        budget: &mut Budget,
    ) -> Result<()> {
        for node in nodes {
            self.places = self.places.wrapping_add_signed(diff as isize);
            if let Some(index) = &mut self.starts_by_node {
                index.add(node.0.into(), &[start.into()], diff, budget)?;
            }
        }
        Ok(())
    }

    fn build_index(&self, budget: &mut Budget) -> Result<Bags> {
        let mut index = Bags::new(1, &[]);
        index.start_loading();
        for tree in self.all_trees() {
            tree.places.nodes().try_for_each(|node| index.add(node.0.into(), &[tree.start.into()], 1, budget))?;
        }
        if !self.is_filling {
            index.seal(budget)?;
        }
        Ok(index)
    }

    /// The arcs that concern each start: those that leave a node it reaches.
    fn arcs_by_start(&self, changes: [&[Arc]; 2], cx: &mut Context) -> Result<HashMap<NodeId, [Vec<Arc>; 2]>> {
        let mut by_start = HashMap::<NodeId, [Vec<Arc>; 2]>::default();
        for (kind, arc) in
            changes.into_iter().enumerate().flat_map(|(kind, arcs)| arcs.iter().map(move |arc| (kind, *arc)))
        {
            let entries = self.starts_by_node.iter().flat_map(|index| index.entries(arc.from.0.into()));
            let indexed =
                entries.filter_map(|entry| if let Value::Node(start) = entry.get(0) { Some(start) } else { None });
            let unindexed = self.starts_by_node.is_none().then(|| self.all_trees()).into_iter().flatten();
            let asked = unindexed.filter(|tree| tree.places.get(arc.from).is_some());
            for start in indexed.chain(asked.map(|tree| tree.start)) {
                cx.spend(1)?;
                by_start.entry(start).or_default()[kind].push(arc);
            }
        }
        Ok(by_start)
    }
}

impl Closure for Reachable {
    fn start_filling(&mut self) {
        self.is_filling = true;
    }

    fn end_filling(&mut self, budget: &mut Budget) -> Result<()> {
        self.is_filling = false;
        self.starts_by_node.iter_mut().try_for_each(|index| index.seal(budget))
    }

    fn has_start(&self, start: NodeId) -> bool {
        self.tree(start).is_some()
    }

    fn starts(&self) -> Vec<NodeId> {
        self.all_trees().map(|tree| tree.start).collect()
    }

    fn add_start(&mut self, start: NodeId, spec: &TransitiveSpec, cx: &mut Context) -> Result<()> {
        let mut tree = Tree { start, places: Places::default(), on_cycle: false };
        let settled = tree.settle([Reverse((0, start, RelationshipId(u32::MAX)))].into(), spec, cx)?;
        if needs_cycle_search(spec) {
            tree.search_cycle(spec, cx)?;
        }
        self.record(start, settled, &mut cx.state.budget)?;
        self.place_bytes += tree.places.bytes();
        *self.trees.get_mut(self.starts.slot(&[start.into()])) = Some(Shared::new(tree));
        if self.starts.len() > FEW_STARTS && self.starts_by_node.is_none() {
            self.starts_by_node = Some(self.build_index(&mut cx.state.budget)?);
        }
        Ok(())
    }

    fn remove_start(&mut self, start: NodeId, budget: &mut Budget) -> Result<()> {
        let Some(slot) = self.starts.find(&[start.into()]) else { return Ok(()) };
        self.starts.remove(slot);
        let tree = self.trees.remove(slot, self.starts.len()).flatten().expect("each start has a tree");
        self.place_bytes -= tree.places.bytes();
        self.index(start, tree.places.nodes(), -1, budget)
    }

    fn report_paths(&self, start: NodeId, spec: &TransitiveSpec, report: &mut Report) -> Result<()> {
        let tree = self.tree(start).expect("the start was added");
        let mut ends = tree.places.nodes().filter(|node| *node != start || spec.repetition.min == 0 || tree.on_cycle);
        ends.try_for_each(|node| report(start, tree.real(node), Value::Null, 1))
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
            let Some(slot) = self.starts.find(&[start.into()]) else { continue };
            let tree = self.trees.get_mut(slot).as_mut().expect("each start has a tree");
            self.place_bytes -= tree.places.bytes();
            let tree = Shared::make_mut(tree);
            let settled = tree.update(&removed, &added, spec, cx)?;
            self.place_bytes += tree.places.bytes();
            for (nodes, sign) in [(&settled.lost, -1), (&settled.gained, 1)] {
                nodes.iter().try_for_each(|node| report(start, tree.real(*node), Value::Null, sign))?;
            }
            let was_on_cycle = tree.on_cycle;
            if needs_cycle_search(spec)
                && if was_on_cycle {
                    !removed.is_empty()
                } else {
                    !added.is_empty() && tree.may_close_cycle(&added, &settled.gained)
                }
            {
                tree.search_cycle(spec, cx)?;
            }
            if tree.on_cycle != was_on_cycle {
                report(start, start, Value::Null, if was_on_cycle { -1 } else { 1 })?;
            }
            self.record(start, settled, &mut cx.state.budget)?;
        }
        Ok(())
    }

    fn footprint(&self) -> Footprint {
        let of_heads = self.starts.len() * allocated_bytes(size_of::<(usize, Tree)>());
        let of_trees = self.starts.footprint().bytes + self.trees.bytes() + of_heads + self.place_bytes;
        Footprint {
            entries: self.places,
            bytes: of_trees + self.starts_by_node.as_ref().map_or(0, |index| index.footprint().bytes),
        }
    }
}
