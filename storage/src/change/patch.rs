//! A change as data. Applying it to the graph before gives the graph after, in this database or in a copy of it.
//!
//! It is a run of records, which carry the ids of their elements, the new names with their tokens, and the changes to
//! the catalog. Of an element that stays, it carries only what differs. The records are in an order in which the graph
//! is sound after each, and come in pieces, so the log can write and replay a patch without holding it whole.

use std::sync::Arc;

use smallvec::SmallVec;

use super::{ChangeSet, ElementChange};
use crate::graph::last_values;
use crate::records::{self, Entries, Loaded, Position, Record, Stored};
use crate::{Catalog, Code, Entity, Error, Graph, Moment, NodeId, RelationshipId, Result, Token, Value};

/// A piece ends with the record that takes it past this.
const PIECE_BYTES: usize = 64 << 10;

pub struct Patch {
    pub(crate) pieces: Vec<Vec<u8>>,
}

/// What a patch does. The arrays are by entity.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PatchCounts {
    pub created: [u64; 2],
    pub changed: [u64; 2],
    pub deleted: [u64; 2],
    /// Those that it adds to the catalog, changes or drops.
    pub definitions: u64,
}

impl Patch {
    pub fn new(changes: &ChangeSet) -> Result<Self> {
        let mut pieces = Vec::new();
        let last = Self::encode(changes, &mut |piece| {
            pieces.push(piece.to_vec());
            Ok(())
        })?;
        pieces.push(last);
        Ok(Self { pieces })
    }

    /// Fails if the patch was made for another graph, and then leaves it half changed.
    pub fn apply(&self, graph: &mut Graph) -> Result<()> {
        self.pieces.iter().try_for_each(|piece| Self::apply_piece(piece, graph, &mut |_| ()))
    }

    pub fn counts(&self) -> Result<PatchCounts> {
        let (mut counts, mut last_changed) = (PatchCounts::default(), None);
        for piece in &self.pieces {
            records::for_each(piece, |record: Record<Loaded>| {
                match (record.element(), &record) {
                    (None, record) => counts.definitions += u64::from(matches!(record, Record::Definition(_))),
                    (Some((entity, _)), Record::Deleted { .. }) => counts.deleted[entity as usize] += 1,
                    (Some((entity, _)), Record::Node { .. } | Record::Relationship { .. }) => {
                        counts.created[entity as usize] += 1
                    }
                    (Some(element), _) => {
                        counts.changed[element.0 as usize] += u64::from(last_changed.replace(element) != Some(element))
                    }
                }
                Ok(())
            })?;
        }
        Ok(counts)
    }

    /// Gives `emit` each piece but the last, and returns that.
    pub(crate) fn encode(changes: &ChangeSet, emit: &mut dyn FnMut(&[u8]) -> Result<()>) -> Result<Vec<u8>> {
        let ChangeSet { old, new, .. } = *changes;
        let mut encoder = Encoder { new, piece: Vec::new(), emit };
        for token in new.names().added_since(old.names()) {
            encoder.push(Record::name(new.names(), token))?;
        }
        // Relationships go before their nodes, and come after them.
        for entity in [Entity::Relationship, Entity::Node] {
            for id in changes.ids(entity).filter(|id| changes.is_gone(entity, *id)) {
                encoder.push([Record::Deleted { entity: entity.into(), id }])?;
            }
        }
        for entity in [Entity::Node, Entity::Relationship] {
            changes.elements(entity).try_for_each(|change| encoder.push_element(&change))?;
            if old.id_history(entity) != new.id_history(entity) {
                encoder.push([Record::id_history(new, entity)])?;
            }
        }
        if !Arc::ptr_eq(old.catalog(), new.catalog()) {
            encoder.push(Record::definitions(old.catalog(), new.catalog()))?;
        }
        // The time of `old` may have moved on since its own commit, so an equal one is written too.
        if old.time().max(new.time()) != Moment::UNSET {
            encoder.push([Record::Time(new.time())])?;
        }
        Ok(encoder.piece)
    }

    /// Definitions gather in `catalog`.
    pub(crate) fn apply_record(record: Record<Loaded>, graph: &mut Graph, catalog: &mut Option<Catalog>) -> Result<()> {
        apply_record(record, graph, catalog).map(drop)
    }

    /// Tells `note` of each position that changes.
    pub(crate) fn apply_piece(piece: &[u8], graph: &mut Graph, note: &mut dyn FnMut(Position)) -> Result<()> {
        let mut catalog = None;
        records::for_each(piece, |record| {
            apply_record(record, graph, &mut catalog).map(|changed| changed.map_or((), &mut *note))
        })?;
        catalog.map_or(Ok(()), |catalog| graph.put_catalog(catalog, &mut |_| Ok(())))
    }
}

struct Encoder<'a, 'e> {
    new: &'a Graph,
    piece: Vec<u8>,
    emit: &'e mut dyn FnMut(&[u8]) -> Result<()>,
}

impl Encoder<'_, '_> {
    fn push<'a>(&mut self, records: impl IntoIterator<Item = Record<'a, Stored<'a>>>) -> Result<()> {
        for record in records {
            record.append_to(&mut self.piece)?;
            if self.piece.len() >= PIECE_BYTES {
                (self.emit)(&self.piece)?;
                self.piece.clear();
            }
        }
        Ok(())
    }

    fn push_element(&mut self, change: &ElementChange) -> Result<()> {
        let ElementChange { entity, id, .. } = *change;
        let (new, Some(labels)) = (self.new, &change.labels[1]) else { return Ok(()) };
        if !change.stays() {
            return Record::with_element(new, entity, id, |record| self.push([record]));
        }
        if change.labels[0] != change.labels[1] {
            self.push([Record::labels(id, labels)])?;
        }
        if !change.keys.is_empty() {
            let values: SmallVec<[_; 4]> = change.keys.iter().map(|key| new.stored_value(entity, id, *key)).collect();
            let entries = change.keys.iter().zip(&values).map(|(key, value)| (key.0, value.as_ref().map(Stored)));
            self.push([Record::Properties { entity: entity.into(), id, entries: entries.collect() }])?;
        }
        Ok(())
    }
}

/// Definitions gather in `catalog`. Returns the position that has changed.
fn apply_record(record: Record<Loaded>, graph: &mut Graph, catalog: &mut Option<Catalog>) -> Result<Option<Position>> {
    let (entity, id) = match record {
        Record::Name { token, text } => {
            graph.names_mut().adopt(Token(token), text)?;
            return Ok(Some(Position::of_name(Token(token))));
        }
        Record::Definition(definition) => {
            definition.apply(catalog.get_or_insert_with(|| Catalog::clone(graph.catalog())));
            return Ok(Some(Position::CATALOG));
        }
        Record::IdHistory(entity, history) => {
            graph.extend_history(entity.into(), history);
            return Ok(None);
        }
        Record::Time(time) => {
            graph.set_time(time);
            return Ok(None);
        }
        Record::Node { generation, node } => {
            let id = node.id;
            graph.check_vacant(Entity::Node, id)?;
            graph.insert_node(NodeId(id), generation, &node.load(graph.names())?);
            (Entity::Node, id)
        }
        Record::Relationship { generation, relationship } => {
            let (id, relationship) = (RelationshipId(relationship.id), relationship.load(graph.names())?);
            graph.check_vacant(Entity::Relationship, id.0)?;
            graph.check_ends(id, [relationship.start, relationship.end])?;
            graph.insert_relationship(id, generation, &relationship);
            (Entity::Relationship, id.0)
        }
        Record::Labels { node, labels } => {
            let labels = records::load_labels(&labels, graph.names())?;
            check_exists(graph, Entity::Node, node)?;
            graph.put_labels(NodeId(node), &labels);
            (Entity::Node, node)
        }
        Record::Properties { entity, id, entries } => {
            let entity = entity.into();
            update(graph, entity, id, entries)?;
            (entity, id)
        }
        Record::Deleted { entity, id } => {
            let entity = entity.into();
            delete(graph, entity, id)?;
            (entity, id)
        }
    };
    Ok(Some(Position::of_element(entity, id)))
}

fn update(graph: &mut Graph, entity: Entity, id: u32, entries: Entries<Option<Loaded>>) -> Result<()> {
    check_exists(graph, entity, id)?;
    let mut changes = Vec::with_capacity(entries.len());
    for (key, value) in entries {
        changes.push((records::load_token(key, graph.names())?, value.map_or(Value::Null, |value| value.0)));
    }
    graph.put_values(entity, id, &last_values(changes));
    Ok(())
}

fn delete(graph: &mut Graph, entity: Entity, id: u32) -> Result<()> {
    if !graph.contains(entity, id) || (entity == Entity::Node && !graph.adjacency(NodeId(id)).is_empty()) {
        return Err(misfit(entity, id));
    }
    graph.remove(entity, id);
    Ok(())
}

fn check_exists(graph: &Graph, entity: Entity, id: u32) -> Result<()> {
    if graph.contains(entity, id) { Ok(()) } else { Err(misfit(entity, id)) }
}

fn misfit(entity: Entity, id: u32) -> Error {
    Error::new(Code::Storage, format!("A commit does not fit the graph that it is applied to, at {entity:?}({id})"))
}
