//! `retegraph backup`

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use retegraph_protocol::{Client, Value};
use retegraph_storage::{Backup, BackupTotals};

use crate::{Outcome, remote, terminal};

/// As in Linux.
const MAX_LINKS: usize = 40;

#[derive(Args)]
pub struct Flags {
    /// The server, as bolt://HOST:PORT or neo4j://HOST:PORT. For TLS add +s to the scheme, or +ssc to accept any
    /// certificate.
    #[arg(long)]
    uri: String,
    /// The file to write. One that exists is replaced once the new one is complete.
    #[arg(long, value_name = "FILE")]
    to: PathBuf,
}

pub fn run(flags: Flags) -> Outcome {
    let mut client = remote::connect(&flags.uri)?;
    let file = flags.to.display();
    let BackupTotals { version, nodes, relationships } =
        save(&mut client, &flags.to).map_err(|error| format!("cannot back up to {file}: {error}"))?;
    terminal::announce(&format!("{file} holds commit {version}: {nodes} nodes, {relationships} relationships\n"));
    Ok(())
}

pub fn save(client: &mut Client, target: &Path) -> Outcome<BackupTotals> {
    // The rename would replace a device or a pipe, not write to it.
    let is_replaceable = !target.exists() || target.is_file();
    let target = follow_links(target)?;
    let folder = target.parent().filter(|_| is_replaceable).ok_or("it is not a regular file")?;
    let mut partial = tempfile::Builder::new().prefix("retegraph-").suffix(".partial").tempfile_in(folder)?;
    client.run("BACKUP DATABASE")?;
    while let Some(row) = client.next_row()? {
        let [Value::Bytes(piece)] = &row[..] else { return Err("the server sent something else than a backup".into()) };
        partial.write_all(piece)?;
    }
    partial.as_file().sync_all()?;
    let totals = Backup::verify(partial.path())?;
    partial.persist(&target)?;
    File::open(folder)?.sync_all()?;
    Ok(totals)
}

/// The file that a write to `path` would reach, which need not exist. A rename would replace the link itself.
fn follow_links(path: &Path) -> io::Result<PathBuf> {
    let mut path = std::path::absolute(path)?;
    for _ in 0..=MAX_LINKS {
        if !path.is_symlink() {
            return Ok(path);
        }
        let target = fs::read_link(&path)?;
        path.pop();
        path.push(target);
    }
    Err(io::Error::other("it leads through too many symbolic links"))
}
