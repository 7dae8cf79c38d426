//! Labels, relationship types and property keys, interned to small tokens.
//!
//! The table is part of a snapshot, so the names of a transaction go when it is rolled back. All snapshots of a database
//! draw their tokens from one counter. So a token means the same in each that has it, and two can be compared by token.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use imbl::GenericHashMap;
use imbl::shared_ptr::DefaultSharedPtr;
use serde::{Deserialize, Serialize};

use crate::table::{Slot, Table};
use crate::{Code, Error, Quoted, Result, Text};

const MAX_NAMES: usize = 1 << 20;
const MAX_NAME_BYTES: usize = 16_383;
/// A lane keeps its direction in the highest bit of a token.
const TOKENS: u32 = 1 << 31;
/// What a name takes in memory besides its text.
const NAME_BYTES: usize = 100;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Token(pub(crate) u32);

#[derive(Clone, Default)]
pub struct Names {
    tokens: GenericHashMap<Text, Token, foldhash::fast::RandomState, DefaultSharedPtr>,
    texts: Table<Option<Text>, 64>,
    next_token: Arc<AtomicU32>,
    /// Tables with the same stamp have the same names. That of the empty table is 0.
    stamp: u32,
    bytes: usize,
}

impl Slot for Option<Text> {
    fn is_vacant(&self) -> bool {
        self.is_none()
    }
}

impl Names {
    pub fn find(&self, text: &str) -> Option<Token> {
        self.tokens.get(text).copied()
    }

    /// Fails if the text cannot be a name.
    pub fn check(text: &str) -> Result<()> {
        if text.is_empty() || text.len() > MAX_NAME_BYTES {
            let message = format!("A label, type or property key must have 1 to {MAX_NAME_BYTES} bytes");
            return Err(Error::argument(message));
        }
        Ok(())
    }

    /// A later name gets a greater token, until all tokens have been drawn once.
    pub fn intern(&mut self, text: &str) -> Result<Token> {
        if let Some(token) = self.find(text) {
            return Ok(token);
        }
        Self::check(text)?;
        if self.tokens.len() >= MAX_NAMES {
            let message = format!("The database has reached its limit of {MAX_NAMES} labels, types and property keys");
            return Err(Error::new(Code::SemanticError, message));
        }
        loop {
            let token = Token(self.next_token.fetch_add(1, Relaxed) % TOKENS);
            if self.get(token).is_none() {
                self.insert(token, text);
                return Ok(token);
            }
        }
    }

    /// Adds a name with the token that it was given elsewhere.
    pub(crate) fn adopt(&mut self, token: Token, text: &str) -> Result<()> {
        Self::check(text)?;
        if token.0 >= TOKENS || self.get(token).is_some() || self.find(text).is_some() {
            return Err(Error::new(Code::Storage, format!("the name {text:?}, or its token, is stored twice")));
        }
        self.next_token.fetch_max(token.0 + 1, Relaxed);
        self.insert(token, text);
        Ok(())
    }

    fn insert(&mut self, token: Token, text: &str) {
        static STAMPS: AtomicU32 = AtomicU32::new(0);
        let text = Text::from(text);
        self.bytes += NAME_BYTES + text.len();
        self.texts.update(token.0, |slot| *slot = Some(text.clone()));
        self.tokens.insert(text, token);
        self.stamp = STAMPS.fetch_add(1, Relaxed) % u32::MAX + 1;
    }

    #[inline]
    pub fn get(&self, token: Token) -> Option<&Text> {
        self.texts.get(token.0)?.as_ref()
    }

    pub fn text(&self, token: Token) -> Text {
        self.get(token).expect("a snapshot has the names of its elements").clone()
    }

    /// The least token that is at least `from`.
    pub(crate) fn next(&self, from: u32) -> Option<Token> {
        self.texts.next(from).map(|(token, _)| Token(token))
    }

    /// The tokens that `earlier` lacks, in ascending order.
    pub(crate) fn added_since(&self, earlier: &Self) -> Vec<Token> {
        let mut added = Vec::new();
        self.texts.diff(&earlier.texts, &mut |token| added.push(Token(token)));
        added.retain(|token| self.get(*token).is_some());
        added
    }

    /// One of the names that `earlier` lacks.
    pub fn first_added_since(&self, earlier: &Self) -> Option<Text> {
        let added = if self.stamp == earlier.stamp { Vec::new() } else { self.added_since(earlier) };
        added.first().map(|token| self.text(*token))
    }

    pub(crate) fn size_in_bytes(&self) -> usize {
        self.bytes
    }
}

/// A name as a plan holds it: text, and what the last table said of it.
/// Compiling a query thus interns nothing, and a cached plan stays right when the name comes or goes.
#[derive(Serialize, Deserialize)]
#[serde(from = "Text", into = "Text")]
pub struct Name {
    text: Text,
    /// The table's stamp in the upper half, and the token in the lower.
    found: AtomicU64,
}

const NO_TOKEN: u32 = u32::MAX;

impl Name {
    pub fn new(text: impl Into<Text>) -> Self {
        Self { text: text.into(), found: AtomicU64::new(NO_TOKEN.into()) }
    }

    pub fn text(&self) -> &Text {
        &self.text
    }

    #[inline]
    pub fn find(&self, names: &Names) -> Option<Token> {
        let found = self.found.load(Relaxed);
        let token = if (found >> 32) as u32 == names.stamp { found as u32 } else { self.look_up(names) };
        (token != NO_TOKEN).then_some(Token(token))
    }

    #[cold]
    fn look_up(&self, names: &Names) -> u32 {
        let token = names.find(&self.text).map_or(NO_TOKEN, |token| token.0);
        self.found.store(u64::from(names.stamp) << 32 | u64::from(token), Relaxed);
        token
    }
}

impl Clone for Name {
    fn clone(&self) -> Self {
        Self { text: self.text.clone(), found: AtomicU64::new(self.found.load(Relaxed)) }
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl Eq for Name {}

impl Hash for Name {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.text.hash(state);
    }
}

impl From<Text> for Name {
    fn from(text: Text) -> Self {
        Self::new(text)
    }
}

impl From<Name> for Text {
    fn from(name: Name) -> Self {
        name.text
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Quoted(&self.text).fmt(f)
    }
}
