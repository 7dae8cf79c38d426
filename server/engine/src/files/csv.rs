//! The rows of a CSV file, as RFC 4180 has them.
//!
//! The usual parsers take any input, which hides a quote that is never closed, and they cannot tell an empty string
//! from a missing value. This one is strict about quotes, and holds each row against the header.

use std::fmt::Display;

use foldhash::HashSet;

use super::escapes::Escapes;
use super::headers::{Likeness, likeness};
use super::totals::Totals;
use super::{TextFile, formats, separators};

const MAX_ROW_BYTES: usize = 16 << 20;
const MAX_FIELDS: usize = 1 << 16;
/// So much is looked at to tell what a file is.
const SAMPLE_BYTES: usize = 4 << 10;
/// DOS ends a file with it.
const CTRL_Z: char = '\x1A';

#[doc(hidden)]
#[derive(Clone, Copy)]
pub struct CsvOptions {
    /// Without one it is a comma, or what a first line of the form `sep=;` says.
    pub separator: Option<char>,
    pub quote: char,
    /// How the user sets the separator, for advice.
    pub separator_option: &'static str,
    /// Whether backslashes are escapes from the start, and not only once the file shows it.
    pub has_escapes: bool,
    /// Whether a row may have values in columns that the header does not name.
    pub ignores_extra_fields: bool,
}

#[doc(hidden)]
#[derive(Default)]
pub struct CsvRow {
    text: String,
    /// Where each field ends in `text`, and whether it stood in quotes.
    ends: Vec<(usize, bool)>,
    line: u64,
}

impl CsvRow {
    /// Where the row starts.
    pub fn line(&self) -> u64 {
        self.line
    }

    /// An empty field is `None`, unless it stood in quotes.
    pub fn fields(&self) -> impl ExactSizeIterator<Item = Option<&str>> {
        let mut start = 0;
        self.ends.iter().map(move |&(end, is_quoted)| {
            let field = &self.text[std::mem::replace(&mut start, end)..end];
            (is_quoted || !field.is_empty()).then_some(field)
        })
    }

    pub fn is_quoted(&self, column: usize) -> bool {
        self.ends.get(column).is_some_and(|(_, is_quoted)| *is_quoted)
    }

    /// Some fields, and not all.
    pub(super) fn has_some_quoted(&self) -> bool {
        self.ends.windows(2).any(|pair| pair[0].1 != pair[1].1)
    }

    fn is_blank(&self) -> bool {
        self.text.trim_start().is_empty() && !self.ends.iter().any(|&(_, is_quoted)| is_quoted)
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        self.fields().map(|name| name.unwrap_or_default().trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}'))
    }
}

/// An error starts with its line. The caller adds the file's name.
#[doc(hidden)]
pub struct CsvFile {
    text: TextFile,
    options: CsvOptions,
    separator: char,
    line: String,
    is_at_start: bool,
    /// Empty without a header.
    names: Vec<String>,
    /// Whether a space follows each separator, as the header shows.
    is_padded: bool,
    has_unnamed_columns: bool,
    totals: Totals,
    /// The first line that had the header again, whether such lines are skipped, and their number.
    repeats: Option<(u64, bool, u64)>,
    seems_spaced: bool,
    escapes: Escapes,
}

impl CsvFile {
    pub fn new(text: TextFile, options: CsvOptions) -> Self {
        Self {
            text,
            options,
            separator: options.separator.unwrap_or(','),
            line: String::new(),
            is_at_start: true,
            names: Vec::new(),
            is_padded: false,
            has_unnamed_columns: false,
            totals: Totals::default(),
            repeats: None,
            seems_spaced: false,
            escapes: Escapes::new(options.has_escapes),
        }
    }

    pub fn text(&self) -> &TextFile {
        &self.text
    }

    /// Goes on under the same header in another file, which may repeat it.
    pub fn continue_in(&mut self, text: TextFile) {
        (self.text, self.is_at_start, self.escapes) = (text, true, Escapes::new(self.options.has_escapes));
        (self.repeats, self.seems_spaced) = (None, false);
    }

    /// What it has had to guess in the present file so far. Each is a clause that follows the file's name.
    /// `encoding_option` is how the user names an encoding.
    pub fn notes(&self, encoding_option: &str) -> Vec<String> {
        let encoding = self.text.guessed_encoding().map(|name| {
            format!("is not UTF-8, and was read as {name}. If letters come out wrong, name its encoding, as in {encoding_option}cp850")
        });
        let spaces = self.seems_spaced.then(|| format!("was read as one column, but {}", self.other_separator(' ')));
        let escapes = (self.escapes.are_used && !self.options.has_escapes)
            .then(|| "does not follow RFC 4180, so \\\" and \\\\ inside quotes were read as escapes".into());
        let repeats = self.repeats.map(|(line, are_skipped, count)| {
            let fate = if are_skipped { "skipped" } else { "read as data, since the names could be values too" };
            format!("repeats its header at line {line}. Lines like that ({count}) were {fate}")
        });
        [encoding, spaces, escapes, repeats].into_iter().flatten().collect()
    }

    /// Takes the first row as the names of the columns. A file without rows has none.
    pub fn read_header(&mut self, row: &mut CsvRow) -> Result<&[String], String> {
        if !self.next_row(row)? {
            return Ok(&[]);
        }
        self.is_at_start = false;
        self.check_separator(row)?;
        if self.options.separator.is_none()
            && let Some(other) =
                separators::in_each_line(&self.line, self.text.ahead(SAMPLE_BYTES), self.separator, self.options.quote)
        {
            return Err(format!("line {}: {}", row.line, self.other_separator(other)));
        }
        let mut after_separators = self.line.split(self.separator).skip(1);
        self.is_padded = row.ends.len() > 1 && after_separators.all(|rest| rest.starts_with(' '));
        let mut seen = HashSet::default();
        // Columns that the importer skips or merges, such as `:LABEL`, may repeat.
        let is_plain =
            |name: &str| !name.is_empty() && !name.starts_with(':') && !name.to_lowercase().ends_with(":ignore");
        let repeated = row.names().position(|name| {
            // APOC's export has the properties of relationships after this column, and those of nodes before it.
            if name == "_type" || name == "_type:label" {
                seen.clear();
            }
            is_plain(name) && !seen.insert(name)
        });
        self.names = row.names().map(String::from).collect();
        // Data frames write their row numbers as a first column without a name.
        self.has_unnamed_columns = self.names[1..].iter().any(String::is_empty);
        match repeated {
            Some(column) => Err(self.header_fault(row, column, "an earlier column has the same name")),
            None => Ok(&self.names),
        }
    }

    /// Skips empty rows. A row may have fewer fields than the header, and more only if they are empty.
    pub fn read_row(&mut self, row: &mut CsvRow) -> Result<bool, String> {
        while self.next_row(row)? {
            let is_first = std::mem::take(&mut self.is_at_start);
            if self.names.is_empty() {
                if is_first && self.options.separator.is_none() {
                    self.check_separator(row)?;
                }
                return Ok(true);
            }
            if self.repeats_header(row, is_first)? {
                continue;
            }
            if (self.has_unnamed_columns || row.ends.len() > self.names.len()) && !self.options.ignores_extra_fields {
                self.check_named(row)?;
            }
            let text = &mut self.text;
            return match self.totals.find(row, self.separator != ',', move || text.ahead(64).0) {
                Some(column) => Err(self.fault(
                    row.line,
                    column,
                    "this looks like a row of totals. Remove it, or put the word in quotes",
                )),
                None => Ok(true),
            };
        }
        Ok(false)
    }

    fn repeats_header(&mut self, row: &CsvRow, starts_file: bool) -> Result<bool, String> {
        let is_skipped = match likeness(row, &self.names, starts_file) {
            Likeness::None => return Ok(false),
            Likeness::Same if starts_file => return Ok(true),
            Likeness::Same => true,
            Likeness::Doubtful => false,
            Likeness::Different => {
                let (first, remedy) = match starts_file {
                    true => ("the first file's", "Give this file a flag of its own"),
                    false => {
                        ("the first", "Split the file there. If it is data, put quotes around just one of its values")
                    }
                };
                return Err(format!("line {}: this looks like a header that differs from {first}. {remedy}", row.line));
            }
        };
        self.repeats.get_or_insert((row.line, is_skipped, 0)).2 += 1;
        Ok(is_skipped)
    }

    /// `column` counts from zero.
    pub fn fault(&self, line: u64, column: usize, cause: impl Display) -> String {
        let name = self.names.get(column).filter(|name| !name.is_empty());
        let name = name.map(|name| format!(" ({:.60})", name.escape_debug().to_string())).unwrap_or_default();
        format!("line {line}, column {}{name}: {cause}", column + 1)
    }

    pub fn header_fault(&self, header: &CsvRow, column: usize, cause: impl Display) -> String {
        self.fault(header.line, column, format_args!("{cause}. If this line is a title above the header, remove it"))
    }

    fn check_separator(&mut self, row: &CsvRow) -> Result<(), String> {
        let (is_one_column, is_default) = (row.ends.len() == 1, self.options.separator.is_none());
        if let Some(other) = separators::in_first_row(row).filter(|_| is_one_column || is_default) {
            return Err(format!("line {}: {}", row.line, self.other_separator(other)));
        }
        self.seems_spaced =
            is_one_column && is_default && separators::has_spaces(&self.line, self.text.ahead(SAMPLE_BYTES));
        Ok(())
    }

    fn other_separator(&self, other: char) -> String {
        let (used, option) = (self.separator, self.options.separator_option);
        format!("the separator seems to be {other:?}, not {used:?}. Say which it is, as in {option} {other:?}")
    }

    fn check_named(&self, row: &CsvRow) -> Result<(), String> {
        let is_named = |column| self.names.get(column).is_some_and(|name: &String| !name.is_empty() || column == 0);
        let Some((column, _)) = row.names().enumerate().find(|(column, text)| !text.is_empty() && !is_named(*column))
        else {
            return Ok(());
        };
        let cause = match (row.ends.len(), self.names.len()) {
            (found, expected) if found > expected => format!(
                "the row has {found} fields, but the header has {expected}. Remove any title above the header, \
                 and put quotes around a value that holds {:?}",
                self.separator
            ),
            _ => "the header gives this column no name. Remove any title above the header, or name the column".into(),
        };
        // The advice is in the terms of whoever reads: a flag, or a part of a query.
        let option = if self.options.separator_option.starts_with("--") {
            "--ignore-extra-columns"
        } else {
            "?ignoreExtraColumns=true after the URL"
        };
        Err(self.fault(row.line, column, format_args!("{cause}. To leave such values out, give {option}")))
    }

    fn next_line(&mut self) -> Result<bool, String> {
        let found = self.text.read_exact_line(&mut self.line, MAX_ROW_BYTES);
        self.line.truncate(self.line.trim_end_matches(CTRL_Z).len());
        found.map_err(|cause| format!("line {}: {cause}", self.text.line_number()))
    }

    fn next_row(&mut self, row: &mut CsvRow) -> Result<bool, String> {
        if self.text.line_number() == 0 {
            let start = self.text.ahead(SAMPLE_BYTES).0;
            let start = &start[..start.char_indices().nth(SAMPLE_BYTES).map_or(start.len(), |(end, _)| end)];
            formats::of_text(start, self.options.separator.is_some())
                .map_or(Ok(()), |cause| Err(format!("line 1: {cause}")))?;
        }
        while self.next_line()? {
            // Joined files have these marks where one has ended and the next begins.
            if self.line.starts_with([CTRL_Z, '\u{feff}']) {
                self.line.drain(..self.line.len() - self.line.trim_start_matches([CTRL_Z, '\u{feff}']).len());
            }
            if self.text.line_number() == 1 && self.take_separator_line()? {
                continue;
            }
            self.split(row)?;
            if !row.is_blank() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Follows Excel's `sep=;`.
    fn take_separator_line(&mut self) -> Result<bool, String> {
        let stated = without_line_end(&self.line).strip_prefix("sep=").and_then(|rest| rest.parse::<char>().ok());
        let Some(stated) = stated else { return Ok(false) };
        if self.options.separator.is_some_and(|given| given != stated) {
            return Err(format!("line 1: {}", self.other_separator(stated)));
        }
        (self.separator, self.options.separator) = (stated, Some(stated));
        Ok(true)
    }

    fn split(&mut self, row: &mut CsvRow) -> Result<(), String> {
        row.text.clear();
        row.ends.clear();
        row.line = self.text.line_number();
        let (mut start, mut line_end) = (0, without_line_end(&self.line).len());
        while row.ends.len() < MAX_FIELDS {
            let rest = &self.line[start..line_end];
            let quoted = self.without_indent(rest).strip_prefix(self.options.quote).map(str::len);
            let end = if let Some(quoted_bytes) = quoted {
                let end = self.read_quoted(line_end - quoted_bytes, row)?;
                line_end = without_line_end(&self.line).len();
                end
            } else {
                let field = &rest[..find(rest, self.separator).unwrap_or(rest.len())];
                row.text.push_str(field.strip_prefix(' ').filter(|_| self.is_padded && start > 0).unwrap_or(field));
                start + field.len()
            };
            row.ends.push((row.text.len(), quoted.is_some()));
            if end == line_end {
                return Ok(());
            }
            start = end + self.separator.len_utf8();
        }
        Err(format!("line {}: the row has more than {MAX_FIELDS} fields", row.line))
    }

    fn without_indent<'a>(&self, text: &'a str) -> &'a str {
        if self.separator == ' ' { text } else { text.trim_start_matches(' ') }
    }

    /// Reads from after an opening quote, on through any line breaks. Returns where the field ends in the last line.
    fn read_quoted(&mut self, mut start: usize, row: &mut CsvRow) -> Result<usize, String> {
        let (quote, first_line, column) = (self.options.quote, self.text.line_number(), row.ends.len());
        loop {
            let Some(mark) = self.line[start..].find([quote, '\\']) else {
                row.text.push_str(&self.line[start..]);
                if row.text.len() > MAX_ROW_BYTES {
                    let cause = format!("the quote is not closed within {} MiB", MAX_ROW_BYTES >> 20);
                    return Err(self.fault(first_line, column, cause));
                }
                if !self.next_line()? {
                    return Err(self.fault(first_line, column, "the quote is never closed"));
                }
                start = 0;
                continue;
            };
            let (content, marked) = self.line[start..].split_at(mark);
            row.text.push_str(content);
            let Some(after) = marked.strip_prefix(quote) else {
                let escaped = marked[1..].chars().next().filter(|&next| next == quote || next == '\\');
                if escaped.is_some() {
                    let line = self.text.line_number();
                    let weighed = self.escapes.weigh(marked, &mut self.text, quote, self.separator);
                    weighed.map_err(|cause| self.fault(line, column, cause))?;
                }
                let escaped = escaped.filter(|_| self.escapes.are_used);
                row.text.push(escaped.unwrap_or('\\'));
                start += mark + 1 + escaped.map_or(0, char::len_utf8);
                continue;
            };
            if let Some(rest) = after.strip_prefix(quote) {
                self.escapes.has_doubled_quotes = true;
                row.text.push(quote);
                start = self.line.len() - rest.len();
                continue;
            }
            let rest = self.without_indent(after);
            let cause = match without_line_end(rest).chars().next().filter(|&next| next != self.separator) {
                None => return Ok(self.line.len() - rest.len()),
                Some(next) if self.is_at_start && separators::COMMON.contains(&next) => self.other_separator(next),
                Some(_) => format!(
                    "text follows the closing quote on line {}. Inside quotes, write a quote as {quote}{quote}",
                    self.text.line_number()
                ),
            };
            return Err(self.fault(first_line, column, cause));
        }
    }
}

fn without_line_end(line: &str) -> &str {
    line.trim_end_matches(['\n', '\r'])
}

/// On short fields this beats `str::find`, which prepares for long ones.
fn find(text: &str, wanted: char) -> Option<usize> {
    if wanted.is_ascii() { text.bytes().position(|byte| byte == wanted as u8) } else { text.find(wanted) }
}

#[cfg(test)]
mod tests {
    use std::io::{Cursor, Write};

    use flate2::Compression;
    use flate2::write::GzEncoder;

    use super::*;

    fn read(bytes: Vec<u8>, has_header: bool, has_escapes: bool) -> Result<Vec<Vec<Option<String>>>, String> {
        let options =
            CsvOptions { separator: None, quote: '"', separator_option: "", has_escapes, ignores_extra_fields: false };
        let mut file = CsvFile::new(TextFile::new(Cursor::new(bytes), None)?, options);
        let (mut row, mut rows) = (CsvRow::default(), Vec::new());
        if has_header {
            file.read_header(&mut row)?;
        }
        while file.read_row(&mut row)? {
            rows.push(row.fields().map(|field| field.map(String::from)).collect());
        }
        Ok(rows)
    }

    #[test]
    fn any_bytes_give_rows_or_an_error() {
        let pieces: [&[u8]; 22] = [
            b"a",
            b"b",
            b"1",
            b"Total",
            b",",
            b",",
            b";",
            b"\"",
            b"\"\"",
            b"\\",
            b" ",
            b"\n",
            b"\n",
            b"\r",
            b"\r\n",
            b"sep=",
            b"\0",
            b"\xE9",
            b"\xC3\xA9",
            b"\xEF\xBB\xBF",
            b"\xFF\xFE",
            b"PK\x03\x04",
        ];
        let mut random = fastrand::Rng::with_seed(5);
        let mut read_whole = 0;
        for _ in 0..20_000 {
            let mut bytes: Vec<u8> =
                (0..random.usize(..24)).flat_map(|_| pieces[random.usize(..22)]).copied().collect();
            if random.u8(..20) == 0 {
                let mut packed = GzEncoder::new(Vec::new(), Compression::none());
                packed.write_all(&bytes).unwrap();
                bytes = packed.finish().unwrap();
                let at = random.usize(..bytes.len());
                bytes[at] ^= random.u8(..2);
            }
            match read(bytes, random.bool(), random.bool()) {
                Ok(_) => read_whole += 1,
                Err(cause) => assert!(!cause.is_empty()),
            }
        }
        assert!((1000..19_000).contains(&read_whole), "{read_whole} were read");
    }

    #[test]
    fn quoted_fields_come_back_as_they_were() {
        let mut random = fastrand::Rng::with_seed(6);
        let mut field = || -> String {
            (0..random.usize(..5)).filter_map(|_| random.choice(['a', 'é', ',', '"', '\n', '\r', '\\', ' '])).collect()
        };
        for _ in 0..2000 {
            let rows = [[field(), field()], [field(), field()]];
            let line =
                |row: &[String; 2]| row.each_ref().map(|text| format!("\"{}\"", text.replace('"', "\"\""))).join(",");
            let text = rows.each_ref().map(line).join("\n");
            assert_eq!(
                read(text.clone().into(), false, false),
                Ok(rows.map(|row| row.map(Some).to_vec()).to_vec()),
                "{text}"
            );
        }
    }
}
