//! `apoc.cypher.*`, `apoc.when` and their kin, which run a query in their caller's transaction; and `apoc.util.validate`.

use std::time::{Duration, Instant};

use retegraph_query::ast::StatementKind;
use retegraph_query::exec::{Budget, Context, unwound};
use retegraph_query::functions::apoc::{failed, validate};
use retegraph_query::{Type, split_script};
use retegraph_storage::{Code, Error, Map, Result, Text, Value};

use super::arguments::{Config, map_of};
use super::nested::{Access, admit, parse_nested, start, text_of};
use super::statistics;
use crate::procedures::compat::map;
use crate::procedures::{Definition, Procedure, Table};

/// The host of a statement that writes serves it.
pub const RUN_SCHEMA: &str = "apoc.cypher.runSchema";
const TEXT: Type = Type::STRING;
const STATEMENT: (&str, Type) = ("statement", TEXT);
const PARAMETERS: (&str, Type) = ("params", Type::MAP);
const VALUE: &[(&str, Type)] = &[("value", Type::MAP)];

pub fn procedures() -> Vec<Procedure> {
    let one = |name, description| Definition::new(name, description).takes(&[STATEMENT, PARAMETERS], [map([])]);
    let many = |name, description| {
        Definition::new(name, description)
            .takes(&[STATEMENT, PARAMETERS, ("config", Type::MAP)], [map([]), map([])])
            .gives(&[("row", Type::INTEGER), ("result", Type::MAP)])
    };
    let branching = |name, description, first: &[(&str, Type)]| {
        Definition::new(name, description)
            .takes(&[first, &[("elseQuery", TEXT), PARAMETERS]].concat(), ["".into(), map([])])
            .gives(VALUE)
    };
    let (condition, conditionals) =
        (&[("condition", Type::BOOLEAN), ("ifQuery", TEXT)], &[("conditionals", Type::LIST)]);
    vec![
        one("apoc.cypher.run", "Runs a query that only reads.")
            .gives(VALUE)
            .nesting(|args, cx| run(&args[0], &args[1], Access::Read, cx)),
        one("apoc.cypher.doIt", "Runs a query that may write.")
            .gives(VALUE)
            .nesting_writes(|args, cx| run(&args[0], &args[1], Access::Write, cx)),
        one("apoc.cypher.runWrite", "Runs a query that may write.")
            .gives(VALUE)
            .nesting_writes(|args, cx| run(&args[0], &args[1], Access::Write, cx)),
        one("internal.apoc.cypher.runFirstColumn", "").gives(&[("value", Type::ANY)]).nesting(first_column),
        one(RUN_SCHEMA, "Creates or drops an index or a constraint.").gives(VALUE).changing_schema(|_, _, _| {
            Err(Error::new(Code::SemanticError, format!("A trigger cannot call {RUN_SCHEMA}")))
        }),
        many("apoc.cypher.runMany", "Runs the queries of a script. After the rows of each come its counts, as row -1.")
            .nesting_writes(|args, cx| run_many(args, Access::Write, cx)),
        many("apoc.cypher.runManyReadOnly", "As `apoc.cypher.runMany`, for queries that only read.")
            .nesting(|args, cx| run_many(args, Access::Read, cx)),
        Definition::new(
            "apoc.cypher.runTimeboxed",
            "The rows that a query which only reads gives within so many milliseconds.",
        )
        .takes(&[STATEMENT, PARAMETERS, ("timeout", Type::NUMBER)], [])
        .gives(VALUE)
        .nesting(run_timeboxed),
        branching("apoc.when", "Runs one of two queries that only read.", condition)
            .nesting(|args, cx| choose(&args[..2], &args[2..], Access::Read, cx)),
        branching("apoc.do.when", "Runs one of two queries that may write.", condition)
            .nesting_writes(|args, cx| choose(&args[..2], &args[2..], Access::Write, cx)),
        branching(
            "apoc.case",
            "Runs the query after the first true condition in a list. It may only read.",
            conditionals,
        )
        .nesting(|args, cx| choose(unwound(&args[0]), &args[1..], Access::Read, cx)),
        branching(
            "apoc.do.case",
            "Runs the query after the first true condition in a list. It may write.",
            conditionals,
        )
        .nesting_writes(|args, cx| choose(unwound(&args[0]), &args[1..], Access::Write, cx)),
        Definition::new("apoc.util.validate", "Fails with the formatted message if the predicate holds.")
            .takes(&[("predicate", Type::BOOLEAN), ("message", TEXT), ("params", Type::LIST)], [])
            .searching(|args, _, state| match validate(args, &mut state.budget) {
                Ok(()) => Ok(Table::new()),
                Err(error) => Err(error.reworded(format!("Failed to invoke procedure `apoc.util.validate`: {error}"))),
            }),
    ]
}

fn run(statement: &Value, parameters: &Value, access: Access, cx: &mut Context) -> Result<Table> {
    let mut query = start(text_of(statement)?, map_of(parameters), access, cx.state)?;
    std::iter::from_fn(|| query.next_map(cx).transpose()).map(|row| Ok(vec![row?])).collect()
}

fn first_column(args: &[Value], cx: &mut Context) -> Result<Table> {
    let mut query = start(text_of(&args[0])?, map_of(&args[1]), Access::Read, cx.state)?;
    std::iter::from_fn(|| query.next_row(cx).transpose()).collect()
}

/// `rest` is the query for when no condition holds, and the parameters. An empty query gives one empty map.
fn choose(branches: &[Value], rest: &[Value], access: Access, cx: &mut Context) -> Result<Table> {
    let is_branch = |branch: &[Value]| matches!(branch, [Value::Bool(_) | Value::Null, Value::String(_) | Value::Null]);
    if !branches.chunks(2).all(is_branch) {
        return Err(failed("The conditionals must be booleans and queries that take turns"));
    }
    let chosen = branches.chunks(2).find(|branch| branch[0] == Value::Bool(true)).map_or(&rest[0], |branch| &branch[1]);
    if chosen.as_str().is_none_or(|text| text.trim().is_empty()) {
        return Ok(vec![vec![map([])]]);
    }
    run(chosen, &rest[1], access, cx)
}

fn run_many(args: &[Value], access: Access, cx: &mut Context) -> Result<Table> {
    let (script, has_statistics, mut rows) =
        (text_of(&args[0])?, Config(&args[2]).flag("statistics", true)?, Table::new());
    admit(&script, &mut cx.state.budget)?;
    for text in split_script(&script)? {
        let (before, started) = (cx.state.counters, Instant::now());
        let results = run(&text.into(), &args[1], access, cx)?;
        let more =
            [("rows".into(), results.len().into()), ("time".into(), Value::Int(started.elapsed().as_secs() as i64))];
        rows.extend(results.into_iter().enumerate().map(|(number, row)| [vec![number.into()], row].concat()));
        if has_statistics {
            rows.push(vec![
                Value::Int(-1),
                statistics(before, cx.state.counters).iter().cloned().chain(more).collect::<Map>().into(),
            ]);
        }
    }
    Ok(rows)
}

fn run_timeboxed(args: &[Value], cx: &mut Context) -> Result<Table> {
    let mut query = start(text_of(&args[0])?, map_of(&args[1]), Access::Read, cx.state)?;
    let (started, timeout) = (Instant::now(), Duration::from_millis(args[2].as_float().unwrap_or(0.0) as u64));
    let time_is_up = Error::new(Code::TimedOut, "The time of apoc.cypher.runTimeboxed is up");
    let (outer, stop) = (cx.state.budget.clone(), time_is_up.clone());
    let boxed =
        Budget::admitting(
            move |bytes| if started.elapsed() > timeout { Err(stop.clone()) } else { outer.clone().admit(bytes) },
        );
    let outer = std::mem::replace(&mut cx.state.budget, boxed);
    let rows = std::iter::from_fn(|| query.next_map(cx).transpose()).take_while(|row| row.as_ref() != Err(&time_is_up));
    let rows = rows.map(|row| Ok(vec![row?])).collect();
    cx.state.budget = outer;
    // The error may have been that of an outer call.
    cx.state.budget.check().and(rows)
}

/// The text, the command and the parameters of a call of [`RUN_SCHEMA`].
pub fn schema_command(args: &[Value], budget: &mut Budget) -> Result<(Text, StatementKind, Map)> {
    use StatementKind::{CreateConstraint, CreateIndex, DropConstraint, DropConstraintOn, DropIndex, DropIndexOn};
    let text = text_of(&args[0])?;
    match parse_nested(&text, budget)? {
        command @ (CreateIndex(_)
        | CreateConstraint(_)
        | DropIndex { .. }
        | DropIndexOn { .. }
        | DropConstraint { .. }
        | DropConstraintOn(_)) => Ok((text, command, map_of(&args[1]))),
        _ => Err(failed(format!("{RUN_SCHEMA} only creates and drops indexes and constraints"))),
    }
}
