//! The bytes of a log file: frames, one after another, and then zeros or nothing.
//!
//! A frame's checksum also covers its store, its file and its offset. So no bytes that a disk shows in the wrong place,
//! such as those of a deleted log, can pass for a frame.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom, Write};
use std::sync::Arc;

use super::StoreId;

/// The kind, the length and the checksum.
const HEADER_BYTES: usize = 1 + 8 + 4;
const BUFFER_BYTES: usize = 256 << 10;
/// Small, since whoever follows the end of a log reads this much again for each group of commits.
const READ_BYTES: usize = 16 << 10;
/// A file is filled with zeros ahead of its frames. A sync that finds its size unchanged takes half the time.
static ZEROS: [u8; 256 << 10] = [0; 256 << 10];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// A piece of the patch of the next commit.
    Piece = 1,
    /// The stamp of a commit, and the last piece of its patch.
    Commit = 2,
}

impl Kind {
    pub(super) fn of(byte: u8) -> Option<Self> {
        [Self::Piece, Self::Commit].into_iter().find(|kind| *kind as u8 == byte)
    }
}

/// Where a frame stands.
#[derive(Clone, Copy)]
pub struct Place {
    pub store: StoreId,
    pub file: u64,
    pub offset: u64,
}

impl Place {
    fn header(self, kind: Kind, content: &[&[u8]]) -> [u8; HEADER_BYTES] {
        let mut header = [kind as u8; HEADER_BYTES];
        header[1..9].copy_from_slice(&content.iter().map(|bytes| bytes.len() as u64).sum::<u64>().to_be_bytes());
        let mut checksum = crc32fast::Hasher::new();
        for bytes in [&self.store.0[..], &self.file.to_be_bytes(), &self.offset.to_be_bytes(), &header[..9]] {
            checksum.update(bytes);
        }
        content.iter().for_each(|bytes| checksum.update(bytes));
        header[9..].copy_from_slice(&checksum.finalize().to_be_bytes());
        header
    }
}

pub struct FrameWriter {
    pub file: Arc<File>,
    /// That of the next frame.
    pub place: Place,
    buffer: Vec<u8>,
    /// The file is at least this long.
    filled: u64,
}

impl FrameWriter {
    /// The file must have nothing but zeros from `place` on.
    pub fn new(mut file: File, place: Place) -> io::Result<Self> {
        let filled = file.metadata()?.len();
        file.seek(SeekFrom::Start(place.offset))?;
        Ok(Self { file: Arc::new(file), place, buffer: Vec::new(), filled })
    }

    pub fn append(&mut self, kind: Kind, content: &[&[u8]]) -> io::Result<()> {
        let header = self.place.header(kind, content);
        for bytes in [&header[..]].iter().chain(content) {
            if self.buffer.len() + bytes.len() > BUFFER_BYTES {
                self.write_buffer()?;
            }
            match bytes.len() > BUFFER_BYTES {
                true => (&*self.file).write_all(bytes)?,
                false => self.buffer.extend_from_slice(bytes),
            }
            self.place.offset += bytes.len() as u64;
        }
        Ok(())
    }

    fn write_buffer(&mut self) -> io::Result<()> {
        (&*self.file).write_all(&self.buffer)?;
        self.buffer.clear();
        Ok(())
    }

    /// Hands all frames to the system. A sync of the file then makes them durable.
    pub fn flush(&mut self) -> io::Result<()> {
        self.write_buffer()?;
        if self.place.offset > self.filled {
            // The zeros only save time, so a disk without room for them fails no commit.
            self.filled = self.place.offset + (&*self.file).write(&ZEROS).unwrap_or(0) as u64;
            (&*self.file).seek(SeekFrom::Start(self.place.offset))?;
        }
        Ok(())
    }
}

pub struct FrameReader {
    input: BufReader<File>,
    /// That of the next frame.
    pub place: Place,
    file_bytes: u64,
    content: Vec<u8>,
}

impl FrameReader {
    pub fn new(file: File, store: StoreId, number: u64) -> io::Result<Self> {
        Ok(Self {
            file_bytes: file.metadata()?.len(),
            input: BufReader::with_capacity(READ_BYTES, file),
            place: Place { store, file: number, offset: 0 },
            content: Vec::new(),
        })
    }

    /// Goes on at the frame that stands there, and sees the file as it is now.
    pub fn go_to(&mut self, offset: u64) -> io::Result<()> {
        self.file_bytes = self.input.get_ref().metadata()?.len().max(offset);
        self.place.offset = offset;
        self.input.seek(SeekFrom::Start(offset)).map(drop)
    }

    /// `None` at the first bytes that are no whole frame.
    pub fn next(&mut self) -> io::Result<Option<(Kind, &[u8])>> {
        let Some(room) = (self.file_bytes - self.place.offset).checked_sub(HEADER_BYTES as u64) else {
            return Ok(None);
        };
        let mut header = [0; HEADER_BYTES];
        self.input.read_exact(&mut header)?;
        let [first, length @ .., _, _, _, _] = header;
        let length = u64::from_be_bytes(length);
        let Some(kind) = Kind::of(first).filter(|_| length <= room) else { return Ok(None) };
        self.content.resize(length as usize, 0);
        self.input.read_exact(&mut self.content)?;
        if header != self.place.header(kind, &[&self.content]) {
            return Ok(None);
        }
        self.place.offset += HEADER_BYTES as u64 + length;
        Ok(Some((kind, &self.content)))
    }
}
