//! The backup file: a line that names the format, and then frames. `docs/storage.md` gives the layout.
//!
//! Each checksum covers the whole file up to it, so a frame that is missing or out of place shows as well as a
//! changed byte. A frame's length is checked before it is believed, which tells damage from truncation.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use crc32fast::Hasher;
use serde::{Deserialize, Serialize};

use super::{Fallible, catch_panic, storage_error};
use crate::records::{Loader, Pages, Position};
use crate::{Entity, Graph, Result};

const FORMAT: u32 = 2;
const PREFIX: &str = "retegraph backup format ";
/// A frame of records ends with the page that takes it past this.
const FRAME_BYTES: usize = 64 << 10;
/// A usual frame is one piece, and a piece is a row that even a full server sends.
const PIECE_BYTES: usize = 72 << 10;

/// The first four kinds of frame are those of format 1.
const NAMES: u8 = 1;
const CATALOG: u8 = 2;
const NODES: u8 = 3;
const RELATIONSHIPS: u8 = 4;
const END: u8 = 5;
const RECORDS: u8 = 6;

/// The content of a backup's last frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BackupTotals {
    /// The number of the commit that the backup holds.
    pub version: u64,
    pub nodes: u64,
    pub relationships: u64,
}

impl BackupTotals {
    fn of(version: u64, graph: &Graph) -> Self {
        let count = |entity| graph.all(entity).len() as u64;
        Self { version, nodes: count(Entity::Node), relationships: count(Entity::Relationship) }
    }
}

/// The bytes of a snapshot's backup, in small pieces that are encoded as they are asked for.
pub struct Backup {
    graph: Graph,
    version: u64,
    pages: Pages,
    next: Next,
    checksum: Hasher,
    /// The runs of bytes that are yet to be handed out. A large element is not copied from one to another.
    encoded: VecDeque<Vec<u8>>,
    /// How much of the first run is handed out.
    handed_out: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Next {
    Unplaced,
    Pages,
    End,
    Nothing,
}

impl Backup {
    pub fn new(version: u64, graph: Graph) -> Self {
        let (encoded, mut checksum) = (format!("{PREFIX}{FORMAT}\n").into_bytes(), Hasher::new());
        checksum.update(&encoded);
        let pages = Pages::new(graph.clone(), Position::START..Position::END);
        Self { graph, version, pages, next: Next::Unplaced, checksum, encoded: [encoded].into(), handed_out: 0 }
    }

    /// Checks a file's format, checksums and completeness, holding one frame at a time.
    pub fn verify(file: &Path) -> Result<BackupTotals> {
        with_file(file, |input| read_frames(input, |_, _| Ok(())))
    }

    /// The commit number and the graph in a file.
    pub fn load(file: &Path) -> Result<(u64, Graph)> {
        with_file(file, |input| {
            let mut loader = Loader::default();
            let totals = read_frames(input, |kind, content| match kind {
                RECORDS => Ok(loader.add_page(content)?),
                NAMES => Ok(loader.add_listed_names(content)?),
                CATALOG => Ok(loader.add_listed_definitions(content)?),
                NODES => Ok(loader.add_listed_nodes(content)?),
                RELATIONSHIPS => Ok(loader.add_listed_relationships(content)?),
                _ => Err(format!("there is a frame of the unknown kind {kind}").into()),
            })?;
            let graph = loader.finish()?;
            if totals != BackupTotals::of(totals.version, &graph) {
                return Err("it is damaged: its elements do not add up to its totals".into());
            }
            Ok((totals.version, graph))
        })
    }

    fn next_frame(&mut self) -> Fallible<(u8, Vec<Vec<u8>>)> {
        match self.next {
            Next::Unplaced => {
                self.next = Next::Pages;
                Ok((RECORDS, vec![Pages::unplaced(&self.graph)?]))
            }
            Next::Pages => {
                let mut content = Vec::new();
                while length_of(&content) < FRAME_BYTES && self.next == Next::Pages {
                    match self.pages.next().transpose()? {
                        Some(page) => content.push(page.bytes),
                        None => self.next = Next::End,
                    }
                }
                Ok((RECORDS, content))
            }
            Next::End | Next::Nothing => {
                self.next = Next::Nothing;
                Ok((END, vec![postcard::to_stdvec(&BackupTotals::of(self.version, &self.graph))?]))
            }
        }
    }

    fn append_checked(&mut self, runs: Vec<Vec<u8>>) {
        runs.iter().for_each(|run| self.checksum.update(run));
        self.encoded.extend(runs);
        self.encoded.push_back(self.checksum.clone().finalize().to_be_bytes().into());
    }

    fn take_piece(&mut self) -> Vec<u8> {
        let mut piece = Vec::new();
        while let Some(run) = self.encoded.front().filter(|_| piece.len() < PIECE_BYTES) {
            let end = run.len().min(self.handed_out + PIECE_BYTES - piece.len());
            piece.extend_from_slice(&run[self.handed_out..end]);
            self.handed_out = end;
            if end == run.len() {
                self.encoded.pop_front();
                self.handed_out = 0;
            }
        }
        piece
    }
}

fn length_of(runs: &[Vec<u8>]) -> usize {
    runs.iter().map(Vec::len).sum()
}

impl Iterator for Backup {
    type Item = Result<Vec<u8>>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.encoded.is_empty() {
            if self.next == Next::Nothing {
                return None;
            }
            let (kind, content) = match self.next_frame() {
                Ok(frame) => frame,
                Err(cause) => {
                    self.next = Next::Nothing;
                    return Some(Err(storage_error(format!("Cannot make a backup: {cause}"))));
                }
            };
            self.append_checked(vec![vec![kind], (length_of(&content) as u64).to_be_bytes().into()]);
            self.append_checked(content);
        }
        Some(Ok(self.take_piece()))
    }
}

fn with_file<T>(file: &Path, read: impl FnOnce(BufReader<File>) -> Fallible<T>) -> Result<T> {
    catch_panic(|| read(BufReader::new(File::open(file)?)))
        .map_err(|cause| storage_error(format!("Cannot read the backup {}: {cause}", file.display())))
}

/// Hands over the kind and the content of each frame but the last.
fn read_frames(mut input: impl BufRead, mut visit: impl FnMut(u8, &[u8]) -> Fallible<()>) -> Fallible<BackupTotals> {
    let mut line = Vec::new();
    input.by_ref().take(64).read_until(b'\n', &mut line)?;
    check_format(&String::from_utf8_lossy(&line))?;
    let mut reader = CheckedReader { input, checksum: Hasher::new(), offset: line.len() as u64, bytes: Vec::new() };
    reader.checksum.update(&line);
    loop {
        let [kind, length @ ..] = <[u8; 9]>::try_from(reader.read(9)?)?;
        let content = reader.read(u64::from_be_bytes(length))?;
        if kind == END {
            let totals = postcard::from_bytes(content)?;
            let is_last = reader.input.fill_buf()?.is_empty();
            return if is_last { Ok(totals) } else { Err("it is damaged: bytes follow its end".into()) };
        }
        visit(kind, content).map_err(|cause| format!("it is damaged: {cause}"))?;
    }
}

fn check_format(line: &str) -> Fallible<()> {
    match line.strip_prefix(PREFIX).and_then(|rest| rest.strip_suffix('\n')?.parse::<u32>().ok()) {
        Some(1..=FORMAT) => Ok(()),
        Some(newer) if newer > FORMAT => {
            Err(format!("it has the newer format {newer}, and this retegraph reads format {FORMAT}").into())
        }
        _ if (1..=FORMAT).any(|format| format!("{PREFIX}{format}").starts_with(line)) => Err(TRUNCATED.into()),
        _ => Err("it is not a retegraph backup".into()),
    }
}

const TRUNCATED: &str = "it is truncated";

struct CheckedReader<R> {
    input: R,
    checksum: Hasher,
    offset: u64,
    bytes: Vec<u8>,
}

impl<R: Read> CheckedReader<R> {
    /// The next `length` bytes, if the checksum after them is right.
    fn read(&mut self, length: u64) -> Fallible<&[u8]> {
        self.bytes.clear();
        let wanted = length.saturating_add(4);
        let found = io::copy(&mut self.input.by_ref().take(wanted), &mut self.bytes)?;
        let (content, stored) = self.bytes.split_last_chunk().filter(|_| found == wanted).ok_or(TRUNCATED)?;
        self.checksum.update(content);
        if self.checksum.clone().finalize() != u32::from_be_bytes(*stored) {
            return Err(format!("it is damaged: the {length} bytes from {} on fail their checksum", self.offset).into());
        }
        self.offset += wanted;
        Ok(content)
    }
}
