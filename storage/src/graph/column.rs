//! The values of one type that the elements of a chunk have under one key.
//!
//! A mask says which elements have one, and only their values are stored. So a rare key costs nothing for the elements
//! that lack it. A key whose type differs from element to element has a column for each type, with disjoint masks.

use std::ops::Range;
use std::sync::Arc;

use super::packed::Packed;
use super::{CHUNK_IDS, Floats, slots};
use crate::{Date, DateTime, LocalDateTime, Temporal, Text, Token, Value};

/// A longer string is shared and not copied: neither by a read, nor by a write to its neighbour.
const MAX_INLINE_BYTES: usize = 96;
const NANOS_PER_SECOND: i64 = 1_000_000_000;

/// How a column stores its values. Those before `Text` are one word each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Int,
    Float,
    Bool,
    Date,
    /// In UTC, as nanoseconds.
    DateTime,
    LocalDateTime,
    /// Short strings, end to end.
    Text,
    /// Long lists of floats.
    Floats,
    Other,
}

impl Kind {
    /// With the word, for a kind that has one.
    fn of(value: &Value) -> (Self, i64) {
        let nanos = |seconds: i64, nanos: u32| {
            let nanos = Some(i64::from(nanos)).filter(|nanos| *nanos < NANOS_PER_SECOND)?;
            seconds.checked_mul(NANOS_PER_SECOND)?.checked_add(nanos)
        };
        let (kind, word) = match value {
            Value::Int(int) => (Self::Int, Some(*int)),
            Value::Float(float) => (Self::Float, Some(float.to_bits() as i64)),
            Value::Bool(bool) => (Self::Bool, Some((*bool).into())),
            Value::String(text) => (Self::Text, (text.len() <= MAX_INLINE_BYTES).then_some(0)),
            Value::List(items) => (Self::Floats, Floats::can_hold(items).then_some(0)),
            Value::Temporal(temporal) => match &**temporal {
                Temporal::Date(date) => (Self::Date, Some(date.days)),
                Temporal::DateTime(time @ DateTime { offset_seconds: 0, zone: None, .. }) => {
                    (Self::DateTime, nanos(time.utc_seconds, time.nanos))
                }
                Temporal::LocalDateTime(time) => (Self::LocalDateTime, nanos(time.seconds, time.nanos)),
                _ => (Self::Other, None),
            },
            _ => (Self::Other, None),
        };
        word.map_or((Self::Other, 0), |word| (kind, word))
    }

    pub fn is_word(self) -> bool {
        self < Self::Text
    }

    /// The value that a word stands for. The words of a kind other than `Float` have the order of their values.
    #[inline]
    pub fn value(self, word: i64) -> Value {
        match self {
            Self::Float => Value::Float(f64::from_bits(word as u64)),
            Self::Bool => Value::Bool(word != 0),
            Self::Date | Self::DateTime | Self::LocalDateTime => self.temporal(word).into(),
            Self::Int | Self::Text | Self::Floats | Self::Other => Value::Int(word),
        }
    }

    fn temporal(self, word: i64) -> Temporal {
        let (seconds, nanos) = (word.div_euclid(NANOS_PER_SECOND), word.rem_euclid(NANOS_PER_SECOND) as u32);
        match self {
            Self::Date => Temporal::Date(Date { days: word }),
            Self::LocalDateTime => Temporal::LocalDateTime(LocalDateTime { seconds, nanos }),
            _ => Temporal::DateTime(DateTime { utc_seconds: seconds, nanos, offset_seconds: 0, zone: None }),
        }
    }

    /// The kind and the word of a value that is stored as one.
    pub fn word_of(value: &Value) -> Option<(Self, i64)> {
        Some(Self::of(value)).filter(|(kind, _)| kind.is_word())
    }
}

/// Cloning copies no value.
#[derive(Clone)]
pub struct Column {
    pub(super) key: Token,
    pub kind: Kind,
    /// A bit for each slot of the chunk that has a value here.
    pub present: u64,
    /// The values, or where each string ends.
    words: Packed,
    heap: Heap,
}

#[derive(Clone)]
enum Heap {
    None,
    Text(Text),
    Floats(Arc<Vec<Floats>>),
    Values(Arc<Vec<Value>>),
}

fn splice_items<T: Clone>(items: &mut Arc<Vec<T>>, old: Range<usize>, new: Option<T>) {
    let (len, items) = (items.len(), Arc::make_mut(items));
    if new.is_some() && old.is_empty() && len == items.capacity() {
        items.reserve_exact((1 + len / 4).min(CHUNK_IDS - len));
    }
    items.splice(old, new);
}

impl Column {
    pub(super) fn of_one(key: Token, slot: usize, value: &Value) -> Self {
        let (kind, word) = Kind::of(value);
        let (word, heap) = match (kind, value) {
            (Kind::Text, Value::String(text)) => (text.len() as i64, Heap::Text(text.clone())),
            (Kind::Floats, _) => (0, Heap::Floats(Arc::new(vec![Floats::new(value)]))),
            (Kind::Other, _) => (0, Heap::Values(Arc::new(vec![value.clone()]))),
            _ => (word, Heap::None),
        };
        Self { key, kind, present: 1 << slot, words: Packed::new(&[word]), heap }
    }

    pub(super) fn takes(&self, value: &Value) -> bool {
        Kind::of(value).0 == self.kind
    }

    #[inline]
    pub fn has(&self, slot: usize) -> bool {
        self.present >> slot & 1 != 0
    }

    /// How many values lie before the slot.
    #[inline]
    fn rank(&self, slot: usize) -> usize {
        if self.present == u64::MAX { slot } else { (self.present & ((1 << slot) - 1)).count_ones() as usize }
    }

    /// This and the other readers need a slot that has a value, and one of their kind.
    #[inline]
    pub fn word(&self, slot: usize) -> i64 {
        self.words.get(self.rank(slot))
    }

    /// Each word in its slot, and 0 where there is none.
    pub fn words(&self) -> [i64; CHUNK_IDS] {
        let mut ranked = [0; CHUNK_IDS];
        self.words.unpack(&mut ranked[..self.present.count_ones() as usize]);
        if self.present == u64::MAX {
            return ranked;
        }
        let mut words = [0; CHUNK_IDS];
        slots(self.present).zip(ranked).for_each(|(slot, word)| words[slot] = word);
        words
    }

    #[inline]
    pub fn text(&self, slot: usize) -> &str {
        self.text_at(self.rank(slot))
    }

    /// The strings end to end. The [words](Self::words) say where each ends.
    pub fn all_text(&self) -> &str {
        if let Heap::Text(text) = &self.heap { text } else { "" }
    }

    #[inline]
    fn text_at(&self, rank: usize) -> &str {
        &self.all_text()[self.start_of(rank)..self.start_of(rank + 1)]
    }

    #[inline]
    fn start_of(&self, rank: usize) -> usize {
        rank.checked_sub(1).map_or(0, |before| self.words.get(before) as usize)
    }

    #[inline]
    pub fn value(&self, slot: usize) -> Value {
        match &self.heap {
            Heap::None => self.kind.value(self.word(slot)),
            Heap::Text(_) => self.text(slot).into(),
            Heap::Floats(lists) => lists[self.rank(slot)].value(),
            Heap::Values(values) => values[self.rank(slot)].clone(),
        }
    }

    pub(super) fn floats(&self, slot: usize) -> Option<&Floats> {
        if let Heap::Floats(lists) = &self.heap { Some(&lists[self.rank(slot)]) } else { None }
    }

    /// The sum of [`Value::size_in_bytes`] over some slots, which must have a value.
    pub(super) fn value_bytes(&self, mask: u64) -> usize {
        let plain = size_of::<Value>() * mask.count_ones() as usize;
        match &self.heap {
            Heap::None => plain,
            Heap::Text(text) if mask == self.present => plain + text.len(),
            Heap::Text(_) => plain + slots(mask).map(|slot| self.text(slot).len()).sum::<usize>(),
            Heap::Floats(lists) => slots(mask).map(|slot| lists[self.rank(slot)].value_bytes()).sum(),
            Heap::Values(values) => slots(mask).map(|slot| values[self.rank(slot)].size_in_bytes()).sum(),
        }
    }

    /// Gives the slot a value that this column [takes](Self::takes), or none.
    pub(super) fn put(&mut self, slot: usize, new: Option<&Value>) {
        let (len, rank) = (self.present.count_ones() as usize, self.rank(slot));
        let old = rank..rank + usize::from(self.has(slot));
        match &mut self.heap {
            Heap::None => self.words.splice(len, rank, old.len(), new.map(|value| Kind::of(value).1)),
            Heap::Text(_) => self.splice_text(len, old, new.and_then(Value::as_str)),
            Heap::Floats(lists) => splice_items(lists, old, new.map(Floats::new)),
            Heap::Values(values) => splice_items(values, old, new.cloned()),
        }
        self.present = self.present & !(1 << slot) | u64::from(new.is_some()) << slot;
    }

    fn splice_text(&mut self, len: usize, old: Range<usize>, new: Option<&str>) {
        let Heap::Text(text) = &self.heap else { return };
        let (start, end) = (self.start_of(old.start), self.start_of(old.end));
        let new_end = (start + new.map_or(0, str::len)) as i64;
        self.heap = Heap::Text([&text[..start], new.unwrap_or(""), &text[end..]].concat().into());
        if old.end == len || new_end == end as i64 {
            return self.words.splice(len, old.start, old.len(), new.map(|_| new_end));
        }
        self.words.splice_and_shift(len, old.start, old.len(), new.map(|_| new_end), new_end - end as i64);
    }

    /// The slots, among `wanted`, in which this differs from a column of the same kind. How each is encoded does not count.
    pub(super) fn differing(&self, other: &Self, wanted: u64) -> u64 {
        let is_same = match (&self.heap, &other.heap) {
            (Heap::Values(a), Heap::Values(b)) => Arc::ptr_eq(a, b),
            (Heap::Floats(a), Heap::Floats(b)) => Arc::ptr_eq(a, b),
            (Heap::Text(a), Heap::Text(b)) => Text::ptr_eq(a, b) && self.words.is_same(&other.words),
            _ => self.words.is_same(&other.words),
        };
        if is_same && self.present == other.present {
            return 0;
        }
        let differs = |slot: &usize| match (&self.heap, &other.heap) {
            (Heap::Values(a), Heap::Values(b)) => a[self.rank(*slot)] != b[other.rank(*slot)],
            (Heap::Floats(_), _) => self.floats(*slot) != other.floats(*slot),
            (Heap::Text(_), _) => self.text(*slot) != other.text(*slot),
            _ => self.word(*slot) != other.word(*slot),
        };
        let in_both = slots(self.present & other.present & wanted).filter(differs);
        in_both.fold((self.present ^ other.present) & wanted, |mask, slot| mask | 1 << slot)
    }
}

/// Gathers a column's values in the order of their slots, and encodes them once.
pub(super) struct ColumnBuilder {
    pub key: Token,
    pub kind: Kind,
    present: u64,
    words: Vec<i64>,
    text: String,
    values: Vec<Value>,
}

impl ColumnBuilder {
    /// Adds the value to its builder in a list that is sorted by key and kind, or to a new one at its end.
    pub fn push(builders: &mut Vec<Self>, sorted: usize, key: Token, slot: usize, value: Value) {
        let (kind, word) = Kind::of(&value);
        let known = builders[..sorted].binary_search_by_key(&(key, kind), |builder| (builder.key, builder.kind));
        let at = known.unwrap_or_else(|_| {
            builders.push(Self { key, kind, present: 0, words: Vec::new(), text: String::new(), values: Vec::new() });
            builders.len() - 1
        });
        let builder = &mut builders[at];
        builder.present |= 1 << slot;
        match (kind, value) {
            (Kind::Text, Value::String(text)) => {
                builder.text.push_str(&text);
                builder.words.push(builder.text.len() as i64);
            }
            (Kind::Floats | Kind::Other, value) => builder.values.push(value),
            _ => builder.words.push(word),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.present == 0
    }

    /// Leaves the builder empty, with its room.
    pub fn finish(&mut self) -> Column {
        let heap = match self.kind {
            Kind::Text => Heap::Text(self.text.as_str().into()),
            Kind::Floats => Heap::Floats(Arc::new(self.values.drain(..).map(|list| Floats::new(&list)).collect())),
            Kind::Other => Heap::Values(Arc::new(self.values.drain(..).collect())),
            _ => Heap::None,
        };
        let words = Packed::new(&self.words);
        self.words.clear();
        self.text.clear();
        Column { key: self.key, kind: self.kind, present: std::mem::take(&mut self.present), words, heap }
    }
}
