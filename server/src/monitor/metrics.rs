//! The server's figures in Prometheus's text format.

use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use retegraph_engine::Database;
use retegraph_engine::frontend::{self, MemoryLimit, Status, ViewStatus};

use super::Monitor;
use super::statements::{BUCKET_MICROS, StatementCounts};

const COUNTER: &str = "counter";
const GAUGE: &str = "gauge";

#[derive(Default)]
struct Page(String);

impl Page {
    fn family(&mut self, kind: &str, name: &str, help: &str) {
        let _ = writeln!(self.0, "# HELP {name} {help}\n# TYPE {name} {kind}");
    }

    fn single(&mut self, kind: &str, name: &str, help: &str, value: impl Display) {
        self.family(kind, name, help);
        let _ = writeln!(self.0, "{name} {value}");
    }

    fn labelled(&mut self, name: &str, label: &str, text: &str, value: impl Display) {
        let text = text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let _ = writeln!(self.0, "{name}{{{label}=\"{text}\"}} {value}");
    }
}

pub struct Connections {
    pub logged_in: usize,
    pub pending: usize,
}

pub fn exposition(monitor: &Monitor, database: &Database, connections: Connections) -> String {
    let status = Status::of(database);
    let mut page = Page::default();
    process(&mut page, monitor, &status, frontend::memory_limit(database));
    clients(&mut page, monitor, &status, connections);
    writers(&mut page, &status);
    statements(&mut page, &monitor.statements);
    graph(&mut page, &status);
    disk(&mut page, &status);
    lags(&mut page, &status);
    views(&mut page, &status.views());
    page.0
}

fn process(page: &mut Page, monitor: &Monitor, status: &Status, memory: MemoryLimit) {
    page.family(GAUGE, "retegraph_build_info", "The version of the server.");
    page.labelled("retegraph_build_info", "version", env!("CARGO_PKG_VERSION"), 1);
    let started = monitor.started.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
    page.single(GAUGE, "process_start_time_seconds", "When the ports opened, since 1970.", started);
    page.single(GAUGE, "process_resident_memory_bytes", "The memory in use.", memory.used_bytes());
    if let Some(limit) = memory.bytes {
        page.single(GAUGE, "retegraph_memory_limit_bytes", "The limit on the memory in use.", limit);
    }
    let is_writable = status.is_writable();
    page.single(GAUGE, "retegraph_writable", "0 once a disk error has stopped commits.", u8::from(is_writable));
    let dropped = monitor.log.dropped_lines.load(Relaxed);
    page.single(COUNTER, "retegraph_log_dropped_lines_total", "Lines that the log's reader was too slow for.", dropped);
}

fn clients(page: &mut Page, monitor: &Monitor, status: &Status, connections: Connections) {
    page.single(GAUGE, "retegraph_connections", "Connections that have logged in.", connections.logged_in);
    page.single(
        GAUGE,
        "retegraph_pending_connections",
        "HTTP connections, and those yet to log in.",
        connections.pending,
    );
    let open = status.open_transactions();
    page.single(GAUGE, "retegraph_open_transactions", "The open transactions of clients.", open);
    let failed = monitor.failed_logins.load(Relaxed);
    page.single(COUNTER, "retegraph_failed_logins_total", "Logins with a wrong user or password.", failed);
    let help = "Requests refused for their Host or Origin, and logins over the limit.";
    page.single(COUNTER, "retegraph_refusals_total", help, monitor.refusals.load(Relaxed));
}

fn writers(page: &mut Page, status: &Status) {
    let figures = status.contention();
    page.single(COUNTER, "retegraph_write_waits_total", "Waits of a writer for another.", figures.waits);
    page.single(
        COUNTER,
        "retegraph_write_wait_seconds_total",
        "The time of those waits.",
        figures.wait_time.as_secs_f64(),
    );
    let help = "Statements and commits that met another writer.";
    page.single(COUNTER, "retegraph_write_conflicts_total", help, figures.conflicts);
    page.single(COUNTER, "retegraph_write_retries_total", "Those that the server ran again.", figures.retries);
    let help = "Transactions that were rolled back to end a deadlock.";
    page.single(COUNTER, "retegraph_deadlocks_total", help, status.deadlocks());
}

fn statements(page: &mut Page, counts: &StatementCounts) {
    const ENDED: &str = "retegraph_statements_total";
    const TIMES: &str = "retegraph_statement_duration_seconds";
    page.family(COUNTER, ENDED, "The statements of clients that have ended.");
    page.labelled(ENDED, "outcome", "ok", counts.succeeded.load(Relaxed));
    page.labelled(ENDED, "outcome", "error", counts.failed.load(Relaxed));
    let slow = counts.slow.load(Relaxed);
    page.single(COUNTER, "retegraph_slow_statements_total", "The statements and commits that were slow.", slow);
    page.family("histogram", TIMES, "The time of statements, without those that read a change feed.");
    let bounds = BUCKET_MICROS.iter().map(|micros| (*micros as f64 / 1e6).to_string()).chain(["+Inf".into()]);
    let mut total = 0;
    for (bound, bucket) in bounds.zip(&counts.buckets) {
        total += bucket.load(Relaxed);
        page.labelled(&format!("{TIMES}_bucket"), "le", &bound, total);
    }
    let _ = writeln!(page.0, "{TIMES}_sum {}\n{TIMES}_count {total}", counts.micros.load(Relaxed) as f64 / 1e6);
}

fn graph(page: &mut Page, status: &Status) {
    page.single(COUNTER, "retegraph_commits_total", "The number of the newest commit.", status.version());
    page.single(GAUGE, "retegraph_nodes", "The nodes in the graph.", status.nodes());
    page.single(GAUGE, "retegraph_relationships", "The relationships in the graph.", status.relationships());
}

fn disk(page: &mut Page, status: &Status) {
    let Some(store) = status.store() else { return };
    page.single(GAUGE, "retegraph_disk_bytes", "The size of the data folder.", store.folder_bytes);
    page.single(COUNTER, "retegraph_syncs_total", "The syncs of the log.", store.syncs);
    page.single(COUNTER, "retegraph_sync_seconds_total", "The time of those syncs.", store.sync_time.as_secs_f64());
    if let Some(lag) = store.archive_lag {
        page.single(GAUGE, "retegraph_archive_lag_commits", "The commits that the archive lacks.", lag);
    }
}

fn lags(page: &mut Page, status: &Status) {
    let (standbys, own) = (status.standby_lags(), status.own_lag());
    page.single(GAUGE, "retegraph_standby", "1 on a standby, and 0 on a primary.", u8::from(own.is_some()));
    if let Some((lag, is_connected)) = own {
        page.single(
            GAUGE,
            "retegraph_follow_connected",
            "1 while this standby reaches its primary.",
            u8::from(is_connected),
        );
        page.single(
            GAUGE,
            "retegraph_follow_lag_commits",
            "The commits that this standby is known to lack.",
            lag.commits,
        );
        page.single(GAUGE, "retegraph_follow_lag_seconds", "How long ago it last had all.", lag.time.as_secs_f64());
    }
    page.single(GAUGE, "retegraph_standbys", "The standbys that are connected.", standbys.len());
    page.family(GAUGE, "retegraph_standby_lag_commits", "The commits that a standby lacks.");
    for (address, lag) in &standbys {
        page.labelled("retegraph_standby_lag_commits", "standby", address, lag.commits);
    }
    page.family(GAUGE, "retegraph_standby_lag_seconds", "How long ago a standby last had all commits.");
    for (address, lag) in &standbys {
        page.labelled("retegraph_standby_lag_seconds", "standby", address, lag.time.as_secs_f64());
    }
    page.family(GAUGE, "retegraph_feed_lag_commits", "The commits by which a view's slowest open feed is behind.");
    for (view, lag) in status.feed_lags() {
        page.labelled("retegraph_feed_lag_commits", "view", &view, lag);
    }
}

fn views(page: &mut Page, views: &[ViewStatus]) {
    page.single(GAUGE, "retegraph_views", "The views in the database.", views.len());
    let mut family = |kind: &str, name: &str, help: &str, figure: fn(&ViewStatus) -> f64| {
        page.family(kind, name, help);
        for view in views {
            page.labelled(name, "view", &view.name, figure(view));
        }
    };
    family(GAUGE, "retegraph_view_rows", "The rows of a view.", |view| view.rows as f64);
    let help = "The estimated memory of a view's rows and operators.";
    family(GAUGE, "retegraph_view_memory_bytes", help, |view| view.bytes as f64);
    let help = "The time spent filling and updating a view.";
    family(COUNTER, "retegraph_view_maintenance_seconds_total", help, |view| view.maintenance_time.as_secs_f64());
    family(COUNTER, "retegraph_view_hits_total", "The reads that a view has served.", |view| view.hits as f64);
    let help = "The reads that ran their query, since a view lacked the rows.";
    family(COUNTER, "retegraph_view_misses_total", help, |view| view.misses as f64);
    let help = "The time that the queries of a view's keys would have taken for its hits.";
    family(COUNTER, "retegraph_view_saved_seconds_total", help, |view| view.saved_time.as_secs_f64());
    family(GAUGE, "retegraph_view_failing", "1 while reading a view raises an error.", |view| view.is_failing.into());
    family(GAUGE, "retegraph_view_filling", "1 until a view has its rows after the start.", |view| {
        view.is_filling.into()
    });
    let help = "1 while a view waits for workers, or is filled again.";
    family(GAUGE, "retegraph_view_rebuilding", help, |view| view.worker_bytes.is_none().into());
    let help = "The estimated memory of a view on all workers.";
    family(GAUGE, "retegraph_view_worker_memory_bytes", help, |view| view.worker_bytes.unwrap_or(0) as f64);
}
