//! What a view will cost, in words: the estimates of `EXPLAIN CREATE VIEW`, and the notifications of `CREATE VIEW`.

use std::time::SystemTime;

use retegraph_ivm::{Blueprint, Forecast, Hazard, HazardKind};
use retegraph_query::exec::{Budget, Context, Execution};
use retegraph_storage::{Quoted, Refresh, Result};

use crate::rows::Notification;
use crate::snapshot::Snapshot;

const MAX_NOTIFICATIONS: usize = 10;
const MAX_OPERATOR_CHARS: usize = 160;

pub fn notifications(
    view: &str,
    blueprint: &Blueprint,
    recomputed: Option<&str>,
    refresh: Refresh,
) -> Vec<Notification> {
    if let Some(reason) = recomputed {
        let description = format!(
            "The view {} keeps no rows, and is recomputed whenever it is read: {reason}. To have it kept, use the clock \
             only in comparisons, and in the columns of the last RETURN.",
            Quoted(view)
        );
        let code = "Neo.ClientNotification.Statement.ViewIsRecomputedOnRead";
        return vec![warning(code, "The view is recomputed when it is read", description)];
    }
    // Writers do no work for a view with parameters either.
    let refresh = if blueprint.keys.is_some() { Refresh::Deferred } else { refresh };
    blueprint.hazards().take(MAX_NOTIFICATIONS).map(|hazard| notification(view, &hazard, refresh)).collect()
}

fn notification(view: &str, hazard: &Hazard, refresh: Refresh) -> Notification {
    let Hazard { construct, advice, .. } = hazard;
    let mut operator: String = hazard.operator.chars().take(MAX_OPERATOR_CHARS).collect();
    if operator.len() < hazard.operator.len() {
        operator.push('…');
    }
    let (code, title, effect) = match hazard.kind {
        HazardKind::Recomputed => (
            "Neo.ClientNotification.Statement.ViewPartIsRecomputed",
            "A part of the view is recomputed",
            format!("recomputes {construct}, whenever something that its last run read has changed"),
        ),
        HazardKind::Exponential => (
            "Neo.ClientNotification.Statement.ViewCanGrowExponentially",
            "A part of the view can grow exponentially",
            format!("has to find {construct}, and their number can grow exponentially with the graph"),
        ),
    };
    let spare_writers = match refresh {
        Refresh::Immediate => " To spare writers the work, create the view with OPTIONS {refresh: 'deferred'}.",
        Refresh::Deferred => "",
    };
    let description = format!("The view {} {effect}: {operator}. {advice}.{spare_writers}", Quoted(view));
    warning(code, title, description)
}

fn warning(code: &'static str, title: &'static str, description: String) -> Notification {
    // GQL's status for a warning that has no subclass of its own.
    let gql_status = ("01N42", "warn: unknown warning");
    Notification { code, title, description, severity: "WARNING", category: "PERFORMANCE", gql_status, position: None }
}

/// A line for each figure, on the graph as it is.
pub fn estimates(blueprint: &Blueprint, snapshot: &Snapshot, budget: &Budget) -> Result<String> {
    let rows_of = |view: &str| snapshot.tables.get(view).map_or(0.0, |table| table.count() as f64);
    let mut state = Execution::new(budget.clone());
    let graph = snapshot.graph.at(snapshot.graph.time().max(SystemTime::now().into()));
    let forecast = blueprint.forecast(rows_of, &mut Context::reading(&graph, &mut state))?;
    let Forecast { rows, entries, bytes, write_work, is_lower_bound } = forecast;
    let about = if is_lower_bound { "more than" } else { "about" };
    let [rows, entries, write_work] = [rows, entries, write_work].map(rounded);
    Ok(format!(
        "Estimated rows: {about} {rows}\n\
         Estimated state, in entries: {about} {entries}\n\
         Estimated memory: {about} {}\n\
         Estimated cost of a write, in rows looked at: {about} {write_work}",
        size(bytes)
    ))
}

/// To two digits.
fn rounded(number: f64) -> String {
    if number >= 1e9 {
        return format!("{number:.1e}");
    }
    let unit = 10f64.powf(number.max(10.0).log10().floor() - 1.0);
    format!("{:.0}", (number / unit).round().max(number.ceil().min(1.0)) * unit)
}

fn size(bytes: f64) -> String {
    const UNITS: [&str; 5] = ["B", "KiB", "MiB", "GiB", "TiB"];
    let power = ((bytes.max(1.0).log2() / 10.0) as usize).min(UNITS.len() - 1);
    format!("{} {}", rounded(bytes / 1024f64.powi(power as i32)), UNITS[power])
}
