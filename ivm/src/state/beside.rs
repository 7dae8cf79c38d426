//! An item for each slot of a [`RowMap`](super::RowMap). It takes no room until a slot nearby gets one.

use retegraph_query::rows::allocated_bytes;

const PAGE_ITEMS: usize = 64;

/// A page ends after the last item that was asked for.
pub struct Beside<T> {
    pages: Vec<Vec<T>>,
    page_bytes: usize,
}

impl<T> Default for Beside<T> {
    fn default() -> Self {
        Self { pages: Vec::new(), page_bytes: 0 }
    }
}

/// A clone's pages have less spare room.
impl<T: Clone> Clone for Beside<T> {
    fn clone(&self) -> Self {
        let pages = self.pages.clone();
        Self { page_bytes: pages.iter().map(page_bytes).sum(), pages }
    }
}

fn page_bytes<T>(page: &Vec<T>) -> usize {
    allocated_bytes(page.capacity() * size_of::<T>())
}

impl<T: Default> Beside<T> {
    /// Without what the items point to.
    pub fn bytes(&self) -> usize {
        self.page_bytes + size_of_val(&self.pages[..])
    }

    /// An item that was never written is absent or the default.
    #[inline]
    pub fn get(&self, slot: usize) -> Option<&T> {
        self.pages.get(slot / PAGE_ITEMS)?.get(slot % PAGE_ITEMS)
    }

    #[inline]
    pub fn get_mut(&mut self, slot: usize) -> &mut T {
        if self.get(slot).is_none() {
            self.extend_to(slot);
        }
        &mut self.pages[slot / PAGE_ITEMS][slot % PAGE_ITEMS]
    }

    fn extend_to(&mut self, slot: usize) {
        self.pages.resize_with(self.pages.len().max(slot / PAGE_ITEMS + 1), Vec::new);
        let (page, len) = (&mut self.pages[slot / PAGE_ITEMS], slot % PAGE_ITEMS + 1);
        self.page_bytes -= page_bytes(page);
        page.reserve_exact(len.next_power_of_two() - page.len());
        page.resize_with(len, T::default);
        self.page_bytes += page_bytes(page);
    }

    fn take(&mut self, slot: usize) -> Option<T> {
        self.pages.get_mut(slot / PAGE_ITEMS)?.get_mut(slot % PAGE_ITEMS).map(std::mem::take)
    }

    /// Follows a map that has removed `slot`, and has `len` rows left.
    pub fn remove(&mut self, slot: usize, len: usize) -> Option<T> {
        let removed = self.take(slot);
        if let Some(moved) = self.take(len).filter(|_| slot != len) {
            *self.get_mut(slot) = moved;
        }
        if self.pages.len() > len.div_ceil(PAGE_ITEMS) {
            self.page_bytes -= self.pages.pop().as_ref().map_or(0, page_bytes);
            self.pages.shrink_to(4 * self.pages.len());
        }
        removed
    }
}
