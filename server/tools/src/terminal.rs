//! Writes for people, and keeps stored text from driving their terminal.

use std::borrow::Cow;
use std::fmt::Write as _;
use std::io::{self, Write};

/// Control characters, and those that break a line or reorder it.
pub fn is_unprintable(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// With escapes that mean the same in Cypher and in JSON.
fn push_printable(c: char, out: &mut String) {
    match c {
        '\n' => out.push_str("\\n"),
        '\r' => out.push_str("\\r"),
        '\t' => out.push_str("\\t"),
        c if is_unprintable(c) => _ = write!(out, "\\u{:04X}", u32::from(c)),
        c => out.push(c),
    }
}

pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(is_unprintable) {
        return text.into();
    }
    let mut out = String::new();
    text.chars().for_each(|c| push_printable(c, &mut out));
    out.into()
}

/// Line breaks and tabs stay, as they lay out a message or a plan.
pub fn printable_lines(text: &str) -> String {
    let line = |line: &str| line.split('\t').map(printable).collect::<Vec<_>>().join("\t");
    text.lines().map(line).collect::<Vec<_>>().join("\n")
}

/// Reports on standard output what a command has done or is doing. That stands even if nobody reads the report.
pub fn announce(lines: &str) {
    // In one write, since a program may close the pipe once it has the first line.
    if let Err(error) = io::stdout().write_all(lines.as_bytes())
        && error.kind() != io::ErrorKind::BrokenPipe
    {
        tell(&format!("retegraph: cannot write to standard output: {error}"));
    }
}

/// Writes to standard error, if that is still open.
pub fn tell(message: &str) {
    let _ = writeln!(io::stderr(), "{}", printable_lines(message));
}

/// The columns and lines of standard output, if it is a terminal that knows them.
pub fn size() -> Option<(usize, usize)> {
    terminal_size::terminal_size_of(io::stdout()).map(|(width, height)| (width.0.into(), height.0.into()))
}
