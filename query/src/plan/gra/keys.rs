//! Views with parameters: how one is read, and its query as a plan over all its keys at once.
//!
//! In that plan each row holds the number of its key. Whatever follows from the parameters alone, such as
//! `$start + $days * 86400000`, is a *part* of the key. It is evaluated once, when the key is added, and a key with a part
//! that fails is not kept. So no condition can fail on account of a parameter.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use indexmap::IndexSet;
use retegraph_storage::Text;
use serde::{Deserialize, Serialize};

use super::{Gra, Op, Plan};
use crate::Type;
use crate::plan::expr::{Expr, Operation, Var, Variables};

const MAX_SHOWN_CHARS: usize = 80;

/// A read of one key of a view.
#[derive(Clone, Debug)]
pub struct KeyedRead {
    /// Gives a map with a value for each parameter.
    pub key: Expr,
    /// The view's query, for a key whose rows are not kept.
    pub query: Arc<Gra>,
    /// The views without parameters that the query reads.
    pub tables: Vec<Text>,
}

impl PartialEq for KeyedRead {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key && Arc::ptr_eq(&self.query, &other.query)
    }
}

impl Eq for KeyedRead {}

impl Hash for KeyedRead {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.key.hash(state);
    }
}

/// What a plan over keys knows of them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Keys {
    /// Holds the number of a row's key.
    pub var: Var,
    pub parameters: Vec<Text>,
    pub parts: Vec<Expr>,
    /// The positions of the parts that a SKIP or a LIMIT takes.
    pub row_counts: Vec<usize>,
}

impl Gra {
    pub(crate) fn over_keys(&self) -> (Self, Keys) {
        let mut query = self.clone();
        let var = query.variables.add("$key", Type::INTEGER);
        let mut hoisting = Hoisting { var, names: &query.variables, parts: IndexSet::new(), row_counts: Vec::new() };
        hoisting.plan(&mut query.plan);
        let Hoisting { parts, row_counts, .. } = hoisting;
        let parameters = std::mem::take(&mut query.parameters);
        (query, Keys { var, parameters, parts: parts.into_iter().collect(), row_counts })
    }
}

struct Hoisting<'a> {
    var: Var,
    names: &'a Variables,
    parts: IndexSet<Expr>,
    row_counts: Vec<usize>,
}

/// What an expression's value follows from.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Origin {
    Literals,
    Parameters,
    Rows,
}

impl Hoisting<'_> {
    fn plan(&mut self, plan: &mut Plan) {
        plan.0.iter_mut().for_each(|op| self.op(op));
        plan.narrow_view_scans();
    }

    fn op(&mut self, op: &mut Op) {
        match op {
            Op::Match(pattern) => {
                pattern.witnesses.clear();
                pattern.expressions_mut().for_each(|expr| self.expr(expr));
            }
            Op::GetView(scan) => scan.key.iter_mut().for_each(|read| self.expr(&mut read.key)),
            Op::Selection(conjuncts) => conjuncts.iter_mut().for_each(|expr| self.expr(expr)),
            Op::Projection(items) => items.iter_mut().for_each(|item| self.expr(&mut item.1)),
            Op::Grouping { aggregates, .. } => {
                aggregates.iter_mut().flat_map(|item| &mut item.1.arguments).for_each(|expr| self.expr(expr));
            }
            Op::Unwind { list, .. } => self.expr(list),
            Op::SortAndTop(top) => top.skip.iter_mut().chain(&mut top.limit).for_each(|count| self.row_count(count)),
            Op::Join { right, .. } => self.plan(right),
            Op::Union { branches, .. } => branches.iter_mut().for_each(|branch| self.plan(&mut branch.0)),
            // The others have no expression, or are refused in a view.
            _ => {}
        }
    }

    /// A count reads no variable, so it is one part even if it has a comprehension.
    fn row_count(&mut self, count: &mut Expr) {
        if count.any(&|part| matches!(part, Expr::Parameter(_))) {
            let position = self.hoist(count);
            self.row_counts.push(position);
        }
    }

    fn expr(&mut self, expr: &mut Expr) {
        if self.hoist_within(expr) == Origin::Parameters {
            self.hoist(expr);
        }
    }

    /// Leaves an expression that reads no row to its caller, which may be part of a larger one.
    fn hoist_within(&mut self, expr: &mut Expr) -> Origin {
        let (operation, operands) = match expr {
            Expr::Literal(_) => return Origin::Literals,
            Expr::Parameter(_) => return Origin::Parameters,
            Expr::Var(_) | Expr::Local(_) => return Origin::Rows,
            Expr::Apply(operation, operands) => (operation, operands),
        };
        if let Operation::Subquery(subquery) = operation {
            operands.iter_mut().for_each(|operand| self.expr(operand));
            let subquery = Arc::make_mut(subquery);
            self.plan(&mut subquery.plan);
            if subquery.plan.imports().contains(&self.var) {
                subquery.imports.push(self.var);
                subquery.frame_size = self.names.count();
                operands.push(Expr::Var(self.var));
            }
            return Origin::Rows;
        }
        let own = if matches!(operation, Operation::Clock(_)) { Origin::Rows } else { Origin::Literals };
        let origins: Vec<Origin> = operands.iter_mut().map(|operand| self.hoist_within(operand)).collect();
        let origin = origins.iter().copied().fold(own, Origin::max);
        if origin == Origin::Rows {
            let from_parameters = operands.iter_mut().zip(origins).filter(|item| item.1 == Origin::Parameters);
            from_parameters.for_each(|(operand, _)| _ = self.hoist(operand));
        }
        origin
    }

    /// Returns the part's position.
    fn hoist(&mut self, expr: &mut Expr) -> usize {
        let text: String = self.names.show(&*expr).to_string().chars().take(MAX_SHOWN_CHARS).collect();
        let position = self.parts.insert_full(std::mem::replace(expr, Expr::NULL)).0;
        *expr = Operation::KeyPart(position, text.into()).of([Expr::Var(self.var)]);
        position
    }
}
