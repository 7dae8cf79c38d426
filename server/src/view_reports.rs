//! `EXPLAIN CREATE VIEW`, `PROFILE VIEW` and `views.network`.

use std::sync::Arc;

use retegraph_ivm::Blueprint;
use retegraph_query::{Type, ast};
use retegraph_storage::{Engine, Result, Value};

use crate::procedures::{Call, Definition, Procedure, Table, columns};
use crate::snapshot::{Snapshot, no_such_view};
use crate::views::{Stages, engine_of};
use crate::{Rows, StatementKind, Summary};

pub fn explain(create: &ast::CreateView, text: &str, snapshot: &Arc<Snapshot>) -> Result<Rows> {
    let engine = engine_of(create)?;
    let Stages { gra, nra, fra, blueprint } = Stages::new(&create.query, text, snapshot)?;
    let last = match engine {
        Engine::Local => ("Rete", blueprint.tree()),
        Engine::Cluster => ("Dataflow", Blueprint::remote_tree(&fra)?),
    };
    let trees = [("GRA", gra.logical_tree()), ("NRA", nra.tree()), ("FRA", fra.tree()), last];
    let rows =
        trees.iter().map(|(stage, tree)| vec![Value::from(*stage), tree.to_string().trim_end().into()]).collect();
    let columns = columns(&[("stage", Type::STRING), ("plan", Type::STRING)]);
    let [.., (_, network)] = trees;
    let summary = Summary { kind: StatementKind::Schema, plan: Some(network), ..Summary::default() };
    Ok(Rows::computed(columns.into(), rows, snapshot.clone(), summary))
}

/// A row for each operator, inputs first. The last operator holds the view's rows.
pub fn profile(name: &str, snapshot: &Arc<Snapshot>) -> Result<Rows> {
    let (view, table) = snapshot.views.get(name).zip(snapshot.tables.get(name)).ok_or_else(|| no_such_view(name))?;
    let operators = view.statistics.lock().0.clone();
    let rows = operators.iter().enumerate().map(|(position, (description, operator))| {
        let (rows, bytes) =
            if position + 1 == operators.len() { (table.count(), table.estimated_bytes()) } else { (0, 0) };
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

pub fn network_procedure() -> Procedure {
    let [text, count] = [Type::STRING, Type::INTEGER];
    Definition::new("views.network", "A view's operators, inputs first, with the size and the cost of each.")
        .takes(&[("name", text)], [])
        .gives(&[("id", count), ("operator", text), ("details", text), ("inputs", count.list())])
        .gives(&[("rows", count), ("memory", count), ("rowsOut", count), ("timeMs", Type::FLOAT)])
        .reading(network)
}

/// The last operator holds the view's rows. One that reads another view shows that view's rows.
fn network(call: &mut Call) -> Result<Table> {
    let (name, Snapshot { views, tables, .. }) = (call.text(0)?, call.snapshot);
    let (view, table) = views.get(name).zip(tables.get(name)).ok_or_else(|| no_such_view(name))?;
    let operators = view.statistics.lock().network(&view.blueprint);
    let rows = operators.iter().enumerate().map(|(position, operator)| {
        let source = operator.source.as_ref().and_then(|source| Some((views.get(source)?, tables.get(source)?)));
        let (rows, bytes) = match source {
            Some((_, source_table)) => (source_table.count(), 0),
            None if position + 1 == operators.len() => (table.count(), table.estimated_bytes()),
            None => (0, 0),
        };
        let passed_on = source.and_then(|(source, _)| Some(source.statistics.lock().0.last()?.1.rows_out()));
        vec![
            position.into(),
            operator.name.as_str().into(),
            operator.details.as_str().into(),
            operator.inputs.iter().copied().collect(),
            (operator.statistics.stored_entries() as i64 + rows).into(),
            (operator.statistics.bytes() as usize + bytes).into(),
            (passed_on.unwrap_or(operator.statistics.rows_out()) as i64).into(),
            (operator.statistics.time().as_secs_f64() * 1000.0).into(),
        ]
    });
    Ok(rows.collect())
}
