//! A read through an index on a view, at ten times the view's size.

use anyhow::{Result, ensure};
use retegraph::{Database, Map};

use super::Server;
use crate::Options;
use crate::report::{Table, Timings, at_most, time};

const ROWS_PER_USER: i64 = 10;
const READS_PER_TURN: usize = 48;
const SETUP: [&str; 3] = [
    "UNWIND range(0, $users - 1) AS id CREATE (:User {id: id})",
    "CREATE VIEW picks AS MATCH (u:User) UNWIND range(1, 10) AS n \
     RETURN u.id AS user, (u.id * 31 + n) % 1000 AS item, (u.id * 7 + n * 13) % 100 AS score ORDER BY score DESC",
    "CREATE INDEX FOR VIEW picks ON (user)",
];
const READS: [(&str, &str); 3] = [
    ("lookup", "FROM picks WHERE user = $user RETURN item"),
    ("range", "FROM picks WHERE $user <= user < $user + 1 RETURN item"),
    ("join", "WITH $user AS user FROM picks RETURN item"),
];

/// Runs a statement, and gives the number of its rows.
type Runner = Box<dyn FnMut(&str, &Map) -> Result<usize>>;

fn embedded(_: &Options) -> Result<Runner> {
    let database = Database::in_memory(retegraph::Options::default());
    Ok(Box::new(move |query, parameters| Ok(database.run(query, parameters.clone())?.count())))
}

fn over_bolt(options: &Options) -> Result<Runner> {
    let server = Server::start(options, "relaxed")?;
    let mut connected = (server.connect()?, server);
    Ok(Box::new(move |query, parameters| {
        let (client, _server) = &mut connected;
        Ok(client.run(query, parameters)?.len())
    }))
}

pub fn measure(options: &Options) -> Result<()> {
    if !options.wants("lookups") {
        return Ok(());
    }
    let users: [i64; 2] = options.size([100_000, 10_000], [10_000, 1_000]);
    let columns = users.map(|users| format!("{} rows", users * ROWS_PER_USER)).join(" | ");
    let mut table = Table::new(
        "Ten rows of a random user, through an index on a view.",
        &format!("read | {columns} | ratio | target | result"),
    );
    let mut random = fastrand::Rng::with_seed(options.seed);
    for (way, start) in [("over Bolt", over_bolt as fn(&Options) -> _), ("embedded", embedded)] {
        let mut sides = [(start(options)?, users[0]), (start(options)?, users[1])];
        for (run, users) in &mut sides {
            SETUP.iter().try_for_each(|statement| run(statement, &Map::from_iter([("users", *users)])).map(drop))?;
        }
        for (name, query) in READS {
            let mut timings = <[Timings; 2]>::default();
            for turn in 0..options.size(200, 20) {
                let (run, users) = &mut sides[turn % 2];
                for _ in 0..READS_PER_TURN {
                    let (parameters, mut rows) = (Map::from_iter([("user", random.i64(0..*users))]), 0);
                    timings[turn % 2].0.push(time(|| run(query, &parameters).map(|count| rows = count))?);
                    ensure!(rows as i64 == ROWS_PER_USER, "{query} gave {rows} rows");
                }
            }
            let [large, small] = timings;
            table.row(format!("{name}, {way} | {large} | {small} | {}", at_most(large.median() / small.median(), 1.5)));
        }
    }
    Ok(())
}
