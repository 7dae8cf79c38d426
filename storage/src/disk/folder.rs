//! The files around the data: whose folder this is, who is using it, and how far it is known to have got.
//!
//! The marker is written last, so it says what is complete. While it is empty or names format 1, a creation or a migration
//! is taken up again at the next start. A restore must not be taken up like that, as the result would be an empty graph,
//! so it marks the folder with a line of its own.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};

use fs2::FileExt;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::tree::SCRATCH_PREFIX;
use super::{Fallible, format_1};

pub const FORMAT: u32 = 2;
pub const MARKER: &str = "RETEGRAPH";
pub const CHECKPOINT: &str = "checkpoint";
pub const HISTORY: &str = "history";
pub const ORIGIN: &str = "origin";
/// Ends the name of a file that is to replace another.
pub const UNFINISHED: &str = ".new";
pub const LAST_COMMIT: &str = "last-commit";
/// No longer than the line that overwrites it.
pub const RESTORING: &str = "retegraph restoring\n";
const MARKER_PREFIX: &str = "retegraph data format ";

pub struct Folder {
    pub path: PathBuf,
    /// Locked for as long as the folder is open.
    marker: File,
    last_commit: Option<File>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Content {
    Nothing,
    Format1,
    Format2,
}

impl Folder {
    pub fn open(path: &Path) -> Fallible<(Folder, Content)> {
        check_ours_or_empty(path)?;
        let marker = File::options().read(true).write(true).create(true).truncate(false).open(path.join(MARKER))?;
        let folder = Self::lock(path, marker)?;
        let mut text = Vec::new();
        (&folder.marker).take(100).read_to_end(&mut text)?;
        // Some file systems show a write that a power cut interrupted as zeros.
        if text.iter().any(|&byte| byte != 0) {
            return Ok((folder, named_content(&String::from_utf8_lossy(&text))?));
        }
        // The marker's name must be durable before any other, or the folder could later look foreign.
        folder.marker.sync_all()?;
        sync(path)?;
        let content = match (path.join(CHECKPOINT).try_exists()?, path.join(format_1::TREE).try_exists()?) {
            (true, _) => Content::Format2,
            (false, true) => Content::Format1,
            (false, false) => Content::Nothing,
        };
        Ok((folder, content))
    }

    fn lock(path: &Path, marker: File) -> Fallible<Folder> {
        match marker.try_lock_exclusive() {
            Ok(()) => Ok(Folder { path: path.to_owned(), marker, last_commit: None }),
            Err(error) if error.raw_os_error() == fs2::lock_contended_error().raw_os_error() => {
                Err("it is in use by another retegraph".into())
            }
            Err(error) => Err(error.into()),
        }
    }

    fn fill(&mut self, version: u64, fill: impl FnOnce() -> Fallible<()>) -> Fallible<()> {
        self.marker.write_all(RESTORING.as_bytes())?;
        self.marker.sync_all()?;
        sync(&self.path)?;
        fill()?;
        self.note_version(version)?;
        self.mark_complete()
    }

    pub fn mark_complete(&mut self) -> Fallible<()> {
        let line = format!("{MARKER_PREFIX}{FORMAT}\n");
        if fs::read(self.path.join(MARKER))? != line.as_bytes() {
            self.marker.rewind()?;
            self.marker.write_all(line.as_bytes())?;
        }
        Ok(self.marker.sync_all()?)
    }

    pub fn lock_whatever_it_holds(path: &Path) -> Fallible<Folder> {
        Self::lock(path, File::options().read(true).write(true).open(path.join(MARKER))?)
    }

    pub fn check_only_data(&self) -> Fallible<()> {
        for entry in fs::read_dir(&self.path)? {
            let name = entry?.file_name();
            if name != MARKER && name != "lost+found" && !is_data(&name.to_string_lossy()) {
                return Err(format!("it holds {name:?}, which is no part of a database").into());
            }
        }
        Ok(())
    }

    /// After a crash, the folder says that it is unfinished.
    pub fn remove_data(mut self) -> Fallible<()> {
        self.marker.set_len(0)?;
        self.marker.write_all(RESTORING.as_bytes())?;
        self.marker.sync_all()?;
        self.remove_where(is_data)?;
        self.remove_where(|name| name == MARKER)
    }

    pub fn remove_scratch(&self) -> Fallible<()> {
        self.remove_where(|name| name.starts_with(SCRATCH_PREFIX))
    }

    pub fn remove_format_1(&self) -> Fallible<()> {
        self.remove_where(|name| [format_1::TREE, format_1::UNFINISHED_TREE].contains(&name))
    }

    fn remove_where(&self, is_meant: impl Fn(&str) -> bool) -> Fallible<()> {
        for entry in fs::read_dir(&self.path)? {
            let entry = entry?;
            if is_meant(&entry.file_name().to_string_lossy()) {
                let remove = if entry.file_type()?.is_dir() { fs::remove_dir_all } else { fs::remove_file };
                remove(entry.path())?;
            }
        }
        Ok(())
    }

    /// Damage near the end of a log looks like a commit that a crash has cut short.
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

/// Whether a store has made the file or folder of this name. The marker does not count.
fn is_data(name: &str) -> bool {
    [CHECKPOINT, HISTORY, ORIGIN, LAST_COMMIT, format_1::TREE, format_1::UNFINISHED_TREE]
        .contains(&name.trim_end_matches(UNFINISHED))
        || (name.starts_with('0') && [".sled", ".log", ".base"].iter().any(|ending| name.ends_with(ending)))
        || name.starts_with(SCRATCH_PREFIX)
}

fn version_note(version: u64) -> Vec<u8> {
    let number = version.to_be_bytes();
    [&number[..], &crc32fast::hash(&number).to_be_bytes()].concat()
}

/// Makes a folder whose data `fill` writes.
pub fn restore(path: &Path, version: u64, fill: impl FnOnce() -> Fallible<()>) -> Fallible<()> {
    check_vacant(path)?;
    let created = create_folders(path)?;
    // Whoever makes the marker owns the folder, so all that is removed below is ours.
    let outcome = File::create_new(path.join(MARKER)).map_err(Into::into).and_then(|marker| {
        let mut folder = Folder::lock(path, marker)?;
        folder.fill(version, fill).inspect_err(|_| {
            let _ = folder.remove_where(is_data).and_then(|()| folder.remove_where(|name| name == MARKER));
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

fn named_content(marker: &str) -> Fallible<Content> {
    match marker.lines().next().and_then(|line| line.strip_prefix(MARKER_PREFIX)?.parse::<u32>().ok()) {
        Some(1) => Ok(Content::Format1),
        Some(FORMAT) => Ok(Content::Format2),
        None if marker == RESTORING => {
            Err("an import or a restore into it did not finish. Empty it, and start again".into())
        }
        Some(newer) if newer > FORMAT => {
            Err(format!("it has the newer format {newer}, and this retegraph reads format {FORMAT}").into())
        }
        _ => Err(format!("it is not a retegraph data folder: its file {MARKER} names no known format").into()),
    }
}

/// Writes a file with its checksum. It is durable afterwards, but for its name.
pub fn write_sealed(file: &Path, content: &impl Serialize) -> Fallible<()> {
    let mut bytes = postcard::to_stdvec(content)?;
    bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
    let mut file = File::create(file)?;
    file.write_all(&bytes)?;
    Ok(file.sync_all()?)
}

pub fn unseal<T: DeserializeOwned>(sealed: &[u8], name: &str) -> Fallible<T> {
    match sealed.split_last_chunk() {
        Some((bytes, checksum)) if crc32fast::hash(bytes).to_be_bytes() == *checksum => {
            Ok(postcard::from_bytes(bytes)?)
        }
        _ => Err(format!("the file {name} fails its checksum").into()),
    }
}

/// Gives a sealed file new content at one stroke. After an error it may have the old or the new.
pub fn replace(folder: &Path, name: &str, content: &impl Serialize) -> Fallible<()> {
    let unfinished = folder.join(format!("{name}{UNFINISHED}"));
    write_sealed(&unfinished, content)?;
    // The names of the files that it lists must be durable before its own.
    sync(folder)?;
    fs::rename(unfinished, folder.join(name))?;
    Ok(sync(folder)?)
}

/// Syncs a file, or a folder's list of names.
pub fn sync(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}
