//! Secrets come from the environment, which unlike the command line is hidden from other users.

use retegraph::Accounts;
use retegraph_tools::Outcome;
use retegraph_tools::environment::{OWNER, credentials};

const READER: &str = "RETEGRAPH_AUTH_READER";

pub fn accounts() -> Outcome<Option<Accounts>> {
    match (credentials(OWNER)?, credentials(READER)?) {
        (None, Some(_)) => Err(format!("{READER} needs {OWNER} too, or anyone could log in and write").into()),
        (Some(owner), Some(reader)) if owner.user == reader.user => {
            Err(format!("{READER} and {OWNER} must name different users").into())
        }
        (owner, reader) => Ok(owner.map(|owner| Accounts { owner, reader })),
    }
}

pub fn cluster_secret() -> Outcome<String> {
    let secret = std::env::var("RETEGRAPH_CLUSTER_SECRET").ok().filter(|secret| !secret.is_empty());
    Ok(secret
        .ok_or("RETEGRAPH_CLUSTER_SECRET must be set, to the same long random text for the server and its workers")?)
}

/// With which a standby logs in to its primary.
pub fn login_of_standby() -> Outcome<Option<retegraph::Credentials>> {
    credentials("RETEGRAPH_FOLLOW_AUTH")?.map_or_else(|| credentials(OWNER), |login| Ok(Some(login)))
}
