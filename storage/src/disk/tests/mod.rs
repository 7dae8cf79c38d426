mod any_bytes;
mod backups;
mod commits;
mod folders;
mod format;

use std::collections::BTreeMap;
use std::path::Path;

use fastrand::Rng;
use tempfile::tempdir;

use super::*;
use crate::{
    ChangeSet, Entity, GraphWriter, Node, NodeId, Properties, Relationship, RelationshipId, Value, ViewDefinition,
};

fn open(path: &Path) -> (Store, Graph) {
    Store::open(path, Durability::Full).unwrap()
}

fn commit(store: &Store, version: u64, graph: Graph) -> Result<()> {
    store.submit(version, graph).and_then(|()| store.wait_for(version))
}

fn refusal(path: &Path) -> String {
    let error = Store::open(path, Durability::Full).err().expect("the folder should be refused");
    assert!(error.message().contains(path.to_str().unwrap()), "{error}");
    error.message().to_owned()
}

fn seeded(seed: u64) -> Rng {
    println!("seed {seed}");
    Rng::with_seed(seed)
}

fn with_nodes(graph: &Graph, values: impl IntoIterator<Item = Value>) -> Graph {
    let (label, key) = (graph.names().intern("L").unwrap(), graph.names().intern("p").unwrap());
    let mut writer = GraphWriter::new(graph.clone());
    for value in values {
        let node = Node { labels: [label].into_iter().collect(), properties: [(key, value)].into_iter().collect() };
        writer.create_node(node).unwrap();
    }
    writer.finish()
}

fn assert_same(loaded: &Graph, expected: &Graph) {
    let changes = ChangeSet::between(loaded, expected);
    assert!(changes.is_empty(), "these differ: {:?} {:?}", changes.nodes, changes.relationships);
    assert_eq!(loaded.catalog(), expected.catalog());
    // Names stand outside snapshots, so `expected` may know later ones.
    assert!(expected.names().texts_from(0).starts_with(&loaded.names().texts_from(0)));
}

fn entries(tree: &Tree) -> BTreeMap<Vec<u8>, Vec<u8>> {
    tree.entries().unwrap().map(|entry| entry.map(|(key, value)| (key.to_vec(), value.to_vec())).unwrap()).collect()
}

/// Creates, changes and deletes elements, some of them too large for a page or for one sled value.
fn random_change(random: &mut Rng, graph: &Graph, writes: usize) -> Graph {
    let name = |random: &mut Rng| graph.names().intern(&format!("n{}", random.u8(..150))).unwrap();
    let properties = |random: &mut Rng| -> Properties {
        let value = |random: &mut Rng| match random.u8(..20) {
            0 => Value::from("x".repeat(random.usize(..10_000))),
            1..5 => "y".repeat(random.usize(..600)).into(),
            _ => random.i64(..).into(),
        };
        (0..random.u8(..3)).map(|_| (name(random), value(random))).collect()
    };
    let mut writer = GraphWriter::new(graph.clone());
    for _ in 0..writes {
        let entity = if random.bool() { Entity::Node } else { Entity::Relationship };
        let mut pick = |entity| writer.graph().all(entity).next(random.u32(..300));
        match (pick(entity), pick(Entity::Node).zip(pick(Entity::Node)), random.u8(..100)) {
            (Some(id), _, 0..25) => {
                let entries: Vec<_> = properties(random).iter().map(|(key, value)| (key, value.clone())).collect();
                writer.replace_properties(entity, id, &entries).unwrap();
            }
            (Some(id), _, 25..27) => delete_range(&mut writer, entity, id..id + random.u32(1..150)),
            (_, _, 27) => {
                let (name, view) = (
                    format!("v{}", random.u8(..3)),
                    ViewDefinition { query: random.u64(..).to_string().into(), engine: crate::Engine::Local },
                );
                writer.change_catalog(|catalog| drop(catalog.views.insert(name.into(), view))).unwrap();
            }
            (_, Some((start, end)), 28..60) => {
                let (start, end) = (NodeId(start), NodeId(end));
                let relationship = Relationship { kind: name(random), start, end, properties: properties(random) };
                writer.create_relationship(relationship).unwrap();
            }
            _ => {
                let labels = (0..random.u8(..5)).map(|_| name(random)).collect();
                writer.create_node(Node { labels, properties: properties(random) }).unwrap();
            }
        }
    }
    writer.finish()
}

fn delete_range(writer: &mut GraphWriter, entity: Entity, ids: std::ops::Range<u32>) {
    let graph = writer.graph().clone();
    for id in graph.all(Entity::Relationship).iter().map(RelationshipId) {
        let Relationship { start, end, .. } = graph.relationship(id).unwrap();
        let doomed = if entity == Entity::Node { [start.0, end.0] } else { [id.0; 2] };
        if doomed.iter().any(|id| ids.contains(id)) {
            writer.delete_relationship(id);
        }
    }
    for id in ids.filter(|_| entity == Entity::Node) {
        writer.delete_node(NodeId(id));
    }
}
