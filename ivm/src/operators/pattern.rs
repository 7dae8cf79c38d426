//! Get-vertices, get-edges and their natural joins as one n-ary node that stores no matches.
//!
//! A match changes only if one of its elements does. So the delta is the matches of the new graph that hold a
//! changed element, less those of the old graph that do, and both are found by matching outwards from the changed
//! elements. The trap is a match with several of them: it is counted at its first changed position only, by
//! barring changed elements from all earlier positions.
//!
//! The one thing kept is the short list of nodes that pass a selective vertex's own conditions. Starting from
//! them too spares a search for them among a hub's neighbours.

use foldhash::HashSet;
use retegraph_query::exec::Context;
use retegraph_query::matcher::Links;
use retegraph_query::plan::expr::{Attribute, Expr, Var};
use retegraph_query::plan::gra::Pattern;
use retegraph_storage::{Direction, Entity, Graph, Name, NodeId, RelationshipId, Result, Value};
use smallvec::SmallVec;

use super::first_matches::first_matches;
use super::probe::Probe;
use super::{Emit, Operator};
use crate::Delta;
use crate::dispatch::{Place, Trigger, Watch};
use crate::pass::{Pass, Share, When};
use crate::statistics::Footprint;

/// A vertex with more nodes than this is not selective, and its list is given up.
const MAX_ANCHOR_NODES: usize = 4096;
/// A probe has a plan for the whole pattern, so all those of a long one would take quadratic memory.
const MAX_KEPT_PROBE_POSITIONS: usize = 1 << 15;
/// Below this size of a change, waking other threads costs more than it saves.
const PARALLEL_FROM_ELEMENTS: usize = 2048;

/// The pattern's variables are numbered from zero, vertices first.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PatternSpec {
    pub pattern: Pattern,
    pub outputs: Vec<Expr>,
}

impl PatternSpec {
    /// The predicates on one element alone that cannot fail.
    fn own_conditions(&self, var: Var) -> impl Iterator<Item = &Expr> {
        self.pattern.predicates.iter().filter(move |predicate| predicate.vars() == [var] && !predicate.can_fail())
    }

    pub fn is_pinned(&self) -> bool {
        self.pattern.elements().any(|var| self.constant(var).is_some())
    }

    /// A property that the element must have a fixed value in.
    pub fn constant(&self, var: Var) -> Option<(&Name, &Value)> {
        self.own_conditions(var).flat_map(Expr::equated_sides).find_map(|sides| {
            match (sides.0.as_attribute(), sides.1) {
                (Some((_, Attribute::Property(key))), Expr::Literal(value)) => Some((key, value)),
                _ => None,
            }
        })
    }
}

pub fn attributes_of<'a>(var: Var, exprs: impl Iterator<Item = &'a Expr>) -> Vec<Attribute> {
    let mut attributes = Vec::new();
    #[allow(clippy::mutable_key_type, reason = "a name hashes by its text alone")]
    let mut seen = HashSet::default();
    for expr in exprs {
        expr.walk(&mut |part| match part.as_attribute() {
            Some((element, attribute)) if element == var && seen.insert(attribute.clone()) => {
                attributes.push(attribute.clone())
            }
            _ => {}
        });
    }
    attributes
}

/// A vertex or an edge of the pattern.
struct Position {
    var: Var,
    entity: Entity,
    conditions: Vec<Expr>,
    /// What the rest of the pattern, and the output, can see of the element.
    exposed: Vec<Attribute>,
    /// The nodes that fit the vertex, while they are few.
    anchor: Option<HashSet<NodeId>>,
}

/// All that a pattern can tell about an element in a position. `None` if it does not fit there.
type Observation = Option<SmallVec<[Value; 4]>>;

pub struct PatternNode {
    spec: PatternSpec,
    positions: Vec<Position>,
    /// The ways into the pattern that have been needed: from each position, alone or with an anchor.
    probes: Vec<Probe>,
    frame: Vec<Value>,
    /// A step gives up once its output has so many rows.
    pub most_rows: usize,
}

pub fn element(entity: Entity, id: u32) -> Value {
    if entity == Entity::Node { NodeId(id).into() } else { RelationshipId(id).into() }
}

impl Position {
    fn observe(&self, id: u32, pattern: &Pattern, frame: &mut [Value], cx: &mut Context) -> Result<Observation> {
        let mut graph = cx.graph();
        let names = graph.names();
        let mut seen = SmallVec::new();
        if let Some(vertex) = pattern.vertices.get(self.var.slot()) {
            let Some(labels) = graph.labels(Entity::Node, id) else { return Ok(None) };
            if !vertex.labels.iter().all(|label| label.find(names).is_some_and(|label| labels.contains(&label))) {
                return Ok(None);
            }
        } else {
            let hop = &pattern.edges[self.var.slot() - pattern.vertices.len()].hops()[0];
            let Some(record) = graph.header(RelationshipId(id)).filter(|record| hop.takes(record.kind, names)) else {
                return Ok(None);
            };
            seen.extend([record.start.into(), record.end.into()]);
        }
        frame[self.var.slot()] = element(self.entity, id);
        if !Expr::all_hold(&self.conditions, frame, cx)? {
            return Ok(None);
        }
        for attribute in &self.exposed {
            seen.push(attribute.read(&frame[self.var.slot()], cx)?);
        }
        Ok(Some(seen))
    }

    fn set_anchored(&mut self, node: NodeId, fits: bool) {
        if let Some(nodes) = &mut self.anchor {
            _ = if fits { nodes.insert(node) } else { nodes.remove(&node) };
            self.anchor.take_if(|nodes| nodes.len() > MAX_ANCHOR_NODES);
        }
    }
}

/// An element whose change a position can see, and whether it fitted there before and after.
type Changed = (u32, [bool; 2]);

impl PatternNode {
    pub fn new(spec: PatternSpec) -> Self {
        let pattern = &spec.pattern;
        let position = |var: Var| {
            let conditions: Vec<Expr> = spec.own_conditions(var).cloned().collect();
            let others = pattern.predicates.iter().filter(|predicate| !conditions.contains(predicate));
            let entity = if var.slot() < pattern.vertices.len() { Entity::Node } else { Entity::Relationship };
            let selective = entity == Entity::Node && !conditions.is_empty() && !pattern.edges.is_empty();
            let (exposed, anchor) = (attributes_of(var, others.chain(&spec.outputs)), selective.then(HashSet::default));
            Position { var, entity, conditions, exposed, anchor }
        };
        let positions: Vec<Position> = pattern.elements().map(position).collect();
        Self { frame: vec![Value::Null; positions.len()], positions, probes: Vec::new(), most_rows: usize::MAX, spec }
    }

    fn changes_at(&mut self, at: usize, pass: &mut Pass) -> Result<SmallVec<[Changed; 2]>> {
        let (position, mut changed) = (&self.positions[at], SmallVec::new());
        for &id in &pass.touched[position.entity as usize] {
            pass.spend(1)?;
            let mut observe = |when| pass.on(when, |cx| position.observe(id, &self.spec.pattern, &mut self.frame, cx));
            let (before, after) = (observe(When::Before)?, observe(When::After)?);
            if before != after {
                changed.push((id, [before.is_some(), after.is_some()]));
            }
        }
        Ok(changed)
    }

    /// The relationships that a search from the element would have to look at first.
    fn first_fanout(&self, at: usize, id: u32, graph: &Graph) -> usize {
        let pattern = &self.spec.pattern;
        let around = |var: Var, node: NodeId| -> usize {
            let others =
                pattern.edges.iter().filter(|edge| edge.var.slot() != at && [edge.from, edge.to].contains(&var));
            others.map(|edge| Links::degree(&edge.hops()[0], edge.from == var, node, graph)).sum()
        };
        match (pattern.edge(Var(at as u32)), graph.header(RelationshipId(id))) {
            (Some(edge), Some(record)) => {
                [edge.from, edge.to].iter().map(|var| around(*var, record.start) + around(*var, record.end)).sum()
            }
            _ => around(Var(at as u32), NodeId(id)),
        }
    }

    /// The anchor worth starting from beside the element, if there is one.
    fn anchor_for(&self, at: usize, id: u32, graph: &Graph) -> Option<(Var, &HashSet<NodeId>)> {
        let own = Var(at as u32);
        let ends = self.spec.pattern.edge(own).map_or([own; 2], |edge| [edge.from, edge.to]);
        let anchors = self.positions.iter().filter_map(|position| Some((position.var, position.anchor.as_ref()?)));
        let smallest = anchors.filter(|(var, _)| !ends.contains(var)).min_by_key(|(_, nodes)| nodes.len());
        smallest.filter(|(_, nodes)| nodes.len() <= 1 || 4 * nodes.len() <= self.first_fanout(at, id, graph))
    }

    /// Adds the matches in one graph whose first changed element is in `share`.
    fn emit(
        &self,
        changed: &[SmallVec<[Changed; 2]>],
        when: When,
        share: Share,
        probes: &mut Vec<Probe>,
        output: &mut Delta,
        cx: &mut Context,
    ) -> Result<()> {
        for (at, position) in self.positions.iter().enumerate() {
            let admit = |var: Var, id: u32| {
                var.slot() >= at || changed[var.slot()].binary_search_by_key(&id, |item| item.0).is_err()
            };
            for &(id, _) in changed[at].iter().filter(|(id, fits)| fits[when as usize] && share.takes(*id)) {
                let anchor = self.anchor_for(at, id, cx.statistics());
                let seeds = &[position.var, anchor.map_or(position.var, |anchor| anchor.0)]
                    [..1 + usize::from(anchor.is_some())];
                let probe = probes.iter().position(|probe| probe.seeds == seeds).unwrap_or_else(|| {
                    probes.truncate(MAX_KEPT_PROBE_POSITIONS / self.positions.len());
                    probes.push(Probe::new(seeds.to_vec()));
                    probes.len() - 1
                });
                let anchored = anchor.into_iter().flat_map(|(_, nodes)| nodes.iter().map(|node| Value::Node(*node)));
                for node in anchored.chain(anchor.is_none().then_some(Value::Null)) {
                    let values = [element(position.entity, id), node];
                    probes[probe].run(
                        &self.spec,
                        &values,
                        cx,
                        &admit,
                        collect_into(output, when.sign(), self.most_rows),
                    )?;
                }
            }
        }
        Ok(())
    }
}

fn collect_into(
    output: &mut Delta,
    sign: i64,
    most_rows: usize,
) -> impl FnMut(Result<&[Value]>, &mut Context) -> Result<bool> {
    move |columns, _| {
        output.keep_error(columns, sign)?.inspect(|columns| output.push_values(columns, sign));
        Ok(output.rows.len() < most_rows)
    }
}

impl Operator for PatternNode {
    fn prepare(&mut self, pass: &mut Pass) -> Result<()> {
        for position in self.positions.iter_mut().filter(|position| position.anchor.is_some()) {
            let mut vertex = self.spec.pattern.vertices[position.var.slot()].clone();
            let mut predicates = position.conditions.clone();
            vertex.var = Var(0);
            predicates.iter_mut().for_each(|predicate| predicate.substitute(&mut |_| Some(Expr::Var(Var(0)))));
            let alone = PatternSpec {
                pattern: Pattern { vertices: vec![vertex], predicates, ..Pattern::default() },
                outputs: vec![Expr::Var(Var(0))],
            };
            pass.on(When::After, |cx| {
                Probe::new(Vec::new()).run(&alone, &[], cx, &|_, _| true, |columns, _| {
                    if let Ok([Value::Node(node)]) = columns {
                        position.set_anchored(*node, true);
                    }
                    Ok(position.anchor.is_some())
                })
            })?;
        }
        Ok(())
    }

    fn finish(&mut self, emit: Emit, pass: &mut Pass) -> Result<()> {
        pass.on(When::After, |cx| first_matches(&self.spec, emit, cx))
    }

    fn step(&mut self, _: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        let Some(changes) = pass.changes else { return Ok(()) };
        let seen: SmallVec<[_; 8]> =
            (0..self.positions.len()).map(|at| self.changes_at(at, pass)).collect::<Result<_>>()?;
        // A node that comes or goes takes its relationships with it, and those find its matches.
        let mut changed = seen.clone();
        if !self.spec.pattern.edges.is_empty() {
            let stays = |id: u32| changes.old.contains(Entity::Node, id) && changes.new.contains(Entity::Node, id);
            changed[..self.spec.pattern.vertices.len()].iter_mut().for_each(|nodes| nodes.retain(|node| stays(node.0)));
        }
        for when in When::BOTH {
            for (position, nodes) in self.positions.iter_mut().zip(&seen).filter(|_| when == When::After) {
                nodes.iter().for_each(|(id, fits)| position.set_anchored(NodeId(*id), fits[1]));
            }
            let elements = changed.iter().flatten().filter(|(_, fits)| fits[when as usize]).count();
            if elements >= PARALLEL_FROM_ELEMENTS {
                pass.on_all_cores(when, output, |share, output, cx| {
                    self.emit(&changed, when, share, &mut Vec::new(), output, cx)
                })?;
            } else if elements > 0 {
                let mut probes = std::mem::take(&mut self.probes);
                pass.on(when, |cx| self.emit(&changed, when, Share::ALL, &mut probes, output, cx))?;
                self.probes = probes;
            }
        }
        Ok(())
    }

    fn watches(&self) -> Vec<Watch> {
        let (spec, mut watches) = (&self.spec, Vec::new());
        for position in &self.positions {
            let edge = spec.pattern.edge(position.var);
            let constant = |var: Var, place| {
                spec.constant(var).map(|(key, value)| Trigger::Constant(place, key.clone(), value.clone()))
            };
            let at_end = |var: Var, forward: bool| -> Option<Vec<Trigger>> {
                let place =
                    |direction: &Direction| if *direction == Direction::Outgoing { Place::Start } else { Place::End };
                edge?.hops()[0].directions(forward).iter().map(|direction| constant(var, place(direction))).collect()
            };
            let guarded = (constant(position.var, Place::Itself).map(|trigger| vec![trigger]))
                .or_else(|| at_end(edge?.from, true))
                .or_else(|| at_end(edge?.to, false));
            let triggers = guarded.unwrap_or_else(|| {
                let attributes = attributes_of(position.var, spec.pattern.predicates.iter().chain(&spec.outputs));
                let follows_edges = edge.is_none() && !spec.pattern.edges.is_empty() && position.conditions.is_empty();
                let has_labels = spec.pattern.vertex(position.var).is_some_and(|vertex| !vertex.labels.is_empty());
                let structural = [(!follows_edges, Trigger::Existence), (has_labels, Trigger::Labels)];
                attributes
                    .iter()
                    .map(Trigger::of)
                    .chain(structural.into_iter().filter(|item| item.0).map(|item| item.1))
                    .collect()
            });
            let labels: Vec<Option<Name>> = match edge.map(|edge| &edge.hops()[0].types) {
                Some(types) if !types.is_empty() => types.iter().cloned().map(Some).collect(),
                _ => vec![spec.pattern.vertex(position.var).and_then(|vertex| vertex.labels.first().cloned())],
            };
            for label in labels {
                watches.extend(triggers.iter().map(|trigger| Watch {
                    entity: position.entity,
                    label: label.clone(),
                    trigger: trigger.clone(),
                }));
            }
        }
        watches
    }

    fn footprint(&self) -> Footprint {
        let entries = self.positions.iter().filter_map(|position| position.anchor.as_ref()).map(HashSet::len).sum();
        Footprint { entries, bytes: 8 * entries }
    }
}
