//! A node or relationship on its own, as it goes into a graph or is read from one.

use std::ops::Deref;

use triomphe::ThinArc;

use crate::{Map, Names, NodeId, Token, Value};

#[derive(Clone, Default, PartialEq)]
pub struct Node {
    pub labels: Labels,
    pub properties: Properties,
}

#[derive(Clone, PartialEq)]
pub struct Relationship {
    pub kind: Token,
    pub start: NodeId,
    pub end: NodeId,
    pub properties: Properties,
}

/// A relationship without its properties. It stays the same for the relationship's life.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Header {
    pub kind: Token,
    pub start: NodeId,
    pub end: NodeId,
}

impl Relationship {
    #[inline]
    pub fn header(&self) -> Header {
        Header { kind: self.kind, start: self.start, end: self.end }
    }
}

const INLINE_LABELS: usize = 3;

/// A set of labels in token order. A relationship's type stands as its one label.
#[derive(Clone)]
pub struct Labels(LabelStorage);

#[derive(Clone)]
enum LabelStorage {
    Inline(u8, [Token; INLINE_LABELS]),
    Shared(ThinArc<(), Token>),
}

impl Default for Labels {
    fn default() -> Self {
        Self(LabelStorage::Inline(0, Default::default()))
    }
}

impl From<Token> for Labels {
    #[inline]
    fn from(label: Token) -> Self {
        Self(LabelStorage::Inline(1, [label; INLINE_LABELS]))
    }
}

impl FromIterator<Token> for Labels {
    fn from_iter<I: IntoIterator<Item = Token>>(tokens: I) -> Self {
        let mut tokens: smallvec::SmallVec<[Token; 4]> = tokens.into_iter().collect();
        tokens.sort_unstable();
        tokens.dedup();
        if tokens.len() > INLINE_LABELS {
            return Self(LabelStorage::Shared(ThinArc::from_header_and_slice((), &tokens)));
        }
        let mut inline = [Token::default(); INLINE_LABELS];
        inline[..tokens.len()].copy_from_slice(&tokens);
        Self(LabelStorage::Inline(tokens.len() as u8, inline))
    }
}

impl Deref for Labels {
    type Target = [Token];

    #[inline]
    fn deref(&self) -> &[Token] {
        match &self.0 {
            LabelStorage::Inline(len, tokens) => &tokens[..usize::from(*len)],
            LabelStorage::Shared(tokens) => &tokens.slice,
        }
    }
}

impl PartialEq for Labels {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Labels {}

impl std::hash::Hash for Labels {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

/// Keys and their values in token order. No value is null.
#[derive(Clone, Default)]
pub struct Properties(Option<ThinArc<(), (Token, Value)>>);

impl Properties {
    #[inline]
    fn entries(&self) -> &[(Token, Value)] {
        self.0.as_ref().map_or(&[], |entries| &entries.slice)
    }

    #[inline]
    pub fn get(&self, key: Token) -> Option<&Value> {
        let entries = self.entries();
        entries.binary_search_by_key(&key, |entry| entry.0).ok().map(|position| &entries[position].1)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (Token, &Value)> {
        self.entries().iter().map(|(key, value)| (*key, value))
    }

    pub fn len(&self) -> usize {
        self.entries().len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub fn size_in_bytes(&self) -> usize {
        self.iter().map(|(_, value)| value.size_in_bytes()).sum()
    }

    pub fn to_map(&self, names: &Names) -> Map {
        self.iter().map(|(key, value)| (names.text(key), value.clone())).collect()
    }

    /// The keys must be distinct and in order, and no value null.
    pub(super) fn of_sorted(entries: smallvec::SmallVec<[(Token, Value); 8]>) -> Self {
        Self((!entries.is_empty()).then(|| ThinArc::from_header_and_iter((), entries.into_iter())))
    }
}

/// The last value of each key, in token order.
pub(crate) fn last_values(
    entries: impl IntoIterator<Item = (Token, Value)>,
) -> smallvec::SmallVec<[(Token, Value); 8]> {
    let mut entries: smallvec::SmallVec<[(Token, Value); 8]> = entries.into_iter().collect();
    if !entries.is_sorted_by(|a, b| a.0 < b.0) {
        entries.reverse();
        entries.sort_by_key(|entry| entry.0);
        entries.dedup_by_key(|entry| entry.0);
    }
    entries
}

/// The last value of a key wins, and a null leaves the key out.
impl FromIterator<(Token, Value)> for Properties {
    fn from_iter<I: IntoIterator<Item = (Token, Value)>>(entries: I) -> Self {
        let mut entries = last_values(entries);
        entries.retain(|entry| !entry.1.is_null());
        Self::of_sorted(entries)
    }
}

impl PartialEq for Properties {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self.entries(), other.entries()) || self.entries() == other.entries()
    }
}
