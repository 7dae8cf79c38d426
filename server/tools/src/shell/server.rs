//! Where the server is, and how to log in to it.

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use retegraph_protocol::Credentials;
use retegraph_protocol::{Client, Failure, Uri, Value};

use crate::{Outcome, environment};

const LOGIN_PATIENCE: Duration = Duration::from_secs(30);

pub struct Server {
    pub address: String,
    uri: Uri,
    credentials: Option<Credentials>,
}

impl Server {
    pub fn log_in(address: &str, user: Option<String>) -> Outcome<(Self, Client)> {
        // Not left to clap, whose error would repeat a password in the text.
        let uri = address.parse().map_err(|cause| format!("cannot use --uri: {cause}"))?;
        let credentials = match (user, environment::credentials(environment::OWNER)?) {
            (Some(user), known) if known.as_ref().is_none_or(|known| known.user != user) => Some(ask_password(user)?),
            (_, known) => known,
        };
        let mut server = Self { address: address.into(), uri, credentials };
        let mut outcome = server.connect();
        let needs_login = server.credentials.is_none() && outcome.as_ref().is_err_and(is_unauthorized);
        if needs_login && io::stdin().is_terminal() {
            server.credentials = Some(ask_password(ask_user()?)?);
            outcome = server.connect();
        }
        match outcome {
            Ok(client) => Ok((server, client)),
            Err(_) if needs_login && server.credentials.is_none() => {
                Err(format!("{address} needs a login. Set {}=user/password", environment::OWNER).into())
            }
            Err(error) => Err(server.cannot_connect(&error).into()),
        }
    }

    pub fn connect(&self) -> io::Result<Client> {
        self.connect_with(LOGIN_PATIENCE)
    }

    pub fn connect_with(&self, patience: Duration) -> io::Result<Client> {
        let login = self.credentials.as_ref().map(|account| (account.user.as_str(), account.password.as_str()));
        Client::connect(&self.uri, login, Some(patience))
    }

    pub fn cannot_connect(&self, error: &io::Error) -> String {
        let is_refused = error.kind() == io::ErrorKind::ConnectionRefused;
        let advice = if is_refused { ". Start a server with `retegraph serve`, or name one with --uri" } else { "" };
        format!("cannot connect to {}: {error}{advice}", self.address)
    }
}

/// The server's refusal. Any error without one, unless it is a cancellation, ends the connection.
pub fn failure_in(error: &io::Error) -> Option<&Failure> {
    error.get_ref()?.downcast_ref()
}

pub fn all_rows(client: &mut Client, query: &str, parameters: &[(String, Value)]) -> io::Result<Vec<Vec<Value>>> {
    client.run_with(query, parameters)?;
    std::iter::from_fn(|| client.next_row().transpose()).collect()
}

fn is_unauthorized(error: &io::Error) -> bool {
    failure_in(error).is_some_and(|failure| failure.code.ends_with("Security.Unauthorized"))
}

fn ask_user() -> io::Result<String> {
    write!(io::stderr(), "User: ")?;
    let mut user = String::new();
    io::stdin().read_line(&mut user)?;
    Ok(user.trim().into())
}

fn ask_password(user: String) -> Outcome<Credentials> {
    match rpassword::prompt_password("Password: ") {
        Ok(password) => Ok(Credentials { user, password }),
        Err(error) => {
            Err(format!("cannot ask for a password: {error}. Set {}=user/password", environment::OWNER).into())
        }
    }
}
