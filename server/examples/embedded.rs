//! Embeds the database in a program: a view of the services that a vulnerable package endangers.
//!
//! Run it with `cargo run --example embedded`.

use retegraph::{Database, Map, Options, Result, Rows, TransactionOptions};

const EXPOSED: &str = "FROM exposed RETURN service, package ORDER BY service";

fn main() -> Result<()> {
    // `Database::open(folder, options)` would keep the graph and its views on disk.
    let database = Database::in_memory(Options::default());
    database.run(
        "CREATE VIEW exposed AS
         MATCH (s:Service)-[:USES*]->(p:Package {vulnerable: true})
         RETURN DISTINCT s.name AS service, p.name AS package",
        Map::default(),
    )?;
    database.run(
        "CREATE (:Service {name: 'shop'})-[:USES]->(:Package {name: 'web'})-[:USES]->(log:Package {name: 'log'}),
                (:Service {name: 'mail'})-[:USES]->(log)",
        Map::default(),
    )?;

    database.run("MATCH (p:Package {name: $name}) SET p.vulnerable = true", Map::from_iter([("name", "log")]))?;
    print("After the advisory", database.run(EXPOSED, Map::default())?)?;

    let mut trial = database.begin(TransactionOptions::default());
    trial.run("MATCH (:Package {name: 'web'})-[u:USES]->() DELETE u", Map::default())?;
    print("If web did without log", trial.run(EXPOSED, Map::default())?)?;
    trial.rollback();

    print("After the rollback", database.run(EXPOSED, Map::default())?)
}

fn print(title: &str, rows: Rows) -> Result<()> {
    println!("{title}:");
    for row in rows {
        let row = row?;
        println!("  {} uses {}", row[0], row[1]);
    }
    Ok(())
}
