//! A killed process leaves its writes in the kernel's cache, and a power cut does not. Three ways to drop them:
//!
//! - Rebuild the store from a trace of the server's system calls, with only the writes that a sync has covered.
//! - Keep any subset of the other writes too, which `torn/torn_writes.py` does.
//! - Put the store on a loop device, and copy the device's image, which has only what was sent to the "disk".

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::time::Duration;

use retegraph_test_support::client::eventually;
use retegraph_test_support::drivers::{installed, root};
use retegraph_test_support::server::{FREE_PORT, Server};
use tempfile::tempdir;

use crate::BINARY;
use crate::kills::kill_while_writing;
use crate::ledger::{Ledger, Stream, WRITERS};
use crate::mounts::{Mount, make_ext4};
use crate::support::{copy, seeded, short_or_long, soak, start, through};

const LOG_FILE: &str = "00000001.log";

/// Changes to the log, in the order in which they ended.
enum Change {
    Write { offset: u64, bytes: Vec<u8> },
    Truncate { length: u64 },
}

#[derive(Default)]
struct Trace {
    changes: Vec<Change>,
    /// For each acknowledged commit, how many changes had ended before the start of a sync that had itself ended.
    synced_at_commits: Vec<usize>,
}

/// As `strace -xx` writes bytes.
fn escaped(text: &str) -> String {
    text.bytes().map(|byte| format!("\\x{byte:02x}")).collect()
}

fn unescaped(text: &str) -> Vec<u8> {
    text.split("\\x").skip(1).map(|digits| u8::from_str_radix(digits, 16).unwrap()).collect()
}

impl Trace {
    fn parse(log: &str) -> Trace {
        let (mut trace, mut synced, mut unfinished) = (Trace::default(), 0, HashMap::new());
        let (mut offset, mut replies) = (0, HashSet::new());
        let (data_file, bookmark) = (escaped(LOG_FILE) + ">", escaped("bookmark"));
        for (thread, line) in log.lines().filter_map(|line| line.split_once(' ')) {
            let line = line.trim_start();
            // A reply can show again, when it is sent anew or while the kill ends the threads. Its first call counts.
            if line.starts_with("sendto(") && line.contains(&bookmark) && replies.insert(line.split('"').nth(1)) {
                trace.synced_at_commits.push(synced);
            }
            if let Some(call) = line.strip_suffix(" <unfinished ...>") {
                unfinished.insert(thread, (call, trace.changes.len()));
                continue;
            }
            let Some((call, result)) = line.rsplit_once(" = ") else { continue };
            let (call, ended_before) =
                unfinished.remove(thread).unwrap_or((call.trim_end().trim_end_matches(')'), trace.changes.len()));
            let (Some((name, arguments)), Ok(result)) = (call.split_once('('), result.parse::<usize>()) else {
                continue;
            };
            let arguments: Vec<&str> = arguments.split(", ").collect();
            match (name, &arguments[1..]) {
                _ if !arguments[0].ends_with(&data_file) => {}
                ("lseek", _) => offset = result as u64,
                ("write", [bytes, _]) => {
                    let bytes = unescaped(bytes.trim_matches('"'))[..result].to_vec();
                    trace.changes.push(Change::Write { offset, bytes });
                    offset += result as u64;
                }
                ("ftruncate", [length]) => trace.changes.push(Change::Truncate { length: length.parse().unwrap() }),
                ("fdatasync" | "fsync", []) => synced = synced.max(ended_before),
                _ => panic!("an unexpected call of {name}"),
            }
        }
        trace
    }
}

#[test]
fn the_bytes_synced_before_an_acknowledgement_hold_the_commit() {
    if Command::new("strace").arg("-V").output().is_err() {
        return println!("SKIPPED: strace is not installed");
    }
    let scratch = tempdir().unwrap();
    let [data, before, log] = ["data", "before", "log"].map(|name| scratch.path().join(name));
    let mut ledger = Ledger::create(&mut start(&data).connect());
    let calls = "trace=write,pwrite64,lseek,ftruncate,fdatasync,fsync,sendto";
    let strace = ["strace", "-D", "-f", "-y", "-xx", "-s", "1000000", "-e", calls, "-o", log.to_str().unwrap()];
    let server = Server::start(&mut through(&strace, &BINARY.serve(&data, FREE_PORT)));
    copy(&data, &before);

    // Values of 100 B, 20 kB, 300 kB and 4 kB, a view, and a commit of many frames, after which the log moves on.
    let streams = [WRITERS[0], WRITERS[0], WRITERS[0], WRITERS[0], Stream::View, WRITERS[0], Stream::Bulk];
    let mut client = server.connect();
    let ledgers = streams.map(|stream| ledger.commit(&mut client, stream).map(|()| ledger.clone()).unwrap());
    server.kill();
    let trace = Trace::parse(&eventually(|| fs::read_to_string(&log).ok().filter(|log| log.contains("+++ killed"))));
    assert_eq!(trace.synced_at_commits.len(), ledgers.len());

    for (commit, (mut ledger, synced)) in ledgers.into_iter().zip(trace.synced_at_commits).enumerate() {
        let survivor = scratch.path().join(commit.to_string());
        copy(&before, &survivor);
        let file = File::options().write(true).open(survivor.join(LOG_FILE)).unwrap();
        for change in &trace.changes[..synced] {
            match change {
                Change::Write { offset, bytes } => file.write_all_at(bytes, *offset).unwrap(),
                Change::Truncate { length } => file.set_len(*length).unwrap(),
            }
        }
        ledger.verify(&start(&survivor));
    }
}

#[test]
fn any_subset_of_the_unsynced_writes_leaves_a_whole_store() {
    let Some(python) = installed("python-6") else { return };
    let mut script = Command::new(python.join("bin/python"));
    script.arg("-B").arg(root().join("tests/faults/torn/torn_writes.py")).arg(BINARY.0);
    script.args(["--seed", &seeded().u32(..).to_string()]).args(short_or_long(Some("--quick"), None));
    let output = script.output().unwrap();
    println!("{}{}", String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success());
}

#[test]
fn acknowledged_commits_are_on_the_device() {
    let (scratch, mut random) = (tempdir().unwrap(), seeded());
    let image = |round: usize| scratch.path().join(format!("{round}.img"));
    let Some(mut mount) = make_ext4(&image(0)).and_then(|()| Mount::image(&image(0))) else { return };
    let mut server = start(&mount.join("data"));
    let mut ledger = Ledger::create(&mut server.connect());
    let rounds = soak().unwrap_or_default().div_ceil(10);
    for round in 0..rounds {
        let streams = [WRITERS[0], WRITERS[1], [WRITERS[2], Stream::Bulk, Stream::View][round % 3]];
        kill_while_writing(server, &mut ledger, &streams, Duration::from_millis(600), random.f64());
        copy(&image(round), &image(round + 1));
        mount = Mount::image(&image(round + 1)).expect("the copy should mount");
        fs::remove_file(image(round)).unwrap();
        server = start(&mount.join("data"));
        ledger.verify(&server);
    }
    println!("{rounds} power cuts, {} commits", ledger.commits());
}
