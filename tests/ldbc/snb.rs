//! SNB Interactive's reads, as views, equal their queries through the update stream and through deletes and edits.

use std::collections::BTreeSet;
use std::path::Path;

use fastrand::Rng;
use retegraph_engine::{Database, Map, Options, TransactionOptions, Value};
use retegraph_test_support::ldbc::load::load;
use retegraph_test_support::ldbc::statements::{Statement, statements};
use retegraph_test_support::ldbc::stream::inserts;

use crate::{data_folder, run};

const INSERTS_PER_COMPARISON: usize = 50;
const EDITS: usize = 300;

struct Network {
    db: Database,
    reads: Vec<Statement>,
    /// The rows of each read at the last comparison.
    rows: Vec<Vec<Vec<Value>>>,
    changed: BTreeSet<&'static str>,
}

#[test]
fn views_follow_the_update_stream() {
    let Some(folder) = data_folder("snb") else { return };
    let mut network = Network::new();
    network.load(&folder);
    network.create_views();
    network.compare("after loading");
    network.assert_no_read_is_empty();

    let (updates, inserts) = (statements(include_str!("snb-updates.cypher")), inserts(&folder));
    assert_eq!((updates.len(), inserts.len()), (8, 6920));
    for (position, batch) in inserts.chunks(INSERTS_PER_COMPARISON).enumerate() {
        for insert in batch {
            let Statement { name, text, .. } = &updates[insert.kind];
            let summary = network.db.run(text, insert.parameters.clone()).and_then(|rows| rows.finish());
            let created = summary.map(|summary| summary.counters.relationships_created);
            assert_eq!(created, Ok(insert.relationships), "{name} with {:?}", insert.parameters);
        }
        network.compare(&format!("after batch {position} of the stream"));
    }
    assert!(network.changed.len() >= 10, "the stream changed only {:?}", network.changed);
    network.assert_no_read_is_empty();
}

#[test]
fn views_follow_deletes_and_edits() {
    let Some(folder) = data_folder("snb") else { return };
    let seed = std::env::var("RETEGRAPH_SEED").map_or(1, |seed| seed.parse().expect("RETEGRAPH_SEED is a number"));
    println!("seed {seed}");
    let (mut network, mut rng) = (Network::new(), Rng::with_seed(seed));
    network.create_views();
    network.load(&folder);
    network.compare("after loading");
    network.assert_no_read_is_empty();

    let (edits, spared) = (statements(include_str!("snb-edits.cypher")), network.starting_ids());
    for (step, edit) in edits.iter().cycle().take(EDITS).enumerate() {
        let parameters = Map::from_iter([
            ("person", network.pick("Person", &mut rng)),
            ("other", network.pick("Person", &mut rng)),
            ("message", network.pick("Message", &mut rng)),
            ("n", rng.i64(0..5_000_000_000).into()),
            ("spared", spared.clone()),
        ]);
        let mut transaction = network.db.begin(TransactionOptions::default());
        transaction.run(&edit.text, parameters).unwrap_or_else(|error| panic!("{}: {error}", edit.name));
        if rng.u8(..5) == 0 {
            transaction.rollback();
        } else {
            transaction.commit().expect("the only writer can commit");
        }
        network.compare(&format!("after edit {step} ({}) with seed {seed}", edit.name));
    }
    assert!(network.changed.len() >= 15, "the edits changed only {:?}", network.changed);

    run(&network.db, "MATCH (n:Person|Message) WHERE n.id IN $ids DETACH DELETE n", Map::from_iter([("ids", spared)]));
    network.compare("after deleting the nodes from which the reads start");
    assert!(network.rows.iter().all(Vec::is_empty));
}

impl Network {
    fn new() -> Self {
        let reads = statements(include_str!("snb-reads.cypher"));
        assert_eq!(reads.len(), 14 + 7);
        Self { db: Database::in_memory(Options::default()), reads, rows: Vec::new(), changed: BTreeSet::new() }
    }

    fn load(&self, snb: &Path) {
        load(&self.db, &[snb.join("static"), snb.join("dynamic")]);
        let size = run(&self.db, "RETURN COUNT { () }, COUNT { ()-->() }", Map::default());
        assert_eq!(size, [[Value::Int(34_735), Value::Int(70_842)]]);
    }

    fn create_views(&self) {
        self.reads.iter().for_each(|read| read.create_view(&self.db));
    }

    fn compare(&mut self, when: &str) {
        let rows: Vec<_> = self.reads.iter().map(|read| read.query_rows(&self.db)).collect();
        for (position, read) in self.reads.iter().enumerate() {
            assert_eq!(read.view_rows(&self.db), rows[position], "the view {} and its query, {when}", read.name);
            self.changed.extend(self.rows.get(position).filter(|old| **old != rows[position]).map(|_| read.name));
        }
        self.rows = rows;
    }

    fn assert_no_read_is_empty(&self) {
        for (read, rows) in self.reads.iter().zip(&self.rows) {
            assert!(!rows.is_empty(), "{} has no rows", read.name);
        }
    }

    fn starting_ids(&self) -> Value {
        let parameters = self.reads.iter().flat_map(|read| read.parameters().to_vec());
        parameters.filter(|(name, _)| name.ends_with("Id")).map(|(_, id)| id).collect()
    }

    /// The id of a node with the label, if possible one that a read takes or shows: most others matter to no view.
    fn pick(&self, label: &str, rng: &mut Rng) -> Value {
        let read = rng.usize(..self.reads.len());
        let parameters = self.reads[read].parameters();
        let cells = self.rows[read].iter().flatten().chain(parameters.iter().map(|parameter| &parameter.1));
        let items = cells.flat_map(|cell| cell.as_list().unwrap_or(std::slice::from_ref(cell)));
        let shown = Map::from_iter([("shown", items.filter_map(Value::as_int).collect::<Value>())]);
        let mut ids =
            run(&self.db, &format!("MATCH (n:{label}) WHERE n.id IN $shown RETURN n.id ORDER BY n.id"), shown);
        if ids.is_empty() {
            ids = run(&self.db, &format!("MATCH (n:{label}) RETURN n.id ORDER BY n.id"), Map::default());
        }
        ids[rng.usize(..ids.len())][0].clone()
    }
}
