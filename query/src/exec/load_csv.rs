//! LOAD CSV. Which files there are, and how they are read, is for the database to say.

use retegraph_storage::{Code, Error, Result, Value};

use super::{Context, CsvRows};
use crate::plan::gra::LoadCsv;

#[derive(Default)]
pub struct Loading(Option<Box<dyn CsvRows>>);

impl Loading {
    pub fn open(load: &LoadCsv, frame: &[Value], cx: &mut Context) -> Result<Self> {
        let url = load.url.eval(frame, cx)?;
        let url = url.as_str().ok_or_else(|| {
            Error::type_error(format!("The URL of LOAD CSV must be a String, but was {}", url.type_name()))
        })?;
        let files = cx.state.files.as_ref().ok_or_else(|| {
            let message = "LOAD CSV is off, because there is no import folder. Start the server with --import-dir DIR";
            Error::new(Code::ExternalResourceFailed, message)
        })?;
        let rows = files.open_csv(url, load.format, &cx.state.budget)?;
        // Opening takes as long as many rows do.
        cx.state.budget.check().map(|()| Self(Some(rows)))
    }

    pub fn next(&mut self, load: &LoadCsv, frame: &mut [Value], cx: &mut Context) -> Result<bool> {
        let Some(rows) = &mut self.0 else { return Ok(false) };
        let Some((row, line)) = rows.next_row()? else {
            self.0 = None;
            return Ok(false);
        };
        frame[load.row.slot()] = cx.built(row)?;
        frame[load.line.slot()] = Value::Int(line as i64);
        frame[load.file.slot()] = rows.path().into();
        Ok(true)
    }
}
