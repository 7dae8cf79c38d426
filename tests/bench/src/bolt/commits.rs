//! Commits per second: whether concurrent writers share their fsyncs.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use retegraph::{Map, Value};

use super::{Client, Server};
use crate::Options;
use crate::report::{Table, Timings, time, times, verdict};

const ROUNDS: usize = 5;
const VIEW: &str = "MATCH (e:Event) RETURN count(*) AS events";

pub struct Writers {
    pub clients: Vec<Client>,
    pub timings: Timings,
    seconds: f64,
    pub server: Server,
}

fn write_until(client: &mut Client, deadline: Instant) -> Result<Vec<f64>> {
    let parameters = (0..).map(|number: i64| Map::from_iter([("number", number)]));
    let in_time = parameters.take_while(|_| Instant::now() < deadline);
    in_time.map(|parameters| time(|| client.run("CREATE (:Event {number: $number})", &parameters))).collect()
}

impl Writers {
    pub fn new(options: &Options, durability: &str, connections: usize) -> Result<Self> {
        let server = Server::start(options, durability)?;
        server.connect()?.create_view("events", VIEW)?;
        let clients = (0..connections).map(|_| server.connect()).collect::<Result<_>>()?;
        Ok(Self { clients, timings: Timings::default(), seconds: 0.0, server })
    }

    pub fn write_for(&mut self, span: Duration) -> Result<()> {
        let started = Instant::now();
        std::thread::scope(|scope| {
            let spawn = |client| scope.spawn(move || write_until(client, started + span));
            for thread in self.clients.iter_mut().map(spawn).collect::<Vec<_>>() {
                self.timings.0.extend(thread.join().ok().context("a writer panicked")??);
            }
            self.seconds += started.elapsed().as_secs_f64();
            Ok(())
        })
    }

    pub fn rate(&self) -> f64 {
        self.timings.0.len() as f64 / self.seconds
    }

    fn check(&mut self) -> Result<()> {
        let acknowledged = Value::Int(self.timings.0.len() as i64);
        ensure!(self.clients[0].query("CALL view.events()")? == [[acknowledged]], "the view has missed commits");
        Ok(())
    }
}

pub fn measure(options: &Options) -> Result<()> {
    if !options.wants("commits") {
        return Ok(());
    }
    let mut sides =
        [Writers::new(options, "full", 32)?, Writers::new(options, "full", 1)?, Writers::new(options, "relaxed", 32)?];
    for _ in 0..ROUNDS {
        sides.iter_mut().try_for_each(|side| side.write_for(Duration::from_millis(options.size(1_000, 200))))?;
    }
    sides.iter_mut().try_for_each(Writers::check)?;
    let (to_one, to_relaxed) = (sides[0].rate() / sides[1].rate(), sides[0].rate() / sides[2].rate());
    let cells = sides.map(|side| format!("{:.0} ({})", side.rate(), side.timings)).join(" | ");
    let mut table = Table::new(
        "Commits per second, with the time of one in brackets.",
        "fsync, 32 connections | fsync, 1 | relaxed, 32 | against 1 | against relaxed | target | result",
    );
    let (ratios, result) = ([to_one, to_relaxed].map(times).join(" | "), verdict(to_one >= 5.0 || to_relaxed >= 0.8));
    table.row(format!("{cells} | {ratios} | ≥ 5×, or ≥ 0.8× | {result}"));
    Ok(())
}
