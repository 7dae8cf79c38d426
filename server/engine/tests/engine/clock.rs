//! Views that read the clock: ticks, rules, feeds, restarts and refusals. The tests set the clock.

use retegraph_engine::internals::{add_queued_keys, tick};
use retegraph_engine::{Code, Database, Map, Options, Value};
use retegraph_test_support::clock::{DAY, HOUR, MINUTE, START, SetClock};
use retegraph_test_support::embedded::{Runs, begin, memory};

const RECENT: &str = "MATCH (p:Payment) WHERE p.at > datetime() - duration('PT10M') RETURN p.id AS id";
const LAPSED: &str = "CREATE VIEW lapsed AS MATCH (g:Grant) WHERE g.until <= datetime() RETURN g";

fn with_clock() -> (Database, SetClock) {
    let clock = SetClock::take();
    (Database::in_memory(clock.options()), clock)
}

fn version(db: &Database) -> u64 {
    begin(db).commit().unwrap()
}

fn count(session: &mut impl Runs, source: &str) -> i64 {
    session.value(&format!("{source} RETURN count(*)")).as_int().unwrap()
}

fn refusal(db: &mut Database, statement: &str) -> String {
    let error = db.try_rows(statement).expect_err(statement);
    assert_eq!(error.code(), Code::SemanticError, "{error}");
    error.to_string()
}

fn notifications(db: &Database, statement: &str) -> Vec<String> {
    let summary = db.run(statement, Map::default()).unwrap().finish().unwrap();
    summary.notifications.iter().map(|notification| notification.description.clone()).collect()
}

#[test]
fn a_row_leaves_at_the_nanosecond_and_only_a_change_makes_a_commit() {
    let (mut db, clock) = with_clock();
    db.rows(&format!("CREATE VIEW recent AS {RECENT} LIMIT 0"));
    db.rows("CREATE (:Payment {id: 1, at: datetime()})");
    let before = version(&db);
    clock.advance(HOUR);
    tick(&db).unwrap();
    assert_eq!(version(&db), before);

    db.rows(&format!("CREATE OR REPLACE VIEW recent AS {RECENT}"));
    db.rows("CREATE (:Payment {id: 2, at: datetime()})");
    let before = version(&db);
    clock.advance(10 * MINUTE - 1);
    tick(&db).unwrap();
    assert_eq!((count(&mut db, "FROM recent"), version(&db)), (1, before));
    clock.advance(1);
    assert_eq!(count(&mut db, "FROM recent"), 0);
    tick(&db).unwrap();
    assert_eq!((count(&mut db, "FROM recent"), version(&db)), (0, before + 1));
}

#[test]
fn a_tick_touches_only_the_rows_that_cross_and_old_rows_are_not_kept() {
    let (mut db, clock) = with_clock();
    db.rows("UNWIND range(-2000, 2000) AS i CREATE (:Payment {id: i, at: datetime() + duration({minutes: i})})");
    db.rows(&format!("CREATE VIEW recent AS {RECENT}"));
    let lookup =
        "CALL views.network('recent') YIELD operator, rows, rowsOut WHERE operator = 'Lookup' RETURN rows, rowsOut";
    let figures = |db: &mut Database| db.rows(lookup)[0].iter().map(|it| it.as_int().unwrap()).collect::<Vec<_>>();
    let before = figures(&mut db);
    // An entry and a row for each payment that was in the view a minute ago.
    assert_eq!(before[0], 2 * 2011);
    clock.advance(3 * MINUTE);
    tick(&db).unwrap();
    assert_eq!(figures(&mut db)[1] - before[1], 2 * 3);
}

#[test]
fn a_reader_past_the_deadline_waits_for_no_writer() {
    let (mut db, clock) = with_clock();
    db.rows(&format!("CREATE VIEW recent AS {RECENT}"));
    db.rows("CREATE VIEW total AS FROM recent RETURN count(*) AS n");
    db.rows("UNWIND [0, 5] AS i CREATE (:Payment {id: i, at: datetime() + duration({minutes: i})})");
    let (mut old, mut exclusive) = (begin(&db), begin(&db));
    assert_eq!(old.value("FROM total RETURN n"), 2.into());
    exclusive.rows("CREATE CONSTRAINT FOR (p:Payment) REQUIRE p.id IS UNIQUE");
    for left in [1, 0] {
        clock.advance(10 * MINUTE);
        for session in [&mut db as &mut dyn Runs, &mut old, &mut exclusive] {
            assert_eq!(session.value("FROM total RETURN n"), left.into());
        }
    }
    assert_eq!(exclusive.value("FROM total CREATE (s:Seen {n: n}) RETURN s.n"), 0.into());
}

#[test]
fn time_breaks_no_transaction_that_has_read_the_view_and_a_write_does() {
    let (mut db, clock) = with_clock();
    db.rows(&format!("CREATE VIEW recent AS {RECENT}"));
    db.rows("CREATE (:Payment {id: 1, at: datetime()})");
    let [mut reading, mut writing, mut outdated] = [(); 3].map(|()| begin(&db));
    for transaction in [&mut reading, &mut outdated] {
        assert_eq!(count(transaction, "FROM recent"), 1);
    }
    writing.rows("FROM recent CREATE (:Seen)");
    clock.advance(HOUR);
    tick(&db).unwrap();
    writing.commit().unwrap();
    reading.rows("CREATE (:Seen)");
    reading.commit().unwrap();
    db.rows("CREATE (:Payment {id: 2, at: datetime()})");
    assert_eq!(outdated.try_rows("CREATE (:Seen)").unwrap_err().code(), Code::Outdated);
}

#[test]
fn deadlines_that_pass_while_it_is_down_fire_once_and_a_clock_that_goes_back_undoes_nothing() {
    let (folder, clock) = (tempfile::tempdir().unwrap(), SetClock::take());
    let open = || Database::open(folder.path(), clock.options()).unwrap();
    let mut db = open();
    db.rows(LAPSED);
    db.rows("CREATE TRIGGER lapse ON VIEW lapsed WHEN ADDED DO CREATE (:Lapse {at: datetime()})");
    db.rows("CREATE TRIGGER undo ON VIEW lapsed WHEN REMOVED DO CREATE (:Undone)");
    db.rows("UNWIND [1, 2, 9] AS days CREATE (:Grant {until: datetime() + duration({days: days})})");
    for time in [START + 3 * DAY, START + 3 * DAY, START - DAY] {
        db.close().unwrap();
        clock.set(time);
        db = open();
        tick(&db).unwrap();
        db.rows("CREATE (:Other)");
        assert_eq!(["MATCH (:Lapse)", "MATCH (:Undone)", "FROM lapsed"].map(|it| count(&mut db, it)), [2, 0, 2]);
        assert_eq!(db.value("RETURN timestamp()"), ((START + 3 * DAY) / 1_000_000).into());
    }
    for statement in ["DROP TRIGGER lapse", "DROP TRIGGER undo", "DROP VIEW lapsed"] {
        db.rows(statement);
    }
    assert_eq!(db.value("RETURN timestamp()"), ((START - DAY) / 1_000_000).into());
}

#[test]
fn a_trigger_that_time_makes_fail_holds_up_only_the_writes_that_reach_a_timed_rule() {
    let (mut db, clock) = with_clock();
    db.rows(LAPSED);
    db.rows("CREATE TRIGGER lapse ON VIEW lapsed WHEN ADDED DO SET g.share = 1 / g.parts");
    db.rows("CREATE (:Grant {parts: 0, until: datetime() + duration('PT1H')})");
    clock.advance(DAY);
    assert!(tick(&db).unwrap_err().message().contains("in the trigger lapse"));
    assert_eq!(count(&mut db, "FROM lapsed"), 1);
    db.rows("CREATE (:Other)");
    assert!(db.try_rows("CREATE (:Grant {parts: 1, until: datetime() - duration('P9D')})").is_err());
    db.rows("MATCH (g:Grant) SET g.parts = 1");
    tick(&db).unwrap();
    assert_eq!(db.value("MATCH (g:Grant) RETURN g.share"), 1.into());
}

/// The one test on the system's clock. The thread that ticks must wake by itself, for each kind of view.
#[test]
fn feeds_fire_with_no_write() {
    let query = "MATCH (g:Grant) WHERE g.until + duration({seconds: 0}) <= datetime() RETURN 1 AS one";
    let keyed = query.replace(": 0", ": $grace");
    for (definition, key) in [
        (format!("AS {query}"), "null"),
        (format!("OPTIONS {{refresh: 'deferred'}} AS {query}"), "null"),
        (format!("AS {keyed}"), "{grace: 0}"),
    ] {
        let mut db = Database::in_memory(Options::default());
        db.rows(&format!("CREATE VIEW lapsed {definition}"));
        let mut since = db.rows(&format!("CALL views.changes('lapsed', null, 0, {key})"))[0][0].clone();
        db.rows("CREATE (:Grant {until: datetime() + duration({milliseconds: 60})})");
        let changes = db.rows(&format!("CALL views.changes('lapsed', {since}, 60000, {key})"));
        assert_eq!(changes[0][1], 1.into(), "{definition}");
        since = changes[1][0].clone();
        assert_eq!(since, (version(&db) as i64).into());
    }
}

#[test]
fn an_age_is_computed_on_reading() {
    let (mut db, clock) = with_clock();
    let ages = "MATCH (p:Payment) RETURN p.id AS id, duration.inSeconds(p.at, datetime()).seconds AS age";
    assert_eq!(notifications(&db, &format!("CREATE VIEW ages AS {ages}")), [""; 0]);
    db.rows("CREATE INDEX FOR VIEW ages ON (id)");
    db.rows("CREATE VIEW old AS FROM ages WHERE age >= 60 RETURN id, age");
    db.rows("CREATE TRIGGER note ON VIEW old WHEN ADDED DO CREATE (:Note {age: age})");
    db.rows("CREATE (:Payment {id: 1, at: datetime()})");
    clock.advance(2 * MINUTE);
    tick(&db).unwrap();
    for read in [
        "FROM ages WHERE id = 1",
        "WITH 120 AS age FROM ages",
        "CALL view.old() YIELD age",
        "MATCH (n:Note) WITH n.age AS age",
    ] {
        assert_eq!(db.value(&format!("{read} RETURN age")), 120.into(), "{read}");
    }
    assert!(refusal(&mut db, "CREATE INDEX FOR VIEW ages ON (age)").contains("computed on reading"));
    assert!(refusal(&mut db, "CALL views.changes('ages')").contains("its column age changes at every instant"));
}

#[test]
fn what_fits_no_form_is_recomputed_and_says_so() {
    let (mut db, clock) = with_clock();
    db.rows("CREATE (:Payment {at: datetime()})");
    let said =
        notifications(&db, "CREATE VIEW odd AS MATCH (p:Payment) RETURN sum(timestamp() - p.at.epochMillis) AS n");
    assert!(said[0].contains("recomputed whenever it is read: it needs `timestamp() - "), "{said:?}");
    let said = notifications(&db, "CREATE VIEW above AS FROM odd RETURN n + 1 AS n");
    assert!(said[0].contains("it reads the view odd"), "{said:?}");
    clock.advance(MINUTE);
    assert_eq!(db.value("CALL view.above()"), 60_001.into());
    assert_eq!(db.rows("SHOW VIEWS YIELD refresh, rows")[0], ["on read".into(), Value::Null]);
    let rules =
        ["CREATE CONSTRAINT c FOR VIEW odd REQUIRE EMPTY", "CREATE TRIGGER t ON VIEW odd WHEN ADDED DO CREATE ()"];
    for statement in rules.into_iter().chain(["CREATE INDEX FOR VIEW odd ON (n)", "CALL views.changes('odd')"]) {
        assert!(refusal(&mut db, statement).contains("recomputed when it is read"), "{statement}");
    }
    let on_cluster = format!("CREATE VIEW far OPTIONS {{engine: 'cluster'}} AS {RECENT}");
    assert!(refusal(&mut db, &on_cluster).contains("cannot read the clock"));
}

#[test]
fn a_key_that_is_kept_follows_the_clock() {
    let (mut db, clock) = with_clock();
    db.rows("CREATE VIEW within AS MATCH (p:Payment) WHERE p.at > datetime() - duration({minutes: $n}) RETURN p");
    db.rows("UNWIND [0, 5] AS i CREATE (:Payment {at: datetime() - duration({minutes: i})})");
    assert_eq!(count(&mut db, "FROM within({n: 10})"), 2);
    add_queued_keys(&db);
    for left in [1, 0] {
        clock.advance(5 * MINUTE);
        assert_eq!(count(&mut db, "FROM within({n: 10})"), left);
    }
    assert_eq!(db.value("SHOW VIEWS YIELD hits"), 2.into());
}

#[test]
fn a_constraint_is_refused_only_if_time_could_fill_its_view() {
    let window = "MATCH (a:Account)-[p:PAID]->() WHERE p.at > datetime() - duration('PT10M')";
    let optional = "MATCH (a:Account) OPTIONAL MATCH (a)-[p:PAID]->() WHERE timestamp() - p.t < 600000";
    let only_emptied = [
        format!("{window} WITH a, count(*) AS n WHERE n >= 3 RETURN a"),
        format!("{window} AND p.amount > 0 WITH a, sum(p.amount) AS n WHERE n > 100 RETURN a"),
        format!("{window} WITH a, collect(p) AS all WHERE size(all) > 3 RETURN a"),
        format!("{optional} WITH a, count(p) AS n WHERE n > 3 RETURN a"),
        "WITH datetime() AS now MATCH (p:Payment) WHERE p.at > now RETURN p".into(),
        "MATCH (p:Person) WHERE duration.between(p.born, date()).years < 18 RETURN p".into(),
        "MATCH (a:Account) WHERE COUNT { (a)-[p:PAID]->() WHERE NOT p.at < datetime() } > 2 RETURN a".into(),
        "MATCH (p:Bad) RETURN p, duration.between(p.at, datetime()) AS age".into(),
    ];
    let could_be_filled = [
        format!("{window} WITH a, count(*) AS n WHERE n < 3 RETURN a"),
        format!("{window} WITH a, count(*) AS n WHERE n = 3 RETURN a"),
        format!("{window} WITH a, sum(p.amount) AS n WHERE n > 100 RETURN a"),
        format!("{optional} WITH a, p WHERE p IS NULL RETURN a"),
        "MATCH (u:User) WHERE u.login < datetime() - duration('P90D') RETURN u".into(),
        "MATCH (u:User) WHERE u.day = date() OR u.bad RETURN u".into(),
        "MATCH (u:User) WHERE duration.between(u.at, datetime()).minutes < 5 RETURN u".into(),
        "MATCH (u:User) WHERE NOT EXISTS { (u)-[l:LOGIN]->() WHERE l.at > datetime() } RETURN u".into(),
    ];
    let mut db = memory();
    for (query, is_refused) in only_emptied.iter().zip([false; 99]).chain(could_be_filled.iter().zip([true; 99])) {
        db.rows(&format!("CREATE VIEW below AS {query}"));
        db.rows("CREATE VIEW above AS FROM below RETURN 1 AS one");
        match db.try_rows("CREATE CONSTRAINT rule FOR VIEW above REQUIRE EMPTY") {
            Ok(_) => assert!(!is_refused, "{query}"),
            Err(error) => assert!(is_refused && error.message().contains("time alone"), "{query}: {error}"),
        }
        for statement in ["DROP CONSTRAINT rule IF EXISTS", "DROP VIEW above", "DROP VIEW below"] {
            db.rows(statement);
        }
    }
}

#[test]
fn a_velocity_limit_judges_each_write_at_its_own_time() {
    let (mut db, clock) = with_clock();
    db.rows(&format!("CREATE VIEW recent AS {RECENT}"));
    db.rows("CREATE VIEW hasty AS FROM recent WITH count(*) AS n WHERE n > 2 RETURN n");
    db.rows("CREATE CONSTRAINT calm FOR VIEW hasty REQUIRE EMPTY");
    let mut accepted = Vec::new();
    for _ in 0..5 {
        accepted.push(db.try_rows("CREATE (:Payment {at: datetime()})").is_ok());
        clock.advance(4 * MINUTE);
    }
    assert_eq!(accepted, [true, true, false, true, true]);
    let replaced = "CREATE OR REPLACE VIEW hasty AS MATCH (p:Payment) WHERE p.due < datetime() RETURN p";
    assert!(refusal(&mut db, replaced).contains("time alone"));
}
