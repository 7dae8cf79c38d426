//! The backup file: a line that names the format, and then [checked](super::checked) frames.
//! `docs/storage.md` gives the layout.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;

use crc32fast::Hasher;
use serde::{Deserialize, Serialize};

use super::checked::{CheckedReader, TRUNCATED};
use super::{Fallible, Image, Lineage, catch_panic, storage_error};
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
    image: Image,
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
    pub fn new(image: Image) -> Self {
        let (encoded, mut checksum) = (format!("{PREFIX}{FORMAT}\n").into_bytes(), Hasher::new());
        checksum.update(&encoded);
        let pages = Pages::new(image.graph.clone(), Position::START..Position::END);
        Self { image, pages, next: Next::Unplaced, checksum, encoded: [encoded].into(), handed_out: 0 }
    }

    /// Checks a file's format, checksums and completeness, holding one frame at a time.
    pub fn verify(file: &Path) -> Result<BackupTotals> {
        with_file(file, |input| read_frames(input, |_, _| Ok(()))).map(|(totals, _)| totals)
    }

    pub fn load(file: &Path) -> Result<Image> {
        with_file(file, |input| {
            let mut loader = Loader::default();
            let (totals, lineage) = read_frames(input, |kind, content| match kind {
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
            Ok(Image { version: totals.version, graph, lineage })
        })
    }

    fn next_frame(&mut self) -> Fallible<(u8, Vec<Vec<u8>>)> {
        match self.next {
            Next::Unplaced => {
                self.next = Next::Pages;
                Ok((RECORDS, vec![Pages::unplaced(&self.image.graph)?]))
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
                let Image { version, graph, lineage } = &self.image;
                let mut content = vec![postcard::to_stdvec(&BackupTotals::of(*version, graph))?];
                content.extend(lineage.as_ref().map(postcard::to_stdvec).transpose()?);
                Ok((END, content))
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
fn read_frames(
    input: impl BufRead,
    mut visit: impl FnMut(u8, &[u8]) -> Fallible<()>,
) -> Fallible<(BackupTotals, Option<Lineage>)> {
    let (mut reader, line) = CheckedReader::new(input)?;
    check_format(&line)?;
    loop {
        let (kind, content) = reader.next()?.ok_or(TRUNCATED)?;
        if kind == END {
            let (totals, rest) = postcard::take_from_bytes(content)?;
            let lineage = (!rest.is_empty()).then(|| postcard::from_bytes(rest)).transpose()?;
            return if reader.is_at_end()? {
                Ok((totals, lineage))
            } else {
                Err("it is damaged: bytes follow its end".into())
            };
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
