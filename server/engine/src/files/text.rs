//! The lines of a text file, however it was packed, encoded and broken into lines.

use std::io::{self, Cursor, Read};

use encoding_rs::Encoding;
use flate2::read::MultiGzDecoder;

use super::Charset;
use super::encoding::Decoder;
use super::stoppable::Stopper;
use super::zip::{ZIP_MARK, ZippedFile};

const CHUNK_BYTES: usize = 64 << 10;
const GZIP_MARK: [u8; 2] = [0x1F, 0x8B];

/// An error is a cause. The caller adds the file's name and [`line_number`](Self::line_number).
#[doc(hidden)]
pub struct TextFile {
    input: Box<dyn Read + Send>,
    decoder: Decoder,
    undecoded: Vec<u8>,
    text: String,
    position: usize,
    /// The bytes of text before `text`.
    passed: u64,
    /// What follows `text`, once that is known: the end of the file, or a fault.
    end: Option<Result<(), String>>,
    line_number: u64,
    first_line_end: Option<&'static str>,
}

impl TextFile {
    /// `encoding` is for a file without a byte-order mark.
    pub fn new(input: impl Read + Send + 'static, encoding: Option<&'static Encoding>) -> Result<Self, String> {
        Self::in_charset(input, encoding.map(Charset::Standard))
    }

    pub fn in_charset(input: impl Read + Send + 'static, encoding: Option<Charset>) -> Result<Self, String> {
        let mut input: Box<dyn Read + Send> = Box::new(input);
        let mut start = first_bytes(&mut input)?;
        if start.starts_with(&GZIP_MARK) {
            input = Box::new(MultiGzDecoder::new(Cursor::new(start).chain(input)));
            start = first_bytes(&mut input)?;
        } else if start == ZIP_MARK {
            input = Box::new(ZippedFile::open(Box::new(Cursor::new(start).chain(input)))?);
            start = first_bytes(&mut input)?;
        }
        let (decoder, mark_bytes) = Decoder::for_start(&start, encoding)?;
        Ok(Self {
            input: Box::new(Cursor::new(start.split_off(mark_bytes)).chain(input)),
            decoder,
            undecoded: Vec::new(),
            text: String::new(),
            position: 0,
            passed: 0,
            end: None,
            line_number: 0,
            first_line_end: None,
        })
    }

    /// Checks the budget for each chunk of text, of which a few packed bytes can give a great many.
    pub(super) fn stopped_by(self, stopper: &Stopper) -> Self {
        Self { input: Box::new(stopper.watch(self.input)), ..self }
    }

    /// Of the line that was last read, or that could not be.
    pub fn line_number(&self) -> u64 {
        self.line_number
    }

    pub fn is_windows_1252(&self) -> bool {
        self.guessed_encoding() == Some("Windows-1252")
    }

    pub(super) fn guessed_encoding(&self) -> Option<&'static str> {
        self.decoder.guess()
    }

    /// The bytes of text that have been read.
    pub(super) fn offset(&self) -> u64 {
        self.passed + self.position as u64
    }

    /// Replaces `line` with the next one and its line end. The file's own kind of line end, which is that of its first
    /// line, comes as `\n`. Any other stays, since it may be data inside quotes.
    pub fn read_line(&mut self, line: &mut String, max_bytes: usize) -> Result<bool, String> {
        if let Some(line_end) = self.read_content(line, max_bytes)? {
            line.push_str(if *self.first_line_end.get_or_insert(line_end) == line_end { "\n" } else { line_end });
        }
        Ok(!line.is_empty())
    }

    /// As [`Self::read_line`], and each line end stays as it is.
    pub(super) fn read_exact_line(&mut self, line: &mut String, max_bytes: usize) -> Result<bool, String> {
        let line_end = self.read_content(line, max_bytes)?;
        line.extend(line_end);
        Ok(!line.is_empty())
    }

    /// Returns the line end, which the last line may lack.
    fn read_content(&mut self, line: &mut String, max_bytes: usize) -> Result<Option<&'static str>, String> {
        line.clear();
        self.line_number += 1;
        while self.has_text()? {
            let rest = &self.text[self.position..];
            let end = rest.bytes().position(|byte| byte == b'\n' || byte == b'\r');
            let content = &rest[..end.unwrap_or(rest.len())];
            if line.len() + content.len() > max_bytes {
                return Err(format!("the line is longer than {} MiB", max_bytes >> 20));
            }
            line.push_str(content);
            self.position += content.len();
            if end.is_some() {
                return Ok(Some(self.take_line_end()));
            }
        }
        Ok(None)
    }

    /// The text that comes next: at least so many bytes, unless the file ends or has a fault before. It also returns
    /// whether that is all. A fault is left for [`read_line`](Self::read_line).
    pub(super) fn ahead(&mut self, bytes: usize) -> (&str, bool) {
        while self.text.len() - self.position < bytes && self.end.is_none() {
            self.end = self.decode_chunk().map(|is_last| is_last.then_some(())).transpose();
        }
        (&self.text[self.position..], self.end.is_some())
    }

    fn take_line_end(&mut self) -> &'static str {
        self.position += 1;
        if self.text.as_bytes()[self.position - 1] == b'\n' {
            "\n"
        } else if self.has_text() == Ok(true) && self.text[self.position..].starts_with('\n') {
            self.position += 1;
            "\r\n"
        } else {
            "\r"
        }
    }

    fn has_text(&mut self) -> Result<bool, String> {
        while self.position == self.text.len() {
            if let Some(end) = &self.end {
                return end.clone().map(|()| false);
            }
            self.end = self.decode_chunk().map(|is_last| is_last.then_some(())).transpose();
        }
        Ok(true)
    }

    /// Returns whether it was the last.
    fn decode_chunk(&mut self) -> Result<bool, String> {
        self.text.drain(..self.position);
        self.passed += std::mem::take(&mut self.position) as u64;
        let held = self.undecoded.len();
        self.undecoded.resize(held + CHUNK_BYTES, 0);
        let count = loop {
            match self.input.read(&mut self.undecoded[held..]) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                count => break count.map_err(explain)?,
            }
        };
        self.undecoded.truncate(held + count);
        let used = self.decoder.decode(&self.undecoded, count == 0, &mut self.text)?;
        self.undecoded.drain(..used);
        Ok(count == 0)
    }
}

fn first_bytes(input: &mut impl Read) -> Result<Vec<u8>, String> {
    let mut start = Vec::new();
    input.take(4).read_to_end(&mut start).map_err(explain)?;
    Ok(start)
}

fn explain(error: io::Error) -> String {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => "the compressed data is cut short".into(),
        _ => error.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Splits every character and every line end between two reads.
    struct ByteByByte(Cursor<Vec<u8>>);

    impl Read for ByteByByte {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            self.0.read(&mut buffer[..1])
        }
    }

    fn lines(bytes: &[u8]) -> Result<Vec<String>, (u64, String)> {
        let read = |mut file: TextFile| {
            let (mut lines, mut line) = (Vec::new(), String::new());
            while file.read_line(&mut line, 1 << 20).map_err(|cause| (file.line_number(), cause))? {
                lines.push(line.clone());
            }
            Ok(lines)
        };
        let whole = read(TextFile::new(Cursor::new(bytes.to_vec()), None).unwrap());
        assert_eq!(whole, read(TextFile::new(ByteByByte(Cursor::new(bytes.to_vec())), None).unwrap()));
        whole
    }

    #[test]
    fn encodings_and_line_ends_give_the_same_lines() {
        let text = "name\r\nZoë „Fuß“ määrää\r\ncafé\u{a0}»";
        let utf16 = |order: fn(u16) -> [u8; 2], text: &str| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
        for bytes in [
            text.into(),
            text.replace("\r\n", "\r").into(),
            format!("\u{feff}{text}").into(),
            utf16(u16::to_le_bytes, &format!("\u{feff}{text}")),
            utf16(u16::to_be_bytes, &format!("\u{feff}{text}")),
            utf16(u16::to_le_bytes, text),
            encoding_rs::WINDOWS_1252.encode(text).0.into(),
        ] {
            assert_eq!(lines(&bytes).unwrap(), ["name\n", "Zoë „Fuß“ määrää\n", "café\u{a0}»"], "{bytes:?}");
        }
    }

    #[test]
    fn doubtful_bytes_stop_at_their_line() {
        let cyrillic = encoding_rs::WINDOWS_1251.encode("name\nМосква\n").0;
        let japanese = encoding_rs::SHIFT_JIS.encode("name\nアイス\n").0;
        for (bytes, cause) in [
            (&b"Zo\xC3\xAB\nZo\xEB\n"[..], "mixes UTF-8"),
            (b"Zo\xEB\nZo\xC3\xAB\n", "mixes UTF-8"),
            (b"\xFF\xFEa\0\n\0\0\xD8b\0", "not valid UTF-16LE"),
            (&cyrillic, "does not look like Windows-1252"),
            (&japanese, "does not look like Windows-1252"),
        ] {
            let (line, message) = lines(bytes).unwrap_err();
            assert!(line == 2 && message.contains(cause), "{bytes:?}: line {line}: {message}");
        }
    }
}
