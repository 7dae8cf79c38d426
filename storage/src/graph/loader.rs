//! Builds a snapshot from stored records, which keep their ids.
//!
//! Adjacency is built last, from sorted links. Adding each link as it comes would wait for memory several times.

use super::{Adjacency, links_of, relationship_content};
use crate::{Catalog, Code, Entity, Error, Graph, Node, NodeId, Relationship, RelationshipId, Result};

/// Add the names, then all nodes, and then the relationships.
#[derive(Default)]
pub(crate) struct GraphLoader(pub Graph);

impl Graph {
    /// Fails unless a stored element can have this id.
    pub(crate) fn check_vacant(&self, entity: Entity, id: u32) -> Result<()> {
        let fault = match id {
            u32::MAX => "is out of range",
            _ if self.contains(entity, id) => "is stored twice",
            _ => return Ok(()),
        };
        Err(Error::new(Code::Storage, format!("{entity:?} {id} {fault}")))
    }

    /// Fails unless both ends of a stored relationship exist.
    pub(crate) fn check_ends(&self, id: RelationshipId, relationship: &Relationship) -> Result<()> {
        let nodes = self.all(Entity::Node);
        if [relationship.start, relationship.end].iter().any(|node| nodes.next(node.0) != Some(node.0)) {
            return Err(Error::new(Code::Storage, format!("relationship {} has lost one of its nodes", id.0)));
        }
        Ok(())
    }
}

impl GraphLoader {
    pub fn add_node(&mut self, id: NodeId, generation: u64, node: Node) -> Result<()> {
        self.0.check_vacant(Entity::Node, id.0)?;
        self.0.set_generation(Entity::Node, id.0, generation);
        self.0.put_node(id, Some(node));
        Ok(())
    }

    pub fn add_relationship(&mut self, id: RelationshipId, generation: u64, relationship: Relationship) -> Result<()> {
        self.0.check_vacant(Entity::Relationship, id.0)?;
        self.0.check_ends(id, &relationship)?;
        self.0.set_generation(Entity::Relationship, id.0, generation);
        self.0.reindex(Entity::Relationship, id.0, None, Some(relationship_content(&relationship)));
        self.0.relationships.update(id.0, |slot| *slot = Some(relationship));
        Ok(())
    }

    pub fn finish(mut self, catalog: Catalog) -> Result<Graph> {
        self.link_nodes();
        self.0.put_catalog(catalog, &mut |_| Ok(()))?;
        Ok(self.0)
    }

    fn link_nodes(&mut self) {
        let ids = self.0.all(Entity::Relationship);
        let mut links = Vec::with_capacity(2 * ids.len());
        for id in ids.iter().map(RelationshipId) {
            links.extend(self.0.relationship_record(id).into_iter().flat_map(|record| links_of(id, record)));
        }
        links.sort_unstable_by_key(|(node, _)| *node);
        for own in links.chunk_by_mut(|a, b| a.0 == b.0) {
            own.sort_unstable();
            self.0.adjacency.update(own[0].0.0, |slot| *slot = Adjacency::of_sorted(own.iter().map(|(_, link)| *link)));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::GraphWriter;

    #[test]
    fn loading_gives_the_adjacency_that_writing_does() {
        let (mut loader, mut writer) = (GraphLoader::default(), GraphWriter::new(Graph::default()));
        let kinds = ["A", "B"].map(|kind| loader.0.intern(kind).unwrap());
        (0..100)
            .for_each(|_| loader.add_node(writer.create_node(Node::default()).unwrap(), 0, Node::default()).unwrap());
        let mut random = fastrand::Rng::with_seed(3);
        // The first nodes become hubs, with loops and parallel relationships, and the last stay alone.
        let mut node = move || NodeId(random.u32(..90) >> random.u32(..7));
        for step in 0..2000 {
            let record =
                Relationship { kind: kinds[step % 2], start: node(), end: node(), properties: Default::default() };
            loader.add_relationship(writer.create_relationship(record.clone()).unwrap(), 0, record).unwrap();
        }
        let (loaded, written) = (loader.finish(Catalog::default()).unwrap(), writer.finish());
        for node in (0..100).map(NodeId) {
            let (found, expected) = (loaded.adjacency(node), written.adjacency(node));
            assert_eq!(found.to_vec(), expected.to_vec());
            expected.for_each_lane(|lane| assert_eq!(found.degree(lane), expected.degree(lane)));
        }
    }
}
