//! The commit log: the patch of each commit since the checkpoint, in files with consecutive numbers.
//!
//! A commit is in the log if all its frames are, and all frames before them. Whatever follows the last such commit was
//! never acknowledged. A start cuts it off before anything is appended, so that no stray frame can come to life later.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::checkpoint::{Changed, Checkpoint};
use super::folder::sync;
use super::frames::{FrameReader, FrameWriter, Kind, Place};
use super::{Fallible, LoggedCommit, storage_error};
use crate::records::Position;
use crate::{ChangeSet, Entity, Graph, Patch};

/// Less than this is quicker to replay than to fold.
const MIN_FOLDED_BYTES: u64 = 4 << 20;
const MIN_SHRINKAGE_BYTES: usize = 1 << 20;

#[derive(Serialize, Deserialize)]
pub struct Stamp {
    pub previous_version: u64,
    pub version: u64,
    unix_micros: u64,
}

impl Stamp {
    pub fn time(&self) -> SystemTime {
        UNIX_EPOCH.checked_add(Duration::from_micros(self.unix_micros)).unwrap_or(UNIX_EPOCH)
    }

    /// The version and the last piece in the frame that ends a commit, which must follow the commit `previous`.
    pub fn take(content: &[u8], previous: u64) -> Fallible<(u64, &[u8])> {
        let (stamp, piece): (Self, _) = postcard::take_from_bytes(content)?;
        if stamp.previous_version != previous {
            return Err(format!("the commits after {previous} and before {} are missing", stamp.version).into());
        }
        Ok((stamp.version, piece))
    }
}

pub struct Submitted {
    pub version: u64,
    pub source: Source,
    pub graph: Graph,
}

pub enum Source {
    /// One commit, which was made here at that time.
    Own(SystemTime),
    /// A primary's commits, of which the last has the version and gives the graph.
    Repeated(Vec<LoggedCommit>),
}

/// The graph after the last commit in the log, and what a checkpoint would have to do for it.
pub struct Tail {
    pub version: u64,
    pub graph: Graph,
    changed: Changed,
    bytes: u64,
    /// The largest that the graph's elements have been since the checkpoint.
    peak_element_bytes: usize,
}

pub struct Log {
    pub tail: Tail,
    frames: FrameWriter,
    /// No checkpoint is due for the log's size while that is below this.
    fold_from_bytes: u64,
}

/// The state between two log files, of which a checkpoint is to be made.
pub struct Cut {
    pub version: u64,
    pub graph: Graph,
    pub changed: Changed,
    pub next_log: u64,
}

pub fn path(folder: &Path, number: u64) -> PathBuf {
    folder.join(format!("{number:08}.log"))
}

/// Makes an empty log file, with a durable name.
pub fn create_file(folder: &Path, number: u64) -> io::Result<File> {
    let file = File::create(path(folder, number))?;
    file.sync_all()?;
    sync(folder).map(|()| file)
}

impl Tail {
    fn new(version: u64, graph: Graph) -> Self {
        Self { version, peak_element_bytes: graph.element_bytes(), graph, changed: Changed::default(), bytes: 0 }
    }

    /// Applies the log to the graph of its checkpoint. Also returns where the last commit of each file ends.
    pub fn replay(folder: &Path, checkpoint: &Checkpoint, graph: Graph) -> Fallible<(Self, Vec<Place>)> {
        let (mut tail, mut ends) = (Self::new(checkpoint.version, graph), Vec::new());
        for number in checkpoint.first_log.. {
            let file = path(folder, number);
            if number > checkpoint.first_log && !file.try_exists()? {
                break;
            }
            let open = || FrameReader::new(File::open(&file)?, checkpoint.store, number);
            let in_file = |cause| format!("the file {}: {cause}", file.file_name().unwrap_or_default().display());
            let end = open().and_then(end_of_commits).map_err(|error| in_file(error.to_string()))?;
            tail.replay_file(open()?, end).map_err(|cause| in_file(cause.to_string()))?;
            ends.push(end);
        }
        Ok((tail, ends))
    }

    fn replay_file(&mut self, mut frames: FrameReader, end: Place) -> Fallible<()> {
        while frames.place.offset < end.offset {
            let (kind, mut piece) = frames.next()?.ok_or("it has changed while it was read")?;
            if kind == Kind::Commit {
                (self.version, piece) = Stamp::take(piece, self.version)?;
            }
            Patch::apply_piece(piece, &mut self.graph, &mut |position| self.changed.note(position))?;
            self.peak_element_bytes = self.peak_element_bytes.max(self.graph.element_bytes());
        }
        self.bytes += end.offset;
        Ok(())
    }

    fn note(changed: &mut Changed, changes: &ChangeSet) {
        let ChangeSet { old, new, .. } = changes;
        new.names().added_since(old.names()).into_iter().for_each(|token| changed.note(Position::of_name(token)));
        if !Arc::ptr_eq(old.catalog(), new.catalog()) {
            changed.note(Position::CATALOG);
        }
        for entity in [Entity::Node, Entity::Relationship] {
            changes.ids(entity).for_each(|id| changed.note(Position::of_element(entity, id)));
        }
    }
}

fn end_commit(
    frames: &mut FrameWriter,
    [previous_version, version]: [u64; 2],
    time: SystemTime,
    piece: &[u8],
) -> Fallible<()> {
    let unix_micros = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64;
    let stamp = Stamp { previous_version, version, unix_micros };
    Ok(frames.append(Kind::Commit, &[postcard::to_slice(&stamp, &mut [0; 32])?, piece])?)
}

fn end_of_commits(mut frames: FrameReader) -> io::Result<Place> {
    let mut end = frames.place;
    while let Some((kind, _)) = frames.next()? {
        if kind == Kind::Commit {
            end = frames.place;
        }
    }
    Ok(end)
}

impl Log {
    /// Goes on with a log that was replayed. What a killed process left in the system's cache becomes durable here.
    pub fn resume(folder: &Path, tail: Tail, ends: &[Place]) -> Fallible<Self> {
        let mut frames = None;
        for end in ends {
            let file = File::options().write(true).open(path(folder, end.file))?;
            file.set_len(end.offset)?;
            file.sync_all()?;
            frames = Some(FrameWriter::new(file, *end)?);
        }
        Ok(Self { tail, frames: frames.ok_or("there is no log")?, fold_from_bytes: MIN_FOLDED_BYTES })
    }

    /// After an error the log must take nothing more.
    pub fn append(&mut self, Submitted { version, source, graph }: Submitted) -> Fallible<()> {
        if !graph.is_of_database_of(&self.tail.graph) {
            return Err("the graph to commit belongs to another store".into());
        }
        let changes = ChangeSet::between(&self.tail.graph, &graph);
        let start = self.frames.place.offset;
        match source {
            Source::Own(time) => {
                let last_piece = Patch::encode(&changes, &mut |piece| {
                    self.frames.append(Kind::Piece, &[piece]).map_err(|error| storage_error(error.to_string()))
                })?;
                end_commit(&mut self.frames, [self.tail.version, version], time, &last_piece)?;
            }
            Source::Repeated(commits) => {
                for LoggedCommit { previous_version, version, time, patch } in commits {
                    let (last_piece, pieces) = patch.pieces.split_last().ok_or("a patch has no piece")?;
                    pieces.iter().try_for_each(|piece| self.frames.append(Kind::Piece, &[piece]))?;
                    end_commit(&mut self.frames, [previous_version, version], time, last_piece)?;
                }
            }
        }
        Tail::note(&mut self.tail.changed, &changes);
        self.tail.bytes += self.frames.place.offset - start;
        self.tail.peak_element_bytes = self.tail.peak_element_bytes.max(graph.element_bytes());
        self.tail.version = version;
        self.tail.graph = graph;
        Ok(())
    }

    /// Returns the file to sync.
    pub fn flush(&mut self) -> Fallible<Arc<File>> {
        self.frames.flush()?;
        Ok(self.frames.file.clone())
    }

    /// Where the next commit will stand in the present file.
    pub fn end(&self) -> u64 {
        self.frames.place.offset
    }

    /// For a log that takes nothing more.
    pub fn cut_off(&self, end: u64) -> io::Result<()> {
        self.frames.file.set_len(end)?;
        self.frames.file.sync_all()
    }

    pub fn file_number(&self) -> u64 {
        self.frames.place.file
    }

    /// Goes on in the next file, which is empty. The present one must be flushed, and be synced before the next is.
    pub fn cut(&mut self, next_file: File) -> Fallible<Cut> {
        let place = Place { file: self.file_number() + 1, offset: 0, ..self.frames.place };
        self.frames = FrameWriter::new(next_file, place)?;
        self.fold_from_bytes = MIN_FOLDED_BYTES;
        let fresh = Tail::new(self.tail.version, self.tail.graph.clone());
        let Tail { version, graph, changed, .. } = std::mem::replace(&mut self.tail, fresh);
        Ok(Cut { version, graph, changed, next_log: place.file })
    }

    /// For a cut whose checkpoint has failed: the next one has its changes to store too.
    pub fn take_back(&mut self, cut: Cut) {
        self.tail.changed.absorb(cut.changed);
    }

    /// A quarter of the graph has been deleted.
    fn has_shrunk(&self) -> bool {
        let Tail { graph, peak_element_bytes, .. } = &self.tail;
        peak_element_bytes - graph.element_bytes() > MIN_SHRINKAGE_BYTES.max(peak_element_bytes / 4)
    }

    /// It takes O(1), and may say yes in vain.
    pub fn may_need_checkpoint(&self) -> bool {
        self.tail.bytes >= self.fold_from_bytes || self.has_shrunk()
    }

    /// A checkpoint waits until the log is half the size of what it would write again. So checkpoints cost a constant
    /// factor of the log, however scattered the changes are.
    pub fn needs_checkpoint(&mut self, last: &Checkpoint) -> bool {
        self.fold_from_bytes = MIN_FOLDED_BYTES.max(last.outdated_bytes(&self.tail.changed) / 2);
        self.may_need_checkpoint()
    }

    #[cfg(test)]
    pub fn replace_file(&mut self, file: File) {
        self.frames.file = Arc::new(file);
    }
}
