//! Labels, relationship types and property keys, interned to small tokens.
//!
//! The table only grows and stands outside transactions, so a token means the same in every snapshot.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::atomic::{AtomicU32, Ordering};

use foldhash::HashMap;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use crate::{Code, Error, Quoted, Result, Text};

const MAX_NAMES: usize = 1 << 20;
const MAX_NAME_BYTES: usize = 16_383;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Token(pub(crate) u32);

#[derive(Default)]
pub struct Names(RwLock<NameTable>);

#[derive(Default)]
struct NameTable {
    tokens: HashMap<Text, Token>,
    texts: Vec<Text>,
}

impl Names {
    pub fn find(&self, text: &str) -> Option<Token> {
        self.0.read().tokens.get(text).copied()
    }

    /// Tokens are handed out in sequence from zero.
    pub fn intern(&self, text: &str) -> Result<Token> {
        if let Some(token) = self.find(text) {
            return Ok(token);
        }
        if text.is_empty() || text.len() > MAX_NAME_BYTES {
            let message = format!("A label, type or property key must have 1 to {MAX_NAME_BYTES} bytes");
            return Err(Error::argument(message));
        }
        let mut table = self.0.write();
        if let Some(&token) = table.tokens.get(text) {
            return Ok(token);
        }
        if table.texts.len() >= MAX_NAMES {
            let message = format!("The database has reached its limit of {MAX_NAMES} labels, types and property keys");
            return Err(Error::new(Code::SemanticError, message));
        }
        let (token, text) = (Token(table.texts.len() as u32), Text::from(text));
        table.texts.push(text.clone());
        table.tokens.insert(text, token);
        Ok(token)
    }

    pub fn text(&self, token: Token) -> Text {
        self.0.read().texts[token.0 as usize].clone()
    }

    pub fn count(&self) -> usize {
        self.0.read().texts.len()
    }

    /// The names in token order, leaving out the first `skip`.
    pub fn texts_from(&self, skip: usize) -> Vec<Text> {
        self.0.read().texts.get(skip..).unwrap_or_default().to_vec()
    }
}

/// A name as a plan holds it: text, with its token remembered once the database has one.
/// Compiling a query thus interns nothing, and a cached plan stays right when the name appears later.
#[derive(Serialize, Deserialize)]
#[serde(from = "Text", into = "Text")]
pub struct Name {
    text: Text,
    token: AtomicU32,
}

const UNRESOLVED: u32 = u32::MAX;

impl Name {
    pub fn new(text: impl Into<Text>) -> Self {
        Self { text: text.into(), token: AtomicU32::new(UNRESOLVED) }
    }

    pub fn text(&self) -> &Text {
        &self.text
    }

    #[inline]
    pub fn find(&self, names: &Names) -> Option<Token> {
        match self.token.load(Ordering::Relaxed) {
            UNRESOLVED => names.find(&self.text).inspect(|token| self.token.store(token.0, Ordering::Relaxed)),
            token => Some(Token(token)),
        }
    }

    pub fn intern(&self, names: &Names) -> Result<Token> {
        self.find(names).map_or_else(|| names.intern(&self.text), Ok)
    }
}

impl Clone for Name {
    fn clone(&self) -> Self {
        Self { text: self.text.clone(), token: AtomicU32::new(self.token.load(Ordering::Relaxed)) }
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
