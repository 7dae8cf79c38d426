//! Builds a graph from the records of a checkpoint or a backup.

use super::{DefinitionRecord, Loaded, NodeRecord, Record, RelationshipRecord, for_each};
use crate::graph::GraphLoader;
use crate::{Catalog, Code, Error, Graph, NodeId, RelationshipId, Result, Token};

#[derive(Default)]
pub struct Loader {
    elements: GraphLoader,
    catalog: Catalog,
    /// In format 1 a name's token is its position.
    listed_names: u32,
}

impl Loader {
    /// The pages must come in the order of their positions.
    pub fn add_page(&mut self, page: &[u8]) -> Result<()> {
        for_each(page, |record| self.add(record))
    }

    fn add(&mut self, record: Record<Loaded>) -> Result<()> {
        let graph = &mut self.elements.0;
        match record {
            Record::Name { token, text } => graph.names_mut().adopt(Token(token), text)?,
            Record::Definition(definition) => definition.apply(&mut self.catalog),
            Record::IdHistory(entity, history) => graph.extend_history(entity.into(), history),
            Record::Node { generation, node } => {
                self.elements.add_node(NodeId(node.id), generation, node.load(self.elements.0.names())?)?;
            }
            Record::Relationship { generation, relationship } => {
                let id = RelationshipId(relationship.id);
                self.elements.add_relationship(id, generation, relationship.load(self.elements.0.names())?)?;
            }
            Record::Labels { .. } | Record::Properties { .. } | Record::Deleted { .. } => {
                return Err(Error::new(Code::Storage, "a page holds the record of a change"));
            }
        }
        Ok(())
    }

    pub fn finish(self) -> Result<Graph> {
        self.elements.finish(self.catalog)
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
