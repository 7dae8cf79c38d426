//! A copy-on-write array indexed by id: a radix tree whose pages are shared between snapshots.
//!
//! A write copies the few pages on its path, the first time only. A page whose slots are all vacant is freed.

use triomphe::Arc;

use crate::preload::preload;

/// Copying a page counts a reference to each child, so narrow pages make writes cheap, and wide ones reads.
const BRANCH_BITS: u32 = 4;
const BRANCHES: usize = 1 << BRANCH_BITS;

/// `T::default()` is the vacant slot. A leaf has `SLOTS` of them, a power of two: few if cloning one touches the heap.
#[derive(Clone, Default)]
pub struct Table<T, const SLOTS: usize> {
    root: Page<T, SLOTS>,
    /// The number of levels above the leaves.
    height: u32,
}

#[derive(Clone, Default)]
enum Page<T, const SLOTS: usize> {
    #[default]
    Vacant,
    Leaf(Arc<[T; SLOTS]>),
    Inner(Arc<[Page<T, SLOTS>; BRANCHES]>),
}

pub trait Slot: Clone + Default {
    fn is_vacant(&self) -> bool;

    /// Any number read from the allocation that a clone would count a reference to. See [`preload`].
    fn peek(&self) -> usize {
        0
    }
}

impl<T> Slot for Option<Arc<T>> {
    fn is_vacant(&self) -> bool {
        self.is_none()
    }

    fn peek(&self) -> usize {
        self.as_ref().map_or(0, Arc::strong_count)
    }
}

impl Slot for u64 {
    fn is_vacant(&self) -> bool {
        *self == 0
    }
}

impl<T: Slot, const SLOTS: usize> Table<T, SLOTS> {
    fn spans(&self, id: u32) -> bool {
        u64::from(id) < Page::<T, SLOTS>::ids(self.height)
    }

    fn grow(&mut self) {
        if !matches!(self.root, Page::Vacant) {
            let mut children: [Page<T, SLOTS>; BRANCHES] = Default::default();
            children[0] = std::mem::take(&mut self.root);
            self.root = Page::Inner(Arc::new(children));
        }
        self.height += 1;
    }

    #[inline]
    pub fn get(&self, id: u32) -> Option<&T> {
        if !self.spans(id) {
            return None;
        }
        let (mut page, mut height) = (&self.root, self.height);
        loop {
            match page {
                Page::Inner(children) => (page, height) = (&children[Page::<T, SLOTS>::branch(id, height)], height - 1),
                Page::Leaf(slots) => return Some(&slots[id as usize % SLOTS]),
                Page::Vacant => return None,
            }
        }
    }

    pub fn update<R>(&mut self, id: u32, change: impl FnOnce(&mut T) -> R) -> R {
        while !self.spans(id) {
            self.grow();
        }
        self.root.update(id, self.height, change)
    }

    /// The first occupied slot at or after `from`.
    pub fn next(&self, from: u32) -> Option<(u32, &T)> {
        if self.spans(from) { self.root.next(from, self.height) } else { None }
    }

    pub fn is_shared_with(&self, other: &Self) -> bool {
        self.root.is_shared_with(&other.root)
    }

    /// Calls `found` in ascending order with each id whose slot differs.
    pub fn diff(&self, other: &Self, found: &mut impl FnMut(u32))
    where
        T: PartialEq,
    {
        self.for_each_unshared(other, &mut |id, own, others| {
            if own != others {
                found(id);
            }
        });
    }

    /// Calls `visit` in ascending order with each id, and its two slots, of the leaves that the tables do not share.
    pub fn for_each_unshared(&self, other: &Self, visit: &mut impl FnMut(u32, &T, &T)) {
        if self.height == other.height {
            return self.root.diff(&other.root, 0, self.height, visit);
        }
        let [mut own, mut other] = [self, other].map(Self::clone);
        if own.height < other.height {
            own.grow()
        } else {
            other.grow()
        }
        own.for_each_unshared(&other, visit);
    }
}

impl<T: Slot, const SLOTS: usize> Page<T, SLOTS> {
    /// How many ids a page of this height spans.
    #[inline]
    fn ids(height: u32) -> u64 {
        (SLOTS as u64) << (BRANCH_BITS * height)
    }

    /// The child of an inner page that holds an id.
    #[inline]
    fn branch(id: u32, height: u32) -> usize {
        ((id as usize / SLOTS) >> (BRANCH_BITS * (height - 1))) % BRANCHES
    }

    fn references(&self) -> usize {
        match self {
            Self::Vacant => 0,
            Self::Leaf(slots) => Arc::strong_count(slots),
            Self::Inner(children) => Arc::strong_count(children),
        }
    }

    fn update<R>(&mut self, id: u32, height: u32, change: impl FnOnce(&mut T) -> R) -> R {
        let (result, emptied) = match self {
            Self::Vacant => {
                *self = match height {
                    0 => Self::Leaf(Arc::new(std::array::from_fn(|_| T::default()))),
                    _ => Self::Inner(Arc::default()),
                };
                return self.update(id, height, change);
            }
            Self::Leaf(slots) => {
                preload(slots, |slots| slots.iter().map(T::peek));
                let (slots, position) = (Arc::make_mut(slots), id as usize % SLOTS);
                (change(&mut slots[position]), slots[position].is_vacant() && slots.iter().all(T::is_vacant))
            }
            Self::Inner(children) => {
                preload(children, |children| children.iter().map(Self::references));
                let (children, position) = (Arc::make_mut(children), Self::branch(id, height));
                let vacant = |page: &Self| matches!(page, Self::Vacant);
                let result = children[position].update(id, height - 1, change);
                (result, vacant(&children[position]) && children.iter().all(vacant))
            }
        };
        if emptied {
            *self = Self::Vacant;
        }
        result
    }

    fn next(&self, from: u32, height: u32) -> Option<(u32, &T)> {
        let base = u64::from(from) & !(Self::ids(height) - 1);
        match self {
            Self::Vacant => None,
            Self::Leaf(slots) => {
                let position = (from as usize % SLOTS..SLOTS).find(|at| !slots[*at].is_vacant())?;
                Some((base as u32 + position as u32, &slots[position]))
            }
            Self::Inner(children) => (Self::branch(from, height)..BRANCHES).find_map(|at| {
                let start = u32::try_from(base + at as u64 * Self::ids(height - 1)).ok()?;
                children[at].next(from.max(start), height - 1)
            }),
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

    fn diff(&self, other: &Self, base: u64, height: u32, visit: &mut impl FnMut(u32, &T, &T)) {
        if self.is_shared_with(other) {
            return;
        }
        if height == 0 {
            let vacant = T::default();
            let [a, b] = [self, other].map(|page| if let Self::Leaf(slots) = page { &slots[..] } else { &[] });
            let slot =
                |at: usize| visit(base as u32 + at as u32, a.get(at).unwrap_or(&vacant), b.get(at).unwrap_or(&vacant));
            return (0..SLOTS).for_each(slot);
        }
        for at in 0..BRANCHES {
            let vacant = Self::Vacant;
            let [a, b] = [self, other].map(|page| if let Self::Inner(pages) = page { &pages[at] } else { &vacant });
            if !a.is_shared_with(b) {
                a.diff(b, base + at as u64 * Self::ids(height - 1), height - 1, visit);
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
        let (mut table, mut model) = (Table::<u64, 8>::default(), BTreeMap::new());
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
