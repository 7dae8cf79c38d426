//! A write transaction's private graph. Dropping it is all that a rollback needs here.
//!
//! A node may be deleted before its relationships, which must follow by the commit. Until they do, it stays as a
//! *husk* without labels or properties. So every relationship has both its ends at all times, and a pattern has the
//! same matches from whichever end it is searched.
//!
//! A caller says what it means to write, such as "set this key". Only the writer finds out whether that changes anything.

use std::sync::Arc;

use foldhash::HashMap;
use imbl::OrdSet;

use super::ids::{MAX_ID, Vacancies};
use super::leases::Lessee;
use super::rules::new_names;
use super::{Chunk, Graph, Header, Labels, Leases, Node, Relationship, Spend, Touch, Touches, last_values};
use crate::{Catalog, Code, Entity, Error, Moment, Name, NodeId, Reason, RelationshipId, Result, Token, Value};

pub struct GraphWriter {
    graph: Graph,
    /// By entity: the ids that were free in its base. Rows may still hold those that it has freed itself.
    vacancies: [Vacancies; 2],
    company: Company,
    /// For the new elements whose ids were used before.
    generation: Option<u64>,
    husks: OrdSet<NodeId>,
    /// Cypher can still ask a deleted relationship for its type and ends.
    deleted_relationships: HashMap<RelationshipId, Header>,
    writes: u64,
}

#[expect(clippy::large_enum_variant, reason = "the large one is the common one")]
enum Company {
    /// By entity: the least id that it may still take.
    Alone([u32; 2]),
    /// Other writers work on the same database.
    Others { lessee: Lessee, base: Graph, touches: Touches },
}

/// A state that a writer can go back to.
pub struct Mark {
    pub graph: Graph,
    husks: OrdSet<NodeId>,
}

/// What a write to an element's properties came to.
pub struct PropertyEdit {
    /// The keys that were given a value, whether or not they had it already, and those that were removed.
    pub keys_set: usize,
    pub keys_left: usize,
}

impl GraphWriter {
    pub fn new(graph: Graph) -> Self {
        Self {
            vacancies: graph.vacancies(),
            company: Company::Alone([0; 2]),
            generation: None,
            graph,
            husks: OrdSet::new(),
            deleted_relationships: HashMap::default(),
            writes: 0,
        }
    }

    /// A writer whose new ids and names meet those of no other with the same `leases`. It keeps its [`Touches`].
    pub fn among_others(base: &Graph, leases: &Arc<Leases>) -> Self {
        let lessee = Lessee::new(leases.clone());
        let company = Company::Others { lessee, base: base.clone(), touches: Touches::default() };
        Self { company, ..Self::new(base.clone()) }
    }

    /// From now until it is dropped, nobody reuses the id of an element that it may see.
    pub fn pin_ids(&mut self) {
        if let Company::Others { lessee, .. } = &mut self.company {
            lessee.pin();
        }
    }

    /// Drops its writes, and goes on from `base`.
    pub fn restart(&mut self, base: &Graph) {
        self.go_back(Mark { graph: base.clone(), husks: OrdSet::new() });
        self.set_base(base);
    }

    /// For when its graph is `new_base` with its writes on top, if it has any.
    pub fn set_base(&mut self, new_base: &Graph) {
        if let Company::Others { lessee, base, .. } = &mut self.company {
            *base = new_base.clone();
            if !lessee.is_pinned {
                self.vacancies = base.vacancies();
            }
        }
    }

    pub fn mark(&self) -> Mark {
        Mark { graph: self.graph.clone(), husks: self.husks.clone() }
    }

    pub fn go_back(&mut self, mark: Mark) {
        self.husks = mark.husks;
        self.take_touches();
        self.replace_graph(mark.graph);
    }

    /// Counts as one write, unless the graph has that time.
    pub fn set_time(&mut self, time: Moment) {
        self.writes += u64::from(self.graph.time() != time);
        self.graph.set_time(time);
    }

    /// Counts as one write.
    pub fn replace_graph(&mut self, graph: Graph) {
        self.graph = graph;
        self.writes += 1;
    }

    /// Those since they were last taken.
    pub fn take_touches(&mut self) -> Touches {
        match &mut self.company {
            Company::Alone(_) => Touches::default(),
            Company::Others { touches, .. } => std::mem::take(touches),
        }
    }

    #[inline]
    fn touch(&mut self, touch: Touch) {
        let (entity, id) = touch.element();
        if let Company::Others { base, touches, .. } = &mut self.company
            && id < base.id_bound(entity)
            && base.contains(entity, id)
        {
            touches.push(touch);
        }
    }

    #[inline]
    pub fn graph(&self) -> &Graph {
        &self.graph
    }

    /// Grows with every write, so an unchanged number means an unchanged graph.
    pub fn writes(&self) -> u64 {
        self.writes
    }

    pub fn deleted_relationship(&self, id: RelationshipId) -> Option<Header> {
        self.deleted_relationships.get(&id).copied()
    }

    pub fn intern(&mut self, text: &str) -> Result<Token> {
        match (self.graph.names().find(text), &mut self.company) {
            (Some(token), _) => Ok(token),
            (None, Company::Alone(_)) => self.graph.intern(text),
            (None, Company::Others { lessee, .. }) => lessee.intern(text, self.graph.names_mut()),
        }
    }

    #[inline]
    pub fn token(&mut self, name: &Name) -> Result<Token> {
        name.find(self.graph.names()).map_or_else(|| self.intern(name.text()), Ok)
    }

    /// An id and its generation.
    fn allocate(&mut self, entity: Entity) -> Result<(u32, u64)> {
        self.writes += 1;
        let (vacancies, issued) = (&self.vacancies[entity as usize], &self.graph.issued);
        let taken = match &mut self.company {
            Company::Alone(least) => {
                Some(vacancies.next(least[entity as usize])).filter(|id| *id <= MAX_ID).map(|id| {
                    least[entity as usize] = id + 1;
                    (id, id < issued.first_unused(entity))
                })
            }
            Company::Others { lessee, .. } => lessee.next_id(entity, vacancies, &self.graph),
        };
        let Some((id, was_used)) = taken else {
            return Err(Error::new(Code::OutOfMemory, "The graph is full: it holds 2^32 nodes or relationships"));
        };
        let generation = if was_used { *self.generation.get_or_insert_with(|| issued.new_generation()) } else { 0 };
        Ok((id, generation))
    }

    pub fn create_node(&mut self, node: Node) -> Result<NodeId> {
        check_growth(0, node.properties.size_in_bytes())?;
        let (id, generation) = self.allocate(Entity::Node)?;
        self.graph.insert_node(NodeId(id), generation, &node);
        Ok(NodeId(id))
    }

    pub fn create_relationship(&mut self, relationship: Relationship) -> Result<RelationshipId> {
        self.locate(Entity::Node, relationship.start.0).and(self.locate(Entity::Node, relationship.end.0))?;
        check_growth(0, relationship.properties.size_in_bytes())?;
        let (id, generation) = self.allocate(Entity::Relationship)?;
        self.touch(Touch::End(relationship.start));
        self.touch(Touch::End(relationship.end));
        self.graph.insert_relationship(RelationshipId(id), generation, &relationship);
        Ok(RelationshipId(id))
    }

    /// Fails if the element has been deleted.
    fn locate(&self, entity: Entity, id: u32) -> Result<(&Chunk, usize)> {
        let is_husk = entity == Entity::Node && self.husks.contains(&NodeId(id));
        self.graph.locate(entity, id).filter(|_| !is_husk).ok_or_else(|| entity.deleted(id))
    }

    fn labels(&self, id: NodeId) -> Result<impl Iterator<Item = Token>> {
        self.locate(Entity::Node, id.0).map(|(chunk, slot)| chunk.labels_at(slot))
    }

    /// Returns how many of the labels were new.
    pub fn add_labels(&mut self, id: NodeId, added: &[Token]) -> Result<usize> {
        let labels = self.labels(id)?.chain(added.iter().copied()).collect();
        self.put_labels(id, labels)
    }

    /// Returns how many of the labels were there.
    pub fn remove_labels(&mut self, id: NodeId, removed: &[Token]) -> Result<usize> {
        let labels = self.labels(id)?.filter(|label| !removed.contains(label)).collect();
        self.put_labels(id, labels)
    }

    fn put_labels(&mut self, id: NodeId, labels: Labels) -> Result<usize> {
        let difference = self.labels(id)?.count().abs_diff(labels.len());
        self.touch(Touch::Labels(id));
        if difference > 0 {
            self.graph.put_labels(id, &labels);
            self.writes += 1;
        }
        Ok(difference)
    }

    /// Applies the entries in order. A null removes its key.
    pub fn set_properties(&mut self, entity: Entity, id: u32, entries: &[(Token, Value)]) -> Result<PropertyEdit> {
        entries.iter().for_each(|(key, _)| self.touch(Touch::Key(entity, id, *key)));
        let (chunk, slot) = self.locate(entity, id)?;
        let written = entries.iter().filter(|(_, value)| !value.is_null()).count();
        let mut edit = PropertyEdit { keys_set: written, keys_left: chunk.keys(slot).count() };
        let old_bytes = chunk.value_bytes(1 << slot);
        let (mut changes, mut new_bytes) = (last_values(entries.iter().cloned()), old_bytes);
        changes.retain(|(key, new)| {
            let (old, new) = (chunk.value(slot, *key), Some(&*new).filter(|new| !new.is_null()));
            edit.keys_set += usize::from(old.is_some() && new.is_none());
            edit.keys_left = edit.keys_left + usize::from(new.is_some()) - usize::from(old.is_some());
            new_bytes = new_bytes + new.map_or(0, Value::size_in_bytes) - old.as_ref().map_or(0, Value::size_in_bytes);
            old.as_ref() != new
        });
        if !changes.is_empty() {
            check_growth(old_bytes, new_bytes)?;
            self.graph.put_values(entity, id, &changes);
            self.writes += 1;
        }
        Ok(edit)
    }

    /// As [`Self::set_properties`], but also removes all other keys.
    pub fn replace_properties(&mut self, entity: Entity, id: u32, entries: &[(Token, Value)]) -> Result<PropertyEdit> {
        self.touch(Touch::AllKeys(entity, id));
        let (chunk, slot) = self.locate(entity, id)?;
        let entries: Vec<_> = chunk.keys(slot).map(|key| (key, Value::Null)).chain(entries.iter().cloned()).collect();
        self.set_properties(entity, id, &entries)
    }

    /// Some of the node's relationships, for a caller that deletes them and asks again. A self-loop may stand twice.
    pub fn some_relationships_of(&self, id: NodeId) -> Vec<RelationshipId> {
        self.graph.adjacency(id).first(1024).iter().map(|link| link.relationship).collect()
    }

    /// Returns whether the node existed.
    pub fn delete_node(&mut self, id: NodeId) -> bool {
        if self.locate(Entity::Node, id.0).is_err() {
            return false;
        }
        self.touch(Touch::Deletion(Entity::Node, id.0));
        if self.graph.adjacency(id).is_empty() {
            self.graph.remove(Entity::Node, id.0);
        } else {
            self.graph.clear_node(id);
            self.husks.insert(id);
        }
        self.writes += 1;
        true
    }

    /// Returns whether the relationship existed.
    pub fn delete_relationship(&mut self, id: RelationshipId) -> bool {
        let Some(old) = self.graph.header(id) else { return false };
        self.touch(Touch::Deletion(Entity::Relationship, id.0));
        self.graph.remove(Entity::Relationship, id.0);
        for end in [old.start, old.end] {
            if self.husks.contains(&end) && self.graph.adjacency(end).is_empty() {
                self.husks.remove(&end);
                self.graph.remove(Entity::Node, end.0);
            }
        }
        self.deleted_relationships.insert(id, old);
        self.writes += 1;
        true
    }

    /// Must pass before the graph is committed.
    pub fn check_deleted_nodes(&self) -> Result<()> {
        let Some(NodeId(id)) = self.husks.get_min() else { return Ok(()) };
        let message = format!(
            "Cannot delete node<{id}>, because it still has relationships. Delete them first, or use DETACH DELETE."
        );
        Err(Error::new(Code::ConstraintValidationFailed, message).because(Reason::ConnectedNode))
    }

    /// Edits the catalog. New indexes are built at once.
    pub fn change_catalog(&mut self, change: impl FnOnce(&mut Catalog), spend: Spend) -> Result<()> {
        self.change_catalog_after(None, change, spend)
    }

    /// The new indexes that `earlier`, another graph of the same database, has are only brought up to date.
    pub fn change_catalog_after(
        &mut self,
        earlier: Option<&Graph>,
        change: impl FnOnce(&mut Catalog),
        spend: Spend,
    ) -> Result<()> {
        let mut catalog = Catalog::clone(&self.graph.catalog);
        change(&mut catalog);
        for name in new_names(&self.graph.catalog.clone(), &catalog) {
            self.intern(name)?;
        }
        self.writes += 1;
        self.graph.put_catalog_after(earlier, catalog, spend)
    }

    /// The graph to commit.
    pub fn finish(self) -> Graph {
        self.graph
    }
}

/// An element is stored and loaded whole, so its properties together are held to the bound on one value.
fn check_growth(old_bytes: usize, new_bytes: usize) -> Result<()> {
    if new_bytes > old_bytes { Value::check_size(new_bytes.min(Value::MAX_BYTES)) } else { Ok(()) }
}
