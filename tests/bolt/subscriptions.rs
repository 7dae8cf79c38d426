//! What ends a subscription over Bolt, and what does not.

use bolt_proto::{Message, Value};
use retegraph_test_support::client::{Client, eventually, pull_all, run};
use retegraph_test_support::server::Server;

use crate::BINARY;

const SUBSCRIBERS: &str = "SHOW TRANSACTIONS YIELD currentQuery WHERE currentQuery STARTS WITH 'CALL' RETURN count(*)";

fn subscribe(server: &Server) -> Client {
    let mut client = server.connect();
    client.send([run("CALL views.subscribe('numbers') YIELD diff"), pull_all()]).unwrap();
    client.reply().unwrap();
    assert_eq!(client.reply().unwrap(), [[Value::Integer(0)]]);
    client
}

fn start(flags: &[&str]) -> (Server, Client) {
    let server = BINARY.server_with(|command| command.args(flags));
    let mut writer = server.connect();
    writer.query("CREATE VIEW numbers AS MATCH (n:N) RETURN n.n AS n, n.text AS text");
    (server, writer)
}

#[test]
fn reset_and_disconnect_end_a_subscription_and_the_query_timeout_does_not() {
    let (server, mut writer) = start(&["--query-timeout", "0.4"]);
    // The first PULL ends only after it has waited for longer than the timeout.
    let (mut resetting, leaving) = (subscribe(&server), subscribe(&server));
    writer.query("CREATE (:N {n: 1})");
    resetting.send([pull_all()]).unwrap();
    assert_eq!(resetting.reply().unwrap(), [[Value::Integer(1)], [Value::Integer(0)]]);
    assert_eq!(writer.number(SUBSCRIBERS), 2);

    resetting.send([pull_all(), Message::Reset]).unwrap();
    assert!(resetting.reply().is_err());
    resetting.reply().unwrap();
    assert_eq!(resetting.number("RETURN 1"), 1);
    drop(leaving);
    eventually(|| (writer.number(SUBSCRIBERS) == 0).then_some(()));
}

#[test]
fn a_subscriber_that_does_not_read_holds_no_writer_up() {
    let (server, mut writer) = start(&["--feed-history", "1MiB"]);
    let mut stalled = server.connect();
    stalled.send([run("CALL views.subscribe('numbers')"), pull_all()]).unwrap();
    stalled.reply().unwrap();
    writer.query(&format!("CREATE (:N {{n: 0, text: '{}'}})", "x".repeat(100_000)));
    // 60 MB of changes, which is more than the socket's buffers hold.
    (0..300).for_each(|_| _ = writer.query("MATCH (n:N) SET n.n = n.n + 1"));
    // It has fallen out of the history in memory, and gets the rest from the disk.
    let mut changes = 0;
    eventually(|| {
        changes += stalled.reply().unwrap().iter().filter(|row| row[1] != Value::Integer(0)).count();
        stalled.send([pull_all()]).unwrap();
        (changes == 1 + 2 * 300).then_some(())
    });
}
