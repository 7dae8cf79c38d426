//! The keywords that may stand where no operand is due, and what each announces.
//!
//! In a phrase, `A|B` is a choice and `A?` is optional. The first word is always plain.

use super::Expect::{self, *};
use super::input::Input;

pub type Phrases = &'static [(&'static str, Expect)];

pub const QUERY: Phrases = &[
    ("AND", Operand),
    ("AS", Name),
    ("ASC", Keyword),
    ("ASCENDING", Keyword),
    ("CALL", Procedure),
    ("CONTAINS", Operand),
    ("CREATE", Pattern),
    ("DELETE", Operand),
    ("DESC", Keyword),
    ("DESCENDING", Keyword),
    ("DETACH DELETE", Operand),
    ("ELSE", Operand),
    ("END", Keyword),
    ("ENDS WITH", Operand),
    ("FIELDTERMINATOR", Operand),
    ("FINISH", Keyword),
    ("FOREACH", Keyword),
    ("FROM", Operand),
    ("IN", Operand),
    ("INSERT", Pattern),
    ("IS", Label),
    ("IS NOT? NULL", Keyword),
    ("IS NOT? NFC|NFD|NFKC|NFKD? NORMALIZED", Keyword),
    ("IS NOT? TYPED|::", Type),
    ("LIMIT", Operand),
    ("LOAD CSV WITH? HEADERS? FROM", Operand),
    ("MATCH", Pattern),
    ("MERGE", Pattern),
    ("NODETACH DELETE", Operand),
    ("OFFSET", Operand),
    ("ON CREATE|MATCH SET", Operand),
    ("OPTIONAL", Keyword),
    ("OR", Operand),
    ("ORDER BY", Operand),
    ("REMOVE", Operand),
    ("RETURN", Operand),
    ("SET", Operand),
    ("SKIP", Operand),
    ("STARTS WITH", Operand),
    ("THEN", Operand),
    ("UNION ALL|DISTINCT?", Keyword),
    ("UNWIND", Operand),
    ("USING JOIN ON", Name),
    ("USING RANGE|TEXT|POINT? INDEX SEEK?", Name),
    ("USING SCAN", Name),
    ("WHEN", CaseTest),
    ("WHERE", Operand),
    ("WITH", Operand),
    ("XOR", Operand),
    ("YIELD", Operand),
];

/// Added directly after `CALL {…}`; elsewhere `x IN transactions` reads a variable.
pub const BATCHING: Phrases = &[
    ("CONCURRENT TRANSACTIONS", Keyword),
    ("IN CONCURRENT? TRANSACTIONS", Keyword),
    ("OF", Operand),
    ("ON ERROR CONTINUE|BREAK|FAIL", Keyword),
    ("REPORT STATUS AS", Name),
    ("ROW", Keyword),
    ("ROWS", Keyword),
];

/// Added in the commands for views and indexes.
pub const COMMAND: Phrases = &[
    ("ALTER MATERIALIZED? VIEW", Name),
    ("AS", ViewQuery),
    ("CASCADE", Keyword),
    ("CREATE OR? REPLACE? MATERIALIZED? VIEW", SchemaName),
    ("CREATE RANGE|BTREE|TEXT|POINT|LOOKUP|FULLTEXT|VECTOR? INDEX", SchemaName),
    ("DROP MATERIALIZED? VIEW", SchemaName),
    ("DROP INDEX", SchemaName),
    ("FOR", Pattern),
    ("FOR VIEW", Name),
    ("IF NOT? EXISTS", Keyword),
    ("ON EACH?", Operand),
    ("OPTIONS", Operand),
    ("RENAME TO", Name),
];

/// Added in the commands for constraints, where a pattern follows `ON`.
pub const CONSTRAINT: Phrases = &[
    ("ASSERT EXISTS?", Operand),
    ("CREATE CONSTRAINT", SchemaName),
    ("DROP CONSTRAINT", SchemaName),
    ("FOR", Pattern),
    ("FOR VIEW", Name),
    ("IF NOT? EXISTS", Keyword),
    ("IS NODE|REL|RELATIONSHIP? UNIQUE|KEY", Keyword),
    ("ON", Pattern),
    ("OPTIONS", Operand),
    ("REQUIRE", Operand),
];

/// Added in the commands for triggers. In other commands, `ON view.key` reads a variable.
pub const TRIGGER: Phrases = &[
    ("CREATE OR? REPLACE? TRIGGER", SchemaName),
    ("DROP TRIGGER", SchemaName),
    ("IF NOT? EXISTS", Keyword),
    ("ON VIEW", Name),
    ("WHEN ADDED|REMOVED DO", ViewQuery),
];

/// Added in the commands for users and roles.
pub const ACCOUNT: Phrases = &[
    ("ALTER CURRENT? USER", Name),
    ("ALTER CURRENT USER SET PASSWORD", Keyword),
    ("CHANGE NOT? REQUIRED", Keyword),
    ("CREATE OR? REPLACE? USER|ROLE", Name),
    ("DROP USER|ROLE", Name),
    ("GRANT READ ON VIEW", Name),
    ("GRANT ROLE|ROLES", Name),
    ("IF NOT? EXISTS", Keyword),
    ("REVOKE GRANT? READ ON VIEW", Name),
    ("REVOKE ROLE|ROLES", Name),
    ("SET PLAINTEXT? PASSWORD", Keyword),
    ("SET STATUS ACTIVE|SUSPENDED", Keyword),
    ("TO", Name),
];

pub struct Match {
    pub words: Vec<&'static str>,
    pub then: Expect,
    complete: bool,
}

/// The longest match at `at`. Half a phrase counts too, so that the grammar can name the missing word.
pub fn longest(input: &Input, at: usize, added: Phrases) -> Option<Match> {
    let candidates = QUERY.iter().chain(added).filter(|(phrase, _)| begins_with(phrase, input.source(at)));
    candidates.map(|&(phrase, then)| read(input, at, phrase, then)).max_by_key(|it| (it.words.len(), it.complete))
}

pub fn begins_query_phrase(input: &Input, at: usize) -> bool {
    QUERY.iter().any(|(phrase, _)| begins_with(phrase, input.source(at)))
}

fn begins_with(phrase: &str, word: &str) -> bool {
    phrase
        .split_at_checked(word.len())
        .is_some_and(|(first, rest)| (rest.is_empty() || rest.starts_with(' ')) && first.eq_ignore_ascii_case(word))
}

fn read(input: &Input, at: usize, phrase: &'static str, then: Expect) -> Match {
    let mut words = Vec::new();
    for step in phrase.split(' ') {
        match step.trim_end_matches('?').split('|').find(|word| input.is(at + words.len(), word)) {
            Some(word) => words.push(word),
            None if step.ends_with('?') => {}
            None => return Match { words, then: Name, complete: false },
        }
    }
    Match { words, then, complete: true }
}
