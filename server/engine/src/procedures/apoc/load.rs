//! `apoc.load.json`, from the import folder.

use retegraph_query::Type;
use retegraph_query::exec::{Execution, unwound};
use retegraph_query::functions::apoc::{read_documents, select};
use retegraph_storage::{Code, Error, Graph, Result, Value};

use super::arguments::Config;
use crate::procedures::compat::map;
use crate::procedures::{Definition, Procedure, Table};

pub fn procedures() -> Vec<Procedure> {
    let inputs = [("url", Type::STRING), ("path", Type::STRING), ("config", Type::MAP)];
    let loading = |name, description, kind| {
        Definition::new(name, description).takes(&inputs, ["".into(), map([])]).gives(&[("value", kind)])
    };
    vec![
        loading("apoc.load.json", "The maps in a JSON file of the import folder, or at a path in it.", Type::MAP)
            .searching(load_maps),
        loading(
            "apoc.load.jsonArray",
            "The items of the list in a JSON file of the import folder, or at a path in it.",
            Type::ANY,
        )
        .searching(|args, _, state| {
            Ok(load(args, state)?.iter().flat_map(unwound).map(|item| vec![item.clone()]).collect())
        }),
    ]
}

/// What the path selects in each of the file's documents.
fn load(args: &[Value], state: &mut Execution) -> Result<Vec<Value>> {
    let url =
        args[0].as_str().ok_or_else(|| Error::type_error("The URL of a JSON file must be a String, but was Null"))?;
    let files = state.files.as_ref().ok_or_else(|| {
        Error::new(
            Code::ExternalResourceFailed,
            "apoc.load is off, because there is no import folder. Start the server with --import-dir DIR",
        )
    })?;
    let documents = match files.read_text(url, &state.budget).and_then(|text| read_documents(&text, &mut state.budget))
    {
        Err(error) if !error.is_interruption() && !Config(&args[2]).flag("failOnError", true)? => Vec::new(),
        documents => documents?,
    };
    let path = args[1].as_str().unwrap_or("");
    documents.into_iter().map(|document| select(document, path, &mut state.budget)?.within_limits()).collect()
}

/// Any other value than a map or a list of maps stands under the key `result`.
fn load_maps(args: &[Value], _: &Graph, state: &mut Execution) -> Result<Table> {
    let mut rows = Table::new();
    for value in load(args, state)? {
        if unwound(&value).iter().all(|item| matches!(item, Value::Map(_))) {
            rows.extend(unwound(&value).iter().map(|item| vec![item.clone()]));
        } else {
            rows.push(vec![map([("result", value)])]);
        }
    }
    Ok(rows)
}
