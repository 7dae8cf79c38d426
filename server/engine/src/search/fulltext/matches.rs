//! The documents that match a part of a search, and how the parts combine.

/// Documents with their scores, in ascending order.
pub type Matches = Vec<(u32, f32)>;

/// The documents of any of some matches, with the sums of their scores.
pub struct Union {
    document_count: usize,
    /// One list after another, while they are short.
    listed: Matches,
    /// Then a score for each document, which is negative if it does not match.
    scores: Vec<f32>,
}

impl Union {
    pub fn new(document_count: usize) -> Self {
        Self { document_count, listed: Matches::new(), scores: Vec::new() }
    }

    pub fn add(&mut self, matches: Matches) {
        if self.scores.is_empty() && self.listed.is_empty() {
            self.listed = matches;
        } else if self.scores.is_empty() && 16 * (self.listed.len() + matches.len()) < self.document_count {
            self.listed.extend(matches);
        } else if !matches.is_empty() {
            self.scores.resize(self.document_count, -1.0);
            for (document, score) in std::mem::take(&mut self.listed).into_iter().chain(matches) {
                let sum = &mut self.scores[document as usize];
                *sum = sum.max(0.0) + score;
            }
        }
    }

    pub fn finish(mut self) -> Matches {
        self.listed.sort_by_key(|(document, _)| *document);
        self.listed.dedup_by(|later, first| {
            let is_same = later.0 == first.0;
            first.1 += if is_same { later.1 } else { 0.0 };
            is_same
        });
        self.listed.extend((0..).zip(self.scores).filter(|(_, score)| *score >= 0.0));
        self.listed
    }
}

/// Keeps the matches for which `combine` gives a score. It is told their own, and that in `others`.
pub fn combine(matches: &mut Matches, others: &Matches, combine: impl Fn(f32, Option<f32>) -> Option<f32>) {
    let mut others = others.iter().peekable();
    matches.retain_mut(|(document, score)| {
        while others.next_if(|other| other.0 < *document).is_some() {}
        let other = others.peek().filter(|other| other.0 == *document).map(|other| other.1);
        combine(*score, other).map(|combined| *score = combined).is_some()
    });
}
