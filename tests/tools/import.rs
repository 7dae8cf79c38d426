//! `retegraph import`: headers, ids, and what a bad row leaves behind.

use crate::support::{Scratch, finish, gzipped, rows};

#[test]
fn every_type_is_read() {
    let cases = [
        ("", " a b ", "' a b '"),
        (":string", "\"\"", "''"),
        (":string", "", "null"),
        (":char", "é", "'é'"),
        (":BOOLEAN", "TRUE", "true"),
        (":int", " -12.0 ", "-12"),
        (":int", "\"\"", "null"),
        (":long", "9223372036854775807", "9223372036854775807"),
        (":float", "1.1", "1.1"),
        (":double", "-2e10", "-2.0E10"),
        (":date", "2024-02-29", "date('2024-02-29')"),
        (":localtime", "18:30:05", "localtime('18:30:05')"),
        (":time{timezone:+02:00}", "18:30", "time('18:30+02:00')"),
        (":localdatetime", "2024-01-31 18:30:05", "localdatetime('2024-01-31T18:30:05')"),
        (":datetime", "2024-01-31T18:30", "datetime('2024-01-31T18:30Z')"),
        (":datetime{timezone:Europe/Oslo}", "2024-07-01T12:00", "datetime('2024-07-01T12:00+02:00[Europe/Oslo]')"),
        (":datetime{timezone:Europe/Oslo}", "2024-07-01T12:00-05:00", "datetime('2024-07-01T12:00-05:00')"),
        (":duration", "P1DT2H", "duration('P1DT2H')"),
        (":point", "\"{latitude: 1.5, longitude: 2}\"", "point({srid: 4326, x: 2.0, y: 1.5})"),
        (":point{crs:WGS-84}", "\"{x:3, y:4}\"", "point({srid: 4326, x: 3.0, y: 4.0})"),
        (":point", r#""{""latitude"":1,""longitude"":2,""height"":null}""#, "point({srid: 4326, x: 2.0, y: 1.0})"),
        (":string[]", "a;;b", "['a', '', 'b']"),
        (":int[]", "1; 2", "[1, 2]"),
        (":int[]", "\"\"", "null"),
        (":string[]", "\" \"", "[' ']"),
        (":empty", "list", "[]"),
        (":point{srid:9157}", "\"{x:1, y:2, z:3}\"", "point({srid: 9157, x: 1.0, y: 2.0, z: 3.0})"),
        (":byte[]", "1;-1", "[1, 255]"),
        (":IGNORE", "x", "null"),
    ];
    let header: Vec<_> = cases.iter().enumerate().map(|(column, case)| format!("p{column}{}", case.0)).collect();
    let file = format!("{}\n{}\n", header.join(","), cases.map(|case| case.1).join(","));
    let scratch = Scratch::with(&[("n.csv", &file)]);
    scratch.import("--nodes n.csv").success();
    let query = format!("MATCH (n) UNWIND range(0, {}) AS column RETURN n['p' + column]", cases.len() - 1);
    assert_eq!(rows(&scratch.imported(), &query), cases.map(|case| case.2));
}

#[test]
fn spaces_labels_types_and_header_files() {
    let scratch = Scratch::with(&[
        ("header.csv", "id:ID(Person)|weight (kg):int|:LABEL\n"),
        ("part1.csv", "7|70|Admin,Owner\n007|80|\n"),
        ("films, a=b.csv", "code:ID(Film){id-type:long, label:Film}\n7\n"),
        ("links.csv", ":END_ID(Film)|:START_ID(Person)|:TYPE|stars:int\n7|7||5\n7|007|MADE|\n7|x||\n"),
    ]);
    scratch.write("part2.csv.gz", gzipped("id:ID(Person)|weight (kg):int|:LABEL\nx||\n"));
    let mut import = scratch.retegraph("import");
    import.args(["--data=graph", "--delimiter=U+007C", "--array-delimiter=,", "--relationships=SAW=links.csv"]);
    let out = finish(import.args(["--nodes", "Person:User=header.csv,part1.csv,part2.csv.gz", "films, a=b.csv"]));
    assert!(out.success().starts_with("Imported 4 nodes and 3 relationships into graph"));
    assert!(finish(scratch.retegraph("check").args(["--data", "graph"])).success().contains("is sound"));

    let database = scratch.imported();
    assert_eq!(
        rows(&database, "MATCH (p)-[r]->(f:Film) RETURN labels(p), p{.*}, type(r), r.stars, f.code ORDER BY p.id"),
        [
            "['Person', 'User'], {id: '007', `weight (kg)`: 80}, 'MADE', null, 7",
            "['Person', 'User', 'Admin', 'Owner'], {id: '7', `weight (kg)`: 70}, 'SAW', 5, 7",
            "['Person', 'User'], {id: 'x'}, 'SAW', null, 7",
        ]
    );
    assert_eq!(rows(&database, "CREATE (n) RETURN id(n)"), ["4"]);
}

#[test]
fn a_bad_row_is_named_and_nothing_is_left() {
    let (nodes, links) = ("id:ID\n1\n2\n", ":START_ID,:END_ID,:TYPE\n");
    let many_rows: String = (0..5000).map(|id| format!("{id},1\n")).collect();
    for (nodes, links, cause) in [
        (&*format!("id:ID,age:int\n{many_rows}x,old\n"), links, "n.csv, line 5002, column 2 (age:int): \"old\" is not"),
        (&format!("id:ID,age:int\n1,1\n{many_rows}"), links, "n.csv, line 4, column 1: an earlier node has the id 1"),
        ("id:ID,a,b:int\n1,\"two\nlines\",1\n\n2,x,1.000\n", links, "line 5, column 3 (b:int): \"1.000\" is not an"),
        ("id:ID,a:long\n1,1.23457E+15\n", links, "An exponent may have cost it digits"),
        ("id:ID,a:long\n1,9223372036854775808\n", links, "more than 64 bits"),
        ("id:ID,a:float\n1,\"1,5\"\n", links, "decimal comma"),
        ("id:ID,a:float\n1,1e999\n", links, "too large"),
        ("id:ID,a:boolean\n1,yes\n", links, "is not true or false"),
        ("id:ID,a:date\n1,01/02/2024\n", links, "such as 2024-01-31"),
        ("id:ID,a:int\n1,\x1b[2J\n", links, "\"\\u{1b}[2J\" is not an integer"),
        (nodes, &format!("{links}1\n"), "r.csv, line 2, column 2 (:END_ID): the id is missing"),
        ("a:ID,b:ID\n,x\n", links, "line 2, column 1 (a:ID): the id is missing"),
        ("id:ID,a:number\n", links, "line 1, column 2 (a:number): \"number\" is not a type"),
        ("id:ID,id:int\n", links, "sets the same property"),
        ("a:ID(A),b:ID(B)\n", links, "must name the same space"),
        (nodes, ":START_ID,:START_ID,:END_ID\n", "several columns is not supported"),
        ("a:date{format:dd}\n", links, "no option \"format\""),
        ("a,,b\n0,x,y\n", links, "gives this column no name"),
        ("1,Ada\n2,Bob\n", links, "must be a header"),
        ("", links, "the file is empty"),
        (links, links, "given with --relationships"),
        (nodes, "from,to\n", "r.csv, line 1, column 1 (from): the header of relationships needs"),
        (nodes, ":START_ID,:END_ID\n", "have no type"),
        (nodes, &format!("{links}1,2,\n"), "r.csv, line 2, column 3 (:TYPE): the type is missing"),
        (nodes, &format!("{links}1,2,A\n1,3,A\n"), "r.csv, line 3, column 2: no node has the id 3"),
        (nodes, ":START_ID(P),:END_ID,:TYPE\n1,2,A\n", "in the space \"P\". No file of nodes has"),
    ] {
        let scratch = Scratch::with(&[("n.csv", nodes), ("r.csv", links)]);
        scratch.import("--nodes n.csv --relationships r.csv").assert_failed(cause);
        assert!(!scratch.path("graph").exists(), "{cause}");
    }
}

#[test]
fn faults_can_be_skipped_and_are_counted() {
    let scratch = Scratch::with(&[("r.csv", ":START_ID,:END_ID\n1,2\n1,3\n4,1\n")]);
    scratch.write("n.csv", encoding_rs::WINDOWS_1251.encode("id:ID,name\n1, Москва \n01,again\n2,\n").0);
    let finished = scratch.import(
        "--nodes n.csv --relationships R=r.csv --id-type INTEGER --skip-duplicate-nodes --skip-bad-relationships \
         --trim-strings --input-encoding windows-1251",
    );
    assert!(finished.err.contains("skipped nodes: 1. The first is at n.csv, line 3"), "{finished:?}");
    assert!(finished.err.contains("skipped relationships: 2. The first is at r.csv, line 3"), "{finished:?}");
    assert!(finished.success().contains("2 nodes"));
    assert_eq!(rows(&scratch.imported(), "MATCH (a)-->(b) RETURN a.id, a.name, b.id"), ["1, 'Москва', 2"]);
}

#[test]
fn gaps_that_neo4j_admin_accepts_are_counted() {
    let scratch = Scratch::with(&[("n.csv", ",id:ID,a,x:IGNORE,x:IGNORE\n0,1,p,,\n1,2\n2,,q,,\n3,,r\n")]);
    let finished = scratch.import("--nodes n.csv");
    for note in [
        "rows with fewer fields than the header: 2. The first is at n.csv, line 3",
        "nodes without an id: 2. The first is at n.csv, line 4",
        "values left out because their column has no name: 4. The first is at n.csv, line 2",
    ] {
        assert!(finished.err.contains(note), "{finished:?}");
    }
    finished.success();
    let found = rows(&scratch.imported(), "MATCH (n) RETURN properties(n) ORDER BY id(n)");
    assert_eq!(found, ["{a: 'p', id: '1'}", "{id: '2'}", "{a: 'q'}", "{a: 'r'}"]);
}

#[test]
fn an_id_of_several_columns_is_their_text_joined() {
    let nodes = "country:ID(Town),zip:ID(Town){id-type:int}\nNO,150\nSE,150\n";
    let scratch = Scratch::with(&[("n.csv", nodes), ("r.csv", ":START_ID(Town),:END_ID(Town)\nSE150,NO150\n")]);
    scratch.import("--nodes n.csv --relationships R=r.csv").success();
    assert_eq!(rows(&scratch.imported(), "MATCH (a)-->(b) RETURN a.country, b.country, b.zip"), ["'SE', 'NO', 150"]);
}

#[test]
fn a_file_name_may_be_a_regular_expression() {
    let scratch = Scratch::with(&[("in/p10.csv", "10\n"), ("in/p9.csv", "n:int\n9\n"), ("in/p9.csv.old", "0\n")]);
    scratch.import(r"--nodes in/q\d+.csv").assert_failed(r"cannot read in/q\d+.csv");
    scratch.import(r"--nodes in/p\d+.csv").success();
    assert_eq!(rows(&scratch.imported(), "MATCH (p) RETURN p.n ORDER BY id(p)"), ["9", "10"]);
}

#[test]
fn flags_are_taken_as_neo4j_admin_spells_them() {
    let scratch = Scratch::with(&[("n.csv", "id:ID\ta\tb\tc\n1\t\"\"\t x \t\"\\\\\"\textra\n")]);
    let flags = "--nodes n.csv --delimiter=\\9 --trim-strings=false --ignore-empty-strings=TRUE --ignore-extra-columns \
        --legacy-style-quoting=true --multiline-fields=true --verbose --threads 4 --high-parallel-io=on";
    scratch.import(flags).success();
    assert_eq!(rows(&scratch.imported(), "MATCH (n) RETURN keys(n), n.b, size(n.c)"), ["['b', 'c', 'id'], ' x ', 1"]);
}

#[test]
fn large_elements_and_full_pages_can_be_read_and_changed() {
    let text = |id: usize| "x".repeat(if id.is_multiple_of(63) { 9000 } else { 1 });
    let nodes: String = (0..128).map(|id| format!("{id},{}\n", text(id))).collect();
    let links: String = (0..65).map(|id| format!("{id},{},{}\n", id + 1, text(id))).collect();
    let (nodes, links) = (format!(":ID,text\n{nodes}"), format!(":START_ID,:END_ID,text\n{links}"));
    let scratch = Scratch::with(&[("n.csv", &nodes), ("r.csv", &links)]);
    scratch.import("--nodes n.csv --relationships R=r.csv").success();
    rows(&scratch.imported(), "MATCH (n)-[r]->() WHERE id(n) = 63 SET n.text = 'y' DELETE r");
    let sizes = "MATCH (n) OPTIONAL MATCH (n)-[r]->() RETURN count(n), sum(size(n.text)), count(r), sum(size(r.text))";
    assert_eq!(rows(&scratch.imported(), sizes), ["128, 18126, 64, 9063"]);
}

#[test]
fn a_folder_in_use_is_left_alone() {
    let scratch = Scratch::with(&[("n.csv", "id:ID\n1\n")]);
    scratch.import("--nodes missing.csv").assert_failed("cannot read missing.csv");
    scratch.import("--nodes n.csv").success();
    scratch.import("--nodes Other=n.csv").assert_failed("it is not empty");
    assert_eq!(rows(&scratch.imported(), "MATCH (n) RETURN labels(n), n.id"), ["[], '1'"]);
}

#[test]
fn a_failed_write_leaves_no_folder() {
    let rows: String = (0..20_000).map(|id| format!("{id},{id:0100}\n")).collect();
    let scratch = Scratch::with(&[("n.csv", &format!("id:ID,text\n{rows}"))]);
    let script = "ulimit -f 1200 && exec \"$0\" import --data graph --nodes n.csv";
    let finished = finish(scratch.command("sh").args(["-c", script, env!("CARGO_BIN_EXE_retegraph")]));
    finished.assert_failed("Cannot create the data folder");
    assert!(!scratch.path("graph").exists());
}

#[test]
fn an_end_is_read_as_the_ids_of_its_space_are() {
    let scratch = Scratch::with(&[
        ("a.csv", "id:ID(A){id-type:long}\n007\n"),
        ("b.csv", "id:ID(B){id-type:string}\n007\nx\n"),
        ("r.csv", ":START_ID(A):int,:END_ID(B):int\n007,007\n7,x\n"),
    ]);
    for id_type in ["string", "integer", "actual"] {
        let flags = "--nodes a.csv --nodes b.csv --relationships=R=r.csv neo4j --overwrite-destination --id-type";
        scratch.import(&format!("{flags} {id_type}")).success();
        assert_eq!(
            rows(&scratch.imported(), "MATCH (a)-->(b) RETURN a.id, b.id ORDER BY b.id"),
            ["7, '007'", "7, 'x'"]
        );
    }
}

#[test]
fn only_a_database_that_is_not_in_use_is_overwritten_and_only_by_a_sound_import() {
    let scratch = Scratch::with(&[("n.csv", "id:ID\n1\n"), ("bad.csv", "n:int\nx\n")]);
    scratch.import("--nodes n.csv").success();
    scratch.import("--overwrite-destination --nodes bad.csv").assert_failed("is not an integer");
    let open = scratch.imported();
    scratch.import("--overwrite-destination --nodes n.csv").assert_failed("in use");
    assert_eq!(rows(&open, "MATCH (n) RETURN n.id"), ["'1'"]);
    drop(open);
    scratch.write("graph/notes.txt", "mine");
    scratch
        .import("--overwrite-destination --nodes n.csv")
        .assert_failed("\"notes.txt\", which is no part of a database");
}

#[test]
fn bad_rows_are_listed_and_bounded() {
    let scratch = Scratch::with(&[("n.csv", "id:ID\n1\n1\n"), ("r.csv", ":START_ID,:END_ID\n1,2\n3,1\n")]);
    let flags = "--nodes n.csv --relationships R=r.csv --skip-duplicate-nodes --skip-bad-relationships --report-file bad.txt \
                 --strict=false --normalize-types --format=block --multiline-fields-format=v1 --bad-tolerance";
    scratch.import(&format!("{flags} 2")).assert_failed("more bad rows than --bad-tolerance 2");
    scratch.import(&format!("{flags} -1")).success();
    assert_eq!(std::fs::read_to_string(scratch.path("bad.txt")).unwrap().lines().count(), 3);
}

#[test]
fn a_schema_that_does_not_fit_leaves_no_folder() {
    let schema = "CREATE CONSTRAINT FOR (n:N) REQUIRE n.a IS UNIQUE;";
    let scratch = Scratch::with(&[("n.csv", "a,b\n1,1\n1,2\n"), ("schema.cypher", schema)]);
    scratch.import("--nodes N=n.csv --schema schema.cypher").assert_failed("the schema does not load");
    assert!(!scratch.path("graph").exists());
}

#[test]
fn the_layouts_of_apoc_and_gremlin() {
    let graph = |scratch: &Scratch| {
        rows(&scratch.imported(), "MATCH (a)-[r]->(b) RETURN labels(a), a{.*}, type(r), r{.*}, b{.*}")
    };
    let apoc = "_id:id,_labels:label,name,size:long,_start:id,_end:id,_type:label,name\n\
                \"4\",\":Town:Port\",\"Bodø\",\"\",,,,\n\"9\",\"\",\"\",\"3\",,,,\n,,,,\"4\",\"9\",\"FERRY\",\"night\"\n";
    for flags in ["--nodes all.csv", "--nodes all.csv --relationships all.csv"] {
        let scratch = Scratch::with(&[("all.csv", apoc)]);
        scratch.import(flags).success();
        assert_eq!(graph(&scratch), ["['Town', 'Port'], {name: 'Bodø'}, 'FERRY', {name: 'night'}, {size: 3}"]);
    }
    let scratch = Scratch::with(&[
        ("n.csv", "~id,~label,open:Bool,tags:String(set)[],a\\:b\nv1,town;port,true,x;y,\nv2,town,,,z\n"),
        ("r.csv", "~id,~from,~to,~label,since:Date\ne1,v1,v2,ferry,2020-05-01\n"),
    ]);
    scratch.import("--nodes n.csv --relationships r.csv").success();
    assert_eq!(
        graph(&scratch),
        [
            "['town', 'port'], {open: true, tags: ['x', 'y']}, 'ferry', {since: datetime('2020-05-01T00:00Z')}, {`a:b`: 'z'}"
        ]
    );
}

#[test]
fn a_null_marker_is_text_only_in_quotes() {
    let scratch = Scratch::with(&[("n.csv", "id:ID,n:int,s\n1,\\N,\\N\n2,\"\\N\",\"\\N\"\n")]);
    scratch.import("--nodes n.csv").assert_failed("give --null-marker '\\N'");
    scratch.import("--nodes n.csv --null-marker \\N").success();
    assert_eq!(rows(&scratch.imported(), "MATCH (n) RETURN n.n, size(n.s) ORDER BY n.id"), ["null, null", "null, 2"]);
}

#[test]
fn the_header_of_a_later_file_never_becomes_data() {
    for later in ["name,id:ID", "id,name", "ID,Full name", "key:ID,title"] {
        let scratch = Scratch::with(&[("a.csv", "id:ID,name\n1,Oslo\n"), ("b.csv", &format!("{later}\n2,Lima\n"))]);
        scratch.import("--nodes a.csv,b.csv").assert_failed("b.csv, line 1: this looks like a header that differs");
    }
}
