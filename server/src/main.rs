//! The `retegraph` command.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Args, Parser, Subcommand, ValueEnum};
use retegraph::{BoltServer, Credentials, Database, Durability, Options, STACK_BYTES};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A Cypher graph database with incrementally maintained views.
#[derive(Parser)]
#[command(name = "retegraph", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve a data folder over Bolt. RETEGRAPH_AUTH=user/password turns authentication on.
    Serve(Serve),
}

#[derive(Args)]
struct Serve {
    /// The data folder. It is created if it is missing.
    #[arg(long, value_name = "DIR", default_value = "./retegraph-data")]
    data: PathBuf,
    /// The address of the Bolt port. Without authentication it must be a loopback one.
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7687")]
    listen: String,
    /// When a commit is acknowledged.
    #[arg(long, value_enum, default_value = "full")]
    durability: DurabilityFlag,
    /// Fail a statement that makes the server grow past this, such as 512MiB or 4GiB [default: 3/4 of the memory].
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_memory: Option<u64>,
    /// Fail a statement that runs longer than this.
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    query_timeout: Option<Duration>,
}

#[derive(Clone, Copy, ValueEnum)]
enum DurabilityFlag {
    /// After fsync.
    Full,
    /// At once. A crash may lose the last moments, never part of a commit.
    Relaxed,
}

fn parse_size(text: &str) -> Result<u64, String> {
    let bytes = text.parse::<bytesize::ByteSize>().ok().map(|size| size.0);
    bytes.filter(|&bytes| bytes > 0).ok_or_else(|| "expected a size such as 512MiB or 4GiB".into())
}

fn parse_seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.filter(|seconds| !seconds.is_zero()).ok_or_else(|| "expected a positive number of seconds".into())
}

fn credentials() -> Result<Option<Credentials>, String> {
    let Some(setting) = std::env::var_os("RETEGRAPH_AUTH") else { return Ok(None) };
    let parts = setting
        .to_str()
        .and_then(|text| text.split_once('/'))
        .filter(|(user, password)| !user.is_empty() && !password.is_empty());
    let (user, password) = parts.ok_or("RETEGRAPH_AUTH must have the form user/password")?;
    Ok(Some(Credentials { user: user.into(), password: password.into() }))
}

/// Listens from the moment of the call, so that a signal right after the start is not missed.
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        Ok(async move {
            tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        })
    }
    #[cfg(not(unix))]
    Ok(async { _ = tokio::signal::ctrl_c().await })
}

fn serve(flags: Serve) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
    let (credentials, mut options) = (credentials()?, Options::default());
    options.durability = match flags.durability {
        DurabilityFlag::Full => Durability::Full,
        DurabilityFlag::Relaxed => Durability::Relaxed,
    };
    options.max_memory = flags.max_memory.or(options.max_memory);
    options.query_timeout = flags.query_timeout;
    let cannot_listen = |error| std::io::Error::other(format!("cannot listen on {}: {error}", flags.listen));
    let runtime = tokio::runtime::Runtime::new()?;
    // A bad address should not first create a data folder, or wait for its views.
    runtime.block_on(BoltServer::resolve(&flags.listen, credentials.as_ref())).map_err(cannot_listen)?;
    let database = Database::open(&flags.data, options)?;
    runtime.block_on(async {
        let stop = stop_signal()?;
        let server = BoltServer::bind(database.clone(), &flags.listen, credentials).await.map_err(cannot_listen)?;
        println!("retegraph is serving {} on bolt://{}", flags.data.display(), server.local_addr()?);
        tokio::select! {
            outcome = server.serve() => outcome,
            () = stop => Ok(()),
        }
    })?;
    // This ends the connections, which rolls their transactions back.
    drop(runtime);
    Ok(database.close()?)
}

fn main() -> ExitCode {
    let Command::Serve(flags) = Cli::parse().command;
    // Stored views are compiled at the start, which takes the same stack as creating them did.
    match std::thread::Builder::new().stack_size(STACK_BYTES).spawn(|| serve(flags)).map(|thread| thread.join()) {
        Ok(Ok(Ok(()))) => return ExitCode::SUCCESS,
        Ok(Ok(Err(error))) => eprintln!("retegraph: {error}"),
        Err(error) => eprintln!("retegraph: cannot start a thread: {error}"),
        Ok(Err(_panic)) => {}
    }
    ExitCode::FAILURE
}
