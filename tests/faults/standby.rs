//! A standby under kills, cuts and promotions.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use bolt_proto::message::RunWithMetadata;
use bolt_proto::{Message, Value};
use retegraph_test_support::client::{Client, pull_all, run};
use retegraph_test_support::server::{FREE_PORT, OWNER, READER, Server, with_accounts};
use retegraph_test_support::waiting::eventually;
use tempfile::tempdir;

use crate::BINARY;
use crate::relay::Relay;
use crate::support::{assert_view_is_its_query, integer, seeded, short_or_long, start};

/// The feeds of the first two show the whole graph at each version.
pub const VIEWS: [(&str, &str); 3] = [
    ("nodes", "MATCH (n) RETURN elementId(n) AS id, labels(n) AS labels, n.n AS n, n.v AS v"),
    ("links", "MATCH (a)-[r]->(b) RETURN elementId(r) AS id, id(a) AS a, id(b) AS b"),
    ("totals", "MATCH (a:Item)-->(b) RETURN a.n % 5 AS kind, sum(b.v) AS total"),
];

pub fn create_views(client: &mut Client) {
    for (name, query) in VIEWS {
        client.query(&format!("CREATE VIEW {name} AS {query}"));
    }
    client.query("CREATE VIEW round AS MATCH (i:Item) WHERE i.n % 10 = 0 RETURN i.n AS n");
    client.query("CREATE TRIGGER note ON VIEW round WHEN ADDED DO CREATE (:Note {n: n})");
    client.query("CREATE INDEX FOR (i:Item) ON (i.n)");
}

pub fn write(n: i64) -> String {
    format!(
        "CREATE (:Done {{n: {n}}}), (a:Item {{n: {n}, v: 0}}) WITH a MATCH (b:Item {{n: {n} - 3}}) CREATE (a)-[:TO]->(b) \
         SET b.v = {n} WITH a MATCH (old:Item {{n: {n} - 20}}) DETACH DELETE old"
    )
}

fn standby(data: &Path, uri: &str) -> Command {
    let mut command = BINARY.serve(data, FREE_PORT);
    command.args(["--follow", uri, "--log-level", "off"]).stderr(Stdio::null());
    command
}

pub fn uri(server: &Server) -> String {
    format!("bolt://{}", server.address)
}

/// That of the newest commit, or of the one that `query` makes.
fn bookmark_after(client: &mut Client, query: &str) -> String {
    client.send([run(query), pull_all()]).unwrap();
    client.reply().unwrap();
    loop {
        if let Message::Success(end) = client.receive().unwrap() {
            return end.metadata()["bookmark"].clone().try_into().unwrap();
        }
    }
}

pub fn version(client: &mut Client) -> i64 {
    bookmark_after(client, "RETURN 1").rsplit(':').next().unwrap().parse().unwrap()
}

fn after(bookmark: &str, query: &str) -> Message {
    let extra = HashMap::from([("bookmarks".into(), Value::List(vec![bookmark.into()]))]);
    Message::RunWithMetadata(RunWithMetadata::new(query.into(), HashMap::new(), extra))
}

fn catch_up(standby: &Server, primary: &Server) {
    let bookmark = bookmark_after(&mut primary.connect(), "RETURN 1");
    standby.connect().try_request(after(&bookmark, "RETURN 1")).unwrap();
}

fn as_set(rows: Vec<Vec<Value>>) -> BTreeSet<String> {
    rows.iter().map(|row| format!("{row:?}")).collect()
}

pub fn contents(client: &mut Client) -> Vec<BTreeSet<String>> {
    VIEWS.iter().for_each(|(name, query)| assert_view_is_its_query(client, name, query));
    let reads = VIEWS.map(|(name, _)| format!("CALL view.{name}()")).into_iter();
    let schema = ["SHOW INDEXES YIELD name", "SHOW TRIGGERS YIELD name"].map(String::from);
    reads.chain(schema).map(|query| as_set(client.query(&query))).collect()
}

fn changes(client: &mut Client, since: i64) -> Vec<BTreeSet<String>> {
    let columns = "version, diff, row.id, row.labels, row.n, row.v, row.a, row.b, row.kind, row.total";
    let query = |name| format!("CALL views.changes('{name}', {since}) YIELD version, diff, row RETURN {columns}");
    VIEWS.iter().map(|(name, _)| as_set(client.query(&query(name)))).collect()
}

/// Has two clients write four times or more, and on until `meanwhile` returns. Returns the numbers that were acknowledged.
fn while_writing(mut clients: [Client; 2], next: &AtomicI64, meanwhile: impl FnOnce()) -> Vec<i64> {
    let (is_over, first) = (AtomicBool::new(false), next.load(Relaxed));
    thread::scope(|scope| {
        let writers = clients.each_mut().map(|client| {
            let numbers = std::iter::from_fn(|| (!is_over.load(Relaxed)).then(|| next.fetch_add(1, Relaxed)));
            scope.spawn(move || numbers.take_while(|n| client.try_query(&write(*n)).is_ok()).collect::<Vec<_>>())
        });
        // Each client has taken one number more than it has had acknowledged.
        eventually(|| (next.load(Relaxed) >= first + 6).then_some(()));
        meanwhile();
        is_over.store(true, Relaxed);
        writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect()
    })
}

fn promote(server: &Server) -> bool {
    BINARY.command("promote").args(["--uri", &uri(server)]).output().unwrap().status.success()
}

fn refusal(command: &mut Command) -> String {
    let output = command.stderr(Stdio::piped()).output().unwrap();
    assert!(!output.status.success());
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn a_standby_equals_its_primary_at_each_version_under_kills_and_cuts() {
    let ([first, second], mut random) = ([(); 2].map(|()| tempdir().unwrap()), seeded());
    let durability = |random: &mut fastrand::Rng| ["--durability", if random.bool() { "full" } else { "relaxed" }];
    let mut primary = Some(start(first.path()));
    create_views(&mut primary.as_ref().unwrap().connect());
    let relay = Relay::to(primary.as_ref().unwrap());
    let mut follower = Some(Server::start(&mut standby(second.path(), &relay.uri)));
    let (start, next) = (version(&mut primary.as_ref().unwrap().connect()), AtomicI64::new(0));
    for round in 0..short_or_long(9, 200) {
        let writers = [(); 2].map(|()| primary.as_ref().unwrap().connect());
        if random.bool() {
            // A followed view has the standby take each commit by itself.
            follower.as_ref().unwrap().connect().query("CALL views.changes('totals')");
        }
        while_writing(writers, &next, || {
            thread::sleep(Duration::from_millis(random.u64(20..120)));
            match round % 3 {
                0 => drop(primary.take()),
                1 => drop(follower.take()),
                _ => relay.switch_to(None),
            }
        });
        let restart = || Server::start(BINARY.serve(first.path(), FREE_PORT).args(durability(&mut random)));
        relay.switch_to(Some(primary.get_or_insert_with(restart)));
        follower.get_or_insert_with(|| Server::start(standby(second.path(), &relay.uri).args(durability(&mut random))));
    }
    let servers = [primary.unwrap(), follower.unwrap()];
    catch_up(&servers[1], &servers[0]);
    let [expected, found] = servers.each_ref().map(|server| {
        let client = &mut server.connect();
        (version(client), contents(client), changes(client, start))
    });
    assert!(expected.2[0].len() > 50);
    assert!(found == expected);
}

#[test]
fn promotions_lose_no_acknowledged_commit() {
    let (mut folders, mut random) = ([(); 2].map(|()| tempdir().unwrap()), seeded());
    let mut primary = Server::start(BINARY.serve(folders[0].path(), FREE_PORT).arg("--require-standby"));
    let (mut acknowledged, next) = (BTreeSet::new(), AtomicI64::new(0));
    for round in 0..short_or_long(6, 100) {
        let durability = if random.bool() { "full" } else { "relaxed" };
        let follower = Server::start(standby(folders[1].path(), &uri(&primary)).args([
            "--require-standby",
            "--durability",
            durability,
        ]));
        match round {
            0 => create_views(&mut primary.connect()),
            _ => _ = primary.connect().query("CREATE (:Joined)"),
        }
        acknowledged.extend(while_writing([(); 2].map(|()| primary.connect()), &next, || {
            thread::sleep(Duration::from_millis(random.u64(10..80)));
            primary.kill();
        }));
        assert!(promote(&follower) && !promote(&follower));
        let client = &mut follower.connect();
        let kept: BTreeSet<i64> = client.query("MATCH (d:Done) RETURN d.n").concat().iter().map(integer).collect();
        assert!(kept.is_superset(&acknowledged), "round {round} lost {:?}", acknowledged.difference(&kept));
        assert_eq!(
            client.number("MATCH (n:Note) RETURN count(*)"),
            kept.iter().filter(|n| *n % 10 == 0).count() as i64
        );
        contents(client);
        folders.swap(0, 1);
        primary = follower;
    }
    assert!(acknowledged.len() > 10);
}

#[test]
fn the_old_primary_joins_as_a_standby_and_keeps_what_it_loses() {
    let [old, new] = [(); 2].map(|()| tempdir().unwrap());
    let primary = start(old.path());
    create_views(&mut primary.connect());
    let follower = Server::start(&mut standby(new.path(), &uri(&primary)));
    let (shared, cursor) = (bookmark_after(&mut primary.connect(), &write(1)), version(&mut primary.connect()));
    catch_up(&follower, &primary);
    assert!(promote(&follower));
    let lost = bookmark_after(&mut primary.connect(), "CREATE (:Lost {other: 1})");
    follower.connect().query("CREATE (:New {v: 1})");
    assert!(follower.connect().try_request(after(&shared, "RETURN 1")).is_ok());
    assert!(follower.connect().try_request(after(&lost, "RETURN 1")).unwrap_err().contains("another history"));
    assert_eq!(follower.connect().query(&format!("CALL views.changes('nodes', {cursor})")).len(), 2);

    assert!(follower.terminate().success());
    assert!(refusal(&mut standby(new.path(), &uri(&primary))).contains("it has left the primary's history"));
    primary.kill();
    let primary = start(new.path());
    let follower = Server::start(&mut standby(old.path(), &uri(&primary)));
    primary.connect().query(&write(2));
    catch_up(&follower, &primary);
    assert_eq!(contents(&mut follower.connect()), contents(&mut primary.connect()));
    let kept = old.path().join(format!("diverged-{}.backup", cursor + 1));
    assert_eq!(retegraph_storage::Backup::verify(&kept).unwrap().nodes, 3);
}

#[test]
fn a_standby_starts_from_a_backup_and_refuses_another_history() {
    let (scratch, primary, other) = (tempdir().unwrap(), BINARY.server(), BINARY.server());
    let (file, data) = (scratch.path().join("backup"), scratch.path().join("data"));
    for server in [&primary, &other] {
        create_views(&mut server.connect());
    }
    assert!(
        BINARY.command("backup").args(["--uri", &uri(&primary), "--to"]).arg(&file).output().unwrap().status.success()
    );
    assert!(
        BINARY.command("restore").arg("--from").arg(&file).arg("--data").arg(&data).output().unwrap().status.success()
    );
    let cursor = version(&mut primary.connect());
    primary.connect().query(&write(10));
    let history = bookmark_after(&mut other.connect(), "RETURN 1").split(':').nth(1).unwrap().to_owned();
    let message = refusal(&mut standby(&data, &uri(&other)));
    assert!(message.contains("another history") && message.contains(&history), "{message}");
    let follower = Server::start(&mut standby(&data, &uri(&primary)));
    catch_up(&follower, &primary);
    assert_eq!(changes(&mut follower.connect(), cursor), changes(&mut primary.connect(), cursor));
}

#[test]
fn a_standby_that_the_log_has_left_behind_starts_afresh() {
    let [first, second] = [(); 2].map(|()| tempdir().unwrap());
    let primary = Server::start(BINARY.serve(first.path(), FREE_PORT).args(["--keep-commits", "0"]));
    create_views(&mut primary.connect());
    let relay = Relay::to(&primary);
    let follower = Server::start(&mut standby(second.path(), &relay.uri));
    let large =
        "WITH reduce(s = 'x', i IN range(1, 20) | s + s) AS s UNWIND range(1, 5) AS n CREATE (:Large {text: s})";
    primary.connect().query(large);
    catch_up(&follower, &primary);
    relay.switch_to(None);
    let newest_log = || {
        std::fs::read_dir(first.path())
            .unwrap()
            .map(|it| it.unwrap().path())
            .filter(|it| it.extension().is_some_and(|it| it == "log"))
            .max()
    };
    primary.connect().query(&write(1));
    let needed = newest_log().unwrap();
    primary.connect().query(large);
    eventually(|| (!needed.exists()).then_some(()));
    let mut early = follower.connect();
    relay.switch_to(Some(&primary));
    eventually(|| early.try_query("RETURN 1").err());
    // The old port is closed before its connections are.
    eventually(|| {
        std::fs::read_dir(second.path()).unwrap().all(|it| it.unwrap().file_name() != "scratch-copy").then_some(())
    });
    eventually(|| std::net::TcpStream::connect(&follower.address).ok());
    primary.connect().query(&write(2));
    catch_up(&follower, &primary);
    assert_eq!(contents(&mut follower.connect()), contents(&mut primary.connect()));
}

#[test]
fn a_standby_waits_for_bookmarks_and_cursors_and_sends_writers_on() {
    let (data, primary) = (tempdir().unwrap(), BINARY.server());
    create_views(&mut primary.connect());
    let relay = Relay::to(&primary);
    let follower = Server::start(&mut standby(data.path(), &relay.uri));
    for statement in ["CREATE ()", "CREATE INDEX FOR (n:L) ON n.p", "DROP VIEW totals"] {
        assert!(follower.connect().failure(statement).starts_with("Neo.ClientError.Cluster.NotALeader"));
    }
    let table = "CALL dbms.routing.getRoutingTable({}) YIELD servers UNWIND servers AS server \
                 WITH server WHERE server.role <> 'ROUTE' RETURN server.addresses[0]";
    let routes = |server: &Server| server.connect().query(table).concat();
    assert_eq!(routes(&follower), [follower.address.as_str().into(), relay.uri["bolt://".len()..].into()]);
    eventually(|| {
        (routes(&primary) == [follower.address.as_str().into(), primary.address.as_str().into()]).then_some(())
    });

    relay.switch_to(None);
    eventually(|| (routes(&primary)[0] == primary.address.as_str().into()).then_some(()));
    let (bookmark, cursor) = (bookmark_after(&mut primary.connect(), &write(1)), version(&mut primary.connect()));
    let [mut reader, mut consumer] = [(); 2].map(|()| follower.connect());
    reader.send([after(&bookmark, "MATCH (d:Done) RETURN count(d)"), pull_all()]).unwrap();
    consumer
        .send([run(&format!("CALL views.changes('nodes', {cursor}, 60000) YIELD diff RETURN diff")), pull_all()])
        .unwrap();
    primary.connect().query("CREATE (:Later)");
    relay.switch_to(Some(&primary));
    assert_eq!(reader.reply().and(reader.reply()).unwrap(), [[1.into()]]);
    assert_eq!(consumer.reply().and(consumer.reply()).unwrap(), [[1.into()], [0.into()]]);
}

#[test]
fn a_commit_that_no_standby_confirms_is_neither_acknowledged_nor_seen() {
    let data = tempdir().unwrap();
    let primary = BINARY.server_with(|serve| with_accounts(serve).args(["--require-standby", "--lock-timeout", "0.2"]));
    let mut client = primary.log_in(OWNER);
    assert!(client.failure("CREATE ()").contains("No standby has confirmed"));
    assert_eq!(client.number("MATCH (n) RETURN count(n)"), 0);
    assert!(
        refusal(standby(data.path(), &uri(&primary)).env("RETEGRAPH_AUTH", READER)).contains("RETEGRAPH_FOLLOW_AUTH")
    );
    let _follower = Server::start(with_accounts(&mut standby(data.path(), &uri(&primary))));
    eventually(|| (client.number("MATCH (n) RETURN count(n)") == 1).then_some(()));
}

#[test]
fn users_and_their_rights_reach_a_standby() {
    let (data, primary) = (tempdir().unwrap(), BINARY.server_with(with_accounts));
    let mut owner = primary.log_in(OWNER);
    let mut add_user = |user: &str, role: &str| {
        owner.query(&format!("CREATE USER {user} SET PASSWORD 'long enough' CHANGE NOT REQUIRED"));
        owner.query(&format!("GRANT ROLE {role} TO {user}"));
    };
    add_user("copier", "admin");
    let mut command = standby(data.path(), &uri(&primary));
    let follower = Server::start(with_accounts(&mut command).env("RETEGRAPH_FOLLOW_AUTH", "copier/long enough"));
    add_user("guest", "reader");
    let mut guest = eventually(|| Client::try_connect(&follower.address, "guest/long enough").ok());
    let mut read = || guest.try_query("MATCH (n) RETURN n").inspect_err(|_| guest.reset());
    eventually(|| read().ok());
    owner.query("REVOKE ROLE reader FROM guest");
    assert!(eventually(|| read().err()).contains("Forbidden"));
}

#[test]
fn a_primary_that_is_stopped_hands_over_its_last_commits() {
    let (data, primary) = (tempdir().unwrap(), BINARY.server_with(|serve| serve.args(["--durability", "relaxed"])));
    let follower = Server::start(&mut standby(data.path(), &uri(&primary)));
    primary.connect().query("CREATE VIEW lapsed AS MATCH (g:Grant) WHERE g.until < timestamp() RETURN g");
    primary.connect().query("CREATE TRIGGER revoke ON VIEW lapsed WHEN ADDED DO DELETE g");
    catch_up(&follower, &primary);
    let acknowledged = while_writing([(); 2].map(|()| primary.connect()), &AtomicI64::new(0), || {
        primary.connect().query("CREATE (:Grant {until: timestamp() + 300})");
        assert!(primary.terminate().success());
    });
    assert!(promote(&follower));
    assert!(follower.connect().number("MATCH (d:Done) RETURN count(d)") >= acknowledged.len() as i64);
    eventually(|| (follower.connect().number("MATCH (g:Grant) RETURN count(g)") == 0).then_some(()));
}
