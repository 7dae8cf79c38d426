//! Gives the views' tables the indexes that the catalog lists.

use imbl::ordmap::DiffItem;
use retegraph_query::exec::Budget;
use retegraph_query::plan::expr::Listed;
use retegraph_query::plan::gra::Column;
use retegraph_query::rows::ViewRows;
use retegraph_storage::{Catalog, Code, Error, Quoted, Result, Text, ViewIndexDefinition};

use crate::snapshot::{Snapshot, ViewPlan};

/// For the views whose indexes differ from those in the catalog `old`.
pub fn update_changed(old: &Catalog, snapshot: &mut Snapshot, budget: &Budget) -> Result<()> {
    let new = snapshot.graph.catalog().clone();
    changed_views(old, &new).into_iter().try_for_each(|view| update(view, snapshot, budget))
}

/// The views that gain or lose an index.
pub fn changed_views<'a>(old: &'a Catalog, new: &'a Catalog) -> Vec<&'a Text> {
    let mut views = Vec::new();
    for difference in old.view_indexes.diff(&new.view_indexes) {
        match difference {
            DiffItem::Add(_, index) | DiffItem::Remove(_, index) => views.push(&index.view),
            DiffItem::Update { old, new } => views.extend([&old.1.view, &new.1.view]),
        }
    }
    views
}

/// Does nothing if there is no such view.
pub fn update(view: &str, snapshot: &mut Snapshot, budget: &Budget) -> Result<()> {
    let (Some(known), Some(table)) = (snapshot.views.get(view), snapshot.tables.get_mut(view)) else { return Ok(()) };
    build(view, &known.plan, snapshot.graph.catalog(), table, budget)
}

/// Fails if an index on the view cannot be built for this plan.
pub fn check_indexes(view: &str, plan: &ViewPlan, catalog: &Catalog) -> Result<()> {
    build(view, plan, catalog, &mut plan.blueprint.empty_table(), &Budget::default())
}

pub fn build(view: &str, plan: &ViewPlan, catalog: &Catalog, table: &mut ViewRows, budget: &Budget) -> Result<()> {
    let mut wanted = Vec::new();
    for (name, index) in catalog.indexes_on(view) {
        let columns = positions(name, index, &plan.columns)?;
        if let Some(column) =
            columns.iter().find(|at| plan.timing.as_ref().is_some_and(|it| it.formula(**at).is_some()))
        {
            let (name, column) = (Quoted(name), Quoted(&plan.columns[*column].name));
            let message = format!(
                "The index {name} cannot have the column {column}, which changes at every instant and is computed on \
                 reading. Index what it is computed from"
            );
            return Err(Error::new(Code::SemanticError, message));
        }
        wanted.push(columns);
    }
    table.index_by(&wanted, &mut budget.clone())
}

fn positions(name: &str, index: &ViewIndexDefinition, columns: &[Column]) -> Result<Vec<usize>> {
    let mut positions = Vec::new();
    for wanted in &index.columns {
        let Some(position) = columns.iter().position(|column| column.name == *wanted) else {
            let (name, wanted, view) = (Quoted(name), Quoted(wanted), Quoted(&index.view));
            let known = Listed(columns.iter().map(|column| Quoted(&column.name)), ", ");
            let message = format!("The index {name} needs the column {wanted}, but the view {view} has: {known}");
            return Err(Error::new(Code::SemanticError, message));
        };
        positions.push(position);
    }
    Ok(positions)
}
