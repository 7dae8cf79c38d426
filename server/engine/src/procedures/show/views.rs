//! What the SHOW commands say of views, and of the triggers, indexes and constraints on them.

use std::sync::atomic::Ordering::Relaxed;

use retegraph_query::Type;
use retegraph_query::plan::expr::Listed;
use retegraph_storage::{Engine, Map, Quoted, Refresh, Text, TriggerDefinition, TriggerEvent, Value, ViewDefinition};

use crate::access::Level;
use crate::clients::client_of;
use crate::deferred::Deferred;
use crate::procedures::{Call, Table};
use crate::snapshot::{Snapshot, View};

pub const VIEW_COLUMNS: &[(&str, Type)] = &[
    ("name", Type::STRING),
    ("query", Type::STRING),
    ("columns", Type::STRING.list()),
    ("rows", Type::INTEGER),
    ("memory", Type::INTEGER),
    ("engine", Type::STRING),
    ("timeMs", Type::FLOAT),
    ("dependsOn", Type::STRING.list()),
    ("error", Type::STRING),
    ("state", Type::STRING),
    ("workerMemory", Type::MAP),
    ("progress", Type::MAP),
    ("refresh", Type::STRING),
    ("parameters", Type::STRING.list()),
    ("keys", Type::INTEGER),
    ("hits", Type::INTEGER),
    ("misses", Type::INTEGER),
    ("automatic", Type::BOOLEAN),
    ("savedMs", Type::FLOAT),
    ("createStatement", Type::STRING),
];

/// The others tell of the view's query, of the data behind it, or of other clients.
const GUEST_COLUMNS: [&str; 7] = ["name", "columns", "rows", "state", "refresh", "parameters", "automatic"];

pub const TRIGGER_COLUMNS: &[(&str, Type)] = &[
    ("name", Type::STRING),
    ("view", Type::STRING),
    ("event", Type::STRING),
    ("query", Type::STRING),
    ("createStatement", Type::STRING),
];

pub fn views(call: &Call) -> Table {
    let snapshot = &call.procedures.with_automatic_views(call.snapshot);
    let pass = client_of(call.state).map(|client| &client.pass);
    let level = pass.map_or(Level::Admin, |pass| pass.level());
    let Some(rights) = pass.filter(|_| level == Level::Guest).map(|pass| pass.rights()) else {
        return snapshot.views.iter().map(|(name, view)| view_row(name, view, snapshot, level)).collect();
    };
    let row = |(name, view)| {
        let cells = VIEW_COLUMNS.iter().zip(view_row(name, view, snapshot, level));
        cells.map(|((column, _), cell)| if GUEST_COLUMNS.contains(column) { cell } else { Value::Null }).collect()
    };
    rights.views.keys().filter_map(|name| snapshot.views.get_key_value(name)).map(row).collect()
}

/// A deferred view does not catch up for this. While it is behind, its number of rows is not known.
fn view_row(name: &Text, view: &View, snapshot: &Snapshot, level: Level) -> Vec<Value> {
    let rows = snapshot.known_rows(name).filter(|_| view.pending().is_none());
    let status = snapshot.worker_bytes(name);
    let (state, error) = match (&rows, view.deferred()) {
        (Some(rows), _) => (if status.is_ok() { "ready" } else { "rebuilding" }, rows.check().err()),
        (None, Some(deferred)) => ("behind", deferred.failure()),
        (None, None) => ("filling", None),
    };
    let workers = status.as_deref().unwrap_or_default();
    let is_local = view.plan.definition.engine == Engine::Local;
    let by_worker = workers.iter().map(|(worker, bytes)| (worker.clone(), *bytes as i64));
    let keyed = view.plan.keyed.as_ref();
    let figures = keyed.map(|keyed| keyed.figures());
    let operator_bytes = figures.map_or_else(|| view.plan.statistics.lock().bytes(), |figures| figures.bytes) as usize;
    let is_deferred = view.plan.deferred.is_some() || view.plan.definition.refresh == Refresh::Deferred;
    let is_automatic = !snapshot.graph.catalog().views.contains_key(name);
    // It can hold literals from the statements of another user.
    let hides_query = is_automatic && level < Level::Admin;
    vec![
        name.clone().into(),
        (!hides_query).then(|| view.plan.definition.query.clone()).into(),
        view.plan.columns.iter().map(|column| column.name.clone()).collect(),
        rows.filter(|_| error.is_none() && view.plan.recomputed().is_none())
            .map(|rows| keyed.map_or(rows.count(), |keyed| keyed.row_count()))
            .into(),
        (operator_bytes + snapshot.last_table(name).bytes() + view.plan.ahead.as_ref().map_or(0, Deferred::bytes))
            .into(),
        if is_local { "local" } else { "cluster" }.into(),
        (view.plan.time().as_secs_f64() * 1000.0).into(),
        view.plan.sources.iter().cloned().collect(),
        error.map(|error| error.to_string()).into(),
        state.into(),
        (!is_local).then(|| by_worker.collect::<Map>()).into(),
        view.pending().map(|pending| pending.progress()).into(),
        match view.plan.recomputed() {
            Some(_) => "on read",
            None if is_deferred => "deferred",
            None => "immediate",
        }
        .into(),
        view.plan.query.parameters.iter().cloned().collect(),
        figures.map(|figures| figures.keys).into(),
        (figures.map_or(view.plan.hits.load(Relaxed), |figures| figures.hits) as i64).into(),
        (figures.map_or(view.plan.misses.load(Relaxed), |figures| figures.misses) as i64).into(),
        is_automatic.into(),
        figures.map(|figures| figures.saved.as_secs_f64() * 1000.0).into(),
        (!is_automatic).then(|| view_statement(name, &view.plan.definition)).into(),
    ]
}

fn view_statement(name: &str, ViewDefinition { query, engine, refresh, max_memory }: &ViewDefinition) -> String {
    let mut options = Vec::new();
    options.extend((*engine == Engine::Cluster).then(|| "engine: 'cluster'".to_string()));
    options.extend((*refresh == Refresh::Deferred).then(|| "refresh: 'deferred'".to_string()));
    options.extend(max_memory.map(|bytes| format!("maxMemory: {bytes}")));
    let options = if options.is_empty() { String::new() } else { format!(" OPTIONS {{{}}}", options.join(", ")) };
    format!("CREATE VIEW {}{options} AS {query}", Quoted(name))
}

pub fn triggers(snapshot: &Snapshot) -> Table {
    let row = |(name, TriggerDefinition { view, event, query }): (&Text, &TriggerDefinition)| {
        let event = if *event == TriggerEvent::Added { "ADDED" } else { "REMOVED" };
        let statement = format!("CREATE TRIGGER {} ON VIEW {} WHEN {event} DO {query}", Quoted(name), Quoted(view));
        vec![name.clone().into(), view.clone().into(), event.into(), query.clone().into(), statement.into()]
    };
    snapshot.graph.catalog().triggers.iter().map(row).collect()
}

/// In the columns of SHOW INDEXES. Their ids follow those of the graph's indexes and constraints.
pub fn indexes(snapshot: &Snapshot) -> Table {
    let catalog = snapshot.graph.catalog();
    let ids = catalog.indexes.len() + catalog.constraints.len() + 1..;
    let rows = ids.zip(&catalog.view_indexes).map(|(id, (name, index))| {
        let columns = Listed(index.columns.iter().map(|column| Quoted(column)), ", ");
        vec![
            id.into(),
            name.clone().into(),
            "ONLINE".into(),
            100.0.into(),
            "RANGE".into(),
            "VIEW".into(),
            Value::from_iter([index.view.clone()]),
            index.columns.iter().cloned().collect(),
            "range-1.0".into(),
            Value::Null,
            Value::Null,
            Value::Null,
            Value::Null,
            Map::default().into(),
            "".into(),
            format!("CREATE INDEX {} FOR VIEW {} ON ({columns})", Quoted(name), Quoted(&index.view)).into(),
        ]
    });
    rows.collect()
}

/// In the columns of SHOW CONSTRAINTS.
pub fn constraints(snapshot: &Snapshot) -> Table {
    let catalog = snapshot.graph.catalog();
    let ids = catalog.indexes.len() + catalog.constraints.len() + catalog.view_indexes.len() + 1..;
    let rows = ids.zip(&catalog.view_constraints).map(|(id, (name, view))| {
        vec![
            id.into(),
            name.clone().into(),
            "VIEW_EMPTY".into(),
            "VIEW".into(),
            Value::from_iter([view.clone()]),
            Vec::new().into(),
            Value::Null,
            Value::Null,
            Value::Null,
            format!("CREATE CONSTRAINT {} FOR VIEW {} REQUIRE EMPTY", Quoted(name), Quoted(view)).into(),
        ]
    });
    rows.collect()
}
