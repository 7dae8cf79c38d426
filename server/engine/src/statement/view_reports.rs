//! `EXPLAIN CREATE VIEW` and `PROFILE VIEW`.

use std::sync::Arc;

use retegraph_ivm::Blueprint;
use retegraph_query::exec::Budget;
use retegraph_query::{Type, ast};
use retegraph_storage::{Engine, Result, Value};

use super::forecasts;
use crate::procedures::{Namespace, columns};
use crate::rows::{Rows, StatementKind, Summary};
use crate::snapshot::{Snapshot, no_such_view};
use crate::views::{Stages, ViewOptions};

pub fn explain(create: &ast::CreateView, text: &str, snapshot: &Arc<Snapshot>, budget: &Budget) -> Result<Rows> {
    let options @ ViewOptions { engine, refresh, .. } = ViewOptions::of(create)?;
    let Stages { gra, nra, fra, blueprint, timing } =
        Stages::new(&create.query, text, &Namespace::built_in(&snapshot.views, budget), &snapshot.graph, engine)?;
    options.check_fit(&gra, &snapshot.views)?;
    let last = match engine {
        Engine::Local => ("Rete", blueprint.tree()),
        Engine::Cluster => ("Dataflow", Blueprint::remote_tree(&fra)?),
    };
    let trees = [("GRA", gra.logical_tree()), ("NRA", nra.tree()), ("FRA", fra.tree()), last];
    let mut texts = trees.each_ref().map(|(stage, tree)| (*stage, tree.to_string()));
    let [.., (_, mut network)] = trees;
    // What a view with parameters costs depends on the keys that are read.
    if engine == Engine::Local && blueprint.keys.is_none() {
        let estimates = forecasts::estimates(&blueprint, snapshot, budget)?;
        let [.., (_, text)] = &mut texts;
        *text += &estimates;
        network.details = estimates.replace('\n', ". ");
    }
    let recomputed = timing.and_then(|timing| timing.recomputed);
    if let Some(reason) = &recomputed {
        texts[1..].iter_mut().for_each(|(_, text)| *text = format!("None. Each read runs the GRA plan: {reason}."));
    }
    let rows = texts.iter().map(|(stage, text)| vec![Value::from(*stage), text.trim_end().into()]).collect();
    let notifications = forecasts::notifications(&create.name.text, &blueprint, recomputed.as_deref(), refresh);
    let columns = columns(&[("stage", Type::STRING), ("plan", Type::STRING)]);
    let summary = Summary { kind: StatementKind::Schema, plan: Some(network), notifications, ..Summary::default() };
    Ok(Rows::computed(columns.into(), rows, snapshot.clone(), summary))
}

/// A row for each operator, inputs first. The last operator holds the view's rows.
pub fn profile(name: &str, snapshot: &Arc<Snapshot>) -> Result<Rows> {
    let (view, table) =
        snapshot.views.get(name).zip(snapshot.tables.get(name)).ok_or_else(|| no_such_view(name, &snapshot.views))?;
    let operators = view.plan.network().1.0;
    let rows = operators.iter().enumerate().map(|(position, (description, operator))| {
        let (rows, bytes) = if position + 1 == operators.len() { (table.count(), table.bytes()) } else { (0, 0) };
        vec![
            description.as_str().into(),
            (operator.stored_entries() as i64 + rows).into(),
            (operator.bytes() as usize + bytes).into(),
            (operator.rows_out() as i64).into(),
            (operator.time().as_secs_f64() * 1000.0).into(),
        ]
    });
    let [text, count] = [Type::STRING, Type::INTEGER];
    let columns =
        columns(&[("operator", text), ("rows", count), ("memory", count), ("rowsOut", count), ("timeMs", Type::FLOAT)]);
    Ok(Rows::computed(columns.into(), rows.collect(), snapshot.clone(), Summary::default()))
}
