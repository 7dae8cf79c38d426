//! One file of the archive: consecutive commits of one history. `docs/storage.md` gives the layout.

use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::disk::checked::{CheckedReader, CheckedWriter};
use crate::disk::frames::Kind;
use crate::disk::{Assembler, Fallible, Fork, LoggedCommit, StoreId, folder};

const LINE: &str = "retegraph archive format 1\n";
const EXTENSION: &str = "commits";
const HEADER: u8 = 0;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Header {
    pub history: StoreId,
    /// The version before that of the first commit.
    pub after: u64,
}

pub struct Segment {
    pub path: PathBuf,
    /// The version of the first commit. A fork always starts a segment.
    pub first: u64,
    /// Names the store that wrote it. The segments of one store follow each other.
    pub writer: String,
    /// The error is a sentence. `None` if the file ends before the header does.
    pub header: Result<Option<Header>, String>,
}

pub type Writer = CheckedWriter<BufWriter<File>>;

/// A file of that name has no whole commit, or the archive would have been resumed after it.
pub fn create(archive: &Path, writer: StoreId, first: u64, header: Header) -> Fallible<(PathBuf, Writer)> {
    let path = archive.join(format!("{first:020}-{:.8}.{EXTENSION}", writer.to_string()));
    let mut frames = CheckedWriter::new(BufWriter::with_capacity(64 << 10, File::create(&path)?), LINE)?;
    frames.append(HEADER, &postcard::to_stdvec(&header)?)?;
    folder::sync(archive)?;
    Ok((path, frames))
}

/// In the order of their first commits.
pub fn list(archive: &Path) -> io::Result<Vec<Segment>> {
    let mut segments = Vec::new();
    for entry in fs::read_dir(archive)? {
        segments.extend(Segment::of(entry?.path()));
    }
    segments.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(segments)
}

impl Segment {
    fn of(path: PathBuf) -> Option<Self> {
        let (first, writer) =
            path.file_name()?.to_str()?.strip_suffix(EXTENSION)?.strip_suffix('.')?.split_once('-')?;
        let mut segment = Self { first: first.parse().ok()?, writer: writer.into(), header: Ok(None), path };
        segment.header = segment.open().map(|commits| commits.header).map_err(|cause| segment.blame(&cause));
        Some(segment)
    }

    pub fn name(&self) -> impl std::fmt::Display {
        self.path.file_name().unwrap_or_default().display()
    }

    pub fn blame(&self, cause: &dyn std::fmt::Display) -> String {
        format!("the segment {} cannot be read: {cause}", self.name())
    }

    pub fn known_header(&self) -> Option<Header> {
        *self.header.as_ref().ok()?
    }

    pub fn fork(&self) -> Option<Fork> {
        let fork = Fork { last_shared: self.known_header()?.after, first_own: self.first };
        (fork.last_shared + 1 < fork.first_own).then_some(fork)
    }

    pub fn open(&self) -> Fallible<Commits> {
        let (mut frames, line) = CheckedReader::new(BufReader::new(File::open(&self.path)?))?;
        if !LINE.starts_with(&line) {
            return Err("it is damaged, or has a newer format than this retegraph reads".into());
        }
        let header = frames.next()?.map(|(_, content)| postcard::from_bytes(content)).transpose()?;
        Ok(Commits { frames, header })
    }
}

pub struct Commits {
    frames: CheckedReader<BufReader<File>>,
    header: Option<Header>,
}

impl Commits {
    /// `None` at the end, which may lie within a commit if the file is still being written, or was when a crash came.
    pub fn next(&mut self) -> Fallible<Option<LoggedCommit>> {
        let mut assembler = Assembler::default();
        while let Some((kind, content)) = self.frames.next()? {
            if let Some(commit) = assembler.add(Kind::of(kind).ok_or("it has a frame of an unknown kind")?, content)? {
                return Ok(Some(commit));
            }
        }
        Ok(None)
    }
}
