//! Cypher semantics, relational plans and one-shot execution.
