//! Many writers at once, with fsync on. Each row checks the sum of all writes, and the view against its query.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use retegraph_test_support::client::Client;

use super::Server;
use crate::Options;
use crate::report::{Table, Timings, at_least, duration, time, verdict};

const CLIENTS: usize = 16;
const PAUSE: Duration = Duration::from_millis(20);
const SUMS: &str = "MATCH (a:Account) RETURN a.group AS group, sum(a.n) AS total";
/// Turns of each side, so that drift in the machine's speed meets both.
const TURNS: u32 = 5;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    AutoCommit,
    Managed,
    Unmanaged,
}

/// What each client does again and again.
#[derive(Clone, Copy)]
struct Work {
    kind: Kind,
    /// Given the number of the client.
    statements: fn(usize) -> Vec<String>,
    /// After each write.
    pause: Duration,
}

fn add(id: usize) -> String {
    format!("MATCH (a:Account {{id: {id}}}) SET a.n = a.n + 1")
}

fn own_row(client: usize) -> String {
    format!("FROM sums WHERE group = {client} RETURN total")
}

/// A server with accounts, two to a group, and what has been done to them.
struct Bank {
    server: Server,
    additions: usize,
    errors: usize,
}

impl Bank {
    fn open(binary: &Path) -> Result<Self> {
        let server = Server::of(binary, &[], 0)?;
        let mut client = server.connect()?;
        client.query("CREATE INDEX FOR (a:Account) ON (a.id)")?;
        client.query("UNWIND range(0, 999) AS id CREATE (:Account {id: id, group: id / 2, n: 0})")?;
        client.create_view("sums", SUMS)?;
        client.query("CREATE INDEX FOR VIEW sums ON (group)")?;
        Ok(Self { server, additions: 0, errors: 0 })
    }

    fn connect(&self) -> Result<Client> {
        Client::try_connect_as(self.server.address(), "bench/", (5, 4)).map_err(|cause| anyhow!(cause))
    }

    /// In transactions a second.
    fn rate(&mut self, work: Work, clients: usize, length: Duration) -> Result<f64> {
        let connections = (0..clients).map(|_| self.connect()).collect::<Result<Vec<_>>>()?;
        let started = Instant::now();
        let counts: Vec<(usize, usize)> = std::thread::scope(|scope| {
            let start = |(number, client)| scope.spawn(move || work.repeat(client, number, started + length));
            let threads: Vec<_> = connections.into_iter().enumerate().map(start).collect();
            threads.into_iter().map(|thread| thread.join().ok().context("a client panicked")).collect::<Result<_>>()
        })?;
        let commits: usize = counts.iter().map(|count| count.0).sum();
        self.additions += commits * (work.statements)(0).iter().filter(|statement| statement.contains("SET")).count();
        self.errors += counts.iter().map(|count| count.1).sum::<usize>();
        Ok(commits as f64 / started.elapsed().as_secs_f64())
    }

    fn check(&self) -> Result<()> {
        let total = self.connect()?.number("FROM sums RETURN sum(total)");
        ensure!(total == self.additions as i64, "the accounts have {total} of {} additions", self.additions);
        self.server.connect()?.check_view("sums", SUMS)
    }
}

impl Work {
    /// Returns the commits and the errors.
    fn repeat(self, mut client: Client, number: usize, end: Instant) -> (usize, usize) {
        let (statements, mut counts) = ((self.statements)(number), (0, 0));
        while Instant::now() < end {
            if self.run(&mut client, &statements).is_ok() {
                counts.0 += 1;
            } else {
                counts.1 += 1;
                client.reset();
            }
        }
        counts
    }

    fn run(self, client: &mut Client, statements: &[String]) -> Result<(), String> {
        if self.kind != Kind::AutoCommit {
            client.try_begin_as(Some(u8::from(self.kind == Kind::Unmanaged)))?;
        }
        for statement in statements {
            client.try_query(statement)?;
            if statement.contains("SET") && !self.pause.is_zero() {
                std::thread::sleep(self.pause);
            }
        }
        if self.kind == Kind::AutoCommit { Ok(()) } else { client.try_commit() }
    }
}

pub fn measure(options: &Options) -> Result<()> {
    println!("## Many writers\n");
    let length = options.size(Duration::from_secs(1), Duration::from_millis(300));
    if options.wants("overlap") {
        overlap(options, length)?;
    }
    if options.wants("unmanaged") {
        unmanaged(options, length)?;
    }
    if options.wants("earlier") {
        against_earlier(options, length)?;
    }
    if options.wants("stall") {
        stalls(options)?;
    }
    Ok(())
}

fn overlap(options: &Options, length: Duration) -> Result<()> {
    let caption = "Managed transactions under one aggregating view, in commits a second.";
    let mut table = Table::new(caption, "work | alone | with others | errors | ratio | target | result");
    let blind: fn(usize) -> _ = |client| vec![add(2 * client), add(2 * client + 1)];
    let reading: fn(usize) -> _ = |client| vec![add(2 * client), own_row(client), add(2 * client + 1)];
    for (name, statements, target) in [
        ("two writes with 20 ms after each, 16 clients", blind, 12.0),
        ("the same, reading their own row of the view in between", reading, 10.0),
    ] {
        let (mut bank, work) =
            (Bank::open(&options.retegraph)?, Work { kind: Kind::Managed, statements, pause: PAUSE });
        let (alone, together) = (bank.rate(work, 1, 2 * length)?, bank.rate(work, CLIENTS, 4 * length)?);
        bank.check()?;
        table.row(format!(
            "{name} | {alone:.0} | {together:.0} | {} | {}",
            bank.errors,
            at_least(together / alone, target)
        ));
    }
    let (mut bank, work) =
        (Bank::open(&options.retegraph)?, Work { kind: Kind::Managed, statements: reading, pause: Duration::ZERO });
    let (mut alone, mut beside) = (0.0, 0.0);
    for _ in 0..TURNS {
        alone += bank.rate(work, 1, length)? / f64::from(TURNS);
        let mut large = bank.connect()?;
        large.begin();
        large.query("UNWIND range(1000, 100999) AS id CREATE (:Account {id: id, group: id / 2, n: 0})");
        beside += bank.rate(work, 1, length)? / f64::from(TURNS);
        ensure!(
            large.number("MATCH (a:Account) RETURN count(a)") == 101_000,
            "the open transaction has lost its changes"
        );
        large.reset();
    }
    bank.check()?;
    let name = "the same without pauses, one client beside 100,000 uncommitted changes";
    table.row(format!("{name} | {alone:.0} | {beside:.0} | {} | {}", bank.errors, at_least(beside / alone, 0.5)));
    Ok(())
}

fn unmanaged(options: &Options, length: Duration) -> Result<()> {
    let mut table = Table::new("Unmanaged transactions of 16 clients.", "work | commits a second | errors | result");
    let counter: fn(usize) -> _ = |_| vec![add(0)];
    let opposite: fn(usize) -> _ = |client| vec![add(client % 2), add(1 - client % 2)];
    for (name, statements) in [("one counter", counter), ("two nodes in opposite order", opposite)] {
        let mut bank = Bank::open(&options.retegraph)?;
        let rate = bank.rate(Work { kind: Kind::Unmanaged, statements, pause: Duration::ZERO }, CLIENTS, 2 * length)?;
        bank.check()?;
        table.row(format!("{name} | {rate:.0} | {} | {}", bank.errors, verdict(bank.errors == 0)));
    }
    Ok(())
}

fn against_earlier(options: &Options, length: Duration) -> Result<()> {
    let Some(earlier) = &options.earlier else {
        println!("Skipped the comparison with another release: `--earlier` must name its binary.\n");
        return Ok(());
    };
    let caption = "One node, in commits a second.";
    let mut table = Table::new(caption, "transactions | clients | earlier | now | errors | ratio | target | result");
    for clients in [1, CLIENTS] {
        for (name, kind) in
            [("auto-commit", Kind::AutoCommit), ("managed", Kind::Managed), ("unmanaged", Kind::Unmanaged)]
        {
            let work = Work { kind, statements: |_| vec![add(0)], pause: Duration::ZERO };
            let (mut banks, mut rates) = ([Bank::open(earlier)?, Bank::open(&options.retegraph)?], [0.0; 2]);
            for side in [0, 1, 1, 0].repeat(TURNS as usize) {
                rates[side] += banks[side].rate(work, clients, length / 4)? / f64::from(2 * TURNS);
            }
            banks.iter().try_for_each(Bank::check)?;
            let ([before, now], errors) = (rates, banks[1].errors);
            table.row(format!(
                "{name} | {clients} | {before:.0} | {now:.0} | {errors} | {}",
                at_least(now / before, 0.9)
            ));
        }
    }
    Ok(())
}

fn stalls(options: &Options) -> Result<()> {
    let nodes = options.size(2_000_000, 200_000);
    let caption = format!("A small write beside long work on {nodes} nodes. The target is 15%.");
    let mut table = Table::new(&caption, "work | its time | small writes | longest wait | share | result");
    let load = |label: &str, how: &str| {
        let create = format!("CREATE (:{label} {{id: i, rank: i * 7919 % 1000003}})");
        format!("UNWIND range(1, {nodes}) AS i CALL (i) {{ {create} }} IN {how}TRANSACTIONS OF 10000 ROWS")
    };
    let view = "CREATE VIEW ranks AS MATCH (i:Item) RETURN i.id AS id, i.rank AS rank";
    let mut bank = Bank::open(&options.retegraph)?;
    let (mut small, mut large) = (bank.connect()?, bank.connect()?);
    for (name, statements) in [
        ("batched load", vec![load("Item", "")]),
        ("the same, `CONCURRENT`", vec![load("Other", "CONCURRENT ")]),
        ("index", vec!["CREATE INDEX FOR (i:Item) ON (i.rank)".into()]),
        ("uniqueness constraint", vec!["CREATE CONSTRAINT FOR (i:Item) REQUIRE i.id IS UNIQUE".into()]),
        ("view, after a write of its transaction", vec!["CREATE (:Note)".into(), view.into()]),
        ("index on that view", vec!["CREATE INDEX by_rank FOR VIEW ranks ON (rank)".into()]),
        ("`DROP VIEW` and `CREATE VIEW` in one transaction", vec!["DROP VIEW ranks".into(), view.into()]),
    ] {
        let kind = if statements.len() > 1 { Kind::Managed } else { Kind::AutoCommit };
        let work = Work { kind, statements: |_| Vec::new(), pause: Duration::ZERO };
        let mut waits = Timings::default();
        let took = std::thread::scope(|scope| {
            let long = scope.spawn(|| time(|| work.run(&mut large, &statements).map_err(|cause| anyhow!(cause))));
            while !long.is_finished() {
                waits.0.push(time(|| small.try_query(&add(0)).map_err(|cause| anyhow!(cause)))?);
                std::thread::sleep(Duration::from_millis(1));
            }
            long.join().ok().context("the client panicked")?
        })?;
        bank.additions += waits.0.len();
        let (longest, writes) = (waits.percentile(100), waits.0.len());
        let (share, result) = (100.0 * longest / took, verdict(longest <= 0.15 * took));
        table.row(format!("{name} | {} | {writes} | {} | {share:.1}% | {result}", duration(took), duration(longest)));
    }
    bank.check()
}
