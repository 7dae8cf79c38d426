//! Lucene's classic query syntax. It has no precedence: `AND` only makes the clauses on both sides required.

use std::ops::Bound;

use retegraph_storage::{Error, Excerpt, Result, Value};

use super::lexer::{Piece, Token, lex};
use crate::search::refusal;

const MAX_BYTES: usize = 1 << 20;
const MAX_DEPTH: usize = 64;

pub enum Query {
    Everything,
    /// In one field, or in any.
    Leaf(Option<String>, Leaf),
    Boosted(Box<Query>, f32),
    Group(Vec<(Presence, Query)>),
}

pub enum Leaf {
    /// Any of the terms in the text.
    Words(String),
    Phrase {
        text: String,
        slop: u32,
    },
    Fuzzy {
        text: String,
        edits: u8,
    },
    Wildcard(Vec<Piece>),
    Regex(String),
    Range([Bound<String>; 2]),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Presence {
    Optional,
    Required,
    Forbidden,
}

/// Clients tell this error from others by the name of Lucene's exception.
pub fn malformed(cause: impl std::fmt::Display) -> Error {
    refusal(format!(
        "{cause}. To search for one of + - ! ( ) : ^ [ ] \" {{ }} ~ * ? \\ /, put a backslash before it \
         (org.apache.lucene.queryparser.classic.ParseException)"
    ))
}

pub fn parse(text: &str) -> Result<Query> {
    if text.len() > MAX_BYTES {
        return Err(refusal("The text of a search may take at most 1 MiB"));
    }
    let parsed = lex(text).and_then(|tokens| {
        let mut parser = Parser { rest: &tokens, depth: 0 };
        let query = parser.group(None)?;
        if parser.rest.is_empty() { Ok(query) } else { Err("A ) closes nothing".into()) }
    });
    parsed.map_err(|cause| malformed(format_args!("Cannot parse {}: {cause}", Excerpt(&Value::from(text)))))
}

struct Parser<'a> {
    rest: &'a [Token],
    depth: usize,
}

impl<'a> Parser<'a> {
    fn take<T>(&mut self, convert: impl Fn(&'a Token) -> Option<T>) -> Option<T> {
        convert(self.rest.first()?).inspect(|_| self.rest = &self.rest[1..])
    }

    fn skip(&mut self, wanted: Token) -> bool {
        self.take(|token| (*token == wanted).then_some(())).is_some()
    }

    fn group(&mut self, field: Option<&'a str>) -> Result<Query, String> {
        let mut clauses: Vec<(Presence, Query)> = Vec::new();
        while clauses.is_empty() || !matches!(self.rest, [] | [Token::Close, ..]) {
            if let Some(text) = self.run_of_words() {
                clauses.push((Presence::Optional, Query::Leaf(field.map(Into::into), Leaf::Words(text))));
                continue;
            }
            let mut presence = Presence::Optional;
            if let Some((before, _)) = clauses.last_mut()
                && !self.skip(Token::Or)
                && self.skip(Token::And)
            {
                presence = Presence::Required;
                *before = if *before == Presence::Forbidden { *before } else { presence };
            }
            if self.skip(Token::Plus) {
                presence = Presence::Required;
            } else if self.skip(Token::Not) {
                presence = Presence::Forbidden;
            }
            clauses.push((presence, self.clause(field)?));
        }
        Ok(Query::Group(clauses))
    }

    /// Words that no operator touches are analyzed together, so that the keyword analyzer sees one text.
    fn run_of_words(&mut self) -> Option<String> {
        let mut words = Vec::new();
        while let [Token::Word(word), rest @ ..] = self.rest
            && !matches!(rest.first(), Some(Token::And | Token::Or | Token::Colon | Token::Boost(_) | Token::Tilde(_)))
        {
            words.push(word.as_str());
            self.rest = rest;
        }
        (!words.is_empty()).then(|| words.join(" "))
    }

    fn boost(&mut self) -> Option<f32> {
        self.take(|token| if let Token::Boost(boost) = token { Some(*boost) } else { None })
    }

    fn tilde(&mut self) -> Option<Option<f32>> {
        self.take(|token| if let Token::Tilde(number) = token { Some(*number) } else { None })
    }

    fn clause(&mut self, mut field: Option<&'a str>) -> Result<Query, String> {
        match self.rest {
            [Token::Word(name), Token::Colon, rest @ ..] => (field, self.rest) = (Some(name.as_str()), rest),
            [Token::Wildcard(name), Token::Colon, rest @ ..] if *name == [Piece::AnyLetters] => {
                (field, self.rest) = (None, rest)
            }
            _ => {}
        }
        let token = self.take(Some).ok_or("It ends where a term must follow")?;
        let (query, boost) = if *token == Token::Open {
            self.depth += 1;
            if self.depth > MAX_DEPTH {
                return Err(format!("Parentheses may nest {MAX_DEPTH} levels"));
            }
            let group = self.group(field)?;
            self.depth -= 1;
            (self.skip(Token::Close).then_some(group).ok_or("A ( is not closed")?, self.boost())
        } else {
            let (tilde, boost) = (self.tilde(), self.boost());
            let query = match leaf(token, tilde.or_else(|| self.tilde()))? {
                Leaf::Wildcard(pieces) if field.is_none() && pieces == [Piece::AnyLetters] => Query::Everything,
                leaf => Query::Leaf(field.map(Into::into), leaf),
            };
            (query, boost)
        };
        Ok(if let Some(boost) = boost { Query::Boosted(Box::new(query), boost) } else { query })
    }
}

fn leaf(token: &Token, tilde: Option<Option<f32>>) -> Result<Leaf, String> {
    let misplaced = |what: &str| Err(format!("{what} stands where a term must"));
    Ok(match (token.clone(), tilde) {
        (Token::Word(text), None) => Leaf::Words(text),
        (Token::Word(text), Some(number)) => Leaf::Fuzzy { edits: edits(number.unwrap_or(2.0), &text)?, text },
        (Token::Quoted(text), _) => Leaf::Phrase { text, slop: tilde.flatten().unwrap_or(0.0) as u32 },
        (Token::Wildcard(pieces), _) => Leaf::Wildcard(pieces),
        (Token::Regex(text), _) => Leaf::Regex(text),
        (Token::Range(ends), _) => Leaf::Range(ends),
        (Token::And, _) => return misplaced("AND"),
        (Token::Or, _) => return misplaced("OR"),
        (Token::Plus | Token::Not, _) => return misplaced("A second +, - or NOT"),
        (Token::Open | Token::Close, _) => return misplaced("A parenthesis"),
        (Token::Colon, _) => return misplaced("A colon"),
        (Token::Boost(_) | Token::Tilde(_), _) => return misplaced("A ^ or ~"),
    })
}

/// A number below 1 is the share of the word that must stay.
fn edits(number: f32, word: &str) -> Result<u8, String> {
    match number {
        0.0 => Ok(0),
        ..1.0 => Ok(((1.0 - f64::from(number)) * word.chars().count() as f64).min(2.0) as u8),
        _ if number.fract() == 0.0 => Ok(number.min(2.0) as u8),
        _ => Err("A number of edits must be whole".into()),
    }
}
