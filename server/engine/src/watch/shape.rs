//! A read's text without its literals, so that a program which pastes values into its queries sends one shape.

use std::hash::{BuildHasher, Hash, Hasher};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use foldhash::HashMap;
use foldhash::quality::FixedState;
use retegraph_query::ast::Query;
use retegraph_storage::{Map, Text};

use super::literals::literals;

/// A longer read is not watched, and further literals count as part of the shape. Both bound the watcher's memory.
const MAX_TEXT_BYTES: usize = 16 << 10;
const MAX_LITERALS: usize = 128;

/// One text of a shape.
pub struct Wording {
    pub text: Box<str>,
    /// A hash of the text around the literals. Two shapes that share one blur their evidence, and no more.
    pub shape: u64,
    literals: Box<[Range<usize>]>,
    /// The runs that were too cheap to report, since the last that was not.
    pub(super) cheap_runs: AtomicU32,
}

impl Wording {
    /// `statement` is what `query` was parsed from.
    pub fn of(query: &Query, statement: &str) -> Option<Arc<Self>> {
        let start = query.span.start;
        let text = Some(&statement[start..query.span.end]).filter(|text| text.len() <= MAX_TEXT_BYTES)?;
        let spans = literals(query, statement).into_iter().take(MAX_LITERALS);
        let literals: Box<[_]> = spans.map(|span| span.start - start..span.end - start).collect();
        let (mut hasher, mut at) = (FixedState::default().build_hasher(), 0);
        for literal in &literals {
            text[at..literal.start].hash(&mut hasher);
            at = literal.end;
        }
        text[at..].hash(&mut hasher);
        Some(Arc::new(Self { text: text.into(), shape: hasher.finish(), literals, cheap_runs: AtomicU32::new(0) }))
    }

    fn literal(&self, position: usize) -> &str {
        self.literals.get(position).map_or("", |range| &self.text[range.clone()])
    }

    /// A hash of the shape, the literals, and the parameters that the query `uses`.
    pub(super) fn key(&self, uses: &[Text], parameters: &Map) -> u64 {
        let mut hasher = FixedState::with_seed(self.shape).build_hasher();
        (0..self.literals.len()).for_each(|position| self.literal(position).hash(&mut hasher));
        uses.iter().for_each(|name| parameters.get(name).hash(&mut hasher));
        hasher.finish()
    }
}

/// What the wordings of a shape have in common.
#[derive(Clone)]
pub struct Template {
    pub latest: Arc<Wording>,
    slots: Vec<Slot>,
}

#[derive(Clone, Copy)]
struct Slot {
    has_varied: bool,
    /// The first literal that this one has always equalled.
    twin: usize,
}

impl Template {
    pub fn new(wording: &Arc<Wording>) -> Self {
        let slots = vec![Slot { has_varied: false, twin: 0 }; wording.literals.len()];
        let mut template = Self { latest: wording.clone(), slots };
        template.split_twins();
        template
    }

    pub fn add(&mut self, wording: &Arc<Wording>) {
        if Arc::ptr_eq(wording, &self.latest) {
            return;
        }
        for (position, slot) in self.slots.iter_mut().enumerate() {
            slot.has_varied |= wording.literal(position) != self.latest.literal(position);
        }
        self.latest = wording.clone();
        let literal = |position| wording.literal(position);
        if self.slots.iter().enumerate().any(|(position, slot)| literal(position) != literal(slot.twin)) {
            self.split_twins();
        }
    }

    fn split_twins(&mut self) {
        let marks: Vec<_> =
            self.slots.iter().enumerate().map(|(at, slot)| (slot.twin, self.latest.literal(at))).collect();
        for (slot, mark) in self.slots.iter_mut().zip(&marks) {
            slot.twin = marks.iter().position(|other| other == mark).expect("it equals itself");
        }
    }

    /// A query that covers every wording so far. A literal that has never varied stays, since a constant makes a better
    /// plan. Twins get one parameter, so that an `ORDER BY` still repeats the item that it sorts by.
    pub fn query(&self) -> String {
        let Wording { text, literals, .. } = &*self.latest;
        let mut free_names = (1..).map(|number| format!("value{number}")).filter(|name| !text.contains(name));
        let is_word = |c: char| c.is_alphanumeric() || c == '_';
        let (mut query, mut at, mut names) = (String::new(), 0, HashMap::default());
        for (range, slot) in literals.iter().zip(&self.slots).filter(|(_, slot)| slot.has_varied) {
            let name = names.entry(slot.twin).or_insert_with(|| free_names.next().expect("numbers do not run out"));
            query.push_str(&text[at..range.start]);
            at = range.end;
            let before = if query.ends_with(is_word) { " " } else { "" };
            let after = if text[at..].starts_with(is_word) { " " } else { "" };
            query.push_str(&format!("{before}${name}{after}"));
        }
        query + &text[at..]
    }
}

#[cfg(test)]
pub(super) mod tests {
    use retegraph_query::ast::StatementKind;
    use retegraph_query::parse;

    use super::*;

    pub fn wording(text: &str) -> Arc<Wording> {
        let StatementKind::Query(query) = parse(text).unwrap().kind else { panic!("{text} is no query") };
        Wording::of(&query, text).unwrap()
    }

    fn covering(texts: &[&str]) -> String {
        let mut template = Template::new(&wording(texts[0]));
        for text in texts {
            assert_eq!(wording(text).shape, template.latest.shape, "{text}");
            template.add(&wording(text));
        }
        template.query()
    }

    #[test]
    fn literals_that_vary_become_parameters() {
        let texts = [
            "CYPHER 5 MATCH (a {id: -1})-[*1..3]->(b) WHERE b.tag IN['x', 'y']AND b.n > 5 RETURN b LIMIT(10); // end",
            "MATCH (a {id: 'it\\'s'})-[*1..3]->(b) WHERE b.tag IN[]AND b.n > 5 RETURN b LIMIT(20)",
        ];
        let expected = "MATCH (a {id: $value1})-[*1..3]->(b) WHERE b.tag IN $value2 AND b.n > 5 RETURN b LIMIT $value3";
        assert_eq!(covering(&texts), expected);
    }

    #[test]
    fn literals_share_a_parameter_while_they_are_equal() {
        let texts = ["RETURN $value1, 1, 1, 1", "RETURN $value1, 2, 2, 2", "RETURN $value1, 3, 4, 3"];
        assert_eq!(covering(&texts[..2]), "RETURN $value1, $value2, $value2, $value2");
        assert_eq!(covering(&texts), "RETURN $value1, $value2, $value3, $value2");
    }

    #[test]
    fn what_no_parameter_can_replace_is_part_of_the_shape() {
        for texts in [
            ["MATCH ()-[*1..2]->(b) RETURN b", "MATCH ()-[*1..3]->(b) RETURN b"],
            ["RETURN normalize('a', NFC)", "RETURN normalize('a', NFD)"],
        ] {
            assert_ne!(wording(texts[0]).shape, wording(texts[1]).shape);
        }
    }
}
