//! A page of rows, in which each column takes only the bytes that its values need.
//!
//! The rows lie end to end and all have one layout, so a row is found by its number and is one cache miss away. A column
//! is in one of these forms, and moves down the list when a value comes that does not fit:
//!
//! | form | holds | bytes |
//! | --- | --- | --- |
//! | null | nothing else | 0 |
//! | code | integers, floats, booleans, nodes or relationships: one of those types, and null | 1 to 8 |
//! | text | short strings, and null | 4 to 40 |
//! | any | values as they are, in an array beside the bytes | 16 |
//!
//! Such a move rewrites the page, so pages are small, and an odd value costs room only in its own. The least code of
//! each size stands for null. A value has one spelling in a layout, so rows are identical if their bytes are.

use std::cmp::Ordering;
use std::ops::Range;

use retegraph_storage::{NodeId, RelationshipId, Value};
use smallvec::SmallVec;

use super::{RowBuf, allocated_bytes, heap_bytes};
use crate::plan::gra::SortKey;

/// A code of any size is read and written as a word, so a word of padding follows the last row.
const WORD: usize = 8;
/// With its length in front. A UUID fits.
const MAX_TEXT_BYTES: usize = 40;
const NULL_LENGTH: u8 = u8::MAX;
const CACHE_LINE: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Null,
    Int,
    Float,
    Bool,
    Node,
    Relationship,
    Text,
    Any,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Field {
    kind: Kind,
    /// Among the bytes.
    size: u8,
    /// Where it starts in a row's bytes or, for `Any`, in its values.
    at: u32,
}

#[derive(Clone, Debug)]
pub struct Packed {
    fields: SmallVec<[Field; 5]>,
    bytes: Vec<u8>,
    values: Vec<Value>,
    len: u32,
    row_bytes: u32,
    row_values: u32,
    /// What the values point to.
    heap: usize,
}

#[inline]
fn encode(value: &Value) -> Option<(Kind, i64)> {
    match *value {
        Value::Int(int) => Some((Kind::Int, int)),
        Value::Node(id) => Some((Kind::Node, id.0.into())),
        Value::Relationship(id) => Some((Kind::Relationship, id.0.into())),
        // Inverted, so that the code of null falls on a NaN and not on -0.0.
        Value::Float(float) => Some((Kind::Float, !float.to_bits() as i64)),
        Value::Bool(bool) => Some((Kind::Bool, bool.into())),
        _ => None,
    }
}

/// The bytes that a code needs, if it is not to be the least of its size.
#[inline]
fn code_size(code: i64) -> usize {
    (72 - code.unsigned_abs().leading_zeros() as usize) / 8
}

impl Field {
    /// The narrowest form that holds both this one's values and another.
    fn form_with(self, value: &Value) -> (Kind, u8) {
        let (kind, size) = match (encode(value), value) {
            (_, Value::Null) => (self.kind, 0),
            (Some((kind, code)), _) if code_size(code) <= WORD => (kind, code_size(code)),
            (_, Value::String(text)) if text.len() < MAX_TEXT_BYTES => {
                (Kind::Text, (text.len() + 1).next_multiple_of(4))
            }
            _ => (Kind::Any, 0),
        };
        if self.kind == Kind::Null || self.kind == kind { (kind, self.size.max(size as u8)) } else { (Kind::Any, 0) }
    }
}

/// Gives a vector the room of the allocator's block for `len` items, and no more than that if it has twice as much.
#[inline]
fn fit<T>(items: &mut Vec<T>, len: usize) {
    if len > items.capacity() {
        items.reserve_exact(allocated_bytes(len * size_of::<T>()) / size_of::<T>() - items.len());
    } else if len < items.len() && len < items.capacity() / 2 {
        items.shrink_to_fit();
    }
}

impl Packed {
    pub fn new(width: usize) -> Self {
        Self::with_forms(std::iter::repeat_n((Kind::Null, 0), width))
    }

    fn with_forms(forms: impl Iterator<Item = (Kind, u8)>) -> Self {
        let (mut row_bytes, mut row_values) = (0, 0);
        let place = |(kind, size): (Kind, u8)| {
            let (end, step) = if kind == Kind::Any { (&mut row_values, 1) } else { (&mut row_bytes, size.into()) };
            Field { kind, size, at: std::mem::replace(end, *end + step) }
        };
        let fields = forms.map(place).collect();
        Self { fields, bytes: Vec::new(), values: Vec::new(), len: 0, row_bytes, row_values, heap: 0 }
    }

    /// An empty page for rows like these, which spares it the widening. A column of mixed values starts afresh.
    pub fn successor(&self) -> Self {
        let form = |field: &Field| if field.kind == Kind::Any { (Kind::Null, 0) } else { (field.kind, field.size) };
        Self::with_forms(self.fields.iter().map(form))
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len as usize
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub fn width(&self) -> usize {
        self.fields.len()
    }

    /// The bytes of one row, without what its values point to.
    #[inline]
    pub(super) fn stride(&self) -> usize {
        self.row_bytes as usize + self.row_values as usize * size_of::<Value>()
    }

    /// All the memory that it points to.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.own_bytes() + self.heap
    }

    /// Without what its values point to.
    #[inline]
    pub(super) fn own_bytes(&self) -> usize {
        let fields = if self.fields.spilled() { self.fields.capacity() * size_of::<Field>() } else { 0 };
        fields + allocated_bytes(self.bytes.capacity()) + allocated_bytes(self.values.capacity() * size_of::<Value>())
    }

    pub(super) fn kind(&self, column: usize) -> Kind {
        self.fields[column].kind
    }

    #[inline]
    fn byte_at(&self, index: usize, field: Field) -> usize {
        index * self.row_bytes as usize + field.at as usize
    }

    #[inline]
    fn value_at(&self, index: usize, field: Field) -> usize {
        index * self.row_values as usize + field.at as usize
    }

    #[inline]
    fn word(&self, at: usize) -> i64 {
        i64::from_le_bytes(self.bytes[at..at + WORD].try_into().expect("the slice is a word long"))
    }

    #[inline]
    fn read_code(&self, index: usize, field: Field) -> Option<i64> {
        let unused = 64 - 8 * u32::from(field.size);
        let raised = self.word(self.byte_at(index, field)) << unused;
        (raised != i64::MIN).then_some(raised >> unused)
    }

    #[inline]
    fn write_code(&mut self, index: usize, field: Field, code: i64) {
        let (at, mask) = (self.byte_at(index, field), (u64::MAX >> (64 - 8 * u32::from(field.size))) as i64);
        let word = self.word(at) & !mask | code & mask;
        self.bytes[at..at + WORD].copy_from_slice(&word.to_le_bytes());
    }

    #[inline]
    fn read_text(&self, index: usize, field: Field) -> Option<&[u8]> {
        let at = self.byte_at(index, field);
        (self.bytes[at] != NULL_LENGTH).then(|| &self.bytes[at + 1..][..self.bytes[at].into()])
    }

    #[inline]
    fn write_text(&mut self, index: usize, field: Field, length: u8, text: &[u8]) {
        let at = self.byte_at(index, field);
        let cell = &mut self.bytes[at..at + usize::from(field.size)];
        cell.fill(0);
        cell[0] = length;
        cell[1..=text.len()].copy_from_slice(text);
    }

    /// For a column of codes, or of nulls.
    #[inline]
    pub(super) fn code(&self, index: usize, column: usize) -> Option<i64> {
        let field = self.fields[column];
        if field.kind == Kind::Null { None } else { self.read_code(index, field) }
    }

    /// The string in a column of text.
    #[inline]
    pub(super) fn text(&self, index: usize, column: usize) -> Option<&[u8]> {
        let field = self.fields[column];
        if field.kind == Kind::Text { self.read_text(index, field) } else { None }
    }

    #[inline]
    pub fn get(&self, index: usize, column: usize) -> Value {
        debug_assert!(index < self.len());
        let field = self.fields[column];
        let coded = |make: fn(i64) -> Value| self.read_code(index, field).map_or(Value::Null, make);
        match field.kind {
            Kind::Null => Value::Null,
            Kind::Int => coded(Value::Int),
            Kind::Float => coded(|code| Value::Float(f64::from_bits(!code as u64))),
            Kind::Bool => coded(|code| Value::Bool(code != 0)),
            Kind::Node => coded(|code| Value::Node(NodeId(code as u32))),
            Kind::Relationship => coded(|code| Value::Relationship(RelationshipId(code as u32))),
            Kind::Text => {
                self.read_text(index, field).map(|text| str::from_utf8(text).expect("it was a string")).into()
            }
            Kind::Any => self.values[self.value_at(index, field)].clone(),
        }
    }

    /// Zero for what is no integer.
    #[inline]
    pub fn int(&self, index: usize, column: usize) -> i64 {
        let field = self.fields[column];
        match field.kind {
            Kind::Int => self.read_code(index, field).unwrap_or(0),
            Kind::Any => self.values[self.value_at(index, field)].as_int().unwrap_or(0),
            _ => 0,
        }
    }

    /// Puts these columns of a row in the place of what `row` holds.
    #[inline]
    pub fn read(&self, index: usize, columns: Range<usize>, row: &mut RowBuf) {
        row.clear();
        columns.for_each(|column| row.push(self.get(index, column)));
    }

    /// Compares a cell to a value, by [`Value::order`] or by identity, as `general` does.
    #[inline]
    pub(super) fn compare(
        &self,
        index: usize,
        column: usize,
        value: &Value,
        general: impl Fn(&Value, &Value) -> Ordering,
    ) -> Ordering {
        let field = self.fields[column];
        // Null is last.
        let by_code = |other: i64| self.read_code(index, field).map_or(Ordering::Greater, |code| code.cmp(&other));
        match (field.kind, value) {
            (Kind::Int, Value::Int(int)) => by_code(*int),
            (Kind::Node, Value::Node(id)) => by_code(id.0.into()),
            (Kind::Relationship, Value::Relationship(id)) => by_code(id.0.into()),
            (Kind::Text, Value::String(other)) => {
                self.read_text(index, field).map_or(Ordering::Greater, |text| text.cmp(other.as_bytes()))
            }
            (Kind::Any, _) => general(&self.values[self.value_at(index, field)], value),
            _ => general(&self.get(index, column), value),
        }
    }

    /// Compares the first columns of a stored row to `row`: by the keys, and then by content.
    #[inline]
    pub(super) fn rank(&self, index: usize, keys: &[SortKey], row: &[Value]) -> Ordering {
        for key in keys {
            let order = self.compare(index, key.var.slot(), &row[key.var.slot()], Value::order);
            if order.is_ne() {
                return if key.descending { order.reverse() } else { order };
            }
        }
        for (column, value) in row.iter().enumerate() {
            let order = self.compare(index, column, value, Value::cmp);
            if order.is_ne() {
                return order;
            }
        }
        Ordering::Equal
    }

    /// Whether the first columns of a stored row are identical to `key`.
    #[inline]
    pub fn starts_with(&self, index: usize, key: &[Value]) -> bool {
        key.iter().enumerate().all(|(column, value)| match self.fields[column] {
            field @ Field { kind: Kind::Any, .. } => self.values[self.value_at(index, field)] == *value,
            _ => self.compare(index, column, value, Value::cmp).is_eq(),
        })
    }

    fn spans(&self, rows: Range<usize>) -> [Range<usize>; 2] {
        [self.row_bytes, self.row_values].map(|stride| rows.start * stride as usize..rows.end * stride as usize)
    }

    /// A quick test that is true only of identical rows, though not of all.
    pub(super) fn is_copy(&self, index: usize, other: &Self, other_index: usize) -> bool {
        let ([bytes, values], [other_bytes, other_values]) =
            (self.spans(index..index + 1), other.spans(other_index..other_index + 1));
        self.fields == other.fields
            && self.bytes[bytes] == other.bytes[other_bytes]
            && self.values[values] == other.values[other_values]
    }

    /// Reads a byte of a row. Many such reads in a loop wait for their cache misses together.
    #[inline]
    pub fn touch(&self, index: usize) -> u8 {
        self.bytes[index * self.row_bytes as usize]
    }

    /// Brings the page into the cache at once, where a binary search would wait for one miss after another.
    #[inline]
    pub(super) fn preload(&self) {
        std::hint::black_box(self.bytes.iter().step_by(CACHE_LINE).fold(0, |all, byte| all | byte));
    }

    #[inline]
    pub fn set(&mut self, index: usize, column: usize, value: &Value) {
        if !self.try_set(index, column, value) {
            self.widen(&|other| if other == column { value } else { &Value::Null });
            self.try_set(index, column, value);
        }
    }

    /// The row is `first` and then `rest`, padded with nulls.
    #[inline]
    pub fn set_row(&mut self, index: usize, first: &[Value], rest: &[Value]) {
        debug_assert!(first.len() + rest.len() <= self.width());
        let value =
            |column: usize| first.get(column).or_else(|| rest.get(column - first.len())).unwrap_or(&Value::Null);
        while !(0..self.width()).all(|column| self.try_set(index, column, value(column))) {
            self.widen(&value);
        }
    }

    /// Returns whether the value fits the column as it is.
    #[inline]
    fn try_set(&mut self, index: usize, column: usize, value: &Value) -> bool {
        let field = self.fields[column];
        match (field.kind, encode(value)) {
            (kind, Some((wanted, code))) if kind == wanted && code_size(code) <= field.size.into() => {
                self.write_code(index, field, code);
                true
            }
            _ => self.try_set_other(index, field, value),
        }
    }

    fn try_set_other(&mut self, index: usize, field: Field, value: &Value) -> bool {
        match (field.kind, value) {
            (Kind::Any, _) => {
                let at = self.value_at(index, field);
                self.heap = self.heap + heap_bytes(value) - heap_bytes(&self.values[at]);
                self.values[at] = value.clone();
            }
            (Kind::Null, Value::Null) => {}
            (Kind::Text, Value::Null) => self.write_text(index, field, NULL_LENGTH, &[]),
            (_, Value::Null) => self.write_code(index, field, i64::MIN >> (64 - 8 * u32::from(field.size))),
            (Kind::Text, Value::String(text)) if text.len() < field.size.into() => {
                self.write_text(index, field, text.len() as u8, text.as_bytes())
            }
            _ => return false,
        }
        true
    }

    /// Adds to an integer if the sum fits the column as it is, and returns the sum.
    #[inline]
    pub fn add_in_place(&mut self, index: usize, column: usize, diff: i64) -> Option<i64> {
        let field = Some(self.fields[column]).filter(|field| field.kind == Kind::Int)?;
        let sum = self.read_code(index, field).unwrap_or(0).checked_add(diff)?;
        (code_size(sum) <= field.size.into()).then(|| self.write_code(index, field, sum)).map(|()| sum)
    }

    /// Rewrites the page so that each column can hold the value that is given for it.
    #[cold]
    fn widen<'v>(&mut self, wanted: &dyn Fn(usize) -> &'v Value) {
        let mut page = Self::with_forms(self.fields.iter().enumerate().map(|(at, field)| field.form_with(wanted(at))));
        page.open(0, self.len());
        page.heap = self.heap;
        // Neighbouring columns that keep their form are copied together: from where, to where, and how many bytes.
        let mut runs = SmallVec::<[[usize; 3]; 4]>::new();
        for column in 0..self.width() {
            let (old, new) = (self.fields[column], page.fields[column]);
            let [from, to, size] = [old.at as usize, new.at as usize, old.size.into()];
            if (old.kind, old.size) != (new.kind, new.size) {
                (0..self.len()).for_each(|index| page.set(index, column, &self.get(index, column)));
            } else if old.kind == Kind::Any {
                for index in 0..self.len() {
                    let (from, to) = (self.value_at(index, old), page.value_at(index, new));
                    page.values[to] = std::mem::take(&mut self.values[from]);
                }
            } else if let Some(run) = runs.last_mut().filter(|run| [run[0] + run[2], run[1] + run[2]] == [from, to]) {
                run[2] += size;
            } else {
                runs.push([from, to, size]);
            }
        }
        for index in 0..self.len() {
            let (old, new) = (index * self.row_bytes as usize, index * page.row_bytes as usize);
            for [from, to, size] in runs.iter().copied() {
                page.bytes[new + to..][..size].copy_from_slice(&self.bytes[old + from..][..size]);
            }
        }
        *self = page;
    }

    /// Makes room for rows. Their bytes are zero, which is some value in each form.
    #[inline]
    fn open(&mut self, index: usize, rows: usize) {
        let ([bytes, values], [all_bytes, all_values]) =
            (self.spans(index..index + rows), self.spans(0..self.len() + rows));
        fit(&mut self.bytes, all_bytes.end + WORD);
        self.bytes.resize(all_bytes.end + WORD, 0);
        if index < self.len() {
            self.bytes.copy_within(bytes.start..all_bytes.end - bytes.len(), bytes.end);
            self.bytes[bytes].fill(0);
        }
        if !values.is_empty() {
            fit(&mut self.values, all_values.end);
            self.values.resize(all_values.end, Value::Null);
            self.values[values.start..].rotate_right(values.len());
        }
        self.len += rows as u32;
    }

    /// Takes the row as [`Self::set_row`] does.
    #[inline]
    pub fn insert(&mut self, index: usize, first: &[Value], rest: &[Value]) {
        self.open(index, 1);
        self.set_row(index, first, rest);
    }

    #[inline]
    pub fn push(&mut self, first: &[Value], rest: &[Value]) {
        self.insert(self.len(), first, rest);
    }

    pub fn remove(&mut self, index: usize) {
        let [bytes, values] = self.spans(index..index + 1);
        let [bytes_left, values_left] = [self.bytes.len() - bytes.len(), self.values.len() - values.len()];
        fit(&mut self.bytes, bytes_left);
        self.bytes.drain(bytes);
        if !values.is_empty() {
            fit(&mut self.values, values_left);
            self.heap -= self.values.drain(values).map(|value| heap_bytes(&value)).sum::<usize>();
        }
        self.len -= 1;
    }

    /// Leaves the first `kept` rows, and returns the others.
    pub(super) fn split_off(&mut self, kept: usize) -> Self {
        let [bytes, values] = self.spans(0..kept);
        let (bytes, values) = (self.bytes.split_off(bytes.end), self.values.split_off(values.end));
        self.bytes.extend([0; WORD]);
        self.bytes.shrink_to_fit();
        self.values.shrink_to_fit();
        let heap = values.iter().map(heap_bytes).sum();
        self.heap -= heap;
        let len = std::mem::replace(&mut self.len, kept as u32) - kept as u32;
        Self { fields: self.fields.clone(), bytes, values, len, heap, ..*self }
    }

    pub(super) fn append(&mut self, other: &Self) {
        let mut row = RowBuf::new();
        for index in 0..other.len() {
            other.read(index, 0..other.width(), &mut row);
            self.push(&row, &[]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rows::rank;
    use crate::rows::samples::Samples;

    #[test]
    fn a_page_agrees_with_a_list_of_rows() {
        for seed in 0..400 {
            let mut samples = Samples::new(seed);
            let (width, order) = (samples.width(), samples.order());
            let (mut page, mut model) = (Packed::new(width), Vec::<Vec<Value>>::new());
            for _ in 0..80 {
                let (row, at) = (samples.row(), samples.random.usize(..=model.len()));
                match samples.random.u8(..10) {
                    0..2 if at < model.len() => {
                        page.remove(at);
                        model.remove(at);
                    }
                    2..4 if at < model.len() && width > 0 => {
                        let column = samples.random.usize(..width);
                        page.set(at, column, &row[column]);
                        model[at][column] = row[column].clone();
                    }
                    4 => {
                        let rest = page.split_off(at);
                        page.append(&rest);
                    }
                    _ => {
                        page.insert(at, &row, &[]);
                        model.insert(at, row.clone());
                    }
                }
                assert_eq!(page.len(), model.len());
                assert_eq!(page.heap, page.values.iter().map(heap_bytes).sum::<usize>(), "seed {seed}");
                for (index, expected) in model.iter().enumerate() {
                    assert!(
                        (0..width).map(|column| page.get(index, column)).eq(expected.iter().cloned()),
                        "seed {seed}"
                    );
                    assert_eq!(page.rank(index, &order, &row), rank(&order, expected, &row), "seed {seed}");
                    assert_eq!(page.starts_with(index, &row), *expected == row, "seed {seed}");
                    assert!(!page.is_copy(index, &page, 0) || *expected == model[0], "seed {seed}");
                }
            }
        }
    }

    #[test]
    fn small_values_take_few_bytes() {
        let mut page = Packed::new(4);
        page.push(&[127.into(), NodeId(1_000_000).into(), "Oslo".into(), Value::Null], &[]);
        page.push(&[Value::Null, Value::Null, Value::Null], &[]);
        assert_eq!(page.stride(), 1 + 3 + 8);
    }
}
