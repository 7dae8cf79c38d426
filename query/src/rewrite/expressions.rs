//! Whether an expression of the view has the value of one of the query, given that the view's does not fail.
//!
//! The binder knows a literal's type and not a parameter's. So where the query has a literal, the view may have a check
//! more or a more general operation, and the query a list that is folded into one value.

use retegraph_storage::{Text, Value};
use retegraph_syntax::ast::{BinaryOp, ComparisonOp};

use super::matcher::{Leeway, Matcher, require};
use super::outline::{Outline, size_of_expr};
use crate::Type;
use crate::functions::Volatility;
use crate::plan::expr::{Attribute, Expr, Operation, Var};
use crate::plan::gra::{Subquery, measured};

/// Comparing or copying so much of a literal is one step.
const BYTES_PER_STEP: usize = 256;

impl Matcher<'_> {
    pub fn same(&mut self, view: &Expr, query: &Expr) -> Option<()> {
        self.descend(|matcher| match (view, query) {
            (Expr::Var(view), Expr::Var(query)) => matcher.same_variables(*view, *query),
            _ => matcher.same_values(view, query),
        })
    }

    pub fn same_variables(&mut self, view: Var, query: Var) -> Option<()> {
        if self.pairs.contains(&(view, query)) {
            return Some(());
        }
        self.same_values(&Expr::Var(view), &Expr::Var(query))?;
        // That keeps the work linear where each variable uses the one before it twice. But what is equal inside an
        // optional plan need not be so after it.
        if self.entered.is_empty() {
            self.pairs.insert((view, query));
        }
        Some(())
    }

    fn same_values(&mut self, view: &Expr, query: &Expr) -> Option<()> {
        let own = view.as_var().and_then(|var| self.view.definition(var, &self.entered));
        let other = query.as_var().and_then(|var| self.query.definition(var, &self.entered));
        // An alias first, so that two variables meet as such.
        match (own, other) {
            (_, Some(alias @ Expr::Var(_))) | (None, Some(alias)) => return self.same(view, alias),
            (Some(definition), _) => return self.same(definition, query),
            (None, None) => {}
        }
        if let Some(paths) = self.measured_edge(self.view, view).zip(self.measured_edge(self.query, query))
            && self.paths.contains(&paths)
        {
            return Some(());
        }
        match (view, query) {
            (Expr::Parameter(name), _) => self.give_argument(name, query),
            (Expr::Literal(own), Expr::Literal(other)) => {
                self.spend(own.size_in_bytes().min(other.size_in_bytes()) / BYTES_PER_STEP)?;
                require(own == other)
            }
            (Expr::Literal(_), _) => self.add_condition(view.clone(), query),
            (Expr::Local(own), Expr::Local(other)) => {
                let innermost = self.locals.iter().rfind(|pair| pair.0 == *own || pair.1 == *other);
                require(innermost == Some(&(*own, *other)))
            }
            (Expr::Apply(Operation::Cast(_), checked), _) if !is_cast(query) => self.same(&checked[0], query),
            (Expr::Apply(operation, operands), Expr::Literal(value)) => self.same_as_folded(operation, operands, value),
            (Expr::Apply(own, operands), Expr::Apply(other, others)) => {
                self.same_operations(own, operands, other, others)
            }
            _ => None,
        }
    }

    /// The repeated edge whose length the expression is.
    fn measured_edge(&self, outline: &Outline, expr: &Expr) -> Option<Var> {
        if let Expr::Var(var) = expr {
            return outline.holds_length(*var).then_some(*var);
        }
        let path = measured(expr)?.as_var()?;
        match outline.definition(path, &self.entered) {
            Some(Expr::Apply(Operation::Path, parts)) if parts.len() == 3 => parts[1].as_var(),
            _ => Some(path),
        }
    }

    fn give_argument(&mut self, parameter: &Text, query: &Expr) -> Option<()> {
        self.spend(self.findings.arguments.len() / 16)?;
        if let Some((_, earlier)) = self.findings.arguments.iter().find(|argument| argument.0 == *parameter) {
            return self.add_condition(earlier.clone(), query);
        }
        require(self.findings.leeway != Leeway::Nothing)?;
        let argument = self.constant(query)?;
        self.findings.arguments.push((parameter.clone(), argument));
        Some(())
    }

    /// Demands that the query's expression has the value of a constant.
    fn add_condition(&mut self, constant: Expr, query: &Expr) -> Option<()> {
        self.pass_over((1 + self.findings.conditions.len()) * size_of_expr(&constant))?;
        let condition = (constant, self.constant(query)?);
        if condition.0 == condition.1 || self.findings.conditions.contains(&condition) {
            return Some(());
        }
        let is_open = |expr: &Expr| expr.any(&|part| matches!(part, Expr::Parameter(_)));
        require(is_open(&condition.0) || is_open(&condition.1))?;
        self.findings.wants_conditions = true;
        require(self.findings.leeway == Leeway::ArgumentsAndConditions)?;
        self.findings.conditions.push(condition);
        Some(())
    }

    /// The query's expression without variables, if the parameters alone decide its value.
    pub fn constant(&mut self, query: &Expr) -> Option<Expr> {
        self.descend(|matcher| match query {
            Expr::Literal(value) => matcher.spend(value.size_in_bytes() / BYTES_PER_STEP).map(|()| query.clone()),
            Expr::Parameter(_) => Some(query.clone()),
            Expr::Var(var) => matcher.constant(matcher.query.definition(*var, &matcher.entered)?),
            Expr::Local(_) => None,
            Expr::Apply(operation, operands) => {
                require(is_stable(operation, operands) && !matches!(operation, Operation::Attribute(_)))?;
                let operands = operands.iter().map(|operand| matcher.constant(operand)).collect::<Option<_>>()?;
                Some(Expr::Apply(operation.clone(), operands))
            }
        })
    }

    fn same_as_folded(&mut self, operation: &Operation, operands: &[Expr], value: &Value) -> Option<()> {
        let values: Vec<&Value> = match (operation, value) {
            (Operation::List, Value::List(items)) if items.len() == operands.len() => items.iter().collect(),
            // With as many entries, no key stands twice.
            (Operation::Map(keys), Value::Map(map)) if map.len() == keys.len() => {
                self.spend(keys.len() * keys.len() / 16)?;
                require(map.iter().all(|entry| keys.contains(&entry.0)))?;
                keys.iter().map(|key| map.get(key)).collect::<Option<_>>()?
            }
            _ => return None,
        };
        operands.iter().zip(values).try_for_each(|(operand, value)| self.same(operand, &Expr::Literal(value.clone())))
    }

    fn same_operations(&mut self, own: &Operation, view: &[Expr], other: &Operation, query: &[Expr]) -> Option<()> {
        use Operation::*;
        let text = |text: &Text| Expr::Literal(text.clone().into());
        let is_copied_or_tested =
            matches!(own, And | Or) || std::mem::discriminant(own) != std::mem::discriminant(other);
        if is_copied_or_tested {
            self.pass_over(query.iter().map(size_of_expr).sum())?;
        }
        match (own, other) {
            (Compare(own), Compare(other)) => self.same_comparisons(*own, view, *other, query),
            // `x = $p` and `x IN [1]`
            (Compare(ComparisonOp::Equal), Binary(BinaryOp::In)) => {
                let Expr::Literal(Value::List(items)) = &query[1] else { return None };
                let [item] = &items[..] else { return None };
                let sides = [query[0].clone(), Expr::Literal(item.clone())];
                self.same_comparisons(ComparisonOp::Equal, view, ComparisonOp::Equal, &sides)
            }
            // `$p IN labels(n)` and `n:A`
            (Binary(BinaryOp::In), Attribute(self::Attribute::HasLabel(label))) => {
                self.same(&view[1], &query[0].clone().attribute(self::Attribute::Labels))?;
                self.same(&view[0], &text(label.text()))
            }
            // `n[$p]` and `n.key`
            (Subscript { .. }, Attribute(self::Attribute::Property(key))) => {
                self.same_lists(view, &[query[0].clone(), text(key.text())])
            }
            (Field { key, .. }, Field { key: other, .. } | Attribute(self::Attribute::Property(other))) => {
                require(key == other).and_then(|()| self.same_lists(view, query))
            }
            (Field { key, .. }, Key(other)) => require(key.text() == other).and_then(|()| self.same_lists(view, query)),
            (Subscript { .. }, Subscript { .. }) => self.same_lists(view, query),
            (Call { function, .. }, Call { function: other, .. }) => {
                require(function == other).and_then(|()| self.same_lists(view, query))
            }
            // Their order decides only which operands are evaluated.
            (And, And) | (Or, Or) if !query.iter().any(Expr::can_fail) => {
                self.search(|matcher| matcher.same_sets(view, query))
            }
            (Let(own), Let(other)) | (Comprehension(own), Comprehension(other)) => {
                self.same_with_locals(&[(*own, *other)], 1, view, query)
            }
            (Quantified(quantifier, own), Quantified(same, other)) if quantifier == same => {
                self.same_with_locals(&[(*own, *other)], 1, view, query)
            }
            (Reduce { accumulator, item }, Reduce { accumulator: other, item: other_item }) => {
                self.same_with_locals(&[(*accumulator, *other), (*item, *other_item)], 2, view, query)
            }
            (Subquery(own), Subquery(other)) => self.search(|matcher| matcher.same_subqueries(own, view, other, query)),
            _ => require(own == other).and_then(|()| self.same_lists(view, query)),
        }
    }

    fn same_comparisons(
        &mut self,
        own: ComparisonOp,
        view: &[Expr],
        other: ComparisonOp,
        query: &[Expr],
    ) -> Option<()> {
        // Elsewhere an operand without a cast to a list is a list. Here it may be anything, and the cast would wrap it.
        let wraps = |expr: &Expr| matches!(expr, Expr::Apply(Operation::Cast(Type::LIST), _));
        require(view.iter().any(wraps) == query.iter().any(wraps))?;
        let found = self.find(2, 0, |matcher, first| {
            require(own == if first == 0 { other } else { mirrored(other) })?;
            matcher.same(&view[0], &query[first])?;
            matcher.same(&view[1], &query[1 - first])
        });
        found.map(drop)
    }

    pub fn same_lists(&mut self, view: &[Expr], query: &[Expr]) -> Option<()> {
        require(view.len() == query.len())?;
        view.iter().zip(query).try_for_each(|(own, other)| self.same(own, other))
    }

    /// In any order.
    pub fn same_sets(&mut self, view: &[Expr], query: &[Expr]) -> Option<()> {
        require(view.len() == query.len())?;
        self.assign(view.len(), query.len(), |matcher, own, other| matcher.same(&view[own], &query[other])).map(drop)
    }

    /// The operands from `first_inside` on see the locals.
    fn same_with_locals(
        &mut self,
        locals: &[(Var, Var)],
        first_inside: usize,
        view: &[Expr],
        query: &[Expr],
    ) -> Option<()> {
        self.same_lists(&view[..first_inside], &query[..first_inside])?;
        self.locals.extend(locals);
        let outcome = self.same_lists(&view[first_inside..], &query[first_inside..]);
        self.locals.truncate(self.locals.len() - locals.len());
        outcome
    }

    /// A subquery has a frame of its own, and so a matcher of its own, which knows only of the imports.
    fn same_subqueries(&mut self, view: &Subquery, values: &[Expr], query: &Subquery, others: &[Expr]) -> Option<()> {
        require(values.len() == others.len() && view.result.is_some() == query.result.is_some())?;
        let imports =
            self.assign(values.len(), others.len(), |it, own, other| it.same(&values[own], &others[other]))?;
        let outlines = [Outline::new(&view.plan), Outline::new(&query.plan)];
        self.pass_over(outlines[0].size + outlines[1].size)?;
        let mut inner = Matcher::new(&outlines[0], &outlines[1], self.findings);
        inner.pairs.extend(view.imports.iter().zip(imports).map(|(own, other)| (*own, query.imports[other])));
        inner.search(|inner| {
            inner.same_plans(&view.plan, &query.plan)?;
            view.result.zip(query.result).map_or(Some(()), |(own, other)| inner.same_variables(own, other))
        })
    }
}

fn is_cast(expr: &Expr) -> bool {
    matches!(expr, Expr::Apply(Operation::Cast(_), _))
}

/// Whether its operands decide its value on one graph.
pub fn is_stable(operation: &Operation, operands: &[Expr]) -> bool {
    match operation {
        Operation::Call { function, .. } => match function.volatility {
            Volatility::Stable => true,
            Volatility::ClockByDefault => operands.len() > function.required,
            Volatility::Clock | Volatility::Random => false,
        },
        _ => !matches!(operation, Operation::Subquery(_)),
    }
}

/// The comparison that says the same of the sides exchanged.
fn mirrored(op: ComparisonOp) -> ComparisonOp {
    use ComparisonOp::*;
    match op {
        Equal | NotEqual => op,
        Less => Greater,
        LessOrEqual => GreaterOrEqual,
        Greater => Less,
        GreaterOrEqual => LessOrEqual,
    }
}
