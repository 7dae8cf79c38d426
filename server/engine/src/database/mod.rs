//! Opens a database, and starts its transactions.

mod offline;

use std::path::Path;
use std::sync::Arc;

use retegraph_query::exec::Budget;
use retegraph_storage::{Graph, Map, Result, Store};

use crate::commit::CommitPath;
use crate::options::Options;
use crate::procedures::Procedure;
use crate::repair::Repairs;
use crate::rows::Rows;
use crate::schema::triggers;
use crate::snapshot::{Snapshot, Triggers, Views};
use crate::transaction::{Extent, Services, Transaction, TransactionOptions};
use crate::views::{Compiler, Maintainer, State, Upkeep, backend};
pub use offline::Contents;

/// A handle to an open database. Clones share it, and it closes when the last handle and transaction are dropped.
#[derive(Clone)]
pub struct Database(pub(crate) Arc<Services>);

impl Database {
    /// Opens a data folder, or creates it, and rebuilds its views.
    pub fn open(folder: impl AsRef<Path>, options: Options) -> Result<Self> {
        options.memory_limit().guard_values();
        let (store, graph) = Store::open(folder, options.durability)?;
        let loaded = Loaded::new(store.version(), graph, &options)?;
        // What loading has freed would otherwise count against the first writes.
        options.memory_limit().trim();
        Ok(Self::new(Some(store), loaded, options))
    }

    /// An empty database that stores nothing.
    pub fn in_memory(options: Options) -> Self {
        options.memory_limit().guard_values();
        let loaded = Loaded::new(0, Graph::default(), &options).expect("there is no view to fail");
        Self::new(None, loaded, options)
    }

    fn new(store: Option<Store>, loaded: Loaded, options: Options) -> Self {
        let Loaded { snapshot, maintainer, compiler } = loaded;
        let commits = Arc::new(CommitPath::new(store, snapshot, maintainer, &options));
        let repairs = Repairs::default();
        let backend = compiler.has_workers.then(|| compiler.backend.clone());
        let started = repairs.start(commits.clone(), backend, options.memory_limit());
        started.expect("a thread can be started when a database is opened");
        Self(Arc::new(Services {
            options,
            commits,
            compiler,
            repairs,
            clients: Default::default(),
            statements: Default::default(),
            procedures: Default::default(),
        }))
    }

    /// Runs one statement as a transaction of its own. Its writes are committed when this returns.
    pub fn run(&self, query: &str, parameters: Map) -> Result<Rows> {
        let mut transaction =
            Transaction::new(self.0.clone(), TransactionOptions::default(), Extent::OneStatement, None);
        let rows = transaction.run(query, parameters)?;
        transaction.commit().map(|_| rows)
    }

    pub fn begin(&self, options: TransactionOptions) -> Transaction {
        Transaction::new(self.0.clone(), options, Extent::UntilCommit, None)
    }

    /// Makes a procedure callable, until the database is closed. Its name must be free.
    pub fn register_procedure(&self, procedure: Procedure) -> Result<()> {
        self.0.procedures.register(procedure)
    }

    /// Makes every commit durable and releases the folder. Change feeds end, and later writes fail.
    pub fn close(&self) -> Result<()> {
        self.0.close()
    }
}

/// A stored graph, with its views filled and its triggers compiled.
struct Loaded {
    snapshot: Snapshot,
    maintainer: Maintainer,
    compiler: Compiler,
}

impl Loaded {
    fn new(version: u64, graph: Graph, options: &Options) -> Result<Self> {
        let workers = options.workers.as_ref();
        let compiler = Compiler { backend: backend(workers), has_workers: workers.is_some() };
        // Workers that are away leave their views failed, and those say why.
        let _ = compiler.backend.connect();
        let views = compiler.views_of(graph.catalog(), &Views::new())?;
        let mut snapshot = Snapshot::new(version, graph.clone());
        let mut maintainer = Maintainer::new(Upkeep::new(options));
        let target = State::new(&graph, views, maintainer.upkeep.fills_at_start());
        maintainer.move_to(&mut snapshot, target, &Budget::default())?;
        snapshot.triggers = triggers::compile_missing(&snapshot, Triggers::new())?;
        Ok(Self { snapshot, maintainer, compiler })
    }
}
