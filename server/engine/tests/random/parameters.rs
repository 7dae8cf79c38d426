//! Views with parameters. Some numbers of a generated query become parameters, and a few keys are read after each step of a
//! history with rollbacks, evictions, feeds and a reader on another thread.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use fastrand::Rng;
use retegraph_engine::internals::{add_queued_keys, set_max_memory};
use retegraph_engine::{Database, Map, Result, Text, Transaction, Value};
use retegraph_test_support::embedded::{Runs, Table, begin, views_off, with_server_stack};

use super::queries::{Generator, Query};
use super::writes::{Size, graph, pick, schema_change, write};
use super::{History, comparable, counts, seeds};

const PLAIN_VIEWS: usize = 2;
const KEYED_VIEWS: usize = 5;
const KEYS: usize = 4;
const STEPS: usize = 20;

struct Keyed {
    name: String,
    query: Query,
    keys: Vec<Map>,
}

/// The stretches of the text that are small numbers, where an expression may stand.
fn numbers(text: &str) -> Vec<std::ops::Range<usize>> {
    let bytes = text.as_bytes();
    let is_number = |at: &usize| {
        let (before, after) = (&text[..*at], &text[*at + 1..]);
        let is_alone = before.ends_with([' ', '(', '[']) && after.chars().next().is_none_or(|it| " )]},".contains(it));
        let is_in_quantifier =
            before.trim_end_matches(|it: char| it.is_ascii_digit() || ", ".contains(it)).ends_with('{');
        let counts_paths = before.ends_with("SHORTEST ") || before.ends_with("ANY ");
        is_alone && !is_in_quantifier && !counts_paths && !before.ends_with("range(")
    };
    (0..bytes.len()).filter(|at| bytes[*at].is_ascii_digit()).filter(is_number).map(|at| at..at + 1).collect()
}

/// The query with parameters for some of its numbers, and keys that give them the same values or others nearby.
pub fn with_parameters(mut query: Query, random: &mut Rng) -> Option<(Query, Vec<Map>)> {
    let mut places = numbers(&query.text);
    random.shuffle(&mut places);
    places.truncate(random.usize(1..4));
    places.sort_by_key(|place| std::cmp::Reverse(place.start));
    let mut values = Vec::new();
    for (position, place) in places.into_iter().enumerate() {
        let value: i64 = query.text[place.clone()].parse().unwrap();
        // Another divisor, or another index, could fail where the generator has promised that nothing does.
        let is_fixed = ["/ ", "% ", "["].iter().any(|start| query.text[..place.start].ends_with(start));
        values.push((format!("p{position}"), value, is_fixed));
        let spelling = pick(random, &["$P", "$P", "$P", "($P + 0)", "coalesce($P, 0)"]);
        query.text.replace_range(place, &spelling.replace('P', &format!("p{position}")));
    }
    let mut key = |is_first: bool| -> Map {
        let entry = |(name, value, is_fixed): &(String, i64, bool)| {
            (Text::from(name.as_str()), Value::Int(if is_first || *is_fixed { *value } else { random.i64(0..4) }))
        };
        values.iter().map(entry).collect()
    };
    let keys = (0..KEYS).map(|at| key(at == 0)).collect();
    (!values.is_empty()).then_some((query, keys))
}

fn key_of(key: &Map) -> Map {
    Map::from_iter([("key", Value::Map(key.clone()))])
}

fn named(session: &mut dyn Runs, view: &str, key: &Map) -> Result<Table> {
    session.start(&format!("CALL view.{view}($key)"), key_of(key))?.collect()
}

fn direct(session: &mut dyn Runs, view: &Keyed, key: &Map) -> Result<Table> {
    session.start(&views_off(&view.query.text), key.clone())?.collect()
}

/// Returns whether both gave rows or none, and so have left a transaction open.
fn compare(session: &mut dyn Runs, view: &Keyed, key: &Map, is_in_transaction: bool) -> bool {
    let read = named(session, &view.name, key);
    if read.is_err() && is_in_transaction {
        assert!(view.query.may_fail, "{}: {} with {key:?}\n{read:?}", view.name, view.query.text);
        return false;
    }
    let direct = direct(session, view, key);
    let errors = [&read, &direct].map(|rows| rows.as_ref().err().cloned());
    let (read, direct) = (comparable(&view.query, read), comparable(&view.query, direct));
    assert!(
        read == direct,
        "{}: {} with {key:?}\n view: {read:?}\nquery: {direct:?}\n{errors:?}",
        view.name,
        view.query.text
    );
    read.is_some()
}

/// A copy of one key's rows, made from its feed alone.
#[derive(Default)]
struct Replica {
    since: Value,
    rows: BTreeMap<Value, i64>,
}

impl Replica {
    fn poll(&mut self, db: &Database, view: &Keyed) -> Result<()> {
        let parameters = Map::from_iter([("since", self.since.clone()), ("key", Value::Map(view.keys[0].clone()))]);
        for row in db.run(&format!("CALL views.changes('{}', $since, 0, $key)", view.name), parameters)? {
            let [version, diff, row] = <[Value; 3]>::try_from(row?).unwrap();
            match row.is_null() {
                true => self.since = version,
                false => *self.rows.entry(row).or_default() += diff.as_int().unwrap(),
            }
        }
        self.rows.retain(|_, count| *count != 0);
        Ok(())
    }
}

struct Trial {
    random: Rng,
    size: Size,
    db: Database,
    folder: Option<tempfile::TempDir>,
    history: History,
    transaction: Option<Transaction>,
    replica: Replica,
}

impl Trial {
    fn execute(&mut self, statement: String) {
        self.history.1.push(statement.clone());
        self.session().rows(&statement);
    }

    fn session(&mut self) -> &mut dyn Runs {
        match &mut self.transaction {
            Some(transaction) => transaction,
            None => &mut self.db,
        }
    }

    fn create_views(&mut self) -> Vec<Keyed> {
        let (mut plain, mut views) = (Vec::new(), Vec::new());
        for number in 0..PLAIN_VIEWS {
            let query = Generator::new(&mut self.random, &plain, self.size).view();
            let options = pick(&mut self.random, &["", "", "OPTIONS {refresh: 'deferred'}"]);
            self.execute(format!("CREATE VIEW v{number} {options} AS {}", query.text));
            plain.push(query);
        }
        while views.len() < KEYED_VIEWS {
            let style = self.random.usize(..4);
            let test = pick(&mut self.random, &["x = 1", "x = 2", "y < 2", "x IN [0, 2, 3]"]);
            let generator = Generator::new(&mut self.random, &plain, self.size);
            let query = match style {
                0 => generator.view(),
                1 => generator.shaped_view(),
                _ => generator.view_with(test),
            };
            let Some((query, keys)) = with_parameters(query, &mut self.random) else { continue };
            let name = format!("k{}", views.len());
            self.execute(format!("CREATE VIEW {name} AS {}", query.text));
            views.push(Keyed { name, query, keys });
        }
        // A view without parameters that reads one with them.
        let key = Value::Map(views[1].keys[0].clone());
        self.execute(format!("CREATE VIEW reader AS FROM k1({key}) RETURN *"));
        views
    }

    fn step(&mut self, views: &[Keyed]) {
        match (self.random.usize(..16), self.transaction.is_some()) {
            (0 | 1, false) => {
                self.history.1.push("BEGIN".into());
                self.transaction = Some(begin(&self.db));
            }
            (0 | 1, true) => {
                self.history.1.push("COMMIT".into());
                self.transaction.take().unwrap().commit().unwrap();
            }
            (2 | 3, true) => self.roll_back(),
            (4, _) => {
                let (name, bytes) = (&views[self.random.usize(..KEYED_VIEWS)].name, 1 << self.random.usize(10..17));
                self.history.1.push(format!("// {name} gets {bytes} bytes for a moment"));
                set_max_memory(&self.db, name, bytes);
                set_max_memory(&self.db, name, pick(&mut self.random, &[bytes, 1 << 30, 1 << 30]));
            }
            (5, _) => {
                let statement = schema_change(&mut self.random);
                self.execute(statement);
            }
            // The replica then has a commit to catch up with that no feed has recorded.
            (6, false) if self.folder.is_some() => {
                self.history.1.push("RESTART".into());
                self.db.close().unwrap();
                self.db = super::open(self.folder.as_ref(), Default::default());
                let statement = write(&mut self.random, self.size, counts(&mut self.db));
                self.execute(statement);
            }
            _ => {
                for _ in 0..pick(&mut self.random, &[1, 1, 3]) {
                    let counts = counts(self.session());
                    let statement = write(&mut self.random, self.size, counts);
                    self.execute(statement);
                }
            }
        }
    }

    fn roll_back(&mut self) {
        self.history.1.push("ROLLBACK".into());
        self.transaction = None;
    }

    fn check(&mut self, views: &[Keyed]) {
        for (view, key) in views.iter().flat_map(|view| view.keys.iter().map(move |key| (view, key))) {
            let is_in_transaction = self.transaction.is_some();
            if self.random.usize(..4) > 0 && !compare(self.session(), view, key, is_in_transaction) && is_in_transaction
            {
                self.roll_back();
            }
        }
        add_queued_keys(&self.db);
        if self.transaction.is_none() {
            self.check_feed(&views[0]);
            self.check_reader(&views[1]);
        }
    }

    fn check_feed(&mut self, view: &Keyed) {
        let mut fresh = Replica::default();
        if let Err(error) = fresh.poll(&self.db, view).and_then(|()| self.replica.poll(&self.db, view)) {
            let is_lost = error.code() == retegraph_engine::Code::CursorTooOld;
            assert!(view.query.may_fail && !is_lost, "the feed of {} fails: {error}", view.query.text);
            self.replica = Replica::default();
            return;
        }
        assert_eq!(self.replica.rows, fresh.rows, "the feed of {}", view.query.text);
        let count = direct(&mut self.db, view, &view.keys[0]).unwrap().len();
        assert_eq!(fresh.rows.values().sum::<i64>(), count as i64, "the feed of {}", view.query.text);
    }

    fn check_reader(&mut self, view: &Keyed) {
        let columns: Vec<&str> = view.query.columns.iter().map(|column| column.name.as_str()).collect();
        let read = self.db.try_rows(&format!("FROM reader RETURN {}", columns.join(", ")));
        let (read, direct) =
            (read.map_err(|error| assert!(view.query.may_fail, "{error}")), direct(&mut self.db, view, &view.keys[0]));
        if let Ok(read) = read {
            assert_eq!(comparable(&view.query, Ok(read)), comparable(&view.query, direct), "{}", view.query.text);
        }
    }
}

/// Compares on snapshots that fall behind the writer's.
fn read_until(is_over: &AtomicBool, db: &Database, views: &[Keyed], mut random: Rng) {
    while !is_over.load(Relaxed) {
        let mut transaction = begin(db);
        for _ in 0..random.usize(1..40) {
            let view = &views[random.usize(..views.len())];
            if !compare(&mut transaction, view, &view.keys[random.usize(..KEYS)], true) {
                break;
            }
        }
    }
}

/// Ends the reader even if the history fails.
pub struct Ending<'a>(pub &'a AtomicBool);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Returns the hits and the misses.
fn run(seed: u64) -> [i64; 2] {
    let size = if seed.is_multiple_of(5) { Size::WITH_HUBS } else { Size::SMALL };
    let (random, history) = (Rng::with_seed(seed), History(seed, Vec::new()));
    let folder = (seed % 4 == 1).then(|| tempfile::tempdir().unwrap());
    let db = super::open(folder.as_ref(), Default::default());
    let mut trial = Trial { random, size, db, folder, history, transaction: None, replica: Replica::default() };
    let statement = graph(&mut trial.random, size);
    trial.execute(statement);
    let views = trial.create_views();
    let (is_over, db, random) = (AtomicBool::new(false), trial.db.clone(), trial.random.fork());
    std::thread::scope(|scope| {
        let _ending = Ending(&is_over);
        if seed.is_multiple_of(4) {
            scope.spawn(|| with_server_stack(|| read_until(&is_over, &db, &views, random)));
        }
        for _ in 0..STEPS {
            trial.check(&views);
            trial.step(&views);
        }
    });
    let sums =
        trial.db.rows("SHOW VIEWS YIELD name, hits, misses WHERE name STARTS WITH 'k' RETURN sum(hits), sum(misses)");
    [0, 1].map(|column| sums[0][column].as_int().unwrap())
}

#[test]
fn keys_equal_their_queries() {
    with_server_stack(|| {
        let (mut hits, mut misses) = (0, 0);
        for [own_hits, own_misses] in seeds(0..100).filter(|seed| seed % 4 > 0).map(run) {
            (hits, misses) = (hits + own_hits, misses + own_misses);
        }
        println!("{hits} hits, {misses} misses");
        assert!(hits > 3 * misses, "too few reads were served from kept rows");
    });
}

#[test]
fn keys_equal_their_queries_beside_a_reader() {
    with_server_stack(|| seeds(0..100).filter(|seed| seed % 4 == 0).for_each(|seed| _ = run(seed)));
}
