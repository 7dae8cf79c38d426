//! Notifications in the two forms that Bolt has for them, and the client's say in which it gets.

use crate::Notification;
use crate::metadata::Metadata;

/// From the least.
const SEVERITIES: [&str; 3] = ["INFORMATION", "WARNING", "OFF"];
/// Those that a filter can disable.
const CATEGORIES: [&str; 9] =
    ["HINT", "UNRECOGNIZED", "UNSUPPORTED", "PERFORMANCE", "DEPRECATION", "SECURITY", "TOPOLOGY", "SCHEMA", "GENERIC"];

/// What a client has said in HELLO, or for one transaction. `None` leaves a setting as it was.
#[derive(Clone, Copy, Default)]
pub(crate) struct Filter {
    /// A position in `SEVERITIES`.
    minimum_severity: Option<usize>,
    /// For each of the `CATEGORIES`.
    is_disabled: Option<[bool; CATEGORIES.len()]>,
}

fn rank(severity: &str) -> usize {
    SEVERITIES.iter().position(|known| known.eq_ignore_ascii_case(severity)).unwrap_or(0)
}

impl Filter {
    pub fn new(minimum_severity: Option<String>, disabled_categories: Option<Vec<String>>) -> Self {
        let flags = |names: Vec<String>| CATEGORIES.map(|it| names.iter().any(|name| name.eq_ignore_ascii_case(it)));
        Self { minimum_severity: minimum_severity.as_deref().map(rank), is_disabled: disabled_categories.map(flags) }
    }

    /// With the connection's settings where it has none.
    pub fn or(self, connection: Self) -> Self {
        Self {
            minimum_severity: self.minimum_severity.or(connection.minimum_severity),
            is_disabled: self.is_disabled.or(connection.is_disabled),
        }
    }

    pub fn lets_pass(self, notification: &Notification) -> bool {
        let mut categories = CATEGORIES.into_iter().zip(self.is_disabled.unwrap_or_default());
        rank(notification.severity) >= self.minimum_severity.unwrap_or(0)
            && !categories.any(|(category, is_disabled)| is_disabled && category == notification.category)
    }
}

impl Notification {
    /// An item of `notifications`, before Bolt 5.6.
    pub(crate) fn plain(&self) -> Metadata {
        Metadata::default()
            .with("code", self.code)
            .with("title", self.title)
            .with("description", self.description.as_str())
            .with("severity", self.severity)
            .with("category", self.category)
            .with_some("position", self.place())
    }

    /// An item of `statuses`.
    pub(crate) fn status(&self) -> Metadata {
        let (status, condition) = self.gql_status;
        let diagnosis = Metadata::default()
            .with("_severity", self.severity)
            .with("_classification", self.category)
            .with_some("_position", self.place());
        Metadata::default()
            .with("gql_status", status)
            .with("status_description", format!("{condition}. {}", self.description))
            .with("neo4j_code", self.code)
            .with("title", self.title)
            .with("description", self.description.as_str())
            .with("diagnostic_record", diagnosis)
    }

    fn place(&self) -> Option<Metadata> {
        let [offset, line, column] = self.position?.map(|number| number as i64);
        Some(Metadata::default().with("offset", offset).with("line", line).with("column", column))
    }
}
