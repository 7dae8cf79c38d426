//! A disk that is full, and a store that is damaged.

use std::fs;
use std::path::Path;
use std::process::Stdio;

use retegraph_test_support::client::eventually;
use retegraph_test_support::server::{FREE_PORT, Server, greeting};
use rlimit::Resource;
use tempfile::tempdir;

use crate::BINARY;
use crate::ledger::{Ledger, Stream, WRITERS, connect};
use crate::mounts::Mount;
use crate::support::{MIB, copy, seeded, short_or_long, start};

/// Writes until the disk refuses. `make_room` then frees it, which must not bring the failed commits back.
fn fill(data: &Path, server: Server, ledger: &mut Ledger, streams: &[Stream], cause: &str, make_room: impl FnOnce()) {
    for failure in ledger.write_during(connect(&server, streams), || {}) {
        let is_clear = failure.starts_with("Neo.DatabaseError.Transaction.TransactionCommitFailed: Cannot write to")
            && !failure.contains("Os {");
        assert!(is_clear && failure.contains(cause), "{failure}");
    }
    ledger.verify(&server);
    make_room();
    assert!(server.connect().failure("CREATE ()").contains("until a restart"));
    assert_eq!(server.terminate().code(), Some(1));
    let server = start(data);
    ledger.verify(&server);
    streams.iter().for_each(|stream| ledger.commit(&mut server.connect(), *stream).unwrap());
    ledger.verify(&server);
}

fn streams(round: usize) -> Vec<Stream> {
    if round.is_multiple_of(2) { WRITERS.to_vec() } else { vec![Stream::Bulk, Stream::View] }
}

#[test]
fn a_file_that_cannot_grow_fails_commits_and_loses_none() {
    let mut random = seeded();
    for round in 0..short_or_long(2, 12) {
        let data = tempdir().unwrap();
        let server = start(data.path());
        let mut ledger = Ledger::create(&mut server.connect());
        let (process, room) = (server.id() as i32, random.u64(MIB / 8..[MIB, 5 * MIB][round % 2]));
        let limit = |bytes| rlimit::prlimit(process, Resource::FSIZE, Some((bytes, rlimit::INFINITY)), None).unwrap();
        limit(room);
        fill(data.path(), server, &mut ledger, &streams(round), "too large", || limit(rlimit::INFINITY));
    }
}

#[test]
fn a_full_file_system_fails_commits_and_loses_none() {
    let mut random = seeded();
    for round in 0..8 {
        let Some(mount) = Mount::tmpfs(96 * MIB) else { return };
        let (data, ballast) = (mount.join("data"), mount.join("ballast"));
        let server = start(&data);
        let mut ledger = Ledger::create(&mut server.connect());
        let room = random.u64(MIB / 2..[MIB, 12 * MIB][round % 2]);
        fs::write(&ballast, vec![1; (96 * MIB - room) as usize]).unwrap();
        fill(&data, server, &mut ledger, &streams(round), "No space", || fs::remove_file(&ballast).unwrap());
    }
}

#[test]
fn a_damaged_store_is_refused_or_whole() {
    let (scratch, mut random) = (tempdir().unwrap(), seeded());
    let sound = scratch.path().join("sound");
    let mut server = start(&sound);
    let mut ledger = Ledger::create(&mut server.connect());
    // The first commit brings a checkpoint about, and the others stay in the log.
    ledger.commit(&mut server.connect(), Stream::Bulk).unwrap();
    eventually(|| (!sound.join("00000001.log").exists()).then_some(()));
    for _ in 0..2 {
        server.kill();
        server = start(&sound);
        let mut client = server.connect();
        WRITERS.repeat(6).into_iter().for_each(|stream| ledger.commit(&mut client, stream).unwrap());
    }
    assert!(server.terminate().success());

    let (rounds, mut refused) = (short_or_long(8, 60), 0);
    for round in 0..rounds {
        let file = ["00000002.log", "00000001.sled", "checkpoint"][round % 3];
        let mut bytes = fs::read(sound.join(file)).unwrap();
        let place = random.usize(..bytes.len());
        match round % 4 {
            0 => bytes.truncate(if round == 0 { 0 } else { place }),
            1 => bytes[place] ^= 1 << random.u8(..8),
            2 => bytes[place..].iter_mut().take(4096).for_each(|byte| *byte = 0),
            _ => bytes[place..].iter_mut().take(100_000).for_each(|byte| *byte = random.u8(..)),
        }
        let [served, checked] = ["served", "checked"].map(|name| {
            let damaged = scratch.path().join(format!("{name}-{round}"));
            copy(&sound, &damaged);
            fs::write(damaged.join(file), &bytes).unwrap();
            damaged
        });
        let check = BINARY.command("check").arg("--data").arg(checked).output().unwrap();
        if check.status.success() {
            // The damage hit bytes that were no longer in use.
            ledger.verify(&start(&served));
            continue;
        }
        refused += 1;
        // A refusal must not mend the store into a smaller one for the next start.
        for _ in 0..2 {
            let mut child =
                BINARY.serve(&served, FREE_PORT).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
            if !greeting(&mut child).is_empty() {
                child.kill().unwrap();
            }
            for output in [&child.wait_with_output().unwrap(), &check] {
                let message = String::from_utf8_lossy(&output.stderr);
                assert!(output.status.code() == Some(1) && message.contains("damaged"), "round {round}: {output:?}");
            }
        }
    }
    assert!(refused > 0);
    println!("{refused} of {rounds} damaged stores were refused, and the others were whole");
}
