//! The importer, the shell and the packaging, as a user runs them.
