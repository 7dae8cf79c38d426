//! Commits on their way out of the log, to a standby or the archive, and how they are put together again.

use std::sync::Arc;
use std::time::SystemTime;

use super::frames::Kind;
use super::kept::Kept;
use super::log::Stamp;
use super::reader::LogReader;
use super::replay::{failure, not_kept};
use super::storage_error;
use crate::{Patch, Result};

/// Follows the log, one frame at a time. It fails with [`Code::CursorTooOld`](crate::Code) if it falls too far behind.
pub struct LogTail(LogReader);

impl LogTail {
    pub(super) fn after(kept: &Arc<Kept>, version: u64) -> Result<Self> {
        loop {
            let base = kept.base_for(version).ok_or_else(|| not_kept(kept))?;
            match LogReader::at(&base, kept.clone(), version, &mut |_| Ok(())) {
                Ok(reader) => return Ok(Self(reader)),
                // A checkpoint has taken the base away, and may serve in its place.
                Err(_) if kept.base_for(version).is_some_and(|now| now.first_log != base.first_log) => {}
                Err(cause) => return Err(failure(kept, version, cause)),
            }
        }
    }

    /// That of the last commit of which it has given all frames.
    pub fn version(&self) -> u64 {
        self.0.version
    }

    /// The commit after [`Self::version`] must be durable.
    pub fn next_frame<T>(&mut self, visit: impl FnOnce(Kind, &[u8]) -> T) -> Result<T> {
        let mut outcome = None;
        let read = self.0.next_frame(|kind, content, _| Ok(_ = outcome.insert(visit(kind, content))));
        read.map_err(|cause| failure(&self.0.kept, self.0.version, cause))?;
        Ok(outcome.expect("a frame was read"))
    }
}

pub struct LoggedCommit {
    pub previous_version: u64,
    pub version: u64,
    pub time: SystemTime,
    pub patch: Patch,
}

/// Turns frames into commits.
#[derive(Default)]
pub struct Assembler(Vec<Vec<u8>>);

impl Assembler {
    /// Returns the commit that the frame ends, if it ends one.
    pub fn add(&mut self, kind: Kind, content: &[u8]) -> Result<Option<LoggedCommit>> {
        if kind == Kind::Piece {
            self.0.push(content.to_vec());
            return Ok(None);
        }
        let (stamp, piece): (Stamp, _) = postcard::take_from_bytes(content)
            .map_err(|cause| storage_error(format!("A commit has no valid stamp: {cause}")))?;
        self.0.push(piece.to_vec());
        let patch = Patch { pieces: std::mem::take(&mut self.0) };
        Ok(Some(LoggedCommit {
            previous_version: stamp.previous_version,
            version: stamp.version,
            time: stamp.time(),
            patch,
        }))
    }
}
