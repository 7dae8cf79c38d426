//! Imports LDBC's social network, and compares it with the counts in the data's own README.

use std::fs;
use std::io::Write;
use std::path::PathBuf;

use crate::support::{Scratch, finish, rows};

const NODE_FILES: [(&str, &str); 8] = [
    ("Comment:Message", "dynamic/comment"),
    ("Forum", "dynamic/forum"),
    ("Person", "dynamic/person"),
    ("Post:Message", "dynamic/post"),
    ("Organisation", "static/organisation"),
    ("Place", "static/place"),
    ("Tag", "static/tag"),
    ("TagClass", "static/tagclass"),
];
const LABEL_COUNTS: &str = "City 1343, Comment 2218, Company 1575, Continent 6, Country 111, Forum 805, Message 8142, \
    Organisation 7955, Person 222, Place 1460, Post 5924, Tag 16080, TagClass 71, University 6380";
const TYPE_COUNTS: &str = "CONTAINER_OF 5924, HAS_CREATOR 8142, HAS_INTEREST 4777, HAS_MEMBER 3584, HAS_MODERATOR 805, \
    HAS_TAG 8596, HAS_TYPE 16080, IS_LOCATED_IN 16319, IS_PART_OF 1454, IS_SUBCLASS_OF 70, KNOWS 825, LIKES 1383, \
    REPLY_OF 2218, STUDY_AT 180, WORK_AT 485";

#[test]
fn snb_imports_with_its_counts() {
    let Some(data) = std::env::var_os("RETEGRAPH_TEST_DATA").map(|data| PathBuf::from(data).join("snb")) else {
        // Not `eprintln!`, which the test runner hides when a test passes.
        let why = "RETEGRAPH_TEST_DATA does not name the folder that holds snb/";
        return writeln!(std::io::stderr(), "import of snb: SKIPPED, because {why}").unwrap();
    };
    let (data, scratch) = (data.canonicalize().unwrap(), Scratch::with(&[]));
    let mut import = scratch.retegraph("import");
    import.args(["--data", "graph", "--delimiter", "|", "--id-type", "integer"]);
    import.args(NODE_FILES.map(|(labels, file)| format!("--nodes={labels}={}/{file}_0_0.csv", data.display())));
    for entry in ["static", "dynamic"].into_iter().flat_map(|folder| fs::read_dir(data.join(folder)).unwrap()) {
        let path = entry.unwrap().path();
        if let [_, verb, _, _, _] = path.file_name().unwrap().to_str().unwrap().split('_').collect::<Vec<_>>()[..] {
            let kind: String =
                verb.chars().flat_map(|c| c.is_uppercase().then_some('_').into_iter().chain([c])).collect();
            import.arg(format!("--relationships={}={}", kind.to_uppercase(), path.display()));
        }
    }
    assert!(finish(&mut import).success().starts_with("Imported 34735 nodes and 70842 relationships"));

    let database = scratch.imported();
    let counts = |source: &str| {
        let query = format!("{source} WITH name, count(*) AS count RETURN name + ' ' + count ORDER BY name");
        rows(&database, &query).join(", ").replace('\'', "")
    };
    assert_eq!(counts("MATCH (n) UNWIND labels(n) AS name"), LABEL_COUNTS);
    assert_eq!(counts("MATCH ()-[r]->() WITH type(r) AS name"), TYPE_COUNTS);
    assert_eq!(counts("MATCH (:Post)-[r:HAS_CREATOR]->(:Person) WITH 'posts' AS name"), "posts 5924");
    let typed =
        "MATCH (p:Person) WHERE p.id IS :: INTEGER AND p.birthday IS :: INTEGER AND p.speaks IS :: LIST<STRING>";
    assert_eq!(counts(&format!("{typed} WITH 'people' AS name")), "people 222");
}
