//! The tokens of Lucene's classic query syntax.

use std::iter::Peekable;
use std::ops::Bound;
use std::str::Chars;

#[derive(Clone, Debug, PartialEq)]
pub enum Token {
    And,
    Or,
    Plus,
    Not,
    Open,
    Close,
    Colon,
    Word(String),
    /// A word with `*` or `?` in it.
    Wildcard(Vec<Piece>),
    Quoted(String),
    Regex(String),
    Range([Bound<String>; 2]),
    Boost(f32),
    Tilde(Option<f32>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Piece {
    Letter(char),
    AnyLetter,
    AnyLetters,
}

/// The error says what is wrong, as a sentence.
type Lexed<T> = Result<T, String>;

fn is_space(letter: char) -> bool {
    matches!(letter, ' ' | '\t' | '\n' | '\r' | '\u{3000}')
}

fn continues_word(letter: char) -> bool {
    !is_space(letter) && !"!():^[]\"{}~/".contains(letter)
}

struct Lexer<'a>(Peekable<Chars<'a>>);

pub fn lex(text: &str) -> Lexed<Vec<Token>> {
    let (mut lexer, mut tokens) = (Lexer(text.chars().peekable()), Vec::new());
    loop {
        lexer.skip_spaces();
        match lexer.0.next() {
            Some(first) => tokens.push(lexer.token(first)?),
            None => return Ok(tokens),
        }
    }
}

impl Lexer<'_> {
    fn skip_spaces(&mut self) {
        self.take_while(is_space);
    }

    fn take_while(&mut self, is_wanted: impl Fn(char) -> bool) -> String {
        std::iter::from_fn(|| self.0.next_if(|letter| is_wanted(*letter))).collect()
    }

    fn token(&mut self, first: char) -> Lexed<Token> {
        Ok(match first {
            '+' | '-' | '!' if self.0.peek().is_some_and(|next| is_space(*next)) => Token::Word(first.into()),
            '+' => Token::Plus,
            '-' | '!' => Token::Not,
            '(' => Token::Open,
            ')' => Token::Close,
            ':' => Token::Colon,
            '"' => Token::Quoted(self.quoted()?),
            '/' => Token::Regex(self.regex()?),
            '[' | '{' => self.range(first == '[')?,
            ']' | '}' => return Err(format!("A {first} closes no range")),
            '^' => Token::Boost(self.number().ok_or("A ^ must be followed by a number")?),
            '~' => {
                let number = self.number();
                self.take_while(continues_word);
                Token::Tilde(number)
            }
            _ => self.word(first)?,
        })
    }

    fn number(&mut self) -> Option<f32> {
        self.take_while(|it| it.is_ascii_digit() || it == '.').parse().ok().filter(|it: &f32| it.is_finite())
    }

    /// After a backslash.
    fn escaped(&mut self) -> Lexed<char> {
        match self.0.next().ok_or("A backslash stands at the end")? {
            'u' => {
                let digits: String = self.0.by_ref().take(4).collect();
                let code = u32::from_str_radix(&digits, 16).ok().filter(|_| digits.len() == 4);
                code.and_then(char::from_u32).ok_or("A \\u must be followed by four hexadecimal digits".into())
            }
            letter => Ok(letter),
        }
    }

    fn word(&mut self, first: char) -> Lexed<Token> {
        let (mut pieces, mut next, mut has_escape) = (Vec::new(), Some(first), false);
        while let Some(letter) = next {
            has_escape |= letter == '\\';
            pieces.push(match letter {
                '*' => Piece::AnyLetters,
                '?' => Piece::AnyLetter,
                '\\' => Piece::Letter(self.escaped()?),
                _ => Piece::Letter(letter),
            });
            next = self.0.next_if(|letter| continues_word(*letter));
        }
        let Some(word) = literal(&pieces) else { return Ok(Token::Wildcard(pieces)) };
        Ok(match word.as_str() {
            "AND" | "&&" if !has_escape => Token::And,
            "OR" | "||" if !has_escape => Token::Or,
            "NOT" if !has_escape => Token::Not,
            _ => Token::Word(word),
        })
    }

    fn quoted(&mut self) -> Lexed<String> {
        let mut text = String::new();
        loop {
            match self.0.next().ok_or("A quotation mark is not closed")? {
                '"' => return Ok(text),
                '\\' => text.push(self.escaped()?),
                letter => text.push(letter),
            }
        }
    }

    fn regex(&mut self) -> Lexed<String> {
        let mut text = String::new();
        loop {
            match self.0.next().ok_or("A / starts a regular expression that is not closed")? {
                '/' => return Ok(text),
                '\\' if self.0.next_if_eq(&'/').is_some() => text.push('/'),
                '\\' => text.extend(['\\'].into_iter().chain(self.0.next())),
                letter => text.push(letter),
            }
        }
    }

    /// `None` for a `*`.
    fn end_of_range(&mut self) -> Lexed<Option<String>> {
        self.skip_spaces();
        if self.0.next_if_eq(&'"').is_some() {
            return self.quoted().map(Some);
        }
        let mut text = String::new();
        while let Some(letter) = self.0.next_if(|it| !is_space(*it) && !matches!(it, ']' | '}')) {
            text.push(if letter == '\\' { self.escaped()? } else { letter });
        }
        if text.is_empty() { Err(RANGE_FORM.into()) } else { Ok(Some(text).filter(|text| text != "*")) }
    }

    fn range(&mut self, includes_lower: bool) -> Lexed<Token> {
        let [lower, to, upper] = [self.end_of_range()?, self.end_of_range()?, self.end_of_range()?];
        self.skip_spaces();
        let (Some("TO"), Some(close @ (']' | '}'))) = (to.as_deref(), self.0.next()) else {
            return Err(RANGE_FORM.into());
        };
        Ok(Token::Range([(lower, includes_lower), (upper, close == ']')].map(|end| match end {
            (None, _) => Bound::Unbounded,
            (Some(text), true) => Bound::Included(text),
            (Some(text), false) => Bound::Excluded(text),
        })))
    }
}

const RANGE_FORM: &str = "A range has the form [a TO b] or {a TO b}";

/// The text, if there is no wildcard in it.
pub fn literal(pieces: &[Piece]) -> Option<String> {
    pieces.iter().map(|piece| if let Piece::Letter(letter) = piece { Some(*letter) } else { None }).collect()
}
