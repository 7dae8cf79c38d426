//! The users and roles that statements have made. They are part of the catalog, so each commit and backup has them.

use std::collections::{BTreeMap, BTreeSet};

use imbl::OrdMap;

use crate::Text;

/// Each map is keyed by name. The built-in roles are not stored.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct AccountCatalog {
    pub users: OrdMap<Text, UserDefinition>,
    pub roles: OrdMap<Text, RoleDefinition>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct UserDefinition {
    /// The version of the commit that made it, which tells it from an earlier user of its name.
    pub created: u64,
    /// A PHC string.
    pub password_hash: Text,
    pub must_change_password: bool,
    pub is_suspended: bool,
    pub roles: BTreeSet<Text>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct RoleDefinition {
    /// The views that it may read, each with the version from which on it may.
    pub views: BTreeMap<Text, u64>,
}

impl AccountCatalog {
    /// It takes O(1), and may say no in vain.
    pub fn is_clone_of(&self, other: &Self) -> bool {
        self.users.ptr_eq(&other.users) && self.roles.ptr_eq(&other.roles)
    }

    /// Returns the roles that had the view.
    pub fn revoke_everywhere(&mut self, view: &str) -> Vec<Text> {
        let granted = self.roles.iter().filter(|(_, role)| role.views.contains_key(view));
        let names: Vec<Text> = granted.map(|(name, _)| name.clone()).collect();
        for name in &names {
            self.roles[name].views.remove(view);
        }
        names
    }
}
