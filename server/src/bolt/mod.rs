//! The glue between Bolt and the engine's sessions.

mod observed;
mod session;
mod values;

use retegraph_engine::Error;
use retegraph_protocol::Failure;

pub use observed::Observed;
pub use session::BoltSession;

pub fn failure(error: Error) -> Failure {
    Failure::new(error.status(), error.message()).with_gql_statuses(error.gql_statuses())
}
