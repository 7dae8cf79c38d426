//! Tells a header that comes again, as in files that were joined, from data.

use super::CsvRow;

/// The columns that only the header of an import has.
const SPECIAL_COLUMNS: [&str; 5] = ["id", "start_id", "end_id", "label", "type"];

pub enum Likeness {
    None,
    Same,
    /// It is the same, but such names may well be values too.
    Doubtful,
    /// A header with other columns, or with another order.
    Different,
}

/// The name without its type.
fn stem(entry: &str) -> &str {
    entry.split_once(':').map(|(name, _)| name).filter(|name| !name.is_empty()).unwrap_or(entry)
}

fn is_special(entry: &str) -> bool {
    let kind = entry.rsplit_once(':').map_or("", |(_, kind)| kind.split('(').next().unwrap_or(kind));
    SPECIAL_COLUMNS.iter().any(|special| kind.eq_ignore_ascii_case(special)) && (entry.starts_with(':') || kind == "ID")
}

/// `starts_file` is for the first row of a later file, where a header is far more likely.
pub fn likeness(row: &CsvRow, names: &[String], starts_file: bool) -> Likeness {
    let column_of =
        |field: &str| names.iter().position(|name| !name.is_empty() && stem(name).eq_ignore_ascii_case(stem(field)));
    let first = row.names().find(|field| !field.is_empty()).unwrap_or_default();
    if !starts_file
        && (first.starts_with(|c: char| c.is_ascii_digit()) && first != names[0] || column_of(first).is_none())
    {
        return Likeness::None;
    }
    let is_word = |name: &String| name.chars().count() > 1 && name.contains(char::is_alphabetic);
    let has_words = names.iter().any(is_word);
    if row.names().eq(names) {
        return match starts_file || (has_words && (names.len() > 1 || names[0].contains(':'))) {
            true => Likeness::Same,
            false if names.iter().any(|name| name.contains(char::is_alphabetic)) => Likeness::Doubtful,
            false => Likeness::None,
        };
    }
    let found: Vec<(usize, Option<usize>)> = row
        .names()
        .enumerate()
        .filter(|(_, field)| !field.is_empty())
        .map(|(at, field)| (at, column_of(field)))
        .collect();
    let known: foldhash::HashSet<usize> = found.iter().filter_map(|(_, column)| *column).collect();
    let in_place = found.iter().filter(|(at, column)| Some(*at) == *column).count();
    let is_header = match starts_file {
        true => row.names().any(is_special) || (has_words && (in_place > 0 || known.len() > 1)),
        // Quotes around one of them say that these are values.
        false => has_words && known.len() > 1 && (known.len() == found.len() || in_place > 1) && !row.has_some_quoted(),
    };
    if is_header { Likeness::Different } else { Likeness::None }
}
