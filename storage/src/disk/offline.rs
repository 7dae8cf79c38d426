//! Reading, making and replacing a data folder that no server has open.

use std::fs;
use std::path::{Path, PathBuf};

use super::checkpoint::Checkpoint;
use super::folder::{self, Content, Folder};
use super::history::{History, Lineage, Origin};
use super::tree::{SCRATCH_PREFIX, catch_panic};
use super::{Cause, Fallible, Store, cannot_open, load, load_format_1, read_history, storage_error};
use crate::{Error, Graph, Result};

/// A database at one commit.
#[derive(Clone)]
pub struct Image {
    pub version: u64,
    pub graph: Graph,
    /// The backups of earlier releases lack it.
    pub lineage: Option<Lineage>,
}

impl Image {
    fn write_to(self, folder: &Path, is_settled: bool) -> Fallible<()> {
        let (id, forks) = self.lineage.map(|lineage| (lineage.id, lineage.forks)).unzip();
        History::of_restored(forks.unwrap_or_default()).write(folder)?;
        id.map_or(Ok(()), |id| Origin { id, is_settled }.write(folder))?;
        Checkpoint::create_of(folder, self.version, self.graph)
    }
}

impl Store {
    /// The last commit number and the graph in a data folder. It changes none of its files.
    pub fn read(path: &Path) -> Result<(u64, Graph)> {
        let read = || {
            folder::check_created(path)?;
            match Folder::open(path)? {
                (folder, Content::Format1) => load_format_1(&folder),
                (folder, _) => read_history(path)
                    .and_then(|_| load(&folder, &Default::default()))
                    .map(|(_, tail, _)| (tail.version, tail.graph)),
            }
        };
        catch_panic(read).map_err(|cause| cannot_open(path, cause))
    }

    /// Fails if [`create`](Self::create) would refuse the path.
    pub fn check_vacant(path: &Path) -> Result<()> {
        folder::check_vacant(path).map_err(|cause| cannot_create(path, cause))
    }

    /// Makes a data folder where there is nothing or an empty folder. Unless it becomes a standby, its first start makes a
    /// [`Fork`](super::Fork). A failure leaves the path as it was.
    pub fn create(path: &Path, image: Image) -> Result<()> {
        create_with(path, image.version, || image.write_to(path, false))
    }

    /// As [`create`](Self::create), for a store that `fill` makes and closes in the folder that it is given.
    pub fn create_from(path: &Path, fill: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
        create_with(path, 0, || {
            let draft = path.join(format!("{SCRATCH_PREFIX}draft"));
            let outcome = fill(&draft).map_err(Cause::from).and_then(|()| {
                for entry in fs::read_dir(&draft)? {
                    let name = entry?.file_name();
                    if name == folder::CHECKPOINT || name.to_string_lossy().starts_with('0') {
                        fs::rename(draft.join(&name), path.join(&name))?;
                    }
                }
                Ok(folder::sync(path)?)
            });
            let _ = fs::remove_dir_all(&draft);
            outcome
        })
    }

    /// Fails unless [`remove`](Self::remove) would leave the path vacant.
    pub fn check_removable(path: &Path) -> Result<()> {
        Self::with_old_folder(path, |folder| folder.check_only_data())
    }

    /// Empties a data folder.
    pub fn remove(path: &Path) -> Result<()> {
        Self::with_old_folder(path, Folder::remove_data)
    }

    fn with_old_folder(path: &Path, work: impl FnOnce(Folder) -> Fallible<()>) -> Result<()> {
        if !path.join(folder::MARKER).exists() {
            return Self::check_vacant(path);
        }
        Folder::lock_whatever_it_holds(path).and_then(work).map_err(|cause| cannot_create(path, cause))
    }

    /// Gives a standby's folder a later state of its primary. After a crash it has the old state or the new.
    pub fn replace(path: &Path, image: Image) -> Result<()> {
        catch_panic(|| Folder::open(path).and_then(|_locked| image.write_to(path, true)))
            .map_err(|cause| storage_error(format!("Cannot replace the data in {}: {cause}", path.display())))
    }

    /// A folder in the data folder, which the next start removes.
    pub fn make_scratch(path: &Path) -> std::io::Result<PathBuf> {
        let scratch = path.join(format!("{SCRATCH_PREFIX}copy"));
        fs::create_dir_all(&scratch).map(|()| scratch)
    }
}

/// `fill` writes the first checkpoint, which is of the commit `version`.
pub fn create_with(path: &Path, version: u64, fill: impl FnOnce() -> Fallible<()>) -> Result<()> {
    folder::restore(path, version, || catch_panic(fill)).map_err(|cause| cannot_create(path, cause))
}

fn cannot_create(path: &Path, cause: Cause) -> Error {
    storage_error(format!("Cannot create the data folder {}: {cause}", path.display()))
}
