//! SNB Interactive's reads, as views with their parameters, equal their queries through the update stream. Each is read by
//! name and as a plain query.

use fastrand::Rng;
use retegraph_engine::internals::add_queued_keys;
use retegraph_engine::{Database, Map, Options, Value};
use retegraph_test_support::embedded::views_off;
use retegraph_test_support::ldbc::load::load;
use retegraph_test_support::ldbc::statements::{Statement, statements};
use retegraph_test_support::ldbc::stream::inserts;

use crate::{data_folder, run};

const INSERTS_PER_COMPARISON: usize = 200;
const KEYS_PER_READ: usize = 4;

/// The read's example, and others that start from other people or messages.
fn keys(read: &Statement, db: &Database, random: &mut Rng) -> Vec<Map> {
    let ids = |label: &str| run(db, &format!("MATCH (n:{label}) RETURN n.id ORDER BY n.id"), Map::default());
    let (people, messages) = (ids("Person"), ids("Message"));
    let mut vary = |(name, value): &(retegraph_engine::Text, Value)| {
        let ids = if name.starts_with("person") { &people } else { &messages };
        (name.clone(), if name.ends_with("Id") { &ids[random.usize(..ids.len())][0] } else { value }.clone())
    };
    let others = (1..KEYS_PER_READ).map(|_| read.parameters().iter().map(&mut vary).collect());
    [read.parameters()].into_iter().chain(others).collect()
}

#[test]
fn keys_follow_the_update_stream() {
    let Some(folder) = data_folder("snb") else { return };
    let (db, mut random) = (Database::in_memory(Options::default()), Rng::with_seed(1));
    load(&db, &[folder.join("static"), folder.join("dynamic")]);
    let reads: Vec<_> = statements(include_str!("snb-reads.cypher"))
        .into_iter()
        .map(|read| (keys(&read, &db, &mut random), read))
        .collect();
    for (_, read) in &reads {
        run(&db, &format!("CREATE VIEW {} AS {}", read.name, read.text), Map::default());
    }
    let compare = |when: usize| {
        for (key, read) in reads.iter().flat_map(|(keys, read)| keys.iter().map(move |key| (key, read))) {
            let expected = run(&db, &views_off(&read.text), key.clone());
            let whole_key = Map::from_iter([("key", Value::Map(key.clone()))]);
            let named = run(&db, &format!("CALL view.{}($key)", read.name), whole_key);
            assert_eq!(named, expected, "{} by name, with {key:?} after {when} batches", read.name);
            assert_eq!(run(&db, &read.text, key.clone()), expected, "{} with {key:?} after {when} batches", read.name);
        }
        add_queued_keys(&db);
    };
    compare(0);
    let (updates, inserts) = (statements(include_str!("snb-updates.cypher")), inserts(&folder));
    for (position, batch) in inserts.chunks(INSERTS_PER_COMPARISON).enumerate() {
        batch.iter().for_each(|insert| _ = run(&db, &updates[insert.kind].text, insert.parameters.clone()));
        compare(position + 1);
    }
    let figures = run(&db, "SHOW VIEWS YIELD name, hits, misses, keys, memory, timeMs", Map::default());
    assert_eq!(figures.len(), 21);
    let reads_by_name = KEYS_PER_READ * (1 + inserts.len().div_ceil(INSERTS_PER_COMPARISON));
    for row in figures {
        println!("{row:?}");
        let [hits, misses] = [1, 2].map(|column| row[column].as_int().unwrap() as usize);
        assert!(hits + misses == 2 * reads_by_name && hits > reads_by_name, "too few plain reads were served: {row:?}");
    }
}
