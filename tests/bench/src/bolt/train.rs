//! The Train Benchmark's writes, with its six views and with none.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result};
use fastrand::Rng;
use retegraph::{Map, Value};

use super::{Client, Server, take_turns};
use crate::graph::batches;
use crate::report::{Table, Timings, at_most, times};
use crate::{Options, data_folder};

const LABELS: [&str; 7] = ["Region", "Route", "Segment", "Semaphore", "Sensor", "Switch", "SwitchPosition"];
const TYPES: [&str; 7] = ["connectsTo", "entry", "exit", "follows", "monitoredBy", "requires", "target"];
/// Copy number c of the model has the model's ids plus c times this.
const STRIDE: i64 = 10_000;

/// For each constraint, the places where its inject write and then its repair write both change something.
const SITES: [(&str, &str); 6] = [
    ("PosLength", "MATCH (s:Segment) WHERE s.length > 0 RETURN {segment: s.id}"),
    ("SwitchMonitored", "MATCH (s:Switch) WHERE (s)-[:monitoredBy]->() RETURN {switch: s.id}"),
    ("RouteSensor", "MATCH (r:Route)-[:requires]->(s:Sensor) RETURN {route: r.id, sensor: s.id}"),
    (
        "SwitchSet",
        "MATCH (p:SwitchPosition)-[:target]->(s:Switch) WHERE p.position = s.currentPosition RETURN {switch: s.id, \
         switchPosition: p.id, position: {FAILURE: 'STRAIGHT', STRAIGHT: 'DIVERGING', DIVERGING: 'FAILURE'}[p.position]}",
    ),
    (
        "ConnectedSegments",
        "MATCH (s:Sensor)<-[:monitoredBy]-(a:Segment)-[:connectsTo]->(b:Segment)-[:monitoredBy]->(s) \
         RETURN {sensor: s.id, before: a.id, after: b.id}",
    ),
    ("SemaphoreNeighbor", "MATCH (r:Route)-[:entry]->(s:Semaphore) RETURN {route: r.id, semaphore: s.id}"),
];

/// By name, without comments.
pub fn statements(file: &str) -> BTreeMap<&str, String> {
    let named = file.split("\n// name: ").skip(1).filter_map(|statement| statement.split_once('\n'));
    let code = |body: &str| body.lines().filter(|line| !line.starts_with("//")).collect::<Vec<_>>().join("\n");
    named.map(|(name, body)| (name, code(body).trim().trim_end_matches(';').into())).collect()
}

/// A file's column names and its rows. Ids come first.
fn read_table(folder: &Path, name: &str) -> Result<(Vec<String>, Vec<Vec<Value>>)> {
    let path = folder.join(format!("models/railway-repair-2-{name}.csv"));
    let text = std::fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
    let mut lines = text.lines().map(|line| line.split(',').map(|field| field.trim_matches('"')));
    let header = lines.next().context("a file has no header")?;
    let value = |field: &str| field.parse().map(Value::Int).or(field.parse().map(Value::Bool)).unwrap_or(field.into());
    let columns = header.flat_map(|column| column.split(':').next()).map(String::from).collect();
    Ok((columns, lines.map(|fields| fields.map(value).collect()).collect()))
}

/// Each copy of each row, as a map. The first `ids` columns are ids.
fn tile(rows: &[Vec<Value>], columns: &[&str], ids: usize, copies: i64) -> impl Iterator<Item = Value> {
    let keys: Vec<retegraph::Text> = columns.iter().map(|column| (*column).into()).collect();
    (0..copies).flat_map(|copy| rows.iter().map(move |row| (copy, row))).map(move |(copy, row)| {
        let values = row.iter().enumerate().map(|(at, value)| match value {
            Value::Int(id) if at < ids => Value::Int(id + copy * STRIDE),
            other => other.clone(),
        });
        Value::Map(keys.iter().cloned().zip(values).collect())
    })
}

/// With the statements and batches that the Python client uses.
pub fn load(client: &mut Client, folder: &Path, copies: i64) -> Result<()> {
    let mut label_of = BTreeMap::new();
    for label in LABELS {
        client.query(&format!("CREATE INDEX FOR (n:{label}) ON (n.id)"))?;
        let (header, rows) = read_table(folder, label)?;
        label_of.extend(rows.iter().map(|row| (row[0].clone(), label)));
        let columns: Vec<&str> = ["id"].into_iter().chain(header[1..].iter().map(String::as_str)).collect();
        let values: Vec<String> = columns.iter().map(|column| format!("{column}: row.{column}")).collect();
        let create = format!("UNWIND $rows AS row CREATE (:{label} {{{}}})", values.join(", "));
        batches(tile(&rows, &columns, 1, copies)).try_for_each(|rows| client.run(&create, &rows).map(drop))?;
    }
    for kind in TYPES {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for row in read_table(folder, kind)?.1 {
            groups.entry((label_of[&row[0]], label_of[&row[1]])).or_default().push(row);
        }
        for ((from, to), rows) in groups {
            let connect = format!(
                "UNWIND $rows AS row MATCH (a:{from} {{id: row.a}}) MATCH (b:{to} {{id: row.b}}) \
                 CREATE (a)-[:{kind}]->(b)"
            );
            batches(tile(&rows, &["a", "b"], 2, copies)).try_for_each(|rows| client.run(&connect, &rows).map(drop))?;
        }
    }
    Ok(())
}

/// Rounds of six inject writes, each followed by the repair at the same place.
fn plan(client: &mut Client, rounds: usize, first_free_id: i64, seed: u64) -> Result<Vec<(String, Map)>> {
    let (mut rng, mut writes) = (Rng::with_seed(seed), Vec::new());
    let sites = SITES.iter().map(|(_, query)| client.query(query)).collect::<Result<Vec<_>>>()?;
    for (((constraint, _), sites), fresh) in SITES.iter().zip(&sites).cycle().take(rounds * 6).zip(first_free_id..) {
        let site = rng.choice(sites).and_then(|row| if let Value::Map(site) = &row[0] { Some(site) } else { None });
        let mut parameters = site.with_context(|| format!("no place to inject {constraint}"))?.to_vec();
        parameters.push(("fresh".into(), fresh.into()));
        if *constraint == "ConnectedSegments" {
            parameters.push(("segment".into(), fresh.into()));
        }
        writes.extend(["inject", "repair"].map(|action| (format!("{action} {constraint}"), parameters.clone().into())));
    }
    Ok(writes)
}

/// Gives two servers the same model and writes. The first `with_views` have the six views, which are checked.
fn time_writes(
    options: &Options,
    servers: &[Server; 2],
    with_views: usize,
    (folder, copies): (&Path, i64),
    rounds: usize,
) -> Result<[Timings; 2]> {
    let views = statements(include_str!("../../train/queries.cypher"));
    let texts = statements(include_str!("../../train/writes.cypher"));
    let mut clients = [servers[0].connect()?, servers[1].connect()?];
    clients.iter_mut().try_for_each(|client| load(client, folder, copies))?;
    for client in &mut clients[..with_views] {
        views.iter().try_for_each(|(name, query)| client.create_view(name, query))?;
    }
    let writes = plan(&mut clients[1], rounds, copies * STRIDE, options.seed)?;
    let writes: Vec<_> = writes.into_iter().map(|(name, values)| (texts[name.as_str()].as_str(), values)).collect();
    let timings = take_turns(&mut clients, &writes)?;
    for client in &mut clients[..with_views] {
        views.iter().try_for_each(|(name, query)| client.check_view(name, query))?;
    }
    Ok(timings)
}

pub fn compare_engines(options: &Options, workers: usize) -> Result<()> {
    let Some(folder) = data_folder("train", "the six Train views") else { return Ok(()) };
    let servers = [Server::start(options, "relaxed")?, Server::with_workers(options, "relaxed", workers)?];
    let copies = options.size(130, 13);
    let [local, cluster] = time_writes(options, &servers, 2, (&folder, copies), options.size(100, 20))?;
    let mut table = Table::new(
        &format!("The twelve Train writes under the six views, on {copies} copies of the model."),
        &format!("local | {workers} workers | ratio"),
    );
    table.row(format!("{local} | {cluster} | {}", times(cluster.median() / local.median())));
    Ok(())
}

pub fn measure(options: &Options) -> Result<()> {
    let cases = [("six views, relaxed", "relaxed", 2_000), ("six views, fsync", "full", 200)];
    let cases: Vec<_> = cases.into_iter().filter(|case| options.wants(case.0)).collect();
    let folder = if cases.is_empty() { None } else { data_folder("train", "the six Train views") };
    let Some(folder) = folder else { return Ok(()) };
    let copies = options.size(130, 13);
    let mut table = Table::new(
        &format!("The twelve Train writes, on {copies} copies of the model."),
        "write | with the views | with none | ratio | target | result",
    );
    for (name, durability, rounds) in cases {
        let servers = [Server::start(options, durability)?, Server::start(options, durability)?];
        let [with, without] = time_writes(options, &servers, 1, (&folder, copies), options.size(rounds, rounds / 5))?;
        table.row(format!("{name} | {with} | {without} | {}", at_most(with.median() / without.median(), 1.25)));
    }
    Ok(())
}
