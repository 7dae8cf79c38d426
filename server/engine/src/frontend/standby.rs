//! A standby's side of [`FETCH`]. The connection is the caller's.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use retegraph_storage::{Assembler, Backup, Code, Error, FrameKind, LoggedCommit, Result, Store};

use crate::peers::Role;
use crate::repair::Event;
use crate::replication::{FETCH, kind, repeat, store_of};
use crate::{Database, Options};

/// What a standby must do after an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outlook {
    /// There are more commits, or writers wait for it.
    AskAtOnce,
    /// It has all for now, and spares the primary by letting a few gather.
    Rest,
    /// It needs a copy of the whole graph.
    Behind,
    /// Likewise, and it has commits that the primary lacks.
    Diverged,
}

pub struct Standby {
    database: Database,
    frame: Vec<u8>,
    assembler: Assembler,
    received: Vec<LoggedCommit>,
}

impl Standby {
    /// Writers are sent to the address `primary`.
    pub fn open(folder: &Path, mut options: Options, primary: &str) -> Result<Self> {
        options.primary = Some(primary.into());
        let database = Database::open(folder, options)?;
        // A feed's consumer may come from another server, with a cursor.
        store_of(&database.0)?.keep_commits();
        Ok(Self { database, frame: Vec::new(), assembler: Assembler::default(), received: Vec::new() })
    }

    pub fn database(&self) -> &Database {
        &self.database
    }

    fn store(&self) -> &Store {
        store_of(&self.database.0).expect("a standby has a folder")
    }

    /// Whether it has never had anything of a primary.
    pub fn is_blank(&self) -> bool {
        self.store().is_blank()
    }

    pub fn version(&self) -> u64 {
        self.store().version()
    }

    /// False once it is promoted or retired.
    pub fn is_following(&self) -> bool {
        self.database.0.commits.peers.role() == Role::Standby
    }

    /// The calling thread is woken when a client waits for a commit.
    pub fn wake_this_thread(&self) {
        let _ = self.database.0.commits.peers.follower.set(std::thread::current());
    }

    /// Takes `$history`, `$lastFork`, `$version` and `$address`.
    pub fn statement() -> String {
        format!("CALL {FETCH}($history, $lastFork, $version, $address)")
    }

    /// Whether a statement is that one. Most of its time is waiting.
    pub fn is_fetch(statement: &str) -> bool {
        statement.strip_prefix("CALL ").is_some_and(|rest| rest.starts_with(FETCH))
    }

    /// The first three parameters of the statement.
    pub fn position(&self) -> (String, u64, u64) {
        let (store, version) = (self.store(), self.version());
        (store.id().to_string(), store.forks().up_to(version).last().map_or(0, |fork| fork.first_own), version)
    }

    /// For when a connection has ended. It drops what was received and not applied.
    pub fn disconnect(&mut self) {
        (self.frame, self.assembler, self.received) = Default::default();
        self.database.0.commits.peers.note_own(self.version(), None);
    }

    /// Takes a row of an answer, other than its last.
    pub fn receive(&mut self, kind: &str, bytes: &[u8]) -> Result<()> {
        self.frame.extend_from_slice(bytes);
        let kind = match kind {
            kind::PART => return Ok(()),
            kind::PIECE => FrameKind::Piece,
            kind::COMMIT => FrameKind::Commit,
            _ => return Err(unknown_row()),
        };
        self.received.extend(self.assembler.add(kind, &std::mem::take(&mut self.frame))?);
        Ok(())
    }

    /// What the last row of an answer means.
    pub fn outlook(kind: &str) -> Result<Outlook> {
        match kind {
            kind::END => Ok(Outlook::Rest),
            kind::MORE => Ok(Outlook::AskAtOnce),
            kind::BEHIND => Ok(Outlook::Behind),
            kind::DIVERGED => Ok(Outlook::Diverged),
            _ => Err(unknown_row()),
        }
    }

    /// Returns once the commits that it has received are on disk.
    pub fn apply(&mut self, newest: u64) -> Result<()> {
        let (received, services) = (std::mem::take(&mut self.received), &*self.database.0);
        let _turn = services.commits.peers.applying.lock();
        if self.is_following() {
            repeat(services, received)?;
            self.store().sync(services.commits.head().version)?;
            services.commits.peers.note_own(self.version(), Some(newest));
        }
        Ok(())
    }

    pub fn report(&self, event: Event) {
        self.database.0.repairs.report(event);
    }

    /// Writes its graph to a backup in `folder`, and returns the file.
    pub fn set_aside(&self, folder: &Path) -> Result<PathBuf> {
        let image = self.database.0.commits.image_of(&self.database.0.commits.newest());
        let path = folder.join(format!("diverged-{}.backup", image.version));
        let failure = |error| Error::new(Code::Storage, format!("Cannot write {}: {error}", path.display()));
        let mut file = File::create(&path).map_err(failure)?;
        for piece in Backup::new(image) {
            file.write_all(&piece?).map_err(failure)?;
        }
        file.sync_all().map_err(failure).map(|()| path.clone())
    }

    /// For a standby whose data is about to be replaced. Returns false if it has been promoted.
    pub fn retire(&self) -> bool {
        let peers = &self.database.0.commits.peers;
        let _turn = peers.applying.lock();
        self.is_following().then(|| peers.set_role(Role::Stopping)).is_some()
    }
}

fn unknown_row() -> Error {
    Error::new(Code::Storage, "The primary has sent a kind of row that this release does not know")
}
