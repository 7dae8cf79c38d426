//! Reads durable commits from the log while later ones are appended.

use std::fs::File;
use std::sync::Arc;

use super::Fallible;
use super::checkpoint::Checkpoint;
use super::frames::{FrameReader, Kind, Place};
use super::kept::Kept;
use super::log::{self, Stamp};
use crate::Spend;

const BYTES_PER_UNIT: usize = 64;

/// Stands between two commits. It holds no file back, so it fails once it has fallen behind what is kept.
pub struct LogReader {
    pub kept: Arc<Kept>,
    frames: FrameReader,
    /// That of the commit before it.
    pub version: u64,
}

impl LogReader {
    pub fn after(base: &Checkpoint, kept: Arc<Kept>) -> Fallible<Self> {
        Ok(Self { frames: open(&kept, base.first_log)?, kept, version: base.version })
    }

    /// Another reader at the same place.
    pub fn twin(&self) -> Fallible<Self> {
        let Place { file, offset, .. } = self.frames.place;
        let mut frames = open(&self.kept, file)?;
        frames.go_to(offset)?;
        Ok(Self { kept: self.kept.clone(), frames, version: self.version })
    }

    /// Stands after the commit `version`, which is durable.
    pub fn at(base: &Checkpoint, kept: Arc<Kept>, version: u64, spend: Spend) -> Fallible<Self> {
        let mut reader = Self::after(base, kept)?;
        while reader.version < version {
            reader.next(|piece| spend(units(piece)))?;
        }
        if reader.version == version { Ok(reader) } else { Err("the log has no such commit".into()) }
    }

    /// Gives `visit` each piece of the next commit's patch. That commit must be durable.
    pub fn next(&mut self, mut visit: impl FnMut(&[u8]) -> crate::Result<()>) -> Fallible<()> {
        let before = self.version;
        while self.version == before {
            self.next_frame(|_, _, piece| Ok(visit(piece)?))?;
        }
        Ok(())
    }

    /// Gives `visit` the kind, the content and the piece of the next frame, whose commit must be durable.
    pub fn next_frame(&mut self, visit: impl FnOnce(Kind, &[u8], &[u8]) -> Fallible<()>) -> Fallible<()> {
        let mut has_looked_again = false;
        loop {
            match self.frames.next()? {
                Some((Kind::Piece, piece)) => return visit(Kind::Piece, piece, piece),
                Some((Kind::Commit, content)) => {
                    let (version, piece) = Stamp::take(content, self.version)?;
                    self.version = version;
                    return visit(Kind::Commit, content, piece);
                }
                // What was read ahead may be older than the commit.
                None if !has_looked_again => {
                    self.frames.go_to(self.frames.place.offset)?;
                    has_looked_again = true;
                }
                None => self.frames = open(&self.kept, self.frames.place.file + 1)?,
            }
        }
    }
}

fn open(kept: &Kept, number: u64) -> Fallible<FrameReader> {
    let file = File::open(log::path(&kept.folder, number)).map_err(|error| format!("log file {number}: {error}"))?;
    Ok(FrameReader::new(file, kept.store, number)?)
}

/// The work of reading so many bytes.
pub fn units(bytes: &[u8]) -> usize {
    1 + bytes.len() / BYTES_PER_UNIT
}
