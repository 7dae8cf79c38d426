//! CREATE and DROP for indexes and constraints, with the errors by which Neo4j's clients recognise each case.

use retegraph_query::ast::{self, StatementKind};
use retegraph_query::exec::{Budget, Counters, Execution};
use retegraph_storage::{
    Catalog, Code, ConstraintDefinition, ConstraintKind, Entity, Error, IndexDefinition, IndexKind, Quoted, Reason,
    Result, Text,
};

use crate::writer::OpenWrite;
use crate::{constraints, triggers, view_schema, views};

/// `text` is what `command` was parsed from.
pub fn apply(command: &StatementKind, text: &str, write: &mut OpenWrite, state: &mut Execution) -> Result<()> {
    let Execution { counters, budget, .. } = state;
    match command {
        StatementKind::CreateViewIndex { name, if_not_exists, view, columns } => {
            view_schema::create_index((name.as_ref(), *if_not_exists), view, columns, write, (counters, budget))
        }
        StatementKind::CreateViewConstraint { name, if_not_exists, view } => {
            view_schema::create_constraint((name.as_ref(), *if_not_exists), view, write, counters)
        }
        StatementKind::CreateTrigger(create) => triggers::create(create, text, write, counters),
        StatementKind::DropTrigger { name, if_exists } => triggers::drop(&name.text, *if_exists, write, counters),
        StatementKind::CreateIndex(create) => create_index(create, write, counters),
        StatementKind::CreateConstraint(create) => create_constraint(create, write, counters),
        StatementKind::DropIndex { name, if_exists } => drop_index(&name.text, *if_exists, write, counters),
        StatementKind::DropConstraint { name, if_exists } => drop_constraint(&name.text, *if_exists, write, counters),
        StatementKind::DropView { name, if_exists } => views::drop(&name.text, *if_exists, write, counters),
        _ => {
            unreachable!("these are no schema commands")
        }
    }
}

fn unsupported(what: &str) -> Error {
    Error::new(Code::SemanticError, format!("{what} are not supported"))
}

fn definition_of(kind: IndexKind, target: &ast::SchemaTarget, properties: &[ast::Name]) -> Result<IndexDefinition> {
    let properties: Vec<Text> = properties.iter().map(|key| key.text.as_str().into()).collect();
    if let Some(twice) =
        properties.iter().enumerate().find_map(|(at, key)| properties[..at].contains(key).then_some(key))
    {
        return Err(Error::new(Code::SemanticError, format!("The property {} is listed twice", Quoted(twice))));
    }
    let entity = if target.entity == ast::EntityKind::Node { Entity::Node } else { Entity::Relationship };
    let label = target.labels.first().map(|label| label.text.as_str().into()).unwrap_or_default();
    Ok(IndexDefinition { kind, entity, label, properties })
}

/// The given name, or one made from the definition that is still free.
pub fn name_for(given: Option<&ast::Name>, prefix: &str, subject: &str, keys: &[Text], catalog: &Catalog) -> Text {
    let parts = [prefix, subject].into_iter().chain(keys.iter().map(Text::as_str));
    let stem = parts.filter(|part| !part.is_empty()).collect::<Vec<_>>().join("_");
    let mut made = (1..).map(|number| if number == 1 { stem.clone() } else { format!("{stem}_{number}") });
    let is_free = |name: &String| !catalog.has_index(name) && !catalog.has_constraint(name);
    given.map(|name| name.text.clone()).or_else(|| made.find(is_free)).unwrap_or_default().into()
}

pub fn name_conflict(name: &Text, catalog: &Catalog) -> Option<Error> {
    if catalog.has_constraint(name) {
        return Some(Error::new(
            Code::ConstraintWithNameAlreadyExists,
            format!("There already exists a constraint called '{name}'"),
        ));
    }
    catalog
        .has_index(name)
        .then(|| Error::new(Code::IndexWithNameAlreadyExists, format!("There already exists an index called '{name}'")))
}

/// The error for a definition that `existing` has already.
pub fn duplicate(existing: &Text, given: Option<&ast::Name>, what: &str, code_if_renamed: Code) -> Error {
    let code = if given.is_none_or(|name| name.text == *existing) {
        Code::EquivalentSchemaRuleAlreadyExists
    } else {
        code_if_renamed
    };
    Error::new(code, format!("An equivalent {what} already exists, called '{existing}'"))
        .because((code_if_renamed == Code::ConstraintAlreadyExists).then_some(Reason::EquivalentConstraint))
}

fn create_index(create: &ast::CreateIndex, write: &mut OpenWrite, counters: &mut Counters) -> Result<()> {
    let kind = match create.kind {
        ast::IndexKind::Range => IndexKind::Range,
        ast::IndexKind::Text => IndexKind::Text,
        ast::IndexKind::Point => IndexKind::Point,
        ast::IndexKind::Lookup => IndexKind::Lookup,
        ast::IndexKind::Fulltext | ast::IndexKind::Vector => return Err(unsupported("Full-text and vector indexes")),
    };
    let (index, catalog) = (definition_of(kind, &create.target, &create.properties)?, write.graph.graph().catalog());
    let prefix = match (kind, index.entity) {
        (IndexKind::Lookup, Entity::Node) => "index_node_labels",
        (IndexKind::Lookup, Entity::Relationship) => "index_relationship_types",
        _ => "index",
    };
    let name = name_for(create.name.as_ref(), prefix, &index.label, &index.properties, catalog);
    let same = catalog.indexes.iter().find(|(_, other)| **other == index).map(|(existing, _)| {
        match catalog.constraints.contains_key(existing) {
            true => Error::new(
                Code::ConstraintAlreadyExists,
                format!("The constraint '{existing}' has such an index already"),
            )
            .because(Reason::IndexOfConstraint),
            false => duplicate(existing, create.name.as_ref(), "index", Code::IndexAlreadyExists),
        }
    });
    if let Some(conflict) = same.or_else(|| name_conflict(&name, catalog)) {
        return if create.if_not_exists { Ok(()) } else { Err(conflict) };
    }
    counters.indexes_added += 1;
    write.change_catalog(|catalog| _ = catalog.indexes.insert(name, index))
}

fn create_constraint(create: &ast::CreateConstraint, write: &mut OpenWrite, counters: &mut Counters) -> Result<()> {
    let kind = match create.kind {
        ast::ConstraintKind::Unique => ConstraintKind::Unique,
        ast::ConstraintKind::Key => ConstraintKind::Key,
        ast::ConstraintKind::NotNull => ConstraintKind::Exists,
        ast::ConstraintKind::Type(_) => return Err(unsupported("Property type constraints")),
    };
    let (index, catalog) =
        (definition_of(IndexKind::Range, &create.target, &create.properties)?, write.graph.graph().catalog());
    let constraint = ConstraintDefinition {
        kind,
        entity: index.entity,
        label: index.label.clone(),
        properties: index.properties.clone(),
    };
    let name = name_for(create.name.as_ref(), "constraint", &index.label, &index.properties, catalog);
    let same = catalog.constraints.iter().find(|(_, other)| **other == constraint);
    let same = same
        .map(|(existing, _)| duplicate(existing, create.name.as_ref(), "constraint", Code::ConstraintAlreadyExists));
    if let Some(conflict) = same.or_else(|| name_conflict(&name, catalog)) {
        return if create.if_not_exists { Ok(()) } else { Err(conflict) };
    }
    let index = (kind != ConstraintKind::Exists).then_some(index);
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
    write.change_catalog(|catalog| {
        catalog.indexes.extend(index.map(|index| (name.clone(), index)));
        catalog.constraints.insert(name.clone(), constraint.clone());
    })?;
    counters.constraints_added += 1;
    constraints::check_all(&constraint, write.graph.graph()).map_err(|violation| {
        Error::new(Code::ConstraintCreationFailed, format!("Unable to create the constraint '{name}': {violation}"))
            .because(violation.reason())
    })
}

fn drop_index(name: &str, if_exists: bool, write: &mut OpenWrite, counters: &mut Counters) -> Result<()> {
    let catalog = write.catalog();
    if let Some(view) = catalog.view_indexes.get(name).map(|index| index.view.clone()) {
        counters.indexes_removed += 1;
        write.change_catalog(|catalog| _ = catalog.view_indexes.remove(name))?;
        return view_schema::update_indexes(&view, &mut write.synced, &mut Budget::default());
    }
    let refusal =
        |cause: &str| Error::new(Code::IndexDropFailed, format!("Unable to drop the index {}: {cause}", Quoted(name)));
    match (catalog.indexes.contains_key(name), catalog.constraints.contains_key(name)) {
        (false, _) if if_exists => return Ok(()),
        (false, _) => return Err(refusal("there is no such index").because(Reason::MissingIndex)),
        (true, true) => return Err(refusal("it belongs to the constraint of that name")),
        (true, false) => counters.indexes_removed += 1,
    }
    write.change_catalog(|catalog| _ = catalog.indexes.remove(name))
}

fn drop_constraint(name: &str, if_exists: bool, write: &mut OpenWrite, counters: &mut Counters) -> Result<()> {
    if !write.catalog().has_constraint(name) {
        let message = format!("Unable to drop the constraint {}: there is no such constraint", Quoted(name));
        return if if_exists { Ok(()) } else { Err(Error::new(Code::ConstraintDropFailed, message)) };
    }
    counters.constraints_removed += 1;
    write.change_catalog(|catalog| {
        catalog.view_constraints.remove(name);
        catalog.constraints.remove(name);
        catalog.indexes.remove(name);
    })
}
