//! The graphs of past commits, one after another.
//!
//! A patch leads only forward, and loading a base would take as much memory as the graph. So a replay starts from a recent
//! graph, and takes back just the elements that the log has changed since the wanted commit. It finds what they were in a
//! base and the log after that. All other elements stay shared with the recent graph, and so do its names, which only grow.

use std::sync::Arc;

use super::checkpoint::{Changed, Checkpoint};
use super::kept::Kept;
use super::reader::{LogReader, units};
use super::{Cause, Fallible, catch_panic};
use crate::records::{self, Loaded, Position, Record};
use crate::{Catalog, Code, Entity, Error, Graph, Moment, Patch, RelationshipId, Result, Spend, Token};

pub struct Replay {
    reader: LogReader,
    graph: Graph,
}

/// A set of ids for each entity.
#[derive(Default)]
struct Ids([Vec<u64>; 2]);

impl Ids {
    fn contains(&self, (entity, id): (Entity, u32)) -> bool {
        self.0[entity as usize].get(id as usize / 64).is_some_and(|word| word >> (id % 64) & 1 != 0)
    }

    fn insert(&mut self, (entity, id): (Entity, u32)) {
        let (words, at) = (&mut self.0[entity as usize], id as usize / 64);
        words.resize(words.len().max(at + 1), 0);
        words[at] |= 1 << (id % 64);
    }

    fn iter(&self) -> impl Iterator<Item = (Entity, u32)> {
        [Entity::Relationship, Entity::Node].into_iter().flat_map(|entity| {
            let words = (0_u32..).zip(&self.0[entity as usize]);
            words.flat_map(move |(at, word)| crate::slots(*word).map(move |slot| (entity, at * 64 + slot as u32)))
        })
    }
}

/// What the commits after the wanted one have changed.
#[derive(Default)]
struct Outdated {
    elements: Ids,
    /// Those of the elements that the wanted commit has.
    earlier: Ids,
    catalog: bool,
    time: bool,
    /// Where a checkpoint has the earlier elements and the catalog.
    positions: Changed,
}

impl Outdated {
    fn note(&mut self, record: &Record<Loaded>) {
        if matches!(record, Record::Definition(_)) {
            self.catalog = true;
            self.positions.note(Position::CATALOG);
        }
        self.time |= matches!(record, Record::Time(_));
        let Some(element) = record.element().filter(|element| !self.elements.contains(*element)) else { return };
        self.elements.insert(element);
        if !matches!(record, Record::Node { .. } | Record::Relationship { .. }) {
            self.earlier.insert(element);
            self.positions.note(Position::of_element(element.0, element.1));
        }
    }

    fn is_restored_by(&self, record: &Record<Loaded>) -> bool {
        match record {
            Record::Definition(_) => self.catalog,
            Record::Time(_) => true,
            _ => record.element().is_some_and(|element| self.earlier.contains(element)),
        }
    }
}

impl Replay {
    /// Stands at the commit `version`. `recent` is that commit or a later one, and is durable.
    pub(super) fn new(kept: &Arc<Kept>, version: u64, recent: (u64, &Graph), spend: Spend) -> Result<Self> {
        loop {
            let base = kept.base_for(version).ok_or_else(|| not_kept(kept))?;
            match catch_panic(|| Self::rewind(kept, &base, version, recent, spend)) {
                Ok(replay) => return Ok(replay),
                // A checkpoint has taken the base away, and may serve in its place.
                Err(_) if kept.base_for(version).is_some_and(|now| now.first_log != base.first_log) => {}
                Err(cause) => return Err(failure(kept, version, cause)),
            }
        }
    }

    fn rewind(
        kept: &Arc<Kept>,
        base: &Checkpoint,
        version: u64,
        (recent_version, recent): (u64, &Graph),
        spend: Spend,
    ) -> Fallible<Self> {
        let reader = LogReader::at(base, kept.clone(), version, spend)?;
        let (mut later, mut outdated) = (reader.twin()?, Outdated::default());
        while later.version < recent_version {
            later.next(|piece| {
                spend(units(piece))?;
                records::for_each(piece, |record| {
                    outdated.note(&record);
                    Ok(())
                })
            })?;
        }

        // The time of `recent` may have moved on with no commit.
        outdated.time |= recent.time() != Moment::UNSET;
        let mut graph = recent.at(Moment::UNSET);
        for (entity, id) in outdated.elements.iter().filter(|(entity, id)| recent.contains(*entity, *id)) {
            spend(1)?;
            graph.remove(entity, id);
        }
        let mut catalog = outdated.catalog.then(Catalog::default);
        if outdated.catalog || outdated.time || outdated.earlier.iter().next().is_some() {
            let mut restore = |bytes: &[u8]| {
                spend(units(bytes))?;
                records::for_each(bytes, |record| match outdated.is_restored_by(&record) {
                    true => apply(record, &mut graph, &mut catalog),
                    false => Ok(()),
                })
            };
            restore(&base.unplaced)?;
            for part in base.parts_with(&outdated.positions) {
                part.read(&kept.folder, &mut restore)?;
            }
            let mut earlier = LogReader::after(base, kept.clone())?;
            while earlier.version < version {
                earlier.next(&mut restore)?;
            }
        }
        if !outdated.earlier.iter().all(|(entity, id)| graph.contains(entity, id)) {
            return Err("a commit changes an element that is not stored".into());
        }
        catalog.map_or(Ok(()), |catalog| graph.put_catalog(catalog, spend))?;
        Ok(Self { reader, graph })
    }

    pub fn version(&self) -> u64 {
        self.reader.version
    }

    /// It may have names that only later commits use.
    pub fn graph(&self) -> &Graph {
        &self.graph
    }

    /// Moves to the next commit, which must be durable. After an error the replay must be thrown away.
    pub fn advance(&mut self, spend: Spend) -> Result<()> {
        let Self { reader, graph } = self;
        let (version, mut catalog) = (reader.version, None);
        let outcome = catch_panic(|| {
            reader.next(|piece| {
                spend(units(piece))?;
                records::for_each(piece, |record| apply(record, graph, &mut catalog))
            })
        });
        outcome.map_err(|cause| failure(&reader.kept, version, cause))?;
        catalog.map_or(Ok(()), |catalog| graph.put_catalog(catalog, spend))
    }
}

/// While a graph is taken back, a node may be absent for a time although it has relationships.
fn apply(record: Record<Loaded>, graph: &mut Graph, catalog: &mut Option<Catalog>) -> Result<()> {
    match (record.element(), record) {
        (_, Record::Name { token, .. }) if graph.names().get(Token(token)).is_some() => {}
        (Some((entity, id)), Record::Deleted { .. }) if graph.contains(entity, id) => graph.remove(entity, id),
        (Some((entity, id)), Record::Relationship { generation, relationship }) => {
            graph.check_vacant(entity, id)?;
            graph.insert_relationship(RelationshipId(id), generation, &relationship.load(graph.names())?);
        }
        (_, record) => Patch::apply_record(record, graph, catalog)?,
    }
    Ok(())
}

pub fn not_kept(kept: &Kept) -> Error {
    Error::new(Code::CursorTooOld, format!("the commits on disk start after version {}", kept.oldest().version))
}

/// An error of the budget stays as it is.
pub fn failure(kept: &Kept, version: u64, cause: Cause) -> Error {
    match cause.downcast_ref::<Error>() {
        Some(error) if error.code() != Code::Storage => error.clone(),
        _ if kept.base_for(version).is_none() => not_kept(kept),
        _ => Error::new(Code::CursorTooOld, format!("the commits on disk cannot be read ({cause})")),
    }
}
