//! A Cypher graph database with incrementally maintained views.
