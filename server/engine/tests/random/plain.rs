//! Plain queries that resemble a view must give what they give under `views=off`, whether or not the view answers them.

use std::collections::BTreeMap;

use fastrand::Rng;
use retegraph_engine::internals::add_queued_keys;
use retegraph_engine::{Database, Map, Result, Transaction, Value};
use retegraph_test_support::embedded::{Runs, Table, begin, views_off, with_server_stack};

use super::queries::{Generator, Kind, Query, Variable};
use super::writes::{Size, graph, pick, schema_change, write};
use super::{History, comparable, counts, memory, seeds};

const ROUNDS: usize = 6;

/// How a query differs from its view.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Likeness {
    Equal,
    Renamed,
    Reworded,
    /// It has other literals, or parameters, in some places.
    OtherConstants,
    InSubquery,
    FurtherFilter,
    OtherEnding,
}

impl Likeness {
    fn least_served_percent(self) -> usize {
        match self {
            Self::Equal | Self::Renamed | Self::InSubquery => 90,
            Self::OtherConstants => 80,
            Self::Reworded | Self::FurtherFilter | Self::OtherEnding => 40,
        }
    }
}

/// The text with `w` for the `v` of each variable.
fn renamed(text: &str) -> String {
    let mut parts = text.split('v').peekable();
    let mut renamed = parts.next().unwrap_or_default().to_string();
    for part in parts {
        let is_variable = part.starts_with(|next: char| next.is_ascii_digit());
        renamed.extend([if is_variable { "w" } else { "v" }, part]);
    }
    renamed
}

/// Replaces the one-digit integers that are compared, or count rows.
fn with_numbers(text: &str, mut replacement: impl FnMut(i64) -> String) -> String {
    let mut replaced = String::new();
    for (at, symbol) in text.char_indices() {
        let is_operand = ["= ", "< ", "> ", "x: ", "y: ", "LIMIT ", "SKIP "].iter().any(|it| text[..at].ends_with(it));
        let is_whole = !text[at + symbol.len_utf8()..].starts_with(|next: char| next.is_alphanumeric() || next == '.');
        match symbol.to_digit(10).filter(|_| is_operand && is_whole) {
            Some(digit) => replaced += &replacement(digit.into()),
            None => replaced.push(symbol),
        }
    }
    replaced
}

/// `$p0` is 0, and so on.
fn parameters() -> Map {
    (0..10).flat_map(|number: i64| ["p", "q"].map(|letter| (format!("{letter}{number}"), number))).collect()
}

fn query_of(generator: &Generator, text: String) -> Query {
    Query { text, columns: generator.scope.clone(), ordered: generator.ordered, may_fail: generator.may_fail }
}

/// A view, and queries that resemble it.
fn draw(random: &mut Rng, size: Size) -> (Query, Vec<(Likeness, Query)>) {
    let meaning = random.u64(..);
    let (view, mut queries) =
        if random.bool() { draw_wordings(meaning, random, size) } else { draw_endings(random, size) };
    let with_text = |text| Query { text, ..view.clone() };
    queries.push((Likeness::Equal, view.clone()));
    queries.push((Likeness::Renamed, with_text(renamed(&view.text).replace("RETURN", "\nreturn"))));
    queries.push((Likeness::OtherConstants, with_text(with_numbers(&view.text, |number| format!("$q{number}")))));
    let shifted = with_numbers(&view.text, |number| (number + i64::from(random.usize(..4) == 0)).to_string());
    // The generator knows which rows and orders are settled only for the numbers that it drew.
    queries.extend(
        (!view.text.contains("LIMIT") && !view.may_fail).then(|| (Likeness::OtherConstants, with_text(shifted))),
    );
    for _ in 0..2 {
        let mut generator = Generator::new(random, &[], size);
        let columns = view.columns.iter().map(|column| Variable { name: renamed(&column.name), ..*column });
        (generator.scope, generator.ordered, generator.may_fail) = (columns.collect(), view.ordered, view.may_fail);
        let (filter, ending) = (generator.filter(50), generator.projection("RETURN"));
        let text = format!("CALL {{ {} }} WITH *{filter} {ending}", renamed(&view.text));
        queries.push((Likeness::InSubquery, query_of(&generator, text)));
    }
    (view, queries)
}

fn draw_wordings(meaning: u64, random: &mut Rng, size: Size) -> (Query, Vec<(Likeness, Query)>) {
    let is_shaped = random.bool();
    let [view, reworded] = [(); 2].map(|()| {
        let mut meaning = Rng::with_seed(meaning);
        let mut generator = Generator::new(&mut meaning, &[], size);
        generator.wording = random.fork();
        if is_shaped { generator.shaped_view() } else { generator.view() }
    });
    (view, vec![(Likeness::Reworded, reworded)])
}

/// A RETURN of all variables, which may merge, sort or cut the rows. Any further filter can be written over its columns.
fn whole_ending(generator: &mut Generator) -> Query {
    let names: Vec<&str> = generator.scope.iter().map(|variable| variable.name.as_str()).collect();
    let [open, close] = generator.hiding_from_indexes();
    let keys: Vec<String> = names.iter().map(|name| format!("{open}{name}{close}")).collect();
    let (names, keys) = (names.join(", "), keys.join(", "));
    let is_key = |variable: &Variable| matches!(variable.kind, Kind::Node | Kind::Relationship | Kind::Integer);
    let text = match generator.random.usize(..5) {
        style @ (0 | 1) if generator.scope.iter().all(is_key) => {
            generator.ordered = true;
            format!("RETURN {names} ORDER BY {keys}{}", [" LIMIT 3", ""][style])
        }
        2 if generator.scope.iter().all(is_key) => {
            format!("RETURN {names}, count(*) AS {}", generator.declare(Kind::Integer))
        }
        _ => format!("RETURN {names}"),
    };
    query_of(generator, text)
}

/// All have the same clauses before their RETURN, but for a further filter after the first or the last of those.
fn draw_endings(random: &mut Rng, size: Size) -> (Query, Vec<(Likeness, Query)>) {
    let mut generator = Generator::new(random, &[], size);
    let mut first = generator.body(1);
    if generator.scope.is_empty() {
        first += &format!("WITH 1 AS {} ", generator.declare(Kind::Integer));
    }
    let early_filter = generator.filter(100);
    let second = if generator.chance(60) { generator.body(1) } else { String::new() };
    let late_filters = [(); 2].map(|()| generator.filter(100));
    let (scope, ordered) = (generator.scope.clone(), generator.ordered);
    let mut endings = vec![whole_ending(&mut generator)];
    for _ in 0..3 {
        (generator.scope, generator.ordered) = (scope.clone(), ordered);
        let text = generator.projection("RETURN");
        endings.push(query_of(&generator, text));
    }
    let own = endings.remove(generator.random.usize(..3) / 2);
    let whole = |body: String, ending: &Query| Query { text: format!("{body} {}", ending.text), ..ending.clone() };
    let bodies = late_filters.iter().map(|filter| format!("{first}{second}WITH *{filter}"));
    let bodies = bodies.chain([format!("{first}WITH *{early_filter} {second}")]);
    let filtered = bodies.map(|body| (Likeness::FurtherFilter, whole(body, &own)));
    let others = endings.iter().map(|ending| (Likeness::OtherEnding, whole(format!("{first}{second}"), ending)));
    (whole(format!("{first}{second}"), &own), filtered.chain(others).collect())
}

struct Trial {
    random: Rng,
    db: Database,
    transaction: Option<Transaction>,
    history: History,
}

impl Trial {
    fn session(&mut self) -> &mut dyn Runs {
        match &mut self.transaction {
            Some(transaction) => transaction,
            None => &mut self.db,
        }
    }

    fn execute(&mut self, statement: String) {
        self.session().rows(&statement);
        self.history.1.push(statement);
    }

    fn hits(&mut self) -> Value {
        self.session().value("SHOW VIEWS YIELD hits")
    }

    fn read(&mut self, text: &str) -> Result<Table> {
        self.session().start(text, parameters())?.collect()
    }

    /// Returns whether the view has answered, unless the query fails.
    fn compare(&mut self, query: &Query) -> Option<bool> {
        // A failure would end the transaction.
        if query.may_fail && self.transaction.is_some() {
            return None;
        }
        let before = self.hits();
        let direct = self.read(&views_off(&query.text));
        assert_eq!(self.hits(), before, "the view has answered its own oracle");
        assert!(query.may_fail || direct.is_ok(), "{}\n{direct:?}", query.text);
        let plain = self.read(&query.text);
        let errors = [&plain, &direct].map(|rows| rows.as_ref().err().cloned());
        let (plain, direct) = (comparable(query, plain), comparable(query, direct));
        assert!(plain == direct, "{}\n plain: {plain:?}\ndirect: {direct:?}\n{errors:?}", query.text);
        direct.map(|_| self.hits() != before)
    }

    fn step(&mut self, size: Size) {
        let how = match (self.random.usize(..3), self.transaction.take()) {
            (0, None) => {
                self.transaction = Some(begin(&self.db));
                "BEGIN"
            }
            (0, Some(transaction)) => transaction.commit().map(|_| "COMMIT").unwrap(),
            (1, Some(_)) => "ROLLBACK",
            (_, open) => {
                self.transaction = open;
                "// goes on"
            }
        };
        self.history.1.push(how.into());
        let counts = counts(self.session());
        let statement = write(&mut self.random, size, counts);
        self.execute(statement);
    }
}

#[test]
fn plain_queries_equal_their_own_runs() {
    with_server_stack(|| {
        // For each likeness, outside and inside a transaction that has written: the reads, and those that were served.
        let mut tallies = BTreeMap::<(Likeness, bool), [usize; 2]>::new();
        let seeds = seeds(0..500);
        for seed in seeds.clone() {
            let size = if seed.is_multiple_of(5) { Size::WITH_HUBS } else { Size::SMALL };
            let history = History(seed, Vec::new());
            let mut trial = Trial { random: Rng::with_seed(seed), db: memory(), transaction: None, history };
            for statement in [schema_change(&mut trial.random), graph(&mut trial.random, size)] {
                trial.execute(statement);
            }
            let (view, queries) = draw(&mut trial.random, size);
            let has_parameters = trial.random.bool();
            let text = with_numbers(&view.text, |number| match has_parameters && trial.random.usize(..4) > 0 {
                true => format!("$p{number}"),
                false => number.to_string(),
            });
            trial.execute(format!("CREATE VIEW v AS {text}"));
            if !text.contains('$') && trial.random.bool() {
                let columns: Vec<&str> = view.columns.iter().map(|column| column.name.as_str()).collect();
                let column = pick(&mut trial.random, &columns);
                trial.execute(format!("CREATE INDEX FOR VIEW v ON ({column})"));
            }
            queries.iter().for_each(|query| _ = trial.compare(&query.1));
            add_queued_keys(&trial.db);
            for _ in 0..ROUNDS {
                for (likeness, query) in &queries {
                    let Some(is_served) = trial.compare(query) else { continue };
                    let [reads, served] = tallies.entry((*likeness, trial.transaction.is_some())).or_default();
                    (*reads, *served) = (*reads + 1, *served + usize::from(is_served));
                }
                trial.step(size);
            }
        }
        println!("reads and served reads: {tallies:?}");
        for ((likeness, _), [reads, served]) in tallies {
            let is_enough = 100 * served >= likeness.least_served_percent() * reads;
            assert!(is_enough || seeds.end - seeds.start < 200, "{likeness:?}: only {served} of {reads} were served");
        }
    });
}
