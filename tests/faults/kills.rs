//! SIGKILL at random moments.

use std::path::Path;
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use retegraph_test_support::drivers::root;
use retegraph_test_support::server::{FREE_PORT, Server, greeting};
use tempfile::tempdir;

use crate::BINARY;
use crate::ledger::{Ledger, Stream, WRITERS, connect};
use crate::support::{seeded, soak, start};

/// Returns whether the kill came before the port was open.
fn kill_during_start(data: &Path, delay: Duration) -> bool {
    let mut child = BINARY.serve(data, FREE_PORT).stdout(Stdio::piped()).spawn().unwrap();
    sleep(delay);
    child.kill().unwrap();
    assert_eq!(child.wait().unwrap().code(), None, "the server should not exit by itself");
    greeting(&mut child).is_empty()
}

/// Lets the streams write for up to `longest`, and kills the server.
pub fn kill_while_writing(server: Server, ledger: &mut Ledger, streams: &[Stream], longest: Duration, share: f64) {
    let failures = ledger.write_during(connect(&server, streams), || {
        sleep(longest.mul_f64(share));
        server.kill();
    });
    assert!(failures.iter().all(|failure| !failure.starts_with("Neo.")), "{failures:?}");
}

#[test]
fn acknowledged_commits_survive_kills() {
    let (mut data, mut random, rounds) = (tempdir().unwrap(), seeded(), soak().unwrap_or(6));
    // A seed does not repeat the timing, so a failure leaves its folder behind.
    data.disable_cleanup(true);
    let mut server = start(data.path());
    let mut ledger = Ledger::create(&mut server.connect());
    let before = Instant::now();
    ledger.commit(&mut server.connect(), Stream::Bulk).unwrap();
    // Long enough for a kill to land in any step of a huge commit.
    let longest = 3 * before.elapsed();
    let (mut start_time, mut cut_recoveries) = (Duration::from_millis(50), 0);
    for round in 0..rounds {
        let streams = match round % 3 {
            0 => WRITERS.to_vec(),
            1 => vec![Stream::Bulk, WRITERS[0]],
            _ => vec![Stream::View, WRITERS[1], WRITERS[2]],
        };
        kill_while_writing(server, &mut ledger, &streams, longest, random.f64());
        if round % 2 == 1 {
            cut_recoveries += usize::from(kill_during_start(data.path(), start_time.mul_f64(random.f64())));
        }
        let before = Instant::now();
        server = start(data.path());
        start_time = before.elapsed();
        ledger.verify(&server);
    }
    server.kill();
    assert!(BINARY.command("check").arg("--data").arg(data.path()).output().unwrap().status.success());
    data.disable_cleanup(false);
    println!("{rounds} kills under writes, {cut_recoveries} during recovery, {} commits", ledger.commits());
}

#[test]
fn a_migration_that_is_killed_is_completed_by_the_next_start() {
    let mut random = seeded();
    let contents = "MATCH (n) OPTIONAL MATCH (n)-[r]->(m) RETURN elementId(n), labels(n), keys(n), elementId(r), id(m)";
    let (mut expected, mut start_time) = (None, Duration::ZERO);
    for _ in 0..soak().map_or(8, |rounds| rounds / 2) {
        let scratch = tempdir().unwrap();
        let fixture = root().join("tests/data/format-1/store.tar.gz");
        assert!(Command::new("tar").arg("-xzf").arg(fixture).current_dir(&scratch).status().unwrap().success());
        let data = scratch.path().join("store");
        // The first round has no time to wait for, and measures a migration that is left alone.
        for _ in 0..2 {
            kill_during_start(&data, start_time.mul_f64(random.f64()));
        }
        let before = Instant::now();
        let server = start(&data);
        start_time = start_time.max(before.elapsed());
        let found = server.connect().query(contents);
        assert!(found.len() == 104 && *expected.get_or_insert_with(|| found.clone()) == found);
        assert_eq!(server.connect().number("CALL view.counted()"), 14);
    }
}

#[test]
fn a_first_start_that_is_killed_is_completed_by_the_next() {
    let mut random = seeded();
    for _ in 0..soak().map_or(4, |rounds| rounds / 5) {
        let data = tempdir().unwrap();
        kill_during_start(data.path(), Duration::from_micros(random.u64(..30_000)));
        let server = start(data.path());
        Ledger::create(&mut server.connect()).verify(&server);
    }
}
