//! Creating full-text and vector indexes. Only the definition is made here: the index fills in the background.

use retegraph_query::ast;
use retegraph_query::exec::Counters;
use retegraph_storage::{Code, Map, Result, SearchContents, SearchDefinition, Text};

use super::Editor;
use super::graph::{distinct_names, entity_of};
use super::names::{duplicate, name_conflict, name_for};
use crate::search::settings;

pub fn create_index(
    create: &ast::CreateIndex,
    given_name: Option<&Text>,
    options: &Map,
    editor: &mut Editor,
    counters: &mut Counters,
) -> Result<()> {
    let kind = if create.kind == ast::IndexKind::Vector { settings::vector } else { settings::fulltext };
    let index = SearchDefinition {
        entity: entity_of(&create.target),
        labels: distinct_names("label or type", &create.target.labels)?,
        properties: distinct_names("property", &create.properties)?,
        kind: kind(options)?,
        contents: SearchContents::default(),
    };
    let catalog = editor.catalog();
    let name = name_for(given_name, "index", &index.labels.join("_"), &index.properties, catalog);
    let same = catalog.search_indexes.iter().find(|(_, other)| other.is_equivalent(&index));
    let same = same.map(|(existing, _)| duplicate(existing, given_name, "index", Code::IndexAlreadyExists));
    if let Some(conflict) = same.or_else(|| name_conflict(&name, catalog)) {
        return if create.if_not_exists { Ok(()) } else { Err(conflict) };
    }
    counters.indexes_added += 1;
    editor.change_catalog(|catalog| _ = catalog.search_indexes.insert(name, index))
}
