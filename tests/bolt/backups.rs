//! `retegraph backup`, `restore` and `check`.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use retegraph_protocol::{Client, Uri, Value};
use retegraph_test_support::client::{GIVE_UP, pull_all, run};
use retegraph_test_support::server::{FREE_PORT, OWNER, READER, Server, with_accounts};
use tempfile::tempdir;

use crate::BINARY;
use crate::command_line::assert_refused;
use crate::drivers::output_of;
use crate::tls::Certificates;

fn backup(scheme: &str, server: &Server, file: &Path) -> Command {
    let mut command = BINARY.command("backup");
    command.arg("--uri").arg(format!("{scheme}://{}", server.address)).arg("--to").arg(file);
    command
}

fn restore(file: &Path, data: &Path) -> Command {
    let mut command = BINARY.command("restore");
    command.arg("--from").arg(file).arg("--data").arg(data);
    command
}

fn check(data: &Path) -> Command {
    let mut command = BINARY.command("check");
    command.arg("--data").arg(data);
    command
}

fn names_in(folder: &Path) -> Vec<String> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

#[test]
fn a_backup_under_writes_is_one_commit() {
    let (server, folder, done) = (BINARY.server_with(with_accounts), tempdir().unwrap(), AtomicBool::new(false));
    let (file, data) = (folder.path().join("backup"), folder.path().join("data"));
    let mut owner = server.log_in(OWNER);
    owner.query("CREATE CONSTRAINT one_id FOR (a:Account) REQUIRE a.id IS UNIQUE");
    owner.query("UNWIND range(0, 19999) AS id CREATE (a:Account {id: id, balance: 5})-[:OWES]->(a)");
    owner.query("CREATE VIEW total AS MATCH (a:Account) RETURN sum(a.balance) AS total");
    let transfer = "MATCH (a:Account {id: 0}), (b:Account {id: 19999}) \
                    SET a.balance = a.balance - 1, b.balance = b.balance + 1";
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                owner.query(transfer);
            }
        });
        let status = backup("neo4j", &server, &file).env("RETEGRAPH_AUTH", READER).output();
        done.store(true, Relaxed);
        assert!(status.as_ref().unwrap().status.success(), "{status:?}");
    });
    assert_eq!(names_in(folder.path()), ["backup"]);
    let summary = "nodes: 20000\nrelationships: 20000\nindexes: 1\nconstraints: 1\nviews: 1\n";
    assert!(output_of(&mut restore(&file, &data)).ends_with(summary));
    assert!(output_of(&mut check(&data)).ends_with(&format!("{summary}  total: 1 rows\n")));
    let restored = Server::start(&mut BINARY.serve(&data, FREE_PORT));
    assert_eq!(restored.connect().number("FROM total RETURN total"), 100_000);
    assert!(restored.connect().failure("CREATE (:Account {id: 7})").contains("ConstraintValidationFailed"));
    assert_refused(&mut check(&data), &["in use"]);
}

#[test]
fn an_unfinished_backup_blocks_no_writer_and_can_be_terminated() {
    let server = BINARY.server();
    let (mut slow, mut writer) = (server.connect(), server.connect());
    slow.call(run("BACKUP DATABASE"));
    writer.query("CREATE ()");
    let id = writer.query("SHOW TRANSACTIONS YIELD * WHERE currentQuery = 'BACKUP DATABASE' RETURN transactionId");
    writer.query(&format!("TERMINATE TRANSACTION '{}'", String::try_from(id[0][0].clone()).unwrap()));
    slow.send([pull_all()]).unwrap();
    assert!(slow.reply().unwrap_err().contains("Terminated"));
    writer.begin();
    assert!(writer.failure("BACKUP DATABASE").contains("implicit transaction"));
}

#[test]
fn a_backup_that_fails_keeps_the_one_before() {
    let (server, folder) = (BINARY.server_with(with_accounts), tempdir().unwrap());
    let file = folder.path().join("backup");
    fs::write(&file, "earlier").unwrap();
    assert_refused(&mut backup("bolt", &server, &file), &["cannot connect", "Unauthorized"]);
    let as_owner = |mut command: Command, causes| assert_refused(command.env("RETEGRAPH_AUTH", OWNER), causes);
    as_owner(backup("http", &server, &file), &["--uri", "scheme"]);
    as_owner(backup("bolt+ssc", &server, &file), &["TLS handshake failed"]);
    as_owner(backup("bolt", &server, folder.path()), &["not a regular file"]);
    as_owner(backup("bolt", &server, &folder.path().join("missing/backup")), &["cannot back up", "No such file"]);
    assert_eq!((names_in(folder.path()), fs::read(&file).unwrap()), (vec!["backup".into()], b"earlier".into()));
}

#[test]
fn backups_over_tls() {
    let (certificates, folder) = (Certificates::new(), tempdir().unwrap());
    let (server, file) = (BINARY.server_with(|command| certificates.present(command)), folder.path().join("backup"));
    assert_refused(&mut backup("bolt", &server, &file), &["expects TLS"]);
    assert_refused(Certificates::new().trust(&mut backup("bolt+s", &server, &file)), &["invalid peer certificate"]);
    for scheme in ["bolt+s", "neo4j+s"] {
        assert!(output_of(certificates.trust(&mut backup(scheme, &server, &file))).contains("0 nodes"));
    }
    for scheme in ["bolt+ssc", "neo4j+ssc"] {
        assert!(output_of(&mut backup(scheme, &server, &file)).contains("0 nodes"));
    }
}

#[test]
fn restore_and_check_refuse_and_leave_things_as_they_were() {
    let folder = tempdir().unwrap();
    let (file, data) = (folder.path().join("backup"), folder.path().join("new/data"));
    let whole = include_bytes!("../data/format-1/graph.backup");
    let mut damaged = whole.to_vec();
    damaged[whole.len() / 2] ^= 1;
    assert_refused(&mut restore(&file, &data), &[file.to_str().unwrap(), "No such file"]);
    for (bytes, cause) in [
        (&whole[..whole.len() - 1], "truncated"),
        (&damaged, "damaged"),
        (b"retegraph backup format 9\n", "newer format 9"),
        (b"CREATE ()", "not a retegraph backup"),
    ] {
        fs::write(&file, bytes).unwrap();
        assert_refused(&mut restore(&file, &data), &[file.to_str().unwrap(), cause]);
    }
    fs::write(&file, whole).unwrap();
    assert_refused(&mut restore(&file, folder.path()), &["not empty", "backup"]);
    assert_refused(&mut check(&data), &["does not exist"]);
    assert_refused(&mut check(folder.path()), &["not a retegraph data folder"]);
    assert_eq!(names_in(folder.path()), ["backup"]);

    fs::create_dir_all(&data).unwrap();
    assert_refused(&mut check(&data), &["it is empty"]);
    output_of(&mut restore(&file, &data));
    assert_refused(&mut restore(&file, &data), &["not empty"]);
    fs::write(data.join("00000001.sled"), "").unwrap();
    assert_refused(&mut check(&data), &["damaged"]);
}

#[test]
fn our_client_goes_on_after_a_failure() {
    let server = BINARY.server();
    let uri: Uri = format!("bolt://{}", server.address).parse().unwrap();
    let mut client = Client::connect(&uri, None, Some(GIVE_UP)).unwrap();
    assert!(client.run("RETURN").unwrap_err().to_string().contains("SyntaxError"));
    assert_eq!(client.run("UNWIND [1, 0] AS n RETURN 1 / n AS x").unwrap(), ["x"]);
    assert_eq!(client.next_row().unwrap(), Some(vec![Value::Integer(1)]));
    assert!(client.next_row().unwrap_err().to_string().contains("ArithmeticError"));
    client.run("UNWIND range(1, 9) AS unread RETURN unread").unwrap();
    client.run("RETURN 'last'").unwrap();
    assert_eq!(client.next_row().unwrap(), Some(vec![Value::String("last".into())]));
    assert_eq!(client.next_row().unwrap(), None);
}
