//! Starts `retegraph serve` with both its ports, and ends it with the test.

use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use retegraph_test_support::client::Client;
use retegraph_test_support::server::{FREE_PORT, OWNER};
use tempfile::{TempDir, tempdir};

use crate::BINARY;

pub struct Site {
    pub bolt: String,
    pub http: String,
    pub greeting: [String; 2],
    pub child: Child,
    _scratch: Option<TempDir>,
}

impl Site {
    pub fn new() -> Self {
        Self::with(|command| command)
    }

    /// On a temporary folder, with more flags or variables.
    pub fn with(configure: impl FnOnce(&mut Command) -> &mut Command) -> Self {
        let scratch = tempdir().unwrap();
        let mut site = Self::start(configure(BINARY.serve(scratch.path(), FREE_PORT).args(["--http", FREE_PORT])));
        site._scratch = Some(scratch);
        site
    }

    pub fn start(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let greeting = [(); 2].map(|()| lines.next().expect("the server should start").unwrap());
        let [bolt, http] = greeting.each_ref().map(|line| line.rsplit_once("://").unwrap().1.into());
        Self { bolt, http, greeting, child, _scratch: None }
    }

    pub fn connect(&self) -> Client {
        Client::try_connect(&self.bolt, OWNER).unwrap()
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A self-signed certificate for the loopback address.
pub struct Certificate {
    pub der: rustls::pki_types::CertificateDer<'static>,
    folder: TempDir,
}

impl Certificate {
    pub fn new() -> Self {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        let certificate = Self { der: made.cert.der().clone(), folder: tempdir().unwrap() };
        std::fs::write(certificate.file("cert"), made.cert.pem()).unwrap();
        std::fs::write(certificate.file("key"), made.signing_key.serialize_pem()).unwrap();
        certificate
    }

    fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn present<'c>(&self, server: &'c mut Command) -> &'c mut Command {
        server.arg("--tls-cert").arg(self.file("cert")).arg("--tls-key").arg(self.file("key"))
    }
}
