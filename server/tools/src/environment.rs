//! Logins come from the environment, which unlike the command line is hidden from other users.

use retegraph_protocol::Credentials;

use crate::Outcome;

pub const OWNER: &str = "RETEGRAPH_AUTH";

pub fn credentials(variable: &str) -> Outcome<Option<Credentials>> {
    let Some(setting) = std::env::var_os(variable) else { return Ok(None) };
    let parts = setting
        .to_str()
        .and_then(|text| text.split_once('/'))
        .filter(|(user, password)| !user.is_empty() && !password.is_empty());
    let (user, password) = parts.ok_or_else(|| format!("{variable} must have the form user/password"))?;
    Ok(Some(Credentials { user: user.into(), password: password.into() }))
}
