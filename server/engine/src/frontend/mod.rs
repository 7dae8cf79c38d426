//! What a server needs of the engine: a [`Session`] for each client, and a [`Status`] for its operators.
//!
//! It is public for the `retegraph` crate alone, and may change in any release.

mod session;
mod standby;
mod status;

pub use crate::access::passwords::{Precedence, Turn};
pub use crate::access::{Level, Login, Rights};
pub use crate::clients::{Account, ContentionFigures, Identity, ServerFacts};
pub use crate::database::{Restored, restore_until};
pub use crate::limits::{MemoryLimit, default_memory_limit};
pub use crate::peers::{Lag, Routes};
pub use crate::procedures::resolve_database;
pub use crate::repair::Event;
pub use crate::replication::PROMOTE;
pub use crate::rows::Next;
pub use crate::transaction::Extent;
pub use session::{Begin, Fetch, Session};
pub use standby::{Outlook, Standby};
pub use status::{Status, ViewStatus};

use retegraph_query::exec::Budget;
use retegraph_storage::{AccountCatalog, Trouble};

use crate::limits::Limits;
use crate::{Database, Options};

pub fn options(database: &Database) -> &Options {
    &database.0.options
}

/// Those of the newest commit.
pub fn accounts(database: &Database) -> AccountCatalog {
    database.0.commits.accounts.accounts()
}

pub fn memory_limit(database: &Database) -> MemoryLimit {
    database.0.options.memory_limit()
}

/// For work outside a database, such as a worker's.
pub fn memory_budget(memory: MemoryLimit) -> Budget {
    Limits::of_memory(memory).into_budget()
}

/// Replaces the sink that the database's events go to.
pub fn report_events(database: &Database, sink: impl Fn(Event) + Send + Sync + 'static) {
    let sink = std::sync::Arc::new(sink);
    database.0.repairs.report_to(sink.clone());
    database.0.ticker.report_to(sink.clone());
    database.0.commits.store().inspect(|store| {
        store.report_troubles(move |trouble, cause| match trouble {
            Trouble::Checkpoint => sink(Event::CheckpointFailed { cause }),
            Trouble::Archive => sink(Event::ArchiveFailed { cause }),
        });
    });
}

/// For the client at the address `client`, which knows this server as `own`.
pub fn routes(database: &Database, own: &str, client: &str) -> Routes {
    database.0.commits.peers.routes(own, client)
}

/// Call it while the ports are still open, before the database is closed.
pub fn prepare_to_stop(database: &Database) {
    crate::replication::hand_over(&database.0);
    database.0.commits.peers.close();
}
