//! A checkpoint: the graph of one commit as a list of parts, and the log file with which the later commits begin.
//!
//! A new checkpoint writes new files for the parts that have changed, and shares the others with the old one. Renaming
//! its list into place is the one step that makes it count. Until that step is durable no old file is removed, so a crash
//! at any moment leaves one whole checkpoint, and all the log after it.

use std::collections::BTreeSet;
use std::fs;
use std::ops::Range;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::folder::{self, CHECKPOINT};
use super::part::{PART_BYTES, Pace, Part};
use super::{Fallible, StoreId, catch_panic, kept, log};
use crate::records::{Loader, Page, Pages, Position};
use crate::{Graph, map_in_parallel};

/// Changes are noted for blocks of so many positions.
const BLOCK_BITS: u32 = 6;

#[derive(Clone, Serialize, Deserialize)]
pub struct Checkpoint {
    pub store: StoreId,
    pub version: u64,
    pub first_log: u64,
    pub(super) unplaced: Vec<u8>,
    /// In the order of their positions.
    pub parts: Vec<Part>,
}

/// The positions that have changed since a checkpoint.
#[derive(Default)]
pub struct Changed {
    blocks: BTreeSet<u64>,
    last_block: Option<u64>,
}

impl Changed {
    pub fn note(&mut self, position: Position) {
        let block = position.0 >> BLOCK_BITS;
        if self.last_block.replace(block) != Some(block) {
            self.blocks.insert(block);
        }
    }

    pub fn absorb(&mut self, mut other: Self) {
        self.blocks.append(&mut other.blocks);
    }

    fn touches(&self, range: &Range<Position>) -> bool {
        let first = self.blocks.range(range.start.0 >> BLOCK_BITS..).next();
        first.is_some_and(|block| block << BLOCK_BITS < range.end.0)
    }
}

/// Writes new parts into a folder.
pub struct PartWriter<'a> {
    pub folder: &'a Path,
    /// No file has had this number, or a greater one.
    pub next_number: &'a mut u64,
    pub pace: Pace,
    /// Called before each part. It may wait, or stop the work by failing.
    pub before_part: &'a mut dyn FnMut() -> Fallible<()>,
}

impl PartWriter<'_> {
    fn write(
        &mut self,
        start: Position,
        pages: impl Iterator<Item = crate::Result<Page>>,
        parts: &mut Vec<Part>,
    ) -> Fallible<()> {
        let (mut pages, mut start) = (pages.peekable(), Some(start));
        while let Some(next) = pages.peek() {
            (self.before_part)()?;
            let first = start.take().unwrap_or(next.as_ref().map_err(Clone::clone)?.first);
            *self.next_number += 1;
            parts.push(Part::write(self.folder, *self.next_number - 1, first, &mut pages, self.pace)?);
        }
        Ok(())
    }
}

impl Checkpoint {
    /// Writes the first checkpoint of a new store, and its empty log.
    pub fn create(
        folder: &Path,
        version: u64,
        unplaced: Vec<u8>,
        pages: impl Iterator<Item = crate::Result<Page>>,
    ) -> Fallible<()> {
        // A store that is replaced stays whole until the new checkpoint is installed.
        let first_log = kept::numbered_files(folder)?.iter().map(|(number, _)| number + 1).max().unwrap_or(1);
        let (mut parts, next_number) = (Vec::new(), &mut { first_log });
        let mut writer = PartWriter { folder, next_number, pace: Pace::Alone, before_part: &mut || Ok(()) };
        writer.write(Position::START, pages, &mut parts)?;
        log::create_file(folder, first_log)?;
        Self { store: StoreId::random(), version, first_log, unplaced, parts }.install(folder)
    }

    pub fn create_of(folder: &Path, version: u64, graph: Graph) -> Fallible<()> {
        Self::create(folder, version, Pages::unplaced(&graph)?, Pages::new(graph, Position::START..Position::END))
    }

    pub fn read(folder: &Path) -> Fallible<Self> {
        let unreadable = |error| format!("the file {CHECKPOINT} cannot be read: {error}");
        folder::unseal(&fs::read(folder.join(CHECKPOINT)).map_err(unreadable)?, CHECKPOINT)
    }

    pub fn load(&self, folder: &Path, after_part: &(dyn Fn() + Send + Sync)) -> Fallible<Graph> {
        let mut loader = Loader::default();
        loader.add_page(&self.unplaced)?;
        let load_part = |at: usize| {
            let mut loader = Loader::default();
            let outcome = catch_panic(|| self.parts[at].read(folder, |page| loader.add_page(page)));
            after_part();
            outcome.map(|()| loader)
        };
        for part in map_in_parallel(self.parts.len(), load_part) {
            loader.absorb(part?)?;
        }
        Ok(loader.finish()?)
    }

    fn range(&self, at: usize) -> Range<Position> {
        let start = if at == 0 { Position::START } else { self.parts[at].first };
        start..self.parts.get(at + 1).map_or(Position::END, |next| next.first)
    }

    pub fn parts_with(&self, positions: &Changed) -> impl Iterator<Item = &Part> {
        (0..self.parts.len()).filter(|at| positions.touches(&self.range(*at))).map(|at| &self.parts[at])
    }

    /// For each part, whether the next checkpoint writes it again. A small part goes with its neighbour, so that the two
    /// can become one.
    fn outdated(&self, changed: &Changed) -> Vec<bool> {
        let has_changed = |at: usize| at < self.parts.len() && changed.touches(&self.range(at));
        let is_outdated = |(at, part): (usize, &Part)| {
            has_changed(at)
                || (part.page_bytes < PART_BYTES / 4 && (has_changed(at.wrapping_sub(1)) || has_changed(at + 1)))
        };
        self.parts.iter().enumerate().map(is_outdated).collect()
    }

    /// The bytes of stored pages that the next checkpoint would write again.
    pub fn outdated_bytes(&self, changed: &Changed) -> u64 {
        let parts = self.parts.iter().zip(self.outdated(changed));
        parts.filter(|(_, is_outdated)| *is_outdated).map(|(part, _)| part.page_bytes).sum()
    }

    /// Writes the parts of the checkpoint that follows this one. It counts once it is [installed](Self::install).
    pub fn next(&self, cut: &log::Cut, writer: &mut PartWriter) -> Fallible<Self> {
        let mut parts = Vec::new();
        let mut unwritten_from = Some(Position::START);
        for (at, is_outdated) in self.outdated(&cut.changed).into_iter().enumerate() {
            let start = self.range(at).start;
            if is_outdated {
                unwritten_from.get_or_insert(start);
                continue;
            }
            if let Some(from) = unwritten_from.take() {
                writer.write(from, Pages::new(cut.graph.clone(), from..start), &mut parts)?;
            }
            parts.push(Part { first: start, ..self.parts[at] });
        }
        if let Some(from) = unwritten_from {
            writer.write(from, Pages::new(cut.graph.clone(), from..Position::END), &mut parts)?;
        }
        let unplaced = Pages::unplaced(&cut.graph)?;
        Ok(Self { store: self.store, version: cut.version, first_log: cut.next_log, unplaced, parts })
    }

    /// After an error, either this checkpoint or the one before may be the one that counts.
    pub fn install(&self, folder: &Path) -> Fallible<()> {
        folder::replace(folder, CHECKPOINT, self)
    }
}
