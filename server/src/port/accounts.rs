//! Who may log in.

use retegraph_protocol::Credentials;
use ring::digest::{Context, Digest, SHA256};
use subtle::ConstantTimeEq;

#[derive(Clone)]
pub struct Accounts {
    pub owner: Credentials,
    /// May read everything and change nothing. Its user name should differ from the owner's.
    pub reader: Option<Credentials>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Owner,
    Reader,
}

/// Logins are compared as digests, so that the time taken shows neither a right prefix, nor a secret's length, nor
/// whether it was the user or the password that was wrong.
pub struct Digests(Vec<(Digest, Role)>);

impl Digests {
    pub fn new(accounts: &Accounts) -> Self {
        let all = accounts.reader.iter().map(|reader| (reader, Role::Reader)).chain([(&accounts.owner, Role::Owner)]);
        Self(all.map(|(account, role)| (digest(&account.user, &account.password), role)).collect())
    }

    pub fn role_of(&self, user: &str, password: &str) -> Option<Role> {
        let given = digest(user, password);
        self.0.iter().find(|(wanted, _)| wanted.as_ref().ct_eq(given.as_ref()).into()).map(|account| account.1)
    }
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
        let digests = Digests::new(&Accounts { owner: account("ada", "one"), reader: Some(account("bob", "two")) });
        assert_eq!(digests.role_of("ada", "one"), Some(Role::Owner));
        assert_eq!(digests.role_of("bob", "two"), Some(Role::Reader));
        for (user, password) in [("ada", "two"), ("ada", "on"), ("ada", "one1"), ("ad", "aone"), ("", "")] {
            assert_eq!(digests.role_of(user, password), None, "{user}/{password}");
        }
    }
}
