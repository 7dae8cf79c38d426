//! What the tests of this target share.

use std::collections::HashMap;
use std::fs;
use std::path::Path;
use std::process::Command;

use bolt_proto::message::RunWithMetadata;
use bolt_proto::{Message, Value};
use retegraph_test_support::client::Client;
use retegraph_test_support::embedded::views_off;
use retegraph_test_support::server::{FREE_PORT, Server};

use crate::BINARY;

pub const MIB: u64 = 1 << 20;

/// The number of rounds, if this is a soak run.
pub fn soak() -> Option<usize> {
    std::env::var("RETEGRAPH_SOAK").ok().map(|rounds| rounds.parse().expect("the rounds should be a number"))
}

pub fn short_or_long<T>(short: T, long: T) -> T {
    if soak().is_some() { long } else { short }
}

pub fn seeded() -> fastrand::Rng {
    let given = std::env::var("RETEGRAPH_SEED").ok().map(|seed| seed.parse().expect("the seed should be a number"));
    let seed = given.unwrap_or(short_or_long(1, fastrand::u64(..)));
    println!("RETEGRAPH_SEED={seed}");
    fastrand::Rng::with_seed(seed)
}

pub fn start(data: &Path) -> Server {
    Server::start(&mut BINARY.serve(data, FREE_PORT))
}

/// `command` as the last arguments of `wrapper`, which must become it and not start it as a child.
pub fn through(wrapper: &[&str], command: &Command) -> Command {
    let mut wrapped = Command::new(wrapper[0]);
    wrapped.args(&wrapper[1..]).arg(command.get_program()).args(command.get_args());
    command.get_envs().for_each(|(removed, _)| _ = wrapped.env_remove(removed));
    wrapped
}

/// A RUN with the one parameter `$p`.
pub fn run_with(query: &str, parameter: impl Into<Value>) -> Message {
    let parameters = HashMap::from([("p".into(), parameter.into())]);
    Message::RunWithMetadata(RunWithMetadata::new(query.into(), parameters, HashMap::new()))
}

pub fn integer(value: &Value) -> i64 {
    value.clone().try_into().unwrap()
}

#[track_caller]
pub fn assert_view_is_its_query(client: &mut Client, name: &str, query: &str) {
    let [stored, computed] = [format!("CALL view.{name}()"), views_off(query)].map(|query| {
        let mut rows: Vec<String> = client.query(&query).iter().map(|row| format!("{row:?}")).collect();
        rows.sort();
        rows
    });
    assert_eq!(stored, computed, "the view {name}");
}

/// `VmRSS` is the resident size, and `VmHWM` its peak.
pub fn memory_bytes(server: &Server, field: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", server.id())).unwrap();
    let kibibytes = status.split_once(&format!("{field}:")).expect("the server should be alive").1;
    kibibytes.split_whitespace().next().unwrap().parse::<u64>().unwrap() << 10
}

pub fn folder_bytes(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| folder_bytes(&entry.path())).sum(),
        Err(_) => fs::metadata(path).map_or(0, |file| file.len()),
    }
}

pub fn copy(from: &Path, to: &Path) {
    assert!(Command::new("cp").arg("-r").args([from, to]).status().unwrap().success());
}
