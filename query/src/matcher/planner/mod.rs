//! Chooses the order in which to bind a pattern's variables.
//!
//! From each promising start it extends the match greedily by the move that leaves the fewest rows, and it keeps
//! the order whose estimated work is least.

mod lookup;

use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use retegraph_storage::{Entity, Graph};

use super::estimate::{EdgeEstimate, Estimator};
use crate::plan::expr::{Expr, Var};
use crate::plan::gra::{Edge, PathMode, Pattern};
use crate::plan::steps::{Access, Action, MatchPlan, PlanCache, Step};

/// Larger patterns are planned from their best start alone.
const MAX_ELEMENTS_FOR_SEARCH: usize = 40;
const STARTS_TRIED: usize = 6;
/// The cost of one step down an index, in rows.
const SEEK_COST: f64 = 3.0;
/// A transaction that scans a label conflicts with each one that adds to it, so a tiny scan must not beat an index.
const SCAN_PENALTY: f64 = 32.0;

impl PlanCache {
    /// The plan that starts from `seeds` and only follows relationships, so its cost stays local.
    pub fn seeded(&self, pattern: &Pattern, seeds: &[Var], graph: &Graph) -> Arc<MatchPlan> {
        self.get(graph.statistics_epoch(), || plan(pattern, seeds, true, graph))
    }
}

impl Pattern {
    /// A plan that no statistics and no index have a say in.
    pub(crate) fn constant_plan(&self) -> Arc<MatchPlan> {
        Arc::new(plan(self, &self.bound, false, &Graph::default()))
    }

    pub fn plan_for(&self, graph: &Graph) -> Arc<MatchPlan> {
        self.plan.get(graph.statistics_epoch(), || plan(self, &self.bound, false, graph))
    }
}

/// `local` forbids jumps to a vertex that is not next to a bound one, unless there is no other way.
fn plan(pattern: &Pattern, seeds: &[Var], local: bool, graph: &Graph) -> MatchPlan {
    let planner = Planner::new(pattern, seeds, graph);
    let start = planner.start();
    let mut openings = planner.moves(&start, local);
    openings.sort_by(|a, b| a.rank().total_cmp(&b.rank()));
    openings.truncate(if pattern.elements().count() > MAX_ELEMENTS_FOR_SEARCH { 1 } else { STARTS_TRIED });
    let complete = |(opening, stays_local): (&Move, bool)| {
        let penalty = if !local && planner.scans(&opening.action) { SCAN_PENALTY } else { 0.0 };
        let (mut partial, mut next) = (planner.start(), Some(opening.clone()));
        while let Some(chosen) = next {
            planner.apply(chosen, &mut partial);
            next = planner.moves(&partial, stays_local).into_iter().min_by(|a, b| a.rank().total_cmp(&b.rank()));
        }
        (partial.work + penalty, partial)
    };
    // A jump looks cheap to a greedy choice, but what grows from it multiplies every other branch.
    let may_jump = !local && !pattern.edges.is_empty() && planner.predicates_of.len() + seeds.len() > 1;
    let manners = if may_jump { &[false, true][..] } else { &[local] };
    let attempts = openings.iter().flat_map(|opening| manners.iter().map(move |stays_local| (opening, *stays_local)));
    let best = attempts.map(complete).min_by(|a, b| a.0.total_cmp(&b.0)).map_or(start, |best| best.1);
    MatchPlan { steps: best.steps, epoch: graph.statistics_epoch(), work: best.work }
}

struct Planner<'a> {
    pattern: &'a Pattern,
    seeds: &'a [Var],
    estimator: Estimator<'a>,
    edges: Vec<EdgeEstimate>,
    vertex_counts: HashMap<Var, f64>,
    selectivities: Vec<f64>,
    /// The pattern's variables in each predicate, and the predicates of each variable.
    predicate_vars: Vec<Vec<Var>>,
    predicates_of: HashMap<Var, Vec<usize>>,
    /// The edges at each vertex.
    edges_of: HashMap<Var, Vec<usize>>,
    dependencies: Vec<Vec<Var>>,
}

struct Partial {
    steps: Vec<Step>,
    /// Edges stay here until a step has checked them, even if they are seeds.
    unbound: HashSet<Var>,
    rows: f64,
    work: f64,
}

/// A next step, with its work and its rows for each row so far.
#[derive(Clone)]
struct Move {
    action: Action,
    work: f64,
    rows: f64,
}

impl Move {
    /// Work counts for less than rows, which every later step pays for again.
    fn rank(&self) -> f64 {
        self.rows + self.work / 8.0
    }
}

fn is_search(edge: &Edge) -> bool {
    edge.repetition().is_some_and(|repetition| matches!(repetition.mode, PathMode::Shortest { .. }))
}

impl<'a> Planner<'a> {
    fn new(pattern: &'a Pattern, seeds: &'a [Var], graph: &'a Graph) -> Self {
        let estimator = Estimator { graph, pattern };
        let elements: HashSet<Var> = pattern.elements().collect();
        let own = |vars: Vec<Var>| vars.into_iter().filter(|var| elements.contains(var)).collect::<Vec<Var>>();
        let predicate_vars: Vec<Vec<Var>> = pattern.predicates.iter().map(|predicate| own(predicate.vars())).collect();
        let (mut predicates_of, mut edges_of) =
            (HashMap::<Var, Vec<usize>>::default(), HashMap::<Var, Vec<usize>>::default());
        for (position, vars) in predicate_vars.iter().enumerate() {
            vars.iter().for_each(|var| predicates_of.entry(*var).or_default().push(position));
        }
        for (position, edge) in pattern.edges.iter().enumerate() {
            edges_of.entry(edge.from).or_default().push(position);
            edges_of.entry(edge.to).or_default().extend((edge.from != edge.to).then_some(position));
        }
        Self {
            edges: pattern.edges.iter().map(|edge| estimator.edge(edge)).collect(),
            vertex_counts: pattern
                .vertices
                .iter()
                .map(|vertex| (vertex.var, estimator.vertex_count(vertex.var)))
                .collect(),
            selectivities: pattern.predicates.iter().map(|predicate| estimator.selectivity(predicate)).collect(),
            dependencies: pattern.edges.iter().map(|edge| own(edge.dependencies())).collect(),
            pattern,
            seeds,
            estimator,
            predicate_vars,
            predicates_of,
            edges_of,
        }
    }

    fn start(&self) -> Partial {
        let mut partial =
            Partial { steps: Vec::new(), unbound: self.pattern.elements().collect(), rows: 1.0, work: 0.0 };
        self.push(Action::Start, &mut partial);
        self.close_edges(None, &mut partial);
        partial
    }

    /// The variables to which an action gives a value.
    fn binds(&self, action: &Action, partial: &Partial) -> Vec<Var> {
        let mut vars = match action {
            Action::Start => {
                self.pattern.vertices.iter().map(|vertex| vertex.var).filter(|var| self.seeds.contains(var)).collect()
            }
            Action::Scan { vertex, .. } | Action::Intersect { vertex, .. } => vec![*vertex],
            Action::ScanEdge { edge, .. } | Action::Expand { edge, .. } => {
                let edge = &self.pattern.edges[*edge];
                vec![edge.from, edge.to, edge.var]
            }
        };
        vars.retain(|var| partial.unbound.contains(var));
        vars.dedup();
        vars
    }

    /// The predicates that get their last variable from `binds`.
    fn ready_predicates(&self, binds: &[Var], partial: &Partial) -> Vec<usize> {
        let mut ready: Vec<usize> =
            binds.iter().filter_map(|var| self.predicates_of.get(var)).flatten().copied().collect();
        ready.sort_unstable();
        ready.dedup();
        ready.retain(|at| {
            self.predicate_vars[*at].iter().all(|var| binds.contains(var) || !partial.unbound.contains(var))
        });
        ready
    }

    fn weigh(&self, action: Action, work: f64, rows: f64, partial: &Partial) -> Move {
        let ready = self.ready_predicates(&self.binds(&action, partial), partial);
        Move { rows: rows * ready.iter().map(|at| self.selectivities[*at]).product::<f64>(), action, work }
    }

    fn is_ready(&self, edge: usize, partial: &Partial) -> bool {
        partial.unbound.contains(&self.pattern.edges[edge].var)
            && self.dependencies[edge].iter().all(|var| !partial.unbound.contains(var))
    }

    /// The chance that an edge matches between two given nodes.
    fn density(&self, edge: usize) -> f64 {
        let Edge { from, to, .. } = &self.pattern.edges[edge];
        (self.edges[edge].matches / (self.vertex_counts[from] * self.vertex_counts[to])).min(1.0)
    }

    fn moves(&self, partial: &Partial, local: bool) -> Vec<Move> {
        let (mut moves, mut distant) = (Vec::new(), Vec::new());
        for vertex in self.pattern.vertices.iter().map(|vertex| vertex.var).filter(|var| partial.unbound.contains(var))
        {
            let before = moves.len();
            self.expansions(vertex, partial, &mut moves);
            distant.extend((moves.len() == before).then_some(vertex));
        }
        let stranded = moves.is_empty();
        if local && !stranded {
            return moves;
        }
        // While a relationship can be followed, a jump is only for a vertex that an index all but pins down.
        let jumps =
            distant.into_iter().filter(|vertex| stranded || self.predicates_of.contains_key(vertex)).map(|vertex| {
                let (access, work) = self.access(vertex, Entity::Node, partial);
                self.weigh(Action::Scan { vertex, access }, work, self.vertex_counts[&vertex], partial)
            });
        moves.extend(jumps.filter(|jump| stranded || jump.work <= SEEK_COST + 2.0));
        for (position, edge) in self.pattern.edges.iter().enumerate().filter(|_| stranded) {
            if edge.repetition().is_none()
                && [edge.from, edge.to, edge.var].iter().all(|var| partial.unbound.contains(var))
            {
                let (access, work) = self.access(edge.var, Entity::Relationship, partial);
                // On a tie the scan of nodes wins, as it gives rows in the order that people expect.
                moves.push(self.weigh(
                    Action::ScanEdge { edge: position, access },
                    2.0 * work + 4.0 * SEEK_COST,
                    self.edges[position].matches,
                    partial,
                ));
            }
        }
        moves
    }

    /// The ways to reach a vertex from its bound neighbours.
    fn expansions(&self, vertex: Var, partial: &Partial, moves: &mut Vec<Move>) {
        let mut sources = Vec::new();
        let alone = |(edge, forward): (usize, bool)| {
            let from = self.pattern.edges[edge].ends(forward).0;
            let (work, rows) =
                (self.edges[edge].fanouts[usize::from(!forward)], self.edges[edge].matches / self.vertex_counts[&from]);
            self.weigh(Action::Expand { edge, forward, into: false, completes: None }, work + 1.0, rows, partial)
        };
        for &position in self.edges_of.get(&vertex).into_iter().flatten() {
            let edge = &self.pattern.edges[position];
            let forward = edge.to == vertex;
            if !partial.unbound.contains(&edge.ends(forward).0) && self.is_ready(position, partial) && !is_search(edge)
            {
                if edge.repetition().is_some() {
                    moves.push(alone((position, forward)))
                } else {
                    sources.push((position, forward))
                }
            }
        }
        let Some(best) = sources.iter().copied().map(alone).min_by(|a, b| a.work.total_cmp(&b.work)) else { return };
        let seek = match self.access(vertex, Entity::Node, partial).0 {
            Access::Seek(seek) if self.has_index(Entity::Node, seek.label.as_ref(), &seek.keys) => Some(seek),
            _ => None,
        };
        if sources.len() == 1 && seek.is_none() {
            return moves.push(best);
        }
        let others =
            sources.iter().filter(|source| !matches!(best.action, Action::Expand { edge, .. } if edge == source.0));
        let rows = best.rows * others.map(|source| self.density(source.0).sqrt()).product::<f64>();
        let work = if seek.is_some() { best.work.min(4.0 * SEEK_COST) } else { best.work };
        moves.push(Move { action: Action::Intersect { vertex, sources, seek }, work, rows });
    }

    fn apply(&self, chosen: Move, partial: &mut Partial) {
        partial.work += partial.rows * chosen.work;
        partial.rows = (partial.rows * chosen.rows).max(0.01);
        let intersection = matches!(chosen.action, Action::Intersect { .. }).then_some(partial.steps.len());
        self.push(chosen.action, partial);
        self.close_edges(intersection, partial);
    }

    /// Adds a step for each edge that is a seed or has both its ends.
    fn close_edges(&self, intersection: Option<usize>, partial: &mut Partial) {
        loop {
            let closable = |edge: &Edge| !partial.unbound.contains(&edge.from) && !partial.unbound.contains(&edge.to);
            let open = self.pattern.edges.iter().enumerate();
            let open = open
                .filter(|(at, edge)| (closable(edge) || self.seeds.contains(&edge.var)) && self.is_ready(*at, partial));
            let Some((position, edge)) = open.min_by_key(|(_, edge)| edge.repetition().is_some()) else { return };
            let [ahead, back] = self.edges[position].fanouts;
            let action = if self.seeds.contains(&edge.var) {
                Action::ScanEdge { edge: position, access: Access::Id { value: Expr::Var(edge.var), many: false } }
            } else {
                Action::Expand {
                    edge: position,
                    forward: is_search(edge) || ahead <= back,
                    into: true,
                    completes: intersection,
                }
            };
            partial.work += partial.rows * if edge.repetition().is_some() { ahead.min(back) } else { 1.0 };
            if intersection.is_none() && matches!(action, Action::Expand { .. }) && !is_search(edge) {
                partial.rows = (partial.rows * self.density(position).sqrt()).max(0.01);
            }
            self.push(action, partial);
        }
    }

    fn push(&self, action: Action, partial: &mut Partial) {
        let binds = self.binds(&action, partial);
        let mut predicates = self.ready_predicates(&binds, partial);
        if matches!(action, Action::Start) {
            predicates.extend((0..self.predicate_vars.len()).filter(|at| self.predicate_vars[*at].is_empty()));
        }
        let scanned_label = match &action {
            Action::Scan { access: Access::Scan(labels), .. } => labels.first(),
            Action::Scan { access: Access::Seek(seek), .. } => seek.label.as_ref(),
            Action::Scan { access: Access::Range { label, .. }, .. } => Some(label),
            _ => None,
        };
        let vertices = || binds.iter().filter_map(|var| self.pattern.vertex(*var));
        let labels = vertices().flat_map(|vertex| vertex.labels.iter().map(|label| (vertex.var, label.clone())));
        let edge = binds.iter().find_map(|var| self.pattern.edge(*var));
        let rivals = edge.into_iter().flat_map(|edge| self.pattern.rivals(edge)).map(|rival| rival.var);
        partial.steps.push(Step {
            vertices: vertices().map(|vertex| vertex.var).collect(),
            labels: labels.filter(|(_, label)| Some(label) != scanned_label).collect(),
            relationship: edge.filter(|edge| edge.repetition().is_none()).map(|edge| edge.var),
            rivals: rivals.filter(|rival| !partial.unbound.contains(rival)).collect(),
            predicates,
            estimated_rows: partial.rows,
            action,
        });
        binds.iter().for_each(|var| _ = partial.unbound.remove(var));
    }
}
