//! The parts of the benchmark suite that are written in Rust. `tests/bench/run` builds and starts them.

mod algorithms;
mod automatic;
mod bolt;
mod clock;
mod falkordb;
mod graph;
mod in_process;
mod indexes;
mod report;
mod search;
mod snb;
mod views;

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Parser, Subcommand};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Measures, checks the rows of every view, and prints Markdown tables.
#[derive(Parser)]
struct Options {
    #[command(subcommand)]
    part: Part,
    /// Use small sizes.
    #[arg(long, global = true)]
    quick: bool,
    /// Run only the rows whose name contains this.
    #[arg(long, global = true, value_name = "TEXT", default_value = "")]
    only: String,
    #[arg(long, global = true, default_value_t = 1)]
    seed: u64,
    /// The server's binary.
    #[arg(long, global = true, value_name = "FILE", default_value = "target/release/retegraph")]
    retegraph: PathBuf,
    /// That of another release, for `writers` to compare with.
    #[arg(long, global = true, value_name = "FILE")]
    earlier: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Part {
    /// Maintenance per update, beside differential-dataflow.
    Maintenance,
    /// One write at ten times the graph.
    Scaling,
    /// Graph algorithms as views, beside igraph.
    Algorithms {
        /// One that has igraph.
        #[arg(long, value_name = "FILE")]
        python: PathBuf,
    },
    /// Views that read the clock.
    Clock,
    /// A write beside thousands of unrelated indexes.
    Indexes,
    /// Vector and full-text search, beside FalkorDB.
    Search(falkordb::Installation),
    /// Small writes over Bolt.
    Bolt,
    /// Many writers at once, and small writes beside long work.
    Writers,
    /// What a standby costs its primary, and how fast it catches up.
    Standby,
    /// The cluster engine, beside the local one.
    Cluster,
    /// One-shot SNB Interactive reads, beside FalkorDB.
    Snb(falkordb::Installation),
    /// Unchanged queries with `--auto-views` and without, and the keys of a view with parameters.
    Automatic,
    /// SNB Interactive's reads and updates with `--auto-views` and without, beside FalkorDB.
    SnbMix(falkordb::Installation),
    /// A child process of `train`: takes its writes as JSON, and prints the answers and times as JSON.
    #[command(hide = true)]
    TrainReplay { copies: i64 },
    /// A child process of `maintenance`.
    #[command(hide = true)]
    Side { side: in_process::Side, view: views::View },
}

impl Options {
    fn size<T>(&self, full: T, quick: T) -> T {
        if self.quick { quick } else { full }
    }

    fn wants(&self, row: &str) -> bool {
        row.contains(&self.only)
    }
}

/// A data set's folder. Without one, the report says what was skipped.
fn data_folder(name: &str, needed_for: &str) -> Option<PathBuf> {
    let root = std::env::var_os("RETEGRAPH_TEST_DATA").filter(|root| !root.is_empty());
    let folder = root.map(|root| PathBuf::from(root).join(name)).filter(|folder| folder.is_dir());
    if folder.is_none() {
        println!("Skipped {needed_for}: RETEGRAPH_TEST_DATA must name a folder that holds `{name}/`.\n");
    }
    folder
}

fn run_part(options: &Options) -> Result<()> {
    match &options.part {
        Part::Maintenance => in_process::maintenance(options),
        Part::Scaling => in_process::scaling(options),
        Part::Algorithms { python } => algorithms::measure(options, python),
        Part::Clock => clock::measure(options),
        Part::Indexes => indexes::measure(options),
        Part::Search(installation) => search::measure(options, installation),
        Part::Bolt => bolt::measure(options),
        Part::Writers => bolt::writers::measure(options),
        Part::Standby => bolt::standby::measure(options),
        Part::Cluster => bolt::cluster::measure(options),
        Part::Snb(installation) => snb::measure(options, installation),
        Part::Automatic => automatic::measure(options),
        Part::SnbMix(installation) => snb::mix::measure(options, installation),
        Part::TrainReplay { copies } => bolt::replay_train(options, *copies),
        Part::Side { side, view } => in_process::serve(*side, *view),
    }
}

fn main() -> Result<()> {
    let options = Options::parse();
    let thread = std::thread::Builder::new().stack_size(retegraph::STACK_BYTES).spawn(move || run_part(&options))?;
    thread.join().ok().context("the benchmark panicked")?
}
