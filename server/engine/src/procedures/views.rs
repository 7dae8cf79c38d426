//! `views.*`: the change feeds, which a statement's host serves, and a view's network.

use retegraph_query::Type;
use retegraph_storage::{Result, Value};

use super::{Body, Call, Definition, Procedure, Table};
use crate::access::Level;
use crate::snapshot::no_such_view;

pub const CHANGES: &str = "views.changes";
pub const SUBSCRIBE: &str = "views.subscribe";
pub const NETWORK: &str = "views.network";

pub fn is_feed(procedure: &str) -> bool {
    matches!(procedure, CHANGES | SUBSCRIBE)
}

pub fn procedures() -> [Procedure; 3] {
    let [text, count] = [Type::STRING, Type::INTEGER];
    // JavaScript sends every number as a float.
    let [name, since, wait] = [("name", text), ("since", Type::NUMBER), ("waitMs", Type::NUMBER)];
    let key = ("key", Type::MAP);
    let feed_columns = [("version", count), ("diff", count), ("row", Type::MAP)];
    [
        Definition::new(CHANGES, "The changes of a view after a version.")
            .needs(Level::Guest)
            .takes(&[name, since, wait, key], [Value::Null, 0.into(), Value::Null])
            .gives(&feed_columns)
            .with(Body::Feed),
        Definition::new(SUBSCRIBE, "The changes of a view, without end.")
            .needs(Level::Guest)
            .takes(&[name, since, key], [Value::Null, Value::Null])
            .gives(&feed_columns)
            .with(Body::Feed),
        Definition::new(NETWORK, "A view's operators, inputs first, with the size and the cost of each.")
            .takes(&[name], [])
            .gives(&[("id", count), ("operator", text), ("details", text), ("inputs", count.list())])
            .gives(&[("rows", count), ("memory", count), ("rowsOut", count), ("timeMs", Type::FLOAT)])
            .reading(network),
    ]
}

/// The last operator holds the view's rows. One that reads another view shows that view's rows.
fn network(call: &mut Call) -> Result<Table> {
    let (name, snapshot) = (call.text(0)?, call.snapshot);
    let view = snapshot.views.get(name).ok_or_else(|| no_such_view(name, &snapshot.views))?;
    let table = snapshot.last_table(name);
    let (blueprint, statistics) = view.plan.network();
    let operators = statistics.network(&blueprint);
    let rows = operators.iter().enumerate().map(|(position, operator)| {
        let source = operator
            .source
            .as_ref()
            .and_then(|source| Some((snapshot.views.get(source)?, snapshot.last_table(source))));
        let (rows, bytes) = match &source {
            Some((_, source_table)) => (source_table.count(), 0),
            None if position + 1 == operators.len() => (table.count(), table.bytes()),
            None => (0, 0),
        };
        let passed_on = source.and_then(|(source, _)| Some(source.plan.statistics.lock().0.last()?.1.rows_out()));
        vec![
            position.into(),
            operator.name.as_str().into(),
            operator.details.as_str().into(),
            operator.inputs.iter().copied().collect(),
            (operator.statistics.stored_entries() as i64 + rows).into(),
            (operator.statistics.bytes() as usize + bytes).into(),
            (passed_on.unwrap_or(operator.statistics.rows_out()) as i64).into(),
            (operator.statistics.time().as_secs_f64() * 1000.0).into(),
        ]
    });
    Ok(rows.collect())
}
