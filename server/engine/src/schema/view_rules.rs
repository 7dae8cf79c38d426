//! Creating indexes and constraints on views.

use retegraph_query::ast;
use retegraph_query::exec::Counters;
use retegraph_storage::{Code, Error, Quoted, Result, Text, ViewIndexDefinition};

use super::names::{duplicate, name_conflict, name_for};
use crate::branch::Updated;
use crate::constraints;

/// What the commands for an index and for a constraint have in common.
pub struct Wanted<'a> {
    pub name: Option<&'a ast::Name>,
    pub if_not_exists: bool,
    pub view: &'a str,
}

pub fn create_index(
    wanted: Wanted,
    columns: &[ast::Name],
    branch: &mut Updated,
    counters: &mut Counters,
) -> Result<()> {
    let columns: Vec<Text> = columns.iter().map(|column| column.text.as_str().into()).collect();
    if let Some((_, twice)) = columns.iter().enumerate().find(|(at, column)| columns[..*at].contains(column)) {
        return Err(Error::new(Code::SemanticError, format!("The column {} is listed twice", Quoted(twice))));
    }
    let index = ViewIndexDefinition { view: wanted.view.into(), columns };
    let catalog = branch.catalog();
    let name = name_for(wanted.name, "index", wanted.view, &index.columns, catalog);
    let same = catalog.view_indexes.iter().find(|(_, other)| **other == index);
    let same = same.map(|(existing, _)| duplicate(existing, wanted.name, "index", Code::IndexAlreadyExists));
    if let Some(conflict) = same.or_else(|| name_conflict(&name, catalog)) {
        return if wanted.if_not_exists { Ok(()) } else { Err(conflict) };
    }
    branch.snapshot().view_rows(wanted.view)?;
    counters.indexes_added += 1;
    branch.change_catalog(|catalog| _ = catalog.view_indexes.insert(name, index))
}

pub fn create_constraint(wanted: Wanted, branch: &mut Updated, counters: &mut Counters) -> Result<()> {
    let catalog = branch.catalog();
    let name = name_for(wanted.name, "constraint", wanted.view, &[], catalog);
    let same = catalog.view_constraints.iter().find(|(_, other)| *other == wanted.view);
    let same = same.map(|(existing, _)| duplicate(existing, wanted.name, "constraint", Code::ConstraintAlreadyExists));
    if let Some(conflict) = same.or_else(|| name_conflict(&name, catalog)) {
        return if wanted.if_not_exists { Ok(()) } else { Err(conflict) };
    }
    constraints::check_view(&name, wanted.view, branch.snapshot())?;
    counters.constraints_added += 1;
    branch.change_catalog(|catalog| _ = catalog.view_constraints.insert(name, wanted.view.into()))
}
