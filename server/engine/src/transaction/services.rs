//! The parts of an open database. A transaction hands each step the one that it needs.

use std::sync::Arc;

use retegraph_storage::Result;

use super::Ticker;
use crate::automatic::Automatic;
use crate::background::BackgroundThread;
use crate::claims::Claims;
use crate::clients::Clients;
use crate::commit::CommitPath;
use crate::filler::Fillers;
use crate::options::Options;
use crate::procedures::Procedures;
use crate::repair::Repairs;
use crate::statement::StatementCache;
use crate::views::Compiler;

pub struct Services {
    pub options: Options,
    pub commits: Arc<CommitPath>,
    pub claims: Arc<Claims>,
    pub compiler: Compiler,
    pub repairs: Repairs,
    pub fillers: Fillers,
    pub refresher: BackgroundThread,
    pub indexer: BackgroundThread,
    pub keeper: BackgroundThread,
    pub ticker: Arc<Ticker>,
    pub clients: Clients,
    pub automatic: Arc<Automatic>,
    pub decider: BackgroundThread,
    pub statements: Arc<StatementCache>,
    pub procedures: Arc<Procedures>,
}

impl Services {
    pub fn close(&self) -> Result<()> {
        self.commits.peers.close();
        self.commits.fills.stop();
        self.repairs.stop();
        self.fillers.join();
        self.ticker.join();
        self.refresher.join();
        self.indexer.join();
        self.decider.join();
        self.keeper.join();
        self.compiler.backend.close();
        self.commits.feeds.close();
        self.commits.close_store()
    }
}

impl Drop for Services {
    fn drop(&mut self) {
        let _ = self.close();
    }
}
