//! Rewrites a query to read a view whose plan is the start of its own.
//!
//! ```text
//! view   Match ─ Grouping ─ Sort
//! query  Match ─ Grouping ─ Sort ─ Limit ─ Projection     becomes    GetView ─ Limit ─ Projection
//! ```
//!
//! Both plans are read as [stages](outline): an operator that makes or merges rows, and the filters after it. A
//! projection is no stage. Its variable stands for its expression, so aliases and the place of a `WITH` do not matter.
//! A [search](matcher) pairs the stages, their [patterns](patterns) and their [expressions](expressions), and finds what
//! the query has in the place of each parameter. What the query has beyond the view is its [remainder](remainder).
//!
//! **The promise.** If the view's table has no error, the rewritten plan gives rows that the query may give, in an order
//! that it may give them in, and fails if it fails. Whatever in the query can fail is therefore either evaluated by the
//! view, on those rows or more, or stays in the remainder, on just those rows.

mod candidates;
mod cost;
mod expressions;
mod matcher;
mod outline;
mod patterns;
mod remainder;
mod stages;

use std::sync::Arc;

use retegraph_storage::{Result, Text, Value};

pub use candidates::Candidates;
use cost::Gain;
use matcher::{Findings, Matcher};
use outline::Outline;

use crate::eval::Context;
use crate::plan::expr::Expr;
use crate::plan::gra::Gra;

/// The steps that comparing a query with one view may take. Matching graphs can take exponential time.
const FUEL_PER_VIEW: usize = 100_000;

/// A query as a read of a view.
pub struct Rewrite {
    /// It starts with the view's rows, and has the query's columns and parameters.
    pub plan: Arc<Gra>,
    /// What the query has in the place of the view's parameters. One that it lacks is of no use to it.
    arguments: Vec<(Text, Expr)>,
    /// The rewrite holds only where both sides of each have the very same value.
    conditions: Vec<(Expr, Expr)>,
    gain: Gain,
}

impl Rewrite {
    /// `view` is the bound query of the view `name`.
    pub fn new(query: &Gra, name: &Text, view: &Gra) -> Option<Self> {
        let mut fuel = FUEL_PER_VIEW;
        Self::find(query, &Outline::new(&query.plan), name, view, &mut fuel)
    }

    fn find(query: &Gra, outline: &Outline, name: &Text, view: &Gra, fuel: &mut usize) -> Option<Self> {
        if query.writes || !query.procedures.is_empty() || query.views.contains(name) {
            return None;
        }
        let view_outline = Outline::new(&view.plan);
        let allowance = FUEL_PER_VIEW.min(*fuel);
        let mut findings = Findings::new(allowance);
        let mut matcher = Matcher::new(&view_outline, outline, &mut findings);
        let mut search = |matcher: &mut Matcher| {
            let cut = matcher.common_start(view, query)?;
            remainder::over_view(matcher, cut, name, view, query)
        };
        // A pairing that holds for all values of the query's parameters is better than one that holds for some.
        let mut found = matcher.search(&mut search);
        if found.is_none() && matcher.allow_conditions() {
            found = matcher.search(&mut search);
        }
        *fuel -= allowance - findings.fuel;
        let (plan, gain) = found?;
        Some(Self { plan: Arc::new(plan), arguments: findings.arguments, conditions: findings.conditions, gain })
    }

    pub fn always_holds(&self) -> bool {
        self.conditions.is_empty()
    }

    /// Whether the rewrite holds for the statement's parameters. If something fails here, the query will say why.
    pub fn holds(&self, cx: &mut Context) -> Result<bool> {
        for (left, right) in &self.conditions {
            let left = left.try_eval(&[], cx)?;
            if left.is_none() || left != right.try_eval(&[], cx)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The values of the view's `parameters`, unless one fails or the rewrite does not hold.
    pub fn key(&self, parameters: &[Text], cx: &mut Context) -> Result<Option<Vec<Value>>> {
        if !self.holds(cx)? {
            return Ok(None);
        }
        let value = |name: &Text| match self.arguments.iter().find(|argument| argument.0 == *name) {
            Some((_, argument)) => argument.try_eval(&[], cx),
            None => Ok(Some(Value::Null)),
        };
        parameters.iter().map(value).collect()
    }
}
