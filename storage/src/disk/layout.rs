//! Keys and checksums. The store is a set of *units*, each a byte string that is rewritten as a whole and cut
//! into sled values of at most 4 KiB, and one head, which says what the units must add up to.

use serde::{Deserialize, Serialize};

use super::Fallible;
use crate::Entity;

pub const FORMAT: u32 = 1;
/// Sorts before every unit.
pub const HEAD_KEY: [u8; 1] = [0];
pub const PART_BYTES: usize = 4096;
pub const IDS_PER_PAGE: u32 = 64;
/// A longer record gets a unit of its own, so that a change to its neighbours does not rewrite it.
pub const MAX_PAGED_RECORD_BYTES: usize = 512;

/// The first byte of a key. The order is that of loading: names before their use, nodes before relationships.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    Names = 1,
    Catalog = 2,
    NodePage = 3,
    LargeNode = 4,
    RelationshipPage = 5,
    LargeRelationship = 6,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Unit {
    pub kind: Kind,
    /// The page number, or the id of a large element.
    pub number: u32,
}

#[derive(Clone, Copy, Debug)]
pub struct Key {
    pub unit: Unit,
    /// Lets a unit's next content be staged beside its present one.
    pub generation: u64,
    pub part: u32,
}

/// Where a unit is stored.
#[derive(Clone, Copy)]
pub struct Placement {
    pub generation: u64,
    pub parts: u32,
    pub checksum: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Head {
    pub format: u32,
    /// The commit number.
    pub version: u64,
    /// Keys of a later generation are staged, not committed.
    pub generation: u64,
    pub names: u64,
    pub nodes: u64,
    pub relationships: u64,
    /// The sum of all units' checksums, which shows a unit that is missing or out of date.
    pub checksum: u64,
}

impl Default for Head {
    fn default() -> Self {
        Head { format: FORMAT, version: 0, generation: 0, names: 0, nodes: 0, relationships: 0, checksum: 0 }
    }
}

impl Head {
    /// A batch that writes this head.
    pub fn batch(&self) -> Fallible<sled::Batch> {
        let mut bytes = postcard::to_stdvec(self)?;
        seal(&HEAD_KEY, &mut bytes);
        let mut batch = sled::Batch::default();
        batch.insert(&HEAD_KEY, bytes);
        Ok(batch)
    }

    pub fn decode(sealed: &[u8]) -> Fallible<Head> {
        let (bytes, _) = unseal(&HEAD_KEY, sealed).ok_or("the head fails its checksum")?;
        match postcard::from_bytes(bytes)? {
            FORMAT => Ok(postcard::from_bytes(bytes)?),
            other => Err(format!("the head has format {other}, not {FORMAT}").into()),
        }
    }
}

impl Kind {
    /// That of an entity's pages, and that of its large elements.
    pub fn of(entity: Entity) -> (Kind, Kind) {
        match entity {
            Entity::Node => (Kind::NodePage, Kind::LargeNode),
            Entity::Relationship => (Kind::RelationshipPage, Kind::LargeRelationship),
        }
    }
}

impl Unit {
    pub fn prefix(self) -> [u8; 5] {
        let [a, b, c, d] = self.number.to_be_bytes();
        [self.kind as u8, a, b, c, d]
    }

    pub fn keys(self, placement: Placement) -> impl Iterator<Item = Key> {
        (0..placement.parts).map(move |part| Key { unit: self, generation: placement.generation, part })
    }
}

impl Key {
    pub fn encode(self) -> Vec<u8> {
        [&self.unit.prefix()[..], &self.generation.to_be_bytes(), &self.part.to_be_bytes()].concat()
    }

    pub fn decode(bytes: &[u8]) -> Option<Key> {
        use Kind::*;
        let (&first, rest) = bytes.split_first()?;
        let kinds = [Names, Catalog, NodePage, LargeNode, RelationshipPage, LargeRelationship];
        let kind = kinds.into_iter().find(|&kind| kind as u8 == first)?;
        let (number, rest) = rest.split_first_chunk()?;
        let (generation, part) = rest.split_first_chunk()?;
        Some(Key {
            unit: Unit { kind, number: u32::from_be_bytes(*number) },
            generation: u64::from_be_bytes(*generation),
            part: u32::from_be_bytes(part.try_into().ok()?),
        })
    }
}

/// Appends the checksum of name and content, and returns it.
pub fn seal(name: &[u8], content: &mut Vec<u8>) -> u32 {
    let checksum = checksum(name, content);
    content.extend(checksum.to_be_bytes());
    checksum
}

/// The content and its checksum, if they match.
pub fn unseal<'a>(name: &[u8], sealed: &'a [u8]) -> Option<(&'a [u8], u32)> {
    let (content, stored) = sealed.split_last_chunk()?;
    let checksum = checksum(name, content);
    (checksum == u32::from_be_bytes(*stored)).then_some((content, checksum))
}

fn checksum(name: &[u8], content: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(name);
    hasher.update(content);
    hasher.finalize()
}
