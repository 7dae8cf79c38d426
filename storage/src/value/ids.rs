//! How a value names a node or a relationship.

use serde::{Deserialize, Serialize};

use crate::{Code, Error};

/// Ids are dense. That of a deleted element is reused, though never by the transaction that deleted it.
/// Their [`ElementId`](super::ElementId) tells the two elements apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct NodeId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RelationshipId(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Entity {
    Node,
    Relationship,
}

impl Entity {
    /// The error for using an element that the transaction has deleted.
    pub fn deleted(self, id: u32) -> Error {
        Error::new(Code::EntityNotFound, format!("{self:?} with id {id} has been deleted in this transaction"))
    }
}
