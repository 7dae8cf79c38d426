//! SIGKILL at random moments.

use std::collections::HashMap;
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use bolt_proto::Message;
use bolt_proto::message::RunWithMetadata;
use retegraph_test_support::drivers::root;
use retegraph_test_support::server::{FREE_PORT, Server, greeting};
use tempfile::tempdir;

use crate::BINARY;
use crate::ledger::{Ledger, Stream, WRITERS, connect};
use crate::subscriber::Subscriber;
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
    // One is cut off by each kill. The other is away for several, and for the checkpoints between them.
    let (mut attentive, mut absent) = (Subscriber::new(&server), Subscriber::new(&server));
    let before = Instant::now();
    ledger.commit(&mut server.connect(), Stream::Bulk).unwrap();
    // Long enough for a kill to land in any step of a huge commit.
    let longest = 3 * before.elapsed();
    let (mut start_time, mut cut_recoveries) = (Duration::from_millis(50), 0);
    for round in 0..rounds {
        let streams = match round % 3 {
            0 => [&WRITERS[..], &[Stream::Managed, Stream::Unmanaged, Stream::Batched]].concat(),
            1 => vec![Stream::Bulk, WRITERS[0], Stream::Managed],
            _ => vec![Stream::View, WRITERS[1], WRITERS[2], Stream::Unmanaged, Stream::Batched],
        };
        thread::scope(|scope| {
            let client = server.connect();
            scope.spawn(|| attentive.follow_until_killed(client));
            kill_while_writing(server, &mut ledger, &streams, longest, random.f64());
        });
        if round % 2 == 1 {
            cut_recoveries += usize::from(kill_during_start(data.path(), start_time.mul_f64(random.f64())));
        }
        let before = Instant::now();
        server = start(data.path());
        start_time = before.elapsed();
        ledger.verify(&server);
        if round % 5 == 4 {
            absent.catch_up(&server);
        }
    }
    [attentive, absent].iter_mut().for_each(|subscriber| subscriber.catch_up(&server));
    server.kill();
    assert!(BINARY.command("check").arg("--data").arg(data.path()).output().unwrap().status.success());
    data.disable_cleanup(false);
    println!("{rounds} kills under writes, {cut_recoveries} during recovery, {} commits", ledger.commits());
}

#[test]
fn no_version_is_used_again_after_a_kill_with_relaxed_durability() {
    let (data, mut random) = (tempdir().unwrap(), seeded());
    let start = || Server::start(BINARY.serve(data.path(), FREE_PORT).args(["--durability", "relaxed"]));
    let mut server = start();
    let mut ledger = Ledger::create(&mut server.connect());
    let mut subscriber = Subscriber::new(&server);
    // Nothing here makes the last commits durable, as a feed would.
    for _ in 0..random.usize(20..60) {
        ledger.commit(&mut server.connect(), WRITERS[0]).unwrap();
    }
    server.kill();
    server = start();
    let mut client = server.connect();
    let lost = subscriber.since + client.number("MATCH (w:Writer {id: 0}) RETURN w.last") + 1;
    (0..60).for_each(|_| _ = client.query("CREATE ()"));

    let failure = client.failure(&format!("CALL views.changes('totals', {lost})"));
    assert!(failure.contains("CursorTooOld") && failure.contains("another history"), "{failure}");
    let with_bookmark = |version: i64| {
        let extra = HashMap::from([("bookmarks".into(), vec![format!("retegraph:{version}")].into())]);
        Message::RunWithMetadata(RunWithMetadata::new("RETURN 1".into(), HashMap::new(), extra))
    };
    client.try_request(with_bookmark(lost - 1)).unwrap();
    let failure = client.try_request(with_bookmark(lost)).unwrap_err();
    assert!(failure.contains("InvalidBookmark") && failure.contains("another history"), "{failure}");
    subscriber.catch_up(&server);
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
