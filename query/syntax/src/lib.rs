//! The Cypher front end: text goes through the lexer, the tagger and an LR(1) grammar to become a syntax tree.
//!
//! No stage recurses over the input, and each takes linear time.

pub mod ast;
mod builder;
mod error;
mod expected;
mod lexer;
mod secrets;
mod tagger;
mod unescape;
mod unsupported;

lalrpop_util::lalrpop_mod!(
    #[allow(clippy::all)]
    grammar
);

use lalrpop_util::ParseError;

pub use ast::{Span, Statement};
pub use error::SyntaxError;
use lexer::InnerDollar;
pub use secrets::before_password;
use tagger::Tagged;
use unescape::Unescaped;

/// The deepest nesting that a parsed statement may have. Each expression, label operator, parenthesised path
/// and clause is one level.
pub const MAX_DEPTH: usize = 250;

/// Parses one statement, which may end in a semicolon.
pub fn parse(text: &str) -> Result<Statement, SyntaxError> {
    match parse_with(text, InnerDollar::ContinuesName) {
        Err(error) if text.contains('$') => parse_with(text, InnerDollar::StartsParameter).or(Err(error)),
        parsed => parsed,
    }
}

/// The statements of a script, without their semicolons. Those that have no token are left out.
pub fn split_script(text: &str) -> Result<Vec<&str>, SyntaxError> {
    let unescaped = Unescaped::new(text);
    let lexemes = lexer::lex(&unescaped.text, InnerDollar::ContinuesName)
        .map_err(|error| SyntaxError::new(error.message, unescaped.original_span(error.span)))?;
    let text_of = |statement: &[lexer::Lexeme]| {
        let span = unescaped.original_span(Span::new(statement.first()?.span.start, statement.last()?.span.end));
        Some(&text[span.start..span.end])
    };
    Ok(lexemes.split(|lexeme| lexeme.token == lexer::Token::Fixed(";")).filter_map(text_of).collect())
}

/// The tagged tokens, with their places in `text`.
fn tokenize(text: &str, inner_dollar: InnerDollar) -> Result<Tagged, SyntaxError> {
    let unescaped = Unescaped::new(text);
    let tagged = lexer::lex(&unescaped.text, inner_dollar).and_then(|lexemes| tagger::tag(&unescaped.text, lexemes));
    let mut tagged = tagged.map_err(|error| SyntaxError::new(error.message, unescaped.original_span(error.span)))?;
    tagged.lexemes.iter_mut().for_each(|lexeme| lexeme.span = unescaped.original_span(lexeme.span));
    Ok(tagged)
}

fn parse_with(text: &str, inner_dollar: InnerDollar) -> Result<Statement, SyntaxError> {
    let Tagged { lexemes, may_use_views } = tokenize(text, inner_dollar)?;
    let mut builder = builder::Builder::new(text, &lexemes);
    let tokens = lexemes.into_iter().map(|lexeme| Ok((lexeme.span.start, lexeme.token, lexeme.span.end)));
    let parsed = grammar::StatementParser::new().parse(&mut builder, tokens);
    let deprecations = builder.deprecations;
    parsed.map(|statement| Statement { may_use_views, deprecations, ..statement }).map_err(|error| {
        let (start, end, terminals) = match error {
            ParseError::User { error } => return error,
            ParseError::UnrecognizedToken { token: (start, _, end), expected } => (start, end, expected),
            ParseError::UnrecognizedEof { location, expected } => (location, location, expected),
            ParseError::ExtraToken { token: (start, _, end) } => (start, end, Vec::new()),
            ParseError::InvalidToken { location } => (location, location, Vec::new()),
        };
        let (found, span) = (&text[start..end], Span::new(start, end));
        unsupported::explain(text, span, &terminals)
            .unwrap_or_else(|| SyntaxError::invalid_input(found, &expected::describe(&terminals), span))
    })
}
