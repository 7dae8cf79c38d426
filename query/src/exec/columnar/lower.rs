//! Turns operators into steps. A pattern keeps the order that the matcher's planner has chosen.
//!
//! Steps read the graph in bulk, so this is also where their reads are recorded: by label and type, and not by element.

use retegraph_storage::{Entity, Lane, Name, Result};
use retegraph_syntax::ast::ComparisonOp;

use super::Shared;
use super::hash_join::JoinTable;
use super::step::{Action, Barred, Check, Count, Expand, Hop, Nested, Step, Tally};
use crate::eval::Context;
use crate::plan::expr::{Expr, Operation, Var};
use crate::plan::gra::{JoinKind, Op, Pattern, Plan};
use crate::plan::steps::{self, Access};

/// A batch goes through its steps by recursion.
pub const MAX_PATTERN_ELEMENTS: usize = 64;
/// Building a hash table pays while there is at least one probe for so many entries.
const ENTRIES_PER_PROBE: f64 = 16.0;

pub struct Lowering<'a, 'c> {
    pub shared: &'a mut Shared,
    pub cx: &'a mut Context<'c>,
    /// An estimate of the rows that reach the next step.
    pub rows: f64,
    /// The vertices in the order in which they get their values. The earlier one is, the longer it keeps a value.
    pub order: Vec<Var>,
}

/// Whether it reads nothing but the graph and its row, so that any thread can run it, in any order.
pub fn is_pure(op: &Op) -> bool {
    let is_impure = |op: &Op| {
        let has_impure_part = |expr: &Expr| {
            expr.is_random()
                || expr.any(
                    &|part| matches!(part, Expr::Apply(Operation::Subquery(it), _) if !it.plan.0.iter().all(is_pure)),
                )
        };
        matches!(op, Op::GetView(_) | Op::Procedure { .. } | Op::Update(_) | Op::InTransactions(_) | Op::LoadCsv(_))
            || op.expressions().into_iter().any(has_impure_part)
    };
    !is_impure(op) && op.nested().into_iter().all(|plan| !plan.any(is_impure))
}

/// Whether it treats each row alone.
pub fn is_streaming(op: &Op) -> bool {
    matches!(
        op,
        Op::Match(_) | Op::Selection(_) | Op::Projection(_) | Op::Unwind { .. } | Op::Join { .. } | Op::Union { .. }
    )
}

/// An inequality of two vertices gets the form that a count can see through.
fn check_of(predicate: &Expr, pattern: &Pattern, step: &steps::Step) -> Check {
    let vertex = |side: &Expr| side.as_var().filter(|var| pattern.vertex(*var).is_some());
    if let Expr::Apply(Operation::Compare(ComparisonOp::NotEqual), sides) = predicate
        && let Some((a, b)) = vertex(&sides[0]).zip(vertex(&sides[1]))
    {
        let (later, earlier) = if step.vertices.contains(&a) { (a, b) } else { (b, a) };
        return Check::Differ(later, Barred::Node(earlier));
    }
    Check::Holds(predicate.clone())
}

fn is_join(step: &Step) -> bool {
    matches!(step.action, Action::HashJoin { .. })
}

fn filter(check: Check) -> Step {
    Action::Filter(vec![check]).into()
}

impl Lowering<'_, '_> {
    /// The operators must be streaming.
    pub fn ops(&mut self, ops: &[Op]) -> Result<Vec<Step>> {
        let mut steps = Vec::new();
        for op in ops {
            match self.op(op)? {
                Some(own) => steps.extend(own),
                None => steps.extend([Action::RowByRow(Plan(vec![op.clone()])), Action::Fence].map(Step::from)),
            }
            steps.extend(op.can_fail_within().then(|| Action::Fence.into()));
        }
        Ok(steps)
    }

    fn op(&mut self, op: &Op) -> Result<Option<Vec<Step>>> {
        Ok(match op {
            Op::Match(pattern) => {
                let plan = pattern.plan_for(self.cx)?;
                self.pattern(pattern, &plan.steps, 0)?
            }
            Op::Selection(conjuncts) => Some(conjuncts.iter().cloned().map(Check::Holds).map(filter).collect()),
            Op::Projection(items) => {
                Some(items.iter().map(|(var, expr)| Action::Compute(*var, expr.clone()).into()).collect())
            }
            Op::Join { kind, right } if right.0.iter().all(is_streaming) => self.join(*kind, right)?,
            _ => None,
        })
    }

    fn join(&mut self, kind: JoinKind, right: &Plan) -> Result<Option<Vec<Step>>> {
        let rows = self.rows;
        let steps = self.ops(&right.0)?;
        if kind == JoinKind::Inner {
            return Ok(Some(steps));
        }
        self.rows = if kind == JoinKind::LeftOuter { self.rows.max(rows) } else { rows };
        // Only the row engine can stop such a step at its first row.
        if steps.iter().any(|step| matches!(step.action, Action::RowByRow(_))) {
            return Ok(None);
        }
        let nested = Nested::new(steps, self.shared.new_var());
        let action = match kind {
            JoinKind::Semi => Action::Count(Count::new(nested, Tally::IfAny)),
            JoinKind::Anti => Action::Count(Count::new(nested, Tally::IfNone)),
            _ => Action::Optional(nested),
        };
        Ok(Some(vec![action.into()]))
    }

    /// The steps of a pattern whose plan starts with a scan, for the rows of that scan.
    pub fn after_scan(&mut self, pattern: &Pattern, plan: &[steps::Step]) -> Result<Option<Vec<Step>>> {
        let mut steps = Vec::new();
        steps.extend(plan[1].action.edge().map(|edge| Action::Ends(Box::new(pattern.edges[edge].clone())).into()));
        self.order.extend(&plan[1].vertices);
        plan[..2].iter().for_each(|step| self.checks(pattern, step, &step.predicates, &mut steps));
        self.rows = 1.0;
        Ok(self.pattern(pattern, plan, 2)?.map(|rest| steps.into_iter().chain(rest).collect()))
    }

    /// Leaves out the first `done` steps of the plan.
    fn pattern(&mut self, pattern: &Pattern, plan: &[steps::Step], done: usize) -> Result<Option<Vec<Step>>> {
        if pattern.elements().count() > MAX_PATTERN_ELEMENTS || pattern.edges.iter().any(|it| it.repetition().is_some())
        {
            return Ok(None);
        }
        self.note_labels(pattern);
        let (mut steps, incoming, mut intersected) = (Vec::new(), self.rows, Vec::new());
        for (at, step) in plan.iter().enumerate().skip(done) {
            let (mut predicates, first, before) = (step.predicates.clone(), steps.len(), &plan[at.saturating_sub(1)]);
            self.rows = incoming * before.estimated_rows;
            self.order.extend(step.vertices.iter().filter(|_| at > 0));
            match &step.action {
                steps::Action::Start => {
                    let unlabelled = step.vertices.iter().filter(|var| step.labels.iter().all(|own| own.0 != **var));
                    steps.extend(unlabelled.map(|var| self.has_label(*var, None)));
                }
                steps::Action::Expand { edge, .. } if intersected.contains(edge) => {}
                &steps::Action::Expand { edge, forward, into, .. } => {
                    let position = |var: Var| self.order.iter().position(|own| *own == var);
                    let forward = if into {
                        position(pattern.edges[edge].from) <= position(pattern.edges[edge].to)
                    } else {
                        forward
                    };
                    let to = pattern.edges[edge].ends(forward).1;
                    steps.push(
                        Action::Expand(Expand {
                            hops: vec![self.hop(pattern, edge, forward)],
                            to,
                            into,
                            only: Vec::new(),
                        })
                        .into(),
                    );
                }
                steps::Action::Intersect { vertex, sources, seek: None } => {
                    let hops = sources.iter().map(|(edge, forward)| self.hop(pattern, *edge, *forward)).collect();
                    steps.push(Action::Expand(Expand { hops, to: *vertex, into: false, only: Vec::new() }).into());
                    intersected.extend(sources.iter().map(|source| source.0));
                }
                steps::Action::Scan { vertex, access } => {
                    let Some(join) = self.hash_join(pattern, *vertex, access, &mut predicates)? else {
                        return Ok(None);
                    };
                    steps.push(join.into());
                }
                steps::Action::ScanEdge { .. } | steps::Action::Intersect { .. } => return Ok(None),
            }
            self.checks(pattern, step, &predicates, &mut steps);
            let growth = step.estimated_rows / before.estimated_rows;
            let listed = (step.estimated_work - before.estimated_work) / before.estimated_rows - 1.0;
            match &mut steps[first..] {
                [listing, .., last] if matches!(step.action, steps::Action::Expand { into: false, .. }) => {
                    (listing.growth, last.growth) = (listed.max(growth), growth / listed.max(growth));
                }
                own => own.iter_mut().take(1).for_each(|step| step.growth = growth),
            }
        }
        self.rows = incoming * plan[plan.len() - 1].estimated_rows;
        Ok(Some(steps))
    }

    /// A read of an element's property is recorded for all elements with this label or type.
    fn note_labels(&mut self, pattern: &Pattern) {
        for vertex in pattern.vertices.iter().filter(|vertex| !pattern.bound.contains(&vertex.var)) {
            self.shared.labels.extend(vertex.labels.first().map(|label| (vertex.var, label.clone())));
        }
        for edge in &pattern.edges {
            if let [only] = edge.hops()[0].types.as_slice() {
                self.shared.labels.insert(edge.var, only.clone());
            }
        }
    }

    fn checks(&mut self, pattern: &Pattern, step: &steps::Step, predicates: &[usize], steps: &mut Vec<Step>) {
        if let Some(own) = step.relationship {
            let rivals = step.rivals.iter().filter_map(|rival| pattern.edge(*rival));
            steps.extend(rivals.map(|it| filter(Check::Differ(own, Barred::Relationship(it.var, [it.from, it.to])))));
        }
        for (var, label) in &step.labels {
            self.cx.graph().scan(Entity::Node, std::slice::from_ref(label));
            let graph = self.cx.statistics();
            let members = label.find(graph.names()).and_then(|label| graph.labelled(Entity::Node, label));
            let is_on_all = members.is_some_and(|members| members.len() == graph.all(Entity::Node).len());
            let is_checked = match step.action {
                steps::Action::Start => false,
                steps::Action::Scan { .. } if steps.last().is_some_and(is_join) => true,
                _ => is_on_all,
            };
            if !is_checked {
                steps.push(self.has_label(*var, Some(label)));
            }
        }
        steps.extend(predicates.iter().map(|at| filter(check_of(&pattern.predicates[*at], pattern, step))));
    }

    /// Without a label, it checks that the variable holds a node.
    fn has_label(&mut self, var: Var, label: Option<&Name>) -> Step {
        let graph = self.cx.statistics();
        let members = match label.map(|label| label.find(graph.names())) {
            Some(None) => Default::default(),
            token => self.shared.image.members(graph, Entity::Node, token.flatten()),
        };
        filter(Check::Member(var, members))
    }

    fn hop(&mut self, pattern: &Pattern, edge: usize, forward: bool) -> Hop {
        let (edge, hop) = (&pattern.edges[edge], &pattern.edges[edge].hops()[0]);
        self.cx.graph().scan(Entity::Relationship, &hop.types);
        let (names, directions) = (self.cx.statistics().names(), hop.directions(forward));
        let kinds = || hop.types.iter().filter_map(|name| name.find(names));
        let lanes = directions.iter().flat_map(|direction| kinds().map(|kind| Lane::new(*direction, kind)));
        let lanes = (!hop.types.is_empty()).then(|| lanes.collect());
        Hop { from: edge.ends(forward).0, relationship: edge.var, directions, lanes }
    }

    /// For a vertex that is not next to a bound one. It takes the predicates that it tests out of `predicates`.
    fn hash_join(
        &mut self,
        pattern: &Pattern,
        vertex: Var,
        access: &Access,
        predicates: &mut Vec<usize>,
    ) -> Result<Option<Action>> {
        let is_own = |expr: &Expr| expr.vars() == [vertex];
        let own =
            predicates.extract_if(.., |at| is_own(&pattern.predicates[*at])).map(|at| pattern.predicates[at].clone());
        let own: Vec<Expr> = own.collect();
        let sides_of = |at: usize| pattern.predicates[at].equated_sides().find(|(a, b)| is_own(a) && !b.uses(vertex));
        let equality = predicates.iter().position(|at| sides_of(*at).is_some());
        let (own_key, key) =
            equality.and_then(|at| sides_of(predicates.remove(at))).unwrap_or((&Expr::TRUE, &Expr::TRUE));
        let labels = pattern.vertex(vertex).map_or(&[][..], |vertex| &vertex.labels);
        let candidates = self.cx.statistics().all(Entity::Node).len() as f64;
        let scans = matches!(access, Access::Scan(_));
        if !scans && (equality.is_none() || self.rows * ENTRIES_PER_PROBE < candidates) {
            return Ok(None);
        }
        let mut steps: Vec<Step> = labels.iter().skip(1).map(|label| self.has_label(vertex, Some(label))).collect();
        steps.extend(own.into_iter().map(Check::Holds).map(filter));
        let table = JoinTable::build(vertex, labels, steps, own_key, self.shared, self.cx)?;
        Ok(table.map(|table| Action::HashJoin { table: table.into(), key: key.clone(), vertex }))
    }
}
