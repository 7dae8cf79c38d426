//! `retegraph commits`

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::time::SystemTime;

use clap::Args;
use retegraph_storage::{Archive, Listed, LoggedCommit, PatchCounts, Until};

use crate::{Outcome, terminal};

const COLUMNS: [&str; 7] = ["+nodes", "~nodes", "-nodes", "+rels", "~rels", "-rels", "schema"];

#[derive(Args)]
pub struct Flags {
    /// The folder that `serve --archive-log` writes.
    #[arg(long, env = "RETEGRAPH_ARCHIVE_LOG", value_name = "DIR")]
    log: PathBuf,
    /// The first commit to list, or a time such as 2026-01-05T09:30:00Z.
    #[arg(long, value_name = "VERSION|TIME", value_parser = parse_point)]
    since: Option<Until>,
    /// The last commit to list, or a time.
    #[arg(long, value_name = "VERSION|TIME", value_parser = parse_point)]
    until: Option<Until>,
}

pub fn parse_point(text: &str) -> Result<Until, String> {
    let time = || SystemTime::try_from(text.parse::<jiff::Timestamp>().ok()?).ok().map(Until::Time);
    let expected =
        "expected a commit's number, or a time with its zone, such as 2026-01-05T09:30:00Z or 2026-01-05T10:30+01:00";
    text.parse().ok().map(Until::Version).or_else(time).ok_or_else(|| expected.into())
}

pub fn format_time(time: SystemTime) -> String {
    jiff::Timestamp::try_from(time).map_or_else(|_| "?".into(), |time| format!("{time:.6}"))
}

fn compare(commit: &LoggedCommit, point: Option<Until>) -> std::cmp::Ordering {
    match point {
        Some(Until::Version(version)) => commit.version.cmp(&version),
        Some(Until::Time(time)) => commit.time.cmp(&time),
        Some(Until::End) | None => std::cmp::Ordering::Equal,
    }
}

fn line(version: impl std::fmt::Display, time: &str, counts: [impl std::fmt::Display; 7]) -> String {
    counts.iter().fold(format!("{version:>16}  {time:27}"), |line, count| format!("{line} {count:>7}"))
}

fn describe(commit: &LoggedCommit) -> Outcome<String> {
    let PatchCounts { created, changed, deleted, definitions } = commit.patch.counts()?;
    let counts = [created[0], changed[0], deleted[0], created[1], changed[1], deleted[1], definitions];
    let line = line(commit.version, &format_time(commit.time), counts);
    let previous = commit.previous_version;
    Ok(if previous + 1 < commit.version { format!("{line}  a new history, after {previous}") } else { line })
}

pub fn run(flags: Flags) -> Outcome {
    let archive = Archive::open(&flags.log)?;
    let (mut out, mut faults, mut outcome) = (BufWriter::new(io::stdout().lock()), 0, Ok(()));
    archive.list(|listed| {
        let text = match listed {
            Listed::Commit(commit) if compare(commit, flags.since).is_lt() || compare(commit, flags.until).is_gt() => {
                return true;
            }
            Listed::Commit(commit) => describe(commit),
            Listed::Database(id) => Ok(format!("history {id}\n{}", line("version", "time", COLUMNS))),
            Listed::Fault(fault) => Err(fault.into()),
        };
        outcome = match text {
            Ok(text) => writeln!(out, "{text}"),
            Err(fault) => {
                faults += 1;
                out.flush().map(|()| terminal::tell(&format!("retegraph: {fault}")))
            }
        };
        outcome.is_ok()
    });
    match outcome.and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ if faults > 0 => Err("the archive is not whole".into()),
        _ => Ok(()),
    }
}
