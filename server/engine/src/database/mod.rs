//! Opens a database, and starts its transactions.

mod offline;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use retegraph_query::exec::Budget;
use retegraph_storage::{Entity, Graph, Map, Result, Store};

use crate::automatic::{Automatic, start_decider};
use crate::background::BackgroundThread;
use crate::claims::Claims;
use crate::commit::CommitPath;
use crate::filler::Fillers;
use crate::options::Options;
use crate::procedures::{Procedure, Procedures};
use crate::repair::Repairs;
use crate::replication;
use crate::rows::Rows;
use crate::schema::triggers;
use crate::snapshot::{Snapshot, Triggers, View, ViewState, Views};
use crate::transaction::{Extent, Services, Ticker, Transaction, TransactionOptions};
use crate::views::{Compiler, Maintainer, Pace, State, Upkeep, backend};
use crate::{indexer, keeper, refresher};
pub use offline::{Contents, Restored, restore_until};

/// A graph of up to so many elements opens with its views ready, if their fills are brief.
const SMALL_GRAPH: usize = 10_000;
const LONGEST_WAIT: Duration = Duration::from_secs(1);
/// What a view with parameters may keep unless it says otherwise, if that is no more than an eighth of the memory limit.
const MAX_KEY_BYTES: u64 = 256 << 20;

/// A handle to an open database. Clones share it, and it closes when the last handle and transaction are dropped.
#[derive(Clone)]
pub struct Database(pub(crate) Arc<Services>);

impl Database {
    /// Opens a data folder, or creates it. It returns once the graph is loaded. The views are filled in the background,
    /// and a statement that needs one waits for it.
    pub fn open(folder: impl AsRef<Path>, options: Options) -> Result<Self> {
        Self::open_at(Pace::Eager, folder.as_ref(), options)
    }

    pub(crate) fn open_at(pace: Pace, folder: &Path, options: Options) -> Result<Self> {
        options.memory_limit().guard_values();
        let (store, graph) = Store::open_with(folder, &options.store_settings())?;
        let is_small = graph.all(Entity::Node).len() + graph.all(Entity::Relationship).len() <= SMALL_GRAPH;
        let loaded = Loaded::new(store.version(), graph, &options, || ViewState::Pending(Arc::default()))?;
        // What loading has freed would otherwise count against the first writes.
        options.memory_limit().trim();
        let database = Self::new(Some(store), loaded, options, pace);
        if is_small {
            let (commits, started) = (&database.0.commits, Instant::now());
            let is_brief = |steps: u64| Upkeep::is_brief(steps as usize, started.elapsed());
            commits.fills.wait_for_all_until(|steps| !is_brief(steps) || started.elapsed() > LONGEST_WAIT);
            commits.attach_filled_if_idle();
        }
        Ok(database)
    }

    /// An empty database that stores nothing.
    pub fn in_memory(options: Options) -> Self {
        Self::in_memory_at(Pace::Eager, options)
    }

    pub(crate) fn in_memory_at(pace: Pace, options: Options) -> Self {
        options.memory_limit().guard_values();
        let loaded =
            Loaded::new(0, Graph::default(), &options, || ViewState::Unfilled).expect("there is no view to fail");
        Self::new(None, loaded, options, pace)
    }

    fn new(store: Option<Store>, loaded: Loaded, options: Options, pace: Pace) -> Self {
        let Loaded { snapshot, maintainer, compiler } = loaded;
        let commits = Arc::new(CommitPath::new(store, snapshot, maintainer, &options, pace));
        commits.feeds.replay_with(compiler.clone());
        let repairs = Repairs::default();
        let backend = compiler.has_workers.then(|| compiler.backend.clone());
        let started = repairs.start(commits.clone(), backend, options.memory_limit());
        let fillers = Fillers::default();
        let refresher = BackgroundThread::default();
        let started =
            started.and_then(|()| if pace == Pace::Eager { refresher::start(&refresher, &commits) } else { Ok(()) });
        let indexer = BackgroundThread::default();
        let started =
            started.and_then(|()| if pace == Pace::Eager { indexer::start(&indexer, &commits) } else { Ok(()) });
        let keeper = BackgroundThread::default();
        let started = started.and_then(|()| keeper::start(&keeper, &commits, &compiler.roster));
        let (statements, procedures) = (Arc::default(), Arc::<Procedures>::default());
        let _ = procedures.peers.set(commits.peers.clone());
        let automatic = Automatic::new(
            &options,
            commits.clone(),
            compiler.clone(),
            Arc::clone(&statements),
            Arc::clone(&procedures),
        );
        let claims = Claims::new(&options);
        let ticker = Ticker::new(commits.clone(), claims.clone(), &options);
        let started = started.and_then(|()| if pace == Pace::Eager { ticker.start() } else { Ok(()) });
        let decider = BackgroundThread::default();
        let started = started.and_then(|()| start_decider(&decider, &automatic));
        started.and_then(|()| fillers.start(&commits)).expect("threads can be started when a database is opened");
        let services = Arc::new(Services {
            claims,
            ticker,
            options,
            commits,
            compiler,
            repairs,
            fillers,
            refresher,
            indexer,
            keeper,
            clients: Default::default(),
            automatic,
            decider,
            statements,
            procedures,
        });
        for procedure in replication::procedures(&services) {
            services.procedures.register(procedure).expect("no other procedure has its name");
        }
        Self(services)
    }

    /// Runs one statement as a transaction of its own. Its writes are committed when this returns.
    pub fn run(&self, query: &str, parameters: Map) -> Result<Rows> {
        let mut transaction =
            Transaction::new(self.0.clone(), TransactionOptions::default(), Extent::OneStatement, None);
        let rows = transaction.run(query, parameters)?;
        transaction.commit_with(Some(&rows)).map(|_| rows)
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

/// A stored graph, with its views and its triggers compiled.
struct Loaded {
    snapshot: Snapshot,
    maintainer: Maintainer,
    compiler: Compiler,
}

impl Loaded {
    /// `state` gives that of each view but those with operators of their own. Those that are unfilled are filled here.
    fn new(version: u64, graph: Graph, options: &Options, state: impl Fn() -> ViewState) -> Result<Self> {
        let workers = options.workers.as_ref();
        let compiler = Compiler {
            backend: backend(workers),
            has_workers: workers.is_some(),
            roster: Arc::default(),
            clock: options.clock,
            default_max_bytes: options.max_memory.map_or(MAX_KEY_BYTES, |limit| MAX_KEY_BYTES.min(limit / 8)),
        };
        // Workers that are away leave their views failed, and those say why.
        let _ = compiler.backend.connect();
        let views = compiler.views_of(&graph, &Views::new())?;
        let at_start =
            |view: &View| if view.plan.keeps_own_operators() { view.clone() } else { view.with_state(state()) };
        let views = views.iter().map(|(name, view)| (name.clone(), at_start(view))).collect();
        let mut snapshot = Snapshot::new(version, graph.clone());
        let mut maintainer = Maintainer::new(Upkeep::new(options));
        let target = State::new(&graph, views, maintainer.upkeep.fills_at_once());
        maintainer.move_to(&mut snapshot, target, &Budget::default())?;
        snapshot.triggers = triggers::compile_missing(&snapshot, Triggers::new())?;
        Ok(Self { snapshot, maintainer, compiler })
    }
}
