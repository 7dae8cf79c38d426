//! Evaluates expressions on a worker, which has no graph.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;

use retegraph_ivm::remote::read_record;
use retegraph_query::exec::{Budget, Context, Execution, Source};
use retegraph_query::plan::expr::Attribute;
use retegraph_query::rows::ViewRows;
use retegraph_storage::{Code, Error, Graph, Result, Value};

thread_local! {
    /// The operators that could not give right rows, with the cause. Differential's have no way to fail.
    static FAILURES: RefCell<BTreeMap<usize, Error>> = const { RefCell::new(BTreeMap::new()) };
}

/// Call it inside an operator.
pub fn fail(cause: Error) {
    let operator = timely::scheduling::current::operator_id().expect("rows are only worked on in operators");
    FAILURES.with_borrow_mut(|failures| _ = failures.entry(operator).or_insert(cause));
}

pub fn failure_among(operators: Range<usize>) -> Option<Error> {
    FAILURES.with_borrow(|failures| failures.range(operators).next().map(|failure| failure.1.clone()))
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

impl Source for Records<'_> {
    fn graph(&self) -> &Graph {
        self.no_graph
    }

    fn view(&self, _: &str) -> Result<ViewRows> {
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

    pub fn check_budget(&self) -> Result<()> {
        self.state.borrow_mut().budget.check()
    }

    pub fn with_state<T>(&self, work: impl FnOnce(&mut Execution) -> Result<T>) -> Result<T> {
        let outcome = work(&mut self.state.borrow_mut());
        outcome.inspect_err(|error| _ = error.is_interruption().then(|| fail(error.clone())))
    }

    pub fn with_records<T>(&self, records: &[Value], work: impl FnOnce(&mut Context) -> Result<T>) -> Result<T> {
        self.with_state(|state| work(&mut Context::reading(&Records { no_graph: &self.no_graph, records }, state)))
    }
}
