//! Starts `retegraph serve` on a free loopback port, and ends it with the test.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};

use tempfile::{TempDir, tempdir};

use crate::client::Client;

pub const FREE_PORT: &str = "127.0.0.1:0";

pub fn serve(data: &Path, listen: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_retegraph"));
    command.args(["serve", "--listen", listen, "--data"]).arg(data).env_remove("RETEGRAPH_AUTH");
    command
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
    pub fn new() -> Server {
        Server::with(|command| command)
    }

    /// On a temporary folder, with more flags or variables.
    pub fn with(configure: impl FnOnce(&mut Command) -> &mut Command) -> Server {
        let scratch = tempdir().unwrap();
        let mut server = Server::start(configure(&mut serve(scratch.path(), FREE_PORT)));
        server.scratch = Some(scratch);
        server
    }

    pub fn start(command: &mut Command) -> Server {
        let child = command.stdout(Stdio::piped()).spawn().unwrap();
        let mut server = Server { address: String::new(), child, scratch: None };
        let line = greeting(&mut server.child);
        server.address = line.trim_end().split_once("bolt://").expect("the server should start").1.into();
        server
    }

    pub fn connect(&self) -> Client {
        Client::connect(&self.address)
    }

    pub fn terminate(mut self) -> ExitStatus {
        let signal = Command::new("sh").arg("-c").arg(format!("kill -TERM {}", self.child.id())).status();
        assert!(signal.unwrap().success());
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
