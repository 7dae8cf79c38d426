//! Re-tags the lexer's tokens so that an LR(1) grammar can parse Cypher.
//!
//! Cypher reserves no words, and `(`, `[`, `-` and `|` each mean several things. One pass from left to right, with
//! a frame per open bracket, settles both. The rule for words: where an operand is due a word is a name, and
//! anywhere else it is a keyword. Punctuation gets a tag, such as `( node` or `| label`, from its frame and from a
//! look ahead.
//!
//! The trap: the pass also sees text that is not Cypher. It must not recurse or assume that brackets pair up, and
//! it leaves what it does not understand for the grammar to report.

mod cases;
mod input;
mod phrases;
mod types;
mod words;

use std::cell::OnceCell;

pub use types::depth as type_depth;

use self::cases::ExpressionEnds;
use self::input::Input;
use self::phrases::Phrases;
use crate::ast::Span;
use crate::error::SyntaxError;
use crate::lexer::{Lexeme, TYPESET_DASH, Token, integer_too_large, unexpected_character};

/// What the tokens so far lead us to expect next.
#[derive(Clone, Copy, PartialEq)]
enum Expect {
    Statement,
    Operand,
    /// An operand or a clause has ended, so a word is a keyword and a symbol is an operator.
    Keyword,
    Name,
    MapKey,
    Label,
    /// As `Keyword`, but a `|` may go on with the label expression.
    LabelOperator,
    Type,
    Pattern,
    /// The variable of a node or relationship.
    Element,
    /// An operand, or a predicate that lacks its left side: `WHEN IS NULL`.
    CaseTest,
    Procedure,
    /// An operand, or the `BOTH … FROM` of `trim`.
    TrimArgument,
    SchemaName,
    ViewQuery,
    ShowWord,
}

/// What a bracket encloses.
#[derive(Clone, Copy, PartialEq)]
enum Role {
    Plain,
    Map,
    Label,
    Element,
    Pattern,
    CallBody,
    /// Begins with a new variable, as `all(x IN …)` does.
    Binder,
    /// A binder whose `|` leads to an expression: a list comprehension or `reduce`.
    Mapping,
    PatternComprehension,
    Foreach,
    Trim,
}

struct Frame {
    role: Role,
    /// Tokens before this index that stand directly in the frame belong to a pattern.
    pattern_end: usize,
    /// The last `|` of a frame that has yet to meet its separating one.
    last_bar: Option<usize>,
    open_cases: usize,
    added_phrases: Phrases,
}

impl Frame {
    fn new(role: Role) -> Self {
        let pattern_end = if role == Role::Pattern { usize::MAX } else { 0 };
        Self { role, pattern_end, last_bar: None, open_cases: 0, added_phrases: &[] }
    }
}

struct Tagger<'t> {
    input: Input<'t>,
    at: usize,
    expect: Expect,
    frame: Frame,
    outer_frames: Vec<Frame>,
    /// By token index: the roles that keywords have given to brackets ahead of them.
    announced: Vec<Option<Role>>,
    /// Made when a `CASE` first needs it.
    expression_ends: OnceCell<ExpressionEnds>,
    output: Vec<Lexeme>,
    may_use_views: bool,
}

pub struct Tagged {
    pub lexemes: Vec<Lexeme>,
    /// The `CYPHER` options stand in several places, and leave no token.
    pub may_use_views: bool,
}

pub fn tag(text: &str, lexemes: Vec<Lexeme>) -> Result<Tagged, SyntaxError> {
    let mut tagger = Tagger {
        announced: vec![None; lexemes.len()],
        output: Vec::with_capacity(lexemes.len()),
        input: Input::new(text, lexemes),
        expression_ends: OnceCell::new(),
        at: 0,
        expect: Expect::Statement,
        frame: Frame::new(Role::Plain),
        outer_frames: Vec::new(),
        may_use_views: true,
    };
    while let Some(token) = tagger.input.token(tagger.at) {
        tagger.step(token.clone())?;
    }
    Ok(Tagged { lexemes: tagger.output, may_use_views: tagger.may_use_views })
}

impl Tagger<'_> {
    fn step(&mut self, token: Token) -> Result<(), SyntaxError> {
        match token {
            _ if self.expect == Expect::Type => {
                let (read, end) = types::read(&self.input, self.at, self.frame.last_bar)?;
                self.emit(Token::Type(read), end - self.at, Expect::Keyword);
            }
            Token::Word if self.expect == Expect::Statement && self.input.is(self.at, "CYPHER") => {
                self.query_options()?
            }
            Token::Word | Token::Name(_) => self.word(),
            Token::Fixed("-") if self.expects_operand() && !self.in_pattern() => self.minus()?,
            Token::Fixed(TYPESET_DASH) if self.in_pattern() => self.symbol("-"),
            Token::Fixed(TYPESET_DASH) => {
                let dash = self.input.source(self.at).chars().next().unwrap_or_default();
                return Err(unexpected_character(dash, self.span_of(1)));
            }
            Token::Fixed(bracket @ ("(" | "[" | "{")) => self.open(bracket),
            Token::Fixed(bracket @ (")" | "]" | "}")) => self.close(bracket),
            Token::Fixed(symbol) => self.symbol(symbol),
            Token::Magnitude(magnitude) => self.integer(magnitude.into(), 1)?,
            Token::Parameter(_) if self.expect == Expect::Label && self.input.is(self.at + 1, "(") => {
                self.dynamic_label(token);
            }
            _ => self.emit(token, 1, Expect::Keyword),
        }
        Ok(())
    }

    /// Replaces the next `count` tokens by one.
    fn emit(&mut self, token: Token, count: usize, then: Expect) {
        self.output.push(Lexeme { token, span: self.span_of(count) });
        self.at += count;
        self.expect = then;
    }

    fn fixed(&mut self, spelling: &'static str, then: Expect) {
        self.emit(Token::Fixed(spelling), 1, then);
    }

    fn span_of(&self, count: usize) -> Span {
        Span::new(self.input.span(self.at).start, self.input.span(self.at + count - 1).end)
    }

    fn announce(&mut self, bracket: usize, role: Role) {
        if let Some(slot) = self.announced.get_mut(bracket) {
            *slot = Some(role);
        }
    }

    fn expects_operand(&self) -> bool {
        matches!(self.expect, Expect::Operand | Expect::CaseTest | Expect::TrimArgument)
    }

    fn in_pattern(&self) -> bool {
        self.at < self.frame.pattern_end
    }

    /// The sign joins its number here, because the least integer has no positive counterpart.
    fn minus(&mut self) -> Result<(), SyntaxError> {
        match self.input.token(self.at + 1) {
            Some(&Token::Magnitude(magnitude)) => self.integer(-i128::from(magnitude), 2)?,
            Some(&Token::Float(value)) => self.emit(Token::Float(-value), 2, Expect::Keyword),
            _ => self.fixed("-", Expect::Operand),
        }
        Ok(())
    }

    fn integer(&mut self, value: i128, count: usize) -> Result<(), SyntaxError> {
        let value = i64::try_from(value).map_err(|_| integer_too_large(self.span_of(count)))?;
        self.emit(Token::Integer(value), count, Expect::Keyword);
        Ok(())
    }

    fn dynamic_label(&mut self, token: Token) {
        let tag = self.input.which(self.at, &["$", "$all", "$any"]);
        self.emit(tag.map_or(token, Token::Fixed), 1, Expect::Keyword);
        if self.input.is(self.at, "(") {
            self.enter("(", Role::Label, Expect::Operand);
        }
    }

    fn symbol(&mut self, symbol: &'static str) {
        let (tag, then) = match symbol {
            "-" if self.in_pattern() => ("- arrow", Expect::Pattern),
            "<" if self.in_pattern() => ("< arrow", Expect::Pattern),
            ">" if self.in_pattern() => ("> arrow", Expect::Pattern),
            "$" if self.expect == Expect::Label => return self.dynamic_label(Token::Fixed(symbol)),
            "%" if self.expect == Expect::Label => ("% label", Expect::LabelOperator),
            "|" if self.expect == Expect::LabelOperator && !self.is_separator() => ("| label", Expect::Label),
            "|" => {
                self.frame.last_bar = None;
                (symbol, if self.frame.role == Role::Foreach { Expect::Keyword } else { Expect::Operand })
            }
            ":" | "&" | "!" => (symbol, Expect::Label),
            "::" => (symbol, Expect::Type),
            "." => (symbol, Expect::Name),
            "," if self.frame.open_cases > 0 => (symbol, Expect::CaseTest),
            "," if self.frame.role == Role::Map => (symbol, Expect::MapKey),
            // `RETURN *` and `[*1.. WHERE …]` await no operand.
            "*" if !matches!(self.expect, Expect::Keyword | Expect::LabelOperator) => (symbol, Expect::Keyword),
            "*" | ".." if self.frame.role == Role::Element => (symbol, Expect::Keyword),
            _ => (symbol, Expect::Operand),
        };
        self.fixed(tag, then);
    }

    /// Whether a `|` after a label ends the label expression, as the second does in `[x IN xs WHERE x:A|B | x]`.
    fn is_separator(&self) -> bool {
        self.frame.last_bar.is_some_and(|last| {
            last == self.at
                || self.input.is(self.at + 1, "CASE")
                || self.input.is_name(self.at + 1) && self.input.is_any(self.at + 2, &[".", ":", "(", "[", "{"])
        })
    }

    fn open(&mut self, bracket: &'static str) {
        let (input, at) = (&self.input, self.at);
        if let Some(role) = self.announced[at] {
            let then = match role {
                Role::Pattern => Expect::Pattern,
                Role::CallBody => Expect::Keyword,
                Role::Trim => Expect::TrimArgument,
                _ => Expect::Name,
            };
            return self.enter(bracket, role, then);
        }
        let operand = self.expects_operand() && !self.in_pattern();
        if operand && let Some(end) = input.pattern_end(at) {
            self.frame.pattern_end = end;
        }
        let (tag, role, then) = match bracket {
            "{" => (bracket, Role::Map, Expect::MapKey),
            "(" if self.expect == Expect::Label => (bracket, Role::Label, Expect::Label),
            "(" if self.in_pattern() && (input.is(at + 1, "(") || input.is_name_before(at + 1, "=")) => {
                ("( group", Role::Pattern, Expect::Pattern)
            }
            "(" if self.in_pattern() => ("( node", Role::Element, Expect::Element),
            "[" if self.in_pattern() => (bracket, Role::Element, Expect::Element),
            "[" if operand && input.opens_list_comprehension(at) => ("[ list", Role::Mapping, Expect::Name),
            "[" if operand && input.opens_pattern_comprehension(at) => {
                ("[ pattern", Role::PatternComprehension, Expect::Operand)
            }
            _ => (bracket, Role::Plain, Expect::Operand),
        };
        self.enter(tag, role, then);
    }

    fn enter(&mut self, tag: &'static str, role: Role, then: Expect) {
        let mut frame = Frame::new(role);
        if matches!(role, Role::Mapping | Role::PatternComprehension | Role::Foreach) {
            frame.last_bar = self.input.last_bar(self.at);
        }
        self.outer_frames.push(std::mem::replace(&mut self.frame, frame));
        self.fixed(tag, then);
    }

    fn close(&mut self, bracket: &'static str) {
        let role = self.frame.role;
        if let Some(outer) = self.outer_frames.pop() {
            self.frame = outer;
        }
        if role == Role::CallBody && self.input.is(self.at + 1, "IN") {
            self.frame.added_phrases = phrases::BATCHING;
        }
        self.fixed(bracket, if role == Role::Label { Expect::LabelOperator } else { Expect::Keyword });
    }
}
