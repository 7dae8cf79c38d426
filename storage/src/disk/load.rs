//! Builds the graph in one scan of the tree, and checks it against the head.
//!
//! A unit's content is its newest generation that the head has committed. Any other key is a leftover of a
//! staged commit that was cut short, either before its head or while cleaning up.

use foldhash::HashMap;

use super::image::Image;
use super::layout::{HEAD_KEY, Head, Key, Kind, Placement, Unit, unseal};
use super::tree::Tree;
use super::{Fallible, records};
use crate::{Catalog, Entity, GraphLoader};

/// Also returns the leftovers, in an order in which they can be removed.
pub fn load(tree: &Tree) -> Fallible<(Image, Vec<Key>)> {
    let mut entries = tree.entries()?;
    let head = match entries.next().transpose()? {
        Some((key, value)) if key == HEAD_KEY => Head::decode(&value)?,
        _ => return Err("the head is missing".into()),
    };
    let mut scan = Scan::default();
    for entry in entries {
        let (key, value) = entry?;
        let key = Key::decode(&key).ok_or_else(|| format!("there is an unknown key {:02X?}", &key[..]))?;
        if key.generation > head.generation {
            scan.leftovers.push(key);
            continue;
        }
        match scan.keys.last() {
            Some(last) if last.unit != key.unit => scan.finish_unit()?,
            Some(last) if last.generation != key.generation => scan.discard_unit(),
            _ => {}
        }
        scan.keys.push(key);
        scan.sealed.extend_from_slice(&value);
    }
    scan.finish_unit()?;

    let Scan { loader, catalog, names, placements, leftovers, .. } = scan;
    let graph = loader.finish(catalog)?;
    let totals = [
        ("names", head.names, u64::from(names)),
        ("nodes", head.nodes, graph.all(Entity::Node).len() as u64),
        ("relationships", head.relationships, graph.all(Entity::Relationship).len() as u64),
        ("as its checksum", head.checksum, placements.values().map(|unit| u64::from(unit.checksum)).sum()),
    ];
    match totals.into_iter().find(|(_, expected, found)| expected != found) {
        Some((what, expected, found)) => Err(format!("it should have {expected} {what}, but has {found}").into()),
        None => Ok((Image { graph, head, placements }, leftovers)),
    }
}

#[derive(Default)]
struct Scan {
    loader: GraphLoader,
    catalog: Catalog,
    names: u32,
    placements: HashMap<Unit, Placement>,
    leftovers: Vec<Key>,
    /// The keys, and the joined values, of the unit being read.
    keys: Vec<Key>,
    sealed: Vec<u8>,
}

impl Scan {
    fn discard_unit(&mut self) {
        self.leftovers.append(&mut self.keys);
        self.sealed.clear();
    }

    fn finish_unit(&mut self) -> Fallible<()> {
        let Some(&Key { unit, generation, .. }) = self.keys.last() else { return Ok(()) };
        let (content, checksum) = unseal(&unit.prefix(), &self.sealed)
            .ok_or_else(|| format!("{:?} {} fails its checksum", unit.kind, unit.number))?;
        if !content.is_empty() {
            match unit.kind {
                Kind::Names => records::load_names(content, self.loader.names(), &mut self.names)?,
                Kind::Catalog => self.catalog = records::decode_catalog(content)?,
                Kind::NodePage | Kind::LargeNode => records::load_nodes(content, &mut self.loader, self.names)?,
                Kind::RelationshipPage | Kind::LargeRelationship => {
                    records::load_relationships(content, &mut self.loader, self.names)?;
                }
            }
            self.placements.insert(unit, Placement { generation, parts: self.keys.len() as u32, checksum });
            self.keys.clear();
        }
        self.discard_unit();
        Ok(())
    }
}
