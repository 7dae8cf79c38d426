//! Reads a store of format 1: one sled database, which each commit changed in place.
//!
//! It holds a *head* and *units*. A unit is a sealed byte string, cut into values under keys of 17 bytes: its kind, its
//! number, a generation and the number of the value. Its content is its newest generation that the head has committed.
//! Other generations are left over from a large commit that was cut short.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use serde::Deserialize;

use super::Fallible;
use super::tree::Scratch;
use crate::records::Loader;
use crate::{Entity, Graph};

pub const TREE: &str = "sled";
pub const UNFINISHED_TREE: &str = "sled.new";
/// Sorts before every unit.
const HEAD_KEY: [u8; 1] = [0];
/// By the first byte of their keys, from 1 on.
const KINDS: [&str; 6] = ["Names", "Catalog", "NodePage", "LargeNode", "RelationshipPage", "LargeRelationship"];

#[derive(Deserialize)]
struct Head {
    format: u32,
    version: u64,
    generation: u64,
    names: u64,
    nodes: u64,
    relationships: u64,
    /// The sum of all units' checksums, which shows a unit that is missing or out of date.
    checksum: u64,
}

/// A unit's kind and number.
type Unit = [u8; 5];

#[derive(Default)]
struct Scan {
    head: Option<Head>,
    loader: Loader,
    checksum: u64,
    /// The unit being read, its generation, and its values so far.
    unit: Option<(Unit, u64)>,
    sealed: Vec<u8>,
}

/// The commit number and the graph. sled recovers a copy, so the store stays as it is.
pub fn load(folder: &Path) -> Fallible<(u64, Graph)> {
    let tree = folder.join(TREE);
    let data = fs::metadata(tree.join("db")).map_err(|_| format!("the file {TREE}/db is missing"))?;
    let scratch = Scratch::new(folder, data.len())?;
    copy_files(&tree, scratch.path())?;
    let mut scan = Scan::default();
    scratch.scan(|key, value| scan.add(key, value))?;
    scan.finish()
}

fn copy_files(from: &Path, to: &Path) -> io::Result<()> {
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let (source, target) = (entry.path(), to.join(entry.file_name()));
        if entry.file_type()?.is_dir() {
            fs::create_dir(&target)?;
            copy_files(&source, &target)?;
        // A killed recovery leaves its snapshot unfinished, which sled would report as corruption.
        } else if source.extension().is_none_or(|extension| extension != "generating") {
            io::copy(&mut File::open(source)?, &mut File::create(target)?)?;
        }
    }
    Ok(())
}

impl Scan {
    fn add(&mut self, key: &[u8], value: &[u8]) -> Fallible<()> {
        let Some(head) = &self.head else { return self.add_head(key, value) };
        let (unit, generation) = decode_key(key).ok_or_else(|| format!("there is an unknown key {key:02X?}"))?;
        if generation > head.generation {
            return Ok(());
        }
        if self.unit.is_some_and(|(last, _)| last != unit) {
            self.finish_unit()?;
        }
        if self.unit.replace((unit, generation)) != Some((unit, generation)) {
            self.sealed.clear();
        }
        self.sealed.extend_from_slice(value);
        Ok(())
    }

    fn add_head(&mut self, key: &[u8], value: &[u8]) -> Fallible<()> {
        if key != HEAD_KEY {
            return Err("the head is missing".into());
        }
        let (bytes, _) = unseal(key, value).ok_or("the head fails its checksum")?;
        match self.head.insert(postcard::from_bytes(bytes)?).format {
            1 => Ok(()),
            other => Err(format!("the head has format {other}, not 1").into()),
        }
    }

    fn finish_unit(&mut self) -> Fallible<()> {
        let Some((unit @ [kind, number @ ..], _)) = self.unit else { return Ok(()) };
        let (content, checksum) = unseal(&unit, &self.sealed).ok_or_else(|| {
            format!("{} {} fails its checksum", KINDS[usize::from(kind) - 1], u32::from_be_bytes(number))
        })?;
        match kind {
            // An empty unit hides an earlier generation.
            _ if content.is_empty() => return Ok(()),
            1 => self.loader.add_listed_names(content)?,
            2 => self.loader.add_listed_definitions(content)?,
            3 | 4 => self.loader.add_listed_nodes(content)?,
            _ => self.loader.add_listed_relationships(content)?,
        }
        self.checksum += u64::from(checksum);
        Ok(())
    }

    fn finish(mut self) -> Fallible<(u64, Graph)> {
        self.finish_unit()?;
        let head = self.head.ok_or("the head is missing")?;
        let names = self.loader.listed_names();
        let graph = self.loader.finish()?;
        let totals = [
            ("names", head.names, u64::from(names)),
            ("nodes", head.nodes, graph.all(Entity::Node).len() as u64),
            ("relationships", head.relationships, graph.all(Entity::Relationship).len() as u64),
            ("as its checksum", head.checksum, self.checksum),
        ];
        match totals.into_iter().find(|(_, expected, found)| expected != found) {
            Some((what, expected, found)) => Err(format!("it should have {expected} {what}, but has {found}").into()),
            None => Ok((head.version, graph)),
        }
    }
}

fn decode_key(key: &[u8]) -> Option<(Unit, u64)> {
    let (unit, rest): (&Unit, _) = key.split_first_chunk()?;
    let (generation, part) = rest.split_first_chunk()?;
    let is_known = (1..=KINDS.len()).contains(&unit[0].into()) && part.len() == 4;
    is_known.then(|| (*unit, u64::from_be_bytes(*generation)))
}

/// The content and its checksum, which also covers the name, if they match.
fn unseal<'a>(name: &[u8], sealed: &'a [u8]) -> Option<(&'a [u8], u32)> {
    let (content, stored) = sealed.split_last_chunk()?;
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(name);
    hasher.update(content);
    let checksum = hasher.finalize();
    (checksum == u32::from_be_bytes(*stored)).then_some((content, checksum))
}
