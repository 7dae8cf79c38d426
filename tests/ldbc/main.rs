//! LDBC's SNB Interactive and LSQB benchmarks, one-shot and as views.
//!
//! `RETEGRAPH_TEST_DATA` names the folder that holds `snb/` and `lsqb/`. `RETEGRAPH_SEED` varies the random edits.

mod lsqb;
mod snb;
mod snb_keys;

use std::io::Write;
use std::path::PathBuf;

use retegraph_test_support::ldbc::run;

/// Absent if the test must be skipped.
fn data_folder(name: &str) -> Option<PathBuf> {
    let folder = std::env::var_os("RETEGRAPH_TEST_DATA").map(|data| PathBuf::from(data).join(name));
    if folder.is_none() {
        // Not `eprintln!`, which the test runner hides when a test passes.
        let why = format!("RETEGRAPH_TEST_DATA does not name the folder that holds {name}/");
        writeln!(std::io::stderr(), "{name}: SKIPPED, because {why}").expect("stderr is open");
    }
    folder
}
