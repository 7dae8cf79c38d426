//! A small write with 1,000 views that differ in a constant, and with only the first of them.
//!
//! All nodes have one label and all edges one type, so only the constant tells a view's writes from the others.
//! Accounts below 2,000 each pay a broker of their own, and brokers pay shops. Views watch the first 1,000 accounts.

use anyhow::{Result, ensure};
use fastrand::Rng;
use retegraph::Map;

use super::{Client, Server, take_turns};
use crate::Options;
use crate::report::{Table, at_most};

const VIEWS: i64 = 1_000;
const FIRST_BROKER: i64 = 2_000;
const SHOPS: std::ops::Range<i64> = 4_000..10_000;
const GRAPH: [&str; 4] = [
    "CREATE INDEX FOR (a:Account) ON (a.id)",
    "UNWIND range(0, 9999) AS id CREATE (:Account {id: id, balance: CASE WHEN id < 9990 THEN 0 ELSE id % 10 * 99 END})",
    "UNWIND range(0, 1999) AS id MATCH (a:Account {id: id}), (b:Account {id: id + 2000}) CREATE (a)-[:PAYS]->(b)",
    "UNWIND range(0, 5999) AS n MATCH (a:Account {id: 2000 + n / 3}), (b:Account {id: 4000 + n}) CREATE (a)-[:PAYS]->(b)",
];
const PAY: [&str; 2] = [
    "MATCH (a:Account {id: $id}), (b:Account {id: $shop}) CREATE (a)-[:PAYS {new: true}]->(b)",
    "MATCH (:Account {id: $id})-[p:PAYS {new: true}]->(:Account {id: $shop}) DELETE p",
];
const DEPOSIT: [&str; 2] =
    ["MATCH (a:Account {id: $id}) SET a.balance = $amount", "MATCH (a:Account {id: $id}) SET a.balance = 0"];

struct Family {
    name: &'static str,
    /// `{k}` stands for the constant.
    query: &'static str,
    /// A write, and the one that takes it back.
    writes: [&'static str; 2],
    /// The account whose writes reach the first view.
    watched: i64,
}

const FAMILIES: [Family; 3] = [
    Family {
        name: "one hop from an id",
        query: "MATCH (:Account {id: {k}})-[:PAYS]->(b:Account) RETURN b.id AS id",
        writes: PAY,
        watched: 0,
    },
    Family {
        name: "two hops from an id",
        query: "MATCH (:Account {id: {k}})-[:PAYS]->(:Account)-[:PAYS]->(c:Account) RETURN c.id AS id",
        writes: PAY,
        watched: FIRST_BROKER,
    },
    Family {
        name: "a threshold",
        query: "MATCH (a:Account) WHERE a.balance > {k} RETURN a.id AS id",
        writes: DEPOSIT,
        watched: 0,
    },
];

impl Family {
    fn views(&self, count: i64) -> impl Iterator<Item = (String, String)> {
        (0..count).map(|k| (format!("v{k}"), self.query.replace("{k}", &k.to_string())))
    }

    fn parameters(&self, touches_a_view: bool, rng: &mut Rng) -> Map {
        let (id, amount) = if touches_a_view { (0, 1) } else { (rng.i64(VIEWS..FIRST_BROKER), -1) };
        Map::from_iter([("id", self.watched + id), ("amount", amount), ("shop", rng.i64(SHOPS))])
    }

    /// Checks every view, and returns how many rows they have.
    fn check(&self, client: &mut Client, count: i64) -> Result<usize> {
        let rows = |(name, query): (String, String)| {
            client.check_view(&name, &query)?;
            Ok(client.query(&format!("CALL view.{name}()"))?.len())
        };
        self.views(count).map(rows).sum()
    }
}

pub fn measure(options: &Options) -> Result<()> {
    let (counts, pairs, mut rng) = ([VIEWS, 1], options.size(5_000, 1_000), Rng::with_seed(options.seed));
    let mut table = Table::new(
        "Views that differ in a constant, with relaxed durability.",
        "views | the write touches | with 1,000 | with one | ratio | target | result",
    );
    for family in FAMILIES.iter().filter(|family| options.wants(&format!("1,000 views: {}", family.name))) {
        let servers = [Server::start(options, "relaxed")?, Server::start(options, "relaxed")?];
        let mut clients = [servers[0].connect()?, servers[1].connect()?];
        for (client, count) in clients.iter_mut().zip(counts) {
            GRAPH.iter().try_for_each(|statement| client.query(statement).map(drop))?;
            family.views(count).try_for_each(|(name, query)| client.create_view(&name, &query))?;
        }
        let first_rows = [family.check(&mut clients[0], VIEWS)?, family.check(&mut clients[1], 1)?];
        for (touched, touches_a_view) in [("no view", false), ("one view", true)] {
            let sites = (0..pairs).map(|_| family.parameters(touches_a_view, &mut rng));
            let mut writes: Vec<_> = sites.flat_map(|site| family.writes.map(|write| (write, site.clone()))).collect();
            // The last write stays, so that the check sees what it touched.
            writes.pop();
            let [many, one] = take_turns(&mut clients, &writes)?;
            for ((client, count), first_rows) in clients.iter_mut().zip(counts).zip(first_rows) {
                let is_as_meant = family.check(client, count)? == first_rows + usize::from(touches_a_view);
                ensure!(is_as_meant, "a write to {} should have touched {touched}", family.name);
            }
            let ratio = at_most(many.median() / one.median(), 2.0);
            table.row(format!("{} | {touched} | {many} | {one} | {ratio}", family.name));
        }
    }
    Ok(())
}
