//! The commands that serve nothing, and how every command writes for people and for programs.
//!
//! This crate is a part of the `retegraph` binary, and may change in any release.

pub mod backup;
pub mod check;
pub mod commits;
pub mod environment;
pub mod import;
pub mod json;
pub mod promote;
mod remote;
pub mod restore;
pub mod shell;
pub mod signals;
pub mod terminal;

pub type Outcome<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;
