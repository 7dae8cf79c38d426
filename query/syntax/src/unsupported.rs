//! Recognises statements that are Cypher elsewhere, so that their error says more than "invalid input".

use crate::ast::Span;
use crate::error::SyntaxError;
use crate::lexer;

/// The token before the one that the grammar refused, that token, and the one after. `A|B` is a choice, `^` the place
/// where a statement starts, `^GRANT` that where a privilege does, `$` any parameter, and `*` anything.
type Place = [&'static str; 3];

const ADMINISTRATION: &[Place] = &[
    ["CREATE|ALTER|DROP|REPLACE", "DATABASE|COMPOSITE|ALIAS|SERVER|IMMUTABLE", "*"],
    ["^", "DENY|DEALLOCATE|REALLOCATE|DRYRUN", "*"],
    ["^GRANT", "*", "*"],
    ["READ", "{", "*"],
    ["*", "ON", "DBMS"],
    ["SET", "HOME|ENCRYPTED|AUTH", "*"],
    ["*", "REMOVE", "HOME|AUTH|ALL"],
    ["*", "AS", "COPY"],
    ["^", "RENAME|START|STOP|ENABLE", "DATABASE|ALIAS|USER|ROLE|SERVER"],
    ["USER|USERS|ROLE|ROLES|ALIAS", "$", "PRIVILEGE|PRIVILEGES|FOR"],
];

const OTHERS: &[(Place, &str)] = &[
    (["VIEW", "$", "*"], "A parameter as the name of a view is not supported"),
    (["^", "USING", "*"], "USING PERIODIC COMMIT is not supported. Use CALL {…} IN TRANSACTIONS"),
    (["{|UNION|ALL", "USE", "*"], "USE is not supported here, only at the start of a statement"),
];

/// `expected` are the terminals that the grammar would have taken.
pub fn explain(text: &str, refused: Span, expected: &[String]) -> Option<SyntaxError> {
    let lexemes = lexer::lex(text, lexer::InnerDollar::ContinuesName).ok()?;
    let at = lexemes.iter().position(|lexeme| lexeme.span.start == refused.start)?;
    let word = |at: usize| lexemes.get(at).map_or("", |lexeme| &text[lexeme.span.start..lexeme.span.end]);
    let expects = |word: &str| expected.iter().any(|terminal| terminal.trim_matches('"') == word);
    let before = match at {
        _ if at == 0 || expects("SHOW") => "^",
        _ if expects("READ") => "^GRANT",
        _ => word(at - 1),
    };
    let found = if word(at).starts_with('$') { "$" } else { word(at) };
    let is = |choices: &str, word: &str| choices.split('|').any(|it| it == "*" || it.eq_ignore_ascii_case(word));
    let fits = |place: &Place| is(place[0], before) && is(place[1], found) && is(place[2], word(at + 1));
    if ADMINISTRATION.iter().any(fits) {
        let message = "Unsupported administration command: databases and servers cannot be managed, users and roles \
                       cannot be renamed or copied, and the only privilege is READ ON VIEW";
        return Some(SyntaxError { is_administration: true, ..SyntaxError::new(message, refused) });
    }
    OTHERS.iter().find(|(place, _)| fits(place)).map(|(_, message)| SyntaxError::new(*message, refused))
}
