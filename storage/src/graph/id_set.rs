//! The elements with a label or type, or all of them.
//!
//! Each chunk knows its own members. Beside the chunks there is only a count, and the set of chunks that have a member.
//! That set seldom changes, so most writes do not copy it.

use super::bits::Bits;
use super::{CHUNK_IDS, Graph, place, slots};
use crate::table::Slot;
use crate::{Entity, Token};

#[derive(Clone, Default)]
pub(super) struct Members {
    chunks: Bits,
    pub len: usize,
    /// The size when planners were last told of a drift.
    reported_len: usize,
}

impl Slot for Members {
    fn is_vacant(&self) -> bool {
        self.len == 0
    }
}

impl Members {
    /// Notes that a chunk's mask of members has changed. Returns whether the size has doubled or halved since it last did.
    pub fn update(&mut self, chunk: u32, old: u64, new: u64) -> bool {
        if (old == 0) != (new == 0) {
            self.chunks.set(chunk, new != 0);
        }
        self.len = self.len + new.count_ones() as usize - old.count_ones() as usize;
        let drifted = self.len > 2 * self.reported_len + 8 || 2 * self.len + 8 < self.reported_len;
        if drifted {
            self.reported_len = self.len;
        }
        drifted
    }
}

#[derive(Clone, Copy)]
pub struct IdSet<'a> {
    pub(super) graph: &'a Graph,
    pub(super) entity: Entity,
    pub(super) label: Option<Token>,
    pub(super) members: &'a Members,
}

impl<'a> IdSet<'a> {
    pub fn len(self) -> usize {
        self.members.len
    }

    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// The members in one chunk.
    #[inline]
    pub fn mask(self, chunk: u32) -> u64 {
        self.graph.chunk(self.entity, chunk).filter(|_| !self.is_empty()).map_or(0, |chunk| chunk.mask(self.label))
    }

    /// The members in one chunk that have no value under the key.
    pub(crate) fn mask_without(self, chunk: u32, key: Token) -> u64 {
        let columns = self.graph.chunk(self.entity, chunk).into_iter().flat_map(|chunk| chunk.columns_of(key));
        columns.fold(self.mask(chunk), |mask, column| mask & !column.present)
    }

    /// The smallest id that is at least `from`.
    #[inline]
    pub fn next(self, from: u32) -> Option<u32> {
        let (chunk, slot) = place(from);
        let rest_of_chunk = self.mask(chunk) >> slot;
        if rest_of_chunk != 0 {
            return Some(from + rest_of_chunk.trailing_zeros());
        }
        let later = self.members.chunks.next(chunk + 1)?;
        Some(later * CHUNK_IDS as u32 + self.mask(later).trailing_zeros())
    }

    /// The numbers of the chunks that have a member, in ascending order.
    pub fn chunks(self) -> impl Iterator<Item = u32> + use<'a> {
        let chunks = &self.members.chunks;
        std::iter::successors(chunks.next(0), |chunk| chunks.next(chunk + 1))
    }

    pub fn iter(self) -> impl Iterator<Item = u32> + use<'a> {
        let ids = move |chunk: u32| slots(self.mask(chunk)).map(move |slot| chunk * CHUNK_IDS as u32 + slot as u32);
        self.chunks().flat_map(ids)
    }
}
