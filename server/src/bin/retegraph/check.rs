//! `retegraph check`

use std::io::{self, Write};
use std::path::PathBuf;

use clap::Args;
use retegraph::{Contents, Database};

use crate::Outcome;

#[derive(Args)]
pub struct Flags {
    /// The data folder.
    #[arg(long, value_name = "DIR")]
    data: PathBuf,
}

pub fn run(flags: Flags) -> Outcome {
    print_summary(&format!("{} is sound", flags.data.display()), &Database::check(&flags.data)?)
}

pub fn print_summary(verdict: &str, contents: &Contents) -> Outcome {
    let Contents { version, nodes, relationships, indexes, constraints, views, .. } = contents;
    let mut out = io::stdout().lock();
    writeln!(out, "{verdict}, at commit {version}")?;
    writeln!(out, "nodes: {nodes}\nrelationships: {relationships}\nindexes: {indexes}\nconstraints: {constraints}")?;
    writeln!(out, "views: {}", views.len())?;
    for (name, rows) in views {
        match rows {
            Ok(rows) => writeln!(out, "  {name}: {rows} rows")?,
            Err(error) => writeln!(out, "  {name}: its query raises {}", error.code().status())?,
        }
    }
    Ok(())
}
