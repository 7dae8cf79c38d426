//! Views that read the clock: how soon a deadline fires, and what a tick costs beside many rows that wait.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use retegraph::{Database, Map, Value};
use retegraph_engine::internals::tick;
use retegraph_test_support::clock::{SECOND, SetClock};
use retegraph_test_support::embedded::Runs;

use crate::Options;
use crate::bolt::Server;
use crate::report::{Table, Timings, at_most, duration, time, verdict};

const CONDITIONS: [(&str, &str); 3] = [
    ("ten minutes", "p.at > datetime() - duration('PT10M')"),
    ("milliseconds", "timestamp() - p.at.epochMillis < 600000"),
    ("a month in Oslo", "p.at - duration('PT695H50M') > datetime({timezone: 'Europe/Oslo'}) - duration('P1M')"),
];
const CROSSING: i64 = 10;
const TICKS: usize = 300;
const LATEST: Duration = Duration::from_millis(200);

pub fn measure(options: &Options) -> Result<()> {
    if options.wants("tick") {
        ticks(options)?;
    }
    if options.wants("delay") { delays(options) } else { Ok(()) }
}

/// Returns it with the time of the view's fill. In each second from now on, a few rows leave.
fn waiting(rows: i64, condition: &str, clock: SetClock) -> Result<(Database, f64)> {
    let mut database = Database::in_memory(clock.options());
    database.try_rows(&format!(
        "UNWIND range(1, {rows}) AS i \
         CREATE (:Payment {{id: i, at: datetime() + duration({{milliseconds: i * 1000 / {CROSSING} - 600000}})}})"
    ))?;
    let create = format!("CREATE VIEW recent AS MATCH (p:Payment) WHERE {condition} RETURN p.id AS id");
    let fill = time(|| Ok(database.try_rows(&create)?))?;
    Ok((database, fill))
}

fn ticks(options: &Options) -> Result<()> {
    let few = options.size(100_000, 10_000);
    let mut table = Table::new(
        &format!("A tick in which {CROSSING} rows leave, with {few} rows waiting and with ten times as many."),
        "condition | fill of the larger | tick | ten times the rows | ratio | target | result",
    );
    for (name, condition) in CONDITIONS {
        let clock = SetClock::take();
        let mut sides = [waiting(few, condition, clock)?, waiting(10 * few, condition, clock)?];
        let mut timings = <[Timings; 2]>::default();
        for _ in 0..TICKS {
            clock.advance(SECOND);
            for ((database, _), timings) in sides.iter().zip(&mut timings) {
                timings.0.push(time(|| Ok(tick(database)?))?);
            }
        }
        for ((database, _), rows) in sides.iter_mut().zip([few, 10 * few]) {
            let left = Value::from(rows - CROSSING * TICKS as i64);
            let query = format!("MATCH (p:Payment) WHERE {condition} RETURN count(*)");
            ensure!([database.value("FROM recent RETURN count(*)"), database.value(&query)] == [left.clone(), left]);
        }
        let [small, large] = &timings;
        let ratio = at_most(large.median() / small.median(), 1.5);
        table.row(format!("{name} | {} | {small} | {large} | {ratio}", duration(sides[1].1)));
    }
    Ok(())
}

fn delays(options: &Options) -> Result<()> {
    let (rows, due) = (options.size(1_000_000, 50_000), options.size(200, 30));
    let server = Server::start(options, "full")?;
    let mut client = server.connect()?;
    client.query(&format!("UNWIND range(1, {rows}) AS i CREATE (:Grant {{until: timestamp() + 86400000 + i}})"))?;
    client.create_view("lapsed", "MATCH (g:Grant) WHERE g.until <= timestamp() RETURN g.until AS until")?;
    client.query(
        "CREATE TRIGGER note ON VIEW lapsed WHEN ADDED DO WITH until, datetime.realtime() AS now \
         CREATE (:Lapse {ms: now.epochMillis - until + now.nanosecond % 1000000 / 1e6})",
    )?;
    let grants = "UNWIND range(1, $due) AS i CREATE (:Grant {until: timestamp() + 500 + i * 47 + i * i % 31})";
    client.run(grants, &Map::from_iter([("due", due)]))?;

    let mut of_feed = Timings::default();
    server.connect()?.stream(
        "CALL views.subscribe('lapsed') YIELD diff, row WHERE diff > 0 RETURN row.until",
        |row| {
            let deadline = SystemTime::UNIX_EPOCH + Duration::from_millis(row[0].as_int().unwrap_or_default() as u64);
            of_feed.0.push(deadline.elapsed().unwrap_or_default().as_secs_f64());
            of_feed.0.len() < due
        },
    )?;
    let noted = client.query("MATCH (l:Lapse) RETURN l.ms / 1000.0")?;
    let of_trigger = Timings(noted.iter().map(|row| row[0].as_float()).collect::<Option<_>>().context("no delay")?);
    ensure!(of_trigger.0.len() == due, "{} of {due} deadlines have fired", of_trigger.0.len());

    let before = server.cpu_seconds()?;
    std::thread::sleep(Duration::from_secs(5));
    let idle = duration(server.cpu_seconds()? - before);
    let mut table = Table::new(
        &format!(
            "From a deadline to its firing, with fsync and {rows} rows waiting. Five idle seconds then took {idle} of CPU."
        ),
        "until | delay | longest | target | result",
    );
    for (name, delays) in [("the trigger runs", of_trigger), ("a subscriber has the row", of_feed)] {
        let longest = delays.0.iter().copied().fold(0.0, f64::max);
        let result = verdict(longest <= LATEST.as_secs_f64());
        table.row(format!("{name} | {delays} | {} | ≤ {LATEST:?} | {result}", duration(longest)));
    }
    Ok(())
}
