//! Runs statements on an embedded database.

use retegraph_engine::{Database, Map, Options, Result, Rows, Transaction, TransactionOptions, Value};

pub type Table = Vec<Vec<Value>>;

/// A database or a transaction.
pub trait Runs {
    fn start(&mut self, query: &str, parameters: Map) -> Result<Rows>;

    fn try_rows(&mut self, query: &str) -> Result<Table> {
        self.start(query, Map::default())?.collect()
    }

    #[track_caller]
    fn rows(&mut self, query: &str) -> Table {
        match self.try_rows(query) {
            Ok(rows) => rows,
            Err(error) => panic!("{query}\n{error}"),
        }
    }

    /// The one value of the one row.
    #[track_caller]
    fn value(&mut self, query: &str) -> Value {
        let rows = self.rows(query);
        assert!(rows.len() == 1 && rows[0].len() == 1, "{query} gave {rows:?}");
        rows[0][0].clone()
    }
}

impl Runs for Database {
    fn start(&mut self, query: &str, parameters: Map) -> Result<Rows> {
        self.run(query, parameters)
    }
}

impl Runs for Transaction {
    fn start(&mut self, query: &str, parameters: Map) -> Result<Rows> {
        self.run(query, parameters)
    }
}

/// The statement that runs `query` itself. Without the prefix, a view would be compared with its own rows.
pub fn views_off(query: &str) -> String {
    format!("CYPHER views=off {query}")
}

pub fn memory() -> Database {
    Database::in_memory(Options::default())
}

pub fn begin(database: &Database) -> Transaction {
    database.begin(TransactionOptions::default())
}

pub fn sorted<T: Ord>(mut items: Vec<T>) -> Vec<T> {
    items.sort();
    items
}

/// The value with the items of a list in order, for lists whose order Cypher leaves open.
pub fn as_bag(value: &Value) -> Value {
    value.as_list().map_or(value.clone(), |items| sorted(items.to_vec()).into())
}

/// Runs `work` with the stack that the server gives a statement.
pub fn with_server_stack(work: impl FnOnce() + Send) {
    std::thread::scope(|scope| {
        std::thread::Builder::new().stack_size(retegraph_engine::STACK_BYTES).spawn_scoped(scope, work).unwrap();
    });
}
