//! The stored form of the catalog.

use imbl::OrdMap;
use imbl::ordmap::DiffItem;
use serde::{Deserialize, Serialize};

use crate::{
    Catalog, ConstraintDefinition, ConstraintKind, Engine, Entity, IndexDefinition, IndexKind, Refresh, RoleDefinition,
    SearchDefinition, SearchKind, Similarity, Text, TriggerDefinition, TriggerEvent, UserDefinition, VectorSettings,
    ViewDefinition, ViewIndexDefinition,
};

#[derive(Serialize, Deserialize)]
pub enum DefinitionRecord<'a> {
    Index {
        name: &'a str,
        kind: IndexKindRecord,
        on: SubjectRecord<'a>,
    },
    Constraint {
        name: &'a str,
        kind: ConstraintKindRecord,
        on: SubjectRecord<'a>,
    },
    View {
        name: &'a str,
        query: &'a str,
    },
    ViewIndex {
        name: &'a str,
        view: &'a str,
        columns: Vec<&'a str>,
    },
    ViewConstraint {
        name: &'a str,
        view: &'a str,
    },
    Trigger {
        name: &'a str,
        view: &'a str,
        event: TriggerEventRecord,
        query: &'a str,
    },
    ClusterView {
        name: &'a str,
        query: &'a str,
    },
    Dropped {
        name: &'a str,
        section: Section,
    },
    DeferredView {
        name: &'a str,
        query: &'a str,
    },
    BoundedView {
        name: &'a str,
        query: &'a str,
        is_deferred: bool,
        max_memory: u64,
    },
    SearchIndex {
        name: &'a str,
        entity: EntityRecord,
        labels: Vec<&'a str>,
        properties: Vec<&'a str>,
        kind: SearchRecord<'a>,
    },
    User {
        name: &'a str,
        created: u64,
        password_hash: &'a str,
        must_change_password: bool,
        is_suspended: bool,
        roles: Vec<&'a str>,
    },
    Role {
        name: &'a str,
        views: Vec<(&'a str, u64)>,
    },
}

#[derive(Serialize, Deserialize)]
pub enum SearchRecord<'a> {
    Fulltext { analyzer: &'a str, is_eventually_consistent: bool },
    Vector { dimensions: Option<u16>, similarity: SimilarityRecord, is_quantized: bool, links: u16, candidates: u16 },
}

impl<'a> From<&'a SearchKind> for SearchRecord<'a> {
    fn from(kind: &'a SearchKind) -> Self {
        match *kind {
            SearchKind::Fulltext { ref analyzer, is_eventually_consistent } => {
                Self::Fulltext { analyzer, is_eventually_consistent }
            }
            SearchKind::Vector(VectorSettings { dimensions, similarity, is_quantized, links, candidates }) => {
                Self::Vector { dimensions, similarity: similarity.into(), is_quantized, links, candidates }
            }
        }
    }
}

impl From<SearchRecord<'_>> for SearchKind {
    fn from(record: SearchRecord) -> Self {
        match record {
            SearchRecord::Fulltext { analyzer, is_eventually_consistent } => {
                Self::Fulltext { analyzer: analyzer.into(), is_eventually_consistent }
            }
            SearchRecord::Vector { dimensions, similarity, is_quantized, links, candidates } => {
                Self::Vector(VectorSettings {
                    dimensions,
                    similarity: similarity.into(),
                    is_quantized,
                    links,
                    candidates,
                })
            }
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct SubjectRecord<'a> {
    entity: EntityRecord,
    label: &'a str,
    properties: Vec<&'a str>,
}

/// Declares the stored twin of a plain enum, with conversions both ways.
macro_rules! stored_enum {
    ($record:ident for $source:ident { $($variant:ident),* }) => {
        #[derive(Clone, Copy, Serialize, Deserialize)]
        pub enum $record { $($variant),* }

        impl From<$source> for $record {
            fn from(source: $source) -> Self {
                match source { $($source::$variant => Self::$variant),* }
            }
        }

        impl From<$record> for $source {
            fn from(record: $record) -> Self {
                match record { $($record::$variant => Self::$variant),* }
            }
        }
    };
}

stored_enum!(EntityRecord for Entity { Node, Relationship });
stored_enum!(IndexKindRecord for IndexKind { Range, Text, Point, Lookup });
stored_enum!(ConstraintKindRecord for ConstraintKind { Unique, Exists, Key });
stored_enum!(TriggerEventRecord for TriggerEvent { Added, Removed });
stored_enum!(SimilarityRecord for Similarity { Cosine, Euclidean });

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Section {
    Indexes,
    Constraints,
    Views,
    ViewIndexes,
    ViewConstraints,
    Triggers,
    SearchIndexes,
    Users,
    Roles,
}

impl<'a> SubjectRecord<'a> {
    fn new(entity: Entity, label: &'a str, properties: &'a [Text]) -> Self {
        Self { entity: entity.into(), label, properties: properties.iter().map(Text::as_str).collect() }
    }

    fn into_parts(self) -> (Entity, Text, Vec<Text>) {
        (self.entity.into(), self.label.into(), self.properties.into_iter().map(Text::from).collect())
    }
}

/// The records that turn one catalog into another.
pub fn differences<'a>(old: &'a Catalog, new: &'a Catalog) -> Vec<DefinitionRecord<'a>> {
    let mut records = Vec::new();
    records.extend(changed(&old.indexes, &new.indexes, Section::Indexes, |name, index| {
        let on = SubjectRecord::new(index.entity, &index.label, &index.properties);
        DefinitionRecord::Index { name, kind: index.kind.into(), on }
    }));
    records.extend(changed(&old.constraints, &new.constraints, Section::Constraints, |name, constraint| {
        let on = SubjectRecord::new(constraint.entity, &constraint.label, &constraint.properties);
        DefinitionRecord::Constraint { name, kind: constraint.kind.into(), on }
    }));
    records.extend(changed(&old.views, &new.views, Section::Views, |name, view| {
        let (query, is_deferred) = (view.query.as_str(), view.refresh == Refresh::Deferred);
        match (view.engine, view.max_memory) {
            (Engine::Cluster, _) => DefinitionRecord::ClusterView { name, query },
            (Engine::Local, Some(max_memory)) => DefinitionRecord::BoundedView { name, query, is_deferred, max_memory },
            (Engine::Local, None) if is_deferred => DefinitionRecord::DeferredView { name, query },
            (Engine::Local, None) => DefinitionRecord::View { name, query },
        }
    }));
    records.extend(changed(&old.view_indexes, &new.view_indexes, Section::ViewIndexes, |name, index| {
        DefinitionRecord::ViewIndex {
            name,
            view: &index.view,
            columns: index.columns.iter().map(Text::as_str).collect(),
        }
    }));
    records.extend(changed(&old.view_constraints, &new.view_constraints, Section::ViewConstraints, |name, view| {
        DefinitionRecord::ViewConstraint { name, view }
    }));
    records.extend(changed(&old.triggers, &new.triggers, Section::Triggers, |name, trigger| {
        DefinitionRecord::Trigger { name, view: &trigger.view, event: trigger.event.into(), query: &trigger.query }
    }));
    records.extend(changed(&old.search_indexes, &new.search_indexes, Section::SearchIndexes, |name, index| {
        let [labels, properties] =
            [&index.labels, &index.properties].map(|names| names.iter().map(Text::as_str).collect());
        DefinitionRecord::SearchIndex {
            name,
            entity: index.entity.into(),
            labels,
            properties,
            kind: (&index.kind).into(),
        }
    }));
    records.extend(changed(&old.accounts.users, &new.accounts.users, Section::Users, |name, user| {
        let UserDefinition { created, ref password_hash, must_change_password, is_suspended, ref roles } = *user;
        let roles = roles.iter().map(Text::as_str).collect();
        DefinitionRecord::User { name, created, password_hash, must_change_password, is_suspended, roles }
    }));
    records.extend(changed(&old.accounts.roles, &new.accounts.roles, Section::Roles, |name, role| {
        DefinitionRecord::Role { name, views: role.views.iter().map(|(view, since)| (view.as_str(), *since)).collect() }
    }));
    records
}

fn changed<'a, Definition: Clone + PartialEq>(
    old: &'a OrdMap<Text, Definition>,
    new: &'a OrdMap<Text, Definition>,
    section: Section,
    record: impl Fn(&'a str, &'a Definition) -> DefinitionRecord<'a>,
) -> impl Iterator<Item = DefinitionRecord<'a>> {
    old.diff(new).map(move |item| match item {
        DiffItem::Add(name, definition) | DiffItem::Update { new: (name, definition), .. } => record(name, definition),
        DiffItem::Remove(name, _) => DefinitionRecord::Dropped { name, section },
    })
}

impl DefinitionRecord<'_> {
    pub fn apply(self, catalog: &mut Catalog) {
        let view =
            |query: &str, engine, refresh| ViewDefinition { query: query.into(), engine, refresh, max_memory: None };
        match self {
            DefinitionRecord::Index { name, kind, on } => {
                let (entity, label, properties) = on.into_parts();
                catalog.indexes.insert(name.into(), IndexDefinition { kind: kind.into(), entity, label, properties });
            }
            DefinitionRecord::Constraint { name, kind, on } => {
                let (entity, label, properties) = on.into_parts();
                let definition = ConstraintDefinition { kind: kind.into(), entity, label, properties };
                catalog.constraints.insert(name.into(), definition);
            }
            DefinitionRecord::View { name, query } => {
                catalog.views.insert(name.into(), view(query, Engine::Local, Refresh::Immediate));
            }
            DefinitionRecord::ClusterView { name, query } => {
                catalog.views.insert(name.into(), view(query, Engine::Cluster, Refresh::Immediate));
            }
            DefinitionRecord::DeferredView { name, query } => {
                catalog.views.insert(name.into(), view(query, Engine::Local, Refresh::Deferred));
            }
            DefinitionRecord::BoundedView { name, query, is_deferred, max_memory } => {
                let refresh = if is_deferred { Refresh::Deferred } else { Refresh::Immediate };
                let definition = ViewDefinition { max_memory: Some(max_memory), ..view(query, Engine::Local, refresh) };
                catalog.views.insert(name.into(), definition);
            }
            DefinitionRecord::ViewIndex { name, view, columns } => {
                let columns = columns.into_iter().map(Text::from).collect();
                catalog.view_indexes.insert(name.into(), ViewIndexDefinition { view: view.into(), columns });
            }
            DefinitionRecord::ViewConstraint { name, view } => {
                catalog.view_constraints.insert(name.into(), view.into());
            }
            DefinitionRecord::Trigger { name, view, event, query } => {
                let definition = TriggerDefinition { view: view.into(), event: event.into(), query: query.into() };
                catalog.triggers.insert(name.into(), definition);
            }
            DefinitionRecord::SearchIndex { name, entity, labels, properties, kind } => {
                let [labels, properties] =
                    [labels, properties].map(|names| names.into_iter().map(Text::from).collect());
                let (entity, kind, contents) = (entity.into(), kind.into(), Default::default());
                catalog
                    .search_indexes
                    .insert(name.into(), SearchDefinition { entity, labels, properties, kind, contents });
            }
            DefinitionRecord::User { name, created, password_hash, must_change_password, is_suspended, roles } => {
                let (password_hash, roles) = (password_hash.into(), roles.into_iter().map(Text::from).collect());
                let user = UserDefinition { created, password_hash, must_change_password, is_suspended, roles };
                catalog.accounts.users.insert(name.into(), user);
            }
            DefinitionRecord::Role { name, views } => {
                let views = views.into_iter().map(|(view, since)| (view.into(), since)).collect();
                catalog.accounts.roles.insert(name.into(), RoleDefinition { views });
            }
            DefinitionRecord::Dropped { name, section } => match section {
                Section::Indexes => drop(catalog.indexes.remove(name)),
                Section::Constraints => drop(catalog.constraints.remove(name)),
                Section::Views => drop(catalog.views.remove(name)),
                Section::ViewIndexes => drop(catalog.view_indexes.remove(name)),
                Section::ViewConstraints => drop(catalog.view_constraints.remove(name)),
                Section::Triggers => drop(catalog.triggers.remove(name)),
                Section::SearchIndexes => drop(catalog.search_indexes.remove(name)),
                Section::Users => drop(catalog.accounts.users.remove(name)),
                Section::Roles => drop(catalog.accounts.roles.remove(name)),
            },
        }
    }
}
