//! The clauses that take rows from elsewhere: FROM, CALL of a procedure, an algorithm, a view or a subquery, and SHOW.

use std::sync::Arc;

use retegraph_storage::{Code, Quoted, Reason, Result, Value};
use retegraph_syntax::Span;
use retegraph_syntax::ast::{self, Clause, ClauseKind, ExprKind, Imports, OnError, ProcedureCall, Yield, YieldItem};

use super::expr::Typed;
use super::function::{advice_on_unknown, total_call};
use super::{Binder, BoundQuery, Columns, Position, Purpose, Scope, Signature, push_all, push_eager};
use crate::Type;
use crate::eval::no_such_view_among;
use crate::plan::algorithm::Algorithm;
use crate::plan::expr::{Expr, Var};
use crate::plan::gra::{Column, InTransactions, JoinKind, Kept, Mention, MentionForm, Op, Plan, ViewScan};

const DEFAULT_BATCH_ROWS: i64 = 1000;

enum Callee {
    /// A view, or an algorithm over views.
    Table(Box<ViewScan>),
    /// With its arguments.
    Procedure(Vec<Expr>),
}

/// The view that `CALL view.name()` reads.
fn called_view(call: &ProcedureCall) -> Option<ast::Name> {
    let (namespace, name) = call.name.text.split_once('.')?;
    namespace.eq_ignore_ascii_case("view").then(|| ast::Name { text: name.into(), span: call.name.span })
}

impl Binder<'_> {
    pub(super) fn view_columns(&mut self, view: &ast::Name, form: MentionForm) -> Result<Arc<[Column]>> {
        if self.purpose != Purpose::OneShot {
            let [start, end] = [view.span.start, view.span.end].map(|offset| offset - self.start);
            self.mentions.insert(Mention { start, end, view: view.text.as_str().into(), form });
        }
        self.views.insert(view.text.as_str().into());
        self.schema.view_columns(&view.text).ok_or_else(|| {
            self.error_with_code(
                Code::ViewNotFound,
                view.span,
                no_such_view_among(&view.text, self.schema.view_names()).message(),
            )
        })
    }

    /// The position of each yielded column, and the name it gets. Without items, all columns keep their names.
    fn yielded(&self, columns: &[Column], items: Option<&[YieldItem]>, span: Span) -> Result<Vec<(usize, ast::Name)>> {
        let Some(items) = items else {
            return Ok(columns
                .iter()
                .map(|column| ast::Name { text: column.name.to_string(), span })
                .enumerate()
                .collect());
        };
        let locate = |item: &YieldItem| {
            let position = columns.iter().position(|column| column.name == item.column.text).ok_or_else(|| {
                let known = crate::plan::expr::Listed(columns.iter().map(|column| Quoted(&column.name)), ", ");
                self.error(
                    item.column.span,
                    format!("Unknown column {}. The columns are: {known}", Quoted(&item.column.text)),
                )
            })?;
            Ok((position, item.variable.clone()))
        };
        items.iter().map(locate).collect()
    }

    pub(super) fn read_view(
        &mut self,
        view: &ast::Name,
        key: Option<&ast::Expr>,
        yields: Option<&[YieldItem]>,
        ops: &mut Vec<Op>,
    ) -> Result<()> {
        let columns = self.view_columns(view, MentionForm::Name)?;
        let mut scan =
            ViewScan::new(view.text.as_str().into(), &columns, self.schema.view_labels(&view.text), Vec::new());
        scan.key = self.keyed_read(view, key)?;
        let mut repeated = Vec::new();
        for (position, name) in self.yielded(&columns, yields, view.span)? {
            match self.scope.find(&name.text) {
                None => scan.binds.push((position, self.declare_implied(&name, columns[position].kind)?)),
                Some(var) if scan.binds.iter().any(|bind| bind.1 == var) => {
                    let again = self.variables.add("", columns[position].kind);
                    scan.binds.push((position, again));
                    repeated.push(Expr::equal(Expr::Var(var), Expr::Var(again)));
                }
                Some(var) => {
                    self.note_name(&name);
                    scan.joins.push((position, var));
                }
            }
        }
        ops.extend(self.with_formulas(scan));
        super::push_filter(ops, repeated);
        Ok(())
    }

    /// A CALL that is the whole statement returns its columns, and may take its arguments from the parameters.
    pub(super) fn standalone_call(&mut self, call: &ProcedureCall, span: Span) -> Result<BoundQuery> {
        let mut ops = Vec::new();
        let columns = self.call_source(call, span, true, &mut ops)?;
        Ok(BoundQuery { ops, columns })
    }

    /// Returns whether a query may end with the call.
    pub(super) fn call(&mut self, call: &ProcedureCall, span: Span, ops: &mut Vec<Op>) -> Result<bool> {
        self.call_source(call, span, false, ops).map(|columns| columns.is_empty())
    }

    fn call_source(
        &mut self,
        call: &ProcedureCall,
        span: Span,
        standalone: bool,
        ops: &mut Vec<Op>,
    ) -> Result<Columns> {
        let (signature, callee) = self.callee(call, span, standalone)?;
        let items = match &call.yields {
            Some(Yield::Items(items)) => Some(items.as_slice()),
            None if signature.outputs.is_empty() => None,
            _ if standalone => None,
            _ => return Err(self.error(span, "A procedure call inside a query must name its results with YIELD")),
        };
        let (mut yields, mut columns) = (Vec::new(), Columns::new());
        for (position, name) in self.yielded(&signature.outputs, items, span)? {
            let var = self.declare(&name, signature.outputs[position].kind)?;
            yields.push((position, var));
            columns.push((name.text, var));
        }
        let mut calling = match callee {
            Callee::Table(scan) => self.with_formulas(ViewScan { binds: yields, ..*scan }),
            Callee::Procedure(arguments) => vec![Op::Procedure {
                name: signature.name.clone(),
                arguments,
                yields,
                has_columns: !signature.outputs.is_empty(),
                writes: signature.writes,
            }],
        };
        self.filter(call.filter.as_ref(), &mut calling)?;
        if signature.writes {
            self.updates += 1;
            push_eager(ops);
        }
        push_all(ops, calling, call.optional);
        if signature.writes {
            push_eager(ops);
        }
        Ok(columns)
    }

    fn callee(&mut self, call: &ProcedureCall, span: Span, standalone: bool) -> Result<(Arc<Signature>, Callee)> {
        if let Some(view) = called_view(call) {
            let outputs = self.view_columns(&view, MentionForm::Procedure)?.to_vec();
            let key = match call.args.as_deref().unwrap_or_default() {
                key @ ([] | [_]) => self.keyed_read(&view, key.first())?,
                _ => return Err(self.error(span, "A view takes one argument at most: a map of its parameters")),
            };
            let labels = self.schema.view_labels(&view.text);
            let scan = ViewScan { key, ..ViewScan::new(view.text.into(), &outputs, labels, Vec::new()) };
            let signature = Signature::new(call.name.text.as_str(), Vec::new(), outputs);
            return Ok((Arc::new(signature), Callee::Table(Box::new(scan))));
        }
        if let Some(algorithm) = Algorithm::named(&call.name.text) {
            let (call, signature) = self.algorithm_call(algorithm, call, span)?;
            let scan = ViewScan::new(call.inputs[0].view.clone(), &signature.outputs, Vec::new(), Vec::new());
            let scan = ViewScan { algorithm: Some(Box::new(call)), ..scan };
            return Ok((Arc::new(signature), Callee::Table(Box::new(scan))));
        }
        let signature = self.procedure(call, span)?;
        let arguments = self.arguments(call, &signature, span, standalone)?;
        self.procedures.push(signature.name.clone());
        Ok((signature, Callee::Procedure(arguments)))
    }

    fn procedure(&self, call: &ProcedureCall, span: Span) -> Result<Arc<Signature>> {
        let name = &call.name.text;
        let signature = self.schema.procedure(name).ok_or_else(|| {
            let views = self.schema.view_names().into_iter().map(|view| format!("view.{view}").into());
            let hint = advice_on_unknown(name, self.schema.procedure_names().into_iter().chain(views));
            let message =
                format!("There is no procedure with the name `{name}` registered for this database instance{hint}");
            self.error_with_code(Code::ProcedureNotFound, call.name.span, message)
        })?;
        self.refuse_in_view(span, || format!("call the procedure {name}: its rows must follow from the graph alone"))?;
        Ok(signature)
    }

    fn arguments(
        &mut self,
        call: &ProcedureCall,
        signature: &Signature,
        span: Span,
        standalone: bool,
    ) -> Result<Vec<Expr>> {
        let given = call.args.as_deref().unwrap_or_default();
        let least = signature.inputs.len() - signature.defaults.len();
        let defaults_after =
            |given: usize| signature.defaults[given - least..].iter().cloned().map(Expr::Literal).map(Ok);
        if call.args.is_none() && standalone {
            let bind = |input: &Column| {
                let typed = self.parameter(&input.name);
                self.argument(typed, input.kind, span)
            };
            return signature.inputs[..least].iter().map(bind).chain(defaults_after(least)).collect();
        }
        self.check_argument_count(signature, given.len(), span)?;
        let bind = |(value, input): (&ast::Expr, &Column)| {
            self.expr(value).and_then(|typed| self.argument(typed, input.kind, value.span))
        };
        given.iter().zip(&signature.inputs).map(bind).chain(defaults_after(given.len())).collect()
    }

    pub(super) fn check_argument_count(&self, signature: &Signature, given: usize, span: Span) -> Result<()> {
        let (most, least) = (signature.inputs.len(), signature.inputs.len() - signature.defaults.len());
        if (least..=most).contains(&given) {
            return Ok(());
        }
        let name = &signature.name;
        let expected = if least == most { most.to_string() } else { format!("{least} to {most}") };
        Err(self.error(span, format!("The procedure {name} takes {expected} argument(s), but got {given}")))
    }

    /// Where a procedure takes a float, an integer is converted.
    fn argument(&self, value: Typed, expected: Type, span: Span) -> Result<Expr> {
        if expected == Type::FLOAT {
            return Ok(total_call("toFloat", self.coerce(value, Type::NUMBER, span)?.0));
        }
        Ok(self.coerce(value, expected, span)?.0)
    }

    /// Returns whether a query may end with the call.
    pub(super) fn subquery_call(&mut self, call: &ast::SubqueryCall, span: Span, ops: &mut Vec<Op>) -> Result<bool> {
        let (updates, commits) = (self.updates, std::mem::take(&mut self.commits));
        let bound =
            self.query(&call.query, Position::Subquery, &mut |binder, clauses| binder.imports(&call.imports, clauses))?;
        if std::mem::replace(&mut self.commits, commits) {
            return Err(self.error(span, "CALL {…} IN TRANSACTIONS cannot stand inside another subquery"));
        }
        let (mut body, returns_rows) = (bound.ops, !bound.columns.is_empty());
        // Fresh variables, so that OPTIONAL can set them to null without touching an import that was returned.
        let mut results = Vec::new();
        for (name, inner) in bound.columns {
            if self.scope.find(&name) != Some(inner) {
                results.push((
                    self.declare_implied(&ast::Name { text: name, span }, self.variables.kind(inner))?,
                    Expr::Var(inner),
                ));
            }
        }
        body.push(Op::Projection(results));
        let writes = self.updates > updates || call.in_transactions.is_some();
        if writes {
            push_eager(ops);
        }
        if let Some(batching) = &call.in_transactions {
            let mut batch = Vec::new();
            push_all(&mut batch, body, call.optional && returns_rows);
            let call = self.in_transactions(batching, Plan(batch), returns_rows, span)?;
            ops.push(Op::InTransactions(Box::new(call)));
        } else if returns_rows {
            ops.push(Op::Join {
                kind: if call.optional { JoinKind::LeftOuter } else { JoinKind::Inner },
                right: Plan(body),
            });
        } else if writes || body.iter().any(Op::can_fail_within) {
            // Runs the body to its end, and leaves one row. One that only reads may be there to fail.
            let count = (self.variables.add("", Type::INTEGER), crate::plan::aggregate::Aggregate::count_rows());
            body.push(Op::Grouping { keys: Vec::new(), aggregates: vec![count] });
            ops.push(Op::Join { kind: JoinKind::Inner, right: Plan(body) });
        }
        if writes {
            push_eager(ops);
        }
        Ok(!returns_rows)
    }

    fn imports(&self, imports: &Imports, clauses: &[Clause]) -> Result<Scope> {
        let import = |name: &str, span: Span| -> Result<(String, Var)> {
            let var = self.scope.find(name).ok_or_else(|| {
                self.error(span, format!("Variable `{name}` not defined")).because(Reason::UndefinedVariable)
            })?;
            Ok((name.into(), var))
        };
        let mut scope = Scope::default();
        match (imports, &clauses[0].kind) {
            (Imports::All, _) => scope.lasting = self.scope.all(),
            (Imports::Variables(names), _) => {
                scope.lasting = names.iter().map(|name| import(&name.text, name.span)).collect::<Result<_>>()?;
            }
            (Imports::LeadingWith, ClauseKind::With { projection, .. }) if projection.star => {
                scope.visible = self.scope.all()
            }
            (Imports::LeadingWith, ClauseKind::With { projection, .. }) => {
                for item in &projection.items {
                    if let ExprKind::Variable(name) = &item.expr.kind {
                        scope.visible.extend([import(name, item.expr.span)?]);
                    }
                }
            }
            (Imports::LeadingWith, _) => {}
        }
        Ok(scope)
    }

    fn in_transactions(
        &mut self,
        batching: &ast::InTransactions,
        body: Plan,
        returns_rows: bool,
        span: Span,
    ) -> Result<InTransactions> {
        self.refuse_in_view(span, || "use CALL {…} IN TRANSACTIONS".into())?;
        (self.updates, self.commits) = (self.updates + 1, true);
        if batching.status_variable.is_some() && batching.on_error == OnError::Fail {
            return Err(self.error(span, "REPORT STATUS can only be used with ON ERROR CONTINUE or ON ERROR BREAK"));
        }
        let batch_rows = match &batching.batch_rows {
            Some(rows) => self.row_count(rows, "OF … ROWS")?,
            None => Expr::Literal(Value::Int(DEFAULT_BATCH_ROWS)),
        };
        let concurrency = match &batching.concurrency {
            Some(count) => Some(self.row_count(count, "IN … CONCURRENT TRANSACTIONS")?),
            None => (!batching.concurrent).then_some(Expr::Literal(Value::Int(1))),
        };
        let status = batching.status_variable.as_ref().map(|name| self.declare(name, Type::MAP)).transpose()?;
        Ok(InTransactions {
            body,
            returns_rows,
            batch_rows,
            concurrency,
            on_error: batching.on_error,
            status,
            kept: Kept::default(),
        })
    }

    pub(super) fn show(&mut self, show: &ast::Show, source: &Signature) -> Result<BoundQuery> {
        let (mut yields, mut columns) = (Vec::new(), Columns::new());
        let shown = source.outputs.len() - if show.yields.is_some() { 0 } else { source.hidden_outputs };
        for (position, name) in self.yielded(&source.outputs[..shown], None, Span::default())? {
            let var = self.declare(&name, source.outputs[position].kind)?;
            yields.push((position, var));
            columns.push((name.text, var));
        }
        let mut ops = vec![Op::Procedure {
            name: source.name.clone(),
            arguments: Vec::new(),
            yields,
            has_columns: true,
            writes: false,
        }];
        match &show.yields {
            Some(projection) => {
                let projected = self.project(projection, show.filter.as_ref(), &mut ops)?;
                // `YIELD *` keeps the columns in their own order.
                columns = if projection.star { columns } else { projected };
            }
            None => self.filter(show.filter.as_ref(), &mut ops)?,
        }
        if let Some(projection) = &show.returns {
            let projected = self.project(projection, None, &mut ops)?;
            columns = if projection.star && projection.items.is_empty() { columns } else { projected };
        }
        Ok(BoundQuery { ops, columns })
    }
}
