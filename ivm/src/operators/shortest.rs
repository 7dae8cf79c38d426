//! One shortest path from each start to each node that it reaches, repaired where a change touches it.
//!
//! [`Reachable`] keeps the distances. A node's path is that of its first neighbour, in adjacency order, that is
//! one step nearer, which is the choice that a one-shot search makes. So a path can change only if the node's
//! distance has, or an arc into it, or the path of a neighbour one step nearer. Those nodes are looked at again,
//! nearest first.

use std::collections::BTreeSet;

use foldhash::HashMap;
use retegraph_query::exec::{Budget, Context};
use retegraph_query::rows::heap_bytes;
use retegraph_storage::{NodeId, Path, Result, Value};

use super::reach::Reachable;
use super::transitive::{Arc, Closure, Report, TransitiveSpec};
use crate::state::{map_bytes, shrink};
use crate::statistics::Footprint;

#[derive(Default)]
pub struct ShortestPaths {
    distances: Reachable,
    /// By start, then by end.
    paths: HashMap<NodeId, HashMap<NodeId, Value>>,
    path_bytes: usize,
}

impl ShortestPaths {
    /// The path that a node should have, given those of all nearer nodes.
    fn choose(&self, start: NodeId, node: NodeId, spec: &TransitiveSpec, cx: &mut Context) -> Result<Option<Value>> {
        let Some(distance) = self.distances.distance(start, node) else { return Ok(None) };
        let mut path = Path { nodes: vec![node], relationships: Vec::new() };
        if distance > 0 {
            spec.for_each_arc(node, false, cx, |arc| {
                let is_nearer = self.distances.distance(start, arc.from) == Some(distance - 1);
                if let Some(Value::Path(before)) = self.paths[&start].get(&arc.from).filter(|_| is_nearer) {
                    path.nodes = [&before.nodes[..], &[node]].concat();
                    path.relationships = [&before.relationships[..], &[arc.relationship]].concat();
                }
                !is_nearer
            })?;
        }
        cx.spend(path.nodes.len() / 8)?;
        Ok(Some(path.into()))
    }

    fn repair(
        &mut self,
        start: NodeId,
        mut suspects: Vec<NodeId>,
        spec: &TransitiveSpec,
        cx: &mut Context,
        report: &mut Report,
    ) -> Result<()> {
        suspects.extend(self.distances.take_moved(start));
        // A node that has moved away or dropped out leaves behind the nodes whose paths led through it.
        let known = self.paths.entry(start).or_default();
        for position in 0..suspects.len() {
            let node = suspects[position];
            let Some(Value::Path(path)) = known.get(&node) else { continue };
            if self.distances.distance(start, node) != Some(path.relationships.len() as u32) {
                spec.for_each_arc(node, true, cx, |arc| {
                    let led_through = |path: &Value| matches!(path, Value::Path(path) if path.relationships.last() == Some(&arc.relationship));
                    suspects.extend(known.get(&arc.to).is_some_and(led_through).then_some(arc.to));
                    true
                })?;
            }
        }
        // Nodes that are no longer reached come first.
        let mut pending: BTreeSet<_> =
            suspects.into_iter().map(|node| (self.distances.distance(start, node), node)).collect();
        while let Some((distance, node)) = pending.pop_first() {
            let new = self.choose(start, node, spec, cx)?;
            let paths = self.paths.entry(start).or_default();
            let old = match &new {
                Some(path) => paths.insert(node, path.clone()),
                None => paths.remove(&node),
            };
            if old == new {
                continue;
            }
            for (path, sign) in [(old, -1), (new, 1)].into_iter().filter_map(|(path, sign)| Some((path?, sign))) {
                self.path_bytes = self.path_bytes.wrapping_add_signed(sign as isize * stored_bytes(&path) as isize);
                report(start, node, path, sign)?;
            }
            // The neighbours whose paths may lead through here. Those that did, before it moved, are queued already.
            spec.for_each_arc(node, true, cx, |arc| {
                let next = self.distances.distance(start, arc.to);
                pending.extend(
                    (next == distance.map(|distance| distance + 1) && next.is_some()).then_some((next, arc.to)),
                );
                true
            })?;
        }
        self.paths.get_mut(&start).into_iter().for_each(shrink);
        Ok(())
    }
}

/// The path of length zero is reported too. Where it does not count, a condition that the ends differ follows.
impl Closure for ShortestPaths {
    fn start_filling(&mut self) {
        self.distances.start_filling();
    }

    fn end_filling(&mut self, budget: &mut Budget) -> Result<()> {
        self.distances.end_filling(budget)
    }

    fn add_start(&mut self, start: NodeId, spec: &TransitiveSpec, cx: &mut Context) -> Result<()> {
        self.distances.add_start(start, spec, cx)?;
        self.repair(start, Vec::new(), spec, cx, &mut |_, _, _, _| Ok(()))
    }

    fn remove_start(&mut self, start: NodeId, budget: &mut Budget) -> Result<()> {
        self.path_bytes -= self.paths.remove(&start).iter().flat_map(HashMap::values).map(stored_bytes).sum::<usize>();
        shrink(&mut self.paths);
        self.distances.remove_start(start, budget)
    }

    fn report_paths(&self, start: NodeId, _: &TransitiveSpec, report: &mut Report) -> Result<()> {
        self.paths[&start].iter().try_for_each(|(end, path)| report(start, *end, path.clone(), 1))
    }

    fn update(
        &mut self,
        removed: &[Arc],
        added: &[Arc],
        spec: &TransitiveSpec,
        cx: &mut Context,
        report: &mut Report,
    ) -> Result<()> {
        let heads = |arcs: [Vec<Arc>; 2]| arcs.iter().flatten().map(|arc| arc.to).collect();
        let concerned = self.distances.arcs_by_start([removed, added], cx)?;
        let mut suspects: HashMap<NodeId, Vec<NodeId>> =
            concerned.into_iter().map(|(start, arcs)| (start, heads(arcs))).collect();
        self.distances.update(removed, added, spec, cx, &mut |start, node, _, _| {
            suspects.entry(start).or_default().push(node);
            Ok(())
        })?;
        suspects.into_iter().try_for_each(|(start, nodes)| self.repair(start, nodes, spec, cx, report))
    }

    fn footprint(&self) -> Footprint {
        self.distances.footprint() + Footprint::of_bytes(self.path_bytes + map_bytes(&self.paths))
    }
}

/// With its entry in a table that is two thirds full.
fn stored_bytes(path: &Value) -> usize {
    heap_bytes(path) + size_of::<(NodeId, Value)>() * 3 / 2
}
