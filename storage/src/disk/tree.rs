//! Every call into sled.
//!
//! sled cannot keep a file safe from a power cut: it takes `sync_file_range` for a sync, and writes even to a database
//! that it only opens. So it never sees a file that we rely on. It builds a database in a scratch folder, from which the
//! finished file is copied, and it reads a scratch copy. Nothing in a scratch folder is looked at after a crash.

use std::fs::{self, File};
use std::io;
use std::mem::ManuallyDrop;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::{Cause, Fallible};

pub const SCRATCH_PREFIX: &str = "scratch-";
const FILE: &str = "db";
/// Larger values could end up outside sled's one file.
pub const VALUE_BYTES: usize = 4096;
/// Each value is written once or read once.
const CACHE_BYTES: u64 = 1 << 20;
/// sled's file grows in steps of this.
const SEGMENT_BYTES: u64 = 512 << 10;

/// A database up to this size is kept in memory, where sled's writes and syncs cannot hold up those of a commit.
const MAX_BYTES_IN_MEMORY: u64 = 32 << 20;

/// A folder for one sled database. It is removed when this is dropped.
pub struct Scratch {
    folder: TempDir,
    /// What the database's file is a link to, if it is kept in memory.
    _memory: Option<File>,
}

/// A file without a name, and a path to it.
#[cfg(target_os = "linux")]
fn file_in_memory() -> Option<(File, PathBuf)> {
    use std::os::fd::AsRawFd;

    use nix::sys::memfd::{MFdFlags, memfd_create};
    let file = File::from(memfd_create("sled", MFdFlags::MFD_CLOEXEC).ok()?);
    let path = PathBuf::from(format!("/proc/self/fd/{}", file.as_raw_fd()));
    path.exists().then_some((file, path))
}

#[cfg(not(target_os = "linux"))]
fn file_in_memory() -> Option<(File, PathBuf)> {
    None
}

impl Scratch {
    /// For a database of up to `bytes`. It is inside the data folder, or among the system's temporary files if that is full.
    pub fn new(folder: &Path, bytes: u64) -> Fallible<Self> {
        let memory = file_in_memory().filter(|_| bytes <= MAX_BYTES_IN_MEMORY);
        let bytes_on_disk = if memory.is_some() { 0 } else { bytes } + 4 * SEGMENT_BYTES;
        let make_in = |place: &Path| {
            // sled can hang once it has found the disk full.
            if fs2::available_space(place)? < bytes_on_disk {
                return Err(io::Error::new(io::ErrorKind::StorageFull, "No space left on device"));
            }
            tempfile::Builder::new().prefix(SCRATCH_PREFIX).tempdir_in(place)
        };
        let folder = make_in(folder).or_else(|error| make_in(&std::env::temp_dir()).map_err(|_| error))?;
        let Some((file, target)) = memory else { return Ok(Self { folder, _memory: None }) };
        // Some file systems have no links, and sled then makes a plain file.
        #[cfg(unix)]
        let _ = std::os::unix::fs::symlink(target, folder.path().join(FILE));
        Ok(Self { folder, _memory: Some(file) })
    }

    pub fn path(&self) -> &Path {
        self.folder.path()
    }

    /// The database's one file.
    pub fn file(&self) -> PathBuf {
        self.path().join(FILE)
    }

    /// After an error sled can hang in any call, and dropping it is one. So an error or a panic leaks it.
    fn with_database<T>(&self, work: impl FnOnce(&sled::Db) -> Fallible<T>) -> Fallible<T> {
        let config = sled::Config::new().path(self.path()).cache_capacity(CACHE_BYTES).flush_every_ms(None);
        // A temporary database makes fewer syncs, and removes its folder.
        let database = ManuallyDrop::new(config.temporary(true).open()?);
        let outcome = work(&database);
        match &outcome {
            Err(cause) if cause.is::<sled::Error>() => File::create(self.file()).map(drop)?,
            _ => drop(ManuallyDrop::into_inner(database)),
        }
        outcome
    }

    /// Builds a database of these keys and values. Its file can be read once this folder is gone.
    pub fn build(self, entries: &[(Vec<u8>, &[u8])]) -> Fallible<File> {
        self.with_database(|database| {
            // sled writes a leaf again whenever it splits. With the keys in place first, it writes each value once.
            for (key, _) in entries {
                database.insert(key, &[])?;
            }
            for (key, value) in entries {
                database.insert(key, *value)?;
            }
            database.flush()?;
            if fs::read_dir(self.path().join("blobs"))?.next().is_some() {
                return Err("sled has put a value outside its file".into());
            }
            Ok(File::open(self.file())?)
        })
    }

    /// Calls `visit` with each key and value, in the order of the keys, of the database that was copied here.
    pub fn scan(self, mut visit: impl FnMut(&[u8], &[u8]) -> Fallible<()>) -> Fallible<()> {
        self.with_database(|database| {
            for entry in database.iter() {
                let (key, value) = entry?;
                visit(&key, &value)?;
            }
            Ok(())
        })
    }
}

/// sled panics on some I/O errors and on some damage, and a thread that unwound would leave others waiting.
pub fn catch_panic<T>(work: impl FnOnce() -> Fallible<T>) -> Fallible<T> {
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str).or_else(|| panic.downcast_ref::<&str>().copied());
        Err(text.unwrap_or("a panic").into())
    });
    outcome.map_err(in_plain_words)
}

/// sled hands on an error of the system in Rust's debug form, when it clones one and when it panics.
fn in_plain_words(cause: Cause) -> Cause {
    let text = cause.to_string();
    let number = text.split_once("Os { code: ").and_then(|(_, rest)| rest.split_once(',')?.0.parse().ok());
    number.map_or(cause, |number| io::Error::from_raw_os_error(number).into())
}
