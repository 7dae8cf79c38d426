//! Serializability, and the bounds on waiting for another writer.

use std::time::Duration;

use retegraph_engine::{Code, Database, Map, Options, Result, Transaction, Value};
use retegraph_test_support::embedded::{Runs, begin, memory};

fn accounts(mut db: Database) -> Database {
    db.rows("CREATE INDEX FOR (a:Account) ON (a.id)");
    db.rows("UNWIND range(0, 9) AS id CREATE (:Account {id: id, balance: 100})");
    db.rows("CREATE VIEW total AS MATCH (a:Account) RETURN sum(a.balance) AS total");
    db
}

#[test]
fn a_transaction_may_write_only_if_what_it_read_still_holds() {
    let by_id = "MATCH (a:Account {id: 1}) RETURN a.balance";
    let neighbours = "MATCH (:Account {id: 1})-[:PAYS]->(b) RETURN b.id";
    let last = "MATCH (a:Account) RETURN a.balance ORDER BY a.id DESC LIMIT 1";
    let least = "MATCH (a:Account) RETURN min(a.id)";
    for (read, other_write, conflicts) in [
        (by_id, "MATCH (a:Account {id: 1}) SET a.balance = 0", true),
        (by_id, "MATCH (a:Account {id: 1}) DELETE a", true),
        (by_id, "MATCH (a:Account {id: 1}) REMOVE a:Account", true),
        (by_id, "CREATE (:Account {id: 1.0})", true),
        (by_id, "MATCH (a:Account {id: 1}) SET a.note = 'x'", false),
        (by_id, "MATCH (a:Account {id: 2}) SET a.balance = 0", false),
        (by_id, "CREATE (:Account {id: 10})", false),
        ("MATCH (a:Account {id: 1}) RETURN a", "MATCH (a:Account {id: 1}) SET a.note = 'x'", true),
        ("MATCH (a:Account) WHERE a.id > 20 RETURN a.id", "CREATE (:Account {id: 21})", true),
        (last, "CREATE (:Account {id: 10})", true),
        (last, "CREATE (:Account)", true),
        (last, "MATCH (a:Account {id: 2}) REMOVE a.id", true),
        (last, "MATCH (a:Account {id: 9}) SET a.balance = 0", true),
        (last, "MATCH (a:Account {id: 2}) SET a.balance = 0", false),
        (least, "MATCH (a:Account {id: 5}) SET a.id = -1", true),
        (least, "MATCH (a:Account {id: 0}) REMOVE a:Account", true),
        (least, "CREATE (:Account)", false),
        ("MATCH (n:Unheard) RETURN count(n)", "CREATE (:Unheard)", true),
        ("MATCH (n:Unheard) RETURN count(n)", "CREATE (:Other)", false),
        (neighbours, "MATCH (a:Account {id: 1}) CREATE (a)-[:PAYS]->(a)", true),
        (neighbours, "MATCH (a:Account {id: 1}), (b:Account {id: 2}) CREATE (b)-[:PAYS]->(a)", false),
        ("CALL view.total()", "MATCH (a:Account {id: 2}) SET a.balance = 0", true),
        ("CALL view.total()", "DROP VIEW total", true),
        ("CALL view.total()", "MATCH (a:Account {id: 2}) SET a.note = 'x'", false),
        ("SHOW VIEWS", "CREATE VIEW more AS RETURN 1", true),
    ] {
        for rows_are_read_first in [true, false] {
            let mut db = accounts(memory());
            let mut transaction = begin(&db);
            let mut rows = transaction.run(read, Map::default()).unwrap();
            rows.by_ref().take(if rows_are_read_first { usize::MAX } else { 0 }).for_each(drop);
            db.rows(other_write);
            let outcome = transaction.try_rows("CREATE (:Note)").map_err(|error| error.code());
            assert_eq!(outcome.err(), conflicts.then_some(Code::Outdated), "{read} against {other_write}");
        }
    }
}

#[test]
fn an_open_result_keeps_the_graph_of_its_statement() {
    let db = accounts(memory());
    let mut transaction = begin(&db);
    transaction.rows("CREATE (:Account {id: 10, balance: 1})");
    let before = transaction.run("MATCH (a:Account) RETURN a.balance", Map::default()).unwrap();
    transaction.rows("MATCH (a:Account) DELETE a");
    assert_eq!(before.count(), 11);
    assert_eq!(transaction.value("CALL view.total()"), Value::Int(0));
}

#[test]
fn an_error_among_the_rows_rolls_the_transaction_back() {
    let mut db = accounts(memory());
    let mut transaction = begin(&db);
    transaction.rows("CREATE (:Account {balance: 1})");
    assert!(transaction.try_rows("UNWIND [1, 0] AS x RETURN 1 / x").is_err());
    assert_eq!(transaction.commit().unwrap_err().code(), Code::TransactionEnded);
    assert_eq!(db.value("CALL view.total()"), Value::Int(1000));
}

fn transfer(mut transaction: Transaction, from: usize, to: usize) -> Result<u64> {
    for (id, change) in [(from, -7), (to, 7)] {
        let balance =
            transaction.try_rows(&format!("MATCH (a:Account {{id: {id}}}) RETURN a.balance"))?[0][0].as_int().unwrap();
        transaction.try_rows(&format!("MATCH (a:Account {{id: {id}}}) SET a.balance = {}", balance + change))?;
    }
    transaction.commit()
}

#[test]
fn concurrent_transfers_keep_the_total_for_every_reader() {
    let folder = tempfile::tempdir().unwrap();
    let db = accounts(Database::open(folder.path(), Options::default()).unwrap());
    std::thread::scope(|scope| {
        for seed in 0..6 {
            let mut db = db.clone();
            scope.spawn(move || {
                let mut random = fastrand::Rng::with_seed(seed);
                for _ in 0..60 {
                    let (from, to) = (random.usize(..10), random.usize(..10));
                    while let Err(error) = transfer(begin(&db), from, to) {
                        assert_eq!(error.code(), Code::Outdated);
                    }
                    let both = db.rows("FROM total MATCH (a:Account) RETURN total, sum(a.balance)");
                    assert_eq!(both, [[Value::Int(1000), Value::Int(1000)]]);
                }
            });
        }
    });
    let balances = db.clone().rows("MATCH (a:Account) RETURN a.balance");
    drop(db);
    let mut reopened = Database::open(folder.path(), Options::default()).unwrap();
    assert_eq!(reopened.rows("MATCH (a:Account) RETURN a.balance"), balances);
}

#[test]
fn a_writer_that_idles_is_rolled_back_for_one_that_waits() {
    let mut options = Options::default();
    options.idle_writer_timeout = Duration::ZERO;
    let mut db = accounts(Database::in_memory(options));
    let mut idle = begin(&db);
    idle.rows("CREATE (:Account {balance: 1})");
    assert_eq!(idle.value("CALL view.total()"), Value::Int(1001), "nobody waits, so it may go on");
    db.rows("CREATE (:Account {balance: 10})");
    assert_eq!(idle.commit().unwrap_err().code(), Code::LockTimeout);
    assert_eq!(db.value("CALL view.total()"), Value::Int(1010));
}

#[test]
fn waiting_for_another_writer_is_bounded_and_readers_do_not_wait() {
    let mut options = Options::default();
    options.lock_timeout = Duration::from_millis(30);
    let mut db = accounts(Database::in_memory(options));
    let mut holder = begin(&db);
    holder.rows("MERGE (:Account {id: 10, balance: 1})");
    assert_eq!(db.try_rows("CREATE (:Account {id: 10})").unwrap_err().code(), Code::LockTimeout);
    assert_eq!(db.value("CALL view.total()"), Value::Int(1000));
    holder.commit().unwrap();
    assert_eq!(db.value("CALL view.total()"), Value::Int(1001));
}
