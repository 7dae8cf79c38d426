//! Gives a stored value memory of its own.
//!
//! Many elements could share one string while the process lives, but each gets a copy when the graph is loaded. A graph
//! that fitted its limit only by sharing could not be opened again.

use std::sync::Arc;

use super::{Text, Value};
use crate::Result;

impl Value {
    /// An equal value that shares no memory with another. It is for values that a property can hold.
    #[doc(hidden)]
    pub fn unshared(self) -> Result<Self> {
        if !self.is_shared() {
            return Ok(self);
        }
        Self::check_size(self.size_in_bytes())?;
        Ok(self.deep_copy())
    }

    fn is_shared(&self) -> bool {
        match self {
            Self::String(text) => Text::strong_count(text).is_some_and(|count| count > 1),
            Self::Bytes(bytes) => Arc::strong_count(bytes) > 1,
            Self::Temporal(temporal) => Arc::strong_count(temporal) > 1,
            Self::Point(point) => Arc::strong_count(point) > 1,
            Self::List(list) => list.is_shared() || list.iter().any(Self::is_shared),
            _ => false,
        }
    }

    fn deep_copy(&self) -> Self {
        match self {
            Self::String(text) => text.as_str().into(),
            Self::Bytes(bytes) => Self::Bytes(Arc::new(bytes.to_vec())),
            Self::Temporal(temporal) => (**temporal).clone().into(),
            Self::Point(point) => (**point).into(),
            Self::List(list) => list.iter().map(Self::deep_copy).collect(),
            other => other.clone(),
        }
    }
}
