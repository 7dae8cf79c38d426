//! The Rete network that keeps views fresh.
