//! The HTTP port, the console, the demo and the clients of the Neo4j ecosystem.

mod administration;
#[allow(dead_code, reason = "the Bolt suite uses the rest")]
#[path = "../bolt/client.rs"]
mod client;
mod ecosystem;
mod flags;
mod guards;
mod http;
mod log;
mod metrics;
#[allow(dead_code, reason = "the Bolt suite uses the rest")]
#[path = "../bolt/server.rs"]
mod server;
mod site;
mod websocket;
