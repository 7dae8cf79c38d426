//! Makes a standby a primary.

use retegraph_query::exec::Budget;
use retegraph_storage::{Code, Error, Result};

use super::store_of;
use crate::peers::Role;
use crate::repair::Event;
use crate::transaction::Services;

/// Returns the last commit of the old history, and the first of the new.
pub fn promote(services: &Services) -> Result<[u64; 2]> {
    let (commits, peers) = (&services.commits, &services.commits.peers);
    let _turn = peers.applying.lock();
    match peers.role() {
        Role::Standby => {}
        Role::Primary => return Err(Error::new(Code::ProcedureCallFailed, "This server is a primary already")),
        Role::Stopping => {
            return Err(Error::new(Code::ProcedureCallFailed, "This server is stopping, or starting afresh"));
        }
    }
    let (store, last_shared) = (store_of(services)?, commits.head().version);
    let installed = commits.install_alone(Budget::default(), |branch, head| {
        let branch = branch.update_views()?;
        commits.install_as(branch, store.promote(last_shared)?, head)
    })?;
    let version = commits.publish(installed)?;
    store.sync(version)?;
    peers.set_role(Role::Primary);
    commits.clock.wake_ticker();
    services.repairs.report(Event::Promoted { last_shared, version });
    Ok([last_shared, version])
}
