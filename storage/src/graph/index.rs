//! A property index: a copy-on-write B-tree of (key, id), rebuilt from the records on start.
//!
//! Keys are canonical, so `1` and `1.0` meet. A composite key is a list, and exists only if all its parts do.

use crate::{Entity, Properties, SortedTree, Token, Value};

#[derive(Clone)]
pub struct Index {
    pub entity: Entity,
    /// The label or relationship type.
    pub label: Token,
    pub keys: Vec<Token>,
    entries: SortedTree<(Value, u32)>,
}

impl Index {
    pub(super) fn new(entity: Entity, label: Token, keys: Vec<Token>) -> Self {
        Self { entity, label, keys, entries: SortedTree::default() }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn key_of(&self, properties: &Properties) -> Option<Value> {
        match self.keys.as_slice() {
            [key] => properties.get(*key).map(Value::canonical),
            keys => keys.iter().map(|key| properties.get(*key).map(Value::canonical)).collect(),
        }
    }

    /// The ids under a canonical key, in ascending order.
    pub fn seek(&self, key: &Value) -> impl Iterator<Item = u32> {
        let entries = self.entries.entries_from(|entry| entry[0].0 < *key);
        entries.take_while(move |entry| entry[0].0 == *key).map(|entry| entry[0].1)
    }

    /// The entries from a key and an id on, or all of them, in the order of ORDER BY.
    pub fn entries_from(&self, start: Option<(Value, u32)>) -> impl Iterator<Item = &(Value, u32)> {
        self.entries.entries_from(|entry| Some(&entry[0]) < start.as_ref()).map(|entry| &entry[0])
    }

    pub(super) fn replace(&mut self, id: u32, old: Option<Value>, new: Option<Value>) {
        if let Some(old) = old {
            self.entries.remove(&(old, id));
        }
        if let Some(new) = new {
            self.entries.insert((new, id));
        }
    }
}
