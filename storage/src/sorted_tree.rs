//! A copy-on-write B+tree whose pages hold their entries inline.
//!
//! An entry is a fixed number of items, such as the values of a row. A general-purpose persistent map would give
//! each its own allocation and reference count. Then every comparison on the way down, and every entry of a copied
//! page, is a cache miss, and a write to a large view costs three times as much. The order is the caller's: each
//! call says how entries compare to the one it means.

use std::cmp::Ordering;

use smallvec::SmallVec;
use triomphe::Arc;

use crate::preload::preload;

const LEAF_BYTES: usize = 1024;
const MIN_LEAF_ENTRIES: usize = 8;
/// Small, since copying a page counts a reference to each child.
const MAX_CHILDREN: usize = 16;

/// Cloning is O(1).
#[derive(Clone, Debug)]
pub struct SortedTree<T> {
    root: Option<Arc<Page<T>>>,
    /// Items for each entry.
    width: usize,
    len: usize,
}

/// A leaf has no children, and its items are its entries. Otherwise there is an entry between each two children,
/// which is above all of the left one and at most the first of the right one.
#[derive(Clone, Debug)]
struct Page<T> {
    items: Vec<T>,
    children: Vec<Arc<Page<T>>>,
}

/// A new right neighbour of a page, and the entry between them.
type Split<T> = (Vec<T>, Arc<Page<T>>);

impl<T> Default for SortedTree<T> {
    fn default() -> Self {
        Self::with_width(1)
    }
}

impl<T> SortedTree<T> {
    pub fn with_width(width: usize) -> Self {
        Self { root: None, width, len: 0 }
    }

    pub fn width(&self) -> usize {
        self.width
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn item_bytes(&self) -> usize {
        self.len * self.width * size_of::<T>()
    }

    /// True only if neither was written since they were one.
    pub fn is_same(&self, other: &Self) -> bool {
        self.root.as_ref().map(Arc::as_ptr) == other.root.as_ref().map(Arc::as_ptr)
    }

    /// The entries from the first for which `is_before` is false.
    #[inline]
    pub fn entries_from(&self, is_before: impl Fn(&[T]) -> bool) -> Entries<'_, T> {
        let mut entries = Entries { leaf: &[], width: self.width, above: SmallVec::new() };
        self.root.iter().for_each(|root| entries.descend(root, &is_before));
        entries
    }

    pub fn entries(&self) -> Entries<'_, T> {
        self.entries_from(|_| false)
    }

    /// As [`Self::entries_from`], but only as far as one leaf has them. It may give none although there are some.
    #[inline]
    pub fn leaf_from(&self, is_before: impl Fn(&[T]) -> bool) -> &[T] {
        let Some(mut page) = self.root.as_deref() else { return &[] };
        loop {
            let position = page.position(self.width, &is_before);
            match page.children.get(position) {
                Some(child) => page = child,
                None => return &page.items[position * self.width..],
            }
        }
    }

    /// Calls `visit` with the items of each leaf in order, until that returns false.
    pub fn visit_leaves(&self, visit: &mut impl FnMut(&[T]) -> bool) {
        fn visit_below<T>(page: &Page<T>, visit: &mut impl FnMut(&[T]) -> bool) -> bool {
            if page.children.is_empty() {
                visit(&page.items)
            } else {
                page.children.iter().all(|it| visit_below(it, visit))
            }
        }
        self.root.iter().for_each(|root| _ = visit_below(root, visit));
    }

    /// The last `most` entries for which `is_before` is true, last first.
    pub fn entries_before(&self, is_before: impl Fn(&[T]) -> bool, most: usize) -> Vec<&[T]> {
        let mut found = Vec::new();
        self.root.iter().for_each(|root| root.gather_backwards(self.width, &is_before, most, &mut found));
        found
    }
}

impl<T: Clone> SortedTree<T> {
    /// Takes the items of entries that are distinct and in order, and fills each page.
    pub fn from_sorted(width: usize, items: impl IntoIterator<Item = T>) -> Self {
        let leaf_items = width * max_leaf_entries::<T>(width);
        let (mut items, mut len) = (items.into_iter().peekable(), 0);
        // Each page with its first entry.
        let mut level: Vec<Split<T>> = Vec::new();
        while items.peek().is_some() {
            let mut leaf: Vec<T> = items.by_ref().take(leaf_items).collect();
            leaf.shrink_to_fit();
            len += leaf.len() / width;
            level.push((leaf[..width].to_vec(), Arc::new(Page { items: leaf, children: Vec::new() })));
        }
        while level.len() > 1 {
            let parents = level.len().div_ceil(MAX_CHILDREN);
            let mut pages = level.into_iter();
            let parent = |left: usize| {
                let count = pages.len().div_ceil(left);
                let (mut firsts, children): (Vec<_>, Vec<_>) = pages.by_ref().take(count).unzip();
                (firsts.remove(0), Arc::new(Page { items: firsts.concat(), children }))
            };
            level = (1..=parents).rev().map(parent).collect();
        }
        Self { root: level.pop().map(|(_, root)| root), width, len }
    }

    /// Finds the entry that `compare` calls equal. If it is there, `amend` changes it and says whether to keep it.
    /// Otherwise `new` is inserted, unless it is empty.
    pub fn edit(&mut self, compare: impl Fn(&[T]) -> Ordering, new: &[T], amend: impl FnOnce(&mut [T]) -> bool) {
        let root = self.root.get_or_insert_with(|| Arc::new(Page { items: Vec::new(), children: Vec::new() }));
        let mut edit = Edit { width: self.width, compare, new, amend: Some(amend), len: &mut self.len };
        if let Some((items, right)) = edit.apply(writable(root), true) {
            *root = Arc::new(Page { items, children: vec![root.clone(), right] });
        }
        while let [only] = root.children.as_slice() {
            *root = only.clone();
        }
        self.root.take_if(|_| self.len == 0);
    }
}

/// A tree of single items in their own order is a set.
impl<T: Clone + Ord> SortedTree<T> {
    pub fn insert(&mut self, item: T) {
        self.edit(|entry| entry[0].cmp(&item), std::slice::from_ref(&item), |_| true);
    }

    pub fn remove(&mut self, item: &T) {
        self.edit(|entry| entry[0].cmp(item), &[], |_| false);
    }
}

impl<T> Page<T> {
    /// How many entries lie before the first for which `is_before` is false.
    #[inline]
    fn position(&self, width: usize, is_before: impl Fn(&[T]) -> bool) -> usize {
        let (mut low, mut high) = (0, self.items.len() / width);
        while low < high {
            let middle = (low + high) / 2;
            if is_before(&self.items[middle * width..][..width]) { low = middle + 1 } else { high = middle }
        }
        low
    }

    fn gather_backwards<'a>(
        &'a self,
        width: usize,
        is_before: &impl Fn(&[T]) -> bool,
        most: usize,
        found: &mut Vec<&'a [T]>,
    ) {
        let position = self.position(width, is_before);
        if self.children.is_empty() {
            return found.extend(self.items[..position * width].rchunks(width).take(most - found.len()));
        }
        for child in self.children[..=position].iter().rev() {
            if found.len() < most {
                child.gather_backwards(width, is_before, most, found);
            }
        }
    }

    /// Its entries or children, and the most it may have.
    fn load(&self, width: usize) -> (usize, usize) {
        match self.children.len() {
            0 => (self.items.len() / width, max_leaf_entries::<T>(width)),
            children => (children, MAX_CHILDREN),
        }
    }
}

fn max_leaf_entries<T>(width: usize) -> usize {
    (LEAF_BYTES / (width * size_of::<T>())).max(MIN_LEAF_ENTRIES)
}

fn writable<T: Clone>(page: &mut Arc<Page<T>>) -> &mut Page<T> {
    preload(page, |page| page.children.iter().map(Arc::strong_count));
    Arc::make_mut(page)
}

struct Edit<'a, T, C, A> {
    width: usize,
    compare: C,
    new: &'a [T],
    amend: Option<A>,
    len: &'a mut usize,
}

impl<T: Clone, C: Fn(&[T]) -> Ordering, A: FnOnce(&mut [T]) -> bool> Edit<'_, T, C, A> {
    /// `is_last` says that the page is the tree's rightmost on its level.
    fn apply(&mut self, page: &mut Page<T>, is_last: bool) -> Option<Split<T>> {
        let width = self.width;
        let position = page.position(width, |entry| (self.compare)(entry).is_le());
        let at_end = is_last && position * width == page.items.len();
        if page.children.is_empty() {
            self.apply_to_leaf(&mut page.items, position * width);
        } else if let Some((between, right)) = self.apply(writable(&mut page.children[position]), at_end) {
            page.items.splice(position * width..position * width, between);
            page.children.insert(position + 1, right);
        } else {
            self.merge_if_thin(page, position);
        }
        let (load, most) = page.load(width);
        // Appending leaves full pages behind, so that sorted loads take the least room.
        (load > most).then(|| split(page, width, if at_end && page.children.is_empty() { most } else { load / 2 }))
    }

    /// `end` is the item after the entry, or where it would go.
    fn apply_to_leaf(&mut self, items: &mut Vec<T>, end: usize) {
        let found = end
            .checked_sub(self.width)
            .map(|start| start..end)
            .filter(|entry| (self.compare)(&items[entry.clone()]).is_eq());
        if let Some(entry) = found {
            if self.amend.take().is_some_and(|amend| !amend(&mut items[entry.clone()])) {
                items.drain(entry);
                *self.len -= 1;
            }
        } else if !self.new.is_empty() {
            if items.len() == items.capacity() {
                items.reserve_exact(self.width * (1 + items.len() / self.width / 4));
            }
            items.extend_from_slice(self.new);
            items[end..].rotate_right(self.width);
            *self.len += 1;
        }
    }

    fn merge_if_thin(&self, page: &mut Page<T>, position: usize) {
        let (width, (load, most)) = (self.width, page.children[position].load(self.width));
        let is_last = position + 1 == page.children.len();
        // The last leaf is thin by design while entries are appended.
        if load > if is_last && page.children[position].children.is_empty() { 0 } else { most / 4 }
            || page.children.len() == 1
        {
            return;
        }
        let left = position.min(page.children.len() - 2);
        let (right, between) =
            (page.children.remove(left + 1), page.items.drain(left * width..(left + 1) * width).collect::<Vec<_>>());
        let merged = Arc::make_mut(&mut page.children[left]);
        merged
            .items
            .extend(between.into_iter().filter(|_| !right.children.is_empty()).chain(right.items.iter().cloned()));
        merged.children.extend_from_slice(&right.children);
        if let (load, most) = merged.load(width)
            && load > most
        {
            let (between, right) = split(merged, width, load / 2);
            page.items.splice(left * width..left * width, between);
            page.children.insert(left + 1, right);
        }
    }
}

/// Leaves `kept` entries or children in the page.
fn split<T: Clone>(page: &mut Page<T>, width: usize, kept: usize) -> Split<T> {
    let items = page.items.split_off(kept * width);
    let (between, children) = match page.children.is_empty() {
        true => (items[..width].to_vec(), Vec::new()),
        false => (page.items.split_off((kept - 1) * width), page.children.split_off(kept)),
    };
    page.items.shrink_to_fit();
    (between, Arc::new(Page { items, children }))
}

pub struct Entries<'a, T> {
    /// What is left of the current leaf.
    leaf: &'a [T],
    width: usize,
    /// On each level, the pages to the right of the way down.
    above: SmallVec<[&'a [Arc<Page<T>>]; 8]>,
}

impl<'a, T> Entries<'a, T> {
    #[inline]
    fn descend(&mut self, mut page: &'a Page<T>, is_before: &impl Fn(&[T]) -> bool) {
        loop {
            let position = page.position(self.width, is_before);
            let Some(child) = page.children.get(position) else {
                return self.leaf = &page.items[position * self.width..];
            };
            self.above.push(&page.children[position + 1..]);
            page = child;
        }
    }

    /// The next entry, without moving past it.
    #[inline]
    pub fn peek(&mut self) -> Option<&'a [T]> {
        while self.leaf.is_empty() {
            if let Some((next, rest)) = self.above.pop()?.split_first() {
                self.above.push(rest);
                self.descend(next, &|_| false);
            }
        }
        Some(&self.leaf[..self.width])
    }

    /// Moves both past the leaves that the two trees share.
    pub fn skip_shared(&mut self, other: &mut Self) {
        while self.peek().is_some() && other.peek().is_some() && std::ptr::eq(self.leaf, other.leaf) {
            (self.leaf, other.leaf) = (&[], &[]);
        }
    }
}

impl<'a, T> Iterator for Entries<'a, T> {
    type Item = &'a [T];

    #[inline]
    fn next(&mut self) -> Option<&'a [T]> {
        self.peek().inspect(|_| self.leaf = &self.leaf[self.width..])
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    fn pages<T>(page: &Page<T>) -> usize {
        1 + page.children.iter().map(|child| pages(child)).sum::<usize>()
    }

    #[test]
    fn it_agrees_with_a_plain_map_and_leaves_snapshots_alone() {
        let mut random = fastrand::Rng::with_seed(4);
        let (mut tree, mut model) = (SortedTree::<[u64; 8]>::with_width(2), BTreeMap::new());
        let pairs = |entries: Entries<[u64; 8]>| entries.map(|entry| (entry[0][0], entry[1][0])).collect::<Vec<_>>();
        for round in 0..60u64 {
            if round % 7 == 6 {
                tree = SortedTree::from_sorted(2, tree.entries().flatten().copied());
            }
            let (snapshot, before) = (tree.clone(), pairs(tree.entries()));
            let adding = round % 20 < 8;
            for step in 0..1000 {
                let key = [random.u64(..4000), (round * 1000 + step) % 4000, 3999 - (round * 1000 + step) % 4000]
                    [round as usize / 20];
                let new = [[key; 8], [round; 8]];
                tree.edit(
                    |entry| entry[0][0].cmp(&key),
                    if adding { &new } else { &[] },
                    |entry| (entry[1] = new[1], adding).1,
                );
                _ = if adding { model.insert(key, round) } else { model.remove(&key) };
            }
            let from = random.u64(..4000);
            assert!(
                pairs(tree.entries_from(|entry| entry[0][0] < from))
                    .into_iter()
                    .eq(model.range(from..).map(|(k, v)| (*k, *v)))
            );
            let earlier = tree.entries_before(|entry| entry[0][0] < from, 300).into_iter().map(|entry| &entry[0][0]);
            assert!(earlier.eq(model.range(..from).rev().take(300).map(|(key, _)| key)));
            assert_eq!((tree.len(), pairs(snapshot.entries())), (model.len(), before), "round {round}");
            assert!(tree.root.as_deref().map_or(0, pages) <= 8 + model.len() / 2, "round {round} left thin pages");
        }
    }
}
