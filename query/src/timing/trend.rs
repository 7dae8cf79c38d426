//! Works out whether time alone can add a row to a view, which a constraint on it could not refuse.
//!
//! It may say yes in vain. It takes the calendar to run forwards, though `datetime() - duration('P1M')` repeats some days.

use foldhash::HashMap;
use retegraph_storage::Value;
use retegraph_syntax::ast::{BinaryOp, ComparisonOp, Quantifier, UnaryOp};

use super::pace::constant;
use crate::Schema;
use crate::plan::aggregate::{Aggregate, AggregateFunction};
use crate::plan::expr::{Expr, Operation, Var};
use crate::plan::gra::{Gra, JoinKind, Op, Plan};
use crate::plan::{Change, Trend};

const ANY_CHANGE: Change = Change { adds_rows: true, removes_rows: true };

/// `query` is marked.
pub fn of_query(query: &Gra, schema: &dyn Schema) -> (Change, Vec<Trend>) {
    let mut analysis = Analysis { schema, trends: HashMap::default(), not_negative: Vec::new() };
    let change = analysis.plan(&query.plan);
    (change, query.outputs.iter().map(|var| analysis.var(*var)).collect())
}

impl Trend {
    fn flipped(self) -> Self {
        match self {
            Self::Steady => Self::Steady,
            Self::Rises => Self::Falls,
            Self::Falls => Self::Rises,
            Self::Fades | Self::Shortens | Self::Any => Self::Any,
        }
    }

    /// For a result that grows with both.
    fn with(self, other: Self) -> Self {
        match (self, other) {
            (Self::Steady, trend @ (Self::Steady | Self::Rises | Self::Falls)) => trend,
            (trend @ (Self::Rises | Self::Falls), other) if other == trend || other == Self::Steady => trend,
            _ => Self::Any,
        }
    }

    fn if_steady(self) -> Self {
        if self == Self::Steady { self } else { Self::Any }
    }

    /// For a filter.
    fn change(self) -> Change {
        Change {
            adds_rows: !matches!(self, Self::Steady | Self::Falls),
            removes_rows: !matches!(self, Self::Steady | Self::Rises),
        }
    }
}

impl Change {
    fn and(self, other: Self) -> Self {
        Self { adds_rows: self.adds_rows || other.adds_rows, removes_rows: self.removes_rows || other.removes_rows }
    }

    /// That of the number of rows.
    fn trend(self) -> Trend {
        match (self.adds_rows, self.removes_rows) {
            (false, false) => Trend::Steady,
            (true, false) => Trend::Rises,
            (false, true) => Trend::Falls,
            (true, true) => Trend::Any,
        }
    }
}

struct Analysis<'a> {
    schema: &'a dyn Schema,
    trends: HashMap<Var, Trend>,
    /// By the filters so far.
    not_negative: Vec<Expr>,
}

fn is_at_least_zero(expr: &Expr) -> bool {
    constant(expr).and_then(|value| value.as_float()).is_some_and(|number| number >= 0.0)
}

impl Analysis<'_> {
    fn var(&self, var: Var) -> Trend {
        self.trends.get(&var).copied().unwrap_or(Trend::Steady)
    }

    /// For an operator that can give quite other rows when one of these changes.
    fn keyed_by(&self, vars: impl IntoIterator<Item = Var>) -> Change {
        vars.into_iter().fold(Change::default(), |change, var| change.and(self.var(var).if_steady().change()))
    }

    fn plan(&mut self, plan: &Plan) -> Change {
        // Optional rows that come or go leave the others, and still change a count.
        let (mut change, mut optional) = (Change::default(), Change::default());
        for op in &plan.0 {
            let own = match op {
                Op::Grouping { keys, aggregates } => {
                    let regrouped = self.keyed_by(keys.iter().copied());
                    let members = change.and(std::mem::take(&mut optional)).and(regrouped);
                    for (var, aggregate) in aggregates {
                        let trend = self.aggregate(aggregate, members.trend());
                        self.trends.insert(*var, trend);
                    }
                    if keys.is_empty() {
                        change = Change::default();
                    }
                    regrouped
                }
                Op::SortAndTop(top) if top.skip.is_some() || top.limit.is_some() => change
                    .and(optional)
                    .and(self.keyed_by(top.keys.iter().map(|key| key.var)))
                    .trend()
                    .if_steady()
                    .change(),
                Op::Join { kind: JoinKind::LeftOuter, right } => {
                    let own = self.apart(right);
                    let trend = if own.adds_rows { Trend::Any } else { Trend::Fades };
                    for var in right.definitions().into_iter().filter(|_| own != Change::default()) {
                        let trend = if self.var(var) == Trend::Steady { trend } else { Trend::Any };
                        self.trends.insert(var, trend);
                    }
                    optional = optional.and(own);
                    Change::default()
                }
                op => self.op(op),
            };
            change = change.and(own);
        }
        change.and(optional)
    }

    /// For a plan whose filters say nothing of the rows after it.
    fn apart(&mut self, plan: &Plan) -> Change {
        let (known, defined) = (self.not_negative.len(), plan.definitions());
        let change = self.plan(plan);
        let learnt = self.not_negative.split_off(known);
        self.not_negative.extend(learnt.into_iter().filter(|it| it.uses_only(|var| defined.contains(&var))));
        change
    }

    fn op(&mut self, op: &Op) -> Change {
        match op {
            Op::Match(pattern) => {
                let has_search = pattern.edges.iter().any(|edge| edge.is_search());
                let steps = pattern.edges.iter().filter_map(|edge| edge.repetition()).flat_map(|it| it.conditions());
                let steps = steps.fold(Trend::Steady, |trend, test| trend.with(self.expr(test)));
                let steps = if has_search { steps.if_steady() } else { steps };
                steps.change().and(self.filter(&pattern.predicates)).and(self.keyed_by(pattern.bound.iter().copied()))
            }
            Op::Selection(conjuncts) => self.filter(conjuncts),
            Op::Projection(items) => {
                for (var, expr) in items {
                    let trend = self.expr(expr);
                    self.trends.insert(*var, trend);
                    if self.is_not_negative(expr) {
                        self.not_negative.push(Expr::Var(*var));
                    }
                }
                Change::default()
            }
            Op::GetView(scan) => {
                let key = scan.key.as_ref().map_or(Trend::Steady, |read| self.expr(&read.key).if_steady());
                let joined = self.keyed_by(scan.joins.iter().map(|join| join.1)).and(key.change());
                if scan.algorithm.is_some() && scan.views().any(|view| self.schema.view_timing(view).is_some()) {
                    self.trends.extend(scan.binds.iter().map(|bind| (bind.1, Trend::Any)));
                    return ANY_CHANGE;
                }
                let Some(timing) = self.schema.view_timing(&scan.view) else { return joined };
                self.trends.extend(scan.binds.iter().map(|(column, var)| (*var, timing.trends[*column])));
                let columns = scan.joins.iter().map(|(column, _)| timing.trends[*column].if_steady().change());
                columns.fold(joined.and(timing.change), Change::and)
            }
            Op::Unwind { list, .. } => match self.expr(list) {
                Trend::Shortens => Trend::Falls.change(),
                trend => trend.if_steady().change(),
            },
            Op::Distinct(keys) => self.keyed_by(keys.iter().copied()),
            Op::Join { kind: JoinKind::Anti, right } => self.apart(right).trend().flipped().change(),
            Op::Join { right, .. } => self.apart(right),
            Op::Union { branches, outputs } => branches.iter().fold(Change::default(), |change, (plan, results)| {
                let own = self.apart(plan);
                for (output, result) in outputs.iter().zip(results) {
                    self.trends.insert(*output, self.var(*output).with(self.var(*result)));
                }
                change.and(own)
            }),
            Op::SortAndTop(_) => Change::default(),
            _ => ANY_CHANGE,
        }
    }

    fn filter(&mut self, conjuncts: &[Expr]) -> Change {
        for conjunct in conjuncts {
            use ComparisonOp::{Greater, GreaterOrEqual, Less, LessOrEqual};
            let (large, small) = match conjunct {
                Expr::Apply(Operation::Compare(Greater | GreaterOrEqual), sides) => (&sides[0], &sides[1]),
                Expr::Apply(Operation::Compare(Less | LessOrEqual), sides) => (&sides[1], &sides[0]),
                _ => continue,
            };
            self.not_negative.extend(is_at_least_zero(small).then(|| large.clone()));
        }
        conjuncts.iter().fold(Trend::Steady, |trend, test| trend.with(self.expr(test))).change()
    }

    fn is_not_negative(&self, expr: &Expr) -> bool {
        match expr {
            Expr::Apply(Operation::Call { function, .. }, _) if function.name == "abs" => true,
            Expr::Apply(Operation::Cast(_), operand) => self.is_not_negative(&operand[0]),
            Expr::Apply(Operation::Case, parts) => {
                let mut results = parts.iter().skip(1).step_by(2).chain(parts.last());
                results.all(|result| *result == Expr::NULL || self.is_not_negative(result))
            }
            _ => is_at_least_zero(expr) || self.not_negative.contains(expr),
        }
    }

    /// `members` is the trend of the number of a group's rows.
    fn aggregate(&mut self, aggregate: &Aggregate, members: Trend) -> Trend {
        use AggregateFunction::{Collect, CollectWithNulls, Count, Sum};
        let Some(argument) = aggregate.arguments.first() else { return members };
        let rest = aggregate.arguments[1..].iter().fold(Trend::Steady, |trend, it| trend.with(self.expr(it)));
        let values = match (self.expr(argument), aggregate.function) {
            (Trend::Steady, _) => members,
            (Trend::Fades, function) if function != CollectWithNulls => members.with(Trend::Falls),
            (trend, Sum) if !aggregate.distinct => members.with(trend),
            _ => Trend::Any,
        };
        match aggregate.function {
            _ if values == Trend::Steady => rest.if_steady(),
            Count => values,
            Sum if self.is_not_negative(argument) => values,
            Collect | CollectWithNulls if values == Trend::Falls => Trend::Shortens,
            _ => Trend::Any,
        }
    }

    fn expr(&mut self, expr: &Expr) -> Trend {
        let (operation, operands) = match expr {
            Expr::Var(var) => return self.var(*var),
            Expr::Apply(operation, operands) => (operation, operands),
            Expr::Literal(_) | Expr::Parameter(_) | Expr::Local(_) => return Trend::Steady,
        };
        if let (Operation::Field { key, .. }, [Expr::Apply(Operation::Call { function, .. }, ends)]) =
            (operation, operands.as_slice())
            && counts_all(function.name, &key.text().to_ascii_lowercase())
        {
            return self.expr(&ends[0]).flipped().with(self.expr(&ends[1]));
        }
        let trends: Vec<Trend> = operands.iter().map(|operand| self.expr(operand)).collect();
        let all = trends.iter().copied().fold(Trend::Steady, Trend::with);
        let sign = |at: usize| constant(&operands[at]).and_then(|value| value.as_float());
        match operation {
            Operation::Clock(function) if function.name.starts_with("time.") => Trend::Any,
            Operation::Clock(function) if function.name == "time" || function.name.starts_with("localtime") => {
                Trend::Any
            }
            Operation::Clock(_) => Trend::Rises.with(all.if_steady()),
            Operation::Subquery(subquery) => {
                let rows = self.apart(&subquery.plan).trend();
                let own = subquery.result.map_or(rows, |result| self.var(result));
                if all == Trend::Steady { own } else { Trend::Any }
            }
            _ if all == Trend::Steady => Trend::Steady,
            Operation::Timed | Operation::Cast(_) | Operation::MayHold => trends[0],
            Operation::Attribute(_) if trends[0] == Trend::Fades => Trend::Fades,
            Operation::And | Operation::Or | Operation::Holds | Operation::Coalesce | Operation::Map(_) => all,
            Operation::Binary(BinaryOp::Add) => all,
            Operation::Binary(BinaryOp::Subtract)
            | Operation::Compare(ComparisonOp::Greater | ComparisonOp::GreaterOrEqual) => {
                trends[0].with(trends[1].flipped())
            }
            Operation::Compare(ComparisonOp::Less | ComparisonOp::LessOrEqual) => trends[1].with(trends[0].flipped()),
            Operation::Binary(BinaryOp::Multiply) if sign(0).or(sign(1)) > Some(0.0) => all,
            Operation::Binary(BinaryOp::Divide) if sign(1) > Some(0.0) => all,
            Operation::Unary(UnaryOp::Not | UnaryOp::Minus) => trends[0].flipped(),
            Operation::Unary(UnaryOp::IsNotNull) if trends[0] == Trend::Fades => Trend::Falls,
            Operation::Quantified(Quantifier::All | Quantifier::Any, _) | Operation::Let(_)
                if trends[0] == Trend::Steady =>
            {
                all
            }
            Operation::Quantified(Quantifier::None, _) if trends[0] == Trend::Steady => all.flipped(),
            Operation::Case => of_case(operands, &trends),
            Operation::Field { key, .. }
                if ["epochseconds", "epochmillis", "year"].contains(&&*key.text().to_ascii_lowercase()) =>
            {
                all
            }
            Operation::Call { function, .. } if function.name == "size" && trends[0] == Trend::Shortens => Trend::Falls,
            Operation::Call { function, .. } if keeps_order(function.name) => all,
            _ => Trend::Any,
        }
    }
}

/// For one condition between two steady results.
fn of_case(operands: &[Expr], trends: &[Trend]) -> Trend {
    let ([_, then, otherwise], [condition, Trend::Steady, Trend::Steady]) = (operands, trends) else {
        return Trend::Any;
    };
    let [then, otherwise] = [then, otherwise].map(constant);
    match (then.as_ref().and_then(Value::as_float), &otherwise) {
        (_, Some(Value::Null)) if *condition == Trend::Falls => Trend::Fades,
        (Some(then), Some(otherwise)) if otherwise.as_float().is_some_and(|it| it <= then) => {
            condition.with(Trend::Steady)
        }
        _ => Trend::Any,
    }
}

/// Whether the field of the function's duration counts all of it, and so never starts again from zero.
fn counts_all(function: &str, field: &str) -> bool {
    match function {
        "duration.inSeconds" => {
            ["hours", "minutes", "seconds", "milliseconds", "microseconds", "nanoseconds"].contains(&field)
        }
        "duration.inDays" => ["weeks", "days"].contains(&field),
        "duration.inMonths" | "duration.between" => ["years", "quarters", "months"].contains(&field),
        _ => false,
    }
}

fn keeps_order(function: &str) -> bool {
    let kind = function.split_once('.').map_or(function, |(kind, _)| kind);
    ["date", "datetime", "localdatetime", "toInteger", "toFloat", "floor", "ceil", "round"].contains(&kind)
}
