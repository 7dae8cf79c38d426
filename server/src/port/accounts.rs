//! Who may log in.

use foldhash::HashMap;
use parking_lot::Mutex;
use retegraph_engine::frontend::{Login, Turn};
use retegraph_protocol::Credentials;
use retegraph_storage::{AccountCatalog, Text, UserDefinition};
use ring::digest::{Context, Digest, SHA256};
use subtle::ConstantTimeEq;

/// The accounts that no statement can change. With them, the users that statements have made can log in too.
#[derive(Clone)]
pub struct Accounts {
    pub owner: Credentials,
    /// May read everything and change nothing. Its user name should differ from the owner's.
    pub reader: Option<Credentials>,
}

/// Logins are compared as digests, so that the time taken shows neither a right prefix, nor a secret's length, nor
/// whether it was the user or the password that was wrong.
pub struct Logins {
    from_environment: Vec<(String, Digest, Login)>,
    /// For each stored user, a digest of their hash and the password that has fitted it. A pool then pays for one hash.
    verified: Mutex<HashMap<Text, Digest>>,
}

impl Logins {
    pub fn new(accounts: &Accounts) -> Self {
        let all = accounts.reader.iter().map(|reader| (reader, Login::Reader)).chain([(&accounts.owner, Login::Owner)]);
        let all = all.map(|(account, login)| (account.user.clone(), digest(&account.user, &account.password), login));
        Self { from_environment: all.collect(), verified: Mutex::default() }
    }

    /// The account that matches, as far as that can be told at once.
    pub fn recognise(&self, name: &str, password: &str, stored: &AccountCatalog) -> Option<Login> {
        let given = digest(name, password);
        if let Some((.., login)) = self.from_environment.iter().find(|(_, wanted, _)| are_equal(wanted, &given)) {
            return Some(*login);
        }
        let user = self.stored_user(name, stored)?;
        let wanted = *self.verified.lock().get(name)?;
        are_equal(&wanted, &digest(&user.password_hash, password)).then_some(Login::Stored { created: user.created })
    }

    /// It takes as long for a name that no user has.
    pub fn verify(&self, name: &str, password: &str, stored: &AccountCatalog, turn: Turn) -> Option<Login> {
        if let Some(login) = self.recognise(name, password, stored) {
            return Some(login);
        }
        let Some(user) = self.stored_user(name, stored) else { return turn.hash(password).ok().and(None) };
        if !turn.verify(password, &user.password_hash) {
            return None;
        }
        let mut verified = self.verified.lock();
        verified.retain(|name, _| stored.users.contains_key(name));
        verified.insert(name.into(), digest(&user.password_hash, password));
        Some(Login::Stored { created: user.created })
    }

    /// An account from the environment hides a stored user of its name.
    fn stored_user<'a>(&self, name: &str, stored: &'a AccountCatalog) -> Option<&'a UserDefinition> {
        let is_hidden = self.from_environment.iter().any(|(user, ..)| user == name);
        stored.users.get(name).filter(|user| !user.is_suspended && !is_hidden)
    }
}

fn are_equal(first: &Digest, second: &Digest) -> bool {
    first.as_ref().ct_eq(second.as_ref()).into()
}

fn digest(user: &str, password: &str) -> Digest {
    let mut context = Context::new(&SHA256);
    context.update(&(user.len() as u64).to_be_bytes());
    context.update(user.as_bytes());
    context.update(password.as_bytes());
    context.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_whole_pair_matches() {
        let account = |user: &str, password: &str| Credentials { user: user.into(), password: password.into() };
        let logins = Logins::new(&Accounts { owner: account("ada", "one"), reader: Some(account("bob", "two")) });
        let login = |user, password| logins.recognise(user, password, &AccountCatalog::default());
        assert_eq!(login("ada", "one"), Some(Login::Owner));
        assert_eq!(login("bob", "two"), Some(Login::Reader));
        for (user, password) in [("ada", "two"), ("ada", "on"), ("ada", "one1"), ("ad", "aone"), ("", "")] {
            assert_eq!(login(user, password), None, "{user}/{password}");
        }
    }
}
