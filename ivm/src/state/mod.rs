//! What operators keep their state in. Rows are stored in packed pages, so none has an allocation of its own.
//!
//! | structure | holds | finds a row by |
//! | --- | --- | --- |
//! | [`RowMap`] | one row for each key | its hash |
//! | [`Beside`] | what does not fit a row, for the rows of a map that need it | their slot |
//! | [`Bags`] | many sorted multisets of rows | a tag, and then their order |
//! | [`Pages`] | items of a fixed size | their number |
//!
//! Each grows and shrinks a page at a time, and knows its size in O(1).

mod bags;
mod beside;
mod index;
mod pages;
mod row_map;

use std::hash::Hash;

use foldhash::HashMap;
use retegraph_storage::SortedTree;

pub use bags::Bags;
pub use beside::Beside;
pub use pages::Pages;
pub use row_map::RowMap;

/// Gives back the room of a map that has lost most of its entries. Walking it would otherwise stay slow too.
pub fn shrink<K: Hash + Eq, V>(map: &mut HashMap<K, V>) {
    if map.capacity() > 64 && map.len() < map.capacity() / 8 {
        map.shrink_to(2 * map.len());
    }
}

/// A table has a power of two of buckets, with a byte of control for each.
pub fn map_bytes<K, V>(map: &HashMap<K, V>) -> usize {
    if map.capacity() == 0 { 0 } else { map.capacity().next_power_of_two() * (1 + size_of::<(K, V)>()) }
}

/// With the headers of its pages, and the room that they have on average.
pub fn tree_bytes<T>(tree: &SortedTree<T>) -> usize {
    tree.item_bytes() / 3 * 4
}
