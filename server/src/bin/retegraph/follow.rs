//! `retegraph serve --follow`: fetches a primary's commits, as a client of it.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use retegraph::Options;
use retegraph_engine::frontend::{Event, Outlook, Standby};
use retegraph_protocol::{Client, Credentials, Failure, Uri, Value};
use retegraph_storage::{Backup, Store};
use retegraph_tools::backup;

use crate::{Outcome, environment, terminal};

/// Asking for several commits at once costs the primary far less than asking for each.
const REST: Duration = Duration::from_millis(20);
const RETRY: Duration = Duration::from_millis(200);
const LONGEST_RETRY: Duration = Duration::from_secs(2);
/// The silence after which a connection counts as cut.
const PATIENCE: Duration = Duration::from_secs(20);
/// A primary that hangs must not keep a standby from opening, and from being promoted.
const PATIENCE_AT_START: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Primary {
    /// As it was given.
    pub name: String,
    uri: Uri,
    credentials: Option<Credentials>,
    data: PathBuf,
    options: Options,
}

/// A backup of the primary, in the standby's folder.
pub struct Copy(PathBuf);

impl Primary {
    pub fn new(name: &str, data: &Path, options: Options) -> Outcome<Self> {
        // Not left to clap, whose error would repeat a password in the text.
        let uri = name.parse().map_err(|cause| format!("cannot use --follow: {cause}"))?;
        Ok(Self { name: name.into(), uri, credentials: environment::login_of_standby()?, data: data.into(), options })
    }

    fn connect(&self, patience: Duration) -> io::Result<Client> {
        let login = self.credentials.as_ref().map(|account| (account.user.as_str(), account.password.as_str()));
        Client::connect(&self.uri, login, Some(patience))
    }

    fn open(&self) -> Outcome<Standby> {
        Ok(Standby::open(&self.data, self.options.clone(), &self.uri.address())?)
    }

    /// It fails if the primary refuses the standby. If that cannot be reached, only a standby with no data waits for it.
    pub fn start_standby(&self) -> Outcome<Standby> {
        let (mut standby, mut last_cause) = (self.open()?, None);
        loop {
            let outcome = self.first_contact(&mut standby);
            standby.disconnect();
            let cause = match outcome {
                Ok(None) => return Ok(standby),
                Ok(Some(copy)) => {
                    standby.database().close()?;
                    drop(standby);
                    return self.start_afresh(copy);
                }
                Err(error) if is_refusal(&*error) => return Err(self.blame(&*error).into()),
                Err(error) => self.blame(&*error),
            };
            if last_cause.replace(cause.clone()) != Some(cause.clone()) {
                terminal::tell(&format!("retegraph: {cause}. It keeps trying"));
            }
            if !standby.is_blank() {
                return Ok(standby);
            }
            std::thread::sleep(RETRY);
        }
    }

    fn first_contact(&self, standby: &mut Standby) -> Outcome<Option<Copy>> {
        let (outlook, _) = ask(&mut self.connect(PATIENCE_AT_START)?, standby, None)?;
        self.copy_if_needed(standby, outlook)
    }

    /// The standby that had the folder must be closed.
    pub fn start_afresh(&self, Copy(file): Copy) -> Outcome<Standby> {
        Store::replace(&self.data, Backup::load(&file)?)?;
        self.open()
    }

    fn copy_if_needed(&self, standby: &Standby, outlook: Outlook) -> Outcome<Option<Copy>> {
        let (name, version) = (&self.name, standby.version());
        match outlook {
            Outlook::AskAtOnce | Outlook::Rest => return Ok(None),
            Outlook::Behind if standby.is_blank() => {}
            Outlook::Behind => terminal::tell(&format!(
                "retegraph: the log of {name} does not reach back to commit {version}. Starting afresh"
            )),
            Outlook::Diverged => {
                let file = standby.set_aside(&self.data)?;
                let file = file.display();
                terminal::tell(&format!(
                    "retegraph: the history of {name} has left out commit {version}. That state is kept in {file}. Starting afresh"
                ));
            }
        }
        let file = Store::make_scratch(&self.data)?.join("primary.backup");
        backup::save(&mut self.connect(PATIENCE)?, &file)?;
        Ok(Some(Copy(file)))
    }

    /// Returns when the standby is promoted, or has a copy with which it must start afresh. Clients reach it at `address`.
    pub fn follow(&self, mut standby: Standby, address: &str) -> Option<Copy> {
        standby.wake_this_thread();
        let (mut last_cause, mut pause) = (None, RETRY);
        while standby.is_following() {
            let outcome = self.follow_once(&mut standby, address, &mut last_cause);
            standby.disconnect();
            let cause = match outcome {
                Ok(copy) => return copy.filter(|_| standby.retire()),
                Err(error) => self.blame(&*error),
            };
            pause = if last_cause.is_some() { (2 * pause).min(LONGEST_RETRY) } else { RETRY };
            if last_cause.as_ref() != Some(&cause) && standby.is_following() {
                standby.report(Event::FollowingFailed { cause: &cause });
            }
            last_cause = Some(cause);
            std::thread::sleep(pause);
        }
        None
    }

    fn follow_once(
        &self,
        standby: &mut Standby,
        address: &str,
        last_cause: &mut Option<String>,
    ) -> Outcome<Option<Copy>> {
        let mut client = self.connect(PATIENCE)?;
        while standby.is_following() {
            let (outlook, newest) = ask(&mut client, standby, Some(address))?;
            if let Some(copy) = self.copy_if_needed(standby, outlook)? {
                return Ok(Some(copy));
            }
            standby.apply(newest)?;
            if last_cause.take().is_some() {
                standby.report(Event::FollowingResumed { version: standby.version() });
            }
            if outlook == Outlook::Rest {
                std::thread::park_timeout(REST);
            }
        }
        Ok(None)
    }

    fn blame(&self, error: &(dyn std::error::Error + 'static)) -> String {
        let advice = match failure_in(error) {
            Some(failure) if failure.code.ends_with("OtherHistory") => {
                ". To make a standby of it, start from an empty folder"
            }
            Some(failure) if failure.code.contains(".Security.") => {
                ". Set RETEGRAPH_FOLLOW_AUTH to an administrator's user/password"
            }
            _ => "",
        };
        format!("cannot follow {}: {}{advice}", self.name, error.to_string().trim_end_matches('.'))
    }
}

/// One request and its answer. Returns what to do next, and the primary's newest commit.
fn ask(client: &mut Client, standby: &mut Standby, address: Option<&str>) -> Outcome<(Outlook, u64)> {
    let (history, last_fork, version) = standby.position();
    let parameters = [
        ("history", Value::String(history)),
        ("lastFork", Value::Integer(last_fork as i64)),
        ("version", Value::Integer(version as i64)),
        ("address", address.map_or(Value::Null, |address| Value::String(address.into()))),
    ];
    client.run_with(&Standby::statement(), &parameters.map(|(name, value)| (name.into(), value)))?;
    loop {
        match client.next_row()?.as_deref() {
            Some([Value::String(kind), _, Value::Bytes(bytes)]) => standby.receive(kind, bytes)?,
            Some([Value::String(kind), Value::Integer(newest), _]) => {
                return Ok((Standby::outlook(kind)?, *newest as u64));
            }
            _ => return Err("it has sent something else than commits".into()),
        }
    }
}

fn failure_in<'a>(error: &'a (dyn std::error::Error + 'static)) -> Option<&'a Failure> {
    error.downcast_ref::<io::Error>()?.get_ref()?.downcast_ref()
}

/// Whether trying again cannot help.
fn is_refusal(error: &(dyn std::error::Error + 'static)) -> bool {
    let lasts =
        |code: &str| [".Security.", "OtherHistory", ".Procedure.", "SyntaxError"].iter().any(|it| code.contains(it));
    failure_in(error).is_some_and(|failure| lasts(&failure.code))
}
