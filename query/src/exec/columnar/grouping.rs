//! What a grouping or a DISTINCT becomes for batches.

use super::Shared;
use crate::eval::aggregate::{Aggregate, AggregateFunction};
use crate::plan::expr::{Expr, Var};
use crate::plan::gra::Op;

/// The arguments of its aggregates are variables.
#[derive(Clone)]
pub struct Grouping {
    pub keys: Vec<Var>,
    pub aggregates: Vec<(Var, Aggregate)>,
    /// If the keys follow from the scanned element, a morsel groups by that. It evaluates them once for each group.
    pub late_keys: Option<(Var, Vec<Expr>)>,
}

impl Grouping {
    /// The groupings that do an operator's work in turn, and the projection of their arguments that must come first.
    /// `earlier` are the operators of its stage.
    pub fn of(op: &Op, earlier: &[Op], shared: &mut Shared) -> Option<(Op, Vec<Self>)> {
        let (keys, mut aggregates) = match op {
            Op::Distinct(keys) => (keys.clone(), Vec::new()),
            Op::Grouping { keys, aggregates } => (keys.clone(), aggregates.clone()),
            _ => return None,
        };
        let is_matched =
            |var: Var| earlier.iter().any(|op| matches!(op, Op::Match(it) if it.elements().any(|own| own == var)));
        let mut items: Vec<(Var, Expr)> = Vec::new();
        for (_, aggregate) in &mut aggregates {
            // A percentile is evaluated only for the rows that have a value.
            if aggregate.arguments.get(1).is_some_and(Expr::can_fail) {
                return None;
            }
            if aggregate.function == AggregateFunction::Count && !aggregate.distinct {
                aggregate.arguments.retain(|argument| !argument.as_var().is_some_and(is_matched));
            }
            for argument in aggregate.arguments.iter_mut().filter(|argument| argument.as_var().is_none()) {
                let known = items.iter().find(|item| item.1 == *argument).map(|item| item.0);
                let var = known.unwrap_or_else(|| shared.new_var());
                items.extend(known.is_none().then(|| (var, argument.clone())));
                *argument = Expr::Var(var);
            }
        }
        Some((Op::Projection(items), Self { keys, aggregates, late_keys: None }.without_distinct()))
    }

    /// If every aggregate counts the distinct values of one variable, those are found first, as groups of their own.
    /// That uses all cores even where there is one group.
    fn without_distinct(mut self) -> Vec<Self> {
        let counted = |aggregate: &Aggregate| match (aggregate.function, aggregate.distinct) {
            (AggregateFunction::Count, true) => aggregate.arguments.first()?.as_var(),
            _ => None,
        };
        let first = self.aggregates.first().and_then(|(_, aggregate)| counted(aggregate));
        let Some(var) = first.filter(|_| self.aggregates.iter().all(|(_, aggregate)| counted(aggregate) == first))
        else {
            return vec![self];
        };
        let keys = self.keys.iter().copied().chain((!self.keys.contains(&var)).then_some(var)).collect();
        self.aggregates.iter_mut().for_each(|(_, aggregate)| aggregate.distinct = false);
        vec![Self { keys, aggregates: Vec::new(), late_keys: None }, self]
    }

    /// The variables by which a morsel groups its rows.
    pub fn first_keys(&self) -> &[Var] {
        self.late_keys.as_ref().map_or(&self.keys, |(element, _)| std::slice::from_ref(element))
    }

    /// The variables that it reads.
    pub fn uses(&self) -> Vec<Var> {
        self.arguments().chain(self.first_keys().iter().copied()).collect()
    }

    fn arguments(&self) -> impl Iterator<Item = Var> {
        self.aggregates.iter().flat_map(|(_, aggregate)| &aggregate.arguments).filter_map(Expr::as_var)
    }

    /// The one variable that the keys follow from, and how. The operators of the stage end with the projection of the
    /// keys, if there is one, and with that of the arguments.
    pub fn key_source(&self, ops: &[Op]) -> Option<(Var, Vec<Expr>)> {
        let [.., before, arguments] = ops else { return None };
        let items = if let Op::Projection(items) = before { &items[..] } else { &[] };
        let is_read_elsewhere = |var: Var| {
            let mut others = items.iter().map(|item| &item.1).chain(arguments.expressions());
            self.arguments().any(|argument| argument == var) || others.any(|expr| expr.uses(var))
        };
        let expr_of = |key: &Var| match items.iter().find(|item| item.0 == *key) {
            Some((_, expr)) => (expr.is_flat() && !is_read_elsewhere(*key)).then(|| expr.clone()),
            None => Some(Expr::Var(*key)),
        };
        let exprs: Vec<Expr> = self.keys.iter().map(expr_of).collect::<Option<_>>()?;
        let source = *exprs.iter().flat_map(Expr::vars).collect::<Vec<_>>().first()?;
        exprs.iter().all(|expr| expr.uses_only(|var| var == source)).then_some((source, exprs))
    }
}
