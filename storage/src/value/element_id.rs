//! The text that names one element for good, as Cypher's `elementId()` and Bolt give it.

use std::fmt;

use super::Entity;

/// It reads `4:retegraph:17` for a node, and starts with 5 for a relationship. A generation above 0 follows the middle
/// part, as in `4:retegraph-3:17`, so the last part is always the element's `id()`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ElementId {
    pub entity: Entity,
    pub id: u32,
    pub generation: u64,
}

fn prefix(entity: Entity) -> &'static str {
    match entity {
        Entity::Node => "4:retegraph",
        Entity::Relationship => "5:retegraph",
    }
}

impl ElementId {
    /// Takes only the exact spelling, so that a seek by id finds what comparing the strings would.
    pub fn parse(entity: Entity, text: &str) -> Option<Self> {
        let (generation, id) = text.strip_prefix(prefix(entity))?.split_once(':')?;
        let generation = generation.strip_prefix('-').unwrap_or("0").parse().ok()?;
        Some(Self { entity, id: id.parse().ok()?, generation }).filter(|parsed| parsed.to_string() == text)
    }
}

impl fmt::Display for ElementId {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(prefix(self.entity))?;
        if self.generation > 0 {
            write!(f, "-{}", self.generation)?;
        }
        write!(f, ":{}", self.id)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_exact_spelling_is_parsed() {
        let (entity, id) = (Entity::Node, 7);
        for (generation, text) in [(0, "4:retegraph:7"), (12, "4:retegraph-12:7")] {
            assert_eq!(ElementId { entity, id, generation }.to_string(), text);
            assert_eq!(ElementId::parse(entity, text), Some(ElementId { entity, id, generation }));
        }
        let others =
            ["5:retegraph:7", "4:retegraph:07", "4:retegraph:+7", "4:retegraph:", "4:retegraph:4294967296", "7"];
        for other in others.into_iter().chain(["4:retegraph-0:7", "4:retegraph-01:7", "4:retegraphs:7"]) {
            assert_eq!(ElementId::parse(entity, other), None, "{other}");
        }
    }
}
