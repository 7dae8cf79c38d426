//! The archive: every commit, in a folder outside the store. With a backup it gives the graph at any later commit.
//!
//! It may hold several databases, each with several histories, and the same commit more than once. A replay follows one
//! history, and goes from each commit to the one that names it as its predecessor. So it can skip nothing.

mod archiver;
mod segment;

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

pub(super) use archiver::{Archiver, prepare_folder};
use segment::Segment;

use super::{Fallible, Fork, Image, Lineage, LoggedCommit, StoreId, catch_panic, storage_error};
use crate::Result;

/// Where a replay ends. Both bounds are inclusive.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Until {
    Version(u64),
    Time(SystemTime),
    /// The last commit of the newest history.
    End,
}

pub enum Listed<'a> {
    /// The commits that follow are of this database.
    Database(StoreId),
    Commit(&'a LoggedCommit),
    /// A gap or damage, as a clause.
    Fault(String),
}

pub struct Archive {
    folder: PathBuf,
    segments: Vec<Segment>,
}

impl Archive {
    pub fn open(folder: &Path) -> Result<Self> {
        let refusal = |cause: String| storage_error(format!("Cannot read the archive {}: {cause}", folder.display()));
        match segment::list(folder).map_err(|error| refusal(error.to_string()))? {
            segments if segments.is_empty() => {
                Err(refusal("it has no segment. `serve --archive-log` writes them".into()))
            }
            segments => Ok(Self { folder: folder.to_owned(), segments }),
        }
    }

    /// In the order in which they began.
    fn databases(&self) -> Vec<StoreId> {
        let mut seen = HashSet::new();
        self.segments.iter().filter_map(|it| Some(it.known_header()?.history)).filter(|id| seen.insert(*id)).collect()
    }

    /// With those that cannot say whose they are.
    fn segments_of(&self, database: StoreId) -> Vec<&Segment> {
        self.segments.iter().filter(|it| it.known_header().is_none_or(|header| header.history == database)).collect()
    }

    /// Visits each commit once, database by database, until `visit` returns false.
    pub fn list(&self, mut visit: impl FnMut(Listed) -> bool) {
        let unreadable = self.segments.iter().filter_map(|segment| segment.header.clone().err());
        let _ = unreadable.map(Listed::Fault).all(&mut visit)
            && self.databases().into_iter().all(|id| visit(Listed::Database(id)) && self.list_one(id, &mut visit));
    }

    fn list_one(&self, database: StoreId, visit: &mut impl FnMut(Listed) -> bool) -> bool {
        let mut last = None;
        for segment in self.segments_of(database) {
            let Some(header) = segment.known_header() else { continue };
            let mut list = || -> Fallible<bool> {
                let gap = last.filter(|last| *last < header.after).map(|last| gap(last, Some(segment)));
                let (mut commits, mut goes_on) = (segment.open()?, gap.is_none_or(|gap| visit(Listed::Fault(gap))));
                while goes_on && let Some(commit) = commits.next()? {
                    if Some(commit.version) > last {
                        (last, goes_on) = (Some(commit.version), visit(Listed::Commit(&commit)));
                    }
                }
                Ok(goes_on)
            };
            if !list().unwrap_or_else(|cause| visit(Listed::Fault(segment.blame(&cause)))) {
                return false;
            }
        }
        true
    }

    /// Takes a backup's image on to a later commit. Returns the time of the last commit that it has applied.
    pub fn replay(&self, image: &mut Image, until: Until) -> Result<Option<SystemTime>> {
        catch_panic(|| self.try_replay(image, until)).map_err(|cause| {
            storage_error(format!("Cannot restore from the archive {}: {cause}", self.folder.display()))
        })
    }

    fn try_replay(&self, image: &mut Image, until: Until) -> Fallible<Option<SystemTime>> {
        let databases = self.databases();
        let mut lineage = match (image.lineage.take(), &databases[..]) {
            (Some(lineage), _) if databases.is_empty() || databases.contains(&lineage.id) => lineage,
            (Some(lineage), _) => {
                return Err(format!("it has no commit of the history {}, which the backup is from", lineage.id).into());
            }
            (None, [id]) => Lineage { id: *id, forks: Vec::new() },
            (None, _) => {
                return Err("it has several histories, and the backup is too old to say which is its own".into());
            }
        };
        let segments = self.segments_of(lineage.id);
        let forks = forks_towards(&segments, image.version, until)?;
        let mut replay = Replay { segments, forks, image, until, time: None };
        replay.run()?;
        let Replay { forks, time, .. } = replay;
        lineage.forks.extend(forks.into_iter().filter(|fork| fork.first_own <= image.version));
        image.lineage = Some(lineage);
        Ok(time)
    }
}

fn gap(last: u64, next: Option<&Segment>) -> String {
    match next.and_then(|next| Some((next.known_header()?.after, next.name()))) {
        Some((after, name)) => {
            format!("there is a gap: the commits {} to {after} are missing, before the segment {name}", last + 1)
        }
        None => format!("it ends at commit {last}"),
    }
}

/// Those between the commit `from` and the target, oldest first.
fn forks_towards(segments: &[&Segment], from: u64, until: Until) -> Fallible<Vec<Fork>> {
    let (mut forks, mut target) = (Vec::new(), if let Until::Version(version) = until { version } else { u64::MAX });
    if target < from {
        return Err(format!("the backup holds commit {from}, which is after {target}. Take an earlier backup").into());
    }
    while let Some(fork) =
        segments.iter().rev().filter_map(|it| it.fork()).find(|it| from < it.first_own && it.first_own <= target)
    {
        if fork.leaves_out(from) {
            let left = fork.last_shared;
            return Err(format!(
                "the backup holds commit {from}, but the wanted history has left that one after {left}"
            )
            .into());
        }
        target = fork.last_shared;
        forks.insert(0, fork);
    }
    Ok(forks)
}

struct Replay<'a> {
    segments: Vec<&'a Segment>,
    forks: Vec<Fork>,
    image: &'a mut Image,
    until: Until,
    time: Option<SystemTime>,
}

impl Replay<'_> {
    fn wanted(&self) -> u64 {
        let version = self.image.version;
        self.forks.iter().find(|fork| fork.last_shared == version).map_or(version + 1, |fork| fork.first_own)
    }

    fn run(&mut self) -> Fallible<()> {
        let mut damage = None;
        let mut tried = HashSet::new();
        while self.until != Until::Version(self.image.version) {
            let (wanted, mut writers) = (self.wanted(), HashSet::new());
            let latest_of_each =
                self.segments.iter().rev().filter(|it| it.first <= wanted && writers.insert(&it.writer));
            let Some(segment) = latest_of_each.copied().find(|segment| tried.insert((wanted, &segment.path))) else {
                return self.stop(damage);
            };
            match self.read(segment) {
                Ok(true) => break,
                Ok(false) => damage = damage.filter(|_| self.wanted() == wanted),
                Err(Failure::Damage(cause)) => damage = damage.filter(|_| self.wanted() == wanted).or(Some(cause)),
                Err(Failure::Fatal(cause)) => return Err(cause.into()),
            }
            tried.insert((self.wanted(), &segment.path));
        }
        Ok(())
    }

    /// Applies the commits of the segment that come next. Returns whether the target is reached.
    fn read(&mut self, segment: &Segment) -> Result<bool, Failure> {
        let damaged = |cause| Failure::Damage(segment.blame(&cause));
        let mut commits = segment.open().map_err(damaged)?;
        while let Some(commit) = commits.next().map_err(damaged)?.filter(|commit| commit.version <= self.wanted()) {
            if commit.version < self.wanted() {
                continue;
            }
            if matches!(self.until, Until::Time(time) if commit.time > time) {
                return self.check_backup_is_earlier().map(|()| true);
            }
            commit.patch.apply(&mut self.image.graph).map_err(|error| {
                Failure::Fatal(format!(
                    "commit {} of the segment {} is not of the backup's history: {error}",
                    commit.version,
                    segment.name()
                ))
            })?;
            (self.image.version, self.time) = (commit.version, Some(commit.time));
            if self.until == Until::Version(commit.version) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// If no commit was applied, that of the backup itself may be after the wanted time.
    fn check_backup_is_earlier(&self) -> Result<(), Failure> {
        let (Until::Time(time), None) = (self.until, self.time) else { return Ok(()) };
        let version = self.image.version;
        let Some(mut commits) = self.segments.iter().rfind(|it| it.first <= version).and_then(|it| it.open().ok())
        else {
            return Ok(());
        };
        match std::iter::from_fn(|| commits.next().ok()?).find(|commit| commit.version == version) {
            Some(commit) if commit.time > time => {
                Err(Failure::Fatal("the backup was taken after that time. Take an earlier backup".into()))
            }
            _ => Ok(()),
        }
    }

    /// No segment has the next commit. That is the end of the archive only if nothing shows that there was more.
    fn stop(&self, damage: Option<String>) -> Fallible<()> {
        let (version, wanted) = (self.image.version, self.wanted());
        let later = self.segments.iter().find(|it| it.first > wanted && !matches!(it.header, Ok(None)));
        let cause = match (damage, later, self.until) {
            (Some(damage), ..) => damage,
            (None, Some(later), _) if later.known_header().is_none_or(|it| it.after > version) => {
                later.header.clone().err().unwrap_or_else(|| gap(version, Some(later)))
            }
            (None, _, Until::End) => return Ok(()),
            (None, _, Until::Time(_)) => {
                format!("{}, and cannot show that none followed before that time", gap(version, None))
            }
            (None, _, Until::Version(_)) => gap(version, None),
        };
        Err(format!("{cause}. With --until {version}, the restore takes all that comes before").into())
    }
}

enum Failure {
    /// Another segment may have the same commits.
    Damage(String),
    Fatal(String),
}
