//! Finds a separator other than the one that a file is read with.

use super::CsvRow;

pub const COMMON: [char; 4] = [';', '\t', '|', ','];
const SAMPLE_LINES: usize = 20;

/// By the first row alone. A name such as `price, net` can make two fields of a row whose separator is another.
pub fn in_first_row(row: &CsvRow) -> Option<char> {
    let count = |separator: &char| row.fields().flatten().map(|field| field.matches(*separator).count()).sum::<usize>();
    // The importer's options, in braces, have commas of their own.
    let first = row.fields().next().flatten()?.split('{').next().unwrap_or_default();
    let rivals = COMMON.into_iter().filter(|&other| first.contains(other));
    rivals.max_by_key(count).filter(|other| !row.is_quoted(0) && count(other) >= row.fields().len())
}

/// The first whole lines of `ahead` that are not blank.
fn sample(ahead: &str, is_all: bool) -> Vec<&str> {
    let whole = if is_all { ahead } else { ahead.rsplit_once(['\n', '\r']).map_or("", |(whole, _)| whole) };
    whole.split(['\n', '\r']).filter(|line| !line.trim().is_empty()).take(SAMPLE_LINES).collect()
}

/// One that the header has, and each of the next lines just as often.
pub fn in_each_line(header: &str, (ahead, is_all): (&str, bool), used: char, quote: char) -> Option<char> {
    let count =
        |line: &str, other: char| line.split(quote).step_by(2).map(|bare| bare.matches(other).count()).sum::<usize>();
    let lines = sample(ahead, is_all);
    let is_steady = |other: &char| {
        let expected = count(header, *other);
        *other != used && expected > 0 && lines.iter().all(|line| count(line, *other) == expected)
    };
    COMMON.into_iter().find(is_steady).filter(|_| !lines.is_empty())
}

/// For a file of one column. Names have spaces too, so it takes as many words in each line, and a column of numbers.
pub fn has_spaces(first: &str, (ahead, is_all): (&str, bool)) -> bool {
    let lines: Vec<Vec<&str>> = sample(ahead, is_all)
        .iter()
        .filter(|line| !line.starts_with(['#', '%']))
        .map(|line| line.split_whitespace().collect())
        .collect();
    let Some(width) = lines.first().map(Vec::len).filter(|width| *width > 1) else { return false };
    let has_numbers = |column: usize| lines.iter().all(|words| words[column].parse::<f64>().is_ok());
    (first.starts_with(['#', '%']) || first.split_whitespace().count() == width)
        && lines.iter().all(|words| words.len() == width)
        && (0..width).any(has_numbers)
}
