//! A plan as it is compared: stages that change the rows, and variables that stand for expressions.

use std::borrow::Cow;

use foldhash::{HashMap, HashSet};

use crate::plan::expr::{Expr, Operation, Var};
use crate::plan::gra::{Edge, JoinKind, Op, Plan, SortAndTop};

/// What the variables of one frame stand for.
#[derive(Default)]
pub struct Outline<'p> {
    definitions: HashMap<Var, Definition<'p>>,
    /// The repeated edges whose variable holds a length in place of a path.
    lengths: HashSet<Var>,
    /// That of the plan.
    pub size: usize,
}

struct Definition<'p> {
    expr: &'p Expr,
    /// The innermost optional plan that has it. Outside of that, the variable may be null whatever its expression is.
    optional: Option<&'p Plan>,
}

impl<'p> Outline<'p> {
    pub fn new(plan: &'p Plan) -> Self {
        let mut outline = Self { size: size_of_plan(plan), ..Self::default() };
        outline.add(plan, None);
        outline
    }

    fn add(&mut self, plan: &'p Plan, optional: Option<&'p Plan>) {
        for op in &plan.0 {
            match op {
                Op::Projection(items) => {
                    self.definitions.extend(items.iter().map(|(var, expr)| (*var, Definition { expr, optional })));
                }
                Op::Match(pattern) => {
                    let is_length = |edge: &&Edge| edge.repetition().is_some_and(|repetition| repetition.only_length);
                    self.lengths.extend(pattern.edges.iter().filter(is_length).map(|edge| edge.var));
                }
                Op::Join { kind: JoinKind::LeftOuter, right } => self.add(right, Some(right)),
                _ => op.nested().into_iter().for_each(|nested| self.add(nested, optional)),
            }
        }
    }

    /// The expression that the variable equals, inside the optional plans at the addresses `entered`.
    pub fn definition(&self, var: Var, entered: &[usize]) -> Option<&'p Expr> {
        let definition = self.definitions.get(&var)?;
        definition.optional.is_none_or(|plan| entered.contains(&address(plan))).then_some(definition.expr)
    }

    /// The variables that are defined directly in an optional plan, in ascending order.
    pub fn defined_in(&self, optional: &Plan) -> Vec<Var> {
        let is_inside = |var: &Var| {
            self.definitions.get(var).and_then(|it| it.optional).is_some_and(|plan| std::ptr::eq(plan, optional))
        };
        optional.definitions().into_iter().filter(is_inside).collect()
    }

    pub fn holds_length(&self, var: Var) -> bool {
        self.lengths.contains(&var)
    }
}

/// The number of operators, elements and expressions in it.
pub fn size_of_plan(plan: &Plan) -> usize {
    let mut size = 0;
    plan.walk(&mut |op| {
        size += 1 + op.expressions().into_iter().map(size_of_expr).sum::<usize>();
        size += match op {
            Op::Match(pattern) => pattern.variables().count(),
            Op::GetView(scan) => scan.columns.len(),
            _ => 0,
        };
    });
    size
}

pub fn size_of_expr(expr: &Expr) -> usize {
    let mut size = 0;
    expr.walk(&mut |part| {
        size += 1 + if let Expr::Apply(Operation::Subquery(it), _) = part { size_of_plan(&it.plan) } else { 0 };
    });
    size
}

pub fn address(plan: &Plan) -> usize {
    std::ptr::from_ref(plan).addr()
}

/// A step, and what follows it up to the next. Each `at` is a position among the [flattened] operators.
pub struct Stage<'p> {
    pub step: Step<'p>,
    pub at: usize,
    pub filters: Vec<Filter<'p>>,
    pub computed: Vec<Computed<'p>>,
}

#[derive(Clone, Copy)]
pub enum Step<'p> {
    /// The one row that a plan starts from.
    Start,
    /// The keys of the operator.
    Sort(&'p SortAndTop),
    /// Its SKIP and LIMIT.
    Window(&'p SortAndTop),
    Other(&'p Op),
}

#[derive(Clone)]
pub struct Filter<'p> {
    /// Those at one position are conjuncts in the sense of [`Expr::all_hold`].
    pub at: usize,
    pub test: Test<'p>,
}

#[derive(Clone)]
pub enum Test<'p> {
    Condition(Cow<'p, Expr>),
    /// A semijoin or an antijoin.
    Existence(JoinKind, &'p Plan),
}

#[derive(Clone, Copy)]
pub struct Computed<'p> {
    pub at: usize,
    pub var: Var,
    pub expr: &'p Expr,
}

impl Test<'_> {
    pub fn can_fail(&self) -> bool {
        match self {
            Self::Condition(condition) => condition.can_fail(),
            Self::Existence(_, plan) => plan.can_fail(),
        }
    }
}

/// The plan's operators. A `CALL {…}` that it starts with runs once, so the operators of that stand for it.
pub fn flattened(plan: &Plan) -> Vec<&Op> {
    match plan.0.split_first() {
        Some((Op::Join { kind: JoinKind::Inner, right }, later)) => flattened(right).into_iter().chain(later).collect(),
        _ => plan.0.iter().collect(),
    }
}

pub fn stages<'p>(ops: &[&'p Op]) -> Vec<Stage<'p>> {
    let stage = |step, at| Stage { step, at, filters: Vec::new(), computed: Vec::new() };
    let mut stages = vec![stage(Step::Start, 0)];
    for (at, op) in ops.iter().copied().enumerate() {
        match op {
            Op::Projection(_) | Op::Selection(_) | Op::Join { kind: JoinKind::Semi | JoinKind::Anti, .. } => {}
            Op::SortAndTop(top) => {
                stages.extend((!top.keys.is_empty()).then(|| stage(Step::Sort(top), at)));
                stages.extend((top.skip.is_some() || top.limit.is_some()).then(|| stage(Step::Window(top), at)));
            }
            _ => stages.push(stage(Step::Other(op), at)),
        }
        let Some(Stage { filters, computed, .. }) = stages.last_mut() else { continue };
        let condition = |expr| Filter { at, test: Test::Condition(Cow::Borrowed(expr)) };
        match op {
            Op::Projection(items) => computed.extend(items.iter().map(|(var, expr)| Computed { at, var: *var, expr })),
            Op::Selection(conjuncts) => filters.extend(conjuncts.iter().map(condition)),
            Op::Match(pattern) => filters.extend(pattern.predicates.iter().map(condition)),
            Op::Join { kind: kind @ (JoinKind::Semi | JoinKind::Anti), right } => {
                filters.push(Filter { at, test: Test::Existence(*kind, right) });
            }
            _ => {}
        }
    }
    stages
}
