//! The glue between Bolt and the engine's sessions.

mod observed;
mod session;
mod values;

use retegraph_engine::Error;
use retegraph_protocol::{ElementIds, Failure};

pub use observed::Observed;
pub use session::BoltSession;

/// The spelling of Cypher's `elementId()`, so that a client can look up an element it was sent.
pub const ELEMENT_IDS: ElementIds = ElementIds { node_prefix: "4:retegraph:", relationship_prefix: "5:retegraph:" };

pub fn failure(error: Error) -> Failure {
    Failure::new(error.status(), error.message()).with_gql_statuses(error.gql_statuses())
}
