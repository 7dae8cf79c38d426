//! File names that are regular expressions, as in `parts/people-\d+.csv`.

use std::path::{Path, PathBuf};

use retegraph_query::ast::BinaryOp;
use retegraph_query::functions::{Environment, operators};
use retegraph_storage::Value;

/// The files that the last part of `name` matches, in natural order. A name that exists or matches none stays as it is.
pub fn expand(name: &str) -> Vec<PathBuf> {
    let (folder, pattern) = name.split_at(name.rfind('/').map_or(0, |slash| slash + 1));
    let listing = Path::new(".").join(folder).read_dir().ok().filter(|_| !Path::new(name).exists());
    let (pattern, mut environment) = (Value::from(pattern), Environment::new(None));
    // Cypher's `=~` takes Java's syntax, as neo4j-admin does.
    let is_match = |file: &String| {
        let outcome = operators::binary(BinaryOp::Matches, &file.as_str().into(), &pattern, &mut environment);
        matches!(outcome, Ok(Value::Bool(true)))
    };
    let files = listing.into_iter().flatten().flatten().filter(|entry| entry.path().is_file());
    let mut found: Vec<String> =
        files.filter_map(|entry| entry.file_name().into_string().ok()).filter(is_match).collect();
    if found.is_empty() {
        return vec![name.into()];
    }
    found.sort_by_cached_key(|file| (with_aligned_numbers(file), file.clone()));
    found.iter().map(|file| Path::new(folder).join(file)).collect()
}

/// Puts `part9` before `part10`.
fn with_aligned_numbers(name: &str) -> Vec<u8> {
    let runs = name.as_bytes().chunk_by(|a, b| a.is_ascii_digit() && b.is_ascii_digit());
    let zeros = |run: &[u8]| if run[0].is_ascii_digit() { 20_usize.saturating_sub(run.len()) } else { 0 };
    runs.flat_map(|run| std::iter::repeat_n(b'0', zeros(run)).chain(run.iter().copied())).collect()
}
