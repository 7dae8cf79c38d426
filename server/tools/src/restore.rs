//! `retegraph restore`

use std::path::PathBuf;

use clap::Args;
use retegraph_engine::frontend::{Restored, restore_until};
use retegraph_storage::Until;

use crate::{Outcome, check, commits, terminal};

#[derive(Args)]
pub struct Flags {
    /// A file that `retegraph backup` wrote.
    #[arg(long, value_name = "FILE")]
    from: PathBuf,
    /// The data folder to make. It must be missing or empty.
    #[arg(long, env = "RETEGRAPH_DATA", value_name = "DIR")]
    data: PathBuf,
    /// Go on with the later commits in this folder, which `serve --archive-log` wrote.
    #[arg(long, value_name = "DIR")]
    log: Option<PathBuf>,
    /// The last commit to take, or a time such as 2026-01-05T09:30:00Z [default: the last in the archive].
    #[arg(long, value_name = "VERSION|TIME", value_parser = commits::parse_point, requires = "log")]
    until: Option<Until>,
}

pub fn run(flags: Flags) -> Outcome {
    let archive = flags.log.as_deref().map(|log| (log, flags.until.unwrap_or(Until::End)));
    let Restored { contents, time } = restore_until(&flags.from, &flags.data, archive)?;
    let mut summary = check::summary(&format!("{} is restored", flags.data.display()), &contents);
    summary.extend(time.map(|time| format!("time of the commit: {}\n", commits::format_time(time))));
    terminal::announce(&summary);
    Ok(())
}
