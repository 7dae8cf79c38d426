//! Makes a data folder from new elements without building their graph, which would take most of the time.
//!
//! Each element is encoded into its page at once. The pages wait in memory, so nothing is on disk until `store`.

use std::path::Path;
use std::sync::Arc;

use super::image::Image;
use super::layout::{IDS_PER_PAGE, Kind, MAX_PAGED_RECORD_BYTES, Unit};
use super::{Fallible, create_with, records, storage_error};
use crate::{Entity, Names, Node, NodeId, Relationship, Result};

const VERSION: u64 = 1;

#[derive(Default)]
pub struct BulkLoader {
    names: Arc<Names>,
    units: Vec<(Unit, Vec<u8>)>,
    /// By entity.
    counts: [u32; 2],
    open_pages: [Vec<u8>; 2],
}

impl BulkLoader {
    /// Where the elements' tokens must come from.
    pub fn names(&self) -> Arc<Names> {
        self.names.clone()
    }

    pub fn count(&self, entity: Entity) -> u32 {
        self.counts[entity as usize]
    }

    pub fn add_node(&mut self, node: &Node) -> Result<NodeId> {
        self.add(Entity::Node, |page, id| records::append_node(page, id, node)).map(NodeId)
    }

    pub fn add_relationship(&mut self, relationship: &Relationship) -> Result<()> {
        if relationship.start.max(relationship.end).0 >= self.count(Entity::Node) {
            return Err(storage_error("A relationship was added before one of its nodes".into()));
        }
        self.add(Entity::Relationship, |page, id| records::append_relationship(page, id, relationship)).map(drop)
    }

    /// Makes the folder as [`Store::create`](crate::Store::create) does, with the elements as its first commit.
    pub fn store(mut self, path: &Path) -> Result<()> {
        [Entity::Node, Entity::Relationship].into_iter().for_each(|entity| self.close_page(entity));
        // sled is quickest in the order of its keys.
        self.units.sort_by_key(|(unit, _)| unit.prefix());
        create_with(path, VERSION, |write| Image::write_units(VERSION, &self.names, self.counts, self.units, write))
    }

    fn add(&mut self, entity: Entity, append: impl FnOnce(&mut Vec<u8>, u32) -> Fallible<()>) -> Result<u32> {
        let id = self.count(entity);
        if id == u32::MAX {
            return Err(storage_error("The graph is full: it holds 2^32 nodes or relationships".into()));
        }
        let page = &mut self.open_pages[entity as usize];
        let start = page.len();
        if let Err(cause) = append(page, id) {
            page.truncate(start);
            return Err(storage_error(format!("Cannot store an element: {cause}")));
        }
        if page.len() - start > MAX_PAGED_RECORD_BYTES {
            self.units.push((Unit { kind: Kind::of(entity).1, number: id }, page.split_off(start)));
        }
        self.counts[entity as usize] += 1;
        if self.count(entity).is_multiple_of(IDS_PER_PAGE) {
            self.close_page(entity);
        }
        Ok(id)
    }

    fn close_page(&mut self, entity: Entity) {
        let page = &mut self.open_pages[entity as usize];
        if !page.is_empty() {
            let number = (self.counts[entity as usize] - 1) / IDS_PER_PAGE;
            self.units.push((Unit { kind: Kind::of(entity).0, number }, page.clone()));
            page.clear();
        }
    }
}
