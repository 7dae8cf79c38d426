//! Moves a change from the graph on which it was made to a later one.

use std::sync::Arc;

use smallvec::SmallVec;

use super::{ChangeSet, ElementChange};
use crate::{Code, Entity, Error, Graph, NodeId, RelationshipId, Result};

impl Graph {
    /// `newer` with the changes from `base` to this graph on top. Both must descend from `base`, with ids and names from
    /// the same [`Leases`](crate::Leases). Neither may have changed a label, a key or an element that the other has, and this
    /// one must have the catalog of `base`. It takes time in the smaller of the two changes.
    pub fn rebased(&self, base: &Self, newer: &Self) -> Result<Self> {
        let [own, theirs] = [self, newer].map(|graph| graph.element_writes().saturating_sub(base.element_writes()));
        let keeps_own = theirs < own && Arc::ptr_eq(base.catalog(), newer.catalog());
        let (mut graph, other) = if keeps_own { (self.clone(), newer) } else { (newer.clone(), self) };
        ChangeSet::between(base, other).repeat_on(&mut graph)?;
        graph.set_element_writes(newer.element_writes() + own);
        graph.set_time(newer.time());
        Ok(graph)
    }
}

impl ChangeSet<'_> {
    fn repeat_on(&self, graph: &mut Graph) -> Result<()> {
        for token in self.new.names().added_since(self.old.names()) {
            if graph.names().get(token).is_none() {
                graph.names_mut().adopt(token, &self.new.names().text(token))?;
            }
        }
        // Relationships go before their nodes, and come after them.
        for entity in [Entity::Relationship, Entity::Node] {
            for id in self.ids(entity).filter(|id| self.is_gone(entity, *id)) {
                let is_attached = entity == Entity::Node && !graph.adjacency(NodeId(id)).is_empty();
                require(graph.contains(entity, id) && !is_attached, entity, id)?;
                graph.remove(entity, id);
            }
        }
        for entity in [Entity::Node, Entity::Relationship] {
            self.elements(entity).try_for_each(|change| self.repeat_element(&change, graph))?;
            graph.extend_history(entity, self.new.id_history(entity));
        }
        Ok(())
    }

    fn repeat_element(&self, change: &ElementChange, graph: &mut Graph) -> Result<()> {
        let ElementChange { entity, id, .. } = *change;
        let Some(labels) = &change.labels[1] else { return Ok(()) };
        require(graph.contains(entity, id) == change.stays(), entity, id)?;
        if change.stays() {
            if change.labels[0] != change.labels[1] {
                graph.put_labels(NodeId(id), labels);
            }
            let entry = |key: &_| (*key, self.new.stored_value(entity, id, *key).unwrap_or_default());
            let entries: SmallVec<[_; 4]> = change.keys.iter().map(entry).collect();
            if !entries.is_empty() {
                graph.put_values(entity, id, &entries);
            }
        } else if entity == Entity::Node {
            let node = self.new.node(NodeId(id)).unwrap_or_default();
            graph.insert_node(NodeId(id), self.new.generation(entity, id), &node);
        } else if let Some(new) = self.new.relationship(RelationshipId(id)) {
            require([new.start, new.end].iter().all(|end| graph.contains(Entity::Node, end.0)), entity, id)?;
            graph.insert_relationship(RelationshipId(id), self.new.generation(entity, id), &new);
        }
        Ok(())
    }
}

fn require(fits: bool, entity: Entity, id: u32) -> Result<()> {
    let message = || format!("Another transaction has changed {entity:?}({id}), which this one has written. Retry it");
    if fits { Ok(()) } else { Err(Error::new(Code::Outdated, message())) }
}
