//! Writes a new data folder with its schema.

use std::path::Path;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use retegraph_engine::{Database, Error, Map, Options};
use retegraph_storage::{BulkLoader, Code, Names, Store};

use crate::{Outcome, signals};

/// `refused` hears of each statement that fails, and ends the work if it fails too. The folder is then as it was.
pub fn make(
    data: &Path,
    graph: BulkLoader,
    names: Names,
    schema: &[String],
    progress: &ProgressBar,
    mut refused: impl FnMut(&str, Error) -> Outcome,
) -> Outcome {
    // From here an early end would leave half a folder.
    signals::ignore_stop()?;
    progress.set_style(ProgressStyle::with_template("Writing the data folder {spinner}")?);
    progress.enable_steady_tick(Duration::from_millis(100));
    if schema.is_empty() {
        return Ok(graph.store(names, data)?);
    }
    Ok(Store::create_from(data, |draft| {
        graph.store(names, draft)?;
        let database = Database::open(draft, Options::default())?;
        for statement in schema {
            if let Err(error) = database.run(statement, Map::default()).and_then(|rows| rows.finish()) {
                let is_fatal = error.code() == Code::Storage;
                let outcome = if is_fatal { Err(error.into()) } else { refused(statement, error) };
                outcome.map_err(|cause| Error::new(Code::Storage, cause.to_string()))?;
            }
        }
        database.close()
    })?)
}
