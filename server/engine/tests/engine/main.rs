//! Tests of the embedded database, across all crates but the protocol.

mod concurrency;
mod cypher_cases;
mod feeds;
mod formats;
mod lasting;
mod limits;
mod scripts;
mod start;
mod surroundings;
mod view_cases;
mod view_probes;
mod work;
mod wrong_answers;
