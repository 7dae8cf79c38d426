//! Stored users: their logins, their passwords, and the end of their rights on open connections.

use std::collections::HashMap;
use std::process::Stdio;

use bolt_proto::message::RunWithMetadata;
use bolt_proto::{Message, Value};
use retegraph_test_support::client::{Client, eventually, pull_all, run};
use retegraph_test_support::server::{FREE_PORT, OWNER, READER, Server, with_accounts};
use tempfile::tempdir;

use crate::BINARY;

const ANN: &str = "ann/first secret";
const CREATE_ANN: &str = "CREATE USER ann SET PASSWORD 'first secret' CHANGE NOT REQUIRED";
const FORBIDDEN: &str = "Neo.ClientError.Security.Forbidden";
const GONE: &str = "Neo.ClientError.Security.AuthorizationExpired";

/// With the user `ann`, who has the role, and the role `guests`, which has the views `a` and `b`.
fn with_ann(server: &Server, role: &str) -> Client {
    let mut owner = server.log_in(OWNER);
    for statement in [
        "CREATE (:N {n: 1})",
        "CREATE VIEW a AS MATCH (n:N) RETURN n.n AS n",
        "CREATE VIEW b AS MATCH (n:N) RETURN count(n) AS n",
        "CREATE ROLE guests",
        "GRANT READ ON VIEW a, b TO guests",
        CREATE_ANN,
        &format!("GRANT ROLE {role} TO ann"),
    ] {
        owner.query(statement);
    }
    owner
}

fn is_refused(server: &Server, account: &str) -> bool {
    Client::try_connect(&server.address, account).is_err_and(|failure| failure.contains("Security.Unauthorized"))
}

fn subscribe(server: &Server, view: &str) -> Client {
    let mut client = server.log_in(ANN);
    client.send([run(&format!("CALL views.subscribe('{view}') YIELD diff")), pull_all()]).unwrap();
    client.reply().unwrap();
    assert_eq!(client.reply().unwrap().len(), 2);
    client
}

/// The changes that come before the subscription fails, and that failure.
fn end_of(mut subscriber: Client) -> (usize, String) {
    let mut changes = 0;
    eventually(|| {
        subscriber.send([pull_all()]).unwrap();
        let reply = subscriber.reply();
        changes += reply.iter().flatten().filter(|row| row[0] != Value::Integer(0)).count();
        reply.err().map(|failure| (changes, failure))
    })
}

#[test]
fn a_new_user_changes_their_password_first_and_it_is_nowhere_to_be_seen() {
    let data = tempdir().unwrap();
    let mut command = BINARY.serve(data.path(), FREE_PORT);
    with_accounts(&mut command).args(["--log-level", "debug"]).stderr(Stdio::piped());
    let server = Server::start(&mut command);
    let mut owner = server.log_in(OWNER);
    let on_system = HashMap::from([("db".into(), "system".into())]);
    let parameters = HashMap::from([("name".into(), "ann".into()), ("password".into(), "first secret".into())]);
    let create = RunWithMetadata::new("CREATE USER $name SET PASSWORD $password".into(), parameters, on_system);
    owner.try_request(Message::RunWithMetadata(create)).unwrap();
    owner.query("GRANT ROLE reader TO ann");
    assert!(owner.failure("ALTER USER ann SET PASSWORD unquoted_secret").contains("SyntaxError"));
    assert!(owner.failure("CREATE OR REPLACE USER bob SET PASSWORD 'any secret'").contains("environment"));

    let mut ann = server.log_in(ANN);
    assert!(ann.failure("RETURN 1").starts_with("Neo.ClientError.Security.CredentialsExpired"));
    let change = |old| format!("ALTER CURRENT USER SET PASSWORD FROM '{old}' TO 'second secret'");
    assert!(ann.failure(&change("wrong secret")).contains("Invalid principal or credentials"));
    ann.begin();
    ann.call(run(&change("first secret")));
    let shown =
        owner.query("SHOW TRANSACTIONS YIELD username, currentQuery WHERE username = 'ann' RETURN currentQuery");
    assert_eq!(shown, [[Value::from("ALTER CURRENT USER SET PASSWORD ******")]]);
    // Her open transaction keeps no writer waiting.
    owner.query("CREATE ()");
    ann.call(pull_all());
    ann.try_commit().unwrap();
    assert_eq!(ann.number("MATCH (n) RETURN count(n)"), 1);
    assert!(is_refused(&server, ANN));

    let log = server.later_output();
    assert!(log.contains("ALTER USER ann SET PASSWORD") && !log.contains("secret") && !log.contains("argon2"), "{log}");
    let files = std::fs::read_dir(data.path()).unwrap().filter_map(|file| std::fs::read(file.unwrap().path()).ok());
    let stored = String::from_utf8_lossy(&files.flatten().collect::<Vec<u8>>()).into_owned();
    assert!(stored.contains("$argon2id$") && !stored.contains("secret"));
    assert_eq!(Server::start(&mut command).log_in("ann/second secret").number("MATCH (n) RETURN count(n)"), 1);
}

#[test]
fn a_subscription_ends_with_the_right_that_it_needs_and_with_no_other() {
    let server = BINARY.server_with(with_accounts);
    let mut owner = with_ann(&server, "guests");
    let (of_a, mut of_b) = (subscribe(&server, "a"), subscribe(&server, "b"));
    owner.query("REVOKE READ ON VIEW a FROM guests");
    owner.query("CREATE (:N {n: 2})");
    assert!(matches!(end_of(of_a), (0, failure) if failure.starts_with(FORBIDDEN)));
    eventually(|| {
        of_b.send([pull_all()]).unwrap();
        of_b.reply().unwrap().contains(&vec![Value::Integer(1)]).then_some(())
    });
    owner.query("DROP USER ann");
    owner.query("CREATE (:N {n: 3})");
    assert!(matches!(end_of(of_b), (0, failure) if failure.starts_with(GONE)));
}

#[test]
fn an_open_connection_follows_its_user_and_not_a_later_one_of_that_name() {
    let server = BINARY.server_with(with_accounts);
    let mut owner = with_ann(&server, "reader");
    let mut ann = server.log_in(ANN);
    ann.begin();
    ann.call(run("MATCH (n) RETURN n"));
    owner.query("REVOKE ROLE reader FROM ann");
    ann.send([pull_all()]).unwrap();
    assert!(ann.reply().unwrap_err().starts_with(FORBIDDEN));
    ann.reset();
    assert!(ann.failure("FROM a RETURN n").starts_with(FORBIDDEN));
    owner.query("GRANT ROLE guests TO ann");
    assert_eq!(ann.number("FROM a RETURN n"), 1);

    owner.query("ALTER USER ann SET STATUS SUSPENDED");
    assert!(ann.failure("RETURN 1").starts_with(GONE) && is_refused(&server, ANN));
    owner.query("ALTER USER ann SET STATUS ACTIVE");
    assert_eq!(ann.number("RETURN 1"), 1);
    owner.query(&CREATE_ANN.replace("CREATE", "CREATE OR REPLACE"));
    assert!(ann.failure("RETURN 1").starts_with(GONE));
}

#[test]
fn a_writer_cannot_hold_off_the_command_that_shuts_it_out() {
    let server = BINARY.server_with(|command| with_accounts(command).args(["--idle-writer-timeout", "9999"]));
    let mut owner = with_ann(&server, "architect");
    let mut ann = server.log_in(ANN);
    for (write, command) in [
        ("CREATE CONSTRAINT FOR (n:N) REQUIRE n.n IS UNIQUE", "REVOKE ROLE architect FROM ann"),
        ("CREATE (:N {n: 2})", "DROP USER ann"),
    ] {
        ann.begin();
        ann.query(write);
        owner.query(command);
        assert!(ann.try_commit().unwrap_err().starts_with("Neo.ClientError.Security."), "{command}");
        ann.reset();
        _ = owner.try_query("GRANT ROLE editor TO ann").inspect_err(|_| owner.reset());
    }
    assert_eq!(owner.number("FROM b RETURN n"), 1);
}

#[test]
fn a_grant_opens_neither_the_past_of_a_view_nor_a_later_view_of_its_name() {
    let server = BINARY.server_with(with_accounts);
    let mut owner = with_ann(&server, "guests");
    owner.query("CREATE VIEW c AS MATCH (n:N) RETURN n.n AS n");
    let version = "CALL views.changes('c') YIELD version RETURN max(version)";
    let (wide, mut early, mut ann) = (owner.number(version), server.log_in(ANN), server.log_in(ANN));
    early.begin();
    owner.query("CREATE OR REPLACE VIEW c AS MATCH (n:N) WHERE n.n > 1 RETURN n.n AS n");
    owner.query("GRANT READ ON VIEW c TO guests");
    assert!(early.failure("FROM c RETURN n").starts_with(FORBIDDEN));
    assert!(ann.failure(&format!("CALL views.changes('c', {wide})")).contains("CursorTooOld"));
    let granted = ann.number(version);
    owner.query("CREATE (:N {n: 2})");
    assert_eq!(ann.number(&format!("CALL views.changes('c', {granted}) YIELD row RETURN sum(row.n)")), 2);

    owner.query("ALTER VIEW c RENAME TO d");
    owner.query("DROP VIEW a");
    ["a", "c"].iter().for_each(|name| _ = owner.query(&format!("CREATE VIEW {name} AS RETURN 1 AS n")));
    assert_eq!(ann.query("SHOW VIEWS YIELD name, query").concat(), ["b".into(), Value::Null, "d".into(), Value::Null]);
    assert_eq!(ann.number("FROM d RETURN n"), 2);
    assert_eq!(ann.failure("FROM c RETURN n"), ann.failure("FROM missing RETURN n"));

    owner.query("CREATE OR REPLACE VIEW d AS MATCH (n:N) RETURN n");
    for (mut client, is_told) in [(owner, true), (ann, false)] {
        client.send([run("FROM d WHERE n:Unknown RETURN n.unknown"), pull_all()]).unwrap();
        let replies = [(); 2].map(|()| format!("{:?}", client.receive().unwrap()));
        assert!(replies.iter().all(|reply| reply.starts_with("Success")), "{replies:?}");
        assert_eq!(replies.concat().contains("Unknown"), is_told, "{replies:?}");
    }
}

#[test]
fn a_trigger_may_add_names_that_the_editor_who_fires_it_may_not() {
    let server = BINARY.server_with(with_accounts);
    let mut owner = with_ann(&server, "editor");
    owner.query("CREATE TRIGGER note ON VIEW a WHEN ADDED DO CREATE (:Note {of: n})");
    let mut ann = server.log_in(ANN);
    assert!(ann.failure("CREATE (:Note)").contains("the new label, type or property key Note"));
    ann.query("CREATE (:N {n: 2})");
    assert_eq!(ann.number("MATCH (note:Note) RETURN note.of"), 2);
}

#[test]
fn a_backup_has_the_accounts_and_so_takes_an_admin() {
    let (server, folder) = (BINARY.server_with(with_accounts), tempdir().unwrap());
    let (file, data) = (folder.path().join("backup"), folder.path().join("data"));
    with_ann(&server, "guests");
    let back_up = |account| {
        let mut command = BINARY.command("backup");
        command
            .args(["--uri", &format!("bolt://{}", server.address), "--to"])
            .arg(&file)
            .env("RETEGRAPH_AUTH", account);
        command.output().unwrap().status.success()
    };
    assert!(!back_up(READER) && back_up(OWNER));
    assert!(
        BINARY.command("restore").arg("--from").arg(&file).arg("--data").arg(&data).output().unwrap().status.success()
    );
    let restored = Server::start(with_accounts(&mut BINARY.serve(&data, FREE_PORT)));
    let mut ann = restored.log_in(ANN);
    assert_eq!(ann.number("FROM a RETURN n"), 1);
    assert!(ann.failure("MATCH (n) RETURN n").starts_with(FORBIDDEN));
}

#[test]
fn a_pool_logs_in_among_wrong_passwords() {
    let server = BINARY.server_with(with_accounts);
    with_ann(&server, "reader");
    std::thread::scope(|scope| {
        for wrong in ["ann/not the one", "nobody/first secret", "ada/first secret"] {
            scope.spawn(|| assert!(is_refused(&server, wrong)));
        }
        for _ in 0..50 {
            scope.spawn(|| assert_eq!(server.log_in(ANN).number("FROM a RETURN n"), 1));
        }
    });
}
