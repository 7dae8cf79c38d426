//! Cuts input into statements, which end at a semicolon, and commands, which start with a colon and end with their
//! line. Neither ends inside quotes or a comment, nor a command inside brackets.

/// The lines that scripts for the former neo4j-shell have in place of commands, and those that newcomers try.
const BARE_COMMANDS: [(&str, &str); 7] = [
    ("BEGIN", ":begin"),
    ("COMMIT", ":commit"),
    ("ROLLBACK", ":rollback"),
    ("SCHEMA AWAIT", "CALL db.awaitIndexes()"),
    ("EXIT", ":exit"),
    ("QUIT", ":quit"),
    ("HELP", ":help"),
];

/// Neo4j Browser needs `:auto` before CALL {} IN TRANSACTIONS, so many scripts have it.
const AUTO: &str = "auto";

#[derive(Debug, PartialEq)]
pub struct Entry {
    /// Without the comments before it and the semicolon.
    pub text: String,
    pub line: u64,
}

#[derive(Default)]
pub struct Splitter {
    text: String,
    first_line: u64,
    lines: u64,
    inside: Inside,
    open_brackets: usize,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Inside {
    #[default]
    Code,
    Quotes(char),
    Comment,
}

impl Splitter {
    /// The entries of a whole text, and whether the last of them was complete.
    pub fn split(text: &str) -> (Vec<Entry>, bool) {
        let mut splitter = Self::default();
        let mut entries: Vec<Entry> = text.split_inclusive('\n').flat_map(|line| splitter.add_line(line)).collect();
        let unfinished = splitter.finish();
        let is_complete = unfinished.is_none();
        entries.extend(unfinished);
        (entries, is_complete)
    }

    /// Takes a line with its line end, and returns the entries that it completes.
    pub fn add_line(&mut self, line: &str) -> Vec<Entry> {
        self.lines += 1;
        let bare = BARE_COMMANDS.iter().find(|(bare, _)| line.trim().trim_end_matches(';').eq_ignore_ascii_case(bare));
        if let Some((_, text)) = bare.filter(|_| self.text.is_empty() && self.inside == Inside::Code) {
            return vec![Entry { text: text.to_string(), line: self.lines }];
        }
        let (mut entries, mut characters) = (Vec::new(), line.chars());
        while let Some(c) = characters.next() {
            let rest = characters.as_str();
            match (self.inside, c) {
                (Inside::Code, ':') if self.text.is_empty() && starts_with_auto(rest) => {
                    characters = rest[AUTO.len()..].chars()
                }
                (Inside::Code, ';') => entries.extend(self.take_entry()),
                (Inside::Code, '/') if rest.starts_with('/') => {
                    self.push_filler("\n".chars());
                    break;
                }
                (Inside::Code, '/') | (Inside::Comment, '*') if rest.starts_with(if c == '/' { '*' } else { '/' }) => {
                    self.inside = if c == '/' { Inside::Comment } else { Inside::Code };
                    self.push_filler([c].into_iter().chain(characters.next()));
                }
                (Inside::Comment, _) => self.push_filler([c]),
                (Inside::Code, _) if c.is_whitespace() || c == '\u{feff}' => self.push_filler([c]),
                (Inside::Code, _) => self.push_code(c),
                (Inside::Quotes(quote), '\\') if quote != '`' => {
                    self.text.extend([c].into_iter().chain(characters.next()))
                }
                (Inside::Quotes(quote), _) => {
                    self.text.push(c);
                    self.inside = if c == quote { Inside::Code } else { self.inside };
                }
            }
        }
        if self.text.starts_with(':') && self.inside == Inside::Code && self.open_brackets == 0 {
            entries.extend(self.take_entry());
        }
        entries
    }

    /// What is left at the end of the input. The server names the fault of a statement that is cut short.
    pub fn finish(&mut self) -> Option<Entry> {
        if self.text.is_empty() && self.inside == Inside::Comment {
            (self.text, self.first_line) = ("/*".into(), self.lines);
        }
        self.take_entry()
    }

    fn push_filler(&mut self, filler: impl IntoIterator<Item = char>) {
        if !self.text.is_empty() {
            self.text.extend(filler);
        }
    }

    fn push_code(&mut self, c: char) {
        if self.text.is_empty() {
            self.first_line = self.lines;
        }
        self.text.push(c);
        match c {
            '\'' | '"' | '`' => self.inside = Inside::Quotes(c),
            '(' | '[' | '{' => self.open_brackets += 1,
            ')' | ']' | '}' => self.open_brackets = self.open_brackets.saturating_sub(1),
            _ => {}
        }
    }

    fn take_entry(&mut self) -> Option<Entry> {
        self.open_brackets = 0;
        let mut text = std::mem::take(&mut self.text);
        text.truncate(text.trim_end().len());
        (!text.is_empty()).then_some(Entry { text, line: self.first_line })
    }
}

fn starts_with_auto(text: &str) -> bool {
    text.strip_prefix(AUTO).is_some_and(|rest| rest.starts_with(char::is_whitespace))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_and_comments_hide_semicolons_and_commands() {
        let script = "// it's first;\n:begin // now\nRETURN ';\\';\n:commit', `a;\\` /* ; */ // ;\n, 1; RETURN 2;;\n\
            /* a\n:rollback */ :param {\n  a: 1\n}\nCOMMIT\nMATCH (n\n:Label) RETURN n";
        let (entries, is_complete) = Splitter::split(script);
        let found: Vec<_> = entries.iter().map(|entry| (entry.line, entry.text.as_str())).collect();
        let expected = [
            (2, ":begin"),
            (3, "RETURN ';\\';\n:commit', `a;\\` /* ; */ \n, 1"),
            (5, "RETURN 2"),
            (7, ":param {\n  a: 1\n}"),
            (10, ":commit"),
            (11, "MATCH (n\n:Label) RETURN n"),
        ];
        assert_eq!(found, expected);
        assert!(!is_complete);
    }
}
