//! All that evaluation has at hand: the database as the statement sees it, and the statement's own state.

use retegraph_storage::{Code, Error, Graph, Read, Reader, Result, Value};

use super::tables::SeekTables;
use super::{Batcher, Execution, Fed, Sink, Source, ViewRead};
use crate::budget::Budget;
use crate::functions::Function;
use crate::plan::expr::Expr;
use crate::plan::gra::Subquery;
use crate::rows::{RowFilter, ViewRows};

/// For one statement. Each keeps a graph alive.
const MAX_VIEW_READS: usize = 256;

/// The database as a whole statement sees it: a source, perhaps a sink, and procedures.
pub trait Host: Source {
    fn sink(&mut self) -> Option<&mut dyn Sink> {
        None
    }

    fn call(&mut self, procedure: &str, arguments: &[Value], state: &mut Execution) -> Result<Vec<Vec<Value>>>;

    /// The next row of a call that gave no rows at once, because they come over time.
    fn fed_row(&mut self) -> Result<Fed> {
        Ok(Fed::End)
    }
}

pub(crate) enum Access<'a> {
    Source(&'a dyn Source),
    Host(&'a mut dyn Host),
}

impl Access<'_> {
    #[inline]
    fn source(&self) -> &dyn Source {
        match self {
            Self::Source(source) => *source,
            Self::Host(host) => &**host,
        }
    }
}

/// `exec` makes these, since it has the operators that run a subquery.
pub struct Context<'a> {
    pub(crate) access: Access<'a>,
    pub state: &'a mut Execution,
    /// Takes the subquery, the expressions that it imports, and their row.
    pub(crate) run_subquery: fn(&Subquery, &[Expr], &[Value], &mut Context) -> Result<Value>,
}

impl Context<'_> {
    #[inline]
    pub fn graph(&mut self) -> Reader<'_> {
        Reader::new(self.access.source().graph(), self.state.reads.as_mut())
    }

    pub(crate) fn graph_and_seek_tables(&mut self) -> (Reader<'_>, &mut SeekTables) {
        (Reader::new(self.access.source().graph(), self.state.reads.as_mut()), &mut self.state.seek_tables)
    }

    /// The graph with no read recorded. Only for choosing among ways to the same rows.
    #[inline]
    pub fn statistics(&self) -> &Graph {
        self.access.source().graph()
    }

    pub(crate) fn statistics_and_budget(&mut self) -> (&Graph, &mut Budget) {
        (self.access.source().graph(), &mut self.state.budget)
    }

    #[inline]
    pub(crate) fn source(&self) -> &dyn Source {
        self.access.source()
    }

    /// A view's rows, with every write so far taken into account, or the error that its query raises.
    /// A transaction records a read of those that pass the `filter`.
    pub(crate) fn read_view(&mut self, name: &str, filter: RowFilter) -> Result<ViewRows> {
        if let Some(lent) = self.state.lent.as_ref().filter(|lent| lent.view == name) {
            return Ok(lent.rows.clone());
        }
        self.update_views()?;
        let (source, records_rows) = (self.access.source(), self.records_view_rows());
        let rows = source.view(name)?;
        rows.check()?;
        match &mut self.state.reads {
            Some(reads) if records_rows => {
                let (view, graph) = (name.into(), source.graph().clone());
                reads.postpone(Box::new(ViewRead { view, filter, rows: rows.clone(), graph }));
            }
            Some(reads) => reads.insert(&Read::View(name)),
            None => {}
        }
        Ok(rows)
    }

    /// Otherwise a read of a view is recorded as one of all its rows, in whatever state.
    pub(crate) fn records_view_rows(&self) -> bool {
        self.state.reads.as_ref().is_some_and(|reads| reads.is_of_transaction() && reads.postponed() < MAX_VIEW_READS)
    }

    /// For a view with parameters. Records a read of its definition, and brings the views up to the writes so far.
    pub(crate) fn turn_to_view(&mut self, name: &str) -> Result<()> {
        self.state.reads.iter_mut().for_each(|reads| reads.insert(&Read::View(name)));
        self.update_views()
    }

    fn update_views(&mut self) -> Result<()> {
        let sink = if let Access::Host(host) = &mut self.access { host.sink() } else { None };
        sink.map_or(Ok(()), |sink| sink.update_views())
    }

    pub(crate) fn sink(&mut self) -> Result<&mut dyn Sink> {
        let sink = if let Access::Host(host) = &mut self.access { host.sink() } else { None };
        sink.ok_or_else(|| Error::new(Code::AccessMode, "Writing is not allowed here"))
    }

    pub(crate) fn batcher(&mut self) -> Result<&mut dyn Batcher> {
        self.sink()?.batches().ok_or_else(|| Error::new(Code::AccessMode, "Committing is not allowed here"))
    }

    pub(crate) fn call(&mut self, procedure: &str, arguments: &[Value]) -> Result<Vec<Vec<Value>>> {
        let Access::Host(host) = &mut self.access else {
            return Err(Error::new(
                Code::ProcedureNotFound,
                format!("The procedure {procedure} cannot be called here"),
            ));
        };
        host.call(procedure, arguments, self.state)
    }

    pub(crate) fn fed_row(&mut self) -> Result<Fed> {
        if let Access::Host(host) = &mut self.access { host.fed_row() } else { Ok(Fed::End) }
    }

    #[inline]
    pub fn spend(&mut self, units: usize) -> Result<()> {
        self.state.budget.spend(units)
    }

    /// Pays for a pass over a value.
    #[inline]
    pub(crate) fn spend_on(&mut self, value: &Value) -> Result<()> {
        self.state.budget.spend_bytes(value.size_in_bytes())
    }

    #[inline]
    pub(crate) fn call_function(&mut self, function: Function, arguments: &[Value]) -> Result<Value> {
        self.state.budget.spend_bytes(arguments.iter().map(Value::size_in_bytes).sum())?;
        let result = self.state.in_environment(|environment| function.call(arguments, environment))?;
        self.built(result)
    }

    /// Checks and pays for a value that an expression has made.
    #[inline]
    pub fn built(&mut self, value: Value) -> Result<Value> {
        self.spend_on(&value)?;
        value.within_limits()
    }

    #[inline]
    pub(crate) fn count_row<T>(&mut self, operator: &T) {
        if let Some(profile) = &mut self.state.profile {
            *profile.entry(std::ptr::from_ref(operator).addr()).or_default() += 1;
        }
    }
}
