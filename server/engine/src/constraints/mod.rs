//! Checks of the constraints on the graph and on views.

mod graph;
mod suspects;
mod views;

pub use graph::{check_existence, check_uniqueness, has_checks_at_commit};
pub use suspects::Suspects;
pub use views::{check_changed_views, check_view, has_rows_in_view};
