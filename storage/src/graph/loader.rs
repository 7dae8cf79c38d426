//! Builds a snapshot from stored records, which keep their ids.

use std::sync::Arc;

use crate::{Catalog, Code, Error, Graph, Names, Node, NodeId, Relationship, RelationshipId, Result};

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
