//! Arrays and maps that ask the budget before they grow, and their sizes.

use std::hash::Hash;

use foldhash::HashMap;
use retegraph_storage::Result;

use crate::budget::Budget;

/// A smaller allocation can wait for the budget's next check.
const ADMITTED_FROM_BYTES: usize = 1 << 20;

fn admit(bytes: usize, budget: &mut Budget) -> Result<()> {
    if bytes >= ADMITTED_FROM_BYTES { budget.admit(bytes) } else { Ok(()) }
}

/// Gives an array at least `len` items. Its room grows by a quarter, since that counts as the view's memory.
#[inline]
pub fn grow<T: Clone>(items: &mut Vec<T>, len: usize, filler: T, budget: &mut Budget) -> Result<()> {
    if len > items.capacity() {
        let room = len.max(items.capacity() / 4 * 5 + 8);
        admit(room * size_of::<T>(), budget)?;
        items.reserve_exact(room - items.len());
    }
    items.resize(len.max(items.len()), filler);
    Ok(())
}

#[inline]
pub fn make_room_for_one<K: Hash + Eq, V>(map: &mut HashMap<K, V>, budget: &mut Budget) -> Result<()> {
    if map.len() == map.capacity() {
        admit(2 * map_bytes(map), budget)?;
        map.reserve(1);
    }
    Ok(())
}

pub fn vec_bytes<T>(items: &Vec<T>) -> usize {
    items.capacity() * size_of::<T>()
}

/// A table has a power of two of buckets, with a byte of control for each.
pub fn map_bytes<K, V>(map: &HashMap<K, V>) -> usize {
    if map.capacity() == 0 { 0 } else { map.capacity().next_power_of_two() * (1 + size_of::<(K, V)>()) }
}
