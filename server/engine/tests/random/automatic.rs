//! Automatic views. Generated reads, with parameters or with pasted values, keep coming through a history with rollbacks
//! and a reader on another thread. Their views are made, squeezed, dropped and made again on the way.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use fastrand::Rng;
use retegraph_engine::internals::{add_queued_keys, assume_read_time, decide_on_automatic_views, set_max_memory};
use retegraph_engine::{Database, Map, Options, Transaction};
use retegraph_test_support::embedded::{Runs, begin, views_off, with_server_stack};

use super::parameters::{Ending, with_parameters};
use super::queries::{Generator, Query};
use super::writes::{Size, graph, pick, schema_change, write};
use super::{History, comparable, counts, open, seeds};

const SHAPES: usize = 4;
const STEPS: usize = 25;

/// One key of a shape.
struct Read {
    query: Query,
    parameters: Map,
}

impl Read {
    fn pasted(mut self) -> Self {
        for (name, value) in std::mem::take(&mut self.parameters).iter() {
            self.query.text = self.query.text.replace(&format!("${name}"), &value.to_string());
        }
        self
    }

    /// Returns false if it has failed, and so ended its transaction.
    fn compare(&self, session: &mut dyn Runs, is_in_transaction: bool) -> bool {
        let Self { query, parameters } = self;
        let mut rows = |text: &str| session.start(text, parameters.clone()).and_then(Iterator::collect);
        let plain = rows(&query.text);
        if plain.is_err() && is_in_transaction {
            assert!(query.may_fail, "{} with {parameters:?}\n{plain:?}", query.text);
            return false;
        }
        let (plain, direct) = (comparable(query, plain), comparable(query, rows(&views_off(&query.text))));
        assert!(plain == direct, "{} with {parameters:?}\nplain: {plain:?}\nquery: {direct:?}", query.text);
        plain.is_some()
    }
}

struct Trial {
    random: Rng,
    size: Size,
    db: Database,
    history: History,
    transaction: Option<Transaction>,
    /// The one declared view, `v0`, which some reads use.
    source: Query,
    /// How far the clock of the decisions is ahead.
    ahead: Duration,
    /// The reads that were compared, and the hits among them.
    served: [i64; 2],
}

impl Trial {
    fn new(seed: u64) -> Self {
        let size = if seed.is_multiple_of(5) { Size::WITH_HUBS } else { Size::SMALL };
        let (mut random, mut options) = (Rng::with_seed(seed), Options::default());
        options.auto_views = Some(pick(&mut random, &[64 << 10, 1 << 30, 1 << 30]));
        let (db, history) = (open(None, options), History(seed, Vec::new()));
        assume_read_time(&db, Duration::from_secs(1));
        let (graph, source) = (graph(&mut random, size), Generator::new(&mut random, &[], size).view());
        let mut trial =
            Self { random, size, db, history, transaction: None, source, ahead: Duration::ZERO, served: [0; 2] };
        trial.execute(graph);
        trial.replace_source();
        trial
    }

    fn session(&mut self) -> &mut dyn Runs {
        match &mut self.transaction {
            Some(transaction) => transaction,
            None => &mut self.db,
        }
    }

    fn execute(&mut self, statement: String) {
        self.history.1.push(statement.clone());
        self.session().rows(&statement);
    }

    fn replace_source(&mut self) {
        let options = pick(&mut self.random, &["", "", "OPTIONS {refresh: 'deferred'}"]);
        self.execute(format!("CREATE OR REPLACE VIEW v0 {options} AS {}", self.source.text));
    }

    fn draw_shape(&mut self) -> Vec<Read> {
        let (style, is_pasted) = (self.random.usize(..3), self.random.bool());
        let generator = Generator::new(&mut self.random, std::slice::from_ref(&self.source), self.size);
        let query = match style {
            0 => generator.view(),
            1 => generator.shaped_view(),
            _ => generator.view_with("x IN [0, 2, 3]"),
        };
        if query.columns.is_empty() {
            return self.draw_shape();
        }
        let (query, keys) = with_parameters(query.clone(), &mut self.random).unwrap_or((query, vec![Map::default()]));
        let reads = keys.into_iter().map(|parameters| Read { query: query.clone(), parameters });
        reads.map(|read| if is_pasted { read.pasted() } else { read }).collect()
    }

    fn end_transaction(&mut self, how: &str) {
        self.history.1.push(how.into());
        if let Some(transaction) = self.transaction.take().filter(|_| how == "COMMIT") {
            transaction.commit().unwrap();
        }
    }

    fn step(&mut self) {
        let views = self.db.rows("SHOW VIEWS YIELD name, automatic WHERE automatic RETURN name").concat();
        let view = self.random.choice(&views).and_then(|name| name.as_str());
        match (self.random.usize(..24), self.transaction.is_some(), view) {
            (0..=2, false, _) => {
                self.history.1.push("BEGIN".into());
                self.transaction = Some(begin(&self.db));
            }
            (0..=2, true, _) => self.end_transaction("COMMIT"),
            (3..=5, true, _) => self.end_transaction("ROLLBACK"),
            (6 | 7, _, Some(view)) => set_max_memory(&self.db, view, 1 << self.random.usize(10..17)),
            (8, _, Some(view)) => self.execute(format!("DROP VIEW {view}")),
            (9, ..) => self.replace_source(),
            (10, ..) => {
                let statement = schema_change(&mut self.random);
                self.execute(statement);
            }
            _ => {
                let counts = counts(self.session());
                let statement = write(&mut self.random, self.size, counts);
                self.execute(statement);
            }
        }
        self.ahead += Duration::from_secs(5);
        decide_on_automatic_views(&self.db, self.ahead);
    }

    fn check(&mut self, reads: &[Read]) {
        let hits = |db: &mut Database| {
            db.value("SHOW VIEWS YIELD hits, automatic WHERE automatic RETURN sum(hits)").as_int().unwrap()
        };
        let hits_before = hits(&mut self.db);
        for read in reads {
            let is_in_transaction = self.transaction.is_some();
            if !read.compare(self.session(), is_in_transaction) && is_in_transaction {
                self.end_transaction("ROLLBACK");
            }
        }
        self.served = [self.served[0] + reads.len() as i64, self.served[1] + hits(&mut self.db) - hits_before];
        // On so small a graph a fill costs many queries, and a key has to miss as often.
        if self.random.usize(..4) == 0 {
            for read in reads.iter().cycle().take(16 * reads.len()) {
                _ = self.db.run(&read.query.text, read.parameters.clone()).map(Iterator::count);
            }
        }
        add_queued_keys(&self.db);
    }
}

/// Compares on snapshots that fall behind the writer's.
fn read_until(is_over: &AtomicBool, db: &Database, reads: &[Read], mut random: Rng) {
    while !is_over.load(Relaxed) {
        let mut transaction = begin(db);
        (0..random.usize(1..40)).all(|_| reads[random.usize(..reads.len())].compare(&mut transaction, true));
    }
}

fn run(seed: u64) -> [i64; 2] {
    let mut trial = Trial::new(seed);
    let reads: Vec<Read> = (0..SHAPES).flat_map(|_| trial.draw_shape()).collect();
    let (is_over, db, random) = (AtomicBool::new(false), trial.db.clone(), trial.random.fork());
    std::thread::scope(|scope| {
        let _ending = Ending(&is_over);
        if seed.is_multiple_of(4) {
            scope.spawn(|| with_server_stack(|| read_until(&is_over, &db, &reads, random)));
        }
        for _ in 0..STEPS {
            trial.check(&reads);
            trial.step();
        }
    });
    trial.served
}

#[test]
fn automatic_views_change_no_answer() {
    with_server_stack(|| {
        let (mut reads, mut hits) = (0, 0);
        for [own_reads, own_hits] in seeds(0..80).filter(|seed| seed % 4 > 0).map(run) {
            (reads, hits) = (reads + own_reads, hits + own_hits);
        }
        println!("{hits} hits in {reads} reads");
        assert!(reads < 10_000 || 3 * hits > reads, "too few reads were served from automatic views");
    });
}

#[test]
fn automatic_views_change_no_answer_beside_a_reader() {
    with_server_stack(|| seeds(0..80).filter(|seed| seed % 4 == 0).for_each(|seed| _ = run(seed)));
}
