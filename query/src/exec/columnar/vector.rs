//! A column of a batch. Its values lie unboxed while they have one type, and fall back to `Value` once they have not.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::hash::BuildHasher;

use retegraph_storage::{Entity, Kind, NodeId, RelationshipId, Value};

/// The id of a null element, and the position of a row that is not there.
pub const NONE: u32 = u32::MAX;
/// A longer string is shared and not copied.
pub const MAX_COPIED_BYTES: usize = 128;
const MAX_COMPARED_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub enum Vector {
    /// So many nulls. An empty vector is this, and takes the type of its first value.
    Nulls(usize),
    /// The same in every row.
    Constant(Value),
    Elements(Entity, Vec<u32>),
    /// A null has the word 0.
    Words(Kind, Vec<i64>, Nulls),
    Texts(Texts, Nulls),
    Values(Vec<Value>),
}

impl Default for Vector {
    fn default() -> Self {
        Self::Nulls(0)
    }
}

/// Whether each row is null. It ends at or after the last that is, so it is mostly empty.
#[derive(Clone, Default)]
pub struct Nulls(Vec<bool>);

impl Nulls {
    #[inline]
    pub fn has(&self, row: usize) -> bool {
        self.0.get(row).is_some_and(|is_null| *is_null)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `row` is after all that are null so far.
    pub fn add(&mut self, row: usize) {
        self.0.resize(row, false);
        self.0.push(true);
    }

    pub fn union(&self, other: &Self) -> Self {
        Self((0..self.0.len().max(other.0.len())).map(|row| self.has(row) || other.has(row)).collect())
    }

    pub fn rows(&self) -> impl Iterator<Item = usize> {
        (0..self.0.len()).filter(|row| self.0[*row])
    }

    fn take(&self, rows: &[u32]) -> Self {
        Self(if self.is_empty() { Vec::new() } else { rows.iter().map(|row| self.has(*row as usize)).collect() })
    }
}

/// Strings, end to end.
#[derive(Clone, Default)]
pub struct Texts {
    bytes: String,
    ends: Vec<usize>,
}

impl Texts {
    #[inline]
    pub fn get(&self, row: usize) -> &str {
        &self.bytes[row.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[row]]
    }

    #[inline]
    pub fn push(&mut self, text: &str) {
        self.bytes.push_str(text);
        self.ends.push(self.bytes.len());
    }
}

/// One value, borrowed. Equal values have the same variant, whichever vector they come from.
#[derive(Clone, Copy)]
pub enum Cell<'a> {
    Null,
    Element(Entity, u32),
    Word(Kind, i64),
    Text(&'a str),
    Other(&'a Value),
}

impl<'a> Cell<'a> {
    #[inline]
    pub fn of(value: &'a Value) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Int(int) => Self::Word(Kind::Int, *int),
            Value::Node(id) => Self::Element(Entity::Node, id.0),
            Value::Relationship(id) => Self::Element(Entity::Relationship, id.0),
            Value::String(text) if text.len() <= MAX_COPIED_BYTES => Self::Text(text),
            _ => Kind::word_of(value).map_or(Self::Other(value), |(kind, word)| Self::Word(kind, word)),
        }
    }

    #[inline]
    pub fn value(self) -> Value {
        match self {
            Self::Null => Value::Null,
            Self::Element(Entity::Node, id) => NodeId(id).into(),
            Self::Element(Entity::Relationship, id) => RelationshipId(id).into(),
            Self::Word(kind, word) => kind.value(word),
            Self::Text(text) => text.into(),
            Self::Other(value) => value.clone(),
        }
    }

    /// As [`Value::order`]. Cells are equivalent when it finds them equal.
    #[inline]
    pub fn order(self, other: Self) -> Ordering {
        match (self, other) {
            (Self::Word(kind, a), Self::Word(other_kind, b)) if kind == other_kind && kind != Kind::Float => a.cmp(&b),
            (Self::Element(entity, a), Self::Element(other_entity, b)) if entity == other_entity => a.cmp(&b),
            (Self::Text(a), Self::Text(b)) => a.cmp(b),
            _ => self.value().order(&other.value()),
        }
    }

    /// Equivalent cells have the same.
    #[inline]
    pub fn hash(self, before: u64, hasher: &impl BuildHasher) -> u64 {
        match self {
            Self::Null => hasher.hash_one((before, u64::MAX - 1)),
            Self::Element(_, id) => hasher.hash_one((before, u64::from(id))),
            Self::Word(Kind::Float, _) => match self.value().canonical() {
                Value::Int(int) => hasher.hash_one((before, int)),
                float => hasher.hash_one((before, float)),
            },
            Self::Word(_, word) => hasher.hash_one((before, word)),
            Self::Text(text) => hasher.hash_one((before, text)),
            Self::Other(value) => hasher.hash_one((before, value.canonical())),
        }
    }
}

impl Vector {
    pub fn of_truths(truths: impl Iterator<Item = bool>, nulls: Nulls) -> Self {
        Self::of_words(Kind::Bool, truths.map(i64::from).collect(), nulls)
    }

    /// The words of the nulls may be any.
    pub fn of_words(kind: Kind, mut words: Vec<i64>, nulls: Nulls) -> Self {
        nulls.rows().for_each(|row| words[row] = 0);
        Self::Words(kind, words, nulls)
    }

    #[inline]
    pub fn cell(&self, row: usize) -> Cell<'_> {
        match self {
            Self::Words(kind, words, nulls) if !nulls.has(row) => Cell::Word(*kind, words[row]),
            Self::Elements(entity, ids) if ids[row] != NONE => Cell::Element(*entity, ids[row]),
            Self::Texts(texts, nulls) if !nulls.has(row) => Cell::Text(texts.get(row)),
            Self::Constant(value) => Cell::of(value),
            Self::Values(values) => Cell::of(&values[row]),
            _ => Cell::Null,
        }
    }

    #[inline]
    pub fn value(&self, row: usize) -> Value {
        match self {
            Self::Constant(value) => value.clone(),
            Self::Values(values) => values[row].clone(),
            _ => self.cell(row).value(),
        }
    }

    /// Not for a constant.
    #[inline]
    pub fn push(&mut self, cell: Cell) {
        match (&mut *self, cell) {
            (Self::Words(kind, words, _), Cell::Word(own, word)) if *kind == own => words.push(word),
            (Self::Elements(entity, ids), Cell::Element(own, id)) if *entity == own => ids.push(id),
            (Self::Texts(texts, _), Cell::Text(text)) => texts.push(text),
            _ => self.push_unusual(cell),
        }
    }

    fn push_unusual(&mut self, cell: Cell) {
        match (&mut *self, cell) {
            (Self::Values(values), _) => values.push(cell.value()),
            (Self::Nulls(count), Cell::Null) => *count += 1,
            (Self::Elements(_, ids), Cell::Null) => ids.push(NONE),
            (Self::Words(_, words, nulls), Cell::Null) => {
                nulls.add(words.len());
                words.push(0);
            }
            (Self::Texts(texts, nulls), Cell::Null) => {
                nulls.add(texts.ends.len());
                texts.push("");
            }
            (&mut Self::Nulls(count), _) => {
                *self = match cell {
                    Cell::Element(entity, _) => Self::Elements(entity, Vec::new()),
                    Cell::Word(kind, _) => Self::Words(kind, Vec::new(), Nulls::default()),
                    Cell::Text(_) => Self::Texts(Texts::default(), Nulls::default()),
                    Cell::Null | Cell::Other(_) => Self::Values(Vec::new()),
                };
                std::iter::repeat_n(Cell::Null, count).chain([cell]).for_each(|cell| self.push(cell));
            }
            _ => *self = Self::Values((0..self.len()).map(|row| self.value(row)).chain([cell.value()]).collect()),
        }
    }

    /// That of a constant is 0.
    fn len(&self) -> usize {
        match self {
            Self::Nulls(count) => *count,
            Self::Constant(_) => 0,
            Self::Elements(_, ids) => ids.len(),
            Self::Words(_, words, _) => words.len(),
            Self::Texts(texts, _) => texts.ends.len(),
            Self::Values(values) => values.len(),
        }
    }

    pub fn size_in_bytes(&self) -> usize {
        match self {
            Self::Texts(texts, _) => texts.bytes.len() + 8 * texts.ends.len(),
            Self::Values(values) => values.iter().map(Value::size_in_bytes).sum(),
            Self::Constant(value) => value.size_in_bytes(),
            _ => 8 * self.len(),
        }
    }

    /// Whether comparing or hashing `len` of its rows could take so long that the budget must be asked in between.
    pub fn is_heavy(&self, len: usize) -> bool {
        match self {
            Self::Constant(value) => value.size_in_bytes().saturating_mul(len) > MAX_COMPARED_BYTES,
            Self::Values(_) => self.size_in_bytes() > MAX_COMPARED_BYTES,
            _ => false,
        }
    }

    pub fn take(&self, rows: &[u32]) -> Self {
        fn take<T: Clone>(items: &[T], rows: &[u32]) -> Vec<T> {
            rows.iter().map(|row| items[*row as usize].clone()).collect()
        }
        match self {
            Self::Nulls(_) => Self::Nulls(rows.len()),
            Self::Constant(_) => self.clone(),
            Self::Elements(entity, ids) => Self::Elements(*entity, take(ids, rows)),
            Self::Words(kind, words, nulls) => Self::Words(*kind, take(words, rows), nulls.take(rows)),
            Self::Values(values) => Self::Values(take(values, rows)),
            Self::Texts(..) => self.take_or_null(rows),
        }
    }

    /// A row may be [`NONE`].
    pub fn take_or_null(&self, rows: &[u32]) -> Self {
        rows.iter().map(|row| if *row == NONE { Cell::Null } else { self.cell(*row as usize) }).collect()
    }

    /// [`NONE`] for a row that holds something else.
    pub fn ids(&self, entity: Entity, len: usize) -> Cow<'_, [u32]> {
        let id = |row| match self.cell(row) {
            Cell::Element(own, id) if own == entity => id,
            _ => NONE,
        };
        match self {
            Self::Elements(own, ids) if *own == entity => ids.into(),
            _ => (0..len).map(id).collect(),
        }
    }

    /// If all that are not null are words of one kind.
    pub fn words(&self, len: usize) -> Option<(Kind, Cow<'_, [i64]>, &Nulls)> {
        static NO_NULLS: Nulls = Nulls(Vec::new());
        match self {
            Self::Words(kind, words, nulls) => Some((*kind, words.into(), nulls)),
            Self::Constant(value) => Kind::word_of(value).map(|(kind, word)| (kind, vec![word; len].into(), &NO_NULLS)),
            _ => None,
        }
    }
}

impl<'a> FromIterator<Cell<'a>> for Vector {
    fn from_iter<I: IntoIterator<Item = Cell<'a>>>(cells: I) -> Self {
        let mut vector = Self::default();
        cells.into_iter().for_each(|cell| vector.push(cell));
        vector
    }
}
