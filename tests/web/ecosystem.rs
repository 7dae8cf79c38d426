//! Runs the scripts in `tests/drivers/ecosystem` with the real packages, which `tests/run` installs under `target`.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::BINARY;
use crate::site::{Certificate, Site};

/// neomodel cannot take a password that has a slash, as that of the other tests does.
const ACCOUNTS: [(&str, &str); 2] = [("RETEGRAPH_AUTH", "owner/sesame"), ("RETEGRAPH_AUTH_READER", "reader/looking")];

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn needed(found: Option<PathBuf>, problem: &str) -> Option<PathBuf> {
    if found.is_none() {
        assert!(std::env::var_os("RETEGRAPH_REQUIRE_ECOSYSTEM").is_none(), "{problem}");
        // The test harness would hide what `eprintln!` writes.
        let notice = format!("SKIPPED {}: {problem}\n", std::thread::current().name().unwrap_or_default());
        std::io::stderr().write_all(notice.as_bytes()).unwrap();
    }
    found
}

fn installed(packages: &str, runtime: &str) -> Option<PathBuf> {
    let folder = Some(root().join("target/drivers").join(packages)).filter(|folder| folder.join("installed").exists());
    needed(folder, &format!("its packages are not installed; tests/run installs them, given {runtime} or later"))
}

fn chromium() -> Option<PathBuf> {
    let folders: Vec<_> = std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).collect();
    let names = ["chromium", "chromium-browser", "google-chrome"];
    let on_path = names.iter().flat_map(|name| folders.iter().map(move |it| it.join(name))).find(|it| it.is_file());
    let found = std::env::var_os("RETEGRAPH_CHROMIUM").map(PathBuf::from).or(on_path);
    needed(found, "Chromium is not on the PATH, and RETEGRAPH_CHROMIUM does not name it")
}

fn run(command: &mut Command, certificate: Option<Certificate>) {
    let site = Site::with(|server| match &certificate {
        Some(certificate) => certificate.present(server.envs(ACCOUNTS)),
        None => server.envs(ACCOUNTS),
    });
    let [uri, console] = site.greeting.each_ref().map(|line| line.rsplit_once(' ').unwrap().1);
    command.envs(ACCOUNTS).env("RETEGRAPH_URI", uri).env("RETEGRAPH_CONSOLE", console);
    command.env("TESTED_BINARY", BINARY.0).env("TESTED_BINARY_HAS_CLUSTER", cfg!(feature = "cluster").to_string());
    let output = command.current_dir(root().join("tests/drivers/ecosystem")).output().unwrap();
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{command:?} failed:\n{stdout}\n{stderr}");
}

fn python(module: &str) {
    let Some(folder) = installed("ecosystem-python", "Python 3.11") else { return };
    let no_tracing = ["LANGSMITH_TRACING", "LANGSMITH_TRACING_V2", "LANGCHAIN_TRACING_V2"].map(|name| (name, "false"));
    run(Command::new(folder.join("bin/python")).args(["-B", "-m", "unittest", module]).envs(no_tracing), None);
}

fn node(script: &str) -> Option<Command> {
    let (folder, mut command) = (installed("ecosystem-javascript", "Node 20")?, Command::new("node"));
    command.arg(script).env("NODE_PATH", folder.join("node_modules"));
    Some(command)
}

fn in_chromium(script: &str, certificate: Option<Certificate>) {
    let Some((browser, mut command)) = chromium().and_then(|browser| Some((browser, node(script)?))) else { return };
    run(command.env("RETEGRAPH_CHROMIUM", browser), certificate);
}

#[test]
fn neomodel() {
    python("test_neomodel");
}

#[test]
fn langchain() {
    python("test_langchain");
}

#[test]
fn introspector() {
    node("introspector.test.cjs").iter_mut().for_each(|command| run(command, None));
}

#[test]
fn the_console() {
    in_chromium("console.test.cjs", None);
}

#[test]
fn the_console_on_views() {
    in_chromium("console-views.test.cjs", None);
}

#[test]
fn the_console_through_outages() {
    in_chromium("console-outages.test.cjs", None);
}

#[test]
fn the_driver_in_a_browser() {
    in_chromium("browser.test.cjs", None);
}

#[test]
fn the_driver_in_a_browser_over_tls() {
    in_chromium("browser.test.cjs", Some(Certificate::new()));
}
