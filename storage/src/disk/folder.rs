//! The files around sled: whose folder this is, who is using it, and how far it is known to have got.
//!
//! sled writes to whatever it opens, so all that can refuse a folder is decided here first. Creation leaves
//! the marker empty until its last step, and builds the tree under another name; it can thus be taken up again
//! after a crash at any point, and never deletes a tree that was complete. A restore must not be taken up like
//! that, as the result would be an empty graph, so it marks the folder with a line of its own.

use std::ffi::OsString;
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
/// No longer than the line that overwrites it.
pub const RESTORING: &str = "retegraph restoring\n";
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
        self.mark_complete()
    }

    fn fill(&mut self, fill_tree: impl FnOnce(&Path) -> Fallible<u64>) -> Fallible<()> {
        self.marker.write_all(RESTORING.as_bytes())?;
        self.marker.sync_all()?;
        sync(&self.path)?;
        fs::create_dir(self.tree_path())?;
        let version = fill_tree(&self.tree_path())?;
        self.note_version(version)?;
        sync(&self.path)?;
        self.mark_complete()
    }

    fn mark_complete(&mut self) -> Fallible<()> {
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

/// Makes a folder whose tree `fill_tree` writes. That returns the commit number.
pub fn restore(path: &Path, fill_tree: impl FnOnce(&Path) -> Fallible<u64>) -> Fallible<()> {
    check_vacant(path)?;
    let created = create_folders(path)?;
    // Whoever makes the marker owns the folder, so all that is removed below is ours.
    let outcome = File::create_new(path.join(MARKER)).map_err(Into::into).and_then(|marker| {
        let mut folder = Folder { path: path.to_owned(), marker, last_commit: None };
        if !try_lock(&folder.marker)? {
            return Err("it is in use by another retegraph".into());
        }
        folder.fill(fill_tree).inspect_err(|_| {
            let _ = fs::remove_dir_all(folder.tree_path());
            let _ = [LAST_COMMIT, MARKER].map(|name| fs::remove_file(path.join(name)));
        })
    });
    if outcome.is_err() {
        let _ = created.iter().try_for_each(fs::remove_dir);
    }
    outcome
}

pub fn check_vacant(path: &Path) -> Fallible<()> {
    match path.try_exists()?.then(|| first_entry(path)).transpose()?.flatten() {
        Some(name) => Err(format!("it is not empty: it holds {name:?}").into()),
        None => Ok(()),
    }
}

pub fn check_created(path: &Path) -> Fallible<()> {
    if !path.try_exists()? {
        return Err("it does not exist".into());
    }
    if first_entry(path)?.is_none() {
        return Err("it is empty".into());
    }
    check_ours_or_empty(path)?;
    let is_complete = fs::read(path.join(MARKER))?.iter().any(|&byte| byte != 0);
    if is_complete { Ok(()) } else { Err("its creation did not finish".into()) }
}

/// Returns those that were missing, the innermost first.
fn create_folders(path: &Path) -> Fallible<Vec<PathBuf>> {
    let path = std::path::absolute(path)?;
    let missing: Vec<_> = path.ancestors().take_while(|folder| !folder.exists()).map(Path::to_owned).collect();
    fs::create_dir_all(&path)?;
    path.ancestors().skip(1).take(missing.len()).try_for_each(sync)?;
    Ok(missing)
}

fn first_entry(path: &Path) -> Fallible<Option<OsString>> {
    if !path.is_dir() {
        return Err("it is a file, not a folder".into());
    }
    let names: Vec<_> = fs::read_dir(path)?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<_>>()?;
    // The root of a freshly made volume counts as empty.
    Ok(names.into_iter().filter(|name| name != "lost+found").min())
}

fn check_ours_or_empty(path: &Path) -> Fallible<()> {
    if !path.try_exists()? {
        return create_folders(path).map(drop);
    }
    match first_entry(path)? {
        Some(foreign) if !path.join(MARKER).is_file() => {
            Err(format!("it is not a retegraph data folder, and is not empty: it holds {foreign:?}").into())
        }
        _ => Ok(()),
    }
}

fn check_format(marker: &str) -> Fallible<()> {
    match marker.lines().next().and_then(|line| line.strip_prefix(MARKER_PREFIX)?.parse::<u32>().ok()) {
        Some(FORMAT) => Ok(()),
        None if marker == RESTORING => {
            Err("an import or a restore into it did not finish. Empty it, and start again".into())
        }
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
