//! Finds the name that a misspelt one was meant to be.

use retegraph_storage::Quoted;

/// Comparing two names takes time by the product of their lengths.
const LONGEST_NAME_BYTES: usize = 128;

/// What to add to an error about `name`, if a known name is a few slips away. Case does not count.
pub fn suggestion(name: &str, known: impl IntoIterator<Item: AsRef<str>>) -> Option<String> {
    if name.len() > LONGEST_NAME_BYTES {
        return None;
    }
    let (typed, most_slips) = (name.to_lowercase(), (name.chars().count() / 4).clamp(1, 3));
    let near = known.into_iter().filter_map(|known| {
        let known = known.as_ref();
        let may_be_near = known != name && known.len().abs_diff(name.len()) <= 4 * most_slips;
        let slips = may_be_near.then(|| strsim::osa_distance(&typed, &known.to_lowercase()))?;
        (slips <= most_slips).then(|| (slips, known.to_owned()))
    });
    let (_, nearest) = near.min()?;
    let parts: Vec<String> = nearest.split('.').map(|part| Quoted(part).to_string()).collect();
    let spelt = if parts.join(".") == nearest { nearest } else { Quoted(&nearest).to_string() };
    Some(format!(". Did you mean {spelt}?"))
}
