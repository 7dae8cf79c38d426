//! The encodings with one byte for each letter in which Western text is saved, and which of them a file is in.

use encoding_rs::{Encoding, MACINTOSH, WINDOWS_1252};

/// The characters of the bytes from 128 on. The standard that `encoding_rs` follows lacks this code page.
const DOS_850: &str = "ÇüéâäàåçêëèïîìÄÅÉæÆôöòûùÿÖÜø£Ø×ƒáíóúñÑªº¿®¬½¼¡«»░▒▓│┤ÁÂÀ©╣║╗╝¢¥┐\
                       └┴┬├─┼ãÃ╚╔╩╦╠═╬¤ðÐÊËÈıÍÎÏ┘┌█▄¦Ì▀ÓßÔÒõÕµþÞÚÛÙýÝ¯´\u{ad}±‗¾¶§÷¸°¨·¹³²■\u{a0}";
/// What ordinary text has between two letters.
const JOINERS: &str = "’‘´–—…·•×°™®\u{a0}\u{ad}";

#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Charset {
    Standard(&'static Encoding),
    Dos850,
}

impl Charset {
    pub fn named(name: &str) -> Result<Self, String> {
        let name = name.to_lowercase().replace('_', "-");
        match name.as_str() {
            "cp850" | "ibm850" | "850" => Ok(Self::Dos850),
            "mac-roman" | "macroman" => Ok(Self::Standard(MACINTOSH)),
            _ => Encoding::for_label_no_replacement(name.as_bytes()).map(Self::Standard).ok_or_else(|| {
                "expected a name such as utf-8, windows-1251, cp850, mac-roman, shift_jis or gbk".into()
            }),
        }
    }

    /// For one with a byte for each letter.
    pub(super) fn upper_half(self) -> [char; 128] {
        let bytes: Vec<u8> = (128..=255).collect();
        let text = match self {
            Self::Standard(encoding) => encoding.decode_without_bom_handling(&bytes).0,
            Self::Dos850 => DOS_850.into(),
        };
        let mut characters = text.chars();
        std::array::from_fn(|_| characters.next().unwrap_or(char::REPLACEMENT_CHARACTER))
    }
}

/// The likeliest for these bytes, with its name. It is Windows-1252 unless that makes words odd, and another makes none.
pub fn guess(bytes: &[u8]) -> (Charset, &'static str) {
    let windows = (Charset::Standard(WINDOWS_1252), "Windows-1252");
    let mut others = [(Charset::Dos850, "DOS code page 850"), (Charset::Standard(MACINTOSH), "Mac Roman")];
    if bytes.contains(&b'\r') && !bytes.contains(&b'\n') {
        others.reverse();
    }
    let is_sound = |(charset, _): &(Charset, &str)| !has_oddity(bytes, &charset.upper_half());
    // Other scripts have whole words outside ASCII, but for the katakana of Shift JIS, whose second byte can be a letter.
    let is_western =
        !bytes.windows(3).any(|three| matches!(three, [0x80..=0xFF, 0x80..=0xFF, 0x80..=0xFF] | [0x83, _, 0x83]));
    [windows].into_iter().chain(others).find(is_sound).filter(|_| is_western).unwrap_or(windows)
}

fn has_oddity(bytes: &[u8], upper_half: &[char; 128]) -> bool {
    let character = |byte: u8| if byte < 128 { byte.into() } else { upper_half[usize::from(byte - 128)] };
    let is_letter = |c: char| c.is_alphabetic() && !"ƒªºµˆ".contains(c) && c < '\u{180}';
    bytes.windows(3).filter(|three| three[1] >= 128).any(|three| {
        let [before, own, after] = [three[0], three[1], three[2]].map(character);
        let is_inner_capital =
            own.is_uppercase() && (before.is_lowercase() || (is_letter(before) && after.is_lowercase()));
        let splits_word = !is_letter(own) && is_letter(before) && is_letter(after) && !JOINERS.contains(own);
        let is_no_text = own.is_control() || ('\u{2500}'..='\u{25ff}').contains(&own);
        is_inner_capital || splits_word || is_no_text
    })
}
