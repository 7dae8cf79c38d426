//! Tests of the embedded database, across all crates but the protocol.

mod algorithms;
mod automatic;
mod builds;
mod cliffs;
mod concurrency;
mod concurrent_batches;
mod cypher_cases;
mod deferred;
mod durable_feeds;
mod feeds;
mod forecasts;
mod formats;
mod lasting;
mod limits;
mod parameters;
mod plain_queries;
mod refusals;
mod scripts;
mod start;
mod surroundings;
mod times;
mod view_cases;
mod view_probes;
mod work;
mod writers;
mod wrong_answers;
