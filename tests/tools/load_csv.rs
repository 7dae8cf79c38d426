//! LOAD CSV: its rows, its bounds, and that it streams.

use std::os::unix::fs::symlink;

use retegraph::{Code, Map};

use crate::support::{Scratch, finish, rows, try_rows};

#[test]
fn rows_lines_and_files() {
    let scratch = Scratch::with(&[
        ("a.csv", "id,name\n1,\"x\ny\"\n\n2\n"),
        ("my files/é 100%.csv", "1;a,b;\"\"\n;2\n"),
        ("frame.csv", ",a\n0,x\n"),
        ("lists.csv", "1,a;b;c\n"),
        ("empty.csv", ""),
    ]);
    let database = scratch.loading_from(".");
    let load = |rest: &str| rows(&database, &format!("LOAD CSV {rest}"));
    assert_eq!(
        load("WITH HEADERS FROM 'file:///a.csv' AS row RETURN row, linenumber(), file() ENDS WITH '/a.csv'"),
        ["{id: '1', name: 'x\\ny'}, 2, true", "{id: '2', name: null}, 5, true"]
    );
    for url in ["file:///my%20files/%C3%A9%20100%25.csv", "FILE:/./my files/é 100%.csv"] {
        assert_eq!(
            load(&format!("FROM '{url}' AS r FIELDTERMINATOR ';' RETURN r")),
            ["['1', 'a,b', '']", "[null, '2']"]
        );
    }
    assert_eq!(load("WITH HEADERS FROM 'file:///frame.csv' AS row RETURN row.a, row['']"), ["'x', '0'"]);
    assert_eq!(load("FROM 'file:///lists.csv' AS row RETURN row"), ["['1', 'a;b;c']"]);
    assert_eq!(load("WITH HEADERS FROM 'file:///empty.csv' AS row RETURN count(*)"), ["0"]);
    assert_eq!(load("FROM 'file:///a.csv' AS r WITH r ORDER BY r[0] RETURN collect(linenumber())"), ["[2, 5, 1]"]);
    assert_eq!(load("FROM 'file:///a.csv' AS r WITH r SKIP 2 RETURN COLLECT { RETURN linenumber() }"), ["[5]"]);
    assert_eq!(load("FROM 'file:///a.csv' AS r WITH count(*) AS n RETURN n, linenumber()"), ["3, null"]);
    let outside = "CALL () { LOAD CSV FROM 'file:///lists.csv' AS r RETURN r } RETURN linenumber(), file()";
    assert_eq!(rows(&database, outside), ["null, null"]);
    assert!(rows(&database, "EXPLAIN LOAD CSV FROM 'file:///missing.csv' AS r RETURN r").is_empty());
}

#[test]
fn misuse_is_explained() {
    let scratch = Scratch::with(&[("a.csv", "1;2\n")]);
    let database = scratch.loading_from(".");
    rows(&database, "CREATE VIEW v AS MATCH (n) RETURN n");
    for (query, cause) in [
        ("LOAD CSV FROM 'file:///a.csv' AS r RETURN r", "as in FIELDTERMINATOR ';'"),
        ("LOAD CSV FROM 'file:///a.csv' AS r FIELDTERMINATOR ';;' RETURN r", "one character"),
        ("LOAD CSV FROM null AS r RETURN r", "must be a String"),
        ("CREATE TRIGGER t ON VIEW v WHEN ADDED DO LOAD CSV FROM 'file:///a.csv' AS r CREATE ()", "trigger cannot"),
    ] {
        let error = try_rows(&database, query).unwrap_err();
        assert!(error.message().contains(cause), "{query}: {error}");
    }
    assert_eq!(rows(&database, "LOAD CSV FROM 'file:///a.csv' AS r FIELDTERMINATOR ',' RETURN r"), ["['1;2']"]);
}

#[test]
fn there_is_no_way_out_of_the_folder() {
    let scratch = Scratch::with(&[("in/sub/a.csv", "inside\n"), ("in-2/secret.csv", "secret\n")]);
    let links =
        [("sub/a.csv", "alias"), ("../in-2/secret.csv", "file"), ("../in-2", "folder"), ("../none", "dangling")];
    links.iter().for_each(|(target, name)| symlink(target, scratch.path("in").join(name)).unwrap());
    finish(scratch.command("mkfifo").arg("in/pipe")).success();
    let database = scratch.loading_from("in");
    let load = |url: &str| try_rows(&database, &format!("LOAD CSV FROM '{url}' AS row RETURN row"));
    assert_eq!(load("file:///alias").unwrap(), ["['inside']"]);
    for (url, cause) in [
        ("file:///../in-2/secret.csv", "leads out"),
        ("file:///sub/%2e%2E%2f..%2fin-2/secret.csv", "leads out"),
        ("file:///file", "leads out"),
        ("file:///folder/secret.csv", "leads out"),
        ("file:///folder/none.csv", "leads out"),
        ("file:///dangling", "leads out"),
        (&format!("file:///{}", scratch.path("in-2/secret.csv").display()), "no such file"),
        ("file:///sub", "not a regular file"),
        ("file:///pipe", "not a regular file"),
        ("file:///a%00", "NUL"),
        ("file://sub/a.csv", "three slashes"),
        ("sub/a.csv", "only from the import folder"),
        ("http://127.0.0.1:0/a.csv", "only from the import folder"),
    ] {
        let error = load(url).unwrap_err();
        assert!(error.code() == Code::ExternalResourceFailed && error.message().contains(cause), "{url}: {error}");
    }
}

#[test]
fn batches_commit_before_the_file_is_read_to_its_end() {
    let scratch = Scratch::with(&[("a.csv", "id\n1\n2\n3\n4\n5\n6,too many\n")]);
    let database = scratch.loading_from(".");
    rows(&database, "CREATE VIEW lines AS MATCH (n) RETURN n.line AS line ORDER BY line");
    let load = |rest: &str| try_rows(&database, &format!("LOAD CSV WITH HEADERS FROM 'file:///a.csv' AS row {rest}"));
    assert_eq!(load("RETURN row.id LIMIT 1").unwrap(), ["'1'"]);
    assert!(load("CREATE ({line: 0})").unwrap_err().message().contains("line 7"));
    let error =
        load("WITH row WHERE row.id <> '1' CALL (row) { CREATE ({line: linenumber()}) } IN TRANSACTIONS OF 3 ROWS");
    assert!(error.unwrap_err().message().contains("line 7"));
    assert_eq!(rows(&database, "FROM lines RETURN line"), ["3", "4", "5"]);
}

#[test]
fn rows_stream_after_a_match_and_out_of_the_batches() {
    let scratch = Scratch::with(&[("a.csv", "id\n1\n2\n3\n4,too many\n"), ("b.csv", "id\n1\n2\n3\n")]);
    let database = scratch.loading_from(".");
    rows(&database, "CREATE (:Root)");
    // Gives the outcome, and the number of batches that committed.
    let load = |file: &str, end: &str| {
        let query = format!(
            "MATCH (root) LOAD CSV WITH HEADERS FROM 'file:///{file}.csv' AS row \
             CALL (root) {{ CREATE (root)-[:HAS]->(:Leaf) }} IN TRANSACTIONS OF 1 ROW {end}"
        );
        (try_rows(&database, &query).ok(), rows(&database, "MATCH (n:Leaf) DETACH DELETE n RETURN count(*)").concat())
    };
    assert_eq!(load("a", ""), (None, "3".into()));
    assert_eq!(load("b", "RETURN 1 / (2 - toInteger(row.id))"), (None, "2".into()));
    for (end, answer) in
        [("RETURN count(row.id)", "3"), ("RETURN row.id LIMIT 1", "'1'"), ("RETURN min(COUNT { (root)-->() })", "3")]
    {
        assert_eq!(load("b", end), (Some(vec![answer.into()]), "3".into()), "{end}");
    }
}

#[test]
fn a_batch_leaves_the_rows_around_it_as_they_were() {
    let scratch = Scratch::with(&[("a.csv", "1\n0\n2\n"), ("b.csv", "3\n4\n")]);
    let database = scratch.loading_from(".");
    // The second batch spans both files, and its last row gives no result.
    let query = "UNWIND ['a', 'b'] AS name LOAD CSV FROM 'file:///' + name + '.csv' AS row
        CALL (row) { WITH toInteger(row[0]) AS n WHERE n <> 3 CREATE (s {share: 8 / n}) RETURN s.share AS share }
        IN TRANSACTIONS OF 2 ROWS ON ERROR CONTINUE REPORT STATUS AS status
        RETURN name, linenumber(), share, status.committed";
    assert_eq!(
        rows(&database, query),
        ["'a', 1, null, false", "'a', 2, null, false", "'a', 3, 4, true", "'b', 2, 2, true"]
    );
}

#[test]
fn a_read_before_the_batches_does_not_see_their_writes() {
    let scratch = Scratch::with(&[("a.csv", "1\n2\n3\n")]);
    for read in ["MATCH (n)", "WITH * WHERE COUNT { () } = 1"] {
        let database = scratch.loading_from(".");
        rows(&database, "CREATE ()");
        let query =
            format!("LOAD CSV FROM 'file:///a.csv' AS r {read} CALL () {{ CREATE () }} IN TRANSACTIONS OF 1 ROW");
        rows(&database, &query);
        assert_eq!(rows(&database, "MATCH (n) RETURN count(n)"), ["4"], "{read}");
    }
}

#[test]
fn a_file_that_changes_is_not_read_half_old_and_half_new() {
    let scratch = Scratch::with(&[("a.csv", &"old\n".repeat(50_000))]);
    let database = scratch.loading_from(".");
    let mut result = database.run("LOAD CSV FROM 'file:///a.csv' AS row RETURN row", Map::default()).unwrap();
    result.next().unwrap().unwrap();
    scratch.write("a.csv", "newer\n".repeat(50_000));
    let error = result.find_map(Result::err).unwrap();
    assert!(error.message().contains("the file changed"), "{error}");
}
