//! Runs the scripts in `tests/drivers` with Neo4j's own drivers, which `tests/run` installs under `target/drivers`.

use std::process::Command;

use retegraph_test_support::drivers::{installed, root};
use retegraph_test_support::server::{Server, with_accounts};

use crate::BINARY;
use crate::tls::Certificates;

pub fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{command:?} failed:\n{stdout}\n{stderr}");
    stdout.into()
}

fn run_suite(command: &mut Command, scheme: &str) {
    let certificates = Certificates::new();
    let server = BINARY.server_with(|command| {
        with_accounts(if scheme.contains('+') { certificates.present(command) } else { command })
    });
    if scheme.ends_with("+s") {
        certificates.trust(command);
    }
    with_accounts(command).env("RETEGRAPH_URI", format!("{scheme}://{}", server.address));
    output_of(command.current_dir(root().join("tests/drivers")));
}

fn python(driver: &str, scheme: &str) {
    let Some(folder) = installed(driver) else { return };
    run_suite(Command::new(folder.join("bin/python")).args(["-B", "-m", "unittest"]), scheme);
}

fn javascript(scheme: &str) {
    let Some(folder) = installed("javascript") else { return };
    run_suite(Command::new("node").arg("driver.test.cjs").env("NODE_PATH", folder.join("node_modules")), scheme);
}

#[test]
fn python_6_direct() {
    python("python-6", "bolt");
}

#[test]
fn python_6_routed() {
    python("python-6", "neo4j");
}

#[test]
fn python_5_direct() {
    python("python-5", "bolt");
}

#[test]
fn python_5_routed() {
    python("python-5", "neo4j");
}

#[test]
fn javascript_direct() {
    javascript("bolt");
}

#[test]
fn javascript_routed() {
    javascript("neo4j");
}

#[test]
fn python_6_over_tls() {
    python("python-6", "bolt+s");
}

#[test]
fn python_5_over_tls_with_any_certificate() {
    python("python-5", "bolt+ssc");
}

#[test]
fn javascript_over_tls() {
    javascript("bolt+s");
}

#[test]
fn javascript_over_tls_with_any_certificate() {
    javascript("bolt+ssc");
}

#[test]
fn the_readme_example_prints_what_the_readme_says_twice() {
    let server = BINARY.server_with(|command| command.args(["--auto-views", "1GiB"]));
    if run_example("README.md", &server, 2) {
        assert!(server.connect().number("SHOW VIEWS YIELD hits RETURN sum(hits)") > 0);
    }
}

#[test]
fn the_example_for_clients_prints_what_its_page_says() {
    run_example("docs/clients.md", &BINARY.server(), 1);
}

/// Returns false if it is skipped.
fn run_example(page: &str, server: &Server, runs: usize) -> bool {
    let Some(folder) = installed("python-6") else { return false };
    let page = std::fs::read_to_string(root().join(page)).unwrap();
    let (example, rest) = page.split_once("```python\n").unwrap().1.split_once("```").unwrap();
    let expected = rest.split_once("```text\n").unwrap().1.split_once("```").unwrap().0;
    let (before, after) = example.split_once("127.0.0.1:7687").expect("the example should use the default address");
    let example = [before, &server.address, after].concat();
    for _ in 0..runs {
        assert_eq!(output_of(Command::new(folder.join("bin/python")).args(["-c", &example])), expected);
    }
    true
}
