//! `x IN list` for a long list that is asked again and again, such as a parameter of many ids.

use foldhash::HashSet;
use retegraph_storage::{List, Value};

const MIN_HASHED_ITEMS: usize = 32;
const LISTS_REMEMBERED: usize = 4;
/// A hash table may be only half full.
const HASHED_ITEM_BYTES: usize = 2 * size_of::<Value>();

/// The long lists seen last. A list is hashed when it comes a second time.
#[derive(Default)]
pub struct HashedLists(Vec<(List, Option<HashSet<Value>>)>);

fn is_nested(value: &Value) -> bool {
    matches!(value, Value::List(_) | Value::Map(_))
}

impl HashedLists {
    /// The answer, if it can be given without a pass over the list.
    pub fn contains(&mut self, item: &Value, list: &Value) -> Option<Value> {
        let Value::List(list) = list else { return None };
        // Lists and maps can be unknown to each other through a null inside.
        if list.len() < MIN_HASHED_ITEMS || is_nested(item) || item.is_null() {
            return None;
        }
        let Some((_, items)) = self.0.iter_mut().find(|known| std::ptr::eq(known.0.as_ptr(), list.as_ptr())) else {
            self.0.truncate(LISTS_REMEMBERED - 1);
            self.0.push((list.clone(), None));
            return None;
        };
        if items.is_none() && Value::check_size(list.len() * HASHED_ITEM_BYTES).is_err() {
            return None;
        }
        let items =
            items.get_or_insert_with(|| list.iter().filter(|item| !is_nested(item)).map(Value::canonical).collect());
        let found = item.join_key().is_some_and(|key| items.contains(&key));
        Some(if !found && items.contains(&Value::Null) { Value::Null } else { found.into() })
    }
}
