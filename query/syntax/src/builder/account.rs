//! Builds the commands for users and roles.

use std::mem::discriminant;

use super::Result;
use crate::ast::*;
use crate::error::SyntaxError;

/// `head` is the command's first words, and says whether they have `OR REPLACE`.
pub fn if_taken((or_replace, head): (bool, Span), if_not_exists: bool) -> Result<IfTaken> {
    match (or_replace, if_not_exists) {
        (true, true) => Err(SyntaxError::new("A command cannot have both OR REPLACE and IF NOT EXISTS", head)),
        (true, false) => Ok(IfTaken::Replace),
        (false, true) => Ok(IfTaken::Keep),
        (false, false) => Ok(IfTaken::Fail),
    }
}

/// Adds a setting to the `earlier` ones.
pub fn user_settings(mut earlier: Vec<UserSetting>, (setting, span): (UserSetting, Span)) -> Result<Vec<UserSetting>> {
    if earlier.iter().any(|other| discriminant(other) == discriminant(&setting)) {
        return Err(SyntaxError::new("This setting of the user is given twice", span));
    }
    earlier.push(setting);
    Ok(earlier)
}
