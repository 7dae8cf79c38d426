//! The commands for users, roles and grants.

use super::SchemaName;

#[derive(Debug, Clone, PartialEq)]
pub enum AccountCommand {
    /// The first setting is the password.
    CreateUser {
        name: SchemaName,
        if_taken: IfTaken,
        settings: Vec<UserSetting>,
    },
    AlterUser {
        name: SchemaName,
        if_exists: bool,
        settings: Vec<UserSetting>,
    },
    AlterOwnPassword {
        old: Password,
        new: Password,
    },
    DropUser {
        name: SchemaName,
        if_exists: bool,
    },
    CreateRole {
        name: SchemaName,
        if_taken: IfTaken,
    },
    DropRole {
        name: SchemaName,
        if_exists: bool,
    },
    /// `GRANT ROLE` or `REVOKE ROLE`
    Membership {
        verb: GrantVerb,
        roles: Vec<SchemaName>,
        users: Vec<SchemaName>,
    },
    /// `GRANT READ ON VIEW` or `REVOKE READ ON VIEW`
    ViewAccess {
        verb: GrantVerb,
        views: Vec<SchemaName>,
        roles: Vec<SchemaName>,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum IfTaken {
    Fail,
    /// `OR REPLACE`
    Replace,
    /// `IF NOT EXISTS`
    Keep,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum GrantVerb {
    Grant,
    Revoke,
}

/// A command has at most one of each kind.
#[derive(Debug, Clone, PartialEq)]
pub enum UserSetting {
    Password(Password),
    MustChangePassword(bool),
    IsSuspended(bool),
}

#[derive(Debug, Clone, PartialEq)]
pub enum Password {
    Written(String),
    Parameter(String),
}
