//! An engine's session, as Bolt speaks to it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use retegraph_engine::frontend::{self, Begin, Extent, Identity, Next};
use retegraph_engine::{Database, Notification, PlanTree, StatementKind, Summary, Value, WriteTimes};
use retegraph_protocol::{self as bolt, AccessMode, Failure, Interrupt, Pulled, QueryId, QueryKind, Session};

use super::{failure, values};

/// A driver cannot close a result while its PULL is open, so a subscription ends each one early and is asked again.
const LONGEST_PULL: Duration = Duration::from_millis(500);

pub struct BoltSession {
    session: frontend::Session,
    row: Vec<Value>,
    _seat: Box<dyn Send>,
}

impl BoltSession {
    /// `seat` is the connection's place among those that may be logged in. It is held until the session ends.
    pub fn new(database: Database, identity: Identity, seat: impl Send + 'static, itemized_from: Duration) -> Self {
        let session = frontend::Session::new(database, identity, bolt::Rows::memory_for_row, itemized_from);
        Self { session, row: Vec::new(), _seat: Box::new(seat) }
    }

    pub fn identity(&self) -> &Identity {
        self.session.identity()
    }

    pub fn reads_feed(&self, id: QueryId) -> bool {
        self.session.reads_feed(id)
    }

    pub fn take_times(&mut self) -> Option<WriteTimes> {
        self.session.take_times()
    }
}

impl Session for BoltSession {
    fn interrupt_handle(&self) -> Arc<dyn Interrupt> {
        self.session.interrupt()
    }

    fn begin(&mut self, options: bolt::TransactionOptions) -> Result<(), Failure> {
        let metadata = (!options.metadata.is_empty()).then(|| values::map_from_bolt(options.metadata));
        let begin = Begin {
            extent: if options.auto_commit { Extent::OneStatement } else { Extent::UntilCommit },
            read_only: options.mode == AccessMode::Read,
            is_retried: options.is_retried,
            database: options.database,
            timeout: options.timeout.filter(|timeout| !timeout.is_zero()),
            bookmarks: options.bookmarks,
            metadata: metadata.transpose().map_err(failure)?,
        };
        self.session.begin(begin).map_err(failure)
    }

    fn run(&mut self, id: QueryId, query: &str, parameters: bolt::Map) -> Result<Vec<String>, Failure> {
        let parameters = values::map_from_bolt(parameters).map_err(failure)?;
        self.session.run(id, query, parameters).map_err(failure)
    }

    fn pull(&mut self, id: QueryId, out: &mut bolt::Rows<'_>) -> Result<Pulled, Failure> {
        let mut rows = self.session.fetch(id).map_err(failure)?;
        let mut first_wait = None;
        while out.wanted() > 0 {
            match rows.poll(&mut self.row).map_err(failure)? {
                Next::Row => {
                    out.push(|writer| self.row.iter().for_each(|value| values::write(value, &rows, writer)))?
                }
                Next::End => return self.discard(id).map(Pulled::Done),
                Next::Later => {
                    if first_wait.get_or_insert_with(Instant::now).elapsed() > LONGEST_PULL && rows.is_endless() {
                        break;
                    }
                    out.flush();
                    rows.wait().map_err(failure)?;
                }
            }
        }
        Ok(Pulled::More)
    }

    fn discard(&mut self, id: QueryId) -> Result<bolt::Summary, Failure> {
        self.row.clear();
        self.session.finish(id).map(summary_to_bolt).map_err(failure)
    }

    fn commit(&mut self) -> Result<String, Failure> {
        self.session.commit().map_err(failure)
    }

    fn has_committed(&self) -> bool {
        self.session.has_committed()
    }

    fn rollback(&mut self) {
        self.row.clear();
        self.session.rollback();
    }
}

fn notification_to_bolt(notification: Notification) -> bolt::Notification {
    let Notification { code, title, description, severity, category, gql_status, position, .. } = notification;
    let position = position.map(|position| [position.offset, position.line, position.column]);
    bolt::Notification { code, title, description, severity, category, gql_status, position }
}

fn summary_to_bolt(Summary { kind, counters, plan, times, notifications, .. }: Summary) -> bolt::Summary {
    let kind = match kind {
        StatementKind::Read => QueryKind::Read,
        StatementKind::Write => QueryKind::Write,
        StatementKind::ReadWrite => QueryKind::ReadWrite,
        StatementKind::Schema => QueryKind::Schema,
    };
    let counters = bolt::Counters {
        nodes_created: counters.nodes_created,
        nodes_deleted: counters.nodes_deleted,
        relationships_created: counters.relationships_created,
        relationships_deleted: counters.relationships_deleted,
        properties_set: counters.properties_set,
        labels_added: counters.labels_added,
        labels_removed: counters.labels_removed,
        indexes_added: counters.indexes_added,
        indexes_removed: counters.indexes_removed,
        constraints_added: counters.constraints_added,
        constraints_removed: counters.constraints_removed,
        system_updates: counters.views_added
            + counters.views_removed
            + counters.triggers_added
            + counters.triggers_removed
            + counters.account_updates,
    };
    let is_profile = plan.as_ref().is_some_and(|plan| plan.rows.is_some());
    let plan = plan.map(|plan| plan_to_bolt(&plan, root_arguments(&plan, times.as_ref())));
    let (plan, profile) = if is_profile { (None, plan) } else { (plan, None) };
    let notifications = notifications.into_iter().map(notification_to_bolt).collect();
    bolt::Summary { kind, counters, plan, profile, notifications }
}

/// What the root of a plan says of the whole statement.
fn root_arguments(plan: &PlanTree, times: Option<&WriteTimes>) -> Vec<(&'static str, Option<bolt::Value>)> {
    use bolt::Value::{Float, Map, String};
    let entry = |name: &str, time: Duration| (name.to_string(), Float(time.as_secs_f64() * 1000.0));
    let text = times.map_or_else(|| plan.to_string(), |times| format!("{plan}\n{times}"));
    vec![
        ("TimesMs", times.map(|times| Map(times.parts().into_iter().map(|(part, time)| entry(part, time)).collect()))),
        ("ViewTimesMs", times.map(|times| Map(times.by_view.iter().map(|(view, time)| entry(view, *time)).collect()))),
        ("string-representation", Some(String(text))),
    ]
}

fn plan_to_bolt(plan: &PlanTree, more_arguments: Vec<(&str, Option<bolt::Value>)>) -> bolt::Map {
    use bolt::Value::{Float, Integer, List, Map, String};
    let rows = plan.rows.map(|rows| Integer(rows as i64));
    let present = |entries: Vec<(&str, Option<bolt::Value>)>| {
        entries.into_iter().filter_map(|(key, value)| Some((key.to_string(), value?))).collect()
    };
    let mut arguments = vec![
        ("Details", Some(String(plan.details.clone()))),
        ("EstimatedRows", plan.estimated_rows.map(Float)),
        ("Rows", rows.clone()),
    ];
    arguments.extend(more_arguments);
    present(vec![
        ("operatorType", Some(String(plan.operator.clone()))),
        ("args", Some(Map(present(arguments)))),
        ("identifiers", Some(List(plan.columns.iter().flatten().cloned().map(String).collect()))),
        ("children", Some(List(plan.inputs.iter().map(|input| Map(plan_to_bolt(input, Vec::new()))).collect()))),
        // Drivers expect the field. Queries read memory, so there are no page hits to count.
        ("dbHits", rows.as_ref().map(|_| Integer(0))),
        ("rows", rows),
    ])
}
