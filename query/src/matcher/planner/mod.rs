//! Chooses the order in which to bind a pattern's variables.
//!
//! From each promising start it extends the match greedily by the move that leaves the fewest rows, and it keeps
//! the order whose estimated work is least. It keeps the border of the bound part at hand, so a long path is planned in
//! linear time. A view plans a pattern once for each of its elements.

mod lookup;
mod rivals;

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use retegraph_storage::{Entity, Graph, Result};

use super::estimate::{EdgeEstimate, Estimator};
use crate::budget::Budget;
use crate::eval::Context;
use crate::plan::expr::{Expr, Var};
use crate::plan::gra::{Edge, PathMode, Pattern};
use crate::plan::steps::{Access, Action, MatchPlan, PlanCache, Rivals, Step};

/// Larger patterns are planned from their best start alone.
const MAX_ELEMENTS_FOR_SEARCH: usize = 40;
const STARTS_TRIED: usize = 6;
/// The cost of one step down an index, in rows.
const SEEK_COST: f64 = 3.0;
/// A transaction that scans a label conflicts with each one that adds to it, so a tiny scan must not beat an index.
const SCAN_PENALTY: f64 = 32.0;
/// What the budget is paid for an estimate, which samples the graph.
const UNITS_PER_ESTIMATE: usize = 16;
/// The candidates on which a condition is tried, in a pattern with a path.
const SAMPLE_SIZE: usize = 1024;

impl PlanCache {
    /// The plan that starts from `seeds` and only follows relationships, so its cost stays local.
    pub fn seeded(&self, pattern: &Pattern, seeds: &[Var], cx: &mut Context) -> Result<Arc<MatchPlan>> {
        let (graph, budget) = cx.statistics_and_budget();
        self.get(graph.statistics_epoch(), || plan(pattern, seeds, true, graph, budget))
    }
}

impl Pattern {
    /// A plan that no statistics and no index have a say in.
    pub(crate) fn constant_plan(&self, cx: &mut Context) -> Result<Arc<MatchPlan>> {
        plan(self, &self.bound, false, &Graph::default(), &mut cx.state.budget).map(Arc::new)
    }

    /// A plan from each way to start that is worth a look, for a caller with costs of its own. None jumps if it need not.
    pub(crate) fn alternative_plans(&self, cx: &mut Context) -> Result<Vec<MatchPlan>> {
        let (graph, budget) = cx.statistics_and_budget();
        let planner = Planner::new(self, &self.bound, graph, budget)?;
        let mut openings = planner.moves(&planner.start(), true, budget)?;
        openings.sort_by(|a, b| a.rank().total_cmp(&b.rank()));
        let plan_from = |opening| planner.complete(opening, true, budget)?.into_plan(self, graph, budget);
        openings.into_iter().take(2 * STARTS_TRIED).map(plan_from).collect()
    }

    pub fn plan_for(&self, cx: &mut Context) -> Result<Arc<MatchPlan>> {
        let (graph, budget) = cx.statistics_and_budget();
        self.plan_on(graph, budget)
    }

    pub(crate) fn plan_on(&self, graph: &Graph, budget: &mut Budget) -> Result<Arc<MatchPlan>> {
        self.plan.get(graph.statistics_epoch(), || plan(self, &self.bound, false, graph, budget))
    }
}

/// `local` forbids jumps to a vertex that is not next to a bound one, unless there is no other way.
fn plan(pattern: &Pattern, seeds: &[Var], local: bool, graph: &Graph, budget: &mut Budget) -> Result<MatchPlan> {
    let planner = Planner::new(pattern, seeds, graph, budget)?;
    let mut openings = planner.moves(&planner.start(), local, budget)?;
    openings.sort_by(|a, b| a.rank().total_cmp(&b.rank()));
    openings.truncate(if pattern.elements().count() > MAX_ELEMENTS_FOR_SEARCH { 1 } else { STARTS_TRIED });
    // A jump looks cheap to a greedy choice, but what grows from it multiplies every other branch.
    let may_jump = !local && !pattern.edges.is_empty() && planner.predicates_of.len() + seeds.len() > 1;
    let manners = if may_jump { &[false, true][..] } else { &[local] };
    let mut attempts = Vec::new();
    for opening in &openings {
        let penalty = if !local && planner.scans(&opening.action) { SCAN_PENALTY } else { 0.0 };
        for stays_local in manners {
            let partial = planner.complete(opening.clone(), *stays_local, budget)?;
            attempts.push((partial.work + penalty, partial));
        }
    }
    let best = attempts.into_iter().min_by(|a, b| a.0.total_cmp(&b.0));
    best.map_or_else(|| planner.start(), |best| best.1).into_plan(pattern, graph, budget)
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
    vertex_positions: HashMap<Var, usize>,
    dependencies: Vec<Vec<Var>>,
    /// Each with the work of listing its matches.
    witnesses: Vec<(Arc<Pattern>, f64)>,
}

struct Partial {
    steps: Vec<Step>,
    /// Edges stay here until a step has checked them, even if they are seeds.
    unbound: HashSet<Var>,
    /// The positions of the unbound vertices that have a bound neighbour.
    frontier: BTreeSet<usize>,
    /// The positions of the unbound edges that are seeds or have both their ends.
    closable: BTreeSet<usize>,
    rows: f64,
    work: f64,
}

impl Partial {
    fn into_plan(mut self, pattern: &Pattern, graph: &Graph, budget: &mut Budget) -> Result<MatchPlan> {
        rivals::assign(&mut self.steps, pattern, budget)?;
        self.steps.shrink_to_fit();
        Ok(MatchPlan { steps: self.steps, epoch: graph.statistics_epoch(), work: self.work, ..MatchPlan::default() })
    }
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

impl<'a> Planner<'a> {
    fn new(pattern: &'a Pattern, seeds: &'a [Var], graph: &'a Graph, budget: &mut Budget) -> Result<Self> {
        let estimator = Estimator::new(graph, pattern);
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
        let edges = pattern.edges.iter().map(|edge| budget.spend(UNITS_PER_ESTIMATE).map(|()| estimator.edge(edge)));
        let edges = edges.collect::<Result<_>>()?;
        let has_path = pattern.has_repetition();
        let witness =
            |witness: &Pattern| Ok((Arc::new(witness.clone()), plan(witness, &[], false, graph, budget)?.work));
        let witnesses = pattern.witnesses.iter().map(witness).collect::<Result<_>>()?;
        let selectivity = |predicate| {
            budget.spend(UNITS_PER_ESTIMATE)?;
            estimator.sampled_selectivity(predicate, if has_path { SAMPLE_SIZE } else { 0 }, budget)
        };
        Ok(Self {
            witnesses,
            edges,
            vertex_positions: pattern.vertices.iter().map(|vertex| vertex.var).zip(0..).collect(),
            vertex_counts: pattern
                .vertices
                .iter()
                .map(|vertex| (vertex.var, estimator.vertex_count(vertex.var)))
                .collect(),
            selectivities: pattern.predicates.iter().map(selectivity).collect::<Result<_>>()?,
            dependencies: pattern.edges.iter().map(|edge| own(edge.dependencies())).collect(),
            pattern,
            seeds,
            estimator,
            predicate_vars,
            predicates_of,
            edges_of,
        })
    }

    fn start(&self) -> Partial {
        let edges = &self.pattern.edges;
        let mut partial = Partial {
            steps: Vec::new(),
            unbound: self.pattern.elements().collect(),
            frontier: BTreeSet::new(),
            closable: (0..edges.len()).filter(|at| self.seeds.contains(&edges[*at].var)).collect(),
            rows: 1.0,
            work: 0.0,
        };
        self.push(Action::Start, &mut partial);
        self.close_edges(None, &mut partial);
        partial
    }

    fn complete(&self, opening: Move, local: bool, budget: &mut Budget) -> Result<Partial> {
        let mut partial = self.start();
        let mut next = Some(opening);
        while let Some(chosen) = next {
            self.apply(chosen, &mut partial);
            next = self.moves(&partial, local, budget)?.into_iter().min_by(|a, b| a.rank().total_cmp(&b.rank()));
        }
        Ok(partial)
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

    /// Pays for weighing the ways to bind an element.
    fn pay_for(&self, element: Var, budget: &mut Budget) -> Result<()> {
        let count = |lists: &HashMap<Var, Vec<usize>>| lists.get(&element).map_or(0, Vec::len);
        budget.spend(1 + count(&self.predicates_of) + count(&self.edges_of))
    }

    fn moves(&self, partial: &Partial, local: bool, budget: &mut Budget) -> Result<Vec<Move>> {
        let mut moves = Vec::new();
        let mut reached = Vec::new();
        for &position in &partial.frontier {
            let vertex = self.pattern.vertices[position].var;
            self.pay_for(vertex, budget)?;
            let before = moves.len();
            self.expansions(vertex, partial, &mut moves);
            reached.extend((moves.len() > before).then_some(position));
        }
        let stranded = moves.is_empty();
        if local && !stranded {
            return Ok(moves);
        }
        budget.spend(self.pattern.vertices.len() / 8)?;
        // While a relationship can be followed, a jump is only for a vertex that an index all but pins down.
        for (position, vertex) in self.pattern.vertices.iter().map(|vertex| vertex.var).enumerate() {
            let may_serve = stranded || self.predicates_of.contains_key(&vertex);
            if may_serve && partial.unbound.contains(&vertex) && reached.binary_search(&position).is_err() {
                self.pay_for(vertex, budget)?;
                let jump = self.jump(vertex, partial);
                moves.extend((stranded || jump.work <= SEEK_COST + 2.0).then_some(jump));
            }
        }
        for (position, edge) in self.pattern.edges.iter().enumerate().filter(|_| stranded) {
            if edge.repetition().is_none()
                && [edge.from, edge.to, edge.var].iter().all(|var| partial.unbound.contains(var))
            {
                self.pay_for(edge.var, budget)?;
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
        Ok(moves)
    }

    fn jump(&self, vertex: Var, partial: &Partial) -> Move {
        let (access, work) = self.access(vertex, Entity::Node, partial);
        let candidates = self.vertex_counts[&vertex];
        let candidates = if matches!(access, Access::Witness { .. }) { candidates.min(work) } else { candidates };
        self.weigh(Action::Scan { vertex, access }, work, candidates, partial)
    }

    /// The cheaper way to the open end of a search: one wave to all ends, or a jump there and a search for each pair.
    fn way_to_open_end(&self, position: usize, forward: bool, partial: &Partial) -> Option<Move> {
        let (edge, estimate) = (&self.pattern.edges[position], &self.edges[position]);
        let (repetition, (near, far)) = (edge.repetition()?, edge.ends(forward));
        let waits = |var: &Var| {
            partial.unbound.contains(var) && (*var != far || repetition.step_conditions().any(|test| test.uses(far)))
        };
        // Whether a condition fails would depend on the steps that are tried.
        if self.dependencies[position].iter().any(waits) || repetition.conditions().any(Expr::can_fail) {
            return None;
        }
        let action = Action::Expand { edge: position, forward, into: false, completes: None };
        let work = estimate.fanouts[usize::from(!forward)];
        let wave = self.weigh(action, work, estimate.matches / self.vertex_counts[&near], partial);
        let jump = self.jump(far, partial);
        // A wave goes on after it has found its only end, and down a long chain it goes further than any estimate.
        let is_pinned = jump.work <= SEEK_COST + 2.0;
        Some(if is_pinned || jump.work + jump.rows * estimate.between_two() < wave.work { jump } else { wave })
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
            if partial.unbound.contains(&edge.ends(forward).0) {
                continue;
            }
            match edge.repetition() {
                Some(_) if edge.is_search() => moves.extend(self.way_to_open_end(position, forward, partial)),
                _ if !self.is_ready(position, partial) => {}
                Some(repetition) => {
                    moves.push(alone((position, forward)));
                    // Trails to an end that an index pins down are guided by a wave from there.
                    if repetition.mode == PathMode::Trails && self.predicates_of.contains_key(&vertex) {
                        moves.extend(Some(self.jump(vertex, partial)).filter(|jump| jump.work <= SEEK_COST + 2.0));
                    }
                }
                None => sources.push((position, forward)),
            }
        }
        let Some(best) = sources.iter().copied().map(alone).min_by(|a, b| a.work.total_cmp(&b.work)) else { return };
        let access = self.predicates_of.contains_key(&vertex).then(|| self.access(vertex, Entity::Node, partial).0);
        let seek = match access {
            Some(Access::Seek(seek)) if self.has_index(Entity::Node, seek.label.as_ref(), &seek.keys) => Some(seek),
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
            let ready = partial.closable.iter().filter(|at| self.is_ready(**at, partial));
            let open = ready.map(|at| (*at, &self.pattern.edges[*at]));
            let Some((position, edge)) = open.min_by_key(|(_, edge)| edge.repetition().is_some()) else { return };
            let [ahead, back] = self.edges[position].fanouts;
            let action = if self.seeds.contains(&edge.var) {
                Action::ScanEdge { edge: position, access: Access::Id { value: Expr::Var(edge.var), many: false } }
            } else {
                Action::Expand {
                    edge: position,
                    forward: edge.is_search() || ahead <= back,
                    into: true,
                    completes: intersection,
                }
            };
            partial.work += partial.rows
                * match edge.repetition() {
                    Some(it) if edge.is_search() || (it.mode == PathMode::Trails && it.max.is_some()) => {
                        self.edges[position].between_two()
                    }
                    Some(_) => ahead.min(back),
                    None => 1.0,
                };
            if intersection.is_none() && matches!(action, Action::Expand { .. }) && !edge.is_search() {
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
        let positions = || binds.iter().filter_map(|var| self.vertex_positions.get(var).copied());
        let vertices = || positions().map(|position| &self.pattern.vertices[position]);
        let labels = vertices().flat_map(|vertex| vertex.labels.iter().map(|label| (vertex.var, label.clone())));
        let edge = action.edge();
        let single_edge = edge.map(|at| &self.pattern.edges[at]).filter(|edge| edge.repetition().is_none());
        partial.steps.push(Step {
            vertices: vertices().map(|vertex| vertex.var).collect(),
            labels: labels.filter(|(_, label)| Some(label) != scanned_label).collect(),
            relationship: single_edge.map(|edge| edge.var),
            rivals: Rivals::default(),
            predicates,
            estimated_rows: partial.rows,
            estimated_work: partial.work,
            action,
        });
        binds.iter().for_each(|var| _ = partial.unbound.remove(var));
        edge.inspect(|at| _ = partial.closable.remove(at));
        positions().for_each(|position| self.move_border_past(position, partial));
    }

    fn move_border_past(&self, bound_vertex: usize, partial: &mut Partial) {
        partial.frontier.remove(&bound_vertex);
        for &position in self.edges_of.get(&self.pattern.vertices[bound_vertex].var).into_iter().flatten() {
            let edge = &self.pattern.edges[position];
            if let Some(neighbour) = [edge.from, edge.to].iter().find(|end| partial.unbound.contains(end)) {
                partial.frontier.insert(self.vertex_positions[neighbour]);
            } else if partial.unbound.contains(&edge.var) {
                partial.closable.insert(position);
            }
        }
    }
}
