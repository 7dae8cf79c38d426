//! `:watch`: a live table on a terminal, and otherwise a line for each change.
//!
//! The table uses the change feed only as a signal, and reads the view's first rows again. So it has the view's
//! order, and costs no more for a view of a million rows.

use std::io::{self, Write};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use retegraph_protocol::{Client, Map, Value};
use retegraph_storage::Quoted;

use super::output::{Format, Output};
use super::server::all_rows;
use super::session::{Session, Stop};
use super::summary::counted;
use super::table::{self, Cell, Fit};
use super::values;
use crate::{json, terminal};

const SUBSCRIBE: &str = "CALL views.subscribe($name) YIELD version, diff, row";
const FRAME_TIME: Duration = Duration::from_millis(100);
/// The title, the table's heading and rules, the count, and the line of the cursor.
const LINES_AROUND_ROWS: usize = 7;

const HOME: &str = "\x1b[H";
const CLEAR_SCREEN: &str = "\x1b[2J";
const CLEAR_REST_OF_LINE: &str = "\x1b[K";
const CLEAR_BELOW: &str = "\x1b[J";

pub fn watch(session: &mut Session, view: &str) -> Result<(), Stop> {
    let name = [("name".into(), Value::String(view.into()))];
    let query = "SHOW VIEWS YIELD name, columns WHERE name = $name RETURN columns";
    let Some(Value::List(columns)) = session.request(|client, _| all_rows(client, query, &name))?.concat().pop() else {
        // The server's error suggests a name.
        session.request(|client, _| all_rows(client, "CALL views.changes($name)", &name))?;
        return Err(Stop::Failed(format!("There is no view named {}", Quoted(view))));
    };
    let columns: Vec<String> = columns.iter().map(|column| values::plain(column).into()).collect();
    session.request(|client, _| client.run_with(SUBSCRIBE, &name))?;
    let outcome = match session.style.format {
        Format::Table if terminal::size().is_some() => show_table(session, view, &columns),
        _ => list_changes(session, &columns),
    };
    match outcome {
        Err(Stop::Cancelled(_)) => Err(Stop::Cancelled("Stopped watching".into())),
        // The feed may still be open, and would never end.
        outcome => {
            session.reset();
            outcome
        }
    }
}

/// The version, the change in the row's count, and the row. A commit ends with a change of zero.
fn next_change(session: &mut Session) -> Result<(i64, i64, Map), Stop> {
    match session.request(|client, _| client.next_row())?.as_deref_mut() {
        Some([Value::Integer(version), Value::Integer(diff), row]) => {
            Ok((*version, *diff, if let Value::Map(row) = row { std::mem::take(row) } else { Map::new() }))
        }
        _ => Err(Stop::Failed("The server ended the view's feed".into())),
    }
}

fn list_changes(session: &mut Session, columns: &[String]) -> Result<(), Stop> {
    let heading = ["version".into(), "diff".into()].into_iter().chain(columns.iter().cloned()).collect();
    let mut csv = Output::new(session.style, heading);
    loop {
        let (version, diff, mut row) = next_change(session)?;
        if diff == 0 {
            continue;
        }
        row.sort_by_key(|(key, _)| columns.iter().position(|column| column == key));
        match session.style.format {
            Format::Table => writeln!(io::stdout(), "{version} {diff:+} {}", values::literal(&Value::Map(row)))?,
            Format::Json => {
                let entries =
                    [("version", Value::Integer(version)), ("diff", Value::Integer(diff)), ("row", Value::Map(row))];
                writeln!(io::stdout(), "{}", json::spaced(&values::Json(&values::object(entries))))?;
            }
            Format::Csv => {
                let fields =
                    [version, diff].map(Value::Integer).into_iter().chain(row.into_iter().map(|entry| entry.1));
                csv.add(&Vec::from_iter(fields), false)?;
            }
        }
    }
}

fn show_table(session: &mut Session, view: &str, columns: &[String]) -> Result<(), Stop> {
    let client = session.server.connect().map_err(|error| Stop::Failed(session.server.cannot_connect(&error)))?;
    let (changed, changes) = mpsc::sync_channel(1);
    std::thread::scope(|scope| {
        let drawing =
            std::thread::Builder::new().spawn_scoped(scope, || draw_frames(client, view, columns, changes))?;
        let (mut has_news, mut outcome) = (true, Ok(()));
        while outcome.is_ok() && !drawing.is_finished() {
            outcome = next_change(session).map(|(_, diff, _)| {
                if std::mem::replace(&mut has_news, diff != 0) && diff == 0 {
                    // A full channel holds the same signal already.
                    let _ = changed.try_send(());
                }
            });
        }
        drop(changed);
        let drawn = drawing.join().map_err(|_| Stop::Failed("Drawing failed on an internal error".into()))?;
        writeln!(io::stdout())?;
        outcome.and(drawn.map_err(Stop::from))
    })
}

fn draw_frames(mut client: Client, view: &str, columns: &[String], changes: Receiver<()>) -> io::Result<()> {
    let (mut shown, mut drawn_size) = (None, None);
    write!(io::stdout(), "{CLEAR_SCREEN}")?;
    loop {
        let size = terminal::size();
        match changes.recv_timeout(FRAME_TIME) {
            Err(RecvTimeoutError::Disconnected) => return Ok(()),
            Err(RecvTimeoutError::Timeout) if size == drawn_size => continue,
            _ => drawn_size = size,
        }
        let (width, height) = size.unwrap_or((80, 24));
        let (total, rows) = first_rows(&mut client, view, columns, height.saturating_sub(LINES_AROUND_ROWS).max(1))?;
        let mut lines = vec![format!("  Watching {}. Ctrl-C stops.", terminal::printable(&Quoted(view).to_string()))];
        // The rows start after the three lines of the heading.
        for (position, line) in table::lines(columns, &rows, Fit::Cut(width.saturating_sub(3))).iter().enumerate() {
            let row = position.checked_sub(3).and_then(|position| rows.get(position));
            let is_new = row.zip(shown.as_ref()).is_some_and(|(row, shown): (_, &Vec<_>)| !shown.contains(row));
            lines.push(format!("{} {line}", if is_new { '*' } else { ' ' }));
        }
        let part = if total > rows.len() as u64 { format!("the first {} of ", rows.len()) } else { String::new() };
        lines.push(format!("  ({part}{})", counted(total, ["row", "rows"])));
        let fitted = |line: &String| table::cut(line, width.saturating_sub(1)) + CLEAR_REST_OF_LINE + "\n";
        write!(io::stdout(), "{HOME}{}{CLEAR_BELOW}", lines.iter().map(fitted).collect::<String>())?;
        io::stdout().flush()?;
        shown = Some(rows);
        std::thread::sleep(FRAME_TIME);
    }
}

/// The number of rows and the first of them, from one snapshot.
fn first_rows(client: &mut Client, view: &str, columns: &[String], limit: usize) -> io::Result<(u64, Vec<Vec<Cell>>)> {
    let (view, columns) = (Quoted(view), columns.iter().map(|column| Quoted(column).to_string()).collect::<Vec<_>>());
    client.begin()?;
    let total = all_rows(
        client,
        "SHOW VIEWS YIELD name, rows WHERE name = $name RETURN rows",
        &[("name".into(), Value::String(view.0.into()))],
    )?;
    let rows = all_rows(client, &format!("FROM {view} RETURN {} LIMIT {limit}", columns.join(", ")), &[])?;
    client.rollback()?;
    let total = if let Some(Value::Integer(total)) = total.concat().pop() { total.unsigned_abs() } else { 0 };
    Ok((total, rows.iter().map(|row| row.iter().map(Cell::of).collect()).collect()))
}
