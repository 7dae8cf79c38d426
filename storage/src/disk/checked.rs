//! Frames with a running checksum, as backups and the archive have them.
//!
//! Each checksum covers the whole file up to it, so a frame that is missing or out of place shows as well as a
//! changed byte. A frame's length is checked before it is believed, which tells damage from truncation.

use std::io::{self, BufRead, Read, Write};

use crc32fast::Hasher;

use super::Fallible;

pub const TRUNCATED: &str = "it is truncated";

pub struct CheckedReader<R> {
    input: R,
    checksum: Hasher,
    offset: u64,
    bytes: Vec<u8>,
}

impl<R: BufRead> CheckedReader<R> {
    /// Also returns the line with which the file starts.
    pub fn new(mut input: R) -> io::Result<(Self, String)> {
        let (mut line, mut checksum) = (Vec::new(), Hasher::new());
        input.by_ref().take(64).read_until(b'\n', &mut line)?;
        checksum.update(&line);
        let reader = Self { input, checksum, offset: line.len() as u64, bytes: Vec::new() };
        Ok((reader, String::from_utf8_lossy(&line).into()))
    }

    /// A frame's kind and its content. `None` if the file ends before the frame does.
    pub fn next(&mut self) -> Fallible<Option<(u8, &[u8])>> {
        let Some(header) = self.read(9)? else { return Ok(None) };
        let [kind, length @ ..] = <[u8; 9]>::try_from(header)?;
        Ok(self.read(u64::from_be_bytes(length))?.map(|content| (kind, content)))
    }

    pub fn is_at_end(&mut self) -> io::Result<bool> {
        Ok(self.input.fill_buf()?.is_empty())
    }

    /// The next `length` bytes, if the checksum after them is right.
    fn read(&mut self, length: u64) -> Fallible<Option<&[u8]>> {
        self.bytes.clear();
        let wanted = length.saturating_add(4);
        let found = self.input.by_ref().take(wanted).read_to_end(&mut self.bytes)? as u64;
        let Some((content, stored)) = self.bytes.split_last_chunk().filter(|_| found == wanted) else {
            return Ok(None);
        };
        self.checksum.update(content);
        if self.checksum.clone().finalize() != u32::from_be_bytes(*stored) {
            return Err(format!("it is damaged: the {length} bytes from {} on fail their checksum", self.offset).into());
        }
        self.offset += wanted;
        Ok(Some(content))
    }
}

pub struct CheckedWriter<W> {
    pub output: W,
    pub length: u64,
    checksum: Hasher,
}

impl<W: Write> CheckedWriter<W> {
    pub fn new(mut output: W, line: &str) -> io::Result<Self> {
        let mut checksum = Hasher::new();
        checksum.update(line.as_bytes());
        output.write_all(line.as_bytes())?;
        Ok(Self { output, length: line.len() as u64, checksum })
    }

    pub fn append(&mut self, kind: u8, content: &[u8]) -> io::Result<()> {
        let mut header = [kind; 9];
        header[1..].copy_from_slice(&(content.len() as u64).to_be_bytes());
        for bytes in [&header[..], content] {
            self.checksum.update(bytes);
            self.output.write_all(bytes)?;
            self.output.write_all(&self.checksum.clone().finalize().to_be_bytes())?;
            self.length += bytes.len() as u64 + 4;
        }
        Ok(())
    }
}
