//! A growing array whose clones share the pages that neither has written to.

use std::ops::Index;

use triomphe::Arc;

const PAGE_ITEMS: usize = 256;

/// All pages but the last are full.
#[derive(Clone)]
pub struct Pages<T>(Vec<Arc<Vec<T>>>);

impl<T> Default for Pages<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Clone> Pages<T> {
    pub fn len(&self) -> usize {
        self.0.last().map_or(0, |last| (self.0.len() - 1) * PAGE_ITEMS + last.len())
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<&T> {
        self.0.get(index / PAGE_ITEMS)?.get(index % PAGE_ITEMS)
    }

    #[inline]
    pub fn get_mut(&mut self, index: usize) -> Option<&mut T> {
        Arc::make_mut(self.0.get_mut(index / PAGE_ITEMS)?).get_mut(index % PAGE_ITEMS)
    }

    pub fn push(&mut self, item: T) {
        match self.0.last_mut().filter(|last| last.len() < PAGE_ITEMS) {
            Some(last) => Arc::make_mut(last).push(item),
            None => self.0.push(Arc::new(vec![item])),
        }
    }
}

impl<T> Index<usize> for Pages<T> {
    type Output = T;

    #[inline]
    fn index(&self, index: usize) -> &T {
        &self.0[index / PAGE_ITEMS][index % PAGE_ITEMS]
    }
}
