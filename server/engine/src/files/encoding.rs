//! From bytes to text, in one pass.
//!
//! Without a byte-order mark, the first byte outside ASCII decides between UTF-8 and a Western [code page](code_pages).
//! Every byte string is valid in one, so under it we watch for what Western text does not look like.

use encoding_rs::{DecoderResult, Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::{Charset, code_pages, formats};

const MIXED: &str = "the file mixes UTF-8 with another encoding. Mend this line, or save the file as UTF-8";
const FOREIGN: &str =
    "the text is not UTF-8, and does not look like Windows-1252. Save the file as UTF-8, or name its encoding";

pub enum Decoder {
    AsciiSoFar,
    Utf8,
    /// `guess` is absent if the user has named it.
    CodePage {
        upper_half: Box<[char; 128]>,
        guess: Option<(Charset, &'static str)>,
        last_bytes: [u8; 4],
    },
    Declared(encoding_rs::Decoder),
}

impl Decoder {
    /// The decoder for a file that starts with these four bytes, and the length of its byte-order mark.
    pub fn for_start(start: &[u8], declared: Option<Charset>) -> Result<(Self, usize), String> {
        let known = |encoding: &'static Encoding| Self::Declared(encoding.new_decoder_without_bom_handling());
        formats::of_bytes(start).map_or(Ok(()), Err)?;
        Ok(match (start, declared) {
            ([0xEF, 0xBB, 0xBF, ..], _) => (Self::Utf8, 3),
            ([0xFF, 0xFE, ..], _) => (known(UTF_16LE), 2),
            ([0xFE, 0xFF, ..], _) => (known(UTF_16BE), 2),
            (_, Some(Charset::Standard(encoding))) => (known(encoding), 0),
            (_, Some(charset)) => (Self::code_page(charset, None), 0),
            ([1..=0xFF, 0, 1..=0xFF, 0, ..], _) => (known(UTF_16LE), 0),
            ([0, 1..=0xFF, 0, 1..=0xFF, ..], _) => (known(UTF_16BE), 0),
            _ => (Self::AsciiSoFar, 0),
        })
    }

    fn code_page(charset: Charset, guess: Option<(Charset, &'static str)>) -> Self {
        Self::CodePage { upper_half: Box::new(charset.upper_half()), guess, last_bytes: [0; 4] }
    }

    /// The name of the encoding, if that is a guess.
    pub fn guess(&self) -> Option<&'static str> {
        if let Self::CodePage { guess: Some((_, name)), .. } = self { Some(name) } else { None }
    }

    /// Appends to `text`, and returns how many bytes it used. After an error, `text` ends where the fault begins.
    pub fn decode(&mut self, bytes: &[u8], is_last: bool, text: &mut String) -> Result<usize, String> {
        match self {
            Self::AsciiSoFar | Self::Utf8 => self.decode_utf8(bytes, is_last, text),
            Self::CodePage { upper_half, guess, last_bytes } => {
                let applies = |doubt: &&str| {
                    guess.is_some_and(|(charset, _)| *doubt == MIXED || charset == Charset::Standard(WINDOWS_1252))
                };
                let fault = bytes.iter().enumerate().find_map(|(position, &byte)| {
                    *last_bytes = [last_bytes[1], last_bytes[2], last_bytes[3], byte];
                    Some((position, doubt_about_windows_1252(*last_bytes).filter(applies)?))
                });
                let sound = fault.map_or(bytes.len(), |(position, _)| position);
                text.extend(
                    bytes[..sound]
                        .iter()
                        .map(|&byte| byte.checked_sub(128).map_or(byte.into(), |at| upper_half[usize::from(at)])),
                );
                fault.map_or(Ok(sound), |(_, cause)| Err(cause.into()))
            }
            Self::Declared(decoder) => {
                text.reserve(decoder.max_utf8_buffer_length_without_replacement(bytes.len()).unwrap_or_default());
                match decoder.decode_to_string_without_replacement(bytes, text, is_last) {
                    (DecoderResult::Malformed(..), _) => {
                        Err(format!("the text is not valid {}", decoder.encoding().name()))
                    }
                    (_, used) => Ok(used),
                }
            }
        }
    }

    fn decode_utf8(&mut self, bytes: &[u8], is_last: bool, text: &mut String) -> Result<usize, String> {
        let (valid, is_broken) = match str::from_utf8(bytes) {
            Ok(all) => (all, false),
            Err(error) => {
                let valid = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
                (valid, is_last || error.error_len().is_some())
            }
        };
        text.push_str(valid);
        if !valid.is_ascii() {
            *self = Self::Utf8;
        }
        match self {
            _ if !is_broken => Ok(valid.len()),
            Self::Utf8 => Err(MIXED.into()),
            _ => {
                let guess = code_pages::guess(&[b" ", bytes, b" "].concat());
                *self = Self::code_page(guess.0, Some(guess));
                self.decode(&bytes[valid.len()..], is_last, text).map(|used| valid.len() + used)
            }
        }
    }
}

fn doubt_about_windows_1252(last_bytes: [u8; 4]) -> Option<&'static str> {
    let is_punctuation = |byte| matches!(byte, 0x80 | 0x85 | 0x91..=0x97 | 0xA0 | 0xAB | 0xBB);
    let is_unbroken_run = || last_bytes.iter().all(|&byte| byte > 0x7F && !is_punctuation(byte));
    match last_bytes {
        [.., 0..=0x7F] => None,
        // UTF-8's Latin letters, quotes and emoji. Its other sequences also occur by chance, as in `Fuß“`.
        [.., 0xC2 | 0xC3, 0x80..=0xBF] | [.., 0xE2, 0x80, 0x80..=0xBF] | [0xF0, 0x9F, ..] => Some(MIXED),
        // Unassigned bytes, and two kana of Shift JIS.
        [.., 0x81 | 0x8D | 0x8F | 0x90 | 0x9D] | [_, 0x82 | 0x83, _, 0x82 | 0x83] => Some(FOREIGN),
        // A word of Cyrillic, Greek, Chinese or Korean.
        [a, b, c, d] if is_unbroken_run() && [b, c, d] != [a; 3] => Some(FOREIGN),
        _ => None,
    }
}
