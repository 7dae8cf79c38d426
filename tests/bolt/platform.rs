//! Signals, containers, pipes and links.
#![cfg(target_os = "linux")]

use std::fs;
use std::process::{Command, Stdio};

use retegraph_test_support::client::eventually;
use retegraph_test_support::server::{FREE_PORT, Server};
use tempfile::tempdir;

use crate::BINARY;

fn signal(name: &str, process: u32) {
    assert!(Command::new("sh").arg("-c").arg(format!("kill -{name} {process}")).status().unwrap().success());
}

fn status_field(process: u32, field: &str) -> String {
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    status.split_once(field).unwrap().1.split_whitespace().next().unwrap().into()
}

fn handles_sigterm(process: u32) -> bool {
    u64::from_str_radix(&status_field(process, "SigCgt:"), 16).unwrap() & (1 << 14) != 0
}

#[test]
fn a_hang_up_syncs_the_relaxed_commits() {
    let data = tempdir().unwrap();
    // Under `nohup` the signal is ignored, here and in the server.
    if u64::from_str_radix(&status_field(std::process::id(), "SigIgn:"), 16).unwrap() & 1 != 0 {
        return println!("SKIPPED: SIGHUP is ignored");
    }
    let server = Server::start(BINARY.serve(data.path(), FREE_PORT).args(["--durability", "relaxed"]));
    let mut client = server.connect();
    (0..20).for_each(|_| _ = client.query("CREATE ()"));
    signal("HUP", server.id());
    assert_eq!(server.wait().code(), Some(0));
    assert_eq!(
        Server::start(&mut BINARY.serve(data.path(), FREE_PORT)).connect().number("MATCH (n) RETURN count(n)"),
        20
    );
}

/// The first process of a container gets only the signals for which it has a handler.
#[test]
fn sigterm_is_handled_from_the_start() {
    let data = tempdir().unwrap();
    let server = Server::start(&mut BINARY.serve(data.path(), FREE_PORT));
    server.connect().query("CREATE VIEW slow AS MATCH (a:N), (b:N) RETURN sum(a.i + b.i) AS total");
    server.connect().query("UNWIND range(1, 500) AS i CREATE (:N {i: i})");
    drop(server);
    let mut commands = vec![BINARY.serve(data.path(), FREE_PORT)];
    if cfg!(feature = "cluster") {
        commands.push(BINARY.command("worker"));
        commands[1].args(["--listen", FREE_PORT]).env("RETEGRAPH_CLUSTER_SECRET", "a secret for the test");
    }
    for mut command in commands {
        let mut child = command.stdout(Stdio::null()).spawn().unwrap();
        eventually(|| handles_sigterm(child.id()).then_some(()));
        signal("TERM", child.id());
        assert_eq!(child.wait().unwrap().code(), Some(0), "{command:?}");
    }
}

#[test]
fn huge_pages_are_off() {
    assert_eq!(status_field(BINARY.server().id(), "THP_enabled:"), "0");
}

#[test]
fn a_job_succeeds_though_nobody_reads_its_report() {
    let (server, folder) = (BINARY.server(), tempdir().unwrap());
    let path = |name: &str| folder.path().join(name);
    fs::write(path("nodes.csv"), "id:ID\n1\n").unwrap();
    let [mut backup, mut import, mut restore, mut check] =
        ["backup", "import", "restore", "check"].map(|name| BINARY.command(name));
    backup.args(["--uri", &format!("bolt://{}", server.address), "--to"]).arg(path("backup"));
    import.arg("--nodes").arg(path("nodes.csv")).env("RETEGRAPH_DATA", path("imported"));
    restore.arg("--from").arg(path("backup")).env("RETEGRAPH_DATA", path("restored"));
    check.env("RETEGRAPH_DATA", path("imported"));
    let closed_pipe = || std::io::pipe().unwrap().1;
    for mut job in [backup, import, restore, check] {
        assert_eq!(job.stdout(closed_pipe()).status().unwrap().code(), Some(0), "{job:?}");
    }

    let mut serving = BINARY.serve(&path("restored"), FREE_PORT);
    let mut child = serving.args(["--log-level", "info"]).stdout(closed_pipe()).stderr(Stdio::piped()).spawn().unwrap();
    let log = std::io::BufReader::new(child.stderr.take().unwrap());
    let listening = std::io::BufRead::lines(log).next().unwrap().unwrap();
    let address =
        serde_json::from_str::<serde_json::Value>(&listening).unwrap()["address"].as_str().unwrap().to_owned();
    assert_eq!(retegraph_test_support::client::Client::try_connect(&address, "any/one").unwrap().number("RETURN 1"), 1);
    signal("TERM", child.id());
    assert_eq!(child.wait().unwrap().code(), Some(0));
}

#[test]
fn a_backup_goes_where_a_link_points() {
    let (server, folder) = (BINARY.server(), tempdir().unwrap());
    let (link, target) = (folder.path().join("latest"), folder.path().join("vault/backup"));
    fs::create_dir(folder.path().join("vault")).unwrap();
    fs::write(&target, "old").unwrap();
    std::os::unix::fs::symlink("vault/backup", &link).unwrap();
    let mut backup = BINARY.command("backup");
    backup.args(["--uri", &format!("bolt://{}", server.address), "--to"]).arg(&link);
    assert!(backup.output().unwrap().status.success());
    assert!(link.is_symlink() && fs::read(target).unwrap().starts_with(b"retegraph backup"));
}
