//! One meaning in several wordings: all must give the same rows, one-shot and as views.

use fastrand::Rng;
use retegraph_engine::Database;
use retegraph_test_support::embedded::{Runs, Table, views_off, with_server_stack};

use super::queries::{Generator, Query};
use super::writes::{Size, graph, schema_change, write};
use super::{History, comparable, counts, memory, seeds};

const QUERIES: usize = 4;
const WORDINGS: usize = 4;
const WRITES: usize = 8;

struct Trial {
    random: Rng,
    size: Size,
    db: Database,
    history: History,
}

impl Trial {
    fn new(seed: u64) -> Self {
        let size = if seed.is_multiple_of(4) { Size::WITH_HUBS } else { Size::SMALL };
        let mut trial = Self { random: Rng::with_seed(seed), size, db: memory(), history: History(seed, Vec::new()) };
        for statement in [(); 3].map(|()| schema_change(&mut trial.random)) {
            trial.execute(statement);
        }
        let graph = graph(&mut trial.random, size);
        trial.execute(graph);
        trial
    }

    fn execute(&mut self, statement: String) {
        self.history.1.push(statement.clone());
        self.db.rows(&statement);
    }

    fn write(&mut self) {
        let statement = write(&mut self.random, self.size, counts(&mut self.db));
        self.execute(statement);
    }

    fn wordings(&mut self) -> [Query; WORDINGS] {
        let meaning = self.random.u64(..);
        [(); WORDINGS].map(|()| {
            let mut meaning = Rng::with_seed(meaning);
            let mut generator = Generator::new(&mut meaning, &[], self.size);
            generator.wording = self.random.fork();
            generator.shaped_view()
        })
    }

    /// `None` if the query fails, which it must be allowed to.
    fn rows(&mut self, query: &Query, text: &str) -> Option<Table> {
        let rows = self.db.try_rows(&views_off(text));
        assert!(query.may_fail || rows.is_ok(), "{text}\n{rows:?}");
        comparable(query, rows)
    }
}

/// Two wordings may meet different failures, so they are compared only where both succeed.
#[test]
fn equal_spellings_give_equal_rows() {
    with_server_stack(|| {
        let (mut runs, mut with_rows) = (0, 0);
        for seed in seeds(0..150) {
            let mut trial = Trial::new(seed);
            let queries = [(); QUERIES].map(|()| trial.wordings());
            for (number, query) in queries.iter().flatten().enumerate() {
                trial.execute(format!("CREATE VIEW v{number} AS {}", query.text));
            }
            for _ in 0..WRITES {
                for (group, wordings) in queries.iter().enumerate() {
                    let mut first: Option<(Table, &str)> = None;
                    for (query, number) in wordings.iter().zip(group * WORDINGS..) {
                        let (text, rows) = (&query.text, trial.rows(query, &query.text));
                        let view = trial.rows(query, &format!("CALL view.v{number}()"));
                        assert!(view == rows, "v{number}: {text}\n view: {view:?}\nquery: {rows:?}");
                        let Some(rows) = rows else { continue };
                        let (expected, other) = first.get_or_insert_with(|| (rows.clone(), text));
                        assert!(rows == *expected, "{text}\n{rows:?}\n{other}\n{expected:?}");
                        with_rows += usize::from(!rows.is_empty() && text != other);
                    }
                }
                trial.write();
            }
            runs += 1;
        }
        println!("{runs} histories: {with_rows} comparisons of two wordings with rows");
        assert!(runs < 50 || with_rows > runs * QUERIES * WRITES, "the wordings say too little");
    });
}

/// Any rows will do, as long as they are rows of the whole result, and a view's choice depends on the graph alone.
#[test]
fn a_limit_without_an_order_gives_some_of_the_rows() {
    with_server_stack(|| {
        let (mut runs, mut cut) = (0, 0);
        for seed in seeds(0..150) {
            let mut trial = Trial::new(seed);
            let mut generator = Generator::new(&mut trial.random, &[], trial.size);
            generator.allows_failure = false;
            let whole = if generator.chance(50) { generator.shaped_view() } else { generator.view_with("x >= 0") };
            if whole.ordered {
                continue;
            }
            let (skip, limit) = (trial.random.usize(..3) / 2, trial.random.usize(1..5));
            let limited = format!("{}{} LIMIT {limit}", whole.text, if skip > 0 { " SKIP 1" } else { "" });
            trial.execute(format!("CREATE VIEW v AS {limited}"));
            for _ in 0..2 * WRITES {
                trial.write();
                let all = trial.rows(&whole, &whole.text).unwrap();
                for text in [&limited, "CALL view.v()"] {
                    let some = trial.rows(&whole, text).unwrap();
                    let mut rest = all.iter();
                    let is_part = some.iter().all(|row| rest.any(|other| other == row));
                    let expected = all.len().saturating_sub(skip).min(limit);
                    assert!(is_part && some.len() == expected, "{text}\n{some:?}\nof {all:?}");
                }
                cut += usize::from(all.len() > limit);
            }
            // In a database with both, the two views would share their operators.
            let maintained = trial.db.rows("CALL view.v()");
            trial.execute("DROP VIEW v".into());
            trial.execute(format!("CREATE VIEW v AS {limited}"));
            assert_eq!(maintained, trial.db.rows("CALL view.v()"), "{limited}");
            runs += 1;
        }
        assert!(runs < 50 || cut > runs, "the limits cut too seldom");
    });
}
