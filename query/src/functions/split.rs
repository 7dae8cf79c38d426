//! `split()`, at one delimiter or at the first of several that fits.

use aho_corasick::{AhoCorasick, AhoCorasickKind, MatchKind};
use foldhash::HashSet;
use retegraph_storage::{Error, Result, Value};

use super::string::text;
use super::{list, mismatch};
use crate::budget::Budget;

const MAX_DELIMITER_BYTES: usize = 1 << 20;

pub fn split(original: &str, delimiter: &Value, budget: &mut Budget) -> Result<Value> {
    let delimiters = list::items(delimiter)?;
    if let Some(other) = delimiters.iter().find(|delimiter| delimiter.as_str().is_none()) {
        return if other.is_null() { Ok(Value::Null) } else { Err(mismatch("String", other)) };
    }
    Value::check_size(original.len())?;
    match &*delimiters {
        _ if original.is_empty() || delimiters.is_empty() => collect([original].into_iter(), 0, budget),
        all if all.iter().any(|one| text(one).is_empty()) => {
            let mut is_delimiter = HashSet::default();
            for one in all.iter().map(text).filter(|one| one.len() <= size_of::<char>()) {
                budget.spend(1)?;
                is_delimiter.insert(one);
            }
            collect(original.matches(|_| true).filter(|piece| !is_delimiter.contains(piece)), 0, budget)
        }
        [only] => collect(original.split(text(only)), 0, budget),
        several => split_at_any(original, several, budget),
    }
}

fn split_at_any(original: &str, delimiters: &[Value], budget: &mut Budget) -> Result<Value> {
    let too_long = || Error::argument("The delimiters of split() are too long");
    let bytes: usize = delimiters.iter().map(|one| text(one).len()).sum();
    if bytes > MAX_DELIMITER_BYTES {
        return Err(too_long());
    }
    // This kind is built in time and memory that are linear in the delimiters.
    let mut builder = AhoCorasick::builder();
    builder.kind(Some(AhoCorasickKind::NoncontiguousNFA)).match_kind(MatchKind::LeftmostFirst);
    let any = builder.build(delimiters.iter().map(text)).map_err(|_| too_long())?;
    budget.spend_bytes(any.memory_usage())?;
    let gaps =
        any.find_iter(original).map(|found| found.range()).chain(std::iter::once(original.len()..original.len()));
    let pieces = gaps.scan(0, |start, gap| Some(&original[std::mem::replace(start, gap.end)..gap.start]));
    collect(pieces, any.max_pattern_len(), budget)
}

/// The search for each piece may have looked `lookahead_bytes` past its end.
fn collect<'a>(pieces: impl Iterator<Item = &'a str>, lookahead_bytes: usize, budget: &mut Budget) -> Result<Value> {
    let mut items = Vec::new();
    let mut bytes = 0;
    for piece in pieces {
        let piece_bytes = size_of::<Value>() + piece.len();
        budget.spend_bytes(piece_bytes + lookahead_bytes)?;
        bytes += piece_bytes;
        if items.len() == items.capacity() {
            Value::check_size(bytes)?;
        }
        items.push(piece.into());
    }
    Ok(Value::List(items.into()))
}
