//! Files that were once misread, with the results that their `expected.json` gives. `RETEGRAPH_TEST_FILES` names their folder.

use std::path::PathBuf;

use retegraph::{Map, Value};
use serde_json::Value as Json;

use crate::support::{Scratch, rows, try_rows};

/// For the cases whose error is described: the words that it must have. A warning will do for the last.
const CAUSES: [(&str, &str); 9] = [
    ("total-row", "line 5, column 1 (customer): this looks like a row of totals"),
    ("semicolon", "the separator seems to be ';'"),
    ("archive-1", "it is a tar archive: unpack it"),
    ("archive-2", "it is compressed with xz: unpack it"),
    ("not-csv", "this is JSON, not CSV"),
    ("later-header", "line 1: this looks like a header that differs from the first file's"),
    ("web-page", "this is HTML, not CSV"),
    ("lfs-pointer", "this is a Git LFS pointer: fetch the file"),
    ("space-separated", "the separator seems to be ' '"),
];

fn value(json: &Json) -> Value {
    match json {
        Json::String(text) => text.as_str().into(),
        Json::Number(number) => number.as_i64().map_or_else(|| number.as_f64().into(), Value::Int),
        Json::Object(point) if point.contains_key("srid") => {
            let [x, y, z] = ["x", "y", "z"].map(|key| point[key].as_f64().unwrap());
            retegraph::Point { srid: point["srid"].as_u64().unwrap() as u32, x, y, z: Some(z) }.into()
        }
        Json::Object(entries) => entries.iter().map(|(key, json)| (key.as_str(), value(json))).collect::<Map>().into(),
        other => panic!("{other}"),
    }
}

#[test]
fn each_file_gives_its_result() {
    let Some(folder) = std::env::var_os("RETEGRAPH_TEST_FILES").map(PathBuf::from) else {
        return eprintln!("skipped: RETEGRAPH_TEST_FILES must name the folder that holds expected.json");
    };
    let cases: Json = serde_json::from_slice(&std::fs::read(folder.join("expected.json")).unwrap()).unwrap();
    for (names, case) in cases.as_object().unwrap() {
        let (scratch, expected) = (Scratch::with(&[]), &case["expected"]);
        names.split(',').for_each(|name| scratch.write(name, std::fs::read(folder.join(name)).unwrap()));
        let (flags, settings) = match names.split('-').next().unwrap() {
            "gremlin" => (names.replace(',', " --relationships "), ""),
            "null" => (format!("{names} --null-marker NULL"), ""),
            "extra" => (format!("{names} --ignore-extra-columns"), "?ignoreExtraColumns=true"),
            _ => (names.clone(), ""),
        };
        let imported = scratch.import(&format!("--nodes {flags}"));
        let load = format!("LOAD CSV WITH HEADERS FROM 'file:///{names}{settings}' AS row RETURN row");
        let is_for_both = !case["reader"].as_str().unwrap().starts_with("import");
        if let Some(wanted) = expected["rows"].as_array() {
            let wanted: Vec<_> = wanted.iter().map(|row| value(row).to_string()).collect();
            imported.success();
            assert_eq!(rows(&scratch.imported(), "MATCH (n) RETURN properties(n) ORDER BY id(n)"), wanted, "{names}");
            assert!(!is_for_both || rows(&scratch.loading_from("."), &load) == wanted, "{names}");
        } else if let Some(pattern) = expected["graph"].as_str() {
            imported.success();
            let query = format!("RETURN COUNT {{ {pattern} }}, COUNT {{ () }}, COUNT {{ ()-->() }}");
            assert_eq!(rows(&scratch.imported(), &query), ["1, 2, 1"], "{names}");
        } else {
            let (start, cause) = CAUSES.iter().find(|(start, _)| names.starts_with(start)).expect(names);
            assert!(
                imported.err.contains(cause) && (imported.code == Some(1) || *start == "space-separated"),
                "{imported:?}"
            );
            let database = scratch.loading_from(".");
            let told = try_rows(&database, &load).map_or_else(
                |error| error.to_string(),
                |_| {
                    format!(
                        "{:?}",
                        database
                            .run(&load.replace("RETURN", "CREATE () RETURN"), Map::default())
                            .unwrap()
                            .finish()
                            .unwrap()
                            .notifications
                    )
                },
            );
            assert!(!is_for_both || told.contains(cause), "{names}: {told}");
        }
    }
}
