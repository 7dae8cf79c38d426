//! `retegraph check`

use std::path::PathBuf;

use clap::Args;
use retegraph_engine::{Contents, Database};

use crate::{Outcome, terminal};

#[derive(Args)]
pub struct Flags {
    /// The data folder.
    #[arg(long, env = "RETEGRAPH_DATA", value_name = "DIR")]
    data: PathBuf,
}

pub fn run(flags: Flags) -> Outcome {
    let contents = Database::check(&flags.data)?;
    let mut report = summary(&format!("{} is sound", flags.data.display()), &contents);
    for (name, rows) in &contents.views {
        report += &match rows {
            Ok(rows) => format!("  {name}: {rows} rows\n"),
            Err(error) => format!("  {name}: its query raises {}\n", error.status()),
        };
    }
    terminal::announce(&report);
    Ok(())
}

pub fn summary(verdict: &str, contents: &Contents) -> String {
    let Contents { version, nodes, relationships, indexes, constraints, views, .. } = contents;
    let summary = format!("{verdict}, at commit {version}\nnodes: {nodes}\nrelationships: {relationships}\n");
    summary + &format!("indexes: {indexes}\nconstraints: {constraints}\nviews: {}\n", views.len())
}
