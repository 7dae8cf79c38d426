//! The database and the settings, in Neo4j's terms. They are fixed at the start.

use retegraph_query::Type;
use retegraph_storage::Value;

use crate::clients::ServerFacts;
use crate::procedures::{Call, Table};

const TEXT: Type = Type::STRING;
const FLAG: Type = Type::BOOLEAN;

pub const DATABASE_COLUMNS: &[(&str, Type)] = &[
    ("name", TEXT),
    ("type", TEXT),
    ("aliases", TEXT.list()),
    ("access", TEXT),
    ("address", TEXT),
    ("role", TEXT),
    ("writer", FLAG),
    ("requestedStatus", TEXT),
    ("currentStatus", TEXT),
    ("statusMessage", TEXT),
    ("default", FLAG),
    ("home", FLAG),
    ("constituents", TEXT.list()),
];

pub struct Setting {
    pub name: &'static str,
    pub description: &'static str,
    pub value: String,
}

pub fn settings(server: &ServerFacts) -> Vec<Setting> {
    let lock_ms = server.lock_timeout.as_millis();
    let has_accounts = !server.accounts.is_empty();
    let tls = if server.requires_tls { "REQUIRED" } else { "DISABLED" };
    let settings = [
        ("db.lock.acquisition.timeout", "The longest wait for another writer.", format!("{lock_ms}ms")),
        ("dbms.security.auth_enabled", "Whether a login needs a password.", has_accounts.to_string()),
        ("initial.dbms.default_database", "The name of the one database.", "neo4j".into()),
        ("server.bolt.listen_address", "The address of the Bolt port.", server.address.to_string()),
        ("server.bolt.tls_level", "Whether the Bolt port requires TLS.", tls.into()),
    ];
    settings.map(|(name, description, value)| Setting { name, description, value }).into()
}

pub fn database_type(name: &str) -> &'static str {
    if name == "system" { "system" } else { "standard" }
}

pub fn databases(call: &Call) -> Table {
    let is_standby = call.procedures.peers.get().is_some_and(|peers| peers.role() == crate::peers::Role::Standby);
    let row = |(name, is_default): (&str, bool)| {
        vec![
            name.into(),
            database_type(name).into(),
            Value::from_iter(is_default.then_some("retegraph")),
            if is_default { "read-write" } else { "read-only" }.into(),
            call.caller().map(|caller| caller.server.address.to_string()).into(),
            if is_standby { "secondary" } else { "primary" }.into(),
            (is_default && !is_standby).into(),
            "online".into(),
            "online".into(),
            "".into(),
            is_default.into(),
            is_default.into(),
            Vec::new().into(),
        ]
    };
    [("neo4j", true), ("system", false)].map(row).into()
}
