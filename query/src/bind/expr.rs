//! Binds expressions, and works out their types.

use std::sync::Arc;

use retegraph_storage::{Code, Name, Reason, Result, Text, Value};
use retegraph_syntax::Span;
use retegraph_syntax::ast::{self, BinaryOp, ExprKind, LabelExpr, LabelName, MapProjectionItem, UnaryOp};

use super::{Binder, normal_form};
use crate::Type;
use crate::functions::operators;
use crate::plan::expr::{Attribute, Expr, Operation, Var};

pub(super) type Typed = (Expr, Type);

const WITH_FIELDS: Type = Type::MAP.or(Type::ELEMENT).or(Type::INSTANT).or(Type::DURATION).or(Type::POINT);

/// A property is null where it is missing, and null serves as anything. So only the run can tell that one is wrong.
pub(super) fn may_serve_as(found: Type, expected: Type) -> bool {
    found.may_be(expected) || Type::STORABLE.is(found)
}

fn literal(value: impl Into<Value>) -> Result<Typed> {
    let value = value.into();
    Ok((Expr::Literal(value.clone()), Type::of(&value)))
}

/// The values of expressions that are all literals.
fn literal_values(exprs: &[Expr]) -> Option<Vec<Value>> {
    exprs.iter().map(|expr| if let Expr::Literal(value) = expr { Some(value.clone()) } else { None }).collect()
}

impl Binder<'_> {
    pub(super) fn expr(&mut self, expr: &ast::Expr) -> Result<Typed> {
        self.pay_for_step()?;
        let span = expr.span;
        match &expr.kind {
            ExprKind::Null => literal(Value::Null),
            ExprKind::Boolean(bool) => literal(*bool),
            ExprKind::Integer(int) => literal(*int),
            ExprKind::Float(float) => literal(*float),
            ExprKind::String(text) => literal(text.as_str()),
            ExprKind::Parameter(name) => Ok(self.parameter(name)),
            ExprKind::Variable(name) => self.variable(name, span),
            ExprKind::List(items) => self.list(items),
            ExprKind::Map(entries) => self.map(entries),
            ExprKind::MapProjection { variable, items } => self.map_projection(variable, items),
            ExprKind::Property(subject, key) => self.expr(subject).and_then(|subject| self.field(subject, key, span)),
            ExprKind::Subscript(container, position) => self.subscript(container, position),
            ExprKind::Slice { list, from, to } => self.slice(list, from.as_deref(), to.as_deref()),
            ExprKind::Unary(op @ (UnaryOp::Plus | UnaryOp::Minus), operand) => self.sign(*op, operand),
            ExprKind::Binary(op, left, right) => self.binary(*op, left, right, span),
            ExprKind::Case { operand, branches, default } => {
                self.case(operand.as_deref(), branches, default.as_deref())
            }
            ExprKind::CaseOperand => Ok(self.case_operand.clone().unwrap_or((Expr::NULL, Type::NULL))),
            ExprKind::Call { name, distinct, args } => self.function_call(name, *distinct, args, span),
            ExprKind::CountStar => self.count_rows(span),
            ExprKind::ListComprehension { variable, list, filter, map } => {
                self.comprehension(variable, list, filter.as_deref(), map.as_deref())
            }
            ExprKind::Reduce { accumulator, initial, variable, list, step } => {
                self.reduce(accumulator, initial, variable, list, step)
            }
            ExprKind::PatternComprehension { pattern, filter, map } => {
                self.pattern_comprehension(pattern, filter.as_deref(), map)
            }
            ExprKind::ShortestPath(pattern) => self.shortest_path(pattern),
            ExprKind::Subquery(kind, query) => self.subquery_expr(*kind, query, span),
            ExprKind::Pattern(_) => Err(self.error(
                span,
                "A pattern can only test for existence, where a boolean is expected. \
                 Use COUNT {…} to count its matches, or a pattern comprehension to list them",
            )),
            _ => Ok((self.predicate(expr)?, Type::BOOLEAN)),
        }
    }

    /// An expression that must have a type. One that only may have it gets a check at run time.
    pub(super) fn expect(&mut self, expr: &ast::Expr, expected: Type) -> Result<Typed> {
        let typed = self.expr(expr)?;
        self.coerce(typed, expected, expr.span)
    }

    pub(super) fn coerce(&self, (expr, found): Typed, expected: Type, span: Span) -> Result<Typed> {
        self.check_type(found, expected, span)?;
        if found.is(expected) {
            return Ok((expr, found));
        }
        let kind = if expected == Type::LIST { operators::appended(found).list() } else { expected };
        Ok((Operation::Cast(expected).of([expr]), kind))
    }

    pub(super) fn check_type(&self, found: Type, expected: Type, span: Span) -> Result<()> {
        if may_serve_as(found, expected) {
            return Ok(());
        }
        Err(self
            .error(span, format!("Type mismatch: expected {expected} but was {found}"))
            .because(Reason::TypeMismatch))
    }

    /// An expression whose value is true, false or null.
    pub(super) fn condition(&mut self, expr: &ast::Expr) -> Result<Expr> {
        match &expr.kind {
            ExprKind::Pattern(pattern) => self.pattern_predicate(pattern),
            _ => Ok(self.expect(expr, Type::BOOLEAN)?.0),
        }
    }

    /// The kinds of expression that are boolean by their form.
    fn predicate(&mut self, expr: &ast::Expr) -> Result<Expr> {
        let mut connect = |operation, operands: &[ast::Expr]| {
            Ok(Expr::Apply(operation, operands.iter().map(|operand| self.condition(operand)).collect::<Result<_>>()?))
        };
        match &expr.kind {
            ExprKind::And(operands) => connect(Operation::And, operands),
            ExprKind::Or(operands) => connect(Operation::Or, operands),
            ExprKind::Xor(operands) => connect(Operation::Xor, operands),
            ExprKind::Unary(UnaryOp::Not, operand) => Ok(self.condition(operand)?.negated()),
            ExprKind::Unary(op, operand) => Ok(Operation::Unary(*op).of([self.expr(operand)?.0])),
            ExprKind::IsTyped(operand, kind) => {
                Ok(Operation::IsTyped(Arc::new(kind.clone())).of([self.expr(operand)?.0]))
            }
            ExprKind::IsNormalized(operand, form) => Ok(Operation::IsNormalized(*form).of([self.expr(operand)?.0])),
            ExprKind::HasLabels(subject, labels) => {
                let subject = self.expect(subject, Type::ELEMENT)?;
                self.remark_on_labels(labels, subject.1);
                self.with_shared(subject, |binder, subject| Ok((binder.label_test(&subject.0, labels)?, Type::BOOLEAN)))
                    .map(|test| test.0)
            }
            ExprKind::Comparison(first, steps) => {
                let first = self.expr(first)?.0;
                self.comparison_chain(first, steps)
            }
            ExprKind::Quantified { quantifier, variable, list, predicate } => {
                let (list, kind) = self.expect(list, Type::LIST)?;
                let (item, predicate) = self.with_local(variable, kind.item(), |binder| binder.condition(predicate))?;
                Ok(normal_form::quantified(*quantifier, item, list, predicate))
            }
            _ => Err(self.error(expr.span, "Expected a boolean expression")),
        }
    }

    /// `a < b < c` is `a < b AND b < c`.
    fn comparison_chain(&mut self, mut left: Expr, steps: &[(ast::ComparisonOp, ast::Expr)]) -> Result<Expr> {
        const MAX_REPEATED_NODES: usize = 1000;
        let mut tests = Vec::new();
        for (position, (op, operand)) in steps.iter().enumerate() {
            let right = self.expr(operand)?.0;
            let mut next = Expr::NULL;
            if position + 1 < steps.len() {
                let mut size = 0;
                right.walk(&mut |_| size += 1);
                if size > MAX_REPEATED_NODES {
                    return Err(
                        self.error(operand.span, "This operand is too complex for the middle of a chained comparison")
                    );
                }
                next = right.clone();
            }
            tests.push(Operation::Compare(*op).of([std::mem::replace(&mut left, next), right]));
        }
        Ok(if tests.len() == 1 { tests.remove(0) } else { Expr::Apply(Operation::And, tests) })
    }

    /// Lets `body` use a value many times while it is evaluated, and stored in the plan, only once.
    fn with_shared(&mut self, value: Typed, body: impl FnOnce(&mut Self, Typed) -> Result<Typed>) -> Result<Typed> {
        if value.0.operands().is_empty() || value.0.as_attribute().is_some() {
            return body(self, value);
        }
        let var = self.variables.add("", value.1);
        let (body, kind) = body(self, (Expr::Local(var), value.1))?;
        Ok((Operation::Let(var).of([value.0, body]), kind))
    }

    pub(super) fn label_test(&mut self, element: &Expr, labels: &LabelExpr) -> Result<Expr> {
        let mut connect = |operation, parts: &[LabelExpr]| {
            Ok(Expr::Apply(operation, parts.iter().map(|part| self.label_test(element, part)).collect::<Result<_>>()?))
        };
        let all_labels = || element.clone().attribute(Attribute::Labels);
        match labels {
            LabelExpr::And(parts) => connect(Operation::And, parts),
            LabelExpr::Or(parts) => connect(Operation::Or, parts),
            LabelExpr::Not(part) => Ok(self.label_test(element, part)?.negated()),
            LabelExpr::Wildcard => Ok(Expr::equal(all_labels(), Expr::Literal(Vec::new().into())).negated()),
            LabelExpr::Name(LabelName::Static(name)) => {
                Ok(element.clone().attribute(Attribute::HasLabel(Name::new(name.text.as_str()))))
            }
            LabelExpr::Name(LabelName::Dynamic(names)) | LabelExpr::DynamicAny(names) => {
                let names = self.expect(names, Type::STRING.or(Type::LIST))?.0;
                Ok(Operation::HasLabels { any: matches!(labels, LabelExpr::DynamicAny(_)) }.of([all_labels(), names]))
            }
        }
    }

    pub(super) fn parameter(&mut self, name: &str) -> Typed {
        self.parameters.insert(name.into());
        (Expr::Parameter(name.into()), Type::ANY)
    }

    pub(super) fn variable(&self, name: &str, span: Span) -> Result<Typed> {
        if let Some(&(_, var)) = self.locals.iter().rfind(|local| local.0 == name) {
            return Ok((Expr::Local(var), self.variables.kind(var)));
        }
        let var = self.scope.find(name).ok_or_else(|| {
            self.error(span, format!("Variable `{name}` not defined")).because(Reason::UndefinedVariable)
        })?;
        Ok((Expr::Var(var), self.variables.kind(var)))
    }

    /// Binds the body of a comprehension, in which no aggregate may stand.
    fn with_local<T>(
        &mut self,
        name: &ast::Name,
        kind: Type,
        body: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<(Var, T)> {
        let var = self.variables.add(name.text.as_str(), kind);
        self.locals.push((name.text.clone(), var));
        let aggregates = self.aggregates.take();
        let body = body(self)?;
        self.aggregates = aggregates;
        self.locals.pop();
        Ok((var, body))
    }

    /// The expressions, and the union of their types.
    pub(super) fn exprs<'e>(&mut self, exprs: impl IntoIterator<Item = &'e ast::Expr>) -> Result<(Vec<Expr>, Type)> {
        exprs.into_iter().try_fold((Vec::new(), Type::NULL), |(mut all, kinds), expr| {
            let (expr, kind) = self.expr(expr)?;
            all.push(expr);
            Ok((all, kinds.or(kind)))
        })
    }

    fn list(&mut self, items: &[ast::Expr]) -> Result<Typed> {
        let (items, kind) = self.exprs(items)?;
        let constant = literal_values(&items).map(|values| Expr::Literal(values.into()));
        Ok((constant.unwrap_or(Expr::Apply(Operation::List, items)), kind.list()))
    }

    fn map(&mut self, entries: &[(String, ast::Expr)]) -> Result<Typed> {
        let keys: Vec<Text> = entries.iter().map(|entry| entry.0.as_str().into()).collect();
        let (values, _) = self.exprs(entries.iter().map(|entry| &entry.1))?;
        match literal_values(&values) {
            Some(values) => literal(Value::Map(keys.into_iter().zip(values).collect())),
            None => Ok((Expr::Apply(Operation::Map(keys), values), Type::MAP)),
        }
    }

    fn map_projection(&mut self, variable: &ast::Name, items: &[MapProjectionItem]) -> Result<Typed> {
        let subject = self.variable(&variable.text, variable.span)?;
        let subject = self.coerce(subject, Type::MAP.or(Type::ELEMENT), variable.span)?;
        let (mut keys, mut values) = (Vec::new(), Vec::new());
        for item in items {
            let (key, value) = match item {
                MapProjectionItem::AllProperties => continue,
                MapProjectionItem::Property(key) => (key, self.field(subject.clone(), key, variable.span)?),
                MapProjectionItem::Entry(key, value) => (key, self.expr(value)?),
            };
            keys.push(key.as_str().into());
            values.push(value.0);
        }
        let mut map = Expr::Apply(Operation::Map(keys), values);
        if items.contains(&MapProjectionItem::AllProperties) {
            map = Operation::Extend.of([properties_of(subject.clone()), map]);
        }
        Ok((Operation::Case.of([Operation::Unary(UnaryOp::IsNotNull).of([subject.0]), map, Expr::NULL]), Type::MAP))
    }

    fn field(&mut self, (subject, kind): Typed, key: &str, span: Span) -> Result<Typed> {
        if !kind.may_be(WITH_FIELDS) {
            let code = if kind == Type::PATH { Code::SyntaxError } else { Code::TypeError };
            return Err(self.error_with_code(
                code,
                span,
                format!("Type mismatch: expected {WITH_FIELDS} but was {kind}"),
            ));
        }
        Ok(if kind.is(Type::MAP) {
            (Operation::Key(key.into()).of([subject]), Type::ANY)
        } else if kind.is(Type::ELEMENT) {
            self.remark_on_key(key, span);
            (subject.attribute(Attribute::Property(Name::new(key))), Type::STORABLE)
        } else {
            let result = if kind.overlaps(Type::MAP) { Type::ANY } else { Type::STORABLE };
            (
                Operation::Field { key: Name::new(key), maybe_element: kind.overlaps(Type::ELEMENT) }.of([subject]),
                result,
            )
        })
    }

    fn subscript(&mut self, container: &ast::Expr, position: &ast::Expr) -> Result<Typed> {
        let ((container_expr, kind), (position, position_kind)) = (self.expr(container)?, self.expr(position)?);
        if let (Expr::Literal(Value::String(key)), true) = (&position, kind.is(Type::ELEMENT)) {
            return self.field((container_expr, kind), key, container.span);
        }
        let maybe_element = kind.overlaps(Type::ELEMENT) && position_kind.overlaps(Type::STRING);
        let result = match () {
            () if kind.overlaps(Type::MAP) => Type::ANY,
            () if maybe_element => kind.item().or(Type::STORABLE),
            () => kind.item(),
        };
        Ok((Operation::Subscript { maybe_element }.of([container_expr, position]), result))
    }

    fn slice(&mut self, list: &ast::Expr, from: Option<&ast::Expr>, to: Option<&ast::Expr>) -> Result<Typed> {
        let (list, kind) = self.expect(list, Type::LIST)?;
        let mut bound =
            |bound: Option<&ast::Expr>, default: i64| bound.map_or(literal(default), |bound| self.expr(bound));
        Ok((Operation::Slice.of([list, bound(from, 0)?.0, bound(to, i64::MAX)?.0]), kind))
    }

    fn sign(&mut self, op: UnaryOp, operand: &ast::Expr) -> Result<Typed> {
        let (expr, kind) = self.expr(operand)?;
        self.check_type(kind, Type::NUMBER.or(Type::DURATION), operand.span)?;
        Ok((Operation::Unary(op).of([expr]), kind))
    }

    fn binary(&mut self, op: BinaryOp, left: &ast::Expr, right: &ast::Expr, span: Span) -> Result<Typed> {
        let (left, left_kind) = self.expr(left)?;
        let (right, right_kind) = if op == BinaryOp::In { self.expect(right, Type::LIST)? } else { self.expr(right)? };
        let kind = operators::binary_type(op, left_kind, right_kind).ok_or_else(|| {
            self.error(span, format!("Type mismatch: this operator does not take {left_kind} and {right_kind}"))
                .because(Reason::TypeMismatch)
        })?;
        Ok((
            if op == BinaryOp::In {
                normal_form::membership(left, right)
            } else {
                Operation::Binary(op).of([left, right])
            },
            kind,
        ))
    }

    fn case(
        &mut self,
        operand: Option<&ast::Expr>,
        branches: &[(ast::Expr, ast::Expr)],
        default: Option<&ast::Expr>,
    ) -> Result<Typed> {
        let operand = operand.map_or(literal(Value::Null), |operand| self.expr(operand))?;
        self.with_shared(operand, |binder, operand| {
            let (mut operands, mut kinds) = (Vec::new(), Type::NULL);
            for (condition, result) in branches {
                let outer = binder.case_operand.replace(operand.clone());
                operands.push(binder.condition(condition)?);
                binder.case_operand = outer;
                let (result, kind) = binder.expr(result)?;
                operands.push(result);
                kinds = kinds.or(kind);
            }
            let (default, kind) = default.map_or(literal(Value::Null), |default| binder.expr(default))?;
            operands.push(default);
            Ok((Expr::Apply(Operation::Case, operands), kinds.or(kind)))
        })
    }

    fn comprehension(
        &mut self,
        variable: &ast::Name,
        list: &ast::Expr,
        filter: Option<&ast::Expr>,
        map: Option<&ast::Expr>,
    ) -> Result<Typed> {
        let (list, kind) = self.expect(list, Type::LIST)?;
        let (item, (filter, (map, kind))) = self.with_local(variable, kind.item(), |binder| {
            let filter = filter.map_or(Ok(Expr::TRUE), |filter| binder.condition(filter))?;
            let item = binder.variable(&variable.text, variable.span);
            Ok((filter, map.map_or(item, |map| binder.expr(map))?))
        })?;
        Ok((Operation::Comprehension(item).of([list, filter, map]), kind.list()))
    }

    fn reduce(
        &mut self,
        accumulator: &ast::Name,
        initial: &ast::Expr,
        variable: &ast::Name,
        list: &ast::Expr,
        step: &ast::Expr,
    ) -> Result<Typed> {
        let ((initial, initial_kind), (list, kind)) = (self.expr(initial)?, self.expect(list, Type::LIST)?);
        let (accumulator, (item, (step, step_kind))) = self.with_local(accumulator, Type::ANY, |binder| {
            binder.with_local(variable, kind.item(), |binder| binder.expr(step))
        })?;
        Ok((Operation::Reduce { accumulator, item }.of([initial, list, step]), initial_kind.or(step_kind)))
    }
}

/// The properties of a map or an element.
pub(super) fn properties_of((subject, kind): Typed) -> Expr {
    if kind.is(Type::MAP) { subject } else { subject.attribute(Attribute::Properties) }
}
