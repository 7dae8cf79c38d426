//! `retegraph restore`

use std::path::PathBuf;

use clap::Args;
use retegraph_engine::Database;

use crate::{Outcome, check};

#[derive(Args)]
pub struct Flags {
    /// A file that `retegraph backup` wrote.
    #[arg(long, value_name = "FILE")]
    from: PathBuf,
    /// The data folder to make. It must be missing or empty.
    #[arg(long, env = "RETEGRAPH_DATA", value_name = "DIR")]
    data: PathBuf,
}

pub fn run(flags: Flags) -> Outcome {
    let contents = Database::restore(&flags.from, &flags.data)?;
    check::print_summary(&format!("{} is restored", flags.data.display()), &contents);
    Ok(())
}
