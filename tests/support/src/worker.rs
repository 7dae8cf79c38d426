//! Starts `retegraph worker` on a free loopback port, and ends it with the test.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use crate::server::Binary;

pub const SECRET: &str = "a secret for tests";

pub struct Worker {
    pub address: String,
    pub process: Child,
}

impl Binary {
    pub fn worker(self) -> Worker {
        self.worker_with(&["--listen", "127.0.0.1:0"], Stdio::null())
    }

    pub fn worker_with(self, flags: &[&str], log: Stdio) -> Worker {
        let mut command = Command::new(self.0);
        command.arg("worker").args(flags).env("RETEGRAPH_CLUSTER_SECRET", SECRET).stdout(Stdio::piped()).stderr(log);
        Worker::of(command.spawn().unwrap())
    }
}

impl Worker {
    /// Any process whose first line ends with its address.
    pub fn of(process: Child) -> Self {
        let (mut worker, mut line) = (Self { address: String::new(), process }, String::new());
        BufReader::new(worker.process.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        worker.address = line.trim_end().rsplit_once(" on ").expect("the worker should start").1.into();
        worker
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
