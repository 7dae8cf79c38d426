//! The memory that replacing a large view takes, alone and while a writer goes on.

use std::time::Duration;

use anyhow::{Context, Result};

use super::{Client, Server};
use crate::Options;
use crate::report::{Table, Timings, at_most, duration, mebibytes, time};

const REACH: &str = "MATCH (u:User)-[:MEMBER_OF*]->(:Group)-[:GRANT]->(:Folder)-[:CONTAINS]->(d:Document)";
const MEMBERSHIP: &str = "MATCH (u:User)-[:MEMBER_OF*]->(g:Group)";
/// A name, a pattern, its columns, and what follows those in the new view.
const CASES: [(&str, &str, &str, &str); 5] = [
    ("memberships, the same text", MEMBERSHIP, "DISTINCT u.id AS user, g.id AS group", ""),
    ("memberships, a column of the end", MEMBERSHIP, "DISTINCT u.id AS user, g.id AS group", ", g.kind AS kind"),
    ("memberships, a column of the start", MEMBERSHIP, "DISTINCT u.id AS user, g.id AS group", ", u.kind AS kind"),
    ("memberships, with duplicates", MEMBERSHIP, "u.id AS user, g.id AS group", ", g.kind AS kind"),
    ("readable documents", REACH, "DISTINCT u.id AS user, d.id AS document", ", d.kind AS kind"),
];
const PAUSE: Duration = Duration::from_millis(5);

/// Groups form chains of five, so a user is in three on average. Each grants a folder with one document.
fn load(client: &mut Client, users: usize) -> Result<()> {
    let groups = users / 10;
    client.query("CREATE INDEX FOR (g:Group) ON (g.id)")?;
    client.query("CREATE INDEX FOR (u:User) ON (u.id)")?;
    let batches = "IN TRANSACTIONS OF 5000 ROWS";
    client.query(&format!(
        "UNWIND range(0, {groups} - 1) AS id CALL (id) {{ CREATE (:Group {{id: id, kind: id % 7}})-[:GRANT]->(:Folder) \
         -[:CONTAINS]->(:Document {{id: id, kind: id % 3}}) }} {batches}"
    ))?;
    client.query("MATCH (g:Group) WHERE g.id % 5 > 0 MATCH (up:Group {id: g.id - 1}) CREATE (g)-[:MEMBER_OF]->(up)")?;
    client.query(&format!(
        "UNWIND range(0, {users} - 1) AS id CALL (id) {{ MATCH (g:Group {{id: id % {groups}}}) \
         CREATE (:User {{id: id, kind: id % 11}})-[:MEMBER_OF]->(g) }} {batches}"
    ))?;
    Ok(())
}

pub fn measure(options: &Options) -> Result<()> {
    let users = options.size(334_000, 33_400);
    let mut table = Table::new(
        &format!("Replacing a view of {} rows. The writer moves a user every 5 ms.", 3 * users),
        "view | took | longest write | resident before | peak | ratio | target | result",
    );
    let wanted = CASES.into_iter().filter(|(name, ..)| options.wants(&format!("replacement: {name}")));
    for ((name, pattern, columns, further), has_writer) in wanted.flat_map(|case| [(case, false), (case, true)]) {
        let server = Server::start(options, "relaxed")?;
        let (mut creator, mut writer) = (server.connect()?, server.connect()?);
        load(&mut creator, users)?;
        creator.create_view("large", &format!("{pattern} RETURN {columns}"))?;
        // The server gives back what the load and the fill have freed, and the kernel forgets their peak.
        std::thread::sleep(Duration::from_secs(3));
        std::fs::write(format!("/proc/{}/clear_refs", server.process_id()), "5")?;
        let (before, mut writes) = (server.memory()?[0].resident, Timings::default());
        let query = format!("{pattern} RETURN {columns}{further}");
        let took = std::thread::scope(|scope| {
            let build = scope.spawn(|| time(|| creator.query(&format!("CREATE OR REPLACE VIEW large AS {query}"))));
            while has_writer && (writes.0.is_empty() || !build.is_finished()) {
                let [user, group] = [writes.0.len() * 7919 % users, writes.0.len() % (users / 10)];
                let statement = "MATCH (u:User {id: $user})-[old]->(), (g:Group {id: $group}) \
                                 DELETE old CREATE (u)-[:MEMBER_OF]->(g)";
                let parameters = retegraph::Map::from_iter([("user", user), ("group", group)]);
                writes.0.push(time(|| writer.run(statement, &parameters))?);
                std::thread::sleep(PAUSE);
            }
            build.join().ok().context("the creator panicked")?
        })?;
        let peak = server.memory()?[0].peak;
        creator.check_view("large", &query)?;
        let stall = if has_writer { duration(writes.percentile(100)) } else { "no writer".into() };
        let (took, ratio) = (duration(took), peak as f64 / before as f64);
        table.row(format!(
            "{name} | {took} | {stall} | {} | {} | {}",
            mebibytes(before),
            mebibytes(peak),
            at_most(ratio, 1.33)
        ));
    }
    Ok(())
}
