//! Import, export, copy, LOAD CSV, the shell and the packaging, as a user runs them.
//!
//! `RETEGRAPH_TEST_DATA` names the folder that holds `snb/`.

mod drills;
mod hard_files;
mod import;
mod load_csv;
mod packaging;
mod round_trips;
mod saved_files;
mod shell;
mod snb;
mod support;
