//! Who may do what.
//!
//! The built-in roles form a ladder of [`Level`]s. A role that a statement has made only has views, which matter to a
//! user who has no built-in role: a *guest*. Each client has a [`Pass`], which is asked before a statement runs, and
//! again at each procedure and feed. While a transaction is open its pass can only lose rights, and it ends the
//! transaction once it has lost one that was used.

mod pass;
pub mod passwords;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::RwLock;
pub use pass::Pass;
use retegraph_storage::{AccountCatalog, Text};

/// Each may do all that those before it may.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// Reads only the views that are granted to its roles.
    #[default]
    Guest,
    Reader,
    /// Writes, with the labels, types and keys that are there.
    Editor,
    Publisher,
    /// Changes indexes, constraints, views and triggers.
    Architect,
    Admin,
}

pub const BUILT_IN_ROLES: [(&str, Level); 5] = [
    ("reader", Level::Reader),
    ("editor", Level::Editor),
    ("publisher", Level::Publisher),
    ("architect", Level::Architect),
    ("admin", Level::Admin),
];

impl Level {
    pub fn of_role(role: &str) -> Option<Self> {
        BUILT_IN_ROLES.iter().find(|(name, _)| *name == role).map(|(_, level)| *level)
    }

    pub fn role(self) -> Option<&'static str> {
        BUILT_IN_ROLES.iter().find(|(_, level)| *level == self).map(|(name, _)| *name)
    }
}

/// The account that a client has logged in to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Login {
    /// The administrator from the environment, or anyone if there is none.
    Owner,
    /// The reader from the environment.
    Reader,
    /// A user in the catalog, and not a later one of the same name.
    Stored { created: u64 },
}

#[derive(Clone, Default)]
pub struct Rights {
    pub level: Level,
    /// Each with the version from which on it may be read.
    pub views: BTreeMap<Text, u64>,
    /// It has no other right then.
    pub must_change_password: bool,
}

impl Rights {
    /// `None` for a user who has been dropped or suspended.
    pub fn of(user: &str, login: Login, accounts: &AccountCatalog) -> Option<Self> {
        let user = match login {
            Login::Owner => return Some(Self { level: Level::Admin, ..Self::default() }),
            Login::Reader => return Some(Self { level: Level::Reader, ..Self::default() }),
            Login::Stored { created } => {
                accounts.users.get(user).filter(|user| user.created == created && !user.is_suspended)?
            }
        };
        let mut rights = Self { must_change_password: user.must_change_password, ..Self::default() };
        for role in user.roles.iter().filter(|_| !user.must_change_password) {
            rights.level = rights.level.max(Level::of_role(role).unwrap_or_default());
            for (view, since) in accounts.roles.get(role).into_iter().flat_map(|role| &role.views) {
                let earliest = rights.views.entry(view.clone()).or_insert(*since);
                *earliest = (*earliest).min(*since);
            }
        }
        Some(rights)
    }
}

/// The accounts of the newest durable commit. One load tells whether they have changed.
pub struct Directory {
    edition: AtomicU64,
    accounts: RwLock<AccountCatalog>,
}

impl Directory {
    pub fn new(accounts: AccountCatalog) -> Self {
        Self { edition: AtomicU64::new(0), accounts: RwLock::new(accounts) }
    }

    /// Calls must come in the order of the commits.
    pub fn publish(&self, accounts: &AccountCatalog) {
        if !self.accounts.read().is_clone_of(accounts) {
            *self.accounts.write() = accounts.clone();
            self.edition.fetch_add(1, Ordering::Release);
        }
    }

    #[inline]
    fn edition(&self) -> u64 {
        self.edition.load(Ordering::Acquire)
    }

    pub fn accounts(&self) -> AccountCatalog {
        self.accounts.read().clone()
    }
}
