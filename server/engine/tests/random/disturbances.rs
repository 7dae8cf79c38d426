//! What a history does besides writing. None of it may change a view's rows.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use retegraph_engine::internals::wait_for_views;
use retegraph_engine::{Code, Error, Value};
use retegraph_test_support::embedded::{Runs, begin, sorted};

use super::queries::{Generator, Kind, Query, Variable};
use super::writes::{self, LABELS, pick};
use super::{Run, Size};

thread_local! {
    /// How many more large values fit, while memory is short.
    static ROOM: Cell<Option<usize>> = const { Cell::new(None) };
}

/// Takes the place of the memory limit for values above 1 MiB. It must come before the first database is opened.
pub fn watch_large_values() {
    Value::guard_allocations(|_| match ROOM.replace(ROOM.get().map(|room| room.saturating_sub(1))) {
        Some(0) => Err(Error::new(Code::OutOfMemory, "The test's memory is full")),
        _ => Ok(()),
    });
}

/// The same texts are run on each view of this name, so their plans are cached.
const LOOKUPS: [&str; 3] = ["WHERE n.x = 1", "MATCH (n {x: 2})", "MATCH (n)<-[:R]-(:B {x: 1})"];

pub fn check_remade(session: &mut dyn Runs) {
    for lookup in LOOKUPS {
        let [found, walked] = ["", "WITH * SKIP 0"]
            .map(|barrier| sorted(session.rows(&format!("FROM remade {barrier} {lookup} RETURN n, copy"))));
        assert!(found == walked, "FROM remade {lookup}\n found: {found:?}\nwalked: {walked:?}");
    }
}

fn feed_size(session: &mut dyn Runs, view: usize) -> i64 {
    let changes = session.rows(&format!("CALL views.changes('v{view}') YIELD diff"));
    changes.iter().map(|row| row[0].as_int().unwrap()).sum()
}

/// The rows with which a feed starts are those of the transaction's snapshot.
pub fn check_feeds_in(reader: &mut dyn Runs, views: usize) {
    let sizes = reader.rows("SHOW VIEWS YIELD name, rows WHERE rows IS NOT NULL RETURN name, rows");
    for view in 0..views {
        let Some(row) = sizes.iter().find(|row| row[0] == format!("v{view}").into()) else { continue };
        assert_eq!(Value::Int(feed_size(reader, view)), row[1], "the feed of v{view} in a transaction");
        let summed = reader.value(&format!("CALL views.changes('v{view}') YIELD diff RETURN sum(diff)"));
        assert_eq!(summed, row[1], "the sum of the feed of v{view} in a transaction");
    }
}

impl Run {
    pub(super) fn add_fragile_views(&mut self) {
        self.remake_view();
        let query = Generator::new(&mut self.random, &self.views, self.size).view_of_unordered_list();
        self.add_view(query);
        // The collected list is a large value, for which there may be no room.
        if self.history.0 % 32 == 1 && self.options.workers.is_none() && self.acting.is_none() {
            let items = "CALL { UNWIND range(1, 66000) AS i RETURN 0 AS x UNION ALL MATCH (n:A) RETURN n.x AS x }";
            let text = format!("{items} WITH collect(x) AS all RETURN size(all) AS size");
            let columns = vec![Variable { name: "size".into(), kind: Kind::Integer }];
            self.add_view(Query { text, columns, ordered: true, may_fail: false });
            self.committed_views = self.views.len();
            self.write_with_room_for(0, "CREATE (:A {x: 1})".into());
        }
    }

    pub(super) fn disturb(&mut self) {
        match self.random.usize(..8) {
            0 => self.remake_view(),
            1 => {
                let twin = self.views[self.random.usize(..self.views.len())].clone();
                self.add_view(twin);
            }
            2 => self.shift_statistics(),
            3 if self.transaction.is_none() => self.write_after_reading_a_feed(),
            4 => self.write_until_stopped(),
            5 if self.size == Size::SMALL => self.delete_node_before_its_relationships(),
            _ => self.write_with_little_memory(),
        }
    }

    /// A view and its index under the old name, with the same columns and another meaning.
    pub(super) fn remake_view(&mut self) {
        let (label, link) = (pick(&mut self.random, &LABELS), pick(&mut self.random, &["", "-->()", "<-[:R*0..1]-()"]));
        if self.random.bool() {
            self.execute("DROP VIEW remade IF EXISTS".into());
        }
        let query = format!("MATCH (n:{label}){link} UNWIND range(1, 16) AS copy RETURN n, copy");
        let refresh = self.refresh();
        self.execute(format!("CREATE OR REPLACE VIEW remade {refresh} AS {query}"));
        self.execute("CREATE INDEX remade_by_node IF NOT EXISTS FOR VIEW remade ON (n)".into());
    }

    /// The nodes come and go within one statement or transaction, so only the planner remembers them.
    fn shift_statistics(&mut self) {
        let label = pick(&mut self.random, &LABELS);
        if self.transaction.is_none() && self.size == Size::SMALL {
            self.history.1.push("BEGIN".into());
            self.transaction = Some(self.begin(None));
            self.execute(format!("UNWIND range(1, 20) AS i CREATE (:{label} {{x: 1}})"));
            return self.end_transaction("ROLLBACK");
        }
        self.execute(format!("UNWIND range(1, 300) AS i CREATE (n:{label}) WITH n DELETE n"));
        let statement = writes::schema_change(&mut self.random);
        self.execute(statement);
    }

    fn write_after_reading_a_feed(&mut self) {
        let view = self.random.usize(..self.views.len());
        let read = format!("CALL view.v{view}()");
        let Ok(before) = self.database.try_rows(&read) else { return };
        let mut reader = begin(&self.database);
        feed_size(&mut reader, view);
        let statement = self.write();
        self.execute(statement);
        if self.database.try_rows(&read) != Ok(before) {
            let outcome = reader.try_rows("CREATE ()").map_err(|error| error.code());
            assert_eq!(outcome, Err(Code::Outdated), "a write after a read of the feed of v{view}");
        }
    }

    /// The budget is checked after a fixed amount of work, so the padding decides where the statement stops.
    /// A real timeout stops it at a moment that no seed repeats. Either way the transaction is rolled back.
    fn write_until_stopped(&mut self) {
        let padding = self.random.usize(..3000);
        let statement = format!("UNWIND range(0, {padding}) AS i WITH count(i) AS padding {}", self.write());
        let timeout = Some(Duration::from_micros(self.random.u64(100..3000))).filter(|_| self.random.bool());
        if self.transaction.is_none() {
            self.transaction = Some(self.begin(timeout));
        }
        self.history.1.push(format!("{statement} // stopped"));
        self.interrupt.store(timeout.is_none(), Relaxed);
        if let Err(error) = self.session().try_rows(&statement) {
            assert!(matches!(error.code(), Code::Terminated | Code::TimedOut), "{error}");
            self.failures.1 += 1;
        }
        self.interrupt.store(false, Relaxed);
        self.end_transaction("ROLLBACK");
    }

    fn write_with_little_memory(&mut self) {
        let (statement, room) = (self.write(), pick(&mut self.random, &[0, 0, 1, 2, 3]));
        self.write_with_room_for(room, statement);
    }

    fn write_with_room_for(&mut self, room: usize, statement: String) {
        if self.acting.is_some() {
            return self.execute(statement);
        }
        self.history.1.push(format!("{statement} // with room for {room} large values"));
        ROOM.set(Some(room));
        let outcome = self.session().try_rows(&statement);
        ROOM.set(None);
        if let Err(error) = outcome {
            assert_eq!(error.code(), Code::OutOfMemory, "{error}");
            self.failures.0 += 1;
            // There may have been no room to fill the view again either.
            wait_for_views(&self.database).unwrap();
            self.end_transaction("ROLLBACK");
        }
    }

    fn delete_node_before_its_relationships(&mut self) {
        if self.transaction.is_none() {
            self.history.1.push("BEGIN".into());
            self.transaction = Some(self.begin(None));
        }
        let id = self.random.usize(..5);
        self.execute(format!("MATCH (n) WHERE id(n) = {id} DELETE n"));
        self.check();
        self.execute(format!("MATCH ()-[r]->() WHERE {id} IN [id(startNode(r)), id(endNode(r))] DELETE r"));
    }
}
