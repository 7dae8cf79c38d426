//! A copy-on-write array indexed by id: a radix tree whose pages are shared between snapshots.
//!
//! A write copies the few pages on its path, the first time only. A page whose slots are all vacant is freed.

use triomphe::Arc;

const BITS: u32 = 5;
const WIDTH: usize = 1 << BITS;

/// `T::default()` is the vacant slot.
#[derive(Clone, Default)]
pub struct Table<T> {
    root: Page<T>,
    /// The number of id bits that the pages below the root resolve.
    shift: u32,
}

#[derive(Clone, Default)]
enum Page<T> {
    #[default]
    Vacant,
    Leaf(Arc<[T; WIDTH]>),
    Inner(Arc<[Page<T>; WIDTH]>),
}

pub trait Slot: Clone + Default {
    fn is_vacant(&self) -> bool;
}

impl<T: Clone> Slot for Option<T> {
    fn is_vacant(&self) -> bool {
        self.is_none()
    }
}

impl Slot for u64 {
    fn is_vacant(&self) -> bool {
        *self == 0
    }
}

fn digit(id: u32, shift: u32) -> usize {
    (id >> shift) as usize % WIDTH
}

impl<T: Slot> Table<T> {
    fn spans(&self, id: u32) -> bool {
        ((id >> self.shift) as usize) < WIDTH
    }

    fn grow(&mut self) {
        if !matches!(self.root, Page::Vacant) {
            let mut children: [Page<T>; WIDTH] = Default::default();
            children[0] = std::mem::take(&mut self.root);
            self.root = Page::Inner(Arc::new(children));
        }
        self.shift += BITS;
    }

    #[inline]
    pub fn get(&self, id: u32) -> Option<&T> {
        if !self.spans(id) {
            return None;
        }
        let (mut page, mut shift) = (&self.root, self.shift);
        loop {
            match page {
                Page::Inner(children) => (page, shift) = (&children[digit(id, shift)], shift - BITS),
                Page::Leaf(slots) => return Some(&slots[digit(id, 0)]),
                Page::Vacant => return None,
            }
        }
    }

    pub fn update<R>(&mut self, id: u32, change: impl FnOnce(&mut T) -> R) -> R {
        while !self.spans(id) {
            self.grow();
        }
        self.root.update(id, self.shift, change)
    }

    /// The first occupied slot at or after `from`.
    pub fn next(&self, from: u32) -> Option<(u32, &T)> {
        if self.spans(from) { self.root.next(from, self.shift) } else { None }
    }

    /// Calls `found` in ascending order with each id whose slot differs.
    pub fn diff(&self, other: &Self, found: &mut impl FnMut(u32))
    where
        T: PartialEq,
    {
        if self.shift == other.shift {
            return self.root.diff(&other.root, 0, self.shift, found);
        }
        let (low, high) = if self.shift < other.shift { (self, other) } else { (other, self) };
        let mut grown = low.clone();
        grown.grow();
        grown.diff(high, found);
    }
}

impl<T: Slot> Page<T> {
    fn update<R>(&mut self, id: u32, shift: u32, change: impl FnOnce(&mut T) -> R) -> R {
        let position = digit(id, shift);
        let (result, emptied) = match self {
            Self::Vacant => {
                *self = if shift == 0 { Self::Leaf(Arc::default()) } else { Self::Inner(Arc::default()) };
                return self.update(id, shift, change);
            }
            Self::Leaf(slots) => {
                let slots = Arc::make_mut(slots);
                (change(&mut slots[position]), slots[position].is_vacant() && slots.iter().all(T::is_vacant))
            }
            Self::Inner(children) => {
                let children = Arc::make_mut(children);
                let vacant = |page: &Self| matches!(page, Self::Vacant);
                let result = children[position].update(id, shift - BITS, change);
                (result, vacant(&children[position]) && children.iter().all(vacant))
            }
        };
        if emptied {
            *self = Self::Vacant;
        }
        result
    }

    fn next(&self, from: u32, shift: u32) -> Option<(u32, &T)> {
        let first = digit(from, shift);
        let start_of = |position: usize| ((from >> shift) - first as u32 + position as u32) << shift;
        match self {
            Self::Vacant => None,
            Self::Leaf(slots) => (first..WIDTH).find(|&at| !slots[at].is_vacant()).map(|at| (start_of(at), &slots[at])),
            Self::Inner(children) => (first..WIDTH)
                .find_map(|at| children[at].next(if at == first { from } else { start_of(at) }, shift - BITS)),
        }
    }

    fn is_shared_with(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Vacant, Self::Vacant) => true,
            (Self::Leaf(a), Self::Leaf(b)) => Arc::ptr_eq(a, b),
            (Self::Inner(a), Self::Inner(b)) => Arc::ptr_eq(a, b),
            _ => false,
        }
    }

    fn diff(&self, other: &Self, base: u32, shift: u32, found: &mut impl FnMut(u32))
    where
        T: PartialEq,
    {
        if self.is_shared_with(other) {
            return;
        }
        let (vacant_slot, vacant_page) = (T::default(), Self::Vacant);
        for at in 0..WIDTH {
            if shift == 0 {
                let [a, b] =
                    [self, other].map(|page| if let Self::Leaf(slots) = page { &slots[at] } else { &vacant_slot });
                if a != b {
                    found(base + at as u32);
                }
            } else {
                let [a, b] =
                    [self, other].map(|page| if let Self::Inner(pages) = page { &pages[at] } else { &vacant_page });
                if !a.is_shared_with(b) {
                    a.diff(b, base + ((at as u32) << shift), shift - BITS, found);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn snapshots_diffs_and_scans_agree_with_a_plain_map() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut table, mut model) = (Table::<u64>::default(), BTreeMap::new());
        for round in 0..300 {
            let (old_table, old_model) = (table.clone(), model.clone());
            for _ in 0..random.usize(..20) {
                let (id, value) = (random.u32(..) >> random.u32(31 - round / 10..32), random.u64(..3));
                table.update(id, |slot| *slot = value);
                model.insert(id, value);
            }
            let mut differing = Vec::new();
            old_table.diff(&table, &mut |id| differing.push(id));
            let changed = model.iter().filter(|(id, value)| old_model.get(id).unwrap_or(&0) != *value);
            assert_eq!(differing, changed.map(|(id, _)| *id).collect::<Vec<_>>(), "round {round}");
            let scanned = std::iter::successors(table.next(0), |(id, _)| table.next(id + 1));
            assert!(scanned.eq(model.iter().filter(|(_, value)| **value != 0).map(|(id, value)| (*id, value))));
        }
    }
}
