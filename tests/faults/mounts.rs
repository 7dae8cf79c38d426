//! File systems of a test's own. Only a soak run mounts anything.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::{TempDir, tempdir};

use crate::support::{MIB, soak};

pub struct Mount(TempDir);

/// Says why if the command cannot run or fails.
fn attempt(what: &str, command: &mut Command) -> Option<()> {
    let cause = match soak().map(|_| command.output()) {
        Some(Ok(output)) if output.status.success() => return Some(()),
        Some(Ok(output)) => String::from_utf8_lossy(&output.stderr).into_owned(),
        Some(Err(error)) => error.to_string(),
        None => "this is not a soak run".into(),
    };
    println!("SKIPPED: cannot {what}: {cause}");
    None
}

pub fn make_ext4(image: &Path) -> Option<()> {
    File::create(image).unwrap().set_len(160 * MIB).unwrap();
    attempt("make a file system", Command::new("mkfs.ext4").args(["-q", "-b", "4096"]).arg(image))
}

impl Mount {
    pub fn tmpfs(bytes: u64) -> Option<Mount> {
        Mount::new(Command::new("mount").args(["-t", "tmpfs", "-o", &format!("size={bytes}"), "tmpfs"]))
    }

    /// The journal is committed only when a sync asks for it, so nothing reaches the image by luck.
    pub fn image(image: &Path) -> Option<Mount> {
        Mount::new(Command::new("mount").args(["-o", "loop,commit=600,noinit_itable"]).arg(image))
    }

    fn new(command: &mut Command) -> Option<Mount> {
        let point = tempdir().unwrap();
        attempt("mount", command.arg(point.path())).map(|()| Mount(point))
    }

    pub fn join(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        attempt("unmount", Command::new("umount").arg("--lazy").arg(self.0.path()));
    }
}
