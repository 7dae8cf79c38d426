//! Reading users' files: bytes become text (`encoding`), lines (`text`) and rows (`csv`).
//!
//! What a file marks or makes plain is followed. A likely guess comes with a note. Otherwise reading stops with the cause.
//! The command line reads through the same types, which are public only for its sake.

mod code_pages;
mod csv;
mod encoding;
mod escapes;
mod formats;
mod headers;
mod import_folder;
mod separators;
mod stoppable;
mod text;
mod totals;
mod zip;

pub use code_pages::Charset;
pub use csv::{CsvFile, CsvOptions, CsvRow};
pub(crate) use import_folder::ImportFolder;
pub use text::TextFile;
