//! Builds a snapshot from stored records, which keep their ids, or a data folder from new ones.

use std::path::Path;
use std::sync::Arc;

use super::{node_content, relationship_content};
use crate::{Catalog, Code, Entity, Error, Graph, Names, Node, NodeId, Relationship, RelationshipId, Result, Store};

/// Intern the names in token order, add all nodes, and then the relationships.
#[derive(Default)]
pub struct GraphLoader(Graph);

impl GraphLoader {
    pub fn names(&self) -> &Names {
        self.0.names()
    }

    pub fn add_node(&mut self, id: NodeId, node: Node) {
        self.0.put_node(id, Some(node));
    }

    pub fn add_relationship(&mut self, id: RelationshipId, relationship: Relationship) -> Result<()> {
        if self.0.node(relationship.start).is_none() || self.0.node(relationship.end).is_none() {
            return Err(Error::new(Code::Storage, format!("relationship {} has lost one of its nodes", id.0)));
        }
        self.0.put_relationship(id, Some(relationship));
        Ok(())
    }

    pub fn finish(mut self, catalog: Catalog) -> Result<Graph> {
        for ids in &mut self.0.ids {
            let ids = Arc::make_mut(ids);
            for id in ids.all.iter() {
                (ids.next_fresh..id).for_each(|unused| ids.free.set(unused, true));
                ids.next_fresh = id + 1;
            }
        }
        self.0.put_catalog(catalog)?;
        Ok(self.0)
    }
}

/// Collects the elements of a new data folder. It builds no adjacency, which is not stored and is the dearest part of
/// a graph, so its graph must never be queried.
#[derive(Default)]
pub struct BulkLoader(Graph);

impl BulkLoader {
    pub fn names(&self) -> Arc<Names> {
        self.0.names.clone()
    }

    pub fn count(&self, entity: Entity) -> usize {
        self.0.all(entity).len()
    }

    pub fn add_node(&mut self, node: Node) -> Result<NodeId> {
        let id = self.next_id(Entity::Node)?;
        self.0.reindex(Entity::Node, id, None, Some(node_content(&node)));
        self.0.nodes.update(id, |slot| *slot = Some(node));
        Ok(NodeId(id))
    }

    pub fn add_relationship(&mut self, relationship: Relationship) -> Result<()> {
        let id = self.next_id(Entity::Relationship)?;
        if relationship.start.max(relationship.end).0 as usize >= self.count(Entity::Node) {
            return Err(Error::new(Code::Internal, "A relationship was added before one of its nodes"));
        }
        self.0.reindex(Entity::Relationship, id, None, Some(relationship_content(&relationship)));
        self.0.relationships.update(id, |slot| *slot = Some(relationship));
        Ok(())
    }

    /// Makes the folder as [`Store::create`] does, with the elements as its first commit.
    pub fn store(self, path: &Path) -> Result<()> {
        Store::create(path, 1, self.0)
    }

    fn next_id(&self, entity: Entity) -> Result<u32> {
        let id = u32::try_from(self.count(entity)).ok().filter(|&id| id < u32::MAX);
        id.ok_or_else(|| Error::new(Code::OutOfMemory, "The graph is full: it holds 2^32 nodes or relationships"))
    }
}
