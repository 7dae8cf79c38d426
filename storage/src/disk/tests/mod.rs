mod any_bytes;
mod backups;
mod checkpoints;
mod commits;
mod folders;
mod format;
mod format_1;
mod past;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use tempfile::tempdir;

use super::*;
use crate::records::{Pages, Position};
use crate::{
    ChangeSet, Entity, GraphWriter, Node, NodeId, Properties, Relationship, RelationshipId, Value, ViewDefinition,
};

fn open(path: &Path) -> (Store, Graph) {
    Store::open(path, Durability::Full).unwrap()
}

fn commit(store: &Store, version: u64, graph: Graph) -> Result<()> {
    store.submit(version, SystemTime::UNIX_EPOCH, graph).and_then(|()| store.wait_for(version))
}

/// A store without threads, which makes a checkpoint only when told to.
struct Manual {
    commits: Arc<Commits>,
    checkpointer: Checkpointer,
    graph: Graph,
    version: u64,
}

impl Manual {
    fn open(path: &Path) -> Self {
        Self::keeping(path, Retention::default())
    }

    fn keeping(path: &Path, retention: Retention) -> Self {
        let Recovered { commits, checkpoint, kept, .. } =
            recover(path, &StoreSettings { retention, ..StoreSettings::default() }).unwrap();
        let graph = commits.log.lock().tail.graph.clone();
        let checkpointer = Checkpointer::new(commits.clone(), kept, checkpoint);
        Self { version: commits.durable_version(), commits, checkpointer, graph }
    }

    fn commit(&mut self, graph: Graph) {
        self.version += 1;
        self.graph = graph.clone();
        self.commits
            .submit(Submitted { version: self.version, source: Source::Own(SystemTime::UNIX_EPOCH), graph })
            .unwrap();
        self.commits.wait_for(self.version).unwrap();
    }

    fn needs_checkpoint(&self) -> bool {
        self.commits.log.lock().needs_checkpoint(&self.checkpointer.last)
    }
}

/// The content of each file, and nothing for each folder.
fn files(path: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    if path.is_file() {
        return [(path.to_owned(), fs::read(path).unwrap())].into();
    }
    let inside = fs::read_dir(path).unwrap().flat_map(|entry| files(&entry.unwrap().path()));
    inside.chain([(path.to_owned(), Vec::new())]).collect()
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
    let mut writer = GraphWriter::new(graph.clone());
    let (label, key) = (writer.intern("L").unwrap(), writer.intern("p").unwrap());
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
    assert_eq!(loaded.names().added_since(expected.names()), []);
    assert_eq!(expected.names().added_since(loaded.names()), []);
    assert_eq!(Pages::unplaced(loaded), Pages::unplaced(expected));
    assert_eq!(loaded.size_in_bytes(), expected.size_in_bytes());
}

/// Creates, changes and deletes elements, some of them too large for a page or for one sled value.
fn random_change(random: &mut Rng, graph: &Graph, writes: usize) -> Graph {
    let mut writer = GraphWriter::new(graph.clone());
    // The name of a transaction that is rolled back leaves a gap among the tokens.
    graph.clone().intern("rolled back").unwrap();
    let names: Vec<_> = (0..10).map(|_| writer.intern(&format!("n{}", random.u8(..150))).unwrap()).collect();
    let name = |random: &mut Rng| names[random.usize(..names.len())];
    let properties = |random: &mut Rng| -> Properties {
        let value = |random: &mut Rng| match random.u8(..20) {
            0 => Value::from("x".repeat(random.usize(..10_000))),
            1..5 => "y".repeat(random.usize(..600)).into(),
            _ => random.i64(..).into(),
        };
        (0..random.u8(..3)).map(|_| (name(random), value(random))).collect()
    };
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
                    ViewDefinition {
                        max_memory: None,
                        query: random.u64(..).to_string().into(),
                        engine: crate::Engine::Local,
                        refresh: crate::Refresh::Immediate,
                    },
                );
                let edit = |catalog: &mut crate::Catalog| match random.bool() {
                    true => drop(catalog.views.insert(name.into(), view)),
                    false => drop(catalog.views.remove(name.as_str())),
                };
                writer.change_catalog(edit, &mut |_| Ok(())).unwrap();
            }
            (_, Some((node, _)), 60..64) => _ = writer.add_labels(NodeId(node), &[name(random)]).unwrap(),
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

fn image(version: u64, graph: Graph) -> Image {
    Image { version, graph, lineage: None }
}
