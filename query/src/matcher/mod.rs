//! Finds the matches of a pattern by backtracking over the graph's adjacency.
//!
//! A one-shot MATCH runs it from a scan or an index. A view runs the same code from each changed element, which
//! is how a pattern is maintained with no stored partial matches.

mod access;
mod computed;
mod estimate;
mod links;
mod listing;
mod planner;
mod range;
mod reach;
mod route;
mod sampling;
mod shortest;
mod trails;
mod view_statistics;

use std::sync::Arc;

use retegraph_storage::{Direction, Entity, NodeId, RelationshipId, Result, Value};

pub(crate) use access::{Candidates, has_index};
pub(crate) use estimate::Estimator;
pub use links::Links;
pub(crate) use range::Range;
pub use reach::Reach;
pub use route::{Route, Spot, Wave};
pub use shortest::Search;
use shortest::Shortest;
use trails::Trails;
pub(crate) use view_statistics::ViewStatistics;

use crate::eval::Context;
use crate::plan::expr::{Expr, Var};
use crate::plan::gra::{Edge, PathMode, Pattern};
use crate::plan::steps::{Action, Step};
pub use crate::plan::steps::{MatchPlan, PlanCache};

/// A node with no more relationships than this is expanded without asking an index for a shorter list.
const FEW_LINKS: usize = 8;

#[derive(Default)]
pub struct Matcher {
    plan: Arc<MatchPlan>,
    levels: Vec<Level>,
    depth: usize,
}

/// The state of one step.
#[derive(Default)]
struct Level {
    opened: bool,
    cursor: Cursor,
    /// For an intersection, the edge that it follows. For the steps that complete it, whether that was theirs.
    followed: Option<usize>,
    /// Whether a predicate of this step failed on the current candidate. It may yet be outvoted by a rejection.
    failed: bool,
}

#[derive(Default)]
enum Cursor {
    #[default]
    Exhausted,
    /// One row, which is in the frame already.
    Once,
    Nodes(Candidates),
    /// With the relationship that is still to be seen from its other end.
    Relationships(Candidates, Option<RelationshipId>),
    Links(Links),
    Trails(Box<Trails>),
    Reach(Box<Reach>),
    Shortest(Box<Shortest>),
}

fn node_in(frame: &[Value], var: Var) -> Option<NodeId> {
    if let Value::Node(node) = frame[var.slot()] { Some(node) } else { None }
}

/// Whether a relationship, or a path, holds the given relationship.
fn holds_relationship(value: &Value, relationship: RelationshipId) -> bool {
    match value {
        Value::Relationship(other) => *other == relationship,
        Value::Path(path) => path.relationships.contains(&relationship),
        _ => false,
    }
}

impl Matcher {
    /// Starts over. The plan's bound variables must be in the frame by the first call of [`Self::next`].
    pub fn open(&mut self, plan: Arc<MatchPlan>) {
        if !Arc::ptr_eq(&plan, &self.plan) {
            self.levels.clear();
            self.levels.resize_with(plan.steps.len(), Level::default);
            self.plan = plan;
        }
        self.levels[0].opened = false;
        self.depth = 0;
    }

    /// Puts the next match in the frame. `admit` can bar an element, by its id, from a variable.
    /// After an error from a predicate, the matcher can go on with the next match.
    pub fn next(
        &mut self,
        pattern: &Pattern,
        frame: &mut [Value],
        cx: &mut Context,
        admit: &impl Fn(Var, u32) -> bool,
    ) -> Result<bool> {
        let Self { plan, levels, depth } = self;
        loop {
            cx.spend(1)?;
            let step = &plan.steps[*depth];
            if !levels[*depth].opened {
                let prebound = matches!(step.action, Action::Expand { edge, completes: Some(level), .. } if levels[level].followed == Some(edge));
                levels[*depth].open(step, prebound, pattern, frame, cx)?;
            }
            let level = &mut levels[*depth];
            // A search cannot go on from a step whose condition has failed.
            if !level.advance(step, pattern, frame, cx).inspect_err(|_| level.cursor = Cursor::Exhausted)? {
                if *depth == 0 {
                    return Ok(false);
                }
                *depth -= 1;
            } else if level.passes(step, pattern, frame, cx, admit)? {
                cx.count_row(step);
                if *depth + 1 < levels.len() {
                    *depth += 1;
                    levels[*depth].opened = false;
                } else if levels.iter().all(|level| !level.failed) || Expr::all_hold(&pattern.predicates, frame, cx)? {
                    return Ok(true);
                }
            }
        }
    }
}

impl Level {
    fn open(
        &mut self,
        step: &Step,
        prebound: bool,
        pattern: &Pattern,
        frame: &[Value],
        cx: &mut Context,
    ) -> Result<()> {
        self.opened = true;
        match &step.action {
            Action::Start => self.cursor = Cursor::Once,
            _ if prebound => self.cursor = Cursor::Once,
            Action::Scan { access, .. } => {
                self.cursor = Cursor::Nodes(Candidates::open(access, Entity::Node, frame, cx)?)
            }
            Action::ScanEdge { access, .. } => {
                self.cursor = Cursor::Relationships(Candidates::open(access, Entity::Relationship, frame, cx)?, None);
            }
            Action::Expand { edge, forward, into, .. } => {
                self.open_edge(&pattern.edges[*edge], *forward, *into, frame, cx)
            }
            Action::Intersect { sources, seek, .. } => {
                let degree = |&(edge, forward): &(usize, bool)| {
                    let edge: &Edge = &pattern.edges[edge];
                    node_in(frame, edge.ends(forward).0)
                        .map_or(0, |node| Links::degree(&edge.hops()[0], forward, node, cx.statistics()))
                };
                let Some((least, &(edge, forward))) = sources.iter().map(|source| (degree(source), source)).min()
                else {
                    return Ok(());
                };
                if let Some(seek) = seek.as_ref().filter(|_| least > FEW_LINKS)
                    && let Some(candidates) = Candidates::seek_fewer_than(least, seek, frame, cx)?
                {
                    (self.cursor, self.followed) = (Cursor::Nodes(candidates), None);
                } else {
                    self.followed = Some(edge);
                    self.open_edge(&pattern.edges[edge], forward, false, frame, cx);
                }
            }
        }
        // A seek lists all its candidates, even if only the first is ever asked for.
        if let Cursor::Nodes(Candidates::Listed(ids)) | Cursor::Relationships(Candidates::Listed(ids), _) = &self.cursor
        {
            cx.state.budget.spend_bytes(size_of_val(ids.as_slice()))?;
        }
        Ok(())
    }

    /// Keeps the cursor's allocations, and whatever it has learnt, from one opening to the next.
    fn open_edge(&mut self, edge: &Edge, forward: bool, into: bool, frame: &[Value], cx: &mut Context) {
        let (from, to) = edge.ends(forward);
        let (Some(source), target) = (node_in(frame, from), node_in(frame, to).filter(|_| into)) else {
            return self.cursor = Cursor::Exhausted;
        };
        loop {
            self.cursor = match (&mut self.cursor, edge.repetition()) {
                (Cursor::Links(links), None) => return links.open(&edge.hops()[0], forward, source, target, cx),
                (Cursor::Trails(trails), _) => return trails.open(source, target),
                (Cursor::Reach(reach), _) => return reach.open(source, target),
                (Cursor::Shortest(search), Some(repetition)) => {
                    let ends = if forward { [Some(source), target] } else { [target, Some(source)] };
                    return search.open(ends, repetition, cx);
                }
                (_, None) => Cursor::Links(Links::default()),
                (_, Some(repetition)) if edge.is_search() => Cursor::Shortest(Box::new(Shortest::new(repetition))),
                (_, Some(repetition)) if repetition.mode == PathMode::Trails => Cursor::Trails(Box::default()),
                (_, Some(_)) => Cursor::Reach(Box::default()),
            };
        }
    }

    /// Puts the step's next candidate in the frame.
    fn advance(&mut self, step: &Step, pattern: &Pattern, frame: &mut [Value], cx: &mut Context) -> Result<bool> {
        let (edge, forward) = match &step.action {
            Action::Expand { edge, forward, .. } => (Some(*edge), *forward),
            Action::ScanEdge { edge, .. } => (Some(*edge), true),
            Action::Intersect { vertex, .. } => {
                (self.followed, self.followed.is_some_and(|edge| pattern.edges[edge].to == *vertex))
            }
            Action::Start | Action::Scan { .. } => (None, true),
        };
        let edge = edge.map(|edge| &pattern.edges[edge]);
        let arrival = match (&mut self.cursor, edge, edge.and_then(Edge::repetition)) {
            (Cursor::Links(links), Some(edge), _) => links.next(&cx.graph()).map(|link| {
                frame[edge.var.slot()] = link.relationship.into();
                link.neighbour
            }),
            (Cursor::Once, ..) => {
                self.cursor = Cursor::Exhausted;
                return Ok(true);
            }
            (Cursor::Nodes(candidates), ..) => {
                let Some(id) = candidates.next(&cx.graph()) else { return Ok(false) };
                frame[step.vertices[0].slot()] = NodeId(id).into();
                return Ok(true);
            }
            (Cursor::Relationships(candidates, flipped), Some(edge), _) => {
                return next_relationship(candidates, flipped, edge, step, frame, cx);
            }
            (Cursor::Trails(trails), Some(edge), Some(repetition)) => {
                let end = trails.next(repetition, forward, &step.rivals, frame, cx)?;
                if end.is_some() && repetition.path_is_used {
                    cx.spend(trails.len() / 8)?;
                    frame[edge.var.slot()] = trails.value(repetition, forward);
                }
                end
            }
            (Cursor::Reach(reach), _, Some(repetition)) => reach.next(repetition, forward, frame, cx)?,
            (Cursor::Shortest(search), Some(edge), _) => {
                return search.next(edge, frame, cx, |frame, cx| may_end_here(step, edge, pattern, frame, cx));
            }
            _ => None,
        };
        let (Some(node), Some(edge)) = (arrival, edge) else { return Ok(false) };
        frame[edge.ends(forward).1.slot()] = node.into();
        Ok(true)
    }

    fn passes(
        &mut self,
        step: &Step,
        pattern: &Pattern,
        frame: &[Value],
        cx: &mut Context,
        admit: &impl Fn(Var, u32) -> bool,
    ) -> Result<bool> {
        for &var in &step.vertices {
            let Some(node) = node_in(frame, var).filter(|node| admit(var, node.0)) else { return Ok(false) };
            // A node that arrives bound may have been deleted.
            if matches!(step.action, Action::Start) && !cx.graph().contains(Entity::Node, node.0) {
                return Ok(false);
            }
        }
        for (var, label) in &step.labels {
            let Some(node) = node_in(frame, *var) else { return Ok(false) };
            if cx.graph().has_label(Entity::Node, node.0, label) != Some(true) {
                return Ok(false);
            }
        }
        if let Some(var) = step.relationship
            && let Value::Relationship(relationship) = frame[var.slot()]
            && (!admit(var, relationship.0)
                || step.rivals.iter().any(|rival| holds_relationship(&frame[rival.slot()], relationship)))
        {
            return Ok(false);
        }
        self.failed = false;
        for &predicate in &step.predicates {
            match pattern.predicates[predicate].holds(frame, cx) {
                Ok(true) => {}
                Ok(false) => return Ok(false),
                Err(error) if error.is_interruption() => return Err(error),
                Err(_) => self.failed = true,
            }
        }
        Ok(true)
    }
}

/// Tests what a step asks of its new vertex, before the edge that leads there has a value.
fn may_end_here(step: &Step, edge: &Edge, pattern: &Pattern, frame: &[Value], cx: &mut Context) -> Result<bool> {
    for (var, label) in &step.labels {
        if node_in(frame, *var).is_none_or(|node| cx.graph().has_label(Entity::Node, node.0, label) != Some(true)) {
            return Ok(false);
        }
    }
    for predicate in step.predicates.iter().map(|at| &pattern.predicates[*at]).filter(|test| !test.uses(edge.var)) {
        if !matches!(predicate.try_eval(frame, cx)?, None | Some(Value::Bool(true))) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Binds an edge and its ends from a list of relationships. An undirected edge sees each from both ends, a loop once.
fn next_relationship(
    candidates: &mut Candidates,
    flipped: &mut Option<RelationshipId>,
    edge: &Edge,
    step: &Step,
    frame: &mut [Value],
    cx: &mut Context,
) -> Result<bool> {
    let hop = &edge.hops()[0];
    loop {
        cx.spend(1)?;
        let again = flipped.take();
        let Some(id) = again.or_else(|| candidates.next(&cx.graph()).map(RelationshipId)) else { return Ok(false) };
        let mut graph = cx.graph();
        let Some(record) = graph.header(id).filter(|record| hop.takes(record.kind, graph.names())) else { continue };
        *flipped = (hop.direction.is_none() && again.is_none() && record.start != record.end).then_some(id);
        let reversed = again.is_some() || hop.direction == Some(Direction::Incoming);
        let (from, to) = if reversed { (record.end, record.start) } else { (record.start, record.end) };
        let fits = |var: Var, node: NodeId| step.vertices.contains(&var) || node_in(frame, var) == Some(node);
        if fits(edge.from, from) && fits(edge.to, to) && (edge.from != edge.to || from == to) {
            (frame[edge.from.slot()], frame[edge.to.slot()], frame[edge.var.slot()]) =
                (from.into(), to.into(), id.into());
            return Ok(true);
        }
    }
}
