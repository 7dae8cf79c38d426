//! Standbys: databases that repeat the commits of a primary, and keep their own views.
//!
//! A standby is a client. It calls [`FETCH`] again and again, and gets the frames of the primary's log. Each call says which
//! commit it has on disk, so it also confirms those of the call before. No writer does any work for it.
//!
//! **Invariants.**
//! - Only durable commits leave a primary. So a standby never has a version that a restart gives to another commit.
//! - A standby makes no commit of its own. Its versions, ids and forks are those of its primary.
//! - A promotion is a fork. The commits that the old primary had beyond it are of another history from then on.

mod primary;
mod promotion;
mod repeat;

use std::sync::{Arc, Weak};

pub use primary::hand_over;
pub use repeat::{repeat, wait_for_start};
use retegraph_query::Type;
use retegraph_storage::{Code, Error, Result, Store};

use crate::access::Level;
use crate::procedures::{Definition, Procedure};
use crate::transaction::Services;

pub const FETCH: &str = "dbms.standby.fetch";
pub const PROMOTE: &str = "dbms.standby.promote";

/// The kinds of row that [`FETCH`] gives. Each answer ends with one of the last four.
pub mod kind {
    /// Bytes of a frame that goes on in the next row.
    pub const PART: &str = "part";
    pub const PIECE: &str = "piece";
    pub const COMMIT: &str = "commit";
    pub const END: &str = "end";
    /// There is more, or writers wait for the standby.
    pub const MORE: &str = "more";
    /// The log does not reach back to the standby's commit.
    pub const BEHIND: &str = "behind";
    /// The primary's history has left that of the standby.
    pub const DIVERGED: &str = "diverged";
}

pub fn procedures(services: &Arc<Services>) -> [Procedure; 2] {
    let open = |services: &Weak<Services>| {
        services.upgrade().ok_or_else(|| Error::new(Code::Terminated, "The database is closed"))
    };
    let [for_fetch, for_promote] = [(); 2].map(|()| Arc::downgrade(services));
    [
        Definition::new(FETCH, "The commits after a version. A standby calls it.")
            .takes(
                &[
                    ("history", Type::STRING),
                    ("lastFork", Type::INTEGER),
                    ("version", Type::INTEGER),
                    ("address", Type::STRING),
                ],
                [],
            )
            .gives(&[("kind", Type::STRING), ("newest", Type::INTEGER), ("bytes", Type::ANY)])
            .needs(Level::Admin)
            .reading(move |call| primary::fetch(&*open(&for_fetch)?, call)),
        Definition::new(PROMOTE, "Makes this standby a primary, with a new history.")
            .gives(&[("lastShared", Type::INTEGER), ("version", Type::INTEGER)])
            .needs(Level::Admin)
            .reading(move |_| {
                Ok(vec![promotion::promote(&*open(&for_promote)?)?.map(|version| (version as i64).into()).into()])
            }),
    ]
}

pub fn store_of(services: &Services) -> Result<&Store> {
    let refusal = || Error::new(Code::ProcedureCallFailed, "A database in memory has no log, and so no standby");
    services.commits.store().ok_or_else(refusal)
}
