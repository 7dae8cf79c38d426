//! What a client is told: status codes, GQLSTATUS, bookmarks and routing.

use std::collections::HashMap;

use bolt_proto::message::RunWithMetadata;
use bolt_proto::{Message, Value};
use retegraph_test_support::client::{Client, pull_all, run};

use crate::BINARY;

type Metadata = HashMap<String, Value>;

fn run_with(query: &str, key: &str, value: impl Into<Value>) -> Message {
    let extra = HashMap::from([(key.into(), value.into())]);
    Message::RunWithMetadata(RunWithMetadata::new(query.into(), HashMap::new(), extra))
}

/// The failure, or else the last success.
fn outcome(client: &mut Client, request: Message) -> Metadata {
    client.send([request, pull_all()]).unwrap();
    let mut replies = Vec::new();
    while replies.len() < 2 {
        match client.receive().unwrap() {
            Message::Success(success) => replies.push(Some(success.metadata().clone())),
            Message::Failure(failure) => replies.push(Some(failure.metadata().clone())),
            Message::Ignored => replies.push(None),
            _ => {}
        }
    }
    client.call(Message::Reset);
    replies.into_iter().flatten().next_back().unwrap()
}

fn text(metadata: &Metadata, key: &str) -> String {
    metadata[key].clone().try_into().unwrap()
}

/// The failure's own status, and those of its causes.
fn gql_statuses(failure: Metadata) -> String {
    let cause = |error: &Metadata| error.get("cause").map(|cause| cause.clone().try_into().unwrap());
    let errors = std::iter::successors(Some(failure), cause);
    errors.map(|error| text(&error, "gql_status")).collect::<Vec<_>>().join(" ")
}

#[test]
fn errors_and_results_have_their_own_gql_status() {
    let server = BINARY.server_with(|command| command.args(["--query-timeout", "2"]));
    let mut client = Client::try_connect_as(&server.address, "any/one", (5, 8)).unwrap();
    client.query("CREATE CONSTRAINT FOR (u:User) REQUIRE u.id IS UNIQUE");
    let endless = "UNWIND range(1, 1000000) AS a UNWIND range(1, 1000000) AS b RETURN sum(a % b)";
    for (request, code, statuses) in [
        (run("CREATE (:User {id: 1}), (:User {id: 1})"), "ConstraintValidationFailed", "22N79 22N80"),
        (run("RETURN $missing"), "ParameterMissing", "42001 42N81"),
        (run("CALL no.such()"), "ProcedureNotFound", "42001 42N08"),
        (run_with("RETURN 1", "db", "other"), "DatabaseNotFound", "22000 22N51"),
        (run("RETURN 1 / 0"), "ArithmeticError", "22012"),
        (run(endless), "TransactionTimedOut", "25N14"),
        (run_with(endless, "tx_timeout", 20), "TransactionTimedOutClientConfiguration", "25N14"),
    ] {
        let failure = outcome(&mut client, request);
        assert_eq!(text(&failure, "neo4j_code").rsplit('.').next(), Some(code));
        assert_eq!(gql_statuses(failure), statuses);
    }
    for (query, status) in [("RETURN 1", "00000"), ("CREATE ()", "00001"), ("UNWIND [] AS n RETURN n", "02000")] {
        let statuses: Vec<Metadata> = outcome(&mut client, run(query))["statuses"].clone().try_into().unwrap();
        assert_eq!(statuses.iter().map(|status| text(status, "gql_status")).collect::<Vec<_>>(), [status]);
    }
}

#[test]
fn a_notification_has_the_form_of_its_bolt_version_and_can_be_turned_off() {
    let server = BINARY.server();
    let create = "CREATE OR REPLACE VIEW paths AS MATCH p = ()-[*]->() RETURN p";
    for (version, list, code, category) in [
        ((4, 4), "notifications", "code", "notifications_disabled_categories"),
        ((5, 4), "notifications", "code", "notifications_disabled_categories"),
        ((5, 8), "statuses", "neo4j_code", "notifications_disabled_classifications"),
    ] {
        let mut client = Client::try_connect_as(&server.address, "any/one", version).unwrap();
        let mut codes = |request| {
            let items = outcome(&mut client, request).remove(list).map(|items| items.try_into().unwrap());
            let items: Vec<Metadata> = items.unwrap_or_default();
            items.iter().filter(|item| item.contains_key(code)).map(|item| text(item, code)).collect::<Vec<_>>()
        };
        let expected = ["Neo.ClientNotification.Statement.ViewCanGrowExponentially"];
        assert_eq!(codes(run(create)), expected);
        assert_eq!(codes(run_with(create, category, vec!["HINT"])), expected);
        assert_eq!(codes(run_with(create, category, vec!["PERFORMANCE"])).len(), 0);
        assert_eq!(codes(run_with(create, "notifications_minimum_severity", "OFF")).len(), 0);
    }
}

#[test]
fn a_bookmark_of_a_commit_that_is_missing_is_refused() {
    let server = BINARY.server();
    let mut client = server.connect();
    let bookmark = text(&outcome(&mut client, run("CREATE ()")), "bookmark");
    assert!(outcome(&mut client, run_with("RETURN 1", "bookmarks", vec![bookmark.clone()])).contains_key("bookmark"));
    // An earlier release named no store.
    assert!(outcome(&mut client, run_with("RETURN 1", "bookmarks", vec!["retegraph:1"])).contains_key("bookmark"));
    let other = BINARY.server();
    other.connect().query("CREATE ()");
    let failure = outcome(&mut other.connect(), run_with("RETURN 1", "bookmarks", vec![bookmark]));
    assert_eq!(text(&failure, "code"), "Neo.ClientError.Transaction.InvalidBookmark");
    assert!(text(&failure, "message").contains("another database"));
    let failure = outcome(&mut client, run_with("RETURN 1", "bookmarks", vec!["retegraph:999999"]));
    assert_eq!(text(&failure, "code"), "Neo.ClientError.Transaction.InvalidBookmark");
    assert!(text(&failure, "message").contains("does not have"));
}

#[test]
fn a_driver_without_the_route_message_gets_its_table_from_a_procedure() {
    let server = BINARY.server();
    let mut client = Client::try_connect_as(&server.address, "any/one", (4, 2)).unwrap();
    let routes = "YIELD servers UNWIND servers AS server RETURN server.role, server.addresses[0]";
    for (context, address) in [("{address: 'db.test:1'}", "db.test:1"), ("{}", &server.address)] {
        let rows = client.query(&format!("CALL dbms.routing.getRoutingTable({context}, 'neo4j') {routes}"));
        assert_eq!(rows, ["ROUTE", "READ", "WRITE"].map(|role| vec![role.into(), address.into()]));
    }
}
