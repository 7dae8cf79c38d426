//! A feed as a procedure in a statement.
//!
//! Each row of a feed has its own version, and a removed row may hold a node that is gone. So a statement that only
//! filters and projects the feed is given one row at a time, each with a graph that has the row's elements. Any other
//! statement runs on its own snapshot, and gets one whole answer, in which no element may reach it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use retegraph_query::exec::{Budget, Execution, Fed, Host};
use retegraph_query::expr::Expr;
use retegraph_query::gra::{Gra, KeyUse, KeyUses, Op, SortKey};
use retegraph_query::rows::ViewRows;
use retegraph_query::{Signature, Type};
use retegraph_storage::{Code, Entity, Error, Graph, Map, Quoted, Result, Value};

use super::Feeds;
use super::cursor::{FeedCursor, Length};
use crate::procedures::{Table, columns};
use crate::snapshot::Reader;

const CHANGES: &str = "views.changes";
const SUBSCRIBE: &str = "views.subscribe";
const VERSION_COLUMN: usize = 0;
const ROW_COLUMN: usize = 2;
const ONLY_STREAMING: &str = "must start its statement, and only WHERE, WITH, UNWIND, RETURN, SKIP and LIMIT may \
    follow, without subqueries, aggregates, DISTINCT or any ORDER BY but version";

pub fn is_feed(procedure: &str) -> bool {
    matches!(procedure, CHANGES | SUBSCRIBE)
}

pub fn signatures() -> [Signature; 2] {
    // JavaScript sends every number as a float.
    let inputs = [("name", Type::STRING), ("since", Type::NUMBER), ("waitMs", Type::NUMBER)];
    let outputs = [("version", Type::INTEGER), ("diff", Type::INTEGER), ("row", Type::MAP)];
    [(CHANGES, 3), (SUBSCRIBE, 2)].map(|(name, count)| Signature {
        defaults: [Value::Null, 0.into()][..count - 1].to_vec(),
        ..Signature::new(name, columns(&inputs[..count]), columns(&outputs))
    })
}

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
        .ok_or_else(|| Error::argument(format!("`{name}` must be a whole number of 0 or more, not {value}")))
}

fn open(
    feeds: &Arc<Feeds>,
    procedure: &str,
    arguments: &[Value],
    may_wait: bool,
    budget: &mut Budget,
) -> Result<FeedCursor> {
    let view = arguments[0].as_str().ok_or_else(|| Error::argument(format!("{procedure} needs the name of a view")))?;
    let since = whole_number(arguments.get(1), "since")?;
    let wait = Duration::from_millis(whole_number(arguments.get(2), "waitMs")?.filter(|_| may_wait).unwrap_or(0));
    let length = match procedure {
        CHANGES => Length::Answer(Instant::now().checked_add(wait)),
        _ if may_wait => Length::Endless,
        _ => return Err(Error::new(Code::SemanticError, format!("{SUBSCRIBE} cannot follow a transaction's write"))),
    };
    FeedCursor::open(feeds, &view.into(), since, length, budget)
}

/// Leaves out the columns that the statement does not read, and gives it an element's properties in its place.
fn without_elements(row: &Map, graph: &Graph, uses: &KeyUses) -> Result<Map> {
    let properties = |entity, id| -> Value {
        let properties = graph.content(entity, id).into_iter().flat_map(|content| content.1.iter());
        properties.map(|(key, value)| (graph.names().text(key), value.clone())).collect::<Map>().into()
    };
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

/// `may_wait` is false for the holder of the writer lock: no change can come while it waits.
pub fn whole_answer(
    feeds: &Arc<Feeds>,
    plan: &Gra,
    procedure: &str,
    arguments: &[Value],
    may_wait: bool,
    budget: &mut Budget,
) -> Result<Table> {
    if procedure == SUBSCRIBE {
        return Err(Error::new(Code::SemanticError, format!("{SUBSCRIBE} has no end, so it {ONLY_STREAMING}")));
    }
    let (mut cursor, mut rows) = (open(feeds, procedure, arguments, may_wait, budget)?, Table::new());
    let uses = KeyUses::new(plan, is_feed, ROW_COLUMN);
    loop {
        match cursor.next()? {
            Fed::Row(mut row) => {
                if let (Value::Map(columns), Some(graph)) = (&row[ROW_COLUMN], &cursor.elements) {
                    row[ROW_COLUMN] = without_elements(columns, graph, &uses)?.into();
                }
                budget.spend(4)?;
                rows.push(row.into());
            }
            Fed::Later => {
                cursor.wait();
                budget.check()?;
            }
            Fed::End => return Ok(rows),
        }
    }
}

/// What a statement that reads a feed keeps between its rows.
pub struct Feeding {
    pub shape: Shape,
    pub may_wait: bool,
    new_budget: Arc<dyn Fn() -> Budget + Send + Sync>,
    /// Set for each row, and cleared by each check of the budget.
    has_moved: Option<Arc<AtomicBool>>,
    /// Whether the statement has no row now, but may have later.
    pub is_waiting: bool,
    feeds: Arc<Feeds>,
    cursor: Option<FeedCursor>,
}

impl Feeding {
    pub fn new(
        feeds: Arc<Feeds>,
        shape: Shape,
        may_wait: bool,
        new_budget: impl Fn() -> Budget + Send + Sync + 'static,
    ) -> Self {
        Self {
            shape,
            may_wait,
            new_budget: Arc::new(new_budget),
            has_moved: None,
            is_waiting: false,
            feeds,
            cursor: None,
        }
    }

    /// A streamed feed outlives the query timeout, which therefore counts from about the last row.
    pub fn renew(&mut self, budget: &mut Budget) {
        if let Some(has_moved) = &self.has_moved {
            has_moved.store(true, Relaxed);
        } else if self.shape != Shape::Whole {
            let has_moved = self.has_moved.insert(Arc::new(true.into())).clone();
            let (new_budget, current) = (self.new_budget.clone(), Mutex::new(Budget::default()));
            *budget = Budget::new(move || {
                let mut current = current.lock();
                if has_moved.swap(false, Relaxed) {
                    *current = new_budget();
                }
                current.check()
            });
        }
    }

    pub fn elements(&self) -> Option<&Arc<Graph>> {
        self.cursor.as_ref()?.elements.as_ref()
    }

    pub fn wait(&self) -> Result<()> {
        self.cursor.iter().for_each(FeedCursor::wait);
        (self.new_budget)().check()
    }
}

pub struct FeedHost<'a> {
    pub reader: Reader<'a>,
    pub plan: &'a Gra,
    pub feeding: &'a mut Feeding,
}

impl Host for FeedHost<'_> {
    fn graph(&self) -> &Graph {
        self.feeding.elements().map_or(self.reader.graph(), |graph| graph)
    }

    fn view(&mut self, name: &str) -> Result<ViewRows> {
        self.reader.view(name)
    }

    fn call(&mut self, procedure: &str, arguments: &[Value], state: &mut Execution) -> Result<Table> {
        let Feeding { feeds, shape, may_wait, cursor, .. } = &mut *self.feeding;
        match shape {
            _ if !is_feed(procedure) => self.reader.call(procedure, arguments, state),
            Shape::Whole => whole_answer(feeds, self.plan, procedure, arguments, *may_wait, &mut state.budget),
            _ => {
                *cursor = Some(open(feeds, procedure, arguments, *may_wait, &mut state.budget)?);
                Ok(Table::new())
            }
        }
    }

    fn fed_row(&mut self) -> Result<Fed> {
        let fed = self.feeding.cursor.as_mut().map_or(Ok(Fed::End), FeedCursor::next)?;
        self.feeding.is_waiting = matches!(fed, Fed::Later);
        Ok(fed)
    }
}
