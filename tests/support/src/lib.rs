//! What the test suites and the benchmarks share.

#[cfg(feature = "bolt")]
pub mod client;
#[cfg(feature = "bolt")]
pub mod clock;
pub mod drivers;
#[cfg(feature = "engine")]
pub mod embedded;
#[cfg(feature = "engine")]
pub mod ldbc;
#[cfg(feature = "bolt")]
pub mod server;
pub mod waiting;
#[cfg(feature = "bolt")]
pub mod worker;
