//! FalkorDB in a Redis server of its own, with a client as lean as our Bolt one.

use std::fmt::Write as _;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use retegraph::{Map, Value};
use tempfile::{TempDir, tempdir};

#[derive(clap::Args)]
pub struct Installation {
    /// The Redis server's binary.
    #[arg(long, value_name = "FILE")]
    redis: PathBuf,
    /// FalkorDB's module.
    #[arg(long, value_name = "FILE")]
    falkordb: PathBuf,
}

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

pub struct FalkorDb {
    stream: BufReader<TcpStream>,
    line: String,
    process: Process,
    _data: TempDir,
}

pub struct Answer {
    pub rows: Vec<Vec<Value>>,
    /// As the server reports it.
    pub seconds: f64,
}

fn list(value: &Value) -> Result<&[Value]> {
    value.as_list().with_context(|| format!("{value} is not a list"))
}

/// A value of a compact reply is a pair of its type and its content.
fn decode(cell: &Value) -> Result<Value> {
    Ok(match list(cell)? {
        [Value::Int(1..=3), null_string_or_integer] => null_string_or_integer.clone(),
        [Value::Int(4), Value::String(truth)] => Value::Bool(truth.parse()?),
        [Value::Int(5), Value::String(number)] => Value::Float(number.parse()?),
        [Value::Int(6), Value::List(items)] => items.iter().map(decode).collect::<Result<_>>()?,
        _ => bail!("cannot decode {cell}"),
    })
}

impl FalkorDb {
    pub fn start(installation: &Installation) -> Result<Self> {
        let (address, data) = (TcpListener::bind("127.0.0.1:0")?.local_addr()?, tempdir()?);
        let mut command = Command::new(&installation.redis);
        command.args(["--bind", "127.0.0.1", "--port", &address.port().to_string(), "--save", "", "--dir"]);
        command.arg(data.path()).arg("--loadmodule").arg(&installation.falkordb);
        command.args(["RESULTSET_SIZE", "-1", "TIMEOUT_DEFAULT", "30000"]).stdout(Stdio::null());
        let mut process = Process(command.spawn().context("cannot start Redis")?);
        loop {
            std::thread::sleep(Duration::from_millis(200));
            ensure!(process.0.try_wait()?.is_none(), "Redis did not start");
            if let Ok(stream) = TcpStream::connect(address) {
                stream.set_nodelay(true)?;
                return Ok(Self { stream: BufReader::new(stream), line: String::new(), process, _data: data });
            }
        }
    }

    pub fn process_id(&self) -> u32 {
        self.process.0.id()
    }

    pub fn write(&mut self, query: &str, parameters: &Map) -> Result<()> {
        self.call("GRAPH.QUERY", query, parameters).map(drop)
    }

    pub fn read(&mut self, query: &str, parameters: &Map) -> Result<Answer> {
        let reply = self.call("GRAPH.RO_QUERY", query, parameters)?;
        let [_, rows, statistics] = list(&reply)? else { bail!("{reply} has no rows") };
        let rows = list(rows)?.iter().map(|row| list(row)?.iter().map(decode).collect()).collect::<Result<_>>()?;
        let milliseconds = list(statistics)?.iter().find_map(|line| {
            line.as_str()?.strip_prefix("Query internal execution time: ")?.split(' ').next()?.parse::<f64>().ok()
        });
        Ok(Answer { rows, seconds: milliseconds.context("the reply has no time")? / 1e3 })
    }

    fn call(&mut self, command: &str, query: &str, parameters: &Map) -> Result<Value> {
        let (mut text, mut request) = (String::from(if parameters.is_empty() { "" } else { "CYPHER " }), String::new());
        parameters.iter().try_for_each(|(name, value)| write!(text, "{name}={value} "))?;
        text.push_str(query);
        request.push_str("*4\r\n");
        for word in [command, "bench", &text, "--compact"] {
            write!(request, "${}\r\n{word}\r\n", word.len())?;
        }
        self.stream.get_mut().write_all(request.as_bytes())?;
        self.receive()
    }

    /// One RESP2 value. An array is read to its end even if it holds an error, which keeps the connection usable.
    fn receive(&mut self) -> Result<Value> {
        self.line.clear();
        self.stream.read_line(&mut self.line)?;
        match self.line.trim_end().split_at_checked(1).context("FalkorDB has closed the connection")? {
            ("+", text) => Ok(text.into()),
            (":", number) => Ok(Value::Int(number.parse()?)),
            ("$" | "*", "-1") => Ok(Value::Null),
            ("$", size) => {
                let mut bytes = vec![0; size.parse::<usize>()? + 2];
                self.stream.read_exact(&mut bytes)?;
                Ok(std::str::from_utf8(&bytes[..bytes.len() - 2])?.into())
            }
            ("*", size) => {
                let items: Vec<_> = (0..size.parse::<usize>()?).map(|_| self.receive()).collect();
                items.into_iter().collect()
            }
            (_, error) => bail!("{error}"),
        }
    }
}
