//! The thread that has full-text and vector indexes follow the newest commit, so that a search finds little left to do.
//!
//! Writers do not wake it: it looks now and then. No result depends on it, so it stops at the memory limit and tries again later.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Error, SearchDefinition, Text};

use crate::background::BackgroundThread;
use crate::commit::CommitPath;
use crate::search;

const INTERVAL: Duration = Duration::from_millis(100);
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LATEST_RETRY: Duration = Duration::from_secs(60);

pub fn start(thread: &BackgroundThread, commits: &Arc<CommitPath>) -> std::io::Result<()> {
    let worker = Worker { commits: commits.clone(), retries: HashMap::default() };
    thread.start("search-index", &commits.indexer, move || worker.run())
}

struct Worker {
    commits: Arc<CommitPath>,
    /// By index that could not follow: when that was, and how long it is left alone.
    retries: HashMap<Text, (Instant, Duration)>,
}

impl Worker {
    fn run(mut self) {
        while !self.commits.fills.is_stopped() {
            let names: Vec<Text> = self.commits.newest().graph.catalog().search_indexes.keys().cloned().collect();
            self.retries.retain(|name, _| names.contains(name));
            match names.iter().filter(|name| self.step(name)).count() {
                // A commit that adds an index wakes it.
                _ if names.is_empty() => std::thread::park(),
                0 => std::thread::park_timeout(INTERVAL),
                _ => {}
            }
        }
    }

    /// Returns whether more is left to do.
    fn step(&mut self, name: &Text) -> bool {
        let graph = self.commits.newest().graph.clone();
        let is_resting = self.retries.get(name).is_some_and(|(failed, pause)| failed.elapsed() < *pause);
        let Some(index) = graph.catalog().search_indexes.get(name).filter(|_| !is_resting) else { return false };
        let outcome = catch_unwind(AssertUnwindSafe(|| search::follow(index, &graph, &mut self.budget(name, index))));
        let last_pause = self.retries.remove(name).map(|(_, pause)| pause);
        if let Ok(Ok(has_more)) = outcome {
            return has_more;
        }
        self.commits.fills.limits().memory.trim();
        let pause = last_pause.map_or(FIRST_RETRY, |pause| (2 * pause).min(LATEST_RETRY));
        self.retries.insert(name.clone(), (Instant::now(), pause));
        false
    }

    /// It stops at the memory limit itself, beyond which writers are refused, and when the index is dropped.
    fn budget(&self, name: &Text, index: &SearchDefinition) -> Budget {
        let (commits, name, contents) = (self.commits.clone(), name.clone(), index.contents.clone());
        let limits = commits.fills.limits();
        let (memory, limits) = (limits.memory, limits.into_budget());
        Budget::admitting(move |bytes| {
            limits.clone().admit(bytes)?;
            memory.check_room("")?;
            match commits.newest().graph.catalog().search_indexes.get(&name) {
                Some(index) if index.contents.is_same(&contents) => Ok(()),
                _ => Err(Error::new(Code::Terminated, "The index has been dropped")),
            }
        })
    }
}
