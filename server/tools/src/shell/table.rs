//! Rows as an aligned table. Widths are those on a terminal, where some characters take two cells and some none.

use retegraph_protocol::Value;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use super::values;
use crate::terminal::printable;

const MIN_COLUMN_WIDTH: usize = 8;
/// Text that wraps in a narrower column is hard to read.
const READABLE_WIDTH: usize = 16;
/// Beyond this, padding would cost more than the text. Only output without a width is affected.
const MAX_ALIGNED_WIDTH: usize = 1000;

#[derive(Clone, PartialEq)]
pub struct Cell {
    text: String,
    is_number: bool,
}

impl Cell {
    pub fn of(value: &Value) -> Self {
        let is_string = matches!(value, Value::String(_));
        let text = if is_string { values::literal(value) } else { values::plain(value).into_owned() };
        Self { text, is_number: matches!(value, Value::Integer(_) | Value::Float(_)) }
    }
}

/// What becomes of cells that would make the table wider than this.
#[derive(Clone, Copy)]
pub enum Fit {
    Any,
    Wrap(usize),
    Cut(usize),
}

/// Three lines of heading, the rows, and a rule. If the columns are too many to wrap, each row stands on its side.
pub fn lines(columns: &[String], rows: &[Vec<Cell>], fit: Fit) -> Vec<String> {
    let heading: Vec<Cell> =
        columns.iter().map(|name| Cell { text: printable(name).into(), is_number: false }).collect();
    let mut widths = vec![0; columns.len()];
    for row in rows.iter().chain([&heading]) {
        widths
            .iter_mut()
            .zip(row)
            .for_each(|(width, cell)| *width = cell.text.width().clamp(*width, MAX_ALIGNED_WIDTH));
    }
    if let Fit::Wrap(total) | Fit::Cut(total) = fit {
        let room = total.saturating_sub(3 * columns.len() + 1);
        let needed: usize = widths.iter().map(|&width| width.min(READABLE_WIDTH)).sum();
        if matches!(fit, Fit::Wrap(_)) && columns.len() > 2 && needed > room {
            return on_their_sides(&heading, rows, total);
        }
        narrow(&mut widths, room);
    }
    let rule = rule(&widths);
    let mut lines = vec![rule.clone()];
    push_row(&heading, &widths, fit, &mut lines);
    lines.push(rule.clone());
    rows.iter().for_each(|row| push_row(row, &widths, fit, &mut lines));
    lines.extend((!rows.is_empty()).then_some(rule));
    lines
}

/// A block for each row, with a line for each column.
fn on_their_sides(heading: &[Cell], rows: &[Vec<Cell>], total: usize) -> Vec<String> {
    let widest = |cells: &[Cell]| cells.iter().map(|cell| cell.text.width()).max().unwrap_or(0);
    let mut widths = [widest(heading), rows.iter().map(|row| widest(row)).max().unwrap_or(0)];
    narrow(&mut widths, total.saturating_sub(3 * 2 + 1));
    let mut lines = Vec::from_iter((!rows.is_empty()).then(|| rule(&widths)));
    for row in rows {
        for (name, cell) in heading.iter().zip(row) {
            push_row(&[name.clone(), Cell { is_number: false, ..cell.clone() }], &widths, Fit::Wrap(total), &mut lines);
        }
        lines.push(rule(&widths));
    }
    lines
}

fn rule(widths: &[usize]) -> String {
    widths.iter().fold(String::from("+"), |rule, width| rule + &"-".repeat(width + 2) + "+")
}

/// Takes from the widest columns until all fit into `room`.
fn narrow(widths: &mut [usize], room: usize) {
    let fits = |cap: &usize| widths.iter().map(|width| width.min(cap)).sum::<usize>() <= room;
    let cap = (MIN_COLUMN_WIDTH..=room).rev().find(fits).unwrap_or(MIN_COLUMN_WIDTH);
    widths.iter_mut().for_each(|width| *width = cap.min(*width));
}

fn push_row(row: &[Cell], widths: &[usize], fit: Fit, lines: &mut Vec<String>) {
    let mut rests: Vec<&str> = row.iter().map(|cell| cell.text.as_str()).collect();
    loop {
        let mut line = String::from("|");
        for ((rest, cell), &width) in rests.iter_mut().zip(row).zip(widths) {
            let shown = match fit {
                Fit::Any => std::mem::take(rest).into(),
                Fit::Cut(_) => cut(std::mem::take(rest), width),
                Fit::Wrap(_) => {
                    let (start, after) = split_at_width(rest, width);
                    *rest = after;
                    start.into()
                }
            };
            let padding = " ".repeat(width.saturating_sub(shown.width()));
            line += &if cell.is_number { format!(" {padding}{shown} |") } else { format!(" {shown}{padding} |") };
        }
        lines.push(line);
        if rests.iter().all(|rest| rest.is_empty()) {
            return;
        }
    }
}

pub fn cut(text: &str, width: usize) -> String {
    if text.width() <= width { text.into() } else { format!("{}…", split_at_width(text, width.saturating_sub(1)).0) }
}

/// The first part has at least one character.
fn split_at_width(text: &str, width: usize) -> (&str, &str) {
    let mut used = 0;
    let end = text.char_indices().find(|&(position, c)| {
        used += c.width().unwrap_or(0);
        used > width && position > 0
    });
    text.split_at(end.map_or(text.len(), |(position, _)| position))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wide_cells_wrap_or_are_cut() {
        let (columns, text) = (["n".into(), "text".into()], Value::String("日本語のテキスト abc".into()));
        let rows = [vec![Cell::of(&Value::Integer(42)), Cell::of(&text)]];
        let body = |fit| lines(&columns, &rows, fit)[3..].join("\n");
        assert_eq!(
            body(Fit::Wrap(19)),
            "| 42 | \"日本語の  |\n|    | テキスト a |\n|    | bc\"        |\n+----+------------+"
        );
        assert_eq!(body(Fit::Cut(19)), "| 42 | \"日本語の… |\n+----+------------+");
    }
}
