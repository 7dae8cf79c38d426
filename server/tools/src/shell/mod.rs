//! `retegraph shell`
//!
//! Input from the `prompt` or a file is cut into entries (`script`), which a `session` runs. Rows go to `output`.

mod completion;
mod output;
mod prompt;
mod script;
mod server;
mod session;
mod summary;
mod table;
mod values;
mod watch;

use std::fs::File;
use std::io::{self, Cursor, IsTerminal, Read};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use clap::Args;
use retegraph_engine::TextFile;
use signal_hook::consts::SIGINT;

use crate::{Outcome, terminal};
use output::{Format, Style};
use prompt::Prompt;
use script::{Entry, Splitter};
use server::Server;
use session::{Session, Stop};

/// As if a signal had ended the process.
const INTERRUPTED: u8 = 130;
const OUTPUT_CLOSED: u8 = 141;
/// That of a message to the server.
const MAX_LINE_BYTES: usize = 128 << 20;

const EXAMPLES: &str = "\
Examples:
  retegraph shell
  retegraph shell --format csv 'MATCH (p:Person) RETURN p.name' > names.csv
  retegraph shell --file export.cypher
  retegraph shell ':watch busy'

RETEGRAPH_AUTH=user/password logs in. On a terminal, the shell asks if the server needs it.
A script stops at its first error, with the exit code 1.";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Flags {
    /// Statements or commands to run, in place of standard input.
    #[arg(conflicts_with = "file")]
    query: Option<String>,
    /// The server. For TLS add +s to the scheme, or +ssc to accept any certificate.
    #[arg(long, env = "RETEGRAPH_URI", hide_env_values = true, default_value = "bolt://127.0.0.1:7687")]
    uri: String,
    /// Log in as this user, and ask for the password unless RETEGRAPH_AUTH has it.
    #[arg(long, short, value_name = "NAME")]
    user: Option<String>,
    /// Run this script. It may be gzipped.
    #[arg(long, short)]
    file: Option<PathBuf>,
    /// How rows are written.
    #[arg(long, value_enum, ignore_case = true, default_value = "table")]
    format: Format,
    /// In CSV, put ' before text that a spreadsheet would run as a formula.
    #[arg(long)]
    spreadsheet_safe: bool,
    /// Set a parameter, as in --param 'limit => 10'. May be repeated.
    #[arg(long, short = 'P', value_name = "NAME => VALUE")]
    param: Vec<String>,
}

pub fn run(flags: Flags) -> Outcome<ExitCode> {
    let script: Option<(Option<String>, Box<dyn Read + Send>)> = match (flags.query, &flags.file) {
        (Some(query), _) => Some((None, Box::new(Cursor::new(query)))),
        (None, Some(path)) if path.as_os_str() != "-" => {
            let file = File::open(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
            Some((Some(path.display().to_string()), Box::new(file)))
        }
        (None, None) if io::stdin().is_terminal() => None,
        (None, _) => Some((Some("standard input".into()), Box::new(io::stdin()))),
    };
    let (server, client) = Server::log_in(&flags.uri, flags.user)?;
    let style = Style { format: flags.format, is_spreadsheet_safe: flags.spreadsheet_safe, is_timed: script.is_none() };
    let prompt = script.is_none().then(Prompt::new).transpose()?;
    let mut session = Session::new(server, client, style)?;
    let outcome = flags.param.iter().try_for_each(|setting| session.set_parameters(setting));
    let outcome = outcome.map_err(|stop| stop.at("--param")).and_then(|()| match (script, prompt) {
        (Some((name, input)), _) => run_script(&mut session, name.as_deref(), input),
        (None, prompt) => prompt.map_or(Ok(()), |prompt| prompt::converse(prompt, &mut session)),
    });
    match outcome {
        Ok(()) => Ok(ExitCode::SUCCESS),
        Err(Stop::Failed(message)) => Err(message.into()),
        Err(Stop::OutputClosed) => Ok(OUTPUT_CLOSED.into()),
        Err(Stop::Cancelled(message)) => {
            terminal::tell(&format!("retegraph: {message}"));
            Ok(INTERRUPTED.into())
        }
    }
}

fn run_script(session: &mut Session, name: Option<&str>, input: Box<dyn Read + Send>) -> Result<(), Stop> {
    // With no statement to cancel, Ctrl-C ends the process.
    let is_idle = Arc::new(AtomicBool::new(true));
    signal_hook::flag::register_conditional_shutdown(SIGINT, INTERRUPTED.into(), is_idle.clone())?;
    run_entries(session, name, input, &is_idle)?;
    if session.is_in_transaction() {
        return Err(Stop::Failed("the script ended without :commit, so its open transaction was rolled back".into()));
    }
    Ok(())
}

/// Runs each entry as soon as it is complete, so that a script of any length takes little memory.
fn run_entries(
    session: &mut Session,
    name: Option<&str>,
    input: impl Read + Send + 'static,
    is_idle: &AtomicBool,
) -> Result<(), Stop> {
    let locate = |stop: Stop, line: u64| match name {
        Some(name) => stop.at(&format!("{name}, line {line}")),
        None => stop,
    };
    let mut text = TextFile::new(input, None).map_err(|cause| locate(Stop::Failed(cause), 1))?;
    let (mut splitter, mut line, mut has_more) = (Splitter::default(), String::new(), true);
    while has_more && !session.has_exited() {
        let read = text.read_line(&mut line, MAX_LINE_BYTES);
        has_more = read.map_err(|cause| locate(Stop::Failed(cause), text.line_number()))?;
        let entries = if has_more { splitter.add_line(&line) } else { Vec::from_iter(splitter.finish()) };
        for Entry { text, line } in entries {
            is_idle.store(false, Ordering::Relaxed);
            session.execute(&text).map_err(|stop| locate(stop, line))?;
            is_idle.store(true, Ordering::Relaxed);
        }
    }
    Ok(())
}

/// Those of a script that has no commands of the shell.
pub(crate) fn statements_in(path: &std::path::Path) -> Outcome<Vec<String>> {
    let read = || -> Outcome<_> {
        let (mut text, mut whole, mut line) = (TextFile::new(File::open(path)?, None)?, String::new(), String::new());
        while text.read_line(&mut line, MAX_LINE_BYTES)? {
            whole.push_str(&line);
        }
        Ok(Splitter::split(&whole).0.into_iter().map(|entry| entry.text).collect())
    };
    read().map_err(|error| format!("cannot read {}: {error}", path.display()).into())
}
