//! Indexes and constraints on views.

use retegraph_query::ast;
use retegraph_query::exec::{Budget, Counters};
use retegraph_query::expr::Listed;
use retegraph_query::rows::ViewRows;
use retegraph_storage::{Code, Entity, Error, Graph, Map, Quoted, Result, Text, Value, ViewIndexDefinition};

use crate::schema::{duplicate, name_conflict, name_for};
use crate::snapshot::{Snapshot, no_such_view};
use crate::writer::OpenWrite;

const SHOWN_ROWS: usize = 5;
const SHOWN_CHARACTERS_PER_ROW: usize = 400;

pub fn create_index(
    (given, if_not_exists): (Option<&ast::Name>, bool),
    view: &ast::Name,
    columns: &[ast::Name],
    write: &mut OpenWrite,
    (counters, budget): (&mut Counters, &mut Budget),
) -> Result<()> {
    let columns: Vec<Text> = columns.iter().map(|column| column.text.as_str().into()).collect();
    if let Some((_, twice)) = columns.iter().enumerate().find(|(at, column)| columns[..*at].contains(column)) {
        return Err(Error::new(Code::SemanticError, format!("The column {} is listed twice", Quoted(twice))));
    }
    let (index, catalog) = (ViewIndexDefinition { view: view.text.as_str().into(), columns }, write.catalog());
    let name = name_for(given, "index", &index.view, &index.columns, catalog);
    let same = catalog.view_indexes.iter().find(|(_, other)| **other == index);
    let same = same.map(|(existing, _)| duplicate(existing, given, "index", Code::IndexAlreadyExists));
    if let Some(conflict) = same.or_else(|| name_conflict(&name, catalog)) {
        return if if_not_exists { Ok(()) } else { Err(conflict) };
    }
    counters.indexes_added += 1;
    write.change_catalog(|catalog| _ = catalog.view_indexes.insert(name, index))?;
    update_indexes(&view.text, &mut write.synced, budget)
}

/// Gives a view's rows the indexes that the catalog lists.
pub fn update_indexes(view: &str, snapshot: &mut Snapshot, budget: &mut Budget) -> Result<()> {
    let known = &snapshot.views.get(view).ok_or_else(|| no_such_view(view))?.columns;
    let positions = |(index, definition): (&Text, &ViewIndexDefinition)| {
        let position = |column: &Text| {
            known.iter().position(|it| it.name == *column).ok_or_else(|| {
                let (index, column, view) = (Quoted(index), Quoted(column), Quoted(view));
                let known = Listed(known.iter().map(|it| Quoted(&it.name)), ", ");
                let message = format!("The index {index} needs the column {column}, but the view {view} has: {known}");
                Error::new(Code::SemanticError, message)
            })
        };
        definition.columns.iter().map(position).collect::<Result<Vec<usize>>>()
    };
    let wanted: Vec<Vec<usize>> = snapshot.graph.catalog().indexes_on(view).map(positions).collect::<Result<_>>()?;
    snapshot.tables.get_mut(view).map_or(Ok(()), |rows| rows.index_by(&wanted, budget))
}

pub fn create_constraint(
    (given, if_not_exists): (Option<&ast::Name>, bool),
    view: &ast::Name,
    write: &mut OpenWrite,
    counters: &mut Counters,
) -> Result<()> {
    let (view, catalog) = (Text::from(view.text.as_str()), write.catalog());
    let name = name_for(given, "constraint", &view, &[], catalog);
    let same = catalog.view_constraints.iter().find(|(_, other)| **other == view);
    let same = same.map(|(existing, _)| duplicate(existing, given, "constraint", Code::ConstraintAlreadyExists));
    if let Some(conflict) = same.or_else(|| name_conflict(&name, catalog)) {
        return if if_not_exists { Ok(()) } else { Err(conflict) };
    }
    check_constraint(&name, &view, &write.synced)?;
    counters.constraints_added += 1;
    write.change_catalog(|catalog| _ = catalog.view_constraints.insert(name, view))
}

/// Checks those whose view is not as it was at `checked`.
pub fn check_constraints(snapshot: &Snapshot, checked: &Snapshot) -> Result<()> {
    for (name, view) in &snapshot.graph.catalog().view_constraints {
        let was_there = checked.graph.catalog().view_constraints.get(name) == Some(view);
        if !was_there || !checked.tables[view].is_same(&snapshot.tables[view]) {
            check_constraint(name, view, snapshot)?;
        }
    }
    Ok(())
}

pub fn check_constraint(name: &str, view: &str, snapshot: &Snapshot) -> Result<()> {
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
    let show = |(row, _): (&[Value], i64)| {
        let cells = snapshot.views[view].columns.iter().zip(row);
        let cells = cells.map(|(column, value)| format!("{}: {}", Quoted(&column.name), shown(value, &snapshot.graph)));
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
fn shown(value: &Value, graph: &Graph) -> String {
    let element = |entity, id| {
        let Some((labels, properties)) = graph.content(entity, id) else { return String::new() };
        let labels: String = labels.iter().map(|label| format!(":{}", Quoted(&graph.names().text(*label)))).collect();
        let map: Map = properties.iter().map(|(key, value)| (graph.names().text(key), value.clone())).collect();
        if properties.is_empty() { labels } else { format!("{labels} {}", Value::Map(map)).trim_start().into() }
    };
    let joined = |parts: &mut dyn Iterator<Item = Value>, separator: &str| {
        let parts = parts.take(SHOWN_CHARACTERS_PER_ROW).map(|part| shown(&part, graph));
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
        other => other.to_string(),
    }
}
