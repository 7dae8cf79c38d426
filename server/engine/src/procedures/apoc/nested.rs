//! Compiles the text that a procedure is given to run. Names and values join it in its syntax tree, and never as text.
//!
//! What a statement needs of views and feeds is settled before it starts, so a nested query can use neither.

use std::sync::Arc;

use retegraph_query::ast::{self, Clause, ClauseKind, ExprKind, Mode, Span, StatementKind};
use retegraph_query::exec::{Budget, Execution, NestedQuery};
use retegraph_query::plan::gra::Gra;
use retegraph_query::{Purpose, bind_query, bind_show, parse};
use retegraph_storage::{Code, Error, Map, Result, Text, Value};

use crate::procedures::{Namespace, Procedures, resolve_database, show};
use crate::snapshot::Views;

pub const BATCH: &str = "_batch";
const MAX_TEXT_BYTES: usize = 4 << 20;
/// Parsing cannot be stopped halfway.
const PARSING_BYTES_PER_BYTE: usize = 256;
const MAX_CACHED_PLANS: usize = 64;
const MAX_CACHED_TEXT_BYTES: usize = 32 << 10;

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Read,
    Write,
}

/// The variables that a query starts with.
pub enum Variables {
    /// Each is the parameter of its name.
    OfParameters(Vec<Text>),
    /// There is a row for each map in `$_batch`.
    OfBatch(Vec<Text>),
}

impl Variables {
    pub const NONE: Self = Self::OfParameters(Vec::new());
}

pub fn text_of(statement: &Value) -> Result<Text> {
    match statement {
        Value::String(text) => Ok(text.clone()),
        other => Err(Error::type_error(format!("The query to run must be a String, but was {}", other.type_name()))),
    }
}

pub fn admit(text: &str, budget: &mut Budget) -> Result<()> {
    if text.len() > MAX_TEXT_BYTES {
        return Err(Error::new(
            Code::SyntaxError,
            "A procedure runs at most 4 MiB of text. Send large values as parameters",
        ));
    }
    budget.admit(text.len() * PARSING_BYTES_PER_BYTE)
}

pub fn parse_nested(text: &str, budget: &mut Budget) -> Result<StatementKind> {
    admit(text, budget)?;
    let statement = parse(text)?;
    resolve_database(statement.database.as_ref().map(|name| name.text.as_str()))?;
    if statement.mode == Mode::Run { Ok(statement.kind) } else { Err(refusal("use EXPLAIN or PROFILE")) }
}

/// Each parameter is a variable too.
pub fn start(text: Text, parameters: Map, access: Access, state: &mut Execution) -> Result<NestedQuery> {
    let variables = Variables::OfParameters(parameters.iter().map(|entry| entry.0.clone()).collect());
    NestedQuery::new(compile(text, variables, access, state)?, parameters, state)
}

pub fn compile(text: Text, variables: Variables, access: Access, state: &mut Execution) -> Result<Arc<Gra>> {
    state.budget.spend_bytes(text.len())?;
    let key = match variables {
        Variables::OfParameters(names) => (text, names, false),
        Variables::OfBatch(names) => (text, names, true),
    };
    let plan = match state.nesting.plans.get(&key) {
        Some(plan) => plan.clone(),
        None => {
            let plan = Arc::new(bind(&key.0, &opening(&key.1, key.2), &mut state.budget)?);
            if state.nesting.plans.len() == MAX_CACHED_PLANS {
                state.nesting.plans.clear();
            }
            state.nesting.plans.extend((key.0.len() <= MAX_CACHED_TEXT_BYTES).then(|| (key, plan.clone())));
            plan
        }
    };
    if plan.writes && access == Access::Read {
        let message = "This query may only read. apoc.cypher.doIt, apoc.do.when and apoc.do.case run one that writes";
        return Err(Error::new(Code::AccessMode, message));
    }
    Ok(plan)
}

fn refusal(what: &str) -> Error {
    Error::new(Code::SemanticError, format!("A query that a procedure runs cannot {what}"))
}

fn bind(text: &str, opening: &[Clause], budget: &mut Budget) -> Result<Gra> {
    let views = Views::default();
    let schema = Namespace::built_in(&views, budget);
    let bound = match parse_nested(text, budget)? {
        StatementKind::Query(mut query) => {
            budget.admit(size_of_val(opening).saturating_mul(query.parts.len()))?;
            query.parts.iter_mut().for_each(|part| drop(part.splice(0..0, opening.iter().cloned())));
            bind_query(&query, text, &schema, Purpose::OneShot)
        }
        StatementKind::Show(command) => bind_show(&command, &show::source(&command.words)?, text, &schema),
        _ => return Err(refusal("be a command. apoc.cypher.runSchema runs those for indexes and constraints")),
    };
    let plan =
        bound.map_err(|error| if error.code() == Code::ViewNotFound { refusal("read a view") } else { error })?;
    if plan.commits {
        return Err(refusal("use CALL {…} IN TRANSACTIONS"));
    }
    match plan.procedures.iter().find(|name| !Procedures::built_in().may_be_nested(name)) {
        Some(name) => Err(refusal(&format!("call {name}"))),
        None => Ok(plan),
    }
}

/// `UNWIND [$name] AS name` for each name, or else `UNWIND $_batch AS _batch` and `UNWIND [_batch.name] AS name`.
fn opening(names: &[Text], is_of_batch: bool) -> Vec<Clause> {
    let expr = |kind| ast::Expr { kind, span: Span::default() };
    let unwind = |list, name: &str| {
        let variable = ast::Name { text: name.into(), span: Span::default() };
        Clause { kind: ClauseKind::Unwind { list: expr(list), variable }, span: Span::default() }
    };
    let value = |name: &Text| match is_of_batch {
        true => ExprKind::Property(expr(ExprKind::Variable(BATCH.into())).into(), name.to_string()),
        false => ExprKind::Parameter(name.to_string()),
    };
    let rows = is_of_batch.then(|| unwind(ExprKind::Parameter(BATCH.into()), BATCH));
    rows.into_iter().chain(names.iter().map(|name| unwind(ExprKind::List(vec![expr(value(name))]), name))).collect()
}
