//! The server's figures in Prometheus's text format.

use std::fmt::{Display, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use retegraph_storage::Entity;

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

fn graph(page: &mut Page, snapshot: &Snapshot) {
    page.single(COUNTER, "retegraph_commits_total", "The number of the newest commit.", snapshot.version);
    page.single(GAUGE, "retegraph_nodes", "The nodes in the graph.", snapshot.graph.all(Entity::Node).len());
    let relationships = snapshot.graph.all(Entity::Relationship).len();
    page.single(GAUGE, "retegraph_relationships", "The relationships in the graph.", relationships);
}

fn views(page: &mut Page, snapshot: &Snapshot) {
    const FAMILIES: [(&str, &str, &str); 4] = [
        (GAUGE, "retegraph_view_rows", "The rows of a view."),
        (GAUGE, "retegraph_view_memory_bytes", "The estimated memory of a view's rows and operators."),
        (COUNTER, "retegraph_view_maintenance_seconds_total", "The time spent filling and updating a view."),
        (GAUGE, "retegraph_view_failing", "1 while reading a view raises an error."),
    ];
    page.single(GAUGE, "retegraph_views", "The views in the database.", snapshot.views.len());
    let figures = snapshot.views.iter().filter_map(|(name, view)| {
        let (rows, statistics) = (snapshot.tables.get(name)?, view.statistics.lock());
        let (bytes, is_failing) = (statistics.bytes() + rows.estimated_bytes() as u64, rows.check().is_err());
        Some((name, [rows.count() as f64, bytes as f64, statistics.time().as_secs_f64(), is_failing.into()]))
    });
    let figures: Vec<_> = figures.collect();
    for (position, (kind, name, help)) in FAMILIES.into_iter().enumerate() {
        page.family(kind, name, help);
        figures.iter().for_each(|(view, values)| page.labelled(name, "view", view, values[position]));
    }
}
