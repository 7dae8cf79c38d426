//! The answers that depend on the server and on who asks.

use bolt_proto::Value;
use retegraph_test_support::client::Client;
use retegraph_test_support::server::{OWNER, READER, with_accounts};

use crate::BINARY;

#[track_caller]
fn texts(client: &mut Client, query: &str) -> Vec<String> {
    client.query(query).concat().into_iter().map(|value| String::try_from(value).unwrap()).collect()
}

#[test]
fn each_account_learns_who_it_is() {
    let server = BINARY.server_with(with_accounts);
    let (mut owner, mut reader) = (server.log_in(OWNER), server.log_in(READER));
    let (me, users) = ("CALL dbms.showCurrentUser() YIELD username, roles", "SHOW USERS YIELD user, roles");
    assert_eq!(texts(&mut reader, &format!("{me} RETURN username, roles[0]")), ["bob", "reader"]);
    assert_eq!(texts(&mut owner, &format!("CREATE () WITH * {me} RETURN username, roles[0]")), ["ada", "admin"]);
    assert_eq!(texts(&mut owner, "SHOW CURRENT USER YIELD user"), ["ada"]);
    assert_eq!(texts(&mut owner, &format!("{users} RETURN user, roles[0]")), ["ada", "admin", "bob", "reader"]);
    assert_eq!(texts(&mut reader, &format!("{users} RETURN user")), ["bob"]);
    assert!(reader.failure("CALL apoc.merge.node(['A'], {id: 1})").contains("Security.Forbidden"));
}

#[test]
fn the_settings_are_those_of_the_server() {
    let (open, closed) = (BINARY.server(), BINARY.server_with(with_accounts));
    for (server, expected) in [(open, "false"), (closed, "true")] {
        let mut client = server.log_in(OWNER);
        let query = "CALL dbms.clientConfig() YIELD name, value WHERE name = 'dbms.security.auth_enabled' RETURN value";
        assert_eq!(texts(&mut client, query), [expected]);
        for query in ["CALL dbms.listConfig('LISTEN') YIELD value", "USE SYSTEM SHOW HOME DATABASE YIELD address"] {
            assert_eq!(client.query(query), [[Value::from(server.address.as_str())]]);
        }
    }
}
