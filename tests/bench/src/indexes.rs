//! A write beside thousands of indexes and constraints on other labels.

use anyhow::{Result, ensure};
use retegraph::{Database, Map, Value};
use retegraph_test_support::embedded::{Runs, begin, memory};

use crate::Options;
use crate::report::{Table, Timings, at_most, duration, time};

const UNRELATED: usize = 2_000;
const PEOPLE: i64 = 10_000;
/// Each takes a quarter of the unrelated definitions.
const DEFINITIONS: [&str; 4] = [
    "CREATE INDEX FOR (n:@) ON (n.score)",
    "CREATE INDEX FOR (n:@) ON (n.id, n.score)",
    "CREATE CONSTRAINT FOR (n:@) REQUIRE n.id IS NODE KEY",
    "CREATE INDEX FOR ()-[r:@]-() ON (r.since)",
];
const WRITES: [(&str, &str); 4] = [
    ("set an indexed property", "MATCH (p:Person {id: $id}) SET p.score = $step"),
    ("merge a new node", "MERGE (p:Person {id: -1 - $step}) SET p.score = 0"),
    ("create a relationship", "MATCH (p:Person {id: $id}) CREATE (p)-[:KNOWS {since: $step}]->(p)"),
    ("create a node with no index", "CREATE (:Event {id: $step})"),
];

/// Returns it with the time that each unrelated definition took.
fn people(unrelated: usize) -> Result<(Database, Timings)> {
    let mut database = memory();
    database.try_rows("CREATE CONSTRAINT FOR (p:Person) REQUIRE p.id IS UNIQUE")?;
    database.try_rows("CREATE INDEX FOR (p:Person) ON (p.score)")?;
    database.try_rows(&format!("UNWIND range(0, {PEOPLE} - 1) AS id CREATE (:Person {{id: id, score: 0}})"))?;
    let mut timings = Timings::default();
    for (number, definition) in DEFINITIONS.iter().cycle().take(unrelated).enumerate() {
        let command = definition.replace('@', &format!("Other{number}"));
        timings.0.push(time(|| Ok(database.try_rows(&command)?))?);
    }
    Ok((database, timings))
}

fn write(database: &Database, statement: &str, step: i64) -> Result<()> {
    let parameters = Map::from_iter([("id", step * 7919 % PEOPLE), ("step", step)]);
    // Every other write has a transaction of its own, which also records what it reads and claims it.
    if step % 2 == 0 {
        database.run(statement, parameters)?.finish()?;
    } else {
        let mut transaction = begin(database);
        transaction.run(statement, parameters)?.finish()?;
        transaction.commit()?;
    }
    Ok(())
}

pub fn measure(options: &Options) -> Result<()> {
    let writes: i64 = options.size(20_000, 2_000);
    let (mut alone, _) = people(0)?;
    let (mut crowded, creation) = people(UNRELATED)?;
    let [first, last] = [0, UNRELATED - 100].map(|from| Timings(creation.0[from..from + 100].to_vec()).median());
    let caption = format!(
        "{writes} writes of each kind, alone and beside {UNRELATED} indexes and constraints on other labels. Creating \
         those took {}: {} for each of the first hundred, and {} for each of the last.",
        duration(creation.0.iter().sum()),
        duration(first),
        duration(last),
    );
    let mut table = Table::new(&caption, "write | alone | beside them | ratio | target | result");
    for (name, statement) in WRITES.into_iter().filter(|(name, _)| options.wants(name)) {
        let mut timings = <[Timings; 2]>::default();
        for step in 0..writes {
            for (database, timings) in [&alone, &crowded].into_iter().zip(&mut timings) {
                timings.0.push(time(|| write(database, statement, step))?);
            }
        }
        let [few, many] = &timings;
        table.row(format!("{name} | {few} | {many} | {}", at_most(many.median() / few.median(), 1.5)));
    }
    let totals = "MATCH (p:Person) WHERE p.score >= 0 WITH [count(*), sum(p.score)] AS sums \
                  RETURN sums + COUNT { ()-[:KNOWS]->() } + COUNT { (:Event) }";
    let [expected, found]: [Value; 2] = [&mut alone, &mut crowded].map(|database| database.value(totals));
    ensure!(found == expected, "beside the indexes the totals are {found}, and not {expected}");
    Ok(())
}
