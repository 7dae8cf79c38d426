//! Restores from a backup and an archive of the log.

use std::fs;
use std::path::{Path, PathBuf};

use retegraph_test_support::server::{FREE_PORT, Server};
use retegraph_test_support::waiting::eventually;
use tempfile::{TempDir, tempdir};

use crate::BINARY;
use crate::standby::{contents, create_views, uri, version, write};
use crate::support::start;

struct Site(TempDir);

impl Site {
    /// With a running server, and a backup of it.
    fn new() -> (Self, Server) {
        let site = Self(tempdir().unwrap());
        let server = site.serve("data", &[]);
        create_views(&mut server.connect());
        site.run("backup", &["--uri", &uri(&server), "--to", "backup"]).unwrap();
        (site, server)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn serve(&self, data: &str, flags: &[&str]) -> Server {
        let mut command = BINARY.serve(&self.path(data), FREE_PORT);
        Server::start(command.args(["--log-level", "off", "--archive-log"]).arg(self.path("log")).args(flags))
    }

    /// The standard output, or the error.
    fn run(&self, command: &str, flags: &[&str]) -> Result<String, String> {
        let output = BINARY.command(command).args(flags).current_dir(self.0.path()).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
    }

    fn restore(&self, until: Option<&str>) -> Result<Server, String> {
        let _ = fs::remove_dir_all(self.path("restored"));
        let mut flags = vec!["--from", "backup", "--data", "restored", "--log", "log"];
        flags.extend(until.iter().flat_map(|until| ["--until", until]));
        let outcome = self.run("restore", &flags);
        assert_eq!(self.path("restored").exists(), outcome.is_ok());
        outcome.map(|_| start(&self.path("restored")))
    }

    fn refusal(&self, until: Option<&str>) -> String {
        self.restore(until).err().expect("the restore should fail")
    }

    fn segments(&self) -> Vec<PathBuf> {
        let mut segments: Vec<_> = fs::read_dir(self.path("log")).unwrap().map(|entry| entry.unwrap().path()).collect();
        segments.sort();
        segments
    }
}

fn name_of(path: &Path) -> &str {
    path.file_name().unwrap().to_str().unwrap()
}

fn write_some(server: &Server, numbers: std::ops::Range<i64>) {
    let mut client = server.connect();
    numbers.for_each(|n| _ = client.query(&write(n)));
}

#[test]
fn a_restore_to_the_commit_before_a_delete_of_everything_gives_that_graph() {
    let (site, server) = Site::new();
    write_some(&server, 0..30);
    server.kill();
    let server = site.serve("data", &[]);
    write_some(&server, 30..50);
    let (expected, nodes) = (contents(&mut server.connect()), server.connect().number("MATCH (n) RETURN count(n)"));
    server.connect().query("MATCH (n) DETACH DELETE n");
    server.kill();
    fs::remove_dir_all(site.path("data")).unwrap();

    let listing = site.run("commits", &["--log", "log", "--since", "56"]).unwrap();
    let lines: Vec<Vec<&str>> = listing.lines().skip(2).map(|line| line.split_whitespace().collect()).collect();
    let [good, bad] = &lines[..] else { panic!("{listing}") };
    assert_eq!((good[2], good[3], good[4], bad[4]), ("2", "1", "1", nodes.to_string().as_str()));
    for until in &good[..2] {
        assert_eq!(contents(&mut site.restore(Some(until)).unwrap().connect()), expected);
    }
    assert_eq!(site.restore(None).unwrap().connect().number("MATCH (n) RETURN count(n)"), 0);
    for (until, cause) in [
        ("2", "Take an earlier backup"),
        ("2001-01-01T00:00:00Z", "Take an earlier backup"),
        ("58", "it ends at commit 57"),
        ("2999-01-01T00:00:00Z", "it ends at commit 57"),
        ("2026-01-01T00:00:00", "with its zone"),
    ] {
        assert!(site.refusal(Some(until)).contains(cause), "{until}");
    }
}

#[test]
fn a_gap_or_damage_is_named_and_never_skipped() {
    let (site, mut server) = Site::new();
    for round in 0..3 {
        write_some(&server, 5 * round..5 * round + 5);
        assert!(server.terminate().success());
        server = site.serve("data", &[]);
    }
    let segments = site.segments();
    assert_eq!(segments.len(), 3);
    for segment in &segments {
        let whole = fs::read(segment).unwrap();
        for at in [3, 45, whole.len() / 2, whole.len() - 1] {
            let mut damaged = whole.clone();
            damaged[at] ^= 0x10;
            fs::write(segment, damaged).unwrap();
            assert!(site.refusal(None).contains(name_of(segment)), "{segment:?} at {at}");
        }
        assert!(site.run("commits", &["--log", "log"]).unwrap_err().contains(name_of(segment)));
        fs::write(segment, whole).unwrap();
    }
    let middle = fs::read(&segments[1]).unwrap();
    fs::write(&segments[1], &middle[..middle.len() - 1]).unwrap();
    assert!(site.refusal(None).contains("the commits 16 to 16 are missing"));
    fs::remove_file(&segments[1]).unwrap();
    assert!(site.refusal(Some("20")).contains("the commits 12 to 16 are missing"));
    assert_eq!(site.restore(Some("11")).unwrap().connect().number("MATCH (d:Done) RETURN count(d)"), 5);

    let other = BINARY.server();
    site.run("backup", &["--uri", &uri(&other), "--to", "backup"]).unwrap();
    assert!(site.refusal(None).contains("no commit of the history"));
}

#[test]
fn one_archive_takes_a_primary_and_the_standby_that_replaces_it() {
    let (site, old) = Site::new();
    let new = site.serve("standby", &["--follow", &uri(&old)]);
    write_some(&old, 0..5);
    eventually(|| (version(&mut new.connect()) == 11).then_some(()));
    site.run("promote", &["--uri", &uri(&new)]).unwrap();
    write_some(&old, 5..8);
    write_some(&new, 100..102);
    assert_eq!(contents(&mut site.restore(None).unwrap().connect()), contents(&mut new.connect()));
    assert_eq!(contents(&mut site.restore(Some("14")).unwrap().connect()), contents(&mut old.connect()));
}

#[test]
fn an_archive_that_was_away_catches_up_past_a_checkpoint() {
    let (site, server) = Site::new();
    fs::rename(site.path("log"), site.path("away")).unwrap();
    write_some(&server, 0..1);
    let first_log = site.path("data/00000001.log");
    // Until the archiver has noticed, it writes to the segment that has moved.
    std::thread::sleep(std::time::Duration::from_millis(300));
    server.connect().query(
        "WITH reduce(s = 'x', i IN range(1, 20) | s + s) AS s UNWIND range(1, 5) AS n CREATE (:Large {text: s})",
    );
    eventually(|| (site.path("data/00000001.base").exists() || !first_log.exists()).then_some(()));
    write_some(&server, 1..3);
    fs::rename(site.path("away"), site.path("log")).unwrap();
    let expected = contents(&mut server.connect());
    assert!(server.terminate().success());
    assert_eq!(contents(&mut site.restore(None).unwrap().connect()), expected);
}
