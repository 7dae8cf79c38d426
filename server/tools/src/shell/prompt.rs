//! The interactive loop: line editing and history.

use std::io::{self, Write};
use std::path::PathBuf;

use rustyline::config::{Behavior, CompletionType, Config};
use rustyline::error::ReadlineError;
use rustyline::history::FileHistory;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{Editor, Helper, highlight, hint};

use super::completion::Completions;
use super::script::Splitter;
use super::session::{Session, Stop};
use crate::terminal;

const HISTORY_VARIABLE: &str = "RETEGRAPH_HISTORY";
const HISTORY_ENTRIES: usize = 1000;

impl Helper for Completions {}
impl highlight::Highlighter for Completions {}

impl hint::Hinter for Completions {
    type Hint = String;
}

/// Enter starts a new line until the statement is complete.
impl Validator for Completions {
    fn validate(&self, context: &mut ValidationContext) -> rustyline::Result<ValidationResult> {
        let (_, is_complete) = Splitter::split(context.input());
        Ok(if is_complete { ValidationResult::Valid(None) } else { ValidationResult::Incomplete })
    }
}

impl From<ReadlineError> for Stop {
    fn from(error: ReadlineError) -> Self {
        Self::Failed(format!("cannot read from the terminal: {error}"))
    }
}

/// An empty variable turns the file off.
fn history_file() -> Option<PathBuf> {
    match std::env::var_os(HISTORY_VARIABLE) {
        Some(path) => (!path.is_empty()).then(|| path.into()),
        None => std::env::home_dir().map(|home| home.join(".retegraph_history")),
    }
}

/// One editor serves the whole session, since it holds what was typed ahead.
pub struct Prompt(Editor<Completions, FileHistory>);

impl Prompt {
    /// Make it before the session. It replaces the handler of SIGINT, whereas the session's passes the signal on.
    pub fn new() -> rustyline::Result<Self> {
        let config = Config::builder().max_history_size(HISTORY_ENTRIES)?.history_ignore_space(true);
        Editor::with_config(config.completion_type(CompletionType::List).behavior(Behavior::PreferTerm).build())
            .map(Self)
    }
}

pub fn converse(Prompt(mut editor): Prompt, session: &mut Session) -> Result<(), Stop> {
    let mut file = history_file();
    if let Some(path) = file.take_if(|path| path.exists() && editor.load_history(path).is_err()) {
        terminal::tell(&format!("Cannot read {}, so the history will not be saved", path.display()));
    }
    writeln!(
        io::stderr(),
        "Connected to {}. End a statement with a semicolon. :help lists the commands.",
        session.server.address
    )?;
    while !session.has_exited() {
        editor.set_helper(Some(Completions::new(session.server.clone(), session.parameter_names())));
        let input = match editor.readline(if session.is_in_transaction() { "retegraph# " } else { "retegraph> " }) {
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => break,
            input => input?,
        };
        if retegraph_query::before_password(&input).is_none() {
            editor.add_history_entry(input.trim_end())?;
        }
        if let Some(path) = file.take_if(|path| editor.append_history(path).is_err()) {
            terminal::tell(&format!("Cannot write {}, so the history will not be saved", path.display()));
        }
        session.clear_cancellation();
        match Splitter::split(&input).0.iter().try_for_each(|entry| session.execute(&entry.text)) {
            Ok(()) => {}
            Err(Stop::Failed(message) | Stop::Cancelled(message)) => terminal::tell(&message),
            Err(closed) => return Err(closed),
        }
    }
    if session.is_in_transaction() {
        terminal::tell("The open transaction was rolled back.");
    }
    Ok(())
}
