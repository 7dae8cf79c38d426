//! Reading users' files: bytes become text (`encoding`), lines (`text`) and rows (`csv`).
//!
//! What a file marks or makes plain is followed. Where it could mean two things, reading stops with the cause.
//! The command line reads through the same types, which are public only for its sake.

mod csv;
mod encoding;
mod escapes;
mod import_folder;
mod stoppable;
mod text;
mod zip;

pub use csv::{CsvFile, CsvOptions, CsvRow};
pub(crate) use import_folder::ImportFolder;
pub use text::TextFile;
