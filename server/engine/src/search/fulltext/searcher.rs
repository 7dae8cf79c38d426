//! Runs a search, one clause at a time, and scores by BM25 as Lucene does.

use retegraph_query::exec::Budget;
use retegraph_storage::{Result, Text, slots};

use super::contents::{Contents, Totals};
use super::matches::{Matches, Union, combine};
use super::parser::{Leaf, Presence, Query};
use super::terms::{Selection, neighbours};
use super::{Analyzer, phrase};
use crate::search::refusal;

const K1: f32 = 1.2;
const B: f32 = 0.75;
const MAX_PHRASE_TERMS: usize = 1024;

/// The only documents that can still match. A clause may leave out the others, and so need not score them.
type Wanted<'a> = Option<&'a [(u32, f32)]>;

struct Bm25 {
    documents: f64,
    average_length: f32,
}

impl Bm25 {
    fn new(totals: Totals) -> Self {
        let documents = totals.documents as f64;
        Self { documents, average_length: (totals.terms as f64 / documents) as f32 }
    }

    /// The weight of a term that so many documents have.
    fn rarity(&self, count: usize) -> f32 {
        (1.0 + (self.documents - count as f64 + 0.5) / (count as f64 + 0.5)).ln() as f32
    }

    /// What the weight is multiplied with in one document.
    #[inline]
    fn share(&self, frequency: f32, length: u32) -> f32 {
        // Lucene has one byte for a length: beyond 24, it keeps four bits.
        let excess = length.saturating_sub(24);
        let lost_bits = (u32::BITS - excess.leading_zeros()).saturating_sub(4);
        let length = length - excess % (1 << lost_bits);
        frequency / (frequency + K1 * (1.0 - B + B * length as f32 / self.average_length))
    }
}

fn scaled(mut matches: Matches, factor: f32) -> Matches {
    matches.iter_mut().for_each(|(_, score)| *score = (*score * factor).min(f32::MAX));
    matches
}

pub struct Searcher<'a> {
    pub contents: &'a Contents,
    pub fields: &'a [Text],
    pub analyzer: &'a Analyzer,
    pub budget: &'a mut Budget,
}

impl Searcher<'_> {
    /// `None` for a query that has no term, such as one of stop words. Its clause is left out.
    pub fn run(&mut self, query: &Query, wanted: Wanted) -> Result<Option<Matches>> {
        self.budget.spend(64)?;
        Ok(match query {
            Query::Everything => {
                let parts = self.contents.numbered();
                self.budget.spend(self.contents.document_count())?;
                Some(parts.flat_map(|(first, part)| part.live_documents().map(move |it| (first + it, 1.0))).collect())
            }
            Query::Leaf(field, leaf) => self.leaf(field.as_deref(), leaf, wanted)?,
            Query::Boosted(query, boost) => self.run(query, wanted)?.map(|matches| scaled(matches, *boost)),
            Query::Group(clauses) => self.group(clauses, wanted)?,
        })
    }

    fn union(&self) -> Union {
        Union::new(self.contents.document_count())
    }

    fn group(&mut self, clauses: &[(Presence, Query)], wanted: Wanted) -> Result<Option<Matches>> {
        let mut required: Option<Matches> = None;
        let (mut optional, mut forbidden, mut has_clause) = (self.union(), self.union(), false);
        for (presence, query) in clauses {
            let Some(matches) = self.run(query, required.as_deref().or(wanted))? else { continue };
            has_clause = true;
            match (presence, &mut required) {
                (Presence::Optional, _) => optional.add(matches),
                (Presence::Forbidden, _) => forbidden.add(matches),
                (Presence::Required, None) => required = Some(matches),
                (Presence::Required, Some(all)) => combine(all, &matches, |own, other| Some(own + other?)),
            }
        }
        let optional = optional.finish();
        if let Some(required) = &mut required {
            combine(required, &optional, |own, other| Some(own + other.unwrap_or(0.0)));
        }
        let (mut matches, forbidden) = (required.unwrap_or(optional), forbidden.finish());
        if !forbidden.is_empty() {
            combine(&mut matches, &forbidden, |own, other| other.is_none().then_some(own));
        }
        Ok(has_clause.then_some(matches))
    }

    fn leaf(&mut self, field: Option<&str>, leaf: &Leaf, wanted: Wanted) -> Result<Option<Matches>> {
        let (mut terms, mut union, analyzer) = (Vec::new(), self.union(), self.analyzer);
        if let Leaf::Words(text) | Leaf::Phrase { text, .. } = leaf {
            analyzer.analyze(text, &mut 0, |term, position| {
                terms.push((term.to_owned(), position));
                self.budget.spend(1)
            })?;
            if terms.is_empty() {
                return Ok(None);
            }
        }
        let selection = match leaf {
            Leaf::Wildcard(pieces) => Some(Selection::of_wildcard(pieces, analyzer)?),
            Leaf::Regex(pattern) => Some(Selection::of_regex(&analyzer.normalized(pattern))?),
            Leaf::Range(ends) => Some(Selection::of_range(ends, analyzer)),
            Leaf::Words(_) | Leaf::Phrase { .. } | Leaf::Fuzzy { .. } => None,
        };
        let fields = self.fields;
        for field in (0..fields.len()).filter(|position| field.is_none_or(|name| fields[*position] == name)) {
            let bm25 = Bm25::new(self.contents.totals(field));
            match (leaf, &selection) {
                (_, Some(selection)) => union.add(self.selected(field, selection)?),
                (Leaf::Fuzzy { text, edits }, _) => union.add(self.fuzzy(field, text, *edits, &bm25, wanted)?),
                (Leaf::Phrase { slop, .. }, _) if terms.len() > 1 => {
                    union.add(self.phrase(field, &terms, *slop, &bm25)?)
                }
                _ => {
                    for (term, _) in &terms {
                        let (shares, count) = self.shares(field, term, &bm25, wanted)?;
                        union.add(scaled(shares, bm25.rarity(count)));
                    }
                }
            }
        }
        Ok(Some(union.finish()))
    }

    /// The documents with a term, each with its [share](Bm25::share), and how many have it, wanted or not.
    fn shares(&mut self, field: usize, term: &str, bm25: &Bm25, wanted: Wanted) -> Result<(Matches, usize)> {
        let (mut matches, mut count) = (Matches::new(), 0);
        let mut wanted = wanted.map(|wanted| wanted.iter().map(|(document, _)| *document).peekable());
        for (first, part, field) in self.contents.with_field(field) {
            let Some(start) = field.terms.get(term) else { continue };
            let postings = field.postings(start);
            self.budget.spend(1 + postings.total / 16)?;
            count += part.count_live(field.postings(start));
            matches.reserve(if wanted.is_some() { 0 } else { postings.total });
            for (document, frequency) in postings {
                if let Some(wanted) = &mut wanted {
                    while wanted.next_if(|next| *next < first + document).is_some() {}
                    match wanted.peek() {
                        None => break,
                        Some(next) if *next != first + document => continue,
                        Some(_) => {}
                    }
                }
                if part.is_live(document) {
                    matches.push((first + document, bm25.share(frequency as f32, field.lengths[document as usize])));
                }
            }
        }
        self.budget.spend(self.contents.parts.len()).map(|()| (matches, count))
    }

    fn phrase(&mut self, field: usize, terms: &[phrase::Term], slop: u32, bm25: &Bm25) -> Result<Matches> {
        if terms.len() > MAX_PHRASE_TERMS {
            return Err(refusal(format!("A phrase may have at most {MAX_PHRASE_TERMS} terms")));
        }
        let mut matches = Matches::new();
        for (first, part, field) in self.contents.with_field(field) {
            phrase::for_each_match(field, terms, slop, self.budget, |document, frequency| {
                let share = || bm25.share(frequency, field.lengths[document as usize]);
                matches.extend(part.is_live(document).then(|| (first + document, share())));
            })?;
        }
        let mut weight = 0.0;
        for (term, _) in terms.iter().filter(|_| !matches.is_empty()) {
            weight += bm25.rarity(self.shares(field, term, bm25, Some(&[]))?.1);
        }
        Ok(scaled(matches, weight))
    }

    /// All its terms count as being as common as the commonest, so that a rare misspelling does not come first.
    fn fuzzy(&mut self, field: usize, word: &str, edits: u8, bm25: &Bm25, wanted: Wanted) -> Result<Matches> {
        let (mut union, mut commonest) = (self.union(), 0);
        for (term, likeness) in neighbours(self.contents, field, &self.analyzer.normalized(word), edits, self.budget)? {
            let (shares, count) = self.shares(field, &term, bm25, wanted)?;
            commonest = commonest.max(count);
            union.add(scaled(shares, likeness));
        }
        Ok(scaled(union.finish(), bm25.rarity(commonest)))
    }

    /// Each match scores 1.
    fn selected(&mut self, field: usize, selection: &Selection) -> Result<Matches> {
        let mut matches = Matches::new();
        self.budget.check()?;
        for (first, part, field) in self.contents.with_field(field) {
            let mut words = vec![0u64; field.lengths.len().div_ceil(64)];
            selection.for_each(field, |start| {
                let postings = field.postings(start);
                self.budget.spend(1 + postings.total / 16)?;
                postings.for_each(|(document, _)| words[document as usize / 64] |= 1 << (document % 64));
                Ok(())
            })?;
            let documents =
                (0..).zip(words).flat_map(|(at, word): (u32, _)| slots(word).map(move |bit| 64 * at + bit as u32));
            matches
                .extend(documents.filter(|document| part.is_live(*document)).map(|document| (first + document, 1.0)));
            self.budget.check()?;
        }
        Ok(matches)
    }
}
