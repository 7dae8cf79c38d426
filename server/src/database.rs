//! The database: the published snapshot that readers use, and the one writer that makes the next.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use retegraph_ivm::Network;
use retegraph_ivm::remote::Backend;
use retegraph_query::exec::Budget;
use retegraph_storage::{Durability, Graph, Map, Result, Store};

use crate::clients::Clients;
use crate::cluster::{self, Repairs, Workers};
use crate::feeds::Feeds;
use crate::lock::WriterLock;
use crate::procedures::{Procedure, Procedures};
use crate::snapshot::Snapshot;
use crate::statement::StatementCache;
use crate::writer::Writer;
use crate::{Rows, Transaction, TransactionOptions, memory, triggers, view_fill, views};

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    pub durability: Durability,
    /// A statement that runs longer fails.
    pub query_timeout: Option<Duration>,
    /// A statement that makes the process grow past this many bytes fails.
    /// The default is three quarters of what the machine or the container has.
    pub max_memory: Option<u64>,
    /// How long a transaction waits for the writer lock before it fails with a retryable error.
    pub lock_timeout: Duration,
    /// How long a transaction may idle with the writer lock while another waits for it, before it is rolled back.
    pub idle_writer_timeout: Duration,
    /// The only folder that `LOAD CSV` reads. Without one it reads nothing.
    pub import_dir: Option<PathBuf>,
    /// The bytes of recent changes that are kept for change feeds to resume from. At most an eighth of `max_memory`.
    pub feed_history: u64,
    /// Without them there are no cluster views. They need not be up when the database is opened.
    pub workers: Option<Workers>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            durability: Durability::Full,
            query_timeout: None,
            max_memory: memory::default_limit(),
            lock_timeout: Duration::from_secs(120),
            idle_writer_timeout: Duration::from_secs(10),
            import_dir: None,
            feed_history: 64 << 20,
            workers: None,
        }
    }
}

/// A handle to an open database. Clones share it, and it closes when the last handle and transaction are dropped.
#[derive(Clone)]
pub struct Database(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub options: Options,
    /// Absent for a database in memory.
    pub store: Option<Arc<Store>>,
    pub feeds: Arc<Feeds>,
    pub backend: Arc<dyn Backend>,
    pub repairs: Repairs,
    pub lock: WriterLock,
    pub clients: Clients,
    pub statements: StatementCache,
    pub procedures: Arc<Procedures>,
    /// The newest durable commit.
    published: RwLock<Arc<Snapshot>>,
}

impl Database {
    /// Opens a data folder, or creates it, and rebuilds its views.
    pub fn open(folder: impl AsRef<Path>, options: Options) -> Result<Self> {
        let (store, graph) = Store::open(folder, options.durability)?;
        let (mut snapshot, mut network) = (Snapshot::new(store.version(), graph), Network::default());
        let backend = connect(&options);
        views::compile_missing(&mut snapshot, &backend)?;
        triggers::compile_missing(&mut snapshot)?;
        view_fill::fill_missing(&mut snapshot, &mut network, &Budget::default(), Some(&Budget::default()))?;
        Ok(Self::new(Some(store), snapshot, network, backend, options))
    }

    /// An empty database that stores nothing.
    pub fn in_memory(options: Options) -> Self {
        Self::new(None, Snapshot::new(0, Graph::default()), Network::default(), connect(&options), options)
    }

    fn new(
        store: Option<Store>,
        snapshot: Snapshot,
        network: Network,
        backend: Arc<dyn Backend>,
        options: Options,
    ) -> Self {
        memory::limit_single_values(options.max_memory);
        let (head, store) = (Arc::new(snapshot), store.map(Arc::new));
        let feed_history = options.feed_history.min(options.max_memory.map_or(u64::MAX, |limit| limit / 8));
        let shared = Arc::new(Shared {
            backend,
            repairs: Repairs::default(),
            feeds: Feeds::new(head.clone(), store.as_ref().map(Arc::downgrade), feed_history),
            options,
            store,
            published: RwLock::new(head.clone()),
            lock: WriterLock::new(Writer { network, head }),
            clients: Clients::default(),
            statements: StatementCache::default(),
            procedures: Arc::default(),
        });
        if shared.options.workers.is_some() {
            shared.repairs.start(Arc::downgrade(&shared)).expect("a thread can be started when a database is opened");
        }
        Self(shared)
    }

    /// Runs one statement as a transaction of its own. Its writes are committed when this returns.
    pub fn run(&self, query: &str, parameters: Map) -> Result<Rows> {
        let mut transaction = Transaction::new(self.0.clone(), TransactionOptions::default(), true, None);
        let rows = transaction.run(query, parameters)?;
        transaction.commit().map(|_| rows)
    }

    pub fn begin(&self, options: TransactionOptions) -> Transaction {
        Transaction::new(self.0.clone(), options, false, None)
    }

    /// Makes a procedure callable, until the database is closed. Its name must be free.
    pub fn register_procedure(&self, procedure: Procedure) -> Result<()> {
        self.0.procedures.register(procedure)
    }

    /// Makes every commit durable and releases the folder. Change feeds end, and later writes fail.
    pub fn close(&self) -> Result<()> {
        self.0.stop_threads();
        self.0.store.as_deref().map_or(Ok(()), Store::close)
    }
}

/// Workers that are away leave their views to be rebuilt, and those say why.
fn connect(options: &Options) -> Arc<dyn Backend> {
    let backend = cluster::backend(options.workers.as_ref());
    let _ = backend.connect();
    backend
}

impl Shared {
    fn stop_threads(&self) {
        self.repairs.stop();
        self.backend.close();
        self.feeds.close();
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.published.read().clone()
    }

    /// Waits until a commit is durable, and then lets readers see it.
    pub fn publish(&self, snapshot: Arc<Snapshot>) -> Result<()> {
        self.store.as_ref().map_or(Ok(()), |store| store.wait_for(snapshot.version))?;
        let (mut published, version) = (self.published.write(), snapshot.version);
        // The old snapshot is freed after the lock, so that readers do not wait for that.
        let old = (version > published.version).then(|| std::mem::replace(&mut *published, snapshot));
        drop(published);
        self.feeds.published(version);
        drop(old);
        Ok(())
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.stop_threads();
    }
}
