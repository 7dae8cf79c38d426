//! A whole graph as records: its names, its catalog, its nodes and its relationships, in that order and cut into pages.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::Record;
use crate::{Catalog, Entity, Graph, Moment, Result, Token};

/// A page ends with the record that takes it past this.
pub const PAGE_BYTES: usize = 3900;

const NAMES: u64 = 0;
const CATALOG: u64 = 1;
const NODES: u64 = 2;
const RELATIONSHIPS: u64 = 3;

/// A place in that order: the section in the upper half, and the token or id in the lower.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position(pub u64);

impl Position {
    pub const START: Self = Self(0);
    pub const CATALOG: Self = Self(CATALOG << 32);
    pub const END: Self = Self((RELATIONSHIPS + 1) << 32);

    pub fn of_name(token: Token) -> Self {
        Self(token.0.into())
    }

    pub fn of_element(entity: Entity, id: u32) -> Self {
        let section = if entity == Entity::Node { NODES } else { RELATIONSHIPS };
        Self(section << 32 | u64::from(id))
    }
}

pub struct Page {
    pub first: Position,
    pub bytes: Vec<u8>,
}

impl Page {
    pub fn new(first: Position) -> Self {
        Self { first, bytes: Vec::with_capacity(PAGE_BYTES.next_power_of_two()) }
    }
}

/// The pages of a range of positions, encoded as they are asked for.
pub struct Pages {
    graph: Graph,
    rest: Range<Position>,
}

impl Pages {
    pub fn new(graph: Graph, range: Range<Position>) -> Self {
        Self { graph, rest: range }
    }

    /// The records of what is known of deleted elements, and of the time. They have no position.
    pub fn unplaced(graph: &Graph) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        Record::id_history(graph, Entity::Node).append_to(&mut bytes)?;
        Record::id_history(graph, Entity::Relationship).append_to(&mut bytes)?;
        if graph.time() != Moment::UNSET {
            Record::Time(graph.time()).append_to(&mut bytes)?;
        }
        Ok(bytes)
    }

    /// The first position of the range that has records.
    fn next_position(&self) -> Option<Position> {
        let Position(start) = self.rest.start;
        let found = (start >> 32..=RELATIONSHIPS).find_map(|section| {
            let from = if section == start >> 32 { start as u32 } else { 0 };
            let number = match section {
                NAMES => self.graph.names().next(from)?.0,
                CATALOG => (from == 0 && self.graph.catalog().definition_count() > 0).then_some(0)?,
                NODES => self.graph.all(Entity::Node).next(from)?,
                _ => self.graph.all(Entity::Relationship).next(from)?,
            };
            Some(Position(section << 32 | u64::from(number)))
        });
        found.filter(|position| *position < self.rest.end)
    }

    fn append(&self, Position(position): Position, bytes: &mut Vec<u8>) -> Result<()> {
        let number = position as u32;
        match position >> 32 {
            NAMES => Record::name(self.graph.names(), Token(number)).map_or(Ok(()), |name| name.append_to(bytes)),
            CATALOG => {
                let empty = Catalog::default();
                Record::definitions(&empty, self.graph.catalog()).try_for_each(|record| record.append_to(bytes))
            }
            NODES => Record::with_element(&self.graph, Entity::Node, number, |node| node.append_to(bytes)),
            _ => Record::with_element(&self.graph, Entity::Relationship, number, |record| record.append_to(bytes)),
        }
    }
}

impl Iterator for Pages {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut page = Page::new(self.next_position()?);
        while page.bytes.len() < PAGE_BYTES
            && let Some(position) = self.next_position()
        {
            self.rest.start = Position(position.0 + 1);
            if let Err(error) = self.append(position, &mut page.bytes) {
                return Some(Err(error));
            }
        }
        Some(Ok(page))
    }
}
