//! Every call into sled, and the syncs that it leaves out.
//!
//! On Linux, sled's `flush` only calls `sync_file_range`, which survives a killed process but not a power cut.
//! We therefore sync its file through a handle of our own. That is enough as long as no value is large enough
//! to be moved to `blobs/`, which is never synced.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use fs2::FileExt;

use super::folder::{sync, try_lock};
use super::{Cause, Fallible};

/// Queries never read from sled. The cache only has to hold the pages that commits keep rewriting.
const CACHE_BYTES: u64 = 8 << 20;
const RELEASE_TIMEOUT: Duration = Duration::from_secs(10);

pub struct Tree {
    /// `None` after a write has failed.
    db: Option<sled::Db>,
    data_path: PathBuf,
    pub(super) data_file: File,
}

impl Tree {
    pub fn open(path: &Path) -> Fallible<Tree> {
        let data_path = path.join("db");
        if data_path.exists() {
            wait_until_released(&data_path)?;
            remove_unfinished_snapshots(path)?;
        }
        let db = sled::Config::new().path(path).cache_capacity(CACHE_BYTES).open()?;
        // What a killed process left in the page cache has just been recovered, and is about to be relied on.
        for path in [&data_path, &path.join("conf"), path] {
            sync(path)?;
        }
        Ok(Tree { db: Some(db), data_file: File::open(&data_path)?, data_path })
    }

    /// In key order.
    pub fn entries(&self) -> Fallible<sled::Iter> {
        Ok(self.db.as_ref().ok_or("an earlier write failed")?.iter())
    }

    /// Applies the batch atomically, and returns once it is durable.
    pub fn write(&mut self, batch: sled::Batch) -> Fallible<()> {
        // After an error sled can hang in any call, and dropping it is one. So an error or a panic leaks it.
        let db = std::mem::ManuallyDrop::new(self.db.take().ok_or("an earlier write failed")?);
        db.apply_batch(batch)?;
        db.flush()?;
        self.data_file.sync_data()?;
        self.db = Some(std::mem::ManuallyDrop::into_inner(db));
        Ok(())
    }

    pub fn close(self) -> Fallible<()> {
        let Some(db) = self.db else { return Ok(()) };
        drop(db);
        wait_until_released(&self.data_path)
    }
}

/// Each recovery writes a snapshot under a temporary name. If it is killed meanwhile, the next one takes the
/// unfinished file for the newest snapshot and reports corruption. The one before is still there and still valid.
fn remove_unfinished_snapshots(path: &Path) -> Fallible<()> {
    for entry in fs::read_dir(path)? {
        let file = entry?.path();
        if file.extension().is_some_and(|extension| extension == "generating") {
            fs::remove_file(file)?;
        }
    }
    Ok(())
}

/// sled's thread pool can keep the file open, and so locked, for a moment after the database is dropped.
fn wait_until_released(data_path: &Path) -> Fallible<()> {
    let (file, started) = (File::open(data_path)?, Instant::now());
    while !try_lock(&file)? {
        if started.elapsed() > RELEASE_TIMEOUT {
            return Err(format!("{} is still in use", data_path.display()).into());
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(FileExt::unlock(&file)?)
}

/// sled hands on an error of the system in Rust's debug form, when it clones one and when it panics.
pub fn in_plain_words(cause: Cause) -> Cause {
    let text = cause.to_string();
    let number = text.split_once("Os { code: ").and_then(|(_, rest)| rest.split_once(',')?.0.parse().ok());
    number.map_or(cause, |number| io::Error::from_raw_os_error(number).into())
}
