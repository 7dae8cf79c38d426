//! Starts `retegraph serve` on a free loopback port, and ends it with the test.

use std::io::{BufRead, BufReader, Read, read_to_string};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};

use tempfile::{TempDir, tempdir};

use crate::client::Client;

pub const FREE_PORT: &str = "127.0.0.1:0";
pub const OWNER: &str = "ada/open/sesame";
pub const READER: &str = "bob/just looking";

/// The path of the `retegraph` binary. Cargo tells it only to the tests of the binary's own package.
#[derive(Clone, Copy)]
pub struct Binary(pub &'static str);

impl Binary {
    pub fn command(self, subcommand: &str) -> Command {
        let mut command = Command::new(self.0);
        command.arg(subcommand).env_remove("RETEGRAPH_AUTH").env_remove("RETEGRAPH_AUTH_READER");
        command
    }

    pub fn serve(self, data: &Path, listen: &str) -> Command {
        let mut command = self.command("serve");
        command.args(["--listen", listen, "--data"]).arg(data);
        command
    }

    pub fn server(self) -> Server {
        self.server_with(|command| command)
    }

    /// On a temporary folder, with more flags or variables.
    pub fn server_with(self, configure: impl FnOnce(&mut Command) -> &mut Command) -> Server {
        let scratch = tempdir().unwrap();
        let mut server = Server::start(configure(&mut self.serve(scratch.path(), FREE_PORT)));
        server.scratch = Some(scratch);
        server
    }
}

pub fn with_accounts(command: &mut Command) -> &mut Command {
    command.env("RETEGRAPH_AUTH", OWNER).env("RETEGRAPH_AUTH_READER", READER)
}

/// The first line that a server prints, which is empty if it exits instead.
pub fn greeting(child: &mut Child) -> String {
    let mut line = String::new();
    BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
    line
}

pub struct Server {
    pub address: String,
    child: Child,
    scratch: Option<TempDir>,
}

impl Server {
    pub fn start(command: &mut Command) -> Server {
        let child = command.stdout(Stdio::piped()).spawn().unwrap();
        let mut server = Server { address: String::new(), child, scratch: None };
        let line = greeting(&mut server.child);
        server.address = line.trim_end().rsplit_once("://").expect("the server should start").1.into();
        server
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn connect(&self) -> Client {
        self.log_in("anyone/anything")
    }

    pub fn log_in(&self, account: &str) -> Client {
        Client::try_connect(&self.address, account).unwrap()
    }

    /// Ends a server whose standard error is piped, and returns all it printed but its greeting.
    pub fn later_output(mut self) -> String {
        self.child.kill().unwrap();
        read_to_string(self.child.stdout.take().unwrap().chain(self.child.stderr.take().unwrap())).unwrap()
    }

    pub fn terminate(self) -> ExitStatus {
        let signal = Command::new("sh").arg("-c").arg(format!("kill -TERM {}", self.id())).status();
        assert!(signal.unwrap().success());
        self.wait()
    }

    pub fn wait(mut self) -> ExitStatus {
        self.child.wait().unwrap()
    }

    /// SIGKILL.
    pub fn kill(self) {}
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
