//! The edge that would close a cycle of nested groups, with a view of all memberships and without.

use anyhow::{Result, ensure};

use super::{Client, Server};
use crate::Options;
use crate::report::{Table, Timings, at_most, time};

const MEMBERSHIPS: &str = "MATCH (u:User)-[:MEMBER_OF*]->(g:Group) RETURN DISTINCT u.id AS user, g.id AS group";
const CYCLES: &str = "MATCH (g:Group)-[:MEMBER_OF*]->(g) RETURN DISTINCT g.id AS id";
const GROUPS: usize = 200;

fn load(client: &mut Client, users: usize) -> Result<()> {
    client.query("CREATE INDEX FOR (g:Group) ON (g.id)")?;
    client.query(&format!("UNWIND range(1, {GROUPS}) AS id CREATE (:Group {{id: id}})"))?;
    client.query("MATCH (a:Group) MATCH (b:Group {id: a.id + 1}) CREATE (a)-[:MEMBER_OF]->(b)")?;
    client.query(&format!(
        "MATCH (g:Group {{id: 1}}) UNWIND range(1, {users}) AS id CREATE (:User {{id: id}})-[:MEMBER_OF]->(g)"
    ))?;
    client.create_view("cycles", CYCLES)?;
    client.query("CREATE CONSTRAINT acyclic FOR VIEW cycles REQUIRE EMPTY").map(drop)
}

/// The time includes the rollback, which ends before the answer is sent.
fn be_refused(server: &Server) -> Result<f64> {
    let mut client = server.connect()?;
    let edge = format!("MATCH (top:Group {{id: {GROUPS}}}), (foot:Group {{id: 1}}) CREATE (top)-[:MEMBER_OF]->(foot)");
    time(|| {
        let outcome = client.query(&edge);
        ensure!(outcome.is_err_and(|error| format!("{error:#}").contains("acyclic")), "the edge was not refused");
        Ok(())
    })
}

pub fn measure(options: &Options) -> Result<()> {
    if !options.wants("refusal") {
        return Ok(());
    }
    let users = options.size(2000, 200);
    let servers = [Server::start(options, "relaxed")?, Server::start(options, "relaxed")?];
    for server in &servers {
        load(&mut server.connect()?, users)?;
    }
    servers[0].connect()?.create_view("memberships", MEMBERSHIPS)?;
    let [mut with, mut without] = <[Timings; 2]>::default();
    for _ in 0..options.size(15, 5) {
        with.0.push(be_refused(&servers[0])?);
        without.0.push(be_refused(&servers[1])?);
    }
    servers[0].connect()?.check_view("memberships", MEMBERSHIPS)?;
    let mut table = Table::new(
        &format!("A refused edge that closes a chain of {GROUPS} groups, with {users} users at its foot."),
        "with a view of all memberships | without | ratio | target | result",
    );
    table.row(format!("{with} | {without} | {}", at_most(with.median() / without.median(), 3.0)));
    Ok(())
}
