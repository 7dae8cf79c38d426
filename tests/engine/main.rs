//! Tests of the embedded database, across all crates but the protocol.

mod concurrency;
mod feeds;
mod formats;
mod limits;
mod random;
mod scripts;
mod support;
mod view_cases;
mod view_probes;
mod work;
