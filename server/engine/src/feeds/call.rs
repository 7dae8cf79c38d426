//! A feed as a procedure in a statement.
//!
//! Each row of a feed has its own version, and a removed row may hold a node that is gone. So a statement that only
//! filters and projects the feed is given one row at a time, each with a graph that has the row's elements. Any other
//! statement runs on its own snapshot, and gets one whole answer, in which no element may reach it.

use std::sync::Arc;
use std::time::Duration;

use retegraph_query::exec::{Budget, Execution, Fed};
use retegraph_query::plan::expr::Expr;
use retegraph_query::plan::gra::{Gra, KeyUse, KeyUses, Op, SortKey};
use retegraph_storage::{Code, Entity, Error, Excerpt, Graph, Map, Quoted, Result, Text, Value};

use super::cursor::FeedCursor;
use super::keys::FeedKey;
use crate::clients::client_of;
use crate::procedures::{CHANGES, SUBSCRIBE, Table, is_feed};
use crate::snapshot::{Snapshot, ViewPlan};
use crate::views::with_rows;

const VERSION_COLUMN: usize = 0;
const ROW_COLUMN: usize = 2;
const ONLY_STREAMING: &str = "must start its statement, and only WHERE, WITH, UNWIND, RETURN, SKIP and LIMIT may \
    follow, without subqueries, aggregates, DISTINCT or any ORDER BY but version";

/// How a statement uses a feed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    /// It needs whole answers.
    Whole,
    /// It takes one answer, row by row.
    Streamed,
    Endless,
}

impl Shape {
    pub fn of(plan: &Gra) -> Option<Self> {
        plan.procedures.iter().find(|name| is_feed(name))?;
        let is_plain = |op: &Op| !op.expressions().into_iter().any(Expr::has_subquery);
        let passes_rows_on = |op: &Op| match op {
            Op::SortAndTop(top) => top.keys.is_empty(),
            op => matches!(op, Op::Selection(_) | Op::Projection(_) | Op::Unwind { .. }),
        };
        let mut ops = plan.plan.0.iter().skip_while(|op| matches!(op, Op::Projection(_)));
        match ops.next() {
            Some(Op::Procedure { name, .. })
                if is_feed(name) && ops.all(passes_rows_on) && plan.plan.0.iter().all(is_plain) =>
            {
                Some(if name == SUBSCRIBE { Self::Endless } else { Self::Streamed })
            }
            _ => Some(Self::Whole),
        }
    }
}

/// A feed is in the order of its versions, so a statement that sorts only by them can still take it row by row.
pub fn without_needless_sort(plan: Gra) -> Gra {
    let version = plan.plan.0.iter().find_map(|op| match op {
        Op::Procedure { name, yields, .. } if is_feed(name) => yields.iter().find(|item| item.0 == VERSION_COLUMN),
        _ => None,
    });
    let Some(&(_, var)) = version else { return plan };
    let mut unsorted = plan.clone();
    for op in &mut unsorted.plan.0 {
        if let Op::SortAndTop(top) = op
            && top.keys == [SortKey { var, descending: false }]
        {
            top.keys.clear();
        }
    }
    if Shape::of(&unsorted) == Some(Shape::Whole) { plan } else { unsorted }
}

fn whole_number(value: Option<&Value>, name: &str) -> Result<Option<u64>> {
    let Some(value) = value.filter(|value| !value.is_null()) else { return Ok(None) };
    let number = value.canonical().as_int().and_then(|number| u64::try_from(number).ok());
    number
        .map(Some)
        .ok_or_else(|| Error::argument(format!("`{name}` must be a whole number of 0 or more, not {}", Excerpt(value))))
}

/// The arguments of a call.
pub struct Request {
    /// With a key, the view that stands for that.
    pub view: Text,
    pub key: Option<FeedKey>,
    pub since: Option<u64>,
    pub wait: Duration,
    pub is_endless: bool,
}

impl Request {
    pub fn new(procedure: &str, arguments: &[Value], shape: Shape, at: &Snapshot, state: &Execution) -> Result<Self> {
        if procedure == SUBSCRIBE && shape == Shape::Whole {
            return Err(Error::new(Code::SemanticError, format!("{SUBSCRIBE} has no end, so it {ONLY_STREAMING}")));
        }
        let no_name = || Error::argument(format!("{procedure} needs the name of a view"));
        let (view, is_endless) = (Text::from(arguments[0].as_str().ok_or_else(no_name)?), procedure == SUBSCRIBE);
        let granted_at = client_of(state).map_or(Ok(0), |client| client.pass.permit_view(&view))?;
        let since = whole_number(arguments.get(1), "since")?;
        // The view may have shown more then, or have been another.
        if since.is_some_and(|since| since < granted_at) {
            return Err(Error::new(Code::CursorTooOld, "The view was granted after that version"));
        }
        at.views.get(&view).map_or(Ok(()), |known| check_has_changes(&view, &known.plan))?;
        let key = FeedKey::new(&view, &arguments[arguments.len() - 1], at)?;
        Ok(Self {
            view: key.as_ref().map_or(view, FeedKey::name),
            key,
            since,
            wait: Duration::from_millis(whole_number(arguments.get(2).filter(|_| !is_endless), "waitMs")?.unwrap_or(0)),
            is_endless,
        })
    }

    /// The snapshot, with the rows of the view.
    pub fn lend(&self, at: &Arc<Snapshot>, budget: &Budget) -> Result<Arc<Snapshot>> {
        match &self.key {
            Some(key) => key.lend(at, budget),
            None => with_rows(at, [&self.view], budget),
        }
    }
}

/// A row that changes all the time could not be retracted as it was added.
fn check_has_changes(view: &str, plan: &ViewPlan) -> Result<()> {
    let why = match (plan.recomputed(), plan.computed_column()) {
        (Some(reason), _) => format!("it is recomputed when it is read: {reason}"),
        (_, Some(column)) => format!(
            "its column {} changes at every instant. Follow a view that has what this is computed from",
            Quoted(column)
        ),
        (None, None) => return Ok(()),
    };
    Err(Error::new(Code::SemanticError, format!("The view {} has no change feed, since {why}", Quoted(view))))
}

/// Leaves out the columns that the statement does not read, and gives it an element's properties in its place.
fn without_elements(row: &Map, graph: &Graph, uses: &KeyUses) -> Result<Map> {
    let properties = |entity, id| Value::Map(graph.properties(entity, id).unwrap_or_default().to_map(graph.names()));
    let columns = row.iter().filter_map(|(name, value)| {
        let value = match (uses.of(name), value) {
            (KeyUse::None, _) => return None,
            (KeyUse::Fields, Value::Node(id)) => properties(Entity::Node, id.0),
            (KeyUse::Fields, Value::Relationship(id)) => properties(Entity::Relationship, id.0),
            _ if value.has_element() => return Some(Err(element_in_the_way(name))),
            _ => value.clone(),
        };
        Some(Ok((name.clone(), value)))
    });
    columns.collect()
}

fn element_in_the_way(column: &str) -> Error {
    let column = Quoted(column);
    let message = format!(
        "The feed's column {column} holds nodes or relationships, each as it was at its row's version. Read only their \
         properties, as in row.{column}.id. Otherwise {CHANGES} {ONLY_STREAMING}"
    );
    Error::new(Code::SemanticError, message)
}

/// All rows of one answer.
pub fn collect_answer(mut cursor: FeedCursor, plan: &Gra, budget: &mut Budget) -> Result<Table> {
    let (uses, mut rows) = (KeyUses::new(plan, is_feed, ROW_COLUMN), Table::new());
    while let Fed::Row(mut row) = cursor.next(&|| budget.clone())? {
        if let (Value::Map(columns), Some(graph)) = (&row[ROW_COLUMN], &cursor.elements) {
            row[ROW_COLUMN] = without_elements(columns, graph, &uses)?.into();
        }
        budget.spend(4)?;
        rows.push(row.into());
    }
    Ok(rows)
}
