//! What `retegraph serve` refuses, and what it says then.

use std::fs;
use std::net::TcpListener;
use std::process::{Command, Stdio};

use retegraph_test_support::server::{FREE_PORT, Server, greeting};
use tempfile::tempdir;

use crate::BINARY;

#[track_caller]
pub fn assert_refused(command: &mut Command, causes: &[&str]) {
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    if !greeting(&mut child).is_empty() {
        child.kill().unwrap();
    }
    let output = child.wait_with_output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(matches!(output.status.code(), Some(1 | 2)), "{command:?} ended with {}: {message}", output.status);
    assert!(causes.iter().all(|cause| message.contains(cause)), "'{message}' should say {causes:?}");
}

#[test]
fn a_data_folder_in_use() {
    let data = tempdir().unwrap();
    let first = Server::start(&mut BINARY.serve(data.path(), FREE_PORT));
    assert_refused(&mut BINARY.serve(data.path(), FREE_PORT), &[data.path().to_str().unwrap(), "in use"]);
    assert_eq!(first.connect().number("CREATE (n {id: 7}) RETURN n.id"), 7);
}

#[test]
fn a_folder_that_is_not_ours_is_left_alone() {
    let folder = tempdir().unwrap();
    let file = folder.path().join("thesis.txt");
    fs::write(&file, "draft").unwrap();
    assert_refused(&mut BINARY.serve(folder.path(), FREE_PORT), &["not a retegraph data folder", "thesis.txt"]);
    assert_refused(&mut BINARY.serve(&file, FREE_PORT), &["thesis.txt", "a file, not a folder"]);
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    assert_eq!(fs::read_to_string(file).unwrap(), "draft");
}

#[test]
fn a_port_in_use() {
    let (data, taken) = (tempdir().unwrap(), TcpListener::bind(FREE_PORT).unwrap());
    let address = taken.local_addr().unwrap().to_string();
    assert_refused(&mut BINARY.serve(data.path(), &address), &["cannot listen on", &address, "in use"]);
}

#[test]
fn an_open_address_without_a_password() {
    // The port is ours, so a server that tried to bind first would give another reason, and expose nothing.
    let (folder, taken) = (tempdir().unwrap(), TcpListener::bind(FREE_PORT).unwrap());
    let (data, address) = (folder.path().join("data"), format!("0.0.0.0:{}", taken.local_addr().unwrap().port()));
    assert_refused(&mut BINARY.serve(&data, &address), &[&address, "loopback", "RETEGRAPH_AUTH"]);
    assert!(!data.exists());
}

#[test]
fn bad_settings() {
    let folder = tempdir().unwrap();
    let data = folder.path().join("data");
    for (flag, cause) in [
        ("--durability=maybe", "full, relaxed"),
        ("--max-memory=lots", "such as 512MiB"),
        ("--max-memory=0", "such as 512MiB"),
        ("--query-timeout=soon", "positive number of seconds"),
        ("--query-timeout=0", "positive number of seconds"),
        ("--query-timeout=-1", "positive number of seconds"),
        ("--query-timeout=inf", "positive number of seconds"),
        ("--lock-timeout=0", "positive number of seconds"),
        ("--idle-writer-timeout=never", "positive number of seconds"),
        ("--max-connections=0", "zero"),
        ("--colour=red", "unexpected argument"),
    ] {
        assert_refused(BINARY.serve(&data, FREE_PORT).arg(flag), &[flag.split_once('=').unwrap().0, cause]);
    }
    for address in ["127.0.0.1", "127.0.0.1:70000"] {
        assert_refused(&mut BINARY.serve(&data, address), &["cannot listen on", address, "invalid"]);
    }
    for auth in ["", "ada", "ada/", "/secret"] {
        assert_refused(
            BINARY.serve(&data, FREE_PORT).env("RETEGRAPH_AUTH", auth),
            &["RETEGRAPH_AUTH", "user/password"],
        );
    }
    assert_refused(BINARY.serve(&data, FREE_PORT).env("RETEGRAPH_AUTH_READER", "bob/x"), &["needs RETEGRAPH_AUTH"]);
    for (reader, cause) in [("bob", "user/password"), ("ada/other", "different users")] {
        let accounts = [("RETEGRAPH_AUTH", "ada/secret"), ("RETEGRAPH_AUTH_READER", reader)];
        assert_refused(BINARY.serve(&data, FREE_PORT).envs(accounts), &["RETEGRAPH_AUTH_READER", cause]);
    }
    assert!(!data.exists());
}
