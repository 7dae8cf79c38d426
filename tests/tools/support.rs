//! A scratch folder to run the binary in, and servers that end with their test.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdout, Command, Stdio};

use retegraph::{Database, Error, Map, Options};
use tempfile::{TempDir, tempdir};

pub const FREE_PORT: &str = "127.0.0.1:0";

pub struct Scratch(TempDir);

impl Scratch {
    pub fn with(files: &[(&str, &str)]) -> Self {
        let scratch = Self(tempdir().unwrap());
        files.iter().for_each(|(name, content)| scratch.write(name, content));
        scratch
    }

    pub fn root(&self) -> &Path {
        self.0.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    /// Runs in the folder, with none of the caller's settings.
    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("RETEGRAPH_")) {
            command.env_remove(name);
        }
        command.current_dir(self.root()).stdin(Stdio::null());
        command
    }

    pub fn retegraph(&self, subcommand: &str) -> Command {
        let mut command = self.command(env!("CARGO_BIN_EXE_retegraph"));
        command.arg(subcommand);
        command
    }

    /// Into the folder `graph`. The flags are split at spaces.
    pub fn import(&self, flags: &str) -> Finished {
        finish(self.retegraph("import").args(["--data", "graph"]).args(flags.split_whitespace()))
    }

    pub fn imported(&self) -> Database {
        Database::open(self.path("graph"), Options::default()).unwrap()
    }

    /// An empty database whose import folder is `name`.
    pub fn loading_from(&self, name: &str) -> Database {
        let mut options = Options::default();
        options.import_dir = Some(self.path(name));
        Database::in_memory(options)
    }

    pub fn serve(&self) -> Command {
        let mut command = self.retegraph("serve");
        command.args(["--listen", FREE_PORT, "--durability", "relaxed"]);
        command
    }
}

#[derive(Debug)]
pub struct Finished {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

pub fn finish(command: &mut Command) -> Finished {
    let output = command.output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    Finished { code: output.status.code(), out, err }
}

impl Finished {
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.out, self.err);
        self.out
    }

    #[track_caller]
    pub fn assert_failed(&self, cause: &str) {
        assert!(self.code == Some(1) && self.err.contains(cause), "expected {cause:?} in {self:#?}");
    }
}

/// A process that is ended when it is dropped.
pub struct Running {
    pub child: Child,
    out: BufReader<ChildStdout>,
}

impl Running {
    pub fn start(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        Self { out: BufReader::new(child.stdout.take().unwrap()), child }
    }

    pub fn line(&mut self) -> String {
        let mut line = String::new();
        assert!(self.out.read_line(&mut line).unwrap() > 0, "the process ended its output");
        line.trim_end().into()
    }

    /// The address that ends the next line of a server's greeting.
    pub fn uri(&mut self) -> String {
        self.line().rsplit(' ').next().unwrap().into()
    }

    pub fn skip_output(&mut self) {
        std::io::copy(&mut self.out, &mut std::io::sink()).unwrap();
    }

    pub fn send_interrupt(&self) {
        let signal = Command::new("sh").arg("-c").arg(format!("kill -INT {}", self.child.id())).status();
        assert!(signal.unwrap().success());
    }

    /// Sends SIGINT, and returns the exit code.
    pub fn interrupt(&mut self) -> Option<i32> {
        self.send_interrupt();
        self.child.wait().unwrap().code()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Each row as its values' literals.
pub fn try_rows(database: &Database, query: &str) -> Result<Vec<String>, Error> {
    let literals = |row: Vec<retegraph::Value>| row.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
    database.run(query, Map::default())?.map(|row| row.map(literals)).collect()
}

#[track_caller]
pub fn rows(database: &Database, query: &str) -> Vec<String> {
    try_rows(database, query).unwrap()
}

pub fn gzipped(text: &str) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

pub fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}
