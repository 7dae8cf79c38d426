//! Pairs the stages of two plans, and collects what the query has in them that the view lacks.
//!
//! A filter that is left over runs after the view's last step, so it must commute with the steps between. What is left
//! over and can fail must get just the rows that it had, so no step of the view that drops any may come after it.

use std::borrow::Cow;

use retegraph_storage::Value;
use retegraph_syntax::ast::{BinaryOp, UnaryOp};

use super::expressions::is_stable;
use super::matcher::{Matcher, require};
use super::outline::{Computed, Filter, Stage, Step, Test, address, flattened, size_of_expr, size_of_plan, stages};
use crate::Type;
use crate::bind::as_existence_join;
use crate::plan::aggregate::Aggregate;
use crate::plan::expr::{Expr, Operation, Var, Variables};
use crate::plan::gra::{Gra, JoinKind, Op, Plan, SortAndTop, ViewScan};

/// Where the view's work ends in the query's plan.
pub struct Cut<'q> {
    /// The query's operators before the cut.
    pub before: Vec<&'q Op>,
    pub left: Leftovers<'q>,
    /// The query's own SKIP and LIMIT, where the view does only the sorting.
    pub window: Option<&'q SortAndTop>,
    pub after: Vec<&'q Op>,
}

/// What the query does before the cut, and the view does not.
#[derive(Default)]
pub struct Leftovers<'q> {
    pub filters: Vec<Filter<'q>>,
    /// The projections that can fail. Others matter only if their variable is used.
    pub computed: Vec<Computed<'q>>,
    /// The position of the last operator that changes the rows, among those that the view does too.
    last_change: usize,
}

impl Leftovers<'_> {
    fn is_empty(&self) -> bool {
        self.filters.is_empty() && self.computed.is_empty()
    }

    /// A left join drops no row. A grouping drops none that a filter which [commutes](Matcher::commute) can tell apart.
    fn sees_same_rows_after(&self, step: Step) -> bool {
        let is_repeatable = |filter: &Filter| match &filter.test {
            Test::Condition(condition) if condition.is_plain() => true,
            test => !test.can_fail(),
        };
        match step {
            Step::Sort(_) => true,
            Step::Other(Op::Join { kind: JoinKind::LeftOuter, .. } | Op::Distinct(_) | Op::Grouping { .. }) => {
                self.computed.is_empty() && self.filters.iter().all(is_repeatable)
            }
            _ => false,
        }
    }

    fn keeps_errors(&self) -> bool {
        let failing = self.filters.iter().filter(|filter| filter.test.can_fail()).map(|filter| filter.at);
        failing.chain(self.computed.iter().map(|computed| computed.at)).all(|at| at >= self.last_change)
    }
}

impl Matcher<'_> {
    /// Finds all that the view does at the start of the query.
    pub fn common_start<'q>(&mut self, view: &Gra, query: &'q Gra) -> Option<Cut<'q>> {
        self.pass_over(self.view.size + self.query.size)?;
        let (own_ops, mut ops) = (flattened(&view.plan), flattened(&query.plan));
        let (own, others) = (stages(&own_ops), stages(&ops));
        let count = own.len() - usize::from(self.passes_over_last_step(&own_ops, &own, &others)?);
        require(count <= others.len())?;
        let mut left = Leftovers::default();
        for (position, other) in others[..count].iter().enumerate() {
            self.commute(&left.filters, other.step, &query.variables)?;
            self.same_stages(&own, other, position, &mut left)?;
        }
        let is_cut_short = matches!(own.get(count), Some(Stage { step: Step::Window(_), .. }));
        require(left.keeps_errors() && (left.is_empty() || !is_cut_short))?;
        let (window, end) = match others.get(count) {
            Some(Stage { step: Step::Window(top), at, .. }) => (Some(*top), at + 1),
            next => (None, next.map_or(ops.len(), |stage| stage.at)),
        };
        let after = ops.split_off(end);
        ops.truncate(end - usize::from(window.is_some()));
        Some(Cut { before: ops, left, window, after })
    }

    /// A view may end by sorting rows that the query takes in any order, or by keeping more of them than the query does.
    fn passes_over_last_step(&mut self, ops: &[&Op], own: &[Stage], others: &[Stage]) -> Option<bool> {
        let last = own.last()?;
        let may_pass = match (last.step, others.get(own.len() - 1).map(|stage| stage.step)) {
            _ if !last.filters.is_empty() => false,
            (Step::Sort(_), _) => !ops[..last.at].iter().any(|op| promises_order(op)),
            (Step::Window(own), Some(Step::Window(other))) => {
                own.skip.is_none() && last_row(other).zip(last_row(own)).is_some_and(|(other, own)| other <= own)
            }
            _ => false,
        };
        Some(may_pass && self.choose(2, 0, |_, _| Some(()))? == 1)
    }

    /// For nested plans, in which nothing can be left over.
    pub fn same_plans(&mut self, view: &Plan, query: &Plan) -> Option<()> {
        self.descend(|matcher| {
            matcher.pass_over(size_of_plan(view) + size_of_plan(query))?;
            let (own, others) = (stages(&flattened(view)), stages(&flattened(query)));
            require(own.len() == others.len())?;
            let mut left = Leftovers::default();
            for (position, other) in others.iter().enumerate() {
                matcher.same_stages(&own, other, position, &mut left)?;
                require(left.is_empty())?;
            }
            Some(())
        })
    }

    fn same_stages<'q>(
        &mut self,
        view: &[Stage],
        query: &Stage<'q>,
        position: usize,
        left: &mut Leftovers<'q>,
    ) -> Option<()> {
        let (own, next) = (&view[position], view.get(position + 1));
        let further = self.same_steps(own.step, query.step)?;
        if !left.sees_same_rows_after(query.step) {
            left.last_change = query.at;
        }
        self.spend(own.filters.len() * query.filters.len() / 8 + query.computed.len())?;
        let mut filters = query.filters.clone();
        filters
            .extend(further.into_iter().map(|test| Filter { at: query.at, test: Test::Condition(Cow::Owned(test)) }));
        let paired = self.assign(own.filters.len(), filters.len(), |matcher, at, other| {
            matcher.same_tests(&own.filters[at].test, &filters[other].test)
        })?;
        // Whether each row that reaches a position in the query reaches one in the view.
        let reaches = |at: usize, own_at: usize| {
            own.filters.iter().zip(&paired).all(|(guard, other)| guard.at > own_at || filters[*other].at <= at)
        };
        for (filter, other) in own.filters.iter().zip(&paired) {
            require(!filters[*other].test.can_fail() || reaches(filters[*other].at, filter.at))?;
        }

        let mut evaluated: Vec<(usize, &Expr)> = own.computed.iter().map(|it| (it.at, it.expr)).collect();
        if let Some(Stage { step: Step::Other(op @ (Op::Grouping { .. } | Op::Unwind { .. })), at, .. }) = next {
            evaluated.extend(op.expressions().into_iter().map(|expr| (*at, expr)));
        }
        for (number, computed) in query.computed.iter().enumerate().filter(|it| it.1.expr.can_fail()) {
            let found = self.find(evaluated.len(), number, |matcher, at| {
                matcher.spend(paired.len() / 8)?;
                require(reaches(computed.at, evaluated[at].0))?;
                matcher.same(evaluated[at].1, computed.expr)
            });
            if found.is_none() && self.require_success(computed.expr).is_none() {
                left.computed.push(*computed);
            }
        }

        left.last_change = paired.iter().map(|other| filters[*other].at).fold(left.last_change, usize::max);
        left.filters.extend(filters.into_iter().enumerate().filter(|it| !paired.contains(&it.0)).map(|it| it.1));
        Some(())
    }

    /// A constant fails on all rows or on none, which can be tried before the statement runs.
    fn require_success(&mut self, query: &Expr) -> Option<()> {
        let constant = self.constant(query)?;
        self.findings.conditions.push((constant.clone(), constant));
        Some(())
    }

    fn same_tests(&mut self, view: &Test, query: &Test) -> Option<()> {
        match (view, query) {
            (Test::Condition(own), Test::Condition(other)) => self.same(own, other),
            (Test::Existence(kind, own), Test::Existence(same, other)) => {
                require(kind == same)?;
                // The two may meet again, and be paired in another way.
                let (pairs, paths) = (self.pairs.len(), self.paths.len());
                self.same_plans(own, other)?;
                self.pairs.truncate(pairs);
                self.paths.truncate(paths);
                Some(())
            }
            // `COUNT {…} > $p`, which the binder makes a test of existence for the query's 0.
            (Test::Condition(own), Test::Existence(..)) => {
                let Expr::Apply(operation @ Operation::Compare(_), sides) = &**own else { return None };
                let found = self.find(2, 0, |matcher, count| {
                    let count = Expr::Literal(count.into());
                    matcher.same(&sides[1], &count)?;
                    matcher.pass_over(size_of_expr(own))?;
                    let join = as_existence_join(&operation.clone().of([sides[0].clone(), count]));
                    let Some(Op::Join { kind, right }) = &join else { return None };
                    matcher.same_tests(&Test::Existence(*kind, right), query)
                });
                found.map(drop)
            }
            (Test::Existence(..), Test::Condition(_)) => None,
        }
    }

    /// Returns the tests that only the query's step makes.
    fn same_steps(&mut self, view: Step, query: Step) -> Option<Vec<Expr>> {
        match (view, query) {
            (Step::Start, Step::Start) => {}
            (Step::Other(Op::Match(own)), Step::Other(Op::Match(other))) => return self.same_patterns(own, other),
            (Step::Sort(own), Step::Sort(other)) => {
                require(own.keys.len() == other.keys.len())?;
                for (own, other) in own.keys.iter().zip(&other.keys) {
                    require(own.descending == other.descending)?;
                    self.same_variables(own.var, other.var)?;
                }
            }
            (Step::Window(own), Step::Window(other)) => {
                self.same_lists(own.skip.as_slice(), other.skip.as_slice())?;
                self.same_lists(own.limit.as_slice(), other.limit.as_slice())?;
            }
            (Step::Other(own), Step::Other(other)) => self.same_operators(own, other)?,
            _ => return None,
        }
        Some(Vec::new())
    }

    fn same_operators(&mut self, view: &Op, query: &Op) -> Option<()> {
        match (view, query) {
            (Op::GetView(own), Op::GetView(other)) => {
                self.same_expressions(view, query)?;
                self.same_scans(own, other)
            }
            (Op::Distinct(own), Op::Distinct(other)) => self.same_keys(own, other),
            (Op::Grouping { keys, aggregates }, Op::Grouping { keys: other_keys, aggregates: others }) => {
                self.same_keys(keys, other_keys)?;
                self.pair_aggregates(aggregates, others)
            }
            (Op::Unwind { item, .. }, Op::Unwind { item: other, .. }) => {
                self.same_expressions(view, query)?;
                self.pairs.insert((*item, *other));
                Some(())
            }
            (Op::Join { kind, right }, Op::Join { kind: same, right: other }) if kind == same => match kind {
                JoinKind::LeftOuter => self.same_optional_plans(right, other),
                _ => self.same_plans(right, other),
            },
            (Op::Union { branches, outputs }, Op::Union { branches: others, outputs: other_outputs }) => {
                require(branches.len() == others.len() && outputs.len() == other_outputs.len())?;
                branches.iter().zip(others).try_for_each(|(own, other)| self.same_plans(&own.0, &other.0))?;
                let columns = self.assign(outputs.len(), outputs.len(), |matcher, at, other_at| {
                    let mut both = branches.iter().zip(others);
                    both.try_for_each(|(own, other)| matcher.same_variables(own.1[at], other.1[other_at]))
                })?;
                self.pairs.extend(outputs.iter().zip(columns).map(|(own, other)| (*own, other_outputs[other])));
                Some(())
            }
            _ => None,
        }
    }

    fn same_expressions(&mut self, view: &Op, query: &Op) -> Option<()> {
        let (own, others) = (view.expressions(), query.expressions());
        require(own.len() == others.len())?;
        own.into_iter().zip(others).try_for_each(|(own, other)| self.same(own, other))
    }

    fn same_scans(&mut self, view: &ViewScan, query: &ViewScan) -> Option<()> {
        require(view.view == query.view && view.algorithm == query.algorithm)?;
        require(view.joins.len() == query.joins.len())?;
        self.assign(view.joins.len(), query.joins.len(), |matcher, own, other| {
            require(view.joins[own].0 == query.joins[other].0)?;
            matcher.same_variables(view.joins[own].1, query.joins[other].1)
        })?;
        self.spend(view.binds.len() * query.binds.len() / 16)?;
        for (column, own) in &view.binds {
            self.pairs.extend(query.binds.iter().filter(|bind| bind.0 == *column).map(|bind| (*own, bind.1)));
        }
        Some(())
    }

    fn same_keys(&mut self, view: &[Var], query: &[Var]) -> Option<()> {
        require(view.len() == query.len())?;
        self.assign(view.len(), query.len(), |it, own, other| it.same_variables(view[own], query[other])).map(drop)
    }

    /// The view may have more.
    fn pair_aggregates(&mut self, view: &[(Var, Aggregate)], query: &[(Var, Aggregate)]) -> Option<()> {
        for (position, (var, other)) in query.iter().enumerate() {
            let found = self.choose(view.len(), position, |matcher, at| {
                let own = &view[at].1;
                require((own.function, own.distinct) == (other.function, other.distinct))?;
                matcher.same_lists(&own.arguments, &other.arguments)
            })?;
            self.pairs.insert((view[found].0, *var));
        }
        Some(())
    }

    /// What the plans define is null where they have no row, so it is paired here and stands for nothing afterwards.
    fn same_optional_plans(&mut self, view: &Plan, query: &Plan) -> Option<()> {
        self.entered.extend([address(view), address(query)]);
        let outcome = self.same_plans(view, query).and_then(|()| {
            let (own, others) = (self.view.defined_in(view), self.query.defined_in(query));
            self.spend(own.len() + others.len())?;
            for (position, other) in others.into_iter().enumerate() {
                let found = self.find(own.len(), position, |matcher, at| matcher.same_variables(own[at], other));
                self.pairs.extend(found.map(|at| (own[at], other)));
            }
            Some(())
        });
        self.entered.truncate(self.entered.len() - 2);
        outcome
    }

    /// Whether the query's filters give the same rows after its step as before it.
    fn commute(&mut self, filters: &[Filter], step: Step, variables: &Variables) -> Option<()> {
        self.spend(filters.len())?;
        let keys = match step {
            Step::Window(_) => return require(filters.is_empty()),
            Step::Other(Op::Distinct(keys) | Op::Grouping { keys, .. }) => keys,
            _ => return Some(()),
        };
        // Without keys there is a row even if no row has passed.
        require(filters.is_empty() || !keys.is_empty())?;
        let groups = Groups { keys, variables };
        filters.iter().try_for_each(|filter| match &filter.test {
            Test::Condition(condition) => self.is_equivalent_within(&groups, condition),
            Test::Existence(_, plan) => {
                plan.imports().into_iter().try_for_each(|var| self.is_identical_within(&groups, &Expr::Var(var)))
            }
        })
    }

    /// Whether the rows of one group give the expression equivalent values. They may have `1` and `1.0` for a key, which
    /// comparisons do not tell apart, and `toString` does.
    fn is_equivalent_within(&mut self, groups: &Groups, expr: &Expr) -> Option<()> {
        use {BinaryOp::*, Operation::*, UnaryOp::*};
        self.descend(|matcher| match expr {
            _ if matcher.key_of(groups, expr).is_some() => Some(()),
            Expr::Apply(
                And
                | Or
                | Xor
                | Compare(_)
                | Unary(Not | IsNull | IsNotNull)
                | Binary(In | StartsWith | EndsWith | Contains),
                operands,
            ) => operands.iter().try_for_each(|operand| matcher.is_equivalent_within(groups, operand)),
            _ => matcher.is_identical_within(groups, expr),
        })
    }

    fn is_identical_within(&mut self, groups: &Groups, expr: &Expr) -> Option<()> {
        let is_element = |key: Var| groups.variables.kind(key).is(Type::ELEMENT);
        self.descend(|matcher| match expr {
            _ if matcher.key_of(groups, expr).is_some_and(is_element) => Some(()),
            Expr::Literal(_) | Expr::Parameter(_) | Expr::Local(_) => Some(()),
            Expr::Var(var) => matcher.is_identical_within(groups, matcher.query.definition(*var, &[])?),
            Expr::Apply(operation, operands) => {
                require(is_stable(operation, operands))?;
                operands.iter().try_for_each(|operand| matcher.is_identical_within(groups, operand))
            }
        })
    }

    fn key_of(&mut self, groups: &Groups, expr: &Expr) -> Option<Var> {
        self.spend(groups.keys.len())?;
        let is_key = |key: &Var| expr.as_var() == Some(*key) || self.query.definition(*key, &[]) == Some(expr);
        groups.keys.iter().copied().find(is_key)
    }
}

/// The keys by which the query merges rows.
struct Groups<'q> {
    keys: &'q [Var],
    variables: &'q Variables,
}

fn promises_order(op: &Op) -> bool {
    let mut found = false;
    op.walk(&mut |op| found |= matches!(op, Op::SortAndTop(_) | Op::Unwind { .. } | Op::Union { .. } | Op::GetView(_)));
    found
}

/// How far a SKIP and a LIMIT that are written out reach.
fn last_row(top: &SortAndTop) -> Option<i64> {
    let number = |count: &Expr| if let Expr::Literal(Value::Int(count)) = count { Some(*count) } else { None };
    number(top.limit.as_ref()?)?.checked_add(top.skip.as_ref().map_or(Some(0), number)?)
}
