//! An inverted index of some elements, which never changes. They are its documents, numbered in the order of their ids.
//!
//! A field maps each term to its postings, as varints: the number of documents and the length of the first list, then for each
//! document its distance from the last and the term's frequency, and then for each the distances between the term's positions.

use foldhash::HashMap;
use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Error, Result, Value};
use tantivy_fst::{Map, MapBuilder};

use super::Analyzer;
use crate::search::Subject;

pub struct Segment {
    pub ids: Vec<u32>,
    /// One for each property of the index, unless no document has a term there.
    pub fields: Vec<Option<Field>>,
}

pub struct Field {
    pub terms: Map<Vec<u8>>,
    postings: Vec<u8>,
    /// The number of terms in each document.
    pub lengths: Vec<u32>,
}

fn put_varint(bytes: &mut Vec<u8>, mut number: u32) {
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
}

#[inline]
fn take_varint(bytes: &mut &[u8]) -> u32 {
    let (mut number, mut shift) = (0, 0);
    while let [byte, rest @ ..] = *bytes {
        *bytes = rest;
        number |= u32::from(byte & 0x7f) << shift;
        if *byte < 0x80 {
            break;
        }
        shift += 7;
    }
    number
}

/// Yields each document that has a term, with the term's frequency.
pub struct Postings<'a> {
    /// The number of documents, with those that have been yielded.
    pub total: usize,
    documents: &'a [u8],
    document: u32,
    frequency: u32,
    positions: &'a [u8],
    /// The positions that lie before the next document's.
    unread: usize,
}

impl Iterator for Postings<'_> {
    type Item = (u32, u32);

    #[inline]
    fn next(&mut self) -> Option<(u32, u32)> {
        self.documents.first()?;
        self.document += take_varint(&mut self.documents);
        self.frequency = take_varint(&mut self.documents);
        self.unread += self.frequency as usize;
        Some((self.document, self.frequency))
    }
}

impl Postings<'_> {
    /// Those in the document that was yielded last. It may be asked once.
    pub fn positions(&mut self, into: &mut Vec<u32>) {
        for _ in self.frequency as usize..std::mem::take(&mut self.unread) {
            take_varint(&mut self.positions);
        }
        let mut position = 0;
        into.clear();
        into.extend((0..self.frequency).map(|_| {
            position += take_varint(&mut self.positions);
            position
        }));
    }
}

impl Field {
    /// `start` is what [`Self::terms`] has for a term.
    pub fn postings(&self, start: u64) -> Postings<'_> {
        let mut bytes = &self.postings[start as usize..];
        let (total, length) = (take_varint(&mut bytes) as usize, take_varint(&mut bytes));
        let (documents, positions) = bytes.split_at(length as usize);
        Postings { total, documents, document: 0, frequency: 0, positions, unread: 0 }
    }
}

#[derive(Default)]
struct TermBuilder {
    /// It lacks the frequency in the last document.
    documents: Vec<u8>,
    positions: Vec<u8>,
    total: u32,
    document: u32,
    frequency: u32,
    position: u32,
}

impl TermBuilder {
    fn add(&mut self, document: u32, position: u32) {
        if self.frequency == 0 || document != self.document {
            self.end_document();
            put_varint(&mut self.documents, document - self.document);
            (self.document, self.total) = (document, self.total + 1);
        }
        put_varint(&mut self.positions, position - self.position);
        (self.position, self.frequency) = (position, self.frequency + 1);
    }

    fn end_document(&mut self) {
        if self.frequency > 0 {
            put_varint(&mut self.documents, self.frequency);
        }
        (self.frequency, self.position) = (0, 0);
    }
}

#[derive(Default)]
struct FieldBuilder {
    terms: HashMap<Box<str>, TermBuilder>,
    lengths: Vec<u32>,
}

impl FieldBuilder {
    fn add(&mut self, document: u32, texts: &[Value], analyzer: &Analyzer, budget: &mut Budget) -> Result<()> {
        self.lengths.resize(document as usize + 1, 0);
        let mut next_position = 0;
        texts.iter().filter_map(Value::as_str).try_for_each(|text| {
            analyzer.analyze(text, &mut next_position, |term, position| {
                match self.terms.get_mut(term) {
                    Some(builder) => builder.add(document, position),
                    None => self.terms.entry(term.into()).or_default().add(document, position),
                }
                self.lengths[document as usize] += 1;
                budget.spend(1 + term.len() / 16)
            })
        })
    }

    fn finish(mut self, documents: usize, budget: &mut Budget) -> Result<Option<Field>> {
        if self.terms.is_empty() {
            return Ok(None);
        }
        let failure = |cause| Error::new(Code::Internal, format!("A full-text index could not be built: {cause}"));
        let mut sorted: Vec<_> = self.terms.into_iter().collect();
        sorted.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let (mut terms, mut postings) = (MapBuilder::memory(), Vec::new());
        for (term, mut builder) in sorted {
            // While a term is added, each of its bytes is a node.
            match term.len() {
                ..4096 => budget.spend(term.len())?,
                length => budget.admit(128 * length)?,
            }
            builder.end_document();
            terms.insert(term.as_bytes(), postings.len() as u64).map_err(failure)?;
            put_varint(&mut postings, builder.total);
            put_varint(&mut postings, builder.documents.len() as u32);
            postings.extend(builder.documents);
            postings.extend(builder.positions);
        }
        postings.shrink_to_fit();
        self.lengths.resize(documents, 0);
        self.lengths.shrink_to_fit();
        let mut terms = terms.into_inner().map_err(failure)?;
        terms.shrink_to_fit();
        Ok(Some(Field { terms: Map::from_bytes(terms).map_err(failure)?, postings, lengths: self.lengths }))
    }
}

impl Segment {
    /// Of those among the ascending `ids` that have a string, or a list of strings, under one of the keys.
    pub fn build(subject: &Subject, ids: &[u32], analyzer: &Analyzer, budget: &mut Budget) -> Result<Self> {
        let mut builders: Vec<_> = subject.keys.iter().map(|_| FieldBuilder::default()).collect();
        let mut indexed = Vec::new();
        for id in ids.iter().copied().filter(|id| subject.has(*id)) {
            budget.spend(builders.len())?;
            let mut has_text = false;
            for (key, builder) in subject.keys.iter().zip(&mut builders) {
                let value = key.and_then(|key| subject.graph.stored_value(subject.entity, id, key)).unwrap_or_default();
                let texts = if let Value::List(items) = &value { items } else { std::slice::from_ref(&value) };
                if let [Value::String(_), ..] = texts {
                    builder.add(indexed.len() as u32, texts, analyzer, budget)?;
                    has_text = true;
                }
            }
            indexed.extend(has_text.then_some(id));
        }
        let fields =
            builders.into_iter().map(|builder| builder.finish(indexed.len(), budget)).collect::<Result<_>>()?;
        Ok(Self { ids: indexed, fields })
    }
}
