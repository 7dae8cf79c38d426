//! The indexes and constraints of a graph, by the label or type that they are on.
//!
//! Some applications declare thousands. So a write looks only at those on its element's labels, and copies only the
//! pages on the way to them. A change of the catalog touches only the definitions that differ.
//!
//! **Invariants.** Each definition of the catalog stands under its label. Equal definitions share one index, which goes
//! with the last of them.
//!
//! The trap is that a stored graph need not have the name of an existence constraint's label, and a name that is interned
//! on loading would never reach the disk. So constraints stand under the label's text, and indexes under its token.

use std::sync::Arc;

use imbl::OrdMap;
use imbl::ordmap::DiffItem;

use super::{Graph, Index, Spend};
use crate::table::Table;
use crate::{Catalog, ConstraintDefinition, ConstraintKind, Entity, IndexDefinition, IndexKind, Result, Text, Token};

/// The indexes on nodes, or on relationships, by the label's token.
#[derive(Clone, Default)]
pub(super) struct Indexes(Table<Option<triomphe::Arc<OnLabel>>, 16>);

/// In the order of their keys. Each has the number of its definitions.
type OnLabel = Vec<(Arc<Index>, usize)>;

#[derive(Clone, Default)]
pub(super) struct Constraints {
    /// Their names, by entity and label.
    names: [OrdMap<Text, Vec<Text>>; 2],
    /// How many require a property to exist.
    of_existence: usize,
}

impl Indexes {
    fn slice(&self, label: Token) -> &[(Arc<Index>, usize)] {
        self.0.get(label.0).and_then(Option::as_deref).map_or(&[], Vec::as_slice)
    }

    pub fn on(&self, label: Token) -> impl Iterator<Item = &Index> {
        self.slice(label).iter().map(|(index, _)| &**index)
    }

    fn position(&self, label: Token, keys: &[Token]) -> std::result::Result<usize, usize> {
        self.slice(label).binary_search_by(|(index, _)| index.keys.as_slice().cmp(keys))
    }

    fn update_label<R>(&mut self, label: Token, change: impl FnOnce(&mut OnLabel) -> R) -> R {
        self.0.update(label.0, |slot| {
            let result = change(triomphe::Arc::make_mut(slot.get_or_insert_default()));
            slot.take_if(|own| own.is_empty());
            result
        })
    }

    /// `at` is a position in [`Self::on`].
    pub fn update(&mut self, label: Token, at: usize, change: impl FnOnce(&mut Index)) {
        self.update_label(label, |own| change(Arc::make_mut(&mut own[at].0)));
    }
}

impl Constraints {
    fn add(&mut self, name: &Text, constraint: &ConstraintDefinition) {
        self.of_existence += usize::from(constraint.kind != ConstraintKind::Unique);
        self.names[constraint.entity as usize].entry(constraint.label.clone()).or_default().push(name.clone());
    }

    fn remove(&mut self, name: &Text, constraint: &ConstraintDefinition) {
        self.of_existence -= usize::from(constraint.kind != ConstraintKind::Unique);
        let by_label = &mut self.names[constraint.entity as usize];
        let mut others = by_label.remove(&constraint.label).unwrap_or_default();
        others.retain(|other| other != name);
        if !others.is_empty() {
            by_label.insert(constraint.label.clone(), others);
        }
    }
}

impl Graph {
    pub fn indexes_on(&self, entity: Entity, label: Token) -> impl Iterator<Item = &Index> {
        self.indexes[entity as usize].on(label)
    }

    pub fn index(&self, entity: Entity, label: Token, keys: &[Token]) -> Option<&Arc<Index>> {
        let indexes = &self.indexes[entity as usize];
        Some(&indexes.slice(label)[indexes.position(label, keys).ok()?].0)
    }

    pub(crate) fn constraints_on(
        &self,
        entity: Entity,
        label: Token,
    ) -> impl Iterator<Item = (&Text, &ConstraintDefinition)> {
        let names = self.names.get(label).and_then(|label| self.constraints.names[entity as usize].get(label));
        names.into_iter().flatten().map(|name| (name, &self.catalog.constraints[name]))
    }

    pub fn has_existence_constraints(&self) -> bool {
        self.constraints.of_existence > 0
    }

    /// Builds the indexes that the catalog adds, and drops those it lacks.
    pub(crate) fn put_catalog(&mut self, catalog: Catalog, spend: Spend) -> Result<()> {
        self.put_catalog_after(None, catalog, spend)
    }

    /// The new indexes that `earlier` has are moved from there. If it fails, it has changed nothing but the names.
    pub(super) fn put_catalog_after(&mut self, earlier: Option<&Self>, catalog: Catalog, spend: Spend) -> Result<()> {
        for name in new_names(&self.catalog.clone(), &catalog) {
            self.intern(name)?;
        }
        let mut new = self.clone();
        let [gone, added] = differences(&self.catalog.indexes, &catalog.indexes);
        // An index that only changes its name is kept.
        for (_, definition) in added.iter().filter(|(_, index)| index.kind != IndexKind::Lookup) {
            new.add_index(definition, earlier, spend)?;
        }
        for (_, definition) in gone.iter().filter(|(_, index)| index.kind != IndexKind::Lookup) {
            new.remove_index(definition);
        }
        if !added.is_empty() || !gone.is_empty() {
            new.start_statistics_epoch();
        }
        let [gone, added] = differences(&self.catalog.constraints, &catalog.constraints);
        gone.into_iter().for_each(|(name, constraint)| Arc::make_mut(&mut new.constraints).remove(name, constraint));
        added.into_iter().for_each(|(name, constraint)| Arc::make_mut(&mut new.constraints).add(name, constraint));
        new.catalog = Arc::new(catalog);
        *self = new;
        Ok(())
    }

    fn token(&self, name: &str) -> Token {
        self.names.find(name).expect("the names of indexes are interned")
    }

    fn tokens_of(&self, index: &IndexDefinition) -> (Token, Vec<Token>) {
        (self.token(&index.label), index.properties.iter().map(|key| self.token(key)).collect())
    }

    fn add_index(&mut self, definition: &IndexDefinition, earlier: Option<&Self>, spend: Spend) -> Result<()> {
        let entity = definition.entity;
        let (label, keys) = self.tokens_of(definition);
        let at = match self.indexes[entity as usize].position(label, &keys) {
            Ok(at) => {
                self.indexes[entity as usize].update_label(label, |own| own[at].1 += 1);
                return Ok(());
            }
            Err(at) => at,
        };
        let index = match earlier.and_then(|earlier| Some((earlier, earlier.index(entity, label, &keys)?))) {
            Some((earlier, index)) => index.moved(earlier, self, spend)?,
            None => Index::build(self, entity, label, keys, spend)?,
        };
        self.index_entries += index.len();
        self.indexes[entity as usize].update_label(label, |own| own.insert(at, (Arc::new(index), 1)));
        Ok(())
    }

    fn remove_index(&mut self, definition: &IndexDefinition) {
        let (label, keys) = self.tokens_of(definition);
        let indexes = &mut self.indexes[definition.entity as usize];
        let at = indexes.position(label, &keys).expect("each definition has its index");
        self.index_entries -= indexes.update_label(label, |own| {
            own[at].1 -= 1;
            if own[at].1 == 0 { own.remove(at).0.len() } else { 0 }
        });
    }
}

/// The names that a graph must have before it goes from the `old` catalog to the `new`.
pub(super) fn new_names<'a>(old: &'a Catalog, new: &'a Catalog) -> Vec<&'a Text> {
    let mut names = Vec::new();
    let [_, indexes] = differences(&old.indexes, &new.indexes);
    for (_, index) in indexes.into_iter().filter(|(_, index)| index.kind != IndexKind::Lookup) {
        names.push(&index.label);
        names.extend(&index.properties);
    }
    names
}

/// What only `old` has, and what only `new` has. Pages that they share are skipped.
fn differences<'a, T: Clone + PartialEq>(
    old: &'a OrdMap<Text, T>,
    new: &'a OrdMap<Text, T>,
) -> [Vec<(&'a Text, &'a T)>; 2] {
    let [mut gone, mut added] = [Vec::new(), Vec::new()];
    for item in old.diff(new) {
        match item {
            DiffItem::Add(name, definition) => added.push((name, definition)),
            DiffItem::Remove(name, definition) => gone.push((name, definition)),
            DiffItem::Update { old, new } => {
                gone.push(old);
                added.push(new);
            }
        }
    }
    [gone, added]
}
