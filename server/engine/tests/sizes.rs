//! The size that `SHOW VIEWS` gives is the memory that the view takes, and a view that replaces it takes little more.
//!
//! The allocator counts for the whole process, so this is a program of its own with one test.

use std::alloc::System;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use cap::Cap;
use retegraph_engine::internals::in_memory_without_upkeep;
use retegraph_engine::{Database, Options};
use retegraph_test_support::embedded::Runs;

#[global_allocator]
static ALLOCATOR: Cap<System> = Cap::new(System, usize::MAX);

/// The reported size includes what an allocator rounds up, and the measured one includes the plan.
const TOLERANCE: f64 = 0.2;

const REACHABLE: &str = "MATCH (s:Staff)-[:IN*]->(t:Team) RETURN DISTINCT s.id, t.id";
const VIEWS: &[&str] = &[
    REACHABLE,
    "MATCH (s:Staff) RETURN s.id, s.name, s.score",
    "MATCH (s:Staff) RETURN s.id, s.name + ' has a name that is too long to be stored in the row itself'",
    "MATCH (s:Staff) RETURN s.id, range(0, s.id % 40), [s.name + 'a', s.name + 'b']",
    "MATCH (s:Staff) RETURN s.name, count(*), sum(s.id), avg(s.score)",
    "MATCH (s:Staff)-[:IN]->(t) RETURN t.id, min(s.score), count(DISTINCT s.name), collect(s.name)",
    "MATCH (s:Staff) RETURN s.name ORDER BY s.score DESC LIMIT 10",
    "MATCH (a:Staff), (b:Staff) WHERE a.name = b.name RETURN a.id, b.score",
    "MATCH (s:Staff) WITH {node: s} AS m RETURN m.node.score",
    "MATCH (s:Staff)-[:IN*1..3]->(t) RETURN s.id, t.id",
    "CALL graph.components('edges')",
    "CALL graph.strongComponents('edges')",
    "CALL graph.distances('edges', 'edges')",
];

/// The engine gives memory back by asking for more than exists, and the allocator counts that until it has failed.
fn allocated() -> usize {
    std::iter::repeat_with(|| ALLOCATOR.allocated()).find(|bytes| *bytes < isize::MAX as usize / 4).unwrap()
}

/// Each of the staff is in one team, and the teams form chains of ten.
fn company() -> Database {
    // A background thread that looks at a view would keep it alive beyond its DROP.
    let mut db = in_memory_without_upkeep(Options::default());
    db.rows("CREATE INDEX FOR (t:Team) ON (t.id)");
    db.rows("UNWIND range(0, 499) AS id CREATE (:Team {id: id})");
    db.rows("MATCH (t:Team) WHERE t.id % 10 > 0 MATCH (above:Team {id: t.id - 1}) CREATE (t)-[:IN]->(above)");
    db.rows(
        "UNWIND range(0, 29999) AS id MATCH (t:Team {id: id % 500}) \
         CREATE (:Staff {id: id, name: 'staff ' + id, score: id * 7919 % 10007 / 8.0})-[:IN]->(t)",
    );
    db.rows("CREATE VIEW edges AS MATCH (s:Staff)-[:IN]->(t) RETURN s AS source, t AS target, s.score AS weight");
    db
}

/// Compares the view's size with what dropping it frees, and returns that for each row.
fn assert_size_is_true(db: &mut Database, query: &str) -> f64 {
    let shown = db.rows("SHOW VIEWS YIELD name, memory, rows WHERE name = 'v' RETURN memory, rows").concat();
    let [reported, rows] = [0, 1].map(|column| shown[column].as_float().unwrap());
    let with_view = allocated();
    db.rows("DROP VIEW v");
    let measured = with_view as f64 - allocated() as f64;
    println!("{reported:9} bytes reported, {measured:9} measured, {rows:6} rows: {query}");
    assert!((reported / measured - 1.0).abs() < TOLERANCE, "{reported} bytes reported, {measured} measured: {query}");
    measured / rows
}

/// What the process has allocated at most while the statement runs, beyond what it had before.
fn peak_growth(db: &mut Database, statement: &str) -> f64 {
    let (before, is_done) = (allocated(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            let mut peak = before;
            while !is_done.load(Relaxed) {
                peak = peak.max(allocated());
                std::thread::sleep(Duration::from_micros(200));
            }
            peak.max(allocated()) - before
        });
        db.rows(statement);
        is_done.store(true, Relaxed);
        watcher.join().unwrap() as f64
    })
}

fn assert_replacements_share_state(db: &mut Database) {
    let trails = "MATCH (s:Staff)-[:IN*]->(t:Team) RETURN t.id, count(*)";
    for query in [trails, "MATCH (s:Staff)-[:IN*]->(t:Team) RETURN t.id, max(s.id % 3)"] {
        let fresh = peak_growth(db, &format!("CREATE VIEW v AS {query}"));
        for (statement, share) in [
            (format!("CREATE OR REPLACE VIEW v AS {query} AS renamed"), 0.05),
            (format!("CREATE OR REPLACE VIEW v AS {query}, t.id + 1 AS next"), 0.5),
            ("ALTER VIEW v RENAME TO other".into(), 0.05),
        ] {
            let growth = peak_growth(db, &statement);
            assert!(growth < share * fresh, "{growth} bytes, and {fresh} for a fill: {statement}");
        }
        db.rows("DROP VIEW other");
    }
}

#[test]
fn the_reported_size_of_a_view_is_what_it_has_allocated() {
    let mut db = company();
    assert_replacements_share_state(&mut db);
    for query in VIEWS {
        db.rows(&format!("CREATE VIEW v AS {query}"));
        let row_bytes = assert_size_is_true(&mut db, query);
        assert!(*query != REACHABLE || row_bytes < 100.0, "{row_bytes} bytes for each row");

        db.rows(&format!("CREATE VIEW v AS {query}"));
        db.rows("MATCH (s:Staff) WHERE s.id % 3 > 0 REMOVE s:Staff SET s:Away");
        db.rows("MATCH (s:Away) WHERE s.id % 3 = 1 REMOVE s:Away SET s:Staff");
        assert_size_is_true(&mut db, query);
        db.rows("MATCH (s:Away) REMOVE s:Away SET s:Staff");
    }
}
