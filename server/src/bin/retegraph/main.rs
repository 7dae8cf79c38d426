//! The `retegraph` command. Those of its subcommands that serve nothing are in `retegraph_tools`.

mod completions;
mod demo;
mod environment;
mod follow;
mod serve;
mod stop;
#[cfg(feature = "cluster")]
mod worker;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use retegraph::STACK_BYTES;
use retegraph_tools::signals::{self, Process};
use retegraph_tools::{Outcome, backup, check, commits, copy, export, import, promote, restore, shell, terminal};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const FIRST_STEPS: &str = "\
To look around, run `retegraph demo`. For your own data, run `retegraph serve --import-dir .` and, beside it,
`retegraph shell`. `retegraph help COMMAND` explains a command.";

/// A Cypher graph database with incrementally maintained views.
#[derive(Parser)]
#[command(name = "retegraph", version, after_help = FIRST_STEPS)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Start a scratch database with sample data, views, live writes and the console.
    Demo(demo::Flags),
    /// Serve a data folder over Bolt.
    ///
    /// RETEGRAPH_AUTH=user/password turns authentication on, and RETEGRAPH_AUTH_READER adds a read-only account.
    Serve(Box<serve::Flags>),
    /// Run Cypher on a server: interactively, from a script, or from the command line.
    Shell(shell::Flags),
    /// Make a new data folder from CSV files in the form that neo4j-admin import takes.
    Import(Box<import::Flags>),
    /// Make a new data folder from a running Neo4j or other Bolt server. Logs in with RETEGRAPH_AUTH=user/password.
    Copy(copy::Flags),
    /// Save a running server's graph as CSV files or as a Cypher script. Logs in with RETEGRAPH_AUTH=user/password.
    Export(export::Flags),
    /// Keep a share of the state of cluster views, for `serve --workers`.
    ///
    /// RETEGRAPH_CLUSTER_SECRET must be the same as the server's.
    #[cfg(feature = "cluster")]
    Worker(worker::Flags),
    /// Save a snapshot of a running server to a file. Logs in with RETEGRAPH_AUTH=user/password.
    Backup(backup::Flags),
    /// Make a new data folder from a backup, and from an archive of later commits.
    Restore(restore::Flags),
    /// List the commits in an archive, with their times and counts.
    Commits(commits::Flags),
    /// Make a standby the primary. Logs in with RETEGRAPH_AUTH=user/password.
    Promote(promote::Flags),
    /// Verify a data folder that no server has open.
    Check(check::Flags),
    /// Print a script that completes retegraph's commands and flags in your shell.
    Completions(completions::Flags),
}

impl Command {
    fn process(&self) -> Process {
        match self {
            Self::Demo(_) => Process::Service,
            Self::Serve(flags) => flags.process(),
            #[cfg(feature = "cluster")]
            Self::Worker(_) => Process::Service,
            Self::Shell(_) => Process::Interactive,
            _ => Process::Job,
        }
    }

    fn run(self) -> Outcome<ExitCode> {
        signals::set_up(self.process())?;
        let outcome = match self {
            Self::Demo(flags) => demo::run(flags),
            Self::Serve(flags) => serve::run(*flags),
            Self::Shell(flags) => return shell::run(flags),
            Self::Import(flags) => import::run(*flags),
            Self::Copy(flags) => copy::run(flags),
            Self::Export(flags) => export::run(flags),
            #[cfg(feature = "cluster")]
            Self::Worker(flags) => worker::run(flags),
            Self::Backup(flags) => backup::run(flags),
            Self::Restore(flags) => restore::run(flags),
            Self::Commits(flags) => commits::run(flags),
            Self::Promote(flags) => promote::run(flags),
            Self::Check(flags) => check::run(flags),
            Self::Completions(flags) => completions::run(flags),
        };
        outcome.map(|()| ExitCode::SUCCESS)
    }
}

/// Leaves out a message that was formatted at run time, since it can quote data: that of a bad slice of a string does.
fn report_panic(panic: &std::panic::PanicHookInfo) {
    use std::io::Write;
    let place = panic.location().map(ToString::to_string).unwrap_or_default();
    let text = panic.payload().downcast_ref::<&'static str>().unwrap_or(&"(the message is withheld)");
    let _ = writeln!(std::io::stderr(), "retegraph: internal error at {place}: {text}");
}

fn main() -> ExitCode {
    // Huge pages would multiply the resident size, which `--max-memory` bounds.
    #[cfg(target_os = "linux")]
    let _ = nix::sys::prctl::set_thp_disable(true);
    std::panic::set_hook(Box::new(report_panic));
    let command = match import::with_argument_files(std::env::args_os().collect()) {
        Ok(arguments) => Cli::parse_from(arguments).command,
        Err(error) => Cli::command().error(clap::error::ErrorKind::Io, error).exit(),
    };
    // Stored views are compiled at the start, which takes the same stack as creating them did.
    match std::thread::Builder::new().stack_size(STACK_BYTES).spawn(|| command.run()).map(|thread| thread.join()) {
        Ok(Ok(Ok(code))) => return code,
        Ok(Ok(Err(error))) => terminal::tell(&format!("retegraph: {error}")),
        Err(error) => terminal::tell(&format!("retegraph: cannot start a thread: {error}")),
        Ok(Err(_panic)) => {}
    }
    ExitCode::FAILURE
}
