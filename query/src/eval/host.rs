//! What a statement needs of the database: something to read, perhaps something to write to, and what it can call.

use std::time::Duration;

use retegraph_storage::{
    Code, Error, Graph, GraphWriter, Header, Quoted, ReadSet, RelationshipId, Result, Text, Value,
};

use super::Host;
use crate::budget::Budget;
use crate::plan::expr::Attribute;
use crate::plan::gra::CsvFormat;
use crate::rows::ViewRows;
use crate::spelling::suggestion;

/// What a query reads. Several threads may share one.
pub trait Source: Sync {
    fn graph(&self) -> &Graph;

    fn view(&self, name: &str) -> Result<ViewRows> {
        Err(no_such_view(name))
    }

    /// The rows that a view with parameters keeps for a key. Without them its query is run.
    fn kept_rows(&self, _view: &str, _key: &[Value], _budget: &Budget) -> Result<Option<ViewRows>> {
        Ok(None)
    }

    /// The view's query has been run for a key, with success.
    fn note_miss(&self, _view: &str, _key: &[Value], _took: Duration) {}

    /// Changes whenever the graph does.
    fn writes(&self) -> u64 {
        0
    }

    /// One that the transaction has deleted. Cypher can still ask it for its type and ends.
    fn deleted_relationship(&self, _id: RelationshipId) -> Option<Header> {
        None
    }

    /// For a trigger: the elements of its row as they last were, in case they have been deleted.
    fn former_elements(&self) -> Option<&Graph> {
        None
    }

    /// For a worker, which has no graph: what an element that the graph lacks would give.
    fn attribute_from_elsewhere(&self, _attribute: &Attribute, _element: &Value) -> Option<Value> {
        None
    }
}

impl Source for Graph {
    fn graph(&self) -> &Graph {
        self
    }
}

const AUTOMATIC_PREFIX: &str = "auto_";

pub fn automatic_view_name(hash: u64) -> String {
    format!("{AUTOMATIC_PREFIX}{:012x}", hash >> 16)
}

pub fn is_automatic_view_name(name: &str) -> bool {
    let digits = name.strip_prefix(AUTOMATIC_PREFIX);
    digits.is_some_and(|digits| digits.len() == 12 && digits.bytes().all(|digit| digit.is_ascii_hexdigit()))
}

pub fn no_such_view(name: &str) -> Error {
    no_such_view_among(name, [""; 0])
}

/// For a name that a user has written.
pub fn no_such_view_among(name: &str, known: impl IntoIterator<Item: AsRef<str>>) -> Error {
    let message = if is_automatic_view_name(name) {
        format!(
            "There is no declared view named {name}. An automatic view can go at any moment, so it cannot be used by \
             name: run its query, or declare that as a view of your own"
        )
    } else {
        format!("There is no view named {}{}", Quoted(name), suggestion(name, known).unwrap_or_default())
    };
    Error::new(Code::ViewNotFound, message)
}

/// What a query writes to.
pub trait Sink {
    fn writer(&mut self) -> &mut GraphWriter;

    /// Brings the views up to the writes so far.
    fn update_views(&mut self) -> Result<()>;

    /// `None` where a statement cannot commit.
    fn batches(&mut self) -> Option<&mut dyn Batcher> {
        None
    }
}

/// What commits the batches of `CALL {…} IN TRANSACTIONS`. Other transactions may commit between two of them.
pub trait Batcher {
    /// Moves on to the newest commit. Returns the set in which the batch is to record its reads, if it must.
    fn begin(&mut self) -> Result<Option<ReadSet>>;

    /// Whether another transaction has deleted this node or relationship since the statement began.
    fn is_gone(&self, value: &Value) -> bool;

    fn commit(&mut self, reads: Option<ReadSet>) -> Result<()>;

    /// For a batch that has failed. Returns true if it has only met another transaction, and is to run again.
    fn roll_back(&mut self) -> Result<bool>;

    /// Calls `work` on at most so many threads, each with a host that commits batches of its own. Then moves on to the
    /// newest commit.
    fn side_by_side(&mut self, threads: usize, work: &(dyn Fn(&mut dyn Host) + Sync)) -> Result<()>;
}

pub enum Fed {
    /// The three columns of a change feed.
    Row([Value; 3]),
    /// None yet. Only for a call that stands in no nested plan.
    Later,
    End,
}

pub trait Files: Send + Sync {
    /// What had to be guessed in the files that are closed again.
    fn notes(&self) -> Vec<String>;

    /// Reading checks `budget`, since any amount of a file can lie between two rows.
    fn open_csv(&self, url: &str, format: CsvFormat, budget: &Budget) -> Result<Box<dyn CsvRows>>;

    fn read_text(&self, url: &str, budget: &Budget) -> Result<String>;
}

pub trait CsvRows: Send {
    fn path(&self) -> Text;

    /// A list or a map of strings, and the line on which it starts.
    fn next_row(&mut self) -> Result<Option<(Value, u64)>>;
}
