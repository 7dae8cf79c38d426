//! Folds the log into sled, on a thread of its own.
//!
//! A checkpoint cuts the log, and stores the snapshot at the cut while commits go on into the next file. One that fails
//! loses nothing, since the old checkpoint and the log are still there, so it is reported and tried again later.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use super::checkpoint::{Checkpoint, PartWriter};
use super::commits::Commits;
use super::kept::Kept;
use super::part::Pace;
use super::tree::catch_panic;
use super::{Fallible, Trouble, Troubles, log, storage_error};

/// Lets a burst of deletes end, so that one checkpoint serves them all.
const PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
/// A checkpoint that is due may hold up the closing of the store for so long. The next start makes up for it.
const TIME_AT_CLOSE: Duration = Duration::from_secs(2);

/// How often it looks for kept commits that have grown too old, or crowd the disk.
const TRIM_INTERVAL: Duration = Duration::from_secs(10);

const REST_PER_WORK: u32 = 4;

pub struct Checkpointer {
    commits: Arc<Commits>,
    pub kept: Arc<Kept>,
    pub last: Checkpoint,
    next_part: u64,
}

impl Checkpointer {
    pub fn new(commits: Arc<Commits>, kept: Arc<Kept>, last: Checkpoint) -> Self {
        Self { commits, next_part: kept.unused_part_number(), kept, last }
    }

    pub fn run(mut self, troubles: &Troubles) {
        let mut pause = Duration::ZERO;
        let mut is_open = true;
        while is_open {
            is_open = self.commits.wait_for_growth(pause, TRIM_INTERVAL);
            self.kept.trim(SystemTime::now());
            if !self.commits.log.lock().needs_checkpoint(&self.last) {
                continue;
            }
            pause = match catch_panic(|| self.fold()) {
                Ok(()) => PAUSE,
                Err(_) if self.commits.check_writable().is_err() => return,
                Err(cause) => {
                    let path = self.commits.path.display();
                    let error = storage_error(format!("Cannot make a checkpoint in the data folder {path}: {cause}"));
                    troubles.report(Trouble::Checkpoint, error);
                    (4 * pause.max(PAUSE)).min(LONGEST_PAUSE)
                }
            };
        }
    }

    pub fn fold(&mut self) -> Fallible<()> {
        let number = self.commits.log.lock().file_number() + 1;
        let next_file = log::create_file(&self.commits.path, number)?;
        let cut = self.commits.between_groups(|log| log.cut(next_file))?;
        let outcome = catch_panic(|| self.store(&cut));
        if outcome.is_err() {
            self.commits.log.lock().take_back(cut);
        }
        outcome
    }

    fn store(&mut self, cut: &log::Cut) -> Fallible<()> {
        let Self { commits, kept, last, next_part } = self;
        let folder = &commits.path;
        let mut pacer = Pacer { commits, last_part: None, closed_at: None };
        let first_new_part = *next_part;
        let mut writer =
            PartWriter { folder, next_number: next_part, pace: Pace::BesideCommits, before_part: &mut || pacer.wait() };
        let next = last.next(cut, &mut writer).inspect_err(|_| {
            // They may be what has filled the disk.
            (first_new_part..*next_part).for_each(|number| _ = std::fs::remove_file(super::part::path(folder, number)));
        })?;
        kept.advance_to(&next)?;
        *last = next;
        kept.trim(SystemTime::now());
        kept.remove_unused_files()
    }
}

/// Spreads a checkpoint out while commits come in, since it competes with them for the disk and the cores.
struct Pacer<'a> {
    commits: &'a Commits,
    /// When the last part was begun, and the commit that was then durable.
    last_part: Option<(Instant, u64)>,
    closed_at: Option<Instant>,
}

impl Pacer<'_> {
    fn wait(&mut self) -> Fallible<()> {
        if let Some((begun, version)) = self.last_part
            && version != self.commits.durable_version()
        {
            self.commits.wait_unless_grown(REST_PER_WORK * begun.elapsed());
        }
        self.last_part = Some((Instant::now(), self.commits.durable_version()));
        let is_closed = self.commits.check_writable().is_err();
        if is_closed && self.closed_at.get_or_insert_with(Instant::now).elapsed() > TIME_AT_CLOSE {
            return Err("the store was closed".into());
        }
        Ok(())
    }
}
