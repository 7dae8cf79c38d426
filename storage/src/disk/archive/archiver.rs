//! Copies each durable commit from the log into the archive.
//!
//! **Invariants.**
//! - The archive gets only durable commits, so none of its versions is ever given to another commit.
//! - The log keeps every commit that is not synced in the archive. So an archive that fails loses nothing, and stops no
//!   commit: it catches up later.
//! - A segment is never written again once the archiver has left it. A start or a failure begins a new one.
//!
//! While the archive keeps up, whoever has waited for a commit also copies it, so it is there when it is acknowledged.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::segment::{self, Header, Segment};
use crate::disk::commits::Commits;
use crate::disk::frames::Kind;
use crate::disk::kept::Kept;
use crate::disk::{Cause, Fallible, Forks, LogTail, StoreId, folder};

const SEGMENT_BYTES: u64 = 64 << 20;
const SYNC_INTERVAL: Duration = Duration::from_millis(100);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
const IDLE: Duration = Duration::from_secs(60);
/// How long a commit waits for another's copying.
const PATIENCE: Duration = Duration::from_millis(50);

pub struct Archiver {
    pub folder: PathBuf,
    history: StoreId,
    forks: Forks,
    commits: Arc<Commits>,
    kept: Arc<Kept>,
    /// `None` until the archive has been looked at, and after a failure.
    copying: Mutex<Option<Copying>>,
    copied: AtomicU64,
    keeps_up: AtomicBool,
}

struct Copying {
    tail: LogTail,
    segment: Option<(PathBuf, segment::Writer)>,
}

impl Archiver {
    pub fn new(folder: PathBuf, history: StoreId, forks: Forks, commits: Arc<Commits>, kept: Arc<Kept>) -> Self {
        let (copying, copied, keeps_up) = Default::default();
        Self { folder, history, forks, commits, kept, copying, copied, keeps_up }
    }

    /// How many durable commits the archive lacks.
    pub fn lag(&self) -> u64 {
        self.forks.commits_between(self.copied.load(Relaxed), self.commits.durable_version())
    }

    /// For a commit that is durable and about to be acknowledged. A failure is left to [`Self::run`].
    pub fn take_now(&self, version: u64) {
        let is_due = || self.keeps_up.load(Relaxed) && self.copied.load(Relaxed) < version;
        if is_due()
            && let Some(mut copying) = self.copying.try_lock_for(PATIENCE)
            && is_due()
            && copying.as_mut().is_some_and(|copying| self.copy(copying).is_err())
        {
            *copying = None;
            self.keeps_up.store(false, Relaxed);
        }
    }

    /// Returns when the store takes no more commits.
    pub fn run(&self, report: &dyn Fn(Cause)) {
        let mut last_failure = None;
        loop {
            let is_last = self.commits.has_ended();
            let pause = match self.catch_up(report) {
                Ok(()) => {
                    last_failure = None;
                    SYNC_INTERVAL
                }
                Err(cause) => {
                    if last_failure.replace(cause.to_string()) != Some(cause.to_string()) {
                        report(format!("{cause}. The data folder keeps the commits until it works again").into());
                    }
                    RETRY_INTERVAL
                }
            };
            if is_last {
                return;
            }
            let rested = Instant::now() + pause;
            self.commits.wait_for_later(self.kept.archived.load(Relaxed), IDLE);
            self.commits.rest_until(rested);
        }
    }

    /// Copies and syncs all that is durable.
    pub fn catch_up(&self, report: &dyn Fn(Cause)) -> Fallible<()> {
        let outcome = self.copy_all(report).and_then(|(version, file)| {
            // Outside the lock, so that commits do not wait for it.
            file.as_ref().map_or(Ok(()), File::sync_data)?;
            self.kept.archived.store(version, Relaxed);
            Ok(())
        });
        self.keeps_up.store(outcome.is_ok(), Relaxed);
        outcome.inspect_err(|_| *self.copying.lock() = None)
    }

    /// Returns the last version in the archive, and the file to sync for it.
    fn copy_all(&self, report: &dyn Fn(Cause)) -> Fallible<(u64, Option<File>)> {
        let mut slot = self.copying.lock();
        let copying = match &mut *slot {
            Some(copying) => copying,
            none => none.insert(self.resume(report)?),
        };
        self.copy(copying)?;
        let Some((path, frames)) = &copying.segment else { return Ok((copying.tail.version(), None)) };
        if !path.try_exists()? {
            return Err(format!("the segment {} was removed while it was being written", path.display()).into());
        }
        Ok((copying.tail.version(), Some(frames.output.get_ref().try_clone()?)))
    }

    fn resume(&self, report: &dyn Fn(Cause)) -> Fallible<Copying> {
        let (archived, oldest) = (self.last_archived()?, self.kept.oldest().version);
        if let Some(archived) = archived.filter(|archived| *archived < oldest) {
            let gap = format!(
                "it has a gap, since the commits after {archived} and up to {oldest} are gone from the data folder"
            );
            report(format!("{gap}. Take a new backup").into());
        }
        Ok(Copying { tail: LogTail::after(&self.kept, archived.unwrap_or(0).max(oldest))?, segment: None })
    }

    /// The last commit of this history that the archive has. It makes that durable.
    fn last_archived(&self) -> Fallible<Option<u64>> {
        let durable = self.commits.durable_version();
        let is_own = |version: u64| version <= durable && self.forks.leaving_out(version).is_none();
        let has_own = |segment: &Segment| {
            segment.known_header().is_some_and(|it| it.history == self.history) && is_own(segment.first)
        };
        let Some(last) = segment::list(&self.folder)?.into_iter().rfind(has_own) else { return Ok(None) };
        folder::sync(&last.path)?;
        let (mut commits, mut archived) = (last.open()?, last.known_header().map(|header| header.after));
        // What a crash has damaged is copied again.
        while let Some(commit) = commits.next().ok().flatten().filter(|commit| is_own(commit.version)) {
            archived = Some(commit.version);
        }
        Ok(archived)
    }

    fn copy(&self, Copying { tail, segment }: &mut Copying) -> Fallible<()> {
        let durable = self.commits.durable_version();
        while tail.version() < durable {
            let (after, next) = (tail.version(), self.forks.next_after(tail.version()));
            if let Some((_, mut full)) =
                segment.take_if(|(_, frames)| frames.length >= SEGMENT_BYTES || next > after + 1)
            {
                full.output.flush()?;
                full.output.get_ref().sync_data()?;
            }
            let (_, frames) = match segment {
                Some(segment) => segment,
                None => segment.insert(segment::create(
                    &self.folder,
                    self.kept.store,
                    next,
                    Header { history: self.history, after },
                )?),
            };
            while tail.next_frame(|kind, content| frames.append(kind as u8, content).map(|()| kind))?? == Kind::Piece {}
        }
        segment.iter_mut().try_for_each(|(_, frames)| frames.output.flush())?;
        self.copied.store(tail.version(), Relaxed);
        Ok(())
    }
}

/// Makes the folder if it is missing, and fails unless it can be written to.
pub fn prepare_folder(archive: &std::path::Path) -> Fallible<()> {
    fs::create_dir_all(archive)?;
    let probe = archive.join(format!(".probe-{}", StoreId::random()));
    File::create(&probe)?;
    Ok(fs::remove_file(probe)?)
}
