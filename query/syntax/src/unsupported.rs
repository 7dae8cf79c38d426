//! Recognises statements that are Cypher elsewhere, so that their error says more than "invalid input".

use crate::ast::Span;
use crate::lexer;

const ADMINISTRATION: &str = "Commands that manage databases, users, roles or servers are not supported";
const PARAMETER_AS_NAME: &str = "A parameter as the name of an index, constraint or view is not supported";

/// The token before the one that the grammar refused, that token, and the message. `A|B` is a choice, `^` the start
/// of the statement, and `$` any parameter.
const CASES: &[(&str, &str, &str)] = &[
    ("CREATE|DROP|REPLACE", "DATABASE|COMPOSITE|ALIAS|USER|ROLE|SERVER", ADMINISTRATION),
    ("^", "ALTER|GRANT|DENY|REVOKE|RENAME|START|STOP|ENABLE|DEALLOCATE|REALLOCATE|DRYRUN", ADMINISTRATION),
    ("INDEX|CONSTRAINT|VIEW", "$", PARAMETER_AS_NAME),
    ("INDEX", "ON", "INDEX ON is not supported. Use CREATE INDEX FOR (n:Label) ON (n.key), and DROP INDEX name"),
    (
        "CONSTRAINT",
        "ON",
        "CONSTRAINT ON is not supported. Use CREATE CONSTRAINT FOR … REQUIRE …, and DROP CONSTRAINT name",
    ),
    ("CREATE", "BTREE", "B-tree indexes are not supported. Use a range index"),
    ("^", "USING", "USING PERIODIC COMMIT is not supported. Use CALL {…} IN TRANSACTIONS"),
    ("{|UNION|ALL", "USE", "USE is not supported here, only at the start of a statement"),
];

pub fn explain(text: &str, refused: Span) -> Option<&'static str> {
    let earlier = lexer::lex(&text[..refused.start], lexer::InnerDollar::ContinuesName).ok()?;
    let before = earlier.last().map_or("^", |lexeme| &text[lexeme.span.start..lexeme.span.end]);
    let found = &text[refused.start..refused.end];
    let found = if found.starts_with('$') { "$" } else { found };
    let is = |choices: &str, word: &str| choices.split('|').any(|choice| choice.eq_ignore_ascii_case(word));
    if earlier.get(1).is_some_and(|second| is("VECTOR|FULLTEXT", &text[second.span.start..second.span.end]))
        && is("INDEX", before)
    {
        return Some("Full-text and vector indexes are not supported");
    }
    CASES.iter().find(|case| is(case.0, before) && is(case.1, found)).map(|case| case.2)
}
