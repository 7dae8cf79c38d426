//! SNB Interactive's reads between the updates of its stream, as unchanged queries over Bolt.
//!
//! One statement in ten is the stream's next update. The others are one of the 21 reads, each as likely. A read has a
//! key for each person, or for each message, and the key of rank *r* is drawn with a weight of 1 / *r*.

use anyhow::{Context, Result};
use fastrand::Rng;
use retegraph::{Database, Map, Value};
use retegraph_test_support::ldbc::run;
use retegraph_test_support::ldbc::statements::Statement;
use retegraph_test_support::ldbc::stream::inserts;

use super::{dump, fastest_form, ldbc_statements, load_embedded, rewrite_of};
use crate::automatic::{Pair, Step};
use crate::falkordb::{FalkorDb, Installation};
use crate::report::{Table, at_least, mebibytes, time};
use crate::{Options, data_folder};

const READS_PER_UPDATE: usize = 9;

/// The ids of the graph before the stream, in the order of their ranks.
struct Ranked {
    persons: Vec<Value>,
    messages: Vec<Value>,
}

impl Ranked {
    fn new(db: &Database, random: &mut Rng) -> Self {
        let [persons, messages] = ["Person", "Message"].map(|label| {
            let mut ids = run(db, &format!("MATCH (n:{label}) RETURN n.id ORDER BY n.id"), Map::default()).concat();
            random.shuffle(&mut ids);
            ids
        });
        Self { persons, messages }
    }

    /// The second person of a path is the next by rank. Dates and names are those of the read's example.
    fn draw_key(&self, read: &Statement, random: &mut Rng) -> Map {
        let example = read.parameters();
        let ids = if example.get("messageId").is_some() { &self.messages } else { &self.persons };
        let rank = zipf(ids.len(), random);
        let value = |name: &str, example: &Value| match name {
            "personId" | "person1Id" | "messageId" => ids[rank].clone(),
            "person2Id" => ids[(rank + 1) % ids.len()].clone(),
            _ => example.clone(),
        };
        example.iter().map(|(name, example)| (name.clone(), value(name, example))).collect()
    }
}

/// A rank from 0, with the exponent 1.
fn zipf(ranks: usize, random: &mut Rng) -> usize {
    let weights = || (1..=ranks).map(|rank| 1.0 / rank as f64);
    let mut left = random.f64() * weights().sum::<f64>();
    let is_reached = |weight| {
        left -= weight;
        left <= 0.0
    };
    weights().position(is_reached).unwrap_or(ranks - 1)
}

/// FalkorDB, with its form of each statement.
struct Peer<'a> {
    server: FalkorDb,
    reads: Vec<(&'a str, String)>,
    updates: Vec<(&'a str, String)>,
    differences: usize,
}

impl Peer<'_> {
    /// It takes every update, but only one read in so many, whose time counts for the others.
    const SAMPLE: usize = 10;

    fn play(&mut self, steps: &[Step], answers: &[Vec<Vec<Value>>]) -> Result<f64> {
        let (mut seconds, mut reads) = (0.0, 0);
        for ((text, parameters), expected) in steps.iter().zip(answers) {
            if let Some((_, form)) = self.updates.iter().find(|update| update.0 == *text) {
                seconds += time(|| self.server.write(form, parameters)).with_context(|| format!("in {form}"))?;
                continue;
            }
            reads += 1;
            if reads % Self::SAMPLE == 0 {
                let (_, form) = self.reads.iter().find(|read| read.0 == *text).context("each read has a form")?;
                let mut rows = Vec::new();
                let took = time(|| self.server.read(form, parameters).map(|answer| rows = answer.rows));
                seconds += Self::SAMPLE as f64 * took.with_context(|| format!("in {form}"))?;
                self.differences += usize::from(rows != *expected);
            }
        }
        Ok(seconds)
    }
}

pub fn measure(options: &Options, installation: &Installation) -> Result<()> {
    let Some(folder) = data_folder("snb", "snb-mix") else { return Ok(()) };
    let (embedded, mut pair) = (load_embedded(&folder), Pair::start(options)?);
    let server = FalkorDb::start(installation)?;
    let (reads, updates) = (ldbc_statements("snb-reads.cypher")?, ldbc_statements("snb-updates.cypher")?);
    let reads: Vec<&Statement> = reads.iter().filter(|read| options.wants(read.name)).collect();
    if reads.is_empty() {
        return Ok(());
    }
    let forms = updates.iter().map(|update| (&*update.text, rewrite_of(update).unwrap_or(update.text.clone())));
    let mut peer = Peer { server, reads: Vec::new(), updates: forms.collect(), differences: 0 };
    for (statement, parameters) in dump(&embedded)? {
        pair.load(&statement, &parameters)?;
        peer.server.write(&statement, &parameters).with_context(|| format!("FalkorDB failed in {statement}"))?;
    }
    for read in &reads {
        let form = fastest_form(&mut peer.server, read, &read.query_rows(&embedded), &mut Vec::new());
        peer.reads.push((&read.text, form.with_context(|| format!("FalkorDB cannot run {}", read.name))?.1));
    }

    let mut random = Rng::with_seed(options.seed);
    let (ranked, mut steps) = (Ranked::new(&embedded, &mut random), Vec::<Step>::new());
    for insert in inserts(&folder).into_iter().take(options.size(usize::MAX, 600)) {
        for _ in 0..READS_PER_UPDATE {
            let read = reads[random.usize(..reads.len())];
            steps.push((&read.text, ranked.draw_key(read, &mut random)));
        }
        steps.push((&updates[insert.kind].text, insert.parameters));
    }

    println!("## SNB Interactive's reads and updates\n");
    let mut table = Table::new(
        &format!("Statements a second, on one connection, over {} statements.", steps.len()),
        "part | `--auto-views` | views at the end | beside | its rate | ratio | target | result",
    );
    let (first, second) = steps.split_at(steps.len() / 2);
    for (name, steps) in [("first half, from a cold start", first), ("second half", second)] {
        let played = pair.play(steps)?;
        let (views, bytes) = pair.views()?;
        let [with, without] = played.seconds.map(|seconds| steps.len() as f64 / seconds);
        let falkordb = steps.len() as f64 / peer.play(steps, &played.answers)?;
        for (other, rate, target) in [("no flag", without, 5.0), ("FalkorDB", falkordb, 20.0)] {
            let result = at_least(with / rate, target);
            table.row(format!("{name} | {with:.0} | {views}, {} | {other} | {rate:.0} | {result}", mebibytes(bytes)));
        }
    }
    drop(table);
    if peer.differences > 0 {
        println!("FalkorDB gave other rows for {} of its reads.\n", peer.differences);
    }
    Ok(())
}
