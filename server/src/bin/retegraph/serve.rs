//! `retegraph serve`

use std::io;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use clap::{Args, ValueEnum};
use parking_lot::Mutex;
use retegraph::{
    BoltOptions, BoltServer, Database, Durability, HttpServer, LogLevel, Options, Origin, STACK_BYTES, Tls, Workers,
    Writers,
};
use retegraph_engine::frontend::{self, Standby};
use tokio::runtime::{Builder, Runtime};
#[cfg(unix)]
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

use crate::follow::Primary;
use crate::{Outcome, Process, environment, stop, terminal};

/// Kept from connections, so that they cannot make a write to the data folder fail.
const RESERVED_FILES: usize = 64;

const NETWORK: &str = "Network";
const LIMITS: &str = "Limits";
const CLUSTER: &str = "Cluster";
const COPIES: &str = "Standbys and the archive";
const LOG: &str = "Log";
const EXAMPLES: &str = "\
Examples:
  retegraph serve --http 127.0.0.1:7474 --import-dir .
      Bolt and the console on this machine, and LOAD CSV from this folder.
  RETEGRAPH_AUTH=user/password retegraph serve --listen 0.0.0.0:7687 --tls-cert chain.pem --tls-key key.pem
      Bolt for other machines.

A flag wins over its environment variable.";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Flags {
    /// The data folder. It is created if it is missing.
    #[arg(long, env = "RETEGRAPH_DATA", value_name = "DIR", default_value = "./retegraph-data")]
    data: PathBuf,
    /// When a commit is acknowledged.
    #[arg(long, env = "RETEGRAPH_DURABILITY", value_enum, default_value = "full")]
    durability: DurabilityFlag,
    /// Which write transactions overlap.
    #[arg(long, env = "RETEGRAPH_WRITERS", value_enum, default_value = "safe")]
    writers: WritersFlag,
    /// The only folder that LOAD CSV reads: file:///x.csv is x.csv in it [default: none].
    #[arg(long, env = "RETEGRAPH_IMPORT_DIR", value_name = "DIR", value_parser = parse_folder)]
    import_dir: Option<PathBuf>,
    /// Make views for the reads that keep coming, in at most this much memory, such as 1GiB [default: off].
    #[arg(long, env = "RETEGRAPH_AUTO_VIEWS", value_name = "SIZE", value_parser = parse_size)]
    auto_views: Option<u64>,

    /// The address of the Bolt port. Without authentication it must be a loopback one.
    #[arg(long, env = "RETEGRAPH_LISTEN", value_name = "HOST:PORT", default_value = "127.0.0.1:7687")]
    #[arg(help_heading = NETWORK)]
    listen: String,
    /// Serve the console, /metrics and /health here, such as 127.0.0.1:7474 [default: off].
    #[arg(long, env = "RETEGRAPH_HTTP", value_name = "HOST:PORT", help_heading = NETWORK)]
    http: Option<String>,
    /// Require TLS on both ports, with the certificate chain in this PEM file. SIGHUP reloads it.
    #[arg(long, env = "RETEGRAPH_TLS_CERT", value_name = "FILE", requires = "tls_key", help_heading = NETWORK)]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key, in a PEM file.
    #[arg(long, env = "RETEGRAPH_TLS_KEY", value_name = "FILE", requires = "tls_cert", help_heading = NETWORK)]
    tls_key: Option<PathBuf>,
    /// Names by which the HTTP port is reached, such as db.example.com. Addresses and localhost always work.
    #[arg(long, env = "RETEGRAPH_ALLOW_HOST", value_name = "NAME,…", value_delimiter = ',', value_parser = parse_host)]
    #[arg(help_heading = NETWORK)]
    allow_host: Vec<String>,
    /// Sites whose pages may use Bolt over WebSocket, such as https://app.example.com. Pages on localhost always may.
    #[arg(long, env = "RETEGRAPH_ALLOW_ORIGIN", value_name = "ORIGIN,…", value_delimiter = ',')]
    #[arg(help_heading = NETWORK)]
    allow_origin: Vec<Origin>,

    /// Fail a statement that makes the server grow past this, such as 512MiB or 4GiB [default: 3/4 of the memory].
    #[arg(long, env = "RETEGRAPH_MAX_MEMORY", value_name = "SIZE", value_parser = parse_size, help_heading = LIMITS)]
    max_memory: Option<u64>,
    /// Keep this much of the views' recent changes in memory, for change feeds to resume from [default: 64MiB].
    #[arg(long, env = "RETEGRAPH_FEED_HISTORY", value_name = "SIZE", value_parser = parse_size, help_heading = LIMITS)]
    feed_history: Option<u64>,
    /// Keep this much of the earlier commits on disk, for change feeds to resume from, or 0 for none [default: 1GiB].
    #[arg(long, env = "RETEGRAPH_KEEP_COMMITS", value_name = "SIZE", value_parser = parse_size_or_zero)]
    #[arg(help_heading = LIMITS)]
    keep_commits: Option<u64>,
    /// Keep those commits for at most this long [default: 604800, a week].
    #[arg(long, env = "RETEGRAPH_KEEP_COMMITS_FOR", value_name = "SECONDS", value_parser = parse_seconds)]
    #[arg(help_heading = LIMITS)]
    keep_commits_for: Option<Duration>,
    /// Fail a statement that runs longer than this [default: no limit].
    #[arg(long, env = "RETEGRAPH_QUERY_TIMEOUT", value_name = "SECONDS", value_parser = parse_seconds)]
    #[arg(help_heading = LIMITS)]
    query_timeout: Option<Duration>,
    /// Fail a transaction that waits longer than this for another writer [default: 120].
    #[arg(long, env = "RETEGRAPH_LOCK_TIMEOUT", value_name = "SECONDS", value_parser = parse_seconds)]
    #[arg(help_heading = LIMITS)]
    lock_timeout: Option<Duration>,
    /// Roll back a transaction that has written and then idled this long, once another waits for it [default: 10].
    #[arg(long, env = "RETEGRAPH_IDLE_WRITER_TIMEOUT", value_name = "SECONDS", value_parser = parse_seconds)]
    #[arg(help_heading = LIMITS)]
    idle_writer_timeout: Option<Duration>,
    /// Refuse a login while this many clients are logged in [default: 4096].
    #[arg(long, env = "RETEGRAPH_MAX_CONNECTIONS", value_name = "COUNT", help_heading = LIMITS)]
    max_connections: Option<NonZeroU32>,

    /// Be a read-only standby of this server, such as bolt+s://db1.example.com. It logs in with RETEGRAPH_FOLLOW_AUTH, or
    /// else with RETEGRAPH_AUTH.
    #[arg(long, env = "RETEGRAPH_FOLLOW", value_name = "URI", help_heading = COPIES)]
    follow: Option<String>,
    /// The address at which drivers that route reach this standby [default: that of --listen].
    #[arg(long, env = "RETEGRAPH_ADVERTISE", value_name = "HOST:PORT", value_parser = parse_address, help_heading = COPIES)]
    advertise: Option<String>,
    /// Acknowledge a commit only once a standby has it on disk. It waits for up to --lock-timeout.
    #[arg(long, env = "RETEGRAPH_REQUIRE_STANDBY", help_heading = COPIES)]
    require_standby: bool,
    /// Keep every commit in this folder, for `restore --log`. It is created if it is missing.
    #[arg(long, env = "RETEGRAPH_ARCHIVE_LOG", value_name = "DIR", help_heading = COPIES)]
    archive_log: Option<PathBuf>,

    /// The workers for views with OPTIONS {engine: 'cluster'}. It needs RETEGRAPH_CLUSTER_SECRET.
    #[arg(long, env = "RETEGRAPH_WORKERS", value_name = "HOST:PORT,…", value_delimiter = ',')]
    #[arg(value_parser = parse_address, help_heading = CLUSTER)]
    workers: Vec<String>,
    /// Count a worker as lost when it is silent for this long [default: 3].
    #[arg(long, env = "RETEGRAPH_WORKER_TIMEOUT", value_name = "SECONDS", value_parser = parse_seconds)]
    #[arg(help_heading = CLUSTER)]
    worker_timeout: Option<Duration>,

    /// What to write to standard error, as one JSON object a line.
    #[arg(long, env = "RETEGRAPH_LOG_LEVEL", value_name = "LEVEL", value_enum, default_value = "warn")]
    #[arg(help_heading = LOG)]
    log_level: LogLevelFlag,
    /// Log a statement that takes this long, without its parameters and strings [default: 1].
    #[arg(long, env = "RETEGRAPH_SLOW_QUERY", value_name = "SECONDS", value_parser = parse_seconds, help_heading = LOG)]
    slow_query: Option<Duration>,
}

#[derive(Clone, Copy, ValueEnum)]
enum LogLevelFlag {
    /// Nothing.
    Off,
    /// Failures of the server itself, such as a disk error.
    Error,
    /// Also slow statements.
    Warn,
    /// Also logins, refusals and failed statements.
    Info,
    /// Also every statement.
    Debug,
}

#[derive(Clone, Copy, ValueEnum)]
enum WritersFlag {
    /// Explicit transactions that their driver would not retry take turns, and never fail for a conflict.
    Safe,
    /// All overlap, and any explicit transaction may be told to retry, as in Neo4j.
    All,
}

#[derive(Clone, Copy, ValueEnum)]
enum DurabilityFlag {
    /// After fsync.
    Full,
    /// At once. A crash may lose the last moments, never part of a commit.
    Relaxed,
}

pub fn parse_size(text: &str) -> Result<u64, String> {
    let bytes = text.parse::<bytesize::ByteSize>().ok().map(|size| size.0);
    bytes.filter(|&bytes| bytes > 0).ok_or_else(|| "expected a size such as 512MiB or 4GiB".into())
}

fn parse_size_or_zero(text: &str) -> Result<u64, String> {
    if text == "0" { Ok(0) } else { parse_size(text) }
}

fn parse_seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.filter(|seconds| !seconds.is_zero()).ok_or_else(|| "expected a positive number of seconds".into())
}

fn parse_folder(text: &str) -> Result<PathBuf, String> {
    let folder = std::fs::canonicalize(text).map_err(|error| error.to_string())?;
    if folder.is_dir() { Ok(folder) } else { Err("it is a file, not a folder".into()) }
}

fn parse_host(text: &str) -> Result<String, String> {
    let is_name = !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    is_name.then(|| text.into()).ok_or_else(|| "expected a name without scheme or port, such as db.example.com".into())
}

fn parse_address(text: &str) -> Result<String, String> {
    let is_address =
        text.trim().rsplit_once(':').is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok());
    is_address.then(|| text.trim().into()).ok_or_else(|| "expected HOST:PORT, such as 10.0.0.2:7700".into())
}

impl Flags {
    pub fn process(&self) -> Process {
        if self.tls_cert.is_some() { Process::Reloading } else { Process::Service }
    }

    fn workers(&self) -> Outcome<Option<Workers>> {
        if let Some((_, twice)) = self.workers.iter().enumerate().find(|(at, it)| self.workers[..*at].contains(it)) {
            return Err(format!("--workers lists {twice} twice").into());
        }
        if self.workers.is_empty() {
            return Ok(None);
        }
        if cfg!(not(feature = "cluster")) {
            return Err("--workers needs a build with the feature `cluster`".into());
        }
        let mut workers = Workers::new(self.workers.clone(), environment::cluster_secret()?);
        workers.timeout = self.worker_timeout.unwrap_or(workers.timeout);
        Ok(Some(workers))
    }

    fn database_options(&self) -> Outcome<Options> {
        let mut options = Options::default();
        options.writers = match self.writers {
            WritersFlag::Safe => Writers::Safe,
            WritersFlag::All => Writers::All,
        };
        options.durability = match self.durability {
            DurabilityFlag::Full => Durability::Full,
            DurabilityFlag::Relaxed => Durability::Relaxed,
        };
        options.max_memory = self.max_memory.or(options.max_memory);
        options.query_timeout = self.query_timeout;
        options.lock_timeout = self.lock_timeout.unwrap_or(options.lock_timeout);
        options.idle_writer_timeout = self.idle_writer_timeout.unwrap_or(options.idle_writer_timeout);
        options.import_dir = self.import_dir.clone();
        options.feed_history = self.feed_history.unwrap_or(options.feed_history);
        options.keep_commits = self.keep_commits.unwrap_or(options.keep_commits);
        options.keep_commits_for = self.keep_commits_for.unwrap_or(options.keep_commits_for);
        options.require_standby = self.require_standby;
        options.archive_log = self.archive_log.clone();
        options.auto_views = self.auto_views;
        options.workers = self.workers()?;
        Ok(options)
    }

    fn bolt_options(&self) -> Outcome<BoltOptions> {
        let mut options = BoltOptions::default();
        options.accounts = environment::accounts()?;
        if let (Some(chain), Some(key)) = (&self.tls_cert, &self.tls_key) {
            options.tls = Some(Tls::from_pem_files(chain, key)?);
        }
        options.max_connections = self.max_connections.map_or(options.max_connections, |count| count.get() as usize);
        options.allowed_hosts = self.allow_host.clone();
        options.allowed_origins = self.allow_origin.clone();
        options.log_level = match self.log_level {
            LogLevelFlag::Off => LogLevel::Off,
            LogLevelFlag::Error => LogLevel::Error,
            LogLevelFlag::Warn => LogLevel::Warn,
            LogLevelFlag::Info => LogLevel::Info,
            LogLevelFlag::Debug => LogLevel::Debug,
        };
        options.slow_query = self.slow_query.unwrap_or(options.slow_query);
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
            terminal::tell(&format!("retegraph: the limit of {files} open files allows only {fitting} connections"));
            options.max_connections = fitting;
        }
    }
    Ok(())
}

fn cannot_listen(address: &str) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::other(format!("cannot listen on {address}: {error}"))
}

/// Where the server listens. A standby that starts afresh closes its ports, and opens them again.
struct Ports {
    bolt: String,
    http: Option<String>,
    options: BoltOptions,
    reload_certificate: Reloader,
}

/// Does nothing until the ports are open.
type Reloader = Arc<Mutex<Option<Box<dyn Fn() + Send>>>>;

/// Needs a tokio runtime.
fn on_hang_up(reload: Reloader) -> io::Result<()> {
    #[cfg(unix)]
    {
        let mut hang_ups = signal(SignalKind::hangup())?;
        tokio::spawn(async move {
            while hang_ups.recv().await.is_some() {
                reload.lock().iter().for_each(|reload| reload());
            }
        });
    }
    Ok(())
}

impl Ports {
    /// Serves until the runtime is dropped. Returns that, and the lines that say where.
    fn open(&mut self, database: &Database, data: &Path) -> Outcome<(Runtime, String)> {
        let (bolt_scheme, http_scheme) =
            if self.options.tls.is_some() { ("bolt+s", "https") } else { ("bolt", "http") };
        let runtime = Runtime::new()?;
        let bolt = runtime.block_on(BoltServer::bind(database.clone(), &self.bolt, self.options.clone()));
        let bolt = bolt.map_err(cannot_listen(&self.bolt))?;
        self.bolt = with_port(&self.bolt, bolt.local_addr()?);
        let mut greeting =
            format!("retegraph is serving {} on {bolt_scheme}://{}\n", data.display(), bolt.local_addr()?);
        if let Some(address) = &mut self.http {
            let http = runtime.block_on(HttpServer::bind(&bolt, address)).map_err(cannot_listen(address))?;
            *address = with_port(address, http.local_addr()?);
            greeting += &format!("the console is on {http_scheme}://{}\n", http.local_addr()?);
            runtime.spawn(http.serve());
        }
        *self.reload_certificate.lock() = Some(Box::new(bolt.certificate_reloader()));
        runtime.spawn(bolt.serve());
        Ok((runtime, greeting))
    }
}

/// The port that was picked for 0 stays.
fn with_port(address: &str, bound: SocketAddr) -> String {
    format!("{}:{}", address.rsplit_once(':').map_or(address, |(host, _)| host), bound.port())
}

pub fn run(flags: Flags) -> Outcome {
    let mut ports = Ports {
        bolt: flags.listen.clone(),
        http: flags.http.clone(),
        options: flags.bolt_options()?,
        reload_certificate: Reloader::default(),
    };
    let control = Builder::new_current_thread().enable_all().build()?;
    // A bad address should not first create a data folder, or wait for its graph.
    for address in [&flags.listen].into_iter().chain(&flags.http) {
        control.block_on(BoltServer::resolve(address, &ports.options)).map_err(cannot_listen(address))?;
    }
    // From here on, so that a certificate which is renewed while the graph loads is not missed.
    if ports.options.tls.is_some() {
        control.block_on(async { on_hang_up(ports.reload_certificate.clone()) })?;
    }
    let options = flags.database_options()?;
    let primary = flags.follow.as_deref().map(|uri| Primary::new(uri, &flags.data, options.clone())).transpose()?;
    let mut standby = primary.as_ref().map(Primary::start_standby).transpose()?;
    let mut database =
        standby.as_ref().map_or_else(|| Database::open(&flags.data, options), |it| Ok(it.database().clone()))?;
    // Until here a stop is an exit, since no commit has been taken.
    let mut stop = Box::pin(control.block_on(async { stop::request(flags.process()) })?);
    let (mut runtime, greeting) = ports.open(&database, &flags.data)?;
    let role = primary.iter().map(|primary| format!("it is a standby of {}\n", primary.name));
    terminal::announce(&(greeting + &role.collect::<String>()));
    loop {
        let (sender, mut copies) = mpsc::unbounded_channel();
        if let Some((primary, standby)) = primary.clone().zip(standby.take()) {
            let address = flags.advertise.clone().unwrap_or_else(|| ports.bolt.clone());
            let follow = move || primary.follow(standby, &address).map(|copy| _ = sender.send(copy));
            std::thread::Builder::new().name("follow".into()).stack_size(STACK_BYTES).spawn(follow)?;
        }
        let copy = control.block_on(async {
            tokio::select! {
                Some(copy) = copies.recv() => Some(copy),
                () = &mut stop => None,
            }
        });
        frontend::prepare_to_stop(&database);
        // This ends the connections, which rolls their transactions back.
        drop(runtime);
        database.close()?;
        drop(database);
        let Some((primary, copy)) = primary.as_ref().zip(copy) else { return Ok(()) };
        database = Standby::database(standby.insert(primary.start_afresh(copy)?)).clone();
        runtime = ports.open(&database, &flags.data)?.0;
    }
}
