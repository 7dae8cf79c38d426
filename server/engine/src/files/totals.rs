//! Finds a spreadsheet's row of totals, which would otherwise pass for data.
//!
//! `Total` can be a value too, such as the name of a company. So the word counts only where it ends a first column of
//! numbers or dates, or where its row has the sum of a column.

use super::CsvRow;

const WORDS: [&str; 10] =
    ["total", "totals", "grand total", "sum", "subtotal", "summe", "gesamt", "totale", "totaal", "total général"];

#[derive(Default)]
pub struct Totals {
    /// Whether the last row started with a number or a date.
    follows_number: bool,
    /// Whether the word has stood between numbers, and so is one of the first column's values.
    is_data: bool,
    rows: u64,
    /// By column, until it has something else than a number. It is empty if the first row starts with a number.
    sums: Vec<Option<Sum>>,
}

#[derive(Clone, Copy, Default)]
struct Sum {
    total: f64,
    last: f64,
}

impl Totals {
    /// The column of the word, if this is such a row. `ahead` gives the text after it.
    pub fn find<'a>(
        &mut self,
        row: &CsvRow,
        has_decimal_comma: bool,
        ahead: impl FnOnce() -> &'a str,
    ) -> Option<usize> {
        let first = row.fields().next().flatten().unwrap_or_default();
        let is_number =
            first.starts_with(|c: char| c.is_ascii_digit()) && !first.bytes().any(|byte| byte.is_ascii_alphabetic());
        let ends_numbers = std::mem::replace(&mut self.follows_number, is_number) && !is_number;
        self.rows += 1;
        if self.rows == 1 && !is_number {
            self.sums = vec![Some(Sum::default()); row.fields().len()];
        }
        if let Some(column) = (!is_number).then(|| word_in(row)).flatten() {
            let ahead = ahead();
            self.is_data |= ends_numbers && ahead.starts_with(|c: char| c.is_ascii_digit());
            let stands_apart =
                ahead.starts_with(['\n', '\r']) || ahead.trim().is_empty() || row.fields().any(|it| it.is_none());
            if !self.is_data && (ends_numbers || (stands_apart && self.has_sums(row, has_decimal_comma))) {
                return Some(column);
            }
        }
        for (sum, field) in self.sums.iter_mut().zip(row.fields()) {
            if let (Some(Sum { total, .. }), Some(field)) = (*sum, field) {
                *sum = number(field, has_decimal_comma).map(|last| Sum { total: total + last, last });
            }
        }
        None
    }

    fn has_sums(&self, row: &CsvRow, has_decimal_comma: bool) -> bool {
        let is_sum = |(sum, field): (&Option<Sum>, Option<&str>)| {
            let Some((Sum { total, last }, found)) = sum.zip(field.and_then(|it| number(it, has_decimal_comma))) else {
                return false;
            };
            // The third of the ranks 1, 2 and 3 is their sum too.
            let counts_on = found == last + 1.0 && found <= 3.0;
            let rounding = if total.fract() == 0.0 { 0.0 } else { 0.011 };
            found != 0.0 && found != last && !counts_on && (found - total).abs() <= rounding + 1e-12 * total.abs()
        };
        self.sums.iter().zip(row.fields()).any(is_sum)
    }
}

/// It is the first value of its row, and has no quotes.
fn word_in(row: &CsvRow) -> Option<usize> {
    let (column, text) = row.fields().enumerate().find_map(|(column, field)| Some((column, field?)))?;
    let text = text.trim_matches([' ', ':']);
    (!row.is_quoted(column) && WORDS.iter().any(|word| text.eq_ignore_ascii_case(word))).then_some(column)
}

/// As a spreadsheet shows it, with a currency and separators of thousands.
fn number(text: &str, has_decimal_comma: bool) -> Option<f64> {
    let point = if has_decimal_comma && text.rfind(',') > text.rfind('.') { ',' } else { '.' };
    let (mut digits, mut scale, mut sign, mut has_digit) = (0.0, None, 1.0, false);
    for c in text.chars() {
        match c {
            '0'..='9' => {
                (digits, has_digit) = (10.0 * digits + f64::from(c as u8 - b'0'), true);
                scale = scale.map(|scale| 10.0 * scale);
            }
            '-' | '(' if !has_digit => sign = -1.0,
            _ if c == point && scale.is_none() => scale = Some(1.0),
            ',' | '.' | ' ' | '\u{a0}' | '\'' | '$' | '€' | '£' | '¥' | '%' | ')' => {}
            _ => return None,
        }
    }
    has_digit.then(|| sign * digits / scale.unwrap_or(1.0))
}
