//! Seeded random tests. Generated views must equal their queries after every statement of a generated history.
//!
//! `RETEGRAPH_SEEDS=from..to` runs other seeds than the usual ones. A failure prints its seed and its history.

mod algorithms;
mod automatic;
mod batches;
mod branches;
mod clock;
#[cfg(feature = "cluster")]
mod cluster;
mod disturbances;
mod drafts;
mod equivalences;
mod expressions;
mod histories;
mod index_order;
mod parameters;
mod patterns;
mod plain;
mod queries;
mod replacements;
mod replicas;
mod restarts;
mod routes;
mod rules;
mod search;
mod shapes;
mod spellings;
mod writes;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use fastrand::Rng;
use retegraph_engine::internals::wait_for_views;
use retegraph_engine::{Code, Database, Durability, Options, Result, Transaction, TransactionOptions};
use retegraph_test_support::embedded::{Runs, Table, as_bag, sorted, views_off, with_server_stack};

use branches::Follower;
use queries::{Generator, Query};
use replicas::Replicas;
use writes::{Size, write};

const VIEWS: usize = 8;
const STEPS: usize = 30;

fn seeds(usual: Range<u64>) -> Range<u64> {
    let chosen = std::env::var("RETEGRAPH_SEEDS").ok().map(|text| {
        let (from, to) = text.split_once("..").expect("RETEGRAPH_SEEDS has the form from..to");
        from.parse().unwrap()..to.parse().unwrap()
    });
    chosen.unwrap_or(usual)
}

/// Prints the history if it is dropped by a failing test.
struct History(u64, Vec<String>);

impl Drop for History {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("seed {}\n> {}", self.0, self.1.join("\n> "));
        }
    }
}

/// The rows with all that Cypher leaves open taken out: which of two equivalent values shows, and unpromised order.
fn comparable(query: &Query, rows: Result<Table>) -> Option<Table> {
    let column = |(value, variable): (_, &queries::Variable)| {
        if variable.kind.is_bag() { as_bag(value) } else { retegraph_engine::Value::clone(value) }.canonical()
    };
    let rows: Table = rows.ok()?.iter().map(|row| row.iter().zip(&query.columns).map(column).collect()).collect();
    Some(if query.ordered { rows } else { sorted(rows) })
}

struct Run {
    random: Rng,
    size: Size,
    folder: Option<tempfile::TempDir>,
    options: Options,
    database: Database,
    transaction: Option<Transaction>,
    /// The view `v0` and so on, as the current session sees them, and how many of them are committed.
    views: Vec<Query>,
    committed_views: usize,
    /// The OPTIONS of each view.
    engines: Vec<&'static str>,
    /// A transaction that only reads, with the views that it had when it began.
    reader: Option<(Transaction, usize)>,
    history: History,
    /// How many comparisons there were of views with rows, and of failing views.
    seen: (usize, usize),
    acting: Option<Acting>,
    follower: Option<Follower>,
    /// Stops the statements of `transaction`.
    interrupt: Arc<AtomicBool>,
    /// How many statements ran out of memory, and how many were stopped.
    failures: (usize, usize),
}

/// Feeds, triggers, constraints and view indexes, for the histories that have them.
#[derive(Default)]
struct Acting {
    replicas: Replicas,
    forbids_cycles: bool,
    refused_commits: usize,
}

/// Whichever test comes first must install the tests' own guard for large values, so each database is opened here.
fn memory() -> Database {
    open(None, Options::default())
}

fn open(folder: Option<&tempfile::TempDir>, mut options: Options) -> Database {
    disturbances::watch_large_values();
    options.durability = Durability::Relaxed;
    match folder {
        Some(folder) => Database::open(folder.path(), options).unwrap(),
        None => Database::in_memory(options),
    }
}

/// Of nodes and of relationships.
fn counts(session: &mut dyn Runs) -> [usize; 2] {
    ["MATCH (n) RETURN count(n)", "MATCH ()-[r]->() RETURN count(r)"]
        .map(|query| session.value(query).as_int().unwrap() as usize)
}

/// A failing statement ends a transaction, so in one a view that may fail is read only if it is known to have rows.
fn check(session: &mut dyn Runs, views: &[Query], in_transaction: bool, seen: &mut (usize, usize)) {
    let unknown = session.rows("SHOW VIEWS YIELD name, rows WHERE rows IS NULL RETURN name");
    for (number, query) in views.iter().enumerate() {
        let name = vec![format!("v{number}").into()];
        if in_transaction && query.may_fail && unknown.contains(&name) {
            continue;
        }
        let (view, direct) =
            (session.try_rows(&format!("CALL view.v{number}()")), session.try_rows(&views_off(&query.text)));
        let errors = [&view, &direct].map(|rows| rows.as_ref().err().cloned());
        assert!(query.may_fail || errors == [None, None], "v{number}: {}\n{errors:?}", query.text);
        let (view, direct) = (comparable(query, view), comparable(query, direct));
        assert!(view == direct, "v{number}: {}\n view: {view:?}\nquery: {direct:?}\n{errors:?}", query.text);
        let plain = comparable(query, session.try_rows(&query.text));
        assert!(plain == direct, "v{number}: {}\nplain: {plain:?}\nquery: {direct:?}", query.text);
        seen.0 += usize::from(view.as_ref().is_some_and(|rows| !rows.is_empty()));
        seen.1 += usize::from(view.is_none());
    }
}

impl Run {
    fn new(seed: u64, size: Size, options: Options) -> Self {
        let folder = seed.is_multiple_of(8).then(|| tempfile::tempdir().unwrap());
        let (database, history) = (open(folder.as_ref(), options.clone()), History(seed, Vec::new()));
        let random = Rng::with_seed(seed);
        let follower = (seed.is_multiple_of(3) && options.workers.is_none()).then(|| Follower::new(&database));
        Self {
            random,
            size,
            folder,
            options,
            database,
            engines: Vec::new(),
            transaction: None,
            views: Vec::new(),
            committed_views: 0,
            reader: None,
            history,
            seen: (0, 0),
            acting: None,
            follower,
            interrupt: Arc::default(),
            failures: (0, 0),
        }
    }

    fn begin(&self, timeout: Option<Duration>) -> Transaction {
        let mut options = TransactionOptions::default();
        options.interrupt = Some(self.interrupt.clone());
        options.timeout = timeout;
        self.database.begin(options)
    }

    fn session(&mut self) -> &mut dyn Runs {
        match &mut self.transaction {
            Some(transaction) => transaction,
            None => &mut self.database,
        }
    }

    fn execute(&mut self, statement: String) {
        self.history.1.push(statement.clone());
        if self.transaction.is_none() && self.acting.as_ref().is_some_and(|acting| acting.forbids_cycles) {
            if self.random.bool() {
                return self.execute_or_be_refused(&statement);
            }
            // Only inside a transaction can the test see whether the commit must fail.
            self.transaction = Some(self.begin(None));
            self.session().rows(&statement);
            return self.end_transaction("COMMIT");
        }
        self.session().rows(&statement);
        self.check_feeds();
    }

    /// A statement that commits by itself is refused before it has reached all views.
    fn execute_or_be_refused(&mut self, statement: &str) {
        self.history.1.push("// by itself".into());
        if let Err(error) = self.database.try_rows(statement) {
            assert!(error.message().starts_with("The constraint acyclic"), "{error}");
            self.acting.iter_mut().for_each(|acting| acting.refused_commits += 1);
        }
        assert_eq!(self.database.rows(&views_off(rules::CYCLES)).len(), 0);
        self.check_feeds();
    }

    fn has_deferred_views(&self) -> bool {
        self.history.0.is_multiple_of(2) && self.options.workers.is_none()
    }

    /// The OPTIONS of a local view.
    fn refresh(&mut self) -> &'static str {
        if self.has_deferred_views() && self.random.usize(..3) == 0 { "OPTIONS {refresh: 'deferred'}" } else { "" }
    }

    fn add_view(&mut self, query: Query) {
        let (number, refresh) = (self.views.len(), self.refresh());
        self.engines.truncate(number);
        self.engines.push(refresh);
        #[cfg(feature = "cluster")]
        if self.options.workers.is_some() {
            self.engines[number] = self.engine_for(&query.text);
            self.execute(format!("CREATE VIEW twin{number} AS {}", query.text));
        }
        self.execute(format!("CREATE VIEW v{number} {} AS {}", self.engines[number], query.text));
        self.views.push(query);
    }

    fn create_view(&mut self) {
        let query = Generator::new(&mut self.random, &self.views, self.size).view();
        self.add_view(query);
    }

    /// Views that differ only in a constant, which the network runs as one.
    fn create_family(&mut self) {
        let (seed, known) = (self.random.u64(..), self.views.len());
        let op = writes::pick(&mut self.random, &["=", "=", "<", "<=", ">", ">="]);
        for constant in ["1", "0", "2.0", "3", "1.5"] {
            let query = Generator::new(&mut Rng::with_seed(seed), &self.views[..known], self.size)
                .view_with(&format!("x {op} {constant}"));
            self.add_view(query);
        }
    }

    fn end_transaction(&mut self, how: &str) {
        self.history.1.push(how.into());
        match (self.transaction.take(), how) {
            (Some(mut transaction), "COMMIT") => {
                match self
                    .acting
                    .as_mut()
                    .filter(|it| it.forbids_cycles && !transaction.rows(&views_off(rules::CYCLES)).is_empty())
                {
                    Some(acting) => {
                        assert_eq!(transaction.commit().unwrap_err().code(), Code::ConstraintValidationFailed);
                        acting.refused_commits += 1;
                        self.views.truncate(self.committed_views);
                    }
                    None => _ = transaction.commit().unwrap(),
                }
            }
            _ => self.views.truncate(self.committed_views),
        }
        self.check_feeds();
    }

    fn check_feeds(&mut self) {
        if let Some(acting) = self.acting.as_mut().filter(|_| self.transaction.is_none()) {
            rules::check_repairs(&mut self.database);
            acting.replicas.check(&self.database, self.views.len(), &mut self.random);
        }
    }

    /// Changes an index on a view, looks rows up, and forbids cycles once there are none.
    fn act(&mut self) {
        let Some(acting) = &mut self.acting else { return };
        if self.transaction.is_none() && !acting.forbids_cycles {
            let created = self.database.try_rows("CREATE CONSTRAINT acyclic FOR VIEW cycles REQUIRE EMPTY");
            acting.forbids_cycles = created.is_ok();
            assert_eq!(acting.forbids_cycles, self.database.rows(&views_off(rules::CYCLES)).is_empty());
        }
        let statement = rules::index_change(&mut self.random, &self.views);
        self.execute(statement);
        for (number, query) in self.views.iter().enumerate() {
            match &mut self.transaction {
                Some(_) if query.may_fail => {}
                Some(transaction) => rules::check_lookup(transaction, &mut self.random, number, query),
                None => rules::check_lookup(&mut self.database, &mut self.random, number, query),
            }
        }
    }

    fn step(&mut self) {
        match (self.random.usize(..32), self.transaction.is_some()) {
            (0..=2, false) => {
                self.history.1.push("BEGIN".into());
                self.transaction = Some(self.begin(None));
            }
            (0..=2, true) => self.end_transaction("COMMIT"),
            (3..=5, true) => self.end_transaction("ROLLBACK"),
            (12..=15, false) if self.folder.is_some() => self.restart_with_fills_pending(),
            (3, false) if self.folder.is_some() => {
                self.history.1.push("RESTART".into());
                self.reader = None;
                self.database.close().unwrap();
                self.database = open(self.folder.as_ref(), self.options.clone());
                self.note_restart();
                // The follower is compared by `SHOW VIEWS`, which does not wait.
                self.follower.iter().for_each(|_| wait_for_views(&self.database).unwrap());
            }
            // A view that is filled on an old snapshot has to catch up with the commits since.
            (4 | 5, false) if self.reader.is_some() => {
                self.history.1.push("BEGIN, on the reader's snapshot".into());
                self.transaction =
                    self.reader.take().filter(|reader| reader.1 == self.views.len()).map(|reader| reader.0);
                self.create_view();
            }
            (6, _) => self.create_view(),
            (11, _) if self.random.usize(..4) == 0 => self.create_family(),
            (7, _) => self.reader = Some((self.begin(None), self.committed_views)),
            (8, _) => {
                let statement = self.write() + " WITH count(*) AS n RETURN 1 / (n - n)";
                self.history.1.push(statement.clone());
                assert_eq!(self.session().try_rows(&statement).unwrap_err().code(), Code::ArithmeticError);
                self.end_transaction("ROLLBACK");
            }
            (9, _) => {
                let statement = writes::schema_change(&mut self.random);
                self.execute(statement);
            }
            (16, _) => self.rename_view_and_back(),
            (17, _) => self.replace_view_and_back(),
            // With another `refresh` that rebuilds it and its dependants, and a rollback brings the old ones back.
            (10, _) => {
                let number = self.random.usize(..self.views.len());
                if self.has_deferred_views() {
                    self.engines[number] = self.refresh();
                }
                let (engine, query) = (self.engines[number], &self.views[number].text);
                self.execute(format!("CREATE OR REPLACE VIEW v{number} {engine} AS {query}"));
            }
            (31, false) => self.move_between_siblings(),
            // Without triggers, the order of the batches does not matter.
            (18, false) if self.acting.is_none() => {
                let call = "CALL (b) { SET b.x = (b.x + 1) % 4 } IN 3 CONCURRENT TRANSACTIONS OF 2 ROWS";
                self.execute(format!("MATCH ()-->(b) {call}"));
            }
            (19, false) => self.change_schema_among_writes(),
            (24.., _) => self.disturb(),
            // Deferred views then have several commits, or a rollback too, to catch up with.
            (20..=23, _) if self.has_deferred_views() => {
                for _ in 0..self.random.usize(2..5) {
                    let statement = self.write();
                    self.execute(statement);
                }
            }
            _ => {
                let statement = self.write();
                self.execute(statement);
            }
        }
    }

    fn note_restart(&mut self) {
        self.follower.iter().for_each(|follower| follower.follow(&self.database));
    }

    fn write(&mut self) -> String {
        let counts = counts(self.session());
        write(&mut self.random, self.size, counts)
    }

    fn check(&mut self) {
        #[cfg(feature = "cluster")]
        if self.options.workers.is_some() {
            self.check_twins();
        }
        disturbances::check_remade(self.session());
        match &mut self.transaction {
            Some(transaction) => check(transaction, &self.views, true, &mut self.seen),
            None => {
                self.committed_views = self.views.len();
                check(&mut self.database, &self.views, false, &mut self.seen);
                if let Some(follower) = &mut self.follower {
                    follower.check(&mut self.database);
                }
            }
        }
        if let Some((mut reader, views)) = self.reader.take_if(|_| self.random.usize(..4) == 0) {
            check(&mut reader, &self.views[..views], true, &mut self.seen);
            disturbances::check_feeds_in(&mut reader, views);
        }
    }

    /// Even the open choices must not depend on the way to a graph.
    fn check_against_fresh_views(&mut self) {
        for (number, query) in self.views.iter().enumerate() {
            self.database.rows("DROP VIEW fresh IF EXISTS");
            self.database.rows(&format!("CREATE VIEW fresh AS {}", query.text));
            let [maintained, fresh] = [format!("v{number}"), "fresh".into()]
                .map(|name| self.database.try_rows(&format!("CALL view.{name}()")));
            assert!(
                maintained == fresh,
                "v{number}: {}\nmaintained: {maintained:?}\n     fresh: {fresh:?}",
                query.text
            );
        }
    }

    fn run(&mut self) {
        (0..VIEWS / 2).for_each(|_| self.create_view());
        let graph = writes::graph(&mut self.random, self.size);
        self.execute(graph);
        (0..VIEWS / 2).for_each(|_| self.create_view());
        self.add_fragile_views();
        self.check();
        for _ in 0..STEPS {
            self.step();
            self.act();
            self.check();
        }
        self.end_transaction("ROLLBACK");
        self.check_against_fresh_views();
    }
}

fn run_all(seeds: Range<u64>, size: Size) {
    with_server_stack(|| {
        let runs = seeds.clone().count();
        let (mut with_rows, mut failing, mut out_of_memory, mut stopped) = (0, 0, 0, 0);
        for seed in seeds {
            let mut run = Run::new(seed, size, Options::default());
            // Views are filled, and their queries run, in batches in every third history.
            if seed % 3 == 1 {
                batches::tiny(seed).during(|| run.run())
            } else {
                run.run()
            }
            (with_rows, failing) = (with_rows + run.seen.0, failing + run.seen.1);
            (out_of_memory, stopped) = (out_of_memory + run.failures.0, stopped + run.failures.1);
        }
        println!("{runs} histories: {with_rows} comparisons of views with rows, {failing} of failing views");
        println!("{out_of_memory} statements ran out of memory, and {stopped} were stopped");
        assert!(runs < 50 || (out_of_memory > 0 && stopped > 0), "the histories fail too seldom");
        assert!(
            runs < 50 || (with_rows > runs * VIEWS * STEPS / 3 && failing > 0),
            "the generated views say too little"
        );
    });
}

#[test]
fn views_equal_their_queries_on_small_dense_graphs() {
    // In two halves, since this is the longest of all tests.
    let Range { start, end } = seeds(0..300);
    let middle = start.midpoint(end);
    std::thread::scope(|scope| {
        scope.spawn(|| run_all(start..middle, Size::SMALL));
        run_all(middle..end, Size::SMALL);
    });
}

#[test]
fn views_equal_their_queries_on_graphs_with_hubs() {
    run_all(seeds(0..40), Size::WITH_HUBS);
}

#[test]
fn feeds_replay_to_their_views_among_triggers_constraints_and_indexes() {
    with_server_stack(|| {
        let (mut runs, mut changes, mut refusals) = (0, 0, 0);
        for seed in seeds(0..60) {
            let mut run = Run::new(seed, Size::SMALL, Options::default());
            run.acting = Some(Acting::default());
            rules::triggers("").into_iter().for_each(|statement| run.execute(statement));
            run.run();
            let acting = run.acting.take().unwrap();
            (runs, changes) = (runs + 1, changes + acting.replicas.compared_changes);
            refusals += acting.refused_commits;
        }
        println!("{runs} histories: {changes} changes replayed, {refusals} commits refused");
        assert!(runs < 50 || (changes > runs * STEPS / 2 && refusals > 0), "the histories say too little");
    });
}

#[test]
fn feeds_resume_from_disk_after_restarts_and_when_their_history_is_outrun() {
    with_server_stack(|| {
        let (mut runs, mut changes) = (0, 0);
        // These seeds have a folder.
        for seed in seeds(0..192).filter(|seed| seed.is_multiple_of(8)) {
            let mut options = Options::default();
            options.feed_history = [0, 20_000, options.feed_history][(seed / 8 % 3) as usize];
            let mut run = Run::new(seed, Size::SMALL, options);
            run.acting.insert(Acting::default()).replicas.go_back = true;
            rules::triggers("").into_iter().for_each(|statement| run.execute(statement));
            run.run();
            (runs, changes) = (runs + 1, changes + run.acting.take().unwrap().replicas.compared_changes);
        }
        println!("{runs} histories: {changes} changes replayed");
        assert!(runs < 20 || changes > runs * STEPS, "the histories say too little");
    });
}
