//! Change feeds: how soon a subscriber hears of a commit, and what many subscribers cost the writers.

use std::sync::mpsc::{Receiver, channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use retegraph::{Map, Value};

use super::commits::Writers;
use super::{Client, Server};
use crate::Options;
use crate::report::{Table, Timings, at_least};

const SUBSCRIBERS: usize = 100;
const ROUNDS: usize = 5;
const VIEW: &str = "MATCH (e:Event) RETURN e.number AS number";
const LAST: &str = "CREATE (:Event {number: -1})";

/// Each thread gives the moments at which it got a commit's marker.
struct Subscribers(Vec<JoinHandle<Result<Vec<Instant>>>>);

impl Subscribers {
    fn start(server: &Server, count: usize) -> Result<Self> {
        let start = |_| {
            let (client, (ready, is_ready)) = (server.connect()?, channel());
            let thread = std::thread::spawn(move || listen(client, || _ = ready.send(())));
            Receiver::recv(&is_ready).map(|()| thread).context("a subscriber did not start")
        };
        (0..count).map(start).collect::<Result<_>>().map(Self)
    }

    /// Fails unless each has got just these commits.
    fn finish(self, writer: &mut Client, commits: usize) -> Result<Vec<Vec<Instant>>> {
        writer.query(LAST)?;
        let join = |thread: JoinHandle<Result<Vec<Instant>>>| {
            let arrivals = thread.join().ok().context("a subscriber panicked")??;
            ensure!(arrivals.len() == commits, "a subscriber got {} of {commits} commits", arrivals.len());
            Ok(arrivals)
        };
        self.0.into_iter().map(join).collect()
    }
}

fn listen(mut client: Client, mut ready: impl FnMut()) -> Result<Vec<Instant>> {
    let (mut arrivals, mut has_rows) = (Vec::new(), false);
    let last = Value::Map(Map::from_iter([("number", -1)]));
    client.stream("CALL views.subscribe('numbers')", |record| {
        match (record[1] == Value::Int(0), has_rows) {
            (true, true) => arrivals.push(Instant::now()),
            (true, false) => ready(),
            (false, _) => {}
        }
        has_rows = record[1] != Value::Int(0);
        record[2] != last
    })?;
    Ok(arrivals)
}

/// From sending a write until its acknowledgement, and until each subscriber has it.
fn latency(options: &Options, subscribers: usize, pause: Duration) -> Result<[Timings; 2]> {
    let server = Server::start(options, "full")?;
    let mut writer = server.connect()?;
    writer.create_view("numbers", VIEW)?;
    let listening = Subscribers::start(&server, subscribers)?;
    let (mut sent, mut acknowledged) = (Vec::new(), Timings::default());
    for number in 0..options.size(200, 20) {
        std::thread::sleep(pause);
        let started = Instant::now();
        writer.run("CREATE (:Event {number: $number})", &Map::from_iter([("number", number)]))?;
        acknowledged.0.push(started.elapsed().as_secs_f64());
        sent.push(started);
    }
    let arrivals = listening.finish(&mut writer, sent.len())?;
    let delays = arrivals.iter().flat_map(|own| own.iter().zip(&sent).map(|(got, sent)| (*got - *sent).as_secs_f64()));
    Ok([acknowledged, Timings(delays.collect())])
}

fn throughput(options: &Options, durability: &str, connections: usize) -> Result<[f64; 2]> {
    let mut sides = [Writers::new(options, durability, connections)?, Writers::new(options, durability, connections)?];
    sides.iter_mut().try_for_each(|side| side.clients[0].create_view("numbers", VIEW))?;
    let listening = Subscribers::start(&sides[0].server, SUBSCRIBERS)?;
    for _ in 0..ROUNDS {
        sides.iter_mut().try_for_each(|side| side.write_for(Duration::from_millis(options.size(600, 100))))?;
    }
    let commits = sides[0].timings.0.len();
    listening.finish(&mut sides[0].clients[0], commits)?;
    Ok(sides.map(|side| side.rate()))
}

pub fn measure(options: &Options) -> Result<()> {
    if !options.wants("feeds") {
        return Ok(());
    }
    let mut table = Table::new(
        "Change feeds, with fsync. Both times start when the write is sent.",
        "subscribers | between writes | acknowledged | a subscriber has it",
    );
    for (subscribers, pause_ms) in [(1, 1), (SUBSCRIBERS, 30), (SUBSCRIBERS, 1)] {
        let [acknowledged, delivered] = latency(options, subscribers, Duration::from_millis(pause_ms))?;
        table.row(format!("{subscribers} | {pause_ms} ms | {acknowledged} | {delivered}"));
    }
    drop(table);
    let mut table = Table::new(
        "Commits per second, while every subscriber gets every commit.",
        "writers | with 100 subscribers | with none | ratio | target | result",
    );
    for (durability, name, connections) in [("full", "fsync", 1), ("full", "fsync", 32), ("relaxed", "relaxed", 1)] {
        let [with, without] = throughput(options, durability, connections)?;
        table.row(format!("{name}, {connections} | {with:.0} | {without:.0} | {}", at_least(with / without, 0.5)));
    }
    Ok(())
}
