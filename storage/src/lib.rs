//! Values, the in-memory graph and its durable store.
