//! Writes one statement's rows to standard output as they come.

use std::borrow::Cow;
use std::io::{self, BufWriter, IsTerminal, Stdout, Write};
use std::time::{Duration, Instant};

use clap::ValueEnum;
use retegraph_protocol::Value;

use super::table::{self, Cell, Fit};
use super::values;
use crate::{json, terminal};

/// A longer or slower result becomes several tables, each aligned by itself.
const TABLE_ROWS: usize = 10_000;
const TABLE_DELAY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Format {
    /// Aligned columns, and a line with the counts.
    Table,
    /// A header and rows, as in RFC 4180.
    Csv,
    /// An array of objects for each statement.
    Json,
}

#[derive(Clone, Copy)]
pub struct Style {
    pub format: Format,
    pub is_spreadsheet_safe: bool,
    pub is_timed: bool,
}

pub struct Output {
    style: Style,
    columns: Vec<String>,
    out: BufWriter<Stdout>,
    is_terminal: bool,
    rows: u64,
    /// The rows of the next table, and when its first came.
    held: Vec<Vec<Cell>>,
    held_since: Instant,
}

impl Output {
    pub fn new(style: Style, columns: Vec<String>) -> Self {
        let (out, is_terminal) = (BufWriter::new(io::stdout()), io::stdout().is_terminal());
        Self { style, columns, out, is_terminal, rows: 0, held: Vec::new(), held_since: Instant::now() }
    }

    pub fn add(&mut self, row: &[Value], is_next_at_hand: bool) -> io::Result<()> {
        match self.style.format {
            Format::Table => {
                if self.held.is_empty() {
                    self.held_since = Instant::now();
                }
                self.held.push(row.iter().map(Cell::of).collect());
                let is_slow = self.is_terminal && !is_next_at_hand && self.held_since.elapsed() > TABLE_DELAY;
                if is_slow || self.held.len() == TABLE_ROWS {
                    self.write_table()?;
                }
            }
            Format::Csv => {
                if self.rows == 0 {
                    self.write_csv_header()?;
                }
                self.write_csv(row)?;
            }
            Format::Json => {
                let object =
                    json::spaced(&json::Object(self.columns.iter().zip(row.iter().map(values::Json)).collect()));
                write!(self.out, "{}\n  {object}", if self.rows == 0 { "[" } else { "," })?;
            }
        }
        self.rows += 1;
        if is_next_at_hand { Ok(()) } else { self.out.flush() }
    }

    /// Returns the number of rows, unless there was no result to show. Without this call a JSON array stays open, so
    /// that a result which an error cut short cannot pass for a whole one.
    pub fn finish(mut self, is_only_explained: bool) -> io::Result<Option<u64>> {
        match (self.style.format, self.rows) {
            (_, 0) if self.columns.is_empty() || is_only_explained => return Ok(None),
            (Format::Table, rows) if rows == 0 || !self.held.is_empty() => self.write_table()?,
            (Format::Csv, 0) => self.write_csv_header()?,
            (Format::Json, rows) => writeln!(self.out, "{}", if rows == 0 { "[]" } else { "\n]" })?,
            _ => {}
        }
        self.out.flush().map(|()| Some(self.rows))
    }

    fn write_table(&mut self) -> io::Result<()> {
        let fit = terminal::size().map_or(Fit::Any, |(width, _)| Fit::Wrap(width));
        let lines = table::lines(&self.columns, &std::mem::take(&mut self.held), fit);
        lines.iter().try_for_each(|line| writeln!(self.out, "{line}"))
    }

    fn write_csv_header(&mut self) -> io::Result<()> {
        self.write_csv(&Vec::from_iter(self.columns.iter().cloned().map(Value::String)))
    }

    fn write_csv(&mut self, row: &[Value]) -> io::Result<()> {
        let line = row.iter().map(|value| self.csv_field(value)).collect::<Vec<_>>().join(",");
        writeln!(self.out, "{}", if self.is_terminal { terminal::printable(&line) } else { Cow::from(&line) })
    }

    /// Null is an empty field, and the empty string is `""`.
    fn csv_field<'a>(&self, value: &'a Value) -> Cow<'a, str> {
        let text = match value {
            Value::Null => return "".into(),
            Value::Integer(_) | Value::Float(_) => return values::plain(value),
            _ => values::plain(value),
        };
        let guard = if self.style.is_spreadsheet_safe && could_be_formula(&text) { "'" } else { "" };
        // Some spreadsheets also split at semicolons and tabs.
        let needs_quotes = text.is_empty() || text.trim() != text || text.contains([',', '"', '\n', '\r', ';', '\t']);
        if needs_quotes || !guard.is_empty() {
            format!("\"{guard}{}\"", text.replace('"', "\"\"")).into()
        } else {
            text
        }
    }
}

fn could_be_formula(text: &str) -> bool {
    let content = text.trim_start_matches(|c: char| c.is_whitespace() || c.is_control());
    text.starts_with(['\t', '\r', '\n']) || content.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠'])
}
