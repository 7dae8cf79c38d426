//! The flags of `serve`, and their environment variables.

use std::net::TcpListener;

use retegraph_test_support::client::Client;
use retegraph_test_support::server::FREE_PORT;
use tempfile::tempdir;

use crate::BINARY;
use crate::http::get;
use crate::site::Site;

#[test]
fn every_flag_has_a_variable_and_is_in_the_manual() {
    let help = String::from_utf8(BINARY.command("serve").arg("--help").output().unwrap().stdout).unwrap();
    let flags: Vec<_> = help.lines().filter_map(|line| line.strip_prefix("      --")?.split(' ').next()).collect();
    assert!(flags.contains(&"feed-history"), "{help}");
    for flag in flags {
        assert!(help.contains(&format!("[env: RETEGRAPH_{}=", flag.to_uppercase().replace('-', "_"))), "{flag}");
        let manual = include_str!("../../docs/operations.md");
        assert!([' ', '`'].iter().any(|end| manual.contains(&format!("--{flag}{end}"))), "{flag}");
    }
}

#[test]
fn variables_stand_in_for_flags_and_a_flag_wins() {
    let data = tempdir().unwrap();
    let variables = [("LISTEN", "no address"), ("HTTP", FREE_PORT), ("MAX_CONNECTIONS", "1")];
    let mut command = BINARY.command("serve");
    command.envs(variables.map(|(name, value)| (format!("RETEGRAPH_{name}"), value)));
    let site = Site::start(command.env("RETEGRAPH_DATA", data.path()).args(["--listen", FREE_PORT]));
    assert_eq!(site.greeting[0], format!("retegraph is serving {} on bolt://{}", data.path().display(), site.bolt));
    assert_eq!(site.greeting[1], format!("the console is on http://{}", site.http));
    assert_eq!(get(&site.http, "/health").body, "{\"status\":\"ok\"}\n");
    let _first = site.connect();
    assert!(Client::try_connect(&site.bolt, "/").is_err_and(|refusal| refusal.contains("limit of 1")));
}

#[test]
fn bad_settings_are_named() {
    // The port is ours, so a server that tried to bind first would give another reason, and expose nothing.
    let (folder, taken) = (tempdir().unwrap(), TcpListener::bind(FREE_PORT).unwrap());
    let (data, port) = (folder.path().join("data"), taken.local_addr().unwrap().port());
    let refusal = |flag: &str| {
        let output = BINARY.serve(&data, FREE_PORT).arg(flag).output().unwrap();
        assert!(!output.status.success() && output.stdout.is_empty(), "{flag}");
        String::from_utf8(output.stderr).unwrap()
    };
    for (flag, cause) in [
        (format!("--http=0.0.0.0:{port}").as_str(), "only a loopback address"),
        ("--http=127.0.0.1", "cannot listen on 127.0.0.1"),
        ("--import-dir=missing", "No such file"),
        ("--import-dir=Cargo.toml", "not a folder"),
        ("--feed-history=plenty", "such as 512MiB"),
        ("--allow-origin=app.test", "such as https://"),
        ("--allow-origin=https://*.test", "such as https://"),
        ("--allow-origin=https://app.test/page", "such as https://"),
        ("--allow-host=db.test:7474", "without scheme or port"),
        ("--log-level=loud", "off, error, warn, info, debug"),
        ("--slow-query=0", "positive number of seconds"),
    ] {
        assert!(refusal(flag).contains(cause), "{flag}");
    }
    assert!(!data.exists());
    assert!(refusal(&format!("--http=127.0.0.1:{port}")).contains(&format!("cannot listen on 127.0.0.1:{port}")));
}

#[test]
fn the_bolt_port_tells_a_browser_what_it_is() {
    let reply = get(&BINARY.server().address, "/");
    assert!(reply.status == 400 && reply.body.contains("speaks Bolt, not HTTP"), "{}", reply.body);
}
