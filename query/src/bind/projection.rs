//! WITH and RETURN: projection, grouping, duplicate elimination, and sort-and-top.

use foldhash::{HashMap, HashSet};
use retegraph_storage::Result;
use retegraph_syntax::Span;
use retegraph_syntax::ast::{self, ExprKind, Projection};

use super::{Binder, Columns, Position, push_filter};
use crate::Type;
use crate::exec::row_count;
use crate::plan::aggregate::Aggregate;
use crate::plan::expr::{Expr, Var};
use crate::plan::gra::{Kept, Op, SortAndTop, SortKey};

struct Item {
    name: String,
    var: Var,
    expr: Expr,
    span: Span,
    aggregating: bool,
}

/// What ORDER BY and WHERE can see when DISTINCT or an aggregate has merged rows.
struct Merged {
    /// The expressions whose values are columns.
    columns: HashMap<Expr, Var>,
    /// The same, for the only keys that may stand inside an expression that aggregates.
    simple_columns: HashMap<Expr, Var>,
    available: HashSet<Var>,
    aggregates: Vec<(Var, Aggregate)>,
}

impl Merged {
    fn aggregates_in(&self, expr: &Expr) -> bool {
        self.aggregates.iter().any(|aggregate| expr.uses(aggregate.0))
    }

    /// Rewrites an expression over the merged row. Returns a variable that it needs and the row lacks.
    #[allow(clippy::mutable_key_type, reason = "a name caches its token, but hashes and compares by its text")]
    fn rewrite(&self, expr: &mut Expr) -> Option<Var> {
        let columns = if self.aggregates_in(expr) { &self.simple_columns } else { &self.columns };
        expr.rewrite(&mut |part| columns.get(part).copied().map(Expr::Var));
        expr.vars().into_iter().find(|var| !self.available.contains(var))
    }
}

/// A variable, or a chain of properties of one.
fn is_simple_key(expr: &Expr) -> bool {
    use crate::plan::expr::Operation::{Attribute, Field, Key};
    match expr {
        Expr::Apply(Attribute(_) | Field { .. } | Key(_), operands) => is_simple_key(&operands[0]),
        _ => expr.as_var().is_some(),
    }
}

fn push_projection<'i>(ops: &mut Vec<Op>, items: impl Iterator<Item = &'i Item>) {
    let computed = items.filter(|item| item.expr != Expr::Var(item.var));
    ops.push(Op::Projection(computed.map(|item| (item.var, item.expr.clone())).collect()));
    ops.pop_if(|op| matches!(op, Op::Projection(items) if items.is_empty()));
}

impl Binder<'_> {
    pub(super) fn with_clause(
        &mut self,
        projection: &Projection,
        filter: Option<&ast::Expr>,
        ops: &mut Vec<Op>,
    ) -> Result<()> {
        self.check_aliases(projection, "WITH")?;
        self.project(projection, filter, ops).map(drop)
    }

    pub(super) fn return_clause(
        &mut self,
        projection: &Projection,
        position: Position,
        span: Span,
        ops: &mut Vec<Op>,
    ) -> Result<Columns> {
        if position == Position::Subquery {
            self.check_aliases(projection, "CALL { RETURN … }")?;
        }
        if projection.star && self.scope.visible.is_empty() && position != Position::Expression {
            return Err(self.error(span, "RETURN * is not allowed when there are no variables in scope"));
        }
        self.project(projection, None, ops)
    }

    fn check_aliases(&self, projection: &Projection, clause: &str) -> Result<()> {
        let is_named = |expr: &ast::Expr| matches!(expr.kind, ExprKind::Variable(_) | ExprKind::MapProjection { .. });
        match projection.items.iter().find(|item| item.alias.is_none() && !is_named(&item.expr)) {
            Some(item) => Err(self.error(item.expr.span, format!("Expression in {clause} must be aliased (use AS)"))),
            None => Ok(()),
        }
    }

    pub(super) fn project(
        &mut self,
        projection: &Projection,
        filter: Option<&ast::Expr>,
        ops: &mut Vec<Op>,
    ) -> Result<Columns> {
        self.scope.narrowed.clear();
        self.aggregates = Some(Vec::new());
        let mut items = self.items(projection)?;
        let aggregates = self.aggregates.take().unwrap_or_default();
        let merged = if aggregates.is_empty() && !projection.distinct {
            None
        } else {
            Some(self.merge_rows(&mut items, aggregates, ops)?)
        };

        // ORDER BY and WHERE see the new names, and behind them the old.
        let columns: Columns = items.iter().map(|item| (item.name.clone(), item.var)).collect();
        let before = self.scope.visible.clone();
        self.scope.visible.extend(columns.iter().cloned());
        let (mut keys, mut key_columns) = (Vec::new(), Vec::new());
        for key in &projection.order_by {
            let expr =
                self.after_projection(&key.expr, projection, merged.as_ref(), &before, |b, e| Ok(b.expr(e)?.0))?;
            let var = expr.as_var().unwrap_or_else(|| self.variables.add("", Type::ANY));
            key_columns.extend(expr.as_var().is_none().then_some((var, expr)));
            keys.push(SortKey { var, descending: key.descending });
        }
        let mut conjuncts = Vec::new();
        if let Some(filter) = filter {
            let condition = self.after_projection(filter, projection, merged.as_ref(), &before, Self::condition)?;
            condition.push_conjuncts(&mut conjuncts);
        }
        self.scope.visible = columns.iter().cloned().collect();

        let skip = projection.skip.as_deref().map(|count| self.row_count(count, "SKIP")).transpose()?;
        let limit = projection.limit.as_deref().map(|count| self.row_count(count, "LIMIT")).transpose()?;
        // What the sort does not need is computed only for the rows that survive the limit.
        let mut sorted_on: HashSet<Var> = keys.iter().map(|key| key.var).collect();
        sorted_on.extend(key_columns.iter().flat_map(|column| column.1.vars()));
        let is_late = |item: &&Item| limit.is_some() && !sorted_on.contains(&item.var);
        let pending = items.iter().filter(|item| merged.is_none() || item.aggregating);
        let (late, early): (Vec<&Item>, Vec<&Item>) = pending.partition(is_late);
        push_projection(ops, early.into_iter());
        if projection.distinct && merged.as_ref().is_some_and(|merged| merged.aggregates.is_empty()) {
            ops.push(Op::Distinct(distinct_vars(items.iter())));
        }
        ops.extend((!key_columns.is_empty()).then_some(Op::Projection(key_columns)));
        if !keys.is_empty() || skip.is_some() || limit.is_some() {
            ops.push(Op::SortAndTop(SortAndTop { keys, skip, limit, kept: Kept::default() }));
        }
        push_projection(ops, late.into_iter());
        push_filter(ops, conjuncts);
        Ok(columns)
    }

    fn items(&mut self, projection: &Projection) -> Result<Vec<Item>> {
        let mut items = Vec::new();
        let mut names = HashSet::default();
        for item in &projection.items {
            let (expr, kind) = self.expr(&item.expr)?;
            let name = match (&item.alias, &item.expr.kind) {
                (None, ExprKind::MapProjection { variable, .. }) => variable.text.clone(),
                _ => item.column.clone(),
            };
            if !names.insert(name.clone()) {
                return Err(self.error(item.expr.span, "Multiple result columns with the same name are not supported"));
            }
            let aggregating = self.aggregates.iter().flatten().any(|aggregate| expr.uses(aggregate.0));
            let var = expr.as_var().unwrap_or_else(|| self.variables.add("", kind));
            self.variables.name_if_anonymous(var, &name);
            items.push(Item { name, var, expr, span: item.expr.span, aggregating });
        }
        if projection.star {
            let mut carried: Vec<(&String, &Var)> =
                self.scope.visible.iter().filter(|(name, _)| !names.contains(*name)).collect();
            carried.sort();
            let carried = carried.into_iter().map(|(name, &var)| Item {
                name: name.clone(),
                var,
                expr: Expr::Var(var),
                span: Span::default(),
                aggregating: false,
            });
            items.splice(0..0, carried);
        }
        Ok(items)
    }

    /// Computes the keys and, if there are aggregates, groups by them.
    fn merge_rows(
        &mut self,
        items: &mut [Item],
        aggregates: Vec<(Var, Aggregate)>,
        ops: &mut Vec<Op>,
    ) -> Result<Merged> {
        let keys = || items.iter().filter(|item| !item.aggregating);
        push_projection(ops, keys());
        if !aggregates.is_empty() {
            super::unrelated::push_grouping(ops, distinct_vars(keys()), aggregates.clone());
        }
        let column = |item: &Item| (item.expr.clone(), item.var);
        let imports = self.scope.lasting.values().copied();
        let merged = Merged {
            columns: keys().map(column).collect(),
            simple_columns: keys().filter(|item| is_simple_key(&item.expr)).map(column).collect(),
            available: items
                .iter()
                .map(|item| item.var)
                .chain(aggregates.iter().map(|item| item.0))
                .chain(imports)
                .collect(),
            aggregates,
        };
        for item in items.iter_mut().filter(|item| item.aggregating) {
            if let Some(var) = merged.rewrite(&mut item.expr) {
                let name = self.variables.name(var);
                let message = format!(
                    "Aggregation column contains implicit grouping expressions: `{name}` is not a grouping key. \
                     Compute that part in a WITH before, or return it as a column of its own"
                );
                return Err(self.error(item.span, message));
            }
        }
        Ok(merged)
    }

    /// Binds an ORDER BY key or a WHERE. `before` is the scope that the projection itself saw.
    fn after_projection(
        &mut self,
        expr: &ast::Expr,
        projection: &Projection,
        merged: Option<&Merged>,
        before: &indexmap::IndexMap<String, Var>,
        bind: impl Fn(&mut Self, &ast::Expr) -> Result<Expr>,
    ) -> Result<Expr> {
        // The very text of an item stands for it, unless it is a name that the projection has given a new meaning.
        let source = |expr: &ast::Expr| &self.text[expr.span.start..expr.span.end];
        let repeated = projection.items.iter().find(|item| source(&item.expr) == source(expr));
        if let Some(item) =
            repeated.filter(|_| !matches!(&expr.kind, ExprKind::Variable(name) if before.contains_key(name)))
            && self.scope.visible.contains_key(&item.column)
        {
            return bind(self, &ast::Expr { kind: ExprKind::Variable(item.column.clone()), span: expr.span });
        }
        let Some(merged) = merged else { return bind(self, expr) };
        self.aggregates = (!merged.aggregates.is_empty()).then(|| merged.aggregates.clone());
        let mut bound = bind(self, expr)?;
        if self.aggregates.take().is_some_and(|aggregates| aggregates.len() > merged.aggregates.len()) {
            return Err(self
                .error(expr.span, "An aggregate can be used here only if the WITH or RETURN before also computes it"));
        }
        match merged.rewrite(&mut bound) {
            None => Ok(bound),
            Some(var) => {
                let name = self.variables.name(var);
                let message = format!(
                    "In a WITH/RETURN with DISTINCT or an aggregation, it is not possible to access variables \
                     declared before the WITH/RETURN: {name}"
                );
                Err(self.error(expr.span, message))
            }
        }
    }

    pub(super) fn without_variables(&mut self, written: &ast::Expr, place: &str) -> Result<(Expr, Type)> {
        let (expr, kind) = self.expr(written)?;
        if !expr.vars().is_empty() || expr.has_subquery() {
            return Err(
                self.error(written.span, format!("It is not allowed to refer to variables or the graph in {place}"))
            );
        }
        Ok((expr, kind))
    }

    /// A number of rows: an expression over no variable.
    pub(super) fn row_count(&mut self, count: &ast::Expr, clause: &str) -> Result<Expr> {
        let (expr, kind) = self.without_variables(count, clause)?;
        self.check_type(kind, Type::NUMBER, count.span)?;
        if let Expr::Literal(value) = &expr {
            row_count(value, clause).map_err(|error| self.error(count.span, error.message()))?;
        }
        Ok(expr)
    }
}

fn distinct_vars<'i>(items: impl Iterator<Item = &'i Item>) -> Vec<Var> {
    items.map(|item| item.var).collect::<indexmap::IndexSet<Var>>().into_iter().collect()
}
