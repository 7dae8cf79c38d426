//! Unicode's normal forms. Normalizing is slow, and can make a text eleven times as long, so it pays as it goes.

use retegraph_storage::{Error, Excerpt, Result, Value};
use retegraph_syntax::ast::NormalForm;
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use crate::budget::Budget;

/// The normalizer holds a run of combining marks whole, with about this much memory for each byte of it.
const BUFFER_BYTES_PER_BYTE: usize = 8;

pub fn normalize(text: &str, form: &str, budget: &mut Budget) -> Result<Value> {
    let form = match form {
        "NFC" => NormalForm::Nfc,
        "NFD" => NormalForm::Nfd,
        "NFKC" => NormalForm::Nfkc,
        "NFKD" => NormalForm::Nfkd,
        _ => {
            return Err(Error::argument(format!(
                "Unknown normal form '{}': use NFC, NFD, NFKC or NFKD",
                Excerpt(form)
            )));
        }
    };
    let mut result = String::new();
    for character in normalized(text, form)? {
        budget.spend_bytes(size_of::<Value>())?;
        if result.len() + character.len_utf8() > result.capacity() {
            Value::check_size(result.len())?;
        }
        result.push(character);
    }
    Value::check_size(result.len()).map(|()| result.into())
}

pub fn is_normalized(text: &str, form: NormalForm, budget: &mut Budget) -> Result<bool> {
    if text.is_ascii() {
        return Ok(true);
    }
    let mut given = text.chars();
    for character in normalized(text, form)? {
        budget.spend_bytes(size_of::<Value>())?;
        if given.next() != Some(character) {
            return Ok(false);
        }
    }
    Ok(given.next().is_none())
}

fn normalized(text: &str, form: NormalForm) -> Result<Box<dyn Iterator<Item = char> + '_>> {
    Value::check_size(longest_run_of_marks(text) * BUFFER_BYTES_PER_BYTE)?;
    Ok(match form {
        NormalForm::Nfc => Box::new(text.nfc()),
        NormalForm::Nfd => Box::new(text.nfd()),
        NormalForm::Nfkc => Box::new(text.nfkc()),
        NormalForm::Nfkd => Box::new(text.nfkd()),
    })
}

/// In bytes.
fn longest_run_of_marks(text: &str) -> usize {
    // Half-width kana marks are letters that decompose into combining marks.
    let is_mark = |c: char| !c.is_ascii() && (is_combining_mark(c) || matches!(c, '\u{ff9e}' | '\u{ff9f}'));
    text.split(|c| !is_mark(c)).map(str::len).max().unwrap_or(0)
}
