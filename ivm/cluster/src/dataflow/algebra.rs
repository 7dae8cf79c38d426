//! Differential's operators, on the one shape of data that all stages use. Each is compiled once for each clock.

use std::cell::RefCell;
use std::hash::{Hash, Hasher};
use std::rc::Rc;

use differential_dataflow::VecCollection;
use differential_dataflow::difference::{Abelian, IsZero, Monoid, Multiply, Semigroup};
use differential_dataflow::lattice::Lattice;
use differential_dataflow::operators::arrange::{Arranged, TraceAgent};
use differential_dataflow::trace::TraceReader;
use differential_dataflow::trace::implementations::{ValBuilder, ValSpine};
use retegraph_query::rows::Row;
use retegraph_storage::{Code, Error, Result, Value};
use serde::{Deserialize, Serialize};
use timely::progress::{Antichain, Timestamp};

use super::evaluator::fail;

pub trait Time: Timestamp + Lattice + Ord {}
impl<T: Timestamp + Lattice + Ord> Time for T {}

pub type Rows<'s, T> = VecCollection<'s, T, Row, Copies>;
pub type Keyed<'s, T> = VecCollection<'s, T, (Key, Row), Copies>;
pub type Table<'s, T> = Arranged<'s, TraceAgent<ValSpine<Key, Row, T, Copies>>>;

/// Compared by identity, so callers make it canonical where `1` must meet `1.0`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Key(pub Value);

impl Key {
    pub fn of(values: &[Value]) -> Self {
        Self(if let [one] = values { one.clone() } else { values.to_vec().into() })
    }

    pub fn of_columns(columns: &[usize], row: &[Value]) -> Self {
        Self(if let [one] = columns { row[*one].clone() } else { columns.iter().map(|at| row[*at].clone()).collect() })
    }
}

/// The hash picks a worker, so it must be the same in every process. That of a long list is not.
impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        fn hash_whole(value: &Value, state: &mut impl Hasher) {
            match value {
                Value::List(items) => items.iter().for_each(|item| hash_whole(item, state)),
                Value::Map(entries) => entries.iter().for_each(|entry| hash_whole(&entry.1, state)),
                other => other.hash(state),
            }
        }
        hash_whole(&self.0, state);
    }
}

/// A multiplicity that fails the round where a plain integer would overflow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Copies(pub i64);

impl Copies {
    fn checked(copies: Option<i64>) -> Self {
        const MAX_COPIES: u64 = 1 << 48;
        Self(copies.filter(|copies| copies.unsigned_abs() <= MAX_COPIES).unwrap_or_else(|| {
            fail(Error::new(Code::OutOfMemory, "A join has more than 2^48 copies of one row"));
            0
        }))
    }
}

impl IsZero for Copies {
    fn is_zero(&self) -> bool {
        self.0 == 0
    }
}

impl Semigroup for Copies {
    fn plus_equals(&mut self, other: &Self) {
        *self = Self::checked(self.0.checked_add(other.0));
    }
}

impl Monoid for Copies {
    fn zero() -> Self {
        Self(0)
    }
}

impl Abelian for Copies {
    fn negate(&mut self) {
        self.0 = -self.0;
    }
}

impl Multiply for Copies {
    type Output = Self;

    fn multiply(self, other: &Self) -> Self {
        Self::checked(self.0.checked_mul(other.0))
    }
}

/// Adds up the state of a dataflow's operators on this worker.
#[derive(Clone, Default)]
pub struct Meter(Rc<RefCell<Vec<Gauge>>>);

type Gauge = Box<dyn Fn() -> usize>;

impl Meter {
    pub fn add(&self, gauge: impl Fn() -> usize + 'static) {
        self.0.borrow_mut().push(Box::new(gauge));
    }

    pub fn bytes(&self) -> usize {
        self.0.borrow().iter().map(|gauge| gauge()).sum()
    }

    fn watch<T: Time>(&self, table: &Table<T>, width: usize) {
        // With empty frontiers, the handle does not keep the table from forgetting its past.
        let mut trace = table.trace.clone();
        trace.set_logical_compaction(Antichain::new().borrow());
        trace.set_physical_compaction(Antichain::new().borrow());
        self.add(move || {
            let mut updates = 0;
            trace.map_spans(|span| updates += span.inner.as_ref().map_or(0, |batch| batch.updates));
            updates * (64 + 16 * width)
        });
    }

    /// Sends each row to the worker of its key, and keeps it there. A row has about `width` values.
    pub fn table<'s, T: Time>(&self, rows: Keyed<'s, T>, width: usize) -> Table<'s, T> {
        let table = rows.arrange_by_key();
        self.watch(&table, width);
        table
    }

    /// For each key, `logic` sees all its rows in ascending order, and gives those to keep.
    pub fn reduce<'s, T: Time>(&self, rows: Keyed<'s, T>, width: usize, logic: Box<Reducer>) -> Table<'s, T> {
        let reduced = self.table(rows, width).reduce_abelian::<_, ValBuilder<_, _, _, _>, ValSpine<_, _, _, _>, _, _>(
            "Reduce",
            move |_, rows, kept| kept.extend(logic(rows).into_iter().map(|row| (row, Copies(1)))),
            |batch, key, updates| {
                batch.clear();
                batch.extend(updates.drain(..).map(|(row, time, copies)| ((key.clone(), row), time, copies)));
            },
        );
        self.watch(&reduced, 0);
        reduced
    }

    /// Each key once, with an empty row.
    pub fn distinct<'s, T: Time>(&self, keys: VecCollection<'s, T, Key, Copies>) -> Table<'s, T> {
        let nothing = Row::default();
        self.reduce(keys.map(move |key| (key, nothing.clone())), 0, Box::new(|rows| vec![rows[0].0.clone()]))
    }
}

pub type Keying = dyn Fn(&Row) -> Option<Key>;
pub type Reducer = dyn Fn(&[(&Row, Copies)]) -> Vec<Row>;
pub type Pairing = dyn Fn(&Key, &Row, &Row) -> Option<Result<Row>>;

pub fn pairs<'s, T: Time>(
    left: Table<'s, T>,
    right: Table<'s, T>,
    pair: Box<Pairing>,
) -> VecCollection<'s, T, Result<Row>, Copies> {
    left.join_core(right, move |key, left, right| pair(key, left, right))
}

/// As [`pairs`], for what cannot fail.
pub fn join<'s, T: Time>(
    left: Table<'s, T>,
    right: Table<'s, T>,
    pair: impl Fn(&Key, &Row, &Row) -> Option<Row> + 'static,
) -> Rows<'s, T> {
    pairs(left, right, Box::new(move |key, left, right| pair(key, left, right).map(Ok))).flat_map(Result::ok)
}

pub fn keyed<'s, T: Time>(rows: Rows<'s, T>, key_of: Box<Keying>) -> Keyed<'s, T> {
    rows.flat_map(move |row| Some((key_of(&row)?, row)))
}

pub fn by_column<'s, T: Time>(rows: Rows<'s, T>, column: usize) -> Keyed<'s, T> {
    keyed(rows, Box::new(move |row| Some(Key(row[column].clone()))))
}
