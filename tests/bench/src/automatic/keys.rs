//! A declared view with a parameter: a write beside many kept keys, and more keys than its memory holds.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use retegraph::{Database, Map, Value};
use retegraph_test_support::ldbc::run;

use crate::Options;
use crate::bolt::Server;
use crate::report::{Table, Timings, at_most, mebibytes, time, verdict};

const FEW_KEYS: i64 = 100;
const WRITES_PER_TURN: usize = 48;
const INDEX: &str = "CREATE INDEX FOR (u:User) ON (u.id)";
const WRITE: &str = "MATCH (:User {id: $user})-[:POSTED]->(post {number: 1}) SET post.likes = $likes";
const READ: &str = "CALL view.likes({user: $user})";

fn key(user: i64) -> Map {
    Map::from_iter([("user", user)])
}

fn figure(db: &Database, column: &str) -> Result<i64> {
    run(db, &format!("SHOW VIEWS YIELD {column}"), Map::default())[0][0].as_int().context("a figure is an integer")
}

fn keeping(keys: i64, users: i64) -> Result<Database> {
    let db = Database::in_memory(retegraph::Options::default());
    for statement in [
        INDEX,
        "UNWIND range(0, $users - 1) AS id CREATE (u:User {id: id}) WITH u \
         UNWIND range(1, 3) AS number CREATE (u)-[:POSTED]->(:Post {number: number, likes: 1})",
    ] {
        run(&db, statement, Map::from_iter([("users", users)]));
    }
    let view = "CREATE VIEW likes OPTIONS {maxMemory: '1GiB'} AS \
                MATCH (:User {id: $user})-[:POSTED]->(post) RETURN sum(post.likes) AS likes";
    run(&db, view, Map::default());
    let started = Instant::now();
    while figure(&db, "keys")? < keys {
        ensure!(started.elapsed() < Duration::from_secs(120), "the view does not take {keys} keys");
        (0..keys).for_each(|user| _ = run(&db, READ, key(user)));
    }
    Ok(db)
}

/// It runs in this process, since a round trip would hide the difference.
pub fn measure_write(options: &Options) -> Result<()> {
    if !options.wants("one key") {
        return Ok(());
    }
    let many_keys = options.size(100_000, 10_000);
    let sides = [keeping(many_keys, many_keys)?, keeping(FEW_KEYS, many_keys)?];
    let hits_before = [figure(&sides[0], "hits")?, figure(&sides[1], "hits")?];
    let mut random = fastrand::Rng::with_seed(options.seed);
    let [mut alone, mut with_read] = <[[Timings; 2]; 2]>::default();
    for turn in 0..options.size(200, 40) {
        let (side, db) = (turn % 2, &sides[turn % 2]);
        for _ in 0..WRITES_PER_TURN {
            let (user, likes) = (random.i64(0..FEW_KEYS), random.i64(0..1_000_000));
            let write = time(|| Ok(run(db, WRITE, Map::from_iter([("user", user), ("likes", likes)]))))?;
            let mut rows = Vec::new();
            let read = time(|| {
                db.run(READ, key(user))?.try_for_each(|row| row.map(|row| rows.push(row))).map_err(Into::into)
            })?;
            ensure!(rows == [[Value::Int(likes + 2)]], "the view gives {rows:?} after a write of {likes}");
            alone[side].0.push(write);
            with_read[side].0.push(write + read);
        }
    }
    for (side, db) in sides.iter().enumerate() {
        let hits = (figure(db, "hits")? - hits_before[side]) as usize;
        ensure!(hits * 10 >= alone[side].0.len() * 9, "only {hits} reads were served from the view");
    }
    let mut table = Table::new(
        "A write that affects one key of a view, embedded and in memory. Times are median / p99.",
        &format!("timed | {many_keys} keys | {FEW_KEYS} keys | ratio | target | result"),
    );
    for (name, [many, few]) in [("the write", alone), ("the write and the next read of its key", with_read)] {
        table.row(format!("{name} | {many} | {few} | {}", at_most(many.median() / few.median(), 2.0)));
    }
    Ok(())
}

pub fn measure_memory(options: &Options) -> Result<()> {
    const QUERY: &str = "MATCH (:User {id: $user})-[:FOLLOWS]->()-[:FOLLOWS]->(other) \
                         RETURN other.id AS id, count(*) AS paths ORDER BY paths DESC, id LIMIT 10";
    const READS_PER_KEY: usize = 3;
    if !options.wants("memory") {
        return Ok(());
    }
    let (users, limit): (i64, u64) = options.size((25_000, 32 << 20), (6_000, 8 << 20));
    let server = Server::start(options, "relaxed")?;
    let mut client = server.connect()?;
    client.query(INDEX)?;
    client.query(&format!("UNWIND range(0, {users} - 1) AS id CREATE (:User {{id: id}})"))?;
    // Small commits leave little freed memory, in which the view's growth could hide.
    let follow = format!(
        "MATCH (u:User {{id: $user}}) UNWIND range(1, 30) AS n \
         MATCH (other:User {{id: (u.id * 7919 + n * n * 104729) % {users}}}) CREATE (u)-[:FOLLOWS]->(other)"
    );
    (0..users).try_for_each(|user| client.run(&follow, &key(user)).map(drop))?;
    let query = format!("CYPHER views=off {QUERY}");
    let expected: Vec<_> = (0..users).map(|user| client.run(&query, &key(user))).collect::<Result<_>>()?;
    let resident_before = server.memory()?[0].resident;
    client.query(&format!("CREATE VIEW near OPTIONS {{maxMemory: '{}MiB'}} AS {QUERY}", limit >> 20))?;

    let (mut most_keys, mut most_bytes, mut most_growth) = (0, 0, 0);
    for (user, expected) in (0..).zip(&expected) {
        for _ in 0..READS_PER_KEY {
            ensure!(client.run("CALL view.near({user: $user})", &key(user))? == *expected, "wrong rows for {user}");
        }
        let figures = client.query("SHOW VIEWS YIELD keys, memory")?;
        let [Value::Int(keys), Value::Int(bytes)] = figures[0][..] else { bail!("SHOW VIEWS gave {figures:?}") };
        (most_keys, most_bytes) = (most_keys.max(keys), most_bytes.max(bytes as u64));
        most_growth = most_growth.max(server.memory()?[0].resident.saturating_sub(resident_before));
    }
    let mut table = Table::new(
        "More keys than a view's memory holds. Figures are the highest, read after each key.",
        "keys read | keys kept | `maxMemory` | `memory` of `SHOW VIEWS` | growth of the process | result",
    );
    let sizes = [limit, most_bytes, most_growth].map(mebibytes).join(" | ");
    let is_met = (1..=users / 10).contains(&most_keys) && most_bytes.max(most_growth) <= limit;
    table.row(format!("{users} | {most_keys} | {sizes} | {}", verdict(is_met)));
    Ok(())
}
