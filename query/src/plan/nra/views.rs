//! Joins the views that a view reads.

use retegraph_storage::Result;

use super::{Lowering, NestedRelation, OrderKey, Ordered};
use crate::Type;
use crate::plan::algebra::Operator;
use crate::plan::expr::{Expr, Var};
use crate::plan::gra::{Edge, Op, Pattern, Plan, SortKey, ViewScan};

/// Views that nothing ties to the rows before them but perhaps the pattern after them. Joined in the order of the text,
/// they would make a cross product.
pub struct Bridge<'a> {
    /// Each with the filter that is on its columns alone.
    views: Vec<(&'a ViewScan, &'a [Expr])>,
    pattern: &'a Pattern,
}

impl<'a> Bridge<'a> {
    /// The one that the operators start with, and those after it.
    pub fn at(mut ops: &'a [Op]) -> Option<(Self, &'a [Op])> {
        let mut views = Vec::new();
        while let [Op::GetView(scan), later @ ..] = ops
            && scan.joins.is_empty()
            && scan.key.is_none()
        {
            let is_own = |test: &Expr| {
                test.is_plain() && !test.can_fail() && test.uses_only(|var| scan.binds.iter().any(|bind| bind.1 == var))
            };
            let (filter, later) = match later {
                [Op::Selection(filter), later @ ..] if filter.iter().all(is_own) => (filter.as_slice(), later),
                _ => (&[][..], later),
            };
            views.push((scan, filter));
            ops = later;
        }
        let [Op::Match(pattern), later @ ..] = ops else { return None };
        // A search is cheapest with both its ends known.
        let searches = pattern.edges.iter().any(Edge::is_search);
        (!views.is_empty() && !searches).then_some((Self { views, pattern }, later))
    }
}

impl Lowering<'_> {
    /// The view's rows, and the keys to join them on. Adds their order to `order`.
    fn get_view(&mut self, scan: &ViewScan, order: &mut Vec<OrderKey>) -> Result<(NestedRelation, Vec<(Var, Var)>)> {
        let (mut columns, mut keys) = (scan.binds.clone(), Vec::new());
        for &(column, var) in &scan.joins {
            let own = self.variables.add("", self.variables.kind(var));
            columns.push((column, own));
            keys.push((var, own));
        }
        for key in self.schema.view_order(&scan.view).iter().filter(|_| scan.algorithm.is_none()) {
            let var = self.variables.add("", Type::ANY);
            columns.push((key.var.slot(), var));
            order.push(OrderKey { key: SortKey { var, ..*key }, promised: true, costly: false });
        }
        order.extend(scan.binds.iter().map(|bind| OrderKey::new(bind.1, false)));
        let schema: Vec<Var> = columns.iter().map(|column| column.1).collect();
        let operator = Operator::GetView { view: scan.view.clone(), algorithm: scan.algorithm.clone(), columns };
        Ok((NestedRelation::new(operator, Vec::new(), schema)?, keys))
    }

    /// `filter` comes next. Its comparisons can serve as join keys.
    pub(super) fn view(&mut self, mut input: Ordered, scan: &ViewScan, filter: &[Expr]) -> Result<Ordered> {
        let (view, keys) = self.get_view(scan, &mut input.order)?;
        input.map(|plan| self.inner_join(plan, view, keys, filter))
    }

    /// A view with parameters has rows only for the keys that readers have brought, so its query is run for each key.
    pub(super) fn keyed_view(&mut self, mut input: Ordered, scan: &ViewScan) -> Result<Ordered> {
        let (found, position) = (scan.binds.iter().map(|bind| bind.1).collect(), self.variables.add("", Type::INTEGER));
        input.order.push(OrderKey::new(position, !self.schema.view_order(&scan.view).is_empty()));
        input.map(|plan| self.recompute_in_order(plan, Plan(vec![Op::GetView(scan.clone())]), found, position))
    }

    pub(super) fn bridge(&mut self, mut input: Ordered, Bridge { views, pattern }: Bridge) -> Result<Ordered> {
        let rows = |(scan, filter): (_, &[Expr])| self.get_view(scan, &mut input.order)?.0.select(filter.to_vec());
        let views = views.into_iter().map(rows).collect::<Result<_>>()?;
        Ok(input.map(|plan| self.pattern(plan, pattern, views))?.then_by(pattern.elements()))
    }
}
