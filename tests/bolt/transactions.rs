//! SHOW TRANSACTIONS, TERMINATE TRANSACTIONS, which writers overlap, and the timeouts around them.

use std::collections::HashMap;

use bolt_proto::message::{Begin, Pull};
use bolt_proto::{Message, Value};
use retegraph_test_support::client::{Client, eventually, pull_all, run};
use retegraph_test_support::server::{OWNER, READER, Server, with_accounts};

use crate::BINARY;

const TERMINATED: &str = "Neo.ClientError.Transaction.Terminated";
const MANY: &str = "UNWIND range(1, 99999) AS a UNWIND range(1, 99999) AS b UNWIND range(1, 99999) AS c";

/// Only the test can end a writer that idles.
fn patient_server() -> Server {
    let server = BINARY.server_with(|command| with_accounts(command).args(["--idle-writer-timeout", "9999"]));
    server.log_in(OWNER).query("CREATE VIEW total AS MATCH (n) RETURN count(n) AS nodes");
    server
}

fn texts(client: &mut Client, query: &str) -> Vec<String> {
    client.query(query).concat().into_iter().map(|value| value.try_into().unwrap_or_default()).collect()
}

/// Waits for another transaction that meets the condition.
fn id_where(client: &mut Client, condition: &str) -> String {
    let query = format!(
        "SHOW TRANSACTIONS YIELD * WHERE NOT currentQuery STARTS WITH 'SHOW' AND {condition} RETURN transactionId"
    );
    eventually(|| texts(client, &query).pop())
}

#[track_caller]
fn terminate(client: &mut Client, id: &str) {
    assert_eq!(texts(client, &format!("TERMINATE TRANSACTION '{id}' YIELD message")), ["Transaction terminated."]);
}

/// A further write shows that the lock is free, and that the views were rolled back too.
#[track_caller]
fn assert_no_trace(client: &mut Client) {
    assert_eq!(client.number("CREATE (n) WITH n FROM total DELETE n RETURN nodes"), 1);
}

fn pull_one() -> Message {
    Message::Pull(Pull::new(HashMap::from([("n".into(), 1.into())])))
}

#[test]
fn a_running_statement_is_terminated() {
    let server = patient_server();
    let (mut victim, mut operator) = (server.log_in(OWNER), server.log_in(OWNER));
    for start in ["", "CREATE () WITH 1 AS one"] {
        let query = format!("{start} {MANY} RETURN max(a + b + c)");
        victim.send([run(&query), pull_all()]).unwrap();
        let id = id_where(&mut operator, &format!("currentQuery = '{query}' AND status = 'Running'"));
        terminate(&mut operator, &id);
        let (opened, rows) = (victim.reply(), victim.reply());
        assert!(opened.and(rows).unwrap_err().starts_with(TERMINATED));
        victim.call(Message::Reset);
        assert_no_trace(&mut victim);
        assert_eq!(
            texts(&mut operator, &format!("TERMINATE TRANSACTIONS '{id}'")),
            [&id, "", "Transaction not found."]
        );
    }
}

#[test]
fn a_streaming_result_is_terminated_unless_its_writes_are_committed() {
    let server = patient_server();
    let (mut victim, mut operator) = (server.log_in(OWNER), server.log_in(OWNER));
    victim.call(run(&format!("{MANY} RETURN a")));
    victim.call(pull_one());
    let id = id_where(&mut operator, "currentQuery STARTS WITH 'UNWIND'");
    terminate(&mut operator, &id);
    victim.send([pull_one()]).unwrap();
    assert!(victim.reply().unwrap_err().starts_with(TERMINATED));
    victim.call(Message::Reset);

    victim.call(run("UNWIND [1, 2] AS x CREATE () RETURN x"));
    let id = id_where(&mut operator, "status = 'Closing'");
    let answer = texts(&mut operator, &format!("TERMINATE TRANSACTION '{id}'"));
    assert_eq!(answer, [&id, "ada", "Unable to terminate closing transaction."]);
    victim.send([pull_all()]).unwrap();
    assert_eq!(victim.reply().unwrap().len(), 2);
}

#[test]
fn terminating_an_idle_writer_frees_what_it_holds() {
    let server = patient_server();
    let [mut idle, mut waiting, mut operator] = [OWNER; 3].map(|account| server.log_in(account));
    for next in [Message::Commit, run("RETURN 1"), run("CREATE ()")] {
        idle.begin();
        idle.query("MERGE (:Key)");
        let id = id_where(&mut operator, "currentQuery = '' AND status = 'Running' AND currentQueryId = ''");
        waiting.send([run("MERGE (:Key)"), pull_all()]).unwrap();
        id_where(&mut operator, &format!("status = 'Blocked by: [{id}]' AND [waits, conflicts, retries] = [1, 1, 0]"));
        terminate(&mut operator, &id);
        waiting.reply().and_then(|_| waiting.reply()).unwrap();
        assert_eq!(waiting.number("MATCH (k:Key) DELETE k RETURN count(*)"), 1);
        assert_no_trace(&mut operator);
        let status = texts(&mut operator, &format!("SHOW TRANSACTION '{id}' YIELD status"));
        assert_eq!(status, [format!("Terminated with reason: {TERMINATED}")]);
        idle.send([next]).unwrap();
        assert!(idle.reply().unwrap_err().starts_with(TERMINATED));
        idle.call(Message::Reset);
    }
}

#[test]
fn the_reader_sees_and_terminates_only_their_own() {
    let server = patient_server();
    let [mut owner, mut idle_reader, mut reader] = [OWNER, READER, READER].map(|account| server.log_in(account));
    owner.begin();
    idle_reader.begin();
    assert_eq!(texts(&mut reader, "SHOW TRANSACTIONS YIELD username"), ["bob", "bob"]);
    let ids = texts(&mut owner, "SHOW TRANSACTIONS YIELD transactionId");
    let [owners, readers] = &ids[..] else { panic!("{ids:?}") };
    assert!(reader.query(&format!("SHOW TRANSACTIONS '{owners}'")).is_empty());
    let refusal = reader.failure(&format!("TERMINATE TRANSACTIONS '{readers}', '{owners}'"));
    assert!(refusal.starts_with("Neo.ClientError.Security.Forbidden"), "{refusal}");
    reader.query(&format!("EXPLAIN TERMINATE TRANSACTIONS '{readers}'"));
    assert_eq!(idle_reader.number("RETURN 1"), 1);
    terminate(&mut reader, readers);
    assert!(idle_reader.failure("RETURN 1").starts_with(TERMINATED));
    owner.call(Message::Commit);
}

#[test]
fn bad_ids() {
    let server = BINARY.server();
    let mut client = server.connect();
    for (ids, cause) in [
        ("", "SyntaxError"),
        ("'7'", "neo4j-transaction-123"),
        ("1 + 1", "must be a string"),
        ("$id", "ParameterMissing"),
    ] {
        let failure = client.failure(&format!("TERMINATE TRANSACTIONS {ids}"));
        assert!(failure.contains(cause), "{failure}");
    }
}

#[test]
fn a_transaction_that_idles_past_its_timeout_loses_what_it_holds() {
    let server = patient_server();
    let (mut idle, mut other) = (server.log_in(OWNER), server.log_in(OWNER));
    idle.call(Message::Begin(Begin::new(HashMap::from([("tx_timeout".into(), Value::from(1500))]))));
    idle.query("MERGE (:Key)");
    other.query("MERGE (:Key)");
    other.query("MATCH (k:Key) DELETE k");
    assert_no_trace(&mut other);
    idle.send([Message::Commit]).unwrap();
    assert!(idle.reply().unwrap_err().contains("TransactionTimedOut"));
}

#[test]
fn the_lock_timeouts_have_flags() {
    for (flags, waiter_wins) in [(["0.05", "9999"], false), (["9999", "0.05"], true)] {
        let server =
            BINARY.server_with(|command| command.args(["--lock-timeout", flags[0], "--idle-writer-timeout", flags[1]]));
        let (mut idle, mut waiter) = (server.connect(), server.connect());
        idle.begin();
        idle.query("MERGE (:Key)");
        let outcomes = [waiter.try_query("MERGE (:Key)"), idle.try_query("CREATE ()")];
        assert!(outcomes[usize::from(!waiter_wins)].is_ok());
        assert!(outcomes[usize::from(waiter_wins)].as_ref().unwrap_err().contains("LockAcquisitionTimeout"));
    }
}

#[test]
fn a_transaction_overlaps_with_another_if_its_driver_would_retry_it_or_if_all_may() {
    for (writers, telemetry, overlaps) in [
        ("safe", None, false),
        ("safe", Some(0), true),
        ("safe", Some(1), false),
        ("safe", Some(3), true),
        ("all", None, true),
    ] {
        let server = BINARY.server_with(|command| command.args(["--writers", writers, "--lock-timeout", "0.05"]));
        let (mut first, mut second) =
            (server.connect(), Client::try_connect_as(&server.address, OWNER, (5, 4)).unwrap());
        first.begin();
        first.query("CREATE ()");
        second.try_begin_as(telemetry).unwrap();
        assert_eq!(second.try_query("CREATE ()").is_ok(), overlaps, "{writers}, {telemetry:?}");
        // What the driver said holds for one transaction only.
        second.reset();
        second.begin();
        assert_eq!(second.try_query("CREATE ()").is_ok(), writers == "all");
    }
}
