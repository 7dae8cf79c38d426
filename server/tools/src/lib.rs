//! The commands that serve nothing, and how every command writes for people and for programs.
//!
//! This crate is a part of the `retegraph` binary, and may change in any release.

pub mod backup;
pub mod check;
pub mod commits;
pub mod copy;
pub mod environment;
pub mod export;
pub mod import;
pub mod json;
mod new_folder;
pub mod promote;
mod remote;
pub mod restore;
pub mod shell;
pub mod signals;
mod source;
pub mod terminal;
pub mod values;

pub type Outcome<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;
