//! Views that read the clock equal their queries while the test moves it, before each tick and after it. So do their feeds,
//! and what their triggers have counted.

use std::collections::BTreeMap;

use fastrand::Rng;
use retegraph_engine::internals::{add_queued_keys, tick, wait_for_views};
use retegraph_engine::{Database, Transaction, Value};
use retegraph_test_support::clock::{DAY, HOUR, MINUTE, START, SetClock};
use retegraph_test_support::embedded::{Runs, Table, begin, sorted, views_off, with_server_stack};

use crate::writes::{Size, graph, pick, write};
use crate::{History, open, seeds};

const STEPS: usize = 24;

/// `@` is a stored time, and `NOW` the present.
const CONDITIONS: &[&str] = &[
    "@ > NOW - duration('PT10M')",
    "NOW - duration({days: 1}) >= @",
    "@ + duration('P1D') < NOW",
    "@ - duration('P1M') <= NOW - duration('P1M')",
    "@ < datetime({timezone: 'Europe/Oslo'}) - duration('P1D')",
    "timestamp() - @.epochMillis < 86400000",
    "NOW.epochSeconds - @.epochSeconds > 3600",
    "date(@) = date()",
    "date(@) < date(NOW) - duration('P1D')",
    "duration.between(@, NOW).days = 1",
    "duration.inDays(NOW, @).days >= 1",
    "abs(duration.inSeconds(@, NOW).hours) < 13",
    "@ <= NOW < @ + duration('P2D')",
    "coalesce(@, NOW) >= NOW - duration('PT1H')",
    "@ >= datetime.truncate('day', NOW)",
    "NOW.hour < @.hour + 6",
    "CASE WHEN @ < NOW THEN NOW ELSE @ END > @ + duration('PT12H')",
];

/// `?n` is a condition on `n`, and `@n` its time.
const VIEWS: &[&str] = &[
    "MATCH (n:A) WHERE ?n RETURN id(n) AS a, n.x AS b",
    "MATCH (n)-[r:R]->(m) WHERE ?r AND ?m RETURN id(n) AS a, count(*) AS b",
    "MATCH (n)-[r]->() WHERE ?r WITH n, count(r) AS c WHERE c >= 2 AND ?n RETURN id(n) AS a, c AS b",
    "MATCH (n:A) OPTIONAL MATCH (n)-[r]->(m) WHERE ?r RETURN id(n) AS a, count(m) AS b",
    "MATCH (n) WHERE NOT EXISTS { (n)-[r]->() WHERE ?r } RETURN id(n) AS a, 0 AS b",
    "MATCH (n) WHERE n.b = true OR COUNT { (n)--(m) WHERE ?m } > 1 RETURN id(n) AS a, 0 AS b",
    "MATCH (n) CALL (*) { MATCH (n)-[r]-() WHERE ?r RETURN max(r.x) AS b } RETURN id(n) AS a, b",
    "MATCH (n:A) RETURN id(n) AS a, size([(n)-[r]->(m) WHERE ?m | r]) AS b",
    "MATCH (n:A)-[rs*1..3]->(m) WHERE all(r IN rs WHERE ?r) RETURN id(n) AS a, id(m) AS b",
    "MATCH (n:A) (()-[r]->() WHERE ?r)+ (m:B) RETURN DISTINCT id(n) AS a, id(m) AS b",
    "MATCH (n:A), (m:B) WHERE n <> m MATCH p = ANY SHORTEST (n) (()-[r]-() WHERE ?r)+ (m) RETURN id(n) AS a, length(p) AS b",
    "MATCH (n:A), (m:B) WHERE n.x = m.x AND ?n RETURN id(n) AS a, id(m) AS b",
    "MATCH (n) RETURN CASE WHEN ?n THEN 1 ELSE 0 END AS a, sum(CASE WHEN ?n THEN n.x END) AS b",
    "MATCH (n) WHERE ?n RETURN id(n) AS a, n.x AS b ORDER BY b DESC, a LIMIT 2",
    "MATCH (n:A) WHERE ?n RETURN id(n) AS a, 1 AS b UNION MATCH (n:B) WHERE date(@n) < date() RETURN id(n) AS a, 1 AS b",
    "MATCH (n) WITH n, duration.inSeconds(@n, NOW) AS age WHERE age.hours > 5 RETURN id(n) AS a, age.hours AS b",
    "MATCH (n) WITH duration.inDays(@n, NOW).days AS a, n RETURN a, count(n) AS b",
    "MATCH (n) WHERE ?n RETURN id(n) AS a, 6 / (date().day - 29 - n.x) AS b",
    "MATCH (n) WHERE ?n RETURN id(n) AS a, duration.between(@n, NOW) AS b",
    "MATCH (n:B) RETURN id(n) AS a, timestamp() - @n.epochMillis + id(n) AS b",
    "MATCH (n) RETURN id(n) AS a, timestamp() - @n.epochMillis AS b ORDER BY b, a LIMIT 3",
    "MATCH (n) RETURN id(n) AS a, 0 AS b ORDER BY a LIMIT date().day % 3",
    "MATCH (n) WHERE toString(NOW) > toString(@n) RETURN id(n) AS a, 0 AS b",
];

const OVER_VIEWS: &[&str] = &[
    "FROM # RETURN a, b",
    "FROM # MATCH (n) WHERE id(n) = a AND ?n RETURN a, count(b) AS b",
    "MATCH (n) WHERE NOT EXISTS { FROM # WHERE a = id(n) } RETURN id(n) AS a, 0 AS b",
];

fn time_of(element: &str) -> String {
    format!(
        "(datetime('2024-03-29T00:00Z') + duration({{hours: 20 * coalesce({element}.x, 0)}}) * sign({element}.x + 1))"
    )
}

fn condition(random: &mut Rng, element: &str) -> String {
    let mut one = || format!("({})", pick(random, CONDITIONS).replace('@', &time_of(element)));
    let [a, b] = [one(), one()];
    match random.usize(..6) {
        0 => format!("({a} OR {b})"),
        1 => format!("NOT {a}"),
        2 => format!("({a} OR {element}.b = true)"),
        _ => a,
    }
}

fn query(random: &mut Rng, template: &str) -> String {
    let mut text = template.replace("MATCH (n) ", "MATCH (n:!Fired) ");
    for element in ["n", "m", "r"] {
        while text.contains(&format!("?{element}")) {
            text = text.replacen(&format!("?{element}"), &condition(random, element), 1);
        }
        text = text.replace(&format!("@{element}"), &time_of(element));
    }
    if text.contains("UNION") || random.bool() {
        return text.replace("NOW", pick(random, &["datetime()", "datetime.statement()", "datetime.realtime()"]));
    }
    format!("WITH datetime() AS now {}", text.replace("WITH ", "WITH now, ").replace("NOW", "now"))
}

type Bag = BTreeMap<Vec<Value>, i64>;

struct View {
    /// Its name, and a key if it has parameters.
    read: String,
    feed_arguments: [String; 2],
    query: String,
    /// The rows that its feed has given, and the cursor.
    feed: Option<(Bag, Value)>,
    has_triggers: bool,
}

struct Run {
    random: Rng,
    clock: SetClock,
    folder: tempfile::TempDir,
    database: Database,
    transaction: Option<Transaction>,
    views: Vec<View>,
    history: History,
}

fn may_fail(query: &str) -> bool {
    query.contains("6 /") || query.contains("FROM")
}

fn bag(rows: Table) -> Bag {
    let mut bag = Bag::new();
    rows.into_iter().for_each(|row| *bag.entry(row).or_default() += 1);
    bag
}

impl Run {
    fn run(&mut self, statement: &str) -> bool {
        self.history.1.push(statement.into());
        let outcome = match &mut self.transaction {
            Some(transaction) => transaction.try_rows(statement),
            None => self.database.try_rows(statement),
        };
        if outcome.is_err() {
            self.transaction = None;
        }
        outcome.is_ok()
    }

    fn add_view(&mut self) {
        let name = format!("v{}", self.views.len());
        let mut template = pick(&mut self.random, VIEWS).to_string();
        if self.random.usize(..10) == 0 {
            let edges = query(&mut self.random, "MATCH (n)-[r]->(m) WHERE ?r RETURN id(n) AS source, id(m) AS target");
            assert!(self.run(&format!("CREATE VIEW {name}edges AS {edges}")));
            let call =
                format!("CALL graph.components('{name}edges') YIELD node, component RETURN node AS a, component AS b");
            match self.database.try_rows(&call) {
                Ok(_) => template = call,
                Err(refusal) => assert!(refusal.message().contains("is recomputed when it is read"), "{refusal}"),
            }
        }
        if !self.views.is_empty() && self.random.usize(..4) == 0 {
            let source = &self.views[self.random.usize(..self.views.len())].read;
            template = pick(&mut self.random, OVER_VIEWS).replace('#', source);
        }
        let query = query(&mut self.random, &template);
        let has_key = query.contains("20 *") && self.random.usize(..5) == 0;
        let (definition, key) =
            if has_key { (query.replace("20 *", "$k *"), "{k: 20}") } else { (query.clone(), "null") };
        let options = pick(&mut self.random, &["", "", "", "OPTIONS {refresh: 'deferred'}"]);
        assert!(self.run(&format!("CREATE VIEW {name} {options} AS {definition}")));
        // A trigger on a view that fails would fail the commits.
        let has_triggers = !may_fail(&query) && self.random.bool() && {
            let count = |event, by| {
                format!("CREATE TRIGGER {name}{event} ON VIEW {name} WHEN {event} DO CREATE (:Fired {{{name}: {by}}})")
            };
            self.run(&count("ADDED", 1)) && self.run(&count("REMOVED", -1))
        };
        let read = if has_key { format!("{name}({key})") } else { name.clone() };
        self.views.push(View {
            read,
            feed_arguments: [format!("'{name}'"), key.into()],
            query,
            feed: None,
            has_triggers,
        });
    }

    fn compare_views(&mut self) -> usize {
        let mut with_rows = 0;
        for View { read, query, .. } in &self.views {
            let session: &mut dyn Runs = match &mut self.transaction {
                Some(_) if may_fail(query) => continue,
                Some(transaction) => transaction,
                None => &mut self.database,
            };
            let [view, direct] =
                [format!("FROM {read} RETURN a, b"), views_off(query)].map(|text| session.try_rows(&text).map(sorted));
            // A view also raises the errors of the rows that its query leaves out.
            assert!(view == direct || (view.is_err() && direct.is_err()), "{read}: {query}\n{view:?}\n{direct:?}");
            with_rows += usize::from(view.is_ok_and(|rows| !rows.is_empty()));
        }
        with_rows
    }

    /// The commit that is made here has the present time.
    fn compare_feeds(&mut self) {
        tick(&self.database).unwrap();
        self.database.rows("CREATE (t:Fired) DELETE t");
        for View { read, feed_arguments: [name, key], query, feed, .. } in &mut self.views {
            let (mut rows, since) = feed.clone().unwrap_or_default();
            let call = format!("CALL views.changes({name}, {since}, 0, {key}) YIELD version, diff, row");
            let expected = self.database.try_rows(&views_off(query));
            let changes = self.database.try_rows(&format!("{call} RETURN version, diff, row.a, row.b"));
            let (Ok(expected), Ok(changes)) = (&expected, &changes) else {
                let has_no_feed = changes.as_ref().is_err_and(|error| error.message().contains("has no change feed"));
                assert!(has_no_feed || may_fail(query), "the feed of {read} since {since}: {changes:?}");
                *feed = None;
                continue;
            };
            for change in changes {
                *rows.entry(change[2..].to_vec()).or_default() += change[1].as_int().unwrap();
            }
            rows.retain(|_, count| *count != 0);
            assert_eq!(rows, bag(expected.clone()), "the feed of {read} since {since}: {query}");
            *feed = Some((rows, changes.last().unwrap()[0].clone()));
        }
    }

    /// Each tally with the rows of its view taken off. It stays as it is.
    fn tallies(&mut self) -> Vec<Value> {
        tick(&self.database).unwrap();
        let counted = self.views.iter().filter(|view| view.has_triggers);
        counted
            .map(|View { read, .. }| {
                self.database
                    .value(&format!("MATCH (t:Fired) WITH sum(t.{read}) AS n RETURN n - COUNT {{ FROM {read} }}"))
            })
            .collect()
    }

    fn move_clock(&mut self) {
        let (now, round) = (self.clock.now(), pick(&mut self.random, &[HOUR, 4 * HOUR, 20 * HOUR, DAY]));
        let next_round = START + ((now - START).div_euclid(round) + 1) * round;
        let time = match self.random.usize(..8) {
            0 => now - self.random.i64(..).rem_euclid(HOUR),
            1 => now + pick(&mut self.random, &[1, 1_000_000, 10 * MINUTE]),
            2 => now + self.random.i64(0..DAY),
            _ => next_round + pick(&mut self.random, &[-1, 0, 0, 1, 10 * MINUTE]),
        };
        self.history.1.push(format!("the clock shows {time}"));
        self.clock.set(time);
    }

    fn restart(&mut self) {
        self.history.1.push("RESTART".into());
        self.transaction = None;
        self.database.close().unwrap();
        self.clock.advance(self.random.i64(0..8 * HOUR));
        self.database = open(Some(&self.folder), self.clock.options());
    }

    fn step(&mut self) {
        match (self.random.usize(..16), self.transaction.is_some()) {
            (0..=5, _) => self.move_clock(),
            (6, _) => self.restart(),
            (7, false) => {
                self.history.1.push("BEGIN".into());
                self.transaction = Some(begin(&self.database));
            }
            (7..=9, true) => {
                let (transaction, commits) = (self.transaction.take().unwrap(), self.random.bool());
                self.history.1.push(if commits { "COMMIT" } else { "ROLLBACK" }.into());
                if commits {
                    transaction.commit().unwrap();
                }
            }
            (8, false) => add_queued_keys(&self.database),
            (9, false) => tick(&self.database).unwrap(),
            _ => {
                let session: &mut dyn Runs = self.transaction.as_mut().map_or(&mut self.database, |it| it);
                let counts = ["MATCH (n:!Fired) RETURN count(n)", "MATCH ()-[r]->() RETURN count(r)"];
                let counts = counts.map(|query| session.value(query).as_int().unwrap() as usize);
                let statement = write(&mut self.random, Size::SMALL, counts);
                let statement = ["n", "a", "b"].iter().fold(statement, |text, node| {
                    text.replace(&format!("MATCH ({node}) "), &format!("MATCH ({node}:!Fired) "))
                });
                self.run(&statement);
            }
        }
    }
}

#[test]
fn views_that_read_the_clock_equal_their_queries() {
    with_server_stack(|| {
        let (clock, mut with_rows, mut followed, mut counted) = (SetClock::take(), 0, 0, 0);
        for seed in seeds(0..40) {
            clock.set(START - 2 * HOUR);
            let folder = tempfile::tempdir().unwrap();
            let database = open(Some(&folder), clock.options());
            let (random, history) = (Rng::with_seed(seed), History(seed, Vec::new()));
            let mut run = Run { random, clock, folder, database, transaction: None, views: Vec::new(), history };
            let graph = graph(&mut run.random, Size::SMALL);
            run.run(&graph);
            (0..6).for_each(|_| run.add_view());
            let tallies = run.tallies();
            for _ in 0..STEPS {
                run.step();
                with_rows += run.compare_views();
                if run.transaction.is_none() && run.random.usize(..3) == 0 {
                    wait_for_views(&run.database).unwrap();
                    assert_eq!(run.tallies(), tallies);
                    run.compare_feeds();
                }
            }
            followed += run.views.iter().filter(|view| view.feed.is_some()).count();
            counted += tallies.len();
        }
        assert!(with_rows > 1000 && followed > 50 && counted > 20, "{with_rows} {followed} {counted}");
    });
}
