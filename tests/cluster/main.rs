//! The cluster engine with real worker processes. Its random test is in `tests/engine/random`.

mod commands;
mod outages;
mod support;
mod views;
mod workers;
