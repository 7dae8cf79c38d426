//! What an operator can see while a change goes through the network.

use imbl::OrdMap;
use retegraph_query::exec::{Context, Execution, Source, no_such_view};
use retegraph_query::rows::ViewRows;
use retegraph_storage::{CORES, ChangeSet, Graph, Result, Text, map_in_parallel};

use crate::Delta;

/// The rows of every view, by name. It is published together with the graph's snapshot.
pub type ViewTables = OrdMap<Text, ViewRows>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum When {
    Before,
    After,
}

impl When {
    pub const BOTH: [Self; 2] = [Self::Before, Self::After];

    /// What was there before is retracted, and what is there after is added.
    pub fn sign(self) -> i64 {
        if self == Self::Before { -1 } else { 1 }
    }
}

pub struct Pass<'a> {
    /// Absent while a new view is filled: everything is then an addition.
    pub changes: Option<&'a ChangeSet<'a>>,
    pub graph: &'a Graph,
    pub tables: &'a ViewTables,
    pub state: &'a mut Execution,
    /// The changed nodes and relationships that this operator watches, in ascending order.
    pub touched: &'a [Vec<u32>; 2],
    /// The fingerprints of the reads that the change invalidates, once an operator has asked.
    pub invalidated: &'a mut Option<Vec<u64>>,
}

struct Snapshot<'a> {
    graph: &'a Graph,
    tables: &'a ViewTables,
    when: When,
}

impl Source for Snapshot<'_> {
    fn graph(&self) -> &Graph {
        self.graph
    }

    fn view(&self, name: &str) -> Result<ViewRows> {
        self.tables.get(name).cloned().ok_or_else(|| no_such_view(name))
    }

    fn writes(&self) -> u64 {
        self.when as u64
    }
}

/// One of several parts of a job.
#[derive(Clone, Copy)]
pub struct Share {
    part: usize,
    parts: usize,
}

impl Share {
    pub const ALL: Self = Self { part: 0, parts: 1 };

    /// Deals ids out in blocks, so that each thread walks its own pages.
    pub fn takes(self, id: u32) -> bool {
        self.parts == 1 || (id / 256) as usize % self.parts == self.part
    }
}

impl<'a> Pass<'a> {
    /// Runs a part of `work` on each core, and gathers the outputs.
    pub fn on_all_cores(
        &mut self,
        when: When,
        output: &mut Delta,
        work: impl Fn(Share, &mut Delta, &mut Context) -> Result<()> + Sync,
    ) -> Result<()> {
        let (parts, graph, tables, budget) = (*CORES, self.graph(when), self.tables, &self.state.budget);
        let run = |part: usize| {
            let (mut output, mut state) = (Delta::default(), Execution::new(budget.clone()));
            let source = Snapshot { graph, tables, when };
            let mut cx = Context::reading(&source, &mut state);
            work(Share { part, parts }, &mut output, &mut cx).map(|()| output)
        };
        for part in map_in_parallel(parts, run) {
            output.append(part?);
        }
        Ok(())
    }

    pub fn graph(&self, when: When) -> &'a Graph {
        self.changes.filter(|_| when == When::Before).map_or(self.graph, |changes| changes.old)
    }

    /// Evaluates against the graph as it was or as it is. Flat expressions are the same on either.
    pub fn on<R>(&mut self, when: When, work: impl FnOnce(&mut Context) -> R) -> R {
        let source = Snapshot { graph: self.graph(when), tables: self.tables, when };
        work(&mut Context::reading(&source, self.state))
    }

    pub fn spend(&mut self, units: usize) -> Result<()> {
        self.state.budget.spend(units)
    }

    pub fn invalidated(&mut self) -> &[u64] {
        self.invalidated.get_or_insert_with(|| {
            let mut fingerprints = Vec::new();
            self.changes
                .inspect(|changes| changes.invalidated_reads(&mut |read| fingerprints.push(read.fingerprint())));
            fingerprints
        })
    }
}
