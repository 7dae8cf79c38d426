//! Which ids are in use, and how two elements that had the same id are told apart.
//!
//! Ids are dense, so that of a deleted element is used again. The first element with an id has generation 0, and each
//! later one a generation that the id never had. An id and its generation thus name one element for good. That holds
//! for elements that were rolled back too, since what has been handed out is also counted outside the snapshots.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use serde::{Deserialize, Serialize};

use super::bits::Bits;
use super::id_set::Members;
use super::{Graph, place};
use crate::table::Table;
use crate::{ElementId, Entity};

/// A damaged id could leave billions out. Unused ids beyond this bound are just not used.
const MAX_SKIPPED_IDS: usize = 1 << 16;

/// Leaves room for "one past the last id" in scans.
pub(super) const MAX_ID: u32 = u32::MAX - 1;

/// The ids that no node, or no relationship, of a graph has.
#[derive(Clone)]
pub(super) struct Vacancies {
    free: Bits,
    pub next_fresh: u32,
}

impl Vacancies {
    /// The least that is at least `from`.
    #[inline]
    pub fn next(&self, from: u32) -> u32 {
        if from >= self.next_fresh { from } else { self.free.next(from).unwrap_or(self.next_fresh) }
    }

    #[inline]
    pub fn has(&self, id: u32) -> bool {
        self.next(id) == id
    }
}

/// Which nodes, or which relationships, there are.
#[derive(Clone, Default)]
pub(super) struct Ids {
    pub all: Members,
    /// By label or type.
    pub labelled: Table<Members, 8>,
    /// Unused ids below `next_fresh`.
    pub free: Bits,
    pub next_fresh: u32,
    pub history: IdHistory,
}

/// What a store must remember of deleted elements. It is part of the stored formats.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct IdHistory {
    /// No element has had this id, or a greater one.
    pub first_unused: u32,
    pub last_generation: u64,
}

impl IdHistory {
    /// What one element proves.
    pub(super) fn of(id: u32, generation: u64) -> Self {
        Self { first_unused: id.saturating_add(1), last_generation: generation }
    }
}

/// The history of all snapshots of a database together, committed or not.
#[derive(Default)]
pub(super) struct Issued {
    /// By entity.
    first_unused: [AtomicU32; 2],
    last_generation: AtomicU64,
}

impl Issued {
    pub fn first_unused(&self, entity: Entity) -> u32 {
        self.first_unused[entity as usize].load(Relaxed)
    }

    pub fn new_generation(&self) -> u64 {
        self.last_generation.fetch_add(1, Relaxed) + 1
    }
}

impl Ids {
    pub fn set_in_use(&mut self, id: u32, is_in_use: bool) {
        if id < self.next_fresh {
            return self.free.set(id, !is_in_use);
        }
        let room = (4 * self.all.len + MAX_SKIPPED_IDS).saturating_sub(self.free.len());
        for skipped in (self.next_fresh..id).take(room) {
            self.free.set(skipped, true);
        }
        self.next_fresh = id + 1;
    }
}

impl Graph {
    /// By entity.
    pub(super) fn vacancies(&self) -> [Vacancies; 2] {
        self.ids.each_ref().map(|ids| Vacancies { free: ids.free.clone(), next_fresh: ids.next_fresh })
    }

    /// Also that of an element which has been deleted.
    #[inline]
    pub fn element_id(&self, entity: Entity, id: u32) -> ElementId {
        ElementId { entity, id, generation: self.generation(entity, id) }
    }

    #[inline]
    pub(crate) fn generation(&self, entity: Entity, id: u32) -> u64 {
        let (number, slot) = place(id);
        self.chunk(entity, number).map_or(0, |chunk| chunk.generation(slot))
    }

    pub(crate) fn id_history(&self, entity: Entity) -> IdHistory {
        self.ids[entity as usize].history
    }

    pub(crate) fn extend_history(&mut self, entity: Entity, more: IdHistory) {
        let IdHistory { first_unused, last_generation } = self.id_history(entity);
        if more.first_unused > first_unused {
            Arc::make_mut(&mut self.ids[entity as usize]).history.first_unused = more.first_unused;
            self.issued.first_unused[entity as usize].fetch_max(more.first_unused, Relaxed);
        }
        if more.last_generation > last_generation {
            Arc::make_mut(&mut self.ids[entity as usize]).history.last_generation = more.last_generation;
            self.issued.last_generation.fetch_max(more.last_generation, Relaxed);
        }
    }
}
