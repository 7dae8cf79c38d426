//! `serve --workers` and `worker` as an operator runs them.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use retegraph::{Code, Database, Value};
use retegraph_test_support::worker::{SECRET, Worker};

use crate::BINARY;
use crate::support::{CLUSTER, patient_options, rows, try_rows};

fn retegraph(arguments: &[&str]) -> Command {
    let mut command = Command::new(BINARY.0);
    command.args(arguments).env_remove("RETEGRAPH_AUTH").env("RETEGRAPH_CLUSTER_SECRET", SECRET);
    command
}

#[test]
fn workers_outlive_a_server_that_is_killed() {
    let (workers, folder) = ([(); 2].map(|()| BINARY.worker()), tempfile::tempdir().unwrap());
    let addresses = format!("{},{}", workers[0].address, workers[1].address);
    let create = format!("CREATE VIEW nodes IF NOT EXISTS {CLUSTER} AS MATCH (n) RETURN count(*) AS nodes");
    for round in 1..=3 {
        let mut serve =
            retegraph(&["serve", "--listen", "127.0.0.1:0", "--worker-timeout", "120", "--workers", &addresses]);
        let mut server = serve.arg("--data").arg(folder.path()).stdout(Stdio::piped()).spawn().unwrap();
        let mut greeting = String::new();
        BufReader::new(server.stdout.as_mut().unwrap()).read_line(&mut greeting).unwrap();
        let uri = greeting.trim_end().rsplit(' ').next().unwrap();
        let outputs = [&create, "CREATE ()", "FROM nodes RETURN nodes"]
            .map(|query| retegraph(&["shell", "--uri", uri, "--format", "csv", query]).output());
        server.kill().and_then(|()| server.wait()).unwrap();
        let last = String::from_utf8_lossy(&outputs[2].as_ref().unwrap().stdout);
        assert_eq!(last.lines().collect::<Vec<_>>(), ["nodes", &round.to_string()], "{outputs:?}");
    }
}

#[test]
fn the_log_tells_of_an_outage_and_its_end() {
    let (mut workers, folder) = (vec![BINARY.worker()], tempfile::tempdir().unwrap());
    let address = workers[0].address.clone();
    let mut serve = retegraph(&["serve", "--listen", "127.0.0.1:0", "--worker-timeout", "120", "--workers", &address]);
    let process = serve.arg("--data").arg(folder.path()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut server = Worker::of(process);
    let create = format!("CREATE VIEW nodes {CLUSTER} AS MATCH (n) RETURN n");
    assert!(retegraph(&["shell", "--uri", &server.address, &create]).output().unwrap().status.success());
    let mut log = BufReader::new(server.process.stderr.take().unwrap()).lines().map(Result::unwrap);
    workers.clear();
    assert!(log.any(|line| line.contains(r#""event":"view_lost","view":"nodes""#) && line.contains(&address)));
    workers.push(BINARY.worker_with(&["--listen", &address], Stdio::null()));
    assert!(log.any(|line| line.contains(r#""event":"view_rebuilt","view":"nodes""#)));
}

#[test]
fn strangers_are_refused_and_the_worker_goes_on() {
    let mut workers = [BINARY.worker_with(&["--listen", "127.0.0.1:0"], Stdio::piped())];
    let send = |bytes: &[u8]| {
        let (mut socket, mut answer) = (TcpStream::connect(&workers[0].address).unwrap(), Vec::new());
        let _ = socket.write_all(bytes).and_then(|()| socket.shutdown(std::net::Shutdown::Write));
        let _ = socket.read_to_end(&mut answer);
        answer
    };
    assert!(send(b"GET / HTTP/1.1\r\n\r\n").starts_with(b"Refused"));
    let mut random = fastrand::Rng::with_seed(1);
    for length in [0, 1, 5, 100, 100_000] {
        for start in [&[][..], &[0x16], &[0x16, 3, 1, 0, 50, 1], &[0x16, 3, 3, 0xFF, 0xFF]] {
            send(&start.iter().copied().chain((0..length).map(|_| random.u8(..))).collect::<Vec<u8>>());
        }
    }
    let create = format!("CREATE VIEW one {CLUSTER} AS RETURN 1 AS one");
    let mut options = patient_options(&workers);
    options.workers.iter_mut().for_each(|workers| workers.secret = "another".into());
    let error = try_rows(&Database::in_memory(options), &create).unwrap_err();
    assert!(error.code() == Code::ViewRebuilding && error.message().contains("RETEGRAPH_CLUSTER_SECRET"), "{error}");

    let db = Database::in_memory(patient_options(&workers));
    rows(&db, &create);
    assert_eq!(rows(&db, "CALL view.one()"), [[Value::Int(1)]]);
    workers[0].process.kill().unwrap();
    let log = std::io::read_to_string(workers[0].process.stderr.take().unwrap()).unwrap();
    assert!(log.contains("does not speak") && !log.contains("internal error") && !log.contains(SECRET), "{log}");
}

#[test]
fn neither_starts_without_the_secret_or_with_a_bad_list() {
    let folder = tempfile::tempdir().unwrap();
    let serve = |workers| {
        let mut command = retegraph(&["serve", "--listen", "127.0.0.1:0", "--workers", workers, "--data"]);
        command.arg(folder.path().join("data"));
        command
    };
    for (mut command, cause) in [
        (retegraph(&["worker", "--listen", "127.0.0.1:0"]), "RETEGRAPH_CLUSTER_SECRET"),
        (serve("127.0.0.1:0"), "RETEGRAPH_CLUSTER_SECRET"),
        (serve("127.0.0.1"), "HOST:PORT"),
        (serve("127.0.0.1:0,127.0.0.1:0"), "twice"),
    ] {
        let output = command.env_remove("RETEGRAPH_CLUSTER_SECRET").output().unwrap();
        assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains(cause), "{output:?}");
    }
    assert!(!folder.path().join("data").exists());
}
