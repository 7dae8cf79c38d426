//! What one client may do, and which of that its open transaction has done.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use retegraph_storage::{AccountCatalog, Code, Error, Reason, Result, Text};

use super::{Directory, Level, Login, Rights};

/// No edition of the directory has this number.
const NO_EDITION: u64 = u64::MAX;

pub struct Pass {
    user: Text,
    login: Login,
    directory: Arc<Directory>,
    /// The edition of the directory under which the transaction is known to be in order.
    checked: AtomicU64,
    state: Mutex<State>,
}

#[derive(Clone)]
struct State {
    /// Those that the user has had ever since the transaction began. A later grant must not open its older snapshot.
    rights: Option<Arc<Rights>>,
    /// Whether they may be fewer than the user has now.
    is_narrowed: bool,
    used_level: Level,
    used_views: Vec<Text>,
}

impl State {
    fn narrow(&mut self, now: Option<Rights>) {
        self.is_narrowed = true;
        self.rights = self.rights.take().zip(now).map(|(held, mut now)| {
            now.level = now.level.min(held.level);
            now.views.retain(|view, _| held.views.contains_key(view));
            Arc::new(now)
        });
    }

    fn covers_use(&self) -> bool {
        self.rights.as_ref().is_some_and(|rights| {
            let may_read = |view| rights.level >= Level::Reader || rights.views.contains_key(view);
            rights.level >= self.used_level && self.used_views.iter().all(may_read)
        })
    }
}

impl Pass {
    pub fn new(user: Text, login: Login, directory: Arc<Directory>) -> Self {
        let state = State { rights: None, is_narrowed: true, used_level: Level::Guest, used_views: Vec::new() };
        Self { user, login, directory, checked: AtomicU64::new(NO_EDITION), state: Mutex::new(state) }
    }

    /// For a new transaction, before it takes its snapshot. Returns its level.
    pub fn begin(&self) -> Result<Level> {
        if self.login == Login::Owner {
            return Ok(Level::Admin);
        }
        let (mut state, edition) = (self.state.lock(), self.directory.edition());
        if state.is_narrowed || self.checked.load(Relaxed) != edition {
            state.rights = Rights::of(&self.user, self.login, &self.directory.accounts()).map(Arc::new);
            state.is_narrowed = false;
        }
        state.used_level = Level::Guest;
        state.used_views.clear();
        self.checked.store(edition, Relaxed);
        state.rights.as_ref().map(|rights| rights.level).ok_or_else(|| self.user_is_gone())
    }

    /// Fails once the transaction has used a right that its user has lost.
    #[inline]
    pub fn check(&self) -> Result<()> {
        let is_in_order = self.login == Login::Owner || self.checked.load(Relaxed) == self.directory.edition();
        if is_in_order { Ok(()) } else { self.review() }
    }

    /// The errors are interruptions, so that nothing on their way up takes them for a failure of the query.
    #[cold]
    fn review(&self) -> Result<()> {
        let (mut state, edition) = (self.state.lock(), self.directory.edition());
        state.narrow(Rights::of(&self.user, self.login, &self.directory.accounts()));
        if state.covers_use() {
            self.checked.store(edition, Relaxed);
            return Ok(());
        }
        if state.rights.is_none() {
            return Err(self.user_is_gone());
        }
        let message = format!("The user '{}' has lost a role or a grant that this transaction needs", self.user);
        Err(Error::new(Code::Terminated, message).because(Reason::RightsRevoked))
    }

    fn user_is_gone(&self) -> Error {
        let message = format!("The user '{}' has been dropped or suspended", self.user);
        Error::new(Code::Terminated, message).because(Reason::UserGone)
    }

    /// If the transaction writes, and would lose a right under these accounts, it loses that now. Returns whether it has.
    pub fn revoke_from_writer(&self, accounts: &AccountCatalog) -> bool {
        let mut state = self.state.lock();
        if state.used_level < Level::Editor {
            return false;
        }
        let mut narrowed = state.clone();
        narrowed.narrow(Rights::of(&self.user, self.login, accounts));
        if narrowed.covers_use() {
            return false;
        }
        *state = narrowed;
        self.checked.store(NO_EDITION, Relaxed);
        true
    }

    pub fn level(&self) -> Level {
        if self.login == Login::Owner { Level::Admin } else { self.rights().level }
    }

    pub fn rights(&self) -> Arc<Rights> {
        self.state.lock().rights.clone().unwrap_or_default()
    }

    /// `what` completes "may not".
    pub fn permit(&self, level: Level, what: impl FnOnce() -> String) -> Result<()> {
        if self.login == Login::Owner {
            return Ok(());
        }
        self.check()?;
        let mut state = self.state.lock();
        let rights = state.rights.as_ref().ok_or_else(|| self.user_is_gone())?;
        if rights.must_change_password {
            return Err(password_is_due());
        }
        if let Some(role) = level.role().filter(|_| rights.level < level) {
            let message = format!("The user '{}' may not {}. That takes the role {role}", self.user, what());
            return Err(Error::new(Code::Forbidden, message));
        }
        state.used_level = state.used_level.max(level);
        Ok(())
    }

    /// Returns the version from which on the view may be read.
    pub fn permit_view(&self, view: &str) -> Result<u64> {
        if self.level() >= Level::Reader {
            return self.permit(Level::Reader, || "read views".into()).map(|()| 0);
        }
        self.check()?;
        let mut state = self.state.lock();
        let grant = state.rights.as_ref().and_then(|rights| rights.views.get_key_value(view));
        let (view, since) =
            grant.map(|(view, since)| (view.clone(), *since)).ok_or_else(|| self.view_is_not_granted())?;
        if !state.used_views.contains(&view) {
            state.used_views.push(view);
        }
        Ok(since)
    }

    /// It is the same for a view that does not exist.
    pub fn view_is_not_granted(&self) -> Error {
        let message = format!("The user '{}' may read only the views that SHOW VIEWS lists for them", self.user);
        Error::new(Code::Forbidden, message)
    }

    /// For an error of a running statement. That of a view can quote any value which the view's query has read.
    #[cold]
    pub fn veil(&self, error: Error) -> Error {
        let is_about_no_data = matches!(error.code(), Code::Forbidden | Code::Terminated | Code::ParameterMissing);
        if is_about_no_data || self.state.lock().used_views.is_empty() {
            return error;
        }
        error.reworded(match error.code() {
            Code::CursorTooOld => "The feed cannot go on from that version. Start again with `since` null",
            _ => "The statement, or a view that it reads, has failed. The cause could quote data, so it takes the role reader to see it",
        })
    }
}

fn password_is_due() -> Error {
    let message = "The password must be changed first, with ALTER CURRENT USER SET PASSWORD FROM 'old' TO 'new'";
    Error::new(Code::CredentialsExpired, message)
}
