//! From the syntax tree to GRA: resolves names, checks types and clause order, and picks the operators.

mod algorithm;
mod apoc;
mod call;
mod expansion;
mod expr;
mod forms;
mod formulas;
mod function;
mod isolate;
mod keyed;
mod load_csv;
mod normal_form;
mod parts;
mod pattern;
mod projection;
mod remarks;
mod search_conditions;
mod subquery;
mod succession;
mod unrelated;
mod update;

use std::collections::BTreeSet;

pub use forms::declarations;
use indexmap::{IndexMap, IndexSet};
use retegraph_storage::{Code, Engine, Error, Graph, Map, Reason, Result, Text, Value};
use retegraph_syntax::ast::{self, Clause, ClauseKind};
use retegraph_syntax::{Span, SyntaxError};

use crate::budget::Budget;
use crate::matcher::ViewStatistics;
use crate::plan::aggregate::Aggregate;
use crate::plan::expr::{Expr, Operation, Var, Variables};
use crate::plan::gra::{Column, Gra, JoinKind, Kept, Mention, Naming, Op, Plan};
use crate::plan::nra::Nra;
use crate::plan::{Schema, Signature};
use crate::{Type, timing};
pub use remarks::{Remark, Remarks};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    OneShot,
    /// Refuses whatever would make the rows depend on more than the graph, the parameters and the clock.
    View,
    /// Refuses parameters, which nobody could give.
    Trigger,
}

/// `text` is what `query` was parsed from. Errors point into it.
pub fn bind_query(query: &ast::Query, text: &str, schema: &dyn Schema, purpose: Purpose) -> Result<Gra> {
    Ok(bind_whole(Binder::new(text, schema, purpose), query)?.0)
}

/// A one-shot query. Its plan may depend on some of the parameters: see [`Gra::fixed_parameters`].
pub fn bind_statement(query: &ast::Query, text: &str, schema: &dyn Schema, parameters: &Map) -> Result<(Gra, Remarks)> {
    bind_whole(Binder { given_parameters: Some(parameters), ..Binder::new(text, schema, Purpose::OneShot) }, query)
}

/// There are none on a query that cannot be bound.
pub fn remarks_on_view(query: &ast::Query, text: &str, schema: &dyn Schema) -> Remarks {
    bind_whole(Binder::new(text, schema, Purpose::View), query).map(|(_, remarks)| remarks).unwrap_or_default()
}

/// An expression that reads parameters at most. `place` says where it stands.
pub fn bind_constant(expr: &ast::Expr, place: &str, text: &str, schema: &dyn Schema) -> Result<Expr> {
    Ok(Binder::new(text, schema, Purpose::OneShot).without_variables(expr, place)?.0)
}

fn bind_whole(mut binder: Binder, query: &ast::Query) -> Result<(Gra, Remarks)> {
    binder.start = query.span.start;
    let standalone_call = match query.parts.as_slice() {
        [clauses] => match clauses.as_slice() {
            [Clause { kind: ClauseKind::Call(call), span }] => Some((call, *span)),
            _ => None,
        },
        _ => None,
    };
    let bound = match standalone_call {
        Some((call, span)) => binder.standalone_call(call, span)?,
        None => binder.query(query, Position::Statement, &mut |_, _| Ok(Scope::default()))?,
    };
    if binder.purpose == Purpose::View && bound.columns.is_empty() {
        return Err(binder.error(query.span, "A view's query must end with RETURN"));
    }
    let remarks = std::mem::take(&mut binder.remarks);
    Ok((binder.finish(bound), remarks))
}

/// The second plan of a query that was bound as a view.
/// `graph` decides where its paths start, and no row.
pub fn lower_view(query: &Gra, schema: &dyn Schema, graph: &Graph, engine: Engine) -> Result<Nra> {
    let statistics = ViewStatistics { graph, budget: schema.budget() };
    Nra::lower(&timing::prepare(query, schema).0, None, schema, &statistics, engine, crate::exec::constant_window)
}

/// As [`lower_view`], for a view that keeps rows only for some values of its parameters.
pub fn lower_keyed_view(query: &Gra, schema: &dyn Schema, graph: &Graph) -> Result<Nra> {
    let statistics = ViewStatistics { graph, budget: schema.budget() };
    let (query, keys) = timing::prepare(query, schema).0.over_keys();
    Nra::lower(&query, Some(keys), schema, &statistics, Engine::Local, crate::exec::constant_window)
}

/// A trigger's query starts with a variable for each of its view's columns. They take the first slots of the frame.
pub fn bind_trigger(
    query: &ast::Query,
    text: &str,
    schema: &dyn Schema,
    view: &str,
    columns: &[Column],
) -> Result<Gra> {
    let mut binder = Binder::new(text, schema, Purpose::Trigger);
    binder.start = query.span.start;
    let mut binds: Vec<_> =
        columns.iter().map(|column| binder.variables.add(column.name.clone(), column.kind)).enumerate().collect();
    let formulas = binder.formulas_of_trigger(view, &mut binds);
    let visible = columns.iter().zip(binds).map(|(column, (_, var))| (column.name.to_string(), var)).collect();
    let scope = Scope { visible, ..Scope::default() };
    let mut bound = binder.query(query, Position::Statement, &mut |_, _| Ok(scope.clone()))?;
    bound.ops.splice(0..0, formulas);
    let refusal = match (binder.updates, binder.commits, binder.parameters.first()) {
        (0, ..) => "A trigger's query must write to the graph".into(),
        (_, true, _) => "A trigger cannot use CALL {…} IN TRANSACTIONS: it runs inside a transaction".into(),
        (.., Some(name)) => format!("A trigger cannot use the parameter ${name}. Its view's columns are variables"),
        _ => return Ok(binder.finish(bound)),
    };
    Err(binder.error_with_code(Code::SemanticError, query.span, refusal))
}

/// A SHOW command reads the rows of `source`, then filters and projects them as a query would.
pub fn bind_show(show: &ast::Show, source: &Signature, text: &str, schema: &dyn Schema) -> Result<Gra> {
    let mut binder = Binder::new(text, schema, Purpose::OneShot);
    let bound = binder.show(show, source)?;
    Ok(binder.finish(bound))
}

struct Binder<'a> {
    text: &'a str,
    schema: &'a dyn Schema,
    purpose: Purpose,
    budget: Budget,
    variables: Variables,
    scope: Scope,
    /// The variables of the enclosing comprehensions, innermost last.
    locals: Vec<(String, Var)>,
    /// Where an aggregate may stand, those met so far.
    aggregates: Option<Vec<(Var, Aggregate)>>,
    case_operand: Option<(Expr, Type)>,
    parameters: IndexSet<Text>,
    given_parameters: Option<&'a Map>,
    fixed_parameters: Vec<(Text, Value)>,
    needs_deferring: bool,
    views: IndexSet<Text>,
    keyed_depth: usize,
    calls_clock: bool,
    /// How many updating clauses have been bound.
    updates: usize,
    commits: bool,
    procedures: Vec<Text>,
    csv_place: Option<load_csv::CsvPlace>,
    /// Where the query starts in the text.
    start: usize,
    naming: Naming,
    mentions: BTreeSet<Mention>,
    remarks: Remarks,
}

#[derive(Clone, Default)]
struct Scope {
    visible: IndexMap<String, Var>,
    /// A subquery's imports, which no WITH hides.
    lasting: IndexMap<String, Var>,
    /// Imports that a pattern has retyped. Unlike the imports, these copies do not outlive a WITH.
    narrowed: IndexMap<String, Var>,
}

impl Scope {
    fn find(&self, name: &str) -> Option<Var> {
        [&self.visible, &self.narrowed, &self.lasting].into_iter().find_map(|names| names.get(name)).copied()
    }

    fn all(&self) -> IndexMap<String, Var> {
        self.lasting.iter().chain(&self.visible).map(|(name, var)| (name.clone(), *var)).collect()
    }
}

/// Where a query stands, which decides how it may end.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Position {
    Statement,
    /// In `CALL {}`, where each returned expression needs a name.
    Subquery,
    /// In `EXISTS {}` and its kin, where RETURN is optional.
    Expression,
}

type Columns = Vec<(String, Var)>;

struct BoundQuery {
    ops: Vec<Op>,
    /// Empty without RETURN.
    columns: Columns,
}

impl<'a> Binder<'a> {
    fn new(text: &'a str, schema: &'a dyn Schema, purpose: Purpose) -> Self {
        Self {
            text,
            schema,
            purpose,
            budget: schema.budget(),
            variables: Variables::default(),
            scope: Scope::default(),
            locals: Vec::new(),
            aggregates: None,
            case_operand: None,
            parameters: IndexSet::new(),
            given_parameters: None,
            fixed_parameters: Vec::new(),
            needs_deferring: false,
            views: IndexSet::new(),
            keyed_depth: 0,
            calls_clock: false,
            updates: 0,
            commits: false,
            procedures: Vec::new(),
            csv_place: None,
            start: 0,
            naming: Naming::new(),
            mentions: BTreeSet::new(),
            remarks: Remarks::default(),
        }
    }

    fn finish(self, bound: BoundQuery) -> Gra {
        let outputs: Vec<Var> = bound.columns.iter().map(|column| column.1).collect();
        let column = |(name, var): (String, Var)| Column { name: name.into(), kind: self.variables.kind(var) };
        let mut plan = Plan(bound.ops);
        plan.annotate(&outputs, true);
        Gra {
            plan,
            outputs,
            columns: bound.columns.into_iter().map(column).collect(),
            variables: self.variables,
            parameters: self.parameters.into_iter().collect(),
            fixed_parameters: self.fixed_parameters,
            needs_deferring: self.needs_deferring,
            views: self.views.into_iter().collect(),
            keyed_depth: self.keyed_depth,
            calls_clock: self.calls_clock,
            writes: self.updates > 0,
            commits: self.commits,
            procedures: self.procedures,
            naming: self.naming,
            mentions: self.mentions,
        }
    }

    /// Binding a clause or an expression may take a pass over all that is bound already, such as the names in scope.
    fn pay_for_step(&mut self) -> Result<()> {
        self.budget.spend_bytes(self.text.len())
    }

    fn error(&self, span: Span, message: impl Into<String>) -> Error {
        self.error_with_code(Code::SyntaxError, span, message)
    }

    fn error_with_code(&self, code: Code, span: Span, message: impl Into<String>) -> Error {
        Error::new(code, SyntaxError::new(message, span).render(self.text))
    }

    fn refuse_in_view(&self, span: Span, cause: impl FnOnce() -> String) -> Result<()> {
        match self.purpose {
            Purpose::OneShot | Purpose::Trigger => Ok(()),
            Purpose::View => Err(self.error_with_code(Code::SemanticError, span, format!("A view cannot {}", cause()))),
        }
    }

    fn note_name(&mut self, name: &ast::Name) {
        if self.purpose != Purpose::OneShot {
            self.naming.insert((name.span.start - self.start, name.text.as_str().into()));
        }
    }

    /// Brings a new variable into scope.
    fn declare(&mut self, name: &ast::Name, kind: Type) -> Result<Var> {
        self.note_name(name);
        self.declare_implied(name, kind)
    }

    /// The same, for a name that does not stand in the text.
    fn declare_implied(&mut self, name: &ast::Name, kind: Type) -> Result<Var> {
        if self.scope.find(&name.text).is_some() {
            return Err(self
                .error(name.span, format!("Variable `{}` already declared", name.text))
                .because(Reason::RedefinedVariable));
        }
        let var = self.variables.add(name.text.as_str(), kind);
        self.scope.visible.insert(name.text.clone(), var);
        Ok(var)
    }

    fn declare_or_invent(&mut self, name: Option<&ast::Name>, kind: Type) -> Result<Var> {
        match name {
            Some(name) => self.declare(name, kind),
            None => Ok(self.variables.add("", kind)),
        }
    }

    /// A variable in scope, known from here on to have the given type. `ops` gets the check if one is needed.
    fn narrow(&mut self, name: &ast::Name, var: Var, expected: Type, ops: &mut Vec<Op>) -> Result<Var> {
        let found = self.variables.kind(var);
        // One that is always null is retyped too, since a view matches a pattern before it joins it.
        if found == expected {
            return Ok(var);
        }
        if !expr::may_serve_as(found, expected) {
            let message =
                format!("Type mismatch: {} defined with conflicting type {found} (expected {expected})", name.text);
            return Err(self.error(name.span, message));
        }
        let checked = self.variables.add(name.text.as_str(), expected);
        ops.push(Op::Projection(vec![(checked, Operation::Cast(expected).of([Expr::Var(var)]))]));
        let names = if self.scope.visible.contains_key(&name.text) {
            &mut self.scope.visible
        } else {
            &mut self.scope.narrowed
        };
        names.insert(name.text.clone(), checked);
        Ok(checked)
    }

    /// Binds each part of a UNION in the scope that `scope_of` gives it.
    fn query(
        &mut self,
        query: &ast::Query,
        position: Position,
        scope_of: &mut dyn FnMut(&mut Self, &[Clause]) -> Result<Scope>,
    ) -> Result<BoundQuery> {
        let mut parts = Vec::new();
        for clauses in &query.parts {
            let scope = scope_of(self, clauses)?;
            let outer = (std::mem::replace(&mut self.scope, scope), self.csv_place);
            parts.push(self.clauses(clauses, position)?);
            (self.scope, self.csv_place) = outer;
        }
        if parts.len() == 1 {
            return Ok(parts.remove(0));
        }
        let names: Vec<String> = parts[0].columns.iter().map(|column| column.0.clone()).collect();
        let mut branches = Vec::new();
        for (part, clauses) in parts.into_iter().zip(&query.parts) {
            let by_name: IndexMap<String, Var> = part.columns.into_iter().collect();
            let vars: Vec<Var> = names.iter().filter_map(|name| by_name.get(name).copied()).collect();
            if vars.len() != names.len() || by_name.len() != names.len() {
                return Err(
                    self.error(clauses[0].span, "All sub queries in a UNION must have the same return column names")
                );
            }
            branches.push((Plan(part.ops), vars));
        }
        let mut columns = Columns::new();
        for (position, name) in names.into_iter().enumerate() {
            let kind =
                branches.iter().fold(Type::NULL, |kind, branch| kind.or(self.variables.kind(branch.1[position])));
            columns.push((name.clone(), self.variables.add(name, kind)));
        }
        let outputs: Vec<Var> = columns.iter().map(|column| column.1).collect();
        let distinct = (!query.union_all && !outputs.is_empty()).then(|| Op::Distinct(outputs.clone()));
        Ok(BoundQuery { ops: [Op::Union { branches, outputs }].into_iter().chain(distinct).collect(), columns })
    }

    fn clauses(&mut self, clauses: &[Clause], position: Position) -> Result<BoundQuery> {
        let (mut ops, mut columns) = (Vec::new(), Columns::new());
        for (index, clause) in clauses.iter().enumerate() {
            self.pay_for_step()?;
            let last = index + 1 == clauses.len();
            let may_end = match &clause.kind {
                ClauseKind::Return(_) | ClauseKind::Finish if !last => {
                    return Err(self.error(clause.span, "RETURN and FINISH can only be used at the end of the query"));
                }
                ClauseKind::Return(projection) => {
                    columns = self.return_clause(projection, position, clause.span, &mut ops)?;
                    true
                }
                _ => self.clause(clause, &mut ops)?,
            };
            if last && !may_end && position != Position::Expression {
                let message = "Query cannot conclude with this clause (must be a RETURN clause, a FINISH clause, \
                    an update clause, a unit subquery call, or a procedure call with no YIELD)";
                return Err(self.error(clause.span, message));
            }
        }
        // Nothing follows that could see the writes half done.
        if columns.is_empty() && matches!(ops.last(), Some(Op::Eager(_))) {
            ops.pop();
        }
        if position == Position::Statement {
            load_csv::stream_into_first_write(&mut ops);
            load_csv::stream_out_of_batches(&mut ops);
        }
        Ok(BoundQuery { ops, columns })
    }

    /// Returns whether a query may end with the clause.
    fn clause(&mut self, clause: &Clause, ops: &mut Vec<Op>) -> Result<bool> {
        match &clause.kind {
            ClauseKind::Match { optional, patterns, filter } => {
                let (mut matching, before) = (Vec::new(), optional.then(|| self.scope.clone()));
                self.remark_on_match(patterns);
                self.match_patterns(patterns, filter.as_ref(), &mut matching)?;
                // Without a match, the retyped copy of an older variable is null like all else that the clause defines.
                if let Some(before) = before {
                    self.scope.visible.extend(before.visible);
                    self.scope.narrowed = before.narrowed;
                }
                push_all(ops, matching, *optional);
            }
            ClauseKind::From { optional, view, key, yields, filter } => {
                let mut reading = Vec::new();
                self.read_view(view, key.as_ref(), yields.as_deref(), &mut reading)?;
                self.filter(filter.as_ref(), &mut reading)?;
                push_all(ops, reading, *optional);
            }
            ClauseKind::Unwind { list, variable } => {
                let (list, kind) = self.expr(list)?;
                let item =
                    self.declare(variable, if kind.is(Type::LIST) { kind.item() } else { kind.or(kind.item()) })?;
                ops.push(Op::Unwind { list, item });
            }
            ClauseKind::With { projection, filter } => {
                let earlier = ops.len();
                self.with_clause(projection, filter.as_ref(), ops)?;
                // A group has no one line.
                self.csv_place.take_if(|_| ops.iter().skip(earlier).any(|op| matches!(op, Op::Grouping { .. })));
            }
            ClauseKind::Call(call) => return self.call(call, clause.span, ops),
            ClauseKind::Subquery(call) => return self.subquery_call(call, clause.span, ops),
            ClauseKind::LoadCsv { with_headers, url, variable, field_terminator } => {
                ops.push(self.load_csv(url, variable, *with_headers, field_terminator.as_deref(), clause.span)?);
            }
            ClauseKind::Finish | ClauseKind::Return(_) => return Ok(true),
            _ => {
                self.update_clause(clause, ops)?;
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn filter(&mut self, condition: Option<&ast::Expr>, ops: &mut Vec<Op>) -> Result<()> {
        let mut conjuncts = Vec::new();
        if let Some(condition) = condition {
            self.condition(condition)?.push_conjuncts(&mut conjuncts);
        }
        push_filter(ops, conjuncts);
        Ok(())
    }
}

/// Patterns are merged for the planner to see across clauses, up to this many vertices.
const MAX_MERGED_VERTICES: usize = 24;

/// Appends an operator, merged into the MATCH before it where that changes neither rows nor errors.
fn push(ops: &mut Vec<Op>, op: Op) {
    let open = match ops.last_mut() {
        Some(Op::Match(pattern)) if !pattern.expressions().any(Expr::can_fail) => Some(pattern),
        _ => None,
    };
    match (open, op) {
        (Some(pattern), Op::Selection(conjuncts)) if conjuncts.iter().all(Expr::is_plain) => {
            pattern.predicates.extend(conjuncts);
            normal_form::settle_labels(pattern);
        }
        (Some(pattern), Op::Match(next))
            if pattern.vertices.len() + next.vertices.len() <= MAX_MERGED_VERTICES
                && next.edges.iter().all(|edge| pattern.edge(edge.var).is_none()) =>
        {
            pattern.absorb(next);
            normal_form::settle_labels(pattern);
        }
        (_, op) => ops.push(op),
    }
}

fn push_all(ops: &mut Vec<Op>, more: Vec<Op>, optional: bool) {
    if optional {
        ops.push(Op::Join { kind: JoinKind::LeftOuter, right: Plan(more) });
    } else {
        more.into_iter().for_each(|op| push(ops, op));
    }
}

/// Plain conjuncts come first. A bare existence test, or its negation, becomes a semijoin or an antijoin.
fn push_filter(ops: &mut Vec<Op>, conjuncts: Vec<Expr>) {
    let (mut plain, others): (Vec<Expr>, Vec<Expr>) = conjuncts.into_iter().partition(Expr::is_plain);
    push_below_projections(ops, &mut plain);
    if !plain.is_empty() {
        push(ops, Op::Selection(plain));
    }
    for conjunct in others {
        let conjunct = normal_form::as_existence(&conjunct).unwrap_or(conjunct);
        let op = subquery::as_semijoin(&conjunct).unwrap_or_else(|| Op::Selection(vec![conjunct]));
        normal_form::offer_witness(ops, &op);
        ops.push(op);
    }
}

/// The semijoin or antijoin that a count becomes where it is compared with zero or one.
pub(crate) fn as_existence_join(conjunct: &Expr) -> Option<Op> {
    subquery::as_semijoin(&normal_form::as_existence(conjunct)?)
}

/// Moves conjuncts into a MATCH that only harmless projections follow, such as those of its named paths.
fn push_below_projections(ops: &mut Vec<Op>, conjuncts: &mut Vec<Expr>) {
    const MAX_PASSED: usize = 4;
    let is_harmless = |op: &&Op| matches!(op, Op::Projection(items) if items.iter().all(|item| !item.1.can_fail()));
    let first = ops.len() - ops.iter().rev().take(MAX_PASSED).take_while(is_harmless).count();
    let is_open = |op: &Op| matches!(op, Op::Match(pattern) if !pattern.expressions().any(Expr::can_fail));
    if first == ops.len() || !ops[..first].last().is_some_and(is_open) {
        return;
    }
    let projections = Plan(ops.split_off(first));
    let defined = projections.definitions();
    let can_pass = |test: &Expr| test.uses_only(|var| defined.binary_search(&var).is_err());
    // One that can fail must stay with each conjunct that could outvote it.
    let all_pass = conjuncts.iter().all(can_pass);
    let moved = conjuncts.extract_if(.., |test| all_pass || (can_pass(test) && !test.can_fail())).collect();
    push(ops, Op::Selection(moved));
    ops.extend(projections.0);
}

fn push_eager(ops: &mut Vec<Op>) {
    if !matches!(ops.last(), None | Some(Op::Eager(_))) {
        ops.push(Op::Eager(Kept::default()));
    }
}
