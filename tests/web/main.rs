//! The HTTP port, the console, the demo and the clients of the Neo4j ecosystem.
