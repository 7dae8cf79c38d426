//! The lexer's tokens with their brackets paired, and the questions the tagger asks about what lies ahead.
//!
//! A look ahead jumps over bracketed groups and is made a bounded number of times per token, so tagging is linear.

use super::phrases;
use crate::ast::Span;
use crate::lexer::{Lexeme, TYPESET_DASH, Token};

pub struct Input<'t> {
    text: &'t str,
    lexemes: Vec<Lexeme>,
    /// The index after each token, or after the group that it opens.
    after: Vec<usize>,
}

impl<'t> Input<'t> {
    /// Brackets that do not pair up are left for the grammar to report.
    pub fn new(text: &'t str, lexemes: Vec<Lexeme>) -> Self {
        let mut after: Vec<usize> = (1..=lexemes.len()).collect();
        let mut open = Vec::new();
        for (at, lexeme) in lexemes.iter().enumerate() {
            match lexeme.token {
                Token::Fixed("(" | "[" | "{") => {
                    after[at] = lexemes.len() + 1;
                    open.push(at);
                }
                Token::Fixed(")" | "]" | "}") => {
                    if let Some(opener) = open.pop() {
                        after[opener] = at + 1;
                    }
                }
                _ => {}
            }
        }
        Self { text, lexemes, after }
    }

    pub fn len(&self) -> usize {
        self.lexemes.len()
    }

    pub fn token(&self, at: usize) -> Option<&Token> {
        self.lexemes.get(at).map(|lexeme| &lexeme.token)
    }

    pub fn span(&self, at: usize) -> Span {
        self.lexemes.get(at).map_or(Span::new(self.text.len(), self.text.len()), |lexeme| lexeme.span)
    }

    /// The token as written, so with its quotes; empty past the end.
    pub fn source(&self, at: usize) -> &'t str {
        let span = self.span(at);
        &self.text[span.start..span.end]
    }

    pub fn is(&self, at: usize, spelling: &str) -> bool {
        self.source(at).eq_ignore_ascii_case(spelling)
    }

    pub fn which(&self, at: usize, spellings: &[&'static str]) -> Option<&'static str> {
        spellings.iter().copied().find(|spelling| self.is(at, spelling))
    }

    pub fn is_any(&self, at: usize, spellings: &[&'static str]) -> bool {
        self.which(at, spellings).is_some()
    }

    pub fn name(&self, at: usize) -> Option<&str> {
        match self.token(at)? {
            Token::Word => Some(self.source(at)),
            Token::Name(name) => Some(name),
            _ => None,
        }
    }

    pub fn is_name(&self, at: usize) -> bool {
        self.name(at).is_some()
    }

    pub fn is_name_before(&self, at: usize, spelling: &str) -> bool {
        self.is_name(at) && self.is(at + 1, spelling)
    }

    pub fn after(&self, at: usize) -> usize {
        self.after.get(at).copied().unwrap_or(at + 1)
    }

    /// The tokens directly inside the bracket at `open`.
    pub fn children(&self, open: usize) -> impl Iterator<Item = usize> {
        let close = self.after(open) - 1;
        std::iter::successors(Some(open + 1), |&at| Some(self.after(at))).take_while(move |&at| at < close)
    }

    pub fn last_bar(&self, open: usize) -> Option<usize> {
        self.children(open).filter(|&at| self.is(at, "|")).last()
    }

    /// The index after the name `a.b.c` that begins at `at`.
    pub fn dotted_name_end(&self, at: usize) -> usize {
        let mut end = at + 1;
        while self.is(end, ".") && self.is_name(end + 1) {
            end += 2;
        }
        end
    }

    /// Whether an expression begins here. It tells `NOT x` and `CASE x` from variables called `not` and `case`.
    pub fn starts_operand(&self, at: usize) -> bool {
        match self.token(at) {
            None => false,
            Some(Token::Fixed("{")) => !self.is(at + 1, "."),
            Some(Token::Fixed(symbol)) => matches!(*symbol, "(" | "[" | "+" | "-"),
            Some(Token::Word) => !self.is_keyword_with_operand(at),
            Some(_) => true,
        }
    }

    fn is_keyword_with_operand(&self, at: usize) -> bool {
        phrases::begins_query_phrase(self, at)
            && match self.token(at + 1) {
                None => false,
                Some(Token::Fixed(symbol)) => *symbol == "(",
                Some(_) => !phrases::begins_query_phrase(self, at + 1),
            }
    }

    /// The index after the pattern that begins at `at` in an expression: nodes joined by at least one arrow.
    /// So `(a)--(b)` is a pattern, while `(a)--(1)` and `(a)<-(b)` are arithmetic.
    pub fn pattern_end(&self, at: usize) -> Option<usize> {
        let first = self.node_end(at)?;
        std::iter::successors(Some(first), |&end| self.node_end(self.arrow_end(end)?)).skip(1).last()
    }

    fn node_end(&self, open: usize) -> Option<usize> {
        if !self.is(open, "(") {
            return None;
        }
        let mut at = open + 1;
        if self.is_name(at) && !self.begins_anonymous_element(at) {
            at += 1;
        }
        if self.is(at, "{") || matches!(self.token(at), Some(Token::Parameter(_))) {
            at = self.after(at);
        }
        self.is_any(at, &[")", ":", "IS", "WHERE"]).then(|| self.after(open))
    }

    fn arrow_end(&self, start: usize) -> Option<usize> {
        let skip = |at: usize, symbol: &str| self.is(at, symbol).then(|| self.after(at));
        let dash = |at: usize| matches!(self.token(at), Some(Token::Fixed("-" | TYPESET_DASH))).then_some(at + 1);
        let at = dash(skip(start, "<").unwrap_or(start))?;
        let at = dash(skip(at, "[").unwrap_or(at))?;
        Some(skip(at, ">").unwrap_or(at))
    }

    /// Whether the first word of a node or relationship is a keyword, as in `(WHERE x)` and `[IS T]`.
    pub fn begins_anonymous_element(&self, at: usize) -> bool {
        self.is_any(at, &["WHERE", "IS"]) && !self.is_any(at + 1, &[")", "]", ":", "{", "*", "WHERE", "IS"])
    }

    /// `[x IN xs]` is a comprehension, `[x IN xs, y]` a list.
    pub fn opens_list_comprehension(&self, open: usize) -> bool {
        self.is_name_before(open + 1, "IN")
            && !self.is_any(open + 1, &["TRUE", "FALSE", "NULL"])
            && self.children(open).find_map(|at| self.which(at, &[",", "|", "WHERE"])) != Some(",")
    }

    pub fn opens_pattern_comprehension(&self, open: usize) -> bool {
        let start = if self.is_name_before(open + 1, "=") { open + 3 } else { open + 1 };
        self.pattern_end(start).is_some_and(|end| self.is_any(end, &["|", "WHERE"]))
    }

    /// After `COUNT`, braces hold a query unless they project a variable called `count`.
    pub fn opens_subquery(&self, open: usize) -> bool {
        let projects = self.is(open + 1, ".") || self.is_name(open + 1) && self.is_any(open + 2, &[":", ",", "}"]);
        self.is(open, "{") && !projects
    }
}
