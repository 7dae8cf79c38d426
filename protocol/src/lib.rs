//! The server side of the Bolt protocol.
