//! Nested relational algebra (NRA): GRA with expansions turned into joins, and subqueries decorrelated.
//!
//! Relations are bags, yet Cypher lets the order of an ORDER BY or an UNWIND carry on. So order is data here:
//! each relation knows the columns by which its rows would be sorted, and whatever depends on order sorts by them.

mod carried;
mod comprehension;
mod demand;
mod estimates;
mod first;
mod join;
mod paths;
mod pattern;
mod subquery;
mod views;

use foldhash::{HashMap, HashSet};
use retegraph_storage::{Code, Engine, Error, Result, Value};

use carried::Carried;
pub(crate) use estimates::{PathCosts, Statistics};

use crate::budget::Budget;
use crate::plan::aggregate::AggregateFunction;
use crate::plan::algebra::{Grouping, Join, Operator, SortAndTop};
use crate::plan::expr::{Expr, Var, Variables};
use crate::plan::gra::{self, Gra, JoinKind, Keys, Op, Plan, SortKey};
use crate::{PlanTree, Schema, Type};

/// Later stages walk the plan by recursion.
const MAX_DEPTH: usize = 1000;

/// A view's query in NRA.
#[derive(Clone, Debug)]
pub struct Nra {
    pub root: NestedRelation,
    pub outputs: Vec<Var>,
    /// Empty if the query leaves the order of its rows open.
    pub order: Vec<SortKey>,
    pub variables: Variables,
    /// Present if the plan is over the keys of a view with parameters.
    pub keys: Option<Keys>,
}

#[derive(Clone, Debug)]
pub struct NestedRelation {
    pub operator: Operator,
    pub inputs: Vec<NestedRelation>,
    /// The nested schema: whole elements and values.
    pub schema: Vec<Var>,
    depth: usize,
}

/// Evaluates SKIP and LIMIT, which in a view are constants, to the positions of the rows that pass.
type WindowOf = fn(&gra::SortAndTop, Budget) -> Result<std::ops::Range<usize>>;

impl Nra {
    pub(crate) fn lower(
        query: &Gra,
        keys: Option<Keys>,
        schema: &dyn Schema,
        statistics: &dyn Statistics,
        engine: Engine,
        window_of: WindowOf,
    ) -> Result<Self> {
        let mut lowering = Lowering {
            variables: query.variables.clone(),
            schema,
            budget: schema.budget(),
            window_of,
            partition: None,
            key: None,
            constants: Vec::new(),
            statistics,
            engine,
            needs_estimates: estimates::has_repetition(&query.plan),
            nodes: HashMap::default(),
            part_rows: HashMap::default(),
            carried: Vec::new(),
            shortened: Vec::new(),
        };
        let relation = match &keys {
            Some(keys) => lowering.plan_over_keys(&query.plan, keys.var)?,
            None => lowering.plan(&query.plan)?,
        };
        let order = if relation.order.iter().any(|key| key.promised) { relation.sort_keys() } else { Vec::new() };
        Ok(Self { root: relation.plan, outputs: query.outputs.clone(), order, variables: lowering.variables, keys })
    }

    pub fn tree(&self) -> PlanTree {
        fn tree(relation: &NestedRelation, names: &Variables) -> PlanTree {
            relation.operator.describe(
                names,
                &relation.schema,
                relation.inputs.iter().map(|input| tree(input, names)).collect(),
            )
        }
        result_tree(&self.variables, &self.outputs, &self.order, tree(&self.root, &self.variables))
    }
}

pub(crate) fn result_tree(names: &Variables, outputs: &[Var], order: &[SortKey], input: PlanTree) -> PlanTree {
    let order = if order.is_empty() { String::new() } else { format!(" ORDER BY {}", names.list(order, ", ")) };
    PlanTree::new("Result", format!("{}{order}", names.list(outputs, ", ")), [input])
}

impl NestedRelation {
    fn new(operator: Operator, inputs: Vec<Self>, columns: impl IntoIterator<Item = Var>) -> Result<Self> {
        let depth = 1 + inputs.iter().map(|input| input.depth).max().unwrap_or(0);
        if depth > MAX_DEPTH {
            return Err(Error::new(
                Code::SemanticError,
                format!("The view's plan is more than {MAX_DEPTH} operators deep"),
            ));
        }
        let mut seen = HashSet::default();
        Ok(Self { operator, inputs, schema: columns.into_iter().filter(|var| seen.insert(*var)).collect(), depth })
    }

    /// Puts an operator on top that keeps the columns, and may add some.
    fn then(self, operator: Operator, added: impl IntoIterator<Item = Var>) -> Result<Self> {
        let schema = self.schema.clone();
        Self::new(operator, vec![self], schema.into_iter().chain(added))
    }

    fn project(self, items: Vec<(Var, Expr)>) -> Result<Self> {
        let added: Vec<Var> = items.iter().map(|item| item.0).collect();
        if items.is_empty() { Ok(self) } else { self.then(Operator::Projection(items), added) }
    }

    fn select(self, conjuncts: Vec<Expr>) -> Result<Self> {
        if conjuncts.is_empty() { Ok(self) } else { self.then(Operator::Selection(conjuncts), None) }
    }

    fn binary(self, operator: Operator, kind: JoinKind, right: Self) -> Result<Self> {
        let added = if matches!(kind, JoinKind::Inner | JoinKind::LeftOuter) { right.schema.as_slice() } else { &[] };
        let schema: Vec<Var> = self.schema.iter().chain(added).copied().collect();
        Self::new(operator, vec![self, right], schema)
    }

    fn join(self, join: Join, right: Self) -> Result<Self> {
        if self.operator == Operator::Unit && join.kind == JoinKind::Inner && join.condition.is_empty() {
            return Ok(right);
        }
        let kind = join.kind;
        self.binary(Operator::Join(join), kind, right)
    }

    /// Whether the variable is an element in every row.
    fn always_binds(&self, var: Var) -> bool {
        let sides = match &self.operator {
            Operator::GetVertices(_) | Operator::GetEdges { .. } | Operator::GetPattern(_) => return self.has(var),
            Operator::Join(Join { kind: JoinKind::Inner, .. }) => 2,
            // A grouping without keys has a row for imports that matched nothing.
            Operator::Union | Operator::Grouping(_) => 0,
            _ => 1,
        };
        self.has(var) && self.inputs.iter().take(sides).any(|input| input.always_binds(var))
    }

    pub fn has(&self, var: Var) -> bool {
        self.schema.contains(&var)
    }
}

/// A plan with the order of its rows.
struct Ordered {
    plan: NestedRelation,
    order: Vec<OrderKey>,
}

#[derive(Clone, Copy)]
struct OrderKey {
    key: SortKey,
    /// From an ORDER BY, an UNWIND or a UNION. Other keys only make open choices deterministic.
    promised: bool,
    /// Carried through a grouping, which costs state for each of its input rows.
    costly: bool,
}

impl OrderKey {
    fn new(var: Var, promised: bool) -> Self {
        Self { key: SortKey { var, descending: false }, promised, costly: false }
    }
}

impl Ordered {
    fn sort_keys(&self) -> Vec<SortKey> {
        let mut seen = HashSet::default();
        self.order.iter().map(|key| key.key).filter(|key| seen.insert(key.var)).collect()
    }

    fn map(self, step: impl FnOnce(NestedRelation) -> Result<NestedRelation>) -> Result<Self> {
        Ok(Self { plan: step(self.plan)?, order: self.order })
    }

    /// Breaks ties by those of the variables that the plan has.
    fn then_by(mut self, vars: impl IntoIterator<Item = Var>) -> Self {
        self.order.extend(vars.into_iter().filter(|var| self.plan.has(*var)).map(|var| OrderKey::new(var, false)));
        self
    }
}

struct Lowering<'a> {
    variables: Variables,
    schema: &'a dyn Schema,
    budget: Budget,
    window_of: WindowOf,
    /// Inside the right input of an `Apply`, its imports.
    partition: Option<Vec<Var>>,
    /// From where the rows depend on a key: the variable with its number. Patterns are then matched on demand.
    key: Option<Var>,
    /// The comparisons with a constant that the pattern which bound a node has made on it.
    constants: Vec<(Var, Expr)>,
    statistics: &'a dyn Statistics,
    engine: Engine,
    /// Estimates cost samples, and only repetitions need them.
    needs_estimates: bool,
    /// How many nodes each variable is expected to take.
    nodes: HashMap<Var, f64>,
    /// By single edge, the expected matches of its connected part.
    part_rows: HashMap<Var, f64>,
    /// The earlier groupings of the current plan whose keys the rows still have.
    carried: Vec<Carried>,
    /// The tests with `IN` that are join keys and have yet to be applied, each with one that is as good after its join.
    shortened: Vec<(Expr, Expr)>,
}

impl Lowering<'_> {
    fn start(&self) -> Result<NestedRelation> {
        match &self.partition {
            Some(imports) => NestedRelation::new(Operator::Argument, Vec::new(), imports.iter().copied()),
            None => NestedRelation::new(Operator::Unit, Vec::new(), None),
        }
    }

    fn plan(&mut self, plan: &Plan) -> Result<Ordered> {
        self.start_with(&plan.0)
    }

    fn start_with(&mut self, ops: &[Op]) -> Result<Ordered> {
        match self.first_matches(ops)? {
            Some(first) => self.go_on(first, &ops[1..]),
            None => self.go_on(Ordered { plan: self.start()?, order: Vec::new() }, ops),
        }
    }

    fn go_on(&mut self, mut relation: Ordered, mut rest: &[Op]) -> Result<Ordered> {
        let outer_carried = std::mem::take(&mut self.carried);
        while let Some((op, later)) = rest.split_first() {
            self.budget.spend(1 + relation.plan.schema.len())?;
            let may_bridge = relation.plan.operator != Operator::Unit && self.key.is_none();
            (relation, rest) = match views::Bridge::at(rest).filter(|_| may_bridge) {
                Some((bridge, later)) => (self.bridge(relation, bridge)?, later),
                None => (self.op(relation, op, later.first())?, later),
            };
            self.estimate_op(op);
            self.note_carried(op, &relation.plan);
        }
        self.carried = outer_carried;
        Ok(relation)
    }

    fn op(&mut self, mut input: Ordered, op: &Op, next: Option<&Op>) -> Result<Ordered> {
        match op {
            Op::Match(pattern) if self.key.is_some() => {
                Ok(input.map(|plan| self.pattern_on_demand(plan, pattern))?.then_by(pattern.elements()))
            }
            Op::Match(pattern) => {
                Ok(input.map(|plan| self.pattern(plan, pattern, Vec::new()))?.then_by(pattern.elements()))
            }
            Op::GetView(scan) if scan.key.is_some() => self.keyed_view(input, scan),
            Op::GetView(scan) => {
                self.view(input, scan, if let Some(Op::Selection(filter)) = next { filter } else { &[] })
            }
            Op::Selection(conjuncts) => input.map(|plan| {
                let (mut conjuncts, strict) = (conjuncts.clone(), conjuncts.len() == 1);
                let plan = self.decorrelate(plan, conjuncts.iter_mut(), strict)?;
                let plan = self.join_collected(plan, &mut conjuncts)?;
                self.select_joined(plan, conjuncts)
            }),
            Op::Projection(items) => input.map(|plan| {
                let mut items = items.clone();
                self.decorrelate(plan, items.iter_mut().map(|item| &mut item.1), true)?.project(items)
            }),
            Op::Unwind { list, item } => {
                let (mut list, position) = (list.clone(), self.variables.add("", Type::INTEGER));
                input.order.push(OrderKey::new(position, true));
                input.map(|plan| {
                    self.decorrelate(plan, [&mut list], true)?
                        .then(Operator::Unwind { list, item: *item, position }, [*item, position])
                })
            }
            Op::Distinct(keys) => self.group_and_join_late(input, keys, Vec::new()),
            Op::Grouping { keys, aggregates } => {
                let mut aggregates = aggregates.clone();
                // Counting an element that is never null is counting rows, which frees the column.
                for (_, count) in
                    aggregates.iter_mut().filter(|item| item.1.function == AggregateFunction::Count && !item.1.distinct)
                {
                    count
                        .arguments
                        .retain(|argument| !argument.as_var().is_some_and(|var| input.plan.always_binds(var)));
                }
                let arguments = aggregates.iter_mut().flat_map(|item| &mut item.1.arguments);
                input = input.map(|plan| self.decorrelate(plan, arguments, true))?;
                self.group_and_join_late(input, keys, aggregates)
            }
            Op::SortAndTop(top) => self.sort_and_top(input, top),
            Op::Join { kind, right } => self.join_plan(input, *kind, right),
            Op::Union { branches, outputs } => self.union(branches, outputs),
            Op::Shortest { .. }
            | Op::Procedure { .. }
            | Op::Eager(_)
            | Op::Update(_)
            | Op::InTransactions(_)
            | Op::LoadCsv(_) => {
                Err(Error::new(Code::SemanticError, "A view's query must only read the graph and other views"))
            }
        }
    }

    fn grouping(
        &mut self,
        input: Ordered,
        keys: &[Var],
        aggregates: Vec<(Var, crate::plan::aggregate::Aggregate)>,
    ) -> Result<Ordered> {
        let partition = self.partition.clone().unwrap_or_default();
        let order =
            if aggregates.iter().any(|item| item.1.function.sees_order()) { input.sort_keys() } else { Vec::new() };
        let mut carried = input.order;
        carried.truncate(carried.iter().rposition(|key| key.promised && !keys.is_empty()).map_or(0, |last| last + 1));
        let from_keys = carried.iter().all(|key| keys.contains(&key.key.var));
        carried.iter_mut().for_each(|key| key.costly = !from_keys);
        let first: Vec<SortKey> = carried.iter().filter(|key| key.costly).map(|key| key.key).collect();

        let results = aggregates.iter().map(|item| item.0).chain(first.iter().map(|key| key.var));
        let schema: Vec<Var> = partition.iter().chain(keys).copied().chain(results).collect();
        let inputs = [input.plan].into_iter().chain(keys.is_empty().then(|| self.start()).transpose()?).collect();
        let keys_beyond = keys.iter().copied().filter(|key| !partition.contains(key)).collect();
        let grouping = Grouping { partition, keys: keys_beyond, aggregates, order, first };
        let plan = NestedRelation::new(Operator::Grouping(grouping), inputs, schema)?;
        Ok(Ordered { plan, order: carried }.then_by(keys.iter().copied()))
    }

    fn sort_and_top(&mut self, mut input: Ordered, top: &gra::SortAndTop) -> Result<Ordered> {
        if !top.keys.is_empty() {
            let ties = input.order.iter().filter(|key| !key.costly).map(|key| OrderKey { promised: false, ..*key });
            input.order =
                top.keys.iter().map(|key| OrderKey { key: *key, promised: true, costly: false }).chain(ties).collect();
        }
        let counts = demand::counts_of_key(top);
        let window = if counts.is_some() { 0..usize::MAX } else { (self.window_of)(top, self.budget.clone())? };
        if window == (0..usize::MAX) && counts.is_none() {
            return Ok(input);
        }
        if self.partition.is_none() {
            self.nodes.values_mut().for_each(|nodes| *nodes = nodes.min(window.len() as f64));
        }
        let partition = self.partition.clone().unwrap_or_default();
        let top = SortAndTop { partition, order: input.sort_keys(), window, counts };
        input.map(|plan| plan.then(Operator::SortAndTop(top), None))
    }

    /// Rows are ordered by branch, and then as their branch orders them. Each branch has columns of its own for that.
    fn union(&mut self, branches: &[(Plan, Vec<Var>)], outputs: &[Var]) -> Result<Ordered> {
        let number = self.variables.add("", Type::INTEGER);
        let (mut order, mut lowered) = (vec![OrderKey::new(number, true)], Vec::new());
        for (plan, sources) in branches {
            let branch = self.plan(plan)?;
            let mut items: Vec<(Var, Expr)> =
                outputs.iter().zip(sources).map(|(to, from)| (*to, Expr::Var(*from))).collect();
            items.push((number, Expr::Literal(Value::from(lowered.len()))));
            for key in branch.order {
                let var = self.variables.add("", Type::ANY);
                items.push((var, Expr::Var(key.key.var)));
                order.push(OrderKey { key: SortKey { var, ..key.key }, ..key });
            }
            lowered.push((branch.plan, items));
        }
        let order_vars = || order.iter().map(|key| key.key.var);
        let pad = |(plan, mut items): (NestedRelation, Vec<(Var, Expr)>)| {
            let own: HashSet<Var> = items.iter().map(|item| item.0).collect();
            items.extend(order_vars().filter(|var| !own.contains(var)).map(|var| (var, Expr::NULL)));
            plan.project(items)
        };
        let inputs = lowered.into_iter().map(pad).collect::<Result<_>>()?;
        let schema = self.partition.iter().flatten().chain(outputs).copied().chain(order_vars());
        Ok(Ordered { plan: NestedRelation::new(Operator::Union, inputs, schema)?, order })
    }
}
