//! The files around sled: whose folder this is, who is using it, and how far it is known to have got.
//!
//! sled writes to whatever it opens, so all that can refuse a folder is decided here first. Creation leaves
//! the marker empty until its last step, and builds the tree under another name; it can thus be taken up again
//! after a crash at any point, and never deletes a tree that was complete.

use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};

use fs2::FileExt;

use super::Fallible;
use super::layout::FORMAT;

pub const MARKER: &str = "RETEGRAPH";
pub const TREE: &str = "sled";
pub const UNFINISHED_TREE: &str = "sled.new";
pub const LAST_COMMIT: &str = "last-commit";
const MARKER_PREFIX: &str = "retegraph data format ";

pub struct Folder {
    path: PathBuf,
    /// Locked for as long as the folder is open.
    marker: File,
    last_commit: Option<File>,
}

impl Folder {
    /// `create_tree` makes a durable, empty tree at the path it is given.
    pub fn open(path: &Path, create_tree: impl FnOnce(&Path) -> Fallible<()>) -> Fallible<Folder> {
        check_ours_or_empty(path)?;
        let marker = File::options().read(true).write(true).create(true).truncate(false).open(path.join(MARKER))?;
        if !try_lock(&marker)? {
            return Err("it is in use by another retegraph".into());
        }
        let mut folder = Folder { path: path.to_owned(), marker, last_commit: None };
        let mut text = Vec::new();
        (&folder.marker).take(100).read_to_end(&mut text)?;
        // Some file systems show a write that a power cut interrupted as zeros.
        if text.iter().all(|&byte| byte == 0) {
            folder.create(create_tree)?;
        } else {
            check_format(&String::from_utf8_lossy(&text))?;
        }
        if !folder.tree_path().join("db").is_file() {
            return Err(format!("it is damaged: the file {TREE}/db is missing").into());
        }
        Ok(folder)
    }

    fn create(&mut self, create_tree: impl FnOnce(&Path) -> Fallible<()>) -> Fallible<()> {
        self.marker.sync_all()?;
        sync(&self.path)?;
        if !self.tree_path().try_exists()? {
            let unfinished = self.path.join(UNFINISHED_TREE);
            if unfinished.try_exists()? {
                fs::remove_dir_all(&unfinished)?;
            }
            create_tree(&unfinished)?;
            fs::rename(unfinished, self.tree_path())?;
            sync(&self.path)?;
        }
        self.marker.rewind()?;
        self.marker.write_all(format!("{MARKER_PREFIX}{FORMAT}\n").as_bytes())?;
        Ok(self.marker.sync_all()?)
    }

    pub fn tree_path(&self) -> PathBuf {
        self.path.join(TREE)
    }

    /// sled takes damage in its log for the end of the log, and silently offers an earlier state.
    /// Only a number kept outside it can tell. It is not synced, so it may lag, but it is never ahead.
    pub fn check_version(&self, found: u64) -> Fallible<()> {
        let bytes = match fs::read(self.path.join(LAST_COMMIT)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            bytes => bytes?,
        };
        match bytes.first_chunk().map(|number| u64::from_be_bytes(*number)) {
            Some(known) if known > found && bytes == version_note(known) => Err(format!(
                "commit {known} was durable, but the data ends at commit {found}. \
                 Restore a backup, or delete the file {LAST_COMMIT} to accept the loss"
            )
            .into()),
            _ => Ok(()),
        }
    }

    pub fn note_version(&mut self, durable: u64) -> Fallible<()> {
        let file = match &mut self.last_commit {
            Some(file) => file,
            none => {
                none.insert(File::options().write(true).create(true).truncate(false).open(self.path.join(LAST_COMMIT))?)
            }
        };
        file.rewind()?;
        Ok(file.write_all(&version_note(durable))?)
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // Closing is not enough while a child process that is being started shares the descriptor.
        let _ = FileExt::unlock(&self.marker);
    }
}

fn version_note(version: u64) -> Vec<u8> {
    let number = version.to_be_bytes();
    [&number[..], &crc32fast::hash(&number).to_be_bytes()].concat()
}

fn check_ours_or_empty(path: &Path) -> Fallible<()> {
    if !path.try_exists()? {
        let path = std::path::absolute(path)?;
        let missing = path.ancestors().take_while(|folder| !folder.exists()).count();
        fs::create_dir_all(&path)?;
        return Ok(path.ancestors().skip(1).take(missing).try_for_each(sync)?);
    }
    if !path.is_dir() {
        return Err("it is a file, not a folder".into());
    }
    let names: Vec<_> = fs::read_dir(path)?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<_>>()?;
    // The root of a freshly made volume counts as empty.
    match names.iter().filter(|name| *name != "lost+found").min() {
        Some(foreign) if !path.join(MARKER).is_file() => {
            Err(format!("it is not a retegraph data folder, and is not empty: it holds {foreign:?}").into())
        }
        _ => Ok(()),
    }
}

fn check_format(marker: &str) -> Fallible<()> {
    match marker.lines().next().and_then(|line| line.strip_prefix(MARKER_PREFIX)?.parse::<u32>().ok()) {
        Some(FORMAT) => Ok(()),
        Some(newer) if newer > FORMAT => {
            Err(format!("it has the newer format {newer}, and this retegraph reads format {FORMAT}").into())
        }
        _ => Err(format!("it is not a retegraph data folder: its file {MARKER} names no known format").into()),
    }
}

/// False if someone else holds the lock.
pub fn try_lock(file: &File) -> io::Result<bool> {
    match file.try_lock_exclusive() {
        Err(error) if error.raw_os_error() == fs2::lock_contended_error().raw_os_error() => Ok(false),
        outcome => outcome.map(|()| true),
    }
}

/// Syncs a file, or a folder's list of names.
pub fn sync(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}
