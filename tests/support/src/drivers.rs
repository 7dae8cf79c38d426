//! Finds Neo4j's drivers, which `tests/run` installs under `target/drivers`.

use std::io::Write;
use std::path::{Path, PathBuf};

/// That of the repository.
pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).unwrap()
}

/// If the driver is missing, this says that the test is skipped.
pub fn installed(driver: &str) -> Option<PathBuf> {
    let folder = root().join("target/drivers").join(driver);
    if folder.join("installed").exists() {
        return Some(folder);
    }
    let problem = format!("the driver {driver} is not installed; tests/run installs it");
    assert!(std::env::var_os("RETEGRAPH_REQUIRE_DRIVERS").is_none(), "{problem}");
    // The test harness would hide what `eprintln!` writes.
    let notice = format!("SKIPPED {}: {problem}\n", std::thread::current().name().unwrap_or_default());
    std::io::stderr().write_all(notice.as_bytes()).unwrap();
    None
}
