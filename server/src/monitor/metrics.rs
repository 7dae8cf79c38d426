//! The server's figures in Prometheus's text format.

use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use retegraph_storage::Entity;

use super::statements::{BUCKET_MICROS, StatementCounts};
use crate::bolt::Port;
use crate::memory;
use crate::snapshot::Snapshot;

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

pub fn exposition(port: &Port) -> String {
    let mut page = Page::default();
    process(&mut page, port);
    clients(&mut page, port);
    statements(&mut page, &port.monitor.statements);
    let snapshot = port.database.0.snapshot();
    graph(&mut page, &snapshot);
    views(&mut page, &snapshot);
    page.0
}

fn process(page: &mut Page, port: &Port) {
    let (monitor, database) = (&port.monitor, &port.database.0);
    page.family(GAUGE, "retegraph_build_info", "The version of the server.");
    page.labelled("retegraph_build_info", "version", env!("CARGO_PKG_VERSION"), 1);
    let started = monitor.started.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs();
    page.single(GAUGE, "process_start_time_seconds", "When the ports opened, since 1970.", started);
    page.single(GAUGE, "process_resident_memory_bytes", "The memory in use.", memory::resident_bytes(0));
    if let Some(limit) = database.options.max_memory {
        page.single(GAUGE, "retegraph_memory_limit_bytes", "The limit on the memory in use.", limit);
    }
    let is_writable = database.store.as_ref().is_none_or(|store| store.check_writable().is_ok());
    page.single(GAUGE, "retegraph_writable", "0 once a disk error has stopped commits.", u8::from(is_writable));
    let dropped = monitor.log.dropped_lines.load(Relaxed);
    page.single(COUNTER, "retegraph_log_dropped_lines_total", "Lines that the log's reader was too slow for.", dropped);
}

fn clients(page: &mut Page, port: &Port) {
    let (monitor, (logged_in, others)) = (&port.monitor, port.connections());
    page.single(GAUGE, "retegraph_connections", "Connections that have logged in.", logged_in);
    page.single(GAUGE, "retegraph_pending_connections", "HTTP connections, and those yet to log in.", others);
    let open = port.database.0.clients.all().iter().filter(|client| client.is_in_transaction()).count();
    page.single(GAUGE, "retegraph_open_transactions", "The open transactions of clients.", open);
    let failed = monitor.failed_logins.load(Relaxed);
    page.single(COUNTER, "retegraph_failed_logins_total", "Logins with a wrong user or password.", failed);
    let help = "Requests refused for their Host or Origin, and logins over the limit.";
    page.single(COUNTER, "retegraph_refusals_total", help, monitor.refusals.load(Relaxed));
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

fn graph(page: &mut Page, snapshot: &Snapshot) {
    page.single(COUNTER, "retegraph_commits_total", "The number of the newest commit.", snapshot.version);
    page.single(GAUGE, "retegraph_nodes", "The nodes in the graph.", snapshot.graph.all(Entity::Node).len());
    let relationships = snapshot.graph.all(Entity::Relationship).len();
    page.single(GAUGE, "retegraph_relationships", "The relationships in the graph.", relationships);
}

fn views(page: &mut Page, snapshot: &Snapshot) {
    const FAMILIES: [(&str, &str, &str); 6] = [
        (GAUGE, "retegraph_view_rows", "The rows of a view."),
        (GAUGE, "retegraph_view_memory_bytes", "The estimated memory of a view's rows and operators."),
        (COUNTER, "retegraph_view_maintenance_seconds_total", "The time spent filling and updating a view."),
        (GAUGE, "retegraph_view_failing", "1 while reading a view raises an error."),
        (GAUGE, "retegraph_view_rebuilding", "1 while a view waits for workers, or is filled again."),
        (GAUGE, "retegraph_view_worker_memory_bytes", "The estimated memory of a view on all workers."),
    ];
    page.single(GAUGE, "retegraph_views", "The views in the database.", snapshot.views.len());
    let figures = snapshot.views.iter().filter_map(|(name, view)| {
        let (rows, statistics) = (snapshot.tables.get(name)?, view.statistics.lock());
        let (bytes, is_failing) = (statistics.bytes() + rows.estimated_bytes() as u64, rows.check().is_err());
        let on_workers = snapshot.worker_bytes(name).map(|workers| workers.iter().map(|(_, bytes)| bytes).sum::<u64>());
        let (seconds, is_rebuilding) = (statistics.time().as_secs_f64(), on_workers.is_err());
        Some((
            name,
            [
                rows.count() as f64,
                bytes as f64,
                seconds,
                is_failing.into(),
                is_rebuilding.into(),
                on_workers.unwrap_or(0) as f64,
            ],
        ))
    });
    let figures: Vec<_> = figures.collect();
    for (position, (kind, name, help)) in FAMILIES.into_iter().enumerate() {
        page.family(kind, name, help);
        figures.iter().for_each(|(view, values)| page.labelled(name, "view", view, values[position]));
    }
}
