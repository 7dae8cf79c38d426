//! The columns of a view that are computed on reading, such as an age.

use super::Binder;
use crate::Type;
use crate::plan::expr::{Expr, Var};
use crate::plan::gra::{Op, ViewScan};

fn applied(formula: &Expr, stored: Var) -> Expr {
    let mut expr = formula.clone();
    expr.substitute(&mut |_| Some(Expr::Var(stored)));
    expr
}

impl Binder<'_> {
    /// The read, and after it what computes those of its columns and joins on them.
    pub(super) fn with_formulas(&mut self, mut scan: ViewScan) -> Vec<Op> {
        let timing = self.schema.view_timing(&scan.view).filter(|_| scan.algorithm.is_none());
        let Some(timing) = timing else { return vec![Op::GetView(scan)] };
        let (mut items, mut tests) = (Vec::new(), Vec::new());
        for (column, var) in &mut scan.binds {
            if let Some(formula) = timing.formula(*column) {
                let stored = self.variables.add("", Type::ANY);
                items.push((std::mem::replace(var, stored), applied(formula, stored)));
            }
        }
        for (column, var) in std::mem::take(&mut scan.joins) {
            let Some(formula) = timing.formula(column) else {
                scan.joins.push((column, var));
                continue;
            };
            let stored = self.variables.add("", Type::ANY);
            scan.binds.push((column, stored));
            tests.push(Expr::equal(Expr::Var(var), applied(formula, stored)));
        }
        self.calls_clock |= !items.is_empty() || !tests.is_empty();
        let mut ops = vec![Op::GetView(scan)];
        ops.extend((!items.is_empty()).then_some(Op::Projection(items)));
        super::push_filter(&mut ops, tests);
        ops
    }

    /// `binds` has the variables of a stored row, and gets those of the columns.
    pub(super) fn formulas_of_trigger(&mut self, view: &str, binds: &mut [(usize, Var)]) -> Option<Op> {
        let timing = self.schema.view_timing(view)?;
        let mut items = Vec::new();
        for (column, var) in binds {
            if let Some(formula) = timing.formula(*column) {
                let computed = self.variables.add(self.variables.name(*var).clone(), self.variables.kind(*var));
                items.push((computed, applied(formula, std::mem::replace(var, computed))));
            }
        }
        (!items.is_empty()).then_some(Op::Projection(items))
    }
}
