//! Runs the commands of the README and of the manual's pages for operators, and expects the output that they show.
#![cfg(unix)]

use std::net::TcpListener;
use std::path::Path;
use std::process::Command;

use retegraph_test_support::server::{Binary, FREE_PORT};
use tempfile::tempdir;

use crate::support::Scratch;

fn blocks<'a>(page: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    page.split("```").skip(1).step_by(2).filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

/// Times, ports and histories differ from run to run, and are long.
fn shape(line: &str) -> Vec<&str> {
    let varies = |word: &str| word.bytes().filter(u8::is_ascii_digit).count() >= 4;
    line.split_whitespace().map(|word| if varies(word) { "*" } else { word }).collect()
}

fn drill(name: &str) {
    let page = std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs").join(name)).unwrap();
    let mut script =
        String::from("trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n") + &blocks(&page, "sh").collect::<String>();
    let ports = ["127.0.0.1:7687", "127.0.0.1:7688"].map(|address| (address, TcpListener::bind(FREE_PORT).unwrap()));
    for (address, free) in ports {
        script = script.replace(address, &free.local_addr().unwrap().to_string());
    }
    let (folder, binaries) = (tempdir().unwrap(), Path::new(env!("CARGO_BIN_EXE_retegraph")).parent().unwrap());
    let path = format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap());
    let mut bash = Command::new("bash");
    let output = bash.args(["-euc", &script]).current_dir(&folder).env_clear().env("PATH", path).output().unwrap();
    let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(output.status.success(), "{printed}");
    let shown: Vec<&str> = blocks(&page, "text").flat_map(str::lines).collect();
    assert!(!shown.is_empty());
    for line in shown {
        assert!(printed.lines().any(|other| shape(other) == shape(line)), "{line}\nis not in\n{printed}");
    }
}

#[test]
fn the_failover_drill() {
    drill("standby.md");
}

#[test]
fn the_restore_to_a_point_in_time() {
    drill("point-in-time.md");
}

#[test]
fn the_upgrade() {
    drill("upgrading.md");
}

#[test]
fn the_readmes_view_of_a_csv_file_twice() {
    let page = std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("../README.md")).unwrap();
    let scratch = Scratch::with(&[("orders.csv", blocks(&page, "csv").next().unwrap())]);
    let binary = Binary(env!("CARGO_BIN_EXE_retegraph"));
    let server = binary.server_with(|serve| serve.arg("--import-dir").arg(scratch.root()));
    let script = blocks(&page, "cypher").next().unwrap().replace(":watch sales", "CALL view.sales()");
    for _ in 0..2 {
        let flags = ["--uri", &format!("bolt://{}", server.address), "--format=csv", &script];
        let output = binary.command("shell").args(flags).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stdout), "product,total\nkettle,62.5\nlamp,18.0\n", "{output:?}");
    }
}
