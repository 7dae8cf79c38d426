//! Checks that a view is empty, and shows its first rows if not.

use retegraph_ivm::ViewTables;
use retegraph_query::rows::{RowBuf, ViewRows};
use retegraph_storage::{Code, Entity, Error, Excerpt, Graph, Quoted, Result, Value};

use crate::snapshot::Snapshot;

const SHOWN_ROWS: usize = 5;
const SHOWN_CHARACTERS_PER_ROW: usize = 400;

/// Checks the constraints whose view is not as it was at `checked`.
pub fn check_changed_views(snapshot: &Snapshot, checked: &Snapshot) -> Result<()> {
    for (name, view) in &snapshot.graph.catalog().view_constraints {
        let was_there = checked.graph.catalog().view_constraints.get(name) == Some(view);
        if !was_there || !checked.tables[view].is_same(&snapshot.tables[view]) {
            check_view(name, view, snapshot)?;
        }
    }
    Ok(())
}

/// Whether a view that must be empty has rows, or an error of its own.
pub fn has_rows_in_view(graph: &Graph, tables: &ViewTables) -> bool {
    let mut tables = graph.catalog().view_constraints.values().map(|view| &tables[view]);
    tables.any(|rows| rows.count() > 0 || (rows.outage().is_none() && rows.check().is_err()))
}

pub fn check_view(name: &str, view: &str, snapshot: &Snapshot) -> Result<()> {
    let rows = snapshot.view_rows(view)?;
    let finding = match rows.check() {
        Err(error) if error.code() == Code::ViewRebuilding => return Err(error),
        Err(error) => format!("it cannot be read: {error}"),
        Ok(()) if rows.count() == 0 => return Ok(()),
        Ok(()) => format!("it has {} row(s): {}", rows.count(), first_rows(view, &rows, snapshot)),
    };
    let (name, view) = (Quoted(name), Quoted(view));
    let message = format!("The constraint {name} requires the view {view} to be empty, but {finding}");
    Err(Error::new(Code::ConstraintValidationFailed, message))
}

fn first_rows(view: &str, rows: &ViewRows, snapshot: &Snapshot) -> String {
    let show = |(row, _): (RowBuf, i64)| {
        let plan = &snapshot.views[view].plan;
        let is_stored = |at: usize| plan.timing.as_ref().is_none_or(|timing| timing.formula(at).is_none());
        let cells = plan.columns.iter().zip(&row).enumerate().filter_map(|(at, cell)| is_stored(at).then_some(cell));
        // Each part of a value takes a character at least, so later ones would be cut off.
        let mut parts_left = SHOWN_CHARACTERS_PER_ROW;
        let cells = cells.map(|(column, value)| {
            format!("{}: {}", Quoted(&column.name), shown(value, &snapshot.graph, &mut parts_left))
        });
        let mut text = cells.collect::<Vec<_>>().join(", ");
        if let Some((cut, _)) = text.char_indices().nth(SHOWN_CHARACTERS_PER_ROW) {
            text.replace_range(cut.., "…");
        }
        format!("{{{text}}}")
    };
    let more = rows.rows().nth(SHOWN_ROWS).map(|_| "…".into());
    rows.rows().take(SHOWN_ROWS).map(show).chain(more).collect::<Vec<_>>().join(", ")
}

/// An element's id means little to a user, and nothing once the transaction that made it is rolled back.
fn shown(value: &Value, graph: &Graph, parts_left: &mut usize) -> String {
    *parts_left = parts_left.saturating_sub(1);
    let element = |entity, id| {
        let Some((labels, properties)) = graph.labels(entity, id).zip(graph.properties(entity, id)) else {
            return String::new();
        };
        let labels: String = labels.iter().map(|label| format!(":{}", Quoted(&graph.names().text(*label)))).collect();
        let map = properties.to_map(graph.names());
        if properties.is_empty() { labels } else { format!("{labels} {}", start_of(&map.into())).trim_start().into() }
    };
    let mut joined = |parts: &mut dyn Iterator<Item = Value>, separator: &str| {
        let parts = parts.map_while(|part| (*parts_left > 0).then(|| shown(&part, graph, parts_left)));
        parts.collect::<Vec<_>>().join(separator)
    };
    match value {
        Value::Node(id) => format!("({})", element(Entity::Node, id.0)),
        Value::Relationship(id) => format!("[{}]", element(Entity::Relationship, id.0)),
        Value::List(items) => format!("[{}]", joined(&mut items.iter().cloned(), ", ")),
        Value::Path(path) => {
            let hops = path.relationships.iter().zip(&path.nodes[1..]);
            let hops = hops.flat_map(|(relationship, node)| [Value::from(*relationship), Value::from(*node)]);
            joined(&mut std::iter::once(path.nodes[0].into()).chain(hops), "-")
        }
        other => start_of(other),
    }
}

fn start_of(value: &Value) -> String {
    format!("{:.SHOWN_CHARACTERS_PER_ROW$}", Excerpt(value))
}
