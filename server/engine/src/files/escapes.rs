//! Whether a backslash inside quotes escapes a quote or another backslash.
//!
//! RFC 4180 says no, and Neo4j's LOAD CSV and MySQL say yes. So `"C:\"` is whole for the one, and `"5\""` for the
//! others. A file follows the RFC until a line makes better sense with escapes.

pub struct Escapes {
    pub are_used: bool,
    pub has_doubled_quotes: bool,
    /// The first line whose backslashes stayed, though they could have been escapes.
    first_kept: Option<u64>,
    last_weighed: u64,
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
        Self { are_used, has_doubled_quotes: false, first_kept: None, last_weighed: 0 }
    }

    /// `rest` is inside quotes, starts with what could be an escape, and runs to the end of its line.
    pub fn weigh(&mut self, rest: &str, line: u64, quote: char, separator: char) -> Result<(), String> {
        if self.are_used || std::mem::replace(&mut self.last_weighed, line) == line {
            return Ok(());
        }
        let [plain, escaped] = [false, true].map(|has_escapes| fit(rest, has_escapes, quote, separator));
        self.are_used = escaped > plain && (plain == Fit::Broken || !self.has_doubled_quotes);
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
}

fn fit(rest: &str, has_escapes: bool, quote: char, separator: char) -> Fit {
    enum Place {
        Start,
        Bare,
        Quoted,
        AfterQuote,
    }
    let (mut place, mut best, mut characters) = (Place::Quoted, Fit::Whole, rest.chars().peekable());
    while let Some(c) = characters.next() {
        place = match place {
            Place::Quoted if c == quote && characters.next_if_eq(&quote).is_none() => Place::AfterQuote,
            Place::Quoted => {
                characters.next_if(|&next| has_escapes && c == '\\' && (next == quote || next == '\\'));
                Place::Quoted
            }
            _ if c == separator => Place::Start,
            _ if c == ' ' => place,
            Place::AfterQuote => return Fit::Broken,
            Place::Start if c == quote => Place::Quoted,
            Place::Start | Place::Bare => {
                best = if c == quote { Fit::Doubtful } else { best };
                Place::Bare
            }
        };
    }
    if matches!(place, Place::Quoted) { Fit::Doubtful } else { best }
}
