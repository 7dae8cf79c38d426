//! Reads one key of a view with parameters: from its kept rows, or else by running its query.

use std::sync::Arc;
use std::time::Instant;

use retegraph_storage::{Code, Error, Graph, Map, Quoted, Result, Text, Value};

use super::{Budget, Context, Cursor, Execution, row_count};
use crate::plan::expr::Var;
use crate::plan::gra::{KeyedRead, Keys, SortKey};
use crate::rows::ViewRows;

/// The values that `map` has for the parameters, in their order.
pub fn key_of(view: &str, parameters: &[Text], map: &Value) -> Result<Vec<Value>> {
    let view = Quoted(view);
    let Value::Map(map) = map else {
        return Err(Error::type_error(format!(
            "The key of the view {view} must be a Map, but was {}",
            map.type_name()
        )));
    };
    let missing = |name: &Text| {
        Error::new(Code::ParameterMissing, format!("The key of the view {view} lacks the parameter {}", Quoted(name)))
    };
    parameters.iter().map(|name| map.get(name).cloned().ok_or_else(|| missing(name))).collect()
}

fn as_parameters(names: &[Text], key: &[Value]) -> Map {
    names.iter().cloned().zip(key.iter().cloned()).collect()
}

impl KeyedRead {
    pub(super) fn rows(&self, view: &str, frame: &[Value], cx: &mut Context) -> Result<ViewRows> {
        let key = key_of(view, &self.query.parameters, &self.key.eval(frame, cx)?)?;
        cx.turn_to_view(view)?;
        if let Some(rows) = cx.source().kept_rows(view, &key, &cx.state.budget)? {
            if cx.state.reads.is_some() {
                cx.state.depend_on(&self.query, as_parameters(&self.query.parameters, &key), &rows);
            }
            return Ok(rows);
        }
        let started = Instant::now();
        let parameters = std::mem::replace(&mut cx.state.parameters, as_parameters(&self.query.parameters, &key));
        // A computed key may have a parameter in it.
        let computed_tables = std::mem::take(&mut cx.state.computed_tables);
        let rows = self.run_query(cx);
        (cx.state.parameters, cx.state.computed_tables) = (parameters, computed_tables);
        rows.inspect(|_| cx.source().note_miss(view, &key, started.elapsed()))
    }

    /// Each row gets its position as a further column, which keeps the query's order.
    fn run_query(&self, cx: &mut Context) -> Result<ViewRows> {
        let width = self.query.outputs.len();
        let by_position = SortKey { var: Var(width as u32), descending: false };
        let mut rows = ViewRows::new(width + 1, Arc::new(vec![by_position]));
        let (mut cursor, mut row) = (Cursor::new(self.query.clone(), cx.state)?, Vec::new());
        while cursor.next(&mut row, cx)? {
            cx.spend(2)?;
            row.push(rows.count().into());
            rows.add(&row, 1);
        }
        Ok(rows)
    }
}

impl Keys {
    /// `key` has a value for each parameter, and holds no element.
    pub fn parts_of(&self, key: &[Value], budget: &Budget) -> Result<Box<[Value]>> {
        let (graph, mut state) = (Graph::default(), Execution::new(budget.clone()));
        state.parameters = as_parameters(&self.parameters, key);
        let mut cx = Context::reading(&graph, &mut state);
        let parts: Box<[Value]> = self.parts.iter().map(|part| part.eval(&[], &mut cx)).collect::<Result<_>>()?;
        for position in &self.row_counts {
            row_count(&parts[*position], "SKIP or LIMIT")?;
        }
        Ok(parts)
    }
}
