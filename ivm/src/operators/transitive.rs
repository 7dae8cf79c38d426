//! The transitive join: extends each input row with the paths from its start node.
//!
//! Paths are kept only for the starts that the input has. With `P` for those paths,
//! `Δ = ΔL⁻ ⋈ P_old + (L_old + ΔL⁻) ⋈ ΔP + ΔL⁺ ⋈ P_new`. What is kept of `P`, and how it is mended, is up to a
//! [`Closure`]: every trail, or only which nodes are reached.

use retegraph_query::exec::{Budget, Context};
use retegraph_query::matcher::Links;
use retegraph_query::plan::gra::{Hop, Repetition};
use retegraph_storage::{Direction, Entity, Lane, Link, NodeId, RelationshipId, Result, Value};
use smallvec::SmallVec;

use super::{Bequest, Emit, Operator, Predecessor, Spec, picked};
use crate::Delta;
use crate::delta::product;
use crate::dispatch::{Trigger, Watch};
use crate::pass::{Pass, When};
use crate::state::Bags;
use crate::statistics::Footprint;

/// The conditions of the repetition cannot fail, and read only its own variables, which are numbered from zero.
/// The outputs see the input row, the end node and the path.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TransitiveSpec {
    pub repetition: Repetition,
    pub forward: bool,
    pub start: usize,
    /// Of an input row.
    pub width: usize,
    pub outputs: Vec<usize>,
}

/// A relationship in the direction in which a path takes it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Arc {
    pub from: NodeId,
    pub to: NodeId,
    pub relationship: RelationshipId,
    /// How many hops of its round a path has taken before it.
    pub phase: u32,
}

/// Told of a path that comes or goes: its start, its end, its value (or null), and the sign.
pub type Report<'a> = dyn FnMut(NodeId, NodeId, Value, i64) -> Result<()> + 'a;

/// The paths from a set of starts. `cx` always has the new graph. A clone shares the paths, and takes time in the starts.
pub trait Closure: Clone + Default + Send + Sync + 'static {
    /// Between this and the end of the fill there is no update.
    fn start_filling(&mut self) {}

    fn end_filling(&mut self, _budget: &mut Budget) -> Result<()> {
        Ok(())
    }

    fn has_start(&self, start: NodeId) -> bool;
    fn starts(&self) -> Vec<NodeId>;
    fn add_start(&mut self, start: NodeId, spec: &TransitiveSpec, cx: &mut Context) -> Result<()>;
    fn remove_start(&mut self, start: NodeId, budget: &mut Budget) -> Result<()>;
    fn report_paths(&self, start: NodeId, spec: &TransitiveSpec, report: &mut Report) -> Result<()>;
    /// Both lists are sorted.
    fn update(
        &mut self,
        removed: &[Arc],
        added: &[Arc],
        spec: &TransitiveSpec,
        cx: &mut Context,
        report: &mut Report,
    ) -> Result<()>;
    fn footprint(&self) -> Footprint;
}

impl TransitiveSpec {
    pub fn stride(&self) -> u32 {
        self.repetition.hops.len() as u32
    }

    /// In relationships.
    pub fn max(&self) -> u32 {
        self.repetition.max.map_or(u32::MAX, |max| (max.min(u32::MAX as usize) as u32).saturating_mul(self.stride()))
    }

    /// Whether a condition reads several relationships. The arcs then say nothing of it, and the trails are tested.
    pub fn spans_arcs(&self) -> bool {
        self.stride() > 1 || !self.repetition.succession.is_empty()
    }

    fn hop(&self, phase: u32) -> &Hop {
        &self.repetition.hops[if self.forward { phase } else { self.stride() - 1 - phase } as usize]
    }

    fn admits(&self, from: NodeId, link: Link, forward: bool, cx: &mut Context) -> Result<bool> {
        Ok(self.stride() > 1 || self.repetition.admits(from, link, forward, &mut [const { Value::Null }; 3], cx)?)
    }

    /// For one hop: calls `visit` with each arc out of a node, or into it, until that returns false.
    pub fn for_each_arc(
        &self,
        node: NodeId,
        outwards: bool,
        cx: &mut Context,
        visit: impl FnMut(Arc) -> bool,
    ) -> Result<()> {
        self.for_each_arc_in(0, node, outwards, cx, visit)
    }

    pub fn for_each_arc_in(
        &self,
        phase: u32,
        node: NodeId,
        outwards: bool,
        cx: &mut Context,
        mut visit: impl FnMut(Arc) -> bool,
    ) -> Result<()> {
        let (forward, mut links) = (self.forward == outwards, Links::default());
        links.open(self.hop(phase), forward, node, None, cx);
        while let Some(link) = links.next(&cx.graph()) {
            cx.spend(1)?;
            let (from, to) = if outwards { (node, link.neighbour) } else { (link.neighbour, node) };
            if self.admits(node, link, forward, cx)? && !visit(Arc { from, to, relationship: link.relationship, phase })
            {
                break;
            }
        }
        Ok(())
    }

    /// The arcs that a relationship gives in the graph of `cx`.
    fn arcs_of(&self, relationship: RelationshipId, cx: &mut Context) -> Result<SmallVec<[Arc; 2]>> {
        let mut arcs = SmallVec::new();
        let Some(record) = cx.graph().header(relationship) else { return Ok(arcs) };
        for phase in 0..self.stride() {
            let hop = self.hop(phase);
            if !hop.takes(record.kind, cx.statistics().names()) {
                continue;
            }
            for &direction in hop.directions(self.forward) {
                let (from, to) = if direction == Direction::Outgoing {
                    (record.start, record.end)
                } else {
                    (record.end, record.start)
                };
                let arc = Arc { from, to, relationship, phase };
                let link = Link { lane: Lane::new(direction, record.kind), neighbour: to, relationship };
                if !arcs.contains(&arc) && self.admits(from, link, self.forward, cx)? {
                    arcs.push(arc);
                }
            }
        }
        Ok(arcs)
    }

    /// The arcs that the change removes and adds. A changed node can do either to each of its relationships.
    fn changed_arcs(&self, pass: &mut Pass) -> Result<[Vec<Arc>; 2]> {
        let mut relationships = pass.touched[Entity::Relationship as usize].clone();
        for node in &pass.touched[Entity::Node as usize] {
            relationships.extend(pass.graph.adjacency(NodeId(*node)).to_vec().iter().map(|link| link.relationship.0));
        }
        relationships.sort_unstable();
        relationships.dedup();
        let (mut removed, mut added) = (Vec::new(), Vec::new());
        for id in relationships.into_iter().map(RelationshipId) {
            pass.spend(1)?;
            let (before, after) =
                (pass.on(When::Before, |cx| self.arcs_of(id, cx))?, pass.on(When::After, |cx| self.arcs_of(id, cx))?);
            removed.extend(before.iter().filter(|arc| self.spans_arcs() || !after.contains(arc)));
            added.extend(after.iter().filter(|arc| self.spans_arcs() || !before.contains(arc)));
        }
        removed.sort_unstable();
        added.sort_unstable();
        Ok([removed, added])
    }
}

pub struct Transitive<C> {
    spec: TransitiveSpec,
    closure: C,
    /// The input rows, under the id of their start.
    rows: Bags,
    /// During a fill: the closure is another operator's, and may have starts that this one will not get.
    has_inherited: bool,
}

impl<C: Closure> Transitive<C> {
    pub fn new(spec: TransitiveSpec) -> Self {
        Self { rows: Bags::new(spec.width, &[]), spec, closure: C::default(), has_inherited: false }
    }

    fn has_start(&self, start: NodeId) -> bool {
        self.rows.first(start.0.into()).is_some()
    }

    fn add_row(&mut self, start: NodeId, row: &[Value], diff: i64, output: &mut Delta, pass: &mut Pass) -> Result<()> {
        if !self.closure.has_start(start) {
            pass.on(When::After, |cx| self.closure.add_start(start, &self.spec, cx))?;
        }
        self.rows.add(start.0.into(), row, diff, &mut pass.state.budget)?;
        self.closure.report_paths(start, &self.spec, &mut |_, end, path, _| {
            pass.spend(1 + path.size_in_bytes() / 64)?;
            output.rows.push(picked(&self.spec.outputs, row, &[end.into(), path]), diff);
            Ok(())
        })
    }
}

impl<C: Closure> Operator for Transitive<C> {
    fn prepare(&mut self, _: &mut Pass) -> Result<()> {
        self.closure.start_filling();
        Ok(())
    }

    fn bequeath(&self) -> Option<Bequest> {
        Some(Box::new(self.closure.clone()))
    }

    /// The paths from a start depend on no input.
    fn inherit(&mut self, from: Predecessor) {
        let Spec::Transitive(spec) = from.spec else { return };
        let has_same_paths = spec.repetition == self.spec.repetition && spec.forward == self.spec.forward;
        if let Some(closure) = from.state.downcast_ref::<C>().filter(|_| has_same_paths && !self.has_inherited) {
            (self.closure, self.has_inherited) = (closure.clone(), true);
            self.closure.start_filling();
        }
    }

    fn finish(&mut self, _: Emit, pass: &mut Pass) -> Result<()> {
        self.closure.end_filling(&mut pass.state.budget)?;
        if std::mem::take(&mut self.has_inherited) {
            for start in self.closure.starts() {
                pass.spend(1)?;
                if !self.has_start(start) {
                    self.closure.remove_start(start, &mut pass.state.budget)?;
                }
            }
        }
        Ok(())
    }

    fn step(&mut self, inputs: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        let column = self.spec.start;
        let rows = |sign: i64| {
            let signed = inputs[0].rows.iter().filter(move |row| row.1.signum() == sign);
            signed.filter_map(
                move |(row, diff)| if let Value::Node(start) = row[column] { Some((start, row, diff)) } else { None },
            )
        };
        for (start, row, diff) in rows(-1) {
            self.add_row(start, row, diff, output, pass)?;
            if !self.has_start(start) {
                self.closure.remove_start(start, &mut pass.state.budget)?;
            }
        }
        if pass.changes.is_some() && self.rows.len() > 0 {
            let [removed, added] = self.spec.changed_arcs(pass)?;
            let (spec, rows, mut budget) = (&self.spec, &self.rows, pass.state.budget.clone());
            // The paths of one start are reported together, so its rows are unpacked once.
            let (mut last_start, mut its_rows) = (None, SmallVec::<[_; 1]>::new());
            let mut report = |start: NodeId, end: NodeId, path: Value, sign: i64| {
                if last_start.replace(start) != Some(start) {
                    its_rows = rows.rows(start.0.into()).collect();
                }
                let found = [end.into(), path];
                its_rows.iter().try_for_each(|(row, copies)| {
                    output.rows.push(picked(&spec.outputs, row, &found), product(*copies, sign)?);
                    budget.spend(1 + found[1].size_in_bytes() / 64)
                })
            };
            pass.on(When::After, |cx| self.closure.update(&removed, &added, spec, cx, &mut report))?;
        }
        rows(1).try_for_each(|(start, row, diff)| self.add_row(start, row, diff, output, pass))
    }

    fn watches(&self) -> Vec<Watch> {
        let repetition = &self.spec.repetition;
        let (mut on_relationships, mut watches) = (vec![Trigger::Existence], Vec::new());
        for conjunct in repetition.conditions() {
            conjunct.walk(&mut |part| match part.as_attribute() {
                Some((var, attribute)) if !repetition.nodes.contains(&var) => {
                    on_relationships.push(Trigger::of(attribute))
                }
                Some((_, attribute)) => {
                    watches.push(Watch { entity: Entity::Node, label: None, trigger: Trigger::of(attribute) })
                }
                None => {}
            });
        }
        for hop in &repetition.hops {
            watches.extend(on_relationships.iter().flat_map(|trigger| Watch::of_hop(hop, trigger.clone())));
        }
        watches
    }

    fn footprint(&self) -> Footprint {
        self.closure.footprint() + self.rows.footprint()
    }
}
