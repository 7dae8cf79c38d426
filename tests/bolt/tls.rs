//! Certificates for the tests, and what a TLS port refuses.

use std::fs;
use std::io::Read;
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::Command;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, KeyUsagePurpose};
use retegraph_test_support::client::{GIVE_UP, eventually};
use retegraph_test_support::server::FREE_PORT;
use tempfile::{TempDir, tempdir};

use crate::BINARY;
use crate::command_line::assert_refused;

/// `ca.pem`, and the `cert.pem` and `key.pem` that it issued for the loopback address.
pub struct Certificates(TempDir);

impl Certificates {
    pub fn new() -> Self {
        let mut authority = CertificateParams::default();
        authority.distinguished_name.push(DnType::CommonName, "test authority");
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
        let (mut server, key) = (CertificateParams::new(["127.0.0.1".into()]).unwrap(), KeyPair::generate().unwrap());
        server.use_authority_key_identifier_extension = true;
        let (certificate, files) = (server.signed_by(&key, &authority).unwrap(), Self(tempdir().unwrap()));
        for (name, pem) in [("ca", authority.pem()), ("cert", certificate.pem()), ("key", key.serialize_pem())] {
            fs::write(files.file(name), pem).unwrap();
        }
        files
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.0.path().join(format!("{name}.pem"))
    }

    pub fn present<'c>(&self, server: &'c mut Command) -> &'c mut Command {
        server.arg("--tls-cert").arg(self.file("cert")).arg("--tls-key").arg(self.file("key"))
    }

    pub fn trust<'c>(&self, client: &'c mut Command) -> &'c mut Command {
        client.env("SSL_CERT_FILE", self.file("ca")).env("NODE_EXTRA_CA_CERTS", self.file("ca"))
    }
}

#[test]
fn bad_files_are_named() {
    let (ours, theirs) = (Certificates::new(), Certificates::new());
    let data = ours.0.path().join("data");
    fs::write(ours.file("cut"), &fs::read(ours.file("key")).unwrap()[..60]).unwrap();
    for (cert, key, causes) in [
        (ours.file("missing"), ours.file("key"), ["certificate", "missing.pem", "No such file"]),
        (ours.file("key"), ours.file("key"), ["key.pem", "holds no", "certificate"]),
        (ours.file("cert"), ours.file("cert"), ["cert.pem", "holds no", "private key"]),
        (ours.file("cert"), ours.file("cut"), ["private key", "cut.pem", "not valid PEM"]),
        (ours.file("cert"), theirs.file("key"), ["key.pem", "does not belong", "cert.pem"]),
    ] {
        assert_refused(BINARY.serve(&data, FREE_PORT).arg("--tls-cert").arg(cert).arg("--tls-key").arg(key), &causes);
    }
    assert_refused(BINARY.serve(&data, FREE_PORT).arg("--tls-cert").arg(ours.file("cert")), &["--tls-key"]);
    assert!(!data.exists());
}

#[test]
fn the_shell_takes_a_self_signed_authority_only_if_it_is_trusted_current_and_for_this_host() {
    let other = Certificates::new();
    for (host, last_year, is_trusted, refusal) in [
        ("127.0.0.1", 4000, true, None),
        ("127.0.0.1", 4000, false, Some("invalid peer certificate")),
        ("127.0.0.1", 2000, true, Some("expired")),
        ("elsewhere.invalid", 4000, true, Some("not valid for name")),
    ] {
        let (mut own, key) = (CertificateParams::new([host.into()]).unwrap(), KeyPair::generate().unwrap());
        (own.is_ca, own.not_after) = (IsCa::Ca(BasicConstraints::Unconstrained), rcgen::date_time_ymd(last_year, 1, 1));
        let (pem, files) = (own.self_signed(&key).unwrap().pem(), Certificates(tempdir().unwrap()));
        for (name, pem) in [("ca", &pem), ("cert", &pem), ("key", &key.serialize_pem())] {
            fs::write(files.file(name), pem).unwrap();
        }
        let server = BINARY.server_with(|command| files.present(command));
        let mut shell = Command::new(BINARY.0);
        shell.args(["shell", "--uri", &format!("bolt+s://{}", server.address), "RETURN 1"]);
        let output = if is_trusted { &files } else { &other }.trust(&mut shell).output().unwrap();
        let is_as_expected =
            refusal.map_or(output.status.success(), |cause| String::from_utf8_lossy(&output.stderr).contains(cause));
        assert!(is_as_expected, "{refusal:?}: {output:?}");
    }
}

#[test]
fn a_handshake_that_never_comes_is_given_up() {
    let certificates = Certificates::new();
    let server = BINARY.server_with(|command| certificates.present(command));
    let mut silent = TcpStream::connect(&server.address).unwrap();
    silent.set_read_timeout(Some(GIVE_UP)).unwrap();
    assert_eq!(silent.read(&mut [0]).unwrap(), 0);
}

#[test]
fn an_unsupported_key_or_certificate_comes_with_advice() {
    let files = Certificates::new();
    let openssl = |arguments: &str| {
        let output = Command::new("openssl").args(arguments.split(' ')).current_dir(files.0.path()).output();
        output.is_ok_and(|output| output.status.success())
    };
    if !openssl("genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-521 -out large.pem") {
        return println!("SKIPPED: openssl is not installed");
    }
    let data = files.0.path().join("data");
    let refused = |cert: &str, key: &str, causes: &[&str]| {
        let mut server = BINARY.serve(&data, FREE_PORT);
        assert_refused(server.arg("--tls-cert").arg(files.file(cert)).arg("--tls-key").arg(files.file(key)), causes);
    };
    refused("cert", "large", &["large.pem", "P-256 or P-384"]);
    assert!(
        openssl("req -new -x509 -x509v1 -key key.pem -subj /CN=old -config /dev/null -out old.pem")
            || openssl("req -new -key key.pem -subj /CN=old -out old.csr")
                && openssl("x509 -req -in old.csr -signkey key.pem -out old.pem")
    );
    refused("old", "key", &["old.pem", "version 3", "subjectAltName"]);
}

#[cfg(unix)]
#[test]
fn a_hang_up_reloads_the_certificate_unless_the_new_one_is_bad() {
    let (served, renewed) = (Certificates::new(), Certificates::new());
    let log = served.0.path().join("log");
    let errors = fs::File::create(&log).unwrap();
    let server = BINARY.server_with(|command| served.present(command).args(["--log-level", "info"]).stderr(errors));
    let is_trusted_by = |authority: &Certificates| {
        let mut shell = Command::new(BINARY.0);
        shell.args(["shell", "--uri", &format!("bolt+s://{}", server.address), "RETURN 1"]);
        authority.trust(&mut shell).output().unwrap().status.success()
    };
    let uri = format!("bolt+ssc://{}", server.address).parse().unwrap();
    let mut open = retegraph_protocol::Client::connect(&uri, None, None).unwrap();
    for (file, event, is_renewed) in
        [("cert", "certificate_not_reloaded", false), ("key", "certificate_reloaded", true)]
    {
        fs::copy(renewed.file(file), served.file(file)).unwrap();
        assert!(Command::new("sh").arg("-c").arg(format!("kill -HUP {}", server.id())).status().unwrap().success());
        eventually(|| fs::read_to_string(&log).unwrap().contains(event).then_some(()));
        assert_eq!([is_trusted_by(&served), is_trusted_by(&renewed)], [!is_renewed, is_renewed]);
    }
    open.run("RETURN 1").unwrap();
    assert!(open.next_row().unwrap().is_some());
}
