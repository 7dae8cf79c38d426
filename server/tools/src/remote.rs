//! Logs in to a server, for a command that does one job.

use std::time::Duration;

use retegraph_protocol::{Client, Uri};

use crate::{Outcome, environment};

/// A scheduled job should fail rather than hang.
const PATIENCE: Duration = Duration::from_secs(60);

/// `text` is what `--uri` gave.
pub fn connect(text: &str) -> Outcome<Client> {
    connect_by("--uri", text, PATIENCE)
}

pub fn connect_by(flag: &str, text: &str, patience: Duration) -> Outcome<Client> {
    // Not left to clap, whose error would repeat a password in the text.
    let uri: Uri = text.parse().map_err(|cause| format!("cannot use {flag}: {cause}"))?;
    let credentials = environment::credentials(environment::OWNER)?;
    let login = credentials.as_ref().map(|account| (account.user.as_str(), account.password.as_str()));
    Ok(Client::connect(&uri, login, Some(patience)).map_err(|error| format!("cannot connect to {text}: {error}"))?)
}
