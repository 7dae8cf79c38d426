//! What the HTTP port refuses.

use std::io::{Read, Write};
use std::sync::Arc;

use retegraph_test_support::server::{OWNER, READER, with_accounts};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use crate::http::{basic, dial, exchange, get, get_with};
use crate::site::{Certificate, Site};

#[test]
fn a_name_that_could_be_rebound_is_refused() {
    let site = Site::with(|command| command.args(["--allow-host", "db.test,Other.test"]));
    let status = |path, host| get_with(&site.http, path, &[&format!("Host: {host}")]).status;
    for path in ["/", "/metrics"] {
        for host in ["localhost:7474", "LOCALHOST", "127.0.0.1", "[::1]:7474", "db.test:8443", "other.test"] {
            assert_eq!(status(path, host), 200, "{host}");
        }
        for host in ["rebound.test", "localhost.rebound.test", "127.0.0.1.test", "x@localhost", "a.db.test", "é", ""] {
            assert_eq!(status(path, host), 403, "{host}");
        }
    }
    assert_eq!(exchange(dial(&site.http), "GET / HTTP/1.0\r\n\r\n").status, 403);
    assert!(get_with(&site.http, "/", &["Host: rebound.test"]).body.contains("--allow-host"));
}

#[test]
fn a_load_balancer_and_a_scraper_need_no_known_name() {
    let site = Site::with(with_accounts);
    let status = |request: &str| exchange(dial(&site.http), request).status;
    assert_eq!(status("GET /health HTTP/1.0\r\n\r\n"), 200);
    assert_eq!(status("OPTIONS /health HTTP/1.0\r\n\r\n"), 200);
    assert_eq!(status("GET /health HTTP/1.1\r\n\r\n"), 400);
    assert_eq!(get_with(&site.http, "/health", &["Host: graph.service"]).status, 200);
    assert_eq!(get_with(&site.http, "/metrics", &["Host: graph.service", &basic(READER)]).status, 200);
    assert_eq!(get_with(&site.http, "/metrics", &["Host: graph.service"]).status, 401);
    assert!(exchange(dial(&site.http), "GET / HTTP/1.0\r\n\r\n").body.contains("needs a Host header"));
}

#[test]
fn metrics_need_an_account_and_health_does_not() {
    let site = Site::with(with_accounts);
    assert_eq!(get(&site.http, "/health").status, 200);
    assert!(get(&site.http, "/metrics").header("www-authenticate").unwrap().starts_with("Basic"));
    let scrape = |header: &str| get_with(&site.http, "/metrics", &[header]);
    for wrong in [&basic("ada/guess"), &basic("ada"), "Authorization: Basic ???", "Authorization: Bearer x"] {
        assert_eq!(scrape(wrong).status, 401, "{wrong}");
    }
    for account in [OWNER, READER] {
        assert!(scrape(&basic(account)).body.contains("\nretegraph_failed_logins_total 2\n"));
    }
}

#[test]
fn pages_cannot_be_framed_or_load_foreign_code() {
    let site = Site::new();
    for path in ["/", "/missing"] {
        let reply = get(&site.http, path);
        let policy = reply.header("content-security-policy").unwrap();
        assert!(policy.starts_with("default-src 'none'") && policy.contains("frame-ancestors 'none'"));
        assert!(!policy.contains("unsafe"));
        assert_eq!(reply.header("x-content-type-options"), Some("nosniff"));
    }
}

#[test]
fn odd_requests_get_an_error_and_the_server_goes_on() {
    let site = Site::new();
    let status = |request: &str| exchange(dial(&site.http), request).status;
    assert_eq!(status("POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99999999999\r\n\r\n"), 405);
    assert_eq!(status("no request\r\n\r\n"), 400);
    assert_eq!(status(&format!("{:a<32768}", "GET / HTTP/1.1\r\nCookie: ")), 431);
    for path in ["/../assets.rs", "//index.html", "/%00", "*"] {
        assert_eq!(get(&site.http, path).status, 404, "{path}");
    }
    assert_eq!(get(&site.http, "/bolt").status, 400);
    assert_eq!(get(&site.http, "/health").status, 200);
}

#[test]
fn a_request_that_never_ends_is_given_up() {
    let site = Site::new();
    let mut stream = dial(&site.http);
    stream.write_all(b"GET / HTTP/1.1\r\nHost: loc").unwrap();
    assert_eq!(stream.read(&mut [0]).unwrap(), 0);
}

#[test]
fn the_certificate_serves_the_http_port_too() {
    let certificate = Certificate::new();
    let site = Site::with(|command| certificate.present(command));
    assert!(site.greeting[1].contains("https://"));
    let mut roots = RootCertStore::empty();
    roots.add(certificate.der.clone()).unwrap();
    #[allow(deprecated, reason = "the server uses ring too")]
    let config = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
    let config =
        config.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots).with_no_client_auth();
    let tls = ClientConnection::new(Arc::new(config), "127.0.0.1".try_into().unwrap()).unwrap();
    let request = "GET /health HTTP/1.1\r\nHost: localhost\r\n\r\n";
    assert_eq!(exchange(StreamOwned::new(tls, dial(&site.http)), request).status, 200);

    let (mut plain, mut answer) = (dial(&site.http), Vec::new());
    plain.write_all(request.as_bytes()).unwrap();
    let _ = plain.read_to_end(&mut answer);
    assert!(!answer.starts_with(b"HTTP"));
}
