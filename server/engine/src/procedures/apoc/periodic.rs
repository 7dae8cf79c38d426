//! `apoc.periodic.iterate` and `apoc.periodic.commit`.
//!
//! In an auto-commit statement that writes nothing else, each batch is a transaction of its own, as one of
//! `CALL {…} IN TRANSACTIONS` is, and a failure is only counted. Anywhere else the batches are part of the caller's
//! transaction, which a failure ends. All of them count against the limits of the one statement.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use retegraph_query::Type;
use retegraph_query::exec::{Context, NestedQuery};
use retegraph_query::functions::apoc::failed;
use retegraph_query::plan::gra::{Gra, Op};
use retegraph_storage::{Error, Excerpt, Map, Result, Text, Value};

use super::arguments::{Config, map_of};
use super::nested::{Access, BATCH, Variables, compile, text_of};
use super::statistics;
use crate::procedures::compat::map;
use crate::procedures::{Definition, Procedure, Procedures, Reader, Table};
use crate::snapshot::Snapshot;

const ITERATE: &str = "apoc.periodic.iterate";
const COMMIT: &str = "apoc.periodic.commit";
const DEFAULT_BATCH_ROWS: usize = 10_000;
const MAX_RETRIES: usize = 100;
const COUNT: &str = "_count";

pub fn procedures() -> Vec<Procedure> {
    let all = |names: &[&'static str], kind| names.iter().map(|name| (*name, kind)).collect::<Vec<(&str, Type)>>();
    vec![
        Definition::new(ITERATE, "Runs the second query on batches of the first one's rows.")
            .takes(&[("cypherIterate", Type::STRING), ("cypherAction", Type::STRING), ("config", Type::MAP)], [map([])])
            .gives(&all(
                &[
                    "batches",
                    "total",
                    "timeTaken",
                    "committedOperations",
                    "failedOperations",
                    "failedBatches",
                    "retries",
                ],
                Type::INTEGER,
            ))
            .gives(&all(&["errorMessages", "batch", "operations"], Type::MAP))
            .gives(&[("wasTerminated", Type::BOOLEAN), ("failedParams", Type::MAP), ("updateStatistics", Type::MAP)])
            .nesting_writes(iterate),
        Definition::new(COMMIT, "Runs a query with a LIMIT again and again, until it returns 0.")
            .takes(&[("statement", Type::STRING), ("params", Type::MAP)], [map([])])
            .gives(&all(&["updates", "executions", "runtime", "batches", "failedBatches"], Type::INTEGER))
            .gives(&[
                ("batchErrors", Type::MAP),
                ("failedCommits", Type::INTEGER),
                ("commitErrors", Type::MAP),
                ("wasTerminated", Type::BOOLEAN),
            ])
            .nesting_writes(commit),
    ]
}

pub fn is_periodic(procedure: &str) -> bool {
    procedure == ITERATE || procedure == COMMIT
}

/// Whether the query calls one of the two, and writes in no other way.
pub fn writes_only_periodically(query: &Gra) -> bool {
    let writes_otherwise = |op: &Op| match op {
        Op::Procedure { name, writes, .. } => *writes && !is_periodic(name),
        op => matches!(op, Op::Update(_) | Op::InTransactions(_)),
    };
    query.procedures.iter().any(|name| is_periodic(name)) && !query.plan.any(writes_otherwise)
}

/// The inner error has rolled back only the batch.
fn in_batch<T>(cx: &mut Context, mut work: impl FnMut(&mut Context) -> Result<T>) -> Result<Result<T>> {
    cx.state.budget.check()?;
    if cx.state.nesting.may_commit { cx.commit_batch(|cx| work(cx)) } else { work(cx).map(Ok) }
}

fn seconds_since(started: Instant) -> Value {
    Value::Int(started.elapsed().as_secs() as i64)
}

struct Action {
    plan: Arc<Gra>,
    parameters: Map,
    /// Otherwise it runs once, with the rows in `$_batch`.
    is_for_each_row: bool,
}

impl Action {
    fn new(text: Text, columns: Vec<Text>, config: &Config, cx: &mut Context) -> Result<Self> {
        let parameters = config.map("params")?;
        let default_mode = if config.flag("iterateList", true)? { "BATCH" } else { "SINGLE" };
        let mut words = text.split_whitespace();
        let unwinds_batch =
            words.next().is_some_and(|word| word.eq_ignore_ascii_case("UNWIND")) && words.next() == Some("$_batch");
        let mut compile = |variables| compile(text.clone(), variables, Access::Write, cx.state);
        let (plan, is_for_each_row) = match config.text("batchMode")?.unwrap_or(default_mode).to_uppercase().as_str() {
            "SINGLE" => (compile(Variables::OfParameters(columns))?, true),
            "BATCH" if !unwinds_batch => {
                let plan = compile(Variables::OfBatch(columns.clone()))?;
                // As in `WITH $n AS n`. Only a run for each row has the columns as parameters.
                match plan.parameters.iter().any(|name| columns.contains(name) && parameters.get(name).is_none()) {
                    true => (compile(Variables::OfParameters(columns))?, true),
                    false => (plan, false),
                }
            }
            "BATCH" | "BATCH_SINGLE" => (compile(Variables::NONE)?, false),
            other => {
                return Err(Error::argument(format!(
                    "Unknown batchMode '{}': use BATCH, SINGLE or BATCH_SINGLE",
                    Excerpt(other)
                )));
            }
        };
        Ok(Self { plan, parameters, is_for_each_row })
    }

    /// `count` rows have come before these.
    fn run(&self, batch: &[Value], count: usize, cx: &mut Context) -> Result<()> {
        let rows: Vec<Value> =
            batch.iter().filter(|row| !map_of(row).iter().any(|entry| cx.is_gone(&entry.1))).cloned().collect();
        let rows = cx.built(rows.into())?;
        let mut run_with = |row: &Value, count: usize| {
            let (own, row) = ([(BATCH.into(), rows.clone()), (COUNT.into(), count.into())], map_of(row));
            let parameters = self.parameters.iter().cloned().chain(own).chain(row.iter().cloned()).collect();
            let mut query = NestedQuery::new(self.plan.clone(), parameters, cx.state)?;
            while query.next_row(cx)?.is_some() {}
            Ok(())
        };
        match rows.as_list().filter(|_| self.is_for_each_row) {
            Some(rows) => rows.iter().enumerate().try_for_each(|(at, row)| run_with(row, count + at)),
            None => run_with(&Value::Null, count),
        }
    }
}

#[derive(Default)]
struct Progress {
    batches: usize,
    rows: usize,
    failed_batches: usize,
    failed_rows: usize,
    retries: usize,
    errors: BTreeMap<String, usize>,
    /// By the number of the batch.
    failed_parameters: BTreeMap<String, Value>,
}

impl Progress {
    /// The columns up to `failedParams`.
    fn into_row(self, started: Instant) -> Result<Vec<Value>> {
        let errors = Value::from(Map::from_iter(self.errors)).within_limits()?;
        let summary = |total: usize, failed: usize| {
            map([
                ("total", total.into()),
                ("committed", (total - failed).into()),
                ("failed", failed.into()),
                ("errors", errors.clone()),
            ])
        };
        let mut row = vec![self.batches.into(), self.rows.into(), seconds_since(started)];
        row.extend(
            [self.rows - self.failed_rows, self.failed_rows, self.failed_batches, self.retries].map(Value::from),
        );
        row.extend([errors.clone(), summary(self.batches, self.failed_batches), summary(self.rows, self.failed_rows)]);
        row.extend([false.into(), Value::from(Map::from_iter(self.failed_parameters)).within_limits()?]);
        Ok(row)
    }
}

fn iterate(args: &[Value], cx: &mut Context) -> Result<Table> {
    let (config, started, counters) = (Config(&args[2]), Instant::now(), cx.state.counters);
    let batch_rows = config.count("batchSize")?.or(config.get("batchSize").is_none().then_some(DEFAULT_BATCH_ROWS));
    let batch_rows =
        batch_rows.filter(|rows| *rows > 0).ok_or_else(|| Error::argument("The batchSize must be at least 1"))?;
    let (most_retries, kept_failures) =
        (config.count("retries")?.unwrap_or(0).min(MAX_RETRIES), config.count("failedParams")?);
    let plan = compile(text_of(&args[0])?, Variables::NONE, Access::Read, cx.state)?;
    let action =
        Action::new(text_of(&args[1])?, plan.columns.iter().map(|column| column.name.clone()).collect(), &config, cx)?;
    // The rows come as they are needed, from the graph as it is now.
    let snapshot = Snapshot::new(0, cx.frozen_graph());
    let mut reader = Reader { snapshot: &snapshot, procedures: Procedures::built_in() };
    let (mut source, mut progress) =
        (NestedQuery::new(plan, action.parameters.clone(), cx.state)?, Progress::default());
    loop {
        let next = || source.next_map(&mut Context::new(&mut reader, cx.state)).transpose();
        let batch: Vec<Value> = std::iter::from_fn(next).take(batch_rows).collect::<Result<_>>()?;
        let mut retries = 0;
        while !batch.is_empty()
            && let Err(error) = in_batch(cx, |cx| action.run(&batch, progress.rows, cx))?
        {
            if retries == most_retries {
                *progress.errors.entry(error.to_string()).or_default() += 1;
                progress.failed_parameters.extend(
                    kept_failures
                        .map(|most| (progress.batches.to_string(), batch.iter().take(most).cloned().collect())),
                );
                progress.failed_batches += 1;
                progress.failed_rows += batch.len();
                break;
            }
            retries += 1;
        }
        progress.retries += retries;
        progress.batches += usize::from(!batch.is_empty());
        progress.rows += batch.len();
        if batch.len() < batch_rows {
            let mut row = progress.into_row(started)?;
            row.push(statistics(counters, cx.state.counters).into());
            return Ok(vec![row]);
        }
    }
}

fn commit(args: &[Value], cx: &mut Context) -> Result<Table> {
    let (plan, started) = (compile(text_of(&args[0])?, Variables::NONE, Access::Write, cx.state)?, Instant::now());
    if plan.columns.len() != 1 || !plan.plan.any(|op| matches!(op, Op::SortAndTop(top) if top.limit.is_some())) {
        return Err(failed(format!(
            "The query of {COMMIT} must have a LIMIT, and return one number, such as count(*)"
        )));
    }
    let (mut updates, mut executions) = (0_i64, 0_usize);
    let error = loop {
        match in_batch(cx, |cx| run_round(&plan, map_of(&args[1]), cx))? {
            Ok((..=0, _)) => break None,
            Ok((count, true)) => (updates, executions) = (updates.saturating_add(count), executions + 1),
            Ok((count, false)) => {
                return Err(failed(format!(
                    "The query of {COMMIT} has returned {count} and changed nothing, so it would never end"
                )));
            }
            Err(error) => break Some(error),
        }
    };
    let errors = Map::from_iter(error.map(|error| (error.to_string(), 1)));
    let counts =
        [updates.into(), executions.into(), seconds_since(started), (executions + 1).into(), errors.len().into()];
    Ok(vec![counts.into_iter().chain([errors.into(), 0.into(), map([]), false.into()]).collect()])
}

/// Returns the sum of the query's column, and whether it has changed the graph.
fn run_round(plan: &Arc<Gra>, parameters: Map, cx: &mut Context) -> Result<(i64, bool)> {
    let (mut query, writes, mut sum) = (NestedQuery::new(plan.clone(), parameters, cx.state)?, cx.writes(), 0_i64);
    while let Some(row) = query.next_row(cx)? {
        let refusal =
            || Error::type_error(format!("The query of {COMMIT} must return an Integer, and not {}", Excerpt(&row[0])));
        sum = sum.saturating_add(row[0].as_int().ok_or_else(refusal)?);
    }
    Ok((sum, cx.writes() != writes))
}
