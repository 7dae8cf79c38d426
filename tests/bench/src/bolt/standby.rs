//! What a standby costs its primary, and how fast it catches up.

use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use retegraph::Map;

use super::Server;
use crate::Options;
use crate::report::{Table, at_least, at_most, duration, time, times};

const ACCOUNTS: i64 = 100_000;
const VIEW: &str = "MATCH (a:Account)-[p:PAID]->() RETURN a.id % 1000 AS branch, sum(p.amount) AS total";
const WRITE: &str =
    "MATCH (a:Account {id: $a}), (b:Account {id: $b}) CREATE (a)-[:PAID {amount: $a % 100}]->(b) SET b.last = $a";
const TURNS: usize = 5;

struct Pair {
    primary: Server,
    standby: Option<Server>,
}

impl Pair {
    /// `flags` are the primary's. `None` is for one without a standby.
    fn start(options: &Options, durability: &str, flags: Option<&[&str]>) -> Result<Self> {
        let common = ["--durability", durability];
        let primary = Server::with(options, &[&common, flags.unwrap_or_default()].concat(), 0)?;
        let uri = format!("bolt://{}", primary.address());
        let standby =
            flags.map(|_| Server::with(options, &[&common[..], &["--follow", &uri]].concat(), 0)).transpose()?;
        let mut client = primary.connect()?;
        client.query("CREATE INDEX FOR (a:Account) ON (a.id)")?;
        client.query(&format!("UNWIND range(0, {ACCOUNTS} - 1) AS id CREATE (:Account {{id: id}})"))?;
        client.create_view("totals", VIEW)?;
        let pair = Self { primary, standby };
        pair.catch_up().map(|()| pair)
    }

    fn write(&self, clients: usize, commits: usize) -> Result<()> {
        let write = |_| {
            let mut client = self.primary.connect()?;
            let pair = || Map::from_iter([("a", fastrand::i64(0..ACCOUNTS)), ("b", fastrand::i64(0..ACCOUNTS))]);
            (0..commits / clients).try_for_each(|_| client.run(WRITE, &pair()).map(drop))
        };
        std::thread::scope(|scope| {
            let threads: Vec<_> = (0..clients).map(|number| scope.spawn(move || write(number))).collect();
            threads.into_iter().try_for_each(|thread| thread.join().expect("a writer does not panic"))
        })
    }

    fn catch_up(&self) -> Result<()> {
        let Some(standby) = &self.standby else { return Ok(()) };
        let state = "RETURN COUNT { (:Account) }, COUNT { ()-[:PAID]->() }";
        let (expected, mut client) = (self.primary.connect()?.query(state)?, standby.connect()?);
        while client.query(state)? != expected {
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    fn check(&self) -> Result<()> {
        let Some(standby) = &self.standby else { return Ok(()) };
        let read = "FROM totals RETURN branch, total ORDER BY branch";
        self.catch_up()?;
        ensure!(standby.connect()?.query(read)? == self.primary.connect()?.query(read)?, "the standby has other rows");
        standby.connect()?.check_view("totals", VIEW)
    }
}

fn cost(options: &Options) -> Result<()> {
    let caption = "The primary's CPU time for each commit: alone, with a standby, and with `--require-standby`.";
    let mut table = Table::new(
        caption,
        "durability | clients | alone | with a standby | ratio | target | result | required | ratio",
    );
    for (durability, clients) in [("full", 1), ("full", 8), ("relaxed", 1), ("relaxed", 8)] {
        let commits = options.size(4000, 400);
        let pairs = [None, Some(&[][..]), Some(&["--require-standby"][..])]
            .map(|flags| Pair::start(options, durability, flags));
        let (pairs, mut seconds) = (pairs.into_iter().collect::<Result<Vec<_>>>()?, [0.0; 3]);
        for _ in 0..TURNS {
            for (pair, seconds) in pairs.iter().zip(&mut seconds) {
                let before = pair.primary.cpu_seconds()?;
                pair.write(clients, commits)?;
                pair.catch_up()?;
                *seconds += (pair.primary.cpu_seconds()? - before) / (TURNS * commits) as f64;
            }
        }
        pairs.iter().try_for_each(Pair::check)?;
        let [alone, followed, required] = seconds.map(duration);
        let ratios = (at_most(seconds[1] / seconds[0], 1.2), times(seconds[2] / seconds[0]));
        table
            .row(format!("{durability} | {clients} | {alone} | {followed} | {} | {required} | {}", ratios.0, ratios.1));
    }
    Ok(())
}

fn backlog(options: &Options) -> Result<()> {
    let commits = options.size(100_000, 10_000);
    let caption = format!("A standby is paused while 8 clients make {commits} commits, and then catches up.");
    let mut table =
        Table::new(&caption, "durability | a feed on the standby | making | applying | ratio | target | result");
    for (durability, has_feed) in [("full", false), ("relaxed", false), ("relaxed", true)] {
        let pair = Pair::start(options, durability, Some(&[]))?;
        let standby = pair.standby.as_ref().expect("it was asked for");
        let signal = |name| Command::new("sh").args(["-c", &format!("kill -{name} {}", standby.process_id())]).status();
        pair.write(1, 1)?;
        pair.catch_up()?;
        if has_feed {
            standby.connect()?.query("CALL views.changes('totals') YIELD diff RETURN count(*)")?;
        }
        signal("STOP")?;
        let making = time(|| pair.write(8, commits));
        signal("CONT")?;
        let (making, applying) = (making?, time(|| pair.catch_up())?);
        pair.check()?;
        let (feed, ratio) = (if has_feed { "yes" } else { "no" }, at_least(making / applying, 2.0));
        table.row(format!("{durability} | {feed} | {} | {} | {ratio}", duration(making), duration(applying)));
    }
    Ok(())
}

pub fn measure(options: &Options) -> Result<()> {
    if options.wants("cost") {
        cost(options)?;
    }
    if options.wants("backlog") { backlog(options) } else { Ok(()) }
}
