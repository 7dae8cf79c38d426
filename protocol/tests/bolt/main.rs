//! Whole connections over in-memory streams, against a mock database.

mod client;
mod conversation;
mod limits;
mod mock;
mod values;
