//! `retegraph serve`

use std::io;
use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum};
use retegraph::{BoltOptions, BoltServer, Database, Durability, Options, Tls};

use crate::{Outcome, environment};

/// Kept from connections, so that they cannot make a write to the data folder fail.
const RESERVED_FILES: usize = 64;

#[derive(Args)]
pub struct Flags {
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
    /// Fail a transaction that waits longer than this for the writer lock [default: 120].
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    lock_timeout: Option<Duration>,
    /// Roll back a transaction that has idled this long with the writer lock, once another waits [default: 10].
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    idle_writer_timeout: Option<Duration>,
    /// Refuse a login while this many clients are logged in [default: 4096].
    #[arg(long, value_name = "COUNT")]
    max_connections: Option<NonZeroU32>,
    /// Require TLS, with the certificate chain in this PEM file.
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key, in a PEM file.
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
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

impl Flags {
    fn database_options(&self) -> Options {
        let mut options = Options::default();
        options.durability = match self.durability {
            DurabilityFlag::Full => Durability::Full,
            DurabilityFlag::Relaxed => Durability::Relaxed,
        };
        options.max_memory = self.max_memory.or(options.max_memory);
        options.query_timeout = self.query_timeout;
        options.lock_timeout = self.lock_timeout.unwrap_or(options.lock_timeout);
        options.idle_writer_timeout = self.idle_writer_timeout.unwrap_or(options.idle_writer_timeout);
        options
    }

    fn bolt_options(&self) -> Outcome<BoltOptions> {
        let mut options = BoltOptions::default();
        options.accounts = environment::accounts()?;
        if let (Some(chain), Some(key)) = (&self.tls_cert, &self.tls_key) {
            options.tls = Some(Tls::from_pem_files(chain, key)?);
        }
        options.max_connections = self.max_connections.map_or(options.max_connections, |count| count.get() as usize);
        fit_to_file_limit(&mut options)?;
        Ok(options)
    }
}

/// Raises the soft limit on open files, and lowers the limits on connections if the hard one is too low for them.
fn fit_to_file_limit(options: &mut BoltOptions) -> Outcome {
    let files = rlimit::increase_nofile_limit(u64::MAX)
        .map_err(|error| format!("cannot raise the limit on open files: {error}"))?;
    let sockets = usize::try_from(files).unwrap_or(usize::MAX).saturating_sub(RESERVED_FILES).max(4);
    if sockets < options.max_connections + options.max_pending_logins {
        options.max_pending_logins = options.max_pending_logins.min(sockets / 4);
        let fitting = sockets - options.max_pending_logins;
        if fitting < options.max_connections {
            eprintln!("retegraph: the limit of {files} open files allows only {fitting} connections");
            options.max_connections = fitting;
        }
    }
    Ok(())
}

/// Listens from the moment of the call, so that a signal right after the start is not missed.
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        // Handled, a limit on file size fails the write, and does not end the process.
        drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
        Ok(async move {
            tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        })
    }
    #[cfg(not(unix))]
    Ok(async { _ = tokio::signal::ctrl_c().await })
}

pub fn run(flags: Flags) -> Outcome {
    let options = flags.bolt_options()?;
    let scheme = if options.tls.is_some() { "bolt+s" } else { "bolt" };
    let cannot_listen = |error| io::Error::other(format!("cannot listen on {}: {error}", flags.listen));
    let runtime = tokio::runtime::Runtime::new()?;
    // A bad address should not first create a data folder, or wait for its views.
    runtime.block_on(BoltServer::resolve(&flags.listen, &options)).map_err(cannot_listen)?;
    let database = Database::open(&flags.data, flags.database_options())?;
    runtime.block_on(async {
        let stop = stop_signal()?;
        let server = BoltServer::bind(database.clone(), &flags.listen, options).await.map_err(cannot_listen)?;
        println!("retegraph is serving {} on {scheme}://{}", flags.data.display(), server.local_addr()?);
        tokio::select! {
            outcome = server.serve() => outcome,
            () = stop => Ok(()),
        }
    })?;
    // This ends the connections, which rolls their transactions back.
    drop(runtime);
    Ok(database.close()?)
}
