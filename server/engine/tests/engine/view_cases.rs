//! Kinds of fault that view engines are known for, as small cases. Their right rows are model-derived.

use retegraph_engine::Value;
use retegraph_test_support::embedded::{Runs, Table, memory, sorted, views_off};
use serde_json::Value as Json;

fn value_of(json: &Json) -> Value {
    match json {
        Json::Null => Value::Null,
        Json::Bool(bool) => (*bool).into(),
        Json::Number(number) => number.as_i64().map_or_else(|| number.as_f64().into(), Value::Int),
        Json::String(text) => text.as_str().into(),
        Json::Array(items) => items.iter().map(value_of).collect(),
        Json::Object(entries) => {
            Value::Map(entries.iter().map(|(key, value)| (key.as_str(), value_of(value))).collect())
        }
    }
}

#[test]
fn each_case_has_its_rows_after_each_write() {
    let cases: Vec<Json> = serde_json::from_str(include_str!("../../../../tests/data/view-cases.json")).unwrap();
    assert_eq!(cases.len(), 24);
    for (case, view_first) in cases.iter().flat_map(|case| [(case, true), (case, false)]) {
        let (mut db, query) = (memory(), case["view"].as_str().unwrap());
        let mut setup: Vec<String> =
            case["setup"].as_array().unwrap().iter().map(|write| write.as_str().unwrap().into()).collect();
        setup.insert(if view_first { 0 } else { setup.len() }, format!("CREATE VIEW v AS {query}"));
        setup.iter().for_each(|statement| _ = db.rows(statement));

        let arranged = |rows: Table| if case["ordered"] == true { rows } else { sorted(rows) };
        let steps =
            case["steps"].as_array().unwrap().iter().map(|step| (step["write"].as_str().unwrap(), &step["rows"]));
        for (write, expected) in [("RETURN 0", &case["initial"])].into_iter().chain(steps) {
            db.rows(write);
            let expected = arranged(
                value_of(expected).as_list().unwrap().iter().map(|row| row.as_list().unwrap().to_vec()).collect(),
            );
            assert_eq!(arranged(db.rows("CALL view.v()")), expected, "the view of {} after {write}", case["name"]);
            assert_eq!(arranged(db.rows(&views_off(query))), expected, "the query of {} after {write}", case["name"]);
        }
    }
}
