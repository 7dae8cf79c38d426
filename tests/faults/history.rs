//! Many clients append to lists, and the history that they saw is checked for serializability.
//!
//! Each item is appended once, so a final list gives the order of its writes, and a list that was read says which
//! write the reader saw and which it missed. These are the edges of a graph of transactions. The history is
//! serializable if that graph has no cycle. Clients write back the whole list that they read, so the server has to
//! notice every stale read by itself.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::thread;

use bolt_proto::Value;
use retegraph_test_support::client::Client;
use retegraph_test_support::embedded::views_off;

use crate::BINARY;
use crate::isolation::attempt;
use crate::support::{assert_view_is_its_query, integer, seeded, short_or_long};

const CLIENTS: usize = 8;
/// Clients work on a window of keys that moves on, which keeps both the contention high and the lists short.
const WINDOW: i64 = 6;
const ITEMS_PER_KEY: i64 = 40;
const LISTS: &str = "MATCH (l:List) RETURN l.key AS key, l.items AS items";
const SIZES: &str = "MATCH (l:List) UNWIND l.items AS item RETURN l.key AS key, count(*) AS items";

#[derive(Default)]
struct Committed {
    reads: Vec<(i64, Vec<i64>)>,
    appends: Vec<i64>,
}

fn check(history: &[Committed], lists: &HashMap<i64, Vec<i64>>) -> Result<(), &'static str> {
    let appends = history.iter().enumerate().flat_map(|(id, done)| done.appends.iter().map(move |item| (*item, id)));
    let writers: HashMap<i64, usize> = appends.collect();
    let stored: Vec<&i64> = lists.values().flatten().collect();
    if stored.len() != writers.len() || !stored.iter().all(|item| writers.contains_key(item)) {
        return Err("the lists are not what was committed");
    }
    let pairs = lists.values().flat_map(|list| list.windows(2));
    let mut edges: Vec<(usize, usize)> = pairs.map(|pair| (writers[&pair[0]], writers[&pair[1]])).collect();
    for (reader, done) in history.iter().enumerate() {
        for (key, seen) in &done.reads {
            let missed = lists[key].strip_prefix(&seen[..]).ok_or("a read saw what was never committed")?;
            edges.extend(seen.last().map(|item| (writers[item], reader)));
            edges.extend(missed.first().map(|item| (reader, writers[item])));
        }
    }
    let (mut later, mut waiting) = (vec![Vec::new(); history.len()], vec![0; history.len()]);
    for (from, to) in edges.into_iter().filter(|(from, to)| from != to) {
        later[from].push(to);
        waiting[to] += 1;
    }
    let mut ready: Vec<usize> = (0..history.len()).filter(|id| waiting[*id] == 0).collect();
    while let Some(id) = ready.pop() {
        for &next in &later[id] {
            waiting[next] -= 1;
            ready.extend((waiting[next] == 0).then_some(next));
        }
    }
    if waiting.iter().all(|edges| *edges == 0) { Ok(()) } else { Err("a cycle") }
}

fn items(list: &Value) -> Vec<i64> {
    let Value::List(items) = list else { panic!("{list:?} is not a list") };
    items.iter().map(integer).collect()
}

fn transact(client: &mut Client, random: &mut fastrand::Rng, next_item: &AtomicI64) -> Result<Committed, String> {
    let mut done = Committed::default();
    for _ in 0..random.usize(1..5) {
        let key = next_item.load(Relaxed) / ITEMS_PER_KEY + random.i64(0..WINDOW);
        let mut seen = items(&client.try_query(&format!("MATCH (l:List {{key: {key}}}) RETURN l.items"))?[0][0]);
        done.reads.push((key, seen.clone()));
        if random.u8(..4) == 0 {
            assert_eq!(items(&client.try_query(&format!("FROM lists WHERE key = {key} RETURN items"))?[0][0]), seen);
        }
        if random.bool() {
            let item = next_item.fetch_add(1, Relaxed);
            seen.push(item);
            done.appends.push(item);
            client.try_query(&format!("MATCH (l:List {{key: {key}}}) SET l.items = {seen:?}"))?;
        }
    }
    Ok(done)
}

/// Makes, reads and drops a view, and rolls some of that back.
fn change_views(mut client: Client, stop: &AtomicBool) {
    while !stop.load(Relaxed) {
        client.query(&format!("CREATE VIEW sizes AS {SIZES}"));
        attempt(&mut client, |client| client.try_query("DROP VIEW lists").and(Err::<(), _>("roll back".into())));
        attempt(&mut client, |client| {
            assert_view_is_its_query(client, "sizes", SIZES);
            assert_view_is_its_query(client, "lists", LISTS);
            Ok(())
        });
        client.query(&format!("CREATE OR REPLACE VIEW lists AS {LISTS}"));
        client.query("DROP VIEW sizes");
    }
}

#[test]
fn list_appends_are_serializable_while_views_come_and_go() {
    let (server, mut random, attempts) = (BINARY.server(), seeded(), short_or_long(120, 1000));
    let mut client = server.connect();
    client.query("CREATE INDEX FOR (l:List) ON (l.key)");
    let keys = 4 * attempts * CLIENTS as i64 / ITEMS_PER_KEY + WINDOW;
    client.query(&format!("UNWIND range(0, {keys}) AS key CREATE (:List {{key: key, items: []}})"));
    client.query(&format!("CREATE VIEW lists AS {LISTS}"));
    let (next_item, stop) = (&AtomicI64::new(0), &AtomicBool::new(false));
    let outcomes = thread::scope(|scope| {
        scope.spawn(|| change_views(server.connect(), stop));
        let clients = [(); CLIENTS].map(|()| {
            let (mut client, mut random) = (server.connect(), random.fork());
            let once = move |_| attempt(&mut client, |client| transact(client, &mut random, next_item));
            scope.spawn(move || (0..attempts).filter_map(once).collect::<Vec<_>>())
        });
        let outcomes = clients.map(|client| client.join());
        stop.store(true, Relaxed);
        outcomes
    });
    let history: Vec<Committed> = outcomes.into_iter().flat_map(Result::unwrap).collect();
    let lists = client.query(&views_off(LISTS)).iter().map(|row| (integer(&row[0]), items(&row[1]))).collect();
    assert_eq!(check(&history, &lists), Ok(()));
    assert_view_is_its_query(&mut client, "lists", LISTS);
    let writers = history.iter().filter(|done| !done.appends.is_empty()).count();
    assert!(writers > 0);
    println!("{} of {} transactions committed, {writers} with writes", history.len(), attempts * CLIENTS as i64);
}

#[test]
fn the_check_finds_write_skew_and_lost_updates() {
    let blind_to = |key, item| Committed { reads: vec![(key, vec![])], appends: vec![item] };
    let history = [blind_to(2, 10), blind_to(1, 20)];
    assert_eq!(check(&history, &[(1, vec![10]), (2, vec![20])].into()), Err("a cycle"));
    assert_eq!(check(&history, &[(1, vec![20]), (2, vec![10])].into()), Ok(()));
    assert!(check(&history, &[(1, vec![20]), (2, vec![])].into()).is_err());
}
