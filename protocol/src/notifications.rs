//! Notifications in the two forms that Bolt has for them, and the client's say in whether it gets any.

use crate::Notification;
use crate::reply::Metadata;

/// Every notification of this server has these.
const SEVERITY: &str = "WARNING";
const CATEGORY: &str = "PERFORMANCE";
/// GQL's status for a warning that has no subclass of its own.
const GQL_STATUS: &str = "01N42";

/// What a client has said in HELLO, or for one transaction. `None` leaves a setting as it was.
#[derive(Clone, Copy, Default)]
pub(crate) struct Filter {
    is_off: Option<bool>,
    hides_category: Option<bool>,
}

impl Filter {
    pub fn new(minimum_severity: Option<String>, disabled_categories: Option<Vec<String>>) -> Self {
        Self {
            is_off: minimum_severity.map(|severity| severity == "OFF"),
            hides_category: disabled_categories.map(|categories| categories.iter().any(|name| name == CATEGORY)),
        }
    }

    pub fn lets_pass(self, connection: Self) -> bool {
        self.is_off.or(connection.is_off) != Some(true)
            && self.hides_category.or(connection.hides_category) != Some(true)
    }
}

impl Notification {
    /// An item of `notifications`, before Bolt 5.6.
    pub(crate) fn plain(&self) -> Metadata {
        Metadata::default()
            .with("code", self.code.as_str())
            .with("title", self.title.as_str())
            .with("description", self.description.as_str())
            .with("severity", SEVERITY)
            .with("category", CATEGORY)
    }

    /// An item of `statuses`.
    pub(crate) fn status(&self) -> Metadata {
        Metadata::default()
            .with("gql_status", GQL_STATUS)
            .with("status_description", format!("warn: {}", self.description))
            .with("neo4j_code", self.code.as_str())
            .with("title", self.title.as_str())
            .with("description", self.description.as_str())
            .with(
                "diagnostic_record",
                Metadata::default().with("_severity", SEVERITY).with("_classification", CATEGORY),
            )
    }
}
