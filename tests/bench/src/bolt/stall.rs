//! How long a small writer waits while a large view is created.

use std::time::Duration;

use anyhow::{Context, Result};

use super::{Client, Server};
use crate::Options;
use crate::graph::{PowerLaw, load};
use crate::report::{Table, Timings, duration, time};
use crate::views::{View, integers};

/// A steady writer, which leaves the cores to the build.
const PAUSE: Duration = Duration::from_micros(500);

fn move_edge(client: &mut Client, graph: &mut PowerLaw, timings: &mut Timings) -> Result<()> {
    graph.move_edge().into_iter().try_for_each(|update| {
        let (statement, parameters) = update.statement();
        timings.0.push(time(|| client.run(statement, &parameters))?);
        std::thread::sleep(PAUSE);
        Ok(())
    })
}

pub fn measure(options: &Options) -> Result<()> {
    if !options.wants("stall") {
        return Ok(());
    }
    let (mut graph, server) =
        (PowerLaw::new(options.size(200_000, 20_000), options.seed), Server::start(options, "relaxed")?);
    let (mut writer, mut creator) = (server.connect()?, server.connect()?);
    load(graph.vertices, &graph.edges, &[], |query, parameters| writer.run(query, &parameters).map(drop))?;
    let mut table = Table::new(
        &format!("A writer that changes the view's edges while it is created, on {} edges.", graph.edges.len()),
        "view | build | writes before | writes meanwhile | longest stall | share of the build",
    );
    for (name, view) in [("triangles", View::Triangles), ("two-hop paths per vertex", View::TwoHopCount)] {
        let [mut before, mut meanwhile] = <[Timings; 2]>::default();
        (0..250).try_for_each(|_| move_edge(&mut writer, &mut graph, &mut before))?;
        let build = std::thread::scope(|scope| {
            let build = scope.spawn(|| time(|| creator.create_view("large", view.query())));
            while meanwhile.0.is_empty() || !build.is_finished() {
                move_edge(&mut writer, &mut graph, &mut meanwhile)?;
            }
            build.join().ok().context("the creator panicked")?
        })?;
        let rows = creator.query("CALL view.large()")?.iter().map(|row| integers(row)).collect::<Result<_>>()?;
        view.check(rows, &graph)?;
        creator.query("DROP VIEW large")?;
        let stall = meanwhile.percentile(100);
        let (share, build, stall) = (100.0 * stall / build, duration(build), duration(stall));
        table.row(format!("{name} | {build} | {before} | {meanwhile} | {stall} | {share:.1}%"));
    }
    Ok(())
}
