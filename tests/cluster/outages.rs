//! Workers that are killed, frozen or cut off. No commit is lost, and no wrong row is read.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use retegraph::{Code, Database, Map, Options, Result, TransactionOptions, Value};
use retegraph_test_support::worker::Worker;

use crate::BINARY;
use crate::support::{CLUSTER, await_ready, compare, eventually, options_for, patient_options, rows, states, try_rows};

const TOTALS: &str = "MATCH (a:Account)<-[:TO]-(p:Payment) RETURN a.id AS id, count(p) AS payments, sum(p.n) AS sum";
const BUSY: &str =
    "MATCH (a:Account)<-[:TO]-(p:Payment) WITH a, count(p) AS n WHERE n % 2 = 0 RETURN a.id AS id, a.flag AS flag";

fn prepare(db: &Database) {
    rows(db, "UNWIND range(0, 9) AS id CREATE (:Account {id: id})");
    rows(db, &format!("CREATE VIEW totals {CLUSTER} AS {TOTALS}"));
    rows(db, "CREATE INDEX FOR VIEW totals ON (id)");
    rows(
        db,
        "CREATE VIEW busy AS FROM totals WHERE payments % 2 = 0 MATCH (a:Account {id: id}) RETURN id, a.flag AS flag",
    );
    rows(db, &format!("CREATE VIEW overdrawn {CLUSTER} AS MATCH (w:Wallet) WHERE w.balance < 0 RETURN w"));
    rows(db, "CREATE CONSTRAINT solvent FOR VIEW overdrawn REQUIRE EMPTY");
    rows(db, &format!("CREATE VIEW orders {CLUSTER} AS MATCH (o:Order) RETURN o"));
    rows(db, "CREATE TRIGGER confirm ON VIEW orders WHEN ADDED DO CREATE (:Receipt)");
}

fn pay(n: i64) -> String {
    format!("MATCH (a:Account {{id: {}}}) SET a.flag = {n} CREATE (a)<-[:TO]-(:Payment {{n: {n}}})", n % 10)
}

/// Whether it succeeded. The only failure allowed is the one that drivers retry.
#[track_caller]
fn unless_rebuilding<T>(outcome: Result<T>) -> bool {
    outcome
        .inspect_err(|error| assert_eq!(error.code().status(), "Neo.TransientError.General.ViewRebuilding", "{error}"))
        .is_ok()
}

fn count(db: &Database, label: &str) -> i64 {
    rows(db, &format!("CYPHER views=off MATCH (n:{label}) RETURN count(n)"))[0][0].as_int().unwrap()
}

/// Follows the sum of `payments` through the feed, which fails during an outage and goes on after it.
fn replay(db: &Database, since: &mut Value, payments: &mut i64) -> Result<()> {
    let query = "CALL views.changes('totals', $since) YIELD version, diff, row RETURN version, diff * row.payments";
    for row in db.run(query, Map::from_iter([("since", since.clone())]))? {
        let row = row?;
        (*since, *payments) = (row[0].clone(), *payments + row[1].as_int().unwrap_or(0));
    }
    Ok(())
}

/// Ends the threads of a test also when it fails.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Calls `fault` with true to start an outage and with false to end it, twice, under writers and readers.
fn under_load(addresses: Vec<String>, mut fault: impl FnMut(bool)) {
    let (folder, mut options) = (tempfile::tempdir().unwrap(), options_for(addresses));
    options.workers.iter_mut().for_each(|workers| workers.timeout = Duration::from_secs(2));
    let db = &Database::open(folder.path(), options).unwrap();
    prepare(db);
    let (stopped, [paid, ordered, compared]) = (AtomicBool::new(false), [(); 3].map(|()| AtomicI64::new(0)));
    let (mut since, mut replayed) = (Value::Null, 0);
    replay(db, &mut since, &mut replayed).unwrap();
    std::thread::scope(|scope| {
        let _stop = Stop(&stopped);
        let repeat = |work: &mut dyn FnMut()| {
            while !stopped.load(Relaxed) {
                work();
                std::thread::sleep(Duration::from_millis(2));
            }
        };
        let await_more = |counter: &AtomicI64| {
            let before = counter.load(Relaxed);
            eventually(|| counter.load(Relaxed) > before + 10);
        };
        let (paid, ordered, compared) = (&paid, &ordered, &compared);
        scope.spawn(move || {
            repeat(&mut || {
                let mut undone = db.begin(TransactionOptions::default());
                undone.run(&pay(1), Map::default()).unwrap();
                undone.rollback();
                rows(db, &pay(paid.load(Relaxed)));
                paid.fetch_add(1, Relaxed);
            })
        });
        scope.spawn(move || {
            repeat(&mut || {
                ordered.fetch_add(unless_rebuilding(try_rows(db, "CREATE (:Order)")).into(), Relaxed);
                let refusal = try_rows(db, "CREATE (:Wallet {balance: -1})").unwrap_err().code();
                assert!(matches!(refusal, Code::ConstraintValidationFailed | Code::ViewRebuilding));
            })
        });
        let (since, replayed) = (&mut since, &mut replayed);
        scope.spawn(move || {
            repeat(&mut || {
                let both =
                    unless_rebuilding(compare(db, "totals", TOTALS)) & unless_rebuilding(compare(db, "busy", BUSY));
                compared.fetch_add(both.into(), Relaxed);
                unless_rebuilding(replay(db, since, replayed));
            })
        });
        for _ in 0..2 {
            [paid, ordered, compared].into_iter().for_each(await_more);
            fault(true);
            eventually(|| states(db) == [Value::from("rebuilding")]);
            await_more(paid);
            for dependent in ["FROM totals RETURN id", "FROM busy RETURN id", "CREATE (:Order)", "CREATE (:Wallet)"] {
                assert!(!unless_rebuilding(try_rows(db, dependent)), "{dependent}");
            }
            fault(false);
            await_ready(db);
        }
        [paid, ordered, compared].into_iter().for_each(await_more);
    });
    eventually(|| unless_rebuilding(compare(db, "totals", TOTALS).and(replay(db, &mut since, &mut replayed))));
    let [paid, ordered] = [paid, ordered].map(AtomicI64::into_inner);
    assert_eq!(["Payment", "Order", "Receipt", "Wallet"].map(|label| count(db, label)), [paid, ordered, ordered, 0]);
    assert_eq!(replayed, paid);
}

fn addresses(workers: &[Worker]) -> Vec<String> {
    workers.iter().map(|worker| worker.address.clone()).collect()
}

fn restart(address: &str) -> Worker {
    BINARY.worker_with(&["--listen", address], Stdio::null())
}

#[test]
fn a_worker_is_killed_under_load() {
    let mut workers = vec![BINARY.worker_with(&["--listen", "127.0.0.1:0"], Stdio::piped()), BINARY.worker()];
    let addresses = addresses(&workers);
    under_load(
        addresses.clone(),
        |starts| if starts { workers.truncate(1) } else { workers.push(restart(&addresses[1])) },
    );
    let survivor = &mut workers[0].process;
    assert!(survivor.try_wait().unwrap().is_none());
    survivor.kill().unwrap();
    let log = std::io::read_to_string(survivor.stderr.take().unwrap()).unwrap();
    assert!(log.contains("link_ended") && !log.contains("internal error"), "{log}");
}

#[test]
fn a_deferred_view_fails_while_the_cluster_view_that_it_reads_is_lost() {
    let mut workers = vec![BINARY.worker()];
    let address = workers[0].address.clone();
    let db = &Database::in_memory(patient_options(&workers));
    prepare(db);
    rows(db, "CREATE VIEW later OPTIONS {refresh: 'deferred'} AS FROM totals RETURN id, payments, sum");
    rows(db, &pay(1));
    compare(db, "later", TOTALS).unwrap();
    workers.clear();
    rows(db, &pay(2));
    assert!(!unless_rebuilding(compare(db, "later", TOTALS)));
    workers.push(restart(&address));
    await_ready(db);
    compare(db, "later", TOTALS).unwrap();
}

#[test]
fn a_worker_is_frozen_under_load() {
    let workers = [(); 2].map(|()| BINARY.worker());
    under_load(addresses(&workers), |starts| {
        let command = format!("kill -{} {}", if starts { "STOP" } else { "CONT" }, workers[0].process.id());
        assert!(Command::new("sh").args(["-c", &command]).status().unwrap().success());
    });
}

/// The server still reaches both workers. The first is behind a relay, which swallows what the second sends it.
#[test]
fn two_workers_are_cut_off_from_each_other_under_load() {
    let (workers, relay) = ([(); 2].map(|()| BINARY.worker()), TcpListener::bind("127.0.0.1:0").unwrap());
    let addresses = vec![relay.local_addr().unwrap().to_string(), workers[1].address.clone()];
    let (is_cut, target) = (Arc::new(AtomicBool::new(false)), workers[0].address.clone());
    let cut = is_cut.clone();
    std::thread::spawn(move || {
        let connections = AtomicUsize::new(0);
        for near in relay.incoming().flatten() {
            let Ok(far) = TcpStream::connect(&target) else { return };
            // In each session the server dials first, and then the second worker.
            let is_peer = connections.fetch_add(1, Relaxed) % 2 == 1;
            for (mut from, mut to) in [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)] {
                let (cut, mut buffer) = (cut.clone(), vec![0; 1 << 16]);
                to.set_nodelay(true).unwrap();
                std::thread::spawn(move || {
                    while let Ok(count @ 1..) = from.read(&mut buffer) {
                        if !(is_peer && cut.load(Relaxed)) && to.write_all(&buffer[..count]).is_err() {
                            break;
                        }
                    }
                    let _ = to.shutdown(Shutdown::Both);
                });
            }
        }
    });
    under_load(addresses, |starts| is_cut.store(starts, Relaxed));
}

/// The view above has seen the first statement, and never hears of its rollback.
#[test]
fn a_worker_is_lost_in_a_transaction_that_rolls_back() {
    let mut workers = vec![BINARY.worker()];
    let (address, db) = (workers[0].address.clone(), Database::in_memory(patient_options(&workers)));
    prepare(&db);
    rows(&db, &pay(3));
    let mut transaction = db.begin(TransactionOptions::default());
    transaction.run(&pay(3), Map::default()).unwrap();
    workers.clear();
    transaction.rollback();
    rows(&db, "MATCH (a:Account) SET a.flag = 'new'");
    unless_rebuilding(compare(&db, "busy", BUSY));
    workers.push(restart(&address));
    eventually(|| states(&db) == [Value::from("ready")] && unless_rebuilding(compare(&db, "busy", BUSY)));
}

#[test]
fn a_database_opens_without_its_workers_and_catches_up_with_them() {
    let (folder, mut workers) = (tempfile::tempdir().unwrap(), vec![BINARY.worker()]);
    let (address, options) = (workers[0].address.clone(), patient_options(&workers));
    let db = Database::open(folder.path(), options.clone()).unwrap();
    prepare(&db);
    rows(&db, "CREATE (:Order)");
    db.close().unwrap();
    workers.clear();
    assert!(Database::check(folder.path()).unwrap().views.iter().all(|view| !unless_rebuilding(view.1.clone())));

    let db = Database::open(folder.path(), options).unwrap();
    rows(&db, &pay(1));
    assert!(try_rows(&db, "FROM totals RETURN id").unwrap_err().message().contains(&address));
    assert!(!unless_rebuilding(try_rows(&db, "CREATE VIEW more AS FROM totals RETURN id")));
    workers.push(restart(&address));
    await_ready(&db);
    compare(&db, "totals", TOTALS).unwrap();
    assert!(
        format!("{:?}", db.run("EXPLAIN FROM totals WHERE id = 1 RETURN sum", Map::default()).unwrap().finish())
            .contains("ViewIndexSeek")
    );
    db.close().unwrap();

    // With no workers at all, a view can move to the local engine. Its trigger does not fire for the old rows.
    let db = Database::open(folder.path(), Options::default()).unwrap();
    assert!(try_rows(&db, "CREATE (:Order)").unwrap_err().message().contains("without --workers"));
    rows(&db, "CREATE OR REPLACE VIEW orders AS MATCH (o:Order) RETURN o");
    rows(&db, "CREATE (:Order)");
    assert_eq!(count(&db, "Receipt"), 2);
}

const PAIRS: &str = "MATCH (a:A), (b:B) WHERE a.k = b.k RETURN a.k AS k, count(DISTINCT [a.i, b.i]) AS pairs";

fn add_pairs(db: &Database, numbers: std::ops::Range<i64>) {
    rows(db, "UNWIND range(0, 399) AS i MERGE (:A {k: i % 4, i: i})");
    numbers.for_each(|n| _ = rows(db, &format!("UNWIND range(0, 99) AS i CREATE (:B {{k: i % 4, i: {n} * 100 + i}})")));
}

#[test]
fn a_view_that_no_longer_fits_says_so_and_blocks_nothing() {
    let (folder, mut workers) = (tempfile::tempdir().unwrap(), vec![BINARY.worker()]);
    let (address, options) = (workers[0].address.clone(), patient_options(&workers));
    let db = Database::open(folder.path(), options.clone()).unwrap();
    add_pairs(&db, 0..40);
    rows(&db, &format!("CREATE VIEW pairs {CLUSTER} AS {PAIRS}"));
    rows(&db, "CREATE VIEW total AS FROM pairs RETURN sum(pairs) AS total");
    workers.clear();
    workers.push(BINARY.worker_with(&["--listen", &address, "--max-memory", "48MiB"], Stdio::null()));
    let lacks_memory = |db: &Database| {
        let error = try_rows(db, "FROM total RETURN total").err();
        error.is_some_and(|error| error.code() == Code::ViewRebuilding && error.message().contains("48 MiB"))
    };
    eventually(|| lacks_memory(&db));
    db.close().unwrap();

    let db = Database::open(folder.path(), options).unwrap();
    assert!(lacks_memory(&db));
    rows(&db, "MATCH (b:B) WHERE b.i >= 100 DELETE b");
    await_ready(&db);
    assert_eq!(rows(&db, "FROM total RETURN total"), [[Value::Int(10_000)]]);
}

/// The writer that gives up on the refill rolls back too, so that no commit tells of the stand-in.
#[test]
fn a_refill_that_passes_the_deadline_goes_on_beside_the_writers() {
    let workers = [BINARY.worker()];
    let mut options = options_for(addresses(&workers));
    options.workers.iter_mut().for_each(|workers| workers.timeout = Duration::from_secs(1));
    let db = Database::in_memory(options);
    add_pairs(&db, 0..40);
    eventually(|| unless_rebuilding(try_rows(&db, &format!("CREATE VIEW pairs {CLUSTER} AS {PAIRS}"))));
    rows(&db, "CREATE TRIGGER note ON VIEW pairs WHEN ADDED DO CREATE (:Note)");
    let undone: [&[&str]; 2] = [&["DROP TRIGGER note", "DROP VIEW pairs"], &["CREATE (:Unrelated)"]];
    for statements in undone {
        let mut transaction = db.begin(TransactionOptions::default());
        statements.iter().for_each(|statement| _ = transaction.run(statement, Map::default()).unwrap());
    }
    eventually(|| unless_rebuilding(try_rows(&db, "CREATE (:B {k: 0, i: -1})")));
    assert_eq!(count(&db, "Note"), 1);
    eventually(|| try_rows(&db, "FROM pairs RETURN sum(pairs)") == Ok(vec![vec![Value::Int(400_100)]]));
}

#[test]
fn stacked_views_move_to_the_local_engine_in_one_transaction() {
    let mut workers = vec![BINARY.worker()];
    let db = Database::in_memory(patient_options(&workers));
    let views =
        [("wallets", "MATCH (w:Wallet) RETURN w.balance AS b"), ("overdrawn", "FROM wallets WHERE b < 0 RETURN b")];
    views.iter().for_each(|(name, query)| _ = rows(&db, &format!("CREATE VIEW {name} {CLUSTER} AS {query}")));
    rows(&db, "CREATE CONSTRAINT FOR VIEW overdrawn REQUIRE EMPTY");
    workers.clear();
    eventually(|| states(&db) == [Value::from("rebuilding")]);
    let mut transaction = db.begin(TransactionOptions::default());
    for (name, query) in views {
        transaction.run(&format!("CREATE OR REPLACE VIEW {name} AS {query}"), Map::default()).unwrap();
    }
    transaction.commit().unwrap();
    assert_eq!(try_rows(&db, "CREATE (:Wallet {balance: -1})").unwrap_err().code(), Code::ConstraintValidationFailed);
}
