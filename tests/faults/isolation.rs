//! Invariants that hold only if concurrent transactions are serializable, and the conflicts that must not happen.

use std::thread;

use bolt_proto::Message;
use retegraph_test_support::client::Client;
use retegraph_test_support::server::Server;

use crate::BINARY;
use crate::support::{assert_view_is_its_query, integer, seeded, short_or_long};

const CLIENTS: usize = 8;

/// One transaction. `None` if it was outdated, or if `work` failed with "roll back".
pub fn attempt<T>(client: &mut Client, work: impl FnOnce(&mut Client) -> Result<T, String>) -> Option<T> {
    client.begin();
    let outcome = work(client).inspect(|_| client.call(Message::Commit)).inspect_err(|failure| {
        assert!(failure.starts_with("Neo.TransientError.Transaction.Outdated") || failure == "roll back", "{failure}");
        client.call(Message::Reset);
    });
    outcome.ok()
}

fn prepare(statements: &[&str]) -> Server {
    let server = BINARY.server();
    let mut client = server.connect();
    statements.iter().for_each(|statement| _ = client.query(statement));
    server
}

fn in_parallel<T: Send>(server: &Server, work: impl Fn(&mut Client, &mut fastrand::Rng) -> T + Sync) -> [T; CLIENTS] {
    let (mut random, work) = (seeded(), &work);
    thread::scope(|scope| {
        let clients = [(); CLIENTS].map(|()| {
            let (mut client, mut random) = (server.connect(), random.fork());
            scope.spawn(move || work(&mut client, &mut random))
        });
        clients.map(|client| client.join().unwrap())
    })
}

#[test]
fn transfers_keep_the_total_in_every_snapshot() {
    let rich = "MATCH (a:Account) WHERE a.balance > 100 RETURN a.id AS id, a.balance AS balance";
    let server = prepare(&[
        "CREATE INDEX FOR (a:Account) ON (a.id)",
        "UNWIND range(0, 9) AS id CREATE (:Account {id: id, balance: 100})",
        "CREATE VIEW total AS MATCH (a:Account) RETURN sum(a.balance) AS total",
        &format!("CREATE VIEW rich AS {rich}"),
    ]);
    let moved = in_parallel(&server, |client, random| {
        let mut moved = [0; 10];
        for _ in 0..short_or_long(60, 600) {
            let (from, amount) = (random.usize(..10), random.i64(1..50));
            let changes = [(from, -amount), ((from + random.usize(1..10)) % 10, amount)];
            let transferred = attempt(client, |client| {
                for (id, change) in changes {
                    let balance = client.number(&format!("MATCH (a:Account {{id: {id}}}) RETURN a.balance")) + change;
                    client.try_query(&format!("MATCH (a:Account {{id: {id}}}) SET a.balance = {balance}"))?;
                    assert_view_is_its_query(client, "rich", rich);
                }
                if random.u8(..5) == 0 { Err("roll back".into()) } else { Ok(changes) }
            });
            transferred.into_iter().flatten().for_each(|(id, change)| moved[id] += change);
            attempt(client, |client| {
                assert_eq!(client.number("CALL view.total()"), 1000);
                assert_view_is_its_query(client, "rich", rich);
                Ok(())
            });
        }
        moved
    });
    let balances = server.connect().query("MATCH (a:Account) RETURN a.balance ORDER BY a.id").concat();
    let expected: Vec<i64> = (0..10).map(|id| 100 + moved.iter().map(|moved| moved[id]).sum::<i64>()).collect();
    assert_eq!(balances.iter().map(integer).collect::<Vec<_>>(), expected);
}

#[test]
fn write_skew_never_leaves_a_shift_empty() {
    let server = prepare(&[
        "CREATE INDEX FOR (d:Doctor) ON (d.shift)",
        "UNWIND range(1, 40) AS shift UNWIND range(0, 2) AS id CREATE (:Doctor {shift: shift, id: id, on: true})",
        "CREATE VIEW staff AS MATCH (d:Doctor) WHERE d.on RETURN d.shift AS shift, count(*) AS doctors",
    ]);
    in_parallel(&server, |client, random| {
        for shift in 1..=40 {
            let by_graph = format!("MATCH (d:Doctor {{shift: {shift}}}) WHERE d.on RETURN count(*)");
            let by_view = format!("FROM staff WHERE shift = {shift} RETURN sum(doctors)");
            let mut leave = |client: &mut Client| {
                let (count, id) = (if random.bool() { &by_graph } else { &by_view }, random.u8(..3));
                let may_leave = client.number(count) > 1;
                if may_leave {
                    client.try_query(&format!("MATCH (d:Doctor {{shift: {shift}, id: {id}}}) SET d.on = false"))?;
                }
                Ok(may_leave)
            };
            while attempt(client, &mut leave) != Some(false) {}
        }
    });
    assert_eq!(server.connect().number("FROM staff WHERE doctors = 1 RETURN count(*)"), 40);
}

#[test]
fn racing_merges_make_one_element_even_without_a_constraint() {
    let pairs = "MATCH (a:Tag)-[r:NEXT]->(b:Tag) RETURN a.id AS a, b.id AS b, r.hits AS hits";
    let server = prepare(&["CREATE INDEX FOR (t:Tag) ON (t.id)", &format!("CREATE VIEW pairs AS {pairs}")]);
    in_parallel(&server, |client, _| {
        for id in 0..40 {
            client.query(&format!(
                "MERGE (a:Tag {{id: {id}}}) MERGE (b:Tag {{id: {id} + 1}})
                 MERGE (a)-[r:NEXT]->(b) ON CREATE SET r.hits = 1 ON MATCH SET r.hits = r.hits + 1"
            ));
            let merge_by_hand =
                |client: &mut Client| match client.number(&format!("MATCH (n:Own {{id: {id}}}) RETURN count(n)")) {
                    0 => client.try_query(&format!("CREATE (:Own {{id: {id}}})")).map(drop),
                    _ => Ok(()),
                };
            while attempt(client, merge_by_hand).is_none() {}
        }
    });
    let mut client = server.connect();
    assert_eq!(["Tag", "Own"].map(|label| client.number(&format!("MATCH (n:{label}) RETURN count(n)"))), [41, 40]);
    assert_eq!(client.query("FROM pairs RETURN hits, count(*)"), [[(CLIENTS as i64).into(), 40.into()]]);
    assert_view_is_its_query(&mut client, "pairs", pairs);
}

#[test]
fn transactions_on_unrelated_data_never_abort_each_other() {
    let orders = "MATCH (c:Customer)-[:PLACED]->(o) RETURN c.id AS id, c.orders AS orders, count(o) AS placed";
    let server = prepare(&["CREATE INDEX FOR (c:Customer) ON (c.id)", &format!("CREATE VIEW orders AS {orders}")]);
    in_parallel(&server, |client, random| {
        let id = random.i64(0..);
        client.query(&format!("CREATE (:Customer {{id: {id}, orders: 0}})"));
        let customer = format!("MATCH (c:Customer {{id: {id}}})");
        for placed in 0..short_or_long(50, 500) {
            let outcome = attempt(client, |client| {
                assert_eq!(client.number(&format!("{customer} RETURN c.orders")), placed);
                assert_eq!(client.query(&format!("{customer}-[:PLACED]->(o:Order) RETURN o")).len() as i64, placed);
                client.try_query(&format!("{customer} SET c.orders = {placed} + 1 CREATE (c)-[:PLACED]->(:Order)"))
            });
            assert!(outcome.is_some(), "order {placed} was aborted");
        }
    });
    assert_view_is_its_query(&mut server.connect(), "orders", orders);
}
