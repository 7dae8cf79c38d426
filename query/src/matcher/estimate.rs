//! Estimates for the planner, from the graph's live counts and from small samples of it.

use foldhash::HashMap;
use retegraph_storage::{Direction, Entity, Graph, IdSet, Name, NodeId, RelationshipId, Token, Value};
use retegraph_syntax::ast::{BinaryOp, ComparisonOp};

use crate::plan::expr::{Attribute, Expr, Operation, Var};
use crate::plan::gra::{Edge, Hop, PathMode, Pattern, Repetition};

pub const SAMPLE_SIZE: usize = 32;
/// In a sample of n values, some thousands of distinct ones show only if n² is several times that.
const JOIN_SAMPLE_SIZE: usize = 1024;
/// The length assumed for a list in an IN.
pub const ASSUMED_LIST_ITEMS: f64 = 10.0;
/// The rounds assumed for a repetition without an upper bound.
const ASSUMED_EXTRA_ROUNDS: usize = 3;
const MAX_ASSUMED_ROUNDS: usize = 12;

/// Ids spread over the set's range.
fn sample(ids: IdSet, size: usize) -> Vec<u32> {
    let Some(first) = ids.next(0).filter(|_| ids.len() > size) else { return ids.iter().collect() };
    let last =
        (0..32).rev().fold(0u32, |last, bit| if ids.next(last | 1 << bit).is_some() { last | 1 << bit } else { last });
    let mut sample = Vec::new();
    for position in 0..size as u64 {
        let spread = first + (u64::from(last - first) * position / size as u64) as u32;
        sample.extend(ids.next(sample.last().map_or(spread, |taken: &u32| spread.max(taken + 1))));
    }
    sample
}

/// Values often run in step with ids, so this draws a random id from each stretch of the set.
pub fn random_sample(ids: IdSet, size: usize) -> Vec<u32> {
    let (mut random, spread) = (fastrand::Rng::with_seed(0), sample(ids, size));
    if ids.len() <= size {
        return spread;
    }
    let mut drawn: Vec<u32> = spread.windows(2).filter_map(|pair| ids.next(random.u32(pair[0]..pair[1]))).collect();
    drawn.dedup();
    drawn
}

/// The chance that two elements have the same value under a key.
fn chance_of_equal_values(graph: &Graph, entity: Entity, ids: IdSet, key: Option<Token>) -> f64 {
    let drawn = random_sample(ids, JOIN_SAMPLE_SIZE.min(4 * ids.len().isqrt()));
    let mut values: Vec<Value> = drawn.iter().filter_map(|id| graph.stored_value(entity, *id, key?)).collect();
    values.retain(|value| value.size_in_bytes() < 1024);
    values.sort_unstable();
    let pairs = |count: usize| (count * count.saturating_sub(1)) as f64;
    let equal_pairs: f64 = values.chunk_by(Value::eq).map(|equal| pairs(equal.len())).sum();
    (equal_pairs / pairs(drawn.len()).max(1.0)).max(1.0 / ids.len() as f64)
}

pub struct Estimator<'a> {
    pub graph: &'a Graph,
    pub pattern: &'a Pattern,
    labels: HashMap<Var, &'a [Name]>,
}

impl<'a> Estimator<'a> {
    pub fn new(graph: &'a Graph, pattern: &'a Pattern) -> Self {
        Self {
            graph,
            pattern,
            labels: pattern.vertices.iter().map(|vertex| (vertex.var, &vertex.labels[..])).collect(),
        }
    }

    fn labelled(&self, entity: Entity, name: &Name) -> Option<IdSet<'a>> {
        self.graph.labelled(entity, name.find(self.graph.names())?)
    }

    pub fn count(&self, entity: Entity, name: Option<&Name>) -> f64 {
        name.map_or(Some(self.graph.all(entity)), |name| self.labelled(entity, name)).map_or(0, IdSet::len).max(1)
            as f64
    }

    fn labels(&self, vertex: Var) -> &'a [Name] {
        self.labels.get(&vertex).copied().unwrap_or_default()
    }

    pub fn rarest_label(&self, vertex: Var) -> Option<&'a Name> {
        self.labels(vertex).iter().min_by_key(|label| self.count(Entity::Node, Some(label)) as u64)
    }

    pub fn vertex_count(&self, vertex: Var) -> f64 {
        self.count(Entity::Node, self.rarest_label(vertex))
    }

    fn fits(&self, node: NodeId, labels: &[Name]) -> bool {
        labels.iter().all(|label| self.graph.has_label(Entity::Node, node.0, label) == Some(true))
    }

    fn relationship_sets(&self, hop: &Hop) -> Vec<IdSet<'a>> {
        match hop.types.as_slice() {
            [] => vec![self.graph.all(Entity::Relationship)],
            types => types.iter().filter_map(|kind| self.labelled(Entity::Relationship, kind)).collect(),
        }
    }

    /// How often a hop matches between nodes with these labels, the first being those of the vertex written first.
    fn hop_matches(&self, hop: &Hop, from: &[Name], to: &[Name]) -> f64 {
        let of_set = |ids: IdSet| {
            let sample = if from.is_empty() && to.is_empty() {
                ids.next(0).into_iter().collect()
            } else {
                sample(ids, SAMPLE_SIZE)
            };
            let records = sample.iter().filter_map(|id| self.graph.header(RelationshipId(*id)));
            let ends = records.flat_map(|record| {
                let ends = move |direction: &Direction| match direction {
                    Direction::Outgoing => (record.start, record.end),
                    Direction::Incoming => (record.end, record.start),
                };
                hop.directions(true).iter().map(ends)
            });
            let fitting = ends.filter(|(a, b)| self.fits(*a, from) && self.fits(*b, to)).count();
            ids.len() as f64 * (fitting as f64).max(0.3) / sample.len().max(1) as f64
        };
        self.relationship_sets(hop).into_iter().map(of_set).sum::<f64>().max(0.5)
    }

    pub fn edge(&self, edge: &Edge) -> EdgeEstimate {
        let (from, to) = (self.labels(edge.from), self.labels(edge.to));
        let counts = [edge.from, edge.to].map(|vertex| self.vertex_count(vertex));
        let hop = &edge.hops()[0];
        let Some(repetition) = edge.repetition() else {
            return EdgeEstimate {
                matches: self.hop_matches(hop, from, to),
                fanouts: [self.hop_matches(hop, from, &[]) / counts[0], self.hop_matches(hop, &[], to) / counts[1]],
                scanned: self.hop_matches(hop, &[], &[]),
            };
        };
        let hops: Vec<&Hop> = repetition.parts().flat_map(|part| &part.hops).take(MAX_ASSUMED_ROUNDS).collect();
        let last_hop = hops.last().copied().unwrap_or(hop);
        let first_steps =
            [self.hop_matches(hop, from, &[]) / counts[0], self.hop_matches(last_hop, &[], to) / counts[1]];
        let lists_all = repetition.mode == PathMode::Trails;
        let length_of = |part: &Repetition| {
            let extra = if lists_all { ASSUMED_EXTRA_ROUNDS } else { MAX_ASSUMED_ROUNDS };
            part.max.unwrap_or(part.min.saturating_add(extra)).min(MAX_ASSUMED_ROUNDS) * part.hops.len().min(4)
        };
        let length: usize = repetition.parts().map(length_of).sum();
        let pairs = hops.iter().zip(hops.iter().cycle().skip(1));
        let growth = pairs.map(|(hop, next)| self.growth(hop, next)).product::<f64>().powf(1.0 / hops.len() as f64);
        let onward: f64 = (0..length.min(4 * MAX_ASSUMED_ROUNDS)).map(|depth| growth.powi(depth as i32)).sum();
        let links: f64 = hops.iter().map(|hop| self.hop_matches(hop, &[], &[])).sum();
        let fanouts = first_steps.map(|first| 1.0 + if lists_all { first * onward } else { links.min(first * onward) });
        let matches = (fanouts[0] * counts[0]).min(fanouts[1] * counts[1]);
        let matches = if lists_all { matches } else { matches.min(counts[0] * counts[1]) };
        EdgeEstimate { matches, fanouts, scanned: f64::INFINITY }
    }

    /// By what factor the paths multiply from one hop to the next. Counted from either side that is the same number, but
    /// a sample that meets a hub overstates it, so the lesser counts.
    fn growth(&self, hop: &Hop, next: &Hop) -> f64 {
        let continuations = |hop: &Hop, next: &Hop, forward: bool| -> f64 {
            let of_set = |ids: IdSet| {
                let sample = sample(ids, SAMPLE_SIZE);
                let records = sample.iter().filter_map(|id| self.graph.header(RelationshipId(*id)));
                let tips = records.flat_map(|record| {
                    let tip =
                        move |way: &Direction| if *way == Direction::Outgoing { record.end } else { record.start };
                    hop.directions(forward).iter().map(tip)
                });
                let onward: usize = tips.map(|tip| self.graph.degree(tip, next.directions(forward), &next.types)).sum();
                ids.len() as f64 * (onward as f64).max(0.3) / sample.len().max(1) as f64
            };
            self.relationship_sets(hop).into_iter().map(of_set).sum()
        };
        let two_hops = continuations(hop, next, true).min(continuations(next, hop, false));
        (two_hops / self.hop_matches(hop, &[], &[])).max(0.1)
    }

    /// What a vertex or a single edge is chosen from.
    pub(super) fn candidates(&self, element: Var) -> Option<(Entity, IdSet<'a>)> {
        match (self.pattern.edge(element), self.rarest_label(element)) {
            (Some(edge), _) if edge.repetition().is_some() => None,
            (Some(edge), _) => Some((Entity::Relationship, self.relationship_sets(&edge.hops()[0]).pop()?)),
            (None, Some(label)) => Some((Entity::Node, self.labelled(Entity::Node, label)?)),
            (None, None) => self.pattern.vertex(element).map(|_| (Entity::Node, self.graph.all(Entity::Node))),
        }
    }

    /// The share of an element's candidates whose `key` equals `value`.
    pub fn equality(&self, element: Var, key: &Name, value: &Expr) -> f64 {
        let Some((entity, ids)) = self.candidates(element).filter(|found| found.1.len() > SAMPLE_SIZE) else {
            return 0.1;
        };
        let key = key.find(self.graph.names());
        if self.pattern.elements().any(|other| value.uses(other)) {
            return chance_of_equal_values(self.graph, entity, ids, key);
        }
        let mut values: Vec<Value> =
            sample(ids, SAMPLE_SIZE).into_iter().filter_map(|id| self.graph.stored_value(entity, id, key?)).collect();
        let sampled = values.len();
        let hits =
            values.iter().filter(|found| matches!(value, Expr::Literal(wanted) if found.order(wanted).is_eq())).count();
        values.sort_unstable();
        values.dedup();
        match () {
            () if hits > 1 => hits as f64 / SAMPLE_SIZE as f64,
            () if values.len() == sampled => 1.0 / ids.len() as f64,
            () if matches!(value, Expr::Literal(_)) => 1.0 / SAMPLE_SIZE as f64,
            () => 1.0 / values.len() as f64,
        }
    }

    pub fn selectivity(&self, predicate: &Expr) -> f64 {
        let of_equality = |side: &Expr, value: &Expr| match side.as_attribute() {
            Some((element, Attribute::Property(key))) if self.pattern.elements().any(|own| own == element) => {
                self.equality(element, key, value)
            }
            _ => 0.1,
        };
        match predicate {
            Expr::Apply(Operation::Compare(ComparisonOp::Equal), _) => {
                predicate.equated_sides().map(|(side, value)| of_equality(side, value)).fold(1.0, f64::min)
            }
            Expr::Apply(Operation::Binary(BinaryOp::In) | Operation::InSorted, sides) => {
                let known = if let Expr::Literal(list) = &sides[1] { list.as_list() } else { None };
                (of_equality(&sides[0], &sides[1]) * known.map_or(ASSUMED_LIST_ITEMS, |items| items.len() as f64))
                    .min(0.5)
            }
            Expr::Apply(Operation::Or, operands) => {
                operands.iter().map(|operand| self.selectivity(operand)).sum::<f64>().min(0.5)
            }
            Expr::Apply(Operation::Compare(ComparisonOp::NotEqual), _) => 0.9,
            Expr::Apply(Operation::Binary(BinaryOp::EndsWith | BinaryOp::Contains | BinaryOp::Matches), _) => 0.1,
            Expr::Apply(Operation::MayHold, test) => self.selectivity(&test[0]),
            Expr::Apply(Operation::Cast(_), flag) if flag[0].as_attribute().is_some() => {
                of_equality(&flag[0], &Expr::TRUE)
            }
            Expr::Apply(Operation::Attribute(Attribute::HasLabel(label)), _) => {
                self.count(Entity::Node, Some(label)) / self.count(Entity::Node, None)
            }
            Expr::Apply(Operation::Compare(_) | Operation::Binary(_), _) => 0.3,
            _ => 0.5,
        }
    }
}

pub struct EdgeEstimate {
    /// The edge's matches in the whole graph, labels of both ends taken into account.
    pub matches: f64,
    /// The relationships or paths to look at from one node, going forward and going backward.
    pub fanouts: [f64; 2],
    /// The relationships that a scan by type looks at.
    pub scanned: f64,
}

impl EdgeEstimate {
    /// The relationships that a search between two given nodes looks at. Its waves meet halfway.
    pub fn between_two(&self) -> f64 {
        let least = self.fanouts[0].min(self.fanouts[1]);
        least.min(4.0 * least.sqrt())
    }
}
