//! JSON paths, as far as `$.key`, `['key']`, `[0]`, `[-1]`, `*` and `..` go.

use retegraph_storage::{Result, Value};

use super::{Items, unsupported};
use crate::budget::Budget;

#[derive(Clone, Copy)]
enum Step<'a> {
    Key(&'a str),
    Position(i64),
    Children,
    /// The value, and all within it.
    Descendants,
}

/// One value or null, or a list of all that fit if the path has a `*` or `..`.
pub fn select(root: Value, path: &str, budget: &mut Budget) -> Result<Value> {
    // A path without a `$` is read as if it followed `$.`.
    let whole = if path.is_empty() || path.starts_with(['$', '[']) { path.into() } else { format!(".{path}") };
    let (mut rest, mut found, mut is_single) = (whole.strip_prefix('$').unwrap_or(&whole), vec![root], true);
    while !rest.is_empty() {
        let step;
        (step, rest) = next_step(rest).ok_or_else(|| unsupported("JSON path", path))?;
        is_single &= matches!(step, Step::Key(_) | Step::Position(_));
        let mut next = Items::default();
        budget.spend(1)?;
        found.iter().try_for_each(|value| step.take(value, &mut next, budget))?;
        found = next.items;
    }
    Ok(if is_single { found.pop().into() } else { found.into() })
}

fn next_step(path: &str) -> Option<(Step<'_>, &str)> {
    if let Some(rest) = path.strip_prefix("..") {
        return Some((Step::Descendants, if rest.starts_with('[') { rest } else { &path[1..] }));
    }
    if let Some(rest) = path.strip_prefix('.') {
        return match rest.split_at(rest.find(['.', '[']).unwrap_or(rest.len())) {
            ("*", rest) => Some((Step::Children, rest)),
            ("", rest) if rest.starts_with('[') => next_step(rest),
            (key, rest) => (!key.is_empty() && !key.ends_with(')')).then_some((Step::Key(key), rest)),
        };
    }
    let (inside, rest) = path.strip_prefix('[')?.split_once(']')?;
    let quoted = |quote: char| inside.strip_prefix(quote)?.strip_suffix(quote).filter(|key| !key.contains(quote));
    let step = match quoted('\'').or_else(|| quoted('"')) {
        Some(key) => Step::Key(key),
        None if inside == "*" => Step::Children,
        None => Step::Position(inside.parse().ok()?),
    };
    Some((step, rest))
}

impl Step<'_> {
    fn take(self, value: &Value, found: &mut Items, budget: &mut Budget) -> Result<()> {
        budget.spend(1)?;
        let one = match (self, value) {
            (Self::Key(key), Value::Map(map)) => map.get(key),
            (Self::Position(at), Value::List(list)) => {
                usize::try_from(if at < 0 { at + list.len() as i64 } else { at }).ok().and_then(|at| list.get(at))
            }
            (Self::Children, _) => return children(value).try_for_each(|child| found.push(child.clone(), budget)),
            (Self::Descendants, _) => {
                found.push(value.clone(), budget)?;
                return children(value).try_for_each(|child| self.take(child, found, budget));
            }
            _ => None,
        };
        one.map_or(Ok(()), |one| found.push(one.clone(), budget))
    }
}

fn children(value: &Value) -> impl Iterator<Item = &Value> {
    let entries = if let Value::Map(map) = value { &map[..] } else { &[] };
    value.as_list().unwrap_or_default().iter().chain(entries.iter().map(|entry| &entry.1))
}
