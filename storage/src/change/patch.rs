//! A change as data. Applying it to the graph before gives the graph after, in this database or in another.
//!
//! It carries the ids of its elements, the changes to the catalog, and the text of each name that it uses, since
//! another database may have other tokens for them. Of an element that stays, it carries only what differs.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use imbl::OrdMap;
use imbl::ordmap::DiffItem;

use super::{ChangeSet, ElementChange};
use crate::{
    Catalog, Code, ConstraintDefinition, Entity, Error, Graph, IndexDefinition, Labels, Node, NodeId, Properties,
    Relationship, RelationshipId, Result, Text, Token, TriggerDefinition, Value, ViewDefinition, ViewIndexDefinition,
};

pub struct Patch {
    names: BTreeMap<Token, Text>,
    catalog: Option<CatalogPatch>,
    nodes: Vec<(u32, Edit<Node>)>,
    relationships: Vec<(u32, Edit<Relationship>)>,
}

enum Edit<Record> {
    /// Also in the place of an element that had the id before.
    Create(Record),
    /// A null removes its key.
    Update {
        labels: Option<Labels>,
        entries: Vec<(Token, Value)>,
    },
    Delete,
}

/// The definitions that are new or different, and `None` for those that are gone.
type Definitions<Definition> = Vec<(Text, Option<Definition>)>;

struct CatalogPatch {
    indexes: Definitions<IndexDefinition>,
    constraints: Definitions<ConstraintDefinition>,
    views: Definitions<ViewDefinition>,
    view_indexes: Definitions<ViewIndexDefinition>,
    view_constraints: Definitions<Text>,
    triggers: Definitions<TriggerDefinition>,
}

impl Patch {
    /// `new_names` are the positions of the names that were interned meanwhile. They go along even if no element uses
    /// them yet, since the order of names is the order of a node's labels.
    pub fn new(changes: &ChangeSet, new_names: Range<usize>) -> Self {
        let ChangeSet { old, new, .. } = changes;
        let node = |change| edit(change, new, |id| new.node(NodeId(id)));
        let relationship = |change| edit(change, new, |id| new.relationship(RelationshipId(id)));
        let is_same_catalog = std::sync::Arc::ptr_eq(old.catalog(), new.catalog());
        let mut patch = Self {
            names: BTreeMap::new(),
            catalog: (!is_same_catalog).then(|| CatalogPatch::between(old.catalog(), new.catalog())),
            nodes: changes.elements(Entity::Node).map(node).collect(),
            relationships: changes.elements(Entity::Relationship).map(relationship).collect(),
        };
        let mut tokens: BTreeSet<Token> = new_names.map(|position| Token(position as u32)).collect();
        patch.collect_tokens(&mut tokens);
        patch.names = tokens.into_iter().map(|token| (token, new.names().text(token))).collect();
        patch
    }

    fn collect_tokens(&self, tokens: &mut BTreeSet<Token>) {
        for (_, edit) in &self.nodes {
            edit.collect_tokens(tokens, |node| (&node.labels, &node.properties));
        }
        for (_, edit) in &self.relationships {
            edit.collect_tokens(tokens, |record| (std::slice::from_ref(&record.kind), &record.properties));
        }
    }

    /// Fails if the patch was made for another graph than `before`.
    pub fn apply(&self, before: &Graph) -> Result<Graph> {
        let mut target = Target { graph: before.clone(), tokens: BTreeMap::new() };
        for (token, text) in &self.names {
            target.tokens.insert(*token, before.names().intern(text)?);
        }
        // Relationships go before their nodes, and come after them.
        for (id, edit) in &self.relationships {
            if !matches!(edit, Edit::Update { .. })
                && target.graph.put_relationship(RelationshipId(*id), None).is_some()
            {
                target.graph.release_id(Entity::Relationship, *id);
            }
        }
        for (id, edit) in &self.nodes {
            target.edit_node(*id, edit)?;
        }
        for (id, edit) in &self.relationships {
            target.edit_relationship(*id, edit)?;
        }
        if let Some(catalog) = &self.catalog {
            target.graph.put_catalog(catalog.apply(before.catalog()))?;
        }
        Ok(target.graph)
    }
}

fn edit<Record>(change: ElementChange, new: &Graph, record: impl Fn(u32) -> Option<Record>) -> (u32, Edit<Record>) {
    let ElementChange { entity, id, .. } = change;
    if !change.stays() {
        return (id, record(id).map_or(Edit::Delete, Edit::Create));
    }
    let entry = |key: &Token| (*key, new.stored_value(entity, id, *key).unwrap_or_default());
    let entries = change.keys.iter().map(entry).collect();
    let [old_labels, labels] = change.labels;
    (id, Edit::Update { labels: if labels == old_labels { None } else { labels }, entries })
}

impl<Record> Edit<Record> {
    fn collect_tokens(&self, tokens: &mut BTreeSet<Token>, content: fn(&Record) -> (&[Token], &Properties)) {
        match self {
            Self::Create(record) => {
                let (labels, properties) = content(record);
                tokens.extend(labels.iter().copied().chain(properties.iter().map(|(key, _)| key)));
            }
            Self::Update { labels, entries } => {
                tokens.extend(labels.as_deref().unwrap_or_default());
                tokens.extend(entries.iter().map(|(key, _)| key));
            }
            Self::Delete => {}
        }
    }
}

/// A graph that a patch is being applied to.
struct Target {
    graph: Graph,
    /// The graph's token for each of the patch's.
    tokens: BTreeMap<Token, Token>,
}

impl Target {
    fn labels(&self, labels: &Labels) -> Labels {
        labels.iter().map(|label| self.tokens[label]).collect()
    }

    fn properties(&self, properties: &Properties) -> Properties {
        properties.iter().map(|(key, value)| (self.tokens[&key], value.clone())).collect()
    }

    fn updated(&self, old: &Properties, entries: &[(Token, Value)]) -> Properties {
        old.with(entries.iter().map(|(key, value)| (self.tokens[key], value.clone())))
    }

    fn edit_node(&mut self, id: u32, edit: &Edit<Node>) -> Result<()> {
        let new = match (edit, self.graph.node(NodeId(id))) {
            (Edit::Create(node), None) => {
                self.graph.claim_id(Entity::Node, id);
                Some(Node { labels: self.labels(&node.labels), properties: self.properties(&node.properties) })
            }
            (Edit::Update { labels, entries }, Some(old)) => Some(Node {
                properties: self.updated(&old.properties, entries),
                labels: labels.as_ref().map_or(old.labels, |labels| self.labels(labels)),
            }),
            (Edit::Delete, Some(_)) if self.graph.adjacency(NodeId(id)).is_empty() => {
                self.graph.release_id(Entity::Node, id);
                None
            }
            _ => return Err(misfit(Entity::Node, id)),
        };
        self.graph.put_node(NodeId(id), new);
        Ok(())
    }

    fn edit_relationship(&mut self, id: u32, edit: &Edit<Relationship>) -> Result<()> {
        let entity = Entity::Relationship;
        match edit {
            Edit::Create(record) => {
                if !self.graph.contains(Entity::Node, record.start.0)
                    || !self.graph.contains(Entity::Node, record.end.0)
                {
                    return Err(misfit(entity, id));
                }
                let properties = self.properties(&record.properties);
                let record = Relationship { kind: self.tokens[&record.kind], properties, ..*record };
                self.graph.claim_id(entity, id);
                self.graph.put_relationship(RelationshipId(id), Some(record));
            }
            Edit::Update { entries, .. } => {
                let old = self.graph.properties(entity, id).ok_or_else(|| misfit(entity, id))?;
                self.graph.put_properties(entity, id, self.updated(&old, entries));
            }
            Edit::Delete => {}
        }
        Ok(())
    }
}

fn misfit(entity: Entity, id: u32) -> Error {
    Error::new(Code::Storage, format!("A commit does not fit the graph that it is applied to, at {entity:?}({id})"))
}

impl CatalogPatch {
    fn between(old: &Catalog, new: &Catalog) -> Self {
        Self {
            indexes: differences(&old.indexes, &new.indexes),
            constraints: differences(&old.constraints, &new.constraints),
            views: differences(&old.views, &new.views),
            view_indexes: differences(&old.view_indexes, &new.view_indexes),
            view_constraints: differences(&old.view_constraints, &new.view_constraints),
            triggers: differences(&old.triggers, &new.triggers),
        }
    }

    fn apply(&self, old: &Catalog) -> Catalog {
        Catalog {
            indexes: patched(&old.indexes, &self.indexes),
            constraints: patched(&old.constraints, &self.constraints),
            views: patched(&old.views, &self.views),
            view_indexes: patched(&old.view_indexes, &self.view_indexes),
            view_constraints: patched(&old.view_constraints, &self.view_constraints),
            triggers: patched(&old.triggers, &self.triggers),
        }
    }
}

fn differences<D: Clone + PartialEq>(old: &OrdMap<Text, D>, new: &OrdMap<Text, D>) -> Definitions<D> {
    let difference = |item: DiffItem<Text, D>| match item {
        DiffItem::Add(name, definition) | DiffItem::Update { new: (name, definition), .. } => {
            (name.clone(), Some(definition.clone()))
        }
        DiffItem::Remove(name, _) => (name.clone(), None),
    };
    old.diff(new).map(difference).collect()
}

fn patched<D: Clone>(old: &OrdMap<Text, D>, differences: &Definitions<D>) -> OrdMap<Text, D> {
    let mut new = old.clone();
    for (name, definition) in differences {
        match definition {
            Some(definition) => new.insert(name.clone(), definition.clone()),
            None => new.remove(name),
        };
    }
    new
}
