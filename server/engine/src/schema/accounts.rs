//! The commands for users, roles and grants. Their errors are worded as Neo4j's are.

use retegraph_query::ast::{AccountCommand, GrantVerb, IfTaken, Password, SchemaName, UserSetting};
use retegraph_query::exec::Budget;
use retegraph_storage::{AccountCatalog, Code, Error, Map, Result, RoleDefinition, Text, UserDefinition};

use crate::access::passwords::{Precedence, Turn};
use crate::access::{Level, Login};
use crate::clients::Identity;
use crate::snapshot::{Snapshot, no_such_view};

const MIN_PASSWORD_CHARS: usize = 8;
const MAX_NAME_BYTES: usize = 1024;
/// Neo4j gives this role to every user. There is none such here, and a role of that name must not seem to be it.
const PUBLIC_ROLE: &str = "PUBLIC";
const FROM_ENVIRONMENT: &str = "This account comes from the server's environment, and can be changed only there";

/// A command whose passwords have been hashed and checked, which takes too long for the writer lock.
pub struct AccountChange<'a> {
    command: &'a AccountCommand,
    parameters: &'a Map,
    /// `None` for an embedding program.
    caller: Option<&'a Identity>,
    new_hash: Option<Text>,
    /// The hash against which the caller's old password was checked.
    checked_hash: Option<Text>,
}

fn refusal(action: &str, name: &str, cause: &str) -> Error {
    Error::argument(format!("Failed to {action} '{name}': {cause}."))
}

impl<'a> AccountChange<'a> {
    pub fn new(
        command: &'a AccountCommand,
        parameters: &'a Map,
        caller: Option<&'a Identity>,
        accounts: &AccountCatalog,
        budget: &Budget,
    ) -> Result<Self> {
        let mut change = Self { command, parameters, caller, new_hash: None, checked_hash: None };
        let turn = |precedence| Turn::take(precedence, || budget.clone().check());
        match command {
            AccountCommand::CreateUser { name, settings, .. } | AccountCommand::AlterUser { name, settings, .. } => {
                let name = change.name(name)?;
                for setting in settings {
                    let UserSetting::Password(password) = setting else { continue };
                    let (password, turn) = (change.new_password(password)?, turn(Precedence::First)?);
                    let altered =
                        accounts.users.get(&name).filter(|_| matches!(command, AccountCommand::AlterUser { .. }));
                    if altered.is_some_and(|user| turn.verify(password, &user.password_hash)) {
                        return Err(refusal("alter the specified user", &name, SAME_PASSWORD));
                    }
                    change.new_hash = Some(turn.hash(password)?);
                }
            }
            AccountCommand::AlterOwnPassword { old, new } => {
                let (name, user) = change.own_user(accounts)?;
                let (old, new) = (change.password(old)?, change.new_password(new)?);
                let turn = turn(Precedence::Last)?;
                if !turn.verify(old, &user.password_hash) {
                    return Err(refusal(OWN_PASSWORD, name, WRONG_PASSWORD));
                }
                if old == new {
                    return Err(refusal(OWN_PASSWORD, name, SAME_PASSWORD));
                }
                (change.new_hash, change.checked_hash) = (Some(turn.hash(new)?), Some(user.password_hash));
            }
            _ => {}
        }
        Ok(change)
    }

    /// Returns the accounts of the commit after `snapshot`, and how many updates lead there.
    pub fn apply(&self, snapshot: &Snapshot) -> Result<(AccountCatalog, u64)> {
        let mut edited = snapshot.graph.catalog().accounts.clone();
        let (accounts, version) = (&mut edited, snapshot.version + 1);
        let updates = match self.command {
            AccountCommand::CreateUser { name, if_taken, settings } => {
                self.create_user(self.name(name)?, *if_taken, settings, version, accounts)?
            }
            AccountCommand::AlterUser { name, if_exists, settings } => {
                self.alter_user(&self.name(name)?, *if_exists, settings, accounts)?
            }
            AccountCommand::AlterOwnPassword { .. } => self.alter_own_password(accounts)?,
            AccountCommand::DropUser { name, if_exists } => self.drop_user(&self.name(name)?, *if_exists, accounts)?,
            AccountCommand::CreateRole { name, if_taken } => create_role(self.name(name)?, *if_taken, accounts)?,
            AccountCommand::DropRole { name, if_exists } => drop_role(&self.name(name)?, *if_exists, accounts)?,
            AccountCommand::Membership { verb, roles, users } => {
                self.for_each_pair(roles, users, |role, user| self.set_membership(*verb, role, user, accounts))?
            }
            AccountCommand::ViewAccess { verb, views, roles } => {
                self.for_each_pair(views, roles, |view, role| set_view_access(*verb, view, role, snapshot, accounts))?
            }
        };
        Ok((edited, updates))
    }

    fn parameter(&self, name: &str) -> Result<&'a str> {
        let missing = || Error::new(Code::ParameterMissing, format!("Expected parameter(s): {name}"));
        let value = self.parameters.get(name).ok_or_else(missing)?;
        let mismatch =
            || Error::type_error(format!("The parameter ${name} must be a String, not {}", value.type_name()));
        value.as_str().ok_or_else(mismatch)
    }

    fn name(&self, name: &SchemaName) -> Result<Text> {
        match name {
            SchemaName::Written(name) => Ok(name.text.as_str().into()),
            SchemaName::Parameter(name) => self.parameter(name).map(Text::from),
        }
    }

    fn password(&self, password: &'a Password) -> Result<&'a str> {
        match password {
            Password::Written(text) => Ok(text),
            Password::Parameter(name) => self.parameter(name),
        }
    }

    fn new_password(&self, password: &'a Password) -> Result<&'a str> {
        let too_short = || Error::argument(format!("A password must be at least {MIN_PASSWORD_CHARS} characters."));
        Some(self.password(password)?).filter(|text| text.chars().count() >= MIN_PASSWORD_CHARS).ok_or_else(too_short)
    }

    fn own_user(&self, accounts: &AccountCatalog) -> Result<(&'a Text, UserDefinition)> {
        let caller = self.caller.ok_or_else(|| Error::argument("An embedding program has no current user"))?;
        let Login::Stored { created } = caller.login else {
            return Err(refusal(OWN_PASSWORD, &caller.user, FROM_ENVIRONMENT));
        };
        let user = accounts.users.get(&caller.user).filter(|user| user.created == created && !user.is_suspended);
        Ok((&caller.user, user.cloned().ok_or_else(|| refusal(OWN_PASSWORD, &caller.user, NO_USER))?))
    }

    fn is_from_environment(&self, name: &str) -> bool {
        self.caller.is_some_and(|caller| caller.server.accounts.iter().any(|account| account.user == name))
    }

    fn is_caller(&self, name: &str) -> bool {
        self.caller.is_some_and(|caller| caller.user == name && matches!(caller.login, Login::Stored { .. }))
    }

    /// For a name that no stored user has.
    fn missing_user(&self, action: &str, name: &str, if_exists: bool) -> Result<u64> {
        match self.is_from_environment(name) {
            true => Err(refusal(action, name, FROM_ENVIRONMENT)),
            false if if_exists => Ok(0),
            false => Err(refusal(action, name, NO_USER)),
        }
    }

    fn create_user(
        &self,
        name: Text,
        if_taken: IfTaken,
        settings: &[UserSetting],
        created: u64,
        accounts: &mut AccountCatalog,
    ) -> Result<u64> {
        const ACTION: &str = "create the specified user";
        // HTTP's Basic scheme ends a name at the first colon, and RETEGRAPH_AUTH at the first slash.
        check_name(ACTION, &name, &[':', '/'])?;
        let is_fixed = self.is_from_environment(&name);
        match if_taken {
            _ if !is_fixed && !accounts.users.contains_key(&name) => {}
            IfTaken::Keep => return Ok(0),
            IfTaken::Fail => return Err(refusal(ACTION, &name, "User already exists")),
            IfTaken::Replace if is_fixed => return Err(refusal(ACTION, &name, FROM_ENVIRONMENT)),
            IfTaken::Replace => _ = self.drop_user(&name, false, accounts)?,
        }
        let (password_hash, roles) = Default::default();
        let mut user =
            UserDefinition { created, password_hash, must_change_password: true, is_suspended: false, roles };
        self.configure(&mut user, settings);
        accounts.users.insert(name, user);
        Ok(1)
    }

    fn configure(&self, user: &mut UserDefinition, settings: &[UserSetting]) {
        for setting in settings {
            match *setting {
                UserSetting::Password(_) => user.password_hash = self.new_hash.clone().expect("it has been hashed"),
                UserSetting::MustChangePassword(must) => user.must_change_password = must,
                UserSetting::IsSuspended(is) => user.is_suspended = is,
            }
        }
    }

    fn alter_user(
        &self,
        name: &Text,
        if_exists: bool,
        settings: &[UserSetting],
        accounts: &mut AccountCatalog,
    ) -> Result<u64> {
        const ACTION: &str = "alter the specified user";
        let Some(user) = accounts.users.get_mut(name) else { return self.missing_user(ACTION, name, if_exists) };
        self.configure(user, settings);
        if user.is_suspended && self.is_caller(name) {
            return Err(refusal(ACTION, name, "Changing your own activation status is not allowed"));
        }
        Ok(1)
    }

    fn alter_own_password(&self, accounts: &mut AccountCatalog) -> Result<u64> {
        let (name, user) = self.own_user(accounts)?;
        let still_fits = self.checked_hash.as_ref() == Some(&user.password_hash);
        let password_hash = self.new_hash.clone().filter(|_| still_fits);
        let password_hash = password_hash.ok_or_else(|| refusal(OWN_PASSWORD, name, WRONG_PASSWORD))?;
        accounts.users.insert(name.clone(), UserDefinition { password_hash, must_change_password: false, ..user });
        Ok(1)
    }

    fn drop_user(&self, name: &Text, if_exists: bool, accounts: &mut AccountCatalog) -> Result<u64> {
        const ACTION: &str = "delete the specified user";
        if self.is_caller(name) {
            return Err(refusal(ACTION, name, "Deleting yourself is not allowed"));
        }
        accounts.users.remove(name).map_or_else(|| self.missing_user(ACTION, name, if_exists), |_| Ok(1))
    }

    fn for_each_pair(
        &self,
        firsts: &[SchemaName],
        seconds: &[SchemaName],
        mut change: impl FnMut(&Text, &Text) -> Result<u64>,
    ) -> Result<u64> {
        let mut updates = 0;
        for first in firsts {
            for second in seconds {
                updates += change(&self.name(first)?, &self.name(second)?)?;
            }
        }
        Ok(updates)
    }

    /// Unlike Neo4j, it refuses to revoke under a name that is unknown, since a misspelling would leave the role in place.
    fn set_membership(&self, verb: GrantVerb, role: &Text, name: &Text, accounts: &mut AccountCatalog) -> Result<u64> {
        let action = &match verb {
            GrantVerb::Grant => format!("grant role '{role}' to user"),
            GrantVerb::Revoke => format!("revoke role '{role}' from user"),
        };
        if Level::of_role(role).is_none() && !accounts.roles.contains_key(role) {
            return Err(refusal(action, name, NO_ROLE));
        }
        let Some(user) = accounts.users.get_mut(name) else { return self.missing_user(action, name, false) };
        Ok(u64::from(match verb {
            GrantVerb::Grant => user.roles.insert(role.clone()),
            GrantVerb::Revoke => user.roles.remove(role),
        }))
    }
}

const OWN_PASSWORD: &str = "alter the password of the current user";
const WRONG_PASSWORD: &str = "Invalid principal or credentials";
const SAME_PASSWORD: &str = "Old password and new password cannot be the same";
const NO_USER: &str = "User does not exist";
const NO_ROLE: &str = "Role does not exist";
const BUILT_IN: &str = "The role is built in, and cannot be changed";

fn check_name(action: &str, name: &str, barred: &[char]) -> Result<()> {
    if name.is_empty() || name.len() > MAX_NAME_BYTES {
        return Err(Error::argument(format!("Failed to {action}: A name must have 1 to {MAX_NAME_BYTES} bytes.")));
    }
    match name.chars().find(|c| c.is_control() || barred.contains(c)) {
        Some(found) => Err(refusal(action, name, &format!("The name cannot contain {found:?}"))),
        None => Ok(()),
    }
}

fn create_role(name: Text, if_taken: IfTaken, accounts: &mut AccountCatalog) -> Result<u64> {
    const ACTION: &str = "create the specified role";
    check_name(ACTION, &name, &[])?;
    match if_taken {
        _ if name == PUBLIC_ROLE => return Err(refusal(ACTION, &name, "The name is reserved")),
        _ if Level::of_role(&name).is_none() && !accounts.roles.contains_key(&name) => {}
        IfTaken::Keep => return Ok(0),
        IfTaken::Fail => return Err(refusal(ACTION, &name, "Role already exists")),
        IfTaken::Replace => _ = drop_role(&name, false, accounts)?,
    }
    accounts.roles.insert(name, RoleDefinition::default());
    Ok(1)
}

fn drop_role(name: &Text, if_exists: bool, accounts: &mut AccountCatalog) -> Result<u64> {
    const ACTION: &str = "delete the specified role";
    if Level::of_role(name).is_some() {
        return Err(refusal(ACTION, name, BUILT_IN));
    }
    if accounts.roles.remove(name).is_none() {
        return if if_exists { Ok(0) } else { Err(refusal(ACTION, name, NO_ROLE)) };
    }
    for (member, _) in accounts.users.clone().iter().filter(|(_, user)| user.roles.contains(name)) {
        accounts.users[member].roles.remove(name);
    }
    Ok(1)
}

fn set_view_access(
    verb: GrantVerb,
    view: &Text,
    name: &Text,
    snapshot: &Snapshot,
    accounts: &mut AccountCatalog,
) -> Result<u64> {
    let action = if verb == GrantVerb::Grant { "grant a view to the role" } else { "revoke a view from the role" };
    if !snapshot.views.contains_key(view) {
        return Err(no_such_view(view, &snapshot.views));
    }
    if Level::of_role(name).is_some() {
        return Err(refusal(action, name, "The role is built in, and reads every view"));
    }
    let views = &mut accounts.roles.get_mut(name).ok_or_else(|| refusal(action, name, NO_ROLE))?.views;
    match (verb, views.contains_key(view)) {
        (GrantVerb::Grant, false) => views.insert(view.clone(), snapshot.version + 1),
        (GrantVerb::Revoke, true) => views.remove(view),
        _ => return Ok(0),
    };
    Ok(1)
}
