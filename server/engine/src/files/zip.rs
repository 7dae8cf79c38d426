//! The one file in a zip archive, read from the front, since the input may be a pipe.

use std::io::{self, BufRead, BufReader, Read, Take};

use flate2::CrcReader;
use flate2::bufread::DeflateDecoder;

pub const ZIP_MARK: [u8; 4] = *b"PK\x03\x04";
const DESCRIPTOR_MARK: [u8; 4] = *b"PK\x07\x08";
const ENCRYPTED: u8 = 1;
/// The checksum and the sizes follow the content.
const HAS_DESCRIPTOR: u8 = 8;
const STORED: u8 = 0;
const DEFLATED: u8 = 8;
const UNREADABLE: &str = "it is a zip archive or a workbook that cannot be read as text. Unpack it, or save it as CSV";

type Input = BufReader<Box<dyn Read + Send>>;

/// What stands before each file's content, after the mark.
struct Entry {
    name: String,
    flags: u8,
    method: u8,
    checksum: [u8; 4],
    packed_bytes: u32,
}

impl Entry {
    fn read(input: &mut Input) -> io::Result<Self> {
        let head: [u8; 26] = next_bytes(input)?;
        let word = |at: usize| [head[at], head[at + 1], head[at + 2], head[at + 3]];
        let [name_bytes, extra_bytes] = [22, 24].map(|at| usize::from(u16::from_le_bytes([head[at], head[at + 1]])));
        let mut rest = vec![0; name_bytes + extra_bytes];
        input.read_exact(&mut rest)?;
        let name = String::from_utf8_lossy(&rest[..name_bytes]).into();
        Ok(Self {
            name,
            flags: head[2],
            method: head[4],
            checksum: word(10),
            packed_bytes: u32::from_le_bytes(word(14)),
        })
    }

    /// A folder, or what macOS adds.
    fn is_clutter(&self) -> bool {
        self.name.ends_with('/') || self.name.starts_with("__MACOSX/") || self.name.ends_with(".DS_Store")
    }

    fn open(&self, input: Input) -> io::Result<CrcReader<Content>> {
        let is_workbook = self.name == "mimetype" || self.name.ends_with(".xml") || self.name.ends_with(".rels");
        let is_sized = self.packed_bytes != u32::MAX && (self.packed_bytes > 0 || self.flags & HAS_DESCRIPTOR == 0);
        Ok(CrcReader::new(match self.method {
            _ if is_workbook || self.flags & ENCRYPTED != 0 => return Err(io::Error::other(UNREADABLE)),
            STORED if is_sized || self.is_clutter() => Content::Stored(input.take(self.packed_bytes.into())),
            DEFLATED => Content::Deflated(DeflateDecoder::new(input)),
            _ => return Err(io::Error::other(UNREADABLE)),
        }))
    }

    /// Checks the content, which has been read to its end, and returns the input at the next mark.
    fn close(&self, content: CrcReader<Content>) -> io::Result<Input> {
        let (found, mut expected) = (content.crc().sum().to_le_bytes(), self.checksum);
        let mut input = match content.into_inner() {
            Content::Stored(content) => content.into_inner(),
            Content::Deflated(content) => content.into_inner(),
        };
        if self.flags & HAS_DESCRIPTOR != 0 {
            expected = next_bytes(&mut input)?;
            if expected == DESCRIPTOR_MARK {
                expected = next_bytes(&mut input)?;
            }
            // The two sizes have four bytes each, or eight.
            next_bytes::<8>(&mut input)?;
            if input.fill_buf()?.first() != Some(&b'P') || self.packed_bytes == u32::MAX {
                next_bytes::<8>(&mut input)?;
            }
        }
        if found == expected { Ok(input) } else { Err(io::Error::other("the zip archive is damaged or cut short")) }
    }
}

enum Content {
    Stored(Take<Input>),
    Deflated(DeflateDecoder<Input>),
}

impl Read for Content {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Stored(content) => content.read(buffer),
            Self::Deflated(content) => content.read(buffer),
        }
    }
}

/// Empty once the file has been read.
pub struct ZippedFile(Option<(Entry, CrcReader<Content>)>);

impl ZippedFile {
    pub fn open(input: Box<dyn Read + Send>) -> Result<Self, String> {
        next_file(BufReader::new(input)).ok().flatten().map(|file| Self(Some(file))).ok_or_else(|| UNREADABLE.into())
    }
}

impl Read for ZippedFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.as_mut().map_or(Ok(0), |(_, content)| content.read(buffer))?;
        if let Some((entry, content)) = self.0.take_if(|_| count == 0 && !buffer.is_empty())
            && next_file(entry.close(content)?)?.is_some()
        {
            return Err(io::Error::other("the zip archive holds more than one file. Unpack it"));
        }
        Ok(count)
    }
}

fn next_file(mut input: Input) -> io::Result<Option<(Entry, CrcReader<Content>)>> {
    while next_bytes(&mut input)? == ZIP_MARK {
        let entry = Entry::read(&mut input)?;
        let mut content = entry.open(input)?;
        if !entry.is_clutter() {
            return Ok(Some((entry, content)));
        }
        io::copy(&mut content, &mut io::sink())?;
        input = entry.close(content)?;
    }
    Ok(None)
}

fn next_bytes<const N: usize>(input: &mut Input) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).map(|()| bytes)
}
