//! The commits that are kept after a checkpoint has folded them.
//!
//! A *base* is a checkpoint from which the log is unbroken: the present one, or an earlier one whose list is kept as a
//! `.base` file. Keeping one only puts off the removal of its log and of the parts that its successors have replaced.
//! So it costs a commit nothing.
//!
//! A start needs none of these files. After a crash any may be missing, and a base that lacks one is dropped.

use std::collections::{BTreeSet, VecDeque};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::checkpoint::Checkpoint;
use super::{Fallible, StoreId, StoreSettings, folder, log, part};

/// How much a store keeps of the commits before its checkpoint. What passes either bound goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Retention {
    pub bytes: u64,
    pub time: Duration,
}

impl Default for Retention {
    fn default() -> Self {
        Self { bytes: 1 << 30, time: Duration::from_secs(7 * 24 * 3600) }
    }
}

/// Only the thread that makes checkpoints changes the bases.
pub struct Kept {
    pub folder: PathBuf,
    pub store: StoreId,
    pub retention: Retention,
    /// Until it is set, no earlier checkpoint is kept.
    pub is_wanted: AtomicBool,
    /// The commits after this one stay whatever the retention says, since the archive lacks them.
    pub archived: AtomicU64,
    /// Oldest first. The last is the present checkpoint.
    bases: Mutex<VecDeque<Arc<Checkpoint>>>,
}

fn base_path(folder: &Path, first_log: u64) -> PathBuf {
    folder.join(format!("{first_log:08}.base"))
}

/// The files with a number for a name.
pub fn numbered_files(folder: &Path) -> Fallible<Vec<(u64, PathBuf)>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder)? {
        let file = entry?.path();
        files.extend(file.file_stem().and_then(|stem| stem.to_str()?.parse().ok()).map(|number| (number, file)));
    }
    Ok(files)
}

fn part_numbers<'a>(bases: impl IntoIterator<Item = &'a Arc<Checkpoint>>) -> BTreeSet<u64> {
    bases.into_iter().flat_map(|base| &base.parts).map(|part| part.number).collect()
}

impl Kept {
    /// Finds the bases, and removes the files that none needs. `present` must be known to be durable.
    pub fn open(folder: &Path, present: &Checkpoint, settings: &StoreSettings, is_wanted: bool) -> Fallible<Self> {
        let mut bases = VecDeque::from([Arc::new(present.clone())]);
        for number in (1..present.first_log).rev().take_while(|number| log::path(folder, *number).exists()) {
            let read = || folder::unseal::<Checkpoint>(&fs::read(base_path(folder, number)).ok()?, "").ok();
            let Some(base) = read().filter(|base| base.store == present.store && base.first_log == number) else {
                continue;
            };
            if base.parts.iter().all(|part| part::path(folder, part.number).exists()) {
                bases.push_front(Arc::new(base));
            }
        }
        let (folder, store) = (folder.to_owned(), present.store);
        let archived = AtomicU64::new(if settings.archive.is_some() { 0 } else { u64::MAX });
        let kept = Self {
            folder,
            store,
            retention: settings.retention,
            is_wanted: is_wanted.into(),
            archived,
            bases: Mutex::new(bases),
        };
        kept.trim(SystemTime::now());
        kept.remove_unused_files().map(|()| kept)
    }

    /// The newest base from which the log leads to `version`.
    pub fn base_for(&self, version: u64) -> Option<Arc<Checkpoint>> {
        self.bases.lock().iter().rfind(|base| base.version <= version).cloned()
    }

    pub fn oldest(&self) -> Arc<Checkpoint> {
        self.bases.lock()[0].clone()
    }

    /// No part of a base has this number, or a greater one.
    pub fn unused_part_number(&self) -> u64 {
        part_numbers(&*self.bases.lock()).last().map_or(1, |last| last + 1)
    }

    /// Installs the checkpoint that follows the present one.
    pub fn advance_to(&self, next: &Checkpoint) -> Fallible<()> {
        let last = self.bases.lock().back().cloned().expect("there is a present checkpoint");
        let keep = || folder::write_sealed(&base_path(&self.folder, last.first_log), &*last);
        // Installing the next makes the list's name durable. A disk without room for it fails no checkpoint, unless the
        // archive would get a gap.
        let is_kept = match self.archived.load(Relaxed) < next.version {
            true => keep().map(|()| true)?,
            false => self.is_wanted.load(Relaxed) && keep().is_ok(),
        };
        next.install(&self.folder)?;
        let mut bases = self.bases.lock();
        if !is_kept {
            bases.pop_back();
        }
        bases.push_back(Arc::new(next.clone()));
        Ok(())
    }

    /// Drops the oldest bases until the rest is within the retention, and takes no more of the disk than is free.
    pub fn trim(&self, now: SystemTime) {
        let bases = Vec::from(self.bases.lock().clone());
        let size = |file: &PathBuf| fs::metadata(file).map_or(0, |metadata| metadata.len());
        let own_files: Vec<_> = bases.windows(2).map(|pair| self.files_before(&pair[0], &pair[1])).collect();
        let mut bytes: u64 = own_files.iter().flatten().map(size).sum();
        let most =
            self.retention.bytes.min(fs2::available_space(&self.folder).map_or(u64::MAX, |free| free.midpoint(bytes)));
        for (files, next) in own_files.into_iter().zip(&bases[1..]) {
            // The list is written after the last of its commits.
            let written = fs::metadata(&files[0]).and_then(|list| list.modified());
            let age = written.map_or(Duration::MAX, |written| now.duration_since(written).unwrap_or_default());
            let is_retained = self.is_wanted.load(Relaxed) && bytes <= most && age <= self.retention.time;
            if is_retained || self.archived.load(Relaxed) < next.version {
                return;
            }
            self.bases.lock().pop_front();
            bytes = bytes.saturating_sub(files.iter().map(size).sum());
            // What cannot be removed now is tried again after the next checkpoint.
            files.iter().for_each(|file| _ = fs::remove_file(file));
        }
    }

    /// The files of `base` that `next` and those after it do not need. The first is its list.
    fn files_before(&self, base: &Checkpoint, next: &Arc<Checkpoint>) -> Vec<PathBuf> {
        let shared = part_numbers([next]);
        let parts = base.parts.iter().filter(|part| !shared.contains(&part.number));
        let mut files = vec![base_path(&self.folder, base.first_log)];
        files.extend((base.first_log..next.first_log).map(|number| log::path(&self.folder, number)));
        files.extend(parts.map(|part| part::path(&self.folder, part.number)));
        files
    }

    /// Only while the present checkpoint is known to be the one that counts, and no other is being written.
    pub fn remove_unused_files(&self) -> Fallible<()> {
        let (folder, bases) = (&self.folder, self.bases.lock().clone());
        let parts = part_numbers(&bases);
        let is_listed = |number| bases.iter().rev().skip(1).any(|base| base.first_log == number);
        for (number, file) in numbered_files(folder)? {
            let is_unused = (file == part::path(folder, number) && !parts.contains(&number))
                || (file == log::path(folder, number) && number < bases[0].first_log)
                || (file == base_path(folder, number) && !is_listed(number));
            if is_unused {
                fs::remove_file(file)?;
            }
        }
        Ok(())
    }
}
