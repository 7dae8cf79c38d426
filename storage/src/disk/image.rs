//! What is on disk, and the batches that turn it into a newer graph.
//!
//! A commit that fits one batch overwrites its units in place, together with the head. A larger one would take
//! sled many times its size in memory. It stages its units under the next generation, commits by writing a head
//! with that generation, and then removes what it has superseded. Each byte is written once either way.
//!
//! A staged deletion is an empty unit. It must be removed *after* the content it hides.

use foldhash::HashMap;

use super::layout::{Head, IDS_PER_PAGE, Key, Kind, MAX_PAGED_RECORD_BYTES, PART_BYTES, Placement, Unit, seal};
use super::{Fallible, records};
use crate::{ChangeSet, Entity, Graph, Names};

pub const BATCH_BYTES: usize = 2 << 20;
/// What a key is taken to cost in a batch, beyond its value.
const KEY_BYTES: usize = 256;

/// Applies a batch atomically and durably.
pub type Write<'a> = &'a mut dyn FnMut(sled::Batch) -> Fallible<()>;

pub struct Image {
    pub graph: Graph,
    pub head: Head,
    pub placements: HashMap<Unit, Placement>,
}

impl Image {
    /// Writes a whole graph into an empty tree.
    pub fn write_first(version: u64, graph: Graph, write: Write) -> Fallible<()> {
        let mut empty = Image { graph: Graph::default(), head: Head::default(), placements: HashMap::default() };
        empty.write_changes(version, graph, BATCH_BYTES, write)
    }

    /// Writes encoded elements into an empty tree. `counts` is by entity.
    pub fn write_units(
        version: u64,
        names: &Names,
        counts: [u32; 2],
        units: Vec<(Unit, Vec<u8>)>,
        write: Write,
    ) -> Fallible<()> {
        let [nodes, relationships] = counts.map(u64::from);
        let (mut head, mut placements) = (Head { nodes, relationships, ..Head::default() }, HashMap::default());
        let mut commit = Commit::new(&mut head, &mut placements, BATCH_BYTES, write);
        commit.put_new_names(names)?;
        units.into_iter().try_for_each(|(unit, content)| commit.put(unit, content))?;
        commit.finish(version)
    }

    /// After an error, this image no longer describes the disk, but its head has the version that is durable.
    pub fn commit(&mut self, version: u64, graph: Graph, batch_bytes: usize, write: Write) -> Fallible<()> {
        if !std::ptr::eq(graph.names(), self.graph.names()) {
            return Err("the graph to commit belongs to another store".into());
        }
        self.write_changes(version, graph, batch_bytes, write)
    }

    fn write_changes(&mut self, version: u64, graph: Graph, batch_bytes: usize, write: Write) -> Fallible<()> {
        let ChangeSet { nodes, relationships, .. } = ChangeSet::between(&self.graph, &graph);
        let catalog_changed = graph.catalog() != self.graph.catalog();
        let mut commit = Commit::new(&mut self.head, &mut self.placements, batch_bytes, write);
        commit.put_new_names(graph.names())?;
        if catalog_changed {
            commit.put(Unit { kind: Kind::Catalog, number: 0 }, records::encode_catalog(graph.catalog())?)?;
        }
        commit.put_elements(&graph, Entity::Node, nodes.iter().map(|id| id.0).collect())?;
        commit.put_elements(&graph, Entity::Relationship, relationships.iter().map(|id| id.0).collect())?;
        commit.head.nodes = graph.all(Entity::Node).len() as u64;
        commit.head.relationships = graph.all(Entity::Relationship).len() as u64;
        commit.finish(version)?;
        self.graph = graph;
        Ok(())
    }
}

struct Commit<'a> {
    head: &'a mut Head,
    placements: &'a mut HashMap<Unit, Placement>,
    batch_bytes: usize,
    write: Write<'a>,
    /// Units and their new content, held back until they fill a batch.
    held: Vec<(Unit, Vec<u8>)>,
    held_bytes: usize,
    staging: bool,
    /// To be removed, in this order, once a staged commit has its head.
    superseded: Vec<Key>,
}

impl<'a> Commit<'a> {
    fn new(
        head: &'a mut Head,
        placements: &'a mut HashMap<Unit, Placement>,
        batch_bytes: usize,
        write: Write<'a>,
    ) -> Self {
        let (held, superseded) = Default::default();
        Self { head, placements, batch_bytes, write, held, held_bytes: 0, staging: false, superseded }
    }

    fn put_new_names(&mut self, names: &Names) -> Fallible<()> {
        let (stored, per_page) = (self.head.names as usize, IDS_PER_PAGE as usize);
        if names.texts_from(stored).is_empty() {
            return Ok(());
        }
        let first_page = stored / per_page;
        let names = names.texts_from(first_page * per_page);
        self.head.names = (first_page * per_page + names.len()) as u64;
        for (number, page) in (first_page as u32..).zip(names.chunks(per_page)) {
            self.put(Unit { kind: Kind::Names, number }, records::encode_names(page)?)?;
        }
        Ok(())
    }

    /// `changed` is in ascending order.
    fn put_elements(&mut self, graph: &Graph, entity: Entity, changed: Vec<u32>) -> Fallible<()> {
        let (page_kind, large_kind) = Kind::of(entity);
        for changed in changed.chunk_by(|a, b| a / IDS_PER_PAGE == b / IDS_PER_PAGE) {
            let number = changed[0] / IDS_PER_PAGE;
            let mut page = Vec::new();
            for id in (0..IDS_PER_PAGE).map(|slot| number * IDS_PER_PAGE + slot) {
                let own_unit = Unit { kind: large_kind, number: id };
                let was_large = self.placements.contains_key(&own_unit);
                if was_large && changed.binary_search(&id).is_err() {
                    continue;
                }
                let start = page.len();
                records::append_element(&mut page, graph, entity, id)?;
                if page.len() - start > MAX_PAGED_RECORD_BYTES {
                    self.put(own_unit, page.split_off(start))?;
                } else if was_large {
                    self.put(own_unit, Vec::new())?;
                }
            }
            self.put(Unit { kind: page_kind, number }, page)?;
        }
        Ok(())
    }

    /// Empty content deletes the unit.
    fn put(&mut self, unit: Unit, content: Vec<u8>) -> Fallible<()> {
        let old_parts = self.placements.get(&unit).map_or(0, |placement| placement.parts as usize);
        if content.is_empty() && old_parts == 0 {
            return Ok(());
        }
        self.held_bytes += content.len() + (1 + old_parts) * KEY_BYTES;
        self.held.push((unit, content));
        if self.held_bytes > self.batch_bytes { self.stage_held() } else { Ok(()) }
    }

    fn finish(mut self, version: u64) -> Fallible<()> {
        let mut changes = Vec::new();
        if self.staging {
            self.stage_held()?;
            self.head.generation += 1;
        } else {
            changes = self.overwrite_held();
        }
        let mut batch = Head { version, ..*self.head }.batch()?;
        for (key, value) in changes {
            match value {
                Some(value) => batch.insert(key.encode(), value),
                None => batch.remove(key.encode()),
            }
        }
        (self.write)(batch)?;
        self.head.version = version;
        remove(self.superseded, self.batch_bytes, self.write)
    }

    fn overwrite_held(&mut self) -> Vec<(Key, Option<sled::IVec>)> {
        let mut changes = Vec::new();
        for (unit, mut content) in std::mem::take(&mut self.held) {
            let generation = self.placements.get(&unit).map_or(self.head.generation, |old| old.generation);
            let exists = !content.is_empty();
            let (old, new) = self.place(unit, generation, &mut content);
            let parts_kept = if exists { new.parts as usize } else { 0 };
            changes.extend(old.into_iter().flat_map(|old| unit.keys(old)).skip(parts_kept).map(|key| (key, None)));
            let parts = unit.keys(new).zip(content.chunks(PART_BYTES)).take(parts_kept);
            changes.extend(parts.map(|(key, part)| (key, Some(sled::IVec::from(part)))));
        }
        changes
    }

    fn stage_held(&mut self) -> Fallible<()> {
        self.staging = true;
        self.held_bytes = 0;
        let (mut batch, mut bytes) = (sled::Batch::default(), 0);
        for (unit, mut content) in std::mem::take(&mut self.held) {
            let exists = !content.is_empty();
            let (old, new) = self.place(unit, self.head.generation + 1, &mut content);
            self.superseded.extend(old.into_iter().chain((!exists).then_some(new)).flat_map(|dead| unit.keys(dead)));
            for (key, part) in unit.keys(new).zip(content.chunks(PART_BYTES)) {
                // One unit can be larger than any batch.
                if bytes > self.batch_bytes {
                    (self.write)(std::mem::take(&mut batch))?;
                    bytes = 0;
                }
                batch.insert(key.encode(), part);
                bytes += part.len();
            }
        }
        if bytes > 0 { (self.write)(batch) } else { Ok(()) }
    }

    /// Seals the content and enters it in the books. Returns the unit's old placement and its new one.
    fn place(&mut self, unit: Unit, generation: u64, content: &mut Vec<u8>) -> (Option<Placement>, Placement) {
        let exists = !content.is_empty();
        let checksum = seal(&unit.prefix(), content);
        let new = Placement { generation, parts: content.len().div_ceil(PART_BYTES) as u32, checksum };
        let old = if exists { self.placements.insert(unit, new) } else { self.placements.remove(&unit) };
        self.head.checksum += if exists { u64::from(checksum) } else { 0 };
        self.head.checksum -= old.map_or(0, |old| u64::from(old.checksum));
        (old, new)
    }
}

pub fn remove(keys: Vec<Key>, batch_bytes: usize, write: Write) -> Fallible<()> {
    // sled reads in the page that holds a key in order to remove it, so each counts as a full value.
    keys.chunks(batch_bytes.div_ceil(PART_BYTES)).try_for_each(|keys| {
        let mut batch = sled::Batch::default();
        keys.iter().for_each(|key| batch.remove(key.encode()));
        write(batch)
    })
}
