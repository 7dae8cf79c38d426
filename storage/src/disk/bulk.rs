//! Makes a data folder from new elements without building their graph, which would take most of the time.
//!
//! Each element is encoded into its page at once. The pages wait in memory, so nothing is on disk until `store`.

use std::path::Path;

use super::checkpoint::Checkpoint;
use super::{create_with, storage_error};
use crate::records::{PAGE_BYTES, Page, Pages, Position, Record, Stored};
use crate::{Entity, Graph, Names, Node, NodeId, Relationship, Result};

const VERSION: u64 = 1;

/// Its arrays are by entity.
#[derive(Default)]
pub struct BulkLoader {
    pages: [Vec<Page>; 2],
    counts: [u32; 2],
}

impl BulkLoader {
    pub fn count(&self, entity: Entity) -> u32 {
        self.counts[entity as usize]
    }

    pub fn add_node(&mut self, node: &Node) -> Result<NodeId> {
        self.add(Entity::Node, Record::node(self.count(Entity::Node), 0, node)).map(NodeId)
    }

    pub fn add_relationship(&mut self, relationship: &Relationship) -> Result<()> {
        if relationship.start.max(relationship.end).0 >= self.count(Entity::Node) {
            return Err(storage_error("A relationship was added before one of its nodes".into()));
        }
        let entity = Entity::Relationship;
        self.add(entity, Record::relationship(self.count(entity), 0, relationship)).map(drop)
    }

    /// Makes the folder as [`Store::create`](crate::Store::create) does, with the elements as its first commit.
    /// Their tokens are those of `names`.
    pub fn store(self, names: Names, path: &Path) -> Result<()> {
        let mut graph = Graph::default();
        *graph.names_mut() = names;
        let names = Pages::new(graph, Position::START..Position::CATALOG);
        let pages = names.chain(self.pages.into_iter().flatten().map(Ok));
        create_with(path, VERSION, || Checkpoint::create(path, VERSION, Vec::new(), pages))
    }

    fn add<'a>(&mut self, entity: Entity, record: Record<'a, Stored<'a>>) -> Result<u32> {
        let id = self.count(entity);
        if id == u32::MAX {
            return Err(storage_error("The graph is full: it holds 2^32 nodes or relationships".into()));
        }
        let pages = &mut self.pages[entity as usize];
        if pages.last().is_none_or(|page| page.bytes.len() >= PAGE_BYTES) {
            pages.push(Page::new(Position::of_element(entity, id)));
        }
        let last = pages.len() - 1;
        let appended = record.append_to(&mut pages[last].bytes);
        appended.map_err(|cause| storage_error(format!("Cannot store an element: {cause}")))?;
        self.counts[entity as usize] += 1;
        Ok(id)
    }
}
