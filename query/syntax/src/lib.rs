//! The Cypher lexer, grammar and syntax tree.
