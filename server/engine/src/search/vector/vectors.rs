//! The vectors that an index is on, read from one graph.

use std::borrow::Cow;

use retegraph_query::exec::Budget;
use retegraph_query::functions::vector::{Probe, check, coordinates};
use retegraph_storage::{Floats, Graph, Result, SearchDefinition, VectorSettings};

use crate::search::settings::MAX_DIMENSIONS;
use crate::search::{Hit, Subject, best};

pub struct Vectors<'a> {
    pub subject: Subject<'a>,
    pub settings: VectorSettings,
}

impl<'a> Vectors<'a> {
    pub fn new(index: &'a SearchDefinition, settings: VectorSettings, graph: &'a Graph) -> Self {
        Self { subject: Subject::new(index, graph), settings }
    }

    fn unchecked(&self, id: u32) -> Option<Cow<'a, [f32]>> {
        let Subject { graph, entity, .. } = self.subject;
        let key = self.subject.keys[0].filter(|_| self.subject.has(id))?;
        let vector: Cow<[f32]> = match graph.stored_floats(entity, id, key) {
            Some(Floats::Single(items)) => Cow::Borrowed(items),
            Some(Floats::Double(items)) => items.iter().map(|item| *item as f32).collect(),
            None => coordinates(&graph.stored_value(entity, id, key)?).ok()?.into(),
        };
        let sizes = self.settings.dimensions.map_or(1..=MAX_DIMENSIONS.into(), |it| usize::from(it)..=it.into());
        sizes.contains(&vector.len()).then_some(vector)
    }

    /// A value that is no valid vector for the index is left out of it, and is no error.
    pub fn get(&self, id: u32) -> Option<Cow<'a, [f32]>> {
        self.unchecked(id).filter(|vector| check(vector, self.settings.similarity).is_ok())
    }

    /// The best `count` of the candidates, by their exact scores.
    pub fn nearest(&self, query: &[f32], candidates: &[u32], count: usize, budget: &mut Budget) -> Result<Vec<Hit>> {
        let (probe, mut hits) = (Probe::new(query, self.settings.similarity), Vec::with_capacity(candidates.len()));
        for id in candidates {
            budget.spend(1 + query.len() / 128)?;
            if let Some(vector) = self.unchecked(*id).filter(|vector| vector.len() == query.len()) {
                // Only a valid vector gets a score above 0, so the others alone need the check.
                let score = probe.score(&vector);
                if score > 0.0 || check(&vector, self.settings.similarity).is_ok() {
                    hits.push(Hit::new(*id, score));
                }
            }
        }
        Ok(best(hits, count))
    }
}
