//! Builds the plan that reads the view, and does what the query does beyond it.
//!
//! The query's operators keep their variables. One from before the cut is read from a column that equals it, or else
//! computed again from what can be read. If neither works, the view lacks something that the query needs.

use foldhash::HashSet;
use retegraph_storage::Text;

use super::cost::Gain;
use super::matcher::{Leeway, Matcher, require};
use super::outline::{Filter, Test};
use super::stages::Cut;
use crate::functions::Function;
use crate::plan::aggregate::{Aggregate, AggregateFunction};
use crate::plan::expr::{Expr, Operation, Var, Variables};
use crate::plan::gra::{Column, Gra, Kept, Op, Plan, SortAndTop, ViewScan};

struct Remainder<'r, 'm> {
    matcher: &'r mut Matcher<'m>,
    view: &'r Gra,
    binds: Vec<(usize, Var)>,
    ops: Vec<Op>,
    available: HashSet<Var>,
    variables: Variables,
    /// Whether rows have been merged, after which the columns are gone.
    has_merged: bool,
}

pub fn over_view(matcher: &mut Matcher, cut: Cut, name: &Text, view: &Gra, query: &Gra) -> Option<(Gra, Gain)> {
    find_arguments_in_columns(matcher, &cut, view, query);
    // From here on the key is settled. A column that is a bare parameter would otherwise take any literal.
    matcher.findings.leeway = Leeway::Nothing;
    matcher.spend(query.variables.count() / 8)?;
    let (binds, ops, available) = Default::default();
    let variables = query.variables.clone();
    let mut remainder = Remainder { matcher, view, binds, ops, available, variables, has_merged: false };
    remainder.add_leftovers(&cut)?;
    if let Some(top) = cut.window {
        remainder.add(Op::SortAndTop(SortAndTop { keys: Vec::new(), kept: Kept::default(), ..top.clone() }))?;
    }
    cut.after.iter().try_for_each(|op| remainder.add(counting_rows(op, &cut.before)))?;
    query.outputs.iter().try_for_each(|var| remainder.provide(*var))?;

    let Remainder { binds, ops, variables, .. } = remainder;
    // A view that has one row of constants is the start of any query, and spares it nothing.
    let is_work = |op: &&Op| !matches!(op, Op::Projection(_)) || op.expressions().into_iter().any(Expr::has_subquery);
    require(cut.before.iter().any(is_work) || (cut.after.is_empty() && !binds.is_empty()))?;
    let scan = ViewScan::new(name.clone(), &view.columns, view.column_labels(), binds);
    let mut plan = Plan([Op::GetView(scan)].into_iter().chain(ops).collect());
    plan.annotate(&query.outputs, true);
    let can_fail = keep_errors_before_limits(&mut plan)?;
    let gain = Gain::new(&cut, &plan, can_fail);
    let plan = Gra {
        plan,
        variables,
        outputs: query.outputs.clone(),
        columns: query.columns.clone(),
        parameters: query.parameters.clone(),
        fixed_parameters: query.fixed_parameters.clone(),
        needs_deferring: query.needs_deferring,
        views: query.views.clone(),
        calls_clock: query.calls_clock,
        keyed_depth: query.keyed_depth,
        procedures: Vec::new(),
        writes: false,
        commits: false,
        naming: Default::default(),
        mentions: Default::default(),
    };
    Some((plan, gain))
}

/// For the parameters that stand only in the view's columns.
fn find_arguments_in_columns(matcher: &mut Matcher, cut: &Cut, view: &Gra, query: &Gra) {
    let projected = cut.before.iter().flat_map(|op| if let Op::Projection(items) = op { &items[..] } else { &[] });
    let values: Vec<Var> = query.outputs.iter().copied().chain(projected.map(|item| item.0)).collect();
    for (position, column) in view.outputs.iter().enumerate() {
        if matcher.findings.arguments.len() < view.parameters.len() {
            matcher.find(values.len(), position, |matcher, at| matcher.same_variables(*column, values[at]));
        }
    }
}

/// An element of a pattern is never null, so it need not be read to be counted.
fn counting_rows(op: &Op, before: &[&Op]) -> Op {
    let is_matched = |var| before.iter().any(|op| matches!(op, Op::Match(it) if it.elements().any(|own| own == var)));
    let mut op = op.clone();
    if let Op::Grouping { aggregates, .. } = &mut op {
        for (_, Aggregate { function, distinct, arguments }) in aggregates {
            if *function == AggregateFunction::Count && !*distinct {
                arguments.retain(|argument| !argument.as_var().is_some_and(is_matched));
            }
        }
    }
    op
}

/// A LIMIT stops the reading of a view at other rows than that of the graph, and so could miss or meet an error.
/// Returns whether something can fail before one, or before an aggregate that an index could answer.
fn keep_errors_before_limits(plan: &mut Plan) -> Option<bool> {
    let [Op::GetView(scan), later @ ..] = &mut plan.0[..] else { return None };
    let mut can_fail = false;
    for op in later {
        match op {
            Op::SortAndTop(top) if top.keys.is_empty() => require(!can_fail || top.limit.is_none())?,
            Op::SortAndTop(_) | Op::Grouping { .. } => {
                if can_fail {
                    scan.wanted_order.clear();
                }
                return Some(can_fail || op.can_fail_within());
            }
            _ => can_fail |= op.can_fail_within(),
        }
    }
    Some(false)
}

impl Remainder<'_, '_> {
    /// In their own order, which decides what can fail.
    fn add_leftovers(&mut self, cut: &Cut) -> Option<()> {
        let mut filters: Vec<&Filter> = cut.left.filters.iter().collect();
        filters.sort_by_key(|filter| filter.at);
        let mut computed = cut.left.computed.iter().peekable();
        for together in filters.chunk_by(|one, next| one.at == next.at) {
            while let Some(earlier) = computed.next_if(|computed| computed.at < together[0].at) {
                self.provide(earlier.var)?;
            }
            let mut conjuncts = Vec::new();
            for filter in together {
                match &filter.test {
                    Test::Condition(condition) => conjuncts.push(Expr::clone(condition)),
                    Test::Existence(kind, right) => self.add(Op::Join { kind: *kind, right: Plan::clone(right) })?,
                }
            }
            if !conjuncts.is_empty() {
                self.add(Op::Selection(conjuncts))?;
            }
        }
        computed.try_for_each(|computed| self.provide(computed.var))
    }

    fn add(&mut self, mut op: Op) -> Option<()> {
        let exprs: Vec<&mut Expr> = match &mut op {
            Op::Selection(conjuncts) => conjuncts.iter_mut().collect(),
            Op::Projection(items) => items.iter_mut().map(|item| &mut item.1).collect(),
            Op::Grouping { aggregates, .. } => aggregates.iter_mut().flat_map(|item| &mut item.1.arguments).collect(),
            Op::Unwind { list, .. } => vec![list],
            _ => Vec::new(),
        };
        exprs.into_iter().try_for_each(|expr| self.use_columns_in(expr))?;
        let alone = std::slice::from_ref(&op);
        Plan::imports_of(alone).into_iter().try_for_each(|var| self.provide(var))?;
        let defined = Plan::definitions_of(alone);
        self.matcher.spend(1 + defined.len())?;
        self.available.extend(defined);
        self.has_merged |= matches!(op, Op::Distinct(_) | Op::Grouping { .. });
        self.ops.push(op);
        Some(())
    }

    fn column_of(&mut self, expr: &Expr) -> Option<usize> {
        let columns = &self.view.outputs;
        self.matcher.find(columns.len(), self.binds.len(), |matcher, at| matcher.same(&Expr::Var(columns[at]), expr))
    }

    /// Replaces the largest parts that the view has computed.
    fn use_columns_in(&mut self, expr: &mut Expr) -> Option<()> {
        if self.has_merged || expr.operands().is_empty() {
            return self.matcher.spend(1);
        }
        if let Some(column) = self.column_of(expr) {
            *expr = Expr::Var(self.variable_for(column));
            return Some(());
        }
        let Expr::Apply(_, operands) = expr else { return Some(()) };
        operands.iter_mut().try_for_each(|operand| self.use_columns_in(operand))
    }

    fn variable_for(&mut self, column: usize) -> Var {
        if let Some(bind) = self.binds.iter().find(|bind| bind.0 == column) {
            return bind.1;
        }
        let Column { name, kind } = &self.view.columns[column];
        let var = self.variables.add(name.clone(), *kind);
        self.binds.push((column, var));
        self.available.insert(var);
        var
    }

    /// Gives one of the query's variables its value.
    fn provide(&mut self, var: Var) -> Option<()> {
        if self.available.contains(&var) {
            return Some(());
        }
        require(!self.has_merged)?;
        if let Some(column) = self.column_of(&Expr::Var(var)) {
            self.binds.push((column, var));
            self.available.insert(var);
            return Some(());
        }
        let expr = match self.matcher.query.definition(var, &[]) {
            Some(definition) => definition.clone(),
            None => self.length_of_column(var)?,
        };
        self.matcher.enter()?;
        let outcome = self.add(Op::Projection(vec![(var, expr)]));
        self.matcher.leave();
        outcome
    }

    /// For a path that the view returns, and that the query only measures.
    fn length_of_column(&mut self, length: Var) -> Option<Expr> {
        let Matcher { view, query, paths, .. } = &*self.matcher;
        let path = paths.iter().find(|pair| pair.1 == length && query.holds_length(length))?.0;
        let is_path = |column: &Var| match view.definition(*column, &[]) {
            Some(Expr::Apply(Operation::Path, parts)) => parts.len() == 3 && parts[1] == Expr::Var(path),
            _ => false,
        };
        let column = self.variable_for(self.view.outputs.iter().position(is_path)?);
        Some(Operation::Call { function: Function::find("length")?, total: true }.of([Expr::Var(column)]))
    }
}
