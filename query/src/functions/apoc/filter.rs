//! APOC's way to name relationships, as in `KNOWS|LIKES>|<FOLLOWS`.

use retegraph_storage::Direction;

/// One alternative.
#[derive(Clone, Copy)]
pub struct RelationshipFilter<'a> {
    /// `None` is any.
    pub kind: Option<&'a str>,
    pub direction: Option<Direction>,
}

impl<'a> RelationshipFilter<'a> {
    /// An empty text takes every relationship.
    pub fn parse(text: &'a str) -> impl Iterator<Item = Self> {
        text.split('|').map(|part| {
            let part = part.trim();
            let has = |arrow| part.starts_with(arrow) || part.ends_with(arrow);
            let direction = match (has('<'), has('>')) {
                (true, false) => Some(Direction::Incoming),
                (false, true) => Some(Direction::Outgoing),
                _ => None,
            };
            let kind = part.trim_matches(['<', '>']).trim_start_matches(':').trim_matches('`');
            Self { kind: Some(kind).filter(|kind| !kind.is_empty()), direction }
        })
    }

    pub(super) fn takes(self, kind: &str, direction: Direction) -> bool {
        self.kind.is_none_or(|own| own == kind) && self.direction.is_none_or(|own| own == direction)
    }
}
