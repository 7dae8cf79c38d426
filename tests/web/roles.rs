//! Every kind of statement, every procedure and every HTTP route, with every role. The statements are in `roles.txt`.

use std::collections::{BTreeSet, HashMap};
use std::fs;

use bolt_proto::message::RunWithMetadata;
use bolt_proto::{Message, Value};
use retegraph_query::ast::StatementKind;
use retegraph_test_support::client::Client;
use retegraph_test_support::server::{OWNER, READER, with_accounts};
use tempfile::tempdir;

use crate::http::{basic, get, get_with};
use crate::site::Site;

/// Each may do all that those before it may. Each has a user of its name.
const ROLES: [&str; 7] = ["anyone", "guest", "reader", "editor", "publisher", "architect", "admin"];
const PASSWORD: &str = "open sesame";
/// It is in the graph, in the definitions and in the error of `broken`, and in no row of a granted view.
const SECRET: &str = "classified";
/// The environment's reader gets its own row, and the built-in roles.
const OPEN_TO_THE_FIXED_READER: [&str; 2] = ["SHOW USERS YIELD *", "SHOW ROLES"];

const SETUP: &[&str] = &[
    "CREATE (:Person {name: 'Ann', vector: [2.0, 1.0]})-[:KNOWS]->(:Secret {code: 'classified'})",
    "CREATE VIEW people AS MATCH (person:Person) WHERE person.name <> 'classified' RETURN person, person.name AS name",
    "CREATE VIEW secrets AS MATCH (s:Secret) RETURN s.code AS code, id(s) AS source",
    "CREATE VIEW by_name AS MATCH (person:Person {name: $name}) WHERE EXISTS { FROM secrets } RETURN person",
    "CREATE VIEW links AS MATCH (a)-[link]->(b) RETURN link, id(a) AS source, id(b) AS target, 1 AS weight",
    "CREATE VIEW broken AS MATCH (s:Secret) RETURN date(s.code) AS day",
    "CREATE TRIGGER mark ON VIEW secrets WHEN REMOVED DO CREATE ()",
    "CREATE INDEX by_code FOR (s:Secret) ON (s.code)",
    "CREATE CONSTRAINT one_id FOR (s:Secret) REQUIRE s.id IS UNIQUE",
    "CREATE FULLTEXT INDEX words FOR (s:Secret) ON EACH [s.code]",
    "CREATE FULLTEXT INDEX link_words FOR ()-[k:KNOWS]-() ON EACH [k.code]",
    "CREATE VECTOR INDEX vectors FOR (s:Secret) ON s.vector",
    "CREATE VECTOR INDEX link_vectors FOR ()-[k:KNOWS]-() ON k.vector",
    "CREATE ROLE guest",
    "GRANT READ ON VIEW people, by_name, links, broken TO guest",
    "CREATE USER spare SET PASSWORD 'open sesame'",
];

/// Each with its status, and the least role if it needs a login.
const ROUTES: &[(&str, u16, Option<&str>)] = &[
    ("/", 200, None),
    ("/bolt", 400, None),
    ("/health", 200, None),
    ("/metrics", 200, Some("reader")),
    ("/settings.json", 200, None),
];

struct Case {
    least: usize,
    statement: &'static str,
    /// What it fails with where it is permitted.
    error: Option<&'static str>,
}

fn rank(role: &str) -> usize {
    ROLES.iter().position(|known| *known == role).expect(role)
}

fn cases() -> Vec<Case> {
    let case = |line: &'static str| {
        let (role, rest) = line.split_once(" | ").expect(line);
        let (statement, error) = rest.split_once(" => ").map_or((rest, None), |(text, error)| (text, Some(error)));
        Case { least: rank(role.trim()), statement, error }
    };
    include_str!("roles.txt").lines().filter(|line| !line.is_empty() && !line.starts_with('#')).map(case).collect()
}

/// Each account with its rank, the lowest first.
fn accounts() -> Vec<(usize, String)> {
    let stored = ROLES.iter().map(|role| (rank(role), format!("{role}/{PASSWORD}")));
    let mut all: Vec<_> = stored.chain([(rank("reader"), READER.into()), (rank("admin"), OWNER.into())]).collect();
    all.sort();
    all
}

fn texts(rows: Vec<Vec<Value>>) -> Vec<String> {
    rows.concat().into_iter().map(|value| String::try_from(value).unwrap()).collect()
}

/// It is rolled back, if it can be.
fn attempt(client: &mut Client, statement: &str, idle: &str) -> Result<Vec<Vec<Value>>, String> {
    if !statement.contains("TRANSACTIONS") && !statement.starts_with("BACKUP") {
        client.begin();
    }
    let parameters = HashMap::from([("idle".into(), idle.into())]);
    let outcome = client.try_request(Message::RunWithMetadata(RunWithMetadata::new(
        statement.into(),
        parameters,
        HashMap::new(),
    )));
    client.reset();
    outcome
}

fn check_statements(site: &Site, rank_of_account: usize, account: &str) {
    let (mut client, mut idler) = (Client::try_connect(&site.bolt, account).unwrap(), site.connect());
    let own = "SHOW TRANSACTIONS YIELD transactionId, currentQuery WHERE currentQuery <> '' RETURN transactionId";
    idler.begin();
    let idle = texts(idler.query(own)).remove(0);
    let mut faults = Vec::new();
    for Case { least, statement, error } in cases() {
        let is_permitted =
            rank_of_account >= least || (account == READER && OPEN_TO_THE_FIXED_READER.contains(&statement));
        let outcome = attempt(&mut client, statement, &idle);
        let is_right = match (&outcome, error) {
            (Err(failure), _) if failure.starts_with("Neo.ClientError.Security.Forbidden") => !is_permitted,
            (Err(failure), Some(error)) => is_permitted && failure.contains(error),
            (outcome, error) => is_permitted && outcome.is_ok() && error.is_none(),
        };
        let shown = format!("{outcome:?}");
        let shows_secret = rank_of_account < rank("reader") && shown.contains(SECRET);
        if !is_right || shows_secret || shown.contains("$argon2") || shown.contains(PASSWORD) {
            faults.push(format!("{statement}: {shown:.300}"));
        }
    }
    assert!(faults.is_empty(), "as {account}:\n{}", faults.join("\n"));
}

fn check_routes(site: &Site, rank_of_account: usize, account: &str) {
    let files = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src/http/console")).unwrap();
    let files = files.map(|file| (format!("/{}", file.unwrap().file_name().display()), 200, None));
    for (path, status, least) in
        ROUTES.iter().map(|(path, status, least)| (path.to_string(), *status, *least)).chain(files)
    {
        let reply = get_with(&site.http, &path, &[&basic(account)]);
        let is_permitted = least.is_none_or(|least| rank_of_account >= rank(least));
        assert_eq!(reply.status, if is_permitted { status } else { 403 }, "{path} as {account}");
        assert!(!reply.body.contains(SECRET), "{path}");
        assert_eq!(get(&site.http, &path).status, if least.is_some() { 401 } else { status }, "{path}");
    }
}

/// The variants of an enum, from its source.
fn variants(source: &'static str, name: &str) -> BTreeSet<String> {
    let body = source.split_once(&format!("pub enum {name} {{\n")).unwrap().1.split_once("\n}").unwrap().0;
    let starts =
        body.lines().filter_map(|line| line.strip_prefix("    ")).filter(|line| line.starts_with(char::is_uppercase));
    starts.map(first_word).collect()
}

fn first_word(text: &str) -> String {
    text.chars().take_while(char::is_ascii_alphabetic).collect()
}

fn check_nothing_is_left_out(owner: &mut Client) {
    let cases = cases();
    let is_tried = |part: &str| cases.iter().any(|case| format!("{} ", case.statement).contains(part));
    let procedures = texts(owner.query("SHOW PROCEDURES YIELD name")).into_iter().map(|name| format!("CALL {name}("));
    let refusal = owner.failure("SHOW EVERYTHING");
    let listings = refusal.split_once("SHOW can list: ").unwrap().1.split(", ").map(|noun| format!("SHOW {noun} "));
    let mut missing: Vec<String> = procedures.chain(listings).filter(|part| !is_tried(part)).collect();

    let mut kinds = variants(include_str!("../../query/syntax/src/ast/statement.rs"), "StatementKind");
    kinds.extend(variants(include_str!("../../query/syntax/src/ast/account.rs"), "AccountCommand"));
    assert!(kinds.contains("Backup") && kinds.contains("DropRole"), "{kinds:?}");
    for kind in cases.iter().map(|case| retegraph_query::parse(case.statement).expect(case.statement).kind) {
        kinds.remove(&first_word(&format!("{kind:?}")));
        if let StatementKind::Account(command) = kind {
            kinds.remove(&first_word(&format!("{command:?}")));
        }
    }
    missing.extend(kinds);

    let paths = include_str!("../../server/src/http/mod.rs").split("\"/").skip(1);
    let paths: Vec<String> = paths.map(|rest| format!("/{}", rest.split_once('"').unwrap().0)).collect();
    assert!(paths.contains(&"/metrics".into()), "{paths:?}");
    missing.extend(paths.into_iter().filter(|path| ROUTES.iter().all(|route| route.0 != path)));
    assert!(missing.is_empty(), "give these a line in roles.txt or in ROUTES: {missing:?}");
}

#[test]
fn each_role_may_do_what_the_table_says_and_the_table_has_everything() {
    let imports = tempdir().unwrap();
    fs::write(imports.path().join("rows.csv"), SECRET).unwrap();
    let site = Site::with(|command| with_accounts(command).arg("--import-dir").arg(imports.path()));
    let mut owner = site.connect();
    SETUP.iter().for_each(|statement| _ = owner.query(statement));
    for role in ROLES {
        owner.query(&format!("CREATE USER {role} SET PASSWORD '{PASSWORD}' CHANGE NOT REQUIRED"));
    }
    ROLES[1..].iter().for_each(|role| _ = owner.query(&format!("GRANT ROLE {role} TO {role}")));
    assert!(owner.failure("FROM broken RETURN day").contains(SECRET));
    check_nothing_is_left_out(&mut owner);
    for (rank_of_account, account) in accounts() {
        check_statements(&site, rank_of_account, &account);
        check_routes(&site, rank_of_account, &account);
    }
}
