//! Who works for a deferred view, and how much. `../scripts/view_deferred.txt` has the stories of its rows.

use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use retegraph_engine::internals::open_without_filling;
use retegraph_engine::{Code, Database, Map, MemoryGovernor, Options, Value};
use retegraph_test_support::embedded::{Runs, begin, memory, sorted, views_off};
use retegraph_test_support::waiting::eventually;
use tempfile::{TempDir, tempdir};

use super::work::{rows_passed_on, with_little_work};

/// A change of the rate changes every row.
const PRICES: &str = "MATCH (r:Rate), (i:Item) RETURN i.id AS id, i.price * r.rate AS price";
const TOTAL: &str = "FROM prices RETURN sum(price)";
const ENDLESS: &str = "MATCH (a:E), (b:E), (c:E), (d:E) WHERE a.i + b.i + c.i + d.i < 0 RETURN a.i AS i";

fn defer(db: &mut Database, name: &str, query: &str) {
    db.rows(&format!("CREATE VIEW {name} OPTIONS {{refresh: 'deferred'}} AS {query}"));
}

fn add_prices(db: &mut Database, items: usize) {
    db.rows("CREATE INDEX FOR (i:Item) ON (i.id)");
    db.rows(&format!(
        "CREATE (:Rate {{rate: 1}}) WITH 1 AS one UNWIND range(1, {items}) AS id CREATE (:Item {{id: id, price: 1}})"
    ));
    defer(db, "prices", PRICES);
}

/// Nothing catches up in the background.
fn without_background(items: usize) -> (TempDir, Database) {
    let folder = tempdir().unwrap();
    let mut db = open_without_filling(folder.path(), Options::default()).unwrap();
    add_prices(&mut db, items);
    (folder, db)
}

/// Its state, its number of rows and its error.
fn shown(db: &mut Database, view: &str) -> [Value; 3] {
    let query = format!("SHOW VIEWS YIELD name, state, rows, error WHERE name = '{view}' RETURN state, rows, error");
    db.rows(&query).concat().try_into().unwrap()
}

#[test]
fn a_write_does_no_work_for_it_or_for_the_views_above_it() {
    let (_folder, mut db) = without_background(20_000);
    db.rows("CREATE VIEW total AS FROM prices RETURN sum(price) AS total");
    assert_eq!(shown(&mut db, "prices"), ["ready".into(), 20_000.into(), Value::Null]);
    with_little_work(&db, "MATCH (r:Rate) SET r.rate = 2").unwrap();
    assert_eq!(shown(&mut db, "prices"), ["behind".into(), Value::Null, Value::Null]);
    assert_eq!(db.value("FROM total RETURN total"), 40_000.into());
    assert_eq!(shown(&mut db, "prices"), ["ready".into(), 20_000.into(), Value::Null]);

    db.rows(&format!("CREATE VIEW immediate AS {PRICES}"));
    assert_eq!(with_little_work(&db, "MATCH (r:Rate) SET r.rate = 3").unwrap_err().code(), Code::Terminated);
}

#[test]
fn a_read_pays_for_the_net_change_in_either_direction() {
    let (_folder, mut db) = without_background(20_000);
    db.rows("CREATE INDEX FOR VIEW prices ON (id)");
    let lookup = "FROM prices WHERE id = 7 RETURN price";
    assert_eq!(db.value(lookup), 1.into());
    let filled = rows_passed_on(&mut db, "prices");
    db.rows("MATCH (r:Rate) SET r.rate = 2");
    db.rows("MATCH (r:Rate) SET r.rate = 1");
    let mut readers = Vec::new();
    for price in 2..10 {
        readers.push(begin(&db));
        db.rows(&format!("MATCH (i:Item {{id: 7}}) SET i.price = {price}"));
    }
    assert_eq!(with_little_work(&db, lookup).unwrap(), [[9.into()]]);
    for (price, reader) in (1..).zip(&mut readers) {
        assert_eq!(reader.value(lookup), Value::Int(price));
    }
    let write_and_read = format!("MATCH (i:Item {{id: 7}}) SET i.price = 0 WITH i {lookup}");
    assert_eq!(with_little_work(&db, &write_and_read).unwrap(), [[0.into()]]);
    assert!((1..200).contains(&(rows_passed_on(&mut db, "prices") - filled)));
}

#[test]
fn it_is_filled_afresh_where_that_is_cheaper() {
    let (_folder, mut db) = without_background(50_000);
    db.rows("MATCH (i:Item) WHERE i.id > 3 DELETE i");
    assert_eq!(db.value(TOTAL), 3.into());
    assert!(rows_passed_on(&mut db, "prices") < 50);
}

#[test]
fn a_read_that_is_stopped_leaves_the_view_right() {
    let (_folder, mut db) = without_background(20_000);
    db.rows("MATCH (r:Rate) SET r.rate = 2");
    assert_eq!(with_little_work(&db, TOTAL).unwrap_err().code(), Code::Terminated);
    assert_eq!(db.value(TOTAL), 40_000.into());
}

#[test]
fn readers_do_not_wait_for_a_transaction_that_has_read_its_own_writes() {
    let (_folder, mut db) = without_background(100);
    db.rows("MATCH (r:Rate) SET r.rate = 2");
    let mut writer = begin(&db);
    writer.rows("MATCH (r:Rate) SET r.rate = 3");
    assert_eq!(writer.value(TOTAL), 300.into());
    assert_eq!(db.value(TOTAL), 200.into());
    assert_eq!(writer.value(TOTAL), 300.into());
    writer.rollback();
    assert_eq!(db.value(TOTAL), 200.into());
}

#[test]
fn a_transaction_that_has_read_it_is_outdated_only_by_what_could_change_it() {
    let (_folder, mut db) = without_background(10);
    db.rows("CREATE VIEW tags AS MATCH (t:Tag) RETURN t.name AS name");
    db.rows("CREATE VIEW both AS FROM prices RETURN sum(price) + COUNT { FROM tags } AS n");
    for (write, conflicts) in
        [("CREATE (:Other)", false), ("MATCH (r:Rate) SET r.rate = 2", true), ("CREATE (:Tag)", true)]
    {
        let mut reader = begin(&db);
        reader.rows("FROM both RETURN n");
        db.rows(write);
        let outcome = reader.try_rows("CREATE ()").map_err(|error| error.code());
        assert_eq!(outcome.err(), conflicts.then_some(Code::Outdated), "{write}");
    }
}

#[test]
fn after_a_start_it_waits_for_the_views_that_it_reads_and_a_check_fills_it() {
    let (folder, mut db) = without_background(10);
    db.rows("CREATE VIEW items AS MATCH (i:Item) RETURN i");
    defer(&mut db, "counted", "FROM items RETURN count(*) AS n");
    drop(db);
    let sizes = [("counted".into(), Ok(1)), ("items".into(), Ok(10)), ("prices".into(), Ok(10))];
    assert_eq!(Database::check(folder.path()).unwrap().views, sizes);
    for statement in ["FROM counted RETURN n - 1", "CREATE (i:Item) WITH i FROM counted DELETE i RETURN n - 2"] {
        let mut db = open_without_filling(folder.path(), Options::default()).unwrap();
        assert_eq!(shown(&mut db, "items")[0], "filling".into());
        assert_eq!(db.value(statement), 9.into());
        assert_eq!(shown(&mut db, "items")[0], "ready".into());
    }
}

#[test]
fn it_catches_up_in_the_background() {
    let mut db = memory();
    add_prices(&mut db, 100);
    db.rows("CREATE VIEW dear AS FROM prices WHERE price > 1 RETURN id");
    db.rows("MATCH (r:Rate) SET r.rate = 2");
    eventually(|| (shown(&mut db, "dear") == ["ready".into(), 100.into(), Value::Null]).then_some(()));
}

#[test]
fn the_background_gives_up_at_the_memory_limit_and_tries_again() {
    static USED: AtomicU64 = AtomicU64::new(0);
    static GOVERNOR: MemoryGovernor = MemoryGovernor::new(|| USED.load(Relaxed));
    let mut options = Options::default();
    (options.memory_governor, options.max_memory) = (&GOVERNOR, Some(1 << 40));
    let mut db = Database::in_memory(options);
    add_prices(&mut db, 100);
    db.rows("CREATE VIEW ids AS FROM prices RETURN id");
    USED.store((1 << 40) + 1, Relaxed);
    eventually(|| db.try_rows("CREATE ()").err());
    db.rows("MATCH (i:Item) WHERE i.id > 50 DELETE i");
    let error = eventually(|| shown(&mut db, "prices")[2].as_str().map(String::from));
    assert!(error.contains("more memory"), "{error}");
    eventually(|| (db.value("SHOW VIEWS YIELD memory RETURN sum(memory)") == 0.into()).then_some(()));
    USED.store(0, Relaxed);
    eventually(|| (shown(&mut db, "ids") == ["ready".into(), 50.into(), Value::Null]).then_some(()));
}

#[test]
fn work_without_end_holds_up_no_writer_no_drop_and_no_shutdown() {
    let mut options = Options::default();
    options.query_timeout = Some(Duration::from_secs(2));
    let mut db = Database::in_memory(options);
    defer(&mut db, "endless", ENDLESS);
    db.rows("CALL views.changes('endless')");
    db.rows("UNWIND range(1, 3000) AS i CREATE (:E {i: i})");
    assert_eq!(db.try_rows("FROM endless RETURN i").unwrap_err().code(), Code::TimedOut);
    db.rows("CREATE (:E {i: 0})");
    db.rows("DROP VIEW endless");
    add_prices(&mut db, 10);
    db.rows("MATCH (r:Rate) SET r.rate = 2");
    eventually(|| (shown(&mut db, "prices")[0] == "ready".into()).then_some(()));

    let mut transaction = begin(&db);
    transaction.rows("CREATE ()");
    transaction.rows(&format!("CREATE VIEW endless OPTIONS {{refresh: 'deferred'}} AS {ENDLESS}"));
    transaction.commit().unwrap();
    // Its readers wait for the background, which is by then at work.
    assert_eq!(db.try_rows("FROM endless RETURN i").unwrap_err().code(), Code::TimedOut);
    db.close().unwrap();
}

/// The writers outrun the view, so its feed has to skip commits.
#[test]
fn readers_and_consumers_are_right_under_a_stream_of_writes() {
    const ITEMS: i64 = 3000;
    let mut db = memory();
    add_prices(&mut db, ITEMS as usize);
    let first = begin(&db).commit().unwrap() as i64;
    // Each commit adds one to the rate.
    let total_at = |version: i64| ITEMS * (version - first + 1);
    let is_over = AtomicBool::new(false);
    let positions = [first; 2].map(AtomicI64::new);
    let consume = |procedure: &str, position: &AtomicI64| {
        let (mut total, mut since, mut has_skipped) = (0, None, false);
        let query = format!(
            "CALL views.{procedure}('prices', $since) YIELD version, diff, row RETURN version, diff, row.price"
        );
        while !has_skipped {
            let mut changes = Vec::new();
            for row in db.run(&query, Map::from_iter([("since", since)])).unwrap() {
                let [version, diff, price] = [0, 1, 2].map(|at| row.as_ref().unwrap()[at].as_int().unwrap_or(0));
                total += diff * price;
                if changes.last().or(since.as_ref()) != Some(&version) {
                    has_skipped |= changes.last().or(since.as_ref()).is_some_and(|last| version > last + 1);
                    changes.push(version);
                }
                if diff == 0 {
                    assert_eq!(total, total_at(version), "{procedure} at {version}");
                    since = Some(version);
                    position.store(version, Relaxed);
                    if has_skipped {
                        break;
                    }
                }
            }
        }
    };
    std::thread::scope(|scope| {
        let consumers = [("subscribe", &positions[0]), ("changes", &positions[1])]
            .map(|(procedure, position)| scope.spawn(move || consume(procedure, position)));
        scope.spawn(|| {
            while !is_over.load(Relaxed) {
                let mut reader = begin(&db);
                let [view, query] = ["CALL view.prices()", &views_off(PRICES)].map(|text| sorted(reader.rows(text)));
                assert!(view == query);
            }
        });
        let running = || consumers.iter().zip(&positions).filter(|(consumer, _)| !consumer.is_finished());
        let mut version = first;
        while let Some(slowest) = running().map(|(_, position)| position.load(Relaxed)).min() {
            // A consumer that is left further behind could lose its cursor.
            if version < slowest + 8 {
                db.clone().rows("MATCH (r:Rate) SET r.rate = r.rate + 1");
                version += 1;
            }
            std::thread::sleep(Duration::from_micros(200));
        }
        is_over.store(true, Relaxed);
    });
}
