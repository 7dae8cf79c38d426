//! Many clients run random transactions at once, and record what each statement gave. The committed ones are then run
//! again, one at a time in the order of their commits, and must give the same.
//!
//! That finds any lost update, write skew or phantom. The second run asks the query of each view in place of the view.

use std::cell::RefCell;

use fastrand::Rng;
use retegraph_engine::internals::observe_commits;
use retegraph_engine::{Code, Database, Error, Options, Result, TransactionOptions, Value, Writers};
use retegraph_test_support::embedded::{Runs, Table, sorted, views_off};

use crate::seeds;

const CLIENTS: u64 = 8;
const TRANSACTIONS_PER_CLIENT: usize = 125;

const SUMS: &str = "MATCH (a:A) RETURN a.g AS g, sum(a.v) AS total";
const PAIRS: &str = "MATCH (l:Left), (r:Right) WHERE l.k = r.k RETURN l.k AS k";
const PATHS: &str = "MATCH (a:A)-[:R*1..2]->(b:A) RETURN a.id AS id, b.v AS v";
const NEAR: &str = "MATCH (:A {id: $id})-[:R]-(b) RETURN b.v AS v";

fn database(writers: Writers, keys: u32) -> Database {
    let mut options = Options::default();
    options.writers = writers;
    let mut db = Database::in_memory(options);
    for statement in [
        format!("UNWIND range(0, {keys} - 1) AS i CREATE (:A {{id: i, g: i % ({keys} / 3), v: i % 7, on: true}})"),
        "CREATE INDEX FOR (a:A) ON (a.id)".into(),
        "CREATE INDEX FOR (a:A) ON (a.v)".into(),
        "CREATE INDEX FOR (a:A) ON (a.g, a.v)".into(),
        "CREATE CONSTRAINT FOR (u:U) REQUIRE u.key IS UNIQUE".into(),
        format!("CREATE VIEW sums AS {SUMS}"),
        "CREATE INDEX FOR VIEW sums ON (g)".into(),
        format!("CREATE VIEW pairs AS {PAIRS}"),
        format!("CREATE VIEW paths OPTIONS {{refresh: 'deferred'}} AS {PATHS}"),
        format!("CREATE VIEW near AS {NEAR}"),
        "CREATE VIEW crowded AS MATCH (s:Seat) WITH s.g AS g, count(*) AS n WHERE n > 2 RETURN g".into(),
        "CREATE CONSTRAINT FOR VIEW crowded REQUIRE EMPTY".into(),
        "CREATE TRIGGER paired ON VIEW pairs WHEN ADDED DO MATCH (a:A {id: k}) SET a.paired = coalesce(a.paired, 0) + 1".into(),
    ] {
        db.rows(&statement);
    }
    db
}

/// A statement, and what stands for it in the second run.
struct Step {
    sent: String,
    replayed: String,
    rows: Table,
}

struct Committed {
    version: u64,
    /// One that has changed nothing comes after the commit that it read.
    only_read: bool,
    steps: Vec<Step>,
}

thread_local! {
    static OWN_COMMITS: RefCell<Vec<u64>> = const { RefCell::new(Vec::new()) };
}

struct Client {
    db: Database,
    random: Rng,
    keys: u32,
    writers: Writers,
    /// A number that it has last read, for its next write.
    seen: i64,
    committed: Vec<Committed>,
    /// Commits its reads apart from its writes, which no serial order explains.
    cheats: bool,
}

fn plain(text: String) -> (String, String) {
    (text.clone(), views_off(&text))
}

impl Client {
    fn draw(&mut self) -> [u32; 4] {
        let Self { random, keys, .. } = self;
        [random.u32(..*keys), random.u32(..*keys), random.u32(..*keys / 3), random.u32(..7)]
    }

    fn read(&mut self) -> (String, String) {
        let [id, other, g, v] = self.draw();
        let of_view = |view: &str, query: &str, rest: String| {
            (format!("FROM {view} {rest}"), views_off(&format!("CALL () {{ {query} }} WITH * {rest}")))
        };
        match self.random.u32(..14) {
            0 => plain(format!("MATCH (a:A {{id: {id}}}) RETURN a.v, a.paired, a:Marked")),
            1 => plain(format!("MATCH (a:Marked {{v: {v}}}) RETURN count(a)")),
            2 => plain(format!("MATCH (a:A {{g: {g}, v: {v}}}) RETURN count(a)")),
            3 => plain(format!("MATCH (a:A) WHERE {id} <= a.id < {id} + 3 RETURN count(a.on)")),
            4 => plain(format!("MATCH (:A {{id: {id}}})-[:R*1..2]-(b) RETURN count(b), sum(b.v)")),
            5 => plain(format!("MATCH (a:A {{id: {id}}})-[r:R]->(b:A {{id: {other}}}) RETURN count(r)")),
            6 => plain(format!("MATCH (a:A {{id: {id}}}) RETURN size(keys(a)), COUNT {{ (a)--() }}")),
            7 | 8 => of_view("sums", SUMS, format!("WHERE g = {g} RETURN total")),
            9 => of_view("pairs", PAIRS, format!("WHERE k <= {} RETURN count(*)", id % 4)),
            10 => of_view("paths", PATHS, format!("WHERE id = {id} RETURN sum(v)")),
            11 => (format!("FROM near({{id: {id}}}) RETURN v"), views_off(&NEAR.replace("$id", &id.to_string()))),
            12 => plain(NEAR.replace("$id", &id.to_string())),
            _ => plain("CALL views.changes('pairs') YIELD diff RETURN sum(diff)".into()),
        }
    }

    fn write(&mut self) -> (String, String) {
        let ([id, other, g, v], seen) = (self.draw(), self.seen.rem_euclid(7));
        let (one, two) = (format!("MATCH (a:A {{id: {id}}})"), format!("MATCH (b:A {{id: {other}}})"));
        let side = if self.random.bool() { "Left" } else { "Right" };
        plain(match self.random.u32(..19) {
            0 | 1 => format!("{one} SET a.v = ({seen} + 1) % 7"),
            2 => format!("{one} SET a.v = (a.v + 1) % 7 RETURN a.v"),
            3 => format!("{one} {two} SET a.v = {v}, b.v = {v}"),
            4 => format!("{one} SET a.on = {}", if seen % 2 == 0 { "true" } else { "null" }),
            5 => format!("{one} SET a.g = {g}"),
            6 => format!("{one} {} a:Marked", if v < 3 { "SET" } else { "REMOVE" }),
            7 => format!("{one} SET a = {{id: {id}, g: {g}, v: {v}}}"),
            8 => format!("{one} {two} MERGE (a)-[:R]->(b) RETURN count(*)"),
            9 => format!("{one} {two} CREATE (a)-[:R]->(b)"),
            10 => format!("{one} MATCH (a)-[r:R]-() DELETE r RETURN count(*)"),
            11 => format!("{one} DETACH DELETE a RETURN count(*)"),
            12 | 13 => format!("MERGE (a:A {{id: {id}}}) ON CREATE SET a.g = {g}, a.v = {v} RETURN a.v"),
            14 => format!("MERGE (:{side} {{k: {}}})", id % 4),
            15 => format!("MATCH (n:{side} {{k: {}}}) DELETE n RETURN count(*)", id % 4),
            16 if v < 5 => format!("CREATE (:Seat {{g: {g}}})"),
            16 => format!("MATCH (s:Seat {{g: {g}}}) DELETE s RETURN count(*)"),
            17 if v < 4 => format!("CREATE (:U {{key: {id}}})"),
            17 => format!("MATCH (u:U {{key: {id}}}) DELETE u RETURN count(*)"),
            _ => format!("{one} SET a.v = {v} WITH a CALL view.sums() YIELD g, total WHERE g = a.g RETURN total"),
        })
    }

    fn step(&mut self, runner: &mut impl Runs, (sent, replayed): (String, String)) -> Result<Step> {
        let rows = sorted(runner.try_rows(&sent)?);
        self.seen = rows.first().and_then(|row| row.first()?.as_int()).unwrap_or(self.seen);
        Ok(Step { sent, replayed, rows })
    }

    fn run_alone(&mut self) -> Result<()> {
        let statement = self.write();
        let step = self.step(&mut self.db.clone(), statement)?;
        // Without a commit, nothing tells which one it has read.
        let version = OWN_COMMITS.take().pop();
        self.committed.extend(version.map(|version| Committed { version, only_read: false, steps: vec![step] }));
        Ok(())
    }

    fn run_batches(&mut self) -> Result<()> {
        let [first, second, ..] = self.draw();
        let body = "MERGE (a:A {id: id}) SET a.v = coalesce(a.v + 1, 0) % 7 RETURN a.v AS v";
        let call =
            |ids: String| format!("UNWIND [{ids}] AS id CALL (id) {{ {body} }} IN TRANSACTIONS OF 1 ROW RETURN v");
        let rows = self.db.try_rows(&call(format!("{first}, {second}")))?;
        for ((id, row), version) in [first, second].into_iter().zip(rows).zip(OWN_COMMITS.take()) {
            let step =
                Step { sent: call(id.to_string()), replayed: format!("WITH {id} AS id {body}"), rows: vec![row] };
            self.committed.push(Committed { version, only_read: false, steps: vec![step] });
        }
        Ok(())
    }

    fn run_explicit(&mut self) -> Result<()> {
        let mut options = TransactionOptions::default();
        options.is_retried = self.random.u32(..4) > 0;
        let may_lose = options.is_retried || self.writers == Writers::All;
        let (mut transaction, mut steps, mut has_written) = (self.db.begin(options.clone()), Vec::new(), false);
        let check = |error: Error, has_written: bool| {
            assert!(may_lose || !error.is_retryable() || (!has_written && error.code() == Code::Outdated), "{error}");
            error
        };
        for _ in 0..self.random.u32(2..6) {
            let writes = self.random.bool();
            if self.cheats && writes && !has_written {
                transaction = self.db.begin(options.clone());
            }
            let statement = if writes { self.write() } else { self.read() };
            steps.push(self.step(&mut transaction, statement).map_err(|error| check(error, has_written))?);
            has_written |= writes;
            std::thread::sleep(std::time::Duration::from_micros(self.random.u64(..100)));
        }
        if self.random.u32(..20) > 0 {
            let version = transaction.commit().map_err(|error| check(error, has_written))?;
            self.committed.push(Committed { version, only_read: OWN_COMMITS.take().is_empty(), steps });
        }
        Ok(())
    }

    fn run(mut self) -> Vec<Committed> {
        for _ in 0..TRANSACTIONS_PER_CLIENT {
            let kind = self.random.u32(..10);
            let outcome = match kind {
                0 => self.run_batches(),
                1 | 2 => self.run_alone(),
                _ => self.run_explicit(),
            };
            if let Err(error) = outcome {
                let is_conflict = kind > 2 && matches!(error.code(), Code::Outdated | Code::Deadlock);
                assert!(is_conflict || error.code() == Code::ConstraintValidationFailed, "{error}");
            }
        }
        self.committed
    }
}

fn contents(db: &mut Database) -> Vec<Table> {
    let graph = ["MATCH (n) RETURN properties(n), size(labels(n))", "MATCH (a)-->(b) RETURN a.id, b.id"].map(views_off);
    let views = ["sums", "pairs", "paths"].map(|view| format!("FROM {view} RETURN *"));
    graph.iter().chain(&views).map(|query| sorted(db.rows(query))).collect()
}

/// Returns how many transactions have committed, or the first thing that no serial order explains.
fn check(seed: u64, cheats: bool) -> std::result::Result<usize, String> {
    let (writers, keys) =
        (if seed.is_multiple_of(2) { Writers::Safe } else { Writers::All }, [12, 60, 30][seed as usize % 3]);
    let mut db = database(writers, keys);
    observe_commits(&db, |commit| OWN_COMMITS.with_borrow_mut(|own| own.push(commit.version)));
    let mut history: Vec<Committed> = std::thread::scope(|scope| {
        let start = |number| {
            let random = Rng::with_seed(seed * CLIENTS + number);
            let client = Client { db: db.clone(), random, keys, writers, seen: 0, committed: Vec::new(), cheats };
            scope.spawn(|| client.run())
        };
        let clients: Vec<_> = (0..CLIENTS).map(start).collect();
        clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
    });
    history.sort_by_key(|committed| (committed.version, committed.only_read));

    let mut serial = database(writers, keys);
    for Committed { version, steps, .. } in &history {
        let fault = |what: String| {
            let sent: Vec<&str> = steps.iter().map(|step| step.sent.as_str()).collect();
            format!("seed {seed}, version {version}: {what}\n> {}", sent.join("\n> "))
        };
        let mut transaction = serial.begin(TransactionOptions::default());
        for Step { sent, replayed, rows } in steps {
            let expected = transaction.try_rows(replayed).map(sorted);
            if expected.as_ref() != Ok(rows) {
                return Err(fault(format!("{sent} gave {rows:?}, and alone {expected:?}")));
            }
        }
        transaction.commit().map_err(|error| fault(error.to_string()))?;
    }
    assert_eq!(db.value("FROM crowded RETURN count(*)"), Value::Int(0));
    let is_same = contents(&mut db) == contents(&mut serial);
    if is_same { Ok(history.len()) } else { Err(format!("seed {seed}: the graphs or their views differ at the end")) }
}

#[test]
fn concurrent_transactions_equal_their_serial_order() {
    let counts: Vec<usize> =
        seeds(0..6).map(|seed| check(seed, false).unwrap_or_else(|fault| panic!("{fault}"))).collect();
    let (committed, begun) = (counts.iter().sum::<usize>(), counts.len() * CLIENTS as usize * TRANSACTIONS_PER_CLIENT);
    println!("{committed} commits of {begun} transactions were checked");
    assert!(3 * committed > begun, "only {committed} of {begun} transactions have committed");
}

#[test]
fn the_check_finds_reads_that_were_not_validated() {
    assert!((0..10).any(|seed| check(seed, true).is_err()));
}
