//! A multiset of rows in a given order: a copy-on-write B+tree of packed pages.
//!
//! A stored row has its count as a further column, and goes when that reaches zero. Each page has a layout of its own.
//! A write copies the pages on its way that a clone shares, so two states differ only in pages that are not the same.

use std::cmp::Ordering;

use retegraph_storage::Value;
use smallvec::SmallVec;
use triomphe::Arc;

use super::{Packed, RowBuf, RowOrder, allocated_bytes};
use crate::plan::gra::SortKey;

const LEAF_BYTES: usize = 1024;
const MIN_LEAF_ROWS: usize = 8;
const MAX_LEAF_ROWS: usize = 128;
/// Small, since copying a page counts a reference to each child.
const MAX_CHILDREN: usize = 16;

/// Cloning is O(1).
#[derive(Clone, Debug, Default)]
pub struct RowTree {
    root: Option<Arc<Page>>,
    order: RowOrder,
    /// Without the count.
    width: usize,
    len: usize,
    bytes: usize,
}

/// A leaf has no children. Otherwise there is a row between each two children, which is above all of the left one and
/// at most the first of the right one.
#[derive(Clone, Debug)]
struct Page {
    rows: Packed,
    children: Vec<Arc<Page>>,
}

/// A page, and the row that parts it from its left neighbour.
type Bounded = (RowBuf, Arc<Page>);

/// A stored row. Its columns are unpacked as they are asked for.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    page: &'a Packed,
    index: usize,
}

impl Entry<'_> {
    #[inline]
    pub fn get(self, column: usize) -> Value {
        self.page.get(self.index, column)
    }

    #[inline]
    pub fn int(self, column: usize) -> i64 {
        self.page.int(self.index, column)
    }

    #[inline]
    pub fn count(self) -> i64 {
        self.int(self.page.width() - 1)
    }

    /// Its first so many columns.
    #[inline]
    pub fn columns(self, width: usize) -> RowBuf {
        let mut row = RowBuf::with_capacity(width);
        self.page.read(self.index, 0..width, &mut row);
        row
    }

    #[inline]
    pub fn row(self) -> RowBuf {
        self.columns(self.page.width() - 1)
    }

    /// [`Value::order`] of a column and a value.
    #[inline]
    pub fn order(self, column: usize, value: &Value) -> Ordering {
        self.page.compare(self.index, column, value, Value::order)
    }
}

impl RowTree {
    pub fn new(width: usize, order: RowOrder) -> Self {
        Self { width, order, ..Self::default() }
    }

    pub fn width(&self) -> usize {
        self.width
    }

    pub fn order(&self) -> &RowOrder {
        &self.order
    }

    /// Distinct rows.
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// True only if neither was written since they were one.
    pub fn is_same(&self, other: &Self) -> bool {
        self.root.as_ref().map(Arc::as_ptr) == other.root.as_ref().map(Arc::as_ptr)
    }

    /// Where one of its entries stands in relation to a row.
    #[inline]
    pub fn rank(&self, entry: Entry, row: &[Value]) -> Ordering {
        entry.page.rank(entry.index, &self.order, row)
    }

    pub fn count(&self, row: &[Value]) -> i64 {
        let found = self.entries_from(|entry| self.rank(entry, row).is_lt()).next();
        found.filter(|entry| self.rank(*entry, row).is_eq()).map_or(0, Entry::count)
    }

    /// The entries from the first for which `is_before` is false.
    #[inline]
    pub fn entries_from(&self, is_before: impl Fn(Entry) -> bool) -> Entries<'_> {
        let mut entries = Entries { leaf: None, index: 0, above: SmallVec::new() };
        let mut next = self.root.as_ref();
        while let Some(page) = next {
            let position = page.position(&is_before);
            next = page.children.get(position);
            match next {
                Some(_) => entries.above.push(&page.children[position + 1..]),
                None => (entries.leaf, entries.index) = (Some(&page.rows), position),
            }
        }
        entries
    }

    pub fn entries(&self) -> Entries<'_> {
        Entries { leaf: None, index: 0, above: [self.root.as_slice()].into_iter().collect() }
    }

    /// Calls `visit` with the entries for which `is_before` is true, last first, until that returns false.
    pub fn visit_backwards<'a>(&'a self, is_before: impl Fn(Entry) -> bool, mut visit: impl FnMut(Entry<'a>) -> bool) {
        self.root.iter().for_each(|root| _ = root.visit_backwards(&is_before, &mut visit));
    }

    pub fn add(&mut self, row: &[Value], diff: i64) {
        debug_assert_eq!(row.len(), self.width);
        if diff == 0 {
            return;
        }
        let mut edit = Edit { order: &self.order, row, diff, len: &mut self.len, bytes: &mut self.bytes };
        let root = self.root.get_or_insert_with(|| edit.counted(Page::leaf(Packed::new(row.len() + 1))));
        if let Some(right) = edit.apply(root, true) {
            *root = edit.counted(Page::above(root.clone(), [right]));
        }
        while let [only] = root.children.as_slice() {
            self.bytes -= root.bytes();
            *root = only.clone();
        }
        if self.len == 0 {
            (self.root, self.bytes) = (None, 0);
        }
    }

    /// Calls `changed` with each row whose count differs from that in an earlier state, and by how much.
    pub fn changes_since(&self, earlier: &Self, mut changed: impl FnMut(&[Value], i64)) {
        let (mut old, mut new) = (earlier.entries(), self.entries());
        loop {
            old.skip_shared(&mut new);
            let side = match (old.peek(), new.peek()) {
                (None, None) => return,
                (Some(old), Some(new)) if old.page.is_copy(old.index, new.page, new.index) => Ordering::Equal,
                (Some(old), Some(new)) => self.rank(old, &new.row()),
                (old, _) => old.map_or(Ordering::Greater, |_| Ordering::Less),
            };
            let before = side.is_le().then(|| old.next()).flatten();
            let after = side.is_ge().then(|| new.next()).flatten();
            let diff = after.map_or(0, Entry::count) - before.map_or(0, Entry::count);
            after.or(before).filter(|_| diff != 0).inspect(|entry| changed(&entry.row(), diff));
        }
    }
}

fn max_leaf_rows(rows: &Packed) -> usize {
    (LEAF_BYTES / rows.stride().max(1)).clamp(MIN_LEAF_ROWS, MAX_LEAF_ROWS)
}

impl Page {
    fn leaf(rows: Packed) -> Self {
        Self { rows, children: Vec::new() }
    }

    fn above(first: Arc<Self>, others: impl IntoIterator<Item = Bounded>) -> Self {
        let mut page = Self { rows: Packed::new(first.rows.width()), children: vec![first] };
        for (between, child) in others {
            page.rows.push(&between, &[]);
            page.children.push(child);
        }
        page
    }

    fn is_leaf(&self) -> bool {
        self.children.is_empty()
    }

    fn row(&self, index: usize) -> RowBuf {
        Entry { page: &self.rows, index }.row()
    }

    /// Without its children. The rows between those share their long values with the leaves.
    #[inline]
    fn bytes(&self) -> usize {
        let rest = match self.is_leaf() {
            true => self.rows.bytes(),
            false => self.rows.own_bytes() + self.children.capacity() * size_of::<usize>(),
        };
        allocated_bytes(size_of::<usize>() + size_of::<Self>()) + rest
    }

    /// Its rows or children, and the most it may have.
    fn load(&self) -> (usize, usize) {
        if self.is_leaf() { (self.rows.len(), max_leaf_rows(&self.rows)) } else { (self.children.len(), MAX_CHILDREN) }
    }

    /// How many rows lie before the first for which `is_before` is false.
    #[inline]
    fn position(&self, is_before: impl Fn(Entry) -> bool) -> usize {
        self.rows.preload();
        let (mut low, mut high) = (0, self.rows.len());
        while low < high {
            let middle = (low + high) / 2;
            if is_before(Entry { page: &self.rows, index: middle }) { low = middle + 1 } else { high = middle }
        }
        low
    }

    /// Returns whether to go on.
    fn visit_backwards<'a>(
        &'a self,
        is_before: &impl Fn(Entry) -> bool,
        visit: &mut impl FnMut(Entry<'a>) -> bool,
    ) -> bool {
        let position = self.position(is_before);
        match self.is_leaf() {
            true => (0..position).rev().all(|index| visit(Entry { page: &self.rows, index })),
            false => self.children[..=position].iter().rev().all(|child| child.visit_backwards(is_before, visit)),
        }
    }

    /// Leaves `kept` rows or children in the page.
    fn split(&mut self, kept: usize) -> (RowBuf, Self) {
        if self.is_leaf() {
            return (self.row(kept), Self::leaf(self.rows.split_off(kept)));
        }
        let right = Self { rows: self.rows.split_off(kept), children: self.children.split_off(kept) };
        let between = self.row(kept - 1);
        self.rows.remove(kept - 1);
        (between, right)
    }

    /// Puts a new page to the right of the child at `position`.
    fn adopt(&mut self, position: usize, (between, child): Bounded) {
        self.rows.insert(position, &between, &[]);
        self.children.insert(position + 1, child);
    }
}

struct Edit<'a> {
    order: &'a [SortKey],
    row: &'a [Value],
    diff: i64,
    len: &'a mut usize,
    bytes: &'a mut usize,
}

impl Edit<'_> {
    fn counted(&mut self, page: Page) -> Arc<Page> {
        *self.bytes += page.bytes();
        Arc::new(page)
    }

    /// Changes a page, and keeps the tree's size right.
    #[inline]
    fn change<R>(&mut self, page: &mut Arc<Page>, work: impl FnOnce(&mut Self, &mut Page) -> R) -> R {
        *self.bytes -= page.bytes();
        if !page.is_unique() {
            // The copy counts a reference to each child, and would wait for those misses one after another.
            std::hint::black_box(page.children.iter().map(Arc::strong_count).sum::<usize>());
        }
        let page = Arc::make_mut(page);
        let result = work(self, page);
        *self.bytes += page.bytes();
        result
    }

    /// `is_last` says that the page is the rightmost on its level. Returns a new right neighbour, if it was split.
    fn apply(&mut self, page: &mut Arc<Page>, is_last: bool) -> Option<Bounded> {
        self.change(page, |edit, page| {
            let position = page.position(|entry| entry.page.rank(entry.index, edit.order, edit.row).is_le());
            let at_end = is_last && position == page.rows.len();
            let len_before = *edit.len;
            if page.is_leaf() {
                edit.apply_to_leaf(&mut page.rows, position);
            } else if let Some(right) = edit.apply(&mut page.children[position], at_end) {
                page.adopt(position, right);
            } else if *edit.len < len_before {
                edit.merge_if_thin(page, position);
            }
            let (load, most) = page.load();
            // Appending leaves full pages behind, so that sorted loads take the least room.
            (load > most).then(|| edit.split(page, if at_end && page.is_leaf() { load - 1 } else { load / 2 }))
        })
    }

    fn split(&mut self, page: &mut Page, kept: usize) -> Bounded {
        let (between, right) = page.split(kept);
        (between, self.counted(right))
    }

    /// `end` is the row after ours, or where ours would go.
    #[inline]
    fn apply_to_leaf(&mut self, rows: &mut Packed, end: usize) {
        let Some(index) = end.checked_sub(1).filter(|index| rows.starts_with(*index, self.row)) else {
            rows.insert(end, self.row, &[self.diff.into()]);
            return *self.len += 1;
        };
        match rows.int(index, self.row.len()) + self.diff {
            0 => {
                rows.remove(index);
                *self.len -= 1;
            }
            count => rows.set(index, self.row.len(), &count.into()),
        }
    }

    fn merge_if_thin(&mut self, page: &mut Page, position: usize) {
        let (load, most) = page.children[position].load();
        // The last leaf is thin by design while rows are appended.
        let may_be_thin = position + 1 == page.children.len() && page.children[position].is_leaf();
        if load > if may_be_thin { 0 } else { most / 4 } || page.children.len() == 1 {
            return;
        }
        let left = position.min(page.children.len() - 2);
        let (between, right) = (page.row(left), page.children.remove(left + 1));
        page.rows.remove(left);
        *self.bytes -= right.bytes();
        let surplus = self.change(&mut page.children[left], |edit, merged| {
            if !right.is_leaf() {
                merged.rows.push(&between, &[]);
            }
            merged.rows.append(&right.rows);
            merged.children.extend_from_slice(&right.children);
            let (load, most) = merged.load();
            (load > most).then(|| edit.split(merged, load / 2))
        });
        surplus.into_iter().for_each(|right| page.adopt(left, right));
    }
}

pub struct Entries<'a> {
    leaf: Option<&'a Packed>,
    /// The next row of the leaf.
    index: usize,
    /// On each level, the pages to the right of the way down.
    above: SmallVec<[&'a [Arc<Page>]; 8]>,
}

impl<'a> Entries<'a> {
    #[inline]
    fn in_leaf(&self) -> Option<Entry<'a>> {
        self.leaf.filter(|leaf| self.index < leaf.len()).map(|page| Entry { page, index: self.index })
    }

    /// The page, of any level, that follows the leaf.
    fn next_page(&mut self) -> Option<&'a Page> {
        while self.above.last()?.is_empty() {
            self.above.pop();
        }
        self.above.last().map(|pages| &*pages[0])
    }

    fn pass_page(&mut self) {
        self.above.last_mut().into_iter().for_each(|pages| *pages = &pages[1..]);
    }

    fn enter(&mut self, page: &'a Page) {
        self.pass_page();
        match page.is_leaf() {
            true => (self.leaf, self.index) = (Some(&page.rows), 0),
            false => self.above.push(&page.children),
        }
    }

    #[inline]
    fn peek(&mut self) -> Option<Entry<'a>> {
        while self.in_leaf().is_none() {
            let page = self.next_page()?;
            self.enter(page);
        }
        self.in_leaf()
    }

    /// Moves both past the pages that the two trees share.
    fn skip_shared(&mut self, other: &mut Self) {
        loop {
            while self.in_leaf().is_none() && other.in_leaf().is_none() {
                let (Some(own), Some(others)) = (self.next_page(), other.next_page()) else { return };
                if std::ptr::eq(own, others) {
                    self.pass_page();
                    other.pass_page();
                } else {
                    self.enter(own);
                    other.enter(others);
                }
            }
            match (self.peek(), other.peek()) {
                (Some(own), Some(others)) if std::ptr::eq(own.page, others.page) && own.index == others.index => {
                    (self.leaf, other.leaf) = (None, None)
                }
                _ => return,
            }
        }
    }
}

impl<'a> Iterator for Entries<'a> {
    type Item = Entry<'a>;

    #[inline]
    fn next(&mut self) -> Option<Entry<'a>> {
        self.peek().inspect(|_| self.index += 1)
    }
}

/// Builds a tree with full pages, from rows that are distinct and in order.
pub struct TreeWriter {
    full: Vec<Packed>,
    last: Packed,
}

impl TreeWriter {
    pub fn new(width: usize) -> Self {
        Self { full: Vec::new(), last: Packed::new(width + 1) }
    }

    #[inline]
    pub fn push(&mut self, row: &[Value], count: i64) {
        let len = self.last.len();
        if len >= MAX_LEAF_ROWS || (len >= MIN_LEAF_ROWS && (len + 2) * self.last.stride() > LEAF_BYTES) {
            let next = self.last.successor();
            self.full.push(std::mem::replace(&mut self.last, next));
        }
        self.last.push(row, &[count.into()]);
    }

    pub(super) fn into_leaves(mut self) -> Vec<Packed> {
        self.full.extend(Some(self.last).filter(|last| !last.is_empty()));
        self.full
    }

    pub fn finish(self, order: RowOrder) -> RowTree {
        let mut tree = RowTree::new(self.last.width() - 1, order);
        let mut level: Vec<Bounded> = Vec::new();
        for leaf in self.into_leaves().into_iter().map(Page::leaf) {
            tree.len += leaf.rows.len();
            tree.bytes += leaf.bytes();
            level.push((leaf.row(0), Arc::new(leaf)));
        }
        while level.len() > 1 {
            let parents = level.len().div_ceil(MAX_CHILDREN);
            let mut pages = std::mem::take(&mut level).into_iter();
            for left in (1..=parents).rev() {
                let children = pages.len().div_ceil(left);
                let (first_row, first) = pages.next().expect("there are fewer parents than pages");
                let parent = Page::above(first, pages.by_ref().take(children - 1));
                tree.bytes += parent.bytes();
                level.push((first_row, Arc::new(parent)));
            }
        }
        tree.root = level.pop().map(|(_, root)| root);
        tree
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::rows::rank;
    use crate::rows::samples::Samples;

    type Model = BTreeMap<Vec<Value>, i64>;

    fn listed<'a>(entries: impl Iterator<Item = Entry<'a>>) -> Vec<(Vec<Value>, i64)> {
        entries.map(|entry| (entry.row().to_vec(), entry.count())).collect()
    }

    fn bytes(page: &Page) -> usize {
        page.bytes() + page.children.iter().map(|child| bytes(child)).sum::<usize>()
    }

    fn add(model: &mut Model, row: &[Value], diff: i64) {
        *model.entry(row.to_vec()).or_default() += diff;
        if model[row] == 0 {
            model.remove(row);
        }
    }

    #[test]
    fn a_tree_agrees_with_a_plain_map_and_leaves_snapshots_alone() {
        for seed in 0..40 {
            let mut samples = Samples::new(seed);
            let order = samples.order();
            let (mut tree, mut model) = (RowTree::new(samples.width(), order.clone()), Model::new());
            for round in 0..14 {
                if round % 5 == 4 {
                    let mut writer = TreeWriter::new(tree.width());
                    tree.entries().for_each(|entry| writer.push(&entry.row(), entry.count()));
                    tree = writer.finish(order.clone());
                }
                let (snapshot, before, mut replayed) = (tree.clone(), listed(tree.entries()), model.clone());
                let changes: Vec<_> = match round {
                    0..3 | 7 => (0..1200).map(|_| (samples.row(), 1 << samples.random.u32(..9))).collect(),
                    3 | 5 => vec![(samples.row(), 1)],
                    _ => before
                        .iter()
                        .filter(|_| samples.random.u8(..13) < round)
                        .map(|(row, count)| (row.clone(), -count))
                        .collect(),
                };
                for (row, diff) in changes {
                    tree.add(&row, diff);
                    add(&mut model, &row, diff);
                }
                let mut expected: Vec<_> = model.clone().into_iter().collect();
                expected.sort_by(|a, b| rank(&order, &a.0, &b.0));
                assert_eq!((tree.len(), listed(tree.entries())), (expected.len(), expected.clone()), "seed {seed}");
                assert_eq!(listed(snapshot.entries()), before, "seed {seed}");
                assert_eq!(tree.bytes(), tree.root.as_deref().map_or(0, bytes), "seed {seed}");

                tree.changes_since(&snapshot, |row, diff| add(&mut replayed, row, diff));
                assert_eq!(replayed, model, "seed {seed}");

                let row = samples.row();
                let (earlier, later) =
                    expected.split_at(expected.partition_point(|at| rank(&order, &at.0, &row).is_lt()));
                let is_before = |entry: Entry| tree.rank(entry, &row).is_lt();
                let mut backwards = Vec::new();
                tree.visit_backwards(is_before, |entry| (backwards.push(entry), true).1);
                assert_eq!(listed(backwards.into_iter().rev()), earlier, "seed {seed}");
                assert_eq!(listed(tree.entries_from(is_before)), later, "seed {seed}");
                assert_eq!(tree.count(&row), model.get(&row).copied().unwrap_or(0), "seed {seed}");
            }
            assert_eq!((tree.len(), tree.bytes()), (0, 0), "seed {seed}");
        }
    }
}
