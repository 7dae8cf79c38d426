//! A pattern with repetitions as one node that stores no matches. It keeps rings, whose open trails would be many.
//!
//! As in a [fixed pattern](super::pattern), the delta is found by matching outwards from the changed elements, in the old
//! graph and in the new. To start inside a repetition, that is cut in three: the rounds before, the round that holds
//! the element, written out, and the rounds after. The planner then orders those like any other edges.
//!
//! A match may be found from several of its elements, and counts once.

use foldhash::HashSet;
use retegraph_query::exec::Context;
use retegraph_query::matcher::Matcher;
use retegraph_query::plan::expr::{Attribute, Expr, Var};
use retegraph_query::plan::gra::{Edge, EdgeKind, Hop, Pattern, Repetition, Vertex};
use retegraph_storage::{Entity, Name, Path, RelationshipId, Result, Value};
use smallvec::SmallVec;

use super::first_matches::first_matches;
use super::pattern::{attributes_of, element};
use super::{Emit, Operator, PatternSpec};
use crate::Delta;
use crate::dispatch::{Trigger, Watch};
use crate::pass::{Pass, When};

/// Up to so many rounds before the cut, each number has a pattern of its own, with exact bounds for the rounds after.
const MAX_COUNTED_ROUNDS: usize = 16;

/// A vertex, a single edge, or a node or relationship of a round.
struct Position {
    labels: Vec<Name>,
    /// `None` for a node.
    hop: Option<Hop>,
    attributes: Vec<Attribute>,
    /// Together they find each match that has a given element here.
    ways_in: Vec<WayIn>,
}

/// A pattern with one bound variable, in which each repetition gives its whole path.
struct WayIn {
    pattern: Pattern,
    /// The edge that was cut, and the edges that make it up, each with the vertex that it leads to.
    cut: Option<(Edge, Vec<(Var, Var)>)>,
}

pub struct PathPattern {
    spec: PatternSpec,
    positions: Vec<Position>,
    frame: Vec<Value>,
}

/// The bounds for the rounds before and after one round.
fn cuts(repetition: &Repetition) -> Vec<[(usize, Option<usize>); 2]> {
    let counted = repetition.max.unwrap_or(repetition.min.saturating_sub(1)).min(MAX_COUNTED_ROUNDS);
    let rest = |before: usize| repetition.max.map(|max| max - 1 - before);
    let mut cuts: Vec<_> = (0..counted)
        .map(|before| [(before, Some(before)), (repetition.min.saturating_sub(before + 1), rest(before))])
        .collect();
    if repetition.max.is_none_or(|max| max > counted) {
        cuts.push([(counted, rest(0)), (0, rest(counted))]);
    }
    cuts
}

/// The pattern with one round of an edge written out, in which `var` is bound. The new variables come after the others.
fn cut_open(whole: &Pattern, edge: &Edge, var: Var, bounds: [(usize, Option<usize>); 2]) -> Option<WayIn> {
    let (repetition, first_new) = (edge.repetition()?, whole.variables().count() as u32);
    let written = |var: Var| Var(first_new + 2 + var.0);
    let nodes: Vec<Var> = repetition.nodes.iter().copied().map(written).collect();
    let rounds = |at: usize, from, to| {
        let kind =
            EdgeKind::Repeated(Box::new(Repetition { min: bounds[at].0, max: bounds[at].1, ..repetition.clone() }));
        Edge { var: Var(first_new + at as u32), from, to, kind }
    };
    let mut pieces = vec![rounds(0, edge.from, nodes[0])];
    for (at, hop) in repetition.hops.iter().enumerate() {
        let kind = EdgeKind::Single(hop.clone());
        pieces.push(Edge { var: written(repetition.relationships[at]), from: nodes[at], to: nodes[at + 1], kind });
    }
    pieces.push(rounds(1, *nodes.last()?, edge.to));

    let (mut pattern, vars) = (whole.clone(), pieces.iter().map(|piece| piece.var).collect::<Vec<Var>>());
    let cut = Some((edge.clone(), pieces.iter().map(|piece| (piece.var, piece.to)).collect()));
    pattern.vertices.extend(nodes.iter().map(|var| Vertex { var: *var, labels: Vec::new() }));
    pattern.edges.retain(|other| other.var != edge.var);
    pattern.edges.extend(pieces);
    pattern.different.iter_mut().filter(|group| group.contains(&edge.var)).for_each(|group| group.extend(&vars));
    pattern.different.push(vars);
    for mut test in repetition.filter.iter().cloned() {
        test.substitute(&mut |var| repetition.is_round_variable(var).then(|| Expr::Var(written(var))));
        pattern.predicates.push(test);
    }
    pattern.bound = vec![written(var)];
    Some(WayIn { pattern, cut })
}

impl Position {
    /// All that the pattern can tell about an element here. `None` if it does not fit.
    fn observe(&self, id: u32, cx: &mut Context) -> Result<Option<SmallVec<[Value; 4]>>> {
        let (mut graph, mut seen) = (cx.graph(), SmallVec::new());
        if let Some(hop) = &self.hop {
            let Some(record) = graph.header(RelationshipId(id)).filter(|it| hop.takes(it.kind, graph.names())) else {
                return Ok(None);
            };
            seen.extend([record.start.into(), record.end.into()]);
        } else if !graph.contains(Entity::Node, id)
            || self.labels.iter().any(|label| graph.has_label(Entity::Node, id, label) != Some(true))
        {
            return Ok(None);
        }
        for attribute in &self.attributes {
            seen.push(attribute.read(&element(self.entity(), id), cx)?);
        }
        Ok(Some(seen))
    }

    fn entity(&self) -> Entity {
        if self.hop.is_some() { Entity::Relationship } else { Entity::Node }
    }
}

impl WayIn {
    /// Puts the cut edge together. Returns whether its length is within the bounds.
    fn mend(&self, frame: &mut [Value]) -> bool {
        let Some((edge, pieces)) = &self.cut else { return true };
        let (Value::Node(start), Some(repetition)) = (&frame[edge.from.slot()], edge.repetition()) else {
            return false;
        };
        let mut path = Path { nodes: vec![*start], relationships: Vec::new() };
        for (piece, end) in pieces {
            match (&frame[piece.slot()], &frame[end.slot()]) {
                (Value::Path(rounds), _) => {
                    path.nodes.extend(&rounds.nodes[1..]);
                    path.relationships.extend(&rounds.relationships);
                }
                (Value::Relationship(relationship), Value::Node(node)) => {
                    path.nodes.push(*node);
                    path.relationships.push(*relationship);
                }
                _ => return false,
            }
        }
        let rounds = path.relationships.len() / repetition.hops.len();
        frame[edge.var.slot()] = path.into();
        (repetition.min..=repetition.max.unwrap_or(usize::MAX)).contains(&rounds)
    }
}

impl PathPattern {
    pub fn new(spec: PatternSpec) -> Self {
        let pattern = &spec.pattern;
        let is_path = |var: Var| pattern.edge(var).is_some_and(|edge| edge.repetition().is_some());
        let mut whole = pattern.clone();
        whole.predicates.retain(|test| !test.can_fail() && test.uses_only(|var| !is_path(var)));
        for repetition in whole.edges.iter_mut().filter_map(Edge::repetition_mut) {
            (repetition.path_is_used, repetition.only_length) = (true, false);
        }
        let position = |var: Var, hop: Option<&Hop>, ways_in| Position {
            labels: pattern.vertex(var).map(|vertex| vertex.labels.clone()).unwrap_or_default(),
            hop: hop.cloned(),
            attributes: attributes_of(var, pattern.expressions().chain(&spec.outputs)),
            ways_in,
        };
        let uncut = |var: Var| vec![WayIn { pattern: Pattern { bound: vec![var], ..whole.clone() }, cut: None }];
        let mut positions: Vec<Position> =
            whole.vertices.iter().map(|it| position(it.var, None, uncut(it.var))).collect();
        for edge in &whole.edges {
            let Some(repetition) = edge.repetition() else {
                positions.push(position(edge.var, edge.hops().first(), uncut(edge.var)));
                continue;
            };
            let relationships = repetition.relationships.iter().zip(repetition.hops.iter().map(Some));
            for (&var, hop) in repetition.nodes.iter().map(|var| (var, None)).chain(relationships) {
                let mut inner = position(var, hop, Vec::new());
                for (earlier, test) in repetition.succession.iter().filter(|_| hop.is_some()) {
                    inner.attributes.extend(attributes_of(*earlier, [test].into_iter()));
                }
                // A node that comes or goes in a round takes a relationship of that round with it.
                if hop.is_some() || !inner.attributes.is_empty() {
                    inner
                        .ways_in
                        .extend(cuts(repetition).into_iter().filter_map(|bounds| cut_open(&whole, edge, var, bounds)));
                    positions.push(inner);
                }
            }
        }
        Self { frame: vec![Value::Null; 2 * pattern.variables().count() + 2], positions, spec }
    }

    /// Adds the matches of one graph that hold one of the elements, each given with its position.
    fn emit(&mut self, changed: &[(usize, u32)], sign: i64, output: &mut Delta, cx: &mut Context) -> Result<()> {
        let Self { spec, positions, frame } = self;
        let (mut matcher, mut seen, mut row) = (Matcher::default(), HashSet::<Box<[Value]>>::default(), Vec::new());
        for of_position in changed.chunk_by(|a, b| a.0 == b.0) {
            let position = &positions[of_position[0].0];
            for (way, (_, id)) in position.ways_in.iter().flat_map(|way| of_position.iter().map(move |it| (way, it))) {
                frame[way.pattern.bound[0].slot()] = element(position.entity(), *id);
                matcher.open(way.pattern.plan_for(cx)?);
                while matcher.next(&way.pattern, frame, cx, &|_, _| true)? {
                    if way.mend(frame)
                        && seen.insert(spec.pattern.elements().map(|var| frame[var.slot()].clone()).collect())
                    {
                        row.clone_from(frame);
                        emit_match(spec, &mut row, sign, output, cx)?;
                    }
                }
            }
        }
        Ok(())
    }
}

fn emit_match(spec: &PatternSpec, row: &mut [Value], sign: i64, output: &mut Delta, cx: &mut Context) -> Result<()> {
    for edge in &spec.pattern.edges {
        // The pieces of a cut edge have not been held against each other.
        if let (Some(repetition), Value::Path(path)) =
            (edge.repetition().filter(|it| !it.succession.is_empty()), row[edge.var.slot()].clone())
        {
            for pair in path.relationships.windows(2) {
                if !repetition.admits_succession([pair[0], pair[1]], true, row, cx)? {
                    return Ok(());
                }
            }
        }
        match (edge.repetition(), &row[edge.var.slot()]) {
            (Some(repetition), _) if !repetition.path_is_used => row[edge.var.slot()] = Value::Null,
            (Some(repetition), Value::Path(path)) if repetition.only_length => {
                row[edge.var.slot()] = path.relationships.len().into()
            }
            _ => {}
        }
    }
    if output.keep_error(Expr::all_hold(&spec.pattern.predicates, row, cx), sign)? == Some(true) {
        let columns: SmallVec<[Value; 8]> = spec.outputs.iter().map(|it| it.eval(row, cx)).collect::<Result<_>>()?;
        output.push_values(&columns, sign);
    }
    Ok(())
}

impl Operator for PathPattern {
    fn finish(&mut self, emit: Emit, pass: &mut Pass) -> Result<()> {
        pass.on(When::After, |cx| first_matches(&self.spec, emit, cx))
    }

    fn step(&mut self, _: &[&Delta], output: &mut Delta, pass: &mut Pass) -> Result<()> {
        let mut changed = [Vec::new(), Vec::new()];
        for (at, position) in self.positions.iter().enumerate() {
            for &id in &pass.touched[position.entity() as usize] {
                pass.spend(1)?;
                let mut observe = |when| pass.on(when, |cx| position.observe(id, cx));
                let seen = [observe(When::Before)?, observe(When::After)?];
                (0..2).filter(|it| seen[0] != seen[1] && seen[*it].is_some()).for_each(|it| changed[it].push((at, id)));
            }
        }
        for when in When::BOTH.into_iter().filter(|when| !changed[*when as usize].is_empty()) {
            pass.on(when, |cx| self.emit(&changed[when as usize], when.sign(), output, cx))?;
        }
        Ok(())
    }

    fn watches(&self) -> Vec<Watch> {
        let mut watches = Vec::new();
        for position in &self.positions {
            let label = position.labels.first();
            let structural = [Trigger::Existence].into_iter().chain(label.map(|_| Trigger::Labels));
            for trigger in position.attributes.iter().map(Trigger::of).chain(structural) {
                match &position.hop {
                    Some(hop) => watches.extend(Watch::of_hop(hop, trigger)),
                    None => watches.push(Watch { entity: Entity::Node, label: label.cloned(), trigger }),
                }
            }
        }
        watches
    }
}
