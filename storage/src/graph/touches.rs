//! What a writer has meant to write to the elements of its base, whether or not that has changed them.

use crate::{Entity, NodeId, Token};

/// Past this many, a writer counts as having touched everything.
const MAX_TOUCHES: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Touch {
    Key(Entity, u32, Token),
    AllKeys(Entity, u32),
    Labels(NodeId),
    Deletion(Entity, u32),
    /// The node has got a relationship.
    End(NodeId),
}

#[derive(Default)]
pub struct Touches {
    pub(crate) list: Vec<Touch>,
    pub(crate) has_overflowed: bool,
}

impl Touch {
    pub(crate) fn element(self) -> (Entity, u32) {
        match self {
            Self::Key(entity, id, _) | Self::AllKeys(entity, id) | Self::Deletion(entity, id) => (entity, id),
            Self::Labels(node) | Self::End(node) => (Entity::Node, node.0),
        }
    }
}

impl Touches {
    #[inline]
    pub(super) fn push(&mut self, touch: Touch) {
        if self.list.len() == MAX_TOUCHES {
            *self = Self { list: Vec::new(), has_overflowed: true };
        }
        if !self.has_overflowed && self.list.last() != Some(&touch) {
            self.list.push(touch);
        }
    }

    pub(crate) fn append(&mut self, later: Self) {
        self.has_overflowed |= later.has_overflowed;
        later.list.into_iter().for_each(|touch| self.push(touch));
    }
}
