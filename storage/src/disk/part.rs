//! A part of a checkpoint: the pages of one range of positions, in a sled file that never changes once it is written.
//!
//! A page is stored under its first position, and is cut into values that sled keeps inside its file.

use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use crc32fast::Hasher;
use serde::{Deserialize, Serialize};

use super::Fallible;
use super::tree::{Scratch, VALUE_BYTES};
use crate::records::{Page, Position};

/// A part ends with the page that takes it past this.
pub const PART_BYTES: u64 = 4 << 20;
pub const EXTENSION: &str = "sled";
/// A file is synced in steps of this, since the sync of a commit waits behind whatever the disk has been given.
const COPY_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Part {
    /// Its range goes on to the first position of the next part.
    pub first: Position,
    pub number: u64,
    pub page_bytes: u64,
    pub file_bytes: u64,
    pub file_checksum: u32,
    pub page_checksum: u32,
}

/// Whether commits go on while a part is written.
#[derive(Clone, Copy, PartialEq)]
pub enum Pace {
    BesideCommits,
    Alone,
}

pub fn path(folder: &Path, number: u64) -> PathBuf {
    folder.join(format!("{number:08}.{EXTENSION}"))
}

impl Part {
    /// Takes pages until the part is full. It is durable afterwards, but for its name in the folder.
    pub fn write(
        folder: &Path,
        number: u64,
        first: Position,
        pages: &mut dyn Iterator<Item = crate::Result<Page>>,
        pace: Pace,
    ) -> Fallible<Part> {
        let (mut taken, mut page_bytes, mut page_checksum) = (Vec::new(), 0, Hasher::new());
        while page_bytes < PART_BYTES
            && let Some(page) = pages.next().transpose()?
        {
            page_bytes += page.bytes.len() as u64;
            page_checksum.update(&page.bytes);
            taken.push(page);
        }
        let scratch = Scratch::new(folder, 2 * page_bytes)?;
        let built = scratch.build(&taken.iter().flat_map(entries).collect::<Vec<_>>())?;
        drop(taken);
        let mut file = File::create(path(folder, number))?;
        let (file_bytes, file_checksum) = copy(built, |bytes| {
            file.write_all(bytes)?;
            if pace == Pace::BesideCommits { file.sync_data() } else { Ok(()) }
        })?;
        file.sync_all()?;
        let page_checksum = page_checksum.finalize();
        let part = Part { first, number, page_bytes, file_bytes, file_checksum, page_checksum };
        // The log is about to be deleted, so sled must prove that it can give these pages back.
        part.read_values(folder, |_, _| Ok(()))?;
        Ok(part)
    }

    /// Calls `visit` with each page.
    pub fn read(&self, folder: &Path, mut visit: impl FnMut(&[u8]) -> crate::Result<()>) -> Fallible<()> {
        let mut page = Vec::new();
        self.read_values(folder, |key, value| {
            if key.ends_with(&0_u32.to_be_bytes()) {
                visit(&page)?;
                page.clear();
            }
            page.extend_from_slice(value);
            Ok(())
        })?;
        Ok(visit(&page)?)
    }

    fn read_values(&self, folder: &Path, mut visit: impl FnMut(&[u8], &[u8]) -> Fallible<()>) -> Fallible<()> {
        let path = path(folder, self.number);
        let name = path.file_name().unwrap_or_default().display();
        let scratch = Scratch::new(folder, self.file_bytes)?;
        let stored = File::open(&path).map_err(|error| format!("the file {name} cannot be read: {error}"))?;
        let mut file = File::create(scratch.file())?;
        if copy(stored, |bytes| file.write_all(bytes))? != (self.file_bytes, self.file_checksum) {
            return Err(format!("the file {name} fails its checksum").into());
        }
        let mut checksum = Hasher::new();
        scratch.scan(|key, value| {
            checksum.update(value);
            visit(key, value)
        })?;
        if checksum.finalize() != self.page_checksum {
            return Err(format!("sled does not give back the pages of the file {name}").into());
        }
        Ok(())
    }
}

/// A key is the page's first position, and the number of the value within the page.
fn entries(page: &Page) -> impl Iterator<Item = (Vec<u8>, &[u8])> {
    let key = |number: u32| [&page.first.0.to_be_bytes()[..], &number.to_be_bytes()].concat();
    (0..).map(key).zip(page.bytes.chunks(VALUE_BYTES))
}

/// Returns the length and the checksum of what it has passed on.
fn copy(mut source: File, mut write: impl FnMut(&[u8]) -> std::io::Result<()>) -> Fallible<(u64, u32)> {
    let (mut buffer, mut length, mut checksum) = (vec![0; COPY_BYTES], 0, Hasher::new());
    loop {
        let count = source.read(&mut buffer)?;
        if count == 0 {
            return Ok((length, checksum.finalize()));
        }
        write(&buffer[..count])?;
        checksum.update(&buffer[..count]);
        length += count as u64;
    }
}
