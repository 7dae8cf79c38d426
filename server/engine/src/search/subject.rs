//! The elements and keys that an index is on, as one graph has them.

use retegraph_query::exec::Budget;
use retegraph_storage::{ChangeSet, Entity, Graph, IdSet, Result, SearchDefinition, Token, place};

pub struct Subject<'a> {
    pub index: &'a SearchDefinition,
    pub graph: &'a Graph,
    pub entity: Entity,
    labels: Vec<Token>,
    /// One for each property of the index.
    pub keys: Vec<Option<Token>>,
}

impl<'a> Subject<'a> {
    pub fn new(index: &'a SearchDefinition, graph: &'a Graph) -> Self {
        let labels = index.labels.iter().filter_map(|label| graph.names().find(label)).collect();
        let keys = index.properties.iter().map(|key| graph.names().find(key)).collect();
        Self { index, graph, entity: index.entity, labels, keys }
    }

    pub fn has(&self, id: u32) -> bool {
        let (number, slot) = place(id);
        let Some(chunk) = self.graph.chunk(self.entity, number) else { return false };
        self.labels.iter().any(|label| chunk.mask(Some(*label)) >> slot & 1 != 0)
    }

    fn sets(&self) -> impl Iterator<Item = IdSet<'a>> {
        self.labels.iter().filter_map(|label| self.graph.labelled(self.entity, *label))
    }

    /// An element counts once for each of the labels that it has.
    pub fn count(&self) -> usize {
        self.sets().map(IdSet::len).sum()
    }

    /// In ascending order.
    pub fn ids(&self) -> Vec<u32> {
        distinct(self.sets().flat_map(IdSet::iter).collect())
    }

    /// The elements for which the index may hold something else in `old`, in ascending order.
    pub fn changed_since(&self, old: &Graph, budget: &mut Budget) -> Result<Vec<u32>> {
        if self.graph.shares_elements_with(old) {
            return Ok(Vec::new());
        }
        let old = Subject::new(self.index, old);
        if old.count() == 0 || self.count() == 0 || self.is_misread_by(&old) || old.is_misread_by(self) {
            return Ok(distinct([self.ids(), old.ids()].concat()));
        }
        let is_indexed = |key: &Token| self.keys.contains(&Some(*key)) || old.keys.contains(&Some(*key));
        let mut changed = Vec::new();
        for change in ChangeSet::elements_between(old.graph, self.graph, self.entity) {
            budget.spend(1)?;
            let (was, is) = (old.has(change.id), self.has(change.id));
            if was != is || (is && change.keys.iter().any(is_indexed)) {
                changed.push(change.id);
            }
        }
        Ok(changed)
    }

    /// The token of a name that was rolled back can come to stand for another.
    fn is_misread_by(&self, other: &Self) -> bool {
        let mut tokens = self.labels.iter().chain(self.keys.iter().flatten());
        tokens.any(|token| {
            other.graph.names().get(*token).is_some_and(|text| Some(text) != self.graph.names().get(*token))
        })
    }
}

fn distinct(mut ids: Vec<u32>) -> Vec<u32> {
    ids.sort();
    ids.dedup();
    ids
}
