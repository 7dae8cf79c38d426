//! Evaluates expressions on a worker, which has no graph.

use std::cell::{Cell, RefCell};

use retegraph_ivm::remote::read_record;
use retegraph_query::exec::{Budget, Context, Execution, Host};
use retegraph_query::expr::Attribute;
use retegraph_query::rows::ViewRows;
use retegraph_storage::{Code, Error, Graph, Result, Value};

thread_local! {
    /// Why the rounds in progress cannot give right rows. Differential's operators have no way to fail.
    static FAILURE: Cell<Option<Error>> = const { Cell::new(None) };
}

pub fn fail(cause: Error) {
    FAILURE.set(Some(cause));
}

#[derive(Default)]
pub struct Evaluator {
    no_graph: Graph,
    state: RefCell<Execution>,
}

struct Records<'a> {
    no_graph: &'a Graph,
    /// Lists that each start with their element, in ascending order.
    records: &'a [Value],
}

impl Host for Records<'_> {
    fn graph(&self) -> &Graph {
        self.no_graph
    }

    fn view(&mut self, _: &str) -> Result<ViewRows> {
        Err(Error::new(Code::Internal, "A worker cannot read a view in an expression"))
    }

    fn attribute_from_elsewhere(&self, attribute: &Attribute, element: &Value) -> Option<Value> {
        let found = self.records.binary_search_by_key(&Some(element), |record| record.as_list()?.first());
        Some(read_record(found.ok().and_then(|at| self.records[at].as_list()).unwrap_or_default(), attribute))
    }
}

impl Evaluator {
    /// Also forgets what was cached for the last rounds.
    pub fn renew(&self, budget: Budget) {
        *self.state.borrow_mut() = Execution::new(budget);
    }

    pub fn take_failure(&self, checks_budget: bool) -> Option<Error> {
        let state = checks_budget.then_some(&self.state)?;
        FAILURE.take().or_else(|| state.borrow_mut().budget.check().err())
    }

    pub fn with_state<T>(&self, work: impl FnOnce(&mut Execution) -> Result<T>) -> Result<T> {
        let outcome = work(&mut self.state.borrow_mut());
        outcome.inspect_err(|error| _ = error.is_interruption().then(|| fail(error.clone())))
    }

    pub fn with_records<T>(&self, records: &[Value], work: impl FnOnce(&mut Context) -> Result<T>) -> Result<T> {
        self.with_state(|state| work(&mut Context { host: &mut Records { no_graph: &self.no_graph, records }, state }))
    }
}
