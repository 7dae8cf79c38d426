//! The Cypher front end: text goes through the lexer, the tagger and an LR(1) grammar to become a syntax tree.
//!
//! No stage recurses over the input, and each takes linear time.

pub mod ast;
mod builder;
mod error;
mod expected;
mod lexer;
mod tagger;
mod unsupported;

lalrpop_util::lalrpop_mod!(
    #[allow(clippy::all)]
    grammar
);

use lalrpop_util::ParseError;

pub use ast::{Span, Statement};
pub use error::SyntaxError;

/// The deepest nesting that a parsed statement may have. Each expression, label operator, parenthesised path
/// and clause is one level.
pub const MAX_DEPTH: usize = 250;

/// Parses one statement, which may end in a semicolon.
pub fn parse(text: &str) -> Result<Statement, SyntaxError> {
    let lexemes = tagger::tag(text, lexer::lex(text)?)?;
    let mut builder = builder::Builder::new(text, &lexemes);
    let tokens = lexemes.into_iter().map(|lexeme| Ok((lexeme.span.start, lexeme.token, lexeme.span.end)));
    grammar::StatementParser::new().parse(&mut builder, tokens).map_err(|error| {
        let (start, end, terminals) = match error {
            ParseError::User { error } => return error,
            ParseError::UnrecognizedToken { token: (start, _, end), expected } => (start, end, expected),
            ParseError::UnrecognizedEof { location, expected } => (location, location, expected),
            ParseError::ExtraToken { token: (start, _, end) } => (start, end, Vec::new()),
            ParseError::InvalidToken { location } => (location, location, Vec::new()),
        };
        let (found, span) = (&text[start..end], Span::new(start, end));
        match unsupported::explain(text, span) {
            Some(message) => SyntaxError::new(message, span),
            None => SyntaxError::invalid_input(found, &expected::describe(&terminals), span),
        }
    })
}
