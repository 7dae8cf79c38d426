//! What the SHOW commands say of users, roles and grants. None has a password or its hash.

use retegraph_query::Type;
use retegraph_storage::{Quoted, Text, UserDefinition, Value};

use crate::access::{BUILT_IN_ROLES, Level, Login};
use crate::clients::Account;
use crate::procedures::{Call, Table};

const TEXT: Type = Type::STRING;
const FLAG: Type = Type::BOOLEAN;

pub const USER_COLUMNS: &[(&str, Type)] =
    &[("user", TEXT), ("roles", TEXT.list()), ("passwordChangeRequired", FLAG), ("suspended", FLAG), ("home", TEXT)];
pub const MEMBER_COLUMNS: &[(&str, Type)] = &[("role", TEXT), ("member", TEXT)];
pub const PRIVILEGE_COLUMNS: &[(&str, Type)] =
    &[("access", TEXT), ("action", TEXT), ("segment", TEXT), ("role", TEXT), ("command", TEXT)];

fn fixed_row(user: &Text, level: Level) -> Vec<Value> {
    vec![user.clone().into(), Value::from_iter(level.role()), false.into(), false.into(), Value::Null]
}

fn stored_row(name: &Text, user: &UserDefinition) -> Vec<Value> {
    let roles = user.roles.iter().cloned().collect();
    vec![name.clone().into(), roles, user.must_change_password.into(), user.is_suspended.into(), Value::Null]
}

pub fn current_user(call: &Call) -> Table {
    let stored = &call.snapshot.graph.catalog().accounts.users;
    let row = call.caller().and_then(|caller| match caller.login {
        Login::Owner => Some(fixed_row(&caller.user, Level::Admin)),
        Login::Reader => Some(fixed_row(&caller.user, Level::Reader)),
        Login::Stored { .. } => Some(stored_row(&caller.user, stored.get(&caller.user)?)),
    });
    row.into_iter().collect()
}

/// A user name is half of a login, so the environment's reader sees only their own.
pub fn users(call: &Call) -> Table {
    if is_fixed_reader(call) {
        return current_user(call);
    }
    let fixed = call.caller().into_iter().flat_map(|caller| &caller.server.accounts);
    let stored = call.snapshot.graph.catalog().accounts.users.iter().map(|(name, user)| stored_row(name, user));
    fixed.map(|Account { user, level }| fixed_row(user, *level)).chain(stored).collect()
}

fn is_fixed_reader(call: &Call) -> bool {
    call.caller().is_some_and(|caller| caller.login == Login::Reader)
}

fn role_names(call: &Call) -> Vec<Text> {
    let stored = call.snapshot.graph.catalog().accounts.roles.keys().filter(|_| !is_fixed_reader(call)).cloned();
    let mut names: Vec<Text> = BUILT_IN_ROLES.iter().map(|(name, _)| Text::from(*name)).chain(stored).collect();
    names.sort();
    names
}

pub fn roles(call: &Call) -> Table {
    role_names(call).into_iter().map(|role| vec![role.into()]).collect()
}

/// A role without members has one row, with null.
pub fn members(call: &Call) -> Table {
    let (users, mut rows) = (users(call), Table::new());
    for role in role_names(call).into_iter().map(Value::from) {
        let is_member = |user: &&Vec<Value>| user[1].as_list().is_some_and(|roles| roles.contains(&role));
        let mut members: Vec<Value> = users.iter().filter(is_member).map(|user| user[0].clone()).collect();
        members.resize(members.len().max(1), Value::Null);
        rows.extend(members.into_iter().map(|member| vec![role.clone(), member]));
    }
    rows
}

/// The grants of views. What the built-in roles may do is fixed.
pub fn privileges(call: &Call) -> Table {
    let mut rows = Table::new();
    for (name, role) in &call.snapshot.graph.catalog().accounts.roles {
        for view in role.views.keys() {
            let command = format!("GRANT READ ON VIEW {} TO {}", Quoted(view), Quoted(name));
            rows.push(["GRANTED", "read", &format!("VIEW({view})"), name, &command].map(Value::from).into());
        }
    }
    rows
}
