//! LSQB's nine patterns give the benchmark's counts: one-shot, and as views created before and after loading.

use retegraph_engine::{Database, Map, Options, Value};
use retegraph_test_support::ldbc::load::load;
use retegraph_test_support::ldbc::statements::statements;

use crate::{data_folder, run};

#[test]
fn the_example_graph_gives_the_listed_counts() {
    check("sfexample", [8, 3, 6, 8, 3, 8, 11, 2, 4]);
}

#[test]
fn scale_factor_0_003_gives_the_listed_counts() {
    check("sf0.003", [20_608, 281, 0, 3_047, 4_973, 33_201, 7_188, 2_436, 23_669]);
}

fn check(data_set: &str, counts: [i64; 9]) {
    let Some(folder) = data_folder("lsqb") else { return };
    let (db, patterns) = (Database::in_memory(Options::default()), statements(include_str!("lsqb.cypher")));
    assert_eq!(patterns.len(), counts.len());
    let check_views = |counts: [i64; 9], when: &str| {
        for (pattern, count) in patterns.iter().zip(counts) {
            assert_eq!(pattern.query_rows(&db), [[Value::Int(count)]], "{} one-shot", pattern.name);
            assert_eq!(pattern.view_rows(&db), [[Value::Int(count)]], "{} as a view, {when}", pattern.name);
        }
    };
    patterns.iter().for_each(|pattern| pattern.create_view(&db));
    load(&db, &[folder.join(data_set)]);
    check_views(counts, "created before loading");

    // All go first, so that no new view shares the state of an old one.
    for pattern in &patterns {
        run(&db, &format!("DROP VIEW {}", pattern.name), Map::default());
    }
    patterns.iter().for_each(|pattern| pattern.create_view(&db));
    check_views(counts, "created after loading");

    run(&db, "MATCH (n) DETACH DELETE n", Map::default());
    check_views([0; 9], "after deleting everything");
}
