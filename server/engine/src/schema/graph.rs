//! Creating indexes and constraints on the graph, and dropping any.

use std::collections::HashSet;

use retegraph_query::ast;
use retegraph_query::exec::Counters;
use retegraph_storage::{
    Code, ConstraintDefinition, ConstraintKind, Entity, Error, IndexDefinition, IndexKind, Map, Quoted, Reason, Result,
    Text,
};

use super::Editor;
use super::names::{duplicate, name_conflict, name_for};

pub(super) fn entity_of(target: &ast::SchemaTarget) -> Entity {
    if target.entity == ast::EntityKind::Node { Entity::Node } else { Entity::Relationship }
}

pub(super) fn distinct_names(what: &str, names: &[ast::Name]) -> Result<Vec<Text>> {
    let mut seen = HashSet::new();
    match names.iter().find(|name| !seen.insert(&name.text)) {
        Some(twice) => {
            Err(Error::new(Code::SemanticError, format!("The {what} {} is listed twice", Quoted(&twice.text))))
        }
        None => Ok(names.iter().map(|name| name.text.as_str().into()).collect()),
    }
}

fn definition_of(kind: IndexKind, target: &ast::SchemaTarget, properties: &[ast::Name]) -> Result<IndexDefinition> {
    let (entity, properties) = (entity_of(target), distinct_names("property", properties)?);
    let label = target.labels.first().map(|label| label.text.as_str().into()).unwrap_or_default();
    Ok(IndexDefinition { kind, entity, label, properties })
}

pub fn create_index(
    create: &ast::CreateIndex,
    given_name: Option<&Text>,
    options: &Map,
    editor: &mut Editor,
    counters: &mut Counters,
) -> Result<()> {
    let kind = match create.kind {
        ast::IndexKind::Range => IndexKind::Range,
        ast::IndexKind::Text => IndexKind::Text,
        ast::IndexKind::Point => IndexKind::Point,
        ast::IndexKind::Lookup => IndexKind::Lookup,
        ast::IndexKind::Fulltext | ast::IndexKind::Vector => {
            return super::search::create_index(create, given_name, options, editor, counters);
        }
    };
    let index = definition_of(kind, &create.target, &create.properties)?;
    let catalog = editor.catalog();
    let prefix = match (kind, index.entity) {
        (IndexKind::Lookup, Entity::Node) => "index_node_labels",
        (IndexKind::Lookup, Entity::Relationship) => "index_relationship_types",
        _ => "index",
    };
    let name = name_for(given_name, prefix, &index.label, &index.properties, catalog);
    let same = catalog.indexes.iter().find(|(_, other)| **other == index).map(|(existing, _)| {
        match catalog.constraints.contains_key(existing) {
            true => Error::new(
                Code::ConstraintAlreadyExists,
                format!("The constraint '{existing}' has such an index already"),
            )
            .because(Reason::IndexOfConstraint),
            false => duplicate(existing, given_name, "index", Code::IndexAlreadyExists),
        }
    });
    if let Some(conflict) = same.or_else(|| name_conflict(&name, catalog)) {
        return if create.if_not_exists { Ok(()) } else { Err(conflict) };
    }
    counters.indexes_added += 1;
    editor.change_catalog(|catalog| _ = catalog.indexes.insert(name, index))
}

/// The constraint, and the index that it owns if it needs one.
fn constraint_of(create: &ast::CreateConstraint) -> Result<(ConstraintDefinition, IndexDefinition)> {
    let kind = match create.kind {
        ast::ConstraintKind::Unique => ConstraintKind::Unique,
        ast::ConstraintKind::Key => ConstraintKind::Key,
        ast::ConstraintKind::NotNull => ConstraintKind::Exists,
        ast::ConstraintKind::Type(_) => {
            return Err(Error::new(Code::SemanticError, "Property type constraints are not supported"));
        }
    };
    let index = definition_of(IndexKind::Range, &create.target, &create.properties)?;
    let constraint = ConstraintDefinition {
        kind,
        entity: index.entity,
        label: index.label.clone(),
        properties: index.properties.clone(),
    };
    Ok((constraint, index))
}

pub fn create_constraint(
    create: &ast::CreateConstraint,
    given_name: Option<&Text>,
    editor: &mut Editor,
    counters: &mut Counters,
) -> Result<()> {
    let (constraint, index) = constraint_of(create)?;
    let catalog = editor.catalog();
    let name = name_for(given_name, "constraint", &index.label, &index.properties, catalog);
    let same = catalog.constraints.iter().find(|(_, other)| **other == constraint);
    let same = same.map(|(existing, _)| duplicate(existing, given_name, "constraint", Code::ConstraintAlreadyExists));
    if let Some(conflict) = same.or_else(|| name_conflict(&name, catalog)) {
        return if create.if_not_exists { Ok(()) } else { Err(conflict) };
    }
    let index = (constraint.kind != ConstraintKind::Exists).then_some(index);
    if let Some((existing, _)) = catalog.indexes.iter().find(|(_, other)| Some(*other) == index.as_ref()) {
        let code = if catalog.constraints.contains_key(existing) {
            Code::ConstraintAlreadyExists
        } else {
            Code::IndexAlreadyExists
        };
        return Err(Error::new(
            code,
            format!("There already exists an index '{existing}' on these properties. Drop it first"),
        )
        .because((code == Code::IndexAlreadyExists).then_some(Reason::ConstraintOverIndex)));
    }
    editor.change_catalog(|catalog| {
        catalog.indexes.extend(index.map(|index| (name.clone(), index)));
        catalog.constraints.insert(name.clone(), constraint.clone());
    })?;
    counters.constraints_added += 1;
    editor.check(&constraint)?.map_err(|violation| {
        Error::new(Code::ConstraintCreationFailed, format!("Unable to create the constraint '{name}': {violation}"))
            .because(violation.reason())
    })
}

pub fn drop_index(name: &str, if_exists: bool, editor: &mut Editor, counters: &mut Counters) -> Result<()> {
    let catalog = editor.catalog();
    let refusal =
        |cause: &str| Error::new(Code::IndexDropFailed, format!("Unable to drop the index {}: {cause}", Quoted(name)));
    match (catalog.has_index(name), catalog.constraints.contains_key(name)) {
        (false, _) if if_exists => return Ok(()),
        (false, _) => return Err(refusal("there is no such index").because(Reason::MissingIndex)),
        (true, true) => return Err(refusal("it belongs to the constraint of that name")),
        (true, false) => counters.indexes_removed += 1,
    }
    editor.change_catalog(|catalog| {
        catalog.indexes.remove(name);
        catalog.view_indexes.remove(name);
        catalog.search_indexes.remove(name);
    })
}

pub fn drop_constraint(name: &str, if_exists: bool, editor: &mut Editor, counters: &mut Counters) -> Result<()> {
    if !editor.catalog().has_constraint(name) {
        let message = format!("Unable to drop the constraint {}: there is no such constraint", Quoted(name));
        return if if_exists { Ok(()) } else { Err(Error::new(Code::ConstraintDropFailed, message)) };
    }
    counters.constraints_removed += 1;
    editor.change_catalog(|catalog| {
        catalog.view_constraints.remove(name);
        catalog.constraints.remove(name);
        catalog.indexes.remove(name);
    })
}

pub fn drop_index_on(
    target: &ast::SchemaTarget,
    properties: &[ast::Name],
    editor: &mut Editor,
    counters: &mut Counters,
) -> Result<()> {
    let index = definition_of(IndexKind::Range, target, properties)?;
    let Some((name, _)) = editor.catalog().indexes.iter().find(|(_, other)| **other == index) else {
        let message = format!("Unable to drop the index on {}: there is no such index", Quoted(&index.label));
        return Err(Error::new(Code::IndexDropFailed, message).because(Reason::MissingIndex));
    };
    drop_index(&name.clone(), false, editor, counters)
}

pub fn drop_constraint_on(
    definition: &ast::CreateConstraint,
    editor: &mut Editor,
    counters: &mut Counters,
) -> Result<()> {
    let (constraint, _) = constraint_of(definition)?;
    let Some((name, _)) = editor.catalog().constraints.iter().find(|(_, other)| **other == constraint) else {
        let label = Quoted(&constraint.label);
        let message = format!("Unable to drop the constraint on {label}: there is no such constraint");
        return Err(Error::new(Code::ConstraintDropFailed, message));
    };
    drop_constraint(&name.clone(), false, editor, counters)
}
