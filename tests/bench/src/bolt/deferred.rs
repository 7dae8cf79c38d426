//! A write that changes every row of a deferred view, beside the same write with no view.
//!
//! The servers take long turns. In short ones the background work of the first would slow the second too.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use retegraph::Map;

use super::{Client, Server};
use crate::Options;
use crate::report::{Table, Timings, at_most, duration, time, times};

const VIEW: &str = "MATCH (r:Rate), (i:Item) RETURN i.id AS id, i.price * r.rate AS price";
const WRITE: &str = "MATCH (r:Rate) SET r.rate = r.rate + 1";
const TURNS: usize = 4;

fn write_for(length: Duration, client: &mut Client, timings: &mut Timings) -> Result<()> {
    let started = Instant::now();
    while started.elapsed() < length {
        timings.0.push(time(|| client.run(WRITE, &Map::default()))?);
    }
    Ok(())
}

pub fn measure(options: &Options) -> Result<()> {
    if !options.wants("deferred view") {
        return Ok(());
    }
    let (items, turn) = (options.size(200_000, 20_000), Duration::from_millis(options.size(2000, 500)));
    let servers = [Server::start(options, "relaxed")?, Server::start(options, "relaxed")?];
    let [mut with, mut without] = [servers[0].connect()?, servers[1].connect()?];
    for client in [&mut with, &mut without] {
        client.query("CREATE (:Rate {rate: 1})")?;
        client.query(&format!("UNWIND range(1, {items}) AS id CREATE (:Item {{id: id, price: 1 + id % 100}})"))?;
    }
    let fill = time(|| with.query(&format!("CREATE VIEW prices OPTIONS {{refresh: 'deferred'}} AS {VIEW}")))?;
    let [mut deferred, mut plain, mut reads] = <[Timings; 3]>::default();
    for _ in 0..TURNS {
        write_for(turn, &mut with, &mut deferred)?;
        // This leaves the background nothing to do during the other server's turn.
        reads.0.push(time(|| with.query("FROM prices RETURN count(*)"))?);
        write_for(turn, &mut without, &mut plain)?;
    }
    with.check_view("prices", VIEW)?;
    ensure!(with.query("SHOW VIEWS YIELD refresh")? == [["deferred".into()]], "the view is not deferred");
    let mut table = Table::new(
        &format!("A write that changes all {items} rows of a deferred view, with relaxed durability."),
        "fill | read after the writes | with the view | with no view | ratio of medians | ratio of means | target | result",
    );
    let (medians, means) = (times(deferred.median() / plain.median()), at_most(deferred.mean() / plain.mean(), 1.5));
    table.row(format!(
        "{} | {} | {deferred} | {plain} | {medians} | {means}",
        duration(fill),
        duration(reads.median())
    ));
    Ok(())
}
