//! Builds a graph from the records of a checkpoint or a backup.

use super::{DefinitionRecord, Entries, Loaded, NodeRecord, Record, RelationshipRecord, for_each};
use crate::graph::{GraphLoader, last_values};
use crate::{Catalog, Code, Error, Graph, Labels, Moment, Result, Token};

#[derive(Default)]
pub struct Loader {
    elements: GraphLoader,
    catalog: Catalog,
    time: Moment,
    /// In format 1 a name's token is its position.
    listed_names: u32,
}

impl Loader {
    pub fn add_page(&mut self, page: &[u8]) -> Result<()> {
        for_each(page, |record| self.add(record))
    }

    fn add(&mut self, record: Record<Loaded>) -> Result<()> {
        match record {
            Record::Name { token, text } => self.elements.names.adopt(Token(token), text)?,
            Record::Definition(definition) => definition.apply(&mut self.catalog),
            Record::IdHistory(entity, history) => self.elements.add_history(entity.into(), history),
            Record::Time(time) => self.time = time,
            Record::Node { generation, node: NodeRecord { id, labels, properties } } => {
                self.add_element(id, generation, labels.into_iter().map(Token).collect(), None, properties);
            }
            Record::Relationship { generation, relationship } => {
                let RelationshipRecord { id, kind, start, end, properties } = relationship;
                self.add_element(id, generation, Token(kind).into(), Some([start, end]), properties);
            }
            Record::Labels { .. } | Record::Properties { .. } | Record::Deleted { .. } => {
                return Err(Error::new(Code::Storage, "a page holds the record of a change"));
            }
        }
        Ok(())
    }

    fn add_element(&mut self, id: u32, generation: u64, labels: Labels, ends: Option<[u32; 2]>, own: Entries<Loaded>) {
        let is_sorted = own.is_sorted_by(|a, b| a.0 < b.0);
        let entries = own.into_iter().map(|(key, value)| (Token(key), value.0));
        match is_sorted {
            true => self.elements.add_element(id, generation, &labels, ends, entries),
            false => self.elements.add_element(id, generation, &labels, ends, last_values(entries).into_iter()),
        }
    }

    /// Takes in a loader of other pages. The catalog is on one page, so only one of the two can have it.
    pub fn absorb(&mut self, other: Self) -> Result<()> {
        if other.catalog.definition_count() > 0 {
            self.catalog = other.catalog;
        }
        self.time = self.time.max(other.time);
        self.elements.absorb(other.elements)
    }

    pub fn finish(self) -> Result<Graph> {
        Ok(self.elements.finish(self.catalog)?.at(self.time))
    }
}

/// Format 1, of stores and backups, has a list for each kind of record, and no generations.
impl Loader {
    pub fn add_listed_names(&mut self, list: &[u8]) -> Result<()> {
        for_each(list, |names: Vec<&str>| {
            for text in names {
                self.add(Record::Name { token: self.listed_names, text })?;
                self.listed_names += 1;
            }
            Ok(())
        })
    }

    pub fn listed_names(&self) -> u32 {
        self.listed_names
    }

    pub fn add_listed_definitions(&mut self, list: &[u8]) -> Result<()> {
        for_each(list, |definitions: Vec<DefinitionRecord>| {
            definitions.into_iter().try_for_each(|definition| self.add(Record::Definition(definition)))
        })
    }

    pub fn add_listed_nodes(&mut self, list: &[u8]) -> Result<()> {
        for_each(list, |node: NodeRecord<Loaded>| self.add(Record::Node { generation: 0, node }))
    }

    pub fn add_listed_relationships(&mut self, list: &[u8]) -> Result<()> {
        for_each(list, |relationship: RelationshipRecord<Loaded>| {
            self.add(Record::Relationship { generation: 0, relationship })
        })
    }
}
