//! Whether a backslash inside quotes escapes a quote or another backslash.
//!
//! RFC 4180 says no, and Neo4j's LOAD CSV and MySQL say yes. So `"C:\"` is whole for the one, and `"5\""` for the
//! others. A file follows the RFC until a line makes better sense with escapes, and the text from there on breaks the RFC.

use super::TextFile;

/// So much text is held to see whether it is valid. A quote that stays open for longer is an error anyway.
const LOOK_AHEAD_BYTES: usize = 17 << 20;

pub struct Escapes {
    pub are_used: bool,
    pub has_doubled_quotes: bool,
    /// The first line whose backslashes stayed, though they could have been escapes.
    first_kept: Option<u64>,
    last_weighed: u64,
    /// The text is valid without escapes up to this offset.
    valid_until: u64,
}

/// How a line ends under one reading, from worst to best.
#[derive(PartialEq, PartialOrd)]
enum Fit {
    Broken,
    /// Inside quotes, or after a quote in a field that has none around it.
    Doubtful,
    Whole,
}

impl Escapes {
    pub fn new(are_used: bool) -> Self {
        Self { are_used, has_doubled_quotes: false, first_kept: None, last_weighed: 0, valid_until: 0 }
    }

    /// `rest` is inside quotes, starts with what could be an escape, and is the end of the line that `text` gave last.
    pub fn weigh(&mut self, rest: &str, text: &mut TextFile, quote: char, separator: char) -> Result<(), String> {
        let line = text.line_number();
        if self.are_used || std::mem::replace(&mut self.last_weighed, line) == line {
            return Ok(());
        }
        let [plain, escaped] =
            [false, true].map(|has_escapes| fit(rest.trim_end_matches(['\n', '\r']), has_escapes, quote, separator));
        self.are_used = escaped > plain
            && (plain == Fit::Broken || !self.has_doubled_quotes)
            && !self.is_valid(rest, text, quote, separator);
        match self.first_kept {
            Some(first) if self.are_used => Err(format!(
                "a backslash escapes a quote here, but those on line {first} were read as text. \
                 Inside quotes, write a quote as {quote}{quote}"
            )),
            Some(_) => Ok(()),
            None => {
                self.first_kept = Some(line);
                Ok(())
            }
        }
    }

    fn is_valid(&mut self, rest: &str, text: &mut TextFile, quote: char, separator: char) -> bool {
        let offset = text.offset();
        if offset + (LOOK_AHEAD_BYTES as u64) / 2 < self.valid_until {
            return true;
        }
        // Most files with escapes break the rules within a few lines.
        for bytes in [4 << 10, LOOK_AHEAD_BYTES] {
            let (ahead, is_all) = text.ahead(bytes);
            let (place, fit) = walk(rest.chars().chain(ahead.chars()), false, quote, separator);
            let stays_open =
                place == Place::Quoted && (is_all || (bytes == LOOK_AHEAD_BYTES && !ahead.contains(quote)));
            if fit != Fit::Whole || stays_open {
                return false;
            }
            self.valid_until = if is_all { u64::MAX } else { offset + ahead.len() as u64 };
        }
        true
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Start,
    Bare,
    Quoted,
    AfterQuote,
}

fn fit(rest: &str, has_escapes: bool, quote: char, separator: char) -> Fit {
    match walk(rest.chars(), has_escapes, quote, separator) {
        (Place::Quoted, Fit::Whole) => Fit::Doubtful,
        (_, fit) => fit,
    }
}

/// From inside quotes. Returns where it ends, and the worst that it has met.
fn walk(text: impl Iterator<Item = char>, has_escapes: bool, quote: char, separator: char) -> (Place, Fit) {
    let (mut place, mut worst, mut characters) = (Place::Quoted, Fit::Whole, text.peekable());
    while let Some(c) = characters.next() {
        place = match place {
            Place::Quoted if c == quote && characters.next_if_eq(&quote).is_none() => Place::AfterQuote,
            Place::Quoted => {
                characters.next_if(|&next| has_escapes && c == '\\' && (next == quote || next == '\\'));
                Place::Quoted
            }
            _ if c == separator || c == '\n' || c == '\r' => Place::Start,
            _ if c == ' ' => place,
            Place::AfterQuote => return (place, Fit::Broken),
            Place::Start if c == quote => Place::Quoted,
            Place::Start | Place::Bare => {
                worst = if c == quote { Fit::Doubtful } else { worst };
                Place::Bare
            }
        };
    }
    (place, worst)
}
